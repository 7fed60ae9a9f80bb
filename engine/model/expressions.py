"""Linear expressions in what a match decides, and inequalities between them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.solvers.arrays import Floats, Matrix, dense
from matchwright.solvers.errors import SpecError


@dataclass(frozen=True, eq=False)
class Atom:
    """A vector of `width` quantities that expressions are linear in.

    | kind        | quantities                                        | detail                 |
    |-------------|---------------------------------------------------|------------------------|
    | `given`     | a number that the group sizes fix                 |                        |
    | `count`     | the matched treated, or the matched controls      |                        |
    | `chosen`    | 0 or 1 for each item of the level                 |                        |
    | `cost`      | the total of a metric over the pairs              | None: the model's own  |
    | `differing` | the pairs whose two items differ in category      | the categories         |
    | `variables` | the formulation's own                             | lower, upper, integer  |
    | `absolute`  | absolute values                                   | their expression       |
    """

    kind: str
    width: int = 1
    detail: Any = None


# Atoms are compared by identity, so each of these is a quantity of its own.
ONE = Atom("given")
ALL_TREATED = Atom("given")
"""The number of treated items that could be matched."""
ALL_CONTROLS = Atom("given")
"""The number of controls that could be matched."""
MOST_SETS = Atom("given")
"""The largest number of matched sets that the sizes of the groups allow."""
TREATED = Atom("count")
"""The number of matched treated items."""
CONTROLS = Atom("count")
"""The number of matched controls."""
DISTANCE = Atom("cost")
"""The total of the model's own distance over the pairs."""


class Expression:
    """A quantity that is linear in the match, or a vector of such quantities.

    Its value is the sum, over `terms`, of a coefficient matrix times an atom. Expressions can be
    added, scaled, indexed and multiplied by a matrix on the left. Comparing two with <=, >= or ==
    gives an `Inequality`.
    """

    __array_ufunc__ = None  # so that numpy leaves `array * expression` to us

    def __init__(self, terms: dict[Atom, Matrix], length: int = 1) -> None:
        self.terms = terms
        self._length = length

    @staticmethod
    def of(value: Any) -> "Expression":
        """Convert an atom, a number or a vector of numbers to an expression."""
        if isinstance(value, Expression):
            return value
        if isinstance(value, Atom):
            from scipy.sparse import eye_array

            one = np.ones((1, 1)) if value.width == 1 else eye_array(value.width, format="csr")
            return Expression({value: one}, value.width)
        numbers = _numbers(value)
        return Expression({ONE: numbers[:, None]}, len(numbers))

    def __len__(self) -> int:
        return self._length

    def __repr__(self) -> str:
        return f"<Expression of length {len(self):,}>"

    def _mapped(self, change: Callable[[Matrix], Matrix], length: int) -> "Expression":
        """Return the expression with `change` applied to each coefficient matrix."""
        return Expression({atom: change(matrix) for atom, matrix in self.terms.items()}, length)

    def _stretched(self, length: int) -> "Expression":
        """Broadcast a single quantity to `length` entries, as numpy would."""
        if length == 1 or len(self) == length:
            return self
        if len(self) != 1:
            raise SpecError(
                f"Expressions of lengths {len(self):,} and {length:,} cannot be combined."
            )
        return self[np.zeros(length, np.int64)]

    def __getitem__(self, key: Any) -> "Expression":
        rows = np.atleast_1d(np.arange(len(self))[key])
        return self._mapped(lambda matrix: matrix[rows], len(rows))

    def __add__(self, other: Any) -> "Expression":
        other = Expression.of(other)
        ours, theirs = self._stretched(len(other)), other._stretched(len(self))
        terms = dict(ours.terms)
        for atom, matrix in theirs.terms.items():
            terms[atom] = terms[atom] + matrix if atom in terms else matrix
        return Expression({a: m for a, m in terms.items() if abs(m).sum()}, len(ours))

    def __mul__(self, other: Any) -> "Expression":
        factors = _numbers(other)
        ours = self._stretched(len(factors))
        return ours._mapped(lambda m: _by_rows(m, np.resize(factors, len(ours))), len(ours))

    def __rmatmul__(self, other: Any) -> "Expression":
        left = other if hasattr(other, "tocsr") else np.atleast_2d(np.asarray(other, np.float64))
        if left.shape[1] != len(self):
            raise SpecError(f"The matrix needs a column for each of the {len(self):,} entries.")
        return self._mapped(lambda matrix: left @ matrix, left.shape[0])

    def sum(self) -> "Expression":
        """Return the total of the entries."""
        return np.ones(len(self)) @ self

    def __abs__(self) -> "Expression":
        return Expression.of(Atom("absolute", len(self), self))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __sub__(self, other: Any) -> "Expression":
        return self + -Expression.of(other)

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    def __truediv__(self, other: Any) -> "Expression":
        return self * (1 / _numbers(other))

    def __le__(self, other: Any) -> "Inequality":
        return Inequality(self - other)

    def __ge__(self, other: Any) -> "Inequality":
        return Inequality(other - self)

    def __eq__(self, other: Any) -> "Inequality":  # type: ignore[override]
        return Inequality(self - other, equal=True)

    def factor(self, atom: Atom) -> float:
        """Return the coefficient of `atom`, where it and the expression are single quantities."""
        return float(dense(self.terms[atom])[0, 0]) if atom in self.terms else 0.0

    def only(self, *kinds: str) -> "Expression":
        """Return the part of the expression whose atoms are of these kinds."""
        return Expression({a: m for a, m in self.terms.items() if a.kind in kinds}, len(self))

    def is_in(self, *kinds: str) -> bool:
        """Return whether every atom of the expression is of one of these kinds."""
        return all(atom.kind in kinds for atom in self.terms)

    def atoms(self) -> Iterator[Atom]:
        """Yield every atom. Those inside an absolute value come before that value's own."""
        for atom in self.terms:
            if atom.kind == "absolute":
                yield from atom.detail.atoms()
            yield atom

    def value(self, values: Callable[[Atom], Any], sizes: bool = False) -> Floats:
        """Evaluate the expression, given a function that returns each atom's value.

        With `sizes`, add up the terms' absolute values instead, which is the scale of the rounding
        error.
        """
        total = np.zeros(len(self))
        for atom, matrix in self.terms.items():
            if atom.kind == "absolute":
                own = np.abs(atom.detail.value(values, sizes))
            else:
                own = np.atleast_1d(values(atom))
            total += abs(matrix) @ np.abs(own) if sizes else matrix @ own
        return total

    def require_convex(self, what: str) -> None:
        """Raise a `SpecError` unless a linear program can minimize this, or bound it from above."""
        for atom, matrix in self.terms.items():
            if atom.kind == "absolute" and (
                matrix.min() < 0 or any(inner.kind == "absolute" for inner in atom.detail.terms)
            ):
                raise SpecError(
                    f"{what}: an absolute value can only be minimized or bounded from above, and "
                    "cannot hold another. Use integer variables for anything else."
                )


@dataclass(frozen=True, eq=False)
class Inequality:
    """The condition that each entry of `excess` is at most 0 or, if `equal`, exactly 0."""

    excess: Expression
    equal: bool = False

    def __post_init__(self) -> None:
        self.excess.require_convex("An inequality")
        if self.equal:
            (-self.excess).require_convex("An inequality")

    def __bool__(self) -> bool:
        raise SpecError("An inequality is not true or false. Pass each side of it to model.add.")


def _numbers(value: Any) -> Floats:
    """Return a user's number, or vector of numbers, as a finite vector."""
    if isinstance(value, Expression):
        raise SpecError("Only a number can multiply or divide an expression: models are linear.")
    try:
        numbers = np.atleast_1d(np.asarray(value, dtype=np.float64))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise SpecError(f"An expression takes finite numbers, or a vector of them, not {value!r}.")
    return numbers


def _by_rows(matrix: Matrix, factors: Floats) -> Matrix:
    """Multiply each row of a dense or sparse matrix by its factor."""
    scaled = matrix * factors[:, None]
    return scaled if isinstance(scaled, np.ndarray) else scaled.tocsr()
