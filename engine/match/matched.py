"""A match as positions in a level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, distinct, ranks_within


@dataclass(frozen=True, eq=False)
class Matched:
    """The match of one level, as positions in its `Level`.

    A constraint's `check` is handed one, and the `decode` of a `Compiled` problem returns one.
    Build it with `of_pairs` or `unpaired`. A set with several controls is several pairs.

    Attributes
    ----------
    items : ndarray of int
        All matched items, sorted.
    treated, control : ndarray of int
        The two ends of each pair. Both are empty in a match without pairs.
    distance : ndarray of float
        Each pair's distance, or NaN where it is unknown.

    Examples
    --------
    >>> import matchwright as mw
    >>> matched = mw.Matched.of_pairs([0, 0, 1], [4, 2, 3])
    >>> matched.items.tolist(), matched.sets().tolist()
    ([0, 1, 2, 3, 4], [0, 1, 0, 1, 0])
    """

    items: Ints
    treated: Ints
    control: Ints
    distance: Floats

    @staticmethod
    def of_pairs(treated: Ints, control: Ints, distance: Floats | None = None) -> "Matched":
        """Return the match that consists of some pairs.

        Parameters
        ----------
        treated, control : array of int
            The positions of the two ends of each pair, in any order of the pairs.
        distance : array of float, optional
            Each pair's distance.
        """
        treated, control = (np.asarray(side, dtype=np.int64) for side in (treated, control))
        distance = np.full(len(treated), np.nan) if distance is None else np.asarray(distance)
        order = np.lexsort((control, treated))
        return Matched(
            distinct(np.r_[treated, control]), treated[order], control[order], distance[order]
        )

    @staticmethod
    def unpaired(items: Ints) -> "Matched":
        """Return a matched sample that has no pairs.

        Parameters
        ----------
        items : array of int
            The positions of the chosen items, of both groups.
        """
        none = np.zeros(0, dtype=np.int64)
        return Matched(np.sort(np.asarray(items, dtype=np.int64)), none, none, np.zeros(0))

    @staticmethod
    def union(parts: Sequence["Matched"]) -> "Matched":
        """Combine several matches of one level into one.

        Parameters
        ----------
        parts : sequence of Matched
            Matches that have no item in common.
        """
        items, treated, control, distance = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("items", "treated", "control", "distance")
        )
        order = np.lexsort((control, treated))
        return Matched(np.sort(items), treated[order], control[order], distance[order])

    def where(self, items: Bools | Ints, pairs: Bools | Ints) -> "Matched":
        """Return a part of the match.

        Parameters
        ----------
        items : array of bool or int
            Which entries of `self.items` to keep.
        pairs : array of bool or int
            Which pairs to keep.
        """
        return Matched(
            self.items[items], self.treated[pairs], self.control[pairs], self.distance[pairs]
        )

    def swapped(self) -> "Matched":
        """Return the match with the two ends of each pair exchanged."""
        turned = Matched.of_pairs(self.control, self.treated, self.distance)
        return Matched(self.items, turned.treated, turned.control, turned.distance)

    def sides(self, treated: Bools) -> tuple[Ints, Ints]:
        """Return the matched treated items and the matched controls, as two arrays.

        Parameters
        ----------
        treated : array of bool
            Whether each item of the level is treated, as in `Level.treated`.
        """
        is_treated = treated[self.items]
        return self.items[is_treated], self.items[~is_treated]

    def sets(self) -> Ints:
        """Return the set of each of `items`, numbered from 0 in the pairs' order; -1 for none."""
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
        """For each pair, the item whose neighbours were sought."""
        return np.where(self.for_treated, self.treated, self.control)

    @property
    def donors(self) -> Ints:
        """For each pair, the item that serves as a neighbour."""
        return np.where(self.for_treated, self.control, self.treated)

    @cached_property
    def sizes(self) -> Ints:
        """The number of twins that each first twin stands for, indexed by its position."""
        return np.bincount(self.twins)

    def neighbours(self) -> Floats:
        """Return how many neighbours each item has, indexed by the position of its first twin."""
        return np.asarray(np.bincount(self.seekers, self.sizes[self.donors], len(self.sizes)))

    def flows(self) -> Floats:
        """Return the weight on each pair, if each item spreads 1 evenly over its neighbours."""
        seekers = self.seekers
        return self.sizes[seekers] * self.sizes[self.donors] / self.neighbours()[seekers]

    def roles(self) -> tuple[Floats, Floats]:
        """Return, for each of `items`, 1 if it has neighbours, and its weight as a neighbour."""
        uses = np.bincount(self.donors, self.flows(), len(self.sizes))
        seeks = self.neighbours()[self.twins] > 0
        return seeks.astype(np.float64), uses[self.twins] / self.sizes[self.twins]

    def among(self, keep: Bools) -> "Shared":
        """Return the match on the `items` that `keep` marks, less those left without a partner."""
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
        """Return both ends of every pair of items, and the stored pair that stands for each."""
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
