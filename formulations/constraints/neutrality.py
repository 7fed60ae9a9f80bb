"""Side constraints that keep a search from choosing units for their sampling weights.

A weighted mean moves most when a heavy unit comes or goes, so a search under weighted balance
prefers heavy units on one side of a covariate and light ones on the other. But a weight can be
related to the outcome, so units chosen by it no longer represent the population. Choosing by the
covariates alone does no such harm.

So in each group, let r be the part of a function of the weight that the covariates do not predict.
A choice x that is blind to the weights has

    sum_i x_i r_i = 0    and    sum_i x_i r_i c_i = 0 for a covariate c,

up to chance. These rows require that, to within a fraction of the chance variation. The search then
gains nothing from a unit's own weight, only from the weight that is usual for its covariates.
"""

from collections.abc import Iterator

import numpy as np

from matchwright.engine.data.columns import combine
from matchwright.engine.model.model import Model
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.problems.rows import Rows

# In a smaller group, what the covariates predict cannot be told from the rest.
_FEWEST_UNITS = 30
# A row may be off by this share of its standard deviation in a random sample.
_SHARE_OF_CHANCE = 1 / 3
# Within pairs of clusters it is less, because their errors may all lie on one side.
_SHARE_WITHIN_PAIRS = 1 / 6
# Rows for single covariates, beside the one for the direction in which the group must move.
_MOST_COVARIATES = 5
# A small residual may be mere misfit, so a row with less than this share of its SD left is dropped.
_NEGLIGIBLE = 0.02
# For the same reason, its tolerance is never based on less than this share of its SD.
_LEAST_SPREAD = 0.3
# A covariate's categories or bins predict the weights if their F statistic is so many SDs above 1.
_BEYOND_CHANCE = 3


def neutral_rows(
    model: Model, weights: Floats, balanced: Floats, target: Floats | None
) -> Iterator[Rows]:
    """Yield each group's side constraints.

    `balanced` holds the variables whose weighted means are balanced, with a row for each unit.
    """
    level = model.level
    pools = level.parent if _within_pairs(model) else np.zeros(len(level), dtype=np.int64)
    cells = combine([level.strata(model.exact), pools], len(level))
    share = _SHARE_WITHIN_PAIRS if _within_pairs(model) else _SHARE_OF_CHANCE
    numbers, categories = _predictors(model)
    for arm in np.unique(level.arms):
        own = level.arms == arm
        if own.sum() < _FEWEST_UNITS or np.ptp(weights[own]) == 0:
            continue
        aim = (
            np.average(balanced[~own], axis=0, weights=weights[~own]) if target is None else target
        )
        leverage = _directions(balanced[own], weights[own], aim)
        predictors = np.c_[numbers[own], leverage[:, 0]]
        codes = [*map(_binned, predictors.T), *(column[own] for column in categories)]
        functions = _functions_of(weights[own])
        residuals = _unpredicted(functions, predictors, codes, cells[own])
        sums = np.c_[residuals, residuals[:, :1] * leverage]
        columns = _orthonormal(_centred(sums, pools[own]))
        matrix = np.zeros((columns.shape[1], len(level)))
        matrix[:, own] = columns.T
        if len(matrix):
            slack = np.maximum(share * np.sqrt(_most_chosen(model, pools, arm)), 1.0)
            yield Rows(matrix / slack, -1.0, 1.0)


def _within_pairs(model: Model) -> bool:
    """Return whether the rows hold in each cluster pair, which makes each cluster its own pool."""
    return model.nested and not model.spans_pairs


def _most_chosen(model: Model, pools: Ints, arm: int) -> Floats:
    """Return, for each unit, about how many of the group `arm` a match can take from its pool."""
    level = model.level
    own = level.arms == arm
    available = np.bincount(pools, own).astype(np.float64)[pools]
    if _within_pairs(model) or model.ratio is None:
        return available
    if level.groups:
        return np.minimum(available, np.bincount(level.arms).min())
    if level.treated[own].all():
        return np.minimum(available, (~own).sum() / model.ratio)
    return np.minimum(available, (~own).sum() * model.ratio)


def _predictors(model: Model) -> tuple[Floats, list[Ints]]:
    """Return the design's numeric variables as columns, and the codes of its categorical ones."""
    level = model.level
    names = [name for name in model.covariates if name not in model.exact]
    numeric = [name for name in names if not level.is_text(name)]
    numbers = level.matrix(numeric) if numeric else np.zeros((len(level), 0))
    return numbers, [level.categories(name)[0] for name in names if level.is_text(name)]


def _functions_of(weights: Floats) -> Floats:
    """Return the weight w, and log w and w log w, which describe its light and its heavy end."""
    relative = weights / weights.mean()
    return _standardized(np.c_[relative, np.log(relative), relative * np.log(relative)])


def _directions(values: Floats, weights: Floats, aim: Floats) -> Floats:
    """Return the discriminant between the group and `aim`, then the most imbalanced variables."""
    spread = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)
    gaps = (aim - np.average(values, axis=0, weights=weights)) / spread
    values = _standardized(values)
    slopes = np.linalg.lstsq(values.T @ values / len(values), gaps, rcond=1e-8)[0]
    furthest = np.argsort(-np.abs(gaps).round(9), kind="stable")[:_MOST_COVARIATES]
    return _standardized(np.c_[values @ slopes, values[:, furthest]])


def _unpredicted(values: Floats, numbers: Floats, codes: list[Ints], cells: Ints) -> Floats:
    """Return the residuals of an additive model, fitted by backfitting.

    It has a mean for each of `cells`, a slope for each of `numbers`, and a mean for each category
    of those `codes` that predict beyond chance.
    """
    numbers = _centred(_standardized(numbers), cells)
    inverse = np.linalg.pinv(numbers.T @ numbers / len(numbers), rcond=1e-8) / len(numbers)

    def less_linear(left: Floats) -> Floats:
        left = _centred(left, cells)
        return left - numbers @ (inverse @ (numbers.T @ left))

    values = less_linear(values)
    useful = [own for own in codes if _predicts(own, values)]
    for _ in range(3 if useful else 0):
        for own in useful:
            values = _centred(values, own)
        values = less_linear(values)
    return values


def _predicts(codes: Ints, values: Floats) -> bool:
    """Return whether an F test finds that any column's mean varies between the categories."""
    freedom = np.count_nonzero(np.bincount(codes)) - 1
    if not 0 < freedom < len(codes) / 2:
        return False
    within = np.square(_centred(values, codes)).sum(axis=0)
    between = np.square(values).sum(axis=0) - within
    critical = 1 + _BEYOND_CHANCE * np.sqrt(2 / freedom)
    return bool((between / freedom > critical * within / (len(codes) - freedom - 1)).any())


def _binned(values: Floats) -> Ints:
    """Return a code for each distinct value if there are few, and otherwise for each quantile."""
    levels, codes = np.unique(values, return_inverse=True)
    if len(levels) <= len(values) / 10:
        return codes
    count = int(1.5 * len(values) ** (1 / 3))
    edges = np.quantile(values, np.arange(1, count) / count, method="lower")
    return np.searchsorted(edges, values)


def _centred(values: Floats, codes: Ints) -> Floats:
    """Subtract from each column its mean within each category."""
    counts = np.maximum(np.bincount(codes), 1)
    means = np.array([np.bincount(codes, column) / counts for column in values.T])
    return values - means.T[codes]


def _standardized(values: Floats) -> Floats:
    spread = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)
    return (values - values.mean(axis=0)) / spread


def _orthonormal(columns: Floats) -> Floats:
    """Return what each column adds to the earlier ones, at an SD of about 1 (Gram-Schmidt)."""
    kept: list[Floats] = []
    for column in columns.T:
        left = column - sum(other * (other @ column) / (other @ other) for other in kept)
        if left.std() > _NEGLIGIBLE:
            kept.append(left / max(left.std(), _LEAST_SPREAD))
    return np.array(kept).reshape(len(kept), len(columns)).T
