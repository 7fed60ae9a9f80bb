"""The smoothed cost of a treated item's best set, and how much it uses each of its controls.

At a temperature T, a set of k controls has the weight exp(-cost / T). The smoothed cost is -T times
the logarithm of the total weight, which is an elementary symmetric polynomial of degree k.
"""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.kernels import kernel

# A control this many temperatures above or below the k-th best is surely left out, or surely taken.
_CERTAIN = 12.0


@kernel("void(i8[::1], f8[::1], i8, f8, f8[:, ::1], f8[::1])")
def soft_sets(
    starts: Ints, values: Floats, ratio: int, temperature: float, costs: Floats, uses: Floats
) -> None:
    """Treated item i has the arcs from `starts[i]` to `starts[i + 1]`, at least `ratio` of them.

    `costs[:, i]` gets the smoothed cost of its best set, the true cost, and its `ratio`-th least
    value. `uses` gets each arc's chance of being in the set.
    """
    longest = 0
    for item in range(len(starts) - 1):
        longest = max(longest, starts[item + 1] - starts[item])
    least, weights, arcs = np.empty(ratio), np.empty(longest), np.empty(longest, np.int64)
    # `before[n, d]` is the total weight of the sets of d among the first n uncertain arcs.
    before, after = np.zeros((longest + 1, ratio + 1)), np.empty(ratio + 1)
    before[0, 0] = 1.0
    for item in range(len(starts) - 1):
        for rank in range(ratio):
            least[rank] = np.inf
        for arc in range(starts[item], starts[item + 1]):
            rank = ratio - 1
            if values[arc] < least[rank]:
                while rank > 0 and values[arc] < least[rank - 1]:
                    least[rank] = least[rank - 1]
                    rank -= 1
                least[rank] = values[arc]
        edge, cost, needed, count = least[ratio - 1], 0.0, ratio, 0
        for arc in range(starts[item], starts[item + 1]):
            uses[arc] = 0.0
            if values[arc] < edge - _CERTAIN * temperature:
                uses[arc], cost, needed = 1.0, cost + values[arc], needed - 1
            elif values[arc] < edge + _CERTAIN * temperature:
                weights[count], arcs[count] = np.exp((edge - values[arc]) / temperature), arc
                count += 1
        for n in range(count):
            before[n + 1, 0] = 1.0
            for degree in range(1, needed + 1):
                before[n + 1, degree] = before[n, degree] + weights[n] * before[n, degree - 1]
        total = before[count, needed]
        after[0] = 1.0
        for degree in range(1, needed):
            after[degree] = 0.0
        for n in range(count - 1, -1, -1):
            others = 0.0
            for degree in range(needed):
                others += before[n, degree] * after[needed - 1 - degree]
            uses[arcs[n]] = weights[n] * others / total
            for degree in range(needed - 1, 0, -1):
                after[degree] += weights[n] * after[degree - 1]
        costs[0, item] = cost + needed * edge - temperature * np.log(total)
        costs[1, item], costs[2, item] = least.sum(), edge
