"""Finding the pairs of least reduced cost without holding all distances."""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, groups
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.problems.metrics import Geometry
from matchwright.solvers.run import Run

_BLOCK_CELLS, _QUERIES = 2_000_000, 512


class Pricer:
    """For each node of one side, its best partners within its group.

    Nodes are those of the `Skeleton`: cases, then controls. With `flip`, controls do the asking.
    """

    def __init__(self, problem: PairProblem, labels: Ints, flip: bool) -> None:
        nodes = np.split(np.arange(len(problem.items)), [len(problem.cases)])
        self.askers, self.others = nodes[::-1] if flip else nodes
        self._problem = problem
        self._labels = labels
        self._flip = flip
        self._geometry = problem.metric.geometry
        self._tree: Tree | None = None

    def best(
        self, scale: float, fee: float, duals: Floats | None, count: int,
        active: tuple[Ints, Ints], salt: int, run: Run,
    ) -> tuple[Ints, Ints, Floats]:  # fmt: skip
        """Up to `count` pairs for each asker that are not `active`, and their reduced costs.

        A pair costs `scale` times its distance, plus `fee`. Given `duals`, only those with a
        negative reduced cost are found. Pairs are (case, control) nodes.
        """
        sign = -1.0 if self._flip else 1.0
        prices = np.zeros(len(self._labels)) if duals is None else sign * duals
        limits = np.full(len(self._labels), np.inf)
        if duals is not None:
            limits = prices - fee - 0.5 - 1e-14 * np.abs(prices)
        known = active[::-1] if self._flip else active
        if self._geometry is not None:
            if self._tree is None:
                self._tree = Tree(
                    self._geometry, self._problem.items, self._labels, self.askers, self.others
                )
            found = self._tree.search(scale, prices, limits, count, known, salt, run)
        else:
            found = self._scan(scale, prices, limits, count, known, salt, run)
        askers, partners, values = found
        reduced = values + fee - prices[askers]
        return (partners, askers, reduced) if self._flip else (askers, partners, reduced)

    def _scan(
        self, scale: float, prices: Floats, limits: Floats, count: int,
        known: tuple[Ints, Ints], salt: int, run: Run,
    ) -> tuple[Ints, Ints, Floats]:  # fmt: skip
        """By blocks of rows, which works for any metric."""
        labels, total = self._labels, int(self._labels.max()) + 1
        blocks = []
        for mine, theirs in zip(
            groups(labels[self.askers], total), groups(labels[self.others], total), strict=True
        ):
            step = max(1, _BLOCK_CELLS // max(len(theirs), 1))
            starts = range(0, len(mine) if len(theirs) else 0, step)
            blocks += [(self.askers[mine[k : k + step]], self.others[theirs]) for k in starts]
        order = np.argsort(known[0], kind="stable")
        known = known[0][order], known[1][order]

        def scan(block: tuple[Ints, Ints]) -> tuple[Ints, Ints, Floats]:
            askers, others = block
            values = self._costs(scale, askers, others) + prices[others]
            span = slice(*np.searchsorted(known[0], [askers[0], askers[-1] + 1]))
            mine, theirs = known[0][span], known[1][span]
            inside = (labels[mine] == labels[askers[0]]) & (labels[theirs] == labels[askers[0]])
            values[
                np.searchsorted(askers, mine[inside]), np.searchsorted(others, theirs[inside])
            ] = np.inf
            rows = np.flatnonzero(values.min(axis=1) < limits[askers])
            # Costs are whole, so this only breaks ties, and differently in each row.
            noise = np.random.default_rng([salt, askers[0]]).random(
                (len(rows), len(others)), np.float32
            )
            k = min(count, len(others))
            columns = np.argpartition(values[rows] + 0.25 * noise, k - 1, axis=1)[:, :k].ravel()
            rows = np.repeat(rows, k)
            keep = values[rows, columns] < limits[askers[rows]]
            return askers[rows[keep]], others[columns[keep]], values[rows, columns][keep]

        none = (self.askers[:0], self.askers[:0], prices[:0])
        askers, partners, values = map(
            np.concatenate, zip(none, *run.map(scan, blocks), strict=True)
        )
        return askers, partners, values

    def _costs(self, scale: float, askers: Ints, others: Ints) -> Floats:
        cases, controls = (others, askers) if self._flip else (askers, others)
        items, metric = self._problem.items, self._problem.metric
        costs = np.zeros((len(cases), len(controls)))
        if scale or metric.forbids:
            distances = metric.between(items[cases], items[controls])
            costs = (
                np.rint(distances * scale) if scale else np.where(distances < np.inf, 0.0, np.inf)
            )
        return costs.T if self._flip else costs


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
        jitter = 1e-7 * ((spread * stretch).max() or 1.0)

        def arranged(nodes: Ints) -> tuple[Ints, Ints]:
            nodes = nodes[np.argsort(labels[nodes], kind="stable")]
            starts = np.searchsorted(labels[nodes], np.arange(total + 1))
            for group in np.flatnonzero(np.diff(starts) > kernels.LEAF):
                part = nodes[starts[group] : starts[group + 1]]
                part[:] = part[_tree_order(points[part] * stretch, jitter, kernels.LEAF)]
            return nodes, starts

        # Askers go in tree order too, so that successive searches touch the same memory.
        (self._askers, _), (self._nodes, starts) = arranged(askers), arranged(others)
        self._queries = points[self._askers]
        self._points = np.ascontiguousarray(points[self._nodes].T)
        size = total + 4 * len(others) // kernels.LEAF + 4
        low, high, child = np.zeros((3, size), np.int64)
        low[:total], high[:total] = starts[:-1], starts[1:]
        count = kernels.split(low, high, child, total)
        self._shape = low[:count], high[:count], child[:count]
        self._box = self._ranges(self._points)
        self._roots = np.where(np.diff(starts) > 0, np.arange(total), -1)[labels[self._askers]]
        self._place = np.empty(len(items), np.int64)
        self._place[self._askers] = np.arange(len(askers))
        self._place[self._nodes] = np.arange(len(others))

    def _ranges(self, rows: Floats) -> tuple[Floats, Floats]:
        least, most = np.empty((2, len(self._shape[0]), len(rows)))
        self._kernels.boxes(rows, *self._shape, least, most)
        return least, most

    def search(
        self, scale: float, prices: Floats, limits: Floats, count: int, known: tuple[Ints, Ints],
        salt: int, run: Run,
    ) -> tuple[Ints, Ints, Floats]:  # fmt: skip
        """Askers, partners and their values, as `tree.cheapest` defines them."""
        prices, limits, n = prices[self._nodes], limits[self._askers], len(self._askers)
        floor = self._ranges(prices[None])[0].ravel()
        keys = np.sort((self._place[known[0]] << 32) + self._place[known[1]])
        skip_starts, skip = np.searchsorted(keys, np.arange(n + 1) << 32), keys & (2**32 - 1)
        gates = self._geometry.gates
        widths = np.array([width for _, width, _ in gates], dtype=np.float64)
        fines = np.array(
            [fine if fine == np.inf else np.rint(fine * scale) for _, _, fine in gates]
        )
        found, values = np.empty((n, count), np.int64), np.empty((n, count))

        def search(first: int) -> None:
            at = slice(first, first + _QUERIES)
            self._kernels.cheapest(
                self._queries[at], self._roots[at], limits[at], skip_starts[first:], skip,
                self._points, prices, *self._shape, *self._box, floor, widths, fines,
                scale, self._geometry.squared, salt + first, found[at], values[at],
            )  # fmt: skip

        run.map(search, range(0, n, _QUERIES))
        rows, columns = np.nonzero(found >= 0)
        return self._askers[rows], self._nodes[found[rows, columns]], values[rows, columns]


def _tree_order(points: Floats, jitter: float, leaf: int) -> Ints:
    """An order in which each half is a cell of a k-d tree. Jitter makes scipy split ties evenly."""
    from scipy.spatial import cKDTree

    points += jitter * np.random.default_rng(0).random(points.shape, np.float32)
    return cKDTree(points, leafsize=leaf).indices
