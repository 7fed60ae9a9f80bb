"""The controls that each treated item can reach along one score, and matches made of runs of them.

On one score, some best match has no two pairs that cross. Nor does it leave a control unused
between two of the same set, since that control is at least as near as one of them. So each set is a
run of consecutive controls, and the runs are in the order of their treated items.
"""

from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, ranks_within
from matchwright.solvers.flows.line import TICKS, Line
from matchwright.solvers.flows.problem import PairSolution

NOISE = 2**16
"""Each item has a random number below this. Of equally good matches, the least sum is taken."""
MOST_COST = 2**60
"""No total of whole costs exceeds this."""


@dataclass(frozen=True, eq=False)
class Chain:
    """A match without crossings: row `rows[r]` has `sizes[r]` controls, from `starts[r]` on."""

    rows: Ints
    starts: Ints
    sizes: Ints

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, kept: Ints) -> "Chain":
        return Chain(self.rows[kept], self.starts[kept], self.sizes[kept])

    def ends(self) -> tuple[Ints, Ints]:
        """Return the row and the control of each pair."""
        rows = np.repeat(self.rows, self.sizes)
        return rows, np.repeat(self.starts, self.sizes) + ranks_within(rows)


@dataclass(frozen=True, eq=False)
class Group:
    """The treated items or the controls of a line, in its order."""

    items: Ints
    strata: Ints
    places: Ints
    noise: Ints

    def keys(self, shift: int = 0) -> np.ndarray:
        """Return complex numbers, since numpy orders those by one part and then by the other."""
        return self.strata + 1j * (self.places + shift)


@dataclass(frozen=True, eq=False)
class Windows:
    """Row i, a treated item, may take the controls from `first[i]` to just before `end[i]`.

    Neither end ever falls from one row to the next.
    """

    treated: Group
    controls: Group
    first: Ints
    end: Ints
    fewest: int
    most: int
    """The smallest and the largest number of controls in a set."""
    costs: Ints
    """What each row costs if it is matched, besides its distances."""
    step: float
    """The distance that a whole cost of 1 stands for."""

    @staticmethod
    def of(line: Line, fewest: int, most: int, seed: int) -> "Windows":
        """Return the windows of the treated items that have at least `fewest` controls in reach."""
        before = np.r_[0, np.cumsum(~line.treated)]
        rows, columns = np.flatnonzero(line.treated), np.flatnonzero(~line.treated)
        first, end = before[line.reach[rows]], before[np.searchsorted(line.reach, rows, "right")]
        able = end - first >= fewest
        rows, first, end = rows[able], first[able], end[able]

        places = line.places // TICKS
        widest = (places[columns[end - 1]] - places[columns[first]]).max(initial=0)
        widest += np.abs(places[rows] - places[columns[first]]).max(initial=0)
        coarsening = 1 + 2 * int(widest) * len(columns) // MOST_COST
        noise = np.random.default_rng(seed).integers(NOISE, size=len(places))
        strata: Ints = np.cumsum(line.last) - line.last
        treated, controls = (
            Group(line.items[at], strata[at], places[at] // coarsening, noise[at])
            for at in (rows, columns)
        )
        costs = np.zeros(len(rows), np.int64)
        return Windows(treated, controls, first, end, fewest, most, costs, line.step * coarsening)

    @property
    def cells(self) -> int:
        return int(np.maximum(self.end - self.first, 0).sum())

    def between(self, first: Ints, end: Ints) -> "Windows":
        """Return the windows cut down to these limits."""
        return replace(self, first=np.maximum(self.first, first), end=np.minimum(self.end, end))

    def within(self, distance: int) -> "Windows":
        """Return the windows without the controls that are further away than this whole cost."""
        keys = self.controls.keys()
        return self.between(
            np.searchsorted(keys, self.treated.keys(-distance), "left"),
            np.searchsorted(keys, self.treated.keys(distance), "right"),
        )

    def costing(self, costs: Floats) -> "Windows":
        """Return the windows in which a set costs its row's entry of `costs`, and no distance."""
        step = (float(np.ptp(costs)) or 1.0) / 2**30
        return replace(
            self,
            treated=replace(self.treated, places=np.zeros_like(self.treated.places)),
            controls=replace(self.controls, places=np.zeros_like(self.controls.places)),
            costs=np.rint((costs - costs.min()) / step).astype(np.int64),
            step=step,
        )

    def earliest(self) -> Chain:
        """Return a match with the most sets: each row in turn takes its lowest free controls.

        No match of equally many sets ends at a lower control, so none has room for more.
        """
        from matchwright.solvers.whole_sets.passes import earliest_starts

        starts = earliest_starts(self.first, self.end, self.fewest)
        rows = np.flatnonzero(starts >= 0)
        return Chain(rows, starts[rows], np.full(len(rows), self.fewest))

    def value(self, chain: Chain) -> tuple[int, int]:
        """Return the whole cost of a match, and the sum of its items' random numbers."""
        rows, columns = chain.ends()
        distance = np.abs(self.treated.places[rows] - self.controls.places[columns]).sum()
        noise = self.treated.noise[chain.rows].sum() + self.controls.noise[columns].sum()
        return int(distance + self.costs[chain.rows].sum()), int(noise)

    def pairs(self, chain: Chain) -> PairSolution:
        rows, columns = chain.ends()
        return PairSolution(self.treated.items[rows], self.controls.items[columns])
