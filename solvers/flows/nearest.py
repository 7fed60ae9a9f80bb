"""Pricing through k-d trees: additively weighted nearest-neighbour search.

For each *asker* i, find the few candidates j of its group with the least

    value(i, j) = rint(scale * distance(i, j)) + offsets[j].

With a flow's duals as offsets, these are the pairs of least reduced cost. This module lays out the
arrays that the kernels of tree.py work on.
"""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.problems.metrics import Geometry
from matchwright.solvers.run import Run

_QUERIES_PER_TASK = 128
_LEAF = 64
# In more dimensions than this, a bounding box rules out little, and longer leaves are faster.
_FEW_DIMENSIONS = 10


@dataclass(frozen=True, eq=False)
class NeighborQuery:
    """A search for each asker's `count` candidates of least value. Arrays are indexed by node."""

    scale: float
    offsets: Floats
    limits: Floats
    """Only values below an asker's limit are wanted. An asker whose limit is -inf is skipped."""
    count: int
    known: tuple[Ints, Ints]
    """Pairs of an asker and a candidate that the search must ignore."""
    seed: int = 0
    """Breaks ties."""


class Tree:
    """A k-d tree on the `candidates` of each group, to be searched from the `askers`.

    Both are nodes, that is, positions in `items`. `labels` gives each node's group.
    """

    def __init__(
        self, geometry: Geometry, items: Ints, labels: Ints, askers: Ints, candidates: Ints
    ) -> None:
        from matchwright.solvers.flows import tree as kernels

        self._geometry = geometry
        self._kernels = kernels
        self._dims = geometry.coordinates.shape[1]
        self._leaf = _LEAF if self._dims <= _FEW_DIMENSIONS else 4 * _LEAF
        gate_values = [values[items] for values, _, _ in geometry.gates]
        points = np.column_stack([geometry.coordinates[items], *gate_values])
        # The askers are put in tree order too, so that successive searches touch the same memory.
        self._askers, _ = self._in_tree_order(askers, points, labels)
        self._candidates, starts = self._in_tree_order(candidates, points, labels)
        self._place = np.empty(len(items), np.int64)
        self._place[self._askers] = np.arange(len(askers))
        self._place[self._candidates] = np.arange(len(candidates))
        roots = np.where(np.diff(starts) > 0, np.arange(len(starts) - 1), -1)
        self._roots = roots[labels[self._askers]]

        # Single precision needs coordinates near 1. Scaling by a power of two loses no digit.
        peak = np.abs(points[:, : self._dims]).max() or 1.0
        shrink = 2.0 ** -np.ceil(np.log2(peak))
        points[:, : self._dims] *= shrink
        self._unshrink = shrink ** (-2 if geometry.squared else -1)
        self._blur = 3e-7 * (4 * self._dims if geometry.squared else self._dims**0.5)
        self._queries, self._points = points[self._askers], points[self._candidates]
        self._shape = self._split(starts)
        self._box = self._ranges(self._points)
        self._packed = np.zeros(len(candidates) * self._dims + self._leaf, np.float32)
        kernels.pack(self._points, *self._shape, self._dims, self._packed)

    def _in_tree_order(self, nodes: Ints, points: Floats, labels: Ints) -> tuple[Ints, Ints]:
        """Return `nodes` sorted by group and then by k-d cell, and where each group starts."""
        from scipy.spatial import cKDTree

        spread = points[:: len(points) // 2000 + 1].std(axis=0)
        stretch = self._stretch(spread)
        jitter = 1e-7 * ((spread * stretch).max() or 1.0)
        nodes = nodes[np.argsort(labels[nodes], kind="stable")]
        starts = np.searchsorted(labels[nodes], np.arange(labels.max() + 2))
        for group in np.flatnonzero(np.diff(starts) > self._leaf):
            members = nodes[starts[group] : starts[group + 1]]
            cloud = points[members] * stretch
            # The jitter makes scipy split tied points evenly, as the kernels assume.
            cloud += jitter * np.random.default_rng(0).random(cloud.shape, np.float32)
            members[:] = members[cKDTree(cloud, leafsize=self._leaf).indices]
        return nodes, starts

    def _stretch(self, spread: Floats) -> Floats:
        """Return a factor for each axis, so that the tree splits most often on narrow calipers."""
        stretch = np.ones(len(spread))
        widest = spread[: self._dims].max() or 1.0
        for axis, (_, width, _) in enumerate(self._geometry.gates, self._dims):
            if width < 0:
                stretch[axis] = 0.0
            else:
                stretch[axis] = widest / (max(width, 1e-3 * spread[axis]) or 1.0)
        return stretch

    def _split(self, starts: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the arrays `low`, `high` and `child` of tree.py, with a root for each group."""
        groups = len(starts) - 1
        size = groups + 4 * len(self._candidates) // self._leaf + 4
        low, high, child = np.zeros((3, size), np.int64)
        low[:groups], high[:groups] = starts[:-1], starts[1:]
        count = self._kernels.split(low, high, child, groups, self._leaf)
        return low[:count], high[:count], child[:count]

    def _ranges(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the least and the greatest of `rows` under each node of the tree."""
        least, most = np.empty((2, len(self._shape[0]), rows.shape[1]))
        self._kernels.boxes(rows, *self._shape, least, most)
        return least, most

    def search(self, query: NeighborQuery, run: Run) -> tuple[Ints, Ints, Floats]:
        """Return the askers, candidates and values, each asker's together and cheapest first."""
        scale = query.scale * self._unshrink
        offsets = query.offsets[self._candidates]
        floor = self._ranges(offsets[:, None].copy())[0].ravel()
        rough = (offsets - 1e-5 * np.abs(offsets)) / (scale or np.inf)
        rough = np.r_[rough, np.zeros(self._leaf)].astype(np.float32)
        gates = self._geometry.gates
        widths = np.array([width for _, width, _ in gates], dtype=np.float64)
        penalties = np.array([p if p == np.inf else np.rint(p * query.scale) for _, _, p in gates])
        points = self._points, self._packed, offsets, rough
        tree = *self._shape, *self._box, floor
        metric = widths, penalties, scale, self._geometry.squared, self._blur

        asking = np.flatnonzero((query.limits[self._askers] > -np.inf) & (self._roots >= 0))
        askers = self._askers[asking]
        skip_starts, skip = self._to_skip(query, askers)
        found = np.empty((len(askers), query.count), np.int64)
        values = np.empty((len(askers), query.count))

        def search_from(first: int) -> None:
            at = slice(first, first + _QUERIES_PER_TASK)
            places = asking[at]
            queries = self._queries[places], self._roots[places], query.limits[askers[at]]
            known = skip_starts[first:], skip
            self._kernels.cheapest(
                *queries, *known, *points, *tree, *metric, query.seed + first, found[at], values[at]
            )

        run.map(search_from, range(0, len(askers), _QUERIES_PER_TASK))
        rows, columns = np.nonzero(found >= 0)
        return askers[rows], self._candidates[found[rows, columns]], values[rows, columns]

    def _to_skip(self, query: NeighborQuery, askers: Ints) -> tuple[Ints, Ints]:
        """Return the askers' known partners as places in the tree, and where each one's start."""
        row = np.full(len(self._place), -1)
        row[askers] = np.arange(len(askers))
        rows = row[query.known[0]]
        keys = np.sort((rows[rows >= 0] << 32) + self._place[query.known[1][rows >= 0]])
        return np.searchsorted(keys, np.arange(len(askers) + 1) << 32), keys & (2**32 - 1)
