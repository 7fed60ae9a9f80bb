"""The data of an observational study."""

import copy
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, choice, column_names
from matchwright.engine.data.arms import at_risk, group_codes, treated_by_label, treated_rows
from matchwright.engine.data.columns import as_codes, column, combine, plain, warn_of_near_twins
from matchwright.engine.data.dates import ORDERS, with_dates
from matchwright.engine.data.joining import by_cluster, by_unit, ids_of
from matchwright.engine.data.level import Level
from matchwright.engine.data.terms import source_columns
from matchwright.engine.io.labels import VALUE_LABELS
from matchwright.engine.io.reading import as_frame
from matchwright.engine.wording import counted
from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.errors import DataError, SpecError, suggest

Table: TypeAlias = Any
"""A pandas, polars or Arrow table, or the path of a file."""


class Study:
    """The data of a study: a table with one row per unit, and the roles of its columns.

    A study says nothing of how to match. Pass it to `solve` together with a design.

    Parameters
    ----------
    data : DataFrame, Arrow table or path
        A pandas, polars or Arrow table, which is copied, or a file that `read_table` can read.
    treatment : str, optional
        The column that holds the treatment. Leave it out to pair units before randomizing them.
    treated : object, optional
        The value of `treatment` that marks the treated. It is not needed for 1, True or "yes".
    cluster : str or list of str, optional
        The column that names each unit's cluster, such as a school or a hospital. For nested
        clusters, list the columns from the outermost level inward.
    id : str, optional
        A column of unique ids. Without it, units are known by the table's index.
    cluster_data : DataFrame, Arrow table or path, optional
        A second table, with the cluster column and one row for each cluster. Its other columns are
        added to the units.
    missing : {"error", "impute"}, default "error"
        What to do when a design uses a covariate with missing values. "impute" fills in numbers
        with their mean and categories with a category of their own, and adds an indicator of
        missingness that is balanced along with the covariate.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, for dates written as text that do not show it.
    groups : list, optional
        Three or more values of `treatment` to be matched to each other, the reference group first.
    subject, time : str, optional
        The columns of a panel, for `RiskSetMatch`. Each row is then one subject at one time, and
        the treatment is 1 from the time at which it starts.
    weights : str, optional
        A column of positive sampling weights, as from a survey.

    Raises
    ------
    DataError
        If a named column is absent or incomplete, ids repeat, or a treatment group is empty.
    SpecError
        If the arguments contradict each other.

    Examples
    --------
    >>> import matchwright as mw
    >>> frame = mw.instances.load("lalonde")[0].data
    >>> mw.Study(frame, treatment="treat")
    <Study: 614 units, 185 treated by 'treat'>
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
        self.treatment = treatment
        self.treated = treated
        self.groups: tuple[Any, ...] = ()
        self.id = id
        self.subject = subject
        self.time = time
        self.weights = weights
        self._check_roles(groups)
        self.cluster = () if cluster is None else column_names("cluster", cluster, allow_empty=True)
        self.missing = choice("missing", missing, ("error", "impute"))
        self._frame = self._read(data, cluster_data, dates)
        ids = ids_of(self._frame, id)
        units = self._unit_level(ids, self._read_treatment(groups))
        self._levels = [units, *self._cluster_levels(units)]

    def _check_roles(self, groups: Sequence[Any] | None) -> None:
        """Raise a `SpecError` if the roles of the columns are malformed or contradictory."""
        for role in ("treatment", "id", "subject", "time", "weights"):
            name = getattr(self, role)
            if not isinstance(name, str | None):
                raise SpecError(f"{role} must be the name of one column, not {name!r}.")
        has_treatment = self.treatment is not None
        is_panel = self.subject is not None
        if self.treated is not None and not has_treatment:
            raise SpecError("treated is given without treatment. Name the treatment column too.")
        if is_panel != (self.time is not None) or (is_panel and not has_treatment):
            raise SpecError("Risk sets need all of treatment, subject and time. Name each column.")
        if groups is not None and (not has_treatment or self.treated is not None or is_panel):
            raise SpecError(
                "groups lists values of the treatment, and takes no treated or subject."
            )

    def _read(self, data: Table, cluster_data: Table | None, dates: str | None) -> pd.DataFrame:
        """Return a private copy of the table, with the clusters' columns joined and dates read."""
        identifiers = [*self.cluster, *filter(None, [self.id, self.subject])]
        frame = as_frame(data, list(dict.fromkeys(identifiers)))
        if cluster_data is not None:
            frame = by_cluster(frame, as_frame(cluster_data, self.cluster), self.cluster)
        if dates is not None:
            order = choice("dates", dates, ORDERS)
            frame = with_dates(frame, order, [*self.cluster, self.id or ""])
        if not len(frame):
            raise DataError("The data have no rows.")
        return frame

    def _read_treatment(self, groups: Sequence[Any] | None) -> Ints | None:
        """Return each row's group as a code, or None if the study has no treatment.

        `self.treated` and `self.groups` are set to the values as the column holds them.
        """
        if self.treatment is None:
            return None
        if labels := self._frame.attrs.get(VALUE_LABELS, {}).get(self.treatment):
            self.treated = treated_by_label(self.treatment, labels, self.treated)
        values = column(self._frame, self.treatment)
        if groups is None:
            return treated_rows(values, self.treated).astype(np.int64)
        arms, self.groups = group_codes(values, groups)
        return arms

    def _unit_level(self, ids: pd.Index, arms: Ints | None) -> Level:
        """Return the level of the units. In a panel, it holds only the rows of the risk sets."""
        frame = self._frame
        panel = None
        if arms is not None and self.subject is not None and self.time is not None:
            kept, panel = at_risk(frame, arms > 0, self.subject, self.time)
            frame = plain(frame[kept])
            ids = ids[kept]
            arms = arms[kept]
        # Everything is computed in the order of the ids, so the order of the rows cannot matter.
        rows = np.argsort(as_codes(ids)[0])
        sorted_arms = None if arms is None else arms[rows]
        units = Level(frame, rows, ids[rows], self.treatment, sorted_arms, self.missing == "impute")
        units.groups = self.groups
        units.subject = self.subject
        units.time = self.time
        units.sampling = self.weights
        units.panel = None if panel is None else panel.take(rows)
        units.weights(self.weights)  # Bad weights raise an error now, before any solve.
        return units

    def _cluster_levels(self, units: Level) -> list[Level]:
        """Return a level for each cluster column, from the innermost outward."""
        codes = []
        for name in self.cluster:
            column_codes, labels = as_codes(column(units.frame, name, "cluster column"))
            warn_of_near_twins(name, labels)
            codes.append(column_codes[units.rows])
        levels = [units]
        for depth in range(len(codes), 0, -1):
            owner = combine(codes[:depth], len(units))
            levels.append(levels[-1].grouped(owner, self.cluster[:depth]))
        return levels[1:]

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
        """A copy of the study's table, as a pandas DataFrame."""
        return plain(self._frame.copy())

    def level(self, name: str = "unit") -> Level:
        """Return the units, or one level of clusters, as constraints and distances see them.

        Parameters
        ----------
        name : str, default "unit"
            "unit", "cluster" for the outermost clusters, or the name of a cluster column.

        Returns
        -------
        Level
        """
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
        """Return a new study with more columns, such as outcomes that were held back.

        Parameters
        ----------
        frame : DataFrame, Arrow table or path
            The new columns, with the study's id column or, if the study has none, its index. A unit
            that `frame` lacks gets missing values. An id that the study lacks is an error.

        Returns
        -------
        Study
        """
        joined = by_unit(self._frame, as_frame(frame, [self.id] if self.id else []), self.id)
        return self._on(joined, self.treatment, self.treated)

    def _with_treated(self, treated: Bools) -> "Study":
        """Return a view of a study of several groups in which the given units are treated."""
        view = copy.copy(self)
        view._levels = [self._levels[0].with_treated(treated), *self._levels[1:]]
        return view

    def _on(self, frame: pd.DataFrame, treatment: str | None, treated: Any = None) -> "Study":
        """Return a study of another table, whose columns keep their roles but for the treatment."""
        roles: dict[str, Any] = {
            "cluster": self.cluster,
            "id": self.id,
            "missing": self.missing,
            "weights": self.weights,
        }
        if treatment == self.treatment:
            roles |= {"groups": self.groups or None, "subject": self.subject, "time": self.time}
        return Study(frame, treatment, treated=treated, **roles)

    def _gaps(self, names: Collection[str]) -> str:
        """Describe the missing values in the columns that these covariates read.

        The text is such as "'age' in 3 rows, 'race' in 1 row", and is empty if nothing is missing.
        """
        frame = self._levels[0].frame
        counts = frame[source_columns(frame, names)].isna().sum()
        return ", ".join(f"{name!r} in {counted(n, 'row')}" for name, n in counts.items() if n)
