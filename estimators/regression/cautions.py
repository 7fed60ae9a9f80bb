"""Diagnostics that suggest an estimate is biased. Each gives a note only where it would matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from matchwright.estimators.regression.covariates import Covariate
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import listing

MATTERS = 0.5
"""A shift of this many standard errors takes a 95% interval's coverage to 92%."""
CHANCE = 0.005
"""A p-value below this is taken to be beyond chance."""
_FEW_EVENTS = 5


def orthonormal(x: Floats, rows: Bools) -> Floats:
    """Return a basis for a constant and the columns of `x`, orthonormal over `rows`.

    The basis is evaluated on all units, so that a fit on `rows` can predict the others.
    """
    centred = x - x[rows].mean(axis=0)
    spread = centred[rows].std(axis=0)
    centred /= np.where(spread > 1e-12 * np.abs(x).max(axis=0, initial=0.0), spread, np.inf)
    values, axes = np.linalg.eigh(centred[rows].T @ centred[rows])
    keep = values > 1e-10 * rows.sum()
    constant = np.full(len(x), rows.sum() ** -0.5)
    return np.c_[constant, centred @ (axes[:, keep] / np.sqrt(values[keep]))]


def score_test(scores: Floats, blocks: Ints) -> float:
    """Return the p-value of a cluster-robust test that every column of `scores` has mean 0."""
    from scipy import sparse, special

    sums = sparse.coo_array((np.ones(len(blocks)), (blocks, np.arange(len(blocks))))) @ scores
    total = sums.sum(axis=0)
    inverse, rank = _inverse(sums.T @ sums)
    return float(special.chdtrc(rank, total @ inverse @ total)) if rank else 1.0


def _inverse(matrix: Floats) -> tuple[Floats, int]:
    """Return the pseudo-inverse of a symmetric matrix, and its rank."""
    values, axes = np.linalg.eigh(matrix)
    keep = values > 1e-10 * values.max(initial=0.0)
    return (axes[:, keep] / values[keep]) @ axes[:, keep].T, int(keep.sum())


def effects_vary(x: Floats, y: Floats, treated: Bools, blocks: Ints) -> bool:
    """Return whether a score test finds an interaction between the treatment and `x`."""
    everyone = np.ones(len(y), dtype=bool)
    common = orthonormal(np.c_[x, treated], everyone)
    products = orthonormal(x, everyone)[:, 1:] * treated[:, None]
    products -= common @ (common.T @ products)
    residuals = y - y[0] - common @ (common.T @ (y - y[0]))
    exact = residuals.std() <= 1e-9 * y.std()
    return not exact and score_test(products * residuals[:, None], blocks) < 2 * CHANCE


def uncorrected(
    covariates: Sequence[Covariate], weights: Floats, error: float, y: Floats
) -> Iterator[str]:
    """Yield a note on covariates that are still imbalanced under the final `weights`.

    An imbalance counts if it is beyond chance, and would matter beside the standard `error` if one
    SD of the covariate moved the outcome by one SD.
    """
    limit = max(MATTERS * error / (y.std() or 1.0), np.linalg.norm(weights) / 2)
    if names := dict.fromkeys(c.name for c in covariates if c.imbalance(weights) > limit):
        yield (
            f"The groups still differ on {listing(names)}, in values that one group has too few of "
            "to correct for. Balance it in the design, or leave out the units that have no match."
        )


@dataclass(frozen=True, eq=False)
class Subgroup:
    """Some of the analysed units, with their own contrast, outcomes and standard error."""

    rows: Ints
    weights: Floats
    y: Floats
    error: float


def less_balanced(
    covariates: Sequence[Covariate], overall: Floats, subgroup: Subgroup
) -> list[str]:
    """Return the covariates whose imbalance in a subgroup is beyond chance and moves its estimate.

    The imbalance must also differ from that under the `overall` contrast. Otherwise a second
    outcome among the columns of a match made elsewhere would pass for an unbalanced covariate.
    """
    from scipy.special import ndtri

    threshold = -ndtri(CHANCE / max(sum(map(len, covariates)), 1))
    treated = subgroup.weights > 0
    names = []

    def within_groups(values: Floats) -> Floats:
        return values - np.where(treated, values[treated].mean(), values[~treated].mean())

    outcomes = within_groups(subgroup.y)
    for covariate in covariates:
        for variable in covariate.matrix:
            centred = within_groups(variable[subgroup.rows])
            gap = subgroup.weights @ variable[subgroup.rows]
            slope = centred @ outcomes / (centred @ centred or np.inf)
            noise = np.linalg.norm(subgroup.weights * centred)
            unlikely = abs(gap) > threshold * noise and abs(gap - overall @ variable) > 2 * noise
            if unlikely and abs(gap * slope) > MATTERS * subgroup.error:
                names.append(covariate.name)
    return list(dict.fromkeys(names))


def extrapolation(plain: Floats, final: Floats, blocks: Ints) -> Iterator[str]:
    """Yield a note if the correction's `final` weights are far more extreme than the match's."""
    before, after = (np.linalg.norm(np.bincount(blocks, np.abs(w))) for w in (plain, final))
    if after > 2 * before:
        yield (
            "The groups overlap so little that the correction extrapolates: it makes the weights "
            f"{after / before:.1f} times as large, so the estimate is only as good as the outcome "
            "model. Prefer a design that leaves out the units with no close match."
        )


def few_events(y: Floats, treated: Bools, weights: Floats) -> Iterator[str]:
    """Yield a note if a group has too few events for a normal approximation.

    An event is any outcome other than the value that most units have.
    """
    other = y != np.median(y)
    if other.mean() >= 0.5 or not other.any():
        return
    for side in (treated, ~treated):
        own = np.abs(weights[side])
        expected = own.sum() ** 2 / (own @ own) * other.mean()
        if min(other[side].sum(), expected) < _FEW_EVENTS:
            yield (
                f"Only {other[treated].sum():,} treated and {other[~treated].sum():,} control "
                f"units have an outcome other than {np.median(y):g}, too few for this interval to "
                "be reliable. For an exact p-value, use randomization_test."
            )
            return
