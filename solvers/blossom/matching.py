"""The largest and the cheapest matching, on near neighbours, with the other pairs priced."""

import numpy as np
import rustworkx

from matchwright.solvers.arrays import Floats, Ints, first_twins, ranks_within, smallest
from matchwright.solvers.blossom.graph import OneGroup
from matchwright.solvers.run import Run

# Up to so many items go to rustworkx with all their pairs, which is cubic and needs no compiling.
_SMALL, _ADDED = 150, 8


def largest_matching(graph: OneGroup, run: Run) -> Ints:
    """The edges of a matching with as many pairs as there can be."""
    free, greedy = np.arange(len(graph)), np.zeros(0, np.int64)
    while len(free) > 1 and len(near := (rest := graph.among(free)).nearest(run)):
        taken, pairs = np.zeros(len(free), dtype=bool), []
        for i, j in np.c_[rest.ends(near[np.argsort(rest.cost(near), kind="stable")])].tolist():
            if not (taken[i] or taken[j]):
                taken[i] = taken[j] = True
                pairs.append((i, j))
        greedy, free = np.r_[greedy, graph.edges(*free[np.array(pairs).T])], free[~taken]
    most = (np.bincount(graph.strata[graph.items]) // 2).sum()
    if len(greedy) == most or not len(greedy):
        return greedy
    for more in (graph.nearest, lambda _: graph.everything()):
        edges = np.union1d(greedy, more(run))
        if len(graph) <= _SMALL:
            found = _by_library(graph, edges, np.zeros(len(edges)))
        else:
            found = _by_kernel(graph, edges, 0 * edges, len(graph))[0]
        if len(found) == most:
            break
    return found


def closest_matching(graph: OneGroup, start: Ints, maximal: bool, run: Run) -> tuple[Ints, float]:
    """The cheapest matching as large as `start`, and the most by which it may miss the optimum.

    `maximal` says that no matching is larger.
    """
    if len(graph) <= _SMALL:
        run.used.add("rustworkx")
        edges = graph.everything()
        return _by_library(graph, edges, graph.cost(edges), None if maximal else len(start)), 0.0
    run.used.add("native")
    best, edges = start, np.union1d(start, graph.nearest(run))
    while (before := graph.cost(best).sum()) > 0:
        # Whole, even costs. An edge that costs more than a whole matching is in no optimum.
        unit = before * 2.0**-46
        costs = 2 * np.rint(np.minimum(graph.cost(edges), 2 * before) / unit).astype(np.int64)
        best, order, duals, shared = _by_kernel(graph, edges, costs, len(start))
        if (total := graph.cost(best).sum()) < before / 1000:
            continue
        new, slack = _priced(graph, order, duals * (unit / 2), shared * unit, 2 * unit, run)
        run.report(total, max(total - slack, 0.0))
        if run.stopped or run.near(total, slack) or not len(new := np.setdiff1d(new, edges)):
            return best, slack
        edges = np.union1d(edges, new)
    return best, 0.0


def _priced(
    graph: OneGroup, order: Ints, duals: Floats, shared: Floats, noise: float, run: Run
) -> tuple[Ints, float]:
    """Some edges of a negative reduced cost, and a bound on what all of them could gain.

    In this `order`, the blossoms that two items share are those of every item between them.
    """
    line, duals, shared = graph.among(order), duals[order], shared[order]

    def price(rows: Ints) -> tuple[Ints, float]:
        if run.stopped:
            return rows[:0], np.inf
        reduced = line.later(rows) - duals[rows[0] :]
        reduced -= duals[rows, None]
        found, gain = [rows[:0]], 0.0
        for row in rows[reduced.min(axis=1) < -noise]:
            own = reduced[row - rows[0], row - rows[0] + 1 :] + np.minimum.accumulate(
                shared[row:-1]
            )
            worst = np.flatnonzero(own < -noise)
            # Turning the list spreads ties, which would all go to the same few items.
            worst = np.roll(worst, run.seed_for(row))
            worst = worst[smallest(own[worst], _ADDED)]
            found.append(graph.edges(order[row], order[row + 1 + worst]))
            gain -= own[worst].min(initial=0.0)
        return np.concatenate(found), gain

    found, gains = zip(*run.map(price, line.rows()), strict=True)
    return np.concatenate(found), float(sum(gains))


def _by_kernel(graph: OneGroup, edges: Ints, costs: Ints, count: int) -> tuple[Ints, ...]:
    mates, *rest = sparse_matching(len(graph), *graph.ends(edges), costs, count)
    paired = np.flatnonzero(mates >= 0)
    return graph.edges(paired, mates[paired]), *rest


def sparse_matching(n: int, i: Ints, j: Ints, costs: Ints, count: int) -> tuple[Ints, ...]:
    """The mates, the order, the duals and the shared duals of `edmonds.match`."""
    from matchwright.solvers.blossom import edmonds

    arcs = np.c_[np.r_[i, j], np.r_[j, i], np.tile(costs, 2)]
    arcs = np.ascontiguousarray(arcs[np.argsort(arcs[:, 0], kind="stable")])
    state, (order, shared) = np.zeros((edmonds.FIELDS, 2 * n), np.int64), np.zeros((2, n), np.int64)
    edmonds.match(arcs, np.searchsorted(arcs[:, 0], np.arange(n + 1)), count, state, order, shared)
    return state[edmonds.MATE, :n], order, state[edmonds.DUAL, :n], shared


def _by_library(graph: OneGroup, edges: Ints, costs: Floats, count: int | None = None) -> Ints:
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


def twin_pairs(graph: OneGroup) -> Ints:
    """Edges between identical items. Under the triangle inequality, some optimum has them all."""
    assert graph.metric.signature is not None
    kinds = first_twins([column[graph.items] for column in (graph.strata, *graph.metric.signature)])
    order = np.argsort(kinds, kind="stable")
    second = np.flatnonzero(ranks_within(kinds[order]) % 2)
    return graph.edges(order[second - 1], order[second])
