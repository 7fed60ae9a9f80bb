"""Any match as a weighted contrast of outcomes.

Whatever the design, the uncorrected estimate is sum_i w_i y_i, where the weights add up to 1 over
the treated and to -1 over the controls. Its estimand is sum_i f_i (y_i(1) - y_i(0)), where the
*focal* weights f describe the target population.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.engine.match.matched import Shared
from matchwright.estimators.columns import FILL_OR_DROP, absent, missing_error
from matchwright.estimators.matching.tilting import tilted
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError


@dataclass(frozen=True)
class EstimandWords:
    """An estimand's short name, such as "ATT", and its target population in words."""

    name: str
    population: str


@dataclass(frozen=True, eq=False)
class Contrast:
    """The analysed units, with their weights and the groupings that make them dependent."""

    units: Ints
    treated: Bools
    weights: Floats
    """The weights on the outcomes, which add up to 1 over the treated and -1 over the controls."""
    focal: Floats
    """The weights, adding up to 1, with which the units' own effects make the estimand."""
    estimand: EstimandWords
    sets: Ints | None
    """Each unit's outermost matched set, if the match has sets."""
    clusters: Ints | None
    people: Ints | None
    """Codes that are shared by one unit's, or cluster's, copies in several sets."""
    shared: Shared | None
    """The neighbours of a match with replacement, if they give both groups one total weight."""
    notes: list[str]
    sampling: Floats | None = None
    """The units' own sampling weights, which `weights` and `focal` include; None without any."""

    @staticmethod
    def of(match: Match, names: list[str], drop: bool) -> "Contrast":
        """Return the contrast of the matched units that have values in the columns `names`."""
        study, inside = match.study, anatomy(match)
        level = study.level()
        matched = inside.layers[0].items
        complete = ~absent(study, matched, names)
        if not complete.all() and not drop:
            raise missing_error(study, matched[~complete], names, FILL_OR_DROP)
        kept = _kept_units(match, complete)
        units, weights, focal, shared = kept.units, kept.weights, kept.focal, kept.shared
        if not len(units):
            raise DataError("No matched unit with an outcome has a partner with one. Fill them in.")

        sampling = None
        if inside.sampling is not None:
            sampling = level.weights(inside.sampling)[units]
            weights, focal = weights * sampling, focal * sampling
            shared = None
        treated = level.treated[units]
        weights = _signed(weights, treated)
        focal = focal / focal.sum()
        if (target := inside.record.target) is not None:
            start = focal if target["whose"] == "treated" else np.abs(weights) / 2
            focal = _calibrated(level, units, start, target["means"])
        return Contrast(
            units=units,
            treated=treated,
            weights=weights,
            focal=focal,
            estimand=_estimand_words(match, treated[focal > 0]),
            sets=_sets(match, units),
            clusters=_dense(study.level("cluster").owner[units]) if study.cluster else None,
            people=_people(match, units),
            shared=shared,
            notes=_missing_notes(complete, len(units)) + inside.record.unused_weights,
            sampling=sampling,
        )

    def where(self, keep: Bools, words: str) -> "Contrast":
        """Return the contrast within a subgroup, which `words` describes ("with sex=f").

        A unit's partners may lie outside the subgroup, so each group's weights are rescaled.
        """
        treated, focal = self.treated[keep], self.focal[keep]
        if treated.all() or not treated.any() or focal.sum() <= 0:
            raise DataError(f"The match has only one of the groups among those {words}.")

        def codes_within(codes: Ints | None) -> Ints | None:
            return None if codes is None else _dense(codes[keep])

        population = f"those {words} among {self.estimand.population}"
        return Contrast(
            units=self.units[keep],
            treated=treated,
            weights=_signed(self.weights[keep], treated),
            focal=focal / focal.sum(),
            estimand=replace(self.estimand, population=population),
            sets=codes_within(self.sets),
            clusters=codes_within(self.clusters),
            people=codes_within(self.people),
            shared=None,
            notes=self.notes,
            sampling=None if self.sampling is None else self.sampling[keep],
        )

    def imbalances(self) -> list[tuple[Bools, Floats]]:
        """Return, for each group that needs a model, its rows and the weights on its predictions.

        A group that is itself the target population, as the treated are for the ATT, needs none.
        """
        sides = ((~self.treated, -self.focal), (self.treated, self.focal))
        found = [(rows, focal - self.weights * rows) for rows, focal in sides]
        return [(rows, own) for rows, own in found if np.abs(own).sum() > 1e-9]


@dataclass(frozen=True, eq=False)
class _KeptUnits:
    """The complete units that have a complete partner, with their weights before scaling."""

    units: Ints
    weights: Floats
    focal: Floats
    shared: Shared | None = None


def _kept_units(match: Match, complete: Bools) -> _KeptUnits:
    inside, level = anatomy(match), match.study.level()
    matched = inside.layers[0]
    if isinstance(matched, Shared):
        shared = matched.among(complete)
        focal, uses = shared.roles()
        return _KeptUnits(shared.items, focal + uses, focal, shared)
    units, estimand = matched.items, inside.record.estimand
    labels, weights = inside.labels_and_weights(level)
    leading = ~level.treated[units] if estimand == "ATC" else level.treated[units]
    weights = _rebalanced(np.maximum(labels[units], 0), leading, weights[units], complete)
    keep = weights > 0
    focal = np.ones(len(units)) if estimand == "ATE" else weights * leading
    return _KeptUnits(units[keep], weights[keep], focal[keep])


def _signed(weights: Floats, treated: Bools) -> Floats:
    """Scale the weights to add up to 1 over the treated, and to -1 over the controls."""
    return weights / np.where(treated, weights[treated].sum(), -weights[~treated].sum())


def _outermost_level(match: Match) -> Level:
    return match.study.level().chain()[len(anatomy(match).layers) - 1]


def _sets(match: Match, units: Ints) -> Ints | None:
    layers, top = anatomy(match).layers, _outermost_level(match)
    if isinstance(layers[0], Shared) or not len(layers[-1].treated):
        return None
    return _dense(anatomy(match).labels_and_weights(top)[0][top.owner[units]])


def _people(match: Match, units: Ints) -> Ints | None:
    top = _outermost_level(match)
    people = anatomy(match).people(top)
    # A reused subject's rows lie in one cluster, which is then the coarser independent block.
    if people is None or (match.study.cluster and top is match.study.level()):
        return None
    return _dense(people[top.owner[units]])


def _missing_notes(complete: Bools, kept: int) -> list[str]:
    if complete.all():
        return []
    return [
        f"{(~complete).sum():,} rows with missing values are left out, and with them "
        f"{complete.sum() - kept:,} partners."
    ]


def _estimand_words(match: Match, focal_treated: Bools) -> EstimandWords:
    """Describe the estimand. `focal_treated` says which units of the population are treated."""
    inside, level = anatomy(match), match.study.level()
    if inside.record.target is None:
        words = _matched_population(focal_treated)
    else:
        words = _target_population(level, inside.record.target)
    population = words.population
    if level.subject is not None:
        population += ", of starting treatment at that time, compared with waiting"
    if inside.sampling is not None:
        population += f", weighted by {inside.sampling!r}"
    return EstimandWords(words.name, population)


def _matched_population(treated: Bools) -> EstimandWords:
    if treated.all():
        return EstimandWords("ATT", f"the {len(treated):,} matched treated units")
    if treated.any():
        return EstimandWords("ATE", f"the {len(treated):,} matched units")
    return EstimandWords("ATC", f"the {len(treated):,} matched control units")


def _target_population(level: Level, target: dict[str, Any]) -> EstimandWords:
    name, means = {
        "all": ("ATE", f"the means of all {len(level):,} units"),
        "treated": ("ATT", f"the means of all {level.treated.sum():,} treated units"),
        "given": ("Target", "the target's means"),
        "groups": ("ATE", "the means of the matched units of all groups"),
    }[target["whose"]]
    if compared := target.get("contrast"):
        name = f"{name}, {compared}"
    return EstimandWords(name, f"a population with {means}")


def _calibrated(level: Level, units: Ints, start: Floats, means: dict[str, Any]) -> Floats:
    """Return the weights nearest to `start` under which the units have these means, by column."""
    if not means:
        return start
    return tilted(start, level.matrix(list(means))[units], np.concatenate(list(means.values())))


def _dense(codes: Ints) -> Ints:
    """Renumber the codes from 0, without gaps."""
    return np.unique(codes, return_inverse=True)[1]


def _rebalanced(sets: Ints, leading: Bools, weights: Floats, keep: Bools) -> Floats:
    """Return the weights once only the units in `keep` remain, with 0 for the others.

    The `leading` units (the treated, or for the ATC the controls) keep their weights. Their
    partners' are rescaled, so that both sides of a set keep the same share of their weight.
    """
    leading_share, partners_share = (
        (np.bincount(sets, weights * (side & keep)) / np.bincount(sets, weights * side))[sets]
        for side in (leading, ~leading)
    )
    has_partner = partners_share > 0
    factor = np.where(leading, 1.0, leading_share / np.where(has_partner, partners_share, 1.0))
    return np.where(keep & has_partner, weights * factor, 0.0)
