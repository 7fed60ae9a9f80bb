"""Three or more treatment groups, which constraints see two at a time."""

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.match.sets import pairs_in_sets
from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.problems.rows import MeanGaps, Requirement, Rows


def two_at_a_time(level: Level) -> Iterator[tuple[Bools, Level]]:
    """Yield, for every two groups, their items and a view in which the later one is treated."""
    for first, second in itertools.combinations(range(len(level.groups)), 2):
        yield np.isin(level.arms, (first, second)), level.with_treated(level.arms == second)


def between(matched: Matched, among: Bools, treated: Bools) -> Matched:
    """Return the part of a match of several groups that lies in two, paired within its sets."""
    kept = among[matched.items]
    if not len(matched.treated):
        return Matched.unpaired(matched.items[kept])
    items = matched.items[kept]
    return Matched.of_pairs(*pairs_in_sets(items, matched.sets()[kept], treated[items]))


def confined(need: Requirement, among: Bools, treated: Bools, seen: set[bytes]) -> Requirement:
    """Return a side constraint with its coefficients set to zero outside the items `among`.

    A row that holds one group to a target comes up again for each other group. `seen` collects the
    rows' digests, so that each is kept only once.
    """
    if callable(need):

        def separate(items: Ints) -> Rows | None:
            rows = need(items[among[items]])
            return None if rows is None else _masked(rows, among)

        return separate
    if isinstance(need, MeanGaps):
        return replace(need, weights=need.weights * among, treated=treated)
    rows = _masked(need, among)
    if not isinstance(rows.matrix, np.ndarray):
        return rows
    fresh = []
    for row, limits in zip(rows.matrix, np.c_[rows.lower, rows.upper, rows.margin], strict=True):
        key = hashlib.sha1(np.r_[row, limits] + 0.0).digest()  # Adding 0.0 turns -0.0 into 0.0.
        fresh.append(key not in seen)
        seen.add(key)
    return rows.only(np.array(fresh, dtype=bool))


def _masked(rows: Rows, among: Bools) -> Rows:
    return Rows(rows.matrix * among[None, :], rows.lower, rows.upper, rows.margin, rows.step)
