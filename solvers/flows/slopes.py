"""Min-cost flow on a path, by dynamic programming over slopes (the "slope trick").

The units lie in order on a line. Let f[k] be the number of treated units minus the number of
controls that are used up to unit k, which is the flow across the gap after it.

    minimize    sum of gaps[k] * |f[k]| + sum of costs[k] over the units used
    subject to  -leftward[k] <= f[k] <= rightward[k].

The least cost up to a gap is a convex, piecewise linear function of the flow across it, so it is
stored as its slopes. Each optional unit inserts a slope. Each gap lowers the slopes left of zero
flow and raises those right of it. Each capacity trims slopes off an end. The slopes never change
order, so the end at which a unit's slope is trimmed tells whether the unit is used.
"""

import numpy as np

from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.kernels import kernel

# The slopes on each side of zero flow are in two heaps, with the nearest and the furthest on top.
LEFT_NEAR, LEFT_FAR, RIGHT_NEAR, RIGHT_FAR = range(4)


@kernel()
def _push(heaps: Ints, sizes: Ints, heap: int, key: int, ticket: int) -> None:
    """Insert a ticket, which is the number of a stored slope, into one of the min-heaps."""
    sizes[heap] += 1
    hole = sizes[heap]
    while hole > 1 and heaps[heap, hole // 2, 0] > key:
        heaps[heap, hole, 0], heaps[heap, hole, 1] = (
            heaps[heap, hole // 2, 0],
            heaps[heap, hole // 2, 1],
        )
        hole //= 2
    heaps[heap, hole, 0], heaps[heap, hole, 1] = key, ticket


@kernel()
def _top(heaps: Ints, sizes: Ints, heap: int, owner: Ints) -> int:
    """Return the ticket at the top of a heap, after discarding deleted ones (owner -1)."""
    while owner[heaps[heap, 1, 1]] < 0:
        key, ticket = heaps[heap, sizes[heap], 0], heaps[heap, sizes[heap], 1]
        sizes[heap] -= 1
        hole, size = 1, sizes[heap]
        while 2 * hole <= size:
            child = 2 * hole
            child += child < size and heaps[heap, child + 1, 0] < heaps[heap, child, 0]
            if heaps[heap, child, 0] >= key:
                break
            heaps[heap, hole, 0], heaps[heap, hole, 1] = (
                heaps[heap, child, 0],
                heaps[heap, child, 1],
            )
            hole = child
        heaps[heap, hole, 0], heaps[heap, hole, 1] = key, ticket
    return heaps[heap, 1, 1]


@kernel("b1(i8[::1], b1[::1], i8[::1], i8, i8[::1], i8[::1], b1[::1])")
def sweep(
    gaps: Ints, treated: Bools, costs: Ints, forced: int, rightward: Ints, leftward: Ints,
    used: Bools,
) -> bool:  # fmt: skip
    """Mark the units of the optimal flow in `used`, and return whether any flow is feasible.

    `gaps[k]` is the distance from unit k to the next. At most `rightward[k]` treated units, or
    `leftward[k]` controls, may have their partner beyond that gap. Both must be 0 for the last
    unit. If `forced` is positive, every treated unit is used and takes that many controls.
    """
    n = len(gaps)
    room = 2 * n + forced * treated.sum() + 2
    heaps, sizes = np.empty((4, room, 2), np.int64), np.zeros(4, np.int64)
    owner, stored = np.empty(room, np.int64), np.empty(room, np.int64)
    # So that a gap need not update every slope, the distance travelled is subtracted from a slope
    # that is stored on the right, and added to one on the left. The flow ranges from `low` to
    # `high`, and `left` and `right` count the slopes on each side.
    travelled, low, high, left, right, tickets = 0, 0, 0, 0, 0, 0
    for k in range(n):
        unit, slope = -1, 0
        if treated[k] and forced:
            low, high, used[k] = low + forced, high + forced, True
        else:
            unit, slope = k, costs[k] if treated[k] else -costs[k]
            low, high = low - (not treated[k]), high + treated[k]
        while unit >= 0 or left != max(-low, 0):
            goes_left = left < max(-low, 0)
            if unit < 0:  # one side has a slope too many
                ticket = _top(heaps, sizes, RIGHT_NEAR if goes_left else LEFT_NEAR, owner)
                unit, owner[ticket] = owner[ticket], -1
                slope = stored[ticket] + (travelled if goes_left else -travelled)
                left, right = left - (not goes_left), right - goes_left
            elif goes_left and right:
                goes_left = slope <= stored[_top(heaps, sizes, RIGHT_NEAR, owner)] + travelled
            elif not goes_left and left:
                goes_left = slope < stored[_top(heaps, sizes, LEFT_NEAR, owner)] - travelled
            key = slope + travelled if goes_left else slope - travelled
            owner[tickets], stored[tickets] = unit, key
            _push(heaps, sizes, LEFT_NEAR if goes_left else RIGHT_FAR, -key, tickets)
            _push(heaps, sizes, LEFT_FAR if goes_left else RIGHT_NEAR, key, tickets)
            left, right, tickets, unit = left + goes_left, right + (not goes_left), tickets + 1, -1
        if low > rightward[k]:
            return False
        while high > rightward[k] or low < -leftward[k]:
            upper = high > rightward[k]
            ticket = _top(heaps, sizes, RIGHT_FAR if upper else LEFT_FAR, owner)
            used[owner[ticket]], owner[ticket] = treated[owner[ticket]] != upper, -1
            high, right = high - upper, right - upper
            low, left = low + (not upper), left - (not upper)
        travelled += gaps[k]
        if left + right == 0:
            travelled, tickets = 0, 0
            for heap in range(4):
                sizes[heap] = 0
    return True
