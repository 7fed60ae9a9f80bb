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
    """What distances and constraints see of a study. Get one from `Study.level`.

    Its items are sorted by id, and every array here, and every position in a `Matched`, is in that
    order. For clusters, a column that varies within a cluster gives its mean.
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
        self.frame, self._treatment, self._arm = frame, treatment, arm
        self._cache: dict[Hashable, Any] = {}
        self._own = self._cache
        """What may depend on who is treated, and so is not shared with a view."""
        self.ids = ids
        self.name, self.depth = "unit", 0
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
        """Itself, unless it is a view `with_treated`."""

    def with_treated(self, treated: Bools) -> "Level":
        """A view in which these items count as treated. Its SDs are still the study's."""
        view = copy.copy(self)
        vars(view).update(treated=treated, real=self.real, _cache=self._cache, _own={})
        return view

    def grouped(self, owner: Ints, names: Sequence[str]) -> "Level":
        """The level above, whose items are known by the last of the nested columns `names`."""
        first = self.rows[np.unique(owner, return_index=True)[1]]
        ids = pd.Index(self.frame[names[-1]].iloc[first])
        if ids.has_duplicates:  # school 1 of one district is not school 1 of another
            ids = pd.MultiIndex.from_frame(self.frame[list(names)].iloc[first]).to_flat_index()
        level = Level(self.frame, self.rows, ids, self._treatment, self._arm, self.imputes)
        level.name, level.depth, level.owner, level.below = names[-1], self.depth + 1, owner, self
        self.above, level.groups, level.sampling = level, self.groups, self.sampling
        return level

    def chain(self) -> list["Level"]:
        """It and the levels above it."""
        return [self, *(self.above.chain() if self.above else ())]

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<Level {self.name!r}: {len(self):,} items>"

    @property
    def noun(self) -> str:
        return "units" if self.depth == 0 else f"clusters ({self.name})"

    @property
    def has_treatment(self) -> bool:
        return self._arm is not None

    @cached_property
    def treated(self) -> Bools:
        if self.groups:
            raise SpecError(
                f"This needs a treated and a control group, but the study has {len(self.groups)} "
                "groups. Match them with Cardinality and balance constraints, whose scale and "
                "target cannot be 'treated'; compare two with matching_effect(between=)."
            )
        return self.arms > 0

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
        return np.unique(self.owner, return_index=True)[1]

    def remember(self, key: Hashable, build: Callable[[], T]) -> T:
        """The value of `build()`, computed once for each key."""
        cache = self._cache if isinstance(key, tuple) else self._own
        if key not in cache:
            cache[key] = build()
        return cache[key]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}, "_own": {}}

    def table(self, units: Ints) -> pd.DataFrame:
        """The user's rows for these units."""
        return plain(self.frame.iloc[self.rows[units]])

    def _varying(self, values: np.ndarray) -> Ints:
        """The items within which the units' `values` differ."""
        return np.unique(self.owner[values != values[self._first][self.owner]])

    def variables(self, name: str) -> tuple[list[str], Floats]:
        """Names and values, a row each: of a column or a term, or of each category's indicator.

        Where the table has no column "size", that is the cluster's number of units. A number that
        is imputed is followed by the indicator of its gaps.
        """
        if ("variables", name) not in self._cache:
            names, matrix = self._variables(name)
            matrix.flags.writeable = False
            self._cache["variables", name] = names, matrix
        return self._cache["variables", name]

    def _variables(self, name: str) -> tuple[list[str], Floats]:
        if name == "size" and not self.has_column(name) and (self.depth or self.above):
            sizes = (
                self.sizes if self.depth or self.above is None else self.above.sizes[self.parent]
            )
            return [name], sizes[None].astype(np.float64)
        if self.is_text(name):
            return self._indicators(self._coded(name) or name, self._column(name))
        if self.has_column(name):
            sources, names, matrix = [name], [name], self._unit_values(name)[None]
        else:
            term = Term.parse(name, self.frame.columns)
            sources = [source for source in term.columns if not self.is_text(source)]
            names, matrix = term.evaluate({c: self._unit_values(c) for c in term.columns})
        for source in sources if self.imputes else ():
            if (gaps := self.frame[source].isna().to_numpy()[self.rows]).any():
                names, matrix = [*names, f"{source} {MISSING}"], np.vstack([matrix, gaps])
        return names, np.array([self._means(row) for row in matrix]) if self.depth else matrix

    def _column(self, name: str, as_category: bool = False) -> pd.Series:
        if (source := self._coded(name)) is not None:
            values = self._column(source, as_category=True)
            whole = values.map(lambda v: int(v) if isinstance(v, float) and v.is_integer() else v)
            return whole.astype("category")
        if self.imputes and self.has_column(name) and self.frame[name].hasnans:
            return filled(self.frame[name], as_category)
        return column(self.frame, name)

    def _coded(self, name: str) -> str | None:
        """The column x of a term C(x), which takes its values for categories."""
        return None if self.has_column(name) else coded_column(name, self.frame.columns)

    def _unit_values(self, name: str) -> Any:
        if (numbers := self._numbers(name)) is not None:
            return numbers[self.rows]
        codes, labels = as_codes(values := self._column(name))
        refuse_measurements(values, labels, len(self))
        return pd.Categorical.from_codes(codes[self.rows], labels)

    def _means(self, values: Floats) -> Floats:
        if self.depth == 0:
            return values
        # Summing deviations leaves a value that is constant in a cluster exactly as it was.
        first = values[self._first]
        return first + np.bincount(self.owner, values - first[self.owner]) / self.sizes

    def _indicators(self, name: str, values: pd.Series) -> tuple[list[str], Floats]:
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
        """A numeric column."""
        if not self.is_number(name):
            raise DataError(f"Column {name!r} holds categories, but numbers are needed here.")
        return self.variables(name)[1][0]

    def is_number(self, name: str) -> bool:
        return self.variables(name)[0][0] == name

    def matrix(self, names: Sequence[str]) -> Floats:
        """The variables of these columns, a row for each item."""
        return np.vstack([self.variables(name)[1] for name in names]).T

    def categories(self, name: str) -> tuple[Ints, pd.Index]:
        """A code for each item, and the values that the codes stand for."""
        name = self._coded(name) or name
        if ("categories", name) not in self._cache:
            if not self.has_column(name):
                return self.remember(
                    ("categories", name), lambda: as_codes(pd.Series(self.numbers(name)))
                )
            values = self._column(name, as_category=True)
            codes, labels = as_codes(values)
            warn_of_near_twins(name, labels)
            if self.depth == 0 or not len(mixed := self._varying(codes[self.rows])):
                codes = codes[self.rows][self._first]
            elif not self.is_text(name):
                codes, labels = as_codes(pd.Series(self.numbers(name)).round(12))
            else:
                raise DataError(
                    f"Column {name!r} varies within the clusters {listing(self.ids[mixed])}, "
                    "so they have no one category. Use it for the units, or in MeanBalance."
                )
            self._cache["categories", name] = codes, labels
        return self._cache["categories", name]

    def labels(self, name: str) -> Ints:
        """A code for each value of a column that identifies someone, and so is never imputed."""
        self.remember(("complete", name), lambda: len(column(self.frame, name)))
        return self.categories(name)[0]

    def strata(self, names: Sequence[str]) -> Ints:
        """A code for each combination of these columns' values."""
        return combine([self.categories(name)[0] for name in names], len(self))

    def describe(self, item: int, names: Sequence[str]) -> str:
        """An item's values, such as "region=3, sex=female"."""
        found = ((name, *self.categories(name)) for name in names)
        return ", ".join(f"{name}={labels[codes[item]]}" for name, codes, labels in found)

    def sd(self, name: str, scale: str = "pooled") -> Floats:
        """The SD before matching of each variable of a column; NaN if a group has one item."""
        return self.remember((scale, name), lambda: self.spread(self.variables(name)[1], scale))

    def spread(self, values: Floats, scale: str, among: Bools | slice = slice(None)) -> Floats:
        """The SD of each row of `values`. Without a treatment, "pooled" is over all items."""
        values = values[:, among]
        if not self.has_treatment and scale != "treated":
            everyone = np.ones(values.shape[1], bool)
            return standard_deviations(values, everyone, scale.replace("pooled", "treated"))
        return standard_deviations(
            values, (self.real.treated if scale == "treated" else self.arms)[among], scale
        )

    def imputed(self, name: str) -> Bools:
        """The items for which a numeric column or term has no real value at all."""
        labels, rows = self.variables(name)
        gaps = [label.endswith(f" {MISSING}") and label != name for label in labels]
        return (rows[gaps] == 1).any(axis=0)

    def quantiles(self, name: str, count: int) -> Floats:
        """`count` equally spaced quantiles of a column, without repeats."""
        shares = np.arange(1, count + 1) / (count + 1)
        return self.remember(
            (count, name), lambda: np.unique(np.quantile(self.numbers(name), shares))
        )

    def weights(self, name: str | None) -> Floats:
        """Positive weights: equal, a column's or, for clusters, "size", their number of units."""
        if name is None:
            return np.ones(len(self))
        if name == "size" and self.depth > 0:
            return self.sizes.astype(np.float64)
        if self.has_column(name):
            column(self.frame, name)  # weights are never imputed
        weights = self.numbers(name)
        if (weights <= 0).any():
            raise DataError(
                f"The weights {name!r} are zero or negative for "
                f"{listing(self.ids[weights <= 0].tolist())}. Drop those rows, or mend the weights."
            )
        return weights

    def is_text(self, name: str) -> bool:
        """Whether the column holds categories, not numbers."""
        if self._coded(name) is not None:
            return True
        return self.has_column(name) and self.remember(
            ("text", name), lambda: self._numbers(name) is None
        )

    def _numbers(self, name: str) -> Floats | None:
        """Text is read only once; numbers are not kept twice."""
        values = self._column(name)
        if values.dtype.kind in "fb" or (values.dtype.kind in "iu" and values.iloc[0] < 10**7):
            return as_numbers(values)
        return self.remember(("numbers", name), lambda: as_numbers(values))

    def has_column(self, name: str) -> bool:
        return name in self.frame.columns


def standard_deviations(values: Floats, arms: Ints | Bools, scale: str) -> Floats:
    """The SD of each row of `values` under one of `SCALES`; NaN if a group has one item."""
    kept = {"pooled": range(max(int(arms.max(initial=0)), 1), -1, -1), "treated": [1], "raw": []}
    sides = [arms == arm for arm in kept[scale]]
    parts = [values[:, side] - values[:, side][:, :1] for side in sides]
    if not parts or min(part.shape[1] for part in parts) < 2:
        return np.full(len(values), np.nan if parts else 1.0)
    return np.sqrt(np.mean([part.var(axis=1, ddof=1) for part in parts], axis=0))
