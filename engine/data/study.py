"""The data of an observational study."""

import copy
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, choice, column_names
from matchwright.engine.data.arms import at_risk, by_label, group_codes, two_arms
from matchwright.engine.data.columns import as_codes, column, combine, plain, warn_of_near_twins
from matchwright.engine.data.dates import ORDERS, with_dates
from matchwright.engine.data.joining import by_cluster, by_unit, ids_of
from matchwright.engine.data.level import Level
from matchwright.engine.data.terms import source_columns
from matchwright.engine.io.labels import VALUE_LABELS
from matchwright.engine.io.reading import as_frame
from matchwright.solvers.arrays import Bools
from matchwright.solvers.errors import DataError, SpecError, suggest

Table: TypeAlias = Any
"""A pandas, polars or Arrow table, or the path of a file."""


class Study:
    """A table with one row per unit, and the roles of its columns.

    `data` is a pandas, polars or Arrow table, or a file's path. `treated` names the treated value
    where it is not 1, True or "yes". `cluster` is a column, or a list from the outermost level
    inward. Units are known by the column `id`, or else by the frame's index.
    `cluster_data` is a second table, with a row for each cluster. With `missing="impute"`, gaps in
    covariates are filled, and their indicators are balanced too. `dates` is "dmy", "mdy" or
    "ymd", for text dates that do not show their order.

    `groups` lists three or more values of the treatment, the reference first. With `subject` and
    `time`, a row is one subject at one time, and the treatment is 1 from its start on. `weights`
    is a column of sampling weights.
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
        groups: Sequence[Any] | None = None,
        subject: str | None = None,
        time: str | None = None,
        weights: str | None = None,
    ) -> None:
        single = {
            "treatment": treatment,
            "id": id,
            "subject": subject,
            "time": time,
            "weights": weights,
        }
        for name, value in single.items():
            if not isinstance(value, str | None):
                raise SpecError(f"{name} must be the name of one column, not {value!r}.")
        if treatment is None and treated is not None:
            raise SpecError("treated is given without treatment. Name the treatment column too.")
        if (subject is None) != (time is None) or (subject is not None and treatment is None):
            raise SpecError("Risk sets need all of treatment, subject and time. Name each column.")
        if groups is not None and (treatment is None or treated is not None or subject is not None):
            raise SpecError(
                "groups lists values of the treatment, and takes no treated or subject."
            )
        self.treatment, self.treated, self.id = treatment, treated, id
        self.subject, self.time, self.weights = subject, time, weights
        self.cluster = () if cluster is None else column_names("cluster", cluster, allow_empty=True)
        self.missing = choice("missing", missing, ("error", "impute"))
        frame = as_frame(data, [*dict.fromkeys([*self.cluster, *filter(None, [id, subject])])])
        if cluster_data is not None:
            frame = by_cluster(frame, as_frame(cluster_data, self.cluster), self.cluster)
        if dates is not None:
            frame = with_dates(frame, choice("dates", dates, ORDERS), [*self.cluster, id or ""])
        self._frame = frame
        if labels := frame.attrs.get(VALUE_LABELS, {}).get(treatment):
            self.treated = treated = by_label(str(treatment), labels, treated)
        if not len(frame):
            raise DataError("The data have no rows.")
        ids, arm, self.groups = ids_of(frame, id), None, tuple[Any, ...]()
        if groups is not None:
            arm, self.groups = group_codes(column(frame, str(treatment)), groups)
        elif treatment is not None:
            arm = two_arms(column(frame, treatment), treated) * 1
        panel = None
        if arm is not None and subject is not None and time is not None:
            kept, panel = at_risk(frame, arm > 0, subject, time)
            frame, ids, arm = plain(frame[kept]), ids[kept], arm[kept]
        # Everything is computed in the order of the ids, so the order of the rows cannot matter.
        rows = np.argsort(as_codes(ids)[0])
        units = Level(
            frame,
            rows,
            ids[rows],
            treatment,
            None if arm is None else arm[rows],
            missing == "impute",
        )
        units.groups, units.subject, units.time, units.sampling = (
            self.groups,
            subject,
            time,
            weights,
        )
        units.panel = None if panel is None else panel.take(rows)
        units.weights(weights)
        self._levels = [units]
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
        if self.subject is not None:
            text = f"{len(self):,} rows of {self._frame[self.subject].nunique():,} subjects"
        if self.groups:
            text += f" in {len(self.groups)} groups by {self.treatment!r}"
        elif self.treatment is not None:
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

    def _with_treated(self, treated: Bools) -> "Study":
        """For the estimators: a view of a study with groups, in which these units are treated."""
        view = copy.copy(self)
        view._levels = [self._levels[0].with_treated(treated), *self._levels[1:]]
        return view

    def _on(self, frame: pd.DataFrame, treatment: str | None, treated: Any = None) -> "Study":
        """The same roles, but for the treatment, on another table."""
        return Study(
            frame,
            treatment,
            treated=treated,
            cluster=self.cluster,
            id=self.id,
            missing=self.missing,
            weights=self.weights,
            **(self._more_roles() if treatment == self.treatment else {}),
        )

    def _more_roles(self) -> dict[str, Any]:
        return {"groups": self.groups or None, "subject": self.subject, "time": self.time}

    def _gaps(self, names: Collection[str]) -> str:
        """Such as "'age' in 3 rows, 'race' in 12", for the columns that these names read."""
        frame = self._levels[0].frame
        counts = frame[source_columns(frame, names)].isna().sum()
        return ", ".join(f"{name!r} in {n:,} row{'s' * (n > 1)}" for name, n in counts.items() if n)
