"""Optimal pairs within one group.

The blossom algorithm is exact, but cubic on a complete graph. So a linear program with odd-set cuts
gives a bound and reduced costs first, and blossom sees only the pairs that these leave open.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import rustworkx
from scipy import sparse

from matchwright.solvers.arrays import Floats, Ints, Matrix
from matchwright.solvers.errors import SolverError
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.run import Run

MOST_EDGES = 3_000_000
_SMALL, _NEAREST, _CUT_ROUNDS, _BLOCK, _PROVEN = 150, 8, 25, 2_000_000, 1e-9


@dataclass(frozen=True, eq=False)
class OneGroup:
    """The allowed pairs among `items`. The edge of positions i < j is the number i * n + j."""

    items: Ints
    strata: Ints
    metric: Metric

    def __len__(self) -> int:
        return len(self.items)

    def ends(self, edges: Ints) -> tuple[Ints, Ints]:
        return np.divmod(edges, len(self))

    def edges(self, i: Ints, j: Ints) -> Ints:
        return np.unique(np.minimum(i, j) * len(self) + np.maximum(i, j))

    def cost(self, edges: Ints) -> Floats:
        i, j = self.ends(edges)
        return self.metric.paired(self.items[i], self.items[j])

    def blocks(self) -> Iterator[tuple[Ints, Floats]]:
        """Some positions at a time, with their distances to all; inf where there is no edge."""
        strata, step = self.strata[self.items], max(1, _BLOCK // len(self))
        for first in range(0, len(self), step):
            rows = np.arange(first, min(first + step, len(self)))
            costs = self.metric.between(self.items[rows], self.items)
            costs[strata[rows, None] != strata] = np.inf
            costs[rows - first, rows] = np.inf
            yield rows, costs

    def below(self, blocks: Iterator[tuple[Ints, Floats]], limit: float) -> Ints | None:
        """The edges whose value is under `limit`; None if they are too many."""
        found, count = [], 0
        for rows, values in blocks:
            i, j = np.nonzero((values < limit) & (rows[:, None] < np.arange(len(self))))
            found.append(rows[i] * len(self) + j)
            if (count := count + len(i)) > MOST_EDGES:
                return None
        return np.concatenate(found)

    def everything(self) -> Ints:
        if (edges := self.below(self.blocks(), np.inf)) is None:
            raise SolverError(
                f"Over {MOST_EDGES:,} pairs are allowed, too many to list. Add an Exact constraint "
                "or a narrower Caliper."
            )
        return edges

    def lowest(self, rows: Ints, values: Floats, limit: float) -> Ints:
        """Each row's few edges of least value under `limit`."""
        # Starting each row elsewhere spreads ties, which would all go to the same few items.
        columns = (rows[:, None] + np.arange(len(self))) % len(self)
        turned = np.take_along_axis(values, columns, axis=1)
        at = np.argpartition(turned, min(_NEAREST, len(self) - 1), axis=1)[:, :_NEAREST]
        keep = np.take_along_axis(turned, at, axis=1) < limit
        return self.edges(rows[np.nonzero(keep)[0]], np.take_along_axis(columns, at, axis=1)[keep])

    def program(self, edges: Ints, count: int) -> LinearProgram:
        """`count` disjoint edges of least cost. After the edges, a variable leaves each item out.

        Counting those instead of the edges keeps the last row short, which is ten times faster.
        """
        n, m, items = len(self), len(edges), np.arange(len(self))
        rows = np.r_[*self.ends(edges), items, np.full(n, n)]
        columns = np.r_[np.tile(np.arange(m), 2), m + items, m + items]
        matrix = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n + 1, m + n))
        totals = np.r_[np.ones(n), n - 2 * count]
        return LinearProgram(np.r_[self.cost(edges), np.zeros(n)], matrix, totals, totals)


def largest_matching(graph: OneGroup) -> Ints:
    """The edges of a matching with as many pairs as there can be."""
    strata, free = graph.strata[graph.items], np.ones(len(graph), dtype=bool)
    pairs = []
    for rows, costs in graph.blocks():
        for i, row in zip(rows, costs, strict=True):
            if free[i] and np.isfinite(row[j := np.where(free, row, np.inf).argmin()]) and free[j]:
                free[[i, j]] = False
                pairs.append((i, j))
    greedy = graph.edges(*np.array(pairs, dtype=np.int64).reshape(-1, 2).T)
    most = (np.bincount(strata) // 2).sum()
    if len(greedy) == most or not len(greedy):
        return greedy
    near = np.union1d(greedy, _nearest(graph))
    if len(found := _blossom(graph, near, np.zeros(len(near)))) == most:
        return found
    edges = graph.everything()
    return _blossom(graph, edges, np.zeros(len(edges)))


def closest_matching(graph: OneGroup, start: Ints, maximal: bool, run: Run) -> tuple[Ints, float]:
    """The cheapest matching as large as `start`, and the most by which it may miss the optimum.

    `maximal` says that no matching is larger.
    """

    def best_among(edges: Ints) -> Ints:
        run.used.add("rustworkx")
        return _blossom(graph, edges, graph.cost(edges), None if maximal else len(start))

    if len(graph) <= _SMALL:
        return best_among(graph.everything()), 0.0
    relaxation = _Relaxation(graph, start, run)
    best = relaxation.integral
    if best is None:
        best = start if run.stopped else best_among(np.union1d(start, relaxation.promising))
    total = float(graph.cost(best).sum())
    slack = total - max(relaxation.bound, 0.0)
    if slack <= _PROVEN * graph.metric.plain.paired(*graph.items[[*graph.ends(best)]]).sum():
        return best, 0.0
    if run.stopped or run.near(total, slack):
        return best, slack
    rivals = graph.below(relaxation.reduced(), total - relaxation.bound + _PROVEN * total)
    return (best, slack) if rivals is None else (best_among(np.union1d(best, rivals)), 0.0)


def _nearest(graph: OneGroup) -> Ints:
    return np.unique(np.concatenate([graph.lowest(*block, np.inf) for block in graph.blocks()]))


def _blossom(graph: OneGroup, edges: Ints, costs: Floats, count: int | None = None) -> Ints:
    """The cheapest among the largest matchings, or among those of `count` edges."""
    nodes, ends = np.unique(graph.ends(edges), return_inverse=True)
    weights = 1 + np.rint((1 - costs / (costs.max() or 1.0)) * 2**52).astype(np.int64)
    # Each stand-in takes one item out of the running, at the same price for all.
    n, spare = len(nodes), 0 if count is None else len(nodes) - 2 * count
    network = rustworkx.PyGraph()
    network.add_nodes_from(range(n + spare))
    network.add_edges_from(list(zip(*ends.reshape(2, -1).tolist(), weights.tolist(), strict=True)))
    # Stand-ins are alike, so the k-th needs only the items that can be the k-th one left out.
    network.add_edges_from(
        [(n + k, i, 1) for k in range(spare) for i in range(k, k + n - spare + 1)]
    )
    pairs = np.array(list(rustworkx.max_weight_matching(network, True, int)))
    return graph.edges(*nodes[pairs[pairs.max(axis=1) < n]].T)


class _Relaxation:
    """The linear program on some edges, with odd sets cut off and the other edges priced."""

    def __init__(self, graph: OneGroup, start: Ints, run: Run) -> None:
        self.graph, self.bound = graph, 0.0
        self.integral: Ints | None = None
        self._sets = self._priced_sets = sparse.csc_array((0, len(graph)))
        self._duals = np.zeros(len(graph) + 1)
        self.promising = edges = np.union1d(start, _nearest(graph))
        costs = graph.cost(edges)
        unit = float(np.median(costs[costs > graph.metric.plain.noise].tolist() or [1.0]))
        rounds, n = 0, len(graph)
        # Leaving an item out is priced in too, beginning with the most remote ones.
        nearest = np.full(n, np.inf)
        np.minimum.at(nearest, np.r_[*graph.ends(edges)], np.r_[costs, costs])
        optional = ~np.isin(np.arange(n), graph.ends(start))
        optional[np.argsort(-nearest, kind="stable")[: 10 * optional.sum()]] = True
        while True:
            limits = self._sets.sum(axis=1) // 2
            program = graph.program(edges, len(start)).with_rows(self._inside(edges), upper=limits)
            upper = np.r_[np.full(len(edges), np.inf), np.where(optional, np.inf, 0.0)]
            scaled = program.replace(cost=np.minimum(program.cost / unit, 1e9), upper=upper)
            solution = run.solve_relaxation(scaled)
            if solution.x is None or solution.duals is None:
                return
            x, duals = solution.x[: len(edges)], solution.duals * unit
            if (rounds := rounds + 1) <= _CUT_ROUNDS and self._cut(edges, x):
                continue
            if (
                wanted := ~optional & (duals[:n] + duals[n] > 1e-7 * unit)
            ).any() and optional.any():
                optional |= wanted
                continue
            if not optional.any():
                duals[n] = -duals[:n].max()
            duals[:n], duals[n + 1 :] = (
                np.minimum(duals[:n], -duals[n]),
                np.minimum(duals[n + 1 :], 0),
            )
            self._duals, self._priced_sets = duals, self._sets
            self.bound, entering = float(duals @ program.row_upper), []
            for rows, reduced in self.reduced():
                # An item is in one edge at most, and an edge has two items.
                self.bound += float(np.minimum(reduced.min(axis=1), 0.0).sum()) / 2
                entering.append(graph.lowest(rows, reduced, -1e-7 * unit))
            whole = np.abs(x - np.rint(x)).max() < 1e-6
            self.integral = edges[x > 0.5] if whole else None
            self.promising = edges[program.price(duals)[1][: len(edges)] < unit / 4]
            if not len(new := np.setdiff1d(np.concatenate(entering), edges)):
                return
            edges = np.union1d(edges, new)

    def reduced(self) -> Iterator[tuple[Ints, Floats]]:
        """A matching with an edge costs at least the bound plus that edge's reduced cost."""
        n, sets = len(self.graph), self._priced_sets
        items, odd = self._duals[:n], self._duals[n + 1 :]
        weighted = sparse.diags_array(odd) @ sets
        for rows, costs in self.graph.blocks():
            costs -= items[rows, None] + items
            yield rows, costs - (sets[:, rows].T @ weighted).toarray()

    def _inside(self, edges: Ints) -> Matrix:
        i, j = self.graph.ends(edges)
        both = self._sets[:, i].multiply(self._sets[:, j])
        return sparse.hstack([both, sparse.csc_array(self._sets.shape)])

    def _cut(self, edges: Ints, x: Floats) -> bool:
        """Add the components of the solution that hold more than half their size in edges."""
        (i, j), n = self.graph.ends(edges), len(self.graph)
        found: dict[bytes, Ints] = {}
        for least in (1e-6, 0.3, 0.45):
            used = x > least
            support = sparse.coo_array((x[used], (i[used], j[used])), shape=(n, n))
            labels = sparse.csgraph.connected_components(support, directed=False)[1]
            sizes, inside = np.bincount(labels), labels[i] == labels[j]
            held = np.bincount(labels[i[inside]], x[inside], len(sizes))
            for label in np.flatnonzero(held > sizes // 2 + 1e-5):
                members = np.flatnonzero(labels == label)
                found[members.tobytes()] = members
        if found:
            rows = np.repeat(np.arange(len(found)), [len(members) for members in found.values()])
            entries = np.ones(len(rows)), (rows, np.concatenate(list(found.values())))
            added = sparse.coo_array(entries, shape=(len(found), n))
            self._sets = sparse.vstack([self._sets, added], format="csc")
        return bool(found)
