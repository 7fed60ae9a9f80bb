"""The quantities that goals and inequalities are written in: of a group, and of the pairs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.engine.arguments import Columns, column_names
from matchwright.engine.data.level import Level
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.expressions import Atom, Expression
from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.problems.rows import indicators

# With more pairs than this, a quantile of their distances is estimated from a random sample.
_QUANTILE_CELLS = 30_000_000


@dataclass(frozen=True, eq=False)
class Reader:
    """A model's items, and its record of the columns that were read, which balance tables show."""

    level: Level
    chosen: Atom
    columns: dict[str, None]

    def read(self, argument: str, names: Any) -> tuple[str, ...]:
        """Validate the column names given as `argument`, record them, and return them."""
        names = column_names(argument, names)
        self.columns.update(dict.fromkeys(names))
        return names


class Group:
    """The quantities of the matched treated items, or of the matched controls.

    Attributes
    ----------
    count : Expression
        The number that are matched.
    available : Expression
        The number that could be matched.
    """

    def __init__(
        self, reader: Reader, members: Bools, count: Expression, available: Atom | int
    ) -> None:
        self._reader = reader
        self._members = members
        self.count = count
        self.available = Expression.of(available)

    def sum(self, values: Any, by: Columns | Ints | None = None) -> Expression:
        """Return the total of some variables over the group's matched items.

        Parameters
        ----------
        values : str, list of str or array
            Columns, or an array with a row for each item of the level.
        by : str, list of str or array of int, optional
            Columns, or a code for each item, that define categories. `values` must then be one
            variable.

        Returns
        -------
        Expression
            One total for each variable or, with `by`, for each category.
        """
        level = self._reader.level
        if _is_names(values):
            values = level.matrix(self._reader.read("sum: values", values))
        values = np.asarray(values, dtype=np.float64)
        values = np.full(len(level), values) if values.ndim == 0 else values
        if len(values) != len(level) or values.ndim > 2 or not np.isfinite(values).all():
            raise SpecError(
                f"sum takes columns, or finite values for all {len(level):,} {level.noun}."
            )
        rows = values.reshape(len(level), -1).T * self._members
        if by is None:
            return Expression({self._reader.chosen: rows}, len(rows))
        if len(rows) > 1:
            raise SpecError("sum takes one numeric variable when by is given.")
        codes = level.strata(self._reader.read("by", by)) if _is_names(by) else np.asarray(by)
        if codes.shape != (len(level),) or codes.dtype.kind not in "iu" or codes.min() < 0:
            raise SpecError("by takes columns, or a whole number from 0 for each item.")
        matrix = indicators(codes, rows[0]).tocsr()
        matrix.eliminate_zeros()
        return Expression({self._reader.chosen: matrix}, matrix.shape[0])

    def counts(self, by: Columns | Ints) -> Expression:
        """Return the number of the group's matched items in each category; see `sum` for `by`."""
        return self.sum(1.0, by)


def _is_names(value: Any) -> bool:
    return isinstance(value, str) or (
        isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    )


class Pairs:
    """The quantities of the pairs of a match. A set with k controls counts as k pairs.

    Attributes
    ----------
    count : Expression
        The number of pairs.
    distance : Expression
        Their total distance, including any penalties of calipers.
    most : Expression
        The largest number of pairs that the sizes of the groups allow.
    """

    def __init__(
        self,
        reader: Reader,
        count: Expression,
        distance: Expression,
        most: Expression,
        typical: Callable[[], tuple[Metric, Ints, float]],
    ) -> None:
        self._reader = reader
        self._typical = typical
        self.count = count
        self.distance = distance
        self.most = most

    def sum(self, distance: Distance) -> Expression:
        """Return the total of another distance. A pair that it puts at `inf` is forbidden."""
        if not isinstance(distance, Distance):
            raise SpecError(
                f"pairs.sum takes a distance, such as PairDistance(...), not {distance!r}."
            )
        self._reader.columns.update(dict.fromkeys(distance.covariates))
        return Expression.of(Atom("cost", 1, distance.bind(self._reader.level)))

    def differing(self, columns: Columns) -> Expression:
        """Return the number of pairs whose two items differ on any of the columns."""
        names = self._reader.read("differing: columns", columns)
        return Expression.of(Atom("differing", 1, self._reader.level.strata(names)))

    def quantile(self, q: float) -> float:
        """Return the quantile `q` of the distances from every treated item to every control."""
        metric, items, offset = self._typical()
        is_treated = self._reader.level.treated[items]
        treated, controls = items[is_treated], items[~is_treated]
        if len(treated) * len(controls) <= _QUANTILE_CELLS:
            distances = metric.between(treated, controls).ravel()
        else:
            rng = np.random.default_rng(0)
            draws = ([rng.choice(side, 100_000) for side in (treated, controls)] for _ in range(20))
            distances = np.concatenate([metric.paired(*draw) for draw in draws])
        distances = distances[np.isfinite(distances)] if metric.forbids else distances
        found = np.quantile(distances, q, overwrite_input=True) if len(distances) else 0.0
        return float(found) + offset
