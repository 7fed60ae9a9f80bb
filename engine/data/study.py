"""The data of an observational study."""

import re
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, choice, column_names
from matchwright.engine.data.columns import as_codes, column, combine, plain, warn_of_near_twins
from matchwright.engine.data.dates import ORDERS, with_dates
from matchwright.engine.data.joining import by_cluster, by_unit, ids_of
from matchwright.engine.data.level import Level
from matchwright.engine.data.terms import source_columns
from matchwright.engine.io.foreign import LABELS
from matchwright.engine.io.reading import as_frame
from matchwright.solvers.arrays import Bools
from matchwright.solvers.errors import DataError, SpecError, listing, suggest

Table: TypeAlias = Any
"""A pandas, polars or Arrow table, or the path of a file."""
_YES_NO = [("1", "0"), ("1.0", "0.0"), ("true", "false"), ("yes", "no"), ("y", "n"), ("t", "f")]
_TREATED = r"treat|\byes\b|expos|interven|\btrue\b|\bcase|particip|experim|program|\bactive"
_UNTREATED = r"control|\bun(treat|expos)|\bno[nt]?\b|\bnone\b|placebo|compar|\bfalse\b|usual|never"


class Study:
    """A table with one row per unit, and the roles of its columns.

    `data` is a pandas, polars or Arrow table, or a file's path. `treated` names the treated value
    where it is not 1, True or "yes". `cluster` is a column, or a list from the outermost level
    inward. Units are known by the column `id`, or else by the frame's index.
    `cluster_data` is a second table, with a row for each cluster. With `missing="impute"`, gaps in
    covariates are filled, and their indicators are balanced too. `dates` is "dmy", "mdy" or
    "ymd", for text dates that do not show their order.
    """

    def __init__(
        self,
        data: Table,
        treatment: str | None = None,
        *,
        treated: Any = None,
        cluster: Columns | None = None,
        id: str | None = None,
        cluster_data: Table | None = None,
        missing: str = "error",
        dates: str | None = None,
    ) -> None:
        for name, value in (("treatment", treatment), ("id", id)):
            if not isinstance(value, str | None):
                raise SpecError(f"{name} must be the name of one column, not {value!r}.")
        if treatment is None and treated is not None:
            raise SpecError("treated is given without treatment. Name the treatment column too.")
        self.treatment, self.treated, self.id = treatment, treated, id
        self.cluster = () if cluster is None else column_names("cluster", cluster, allow_empty=True)
        self.missing = choice("missing", missing, ("error", "impute"))
        frame = as_frame(data, [*self.cluster, *([id] if id else [])])
        if cluster_data is not None:
            frame = by_cluster(frame, as_frame(cluster_data, self.cluster), self.cluster)
        if dates is not None:
            frame = with_dates(frame, choice("dates", dates, ORDERS), [*self.cluster, id or ""])
        self._frame = frame
        if labels := frame.attrs.get(LABELS, {}).get(treatment):
            self.treated = treated = _by_label(str(treatment), labels, treated)
        if not len(frame):
            raise DataError("The data have no rows.")
        ids = ids_of(frame, id)
        # Everything is computed in the order of the ids, so the order of the rows cannot matter.
        rows = np.argsort(as_codes(ids)[0])
        arm = None if treatment is None else _arms(column(frame, treatment), treated)[rows]
        self._levels = [Level(frame, rows, ids[rows], treatment, arm, missing == "impute")]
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
        return plain(self._frame.copy())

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
        joined = by_unit(self._frame, as_frame(frame, [self.id] if self.id else []), self.id)
        return self._on(joined, self.treatment, self.treated)

    def _on(self, frame: pd.DataFrame, treatment: str | None, treated: Any = None) -> "Study":
        """The same roles, but for the treatment, on another table."""
        return Study(
            frame,
            treatment,
            treated=treated,
            cluster=self.cluster,
            id=self.id,
            missing=self.missing,
        )

    def _gaps(self, names: Collection[str]) -> str:
        """Such as "'age' in 3 rows, 'race' in 12", for the columns that these names read."""
        counts = self._frame[source_columns(self._frame, names)].isna().sum()
        return ", ".join(f"{name!r} in {n:,} row{'s' * (n > 1)}" for name, n in counts.items() if n)


def _by_label(name: str, labels: list[str], treated: Any) -> Any:
    """The treated value of a 0/1 column whose file gave its values these labels."""
    if treated is not None:
        words = [label.strip().casefold() for label in labels]
        return words.index(word) if (word := str(treated).strip().casefold()) in words else treated
    # 1 where the label sounds like a treatment, and -1 like the lack of one.
    zero, one = (
        -1 if re.search(_UNTREATED, own.casefold()) else bool(re.search(_TREATED, own.casefold()))
        for own in labels
    )
    if zero > one:
        raise DataError(
            f"The treatment {name!r} has the labels 0 = {labels[0]!r} and 1 = {labels[1]!r}, but 1 "
            "usually marks the treated. Say which is treated with treated= (--treated)."
        )
    return None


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
        # On a command line everything is text, so "3" finds 3.
        hits = [label == treated for label in found]
        hits = (
            hits
            if any(hits)
            else [str(treated) in (str(v), str(v).removesuffix(".0")) for v in found]
        )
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
