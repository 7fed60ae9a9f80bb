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
    """The base class of distances between units, or between clusters.

    For a distance of your own, `PairDistance` is usually enough. Otherwise derive from this class,
    implement `between`, and list the columns that it reads in an attribute `columns`.

    Examples
    --------
    >>> import matchwright as mw
    >>> class AgeGap(mw.Distance):
    ...     columns = ["age"]
    ...     def between(self, level, treated, control):
    ...         age = level.numbers("age")
    ...         return abs(age[treated, None] - age[control])
    >>> mw.solve(mw.OptimalMatch(AgeGap()), mw.instances.load("lalonde")[0]).n_treated
    185
    """

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the distance reads."""
        return column_names("columns", getattr(self, "columns", ()), allow_empty=True)

    def between(self, level: Level, treated: Ints, control: Ints) -> Any:
        """Return the distances from some treated items to some controls.

        A subclass implements this method. The built-in distances implement `bind` instead.

        Parameters
        ----------
        level : Level
            The items, with their covariates.
        treated, control : array of int
            Positions in `level`.

        Returns
        -------
        ndarray
            A row for each of `treated` and a column for each of `control`. No entry may be
            negative, and `inf` forbids a pair.
        """
        raise SpecError(f"{type(self).__name__} needs a method between(level, treated, control).")

    def bind(self, level: Level) -> Metric:
        """Return the distance as the solvers use it, on the items of one level.

        Parameters
        ----------
        level : Level
            The items, with their covariates.

        Returns
        -------
        Metric
            An object whose `between(treated, control)` gives a matrix of distances.
        """
        return _checked(type(self).__name__, partial(self.between, level.real), level)


def _checked(name: str, function: Callable[[Ints, Ints], Any], level: Level) -> Metric:
    """Wrap a user's distance function in a metric that validates each block that it returns."""

    def between(treated: Ints, control: Ints) -> Floats:
        matrix = np.asarray(function(treated, control))
        shape = (len(treated), len(control))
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
    if level.real is not level and not level.groups:
        # For the ATC the groups swap roles, but the user's function still gets the treated first.
        return Computed(
            lambda a, b: between(b, a).T, everyone[level.treated], everyone[~level.treated]
        )
    if level.has_treatment:
        return Computed(between, everyone[level.treated], everyone[~level.treated])
    some = everyone[:: len(level) // 300 + 1]
    sample = between(some, some)
    if not np.allclose(sample, sample.T, atol=0):
        raise SpecError(f"{name} must be symmetric, since no treatment is assigned yet.")
    return Computed(between, everyone, everyone)


@dataclass(frozen=True)
class PairDistance(Distance):
    """A distance that is computed by a function of your own.

    Parameters
    ----------
    function : callable
        `function(a, b)` gets an array for some treated units and one for some controls, with a row
        for each unit and a column for each of `columns`. The arrays hold objects if any column is
        text. It returns the matrix of distances, with a row for each row of `a`; `inf` forbids a
        pair. It is called on blocks of units, from several threads.
    columns : str or list of str
        The columns to pass to `function`.

    Examples
    --------
    >>> import matchwright as mw
    >>> age_gap = mw.PairDistance(lambda a, b: abs(a - b.T), ["age"])
    >>> mw.solve(mw.OptimalMatch(age_gap), mw.instances.load("lalonde")[0]).n_treated
    185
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
    """The straight-line distance between covariates, in their own units.

    Nothing is standardized, so a covariate with a large spread dominates. On a single column, such
    as a score that you computed yourself, it is the absolute difference.

    Parameters
    ----------
    columns : str or list of str
        Columns or terms. A categorical column counts as an indicator for each category.

    Examples
    --------
    >>> import matchwright as mw
    >>> match = mw.solve(mw.OptimalMatch(mw.Euclidean("age")), mw.instances.load("lalonde")[0])
    >>> match.n_treated, match.status
    (185, 'optimal')
    """

    columns: Columns

    def __post_init__(self) -> None:
        self._set(columns=column_names("Euclidean: columns", self.columns))

    def bind(self, level: Level) -> Metric:
        return Points(np.ascontiguousarray(level.matrix(self.covariates)))


@dataclass(frozen=True)
class Mahalanobis(Distance):
    """The Mahalanobis distance, which allows for the covariates' scales and correlations.

    Redundant columns do no harm, since a singular covariance matrix gets a pseudo-inverse.

    Parameters
    ----------
    columns : str or list of str
        Columns or terms. A categorical column counts as an indicator for each category.
    robust : bool, default False
        Whether to use Rosenbaum's rank-based version, which limits the influence of outliers and of
        rare categories. It uses average ranks, with their total covariance rescaled so that each
        variance is that of untied ranks.
    squared : bool, default False
        Whether to square the distance, which weighs the worst pairs more heavily.
    covariance : {"pooled", "total"}, default "pooled"
        Whether the covariance is pooled within the treatment groups, or is that of all units. The
        robust version always uses the total.

    Examples
    --------
    >>> import matchwright as mw
    >>> distance = mw.Mahalanobis(["age", "educ", "re74", "re75"], robust=True)
    >>> mw.solve(mw.OptimalMatch(distance), mw.instances.load("lalonde")[0]).n_control
    185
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
    """The absolute difference between the logits of two units' propensity scores.

    The score is fitted when the design is solved, with any sampling weights of the study.

    Parameters
    ----------
    columns : str or list of str
        The columns or terms that predict the treatment.
    model : scikit-learn classifier, optional
        A classifier with `predict_proba`, in place of the default logistic regression. It is
        cross-fitted in five folds, which the seed of `solve` draws. A pipeline may pick its columns
        by name, text columns too.

    Notes
    -----
    If the covariates separate the groups completely, or the regression does not converge, solving
    raises `DataError`. A category that only one group has, or a gross outlier, gets a warning.

    Examples
    --------
    >>> import matchwright as mw
    >>> score = mw.Propensity(["age", "educ", "race", "re74", "re75"])
    >>> mw.solve(mw.OptimalMatch(score), mw.instances.load("lalonde")[0]).n_treated
    185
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
        """Fit the propensity score, and return its logits.

        Parameters
        ----------
        level : Level
            The items to score, such as `study.level()`.

        Returns
        -------
        Logits
            `values` has each item's logit, in the order of `level.ids`. `finite` is False where a
            logit is arbitrarily large, as in a category that only one group has. `notes` holds any
            warnings.
        """
        level = level.real
        if self.model is None:
            return level.remember(self, lambda: logistic_logits(level, self.covariates))
        fit = partial(crossed_logits, level, self.covariates, self.model, SEED.get())
        return level.remember((self, SEED.get()), fit)


@dataclass(frozen=True, eq=False, repr=False)
class Precomputed(Distance):
    """Distances that you have computed already, as a matrix.

    Parameters
    ----------
    matrix : DataFrame, array or scipy sparse matrix
        A row for each treated unit, or cluster, and a column for each control. A DataFrame is read
        by its labels, which are the ids. Any other matrix follows the order in which the units
        first appear in the study's table. `inf`, or no entry in a sparse matrix, forbids a pair.
        For `Pairing`, it is symmetric, with a row and a column for every unit.

    Examples
    --------
    >>> import pandas as pd
    >>> import matchwright as mw
    >>> study = mw.Study(pd.DataFrame({"z": [1, 1, 0, 0, 0]}, index=list("abcde")), "z")
    >>> matrix = pd.DataFrame([[1, 2, 9], [1, 5, 9]], index=list("ab"), columns=list("cde"))
    >>> mw.solve(mw.OptimalMatch(mw.Precomputed(matrix)), study).pairs
      treated control  distance
    0       a       d       2.0
    1       b       c       1.0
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
        if isinstance(self.matrix, pd.DataFrame):
            matrix, place = self.matrix.to_numpy(), self._places_by_label(level.real)
        else:
            matrix, place = self.matrix, self._places_by_order(level.real)
        roles_are_swapped = level.real is not level
        return Lookup(matrix.T if roles_are_swapped else matrix, place)

    def _places_by_label(self, level: Level) -> Ints:
        """Return each treated item's row, and each control's column, in a labelled matrix."""
        sides = (level.treated, ~level.treated)
        place = np.empty(len(level), dtype=np.int64)
        for side, labels, axis in zip(sides, self.matrix.axes, ("row", "column"), strict=True):
            if labels.has_duplicates:
                raise DataError(f"Precomputed: the {axis} labels repeat. Give each id once.")
            place[side] = labels.to_flat_index().get_indexer(level.ids[side])
            if len(absent := level.ids[side & (place < 0)]):
                raise DataError(
                    f"Precomputed: no {axis} for the ids {listing(absent.tolist())}. Label "
                    "the rows with the treated ids and the columns with the control ids."
                )
        return place

    def _places_by_order(self, level: Level) -> Ints:
        """Return each treated item's row, and each control's column, in the table's order."""
        sides = (level.treated, ~level.treated)
        shape = tuple(int(side.sum()) for side in sides)
        if self.matrix.shape != shape:
            raise DataError(
                f"Precomputed: matrix has shape {self.matrix.shape}, but it needs {shape}: "
                f"the treated by the control {level.noun}."
            )
        first_rows = _first_rows(level)
        place = np.empty(len(level), dtype=np.int64)
        for side in sides:
            place[side] = np.argsort(np.argsort(first_rows[side]))
        return place

    def _within(self, level: Level) -> Metric:
        """Return the metric between any two items of a study that has no treatment yet."""
        matrix = self.matrix
        place = np.argsort(np.argsort(_first_rows(level)))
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
    """Return the position in the user's table at which each item first appears."""
    first = np.full(len(level), len(level.rows))
    np.minimum.at(first, level.owner, level.rows)
    return first
