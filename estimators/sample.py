"""A match with its outcomes, as arrays."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from matchwright.engine.arguments import choice
from matchwright.engine.data.level import Level
from matchwright.engine.data.study import Study
from matchwright.engine.data.terms import source_columns
from matchwright.engine.diagnostics.overlap import overlap_notes
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.engine.match.sets import labels_and_weights
from matchwright.solvers.arrays import Bools, Floats, Ints, dot
from matchwright.solvers.errors import DataError, SpecError, listing

# Sets of units are refused where the treatment is this far from chance toward whole clusters, and
# get a note where clusters multiply the variance by this.
_MOSTLY, _INFLATED = 0.5, 1.15


def analysable(match: Match) -> Match:
    if not isinstance(match, Match):
        raise SpecError(
            f"Expected a Match, from solve or Match.from_sets, not {type(match).__name__}."
        )
    if match.study.treatment is None:
        raise SpecError(
            "These pairs have no treatment yet. Assign one with randomize(match, seed)."
        )
    return match


def absent(study: Study, units: Ints, names: Sequence[str]) -> Bools:
    """Which of `units` lack a value in any of the columns that these names read."""
    if strays := [name for name in names if not isinstance(name, str)]:
        raise SpecError(f"Expected the name of one column, not {strays[0]!r}.")
    try:
        gaps = study.level().frame[source_columns(study.level().frame, names)].isna().to_numpy()
    except DataError as error:
        raise DataError(
            f"{error} Outcomes that are in another table can be added with join."
        ) from None
    return gaps.any(axis=1)[study.level().rows[units]]


def unimputed(study: Study, covariates: Sequence[str]) -> Sequence[str]:
    """Those covariates that must be complete."""
    return () if study.missing == "impute" else covariates


def missing_error(study: Study, units: Ints, names: Sequence[str], remedy: str) -> DataError:
    counts = {name: int(absent(study, units, [name]).sum()) for name in names}
    found = ", ".join(f"{name!r} in {count:,}" for name, count in counts.items() if count)
    return DataError(
        f"Values are missing in the rows to analyse: {found} (ids "
        f"{listing(study.level().ids[units].tolist())}). {remedy}"
    )


def columns_of(study: Study, units: Ints, names: Sequence[str]) -> Level:
    """These columns on these units alone, so that gaps elsewhere do not matter."""
    level = study.level()
    frame = study.level().frame[source_columns(study.level().frame, names)].iloc[level.rows[units]]
    if "size" in names and "size" not in frame:
        frame = frame.assign(size=level.numbers("size")[units])
    return Level(frame, np.arange(len(units)), level.ids[units], None, None, level.imputes)


@dataclass(frozen=True, eq=False)
class Sample:
    """Matched units in *members* of sets: their outermost clusters if those are matched."""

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
        """The units with values in `names`. `lose_clusters` lets a wholly empty cluster go."""
        choice("missing", missing, ("error", "drop"))
        study, layers = analysable(match).study, anatomy(match).layers
        level = study.level().chain()[len(layers) - 1]
        _require_sets(match, level)
        units = layers[0].items
        weights = labels_and_weights(study.level(), layers, anatomy(match).record.estimand)[1][
            units
        ]
        # A match made elsewhere notes the sets that it could not use.
        notes = match.notes if match.solver is None else tuple(overlap_notes(match))
        if weighted := sorted(
            {name for own in anatomy(match).record.weights for name in own.values()} - {"size"}
        ):
            notes += (
                f"The design balanced means under the weights {listing(weighted)}, which this "
                "method does not apply, so its groups may be unbalanced. Use matching_effect.",
            )
        elif study.weights is not None:
            notes += (
                f"This method cannot use the sampling weights {study.weights!r}. Use "
                "matching_effect.",
            )
        sample = Sample(
            match, level, units, weights, anatomy(match).labels_and_weights(level)[0], notes
        )
        sample.require_independent_sets()
        gaps = absent(study, units, names)
        if not gaps.any():
            return sample
        lost = ~np.isin(level.owner[units], level.owner[units[~gaps]])
        unexcused = gaps & ~lost if lose_clusters and level.depth else gaps
        if missing == "error" and unexcused.any():
            remedy = "Fill them in, or pass missing='drop' to leave those rows out."
            raise missing_error(study, units[unexcused], names, remedy)
        sample = sample.where(~gaps, f"{gaps.sum():,} rows with missing values are left out.")
        if lost.any() and level.depth:
            warnings.warn(sample.notes[-1], stacklevel=4)
        return sample

    def where(self, keep: Bools, why: str) -> "Sample":
        """Some of the units, less the sets that are then left without both groups."""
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

    def require_independent_sets(self) -> None:
        for level, piled, most in self._pile_ups():
            # By chance, the pile-up is 1, give or take the root of 2 over the number of clusters.
            if piled - 1 > max(_MOSTLY * (most - 1), 3 * np.sqrt(2 / len(level))):
                raise _clustered_error(level, "goes almost wholly by")

    def dependence(self, y: Floats) -> list[str]:
        """A note if sets of units share clusters enough to make a test reject too often."""
        rest = y - np.where(self.z, y[self.z].mean(), y[~self.z].mean())
        for level, piled, _ in self._pile_ups():
            sizes, sums = (np.bincount(level.owner[self.units], own) for own in (None, rest))
            alike = (sums @ sums - rest @ rest) / max(sizes @ (sizes - 1), 1) / (rest.var() or 1.0)
            if piled > _INFLATED and (factor := 1 + alike * (piled - 1)) > _INFLATED:
                return [
                    f"The treatment and the outcome both run in {level.noun}, so the sets are not "
                    f"independent: the true standard error is about {np.sqrt(factor):.1f} times "
                    "the one assumed. Use matching_effect, or match within clusters with Exact."
                ]
        return []

    def _pile_ups(self) -> Iterator[tuple[Level, float, float]]:
        """For each level above the sets, the factor by which its clusters can inflate the variance.

        The second factor is what it would be were they treated whole.
        """
        for level in reversed(self.match.study.level().chain()[self.level.depth + 1 :]):
            owner, contrast = level.owner[self.units], self.contrast
            piled, most = (
                float(np.square(np.bincount(owner, own)).sum()) / dot(contrast, contrast)
                for own in (contrast, np.abs(contrast))
            )
            yield level, piled, most

    @cached_property
    def z(self) -> Bools:
        """Which units are treated."""
        return self.treated[self.member]

    @cached_property
    def contrast(self) -> Floats:
        """The weights on units of the mean, over sets, of the treated less the control members."""
        sides = 2 * self.sets + self.treated
        signs = np.where(self.treated, 1, -1) / np.bincount(sides)[sides] / (self.sets.max() + 1)
        return signs[self.member] * self._shares

    @cached_property
    def items(self) -> Ints:
        """The members, as positions in the level."""
        return np.unique(self.level.owner[self.units])

    @cached_property
    def member(self) -> Ints:
        """Each unit's member."""
        return np.searchsorted(self.items, self.level.owner[self.units])

    @cached_property
    def treated(self) -> Bools:
        return self.level.treated[self.items]

    @cached_property
    def sets(self) -> Ints:
        """Each member's set, from 0."""
        return np.unique(self.labels[self.items], return_inverse=True)[1]

    @cached_property
    def sizes(self) -> Ints:
        """Each member's number of units."""
        return np.bincount(self.member)

    @cached_property
    def _shares(self) -> Floats:
        return self.weights / np.bincount(self.member, self.weights)[self.member]

    @cached_property
    def _first(self) -> Ints:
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
        """Each member's mean. A value that is constant within a member stays exactly as it is."""
        first = values[self._first]
        return first + np.bincount(self.member, self._shares * (values - first[self.member]))

    def pairs(self) -> tuple[Ints, Ints]:
        """The treated and the control member of each pair."""
        if not self.paired:
            odd = np.flatnonzero(np.bincount(self.sets) > 2)
            raise DataError(
                f"Pairs are needed here, but {self.name_sets(odd)}. Leave those sets out or cut "
                "them to pairs, or use randomization_test or matching_effect, which take sets."
            )
        order = np.lexsort((~self.treated, self.sets))
        return order[0::2], order[1::2]

    def name_sets(self, sets: Ints) -> str:
        """Such as "pair 7 holds 3 clusters (school): 4, 9, 12"."""
        column, phrases = anatomy(self.match).record.sets_column, []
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
        return "; ".join(phrases + [f"and so do {len(sets) - 3:,} more"] * (len(sets) > 3))


def _require_sets(match: Match, level: Level) -> None:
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
    if level.depth == 0 and (clusters := assigned_clusters(study)) is not None:
        raise _clustered_error(clusters, "is given to whole")


def _clustered_error(clusters: Level, how: str) -> SpecError:
    return SpecError(
        f"The treatment {how} {clusters.noun}, but this match pairs units, so its pairs are not "
        "independent. Match with Multilevel, or use matching_effect."
    )


def assigned_clusters(study: Study) -> Level | None:
    """The outermost clusters, larger than a unit, within which the treatment never varies."""
    treated = study.level().treated
    for level in reversed(study.level().chain()[1:]):
        counts = np.bincount(level.owner, treated)
        if len(level) < len(study) and ((counts == 0) | (counts == level.sizes)).all():
            return level
    return None
