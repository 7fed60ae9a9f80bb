"""Any match as a weighted contrast of outcomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.engine.match.matched import Shared
from matchwright.estimators.sample import absent, missing_error
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError


@dataclass(frozen=True, eq=False)
class Contrast:
    """The uncorrected estimate is `weights` times the outcomes; `focal` is whom it is about."""

    units: Ints
    treated: Bools
    weights: Floats
    """They add up to 1 over the treated, and to -1 over the controls."""
    focal: Floats
    """The weights, adding up to 1, with which the units' own effects make the estimand."""
    estimand: tuple[str, str]
    """Its short name, and whom it is about."""
    sets: Ints | None
    """The outermost matched sets, where there are any."""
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
        study, layers, record = match.study, anatomy(match).layers, anatomy(match).record
        level, top, matched = study.level(), study.level().chain()[len(layers) - 1], layers[0]
        units, treated = matched.items, level.treated[matched.items]
        keep = ~absent(study, units, names)
        if not keep.all() and not drop:
            remedy = "Fill them in, or pass missing='drop' to leave those rows out."
            raise missing_error(study, units[~keep], names, remedy)
        gaps, shared, sets = int((~keep).sum()), None, None
        named = anatomy(match).sampling
        if isinstance(matched, Shared):
            shared = matched.among(keep)
            keep = np.isin(units, shared.items)
            focal, uses = shared.roles()
            weights = focal + uses
        else:
            labels, weights = anatomy(match).labels_and_weights(level)
            leading = treated != (record.estimand == "ATC")
            weights = _rebalanced(np.maximum(labels[units], 0), leading, weights[units], keep)
            keep = weights > 0
            weights = weights[keep]
            focal = np.ones(len(weights)) if record.estimand == "ATE" else weights * leading[keep]
            if len(layers[-1].treated):
                sets = _dense(anatomy(match).labels_and_weights(top)[0][top.owner[units[keep]]])
        if not keep.any():
            raise DataError("No matched unit with an outcome has a partner with one. Fill them in.")
        notes = [
            f"{gaps:,} rows with missing values are left out, and with them "
            f"{(~keep).sum() - gaps:,} partners."
        ]
        units, treated, people = units[keep], treated[keep], anatomy(match).people(top)
        if study.cluster and top is level:
            people = None  # a reused subject's rows lie in one cluster, which is the coarser block
        sampling = None if named is None else level.weights(named)[units]
        if sampling is not None:
            weights, focal = weights * sampling, focal * sampling
            shared = None
        weights = weights / np.where(treated, weights[treated].sum(), -weights[~treated].sum())
        focal, estimand = focal / focal.sum(), _words(treated[focal > 0])
        if record.target is not None:
            start = focal if record.target["whose"] == "treated" else np.abs(weights) / 2
            focal, estimand = _aimed(level, units, start, record.target)
        if level.subject is not None:
            estimand = estimand[0], f"{estimand[1]}, of starting then against not yet"
        if named is not None:
            estimand = estimand[0], f"{estimand[1]}, weighted by {named!r}"
        return Contrast(
            units, treated, weights, focal, estimand, sets,
            _dense(study.level("cluster").owner[units]) if study.cluster else None,
            None if people is None else _dense(people[top.owner[units]]),
            shared, notes * (gaps > 0) + record.unused_weights, sampling,
        )  # fmt: skip

    def where(self, keep: Bools, words: str) -> "Contrast":
        """Among some of the units. Partners may lie outside, so each group is weighted anew."""
        treated, weights, focal = self.treated[keep], self.weights[keep], self.focal[keep]
        if treated.all() or not treated.any() or focal.sum() <= 0:
            raise DataError(f"The match has only one of the groups among those {words}.")
        weights = weights / np.where(treated, weights[treated].sum(), -weights[~treated].sum())
        sets, clusters, people = (
            None if own is None else _dense(own[keep])
            for own in (self.sets, self.clusters, self.people)
        )
        whom = self.estimand[0], f"those {words} among {self.estimand[1]}"
        return Contrast(
            self.units[keep], treated, weights, focal / focal.sum(), whom, sets, clusters, people,
            None, self.notes, None if self.sampling is None else self.sampling[keep],
        )  # fmt: skip

    def imbalances(self) -> list[tuple[Bools, Floats]]:
        """For each group that needs a model, its rows, and how its predictions enter the estimate.

        A group that is itself whom the estimate is about needs none.
        """
        sides = ((~self.treated, -self.focal), (self.treated, self.focal))
        found = [(rows, focal - self.weights * rows) for rows, focal in sides]
        return [(rows, own) for rows, own in found if np.abs(own).sum() > 1e-9]


def _words(focal: Bools) -> tuple[str, str]:
    name = "ATT" if focal.all() else "ATE" if focal.any() else "ATC"
    whom = {"ATT": "treated ", "ATC": "control ", "ATE": ""}[name]
    return name, f"the {len(focal):,} matched {whom}units"


def _aimed(
    level: Level, units: Ints, start: Floats, target: dict[str, Any]
) -> tuple[Floats, tuple[str, str]]:
    """The weights nearest to `start` under which the units have the target's means."""
    whom = {"all": "ATE", "treated": "ATT", "given": "Target", "groups": "ATE"}[target["whose"]]
    whose = {
        "all": f"the means of all {len(level):,} units",
        "treated": f"the means of all {level.treated.sum():,} treated units",
        "given": "the target's means",
        "groups": "the means of the matched units of all groups",
    }[target["whose"]]
    words = ", ".join([whom, *filter(None, [target.get("contrast")])]), f"a population with {whose}"
    if not target["means"]:
        return start, words
    x = level.matrix(list(target["means"]))[units]
    centre, spread = start @ x, np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    x, gap = (x - centre) / spread, (np.concatenate([*target["means"].values()]) - centre) / spread
    tilt = np.linalg.lstsq((x.T * start) @ x, gap, rcond=1e-9)[0]
    return start * (1 + x @ tilt), words


def _dense(codes: Ints) -> Ints:
    return np.unique(codes, return_inverse=True)[1]


def _rebalanced(sets: Ints, treated: Bools, weights: Floats, keep: Bools) -> Floats:
    """The weights of those kept, with each set's controls shrunk as its treated units are."""
    cases, controls = (
        (np.bincount(sets, weights * (side & keep)) / np.bincount(sets, weights * side))[sets]
        for side in (treated, ~treated)
    )
    factor = np.where(treated, 1.0, cases / np.where(controls > 0, controls, 1.0))
    return weights * factor * (keep & (controls > 0))
