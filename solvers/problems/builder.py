"""Building a `LinearProgram` from blocks of variables and blocks of rows."""

from typing import Any

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Bools, Floats, Matrix
from matchwright.solvers.problems.program import LinearProgram, vector

Blocks = list[tuple[Matrix, int]]
"""Matrices of equal height that are summed, each with the index of its first variable."""


class Builder:
    """Collects variables and rows. A row may use only the variables that were added."""

    def __init__(self) -> None:
        self.lower: Floats = np.zeros(0)
        self.upper: Floats = np.zeros(0)
        self.integer: Bools = np.zeros(0, dtype=bool)
        self._rows: list[tuple[Blocks, Floats, Floats]] = []

    def columns(self, count: int, lower: Any = 0.0, upper: Any = 1.0, integer: bool = True) -> int:
        """Add variables, and return the position of the first."""
        self.lower = np.r_[self.lower, vector("lower", lower, count)]
        self.upper = np.r_[self.upper, vector("upper", upper, count)]
        self.integer = np.r_[self.integer, np.full(count, integer)]
        return len(self.lower) - count

    def rows(self, blocks: Blocks, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        """Add the rows `lower <= blocks @ x <= upper`."""
        height = blocks[0][0].shape[0]
        self._rows.append((blocks, vector("lower", lower, height), vector("upper", upper, height)))

    def matrix(self, blocks: Blocks) -> Matrix:
        """Return the blocks as one matrix on all the variables added so far."""
        parts = [(sparse.coo_array(block), first) for block, first in blocks]
        values = np.concatenate([part.data for part, _ in parts]).astype(np.float64)
        rows = np.concatenate([part.row for part, _ in parts])
        columns = np.concatenate([part.col.astype(np.int64) + first for part, first in parts])
        return sparse.csr_array((values, (rows, columns)), (parts[0][0].shape[0], len(self.lower)))

    def program(self) -> LinearProgram:
        """Return the program, with all costs at zero."""
        blocks, low, high = zip(*self._rows, strict=True)
        matrix = sparse.vstack([self.matrix(own) for own in blocks], format="csc")
        ranges = np.concatenate(low), np.concatenate(high)
        return LinearProgram(0.0, matrix, *ranges, self.lower, self.upper, self.integer)
