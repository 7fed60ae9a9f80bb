"""The data of an observational study."""

import os
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, column_names
from matchwright.engine.columns import as_codes, column, combine, warn_of_near_twins
from matchwright.engine.level import Level
from matchwright.engine.reading import read_table
from matchwright.solvers.arrays import Bools
from matchwright.solvers.errors import DataError, SpecError, listing, suggest

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_YES_NO = [("1", "0"), ("1.0", "0.0"), ("true", "false"), ("yes", "no")]


class Study:
    """A table with one row per unit, and the roles of its columns.

    `data` is a pandas frame or the path of a CSV or TSV file. `treated` names the treated value
    where it is not 1, True or "yes". `cluster` is a column, or a list from the outermost level
    inward. Units are known by the column `id`, or else by the frame's index.
    """

    def __init__(
        self,
        data: Table,
        treatment: str | None = None,
        *,
        treated: Any = None,
        cluster: Columns | None = None,
        id: str | None = None,
    ) -> None:
        for name, value in (("treatment", treatment), ("id", id)):
            if not isinstance(value, str | None):
                raise SpecError(f"{name} must be the name of one column, not {value!r}.")
        if treatment is None and treated is not None:
            raise SpecError("treated is given without treatment. Name the treatment column too.")
        self.treatment, self.treated, self.id = treatment, treated, id
        self.cluster = () if cluster is None else column_names("cluster", cluster, allow_empty=True)
        self._frame = frame = _table(data, [*self.cluster, *([id] if id else [])])
        if not len(frame):
            raise DataError("The data have no rows.")
        ids = _ids(frame, id)
        # Everything is computed in the order of the ids, so the order of the rows cannot matter.
        rows = np.argsort(as_codes(ids)[0])
        arm = None if treatment is None else _arms(column(frame, treatment), treated)[rows]
        self._levels = [Level(frame, rows, ids[rows], treatment, arm)]
        codes = []
        for name in self.cluster:
            own, labels = as_codes(column(frame, name, "cluster column"))
            warn_of_near_twins(name, labels)
            codes.append(own[rows])
        for depth in range(len(codes), 0, -1):
            owner = combine(codes[:depth], len(rows))
            self._levels.append(self._levels[-1].grouped(owner, self.cluster[:depth]))

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        text = f"{len(self):,} units"
        if self.treatment is not None:
            text += f", {self._levels[0].treated.sum():,} treated by {self.treatment!r}"
        text += "".join(
            f", {len(level):,} clusters by {level.name!r}" for level in self._levels[1:]
        )
        return f"<Study: {text}>"

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the table."""
        return self._frame.copy()

    def level(self, name: str = "unit") -> Level:
        """The units, the outermost clusters ("cluster"), or the clusters of a named column."""
        named = {level.name: level for level in self._levels[1:]}
        if self.cluster:
            named.setdefault("cluster", self._levels[-1])
        named["unit"] = self._levels[0]
        if name == "cluster" and not self.cluster:
            raise SpecError("This study has no clusters. Pass cluster= to Study.")
        if name not in named:
            raise SpecError(f"There is no level {name!r}. {suggest(name, named)}")
        return named[name]

    def join(self, frame: Table) -> "Study":
        """A study with the columns of `frame` added by id. Units not in it get missing values."""
        extra = _table(frame, [self.id] if self.id else [])
        by_column = self.id in extra.columns
        if self.id is not None and not by_column and extra.index.name != self.id:
            raise DataError(f"The table to join needs a column or an index named {self.id!r}.")
        theirs, ours = _ids(extra, self.id if by_column else None), _ids(self._frame, self.id)
        extra = extra.drop(columns=[self.id] if by_column else [])
        if clash := [name for name in extra.columns if name in self._frame.columns]:
            raise DataError(
                f"The study already has {listing(clash)}. Rename or drop before joining."
            )
        if (strangers := ~theirs.isin(ours)).any():
            raise DataError(
                f"{strangers.sum():,} ids to join are not in the study: "
                f"{listing(theirs[strangers].tolist())}; its own are {listing(ours[:3].tolist())} "
                "and so on. Check their type, or drop those rows."
            )
        added = extra.set_axis(theirs).reindex(ours)
        joined = self._frame.copy()
        for name in added.columns:
            joined[name] = added[name].array
        return Study(joined, self.treatment, treated=self.treated, cluster=self.cluster, id=self.id)


def _table(data: Table, labels: list[str]) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        return read_table(data, labels)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"Expected a pandas DataFrame or a file's path, not {type(data).__name__}.")
    if data.columns.has_duplicates:
        twice = data.columns[data.columns.duplicated()].unique()
        raise DataError(f"More than one column is named {listing(twice)}. Rename or drop one.")
    return data.copy()


def _ids(frame: pd.DataFrame, name: str | None) -> pd.Index:
    ids = (
        frame.index.to_flat_index() if name is None else pd.Index(column(frame, name, "id column"))
    )
    where = "The index" if name is None else f"The id column {name!r}"
    remedy = "Name a column of unique ids with id=, or reset the index."
    if ids.hasnans:
        raise DataError(f"{where} has missing ids. {remedy}")
    if ids.has_duplicates:
        twice = ids[ids.duplicated()].unique().tolist()
        raise DataError(f"{where} has duplicate ids: {listing(twice)}. {remedy}")
    return ids


def _arms(values: pd.Series, treated: Any) -> Bools:
    codes, labels = as_codes(values)
    found = labels.tolist()
    words = [str(label).strip().casefold() for label in found]
    usual = next((pair[0] for pair in _YES_NO if set(words) <= set(pair)), None)
    if len(found) > 2 and usual is None:
        raise DataError(
            f"The treatment {values.name!r} must have two values, but has {len(found):,}: "
            f"{listing(found)}. Recode it, or keep the rows of two groups."
        )
    if treated is not None:
        hits = [label == treated for label in found]
        if not any(hits):
            raise DataError(
                f"The treated group is empty: {values.name!r} is never {treated!r}. "
                f"Set treated= to one of {listing(found)}."
            )
    elif usual is None and len(found) == 2:
        raise DataError(
            f"The treatment {values.name!r} has the values {listing(found)}. "
            "Say which one is treated with treated=."
        )
    else:
        hits = [word == usual for word in words]
    if all(hits) or not any(hits):
        raise DataError(
            f"The {'control' if all(hits) else 'treated'} group is empty: the treatment "
            f"{values.name!r} is {found[0]!r} in every row. It needs two values."
        )
    return np.array(hits)[codes]
