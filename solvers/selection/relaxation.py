"""The linear relaxation of a selection, which bounds its size.

    maximize cost @ x  over 0 <= x <= 1  with  low(s) <= A @ x <= high(s)

The ranges depend on the size s, and never narrow as it grows. So if the optimum at s is below s, no
selection has that size, and the duals rule out some smaller sizes too. Dense rows go to our
compiled simplex method, and sparse ones to the backend.
"""

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Floats
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import TOLERANCE, Rows
from matchwright.solvers.run import Run
from matchwright.solvers.selection import simplex

# One call to a kernel touches at most this many matrix entries, so that a stop is noticed in time.
_ENTRIES_PER_CALL = 300_000_000


class Simplex:
    """The state of the compiled simplex method on one matrix, kept between solves."""

    def __init__(self, matrix: Floats, cost: Floats, seed: int) -> None:
        m, n = matrix.shape
        self.matrix = matrix
        self.cost = cost
        self.lower, self.upper = np.zeros(n + m), np.ones(n + m)
        self.basis = np.arange(n, n + m)
        self.inverse = -np.eye(m)
        self.x = np.zeros(n + m)
        self.duals = np.zeros(m)
        # Equal costs would stall the method; the nudge is too small to move a bound.
        nudge = (np.arange(n) + seed % 1000) ** 2 * 0.6180339887498949 % 1.0 - 0.5
        self.reduced = np.concatenate([cost + min(1e-7, 0.01 / max(n, 1)) * nudge, self.duals])
        self._extreme: Floats | None = None
        """For each row, a value that its activity cannot reach with either sign."""

    def set_ranges(self, low: Floats, high: Floats) -> None:
        """Set the rows' ranges. The kernels need finite ones, so infinite limits are replaced."""
        n = len(self.cost)
        if not np.isfinite(high - low).all():
            if self._extreme is None:
                self._extreme = np.array([np.abs(row).sum() for row in self.matrix]) + 1.0
            low, high = (
                np.where(np.isfinite(low), low, np.minimum(high, 0.0) - self._extreme),
                np.where(np.isfinite(high), high, np.maximum(low, 0.0) + self._extreme),
            )
        self.lower[n:], self.upper[n:] = low, high

    def solve(self, cutoff: float, run: Run, reduced: Floats) -> float:
        """Return a proven bound and fill `reduced`. Stop early at a bound under `cutoff`."""
        pivots = max(20, _ENTRIES_PER_CALL // max(self.matrix.size, 1))
        allowed = 100 * len(self.basis) + 1000
        for _ in range(0, allowed, pivots):
            status = simplex.pivot(
                self.matrix,
                self.lower,
                self.upper,
                self.basis,
                self.inverse,
                self.reduced,
                self.x,
                self.duals,
                cutoff,
                min(pivots, allowed),
            )
            if status != simplex.UNFINISHED or run.stopped:
                break
        return simplex.lagrangian(
            self.matrix, self.cost, self.lower, self.upper, self.duals, reduced
        )

    def branch(self, target: float, nodes: int, run: Run) -> int:
        """Search for a 0/1 point worth `target`, and return the status of `simplex.branch`.

        A point that it finds is left in `x`. The state cannot be used again afterwards.
        """
        return run.watch(
            lambda stop: simplex.branch(
                self.matrix,
                self.cost,
                self.lower,
                self.upper,
                self.basis,
                self.inverse,
                self.reduced,
                self.x,
                target,
                nodes,
                stop,
            ),
            brief=nodes * self.matrix.size < _ENTRIES_PER_CALL // 30,
        )


class Relaxation:
    """After `solve`, it holds the `bound`, a fractional point `x`, `duals` and `reduced` costs."""

    def __init__(self, rows: Rows, cost: Floats, seed: int) -> None:
        self.rows = rows
        self.cost = cost
        self.bound = float(cost.sum())
        self.x = np.ones(len(cost))
        self.duals = np.zeros(len(rows))
        self.reduced = cost.copy()
        self._simplex = None
        self._solved_at = -1
        if isinstance(rows.matrix, np.ndarray):
            self._simplex = Simplex(rows.matrix, cost, seed)
            self.x, self.duals = self._simplex.x[: len(cost)], self._simplex.duals

    def solve(self, size: int, run: Run, cutoff: float = -1.0) -> None:
        """Solve with the ranges at `size`. The bound then covers all selections up to that size."""
        if size == self._solved_at:
            return
        low, high = self.rows.limits(size)
        if (low > high).any():
            self._set_infeasible()
        elif self._simplex is not None:
            self._simplex.set_ranges(low, high)
            self.bound = self._simplex.solve(cutoff, run, self.reduced)
        else:
            program = LinearProgram(self.cost, self.rows.matrix, low, high, maximize=True)
            solution = run.solve_relaxation(program)
            if solution.status == "infeasible":
                self._set_infeasible()
            else:
                if solution.x is not None and solution.duals is not None:
                    self.x, self.duals = solution.x, solution.duals
                self.bound, self.reduced = program.price(self.duals)
        self._solved_at = size if self.bound >= size else -1

    def _set_infeasible(self) -> None:
        self.bound = -1.0
        self.duals[:] = 0.0

    def largest(self, size: int, run: Run) -> int:
        """Return the largest size, up to `size`, that the relaxation does not rule out."""
        rows, state = self.rows, self._simplex
        finite = np.isfinite(rows.upper - rows.lower).all()
        if state and not run.top and state.matrix.size <= thresholds.ONE_CALL_ENTRIES and finite:
            # There may be thousands of these, so the loop below runs compiled, without the GIL.
            size, self.bound = simplex.descend(
                state.matrix,
                state.cost,
                state.lower,
                state.upper,
                state.basis,
                state.inverse,
                state.reduced,
                state.x,
                state.duals,
                self.reduced,
                (rows.lower, rows.upper, rows.margin, rows.step),
                size,
                TOLERANCE,
            )
            self._solved_at = size if self.bound >= size > 0 else -1
            return size
        while size > 0:
            # Solving far past the point that rules this size out would be wasted.
            self.solve(size, run, cutoff=0.9 * size - 1)
            smaller = simplex.largest_size(
                rows.lower,
                rows.upper,
                rows.margin,
                rows.step,
                size,
                TOLERANCE,
                self.duals,
                self.bound + simplex.SAFETY,
            )
            if smaller == size or run.stopped:
                return smaller
            size = smaller
        return 0
