"""Kernels for the min-cost flow problem of paths.py: successive shortest paths.

The reduced cost of an arc is `cost + potential[tail] - potential[head]`. A flow is optimal when no
arc of the residual network has a negative reduced cost. The method keeps that true, and sends the
remaining supply along shortest paths, which Dijkstra's algorithm finds.

The arcs at a node are `slots[starts[node]:starts[node + 1]]`. The entry 2k means that arc k leaves
the node, and 2k + 1 that it enters. Flows and capacities are counted above the lower bounds.
"""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.kernels import kernel

SOLVED, INFEASIBLE, UNFINISHED = 0, 1, 2


@kernel("void(i8[::1], i8[::1], i8[::1], i8[::1])")
def adjacency(tails: Ints, heads: Ints, starts: Ints, slots: Ints) -> None:
    """Fill in the adjacency lists. `starts` must be zeros, two more than there are nodes."""
    for k in range(len(tails)):
        starts[tails[k] + 2] += 1
        starts[heads[k] + 2] += 1
    for node in range(2, len(starts)):
        starts[node] += starts[node - 1]
    for k in range(2 * len(tails)):
        node = heads[k // 2] if k & 1 else tails[k // 2]
        slots[starts[node + 1]] = k
        starts[node + 1] += 1


@kernel("void(i8[::1], i8[::1], i8[::1], i8[::1], f8[::1], i8[::1], i8[::1], f8[::1], i8)")
def settle(
    starts: Ints, slots: Ints, tails: Ints, heads: Ints, cost: Floats, capacity: Ints, flow: Ints,
    potential: Floats, budget: int,
) -> None:  # fmt: skip
    """Lower the potentials until they prove `flow` optimal, or `budget` arcs have been scanned.

    This is the Bellman-Ford algorithm with Tarjan's subtree disassembly. When a node's potential
    falls, its descendants leave the shortest-path tree, since theirs will fall too. An arc that
    closes a negative cycle is left for `augment` to mend.

    The tree is a doubly linked ring in depth-first order. A depth of 0 marks a node outside it.
    """
    n = len(potential)
    queue, queued = np.empty(n, np.int64), np.empty(n, np.bool_)
    after, before, depth = (
        np.empty(n + 1, np.int64),
        np.empty(n + 1, np.int64),
        np.empty(n + 1, np.int64),
    )
    for node in range(n):
        queue[node], queued[node] = node, True
        after[node], before[node + 1], depth[node] = node + 1, node, 1
    after[n], before[0], depth[n] = 0, n, 0
    front, length = 0, n
    while length > 0 and budget > 0:
        node = queue[front]
        front, length, queued[node] = (front + 1) % n, length - 1, False
        for at in range(starts[node], starts[node + 1] if depth[node] else 0):
            k, back, budget = slots[at] >> 1, slots[at] & 1, budget - 1
            if flow[k] == (0 if back else capacity[k]):
                continue
            other = tails[k] if back else heads[k]
            reach = potential[node] + (-cost[k] if back else cost[k])
            if reach >= potential[other] or other == node:
                continue
            if depth[other]:
                end = after[other]
                while depth[end] > depth[other] and end != node:
                    end, budget = after[end], budget - 1
                if depth[end] > depth[other]:
                    continue
                after[before[other]], before[end], below = end, before[other], after[other]
                while below != end:
                    depth[below], below = 0, after[below]
            potential[other], depth[other] = reach, depth[node] + 1
            after[other], before[other] = after[node], node
            before[after[node]] = other
            after[node] = other
            if not queued[other]:
                queue[(front + length) % n], queued[other] = other, True
                length += 1


@kernel("i8(i8[::1], i8[::1], i8[::1], i8[::1], f8[::1], i8[::1], i8[::1], f8[::1], i8[::1], i8)")
def augment(
    starts: Ints, slots: Ints, tails: Ints, heads: Ints, cost: Floats, capacity: Ints, flow: Ints,
    potential: Floats, excess: Ints, budget: int,
) -> int:  # fmt: skip
    """Send all `excess` along shortest paths, and return SOLVED, INFEASIBLE or UNFINISHED.

    On entry, no residual arc may have a negative reduced cost. `budget` is the number of arcs that
    may be scanned. Later paths tend to be longer, so the search gives up as soon as it has used a
    clearly larger share of its budget than it has routed of the excess.
    """
    n = len(potential)
    distance, via = np.empty(n), np.empty(n, np.int64)
    seen, scanned = np.zeros(n, np.int64), np.empty(n, np.int64)
    keys, nodes = np.empty(len(slots) + 2), np.empty(len(slots) + 2, np.int64)
    stamp, left = 0, 0
    for node in range(n):
        left += max(excess[node], 0)
    pace = 0.9 * budget / max(left, 1)
    for source in range(n):
        while excess[source] > 0:
            if budget < pace * left:
                return UNFINISHED
            stamp += 2  # seen[node] is stamp once it is reached, stamp + 1 once it is scanned
            distance[source], seen[source] = 0.0, stamp
            # Dijkstra's search for the nearest demand. `keys` and `nodes` are a binary heap.
            keys[1], nodes[1], size, count = 0.0, source, 1, 0
            limit, target = np.inf, -1
            while size > 0 and keys[1] < limit:
                here, node = keys[1], nodes[1]
                key, last = keys[size], nodes[size]
                size, hole = size - 1, 1
                while 2 * hole <= size:
                    child = 2 * hole + (2 * hole < size and keys[2 * hole + 1] < keys[2 * hole])
                    if keys[child] >= key:
                        break
                    keys[hole], nodes[hole], hole = keys[child], nodes[child], child
                keys[hole], nodes[hole] = key, last
                if seen[node] > stamp:
                    continue
                seen[node], scanned[count], count = stamp + 1, node, count + 1
                budget -= starts[node + 1] - starts[node]
                for at in range(starts[node], starts[node + 1]):
                    k, back = slots[at] >> 1, slots[at] & 1
                    if flow[k] == (0 if back else capacity[k]):
                        continue
                    other = tails[k] if back else heads[k]
                    reduced = (-cost[k] if back else cost[k]) + potential[node] - potential[other]
                    reach = here + max(reduced, 0.0)
                    if reach >= limit or (seen[other] >= stamp and reach >= distance[other]):
                        continue
                    distance[other], via[other], seen[other] = reach, slots[at], stamp
                    if excess[other] < 0:
                        limit, target = reach, other
                        continue
                    size += 1
                    hole = size
                    while hole > 1 and keys[hole // 2] > reach:
                        keys[hole], nodes[hole], hole = keys[hole // 2], nodes[hole // 2], hole // 2
                    keys[hole], nodes[hole] = reach, other
            if target < 0:
                return INFEASIBLE
            # Make the path's reduced costs zero, then send as much as fits along it.
            for at in range(count):
                potential[scanned[at]] += distance[scanned[at]] - limit
            amount, node = min(excess[source], -excess[target]), target
            while node != source:
                k, back = via[node] >> 1, via[node] & 1
                amount = min(amount, flow[k] if back else capacity[k] - flow[k])
                node = heads[k] if back else tails[k]
            node = target
            while node != source:
                k, back = via[node] >> 1, via[node] & 1
                flow[k] += -amount if back else amount
                node = heads[k] if back else tails[k]
            excess[source] -= amount
            excess[target] += amount
            left -= amount
    return SOLVED
