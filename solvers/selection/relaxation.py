"""The linear relaxation of a selection, with the row ranges of one size at a time."""

import numpy as np

from matchwright.solvers.arrays import Floats
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import TOLERANCE, Rows
from matchwright.solvers.run import Run
from matchwright.solvers.selection import simplex

# Matrix entries that one call to a kernel may touch, so that a stop is noticed in time.
_SLICE, _BRIEF = 300_000_000, 100_000


class Simplex:
    """The state of the compiled simplex method on one matrix, kept between solves."""

    def __init__(self, matrix: Floats, cost: Floats, seed: int) -> None:
        m, n = matrix.shape
        self.matrix, self.cost = matrix, cost
        self.lower, self.upper = np.zeros(n + m), np.ones(n + m)
        self.basis, self.inverse = np.arange(n, n + m), -np.eye(m)
        self.x, self.duals = np.zeros(n + m), np.zeros(m)
        # Equal costs would stall the method; the nudge is too small to move a bound.
        nudge = (np.arange(n) + seed % 1000) ** 2 * 0.6180339887498949 % 1.0 - 0.5
        self.reduced = np.concatenate([cost + min(1e-7, 0.01 / max(n, 1)) * nudge, self.duals])
        self._reach: Floats | None = None

    def set_ranges(self, low: Floats, high: Floats) -> None:
        n = len(self.cost)
        if not np.isfinite(high - low).all():
            if self._reach is None:
                self._reach = np.array([np.abs(row).sum() for row in self.matrix]) + 1.0
            low, high = (
                np.where(np.isfinite(low), low, np.minimum(high, 0.0) - self._reach),
                np.where(np.isfinite(high), high, np.maximum(low, 0.0) + self._reach),
            )
        self.lower[n:], self.upper[n:] = low, high

    def solve(self, cutoff: float, run: Run, reduced: Floats) -> float:
        """Return the proven bound, and fill `reduced`. May stop once it is below `cutoff`."""
        pivots = max(20, _SLICE // max(self.matrix.size, 1))
        allowed = 100 * len(self.basis) + 1000
        for _ in range(0, allowed, pivots):
            status = simplex.pivot(
                self.matrix, self.lower, self.upper, self.basis, self.inverse, self.reduced,
                self.x, self.duals, cutoff, min(pivots, allowed),
            )  # fmt: skip
            if status != simplex.UNFINISHED or run.stopped:
                break
        return simplex.lagrangian(
            self.matrix, self.cost, self.lower, self.upper, self.duals, reduced
        )

    def branch(self, target: float, nodes: int, run: Run) -> int:
        """Branch and bound, which uses up the state. A point that it finds is left in `x`."""
        return run.watch(
            lambda stop: simplex.branch(
                self.matrix, self.cost, self.lower, self.upper, self.basis, self.inverse,
                self.reduced, self.x, target, nodes, stop,
            ),
            brief=nodes * self.matrix.size < _SLICE // 30,
        )  # fmt: skip


class Relaxation:
    """After `solve`: the `bound`, a fractional point `x`, the `duals` and the `reduced` costs."""

    def __init__(self, rows: Rows, cost: Floats, seed: int) -> None:
        self.rows, self.cost = rows, cost
        self.bound = float(cost.sum())
        self.x, self.duals, self.reduced = np.ones(len(cost)), np.zeros(len(rows)), cost.copy()
        self._simplex = None
        self._solved_at = -1
        if isinstance(rows.matrix, np.ndarray):
            self._simplex = Simplex(rows.matrix, cost, seed)
            self.x, self.duals = self._simplex.x[: len(cost)], self._simplex.duals

    def solve(self, size: int, run: Run, cutoff: float = -1.0) -> None:
        """Relax with the ranges at `size`; the bound then covers every match up to that size."""
        if size == self._solved_at:
            return
        low, high = self.rows.limits(size)
        if (low > high).any():
            self._fail()
        elif self._simplex is not None:
            self._simplex.set_ranges(low, high)
            self.bound = self._simplex.solve(cutoff, run, self.reduced)
        else:
            program = LinearProgram(self.cost, self.rows.matrix, low, high, maximize=True)
            solution = run.solve_relaxation(program)
            if solution.status == "infeasible":
                self._fail()
            else:
                if solution.x is not None and solution.duals is not None:
                    self.x, self.duals = solution.x, solution.duals
                self.bound, self.reduced = program.price(self.duals)
        self._solved_at = size if self.bound >= size else -1

    def _fail(self) -> None:
        self.bound, self.duals[:] = -1.0, 0.0

    def largest(self, size: int, run: Run) -> int:
        """The largest size up to `size` that the relaxation, with rounded ranges, reaches."""
        rows, state = self.rows, self._simplex
        finite = np.isfinite(rows.upper - rows.lower).all()
        if state and not run.top and state.matrix.size <= _BRIEF and finite:
            # One call without the GIL, since there are thousands of such small problems.
            size, self.bound = simplex.descend(
                state.matrix, state.cost, state.lower, state.upper, state.basis, state.inverse,
                state.reduced, state.x, state.duals, self.reduced,
                (rows.lower, rows.upper, rows.margin, rows.step), size, TOLERANCE,
            )  # fmt: skip
            self._solved_at = size if self.bound >= size > 0 else -1
            return size
        while size > 0:
            # Solving far past the point that rules this size out would be wasted.
            self.solve(size, run, cutoff=0.9 * size - 1)
            smaller = simplex.largest_size(
                rows.lower, rows.upper, rows.margin, rows.step, size, TOLERANCE,
                self.duals, self.bound + simplex.SAFETY,
            )  # fmt: skip
            if smaller == size or run.stopped:
                return smaller
            size = smaller
        return 0
