"""Rows that keep a sample pairable, so that forbidden pairs need no variables."""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.problems.rows import Rows

_ADDED, _BROKEN = 12, 1e-4


@dataclass(frozen=True, eq=False)
class Reach:
    """Hall's conditions for a caliper on one score, as a separator.

    A sample can be paired exactly if no more items wait at any gap of the sorted scores than the
    caliper lets: those further back than its width must have found their partners by then.
    """

    line: Line
    ratio: int
    width: int
    """The number of items in the level."""

    @staticmethod
    def of(problem: PairProblem) -> "Reach | None":
        """None unless exactly one hard caliper is on one score."""
        line = Line.of_caliper(problem)
        return None if line is None else Reach(line, problem.ratio, len(problem.strata))

    def __call__(self, items: Ints) -> Rows | None:
        return self.broken_by(items, np.ones(len(items)))

    def broken_by(self, items: Ints, shares: Floats) -> Rows | None:
        """The worst row in each of some stretches where a fractional choice breaks any."""
        line, at, x = (
            self.line,
            np.arange(len(self.line.items)),
            np.bincount(items, shares, self.width),
        )
        counts, rows = np.where(line.treated, self.ratio, 1.0), []
        for side in (line.treated, ~line.treated):
            ours, theirs = (np.r_[0, np.cumsum(x[line.items] * counts * s)] for s in (side, ~side))
            due = ours[line.reach] - ours[line.first] - theirs[at] + theirs[line.first]
            broken = np.flatnonzero(due > _BROKEN)
            for stretch in np.array_split(broken, min(len(broken), _ADDED)) if len(broken) else ():
                k, row = stretch[np.argmax(due[stretch])], np.zeros(self.width)
                signs = np.where(side, at < line.reach[k], -1.0 * (at < k)) * (at >= line.first[k])
                row[line.items] = signs * counts
                rows.append(row)
        return Rows(np.array(rows), upper=0) if rows else None
