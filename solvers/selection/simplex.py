"""A dual simplex method, and branching on it, for 0/1 programs with few dense rows.

    maximize cost @ x  with  matrix @ x = s  and finite bounds on x and s

Arrays of length n + m hold the n columns, then the m row activities. The method keeps the basis
inverse in full, and chooses rows by dual steepest edge. Its long-step (bound-flipping) ratio test
moves thousands of columns between their bounds in one pivot, so the number of pivots depends on the
rows and hardly on the columns. Branching is depth first, by pseudocosts.

No bound rests on the accuracy of the pivots: `lagrangian` recomputes it from the multipliers, and
is valid for any multipliers.
"""

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.kernels import kernel

# The statuses of `pivot`, and those of `branch`, which may also be UNFINISHED.
SOLVED, CUT_OFF, UNFINISHED = 0, 1, 2
FOUND, EXHAUSTED = 0, 1
# A bound must fall short of a size by this much to rule it out.
SAFETY = 1e-6
_FAST = {"reassoc", "contract", "nsz"}


@kernel("f8(f8[:,::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1])",
      fastmath=_FAST)  # fmt: skip
def lagrangian(
    matrix: Floats, cost: Floats, lower: Floats, upper: Floats, duals: Floats, reduced: Floats
) -> float:
    """Return the upper bound that `duals` prove, and write the reduced costs to `reduced`."""
    m, n = matrix.shape
    for j in range(n):
        reduced[j] = cost[j]
    total = 0.0
    for r in range(m):
        y = duals[r]
        if y != 0.0:
            total += max(y * lower[n + r], y * upper[n + r])
            for j in range(n):
                reduced[j] -= y * matrix[r, j]
    for j in range(n):
        total += reduced[j] * (upper[j] if reduced[j] > 0.0 else lower[j])
    return total


@kernel()
def _long_step(ratio: Floats, drop: Floats, index: Ints, count: int, slope: float) -> int:
    """Return the position of the breakpoint at which the dual objective stops improving.

    Passing the breakpoint `ratio[k]` lowers `slope` by `drop[k]`. A weighted quickselect reorders
    the three arrays so that the breakpoints passed come first.
    """
    low, high, tied, pivot = 0, count, False, 0.0
    while high - low > 1:
        if not tied:
            pivot = ratio[(low + high) // 2]
        # Every entry is swapped, since a branch here would be guessed wrong half the time.
        split, passed = np.uint64(low), 0.0
        for k in range(np.uint64(low), np.uint64(high)):
            own, weight, j = ratio[k], drop[k], index[k]
            ratio[k], drop[k], index[k] = ratio[split], drop[split], index[split]
            ratio[split], drop[split], index[split] = own, weight, j
            below = (own < pivot) | (tied & (own == pivot))
            split, passed = split + np.uint64(below), passed + weight * below
        end = int(np.int64(split))
        if tied:  # The pivot was the least ratio, so these all equal it.
            while low < min(end, high - 1) and drop[low] < slope:
                low, slope = low + 1, slope - drop[low]
            if low < end or passed == 0.0:
                return low
            tied = False
        elif end == low:
            tied = True
        elif passed >= slope:
            high = end
        else:
            low, slope = end, slope - passed
    return low


@kernel("i8(f8[:,::1], f8[::1], f8[::1], i8[::1], f8[:,::1], f8[::1], f8[::1], f8[::1], f8, i8)",
      fastmath=_FAST)  # fmt: skip
def pivot(
    matrix: Floats, lower: Floats, upper: Floats, basis: Ints, inverse: Floats,
    reduced: Floats, x: Floats, duals: Floats, cutoff: float, max_pivots: int,
) -> int:  # fmt: skip
    """Pivot from the given basis until it is optimal or its bound falls below `cutoff`.

    Return SOLVED, CUT_OFF or UNFINISHED. `inverse` is the basis inverse. The arguments from `basis`
    to `duals` are updated in place.
    """
    m, n = matrix.shape
    basic = np.zeros(n + m, np.bool_)
    alpha, ratio, drop = np.empty(n + m), np.empty(n + m), np.empty(n + m)
    index = np.empty(n + m, np.int64)
    shift, column, edge = np.empty(m), np.empty(m), np.empty(m)
    for r in range(m):
        basic[basis[r]] = True
    bound = 0.0
    for j in range(n + m):
        x[j] = 0.0 if basic[j] else upper[j] if reduced[j] > 0.0 else lower[j]
        bound += reduced[j] * x[j]
    for r in range(m):
        total = -x[n + r]
        for j in range(n):
            total += matrix[r, j] * x[j]
        shift[r] = total
    for r in range(m):
        total = norm = 0.0
        for k in range(m):
            total += inverse[r, k] * shift[k]
            norm += inverse[r, k] * inverse[r, k]
        x[basis[r]], edge[r] = -total, norm

    status = UNFINISHED
    for _ in range(max_pivots):
        if bound < cutoff:
            status = CUT_OFF
            break
        # The leaving row is the most violated one, relative to the norm of its row of the inverse.
        p, steepest, slope = -1, 0.0, 0.0
        for r in range(m):
            j = basis[r]
            excess = max(x[j] - upper[j], lower[j] - x[j])
            if excess > 1e-8 and excess * excess > steepest * edge[r]:
                p, steepest, slope = r, excess * excess / edge[r], excess
        if p < 0:
            status = SOLVED
            break
        leaving = basis[p]
        sign = 1.0 if x[leaving] > upper[leaving] else -1.0
        for j in range(n):
            alpha[j] = 0.0
        for r in range(m):
            rho = inverse[p, r]
            alpha[n + r] = -rho
            if abs(rho) > 1e-14:
                for j in range(n):
                    alpha[j] += rho * matrix[r, j]
        # `alpha` is the pivot row. Each column that can reduce the violation gives a breakpoint.
        count, reach, farthest = np.int64(0), 0.0, 0.0
        for j in range(n + m):
            toward = sign * alpha[j] * (1.0 if x[j] == lower[j] else -1.0)
            index[count] = j
            count += (toward > 1e-9) & (upper[j] > lower[j]) & (not basic[j])
        for k in range(count):
            j = index[k]
            ratio[k] = abs(reduced[j] / alpha[j])
            drop[k] = abs(alpha[j]) * (upper[j] - lower[j])
            reach += drop[k]
            farthest = max(farthest, ratio[k])
        if reach < slope - 1e-9:
            # The program is infeasible, so follow the dual ray until the bound is negative.
            length = farthest + (abs(bound) + slope * farthest + 2.0) / (slope - reach)
            for r in range(m):
                duals[r] = reduced[n + r] + sign * length * alpha[n + r]
            return CUT_OFF
        if count == 0:
            break
        # The columns whose breakpoints are passed flip to their other bound, and column q enters.
        passed = _long_step(ratio, drop, index, count, slope)
        q = index[passed]
        theta = reduced[q] / alpha[q]
        bound -= slope * ratio[passed]
        for r in range(m):
            shift[r] = 0.0
        for k in range(passed):
            j = index[k]
            bound += drop[k] * (ratio[passed] - ratio[k])
            other = upper[j] if x[j] == lower[j] else lower[j]
            if j < n:
                for r in range(m):
                    shift[r] += matrix[r, j] * (other - x[j])
            else:
                shift[j - n] -= other - x[j]
            x[j] = other
        for j in range(n + m):
            reduced[j] = 0.0 if basic[j] else reduced[j] - theta * alpha[j]
        reduced[q], reduced[leaving] = 0.0, -theta
        for r in range(m):
            drop[r] = matrix[r, q] if q < n else -1.0 if r == q - n else 0.0
        for r in range(m):
            moved = entering = 0.0
            for k in range(m):
                moved += inverse[r, k] * shift[k]
                entering += inverse[r, k] * drop[k]
            x[basis[r]] -= moved
            column[r] = entering
        # Update the basic values, the inverse and its rows' norms.
        target = upper[leaving] if sign > 0 else lower[leaving]
        step = (x[leaving] - target) / column[p]
        for k in range(m):
            shift[k] = inverse[p, k] / column[p]
        for r in range(m):
            x[basis[r]] -= step * column[r]
            factor = column[r] - 1.0 if r == p else column[r]
            if factor != 0.0:
                norm = 0.0
                for k in range(m):
                    value = inverse[r, k] - factor * shift[k]
                    inverse[r, k] = value
                    norm += value * value
                edge[r] = norm
        x[leaving] = target
        x[q] += step
        basis[p], basic[q], basic[leaving] = q, True, False
    for r in range(m):
        duals[r] = reduced[n + r]
    return status


@kernel()
def _copy(source: Floats, destination: Floats) -> None:
    # Slice assignment would triple the compile time.
    for k in range(source.size):
        destination[k] = source[k]


@kernel("i8(f8[:,::1], f8[::1], f8[::1], f8[::1], i8[::1], f8[:,::1], f8[::1], f8[::1], f8, i8, "
      "b1[::1])")  # fmt: skip
def branch(
    matrix: Floats, cost: Floats, lower: Floats, upper: Floats, basis: Ints, inverse: Floats,
    reduced: Floats, x: Floats, target: float, max_nodes: int, stop: Bools,
) -> int:  # fmt: skip
    """Search depth first for a 0/1 point `x` worth `target`.

    Return FOUND, EXHAUSTED if there is none, or UNFINISHED.
    Another thread ends the search by setting `stop[0]`.
    """
    m, n = matrix.shape
    depth_limit = min(n + 1, 4_000_000 // (m * m + 3 * (n + m)) + 1)
    saved = np.empty((depth_limit, 3, n + m))
    saved_inverse = np.empty((depth_limit, m * m))
    saved_basis = np.empty((depth_limit, m), np.int64)
    flat = inverse.reshape(m * m)
    duals, exact = np.empty(m), np.empty(n)
    # Pseudocosts: how far the bound fell for each unit by which a column was rounded down or up.
    fall, trials = np.full((n, 2), 1e-3), np.full((n, 2), 1e-3)
    # For each open branch: its column, its side, how far it rounds, and its parent's room.
    made = np.empty((depth_limit + 1, 4))
    last, side, distance, parent = -1, 0, 1.0, 0.0
    depth, complete = 0, True
    for _ in range(max_nodes):
        if stop[0]:
            break
        status = pivot(matrix, lower, upper, basis, inverse, reduced, x, duals,
                       target - 1e-3, 20 * m + 100)  # fmt: skip
        room = lagrangian(matrix, cost, lower, upper, duals, exact) - target + SAFETY
        if last >= 0:
            fall[last, side] += max(parent - max(room, 0.0), 0.0) / distance
            trials[last, side] += 1.0
        choice = -1
        if room >= 0.0 and status == SOLVED:
            best = 0.0
            for j in range(n):
                if lower[j] == upper[j]:
                    continue
                if abs(exact[j]) > room:
                    lower[j] = upper[j] = 1.0 if exact[j] > 0.0 else 0.0
                elif 1e-7 < x[j] < 1.0 - 1e-7:
                    down = x[j] * (fall[j, 0] / trials[j, 0] + 1e-4)
                    up = (1.0 - x[j]) * (fall[j, 1] / trials[j, 1] + 1e-4)
                    if down * up > best:
                        choice, best = j, down * up
            if choice < 0:
                return FOUND
        if choice >= 0 and depth < depth_limit:
            last, side, parent = choice, 1 if x[choice] > 0.5 else 0, room
            distance = abs(side - x[choice])
            lower[choice] = upper[choice] = 1 - side
            _copy(lower, saved[depth, 0])
            _copy(upper, saved[depth, 1])
            _copy(reduced, saved[depth, 2])
            _copy(flat, saved_inverse[depth])
            for r in range(m):
                saved_basis[depth, r] = basis[r]
            made[depth, 0], made[depth, 1] = choice, 1 - side
            made[depth, 2], made[depth, 3] = 1.0 - distance, room
            lower[choice] = upper[choice] = side
            depth += 1
            continue
        complete = complete and room < 0.0
        if depth == 0:
            return EXHAUSTED if complete else UNFINISHED
        depth -= 1
        _copy(saved[depth, 0], lower)
        _copy(saved[depth, 1], upper)
        _copy(saved[depth, 2], reduced)
        _copy(saved_inverse[depth], flat)
        for r in range(m):
            basis[r] = saved_basis[depth, r]
        last, side = int(made[depth, 0]), int(made[depth, 1])
        distance, parent = made[depth, 2], made[depth, 3]
    return UNFINISHED


@kernel("void(f8[::1], f8[::1], f8[::1], f8[::1], i8, f8, f8[::1], f8[::1])")
def limits(
    lower: Floats, upper: Floats, margin: Floats, step: Floats, size: int, tolerance: float,
    low: Floats, high: Floats,
) -> None:  # fmt: skip
    """Fill `low` and `high` with the ranges at `size`, rounded inward to multiples of `step`."""
    for r in range(len(lower)):
        a, b = lower[r] - margin[r] * size, upper[r] + margin[r] * size
        if step[r] > 0.0:
            a = np.ceil((a - tolerance) / step[r]) * step[r]
            b = np.floor((b + tolerance) / step[r]) * step[r]
        low[r], high[r] = a - tolerance, b + tolerance


@kernel("i8(f8[::1], f8[::1], f8[::1], f8[::1], i8, f8, f8[::1], f8)")
def largest_size(
    lower: Floats, upper: Floats, margin: Floats, step: Floats, size: int, tolerance: float,
    duals: Floats, bound: float,
) -> int:  # fmt: skip
    """Return the largest size that `duals` allow, given that they prove `bound` at `size`."""
    m = len(duals)
    low, high = np.empty(m), np.empty(m)
    rest = 0.0
    for candidate in range(size, 0, -1):
        limits(lower, upper, margin, step, candidate, tolerance, low, high)
        total = 0.0
        for r in range(m):
            limit = high[r] if duals[r] > 0.0 else low[r]
            if np.isfinite(limit):
                total += duals[r] * limit
        if candidate == size:
            rest = bound - total
        if rest + total >= candidate:
            return candidate
    return 0


@kernel("Tuple((i8, f8))(f8[:,::1], f8[::1], f8[::1], f8[::1], i8[::1], f8[:,::1], f8[::1], "
      "f8[::1], f8[::1], f8[::1], UniTuple(f8[::1], 4), i8, f8)")  # fmt: skip
def descend(
    matrix: Floats, cost: Floats, lower: Floats, upper: Floats, basis: Ints, inverse: Floats,
    reduced: Floats, x: Floats, duals: Floats, exact: Floats,
    rows: tuple[Floats, Floats, Floats, Floats], size: int, tolerance: float,
) -> tuple[int, float]:  # fmt: skip
    """Return the largest size, up to `size`, that the relaxation allows, and its bound there.

    `rows` are the arguments of `limits`, all finite. The reduced costs are left in `exact`.
    """
    m, n = matrix.shape
    bound = -1.0
    while size > 0:
        limits(rows[0], rows[1], rows[2], rows[3], size, tolerance, lower[n:], upper[n:])
        for r in range(m):
            if lower[n + r] > upper[n + r]:
                return 0, -1.0
        pivot(
            matrix, lower, upper, basis, inverse, reduced, x, duals, 0.9 * size - 1, 100 * m + 1000
        )
        bound = lagrangian(matrix, cost, lower, upper, duals, exact)
        smaller = largest_size(
            rows[0], rows[1], rows[2], rows[3], size, tolerance, duals, bound + SAFETY
        )
        if smaller == size:
            break
        size = smaller
    return size, bound
