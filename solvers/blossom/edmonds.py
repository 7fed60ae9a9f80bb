"""Minimum-cost matching of a given size in a sparse graph: Edmonds's blossom algorithm.

    minimize    sum of cost[e] over the chosen edges
    subject to  `count` edges are chosen, and no two share a vertex.

Unlike the libraries, this returns the duals, which are needed to price the edges left out.

Alternating trees grow from all unmatched vertices at once, so every intermediate matching is the
cheapest of its size. The duals move with a clock: those of outer blossoms rise at rate 1, and those
of inner blossoms fall. Each is therefore stored as its value at time 0. A vertex's dual includes
the duals of its blossoms. A vertex has one event, at the time when its next edge may become tight.
Events are never removed from the heap, but are checked when they come up.

Outliers make blossoms that hold nearly all vertices and nest thousands deep. So making or opening a
blossom never visits the vertices of its largest child (union by size), unless their rate changes.

Blossoms are numbered after the vertices, and each field of the state is a row of one array. The
mates within a blossom are set only when it is opened.
"""

import heapq

from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.kernels import kernel

# The rows of the state `s`. For each vertex: its mate, its outermost blossom's handle, its dual and
# the rate at which that moves, its tree, and the next vertex in its blossom's list.
MATE, GROUP, DUAL, RATE, TREE, AFTER = range(6)
# For each blossom: its own dual and that dual's rate, the first and last vertex of its list, its
# base (the vertex matched outward), and the two ends of the edge that reached an inner blossom.
OWN, LABEL, FIRST, LAST, BASE, ENTRY, SOURCE = range(6, 13)
# For each child of a blossom: its neighbours on the cycle, and the ends of the edge to the next.
NEXT, PREVIOUS, OUT, INTO = range(13, 17)
# For each blossom again: one of its children, a mark for `_cycle`, its number of vertices, and its
# handle, which is that of its largest child. For each handle: the outermost blossom that has it.
CHILD, MARK, SIZE, HANDLE, HOLDER = range(17, 22)
# For each vertex again: the time of its event, and its neighbours in the ring of its tree's
# vertices. The ring of tree t is anchored at column n + t. FIELDS counts the rows.
WAKE, LEFT, RIGHT, FIELDS = range(22, 26)
NEVER = 2**63 - 1
Events = list[tuple[int, int]]


@kernel(inline="always")
def _top(s: Ints, v: int) -> int:
    """Return the outermost blossom that holds a vertex."""
    return s[HOLDER, s[GROUP, v]]


@kernel()
def _next_edge(s: Ints, edges: Ints, starts: Ints, v: int) -> tuple[int, int]:
    """Return when an edge of v next becomes tight, and which. Ties go to one that augments."""
    soonest, best = NEVER, -1
    for k in range(starts[v], starts[v + 1] if s[RATE, v] >= 0 else 0):
        w = edges[k, 1]
        rate = s[RATE, v] + s[RATE, w]
        if rate > 0 and s[GROUP, w] != s[GROUP, v]:
            due = (edges[k, 2] - s[DUAL, v] - s[DUAL, w]) >> (rate - 1)
            if due < soonest or (due == soonest and rate == 2 and s[TREE, w] != s[TREE, v]):
                soonest, best = due, k
    return soonest, best


@kernel()
def _schedule(s: Ints, edges: Ints, starts: Ints, events: Events, v: int) -> None:
    """Make sure that v has an event no later than its next edge becomes tight."""
    due = _next_edge(s, edges, starts, v)[0]
    if due < s[WAKE, v]:
        s[WAKE, v] = due
        heapq.heappush(events, (due, v))


@kernel()
def _move(s: Ints, now: int, v: int, rate: int, tree: int) -> None:
    """Give a vertex a new rate, and put it in `tree`, or in none if that is -1."""
    s[DUAL, v] += (s[RATE, v] - rate) * now
    s[RATE, v] = rate
    if s[TREE, v] >= 0:
        s[RIGHT, s[LEFT, v]], s[LEFT, s[RIGHT, v]] = s[RIGHT, v], s[LEFT, v]
    s[TREE, v] = tree
    if tree >= 0:
        anchor = s.shape[1] // 2 + tree
        s[LEFT, v], s[RIGHT, v] = anchor, s[RIGHT, anchor]
        s[LEFT, s[RIGHT, anchor]] = v
        s[RIGHT, anchor] = v


@kernel()
def _label(
    s: Ints, edges: Ints, starts: Ints, events: Events, now: int, blossom: int, rate: int, tree: int
) -> None:
    """Make a blossom outer (1), inner (-1) or free (0), and schedule what may follow."""
    s[OWN, blossom] += (s[LABEL, blossom] - rate) * now
    s[LABEL, blossom], v = rate, s[FIRST, blossom]
    if rate < 0 and blossom >= len(starts) - 1:
        heapq.heappush(events, (s[OWN, blossom], -1 - blossom))
    if s[RATE, v] == rate:
        return
    for _ in range(s[SIZE, blossom]):
        _move(s, now, v, rate, tree)
        _schedule(s, edges, starts, events, v)
        v = s[AFTER, v]


@kernel()
def _free(s: Ints, now: int, tree: int, freed: Ints, count: int) -> int:
    """Free a tree's blossoms. List its vertices in `freed` from `count` on, and return the end."""
    anchor = s.shape[1] // 2 + tree
    v = s[RIGHT, anchor]
    while v != anchor:
        blossom = _top(s, v)
        s[OWN, blossom] += s[LABEL, blossom] * now
        s[DUAL, v] += s[RATE, v] * now
        s[LABEL, blossom], s[RATE, v], s[TREE, v] = 0, 0, -1
        freed[count] = v
        count += 1
        v = s[RIGHT, v]
    return count


@kernel()
def _regroup(s: Ints, blossom: int, handle: int) -> None:
    """Point all vertices of a blossom to `handle`."""
    v = s[FIRST, blossom]
    for _ in range(s[SIZE, blossom] if s[GROUP, v] != handle else 0):
        s[GROUP, v] = handle
        v = s[AFTER, v]


@kernel()
def _enclose(s: Ints, blossom: int, base: int) -> None:
    """Make the cycle through the child `base` into the outermost `blossom`."""
    s[FIRST, blossom], s[BASE, blossom], s[CHILD, blossom] = s[FIRST, base], s[BASE, base], base
    s[LAST, blossom], s[SIZE, blossom] = s[LAST, base], s[SIZE, base]
    largest, child = base, s[NEXT, base]
    while child != base:
        s[AFTER, s[LAST, blossom]] = s[FIRST, child]
        s[LAST, blossom] = s[LAST, child]
        s[SIZE, blossom] += s[SIZE, child]
        if s[SIZE, child] > s[SIZE, largest]:
            largest = child
        child = s[NEXT, child]
    handle = s[HANDLE, largest]
    s[HANDLE, blossom], s[HOLDER, handle] = handle, blossom
    child = s[NEXT, largest]
    while child != largest:
        _regroup(s, child, handle)
        child = s[NEXT, child]


@kernel()
def _open(s: Ints, blossom: int) -> int:
    """Make a blossom's children outermost, match them around its cycle, and return the base one."""
    child = s[CHILD, blossom]
    while True:
        _regroup(s, child, s[HANDLE, child])
        s[HOLDER, s[HANDLE, child]] = child
        child = s[NEXT, child]
        if child == s[CHILD, blossom]:
            break
    base = _top(s, s[BASE, blossom])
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
    a, b = _top(s, u), _top(s, w)
    s[NEXT, a], s[PREVIOUS, b], s[OUT, a], s[INTO, a] = b, a, u, w


@kernel()
def _cycle(s: Ints, u: int, w: int, stamp: int) -> int:
    """Link the cycle that the edge (u, w) closes in a tree, and return its topmost blossom."""
    # Climb from both ends in turn, so that the work is in proportion to the cycle's length.
    v, other = u, w
    while v < 0 or s[MARK, _top(s, v)] != stamp:
        if v >= 0:
            s[MARK, _top(s, v)] = stamp
            v = _upward(s, _top(s, v))[1]
        v, other = other, v
    topmost = _top(s, v)
    _link(s, u, w)
    while _top(s, w) != topmost:
        v, w = _upward(s, _top(s, w))
        _link(s, v, w)
    while _top(s, u) != topmost:
        v, u = _upward(s, _top(s, u))
        _link(s, u, v)
    return topmost


@kernel("void(i8[:,::1], i8[::1], i8, i8[:,::1], i8[::1], i8[::1], b1[::1])")
def match(
    edges: Ints, starts: Ints, count: int, s: Ints, order: Ints, shared: Ints, stop: Bools
) -> None:
    """Add up to `count` pairs at least cost, leaving the mates and duals in `s`.

    `edges` has a row (tail, head, cost) for each direction of each edge, and costs must be even.
    The rows of vertex v begin at `starts[v]`. `s` has the shape (FIELDS, 2n). It must be zeros,
    but for the mates (-1 for none) of a matching to add to, whose edges must cost nothing.

    On return, each blossom's vertices are consecutive in `order`. `shared[v]` is the total dual of
    the blossoms that hold both v and the vertex after it in that order. Setting `stop[0]` ends the
    search early, with fewer pairs.
    """
    n = len(order)
    now = stamp = zero = n - n  # not a literal, for which numba would compile each helper again
    events, spare = [(zero, zero)], [n + k for k in range(n)]
    for v in range(n):
        s[FIRST, v] = s[LAST, v] = s[BASE, v] = s[GROUP, v] = s[HANDLE, v] = s[HOLDER, v] = v
        s[TREE, v], s[SIZE, v], s[WAKE, v] = -1, 1, NEVER
        s[LEFT, n + v] = s[RIGHT, n + v] = n + v
    events.pop()
    outer, inner, nobody = zero + 1, zero - 1, zero - 1
    for v in range(n):
        if s[MATE, v] < 0:
            _label(s, edges, starts, events, now, v, outer, v)
    while count > 0 and len(events) and not stop[0]:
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
            while child != _top(s, u):
                child, forward = s[NEXT, child], not forward
            # The path of even length from the entry to the base stays in the tree.
            while True:
                child = _top(s, u)
                s[ENTRY, child], s[SOURCE, child] = u, w
                _label(s, edges, starts, events, now, child, inner, tree)
                if child == base:
                    break
                child = _top(s, s[MATE, s[BASE, child]])
                _label(s, edges, starts, events, now, child, outer, tree)
                if forward:
                    w, u = s[OUT, child], s[INTO, child]
                else:
                    u, w = s[OUT, s[PREVIOUS, child]], s[INTO, s[PREVIOUS, child]]
            child = s[NEXT, base]
            while child != base:
                if s[LABEL, child] == 0:
                    _label(s, edges, starts, events, now, child, zero, nobody)
                child = s[NEXT, child]
            continue
        if s[WAKE, k] != due:
            continue
        # The vertex keeps an event, for the edges that follow this one.
        u = k
        s[WAKE, u], k = _next_edge(s, edges, starts, u)
        if k >= 0:
            heapq.heappush(events, (s[WAKE, u], u))
        if s[WAKE, u] != due:
            continue
        now, w = due, edges[k, 1]
        rate = s[RATE, u] + s[RATE, w]
        if s[RATE, u] == 0:
            u, w = w, u
        tree, other = s[TREE, u], s[TREE, w]
        if rate == 1:
            # The tight edge leads to a free blossom: grow the tree by it and its mate.
            child = _top(s, w)
            s[ENTRY, child], s[SOURCE, child] = w, u
            _label(s, edges, starts, events, now, child, inner, tree)
            _label(s, edges, starts, events, now, _top(s, s[MATE, s[BASE, child]]), outer, tree)
        elif tree == other:
            # It closes an odd cycle: shrink the cycle into a new blossom.
            stamp += 1
            child = base = _cycle(s, u, w, stamp)
            blossom = spare.pop()
            while True:
                if s[LABEL, child] < 0:
                    _label(s, edges, starts, events, now, child, outer, tree)
                s[OWN, child], s[LABEL, child] = s[OWN, child] + now, 0
                child = s[NEXT, child]
                if child == base:
                    break
            s[OWN, blossom], s[LABEL, blossom] = -now, 1
            _enclose(s, blossom, base)
        else:
            # It joins two trees: augment along the path between their roots, and free both.
            for v, mate in ((u, w), (w, u)):
                while True:
                    above = s[MATE, s[BASE, _top(s, v)]]
                    s[BASE, _top(s, v)], s[MATE, v] = v, mate
                    if above < 0:
                        break
                    child = _top(s, above)
                    mate, v = s[ENTRY, child], s[SOURCE, child]
                    s[BASE, child], s[MATE, mate] = mate, v
            count -= 1
            # Until the end, `order` serves as room for the list of freed vertices.
            for k in range(_free(s, now, other, order, _free(s, now, tree, order, zero))):
                _schedule(s, edges, starts, events, order[k])
    # Bring the duals to the present, list the vertices, and open all blossoms to set the mates.
    place = 0
    for v in range(n):
        s[DUAL, v] += s[RATE, v] * now
        blossom = _top(s, v)
        if s[FIRST, blossom] == v:
            s[OWN, blossom] += s[LABEL, blossom] * now
            order[place], place = v, place + 1
            while order[place - 1] != s[LAST, blossom]:
                order[place], place = s[AFTER, order[place - 1]], place + 1
    for v in range(n):
        while _top(s, v) >= n:
            blossom = _top(s, v)
            child = base = _open(s, blossom)
            while True:
                s[OWN, child] += s[OWN, blossom]
                if s[LAST, child] != s[LAST, blossom]:
                    shared[s[LAST, child]] = s[OWN, blossom]
                child = s[NEXT, child]
                if child == base:
                    break
