"""Logistic regression with a normal random intercept for each cluster.

The probability of cluster i's treatments z_i is

    the integral over u ~ N(0, 1) of  prod_j expit((2 z_ij - 1) (x_ij . beta + sd u)).

It is computed by adaptive Gauss-Hermite quadrature, and in logarithms, since it underflows for a
large cluster. The parameter vector `theta` is beta followed by sd.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError

NODES, _UNSCALED_WEIGHTS = np.polynomial.hermite_e.hermegauss(25)
WEIGHTS = _UNSCALED_WEIGHTS / _UNSCALED_WEIGHTS.sum()
"""With `NODES`, the Gauss-Hermite rule for a standard normal variable."""


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each unit's cluster (`owner`, in ascending order) and its treatment."""

    owner: Ints
    treated: Bools

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.owner)

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def signs(self) -> Floats:
        return np.where(self.treated, 1.0, -1.0)

    def sums(self, values: np.ndarray) -> Floats:
        return np.add.reduceat(values, self.starts, axis=0, dtype=np.float64)


def expit(logits: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * logits)


def log_expit(logits: Floats) -> Floats:
    return np.minimum(logits, 0.0) - np.log1p(np.exp(-np.abs(logits)))


def roots(
    function: Callable[[Floats], tuple[Floats, Floats]], low: Floats, high: Floats, x: Floats
) -> Floats:
    """Return the roots of many increasing functions, by Newton's method safeguarded by bisection.

    `function` returns all their values and slopes. The search starts at `x`, and each root lies
    between `low` and `high`.
    """
    for iteration in range(200):
        value, slope = function(x)
        low, high = np.where(value <= 0, x, low), np.where(value >= 0, x, high)
        newton = x - value / np.maximum(slope, 1e-100)
        # Newton's steps can bounce between the ends of the bracket, so a late one bisects.
        good = (newton >= low) & (newton <= high) & (iteration < 12 or iteration % 2 == 0)
        good |= np.abs(newton - x) < 1e-9
        x, previous = np.where(good, newton, (low + high) / 2), x
        if np.abs(x - previous).max() < 1e-9:
            break
    return x


def log_probability(clusters: Clusters, logits: Floats, sd: float) -> tuple[Floats, Floats, Floats]:
    """Return the log probability of each cluster's treatments, and its derivatives.

    The derivatives are with respect to each unit's logit, and to `sd`. The quadrature is centred
    and scaled at each cluster's most likely intercept.
    """
    owner, signs = clusters.owner, clusters.signs
    if sd == 0:
        total = clusters.sums(log_expit(signs * logits))
        return total, clusters.treated - expit(logits), np.zeros(len(total))

    def gradient(u: Floats) -> tuple[Floats, Floats]:
        p = expit(logits + sd * u[owner])
        return u - sd * clusters.sums(clusters.treated - p), 1 + sd**2 * clusters.sums(p * (1 - p))

    reach = abs(sd) * clusters.sizes.astype(np.float64)
    mode = roots(gradient, -reach, reach, np.zeros(len(reach)))
    scale = gradient(mode)[1] ** -0.5
    u = mode + scale * NODES[:, None]
    logs = np.array([clusters.sums(log_expit(signs * (logits + sd * row[owner]))) for row in u])
    logs += np.log(scale) + (np.log(WEIGHTS) + NODES**2 / 2)[:, None] - u**2 / 2
    total = np.logaddexp.reduce(logs, axis=0)
    by_unit, by_sd = np.zeros(len(owner)), np.zeros(len(total))
    for row, posterior in zip(u, np.exp(logs - total), strict=True):
        residuals = (clusters.treated - expit(logits + sd * row[owner])) * posterior[owner]
        by_unit += residuals
        by_sd += row * clusters.sums(residuals)
    return total, by_unit, by_sd


def scores(clusters: Clusters, x: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Return each cluster's log-likelihood at `theta`, and its gradient (the score)."""
    total, by_unit, by_sd = log_probability(clusters, x @ theta[:-1], theta[-1])
    return total, np.c_[clusters.sums(x * by_unit[:, None]), by_sd]


def fit(clusters: Clusters, x: Floats, counts: Floats, start: Floats | None = None) -> Floats:
    """Return the maximum likelihood `theta`, with each cluster counted `counts` times.

    The columns of `x` must be whitened, since the tolerances assume that scale.
    """
    from scipy.optimize import minimize

    def loss(theta: Floats) -> tuple[float, Floats]:
        total, gradients = scores(clusters, x, theta)
        return float(-counts @ total) / len(x), -counts @ gradients / len(x)

    start = np.r_[np.zeros(x.shape[1]), 0.0] if start is None else start.copy()
    start[-1] = start[-1] or 0.5  # the slope in the SD is always 0 at 0
    options = {"ftol": 1e-14, "gtol": 1e-8, "maxiter": 200}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    theta = np.r_[found.x[:-1], abs(found.x[-1])]
    if theta[-1] < 0.05 and loss(np.r_[theta[:-1], 0.0])[0] <= found.fun + 1e-13:
        theta[-1] = 0.0
    present = counts[clusters.owner] > 0
    if np.abs(x @ theta[:-1]).max() > 8 and _separated((x * clusters.signs[:, None])[present]):
        raise DataError(
            "The covariates separate treated from untreated units, so no propensity score can be "
            "fitted. Drop the covariate, or merge the category, that decides the treatment."
        )
    if not np.abs(found.jac).max() < 1e-4 or theta[-1] > 15:
        raise DataError(
            "The propensity model does not converge. The treatment may hardly vary within "
            "clusters. Use fewer covariates or larger clusters, or give a known propensity."
        )
    return theta


def _separated(signed: Floats) -> bool:
    """Return whether a hyperplane separates the groups, so that the likelihood has no maximum.

    `signed` is the covariates, with the controls' rows negated.
    """
    from scipy.optimize import linprog

    found = linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1))
    return bool(found.status == 0 and -found.fun > 1e-3)
