"""Optimal non-bipartite matching: the blossom algorithm with column generation.

    minimize    sum of distance[i, j] over the chosen pairs
    subject to  a given number of pairs is chosen, and no item is in two of them.

Small problems go to rustworkx with all their pairs. Larger ones go to edmonds.py with the edges
between near neighbours. Its duals then price the other pairs, and those of negative reduced cost
are added until there are none.
"""

from typing import NamedTuple

import numpy as np
import rustworkx

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Floats, Ints, first_twins, ranks_within, smallest
from matchwright.solvers.blossom.graph import OneGroup
from matchwright.solvers.run import Run

# A round of pricing adds up to this many edges for each item.
_ADDED = 8


class SparseMatching(NamedTuple):
    """The result of `edmonds.match`, which defines `order` and `shared`."""

    mates: Ints
    """Each vertex's partner, or -1."""
    order: Ints
    duals: Ints
    shared: Ints


def largest_matching(graph: OneGroup, run: Run) -> Ints:
    """Return the edges of a maximum-cardinality matching.

    It tries a greedy matching, then the near neighbours, then all edges, until each stratum has at
    most one item left over.
    """
    greedy = _greedy_matching(graph, run)
    most = (np.bincount(graph.strata[graph.items]) // 2).sum()
    if len(greedy) == most or not len(greedy):
        return greedy
    found = _largest_among(graph, np.union1d(greedy, graph.nearest(run)))
    if len(found) == most:
        return found
    return _largest_among(graph, np.union1d(greedy, graph.everything()))


def _greedy_matching(graph: OneGroup, run: Run) -> Ints:
    """Pair the nearest free items, cheapest first, until no allowed pair is free."""
    free = np.arange(len(graph))
    edges = np.zeros(0, np.int64)
    while len(free) > 1:
        rest = graph.among(free)
        near = rest.nearest(run)
        if not len(near):
            break
        taken = np.zeros(len(free), dtype=bool)
        pairs = []
        for i, j in np.c_[rest.ends(near[np.argsort(rest.cost(near), kind="stable")])].tolist():
            if not (taken[i] or taken[j]):
                taken[i] = taken[j] = True
                pairs.append((i, j))
        edges = np.r_[edges, graph.edges(*free[np.array(pairs).T])]
        free = free[~taken]
    return edges


def _largest_among(graph: OneGroup, edges: Ints) -> Ints:
    if len(graph) <= thresholds.LIBRARY_MATCHING_ITEMS:
        return _by_library(graph, edges, np.zeros(len(edges)))
    found = sparse_matching(len(graph), *graph.ends(edges), np.zeros_like(edges), len(graph))
    return _matched_edges(graph, found.mates)


def closest_matching(graph: OneGroup, start: Ints, maximal: bool, run: Run) -> tuple[Ints, float]:
    """Return the cheapest matching as large as `start`, and how far from optimal it may be.

    `maximal` tells that no matching is larger than `start`.
    """
    if len(graph) <= thresholds.LIBRARY_MATCHING_ITEMS:
        run.used.add("rustworkx")
        edges = graph.everything()
        return _by_library(graph, edges, graph.cost(edges), None if maximal else len(start)), 0.0
    run.used.add("native")
    best = start
    edges = np.union1d(start, graph.nearest(run))
    while (before := graph.cost(best).sum()) > 0:
        # The kernel needs whole, even costs. An edge that costs more than a known matching is in
        # no optimum, so its cost can be capped.
        unit = before * 2.0**-46
        costs = 2 * np.rint(np.minimum(graph.cost(edges), 2 * before) / unit).astype(np.int64)
        found = sparse_matching(len(graph), *graph.ends(edges), costs, len(start))
        best = _matched_edges(graph, found.mates)
        total = graph.cost(best).sum()
        if total < before / 1000:
            continue  # The unit was too coarse for so cheap a matching.
        new, slack = _price(graph, found, unit, run)
        run.report(total, max(total - slack, 0.0))
        new = np.setdiff1d(new, edges)
        if run.stopped or run.near(total, slack) or not len(new):
            return best, slack
        edges = np.union1d(edges, new)
    return best, 0.0


def _price(graph: OneGroup, found: SparseMatching, unit: float, run: Run) -> tuple[Ints, float]:
    """Return some edges of negative reduced cost, and a bound on what all such edges could gain.

    An edge's reduced cost includes the duals of the blossoms that hold both its ends. In the
    kernel's order, that is the least value of `shared` between the two ends.
    """
    order = found.order
    ordered = graph.among(order)
    duals, shared = found.duals[order] * (unit / 2), found.shared[order] * unit
    noise = 2 * unit

    def price_block(rows: Ints) -> tuple[Ints, float]:
        if run.stopped:
            return rows[:0], np.inf
        reduced = ordered.later(rows) - duals[rows[0] :]
        reduced -= duals[rows, None]
        edges = [rows[:0]]
        gain = 0.0
        for row in rows[reduced.min(axis=1) < -noise]:
            k = row - rows[0]
            exact = reduced[k, k + 1 :] + np.minimum.accumulate(shared[row:-1])
            negative = np.flatnonzero(exact < -noise)
            # Rotating the list spreads out ties, which would all go to the same few items.
            negative = np.roll(negative, run.seed_for(row))
            chosen = negative[smallest(exact[negative], _ADDED)]
            edges.append(graph.edges(order[row], order[row + 1 + chosen]))
            gain -= exact[chosen].min(initial=0.0)
        return np.concatenate(edges), gain

    edges, gains = zip(*run.map(price_block, ordered.rows()), strict=True)
    return np.concatenate(edges), float(sum(gains))


def _matched_edges(graph: OneGroup, mates: Ints) -> Ints:
    paired = np.flatnonzero(mates >= 0)
    return graph.edges(paired, mates[paired])


def sparse_matching(n: int, i: Ints, j: Ints, costs: Ints, count: int) -> SparseMatching:
    """Return the cheapest matching of up to `count` of the edges (i, j). Costs must be even."""
    from matchwright.solvers.blossom import edmonds

    arcs = np.c_[np.r_[i, j], np.r_[j, i], np.tile(costs, 2)]
    arcs = np.ascontiguousarray(arcs[np.argsort(arcs[:, 0], kind="stable")])
    state = np.zeros((edmonds.FIELDS, 2 * n), np.int64)
    order, shared = np.zeros((2, n), np.int64)
    edmonds.match(arcs, np.searchsorted(arcs[:, 0], np.arange(n + 1)), count, state, order, shared)
    return SparseMatching(state[edmonds.MATE, :n], order, state[edmonds.DUAL, :n], shared)


def _by_library(graph: OneGroup, edges: Ints, costs: Floats, count: int | None = None) -> Ints:
    """Return the cheapest matching of `count` edges or, by default, of as many as possible."""
    nodes, ends = np.unique(graph.ends(edges), return_inverse=True)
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
    return graph.edges(*nodes[pairs[pairs.max(axis=1) < n]].T)


def twin_pairs(graph: OneGroup) -> Ints:
    """Pair identical items. Under the triangle inequality, some optimum has all these edges."""
    assert graph.metric.signature is not None
    kinds = first_twins([column[graph.items] for column in (graph.strata, *graph.metric.signature)])
    order = np.argsort(kinds, kind="stable")
    second = np.flatnonzero(ranks_within(kinds[order]) % 2)
    return graph.edges(order[second - 1], order[second])
