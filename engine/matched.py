"""A match as positions in a level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Matched:
    """The matched `items` of one level, sorted, and the pairs `(treated[k], control[k])`.

    A set with several controls is several pairs. A match without pairing has no pairs.
    """

    items: Ints
    treated: Ints
    control: Ints
    distance: Floats

    @staticmethod
    def of_pairs(treated: Ints, control: Ints, distance: Floats | None = None) -> "Matched":
        treated, control = (np.asarray(side, dtype=np.int64) for side in (treated, control))
        distance = np.full(len(treated), np.nan) if distance is None else np.asarray(distance)
        order = np.lexsort((control, treated))
        return Matched(
            np.union1d(treated, control), treated[order], control[order], distance[order]
        )

    @staticmethod
    def unpaired(items: Ints) -> "Matched":
        none = np.zeros(0, dtype=np.int64)
        return Matched(np.sort(np.asarray(items, dtype=np.int64)), none, none, np.zeros(0))

    @staticmethod
    def union(parts: Sequence["Matched"]) -> "Matched":
        items, treated, control, distance = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("items", "treated", "control", "distance")
        )
        order = np.lexsort((control, treated))
        return Matched(np.sort(items), treated[order], control[order], distance[order])

    def where(self, items: Bools, pairs: Bools) -> "Matched":
        return Matched(
            self.items[items], self.treated[pairs], self.control[pairs], self.distance[pairs]
        )

    def sides(self, treated: Bools) -> tuple[Ints, Ints]:
        """The matched treated items and the matched control items."""
        is_treated = treated[self.items]
        return self.items[is_treated], self.items[~is_treated]

    def sets(self) -> Ints:
        """For each item its matched set, from 0 in the order of the pairs; -1 if it has none."""
        from scipy.sparse import coo_array, csgraph

        n = len(self.items)
        ends = tuple(np.searchsorted(self.items, side) for side in (self.treated, self.control))
        component = csgraph.connected_components(
            coo_array((np.ones(len(ends[0])), ends), shape=(n, n)), directed=False
        )[1]
        used, first = np.unique(component[ends[0]], return_index=True)
        label = np.full(n, -1)
        label[used[np.argsort(first)]] = np.arange(len(used))
        return label[component]


Layers = tuple[Matched, ...]
"""A match at each level, from the units outward."""


@dataclass(frozen=True, eq=False)
class Result:
    """What a formulation finds, before it is checked. `bound` must be proven."""

    layers: Layers
    objective: float
    bound: float | None
