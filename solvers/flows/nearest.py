"""Searching k-d trees for the partners of least distance plus price."""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.problems.metrics import Geometry
from matchwright.solvers.run import Run

_QUERIES = 512
# In many dimensions a box rules out little, and long leaves are scanned faster.
_LEAF, _FEW_DIMENSIONS = 64, 10


class Tree:
    """A k-d tree for each group of the nodes `others`, to be searched from the nodes `askers`."""

    def __init__(
        self, geometry: Geometry, items: Ints, labels: Ints, askers: Ints, others: Ints
    ) -> None:
        from matchwright.solvers.flows import tree as kernels

        self._geometry, self._kernels = geometry, kernels
        points = np.column_stack(
            [geometry.coordinates[items], *(g[0][items] for g in geometry.gates)]
        )
        total = int(labels.max()) + 1
        spread = points[:: len(points) // 2000 + 1].std(axis=0)
        stretch, dims = np.ones(len(spread)), geometry.coordinates.shape[1]
        for g, (_, width, _) in enumerate(geometry.gates):
            stretch[dims + g] = (
                (width >= 0)
                * (spread[:dims].max() or 1.0)
                / (max(width, 1e-3 * spread[dims + g]) or 1.0)
            )
        self._leaf = _LEAF * (1 if dims <= _FEW_DIMENSIONS else 4)
        jitter = 1e-7 * ((spread * stretch).max() or 1.0)

        def arranged(nodes: Ints) -> tuple[Ints, Ints]:
            nodes = nodes[np.argsort(labels[nodes], kind="stable")]
            starts = np.searchsorted(labels[nodes], np.arange(total + 1))
            for group in np.flatnonzero(np.diff(starts) > self._leaf):
                part = nodes[starts[group] : starts[group + 1]]
                part[:] = part[_tree_order(points[part] * stretch, jitter, self._leaf)]
            return nodes, starts

        # Askers go in tree order too, so that successive searches touch the same memory.
        (self._askers, _), (self._nodes, starts) = arranged(askers), arranged(others)
        # Single precision needs coordinates near 1. A power of two changes no digit of them.
        peak = np.abs(points[:, :dims]).max() or 1.0
        shrink = 2.0 ** -np.ceil(np.log2(peak))
        points[:, :dims] *= shrink
        self._stretch = shrink ** (-2 if geometry.squared else -1)
        self._blur = 3e-7 * (4 * dims if geometry.squared else dims**0.5)
        self._queries, self._points = points[self._askers], points[self._nodes]
        size = total + 4 * len(others) // self._leaf + 4
        low, high, child = np.zeros((3, size), np.int64)
        low[:total], high[:total] = starts[:-1], starts[1:]
        count = kernels.split(low, high, child, total, self._leaf)
        self._shape = low[:count], high[:count], child[:count]
        self._box = self._ranges(self._points)
        self._packed = np.zeros(len(others) * dims + self._leaf, np.float32)
        kernels.pack(self._points, *self._shape, dims, self._packed)
        self._roots = np.where(np.diff(starts) > 0, np.arange(total), -1)[labels[self._askers]]
        self._place = np.empty(len(items), np.int64)
        self._place[self._askers] = np.arange(len(askers))
        self._place[self._nodes] = np.arange(len(others))

    def _ranges(self, rows: Floats) -> tuple[Floats, Floats]:
        least, most = np.empty((2, len(self._shape[0]), rows.shape[1]))
        self._kernels.boxes(rows, *self._shape, least, most)
        return least, most

    def search(
        self, scale: float, prices: Floats, limits: Floats, count: int, known: tuple[Ints, Ints],
        salt: int, run: Run,
    ) -> tuple[Ints, Ints, Floats]:  # fmt: skip
        """Askers, partners and their values, as `tree.cheapest` defines them."""
        prices, limits, n = prices[self._nodes], limits[self._askers], len(self._askers)
        floor = self._ranges(prices[:, None].copy())[0].ravel()
        rough = (prices - 1e-5 * np.abs(prices)) / (scale * self._stretch or np.inf)
        rough = np.r_[rough, np.zeros(self._leaf)].astype(np.float32)
        keys = np.sort((self._place[known[0]] << 32) + self._place[known[1]])
        skip_starts, skip = np.searchsorted(keys, np.arange(n + 1) << 32), keys & (2**32 - 1)
        gates = self._geometry.gates
        widths = np.array([width for _, width, _ in gates], dtype=np.float64)
        fines = np.array(
            [fine if fine == np.inf else np.rint(fine * scale) for _, _, fine in gates]
        )
        roots = np.where(limits > -np.inf, self._roots, -1)
        found, values = np.empty((n, count), np.int64), np.empty((n, count))

        def search(first: int) -> None:
            at = slice(first, first + _QUERIES)
            self._kernels.cheapest(
                self._queries[at], roots[at], limits[at], skip_starts[first:], skip,
                self._points, self._packed, prices, rough, *self._shape, *self._box, floor, widths,
                fines, scale * self._stretch, self._geometry.squared, self._blur, salt + first,
                found[at], values[at],
            )  # fmt: skip

        run.map(search, range(0, n, _QUERIES))
        rows, columns = np.nonzero(found >= 0)
        return self._askers[rows], self._nodes[found[rows, columns]], values[rows, columns]


def _tree_order(points: Floats, jitter: float, leaf: int) -> Ints:
    """An order in which each half is a cell of a k-d tree. Jitter makes scipy split ties evenly."""
    from scipy.spatial import cKDTree

    points += jitter * np.random.default_rng(0).random(points.shape, np.float32)
    return cKDTree(points, leafsize=leaf).indices
