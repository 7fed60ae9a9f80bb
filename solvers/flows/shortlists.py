"""Each treated item's short list of its best controls, on which it bids in an auction.

A pair's *value* is its cost plus the control's dual. A list's *horizon* is the value of its worst
control when the list was made. While duals only rise, no unlisted control can be better than that.
"""

from collections.abc import Callable

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, ranks_within
from matchwright.solvers.flows.nearest import NeighborQuery
from matchwright.solvers.flows.problem import RESOLUTION

PairSearch = Callable[[NeighborQuery, bool], tuple[Ints, Ints, Floats]]
"""Answers a query from the treated nodes or, given True, from the controls.

It returns the askers, their partners and the values, with each asker's together and cheapest first.
"""
# A new list is sought within this many depths of the last horizon, which shortens the search.
_REACH = 0.6
_LEAST_DEPTH = 1e-3 / RESOLUTION


class Shortlists:
    """Row i is the list of treated node i. Beside `length` controls it has room for `partners`."""

    def __init__(self, treated: int, length: int, partners: int, scale: float, seed: int) -> None:
        self._length, self._scale, self._seed = length, scale, seed
        shape = treated, length + partners
        self.controls = np.full(shape, -1, np.int32)
        """The listed control nodes, and -1 for an empty place."""
        self.costs = np.zeros(shape)
        self.used = np.zeros(shape, bool)
        self.horizons = np.full(treated, -np.inf)
        self.depths = np.full(treated, np.inf)
        """How far each list's worst value was above its best."""

    def values(self, duals: Floats, rows: Ints | slice = slice(None)) -> Floats:
        controls = self.controls[rows]
        return np.where(controls >= 0, self.costs[rows] + duals[controls], np.inf)

    def best_unused(self, duals: Floats, rows: Ints | slice = slice(None)) -> Floats:
        return self.values(duals, rows).min(axis=1, where=~self.used[rows], initial=np.inf)

    def renew(self, rows: Ints, duals: Floats, search: PairSearch) -> None:
        """Give these treated nodes new lists. The pairs that they use stay listed."""
        limits = np.full(len(duals), -np.inf)
        limits[rows] = np.maximum(self.horizons[rows], duals[rows]) + _REACH * self.depths[rows]
        used = self.used[rows]
        known = rows[np.nonzero(used)[0]], self.controls[rows][used].astype(np.int64)
        query = NeighborQuery(self._scale, duals, limits, self._length, known, self._seed)
        askers, controls, values = search(query, False)

        used_last = np.argsort(used, axis=1, kind="stable")
        for table in (self.controls, self.costs, self.used):
            table[rows] = np.take_along_axis(table[rows], used_last, axis=1)
        self.controls[rows] = np.where(self.used[rows], self.controls[rows], -1)
        first = np.flatnonzero(np.diff(askers, prepend=-1))
        counts = np.diff(first, append=len(askers))
        columns = np.arange(len(askers)) - np.repeat(first, counts)
        self.controls[askers, columns] = controls
        self.costs[askers, columns] = values - duals[controls]

        self.horizons[rows] = limits[rows]
        self.depths[np.setdiff1d(rows, askers[first[2 * counts >= self._length]])] *= 2
        full = first[counts == self._length]
        best, worst = values[full], values[full + self._length - 1]
        self.horizons[askers[full]] = worst
        self.depths[askers[full]] = np.maximum(worst - best, _LEAST_DEPTH)

    def insert(self, rows: Ints, controls: Ints, costs: Floats, duals: Floats) -> None:
        """List these pairs in place of the worst unused ones. Each row takes only its best."""
        new = np.flatnonzero(~(self.controls[rows] == controls[:, None]).any(axis=1))
        new = new[np.argsort((costs + duals[controls])[new], kind="stable")]
        new = new[np.unique(rows[new], return_index=True)[1]]
        rows = rows[new]
        values = np.where(self.used[rows], -np.inf, self.values(duals, rows))
        worst = values.argmax(axis=1)
        self.horizons[rows] = np.minimum(self.horizons[rows], values.max(axis=1))
        self.controls[rows, worst] = controls[new]
        self.costs[rows, worst] = costs[new]

    def best_places(self, for_treated: int, for_control: int, duals: Floats) -> Bools:
        """Return the places of the used pairs, and of each item's best listed ones."""
        reduced = np.where(self.used, -np.inf, self.values(duals) - duals[: len(self.used), None])
        keep = np.zeros(reduced.shape, bool)
        np.put_along_axis(keep, np.argsort(reduced, axis=1)[:, :for_treated], True, axis=1)
        controls = self.controls.ravel().astype(np.int64)
        order = np.lexsort((reduced.ravel(), controls))
        keep.flat[order[ranks_within(controls[order]) < for_control]] = True
        return keep & (self.controls >= 0)

    def pairs(self, places: Bools) -> tuple[Ints, Ints]:
        """Return the treated and the control nodes of the pairs at these places."""
        return np.nonzero(places)[0], self.controls[places].astype(np.int64)
