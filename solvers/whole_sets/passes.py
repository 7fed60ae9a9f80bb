"""The compiled passes over treated items that `alignment.py` and `choosing.py` are built on.

Along one score, a treated item is a *row*, and may take consecutive controls from its *window*.
"""

import numpy as np

from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.kernels import kernel

# The columns of a table of rows. A window holds the controls from FIRST to just before END.
FIRST, END, PLACE, COST, NOISE = range(5)
# A partial match is valued by its size, its cost and a random number that settles ties.
SIZE, TOTAL, TIE = range(3)
# The move that reaches a cell. Any other move m takes `fewest + m - 1` controls.
SKIP_TREATED, SKIP_CONTROL = 0, 255
# A failed search that has seen this many treated items is not repeated among them.
_LARGE_DEAD_END = 200


@kernel("i8[::1](i8[::1], i8[::1], i8)")
def earliest_starts(first: Ints, end: Ints, size: int) -> Ints:
    """Give each row in turn its `size` lowest free controls. Return the first, or -1 for none."""
    starts = np.empty(len(first), np.int64)
    free = 0
    for row in range(len(first)):
        start = max(free, first[row])
        starts[row] = -1
        if start + size <= end[row]:
            starts[row], free = start, start + size
    return starts


@kernel()
def _is_better(size: int, total: int, tie: int, reward: int, tie_reward: int) -> bool:
    """Judge the difference between two values. A negative reward stands for an infinite one."""
    if size != 0:
        if reward < 0:
            return size > 0
        total, tie = total - size * reward, tie - size * tie_reward
    return total < 0 or (total == 0 and tie < 0)


@kernel("void(i8[:, ::1], i8[::1], i8[::1], i8[::1], i8[:, ::1], i8, u1[::1])")
def advance(
    rows: Ints, places: Ints, noise: Ints, terms: Ints, values: Ints, filled: int,
    moves: np.ndarray,
) -> None:  # fmt: skip
    """Take the dynamic program through `rows`, and record one move for each cell of each window.

    `values[j]` is the best match within the first j controls. It is up to date as far as `filled`,
    and constant beyond. `noise` is a running sum over the controls.
    """
    fewest, most, reward, tie_reward = terms[0], terms[1], terms[2], terms[3]
    # With a variable ratio, one more set outweighs any number of controls.
    per_set, per_control = (1, 0) if fewest == most else (len(places) + 1, 1)
    distances = np.zeros(len(places) + 1, np.int64)
    offset = 0
    for row in range(len(rows)):
        first, end, place = rows[row, FIRST], rows[row, END], rows[row, PLACE]
        own_cost, own_noise = rows[row, COST], rows[row, NOISE]
        for j in range(filled + 1, end + 1):
            for part in range(3):
                values[j, part] = values[filled, part]
        filled = max(filled, end)
        # Slices that start at the window spare the tests for negative positions.
        best, near, jitter = values[first : end + 1], places[first:end], noise[first : end + 1]
        move = moves[offset : offset + end - first]
        offset += end - first
        for j in range(end - first):
            distances[j + 1] = distances[j] + abs(near[j] - place)
        for j in range(end - first, fewest - 1, -1):
            move[j - 1] = SKIP_TREATED
            for taken in range(fewest, min(most, j) + 1):
                start = j - taken
                size = best[start, SIZE] + per_set + per_control * taken
                total = best[start, TOTAL] + distances[j] - distances[start] + own_cost
                tie = best[start, TIE] + jitter[j] - jitter[start] + own_noise
                if _is_better(
                    size - best[j, SIZE], total - best[j, TOTAL], tie - best[j, TIE],
                    reward, tie_reward,
                ):  # fmt: skip
                    best[j, SIZE], best[j, TOTAL], best[j, TIE] = size, total, tie
                    move[j - 1] = taken - fewest + 1
        size, total, tie = best[fewest, SIZE], best[fewest, TOTAL], best[fewest, TIE]
        for j in range(fewest + 1, end - first + 1):
            if _is_better(
                size - best[j, SIZE], total - best[j, TOTAL], tie - best[j, TIE], reward, tie_reward
            ):
                best[j, SIZE], best[j, TOTAL], best[j, TIE] = size, total, tie
                move[j - 1] = SKIP_CONTROL
            else:
                size, total, tie = best[j, SIZE], best[j, TOTAL], best[j, TIE]


@kernel("i8(i8[:, ::1], i8, u1[::1], i8, i8[:, ::1])")
def trace(rows: Ints, fewest: int, moves: np.ndarray, free: int, sets: Ints) -> int:
    """Follow `moves` back from the first `free` controls, and return how many are then left.

    Each matched row's first control and number of controls go into `sets`.
    """
    offset = len(moves)
    for row in range(len(rows) - 1, -1, -1):
        first, end = rows[row, FIRST], rows[row, END]
        offset -= end - first
        free = min(free, end)
        if free < first + fewest:
            continue
        while moves[offset + free - first - 1] == SKIP_CONTROL:
            free -= 1
        move = int(moves[offset + free - first - 1])
        if move != SKIP_TREATED:
            free -= fewest + move - 1
            sets[row, 0], sets[row, 1] = free, fewest + move - 1
    return free


@kernel("void(i8[::1], i8[::1], i8[::1], i8, i8, i8[::1], b1[::1])")
def serve_in_order(
    order: Ints, starts: Ints, heads: Ints, ratio: int, wanted: int, owner: Ints, stop: Bools
) -> None:
    """Give each treated item of `order` its `ratio` controls by augmenting paths, if they exist.

    Item i may take the controls `heads[starts[i]:starts[i + 1]]`. `owner` holds each control's
    treated item, or -1. The pass ends once `wanted` items are served.
    """
    n = len(starts) - 1
    seen, queue = np.zeros(n, np.int64), np.empty(n, np.int64)
    gives_up, asked_by = np.empty(n, np.int64), np.empty(n, np.int64)
    search, never = 0, 2**62
    for item in order:
        if wanted == 0 or stop[0]:
            return
        served, length = 0, 0
        while served < ratio:
            search += 1
            seen[item], queue[0] = search, item
            length, at, free, taker = 1, 0, -1, item
            while at < length and free < 0:
                taker = queue[at]
                at += 1
                for arc in range(starts[taker], starts[taker + 1]):
                    rival = owner[heads[arc]]
                    if rival < 0:
                        free = heads[arc]
                        break
                    if seen[rival] < search:
                        seen[rival], queue[length] = search, rival
                        gives_up[rival], asked_by[rival] = heads[arc], taker
                        length += 1
            if free < 0:
                break
            owner[free] = taker
            while taker != item:
                owner[gives_up[taker]] = asked_by[taker]
                taker = asked_by[taker]
            served += 1
        if served == ratio:
            wanted -= 1
            continue
        for arc in range(starts[item], starts[item + 1]):
            if owner[heads[arc]] == item:
                owner[heads[arc]] = -1
        if served == 0 or length > _LARGE_DEAD_END:
            for at in range(length):
                seen[queue[at]] = never
