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
    """A checked match and its certificate. Get one from `solve`, `load` or `Match.from_sets`."""

    def __init__(
        self, study: Study, layers: Layers, record: Record, formulation: Design | None = None
    ) -> None:
        self._study, self._layers, self._record = study, layers, record
        self._formulation, self._anatomy = formulation, Anatomy(study, layers, record, formulation)

    @classmethod
    def from_sets(
        cls, study: Study, column: str, *, unit: str | None = None, estimand: str = "ATT"
    ) -> "Match":
        """A match made elsewhere. `column` labels its sets, of clusters where the study has them.

        A row with no label is unmatched. The column `unit` identifies someone who has a row in
        each of several sets, as after matching with replacement. `estimand` is "ATT", "ATC" or
        "ATE", and sets the weights. Among several groups, a set needs a member of each, and the
        effects are for all matched units. The match has no objective, bound or distances.
        """
        frame, level = study.level().frame, study.level("cluster" if study.cluster else "unit")
        for name in (column, *[unit] * (unit is not None)):
            if not isinstance(name, str) or name not in frame.columns:
                raise DataError(f"The data have no column {name!r}. {suggest(name, frame.columns)}")
        if level.groups and estimand == "ATC":
            raise SpecError("Several groups have no controls, and so no ATC. Leave estimand out.")
        layers, notes = read_sets(level, frame[column])
        roles, units = (
            {column, unit, study.treatment, study.id, study.weights, *study.cluster},
            layers[0].items,
        )
        others = [name for name in frame.columns if name not in roles and isinstance(name, str)]
        if unit is not None:
            people(level, units, unit)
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
        return self._study

    @property
    def formulation(self) -> Any:
        """The design; None for a match made elsewhere, or loaded with a user's own classes."""
        return self._formulation

    @property
    def status(self) -> str:
        """Either "optimal", which is proven, or "feasible"."""
        return "optimal" if self.gap == 0 else "feasible"

    @property
    def objective(self) -> float | None:
        return self._record.objective

    @property
    def bound(self) -> float | None:
        """No match that satisfies the design has a better objective than this.

        For risk sets, it is the sum of each time's bound given the sets before it.
        """
        return self._record.bound

    @property
    def gap(self) -> float | None:
        """|bound - objective| / |objective|."""
        return relative_gap(self.objective, self.bound)

    @property
    def solver(self) -> str | None:
        """The backend that was asked for or, with "auto", all that ran."""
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
        return self._record.seconds

    @property
    def imbalance(self) -> list[float] | None:
        """Under `RefinedBalance`, each level's sum of absolute differences in counts."""
        return self._record.imbalance and list(self._record.imbalance)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know: strata left out, a search cut short, poor overlap."""
        return (*self._record.notes, *self._balance_notes)

    @cached_property
    def _balance_notes(self) -> list[str]:
        return [*overlap_notes(self), *weighted_imbalance(self._anatomy)]

    @property
    def unmatched_strata(self) -> pd.DataFrame:
        """The exact strata that contribute nothing, with their sizes before matching."""
        columns = ["level", "stratum", "n_treated", "n_control"]
        return pd.DataFrame(self._record.unmatched_strata, columns=columns)

    @property
    def n_treated(self) -> int:
        return self._count(True)

    @property
    def n_control(self) -> int:
        return self._count(False)

    def _count(self, treated: bool) -> int:
        units, items = self._study.level(), self._layers[0].items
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
        """The sum over the pairs of units, or those of a `Pairing`; NaN if there is none."""
        layer = self._layers[-1 if self._from_pairing else 0]
        distance = layer.distance * (layer.multiples if isinstance(layer, Shared) else 1)
        return float(distance.sum()) if len(distance) else np.nan

    @property
    def pairs(self) -> pd.DataFrame:
        """`treated`, `control` and `distance`: a row for each pair of units.

        With replacement, `for_treated` says whose neighbour the other is, and `weight` its share.
        Risk sets add the `time` and both subjects. Among several groups, `control` is the
        reference's.
        """
        level, layer = self._study.level(), self._layers[0]
        if not isinstance(layer, Shared):
            pairs = self._pairs(level).assign(distance=layer.distance)
            if level.subject is None:
                return pairs
            ours, theirs = (level.table(side) for side in (layer.treated, layer.control))
            return pairs.assign(
                time=ours[level.time].array,
                treated_subject=ours[level.subject].array,
                control_subject=theirs[level.subject].array,
            )
        if (count := layer.multiples.sum()) > _MOST_PAIRS:
            raise DataError(
                f"Ties make {count:,} pairs, too many to list. Use the weights of matched_data()."
            )
        treated, control, source = layer.expanded()
        order = np.lexsort((control, treated))
        return pd.DataFrame(
            {
                "treated": level.ids[treated[order]],
                "control": level.ids[control[order]],
                "distance": layer.distance[source[order]],
                "for_treated": layer.for_treated[source[order]],
                "weight": 1 / layer.neighbours()[layer.seekers[source[order]]],
            }
        )

    @property
    def cluster_pairs(self) -> pd.DataFrame | None:
        """`treated`, `control` and `n_pairs` for the outermost clusters; None if not matched."""
        if len(self._layers) == 1:
            return None
        level, units, top = self._study.level("cluster"), self._layers[0], self._layers[-1]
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
        """The matched rows in their own order, with `subclass`, `weights` and `cluster_pair`.

        `weights` is each unit's matching weight times its own sampling weight. Inner levels of
        clusters add `<column>_pair`. `prefix` goes before each added name.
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
        """Standardized differences, means, variance ratios, KS and TV distances, before and after.

        `columns` defaults to those that the design used at `level`: "unit", "cluster" (the
        outermost) or a cluster column. `weights` and `scale` are as in `MeanBalance`, and the SD,
        in column `sd`, is that of the whole study before matching. `by` gives the table for each
        value of a column. Among several groups, each statistic is the worst between any two.
        """
        (stage, names, _), scale = self._stage(level, columns), choice("scale", scale, SCALES)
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
        """For each level and group: `all`, `matched`, `unmatched` and the `effective` size."""
        rows: dict[tuple[str, str], list[float]] = {}
        for level in self._anatomy.levels():
            weights = self._anatomy.final_weights(self._stage(level.name, None)[0])
            rows |= size_rows(level, weights, self._anatomy.people(level))
        index = pd.MultiIndex.from_tuples(list(rows), names=["level", "group"])
        return pd.DataFrame(
            list(rows.values()), index, ["all", "matched", "unmatched", "effective"]
        )

    def counts(self, columns: Columns | None = None, level: str = "unit") -> pd.DataFrame:
        """The treated and the controls in each category, before and after matching.

        `columns` defaults to those of the design that have few values.
        """
        stage, names, after = self._stage(level, columns)
        if columns is None:
            names = tuple(name for name in names if has_few_categories(stage, name))
        return count_table(stage, names, after)

    def left_out(self, columns: Columns | None = None, level: str = "unit") -> pd.DataFrame:
        """The means of the matched and of the unmatched in each group."""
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
        """A love plot of `balance`, with lines at `threshold`; returns the matplotlib axes."""
        return love_plot(self.balance(columns, level, weights=weights, scale=scale), threshold, ax)

    def plot_distribution(self, column: str, level: str = "unit", *, ax: Any = None) -> Any:
        """A column's distribution in each group, before and after matching, on a pair of axes."""
        stage, (name,), _ = self._stage(level, [column])
        return distribution_plot(stage, name, self._anatomy.before_and_after(stage, None), ax)

    def _stage(self, level: str, columns: Columns | None) -> tuple[Level, tuple[str, ...], Floats]:
        """A level, the columns to show, and each item's weight in the match."""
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
        """The same match, with the columns of `frame` added to its study by id."""
        return Match(self._study.join(frame), self._layers, self._record, self._formulation)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the match, with its study and design, for `load`."""
        storage.save(path, self._study, self._layers, self._record, self._formulation)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def load(path: str | os.PathLike[str]) -> Match:
    """Open a match written by `Match.save`. Nothing in the file is executed."""
    return Match(*storage.load(path))
