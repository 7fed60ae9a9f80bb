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
        return Record(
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
        )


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
