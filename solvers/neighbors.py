"""k-nearest-neighbour search with ties, for matching with replacement.

Each *seeker* is linked to every *donor* that is no further away than its k-th nearest unit. An item
may stand for several identical units. A k-d tree offers ever more candidates until a seeker's links
are certain. Seekers that it does not settle are compared with all donors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.problems.metrics import Geometry, Metric
from matchwright.solvers.run import Run

_CELLS_PER_TASK = 200_000
# Distances within this share of each other are tied.
_TIE = 1e-9
Links = tuple[Ints, Ints]


def nearest(
    metric: Metric, seekers: Ints, donors: Ints, sizes: Ints, k: int, flip: bool, run: Run
) -> Links:
    """Return the seeker and the donor of each link.

    Item i stands for `sizes[i]` units. The seekers are the treated or, with `flip`, the controls.
    """
    search = _NeighborSearch(metric, donors, sizes, k, flip)
    found: list[Links] = [(seekers[:0], donors[:0])]

    def settle(method: Callable[[Ints], tuple[Links, Bools]], items: Ints, width: int) -> Ints:
        """Collect the links that `method` finds, and return the seekers that remain."""
        parts = np.array_split(items, min(len(items), 1 + len(items) * width // _CELLS_PER_TASK))
        results = run.map(method, parts)
        found.extend(links for links, _ in results)
        return items[~np.concatenate([settled for _, settled in results])]

    geometry = metric.geometry
    width = k + 1
    if (
        geometry is not None
        and geometry.coordinates.shape[1] <= thresholds.TREE_DIMENSIONS
        and len(donors) > 64 * width
    ):
        tree = cKDTree(geometry.coordinates[donors], balanced_tree=False)
        # Neighbouring queries visit the same leaves, which then stay in the cache.
        seekers = seekers[cKDTree(geometry.coordinates[seekers], 256, balanced_tree=False).indices]
        while len(seekers) and 16 * width < len(donors):
            seekers = settle(partial(search.by_tree, geometry, tree, width), seekers, width)
            width *= 4
    if len(seekers) and len(donors):
        settle(search.by_blocks, seekers, len(donors))
    return np.concatenate([i for i, _ in found]), np.concatenate([j for _, j in found])


@dataclass(frozen=True, eq=False)
class _NeighborSearch:
    """Each method returns the links of the seekers that it settles, and which those are."""

    metric: Metric
    donors: Ints
    sizes: Ints
    k: int
    flip: bool

    def by_tree(
        self, geometry: Geometry, tree: cKDTree, width: int, seekers: Ints
    ) -> tuple[Links, Bools]:
        """Look at the `width` donors that are nearest before any penalties."""
        costs, at = tree.query(geometry.coordinates[seekers], width)
        if geometry.squared:
            costs = costs**2
        beyond = costs[:, -1].copy()
        for values, limit, penalty in geometry.gates:
            gaps = np.abs(values[seekers, None] - values[self.donors[at]])
            costs[gaps > limit if limit >= 0 else gaps == 0] += penalty
        return self._links(seekers, self.donors[at], costs, beyond)

    def by_blocks(self, seekers: Ints) -> tuple[Links, Bools]:
        """Look at all donors, which settles every seeker."""
        if self.flip:
            costs = self.metric.between(self.donors, seekers).T
        else:
            costs = self.metric.between(seekers, self.donors)
        kth = min(self.k, len(self.donors)) - 1
        reach = self._with_ties(np.partition(costs, kth, axis=1)[:, [kth]])
        count = max(((costs <= reach) & np.isfinite(costs)).sum(axis=1).max(), 1)
        at = np.argpartition(costs, count - 1, axis=1)[:, :count]
        return self._links(seekers, self.donors[at], np.take_along_axis(costs, at, axis=1), np.inf)

    def _links(
        self, seekers: Ints, offered: Ints, costs: Floats, beyond: Floats | float
    ) -> tuple[Links, Bools]:
        """Choose among the donors `offered`, given that no other is nearer than `beyond`."""
        rows = np.arange(len(seekers))
        order = np.argsort(costs, axis=1)
        units = np.cumsum(self.sizes[np.take_along_axis(offered, order, axis=1)], axis=1)
        enough = units >= self.k
        radius = np.where(enough[:, -1], costs[rows, order[rows, enough.argmax(axis=1)]], np.inf)
        radius = self._with_ties(radius)
        settled = (radius < beyond) | np.isinf(beyond)
        i, j = np.nonzero((costs <= radius[:, None]) & np.isfinite(costs) & settled[:, None])
        return (seekers[i], offered[i, j]), settled

    def _with_ties(self, radius: Floats) -> Floats:
        return radius * (1 + _TIE) + 10 * self.metric.plain.noise
