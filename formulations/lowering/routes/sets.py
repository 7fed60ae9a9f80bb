"""Sets of variable size: from l to h controls for each treated item, or a full match with `drop`.

Both are min-cost flows, unless an item that is left out takes several partners with it. Then a flow
that keeps all who have enough partners may do. The other methods are in whole_sets.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from matchwright.engine.execution.plan import Plan
from matchwright.engine.match.matched import Result
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.formulations.lowering.helpers.incumbent import Incumbent
from matchwright.formulations.lowering.helpers.obstacles import pair_obstacle
from matchwright.formulations.lowering.patterns.closest import Closest
from matchwright.formulations.lowering.routes import whole_sets
from matchwright.formulations.lowering.routes.flows import FlowPlan
from matchwright.formulations.lowering.routes.program import ProgramPlan
from matchwright.solvers.arrays import Ints
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.reach import most_pairs, with_partners
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.outcome import Outcome, infeasible, unknown
from matchwright.solvers.routing import ACCEPT, Route, Verdict, accepts_all, decline, solve_by
from matchwright.solvers.run import Run


class SetsPlan(FlowPlan):
    def __init__(self, model: Model, found: Closest) -> None:
        super().__init__(model, found)
        self.general = ProgramPlan(model, found)

    def problem(self, items: Ints) -> PairProblem:
        problem = super().problem(items)
        if self.found.most_items:
            return replace(problem, penalty=None)
        assert problem.degrees is not None
        low = problem.degrees[0]
        high = max(min(problem.degrees[1], len(problem.controls)), low + 1)
        total = None if self.found.n_controls is None else round(self.found.n_controls)
        return replace(problem, degrees=None, ratio=high, spare=high - low, n_controls=total)

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        problem, total = self.problem(items), self.found.n_controls
        if problem.least > len(problem.treated) or (total is not None and (total < 1 or total % 1)):
            return infeasible()
        if (degrees := problem.degrees) is not None:
            problem = with_partners(problem, degrees[0], degrees[2], run)
        if not len(problem.treated):
            return infeasible()
        return solve_by(ROUTES, SetsTask(self, items, problem), run)

    def attempts(
        self, members: Sequence[Ints], tails: Ints, heads: Ints, run: Run
    ) -> list[Outcome[Result]]:
        return Plan.attempts(self, members, tails, heads, run)

    def obstacle(self, items: Ints, run: Run) -> str:
        problem = self.problem(items)
        if problem.degrees is not None:
            return (
                f"No set of {self.level.noun} is allowed. Widen the caliper, or min_controls and "
                "max_controls."
            )
        if total := problem.n_controls:
            copies = replace(problem, treated=np.repeat(problem.treated, problem.ratio))
            most = len(most_pairs(copies, run).treated)
            least = problem.fewest * (problem.fixed_size or problem.least or 1)
            if least <= most and not least <= total <= most:
                return f"n_controls is {total:,}, but only {least:,} to {most:,} can be matched."
        smallest_sets = replace(problem, ratio=problem.fewest, spare=0)
        return pair_obstacle(smallest_sets, self.level, self.model.exact, run)

    def written_out(self, run: Run) -> Compiled:
        return self.general.written_out(run)


@dataclass(frozen=True, eq=False)
class SetsTask:
    """The plan's problem among `items`. A full match's has only the items with enough partners."""

    plan: SetsPlan
    items: Ints
    problem: PairProblem

    def flow(self, problem: PairProblem, run: Run) -> Outcome[PairSolution]:
        return solve_pairs(problem, self.plan.reporting_run(self.items, run))

    def result(self, outcome: Outcome[PairSolution]) -> Outcome[Result]:
        return self.plan.to_result(outcome, self.items)


def _accepts_flow(task: SetsTask, run: Run) -> Verdict:
    problem = task.problem
    if problem.degrees is not None:
        return decline("it is a full match")
    if problem.penalty is not None and problem.fewest > 1:
        return decline("a treated item that is left out takes several controls with it")
    return ACCEPT


def _flow(task: SetsTask, run: Run) -> Outcome[Result]:
    return task.result(task.flow(task.problem, run))


def _accepts_keeping_all(task: SetsTask, run: Run) -> Verdict:
    if task.problem.degrees is None and task.problem.penalty != np.inf:
        return decline("the goal is not the largest match")
    return ACCEPT


def _keep_all(task: SetsTask, run: Run) -> Outcome[Result]:
    """Most often, every item that has enough partners in reach can be kept."""
    able = task.problem
    if able.degrees is None:
        able = replace(with_partners(able, able.fewest, 0, run), penalty=None)
    if len(able.treated) < max(able.least, 1):
        return unknown()
    return task.result(task.flow(able, run).only_if_solved())


def _accepts_dropping(task: SetsTask, run: Run) -> Verdict:
    if task.problem.degrees is None or task.problem.degrees[0::2] != (1, 1):
        return decline("it is not a full match in which a single partner is enough")
    return ACCEPT


def _drop_fewest(task: SetsTask, run: Run) -> Outcome[Result]:
    """Find who must be left out, then solve again on the rest so that the sets are even."""
    some = solve_pairs(replace(task.problem, lenient=True), run.unstoppable()).solution
    kept = replace(task.problem, treated=np.unique(some.treated), controls=np.unique(some.control))
    return task.result(task.flow(kept, run))


def _program(task: SetsTask, run: Run) -> Outcome[Result]:
    return task.plan.general.attempt(task.items, run)


def _search_then_program(task: SetsTask, run: Run) -> Outcome[Result]:
    """The search soon has a match, but with a variable ratio only the program can bound it."""
    best = Incumbent(task.plan.model, task.items)
    best.offer(whole_sets.SEARCH.apply(task, run))
    if best.has_match and whole_sets.is_worth_a_program(task.problem, run):
        best.offer(_program(task, run).via("integer program"))
    return best.outcome


ROUTES: list[Route[SetsTask, Outcome[Result]]] = [
    Route("min-cost flow", _accepts_flow, _flow),
    whole_sets.ALIGNMENT,
    Route("a flow that keeps every unit in reach", _accepts_keeping_all, _keep_all),
    replace(whole_sets.SEARCH, apply=_search_then_program),
    Route("a flow that leaves out the fewest units", _accepts_dropping, _drop_fewest),
    Route("integer program", accepts_all, _program),
]
