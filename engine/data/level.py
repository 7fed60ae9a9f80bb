"""A study seen at one level: one row for each unit, or for each cluster."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from matchwright.engine.data.arms import Panel
from matchwright.engine.data.columns import (
    MISSING,
    as_codes,
    as_numbers,
    column,
    combine,
    filled,
    plain,
    refuse_measurements,
    warn_of_near_twins,
)
from matchwright.engine.data.terms import Term, coded_column
from matchwright.solvers.arrays import Bools, Floats, Ints, groups
from matchwright.solvers.errors import DataError, SpecError, listing
from matchwright.solvers.memory import require

SCALES = ("pooled", "treated", "raw")
T = TypeVar("T")
_MOST_CELLS = 200_000_000


class Level:
    """The items of one level of a study, units or clusters, as arrays.

    You need a level only to write a constraint, a distance or a design of your own, whose methods
    are handed one. `Study.level` returns one too. The constructor is not for users.

    The items are sorted by id. Every array here, and every position in a `Matched`, follows that
    order. For clusters, a column that varies within a cluster gives the cluster's mean. Wherever a
    column is named, a term such as "age^2" or "log(income)" may be named instead.

    Attributes
    ----------
    ids : pandas.Index
        Each item's id.
    name : str
        "unit", or the name of the cluster column.
    depth : int
        0 for the units, 1 for the innermost clusters, and so on outward.
    below, above : Level or None
        The next level inward, and the next level outward.

    Examples
    --------
    >>> import matchwright as mw
    >>> level = mw.instances.load("lalonde")[0].level()
    >>> len(level), int(level.treated.sum())
    (614, 185)
    >>> level.variables("race")[0]
    ['race_black', 'race_hispan', 'race_white']
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        rows: Ints,
        ids: pd.Index,
        treatment: str | None,
        arm: Ints | Bools | None,
        imputes: bool = False,
    ) -> None:
        self.imputes = imputes
        """Whether missing values of covariates are filled in."""
        self.frame = frame
        self._treatment = treatment
        self._arm = arm
        self._cache: dict[Hashable, Any] = {}
        """Remembered values that a view `with_treated` shares."""
        self._view_cache = self._cache
        """Remembered values that may depend on who is treated. Each view has its own."""
        self.ids = ids
        self.name = "unit"
        self.depth = 0
        self.rows = rows
        """For each unit, its position in the user's table."""
        self.owner: Ints = np.arange(len(rows))
        """For each unit, the item of this level that it belongs to."""
        self.below: Level | None = None
        self.above: Level | None = None
        self.groups: tuple[Any, ...] = ()
        """The treatment's values if there are three or more, the reference first."""
        self.subject: str | None = None
        self.time: str | None = None
        """With `subject`, the columns of a study of risk sets."""
        self.panel: Panel | None = None
        self.sampling: str | None = None
        """The column of sampling weights."""
        self.real = self
        """The study's own level, if this is a view `with_treated`; otherwise this level."""

    def with_treated(self, treated: Bools) -> "Level":
        """Return a view of the level in which other items count as treated.

        Parameters
        ----------
        treated : array of bool
            Which items are treated in the view.

        Returns
        -------
        Level
            The view. Its standard deviations are still those of the study's own groups.
        """
        view = copy.copy(self)
        vars(view).update(treated=treated, real=self.real, _cache=self._cache, _view_cache={})
        return view

    def grouped(self, owner: Ints, names: Sequence[str]) -> "Level":
        """Create the level of clusters above this one. `Study` calls this.

        Parameters
        ----------
        owner : array of int
            For each unit, its cluster in the new level.
        names : sequence of str
            The cluster columns, from the outermost down to that of the new level.

        Returns
        -------
        Level
        """
        first = self.rows[np.unique(owner, return_index=True)[1]]
        ids = pd.Index(self.frame[names[-1]].iloc[first])
        if ids.has_duplicates:  # school 1 of one district is not school 1 of another
            ids = pd.MultiIndex.from_frame(self.frame[list(names)].iloc[first]).to_flat_index()
        level = Level(self.frame, self.rows, ids, self._treatment, self._arm, self.imputes)
        level.name = names[-1]
        level.depth = self.depth + 1
        level.owner = owner
        level.groups = self.groups
        level.sampling = self.sampling
        level.below = self
        self.above = level
        return level

    def chain(self) -> list["Level"]:
        """Return this level and the levels above it, from the inside outward."""
        return [self, *(self.above.chain() if self.above else ())]

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<Level {self.name!r}: {len(self):,} items>"

    @property
    def noun(self) -> str:
        """The items' name in messages: "units", or such as "clusters (school)"."""
        return "units" if self.depth == 0 else f"clusters ({self.name})"

    @property
    def has_treatment(self) -> bool:
        """Whether the study has a treatment column."""
        return self._arm is not None

    @cached_property
    def treated(self) -> Bools:
        """For each item, whether it is treated. The study must have exactly two groups."""
        self.require_two_groups()
        return self.arms > 0

    def require_two_groups(self) -> None:
        """Raise a `SpecError` if the study has three or more treatment groups."""
        if self.groups:
            raise SpecError(
                f"This needs a treated and a control group, but the study has {len(self.groups)} "
                "groups. Match them with Cardinality and balance constraints, whose scale and "
                "target cannot be 'treated'; compare two with matching_effect(between=)."
            )

    @cached_property
    def arms(self) -> Ints:
        """Each item's group: 1 for treated and 0 for control, or its place in `groups`."""
        if self._arm is None:
            raise SpecError("The study has no treatment. Name its column: Study(data, treatment).")
        if len(mixed := self._varying(self._arm)):
            raise DataError(
                f"The treatment {self._treatment!r} varies within {len(mixed):,} of the clusters "
                f"by {self.name!r}: {listing(self.ids[mixed].tolist())}. Matching clusters needs "
                "one treatment in each: mend or split them, or match units instead."
            )
        return self._arm[self._first].astype(np.int64)

    @cached_property
    def sizes(self) -> Ints:
        """The number of units in each item."""
        return np.bincount(self.owner)

    @cached_property
    def parent(self) -> Ints:
        """For each item, the item of the level above that it belongs to."""
        assert self.above is not None
        return self.above.owner[self._first]

    @cached_property
    def children(self) -> list[Ints]:
        """For each item, its items in the level below."""
        assert self.below is not None
        return groups(self.below.parent, len(self))

    @cached_property
    def _first(self) -> Ints:
        """For each item, the position of its first unit."""
        return np.unique(self.owner, return_index=True)[1]

    def remember(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return the value of `build()`, which is computed only once for each key.

        Parameters
        ----------
        key : hashable
            A tuple is shared with the views from `with_treated`. Use a key of any other type for a
            value that depends on who is treated.
        build : callable
            A function without arguments that computes the value.
        """
        cache = self._cache if isinstance(key, tuple) else self._view_cache
        if key not in cache:
            cache[key] = build()
        return cache[key]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}, "_view_cache": {}}

    def table(self, units: Ints) -> pd.DataFrame:
        """Return the rows of the user's table for some units.

        Parameters
        ----------
        units : array of int
            Positions in the level of the units.

        Returns
        -------
        pandas.DataFrame
        """
        return plain(self.frame.iloc[self.rows[units]])

    def _varying(self, values: np.ndarray) -> Ints:
        """Return the items within which `values`, given for each unit, are not all equal."""
        return np.unique(self.owner[values != values[self._first][self.owner]])

    def variables(self, name: str) -> tuple[list[str], Floats]:
        """Return the numeric variables that a column or a term expands to.

        A numeric column is one variable, and a categorical one has an indicator for each category.
        An imputed number is followed by the indicator of its missing values.

        Parameters
        ----------
        name : str
            A column or a term. If the table has no column "size", that name means the number of
            units in the cluster.

        Returns
        -------
        names : list of str
            The variables' names.
        values : ndarray
            A read-only matrix, with a row for each variable and a column for each item.
        """
        if ("variables", name) not in self._cache:
            names, matrix = self._variables(name)
            matrix.flags.writeable = False
            self._cache["variables", name] = names, matrix
        return self._cache["variables", name]

    def _variables(self, name: str) -> tuple[list[str], Floats]:
        if name == "size" and not self.has_column(name) and (self.depth or self.above):
            return [name], self._cluster_sizes()[None].astype(np.float64)
        if self.is_text(name):
            return self._indicators(self._coded(name) or name, self._column(name))
        names, matrix = self._unit_variables(name)
        if self.depth:
            matrix = np.array([self._means(row) for row in matrix])
        return names, matrix

    def _cluster_sizes(self) -> Ints:
        """Return the size of each cluster or, for units, the size of each unit's cluster."""
        if self.depth or self.above is None:
            return self.sizes
        return self.above.sizes[self.parent]

    def _unit_variables(self, name: str) -> tuple[list[str], Floats]:
        """Return the units' values of a numeric column or term, then indicators of its gaps."""
        if self.has_column(name):
            sources = [name]
            names, matrix = [name], self._unit_values(name)[None]
        else:
            term = Term.parse(name, self.frame.columns)
            sources = [source for source in term.columns if not self.is_text(source)]
            names, matrix = term.evaluate({c: self._unit_values(c) for c in term.columns})
        if self.imputes:
            for source in sources:
                gaps = self.frame[source].isna().to_numpy()[self.rows]
                if gaps.any():
                    names = [*names, f"{source} {MISSING}"]
                    matrix = np.vstack([matrix, gaps])
        return names, matrix

    def _column(self, name: str, as_category: bool = False) -> pd.Series:
        """Return a column in the order of the user's table, imputed if the study asks for that."""
        if (source := self._coded(name)) is not None:
            values = self._column(source, as_category=True)
            whole = values.map(lambda v: int(v) if isinstance(v, float) and v.is_integer() else v)
            return whole.astype("category")
        if self.imputes and self.has_column(name) and self.frame[name].hasnans:
            return filled(self.frame[name], as_category)
        return column(self.frame, name)

    def _coded(self, name: str) -> str | None:
        """Return x if `name` is the term C(x), which reads x as categories; otherwise None."""
        return None if self.has_column(name) else coded_column(name, self.frame.columns)

    def _unit_values(self, name: str) -> Any:
        """Return a column's value for each unit, as floats or as a pandas Categorical."""
        if (numbers := self._numbers(name)) is not None:
            return numbers[self.rows]
        values = self._column(name)
        codes, labels = as_codes(values)
        refuse_measurements(values, labels, len(self))
        return pd.Categorical.from_codes(codes[self.rows], labels)

    def _means(self, values: Floats) -> Floats:
        """Return each item's mean of `values`, which are given for each unit."""
        if self.depth == 0:
            return values
        # Summing deviations leaves a value that is constant in a cluster exactly as it was.
        first = values[self._first]
        return first + np.bincount(self.owner, values - first[self.owner]) / self.sizes

    def _indicators(self, name: str, values: pd.Series) -> tuple[list[str], Floats]:
        """Return the categories' names, and the share of each item's units in each category."""
        codes, labels = as_codes(values)
        refuse_measurements(values, labels, len(self))
        warn_of_near_twins(name, labels)
        if len(labels) * len(self) > _MOST_CELLS:
            raise DataError(
                f"Column {name!r} has {len(labels):,} categories, too many to use one by one. "
                "Group them, or use the column in FineBalance or Exact."
            )
        what = f"An indicator for each of the {len(labels):,} categories of {name!r}"
        require(16 * len(labels) * len(self), what, "Group them, or use FineBalance or Exact.")
        counts = np.bincount(
            codes[self.rows] * len(self) + self.owner, minlength=len(labels) * len(self)
        )
        joiner = "=" if any(f"{name}_{label}" in self.frame.columns for label in labels) else "_"
        names = [f"{name}{joiner}{label}" for label in labels]
        return names, counts.reshape(len(labels), len(self)) / self.sizes

    def numbers(self, name: str) -> Floats:
        """Return each item's value of a numeric column. Dates and durations are in days.

        Parameters
        ----------
        name : str
            A numeric column or term. A categorical one raises `DataError`.

        Returns
        -------
        ndarray of float
        """
        if not self.is_number(name):
            raise DataError(f"Column {name!r} holds categories, but numbers are needed here.")
        return self.variables(name)[1][0]

    def is_number(self, name: str) -> bool:
        """Return whether a column or term is a single number, so that `numbers` accepts it.

        Parameters
        ----------
        name : str
            A column or a term.
        """
        return self.variables(name)[0][0] == name

    def matrix(self, names: Sequence[str]) -> Floats:
        """Return the variables of several columns as one matrix.

        Parameters
        ----------
        names : sequence of str
            Columns or terms, each expanded as in `variables`.

        Returns
        -------
        ndarray
            A row for each item, and a column for each variable.
        """
        return np.vstack([self.variables(name)[1] for name in names]).T

    def categories(self, name: str) -> tuple[Ints, pd.Index]:
        """Return each item's category, where every distinct value of a column is a category.

        Parameters
        ----------
        name : str
            A column or a term. For clusters, a text column must not vary within a cluster.

        Returns
        -------
        codes : ndarray of int
            For each item, the position of its value in `labels`.
        labels : pandas.Index
            The distinct values, sorted.
        """
        name = self._coded(name) or name
        return self.remember(("categories", name), lambda: self._categories(name))

    def _categories(self, name: str) -> tuple[Ints, pd.Index]:
        if not self.has_column(name):
            return as_codes(pd.Series(self.numbers(name)))
        codes, labels = as_codes(self._column(name, as_category=True))
        warn_of_near_twins(name, labels)
        codes = codes[self.rows]
        if self.depth == 0 or not len(mixed := self._varying(codes)):
            return codes[self._first], labels
        if self.is_text(name):
            raise DataError(
                f"Column {name!r} varies within the clusters {listing(self.ids[mixed])}, "
                "so they have no one category. Use it for the units, or in MeanBalance."
            )
        return as_codes(pd.Series(self.numbers(name)).round(12))

    def labels(self, name: str) -> Ints:
        """Return each item's code on a column of identifiers.

        Parameters
        ----------
        name : str
            A column such as a family's id. It is never imputed, so it must be complete.

        Returns
        -------
        ndarray of int
        """
        self.remember(("complete", name), lambda: len(column(self.frame, name)))
        return self.categories(name)[0]

    def strata(self, names: Sequence[str]) -> Ints:
        """Return each item's stratum: a code for its combination of values on some columns.

        Parameters
        ----------
        names : sequence of str
            The columns. With none, all items are in stratum 0.

        Returns
        -------
        ndarray of int
        """
        return combine([self.categories(name)[0] for name in names], len(self))

    def describe(self, item: int, names: Sequence[str]) -> str:
        """Return one item's values as text for a message, such as "region=3, sex=female".

        Parameters
        ----------
        item : int
            The item's position in the level.
        names : sequence of str
            The columns to show.
        """
        found = ((name, *self.categories(name)) for name in names)
        return ", ".join(f"{name}={labels[codes[item]]}" for name, codes, labels in found)

    def sd(self, name: str, scale: str = "pooled") -> Floats:
        """Return the standard deviation, before matching, of each variable of a column.

        Parameters
        ----------
        name : str
            A column or a term.
        scale : {"pooled", "treated", "raw"}, default "pooled"
            "pooled" is the square root of the mean of the groups' variances, "treated" is the SD of
            the treated, and "raw" is 1.

        Returns
        -------
        ndarray of float
            One value for each of `variables(name)`. It is NaN if a group has only one item.
        """
        return self.remember((scale, name), lambda: self.spread(self.variables(name)[1], scale))

    def spread(self, values: Floats, scale: str, among: Bools | slice = slice(None)) -> Floats:
        """Return the standard deviations of variables that you computed yourself.

        Parameters
        ----------
        values : ndarray
            A row for each variable, and a column for each item.
        scale : {"pooled", "treated", "raw"}
            As in `sd`. In a study without a treatment, "pooled" is the SD of all items.
        among : array of bool, optional
            The items to use. By default all are used.

        Returns
        -------
        ndarray of float
            One value for each row of `values`.
        """
        values = values[:, among]
        if not self.has_treatment and scale != "treated":
            everyone = np.ones(values.shape[1], bool)
            return standard_deviations(values, everyone, scale.replace("pooled", "treated"))
        return standard_deviations(
            values, (self.real.treated if scale == "treated" else self.arms)[among], scale
        )

    def imputed(self, name: str) -> Bools:
        """Return, for each item, whether its value is wholly imputed.

        Parameters
        ----------
        name : str
            A numeric column or term. A cluster counts only if all of its units lack the value.
        """
        labels, rows = self.variables(name)
        gaps = [label.endswith(f" {MISSING}") and label != name for label in labels]
        return (rows[gaps] == 1).any(axis=0)

    def quantiles(self, name: str, count: int) -> Floats:
        """Return equally spaced quantiles of a column, sorted and without repeats.

        Parameters
        ----------
        name : str
            A numeric column or term.
        count : int
            The number of quantiles. For example, 3 gives the quartiles.
        """
        shares = np.arange(1, count + 1) / (count + 1)
        return self.remember(
            (count, name), lambda: np.unique(np.quantile(self.numbers(name), shares))
        )

    def weights(self, name: str | None) -> Floats:
        """Return a positive weight for each item.

        Parameters
        ----------
        name : str or None
            A column of weights, or None for equal weights. For clusters, "size" means their numbers
            of units.

        Returns
        -------
        ndarray of float
        """
        if name is None:
            return np.ones(len(self))
        if name == "size" and self.depth > 0:
            return self.sizes.astype(np.float64)
        if self.has_column(name):
            column(self.frame, name)  # Weights are never imputed, so a missing one is an error.
        weights = self.numbers(name)
        if (weights <= 0).any():
            raise DataError(
                f"The weights {name!r} are zero or negative for "
                f"{listing(self.ids[weights <= 0].tolist())}. Drop those rows, or mend the weights."
            )
        return weights

    def is_text(self, name: str) -> bool:
        """Return whether a column holds categories rather than numbers.

        Parameters
        ----------
        name : str
            A column or a term. The term C(x) always holds categories.
        """
        if self._coded(name) is not None:
            return True
        return self.has_column(name) and self.remember(
            ("text", name), lambda: self._numbers(name) is None
        )

    def _numbers(self, name: str) -> Floats | None:
        """Return a column as floats, or None if it holds categories.

        The result is remembered only where it is slow to get, as for text or whole numbers that may
        be dates. Remembering plain numbers would double their memory.
        """
        values = self._column(name)
        if values.dtype.kind in "fb" or (values.dtype.kind in "iu" and values.iloc[0] < 10**7):
            return as_numbers(values)
        return self.remember(("numbers", name), lambda: as_numbers(values))

    def has_column(self, name: str) -> bool:
        """Return whether the study's table has a column of this name.

        Parameters
        ----------
        name : str
            The name to look for. A term is not a column.
        """
        return name in self.frame.columns


def standard_deviations(values: Floats, arms: Ints | Bools, scale: str) -> Floats:
    """Return the SD of each row of `values` under one of `SCALES`; NaN if a group has one item."""
    if scale == "raw":
        return np.ones(len(values))
    last_arm = max(int(arms.max(initial=0)), 1)
    used_arms = {"pooled": range(last_arm, -1, -1), "treated": [1]}[scale]
    parts = [values[:, arms == arm] for arm in used_arms]
    if min(part.shape[1] for part in parts) < 2:
        return np.full(len(values), np.nan)
    # Measuring from a member's own value gives a constant variable a variance of exactly 0.
    variances = [(part - part[:, :1]).var(axis=1, ddof=1) for part in parts]
    return np.sqrt(np.mean(variances, axis=0))
