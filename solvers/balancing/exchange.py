"""Simulated annealing over exchanges of items, for the least imbalance under side constraints.

    minimize    || gaps + (effects of the items that enter) - (effects of those that leave) || ** 2
    subject to  low <= (rows of the items that enter) - (rows of those that leave) <= high.

A sample is a set of *seats*, each held by one item. A move gives one seat to a free item. The
constraints are enforced by penalties, whose weights grow for as long as a row stays violated.
"""

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.kernels import kernel

# The temperature and the penalty weights are updated once in this many moves.
REVIEW = 64
# Values this close are equal, so that a covariate's origin and unit cannot steer the walk.
ROUNDING = 1e-8


@kernel("f8(f8[:,::1], f8[::1], f8[:,::1], f8[::1], f8[::1], i8[::1], i8[::1], i8[::1], i8[::1], "
      "b1[::1], i8, i8, f8, f8, f8, i8)", fastmath=True)  # fmt: skip
def exchange(
    effects: Floats, gaps: Floats, rows: Floats, low: Floats, high: Floats, best_seats: Ints,
    lists: Ints, starts: Ints, candidates: Ints, taken: Bools, moves: int, width: int,
    hot: float, cold: float, first_weight: float, seed: int,
) -> float:  # fmt: skip
    """Overwrite `best_seats` with the best feasible holders seen, and return their objective.

    Seat s may go to any item of the list `lists[s]` that is not `taken`. List k is
    `candidates[starts[k]:starts[k + 1]]`. Each move tries `width` candidates for one seat. The
    temperature falls geometrically from `hot` to `cold`. `gaps` and `taken` are overwritten.
    """
    np.random.seed(seed)
    p, m, n = effects.shape[1], rows.shape[1], len(best_seats)
    seats, stale, is_stale = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(n, np.bool_)
    change, weight, without = np.zeros(m), np.empty(m), np.empty(p)
    value, penalty, n_stale, heat = 0.0, 0.0, 0, hot
    for s in range(n):
        seats[s] = best_seats[s]
    for r in range(m):
        weight[r] = first_weight
    for r in range(p):
        value += gaps[r] * gaps[r]
    best = value
    for move in range(moves):
        if move % REVIEW == 0:
            heat, penalty = hot * (cold / hot) ** (move / moves), 0.0
            for r in range(m):
                excess = max(change[r] - high[r], low[r] - change[r])
                if excess > 0.0:
                    weight[r] = min(weight[r] * 1.2, 1e30)
                    penalty += weight[r] * excess
        s = int(np.random.random() * n)
        leaving, first = seats[s], starts[lists[s]]
        length = starts[lists[s] + 1] - first
        limit = value + penalty - heat * np.log(1.0 - np.random.random())
        at, entering, new_value, new_penalty = int(np.random.random() * length), -1, 0.0, 0.0
        for r in range(p):
            without[r] = gaps[r] - effects[leaving, r]
        for _ in range(min(width, length)):
            at = at + 1 if at + 1 < length else 0
            item, total, charge = candidates[first + at], 0.0, 0.0
            if taken[item]:
                continue
            for r in range(p):
                gap = without[r] + effects[item, r]
                total += gap * gap
            if total >= limit:
                continue
            for r in range(m):
                moved = change[r] + (rows[item, r] - rows[leaving, r])
                charge += weight[r] * max(0.0, max(moved - high[r], low[r] - moved))
            if total + charge < limit * (1.0 - ROUNDING):
                entering, limit, new_value, new_penalty = item, total + charge, total, charge
        if entering < 0:
            continue
        for r in range(p):
            gaps[r] = without[r] + effects[entering, r]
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
