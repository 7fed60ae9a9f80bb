"""Edmonds's algorithm on a sparse graph, with the duals that libraries do not give.

Trees grow from all unmatched vertices at once, so every matching on the way is the cheapest of its
size. Duals move with a clock: those of outer blossoms rise at rate 1 and of inner ones fall, so one
is stored as its value at time 0. A vertex's dual includes those of its blossoms. Events are never
withdrawn from the heap, but checked when they come up.

Blossoms are numbered after the vertices, and each field of the state is a row of one array. Within
a blossom, mates are set only when it is opened.
"""

import heapq

from matchwright.solvers.arrays import Ints
from matchwright.solvers.kernels import kernel

# By vertex: its mate, outermost blossom, dual, rate, tree, and the next vertex of its blossoms.
MATE, TOP, DUAL, RATE, TREE, AFTER = range(6)
# By blossom: its own dual and rate, its first and last vertex, the vertex that is matched outward,
# and the edge by which an inner one was reached.
OWN, LABEL, FIRST, LAST, BASE, ENTRY, SOURCE = range(6, 13)
# By child: its neighbours on the cycle, and the ends of the edge to the next one.
NEXT, PREVIOUS, OUT, INTO = range(13, 17)
# By blossom again: one of its children, and a mark.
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
    v = s[FIRST, blossom]
    s[TOP, v] = blossom
    while v != s[LAST, blossom]:
        v = s[AFTER, v]
        s[TOP, v] = blossom


@kernel()
def _open(s: Ints, blossom: int) -> int:
    """Make its children outermost and match them around the cycle; return the one at its base."""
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
    """The ends of the edge to its parent in the tree; the second is -1 at the root."""
    if s[LABEL, blossom] > 0:
        return s[BASE, blossom], s[MATE, s[BASE, blossom]]
    return s[ENTRY, blossom], s[SOURCE, blossom]


@kernel()
def _link(s: Ints, u: int, w: int) -> None:
    a, b = s[TOP, u], s[TOP, w]
    s[NEXT, a], s[PREVIOUS, b], s[OUT, a], s[INTO, a] = b, a, u, w


@kernel()
def _cycle(s: Ints, u: int, w: int, stamp: int) -> int:
    """Link the cycle that the edge closes in a tree; return its blossom nearest the root."""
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

    `edges` has a row (tail, head, even cost) for each direction, those of vertex v beginning at
    `starts[v]`. `s` is zero, FIELDS by 2n. Every blossom is a stretch of `order`, and
    `shared[v]` is the total dual of those that hold both v and the vertex after it.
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
            # The even way round from the entry to the base stays in the tree.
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
            child = s[TOP, w]
            s[ENTRY, child], s[SOURCE, child] = w, u
            _label(s, edges, starts, events, now, child, inner, tree)
            _label(s, edges, starts, events, now, s[TOP, s[MATE, s[BASE, child]]], outer, tree)
        elif tree == other:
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
