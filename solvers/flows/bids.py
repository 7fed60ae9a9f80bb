"""The kernel of auction.py: nodes with excess flow bid for their best residual arcs.

An arc from v to w has the value `cost + duals[w]`, and its reduced cost is that less `duals[v]`.
The kernel keeps every residual arc's reduced cost above -epsilon, and duals only rise.

The skeleton's arcs are in adjacency lists, as in augment.py. Treated node i has its pairs in row i
of `partners` (-1 for none), `costs` and `used`.
"""

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.kernels import kernel

_HUB = 16
"""A node with more skeleton arcs than this pushes along any admissible arc, not the best one."""


@kernel("i8(i8[::1], i8[::1], i8[::1], i8[::1], f8[::1], i8[::1], i8[::1], i4[:,::1], f8[:,::1], "
        "b1[:,::1], f8[::1], f8[::1], i8[::1], f8, f8, i8)")  # fmt: skip
def bid(  # noqa: C901
    starts: Ints, slots: Ints, tails: Ints, heads: Ints, cost: Floats, capacity: Ints, flow: Ints,
    partners: np.ndarray, costs: Floats, used: Bools, horizons: Floats, duals: Floats, excess: Ints,
    epsilon: float, largest_bid: float, budget: int,
) -> int:  # fmt: skip
    """Push excess until no node can, and return how much of `budget` is left.

    A treated node whose best value is above its horizon stops, since an unlisted pair may be
    better. `budget` counts the arcs that are scanned.
    """
    n, (treated, width) = len(duals), partners.shape
    # The used pairs into each control form a linked list of flat positions in `partners`.
    first_in, next_in = np.full(n, -1, np.int64), np.empty(treated * width, np.int64)
    for i in range(treated):
        for k in range(width):
            if used[i, k]:
                next_in[i * width + k] = first_in[partners[i, k]]
                first_in[partners[i, k]] = i * width + k
    queue, queued, current = np.empty(n, np.int64), excess > 0, starts[:n].copy()
    front, length = 0, 0
    for node in range(n):
        if queued[node]:
            queue[length] = node
            length += 1
    while length > 0 and budget > 0:
        node = queue[front]
        front, length, queued[node] = (front + 1) % n, length - 1, False
        is_hub = starts[node + 1] - starts[node] > _HUB
        while excess[node] > 0:
            # `way` is the chosen arc: a slot of the skeleton, or -1 less a flat position.
            best, second, way = np.inf, np.inf, 0
            for at in range(current[node], starts[node + 1]):
                k, back = slots[at] >> 1, slots[at] & 1
                budget -= 1
                if flow[k] == (0 if back else capacity[k]):
                    continue
                value = duals[tails[k]] - cost[k] if back else duals[heads[k]] + cost[k]
                if value < best:
                    best, second, way = value, best, slots[at]
                    if is_hub and value < duals[node]:
                        current[node] = at
                        break
                elif value < second:
                    second = value
            if is_hub and best >= duals[node]:
                if current[node] == starts[node]:
                    if best == np.inf:
                        break
                    duals[node] = best + epsilon
                current[node] = starts[node]
                continue
            if node < treated:
                budget -= width
                for k in range(width):
                    if partners[node, k] >= 0 and not used[node, k]:
                        value = costs[node, k] + duals[partners[node, k]]
                        if value < best:
                            best, second, way = value, best, -1 - (node * width + k)
                        elif value < second:
                            second = value
                if best > horizons[node]:
                    break
                second = min(second, horizons[node])
            at = first_in[node]
            while at >= 0:
                value = duals[at // width] - costs[at // width, at % width]
                if value < best:
                    best, second, way = value, best, -1 - at
                elif value < second:
                    second = value
                at = next_in[at]
            if best == np.inf:
                break

            amount, is_full = 1, True
            if way >= 0:
                k, back = way >> 1, way & 1
                room = flow[k] if back else capacity[k] - flow[k]
                amount = min(excess[node], room)
                flow[k] += -amount if back else amount
                other, is_full = tails[k] if back else heads[k], amount == room
            elif node < treated:
                at = -1 - way
                other = partners[node, at % width]
                used[node, at % width] = True
                next_in[at], first_in[other] = first_in[other], at
            else:
                at = -1 - way
                other = at // width
                used[other, at % width] = False
                if first_in[node] == at:
                    first_in[node] = next_in[at]
                else:
                    before = first_in[node]
                    while next_in[before] != at:
                        before = next_in[before]
                    next_in[before] = next_in[at]
            if not is_hub:
                # The bid: once the best arc is full, the node can rise as far as its second best.
                rise = min(second, best + largest_bid) if is_full else best
                duals[node] = max(duals[node], rise + epsilon)
            excess[node] -= amount
            excess[other] += amount
            if excess[other] > 0 and not queued[other]:
                queue[(front + length) % n], queued[other] = other, True
                length += 1
    return budget
