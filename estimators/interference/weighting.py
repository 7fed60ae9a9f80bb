"""Inverse probability weighting under partial interference, and its variances.

Let f(z_i) be the propensity score of cluster i's observed treatments, and P(.) their probability
under the allocation at alpha. The cluster's mean potential outcome under own treatment a is
estimated by

    (1 / n_i) sum over its units j with z_ij = a of  y_ij P(z_i without j | z_ij) / f(z_i).

The population's mean averages that over the clusters, and every effect is a linear combination of
such means. The normalized (Hájek) form divides by the same estimate for an outcome of 1.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import choice, share
from matchwright.estimators.interference.allocations import (
    Allocation,
    LogProbabilities,
    custom_allocation,
    logistic_allocation,
)
from matchwright.estimators.interference.data import ClusteredData
from matchwright.estimators.interference.propensity import (
    ClusterPropensity,
    FittedPropensity,
    known_log_propensities,
)
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import DataError, SpecError

IF_UNTREATED, IF_TREATED, AS_ALLOCATED = range(3)
"""The kinds of mean: a unit's own treatment is held at 0, held at 1, or left to the allocation."""
Combination = Mapping[tuple[int, float], float]
"""A linear combination of means: the coefficient of each kind of mean at each alpha."""
_LEAST_CLUSTERS = 3
_MOST_ALPHAS_NAMED = 5


@dataclass(frozen=True, eq=False)
class WeightingOptions:
    """The arguments of `interference_effects` that choose the weights and the variance."""

    allocation: Any
    propensity: Any
    variance: str
    n_boot: int
    seed: int
    normalize: bool


class Weighting:
    """Each cluster's weighted estimate of each kind of mean, at any alpha."""

    def __init__(self, data: ClusteredData, options: WeightingOptions) -> None:
        self.data = data
        self.shares = data.clusters.sums(data.clusters.treated) / data.clusters.sizes
        """The share of each cluster that was treated."""
        self.normalize = options.normalize
        self.notes: list[str] = []
        propensity = options.propensity
        _check_clusters(self.shares, fits_propensity=propensity is None)

        self._fitted: FittedPropensity | None = None
        self.model = propensity if isinstance(propensity, ClusterPropensity) else None
        if propensity is None:
            self._fitted = FittedPropensity(data)
            self.model = self._fitted.model
            self._logs = self._fitted.logs
        else:
            self._logs = known_log_propensities(data, propensity)
        self._allocation = self._bind(options.allocation, options.seed)

        # By alpha: the estimates for the outcome, those for an outcome of 1, and their diagnostics.
        self._means: dict[float, Floats] = {}
        self._totals: dict[float, Floats] = {}
        self._diagnostics: dict[float, tuple[float, float]] = {}
        self._replicates: Floats | None = None
        if options.variance == "bootstrap":
            self._replicates = self._resample(options.n_boot, options.seed)

    @property
    def method(self) -> str:
        source = "a fitted" if self._fitted else "a known"
        variance = "sandwich" if self._replicates is None else "bootstrap"
        method = f"{len(self.shares):,} clusters, {source} propensity, {variance} variance"
        return f"{method}, normalized weights" if self.normalize else method

    def _bind(self, allocation: Any, seed: int) -> Callable[[float], LogProbabilities]:
        """Return the argument `allocation` as a function of alpha."""
        if callable(allocation):
            return partial(custom_allocation, self.data, allocation)
        if not isinstance(allocation, Allocation):
            plain = choice("allocation", allocation, ("covariate", "bernoulli")) == "bernoulli"
            allocation = Allocation(dict.fromkeys(self.data.names, 0.0) if plain else None)
        coefficients = allocation.coefficients
        if coefficients is None and self.data.names:
            coefficients = (self.model or FittedPropensity(self.data).model).coefficients
        logits = self.data.logits(coefficients or {})
        return partial(logistic_allocation, self.data, allocation, logits, seed)

    def _resample(self, count: int, seed: int) -> Floats:
        """Return, for each bootstrap sample, the weight that it gives each cluster's estimates.

        That is the cluster's count in the sample, corrected for refitting the propensity score.
        """
        rng = np.random.default_rng(seed)
        n = len(self.shares)
        rows = []
        for _ in range(count):
            counts = np.bincount(rng.integers(n, size=n), minlength=n).astype(np.float64)
            try:
                logs = self._fitted.refitted(counts) if self._fitted else self._logs
            except DataError:
                continue
            rows.append(counts * np.exp(np.where(counts > 0, self._logs - logs, 0.0)))
        if len(rows) < 0.9 * count:
            raise DataError(
                f"The propensity score cannot be fitted in {count - len(rows)} of {count} "
                "resamples. Use fewer covariates, or variance='sandwich'."
            )
        if len(rows) < count:
            self.notes.append(
                f"{count - len(rows)} bootstrap resamples are left out, because the propensity "
                "score could not be fitted in them."
            )
        return np.array(rows) / n

    def prepare(self, alphas: Iterable[float]) -> list[float]:
        """Compute the means at any new alphas, with one warning for those that are unreliable."""
        values = [share("alpha", alpha) for alpha in alphas]
        doubts = []
        for alpha in values:
            if alpha not in self._means:
                self._add(alpha)
                doubts += self._doubts(alpha)
        if len(doubts) > _MOST_ALPHAS_NAMED:
            doubts[_MOST_ALPHAS_NAMED:] = ["and more"]
        if doubts:
            self.notes.append(
                f"Unreliable at alpha {'; '.join(doubts)}. In the {len(self.shares):,} clusters, "
                f"the share of units treated runs from {self.shares.min():.3g} to "
                f"{self.shares.max():.3g}. Choose alphas nearer to the middle of that range."
            )
            warnings.warn(self.notes[-1], stacklevel=4)
        return values

    def _add(self, alpha: float) -> None:
        """Compute and store the clusters' estimates at `alpha`."""
        clusters = self.data.clusters
        joint, own = self._allocation(alpha)
        log_weights = joint - self._logs
        unit_log_weights = log_weights[clusters.owner] - own
        if unit_log_weights.max() > 300 or log_weights.max() == -np.inf:
            raise SpecError(
                f"At alpha {alpha:g} the weights are all 0, or beyond 1e130: the allocation or the "
                "propensity score does not fit these data. Check them."
            )

        def estimates(values: Floats) -> Floats:
            weighted = np.exp(unit_log_weights) * values
            if_untreated = clusters.sums(weighted * ~clusters.treated)
            if_treated = clusters.sums(weighted * clusters.treated)
            as_allocated = np.exp(log_weights) * clusters.sums(values)
            return np.array([if_untreated, if_treated, as_allocated]) / clusters.sizes

        self._means[alpha] = estimates(self.data.y)
        self._totals[alpha] = estimates(np.ones(len(self.data.y)))
        relative = np.exp(log_weights - log_weights.max())
        effective_clusters = relative.sum() ** 2 / (relative @ relative)
        self._diagnostics[alpha] = effective_clusters, np.exp(log_weights).mean()

    def _doubts(self, alpha: float) -> list[str]:
        """Return a phrase on why the estimates at `alpha` are unreliable, if they are."""
        effective, mean_weight = self._diagnostics[alpha]
        if not self.shares.min() <= alpha <= self.shares.max():
            cause = "outside the observed range"
        elif effective >= min(0.1 * len(self.shares) + 2, 50) and 0.5 < mean_weight < 2:
            return []
        else:
            cause = "extreme weights"
        return [f"{alpha:g} ({cause}, effective sample size {effective:.1f})"]

    def means(self, alpha: float, normalize: bool | None = None) -> Floats:
        """Return the clusters' estimates, with a row for each kind of mean.

        A normalized mean is a ratio, so its row is that ratio's linearization (the delta method).
        """
        sums, totals = self._means[alpha], self._totals[alpha]
        if not (self.normalize if normalize is None else normalize):
            return sums
        scale = totals.mean(axis=1, keepdims=True)
        ratio = sums.mean(axis=1, keepdims=True) / scale
        return ratio + (sums - ratio * totals) / scale

    def diagnostics(self, alphas: list[float]) -> pd.DataFrame:
        table = pd.DataFrame(
            [self._diagnostics[a] for a in alphas], columns=["effective_clusters", "mean_weight"]
        )
        return table.set_axis(pd.Index(alphas, name="alpha")).reset_index()

    def contrast(self, parts: Combination, normalize: bool | None = None) -> tuple[float, float]:
        """Return the estimate of a linear combination of means, and its variance."""
        normalize = self.normalize if normalize is None else normalize
        terms = [c * self.means(alpha, normalize)[kind] for (kind, alpha), c in parts.items()]
        values = np.sum(terms, axis=0)
        if self._replicates is None:
            return float(values.mean()), self._sandwich_variance(values)
        return float(values.mean()), self._bootstrap_variance(self._replicates, parts, normalize)

    def _sandwich_variance(self, values: Floats) -> float:
        residuals = values - values.mean()
        if self._fitted is not None:
            # Fitting the propensity model removes the variance that its scores explain. Theorems
            # 2 and 3 of the paper reduce to this projection.
            scores = self._fitted.scores
            residuals = residuals - scores @ np.linalg.lstsq(scores, residuals, rcond=1e-8)[0]
        return float(residuals @ residuals) / len(values) ** 2

    def _bootstrap_variance(self, replicates: Floats, parts: Combination, normalize: bool) -> float:
        estimates = np.zeros(len(replicates))
        for (kind, alpha), coefficient in parts.items():
            term = coefficient * (replicates @ self._means[alpha][kind])
            estimates += term / (replicates @ self._totals[alpha][kind]) if normalize else term
        return float(estimates.var(ddof=1))

    def disagreement(self, contrasts: Iterable[Combination]) -> list[str]:
        """Return a note if normalizing would move any of these by over two standard errors."""
        if self.normalize:
            return []
        notes = []
        largest_gap = 2.0
        for parts in contrasts:
            plain = self.contrast(parts)[0]
            normalized, variance = self.contrast(parts, normalize=True)
            error = np.sqrt(variance) + 1e-9 * abs(plain)
            if abs(plain - normalized) > largest_gap * error:
                largest_gap = abs(plain - normalized) / error
                notes = [
                    "The weights do not average 1, so adding a constant to the outcome would "
                    f"change these effects. One of them is {plain:.3g}, but {normalized:.3g} with "
                    "normalized weights. Pass normalize=True."
                ]
        return notes


def _check_clusters(shares: Floats, fits_propensity: bool) -> None:
    if len(shares) < _LEAST_CLUSTERS:
        raise DataError(
            f"There are too few clusters ({len(shares)}) for a variance. Form smaller ones."
        )
    if fits_propensity and np.isin(shares, (0, 1)).all():
        raise DataError(
            "The treatment never varies within a cluster, so direct and indirect effects "
            "cannot be told apart. For the effect of treating whole clusters, use "
            "matching_effect."
        )
