"""The routes for sets that may be left out, but only with all of their two or more controls.

They are rows of the tables in constrained.py, for a fixed ratio, and sets.py, for a variable one.
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from matchwright.engine.match.matched import Result
from matchwright.formulations.lowering.helpers.incumbent import Incumbent
from matchwright.formulations.lowering.routes.flows import FlowPlan
from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Ints
from matchwright.solvers.cores.columns import closest_by_columns
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.outcome import Outcome, unknown
from matchwright.solvers.problems.metrics import Penalized, Points
from matchwright.solvers.problems.rows import stack
from matchwright.solvers.routing import ACCEPT, Route, Verdict, decline
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets.one_score import WIDEST_RANGE, closest_on_line
from matchwright.solvers.whole_sets.search import closest_whole_sets
from matchwright.solvers.whole_sets.sizes import keeping


class WholeSetsTask(Protocol):
    """What the tasks of both tables have in common."""

    @property
    def plan(self) -> FlowPlan: ...

    @property
    def items(self) -> Ints: ...

    @property
    def problem(self) -> PairProblem: ...

    def result(self, outcome: Outcome[PairSolution]) -> Outcome[Result]: ...


def _has_whole_sets(task: WholeSetsTask, run: Run) -> Verdict:
    problem = task.problem
    if problem.penalty is None or problem.fewest == 1 or problem.degrees is not None:
        return decline("no treated item takes several controls with it when it is left out")
    if task.plan.found.side or problem.categories or task.plan.found.all_controls:
        return decline("there are constraints on the chosen items")
    if problem.spare and (problem.penalty != np.inf or problem.n_controls):
        return decline("the ratio is variable, and the goal is not the largest match")
    if not len(problem.treated) or not len(problem.controls):
        return decline("a group is empty")
    return ACCEPT if run.backend is None else decline("a solver was named")


def _accepts_alignment(task: WholeSetsTask, run: Run) -> Verdict:
    if not (verdict := _has_whole_sets(task, run)):
        return verdict
    problem = task.problem
    geometry = problem.metric.geometry
    if geometry is None or geometry.coordinates.shape[1] > 1 or problem.agree:
        return decline("the distance is not that of one score, or there are other rules")
    return decline("the ratio's range is very wide") if problem.spare > WIDEST_RANGE else ACCEPT


def _align(task: WholeSetsTask, run: Run) -> Outcome[Result]:
    problem = task.problem.shuffled(run.seed)
    if (line := Line.of(problem)) is None:
        return unknown("Not every rule is a hard caliper on the score.")
    return task.result(closest_on_line(problem, line, task.plan.reporting_run(task.items, run)))


def _accepts_search(task: WholeSetsTask, run: Run) -> Verdict:
    if not (verdict := _has_whole_sets(task, run)):
        return verdict
    problem = task.problem
    if len(problem.treated) * len(problem.controls) <= thresholds.GENERAL_PROGRAM_CELLS:
        return decline("the integer program was the better choice")
    if problem.agree and problem.penalty != np.inf and problem.fixed_size is None:
        return decline("near-exact matching decides the number of sets")
    return ACCEPT


def _search(task: WholeSetsTask, run: Run) -> Outcome[Result]:
    problem = task.problem
    if problem.spare or problem.agree:
        return task.result(_choose_then_pair(problem, run))
    seen = task.plan.reporting_run(task.items, run)
    best = Incumbent(task.plan.model, task.items)
    best.offer(task.result(closest_whole_sets(problem, seen)))
    is_done = best.outcome.is_infeasible or best.is_within_gap(run) or run.stopped
    if not is_done and not run.open_ended and problem.cells <= thresholds.WHOLE_SETS_PROOF_CELLS:
        best.offer(task.result(closest_by_columns(problem, stack([], len(problem.strata)), seen)))
    return best.outcome


def is_worth_a_program(problem: PairProblem, run: Run) -> bool:
    """Return whether the integer program should follow a match that has no bound."""
    if run.stopped:
        return False
    if run.open_ended:
        return run.deadline is None or problem.allowed() <= thresholds.TIMED_PROGRAM_PAIRS
    is_small = len(problem.items) <= thresholds.FOLLOW_UP_ITEMS
    return is_small and problem.allowed() <= thresholds.GENERAL_PROGRAM_CELLS


def _choose_then_pair(problem: PairProblem, run: Run) -> Outcome[PairSolution]:
    """Choose the treated items for the smallest sets, and then meet the other goals by a flow.

    Another choice might do better on those goals, so there is no bound.
    """
    metric = problem.metric
    for codes in problem.agree:
        categories = Points(codes[:, None].astype(np.float64))
        metric = Penalized(metric, categories, 0.5, problem.metric.ceiling or 1.0)
    smallest = replace(problem, metric=metric, ratio=problem.fewest, spare=0, agree=())
    if (line := Line.of(smallest.shuffled(run.seed))) is None:
        chosen = closest_whole_sets(smallest, run.helper())
    else:
        chosen = closest_on_line(smallest, line, run.helper())
    if chosen.is_solved and not run.stopped:
        kept = keeping(problem, np.unique(chosen.solution.treated))
        chosen = solve_pairs(kept, run.unstoppable())
    return chosen.map(lambda pairs: replace(pairs, slack=None))


_Row = Route[Any, Outcome[Result]]
ALIGNMENT: _Row = Route("dynamic program along one score", _accepts_alignment, _align)
SEARCH: _Row = Route("Lagrangian search for whole sets", _accepts_search, _search)
