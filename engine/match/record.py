"""What a match remembers of how it was found."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from matchwright.engine.data.columns import combine
from matchwright.engine.data.level import Level
from matchwright.engine.match.look_ahead import look_ahead_notes
from matchwright.engine.match.matched import Matched, Result
from matchwright.engine.model.distances import Propensity
from matchwright.engine.model.model import Model
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import listing
from matchwright.solvers.run import Run

# If this share of the pairs lie within one cluster, and that is beyond chance, there is a note.
_MANY_WITHIN = 0.1
# A gap above this gets a note, unless the user asked for no better.
_WIDE_GAP = 0.05


@dataclass(frozen=True)
class Record:
    """The certificate, notes and settings of a match, as plain data that can be saved as JSON."""

    design: str
    objective: float | None = None
    bound: float | None = None
    solver: str | None = None
    seconds: float | None = None
    covariates: list[list[str]] = field(default_factory=list)
    """For each level from the units outward, the columns that the design used."""
    weights: list[dict[str, str]] = field(default_factory=list)
    """For each level, the weights under which the design balanced a column."""
    imbalance: list[float] | None = None
    unmatched_strata: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    sets_column: str | None = None
    """The column that labelled the sets of a match made elsewhere."""
    unit_column: str | None = None
    """The column that tells who is in several sets."""
    estimand: str = "ATT"
    """Whom the sets are weighted to represent."""
    target: dict[str, Any] | None = None
    """The population that the units were matched to (`whose`), and its `means` by column."""
    route: str | None = None

    @property
    def unit_weights(self) -> str | None:
        """The column of weights under which the units were balanced, if there is just one."""
        names = set(self.weights[0].values()) if self.weights else set()
        return names.pop() if len(names) == 1 else None

    @property
    def unused_weights(self) -> list[str]:
        """A note on weights that were balanced, but cannot be those of the matched units."""
        names = {name for own in self.weights[1:] for name in own.values()} - {"size"}
        if self.weights:
            names |= set(self.weights[0].values())
        names -= {self.unit_weights}
        if not names:
            return []
        return [
            f"The design balanced means under the weights {listing(sorted(names))}, which "
            "matched_data() and the estimates do not apply: they take one column of weights, from "
            "the constraints on units."
        ]

    @staticmethod
    def of(model: Model, result: Result, run: Run, seconds: float) -> "Record":
        """Return the record of a result that has passed its checks."""
        design = model.design
        stages = list(model.stages())[::-1]  # from the innermost level outward
        notes, strata = _notes_and_strata(stages, result)
        notes += _design_notes(model, result, run)
        # A `Pairing` of clusters has no model of the levels beneath them.
        beneath = range(stages[0].level.depth)
        imbalance = design.imbalance(model.level, result.layers[-1])
        record = Record(
            design=repr(design),
            objective=_plain(result.objective),
            bound=None if result.bound is None else _plain(result.bound),
            solver=_solver_name(run),
            seconds=seconds,
            covariates=[[] for _ in beneath] + [list(stage.covariates) for stage in stages],
            weights=[{} for _ in beneath] + [_weights(stage, model.overall) for stage in stages],
            imbalance=None if imbalance is None else [_plain(value) for value in imbalance],
            unmatched_strata=strata,
            notes=notes,
            unit_column=design.reused(model.level),
            estimand=model.estimand,
            target=target_of(model),
            route=result.route,
        )
        record.notes.extend(record.unused_weights)
        record.notes.extend(_without_sampling(stages, record.unit_weights))
        return record


def _solver_name(run: Run) -> str:
    if run.backend:
        return run.backend.name
    return "+".join(sorted(run.used)) or "native"


def _notes_and_strata(
    stages: list[Model], result: Result
) -> tuple[list[str], list[dict[str, Any]]]:
    """Return the notes on each level, and the exact strata in which nothing is matched."""
    notes = []
    strata = []
    for stage in stages:
        level = stage.level.real
        matched = result.layers[level.depth]
        if level.depth and level.has_column("size") and "size" in _weights(stage).values():
            notes.append(
                "weights='size' is each cluster's number of units, not the column 'size'. "
                "To weight by that column, give it another name."
            )
        notes += _remarks(stage, matched)
        if empty := _unmatched_strata(level, stage.exact, matched):
            strata += empty
            notes.append(
                f"No {level.noun} are matched in {len(empty):,} exact strata: "
                f"{listing(row['stratum'] for row in empty)}. See unmatched_strata."
            )
    return notes, strata


def _design_notes(model: Model, result: Result, run: Run) -> Iterator[str]:
    """Yield the notes on the match as a whole, and on its search."""
    top = result.layers[-1]
    yield from model.design.remarks(model.level.real, top)
    yield from _pairs_within_clusters(model, top)
    if run.stopped and result.objective != result.bound:
        yield _stop_note(run, model.design.sequential)
    elif not model.design.sequential:
        yield from _far_from_optimal(model, result, run)
    yield from look_ahead_notes(model)


def _remarks(stage: Model, matched: Matched) -> list[str]:
    """Return the notes of one level's propensity scores and constraints."""
    level = stage.level
    rules = stage.constraints
    distances = [stage.distance, *(getattr(rule, "on", None) for rule in rules)]
    scores = [own for own in distances if isinstance(own, Propensity) and own.model is None]
    notes = list(dict.fromkeys(note for score in scores for note in score.logits(level).notes))
    if level.groups:  # other constraints word their remarks for two groups
        rules = [rule for rule in rules if rule.needs == "groups"]
    return notes + [note for rule in rules for note in rule.remarks(level, matched)]


def _without_sampling(stages: list[Model], used: str | None) -> Iterator[str]:
    """Yield notes where the design ignores the study's sampling weights, or `used` others."""
    if (name := stages[0].level.sampling) is None:
        return
    rules = [(rule, stage.level) for stage in stages for rule in stage.constraints]
    blind = [
        type(r).__name__ for r, level in rules if r.needs == "balance" and not r.weighting(level)
    ]
    if blind:
        names = listing(dict.fromkeys(blind))
        yield f"{names} cannot use the sampling weights {name!r}, and holds without them."
    if used not in (None, name):
        yield f"The weights {used!r} of the design take the place of the sampling weights {name!r}."


def _stop_note(run: Run, sequential: bool) -> str:
    cause = "interrupted" if run.interrupted.is_set() else "stopped by its time limit"
    if sequential:
        return (
            f"The search was {cause}. Times are matched in order, so the later ones may have no "
            "sets; unmatched_strata lists them."
        )
    return f"The search was {cause}; this is the best match found until then."


def _far_from_optimal(model: Model, result: Result, run: Run) -> Iterator[str]:
    """Yield a note if the search ended with a wide gap, or with no bound at all."""
    objective, bound = result.objective, result.bound
    allowed = max(_WIDE_GAP, run.gap or 0.0)
    if bound is None and len(model.goals) > 1:
        reason = (
            "a goal that ranks before the objective, such as the number of pairs or their "
            "agreement, is not proven to be at its best"
        )
    elif bound is None and model.goals:
        reason = "the search found no bound on the objective"
    elif bound is not None and abs(objective - bound) > allowed * abs(objective):
        reason = f"its objective is {objective:,.6g}, and the best possible may be {bound:,.6g}"
    else:
        return
    remedy = "To search for longer, give solve a time_limit or a gap."
    if run.open_ended:
        remedy = "No method is left for a problem of this size; Exact would split it."
    yield f"This match may be far from optimal: {reason}. {remedy}"


def _pairs_within_clusters(model: Model, matched: Matched) -> Iterator[str]:
    """Yield a note if many more pairs lie within one cluster than chance would give.

    In a panel, for example, the nearest row to a firm's is often its own, from another year.
    """
    level = model.level
    clusters = level.above
    if (
        level.depth
        or level.groups
        or clusters is None
        or not len(matched.treated)
        or clusters.name in model.exact
    ):
        return
    share = np.mean(clusters.owner[matched.treated] == clusters.owner[matched.control])
    strata = level.strata(model.exact)
    strata_by_cluster = combine([strata, clusters.owner], len(level))
    by_chance = _sharing(level, strata_by_cluster) / _sharing(level, strata)
    if share >= max(_MANY_WITHIN, 2 * by_chance):
        yield (
            f"{share:.0%} of the pairs lie within one of the {clusters.noun}. If one must not be "
            f"its own control, add Different({clusters.name!r})."
        )


def _sharing(level: Level, codes: Ints) -> float:
    """Return how many possible pairs of a treated item and a control have the same code."""
    return float(np.bincount(codes, level.treated) @ np.bincount(codes, ~level.treated))


def target_of(model: Model) -> dict[str, Any] | None:
    """Return `Record.target` for a model: the means that its units are matched to, if any."""
    rules = () if model.level.depth else model.constraints
    if not (found := [target for rule in rules if (target := rule.target_means(model.level))]):
        return None
    whose = {name for name, _ in found}
    return {
        "whose": whose.pop() if len(whose) == 1 else "given",
        "means": {column: means for _, own in found for column, means in own.items()},
    }


def _weights(model: Model, overall: Model | None = None) -> dict[str, str]:
    """Return the name of the weights for each column that is balanced under weights."""
    more = overall.constraints if overall and overall.level is model.level else []
    return {
        column: name
        for rule in (*model.constraints, *more)
        for column in rule.covariates
        if (name := rule.weighting(model.level))
    }


def _plain(value: float) -> float:
    """Return a number as a Python int if it is whole, and otherwise as a Python float."""
    return int(value) if float(value).is_integer() and abs(value) < 2**53 else float(value)


def _unmatched_strata(
    level: Level, exact: tuple[str, ...], matched: Matched
) -> list[dict[str, Any]]:
    if not exact or not level.has_treatment:
        return []
    strata = level.strata(exact)
    first = np.unique(strata, return_index=True)[1]
    treated, controls = (np.bincount(strata, side) for side in (level.arms > 0, level.arms == 0))
    return [
        {
            "level": level.name,
            "stratum": level.describe(first[k], exact),
            "n_treated": int(treated[k]),
            "n_control": int(controls[k]),
        }
        for k in np.setdiff1d(strata, strata[matched.items])
    ]
