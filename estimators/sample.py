"""The matched sets of a match, as arrays, for the methods that treat sets as independent."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from matchwright.engine.arguments import choice
from matchwright.engine.data.level import Level
from matchwright.engine.diagnostics.overlap import overlap_notes
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.engine.match.sets import labels_and_weights
from matchwright.estimators import clustering
from matchwright.estimators.columns import FILL_OR_DROP, absent, columns_of, missing_error
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError, SpecError, listing


def analysable(match: Match) -> Match:
    """Return `match`, after checking that it is a `Match` whose study has a treatment."""
    if not isinstance(match, Match):
        raise SpecError(
            f"Expected a Match, from solve or Match.from_sets, not {type(match).__name__}."
        )
    if match.study.treatment is None:
        raise SpecError(
            "These pairs have no treatment yet. Assign one with randomize(match, seed)."
        )
    return match


@dataclass(frozen=True, eq=False)
class Sample:
    """The matched units, grouped into the members of matched sets.

    A *member* is a matched item of `level`: an outermost cluster if clusters were matched, and
    otherwise a unit. `units`, `weights`, `z`, `member` and `contrast` have an entry for each unit.
    `items`, `treated`, `sets` and `sizes` have one for each member.
    """

    match: Match
    level: Level
    units: Ints
    weights: Floats
    """Each unit's weight from the match."""
    labels: Ints
    """The set of each item of the level."""
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(
        match: Match, names: Sequence[str], missing: str, lose_clusters: bool = False
    ) -> "Sample":
        """Return the matched units that have values in all the columns `names`.

        With `lose_clusters`, a cluster with no complete row is dropped with a warning, even if
        `missing` is "error".
        """
        choice("missing", missing, ("error", "drop"))
        study = analysable(match).study
        inside = anatomy(match)
        level = study.level().chain()[len(inside.layers) - 1]
        _require_sets(match, level)
        units = inside.layers[0].items
        weights = labels_and_weights(study.level(), inside.layers, inside.record.estimand)[1]
        labels = inside.labels_and_weights(level)[0]
        sample = Sample(match, level, units, weights[units], labels, _match_notes(match))
        clustering.require_independent_sets(sample._levels_above, units, sample.contrast)
        return sample._complete_rows(names, missing, lose_clusters)

    def _complete_rows(self, names: Sequence[str], missing: str, lose_clusters: bool) -> "Sample":
        study = self.match.study
        incomplete = absent(study, self.units, names)
        if not incomplete.any():
            return self
        in_lost_cluster = np.zeros(len(self.units), dtype=bool)
        if self.level.depth:
            in_lost_cluster = ~np.isin(self.member, self.member[~incomplete])
        refused = incomplete & ~in_lost_cluster if lose_clusters else incomplete
        if missing == "error" and refused.any():
            raise missing_error(study, self.units[refused], names, FILL_OR_DROP)
        note = f"{incomplete.sum():,} rows with missing values are left out."
        sample = self.where(~incomplete, note)
        if in_lost_cluster.any():
            warnings.warn(sample.notes[-1], stacklevel=5)
        return sample

    def where(self, keep: Bools, why: str) -> "Sample":
        """Return the units in `keep`, without any set that then lacks a group. `why` is noted."""
        sets, treated = self.labels[self.level.owner[self.units]], self.treated[self.member]
        whole = np.isin(sets, np.intersect1d(sets[keep & treated], sets[keep & ~treated]))
        if not whole.any():
            raise DataError(f"{why} That leaves no set with a treated and a control member.")
        if len(gone := np.setdiff1d(self.items, self.level.owner[self.units[keep]])):
            why += (
                f" Nothing remains of the {self.level.noun} "
                f"{listing(self.level.ids[gone].tolist(), 20)}, "
                f"so {len(np.unique(sets[~whole])):,} set(s) are dropped."
            )
        keep = keep & whole
        return replace(
            self, units=self.units[keep], weights=self.weights[keep], notes=(*self.notes, why)
        )

    def dependence_notes(self, y: Floats) -> list[str]:
        """Return a note if the sets share clusters enough to make a test reject too often."""
        residuals = y - np.where(self.z, y[self.z].mean(), y[~self.z].mean())
        return clustering.dependence_notes(self._levels_above, self.units, self.contrast, residuals)

    @property
    def _levels_above(self) -> Sequence[Level]:
        """The levels of clusters that the match did not pair, outermost first."""
        return self.match.study.level().chain()[self.level.depth + 1 :][::-1]

    @cached_property
    def z(self) -> Bools:
        """Which units are treated."""
        return self.treated[self.member]

    @cached_property
    def contrast(self) -> Floats:
        """The unit weights that give the treated-minus-control difference, averaged over sets."""
        sides = 2 * self.sets + self.treated
        signs = np.where(self.treated, 1, -1) / np.bincount(sides)[sides] / (self.sets.max() + 1)
        return signs[self.member] * self._shares

    @cached_property
    def items(self) -> Ints:
        """The members, as positions in the level."""
        return np.unique(self.level.owner[self.units])

    @cached_property
    def member(self) -> Ints:
        """For each unit, the index of the member that it belongs to."""
        return np.searchsorted(self.items, self.level.owner[self.units])

    @cached_property
    def treated(self) -> Bools:
        """Which members are treated."""
        return self.level.treated[self.items]

    @cached_property
    def sets(self) -> Ints:
        """Each member's set, numbered from 0."""
        return np.unique(self.labels[self.items], return_inverse=True)[1]

    @cached_property
    def sizes(self) -> Ints:
        """Each member's number of units."""
        return np.bincount(self.member)

    @cached_property
    def _shares(self) -> Floats:
        """Each unit's share of its member's total weight."""
        return self.weights / np.bincount(self.member, self.weights)[self.member]

    @cached_property
    def _first(self) -> Ints:
        """The first unit of each member."""
        return np.unique(self.member, return_index=True)[1]

    @property
    def paired(self) -> bool:
        return len(self.items) == 2 * (self.sets.max() + 1)

    @property
    def description(self) -> str:
        kind = "pairs" if self.paired else "sets"
        return f"{self.sets.max() + 1:,} {kind} of {self.level.noun}"

    def columns(self, *names: str) -> Level:
        return columns_of(self.match.study, self.units, names)

    def numbers(self, name: str) -> Floats:
        return self.columns(name).numbers(name)

    def means(self, values: Floats) -> Floats:
        """Return each member's weighted mean, without rounding error if its values are equal."""
        first = values[self._first]
        return first + np.bincount(self.member, self._shares * (values - first[self.member]))

    def pairs(self) -> tuple[Ints, Ints]:
        """Return the treated and the control member of each pair. Larger sets are an error."""
        if not self.paired:
            odd = np.flatnonzero(np.bincount(self.sets) > 2)
            raise DataError(
                f"Pairs are needed here, but {self.name_sets(odd)}. Leave those sets out or cut "
                "them to pairs, or use randomization_test or matching_effect, which take sets."
            )
        order = np.lexsort((~self.treated, self.sets))
        return order[0::2], order[1::2]

    def name_sets(self, sets: Ints) -> str:
        """Describe sets for an error, as in "pair 7 holds 3 clusters (school): 4, 9, 12"."""
        column = anatomy(self.match).record.sets_column
        phrases = []
        for chosen in sets[:3]:
            members = self.items[self.sets == chosen]
            name = "a set"
            if column is not None:
                unit = self.units[self.sets[self.member] == chosen][:1]
                label = self.level.table(unit)[column].iloc[0]
                name = (
                    f"{column} {label:g}" if pd.api.types.is_float(label) else f"{column} {label}"
                )
            ids = listing(self.level.ids[members].tolist())
            phrases.append(f"{name} holds {len(members)} {self.level.noun}: {ids}")
        if len(sets) > 3:
            phrases.append(f"and so do {len(sets) - 3:,} more")
        return "; ".join(phrases)


def _require_sets(match: Match, level: Level) -> None:
    """Refuse a match that does not consist of disjoint sets of treated and control members."""
    study = match.study
    if study.groups:
        raise SpecError(
            "This method takes two groups. For several groups, use matching_effect(between=)."
        )
    if anatomy(match).with_replacement or anatomy(match).people(level) is not None:
        raise SpecError(
            "This match reuses units, so it has no independent sets. Use matching_effect."
        )
    if not len(anatomy(match).layers[-1].treated):
        raise SpecError("This match has no pairs or sets to analyse. Use matching_effect.")
    if level.depth == 0:
        clustering.require_treatment_of_units(study)


def _match_notes(match: Match) -> tuple[str, ...]:
    """Return the notes on the match that bear on any analysis of its sets."""
    # A match made elsewhere notes the sets that it could not use.
    notes = list(match.notes if match.solver is None else overlap_notes(match))
    balanced_under = {name for own in anatomy(match).record.weights for name in own.values()}
    if weighted := sorted(balanced_under - {"size"}):
        notes.append(
            f"The design balanced means under the weights {listing(weighted)}, which this "
            "method does not apply, so its groups may be unbalanced. Use matching_effect."
        )
    elif match.study.weights is not None:
        notes.append(
            f"This method cannot use the sampling weights {match.study.weights!r}. Use "
            "matching_effect."
        )
    return tuple(notes)
