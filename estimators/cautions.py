"""Signs in the data that an estimate may be off. Each gives a note only where it would matter."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from matchwright.estimators.covariates import Covariate
from matchwright.estimators.results import shown
from matchwright.estimators.scores import ranks
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import listing

MATTERS = 0.5
"""A shift of this many standard errors takes a 95% interval's coverage to 92%."""
_CHANCE, _SURE = 0.005, 2.5
_MOST_CURVES, _MOST_CELLS, _UNITS_PER_CURVE = 80, 20_000_000, 6
_FEW_EVENTS = 5
Imbalances = Sequence[tuple[Bools, Floats]]
"""For each group with a model: its rows, and the weights on its predictions for all units."""


def orthonormal(x: Floats, rows: Bools) -> Floats:
    """A constant and the span of `x`, on all units, orthonormal over `rows`."""
    centred = x - x[rows].mean(axis=0)
    spread = centred[rows].std(axis=0)
    centred /= np.where(spread > 1e-12 * np.abs(x).max(axis=0, initial=0.0), spread, np.inf)
    values, axes = np.linalg.eigh(centred[rows].T @ centred[rows])
    keep = values > 1e-10 * rows.sum()
    constant = np.full(len(x), rows.sum() ** -0.5)
    return np.c_[constant, centred @ (axes[:, keep] / np.sqrt(values[keep]))]


def curvature(
    x: Floats, y: Floats, imbalances: Imbalances, blocks: Ints, error: float, remedy: str
) -> Iterator[str]:
    """Whether curved terms, beside the linear ones in `x`, would move the estimate."""
    shift, noise, chance = 0.0, np.zeros(len(y)), 1.0
    for rows, imbalance in imbalances if x.shape[1] else ():
        linear = orthonormal(x, rows)
        own, slopes = linear[rows], linear[rows].T @ (y[rows] - y[rows][0])
        most = min(
            _MOST_CURVES, _MOST_CELLS // len(y), (len(own) - own.shape[1]) // _UNITS_PER_CURVE
        )
        indices = linear[:, 1:] @ slopes[1:], linear @ (imbalance @ linear)
        if not (terms := list(itertools.islice(_curves(x, indices), max(most, 0)))):
            continue
        curves = np.column_stack(terms)
        size = curves[rows].std(axis=0)
        curves -= linear @ (own.T @ curves[rows])
        curves = orthonormal(curves[:, curves[rows].std(axis=0) > 1e-6 * size], rows)[:, 1:]
        residuals = y[rows] - y[rows][0] - own @ slopes
        weights = curves[rows] @ (imbalance @ curves)
        shift += float(weights @ residuals)
        noise[rows] = weights * residuals
        chance = min(chance, _score_test(curves[rows] * residuals[:, None], blocks[rows]))
    sure = chance < _CHANCE or abs(shift) > _SURE * np.linalg.norm(np.bincount(blocks, noise))
    if sure and abs(shift) > MATTERS * error > 1e-9 * y.std():
        yield (
            "The outcome is curved in the covariates, and the groups differ in more than their "
            f"means. Allowing for that would move the effect by {moved(shift, error)}. {remedy}"
        )


def _curves(x: Floats, indices: Sequence[Floats]) -> Iterator[Floats]:
    """Nonlinear terms, the likeliest first."""
    for a, b in itertools.combinations_with_replacement(indices, 2):
        yield a * b
    centred = [column - column.mean() for column in x.T if np.ptp(column)]
    graded = [c for c in centred if not np.isin(c, (c.min(), c.max())).all()]
    yield from (column**2 for column in graded)
    # Squares miss the bend of a logarithm in a skewed covariate.
    yield from (ranks(c, 0.0) for c in graded if abs(np.mean(c**3)) > c.std() ** 3)
    yield from (a * b for a, b in itertools.combinations(centred, 2))


def _score_test(scores: Floats, blocks: Ints) -> float:
    """The p-value of "each column's mean is 0", with any dependence within blocks."""
    from scipy import sparse, special

    sums = sparse.coo_array((np.ones(len(blocks)), (blocks, np.arange(len(blocks))))) @ scores
    total, (inverse, rank) = sums.sum(axis=0), _inverse(sums.T @ sums)
    return float(special.chdtrc(rank, total @ inverse @ total)) if rank else 1.0


def _inverse(matrix: Floats) -> tuple[Floats, int]:
    values, axes = np.linalg.eigh(matrix)
    keep = values > 1e-10 * values.max(initial=0.0)
    return (axes[:, keep] / values[keep]) @ axes[:, keep].T, int(keep.sum())


def effects_vary(x: Floats, y: Floats, treated: Bools, blocks: Ints) -> bool:
    """Whether the outcome's slopes on `x` clearly differ between the groups."""
    everyone = np.ones(len(y), dtype=bool)
    common = orthonormal(np.c_[x, treated], everyone)
    products = orthonormal(x, everyone)[:, 1:] * treated[:, None]
    products -= common @ (common.T @ products)
    residuals = y - y[0] - common @ (common.T @ (y - y[0]))
    exact = residuals.std() <= 1e-9 * y.std()
    return not exact and _score_test(products * residuals[:, None], blocks) < 2 * _CHANCE


def uncorrected(
    covariates: Sequence[Covariate], weights: Floats, error: float, y: Floats
) -> Iterator[str]:
    """Imbalance that remains under the final `weights`, were it to move the outcome by one SD."""
    limit = max(MATTERS * error / (y.std() or 1.0), np.linalg.norm(weights) / 2)
    if names := dict.fromkeys(c.name for c in covariates if c.imbalance(weights) > limit):
        yield (
            f"The groups still differ on {listing(names)}, in values that one group has too few of "
            "to correct for. Balance it in the design, or leave out the units that have no match."
        )


def extrapolation(plain: Floats, final: Floats, blocks: Ints) -> Iterator[str]:
    """Whether the correction leans on the model far more than on the match."""
    before, after = (np.linalg.norm(np.bincount(blocks, np.abs(w))) for w in (plain, final))
    if after > 2 * before:
        yield (
            "The groups overlap so little that the correction extrapolates: it makes the weights "
            f"{after / before:.1f} times as large, and is right only if its model is. Prefer a "
            "design that leaves out the units with no close match."
        )


def few_events(y: Floats, treated: Bools, weights: Floats) -> Iterator[str]:
    """Whether an outcome that is mostly one value takes others too seldom for a normal interval."""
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
                "be reliable. randomization_test is exact."
            )
            return


def moved(shift: float, error: float) -> str:
    return f"about {shown(float(f'{shift:.2g}'))}, or {abs(shift) / error:.1f} standard errors"
