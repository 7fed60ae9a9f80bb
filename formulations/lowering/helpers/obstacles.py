"""Messages that say why a design has no match, and what the user can relax."""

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
    """Return a message that says why a match by distance is infeasible, and what to relax."""
    if problem.degrees is not None:
        return _full_match_obstacle(problem, level)
    run = replace(run.unstoppable(), backend=None)
    if problem.penalty is not None:
        return _subset_obstacle(problem, level.noun, run)
    return (
        _too_few_controls(problem, level, exact)
        or _too_few_allowed_controls(problem, level, run)
        or (
            "No choice of controls satisfies the balance constraints with all "
            f"{len(problem.treated):,} treated {level.noun} kept. Loosen a tolerance or a slack, "
            f"or {_SUBSET}, or Cardinality. explain(design, study) says which constraints conflict."
        )
    )


def _named(level: Level, items: Ints) -> str:
    return listing(level.ids[items].tolist(), 20)


def _unconstrained(problem: PairProblem) -> PairProblem:
    """Return the problem with only its strata, its forbidden pairs and its ratio."""
    return PairProblem(
        problem.treated, problem.controls, problem.strata, problem.metric, problem.ratio
    )


def _full_match_obstacle(problem: PairProblem, level: Level) -> str:
    reached = reachable(problem.metric, problem.strata, problem.treated, problem.controls)
    alone = np.setdiff1d(problem.items, np.concatenate(reached))
    if len(alone):
        return (
            f"FullMatch must place everyone, but these {level.noun} have no allowed partner: "
            f"{_named(level, alone)}. Widen the caliper, match exactly on less, or set drop=True."
        )
    return (
        f"The {len(problem.treated):,} treated and {len(problem.controls):,} control {level.noun} "
        "fit no sets within min_controls and max_controls. Widen those or the other "
        "constraints, or set drop=True."
    )


def _too_few_controls(problem: PairProblem, level: Level, exact: Sequence[str]) -> str | None:
    """Return a message if the study, or an exact stratum, lacks controls for all its treated."""
    ratio = problem.ratio
    short = [(t, c) for t, c in problem.blocks() if ratio * len(t) > len(c)]
    if not short:
        return None
    remedy = f"Lower the ratio, or {_SUBSET}" if ratio > 1 else f"Instead, {_SUBSET}"
    needed = ratio * len(problem.treated)
    if needed > len(problem.controls):
        return (
            f"{len(problem.treated):,} treated {level.noun} need {needed:,} "
            f"controls, and there are only {len(problem.controls):,}. {remedy}."
        )
    strata = (
        f"{level.describe(problem.treated[t[0]], exact)} ({len(t):,} treated, {len(c):,} controls)"
        for t, c in short
    )
    return (
        f"These exact strata cannot give each treated one {ratio} control(s): "
        f"{listing(strata, 10)}. {remedy}; or use NearExact."
    )


def _too_few_allowed_controls(problem: PairProblem, level: Level, run: Run) -> str | None:
    """Return a message if forbidden pairs leave some treated items too few controls among them."""
    if not problem.metric.forbids:
        return None
    treated, controls = bottleneck(_unconstrained(problem), run)
    if not len(treated):
        return None
    linked = reachable(problem.metric, problem.strata, treated, controls)[0]
    alone = np.setdiff1d(treated, linked)
    causes = []
    if len(alone):
        causes.append(
            f"These treated {level.noun} have no allowed control: {_named(level, alone)}."
        )
    if len(linked):
        causes.append(
            f"These {len(linked):,} treated {level.noun} need {problem.ratio * len(linked):,} "
            f"controls but can reach only {len(controls):,}: {_named(level, linked)}."
        )
    return f"{' '.join(causes)} Widen the caliper or give it a penalty, or {_SUBSET}."


def _subset_obstacle(problem: PairProblem, noun: str, run: Run) -> str:
    """Return the message for a match that is free to leave treated items out."""
    pairs = len(most_pairs(_unconstrained(problem), run).treated)
    if pairs == 0:
        return f"No pair of {noun} is allowed. Widen the caliper, or match exactly on less."
    most_sets = pairs // problem.ratio
    if most_sets < problem.least:
        return (
            f"{problem.least:,} pairs of {noun} are asked for, but at most {most_sets:,} can "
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
    """Return a message if no exact stratum has a treated item and `ratio` controls."""
    strata = level.strata(exact)
    treated, controls = (np.bincount(strata, side) for side in (level.treated, ~level.treated))
    if ((treated > 0) & (controls >= ratio)).any():
        return None
    where = f"No stratum of {', '.join(exact)} has" if exact else "There are not"
    return (
        f"{where} {ratio} control(s) for a treated one among the {level.noun}: "
        "lower the ratio, or match exactly on less."
    )
