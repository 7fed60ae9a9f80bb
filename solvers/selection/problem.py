"""The selection problem: the most treated and control items that satisfy side constraints."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import TOLERANCE, Rows, indicators, stack


@dataclass(frozen=True, eq=False)
class Selection:
    """Choose `ratio` controls for each treated item, within each stratum.

    The size is the number of treated items chosen. With `ratio=None`, each group may have any size
    but 0, and the size counts both groups. Build one with `Selection.of` or `Selection.of_groups`.
    """

    treated: Bools
    strata: Ints
    ratio: int | None
    rows: Rows
    """The side constraints, after the rows that keep the groups' counts in the ratio."""
    arms: Ints | None = None
    """With several treatment groups, each item's group. `treated` then marks group 1."""

    @staticmethod
    def of_groups(arms: Ints, strata: Ints, blocks: list[Rows]) -> "Selection":
        """Return the problem of choosing equally many items from each group in each stratum."""
        against_first = np.where(arms == 0, -1.0, 0.0)
        equal_counts = [
            Rows(indicators(strata, np.where(arms == k, 1.0, against_first)), 0, 0)
            for k in range(1, arms.max() + 1)
        ]
        return Selection(arms == 1, strata, 1, stack([*equal_counts, *blocks], len(arms)), arms)

    @staticmethod
    def of(treated: Bools, strata: Ints, ratio: int | None, blocks: list[Rows]) -> "Selection":
        """Return the problem for two groups, with the side constraints in `blocks`."""
        if ratio is None:
            counts = Rows(np.array([treated, ~treated]), lower=1)
        else:
            counts = Rows(indicators(strata, np.where(treated, ratio, -1)), 0, 0)
        return Selection(treated, strata, ratio, stack([counts, *blocks], len(treated)))

    def take(self, items: Ints, extra: Rows | None = None) -> "Selection":
        """Return the problem on the positions `items`, with `extra` rows on those."""
        strata = self.strata[items]
        if strata.any():
            strata = np.unique(strata, return_inverse=True)[1]
        arms = None if self.arms is None else self.arms[items]
        part = Selection(self.treated[items], strata, self.ratio, self.rows.take(items), arms)
        blocks = [] if extra is None else [extra]
        if self.ratio not in (None, 1) and strata.any():
            # Controls left over from whole sets would otherwise inflate the relaxation.
            blocks.append(Rows(indicators(strata, part.treated), upper=part.capacity))
        if self.ratio not in (None, 1) and (limits := part._whole_sets_by_category()) is not None:
            blocks.append(limits)
        return replace(part, rows=stack([part.rows, *blocks], len(items))) if blocks else part

    def _whole_sets_by_category(self) -> Rows | None:
        """Limit each category of fine balance to the whole sets that its controls can fill.

        These are Chvatal-Gomory cuts. Without them, the relaxation takes a fraction of a set in
        every category that is short of controls, and no rounding of it is balanced.
        """
        assert self.ratio is not None
        share = 1 / self.ratio
        rows = self.rows.only((self.rows.step == share) & (self.rows.margin == 0))
        members = (rows.matrix == 1) * self.treated
        n_treated = members.sum(axis=1)
        n_controls = (rows.matrix == -share) @ (~self.treated).astype(np.float64)
        counts_category = n_treated + n_controls == (rows.matrix != 0).sum(axis=1)
        room = rows.upper + n_controls * share
        most = np.floor(room + 2 * TOLERANCE)
        cuts = np.flatnonzero(counts_category & (most < np.minimum(room, n_treated)))
        if not len(cuts):
            return None
        members = members if isinstance(members, np.ndarray) else members.tocsr()
        return Rows(members[cuts], upper=most[cuts])

    def halves(self) -> "list[Selection] | None":
        """Return a separate problem for each group, or None if some row involves both.

        The groups are independent when their sizes are free and each is balanced to a target.
        """
        rows = self.rows
        if self.ratio is not None or rows.margin.any() or not isinstance(rows.matrix, np.ndarray):
            return None
        on_treated = np.asarray(rows.matrix[:, self.treated].any(axis=1))
        on_controls = np.asarray(rows.matrix[:, ~self.treated].any(axis=1))
        if (on_treated & on_controls).any():
            return None
        return [replace(self, rows=rows.only(own)) for own in (~on_controls, on_controls)]

    @cached_property
    def capacity(self) -> Ints:
        """The largest size in each stratum."""
        if self.arms is None:
            return capacity(self.treated, self.strata, self.ratio)
        counts = np.bincount(self.cells, minlength=len(self.shares) * (self.strata.max() + 1))
        return np.asarray(counts.reshape(-1, len(self.shares)).min(axis=1))

    @property
    def shares(self) -> list[int]:
        """The number of items that one matched set takes from each group, controls first."""
        return [self.ratio or 1, 1] if self.arms is None else [1] * (self.arms.max() + 1)

    @property
    def cells(self) -> Ints:
        """For each item, a code for its stratum and group together."""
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
        """Return the integer program for sizes from `least` to `most`.

        It has a variable for each `free` item (by default all), then one for the size. The items in
        `fixed` count as chosen.
        """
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
    """Return the largest size that the counts of treated and controls allow in each stratum."""
    counts = np.bincount(2 * strata + treated, minlength=2 * strata.max(initial=0) + 2)
    n_controls, n_treated = counts[0::2], counts[1::2]
    if ratio is None:
        return n_treated + n_controls
    return np.minimum(n_treated, n_controls // ratio)
