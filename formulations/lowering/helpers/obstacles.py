"""Why a design has no match, in the user's terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import listing
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.flows.reach import bottleneck, most_pairs, reachable
from matchwright.solvers.run import Run

_SUBSET = "use OptimalSubset, which may leave treated out"


def pair_obstacle(problem: PairProblem, level: Level, exact: Sequence[str], run: Run) -> str:
    def named(items: Ints) -> str:
        return listing(level.ids[items].tolist(), 20)

    run, noun, ratio = replace(run.unstoppable(), backend=None), level.noun, problem.ratio
    bare = PairProblem(problem.treated, problem.controls, problem.strata, problem.metric, ratio)
    if problem.degrees is not None:
        reached = np.concatenate(
            reachable(problem.metric, problem.strata, problem.treated, problem.controls)
        )
        if len(alone := np.setdiff1d(problem.items, reached)):
            return (
                f"FullMatch must place everyone, but these {noun} have no allowed partner: "
                f"{named(alone)}. Widen the caliper, match exactly on less, or set drop=True."
            )
        return (
            f"The {len(problem.treated):,} treated and {len(problem.controls):,} control {noun} "
            "fit no sets within min_controls and max_controls. Widen those or the other "
            "constraints, or set drop=True."
        )
    if problem.penalty is None:
        short = [(t, c) for t, c in problem.blocks() if ratio * len(t) > len(c)]
        remedy = f"{'Lower the ratio, or ' if ratio > 1 else 'Instead, '}{_SUBSET}"
        if short and ratio * len(problem.treated) > len(problem.controls):
            return (
                f"{len(problem.treated):,} treated {noun} need {ratio * len(problem.treated):,} "
                f"controls, and there are only {len(problem.controls):,}. {remedy}."
            )
        if short:
            strata = (
                f"{level.describe(problem.treated[t[0]], exact)} "
                f"({len(t):,} treated, {len(c):,} controls)"
                for t, c in short
            )
            return (
                f"These exact strata cannot give each treated one {ratio} control(s): "
                f"{listing(strata, 10)}. {remedy}; or use NearExact."
            )
        cases, controls = (
            bottleneck(bare, run) if problem.metric.forbids else (bare.treated[:0],) * 2
        )
        if len(cases):
            linked = reachable(problem.metric, problem.strata, cases, controls)[0]
            causes = []
            if len(alone := np.setdiff1d(cases, linked)):
                causes.append(f"These treated {noun} have no allowed control: {named(alone)}.")
            if len(linked):
                causes.append(
                    f"These {len(linked):,} treated {noun} need {ratio * len(linked):,} controls "
                    f"but can reach only {len(controls):,}: {named(linked)}."
                )
            return f"{' '.join(causes)} Widen the caliper or give it a penalty, or {_SUBSET}."
        return (
            "No choice of controls satisfies the balance constraints with all "
            f"{len(problem.treated):,} treated {noun} kept. Loosen a tolerance or a slack, or "
            f"{_SUBSET}, or Cardinality. explain(design, study) says which constraints conflict."
        )
    most = len(most_pairs(bare, run).treated)
    if most == 0:
        return f"No pair of {noun} is allowed. Widen the caliper, or match exactly on less."
    if most // ratio < problem.least:
        return (
            f"{problem.least:,} pairs of {noun} are asked for, but at most {most // ratio:,} can "
            "be formed. Lower n_pairs or min_pairs, or allow more pairs."
        )
    balance = "satisfies the balance constraints. Loosen a tolerance or a slack"
    if problem.least:
        return f"No match of {problem.least:,} pairs of {noun} {balance}, or ask for fewer pairs."
    if problem.penalty == np.inf:
        return f"No match of even one pair of {noun} {balance}."
    return (
        f"With a penalty of {problem.penalty:.6g} the best match has no pair of {noun} at all. "
        "Raise the penalty, ask for a number of pairs, or loosen the constraints."
    )


def count_obstacle(level: Level, exact: Sequence[str], ratio: int) -> str | None:
    """Where the counts alone allow no set."""
    strata = level.strata(exact)
    cases, controls = (np.bincount(strata, side) for side in (level.treated, ~level.treated))
    if ((cases > 0) & (controls >= ratio)).any():
        return None
    where = f"No stratum of {', '.join(exact)} has" if exact else "There are not"
    return (
        f"{where} {ratio} control(s) for a treated one among the {level.noun}: "
        "lower the ratio, or match exactly on less."
    )
