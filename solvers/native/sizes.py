"""Row ranges that widen with the size of the match."""

import numpy as np
from numba import njit

from matchwright.solvers.arrays import Floats


@njit("void(f8[::1], f8[::1], f8[::1], f8[::1], i8, f8, f8[::1], f8[::1])", cache=True)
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


@njit("i8(f8[::1], f8[::1], f8[::1], f8[::1], i8, f8, f8[::1], f8)", cache=True)
def largest_size(
    lower: Floats, upper: Floats, margin: Floats, step: Floats, size: int, tolerance: float,
    duals: Floats, bound: float,
) -> int:  # fmt: skip
    """The largest size not ruled out by `duals`, which prove `bound` with the ranges at `size`."""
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
