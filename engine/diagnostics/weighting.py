"""Whether sampling weights undo the balance of a match.

Matching makes the groups alike in the sample. If the chance of being sampled depends on a covariate
differently in each group, they still differ in the population that the weights describe.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from statistics import NormalDist

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.diagnostics.balance import sides
from matchwright.engine.match.anatomy import Anatomy
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import listing

# A standardized difference above this matters.
_LARGE = 0.1
# The chance of a note where the weights do no harm.
_FALSE_ALARMS = 0.02
_MOST_CATEGORIES = 100
# Columns that matching software adds to its export.
_ADDED = ("weights", "weight", "distance")


def weighted_imbalance(inside: Anatomy) -> list[str]:
    """Return a note if the weights pull the matched groups apart, by much and beyond chance."""
    level = inside.study.level()
    if inside.sampling is None or not level.has_treatment:
        return []
    names = _unconstrained(inside)
    tests = sum(len(level.variables(name)[0]) for name in names) * max(len(level.groups), 1)
    if not tests:
        return []
    critical = NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * tests))
    worst: dict[str, float] = {}
    for name, plain, weighted, error in _differences(inside, names):
        # The columns of a match made elsewhere include outcomes, which differ without weights too.
        matched_on = inside.record.sets_column is None or abs(plain) <= _LARGE
        widened = abs(weighted) > max(_LARGE, abs(plain))
        if matched_on and widened and abs(weighted - plain) > critical * error:
            worst[name] = max(worst.get(name, 0.0), abs(weighted))
    if not worst:
        return []
    return [
        f"Under the sampling weights {inside.sampling!r}, the matched groups differ on "
        f"{listing(worst)}, by up to {max(worst.values()):.2f} SD, so an estimate depends on its "
        f"outcome model. Balance the weighted means: give MeanBalance({list(worst)!r}) to "
        "Cardinality or OptimalMatch."
    ]


def _unconstrained(inside: Anatomy) -> list[str]:
    """Return the covariates whose weighted means the design did not hold within a tolerance."""
    level = inside.study.level()
    record = inside.record
    held = record.weights[0] if record.weights else {}
    names = [name for name in inside.covariates(level) if name not in held]
    if record.sets_column is not None:
        kinds = {name: level.frame[name].dtype.kind for name in names if name not in _ADDED}
        return [name for name in kinds if _is_plain(level, name, kinds[name])]
    return [
        name
        for name in names
        if not level.is_text(name) or len(level.categories(name)[1]) <= _MOST_CATEGORIES
    ]


def _is_plain(level: Level, name: str, kind: str) -> bool:
    """Return whether a column of the user's table holds finite numbers."""
    return kind in "biuf" and bool(np.isfinite(level.frame[name].to_numpy(np.float64)).all())


def _differences(
    inside: Anatomy, names: Sequence[str]
) -> Iterator[tuple[str, float, float, float]]:
    """Yield, for each variable and every two groups, its column and three figures in SDs.

    They are the difference in means without the sampling weights, that with them, and the standard
    error of the change from one to the other.
    """
    level = inside.study.level()
    items = inside.layers[0].items
    plain = inside.labels_and_weights(level)[1][items]
    weighted = inside.final_weights(level)[items]
    groups = [side[items] for side in sides(level).values() if side[items].any()]
    blocks = level.chain()[-1].owner[items]
    for name in names:
        for values, sd in zip(level.variables(name)[1], level.sd(name), strict=True):
            if not sd > 0:
                continue
            scaled = values[items] / sd
            means = [_means(scaled, plain * own, weighted * own, blocks) for own in groups]
            for (first, first_terms), (second, second_terms) in combinations(means, 2):
                before, after = first - second
                yield name, before, after, float(np.linalg.norm(first_terms - second_terms))


def _means(values: Floats, plain: Floats, weighted: Floats, blocks: Ints) -> tuple[Floats, Floats]:
    """Return a group's mean under both weightings, and each block's term in their gap's error."""
    shares = np.array([plain / plain.sum(), weighted / weighted.sum()])
    means = shares @ values
    terms = shares * (values - means[:, None])
    return means, np.asarray(np.bincount(blocks, terms[1] - terms[0]))
