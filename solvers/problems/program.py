"""Linear and mixed-integer programs as sparse arrays."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, Matrix, dot
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.export import mps_lines, write_lines


@dataclass(frozen=True, eq=False, init=False, repr=False)
class LinearProgram:
    """Optimize `cost @ x` with `row_lower <= matrix @ x <= row_upper`, `lower <= x <= upper`.

    A scalar stands for the same value in every row or column. By default the variables are 0/1
    and the objective is minimized.
    """

    cost: Floats
    matrix: Matrix
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    maximize: bool

    def __init__(
        self,
        cost: Any,
        matrix: Matrix,
        row_lower: Any = -np.inf,
        row_upper: Any = np.inf,
        lower: Any = 0.0,
        upper: Any = 1.0,
        integer: Any = True,
        maximize: bool = False,
    ) -> None:
        from scipy import sparse

        matrix = sparse.csc_array(matrix, dtype=np.float64)
        if not matrix.has_canonical_format:  # HiGHS refuses an entry that is given twice
            matrix = matrix.copy()
            matrix.sum_duplicates()
        m, n = matrix.shape
        fields = {
            "cost": vector("cost", cost, n),
            "matrix": matrix,
            "row_lower": vector("row_lower", row_lower, m),
            "row_upper": vector("row_upper", row_upper, m),
            "lower": vector("lower", lower, n),
            "upper": vector("upper", upper, n),
            "integer": vector("integer", integer, n).astype(bool),
            "maximize": maximize,
        }
        if not (np.isfinite(fields["cost"]).all() and np.isfinite(matrix.data).all()):
            raise SpecError("cost and matrix must be finite. Forbid a variable by its upper bound.")
        self.__dict__.update(fields)

    def __repr__(self) -> str:
        m, n = self.matrix.shape
        return (
            f"<LinearProgram: {'maximize' if self.maximize else 'minimize'}, {n:,} variables "
            f"({self.integer.sum():,} integer), {m:,} rows, {self.matrix.nnz:,} nonzeros>"
        )

    def replace(self, **changes: Any) -> "LinearProgram":
        """Return a copy with some fields changed."""
        return LinearProgram(**{**self.__dict__, **changes})

    def relaxed(self) -> "LinearProgram":
        """Return the same program without integrality."""
        return self.replace(integer=False)

    def keep(self, columns: Ints) -> "LinearProgram":
        """Return the program on `columns` alone, with all other variables at zero."""
        parts = {k: getattr(self, k)[columns] for k in ("cost", "lower", "upper", "integer")}
        return self.replace(matrix=self.matrix[:, columns], **parts)

    def reordered(self, rows: Ints, columns: Ints) -> "LinearProgram":
        """Return the same program with its rows and columns in these orders."""
        ranges = {k: getattr(self, k)[rows] for k in ("row_lower", "row_upper")}
        return self.replace(matrix=self.matrix[rows].sorted_indices(), **ranges).keep(columns)

    def with_rows(
        self, matrix: Matrix, lower: Any = -np.inf, upper: Any = np.inf
    ) -> "LinearProgram":
        """Return the program with the further rows `lower <= matrix @ x <= upper`."""
        from scipy import sparse

        extra = sparse.csc_array(matrix)
        return self.replace(
            matrix=sparse.vstack([self.matrix, extra], format="csc"),
            row_lower=np.r_[self.row_lower, vector("lower", lower, extra.shape[0])],
            row_upper=np.r_[self.row_upper, vector("upper", upper, extra.shape[0])],
        )

    @property
    def open_ended(self) -> bool:
        """Whether some variable lacks a lower or an upper bound."""
        return not np.isfinite(self.upper - self.lower).all()

    def snapped(self, x: Floats) -> Floats:
        """Return `x` with its integer variables rounded."""
        return np.where(self.integer, np.round(x), x)

    def write_mps(self, path: str | os.PathLike[str]) -> None:
        """Write free MPS. The variables are named x0, x1, ... and the rows r0, r1, ..."""
        write_lines(path, mps_lines(self))

    def violation(self, x: Floats) -> float:
        """Return the most by which `x` misses a row, a bound or an integer value."""
        activity = self.matrix @ x
        misses = (
            self.row_lower - activity,
            activity - self.row_upper,
            self.lower - x,
            x - self.upper,
            np.abs(x - np.round(x))[self.integer],
        )
        return float(max(miss.max(initial=0.0) for miss in misses))

    def price(self, duals: Floats) -> tuple[float, Floats]:
        """Return the Lagrangian bound that `duals` prove, and the reduced costs.

        The bound is valid for any duals, however inexact they are.
        """
        sign = 1.0 if self.maximize else -1.0
        limit = np.where(sign * duals > 0, self.row_upper, self.row_lower)
        usable = np.isfinite(limit)
        reduced = self.cost - self.matrix.T @ np.where(usable, duals, 0.0)
        moving = reduced != 0
        best = np.where(sign * reduced > 0, self.upper, self.lower)
        return dot(duals[usable], limit[usable]) + dot(reduced[moving], best[moving]), reduced


def vector(name: str, value: Any, length: int) -> Floats:
    """Return `value` as `length` floats, repeating a scalar. `name` is used in errors."""
    values = np.asarray(value, dtype=np.float64)
    if values.ndim == 0:
        values = np.full(length, values)
    if values.shape != (length,):
        raise SpecError(f"{name} has shape {values.shape}. Give one number, or {length} of them.")
    if np.isnan(values).any():
        raise SpecError(f"{name} holds NaN. Use inf for a missing bound.")
    return values
