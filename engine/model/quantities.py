"""The quantities that a model hands out: of a group, and of the pairs."""

from collections.abc import Callable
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

_QUANTILE_CELLS = 30_000_000


class Group:
    """The matched treated items, or the matched controls.

    `count` is their number, and `available` that of all who could be matched.
    """

    def __init__(
        self, level: Level, members: Bools, chosen: Atom, count: Expression, available: Atom | int,
        read: Callable[[str], None],
    ) -> None:  # fmt: skip
        self._level, self._members, self._chosen, self._read = level, members, chosen, read
        self.count, self.available = count, Expression.of(available)

    def sum(self, values: Any, by: Columns | Ints | None = None) -> Expression:
        """Their total of each variable of some columns, or of an array with a row for each item.

        With `by`, columns or a code for each item, it is one variable's total in each category.
        """
        level = self._level
        if _is_names(values):
            values = level.matrix(self._columns("sum: values", values))
        values = np.asarray(values, dtype=np.float64)
        values = np.full(len(level), values) if values.ndim == 0 else values
        if len(values) != len(level) or values.ndim > 2 or not np.isfinite(values).all():
            raise SpecError(
                f"sum takes columns, or finite values for all {len(level):,} {level.noun}."
            )
        rows = values.reshape(len(level), -1).T * self._members
        if by is None:
            return Expression({self._chosen: rows}, len(rows))
        if len(rows) > 1:
            raise SpecError("sum takes one numeric variable when by is given.")
        codes = level.strata(self._columns("by", by)) if _is_names(by) else np.asarray(by)
        if codes.shape != (len(level),) or codes.dtype.kind not in "iu" or codes.min() < 0:
            raise SpecError("by takes columns, or a whole number from 0 for each item.")
        matrix = indicators(codes, rows[0]).tocsr()
        matrix.eliminate_zeros()
        return Expression({self._chosen: matrix}, matrix.shape[0])

    def counts(self, by: Columns | Ints) -> Expression:
        """Their number in each category."""
        return self.sum(1.0, by)

    def _columns(self, argument: str, names: Any) -> tuple[str, ...]:
        for name in (names := column_names(argument, names)):
            self._read(name)
        return names


def _is_names(value: Any) -> bool:
    return isinstance(value, str) or (
        isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    )


class Pairs:
    """The pairs of a match. A set of k controls is k pairs.

    `count` is their number, `distance` their total distance with any fines of calipers, and `most`
    the number that the sizes of the groups allow.
    """

    def __init__(
        self, level: Level, count: Expression, distance: Expression, most: Expression,
        typical: Callable[[], tuple[Metric, Ints, float]], read: Callable[[str], None],
    ) -> None:  # fmt: skip
        self._level, self._typical, self._read = level, typical, read
        self.count, self.distance, self.most = count, distance, most

    def sum(self, distance: Distance) -> Expression:
        """The total of another distance. A pair that it puts at `inf` is forbidden."""
        if not isinstance(distance, Distance):
            raise SpecError(
                f"pairs.sum takes a distance, such as PairDistance(...), not {distance!r}."
            )
        for name in distance.covariates:
            self._read(name)
        return Expression.of(Atom("cost", 1, distance.bind(self._level)))

    def differing(self, columns: Columns) -> Expression:
        """The number of pairs that differ on any of the columns."""
        for name in (names := column_names("differing: columns", columns)):
            self._read(name)
        return Expression.of(Atom("differing", 1, self._level.strata(names)))

    def quantile(self, q: float) -> float:
        """That quantile of the distances from any treated item to any control."""
        metric, items, offset = self._typical()
        treated = self._level.treated[items]
        cases, controls = items[treated], items[~treated]
        if len(cases) * len(controls) <= _QUANTILE_CELLS:
            distances = metric.between(cases, controls).ravel()
        else:
            rng = np.random.default_rng(0)
            draws = ([rng.choice(side, 100_000) for side in (cases, controls)] for _ in range(20))
            distances = np.concatenate([metric.paired(*draw) for draw in draws])
        distances = distances[np.isfinite(distances)] if metric.forbids else distances
        found = np.quantile(distances, q, overwrite_input=True) if len(distances) else 0.0
        return float(found) + offset
