"""Tabu search with constraint weighting, for a 0/1 point x with lower <= A @ x <= upper.

A move swaps a chosen item for an unchosen one of the same cell, so the counts do not change. Each
step takes the swap that leaves the least weighted violation. Swapped items may not move again for a
few steps.
"""

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.kernels import kernel

# A step looks at this many cells, and pairs up this many chosen and unchosen items in each.
CELLS_PER_SWAP = 8
SHORTLIST = 8
# A violated row gains weight at every swap, which pushes the search out of local minima.
WEIGHT_GAIN = 0.3
WEIGHT_DECAY = 0.99


@kernel()
def _shortlist(score: float, item: int, scores: Floats, items: Ints, count: int) -> int:
    """Insert into a list sorted by score, dropping the worst if full; return its new length."""
    k = count = min(count, SHORTLIST - 1)
    while k > 0 and scores[k - 1] > score:
        scores[k], items[k] = scores[k - 1], items[k - 1]
        k -= 1
    scores[k], items[k] = score, item
    return count + 1


@kernel("b1(f8[:,::1], f8[::1], f8[::1], i8[::1], b1[::1], i8, i8)",
      fastmath=True)  # fmt: skip
def swap_search(
    columns: Floats, lower: Floats, upper: Floats, starts: Ints, chosen: Bools,
    max_swaps: int, seed: int,
) -> bool:  # fmt: skip
    """Change `chosen` until its columns sum to within the (finite) ranges; return whether they do.

    Items swap only within a cell, `starts[k]:starts[k + 1]`. Columns must be centred within each
    cell: flipping one item then stands for swapping it with an average one, which is how the
    candidates are shortlisted. Moves are scored in single precision, feasibility in double.
    """
    np.random.seed(seed)
    n, m = columns.shape
    width = (m + 31) // 32 * 32  # whole vector registers, so that no loop has a scalar tail
    zero, one = np.float32(0.0), np.float32(1.0)
    small = np.zeros((n, width), np.float32)
    work = np.zeros((5, width), np.float32)
    weight, above, below, over, under = work[0], work[1], work[2], work[3], work[4]
    activity = np.zeros(m)
    free_at = np.zeros(n, np.int64)
    out_score, in_score = np.zeros(SHORTLIST), np.zeros(SHORTLIST)
    outs, ins = np.zeros(SHORTLIST, np.int64), np.zeros(SHORTLIST, np.int64)
    for i in range(n):
        for r in range(m):
            small[i, r] = columns[i, r]
            if chosen[i]:
                activity[r] += columns[i, r]
    for r in range(m):
        weight[r] = one
    cells, cell = len(starts) - 1, 0
    for swap in range(max_swaps):
        feasible = True
        for r in range(m):
            above[r], below[r] = activity[r] - upper[r], lower[r] - activity[r]
            weight[r] = 1.0 + (weight[r] - 1.0) * WEIGHT_DECAY
            if activity[r] > upper[r] or activity[r] < lower[r]:
                feasible = False
                weight[r] += WEIGHT_GAIN
        if feasible:
            return True
        best, leaving, entering = np.float32(1e30), -1, -1
        for _ in range(min(cells, CELLS_PER_SWAP)):
            cell = (cell + 1) % cells
            n_out = n_in = np.int64(0)
            for i in range(starts[cell], starts[cell + 1]):
                if free_at[i] > swap:
                    continue
                cost, sign = zero, -one if chosen[i] else one
                for r in range(width):
                    change = sign * small[i, r]
                    excess = max(zero, max(above[r] + change, below[r] - change))
                    cost += weight[r] * excess * (excess + one)
                if chosen[i]:
                    if n_out < SHORTLIST or cost < out_score[SHORTLIST - 1]:
                        n_out = _shortlist(cost, i, out_score, outs, n_out)
                elif n_in < SHORTLIST or cost < in_score[SHORTLIST - 1]:
                    n_in = _shortlist(cost, i, in_score, ins, n_in)
            for a in range(n_out):
                i = outs[a]
                for r in range(width):
                    over[r], under[r] = above[r] - small[i, r], below[r] + small[i, r]
                for b in range(n_in):
                    j, cost = ins[b], zero
                    for r in range(width):
                        excess = max(zero, max(over[r] + small[j, r], under[r] - small[j, r]))
                        cost += weight[r] * excess * (excess + one)
                    if cost < best:
                        best, leaving, entering = cost, i, j
        if leaving >= 0:
            chosen[leaving], chosen[entering] = False, True
            free_at[leaving] = swap + 2 + int(4 * np.random.random())
            free_at[entering] = swap + 2 + int(2 * np.random.random())
            for r in range(m):
                activity[r] += columns[entering, r] - columns[leaving, r]
    return False


@kernel("i8(f8[:,::1], i8[::1], b1[::1], f8[::1], f8[::1], f8[::1], f8[:,::1])")
def standardize(
    rows: Floats, starts: Ints, chosen: Bools, duals: Floats, low: Floats, high: Floats,
    columns: Floats,
) -> int:  # fmt: skip
    """Centre and scale the candidates' `rows` for `swap_search`; return how many swaps can change.

    Those rows are written, transposed, to the start of `columns`. On entry, `low` and `high` limit
    each row's change from `chosen`. On return, they start with the limits on the written rows'
    values. The result is 0 if a row that no swap can change is violated.
    """
    m, n = rows.shape
    spread, count, mean_dual = np.zeros(m), 0, 0.0
    for r in range(m):
        for cell in range(len(starts) - 1):
            total = 0.0
            for j in range(starts[cell], starts[cell + 1]):
                total += rows[r, j]
            for j in range(starts[cell], starts[cell + 1]):
                rows[r, j] -= total / (starts[cell + 1] - starts[cell])
                spread[r] += rows[r, j] * rows[r, j] / n
        spread[r] = np.sqrt(spread[r])
        if spread[r] > 1e-12:
            count, mean_dual = count + 1, mean_dual + abs(duals[r]) * spread[r]
        elif low[r] > 0.0 or high[r] < 0.0:
            return 0
    mean_dual, k = mean_dual / max(count, 1) + 1e-9, 0
    for r in range(m):
        if spread[r] > 1e-12:
            # Rows with a large multiplier are the expensive ones to miss.
            scale, held = np.sqrt(1 + 0.4 * abs(duals[r]) * spread[r] / mean_dual) / spread[r], 0.0
            for j in range(n):
                columns[j, k] = rows[r, j] * scale
                held += columns[j, k] * chosen[j]
            low[k] = min(max(low[r] * scale + held, -1e9), 1e9)
            high[k] = min(max(high[r] * scale + held, -1e9), 1e9)
            k += 1
    return count
