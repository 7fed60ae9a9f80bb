"""Several groups, as constraints see them: two at a time."""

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
    """For every two groups, their items, and a view in which the later one is treated."""
    for first, second in itertools.combinations(range(len(level.groups)), 2):
        yield np.isin(level.arms, (first, second)), level.with_treated(level.arms == second)


def between(matched: Matched, among: Bools, treated: Bools) -> Matched:
    """A match of several groups as one of the two `among`, paired by its sets."""
    kept = among[matched.items]
    if not len(matched.treated):
        return Matched.unpaired(matched.items[kept])
    items = matched.items[kept]
    return Matched.of_pairs(*pairs_in_sets(items, matched.sets()[kept], treated[items]))


def confined(need: Requirement, among: Bools, treated: Bools, seen: set[bytes]) -> Requirement:
    """The requirement on some items alone. A target's rows recur, and are kept only once."""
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
    ends, fresh = np.c_[rows.lower, rows.upper, rows.margin], []
    for row, own in zip(rows.matrix, ends, strict=True):
        fresh.append((key := hashlib.sha1(np.r_[row, own] + 0.0).digest()) not in seen)
        seen.add(key)
    return rows.only(np.array(fresh, dtype=bool))


def _masked(rows: Rows, among: Bools) -> Rows:
    return Rows(rows.matrix * among[None, :], rows.lower, rows.upper, rows.margin, rows.step)
