"""A match as positions in a level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, distinct, ranks_within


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
            distinct(np.r_[treated, control]), treated[order], control[order], distance[order]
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

    def where(self, items: Bools | Ints, pairs: Bools | Ints) -> "Matched":
        return Matched(
            self.items[items], self.treated[pairs], self.control[pairs], self.distance[pairs]
        )

    def swapped(self) -> "Matched":
        """With the ends of each pair the other way round."""
        turned = Matched.of_pairs(self.control, self.treated, self.distance)
        return Matched(self.items, turned.treated, turned.control, turned.distance)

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


@dataclass(frozen=True, eq=False)
class Shared(Matched):
    """A match with replacement.

    Interchangeable items are *twins*, and only the first of them appears in the pairs, each of
    which stands for all pairs between two sets of twins. So ties take no more room than one pair.
    """

    twins: Ints
    """For each of `items`, its first twin."""
    for_treated: Bools
    """For each pair, whether the control is the treated item's neighbour, or the reverse."""

    @property
    def seekers(self) -> Ints:
        return np.where(self.for_treated, self.treated, self.control)

    @property
    def donors(self) -> Ints:
        return np.where(self.for_treated, self.control, self.treated)

    @cached_property
    def sizes(self) -> Ints:
        """By first twin, the number of twins."""
        return np.bincount(self.twins)

    def neighbours(self) -> Floats:
        """By first twin, the number of neighbours that each twin has."""
        return np.asarray(np.bincount(self.seekers, self.sizes[self.donors], len(self.sizes)))

    def flows(self) -> Floats:
        """The weight on each pair, when each item spreads 1 over its neighbours."""
        seekers = self.seekers
        return self.sizes[seekers] * self.sizes[self.donors] / self.neighbours()[seekers]

    def roles(self) -> tuple[Floats, Floats]:
        """For each of `items`, 1 if it has neighbours, and its weight as a neighbour of others."""
        uses = np.bincount(self.donors, self.flows(), len(self.sizes))
        seeks = self.neighbours()[self.twins] > 0
        return seeks.astype(np.float64), uses[self.twins] / self.sizes[self.twins]

    def among(self, keep: Bools) -> "Shared":
        """The match on some of `items`, less those that then have no partner."""
        if keep.all():
            return self
        pairs = np.isin(self.treated, self.twins[keep]) & np.isin(self.control, self.twins[keep])
        keep = keep & np.isin(self.twins, np.r_[self.treated[pairs], self.control[pairs]])
        part = self.where(keep, pairs)
        return Shared(**vars(part), twins=self.twins[keep], for_treated=self.for_treated[pairs])

    @property
    def multiples(self) -> Ints:
        """How many pairs of items each pair stands for."""
        return self.sizes[self.treated] * self.sizes[self.control]

    def expanded(self) -> tuple[Ints, Ints, Ints]:
        """Every pair of items, with the pair that stands for it."""
        members = self.items[np.argsort(self.twins, kind="stable")]
        starts = np.cumsum(self.sizes) - self.sizes
        source = np.repeat(np.arange(len(self.treated)), self.multiples)
        row, column = np.divmod(ranks_within(source), self.sizes[self.control[source]])
        return (
            members[starts[self.treated[source]] + row],
            members[starts[self.control[source]] + column],
            source,
        )


Layers = tuple[Matched, ...]
"""A match at each level, from the units outward."""


@dataclass(frozen=True, eq=False)
class Result:
    """What a formulation finds, before it is checked. `bound` must be proven."""

    layers: Layers
    objective: float
    bound: float | None
    route: str | None = None
    """The algorithms that found it."""
