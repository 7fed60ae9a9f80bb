"""Side constraints: requirements on which items are chosen, whatever their partners are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Bools, Floats, Ints, Matrix, dense
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.program import vector

TOLERANCE = 1e-9


class Rows:
    """Linear side constraints on the 0/1 vector x of chosen units.

        lower - margin * n  <=  matrix @ x  <=  upper + margin * n

    n is the size of the match: its number of treated units or, if it has no fixed ratio, of all
    units. `step` declares that a row's value is a multiple of it in every match, which tightens the
    bounds. A scalar stands for the same value in every row. Keep coefficients near 1, because rows
    hold to an absolute tolerance of 1e-9.
    """

    __slots__ = ("lower", "margin", "matrix", "step", "upper")

    def __init__(
        self,
        matrix: Matrix,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        margin: Any = 0.0,
        step: Any = 0.0,
    ) -> None:
        if hasattr(matrix, "tocsc"):
            from scipy import sparse

            matrix = sparse.csc_array(matrix, dtype=np.float64)
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
            entries = matrix.data
        else:
            matrix = entries = np.atleast_2d(np.asarray(matrix, dtype=np.float64))
        m = matrix.shape[0]
        self.matrix: Matrix = matrix
        self.lower, self.upper = vector("lower", lower, m), vector("upper", upper, m)
        self.margin, self.step = vector("margin", margin, m), vector("step", step, m)
        if not np.isfinite(entries).all():
            raise SpecError("The matrix of Rows must be finite.")
        if (self.margin < 0).any() or (self.step < 0).any():
            raise SpecError("margin and step cannot be negative. Move the term into the matrix.")

    def __len__(self) -> int:
        return len(self.lower)

    def _select(self, matrix: Matrix, rows: Bools | slice) -> "Rows":
        # Skips validation: this runs for each of thousands of subproblems.
        new = Rows.__new__(Rows)
        new.matrix, new.lower, new.upper = matrix, self.lower[rows], self.upper[rows]
        new.margin, new.step = self.margin[rows], self.step[rows]
        return new

    def only(self, rows: Bools) -> "Rows":
        """Return the rows that the mask `rows` selects."""
        return self._select(self.matrix[rows], rows)

    def take(self, items: Ints) -> "Rows":
        """Return the constraints on the columns `items`, given that no other item is chosen.

        If the matrix is sparse, rows that are then empty and always hold are dropped.
        """
        if isinstance(self.matrix, np.ndarray):
            return self._select(self.matrix.take(items, axis=1), slice(None))
        matrix = self.matrix[:, items]
        needed = (self.lower > 0) | (self.upper < 0)
        needed[matrix.indices] = True
        matrix = matrix[np.flatnonzero(needed)]
        return self._select(dense(matrix) if _suits_dense(matrix.shape) else matrix, needed)

    def limits(self, size: int) -> tuple[Floats, Floats]:
        """Return the range of each row in a match of `size`. It never narrows as `size` grows."""
        low, high = np.empty((2, len(self.lower)))
        _limits_kernel()(self.lower, self.upper, self.margin, self.step, size, TOLERANCE, low, high)
        return low, high

    def hold(self, chosen: Bools, size: int) -> bool:
        """Return whether the items `chosen` satisfy every row in a match of `size`."""
        activity = self.matrix @ chosen.astype(np.float64)
        low, high = self.limits(size)
        return bool(((activity >= low - TOLERANCE) & (activity <= high + TOLERANCE)).all())

    def linear(
        self, largest: int | None, free: Ints | None = None, fixed: Bools | None = None
    ) -> tuple[Matrix, Floats, Floats]:
        """Return a matrix and its row ranges, on the `free` items and a last variable, the size.

        The items in `fixed` count as chosen. If the `largest` possible size is given, each row with
        a step and a margin is repeated with its rounded range at that size, which is a valid cut.
        """
        from scipy import sparse

        matrix = sparse.csr_array(self.matrix if free is None else self.matrix[:, free])
        base = np.zeros(len(self)) if fixed is None else self.matrix @ fixed.astype(np.float64)
        grows = self.margin > 0
        endless = np.full(len(self), np.inf)
        # Each part is a choice of rows, the sign of their margin's term, and their range.
        parts = [
            (~grows, 0.0, self.lower, self.upper),
            (grows & np.isfinite(self.upper), -1.0, -endless, self.upper),
            (grows & np.isfinite(self.lower), 1.0, self.lower, endless),
        ]
        if largest is not None:
            low, high = self.limits(largest)
            parts.append((grows & (self.step > 0), 0.0, low + TOLERANCE, high - TOLERANCE))
        rows = np.concatenate([np.flatnonzero(part[0]) for part in parts])
        last = np.concatenate([sign * self.margin[use] for use, sign, _, _ in parts])
        return (
            sparse.hstack([matrix[rows], sparse.csr_array(last[:, None])], format="csc"),
            np.concatenate([low[use] for use, _, low, _ in parts]) - base[rows],
            np.concatenate([high[use] for use, _, _, high in parts]) - base[rows],
        )


@cache
def _limits_kernel() -> Callable[..., None]:
    """Return the kernel behind `Rows.limits`, which is imported when first needed."""
    from matchwright.solvers.selection.simplex import limits

    return limits


def _suits_dense(shape: tuple[int, int]) -> bool:
    return shape[0] <= thresholds.DENSE_ROWS and shape[0] * shape[1] <= thresholds.DENSE_ENTRIES


def stack(blocks: Sequence[Rows], items: int) -> Rows:
    """Join blocks of rows on `items` items into one, which is dense if that is faster."""
    from scipy import sparse

    blocks = [*blocks] or [Rows(np.zeros((0, items)))]
    if _suits_dense((sum(map(len, blocks)), items)):
        matrix = np.vstack([dense(block.matrix) for block in blocks])
    else:
        matrix = sparse.vstack([sparse.csr_array(block.matrix) for block in blocks], format="csc")
    names = ("lower", "upper", "margin", "step")
    return Rows(matrix, *(np.concatenate([getattr(b, name) for b in blocks]) for name in names))


def indicators(codes: Ints, values: Any, count: int | None = None) -> Matrix:
    """Return a sparse matrix that holds `values[j]` in row `codes[j]` of each column j."""
    from scipy import sparse

    n = len(codes)
    shape = (int(codes.max(initial=-1)) + 1 if count is None else count, n)
    return sparse.csc_array((vector("values", values, n).copy(), codes, np.arange(n + 1)), shape)


@dataclass(frozen=True, eq=False)
class MeanGaps:
    """Limits on the difference between two groups' weighted means, one for each row of `values`.

    They are not linear, because each mean divides by its own group's total weight. To compare two
    of several groups, `treated` marks one of the two, and the other groups' items have no weight.
    """

    values: Floats
    weights: Floats
    tolerance: Floats
    treated: Bools | None = None

    def around(self, treated: Ints, control: Ints) -> Rows:
        """Return the limits as linear rows on `control`, if exactly `treated` are matched."""
        weights = np.zeros(len(self.weights))
        weights[control] = self.weights[control]
        mean = self.values[:, treated] @ self.weights[treated] / self.weights[treated].sum()
        centred = self.values - mean[:, None]
        sides = [(sign * centred - self.tolerance[:, None]) * weights for sign in (1, -1)]
        return Rows(np.vstack(sides), upper=0)

    def hold(self, treated: Ints, control: Ints) -> bool:
        """Return whether these two samples satisfy every limit."""
        if self.treated is not None:
            items = np.r_[treated, control]
            treated, control = items[self.treated[items]], items[~self.treated[items]]
        means = [
            self.values[:, s] @ self.weights[s] / self.weights[s].sum() for s in (treated, control)
        ]
        return bool((np.abs(means[0] - means[1]) <= self.tolerance + TOLERANCE).all())


@dataclass(frozen=True, eq=False)
class Means:
    """Weighted means, one for each row of `values`, that should be alike in both groups.

    They should also be near `target`, if there is one. Each difference is measured in units of its
    `tolerance`. These are aims for balancing, and not constraints.
    """

    values: Floats
    weights: Floats
    tolerance: Floats
    target: Floats | None = None


Separator = Callable[[Ints], Rows | None]
"""Lazy constraints: given the chosen items, it returns rows that they violate, or None."""

Requirement = Rows | MeanGaps | Separator
