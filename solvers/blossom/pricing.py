"""Pricing for the blossom algorithm: finding the missing edges of negative reduced cost.

    reduced cost(i, j) = cost(i, j) - dual[i] - dual[j] + (duals of the blossoms that hold both).

With each blossom's vertices consecutive, the last term is the least value of `shared` between i
and j. A k-d tree cannot search on that, so we divide and conquer. If i and j lie on either side of
a cut, the term is min(a[i], a[j]), where a is the least value between a vertex and the cut. So the
reduced cost is negative only if it is so with a[i] or with a[j] for the term, and each of those is
an additively weighted nearest-neighbour search. Metrics without coordinates are scanned instead.
"""

from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, ranks_within, smallest
from matchwright.solvers.blossom.graph import OneGroup
from matchwright.solvers.flows.nearest import NeighborQuery, Tree
from matchwright.solvers.run import Run

# A round of pricing adds up to this many edges for each item.
_ADDED = 8
# Costs are rounded, so a reduced cost counts as negative only below minus this.
_NOISE = 2.0


@dataclass(frozen=True, eq=False)
class Duals:
    """The duals of a matching, in an `order` that keeps each blossom's vertices together."""

    order: Ints
    own: Floats
    """The dual of the vertex `order[k]`, including those of its blossoms."""
    shared: Floats
    """What the blossoms that hold both `order[k]` and `order[k + 1]` add to a reduced cost."""

    def of_items(self, vertices: Ints) -> "Duals":
        """Return the same for positions, given the vertex of each."""
        places = np.argsort(self.order)[vertices]
        order = np.argsort(places, kind="stable")
        places = places[order]
        is_last = np.r_[np.diff(places) > 0, True]
        return Duals(order, self.own[places], np.where(is_last, self.shared[places], np.inf))


@dataclass(frozen=True, eq=False)
class Wanted:
    """What to search for. An edge costs `scale` times its distance."""

    scale: float
    known: Ints
    """The edges on which the duals were found, which need no pricing."""
    margin: float = 0.0
    """A tree also returns edges whose reduced cost is under this share of an end's dual."""


def price(graph: OneGroup, duals: Duals, wanted: Wanted, run: Run) -> tuple[Ints, float]:
    """Return some edges of negative reduced cost, and a bound on what all such edges could gain.

    The bound is infinite if the run was stopped.
    """
    duals = duals.of_items(graph.vertices)
    search = _scan if graph.metric.geometry is None else _divide_and_conquer
    places = np.argsort(duals.order)
    i, j = graph.ends(wanted.known)
    wanted = replace(wanted, known=graph.edges(places[i], places[j]))
    askers, partners, reduced = search(graph.among(duals.order), duals, wanted, run)
    if run.stopped:
        return askers[:0], np.inf
    by_asker = np.lexsort((reduced, askers))
    ranks = ranks_within(askers[by_asker])
    chosen = by_asker[ranks < _ADDED]
    edges = graph.edges(duals.order[askers[chosen]], duals.order[partners[chosen]])
    # Lowering each asker's dual by its worst violation would make the duals feasible.
    worst = reduced[by_asker[ranks == 0]]
    return edges, float(np.abs(worst[worst < -_NOISE]).sum())


_Found = tuple[Ints, Ints, Floats]
"""Askers, their partners, and the reduced costs. Both are positions in the order of the duals."""


def _joined(parts: list[_Found]) -> _Found:
    none = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
    askers, partners, reduced = map(np.concatenate, zip(none, *parts, strict=True))
    return askers, partners, reduced


def _divide_and_conquer(graph: OneGroup, duals: Duals, wanted: Wanted, run: Run) -> _Found:
    widths = [2**k for k in range((len(graph) - 1).bit_length())]
    return _joined(
        [_across(graph, duals, width, wanted, run) for width in widths if not run.stopped]
    )


def _across(graph: OneGroup, duals: Duals, width: int, wanted: Wanted, run: Run) -> _Found:
    """Cut the order into blocks of `width`, pair the blocks, and search each from the other."""
    assert graph.metric.geometry is not None
    n = len(graph)
    positions = np.arange(n)
    blocks = positions // width
    strata = graph.strata[graph.items] * (n + 1)
    labels = np.unique(np.r_[strata + (blocks ^ 1), strata + blocks], return_inverse=True)[1]
    tree = Tree(graph.metric.geometry, np.tile(graph.items, 2), labels, positions, n + positions)
    allowance = duals.own - _least_to_cut(duals.shared, width)
    i, j = graph.ends(wanted.known)
    crosses = blocks[i] ^ 1 == blocks[j]
    i, j = i[crosses], j[crosses]
    query = NeighborQuery(
        wanted.scale,
        offsets=np.tile(-duals.own, 2),
        limits=np.tile(allowance + wanted.margin * np.abs(duals.own) - _NOISE, 2),
        count=_ADDED // 2,
        known=(np.r_[i, j], n + np.r_[j, i]),
        seed=run.seed_for(width),
    )
    askers, partners, values = tree.search(query, run)
    return askers, partners - n, values - allowance[askers]


def _least_to_cut(shared: Floats, width: int) -> Floats:
    """Return the least of `shared` between each position and the other block of its pair."""
    padded = np.r_[shared, np.zeros(-len(shared) % (2 * width))].reshape(-1, 2 * width)
    before = np.minimum.accumulate(padded[:, width - 1 :: -1], axis=1)[:, ::-1]
    after = np.minimum.accumulate(padded[:, width - 1 : -1], axis=1)
    return np.hstack([before, after]).ravel()[: len(shared)]


def _scan(graph: OneGroup, duals: Duals, wanted: Wanted, run: Run) -> _Found:
    def scan_block(rows: Ints) -> _Found:
        if run.stopped:
            return _joined([])
        reduced = graph.later(rows)
        np.multiply(reduced, wanted.scale, out=reduced, where=reduced < np.inf)
        reduced -= duals.own[rows[0] :]
        reduced -= duals.own[rows, None]
        found = []
        for row in rows[reduced.min(axis=1) < -_NOISE]:
            k = row - rows[0]
            exact = reduced[k, k + 1 :] + np.minimum.accumulate(duals.shared[row:-1])
            # Rotating the list spreads out ties, which would all go to the same few items.
            negative = np.roll(np.flatnonzero(exact < -_NOISE), run.seed_for(row))
            chosen = negative[smallest(exact[negative], _ADDED)]
            found.append((np.full(len(chosen), row), row + 1 + chosen, exact[chosen]))
        return _joined(found)

    return _joined(run.map(scan_block, graph.rows()))
