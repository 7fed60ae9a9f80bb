"""Who can be paired with whom, whatever the distance: partners, largest matchings, bottlenecks."""

from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Ints, distinct
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.pricing import some_pairs
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.run import Run

_BLOCK_CELLS = 2_000_000


def reachable(metric: Metric, strata: Ints, treated: Ints, controls: Ints) -> tuple[Ints, Ints]:
    """Return those of `treated`, and those of `controls`, that have an allowed partner."""
    has_control, has_treated = np.zeros(len(treated), bool), np.zeros(len(controls), bool)
    step = max(1, _BLOCK_CELLS // max(len(controls), 1))
    for start in range(0, len(treated), step):
        block = treated[start : start + step]
        allowed = np.isfinite(metric.between(block, controls))
        allowed &= strata[block, None] == strata[controls]
        has_control[start : start + step] = allowed.any(axis=1)
        has_treated |= allowed.any(axis=0)
    return treated[has_control], controls[has_treated]


def with_partners(problem: PairProblem, of_treated: int, of_control: int, run: Run) -> PairProblem:
    """Return the problem without the items that have fewer allowed partners than these numbers."""
    n_treated, n_controls = len(problem.treated), len(problem.controls)
    if not n_treated or not n_controls:
        return replace(problem, treated=problem.treated[:0], controls=problem.controls[:0])
    tails, heads = some_pairs(problem, max(of_treated, of_control), run)
    tails, heads = np.divmod(distinct(tails * n_controls + heads), n_controls)
    return replace(
        problem,
        treated=problem.treated[np.bincount(tails, minlength=n_treated) >= of_treated],
        controls=problem.controls[np.bincount(heads, minlength=n_controls) >= of_control],
    )


def most_pairs(problem: PairProblem, run: Run) -> PairSolution:
    """Return a largest matching on the allowed pairs, whatever the problem's ratio and goals."""
    loose = PairProblem(
        problem.treated, problem.controls, problem.strata, problem.metric, penalty=np.inf
    )
    if len(loose.treated) and len(loose.controls) and (line := Line.of_caliper(loose)) is not None:
        ends = line.most_pairs(1, run.seed)
        if np.isfinite(problem.metric.paired(*ends)).all():
            return PairSolution(*ends)
    return solve_pairs(loose, replace(run.unstoppable(), backend=None, used=set())).solution


def bottleneck(problem: PairProblem, run: Run) -> tuple[Ints, Ints]:
    """Return treated items that together reach too few controls, and those controls.

    They violate Hall's condition, and are found along alternating paths from the items that a
    largest matching leaves short.
    """
    best = most_pairs(replace(problem, treated=np.repeat(problem.treated, problem.ratio)), run)
    partner = np.full(len(problem.strata), -1)
    partner[best.control] = best.treated
    served = np.bincount(best.treated, minlength=len(partner))[problem.treated]
    treated = frontier = problem.treated[served < problem.ratio]
    controls = treated[:0]
    while len(frontier):
        rest = np.setdiff1d(problem.controls, controls)
        reached = reachable(problem.metric, problem.strata, frontier, rest)[1]
        frontier = np.setdiff1d(partner[reached], treated)
        treated, controls = np.union1d(treated, frontier), np.union1d(controls, reached)
    return treated, controls
