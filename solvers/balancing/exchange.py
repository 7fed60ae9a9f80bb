"""Simulated annealing over exchanges of items, for the least imbalance within ranged rows."""

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.kernels import kernel

REVIEW = 64
# Values this close are equal, so that a covariate's origin and unit cannot steer the walk.
ROUNDING = 1e-8


@kernel("f8(f8[:,::1], f8[::1], f8[:,::1], f8[::1], f8[::1], i8[::1], i8[::1], i8[::1], i8[::1], "
      "b1[::1], i8, i8, f8, f8, f8, i8)", fastmath=True)  # fmt: skip
def exchange(
    goals: Floats, gaps: Floats, rows: Floats, low: Floats, high: Floats, best_seats: Ints,
    lists: Ints, starts: Ints, candidates: Ints, taken: Bools, moves: int, width: int,
    hot: float, cold: float, first_fine: float, seed: int,
) -> float:  # fmt: skip
    """Change who holds `best_seats`, and return the least sum of squared `gaps` that was feasible.

    Seating item i adds `goals[i]` to the gaps, and `rows[i]` to changes that must end between `low`
    and `high`. Seat s may go to any free item of list `lists[s]`; list k is
    `candidates[starts[k]:starts[k + 1]]`. A move offers one seat to `width` of them. Broken rows
    are fined, the more the longer they stay broken. `gaps` and `taken` are used up.
    """
    np.random.seed(seed)
    p, m, n = goals.shape[1], rows.shape[1], len(best_seats)
    seats, stale, is_stale = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(n, np.bool_)
    change, fine, without = np.zeros(m), np.empty(m), np.empty(p)
    value, penalty, n_stale, heat = 0.0, 0.0, 0, hot
    for s in range(n):
        seats[s] = best_seats[s]
    for r in range(m):
        fine[r] = first_fine
    for r in range(p):
        value += gaps[r] * gaps[r]
    best = value
    for move in range(moves):
        if move % REVIEW == 0:
            heat, penalty = hot * (cold / hot) ** (move / moves), 0.0
            for r in range(m):
                excess = max(change[r] - high[r], low[r] - change[r])
                if excess > 0.0:
                    fine[r] = min(fine[r] * 1.2, 1e30)
                    penalty += fine[r] * excess
        s = int(np.random.random() * n)
        leaving, first = seats[s], starts[lists[s]]
        length = starts[lists[s] + 1] - first
        limit = value + penalty - heat * np.log(1.0 - np.random.random())
        at, entering, new_value, new_penalty = int(np.random.random() * length), -1, 0.0, 0.0
        for r in range(p):
            without[r] = gaps[r] - goals[leaving, r]
        for _ in range(min(width, length)):
            at = at + 1 if at + 1 < length else 0
            item, total, fines = candidates[first + at], 0.0, 0.0
            if taken[item]:
                continue
            for r in range(p):
                gap = without[r] + goals[item, r]
                total += gap * gap
            if total >= limit:
                continue
            for r in range(m):
                moved = change[r] + (rows[item, r] - rows[leaving, r])
                fines += fine[r] * max(0.0, max(moved - high[r], low[r] - moved))
            if total + fines < limit * (1.0 - ROUNDING):
                entering, limit, new_value, new_penalty = item, total + fines, total, fines
        if entering < 0:
            continue
        for r in range(p):
            gaps[r] = without[r] + goals[entering, r]
        for r in range(m):
            change[r] += rows[entering, r] - rows[leaving, r]
        seats[s], taken[leaving], taken[entering] = entering, False, True
        value, penalty = new_value, new_penalty
        if not is_stale[s]:
            stale[n_stale], is_stale[s], n_stale = s, True, n_stale + 1
        if penalty == 0.0 and value <= best * (1.0 + ROUNDING):
            for k in range(n_stale):
                best_seats[stale[k]], is_stale[stale[k]] = seats[stale[k]], False
            best, n_stale = value, 0
    return best
