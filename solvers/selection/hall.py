"""Hall's conditions for a caliper on one score, as lazy side constraints on a sample.

By Hall's marriage theorem, a sample can be paired exactly if every set of items from one group has
enough partners in reach. On one score it is enough to check, at each place k in a stratum's sorted
order and for each group, that

    the group's items that are too far below k to reach it  <=  the other group's items below k

where a treated item counts as `ratio` items. So forbidden pairs need no variables.
"""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.problems.rows import Rows

# One call returns up to this many rows for each group, of those violated by more than this much.
_ROWS_PER_GROUP = 12
_VIOLATION = 1e-4


@dataclass(frozen=True, eq=False)
class Reach:
    """A separator: called with the chosen items, it returns conditions that they violate."""

    line: Line
    ratio: int
    width: int
    """The number of items in the level."""

    @staticmethod
    def of(problem: PairProblem) -> "Reach | None":
        """Return the separator if the problem has exactly one hard caliper, on one score."""
        line = Line.of_caliper(problem)
        return None if line is None else Reach(line, problem.ratio, len(problem.strata))

    def __call__(self, items: Ints) -> Rows | None:
        return self.broken_by(items, np.ones(len(items)))

    def broken_by(self, items: Ints, shares: Floats) -> Rows | None:
        """Return conditions that are violated when each of `items` is chosen by its share."""
        x = np.bincount(items, shares, self.width)[self.line.items].astype(np.float64)
        treated = self.line.treated
        rows = self._violated(x, treated) + self._violated(x, ~treated)
        return Rows(np.array(rows), upper=0) if rows else None

    def _violated(self, x: Floats, group: Bools) -> list[Floats]:
        """Return the most violated row for `group` in each of several stretches of the line."""
        line = self.line
        places = np.arange(len(line.items))
        counts = np.where(line.treated, self.ratio, 1.0)
        ours = np.r_[0, np.cumsum(x * counts * group)]
        theirs = np.r_[0, np.cumsum(x * counts * ~group)]
        shortfall = ours[line.reach] - ours[line.first] - theirs[places] + theirs[line.first]
        violated = np.flatnonzero(shortfall > _VIOLATION)
        if not len(violated):
            return []
        rows = []
        for stretch in np.array_split(violated, min(len(violated), _ROWS_PER_GROUP)):
            k = stretch[np.argmax(shortfall[stretch])]
            counted = (places >= line.first[k]) & (places < np.where(group, line.reach[k], k))
            row = np.zeros(self.width)
            row[line.items[counted]] = np.where(group, counts, -counts)[counted]
            rows.append(row)
        return rows
