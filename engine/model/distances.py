"""How far apart two units, or two clusters, are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, choice, column_names, flag
from matchwright.engine.data.level import Level
from matchwright.engine.model.scores import (
    SEED,
    Logits,
    crossed_logits,
    logistic_logits,
    own_classifier,
    whiten,
)
from matchwright.engine.model.spec import Spec
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import DataError, SpecError, listing
from matchwright.solvers.problems.metrics import Computed, Lookup, Metric, Points


class Distance(Spec):
    """A description of a distance. One of your own implements `between`; or use `PairDistance`."""

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return column_names("columns", getattr(self, "columns", ()), allow_empty=True)

    def between(self, level: Level, treated: Ints, control: Ints) -> Any:
        """The matrix of distances between these positions of `level`; `inf` forbids a pair."""
        raise SpecError(f"{type(self).__name__} needs a method between(level, treated, control).")

    def bind(self, level: Level) -> Metric:
        """The distances between the items of `level`."""
        return _checked(type(self).__name__, partial(self.between, level.real), level)


def _checked(name: str, function: Callable[[Ints, Ints], Any], level: Level) -> Metric:
    def between(treated: Ints, control: Ints) -> Floats:
        matrix, shape = np.asarray(function(treated, control)), (len(treated), len(control))
        if matrix.shape != shape or matrix.dtype.kind not in "biuf":
            raise SpecError(
                f"{name} gave {matrix.dtype} of shape {matrix.shape}. Return numbers of shape "
                f"{shape}: a row for each treated unit, and a column for each control."
            )
        if not (matrix >= 0).all():
            raise DataError(
                f"{name} gave a negative or NaN distance. Use 0 or more, and inf to forbid."
            )
        return matrix

    everyone = np.arange(len(level))
    if level.real is not level and not level.groups:  # the roles are swapped, but not for users
        return Computed(
            lambda a, b: between(b, a).T, everyone[level.treated], everyone[~level.treated]
        )
    if level.has_treatment:
        return Computed(between, everyone[level.treated], everyone[~level.treated])
    some = everyone[:: len(level) // 300 + 1]
    if not np.allclose(sample := between(some, some), sample.T, atol=0):
        raise SpecError(f"{name} must be symmetric, since no treatment is assigned yet.")
    return Computed(between, everyone, everyone)


@dataclass(frozen=True)
class PairDistance(Distance):
    """The matrix `function(a, b)`, for arrays of `columns` of some treated and some controls.

    Each array has a row for each unit, and holds objects if any column is text. The function is
    called in blocks, from several threads. `inf` forbids a pair.
    """

    function: Callable[[Any, Any], Any]
    columns: Columns

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise SpecError("PairDistance: function must be a Python function of two arrays.")
        self._set(columns=column_names("PairDistance: columns", self.columns))

    def bind(self, level: Level) -> Metric:
        def column(name: str) -> np.ndarray:
            if not level.is_text(name):
                return level.numbers(name)
            codes, labels = level.categories(name)
            return labels.to_numpy(dtype=object)[codes]

        table = np.column_stack([column(name) for name in self.covariates])
        return _checked("PairDistance", lambda t, c: self.function(table[t], table[c]), level)


@dataclass(frozen=True)
class Euclidean(Distance):
    """The straight-line distance on the columns as they are."""

    columns: Columns

    def __post_init__(self) -> None:
        self._set(columns=column_names("Euclidean: columns", self.columns))

    def bind(self, level: Level) -> Metric:
        return Points(np.ascontiguousarray(level.matrix(self.covariates)))


@dataclass(frozen=True)
class Mahalanobis(Distance):
    """The Mahalanobis distance, with a pseudo-inverse where the covariance is singular.

    `covariance` is "pooled" within the treatment groups, or "total". `robust` is Rosenbaum's
    version: on average ranks, with their total covariance rescaled so that ties do not inflate it.
    """

    columns: Columns
    robust: bool = False
    squared: bool = False
    covariance: str = "pooled"

    def __post_init__(self) -> None:
        choice("Mahalanobis: covariance", self.covariance, ("pooled", "total"))
        self._set(
            columns=column_names("Mahalanobis: columns", self.columns),
            robust=flag("Mahalanobis: robust", self.robust),
            squared=flag("Mahalanobis: squared", self.squared),
        )

    def bind(self, level: Level) -> Metric:
        values = level.matrix(self.covariates)
        if self.robust:
            values = pd.DataFrame(values).rank().to_numpy()
        pooled = self.covariance == "pooled" and level.has_treatment and not self.robust
        points = whiten(values, level.arms if pooled else None, unit_diagonal=self.robust)
        if self.robust:
            points /= np.sqrt(len(level) * (len(level) + 1) / 12)
        return Points(points, self.squared)


@dataclass(frozen=True)
class Propensity(Distance):
    """The absolute difference of logits from a logistic regression of the treatment.

    `model` may be a scikit-learn classifier instead. It is cross-fitted in five folds, which the
    seed of `solve` draws. A pipeline may pick its columns by name, text columns too. Either model
    is fitted with the study's sampling weights.
    """

    columns: Columns
    model: Any = None

    def __post_init__(self) -> None:
        self._set(columns=column_names("Propensity: columns", self.columns))
        if self.model is not None:
            self._set(model=own_classifier(self.model))

    def bind(self, level: Level) -> Metric:
        return Points(self.logits(level).values[:, None])

    def logits(self, level: Level) -> Logits:
        """The logits, and which are finite: in a category with one group only, they run away."""
        level = level.real
        if self.model is None:
            return level.remember(self, lambda: logistic_logits(level, self.covariates))
        fit = partial(crossed_logits, level, self.covariates, self.model, SEED.get())
        return level.remember((self, SEED.get()), fit)


@dataclass(frozen=True, eq=False, repr=False)
class Precomputed(Distance):
    """A treated-by-control matrix; `inf`, or no entry in a sparse matrix, forbids a pair.

    A frame is read by its labels. An array follows the order in which the treated and the control
    units, or clusters, first appear in the study's table.
    """

    matrix: Any

    def __post_init__(self) -> None:
        matrix = self.matrix
        try:
            if hasattr(matrix, "tocoo"):
                matrix = matrix.tocoo().astype(np.float64)
                matrix.sum_duplicates()
                values = matrix.data
            elif isinstance(matrix, pd.DataFrame):
                matrix = matrix.astype(np.float64).copy()
                values = matrix.to_numpy()
            else:
                matrix = values = np.array(matrix, dtype=np.float64)
        except (TypeError, ValueError):
            raise SpecError("Precomputed: matrix must be a frame or array of numbers.") from None
        if matrix.ndim != 2:
            raise SpecError("Precomputed: matrix needs rows (treated) and columns (controls).")
        if bad := np.count_nonzero(~(values >= 0)):
            raise DataError(
                f"Precomputed: matrix has {bad:,} negative or NaN distances. "
                "Use 0 or more, and inf to forbid a pair."
            )
        self._set(matrix=matrix)

    def __repr__(self) -> str:
        return f"Precomputed(<{self.matrix.shape[0]:,} x {self.matrix.shape[1]:,}>)"

    def bind(self, level: Level) -> Metric:
        if not level.has_treatment:
            return self._within(level)
        sides = (level.real.treated, ~level.real.treated)
        turned = (lambda matrix: matrix) if level.real is level else (lambda matrix: matrix.T)
        place = np.empty(len(level), dtype=np.int64)
        if isinstance(self.matrix, pd.DataFrame):
            for side, labels, axis in zip(sides, self.matrix.axes, ("row", "column"), strict=True):
                if labels.has_duplicates:
                    raise DataError(f"Precomputed: the {axis} labels repeat. Give each id once.")
                place[side] = labels.to_flat_index().get_indexer(level.ids[side])
                if len(absent := level.ids[side & (place < 0)]):
                    raise DataError(
                        f"Precomputed: no {axis} for the ids {listing(absent.tolist())}. Label "
                        "the rows with the treated ids and the columns with the control ids."
                    )
            return Lookup(turned(self.matrix.to_numpy()), place)
        shape = tuple(int(side.sum()) for side in sides)
        if self.matrix.shape != shape:
            raise DataError(
                f"Precomputed: matrix has shape {self.matrix.shape}, but it needs {shape}: "
                f"the treated by the control {level.noun}."
            )
        appears = _first_rows(level)
        for side in sides:
            place[side] = np.argsort(np.argsort(appears[side]))
        return Lookup(turned(self.matrix), place)

    def _within(self, level: Level) -> Metric:
        matrix, place = self.matrix, np.argsort(np.argsort(_first_rows(level)))
        if isinstance(matrix, pd.DataFrame):
            usable = all(axis.is_unique and level.ids.isin(axis).all() for axis in matrix.axes)
            matrix = matrix.loc[level.ids, level.ids].to_numpy() if usable else np.zeros((0, 0))
            place = np.arange(len(level))
        if matrix.shape != (len(level),) * 2 or (matrix != matrix.T).sum():
            raise DataError(
                "Precomputed: before a treatment is assigned, matrix must be symmetric, with a row "
                f"and a column for each of the {len(level):,} {level.noun}. If only rounding "
                "stands in the way, pass (matrix + matrix.T) / 2."
            )
        return Lookup(matrix, place)


def _first_rows(level: Level) -> Ints:
    first = np.full(len(level), len(level.rows))
    np.minimum.at(first, level.owner, level.rows)
    return first
