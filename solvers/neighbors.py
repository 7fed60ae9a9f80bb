"""Nearest neighbours with ties, among items that each stand for several units."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.run import Run

_CELLS, _TREE_DIMENSIONS, _TIE = 200_000, 20, 1e-9
Links = tuple[Ints, Ints]


def nearest(
    metric: Metric, seekers: Ints, donors: Ints, sizes: Ints, k: int, flip: bool, run: Run
) -> Links:
    """Each seeker with every donor that is no further than its k-th nearest unit.

    Item i stands for `sizes[i]` units. The seekers are the treated, or with `flip` the controls.
    """
    found: list[Links] = [(seekers[:0], donors[:0])]

    def within(
        asking: Ints, offered: Ints, costs: Floats, beyond: Floats | float
    ) -> tuple[Links, Bools]:
        """The links of those who are settled, given that no other donor is nearer than `beyond`."""
        rows, order = np.arange(len(asking)), np.argsort(costs, axis=1)
        enough = np.cumsum(sizes[np.take_along_axis(offered, order, axis=1)], axis=1) >= k
        radius = np.where(enough[:, -1], costs[rows, order[rows, enough.argmax(axis=1)]], np.inf)
        radius = radius * (1 + _TIE) + 10 * metric.plain.noise
        settled = (radius < beyond) | np.isinf(beyond)
        i, j = np.nonzero((costs <= radius[:, None]) & np.isfinite(costs) & settled[:, None])
        return (asking[i], offered[i, j]), settled

    def sweep(search: Callable[[Ints], tuple[Links, Bools]], items: Ints, width: int) -> Ints:
        parts = np.array_split(items, min(len(items), 1 + len(items) * width // _CELLS))
        results = run.map(search, parts)
        found.extend(links for links, _ in results)
        return items[~np.concatenate([settled for _, settled in results])]

    def by_tree(asking: Ints) -> tuple[Links, Bools]:
        assert geometry is not None
        costs, at = tree.query(geometry.coordinates[asking], width)
        costs = costs**2 if geometry.squared else costs
        beyond = costs[:, -1].copy()
        for values, limit, fine in geometry.gates:
            gaps = np.abs(values[asking, None] - values[donors[at]])
            costs[gaps > limit if limit >= 0 else gaps == 0] += fine
        return within(asking, donors[at], costs, beyond)

    def by_blocks(asking: Ints) -> tuple[Links, Bools]:
        costs = metric.between(donors, asking).T if flip else metric.between(asking, donors)
        kth = min(k, len(donors)) - 1
        reach = np.partition(costs, kth, axis=1)[:, [kth]] * (1 + _TIE) + 10 * metric.plain.noise
        count = max(((costs <= reach) & np.isfinite(costs)).sum(axis=1).max(), 1)
        at = np.argpartition(costs, count - 1, axis=1)[:, :count]
        return within(asking, donors[at], np.take_along_axis(costs, at, axis=1), np.inf)

    geometry, width = metric.geometry, k + 1
    if (
        geometry is not None
        and geometry.coordinates.shape[1] <= _TREE_DIMENSIONS
        and len(donors) > 64 * width
    ):
        tree = cKDTree(geometry.coordinates[donors], balanced_tree=False)
        # Neighbouring queries visit the same leaves, which then stay in the cache.
        seekers = seekers[cKDTree(geometry.coordinates[seekers], 256, balanced_tree=False).indices]
        while len(seekers) and 16 * width < len(donors):
            seekers = sweep(by_tree, seekers, width)
            width *= 4
    if len(seekers) and len(donors):
        sweep(by_blocks, seekers, len(donors))
    return np.concatenate([i for i, _ in found]), np.concatenate([j for _, j in found])
