"""Simulated annealing for a maximum-weight bipartite matching with side constraints.

    maximize    sum of values[e] over the n matched edges
    subject to  low[n] <= sum of columns[v] over the matched nodes v <= high[n].

The constraints are enforced by adaptive penalties. A row's weight grows while the search is stuck
violating it and shrinks otherwise, so that the search keeps crossing the feasible boundary.
"""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.kernels import kernel

# The temperature and the penalty weights are updated once in this many moves.
REVIEW = 256


@kernel()
def _find(starts: Ints, others: Ints, node: int, other: int) -> int:
    """Return the slot of `other` among the sorted neighbours of `node`, or -1."""
    low, high = starts[node], starts[node + 1]
    while low < high:
        middle = (low + high) // 2
        if others[middle] < other:
            low = middle + 1
        else:
            high = middle
    return low if low < starts[node + 1] and others[low] == other else -1


@kernel("f8(i8[::1], i8[::1], i8[::1], f8[::1], f8[:,::1], f8[:,::1], f8[:,::1], i8[::1], "
      "f8, f8, i8, i8)", fastmath=True)  # fmt: skip
def anneal(
    starts: Ints, owners: Ints, others: Ints, values: Floats, columns: Floats,
    low: Floats, high: Floats, best_mate: Ints, hot: float, cold: float, moves: int, seed: int,
) -> float:  # fmt: skip
    """Overwrite `best_mate` with the best feasible matching seen, and return its value or 0.

    The search starts from `best_mate`, which need not be feasible. Each edge has a slot s for each
    of its directions, from `owners[s]` to `others[s]`. The slots are sorted by both, and those of
    node v begin at `starts[v]`. The temperature falls geometrically from `hot` to `cold`.
    """
    np.random.seed(seed)
    n, m = columns.shape
    mate, worth = np.empty(n, np.int64), np.zeros(n)
    activity, trial, weight = np.zeros(m), np.zeros(m), np.zeros(m)
    broken = np.zeros(m)
    touched, before, after = np.empty(6, np.int64), np.empty(6, np.int64), np.zeros(6)
    value, matched = 0.0, 0
    for i in range(n):
        mate[i] = best_mate[i]
        if mate[i] >= 0:
            worth[i] = values[_find(starts, others, i, mate[i])]
            value += worth[i] / 2
            matched += 1
            for r in range(m):
                activity[r] += columns[i, r]
    for r in range(m):
        weight[r] = 4.0 * hot
    best, penalty, temperature, feasible_at = 0.0, 0.0, hot, 0
    changed = True
    for move in range(moves):
        if move % REVIEW == 0:
            temperature = hot * (cold / hot) ** (move / moves)
            stuck = move - feasible_at > REVIEW
            for r in range(m):
                grow = 1.03 if stuck and broken[r] > 0.0 else 1.0 if stuck else 0.98
                weight[r] = min(max(weight[r] * grow, cold), 1e4 * hot)
            changed = True
        if changed:
            penalty, changed, pairs = 0.0, False, matched // 2
            for r in range(m):
                broken[r] = max(0.0, max(activity[r] - high[pairs, r], low[pairs, r] - activity[r]))
                penalty += weight[r] * broken[r]
            if penalty == 0.0 and value > best + 1e-9:
                best = value
                for i in range(n):
                    best_mate[i] = mate[i]
        if penalty == 0.0:
            feasible_at = move

        # Draw an edge. Remove it if it is matched, and otherwise match it in place of others.
        slot = int(np.random.random() * len(owners))
        a, b = owners[slot], others[slot]
        count = 2
        touched[0], touched[1], before[0], before[1] = a, b, mate[a], mate[b]
        if mate[a] == b:
            mate[a] = mate[b] = -1
            after[0] = after[1] = 0.0
        else:
            after[0] = after[1] = values[slot]
            for k in range(2):
                if before[k] >= 0:
                    touched[count], before[count], after[count] = before[k], touched[k], 0.0
                    mate[before[k]] = -1
                    count += 1
            mate[a], mate[b] = b, a
            # The displaced nodes pair with each other, or one of them looks for a free node.
            link = _find(starts, others, touched[2], touched[3]) if count == 4 else -1
            draw = np.random.random()
            if link >= 0 and draw < 0.6:
                mate[touched[2]], mate[touched[3]] = touched[3], touched[2]
                after[2] = after[3] = values[link]
            elif count > 2 and (count == 4 or draw < 0.3):
                for k in range(2, count):
                    node = touched[k]
                    degree = starts[node + 1] - starts[node]
                    link = starts[node] + int(np.random.random() * degree)
                    other = others[link]
                    if mate[other] < 0 and worth[other] == 0.0:
                        touched[count], before[count] = other, -1
                        after[k] = after[count] = values[link]
                        mate[node], mate[other] = other, node
                        count += 1
        # The Metropolis test. The rows are evaluated only if the move could still pass it.
        gain, growth = 0.0, 0
        for k in range(count):
            gain += (after[k] - worth[touched[k]]) / 2
            growth += int(mate[touched[k]] >= 0) - int(before[k] >= 0)
        allowance = gain + penalty - temperature * np.log(1.0 - np.random.random())
        if allowance >= 0.0:
            for r in range(m):
                trial[r] = activity[r]
            for k in range(count):
                sign = int(mate[touched[k]] >= 0) - int(before[k] >= 0)
                if sign != 0:
                    for r in range(m):
                        trial[r] += sign * columns[touched[k], r]
            pairs = (matched + growth) // 2
            for r in range(m):
                excess = max(trial[r] - high[pairs, r], low[pairs, r] - trial[r])
                allowance -= weight[r] * max(0.0, excess)
        if allowance >= 0.0 and matched + growth > 0:
            activity, trial = trial, activity
            value, matched, changed = value + gain, matched + growth, True
            for k in range(count):
                worth[touched[k]] = after[k]
        else:
            for k in range(count):
                mate[touched[k]] = before[k]
    return best
