"""Optimal non-bipartite matching: the blossom algorithm with column generation.

    minimize    sum of distance[i, j] over the chosen pairs
    subject to  a given number of pairs is chosen, and no item is in two of them.

Small problems go to rustworkx with all their pairs. Larger ones go to edmonds.py with the edges
between near neighbours. Its duals then price the other pairs (pricing.py), and those of negative
reduced cost are added until there are none.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import rustworkx
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Floats, Ints, first_twins, ranks_within
from matchwright.solvers.blossom.graph import OneGroup
from matchwright.solvers.blossom.pricing import Duals, Wanted, price
from matchwright.solvers.run import Run

# With fewer edges than this, the kernel ends too soon to need a thread that can stop it.
_BRIEF_EDGES = 20_000
# A dual that outweighs the rounding error which pricing allows for.
_STEP = 100.0
# Edges whose reduced cost is under this share of a vertex's dual are added too, which saves rounds.
_MARGIN = 0.15


class SparseMatching(NamedTuple):
    """The result of `edmonds.match`, which defines `order` and `shared`."""

    mates: Ints
    """Each vertex's partner, or -1."""
    order: Ints
    duals: Ints
    shared: Ints


def largest_matching(graph: OneGroup, run: Run) -> Ints:
    """Return the edges of a maximum-cardinality matching. No limit cuts this short.

    It tries a greedy matching, then the near neighbours, and then adds the edges that could lie on
    an augmenting path, until counting or the lack of such edges proves that none is larger.
    """
    run = run.unstoppable()
    greedy = _greedy_matching(graph, run)
    most = min((np.bincount(graph.strata[graph.items]) // 2).sum(), graph.n_vertices // 2)
    if len(greedy) == most or not len(greedy):
        return greedy
    if len(graph) <= thresholds.LIBRARY_MATCHING_ITEMS:
        edges = graph.without_parallel(graph.everything())
        return _by_library(graph, edges, np.zeros(len(edges)))
    best, edges = greedy, np.union1d(greedy, graph.nearest(run))
    while True:
        edges = graph.without_parallel(edges)
        i, j = graph.joined(edges)
        kernel = _Kernel(_mates(graph, *graph.joined(best)), i, j, np.zeros_like(i))
        best = _matched_edges(graph, edges, kernel.add(most - len(best)).mates)
        if len(best) == most:
            return best
        new, _ = price(graph, _size_duals(i, j, kernel.labels), Wanted(0.0, edges), run)
        if not len(new):
            return best
        edges = np.union1d(edges, new)


def _size_duals(i: Ints, j: Ints, labels: Ints) -> Duals:
    """Return the duals which prove that a matching among the edges (i, j) is the largest.

    By the Gallai-Edmonds decomposition, only an edge from an outer vertex to a free one, or to
    another component of the outer vertices, could enlarge it. Only those are priced in.
    """
    n = len(labels)
    inside = (labels[i] > 0) & (labels[j] > 0)
    links = sparse.coo_array((np.ones(inside.sum()), (i[inside], j[inside])), shape=(n, n))
    components = connected_components(links, directed=False)[1]
    order = np.argsort(components, kind="stable")
    together = np.r_[np.diff(components[order]) == 0, False]
    return Duals(order, _STEP * labels[order].astype(float), np.where(together, 2 * _STEP, 0.0))


def _greedy_matching(graph: OneGroup, run: Run) -> Ints:
    """Pair the nearest free items, cheapest first, until no allowed pair is free."""
    free = np.arange(len(graph))
    edges = np.zeros(0, np.int64)
    while len(free) > 1:
        rest = graph.among(free)
        near = rest.nearest(run)
        if not len(near):
            break
        near = near[np.argsort(rest.cost(near), kind="stable")]
        taken = np.zeros(rest.n_vertices, dtype=bool)
        chosen = []
        for k, (v, w) in enumerate(np.c_[rest.joined(near)].tolist()):
            if not (taken[v] or taken[w]):
                taken[v] = taken[w] = True
                chosen.append(k)
        i, j = rest.ends(near[chosen])
        edges = np.r_[edges, graph.edges(free[i], free[j])]
        free = free[~taken[rest.vertices]]
    return edges


def closest_matching(graph: OneGroup, start: Ints, maximal: bool, run: Run) -> tuple[Ints, float]:
    """Return the cheapest matching as large as `start`, and how far from optimal it may be.

    `maximal` tells that no matching is larger than `start`.
    """
    if len(graph) <= thresholds.LIBRARY_MATCHING_ITEMS:
        run.used.add("rustworkx")
        edges = graph.without_parallel(graph.everything())
        return _by_library(graph, edges, graph.cost(edges), None if maximal else len(start)), 0.0
    run.used.add("native")
    best, total = start, float(graph.cost(start).sum())
    edges = graph.without_parallel(np.union1d(start, graph.nearest(run)))
    bound = _nearest_bound(graph, edges, len(start))
    while total > 0 and not run.stopped:
        run.report(total, min(bound, total))
        # The kernel needs whole, even costs. An edge that costs more than a known matching is in
        # no optimum, so its cost can be capped.
        before, unit = total, total * 2.0**-46
        costs = 2 * np.rint(np.minimum(graph.cost(edges), 2 * before) / unit).astype(np.int64)
        found = sparse_matching(graph.n_vertices, *graph.joined(edges), costs, len(start), run)
        matched = _matched_edges(graph, edges, found.mates)
        if len(matched) < len(start):
            break  # The run was stopped.
        best, total = matched, float(graph.cost(matched).sum())
        if total < before / 1000:
            continue  # The unit was too coarse for so cheap a matching.
        duals = Duals(
            found.order, found.duals[found.order] / 2, found.shared[found.order].astype(float)
        )
        new, gain = price(graph, duals, Wanted(1 / unit, edges, _MARGIN), run)
        bound = max(bound, total - gain * unit)
        new = np.setdiff1d(new, edges)
        if run.near(total, total - bound) or not len(new):
            break
        edges = graph.without_parallel(np.union1d(edges, new))
    run.report(total, min(bound, total))
    return best, max(total - bound, 0.0)


def _nearest_bound(graph: OneGroup, edges: Ints, count: int) -> float:
    """Bound the cost of `count` pairs: each matched vertex pays half its cheapest edge or more."""
    cheapest = np.full(graph.n_vertices, np.inf)
    np.minimum.at(cheapest, np.concatenate(graph.joined(edges)), np.tile(graph.cost(edges), 2))
    # The search for neighbours rounds distances, so a slightly nearer one may have been missed.
    return float(np.maximum(np.sort(cheapest)[: 2 * count] - graph.resolution, 0).sum() / 2)


def _matched_edges(graph: OneGroup, edges: Ints, mates: Ints) -> Ints:
    v, w = graph.joined(edges)
    return edges[mates[v] == w]


def _mates(graph: OneGroup, v: Ints, w: Ints) -> Ints:
    """Return each vertex's partner, or -1, in the matching of `v[k]` with `w[k]`."""
    mates = np.full(graph.n_vertices, -1)
    mates[v], mates[w] = w, v
    return mates


def sparse_matching(
    n: int, i: Ints, j: Ints, costs: Ints, count: int, run: Run | None = None
) -> SparseMatching:
    """Return the cheapest matching of up to `count` of the edges (i, j). Costs must be even.

    If `run` is given and is stopped, the matching may be smaller than it could be.
    """
    return _Kernel(np.full(n, -1), i, j, costs).add(count, run)


class _Kernel:
    """The arrays for one call to `edmonds.match`, which starts from the matching `mates`."""

    def __init__(self, mates: Ints, i: Ints, j: Ints, costs: Ints) -> None:
        from matchwright.solvers.blossom import edmonds

        n = len(mates)
        arcs = np.c_[np.r_[i, j], np.r_[j, i], np.tile(costs, 2)]
        arcs = np.ascontiguousarray(arcs[np.argsort(arcs[:, 0], kind="stable")])
        self._match = partial(edmonds.match, arcs, np.searchsorted(arcs[:, 0], np.arange(n + 1)))
        self._is_brief = len(i) < _BRIEF_EDGES
        self._state = state = np.zeros((edmonds.FIELDS, 2 * n), np.int64)
        state[edmonds.MATE, :n] = mates
        order, shared = np.zeros((2, n), np.int64)
        self._found = SparseMatching(
            state[edmonds.MATE, :n], order, state[edmonds.DUAL, :n], shared
        )
        self.labels = state[edmonds.RATE, :n]
        """Whether each vertex ends as outer (1), inner (-1) or free (0)."""

    def add(self, count: int, run: Run | None = None) -> SparseMatching:
        call = partial(self._match, count, self._state, self._found.order, self._found.shared)
        (run or Run()).watch(call, brief=run is None or self._is_brief)
        return self._found


def _by_library(graph: OneGroup, edges: Ints, costs: Floats, count: int | None = None) -> Ints:
    """Return the cheapest matching of `count` edges or, by default, of as many as possible."""
    nodes, ends = np.unique(graph.joined(edges), return_inverse=True)
    weights = 1 + np.rint((1 - costs / (costs.max() or 1.0)) * 2**52).astype(np.int64)
    n = len(nodes)
    # Each dummy vertex absorbs one item that is left out, with the same weight for all.
    dummies = 0 if count is None else n - 2 * count
    network = rustworkx.PyGraph()
    network.add_nodes_from(range(n + dummies))
    network.add_edges_from(list(zip(*ends.reshape(2, -1).tolist(), weights.tolist(), strict=True)))
    # Dummies are alike, so the k-th needs edges only to the items that can be the k-th left out.
    network.add_edges_from(
        [(n + k, i, 1) for k in range(dummies) for i in range(k, k + n - dummies + 1)]
    )
    pairs = np.array(list(rustworkx.max_weight_matching(network, True, int)))
    v, w = nodes[pairs[pairs.max(axis=1) < n]].T
    return _matched_edges(graph, edges, _mates(graph, v, w))


def twin_pairs(graph: OneGroup) -> Ints:
    """Pair identical items. Under the triangle inequality, some optimum has all these edges."""
    assert graph.metric.signature is not None
    kinds = first_twins([column[graph.items] for column in (graph.strata, *graph.metric.signature)])
    order = np.argsort(kinds, kind="stable")
    second = np.flatnonzero(ranks_within(kinds[order]) % 2)
    return graph.edges(order[second - 1], order[second])
