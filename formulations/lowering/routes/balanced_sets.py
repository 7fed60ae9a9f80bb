"""Sets of k controls or none under side constraints, where the goal is the most sets.

This is neither a flow nor a problem that the search for whole sets takes, and its linear relaxation
is slow and weak. So it is solved in three steps:

1. The search for the largest sample chooses the treated items.
2. With those fixed, the choice of controls is a flow under side constraints.
3. The bound comes from the same number of sets without the side constraints.
"""

from dataclasses import replace

import numpy as np

from matchwright.formulations.lowering.helpers.side_constraints import (
    closest_by_sweeps,
    closest_pairs,
)
from matchwright.formulations.lowering.routes.sizing import Sized, Sizing
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.pricing import Pricer, PricingRound
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.outcome import Outcome, solved, unknown
from matchwright.solvers.problems.rows import Requirement
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets.one_score import closest_on_line
from matchwright.solvers.whole_sets.sizes import keeping


def closest_balanced_sets(
    sized: Sized, sizing: Sizing, side: list[Requirement], run: Run
) -> Outcome[PairSolution]:
    """Return close sets among the treated items of the sample that `sizing` has found."""
    if (start := sizing.paired(sized.sample, run)) is None:
        return unknown()
    problem = sized.problem
    fixed = keeping(problem, np.unique(start.treated))
    method = closest_pairs if Line.of(fixed) is None else closest_by_sweeps
    outcome = method(fixed, side, run.helper(), lambda: start)
    pairs = outcome.solution if outcome.is_solved else start
    if not sized.is_proven or problem.agree:
        return solved(replace(pairs, slack=None))
    if problem.penalty is None and outcome.is_solved:
        return outcome  # every treated item is kept, so fixing them lost nothing
    total = float(problem.metric.paired(pairs.treated, pairs.control).sum())
    bound = _least_distance(problem, len(fixed.treated), run)
    return solved(replace(pairs, slack=max(total - bound, 0.0)))


def _least_distance(problem: PairProblem, count: int, run: Run) -> float:
    """Return a lower bound on the total distance of any `count` sets."""
    relaxed = replace(problem, penalty=0.0, least=count, most=count, quotas=None)
    if (line := Line.of(relaxed)) is not None:
        outcome = closest_on_line(relaxed, line, run.helper())
        if outcome.is_solved and (best := outcome.solution).slack is not None:
            return float(problem.metric.paired(best.treated, best.control).sum()) - best.slack
    # Otherwise let each treated item have its nearest controls, as if they could be shared.
    unit, ratio = problem.unit(), problem.ratio
    wanted = PricingRound(scale=1 / unit, count=ratio)
    treated, _, costs = Pricer(relaxed, relaxed.labels(), flip=False).search(wanted, run)
    totals = np.bincount(treated, np.maximum(costs - 1, 0))[np.bincount(treated) == ratio]
    return float(np.sort(totals)[:count].sum()) * unit
