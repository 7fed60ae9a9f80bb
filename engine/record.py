"""What a match remembers of how it was found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from matchwright.engine.level import Level
from matchwright.engine.matched import Matched, Result
from matchwright.engine.protocols import Formulation
from matchwright.solvers.errors import listing
from matchwright.solvers.run import Run


@dataclass(frozen=True)
class Record:
    """Plain data, so that it can be saved as JSON."""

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
    """The column that tells who is in several of those sets."""
    estimand: str = "ATT"
    """Whom the sets are weighted to represent."""
    target: dict[str, Any] | None = None
    """`whose` means the units were matched to, and those `means` by column."""

    @property
    def unit_weights(self) -> str | None:
        """The column of weights under which the units were balanced, if there is just one."""
        names = set(self.weights[0].values()) if self.weights else set()
        return names.pop() if len(names) == 1 else None

    @property
    def unused_weights(self) -> list[str]:
        """A note on weights that were balanced, but cannot be the weights of the matched units."""
        names = {name for own in self.weights[1:] for name in own.values()} - {"size"}
        names |= set(self.weights[0].values()) if self.weights else set()
        if not (names := names - {self.unit_weights}):
            return []
        return [
            f"The design balanced means under the weights {listing(sorted(names))}, which "
            "matched_data() and the estimates do not apply: they take one column of weights, from "
            "the constraints on units."
        ]

    @staticmethod
    def of(
        formulation: Formulation, level: Level, result: Result, run: Run, seconds: float
    ) -> "Record":
        stages = sorted(formulation.stages(level), key=lambda stage: stage[0].depth)
        strata, notes = [], list[str]()
        for stage, part in stages:
            if stage.depth and stage.has_column("size") and "size" in _weights(part).values():
                notes.append(
                    "weights='size' is each cluster's number of units, not the column 'size'. "
                    "To weight by that column, give it another name."
                )
            for rule in getattr(part, "constraints", ()):
                notes += rule.remarks(stage, result.layers[stage.depth])
            if empty := _unmatched_strata(stage, part.exact, result.layers[stage.depth]):
                strata += empty
                notes.append(
                    f"No {stage.noun} are matched in {len(empty):,} exact strata: "
                    f"{listing(row['stratum'] for row in empty)}. See unmatched_strata."
                )
        notes += formulation.remarks(level, result.layers[-1])
        unmatched = stages[0][0].depth
        if run.stopped and result.objective != result.bound:
            cause = "interrupted" if run.interrupted.is_set() else "stopped by its time limit"
            notes.append(f"The search was {cause}; this is the best match found until then.")
        record = Record(
            repr(formulation),
            _plain(result.objective),
            None if result.bound is None else _plain(result.bound),
            run.backend.name if run.backend else "+".join(sorted(run.used)) or "native",
            seconds,
            [[]] * unmatched + [list(part.covariates) for _, part in stages],
            [{}] * unmatched + [_weights(part) for _, part in stages],
            _imbalance(*stages[-1], result.layers[-1]),
            strata,
            notes,
            target=None if formulation.depth else target_of(formulation, level),
        )
        notes += record.unused_weights
        return record


def target_of(formulation: Formulation, level: Level) -> dict[str, Any] | None:
    rules = getattr(formulation, "constraints", ())
    if not (found := [target for rule in rules if (target := rule.target_means(level))]):
        return None
    whose = {name for name, _ in found}
    return {
        "whose": whose.pop() if len(whose) == 1 else "given",
        "means": {column: means for _, own in found for column, means in own.items()},
    }


def _imbalance(level: Level, formulation: Formulation, matched: Matched) -> list[float] | None:
    measure = getattr(formulation, "imbalance", None)
    return None if measure is None else [_plain(value) for value in measure(level, matched)]


def _weights(formulation: Formulation) -> dict[str, str]:
    constraints = getattr(formulation, "constraints", ())
    weighted = [c for c in constraints if isinstance(getattr(c, "weights", None), str)]
    return {column: c.weights for c in weighted for column in c.covariates}


def _plain(value: float) -> float:
    return int(value) if float(value).is_integer() and abs(value) < 2**53 else float(value)


def _unmatched_strata(
    level: Level, exact: tuple[str, ...], matched: Matched
) -> list[dict[str, Any]]:
    if not exact or not level.has_treatment:
        return []
    strata = level.strata(exact)
    first = np.unique(strata, return_index=True)[1]
    cases, controls = (np.bincount(strata, side) for side in (level.treated, ~level.treated))
    return [
        {
            "level": level.name,
            "stratum": level.describe(first[k], exact),
            "n_treated": int(cases[k]),
            "n_control": int(controls[k]),
        }
        for k in np.setdiff1d(strata, strata[matched.items])
    ]
