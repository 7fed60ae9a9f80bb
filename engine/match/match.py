"""The result of matching."""

import os
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, choice, column_names
from matchwright.engine.data.columns import plain
from matchwright.engine.data.level import SCALES, Level
from matchwright.engine.data.study import Study, Table
from matchwright.engine.diagnostics import display
from matchwright.engine.diagnostics.balance import (
    balance_table,
    count_table,
    has_few_categories,
    left_out_table,
    size_rows,
)
from matchwright.engine.diagnostics.balance_plots import distribution_plot, love_plot
from matchwright.engine.diagnostics.overlap import overlap_notes
from matchwright.engine.diagnostics.weighting import weighted_imbalance
from matchwright.engine.execution.progress import relative_gap
from matchwright.engine.io import storage
from matchwright.engine.match.anatomy import Anatomy
from matchwright.engine.match.matched import Layers, Shared
from matchwright.engine.match.record import Record
from matchwright.engine.match.repeats import people, repeats_note
from matchwright.engine.match.sets import ESTIMANDS, labels_and_weights, read_sets
from matchwright.engine.model.protocols import Design
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import DataError, SpecError, listing, suggest

_MOST_PAIRS = 50_000_000


class Match:
    """A checked match, with its balance tables and a bound on how good any match could be.

    Get one from `solve`, `load` or `Match.from_sets`; the constructor is not for users. Printing it
    gives a summary and any notes. The usual next steps are to check `balance()`, and then to pass
    the match to an estimator, or to take `matched_data()` to other software.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> match = mw.solve(mw.OptimalMatch(mw.Mahalanobis(["age", "educ", "re75"])), study)
    >>> match.status, match.n_treated, match.n_control
    ('optimal', 185, 185)
    >>> list(match.pairs.columns)
    ['treated', 'control', 'distance']
    >>> len(match.matched_data())
    370
    """

    def __init__(
        self, study: Study, layers: Layers, record: Record, formulation: Design | None = None
    ) -> None:
        self._study = study
        self._layers = layers
        self._record = record
        self._formulation = formulation
        self._anatomy = Anatomy(study, layers, record, formulation)

    @classmethod
    def from_sets(
        cls, study: Study, column: str, *, unit: str | None = None, estimand: str = "ATT"
    ) -> "Match":
        """Read a match that was made elsewhere, to check its balance or to estimate effects.

        Parameters
        ----------
        study : Study
            The data, with the unmatched rows too if balance before matching is wanted.
        column : str
            The column that labels the matched sets, such as MatchIt's "subclass". A row with no
            label is unmatched. In a study with clusters, these are sets of clusters. A set that
            lacks a member of some group is left out, with a warning.
        unit : str, optional
            A column that identifies people who have a row in each of several sets, as after
            matching with replacement.
        estimand : {"ATT", "ATC", "ATE"}, default "ATT"
            Whom the matching weights represent: the treated, the controls or everyone. Among three
            or more groups, the effects are always for all matched units.

        Returns
        -------
        Match
            The match. It has no objective, bound or distances.

        Examples
        --------
        >>> import pandas as pd
        >>> import matchwright as mw
        >>> frame = pd.DataFrame({"z": [1, 0, 0, 1, 0, 0], "set": [1, 1, 1, 2, 2, None]})
        >>> match = mw.Match.from_sets(mw.Study(frame, "z"), "set")
        >>> match.n_treated, match.n_control
        (2, 3)
        """
        frame = study.level().frame
        level = study.level("cluster" if study.cluster else "unit")
        named = [column] if unit is None else [column, unit]
        for name in named:
            if not isinstance(name, str) or name not in frame.columns:
                raise DataError(f"The data have no column {name!r}. {suggest(name, frame.columns)}")
        if level.groups and estimand == "ATC":
            raise SpecError("Several groups have no controls, and so no ATC. Leave estimand out.")
        layers, notes = read_sets(level, frame[column])
        units = layers[0].items
        roles = {column, unit, study.treatment, study.id, study.weights, *study.cluster}
        others = [name for name in frame.columns if name not in roles and isinstance(name, str)]
        if unit is not None:
            people(
                level, units, unit
            )  # This raises an error if a matched row lacks its identifier.
        else:
            notes += repeats_note(level, units, others, labels_and_weights(level, layers)[0])
        for note in notes:
            warnings.warn(note, stacklevel=2)
        record = Record(
            f"sets in {column!r}",
            covariates=[[name for name in others if frame[name].notna().all()]],
            notes=notes,
            sets_column=column,
            unit_column=unit,
            estimand=choice("estimand", estimand, ESTIMANDS),
        )
        return cls(study, layers, record)

    @property
    def study(self) -> Study:
        """The study that was matched, with any columns that were joined later."""
        return self._study

    @property
    def formulation(self) -> Any:
        """The design; None for a match made elsewhere, or loaded with a user's own classes."""
        return self._formulation

    @property
    def status(self) -> str:
        """The word "optimal" if the match is proven to be the best, and otherwise "feasible"."""
        return "optimal" if self.gap == 0 else "feasible"

    @property
    def objective(self) -> float | None:
        """The value that the design optimizes, such as the size of the match or its total distance.

        It is None for a match made elsewhere.
        """
        return self._record.objective

    @property
    def bound(self) -> float | None:
        """A proven limit: no match that satisfies the design has a better objective than this.

        For risk sets, it is the sum of each time's bound given the sets before it. It is None if no
        bound is known.
        """
        return self._record.bound

    @property
    def gap(self) -> float | None:
        """How far from the best the match may be: ``abs(bound - objective) / abs(objective)``.

        0 is a proof of optimality, and 0.01 means within 1%. It is None if no bound is known.
        """
        return relative_gap(self.objective, self.bound)

    @property
    def solver(self) -> str | None:
        """The backend that was asked for or, with "auto", all that ran; "native" is built in."""
        return self._record.solver

    @property
    def route(self) -> str | None:
        """A short text that names the algorithm that ran, and any that it fell back from.

        It is meant for people, and its wording may change. It is None for a match that was made
        elsewhere, or saved before routes were recorded.
        """
        return self._record.route

    @property
    def seconds(self) -> float | None:
        """The time that `solve` took, without any compiling; None for a match made elsewhere."""
        return self._record.seconds

    @property
    def imbalance(self) -> list[float] | None:
        """Under `RefinedBalance`, each level's sum of absolute differences in counts; else None."""
        imbalance = self._record.imbalance
        return None if imbalance is None else list(imbalance)

    @property
    def notes(self) -> tuple[str, ...]:
        """Cautions to read, such as of strata left out, a search cut short or poor overlap."""
        return (*self._record.notes, *self._balance_notes)

    @cached_property
    def _balance_notes(self) -> list[str]:
        return [*overlap_notes(self), *weighted_imbalance(self._anatomy)]

    @property
    def unmatched_strata(self) -> pd.DataFrame:
        """A table of the exact strata in which nobody is matched, with their sizes."""
        columns = ["level", "stratum", "n_treated", "n_control"]
        return pd.DataFrame(self._record.unmatched_strata, columns=columns)

    @property
    def n_treated(self) -> int:
        """The number of matched treated units."""
        return self._count(True)

    @property
    def n_control(self) -> int:
        """The number of matched controls. A unit that is in several sets counts once."""
        return self._count(False)

    def _count(self, treated: bool) -> int:
        units = self._study.level()
        items = self._layers[0].items
        if not units.has_treatment:
            return 0
        items = items[(units.arms[items] > 0) == treated]
        codes = self._anatomy.people(units) if units.subject is None else None
        return len(items if codes is None else np.unique(codes[items]))

    @property
    def _from_pairing(self) -> bool:
        """Whether the pairs come from `Pairing`, so that the outermost ones have a distance."""
        return self._formulation is not None and not self._formulation.two_groups

    @property
    def total_distance(self) -> float:
        """The sum of the distances over the pairs of units, or of a `Pairing`; NaN without any."""
        layer = self._layers[-1 if self._from_pairing else 0]
        distance = layer.distance * (layer.multiples if isinstance(layer, Shared) else 1)
        return float(distance.sum()) if len(distance) else np.nan

    @property
    def pairs(self) -> pd.DataFrame:
        """A table with the ids `treated` and `control`, and the `distance`, of each pair of units.

        A set with k controls has k rows. With replacement, `for_treated` says whether the control
        is the treated unit's neighbour or the reverse, and `weight` is that neighbour's share. Risk
        sets add the `time` and both subjects. Among several groups, `control` is the set's member
        of the reference group.
        """
        level = self._study.level()
        layer = self._layers[0]
        if isinstance(layer, Shared):
            return _neighbor_pairs(level, layer)
        pairs = self._pairs(level).assign(distance=layer.distance)
        if level.subject is None:
            return pairs
        treated, controls = level.table(layer.treated), level.table(layer.control)
        return pairs.assign(
            time=treated[level.time].array,
            treated_subject=treated[level.subject].array,
            control_subject=controls[level.subject].array,
        )

    @property
    def cluster_pairs(self) -> pd.DataFrame | None:
        """A table of the pairs of outermost clusters, or None if no clusters were matched.

        `treated` and `control` are the clusters' ids, and `n_pairs` counts their pairs of units.
        """
        if len(self._layers) == 1:
            return None
        level = self._study.level("cluster")
        units, top = self._layers[0], self._layers[-1]
        keys = np.sort(level.owner[units.treated] * len(level) + level.owner[units.control])
        wanted = top.treated * len(level) + top.control
        counts = np.searchsorted(keys, wanted, "right") - np.searchsorted(keys, wanted, "left")
        pairs = self._pairs(level).assign(n_pairs=counts)
        return pairs.assign(distance=top.distance) if self._from_pairing else pairs

    def _pairs(self, level: Level) -> pd.DataFrame:
        layer = self._layers[level.depth]
        return pd.DataFrame(
            {"treated": level.ids[layer.treated], "control": level.ids[layer.control]}
        )

    def matched_data(self, *, prefix: str = "") -> pd.DataFrame:
        """Return the matched rows of the study's table, with each row's set and weight.

        Parameters
        ----------
        prefix : str, default ""
            Text to put before the names of the added columns, if the data have those names already.

        Returns
        -------
        pandas.DataFrame
            The rows keep their order, index and types. `subclass` numbers the matched sets from 1,
            and is missing where there are no sets. `weights` is the matching weight times any
            sampling weight; use it in every analysis. Where clusters are matched, `cluster_pair`
            numbers the pairs of outermost clusters, and `<column>_pair` those of each inner level.
        """
        units, *clusters = self._anatomy.levels()
        items = self._layers[0].items[np.argsort(units.rows[self._layers[0].items])]
        weights = self._anatomy.final_weights(units)
        numbers = self._anatomy.labels_and_weights(units)[0][items] + 1
        added = {
            "subclass": numbers if numbers.all() else pd.array([None] * len(items), dtype="Int64"),
            "weights": weights[items],
        }
        for level in reversed(clusters):
            if len(self._layers[level.depth].treated):
                name = "cluster_pair" if level is clusters[-1] else f"{level.name}_pair"
                name = f"inner_{name}" if name in added else name
                added[name] = self._anatomy.labels_and_weights(level)[0][level.owner[items]] + 1
        frame = units.frame
        if clash := [prefix + name for name in added if prefix + name in frame.columns]:
            raise DataError(
                f"The data already have {listing(clash)}. Rename the column, or give the added "
                "ones a prefix: matched_data(prefix='match_')."
            )
        rows = plain(frame.iloc[units.rows[items]])
        return rows.assign(**{prefix + k: v for k, v in added.items()})

    def balance(
        self,
        columns: Columns | None = None,
        level: str = "unit",
        *,
        weights: str | None = None,
        scale: str = "pooled",
        by: str | None = None,
    ) -> pd.DataFrame:
        """Return a table of how alike the groups are, before and after matching.

        Parameters
        ----------
        columns : str or list of str, optional
            The columns or terms to compare. By default they are those that the design used at
            `level`.
        level : str, default "unit"
            "unit", "cluster" for the outermost clusters, or the name of a cluster column.
        weights : str, optional
            A column of weights, or "size" to weight clusters by their numbers of units. By default,
            units are weighted by any sampling weights of the study.
        scale : {"pooled", "treated", "raw"}, default "pooled"
            The SD that standardizes the differences: the root of the groups' mean variance, the SD
            of the treated, or 1. It is always that of the whole study before matching.
        by : str, optional
            A column. The table is then repeated for each of its values.

        Returns
        -------
        pandas.DataFrame
            A row for each number or category. The columns end in `_before` or `_after`: `smd` is
            the standardized mean difference, followed by each group's mean, the `variance_ratio`,
            and the Kolmogorov-Smirnov (`ks`) and total variation (`tv`) distances. The last column
            is the `sd`. Among several groups, each statistic is the worst between any two.

        Examples
        --------
        >>> import matchwright as mw
        >>> study = mw.instances.load("lalonde")[0]
        >>> match = mw.solve(mw.Cardinality([mw.MeanBalance(["age", "re75"], tol=0.05)]), study)
        >>> table = match.balance()
        >>> table["smd_before"].round(2).to_dict()
        {'age': -0.24, 're75': -0.29}
        >>> bool((table["smd_after"].abs() <= 0.05).all())
        True
        """
        stage, names, _ = self._stage(level, columns)
        scale = choice("scale", scale, SCALES)
        before, after = self._anatomy.before_and_after(stage, weights)
        if by is None:
            return balance_table(stage, names, before, after, scale)
        codes, labels = stage.categories(by)
        with np.errstate(invalid="ignore"):  # a subgroup may have nobody of one group
            parts = [
                balance_table(stage, names, before * (codes == k), after * (codes == k), scale)
                for k in range(len(labels))
            ]
        return pd.concat(parts, keys=labels, names=[by])

    def sizes(self) -> pd.DataFrame:
        """Return how many of each group were matched, at each level.

        Returns
        -------
        pandas.DataFrame
            A row for each level and group, with the columns `all`, `matched`, `unmatched` and
            `effective`. The last is Kish's effective sample size, which is smaller than `matched`
            when the weights are unequal.
        """
        rows: dict[tuple[str, str], list[float]] = {}
        for level in self._anatomy.levels():
            weights = self._anatomy.final_weights(self._stage(level.name, None)[0])
            rows |= size_rows(level, weights, self._anatomy.people(level))
        index = pd.MultiIndex.from_tuples(list(rows), names=["level", "group"])
        return pd.DataFrame(
            list(rows.values()), index, ["all", "matched", "unmatched", "effective"]
        )

    def counts(self, columns: Columns | None = None, level: str = "unit") -> pd.DataFrame:
        """Return each group's count in each category, before and after matching.

        Parameters
        ----------
        columns : str or list of str, optional
            The columns to tabulate. By default they are those of the design that have few values.
        level : str, default "unit"
            The level to count, as in `balance`.

        Returns
        -------
        pandas.DataFrame
            A row for each category of each column. The counts are not weighted.
        """
        stage, names, after = self._stage(level, columns)
        if columns is None:
            names = tuple(name for name in names if has_few_categories(stage, name))
        return count_table(stage, names, after)

    def left_out(self, columns: Columns | None = None, level: str = "unit") -> pd.DataFrame:
        """Compare those who were matched with those who were left out, within each group.

        If many of the treated are left out, this shows whom an estimate still describes.

        Parameters
        ----------
        columns : str or list of str, optional
            The columns or terms to compare. By default they are those that the design used.
        level : str, default "unit"
            The level to compare, as in `balance`.

        Returns
        -------
        pandas.DataFrame
            A row for each variable, with the unweighted means of each group's matched and
            unmatched. A mean is NaN where there is nobody.
        """
        return left_out_table(*self._stage(level, columns))

    def plot_balance(
        self,
        columns: Columns | None = None,
        level: str = "unit",
        *,
        weights: str | None = None,
        scale: str = "pooled",
        threshold: float | None = 0.1,
        ax: Any = None,
    ) -> Any:
        """Draw a love plot: each covariate's standardized difference before and after matching.

        Parameters
        ----------
        columns, level, weights, scale
            As in `balance`.
        threshold : float or None, default 0.1
            Where to draw a dashed line on either side of zero. None draws none.
        ax : matplotlib Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        return love_plot(self.balance(columns, level, weights=weights, scale=scale), threshold, ax)

    def plot_distribution(self, column: str, level: str = "unit", *, ax: Any = None) -> Any:
        """Draw one covariate's distribution in each group, before and after matching.

        Parameters
        ----------
        column : str
            A column or a term. Categories get bars, and continuous numbers get histograms.
        level : str, default "unit"
            The level to draw, as in `balance`.
        ax : pair of matplotlib Axes, optional
            The axes for before and for after. By default a new figure is made.

        Returns
        -------
        pair of matplotlib Axes
        """
        stage, (name,), _ = self._stage(level, [column])
        return distribution_plot(stage, name, self._anatomy.before_and_after(stage, None), ax)

    def _stage(self, level: str, columns: Columns | None) -> tuple[Level, tuple[str, ...], Floats]:
        """Return the named level, the columns to show, and each item's matching weight."""
        stage = self._study.level(level)
        if not stage.has_treatment:
            raise SpecError("These pairs have no groups yet. Call randomize(match, seed) first.")
        if stage.depth >= len(self._layers):
            raise SpecError(
                f"This match pairs no clusters, so it has no balance at level {level!r}."
            )
        names = (
            self._anatomy.covariates(stage) if columns is None else column_names("columns", columns)
        )
        return stage, names, self._anatomy.labels_and_weights(stage)[1]

    def join(self, frame: Table) -> "Match":
        """Return the same match with more columns, such as outcomes that were held back.

        Parameters
        ----------
        frame : DataFrame, Arrow table or path
            The new columns, with the study's id column or, if the study has none, its index. A unit
            that `frame` lacks gets missing values.

        Returns
        -------
        Match
        """
        return Match(self._study.join(frame), self._layers, self._record, self._formulation)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the match to a file that `load` can open.

        The file holds the design and the study's whole table, so guard it as you do the data. A
        design with classes or functions of your own is kept only as a description.

        Parameters
        ----------
        path : str or path
            The file to write. It is a zip archive, such as "match.zip".
        """
        storage.save(path, self._study, self._layers, self._record, self._formulation)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def _neighbor_pairs(level: Level, layer: Shared) -> pd.DataFrame:
    """Return `Match.pairs` for a match with replacement, with a row for each tied neighbour."""
    if (count := layer.multiples.sum()) > _MOST_PAIRS:
        raise DataError(
            f"Ties make {count:,} pairs, too many to list. Use the weights of matched_data()."
        )
    treated, control, source = layer.expanded()
    order = np.lexsort((control, treated))
    source = source[order]
    return pd.DataFrame(
        {
            "treated": level.ids[treated[order]],
            "control": level.ids[control[order]],
            "distance": layer.distance[source],
            "for_treated": layer.for_treated[source],
            "weight": 1 / layer.neighbours()[layer.seekers[source]],
        }
    )


def load(path: str | os.PathLike[str]) -> Match:
    """Open a saved match. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path
        A file written by `Match.save`, by this or an earlier version.

    Returns
    -------
    Match

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> match = mw.solve(mw.OptimalMatch(mw.Mahalanobis(["age", "re75"])), study)
    >>> match.save("match.zip")
    >>> mw.load("match.zip").pairs.equals(match.pairs)
    True
    """
    return Match(*storage.load(path))
