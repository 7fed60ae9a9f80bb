"""The largest choice of treated and control items that satisfies a set of rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import Rows, indicators, stack


@dataclass(frozen=True, eq=False)
class Selection:
    """Choose `ratio` controls for each treated item, within each stratum.

    The size is the number of treated items chosen. With `ratio=None` the groups are free but not
    empty, and the size counts both. Build one with `Selection.of`.
    """

    treated: Bools
    strata: Ints
    ratio: int | None
    rows: Rows
    """Includes the rows that tie the groups' counts."""
    arms: Ints | None = None
    """Each item's group, where equally many come from each of several. `treated` is one of them."""

    @staticmethod
    def of_groups(arms: Ints, strata: Ints, blocks: list[Rows]) -> "Selection":
        ties = [
            Rows(indicators(strata, 1.0 * (arms == k) - (arms == 0)), 0, 0)
            for k in range(1, arms.max() + 1)
        ]
        return Selection(arms == 1, strata, 1, stack([*ties, *blocks], len(arms)), arms)

    @staticmethod
    def of(treated: Bools, strata: Ints, ratio: int | None, blocks: list[Rows]) -> "Selection":
        if ratio is None:
            counts = Rows(np.array([treated, ~treated]), lower=1)
        else:
            counts = Rows(indicators(strata, np.where(treated, ratio, -1)), 0, 0)
        return Selection(treated, strata, ratio, stack([counts, *blocks], len(treated)))

    def take(self, items: Ints, extra: Rows | None = None) -> "Selection":
        """The problem on the positions `items`, with `extra` rows on those."""
        strata = self.strata[items]
        if strata.any():
            strata = np.unique(strata, return_inverse=True)[1]
        arms = None if self.arms is None else self.arms[items]
        part = Selection(self.treated[items], strata, self.ratio, self.rows.take(items), arms)
        blocks = [] if extra is None else [extra]
        if self.ratio not in (None, 1) and strata.any():
            # Controls left over from whole sets would otherwise inflate the relaxation.
            blocks.append(Rows(indicators(strata, part.treated), upper=part.capacity))
        return replace(part, rows=stack([part.rows, *blocks], len(items))) if blocks else part

    def halves(self) -> "list[Selection] | None":
        """The problem of each group, if no row ties them: as with free sizes and a target."""
        rows = self.rows
        if self.ratio is not None or rows.margin.any() or not isinstance(rows.matrix, np.ndarray):
            return None
        ours, theirs = (
            np.asarray(rows.matrix[:, side].any(axis=1)) for side in (self.treated, ~self.treated)
        )
        if (ours & theirs).any():
            return None
        return [replace(self, rows=rows.only(side)) for side in (~theirs, theirs)]

    @cached_property
    def capacity(self) -> Ints:
        """The largest size in each stratum."""
        if self.arms is None:
            return capacity(self.treated, self.strata, self.ratio)
        counts = np.bincount(self.cells, minlength=len(self.shares) * (self.strata.max() + 1))
        return np.asarray(counts.reshape(-1, len(self.shares)).min(axis=1))

    @property
    def shares(self) -> list[int]:
        """How many of each group one set takes."""
        return [self.ratio or 1, 1] if self.arms is None else [1] * (self.arms.max() + 1)

    @property
    def cells(self) -> Ints:
        """A code for each stratum and group."""
        return len(self.shares) * self.strata + (self.treated if self.arms is None else self.arms)

    @cached_property
    def cost(self) -> Floats:
        """Each item's share of the size. Sharing it evenly keeps the relaxation less degenerate."""
        return np.full(len(self.treated), 1.0 if self.ratio is None else 1.0 / sum(self.shares))

    @cached_property
    def counted(self) -> Bools:
        """The items that count toward the size."""
        return self.treated | (self.ratio is None)

    def size(self, chosen: Bools) -> int:
        return int(np.count_nonzero(chosen & self.counted))

    def holds(self, chosen: Bools) -> bool:
        return self.rows.hold(chosen, self.size(chosen))

    def program(
        self,
        least: int = 0,
        most: int | None = None,
        free: Ints | None = None,
        fixed: Bools | None = None,
    ) -> LinearProgram:
        """The integer program: a variable for each `free` item (default: all), then the size."""
        counted = self.counted if free is None else self.counted[free]
        base = 0 if fixed is None else self.size(fixed)
        zeros = np.zeros(len(counted))
        largest = self.capacity.sum() if most is None else most
        program = LinearProgram(
            np.r_[zeros, 1.0],
            *self.rows.linear(most, free, fixed),
            lower=np.r_[zeros, least],
            upper=np.r_[zeros + 1, largest],
            maximize=True,
        )
        return program.with_rows(np.r_[counted, -1.0][None], -base, -base)


def capacity(treated: Bools, strata: Ints, ratio: int | None) -> Ints:
    """The largest size that each stratum's counts allow."""
    counts = np.bincount(2 * strata + treated, minlength=2 * strata.max(initial=0) + 2)
    controls, cases = counts[0::2], counts[1::2]
    if ratio is None:
        return cases + controls
    return np.minimum(cases, controls // ratio)
