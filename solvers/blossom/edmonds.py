"""Minimum-cost matching of a given size in a sparse graph: Edmonds's blossom algorithm.

    minimize    sum of cost[e] over the chosen edges
    subject to  `count` edges are chosen, and no two share a vertex.

Unlike the libraries, this returns the duals, which are needed to price the edges left out.

Alternating trees grow from all unmatched vertices at once, so every intermediate matching is the
cheapest of its size. The duals move with a clock: those of outer blossoms rise at rate 1, and those
of inner blossoms fall. Each is therefore stored as its value at time 0. A vertex's dual includes
the duals of its blossoms. Events are never removed from the heap, but are checked when they come
up.

Blossoms are numbered after the vertices, and each field of the state is a row of one array. The
mates within a blossom are set only when it is opened.
"""

import heapq

from matchwright.solvers.arrays import Ints
from matchwright.solvers.kernels import kernel

# The rows of the state `s`. For each vertex: its mate, its outermost blossom, its dual and the rate
# at which that moves, its tree, and the next vertex in its blossom's list.
MATE, TOP, DUAL, RATE, TREE, AFTER = range(6)
# For each blossom: its own dual and that dual's rate, the first and last vertex of its list, its
# base (the vertex matched outward), and the two ends of the edge that reached an inner blossom.
OWN, LABEL, FIRST, LAST, BASE, ENTRY, SOURCE = range(6, 13)
# For each child of a blossom: its neighbours on the cycle, and the ends of the edge to the next.
NEXT, PREVIOUS, OUT, INTO = range(13, 17)
# For each blossom again: one of its children, and a mark for `_cycle`. FIELDS counts the rows.
CHILD, MARK, FIELDS = range(17, 20)
Events = list[tuple[int, int]]


@kernel()
def _label(
    s: Ints, edges: Ints, starts: Ints, events: Events, now: int, blossom: int, rate: int, tree: int
) -> None:
    """Make a blossom outer (1), inner (-1) or free (0), and schedule what may follow."""
    s[OWN, blossom] += (s[LABEL, blossom] - rate) * now
    s[LABEL, blossom], v = rate, s[FIRST, blossom]
    if rate < 0 and blossom >= len(starts) - 1:
        heapq.heappush(events, (s[OWN, blossom], -1 - blossom))
    while True:
        s[DUAL, v] += (s[RATE, v] - rate) * now
        s[RATE, v], s[TREE, v] = rate, tree
        for k in range(starts[v], starts[v + 1]):
            w = edges[k, 1]
            if s[TOP, w] != blossom and rate + s[RATE, w] > 0:
                due = (edges[k, 2] - s[DUAL, v] - s[DUAL, w]) // (rate + s[RATE, w])
                heapq.heappush(events, (due, k))
        if v == s[LAST, blossom]:
            return
        v = s[AFTER, v]


@kernel()
def _claim(s: Ints, blossom: int) -> None:
    """Record `blossom` as the outermost blossom of all its vertices."""
    v = s[FIRST, blossom]
    s[TOP, v] = blossom
    while v != s[LAST, blossom]:
        v = s[AFTER, v]
        s[TOP, v] = blossom


@kernel()
def _open(s: Ints, blossom: int) -> int:
    """Make a blossom's children outermost, match them around its cycle, and return the base one."""
    child = s[CHILD, blossom]
    while s[TOP, s[FIRST, child]] == blossom:
        _claim(s, child)
        child = s[NEXT, child]
    base = s[TOP, s[BASE, blossom]]
    s[BASE, base], child = s[BASE, blossom], s[NEXT, base]
    while child != base:
        u, w, other = s[OUT, child], s[INTO, child], s[NEXT, child]
        s[MATE, u], s[MATE, w], s[BASE, child], s[BASE, other] = w, u, u, w
        child = s[NEXT, other]
    return base


@kernel()
def _upward(s: Ints, blossom: int) -> tuple[int, int]:
    """Return the ends of the edge from a blossom to its parent. At a root, the second is -1."""
    if s[LABEL, blossom] > 0:
        return s[BASE, blossom], s[MATE, s[BASE, blossom]]
    return s[ENTRY, blossom], s[SOURCE, blossom]


@kernel()
def _link(s: Ints, u: int, w: int) -> None:
    """Make the blossoms of u and w neighbours on a cycle, joined by the edge (u, w)."""
    a, b = s[TOP, u], s[TOP, w]
    s[NEXT, a], s[PREVIOUS, b], s[OUT, a], s[INTO, a] = b, a, u, w


@kernel()
def _cycle(s: Ints, u: int, w: int, stamp: int) -> int:
    """Link the cycle that the edge (u, w) closes in a tree, and return its topmost blossom."""
    v = u
    while v >= 0:
        s[MARK, s[TOP, v]] = stamp
        v = _upward(s, s[TOP, v])[1]
    _link(s, u, w)
    while s[MARK, s[TOP, w]] != stamp:
        v, w = _upward(s, s[TOP, w])
        _link(s, v, w)
    while s[TOP, u] != s[TOP, w]:
        v, u = _upward(s, s[TOP, u])
        _link(s, u, v)
    return s[TOP, w]


@kernel("void(i8[:,::1], i8[::1], i8, i8[:,::1], i8[::1], i8[::1])")
def match(edges: Ints, starts: Ints, count: int, s: Ints, order: Ints, shared: Ints) -> None:
    """Match up to `count` pairs at least cost, leaving the mates and duals in `s`.

    `edges` has a row (tail, head, cost) for each direction of each edge, and costs must be even.
    The rows of vertex v begin at `starts[v]`. `s` must be zeros, of shape (FIELDS, 2n).

    On return, each blossom's vertices are consecutive in `order`. `shared[v]` is the total dual of
    the blossoms that hold both v and the vertex after it in that order.
    """
    n = len(order)
    now = stamp = zero = n - n  # not a literal, for which numba would compile each helper again
    events, spare = [(zero, zero)], [n + k for k in range(n)]
    for v in range(n):
        s[MATE, v], s[TOP, v], s[FIRST, v], s[LAST, v], s[BASE, v] = -1, v, v, v, v
    events.pop()
    outer, inner, nobody = zero + 1, zero - 1, zero - 1
    for v in range(n):
        _label(s, edges, starts, events, now, v, outer, v)
    while count > 0 and len(events):
        due, k = heapq.heappop(events)
        if k < 0:
            # An inner blossom's dual has reached zero: expand it.
            blossom = -1 - k
            if s[LABEL, blossom] >= 0 or s[OWN, blossom] != due:
                continue
            now, u, w = due, s[ENTRY, blossom], s[SOURCE, blossom]
            child = base = _open(s, blossom)
            tree, forward, s[LABEL, blossom] = s[TREE, u], False, 0
            spare.append(blossom)
            odd = False
            while True:
                _label(s, edges, starts, events, now, child, zero, nobody)
                if child == s[TOP, u]:
                    forward = odd
                child, odd = s[NEXT, child], not odd
                if child == base:
                    break
            # The path of even length from the entry to the base stays in the tree.
            while True:
                child = s[TOP, u]
                s[ENTRY, child], s[SOURCE, child] = u, w
                _label(s, edges, starts, events, now, child, inner, tree)
                if child == base:
                    break
                child = s[TOP, s[MATE, s[BASE, child]]]
                _label(s, edges, starts, events, now, child, outer, tree)
                if forward:
                    w, u = s[OUT, child], s[INTO, child]
                else:
                    u, w = s[OUT, s[PREVIOUS, child]], s[INTO, s[PREVIOUS, child]]
            continue
        u, w = edges[k, 0], edges[k, 1]
        rate = s[RATE, u] + s[RATE, w]
        if s[TOP, u] == s[TOP, w] or rate <= 0:
            continue
        if (edges[k, 2] - s[DUAL, u] - s[DUAL, w]) // rate != due:
            continue
        now = due
        if s[RATE, u] == 0:
            u, w = w, u
        tree, other = s[TREE, u], s[TREE, w]
        if rate == 1:
            # The tight edge leads to a free blossom: grow the tree by it and its mate.
            child = s[TOP, w]
            s[ENTRY, child], s[SOURCE, child] = w, u
            _label(s, edges, starts, events, now, child, inner, tree)
            _label(s, edges, starts, events, now, s[TOP, s[MATE, s[BASE, child]]], outer, tree)
        elif tree == other:
            # It closes an odd cycle: shrink the cycle into a new blossom.
            stamp += 1
            child = base = _cycle(s, u, w, stamp)
            blossom = spare.pop()
            s[FIRST, blossom], s[BASE, blossom], s[CHILD, blossom] = (
                s[FIRST, base],
                s[BASE, base],
                base,
            )
            while True:
                if s[LABEL, child] < 0:
                    _label(s, edges, starts, events, now, child, outer, tree)
                s[OWN, child], s[LABEL, child] = s[OWN, child] + now, 0
                s[LAST, blossom], child = s[LAST, child], s[NEXT, child]
                if child == base:
                    break
                s[AFTER, s[LAST, blossom]] = s[FIRST, child]
            s[OWN, blossom], s[LABEL, blossom] = -now, 1
            _claim(s, blossom)
        else:
            # It joins two trees: augment along the path between their roots, and free both.
            for v, mate in ((u, w), (w, u)):
                while True:
                    above = s[MATE, s[BASE, s[TOP, v]]]
                    s[BASE, s[TOP, v]], s[MATE, v] = v, mate
                    if above < 0:
                        break
                    child = s[TOP, above]
                    mate, v = s[ENTRY, child], s[SOURCE, child]
                    s[BASE, child], s[MATE, mate] = mate, v
            count -= 1
            for v in range(n):
                if s[TREE, v] == tree or s[TREE, v] == other:
                    _label(s, edges, starts, events, now, s[TOP, v], zero, nobody)
    # Bring the duals to the present, list the vertices, and open all blossoms to set the mates.
    place = 0
    for v in range(n):
        s[DUAL, v] += s[RATE, v] * now
        blossom = s[TOP, v]
        if s[FIRST, blossom] == v:
            s[OWN, blossom] += s[LABEL, blossom] * now
            order[place], place = v, place + 1
            while order[place - 1] != s[LAST, blossom]:
                order[place], place = s[AFTER, order[place - 1]], place + 1
    for v in range(n):
        while s[TOP, v] >= n:
            blossom = s[TOP, v]
            child = base = _open(s, blossom)
            while True:
                s[OWN, child] += s[OWN, blossom]
                if s[LAST, child] != s[LAST, blossom]:
                    shared[s[LAST, child]] = s[OWN, blossom]
                child = s[NEXT, child]
                if child == base:
                    break
