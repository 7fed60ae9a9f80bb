"""Optimal pairs that are more than a min-cost flow.

The problem is to minimize the total distance of sets of one treated item and k controls, subject to
side constraints `A x <= b` on the chosen items x. Without side constraints it also comes here if
k > 1 and treated items may be left out, since a flow cannot take all k controls or none.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from matchwright.engine.execution.plan import Plan
from matchwright.engine.match.matched import Result
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.formulations.lowering.helpers.incumbent import Incumbent
from matchwright.formulations.lowering.helpers.side_constraints import (
    can_price,
    closest_by_sweeps,
    closest_pairs,
    keeps,
)
from matchwright.formulations.lowering.patterns.closest import Closest
from matchwright.formulations.lowering.patterns.rows import as_owners
from matchwright.formulations.lowering.routes import whole_sets
from matchwright.formulations.lowering.routes.balanced_sets import closest_balanced_sets
from matchwright.formulations.lowering.routes.flows import FlowPlan
from matchwright.formulations.lowering.routes.program import ProgramPlan
from matchwright.formulations.lowering.routes.sizing import Sized, Sizing
from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Ints
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.blossom.owners import closest_owned
from matchwright.solvers.cores.columns import closest_by_columns
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem, PairSolution
from matchwright.solvers.flows.reach import with_partners
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.memory import TooLargeError
from matchwright.solvers.outcome import Outcome, declined, infeasible, unknown
from matchwright.solvers.problems.metrics import Penalized, Points
from matchwright.solvers.problems.rows import Requirement, Rows, stack
from matchwright.solvers.routing import ACCEPT, Route, Verdict, decline, outcomes, solve_by
from matchwright.solvers.run import Run

# As a penalty, a near-exact goal weighs this many times the next goal or a typical distance.
_PRIORITY = 100
_HAS_MATCH = decline("there is a match already")
_LEFT_TO_PROGRAM = decline("the integer program was the better choice")


class ConstrainedPlan(FlowPlan):
    def __init__(self, model: Model, found: Closest) -> None:
        super().__init__(model, found)
        self.general = ProgramPlan(model, found)

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        problem = self.problem(items)
        if problem.penalty is None and not problem.allows(len(problem.treated)):
            return infeasible()
        sizing = Sizing(self.model, problem, self.found.side)
        task = ConstrainedTask(self, items, problem, Incumbent(self.model, items), sizing)
        if run.open_ended and not task.suits_program:
            # The default effort comes first, so that no method spends all the time without a match.
            _search(task, replace(run, capped=True))
        _search(task, run)
        return task.best.outcome

    def attempts(
        self, members: Sequence[Ints], tails: Ints, heads: Ints, run: Run
    ) -> list[Outcome[Result]]:
        return Plan.attempts(self, members, tails, heads, run)

    def obstacle(self, items: Ints, run: Run) -> str:
        problem = self.problem(items)
        if not _keeps_two_of_one_owner(problem, self.found.side):
            return super().obstacle(items, run)
        return (
            f"Several treated {self.level.noun} share a value of which a match may use only one, "
            "as under AtMostOnce, so not all can be kept. Use OptimalSubset, or keep one of each."
        )

    def written_out(self, run: Run) -> Compiled:
        return self.general.written_out(run)


@dataclass(eq=False)
class ConstrainedTask:
    """The plan's problem among `items`. `problem` leaves out the side constraints."""

    plan: ConstrainedPlan
    items: Ints
    problem: PairProblem
    best: Incumbent
    sizing: Sizing

    @property
    def side(self) -> list[Requirement]:
        return self.plan.found.side

    @property
    def blocks(self) -> list[Rows]:
        """The side constraints that are listed rows."""
        return [requirement for requirement in self.side if isinstance(requirement, Rows)]

    @property
    def is_flow(self) -> bool:
        """Whether the problem is a min-cost flow, but for its side constraints."""
        return self.problem.penalty is None or self.problem.ratio == 1

    @cached_property
    def owners(self) -> tuple[Ints, list[Rows]] | None:
        """If some block says "at most one item of each owner": the owners, and the other blocks."""
        blocks = self.blocks
        for position, block in enumerate(blocks):
            if len(block) > 1 and (owners := as_owners(block)) is not None:
                return owners, blocks[:position] + blocks[position + 1 :]
        return None

    @cached_property
    def suits_columns(self) -> bool:
        """Whether one linear program serves better than multipliers on a flow, and can hold it."""
        if self.problem.agree or self.problem.categories or len(self.blocks) < len(self.side):
            return False
        has_many_rows = sum(map(len, self.blocks)) > thresholds.DENSE_ROWS
        return self.owners is not None or not self.is_flow or has_many_rows

    @cached_property
    def suits_program(self) -> bool:
        """Whether the problem is small, or no other method can express it."""
        cells = len(self.problem.treated) * len(self.problem.controls)
        if cells <= thresholds.GENERAL_PROGRAM_CELLS or not can_price(self.problem, self.side):
            return True
        return not (self.is_flow or self.suits_columns)

    def result(self, outcome: Outcome[PairSolution]) -> Outcome[Result]:
        return self.plan.to_result(outcome, self.items)


def _search(task: ConstrainedTask, run: Run) -> None:
    """Try the routes in order until the best match so far is all that the run asks for."""
    best = task.best

    def is_done() -> bool:
        if best.is_within_gap(run) or best.outcome.is_infeasible:
            return True
        return (best.has_match and run.stopped) or (best.has_bound and not run.open_ended)

    if is_done():
        return
    for outcome in outcomes(ROUTES, task, run):
        best.offer(outcome)
        if is_done():
            return


def _accepts_keeping_all(task: ConstrainedTask, run: Run) -> Verdict:
    if task.side or task.problem.penalty != np.inf:
        return decline("there are side constraints, or the goal is not the most sets")
    return ACCEPT


def _keep_all(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    """Most often, every treated item that has enough controls in reach can be kept."""
    problem = task.problem
    able = replace(with_partners(problem, problem.ratio, 0, run), penalty=None)
    if not len(able.treated) or not problem.allows(len(able.treated)):
        return unknown()
    return task.result(solve_pairs(able, task.plan.reporting_run(task.items, run)).only_if_solved())


def _accepts_balanced_sets(task: ConstrainedTask, run: Run) -> Verdict:
    problem = task.problem
    if task.is_flow or not task.side or problem.penalty != np.inf or problem.categories:
        return decline("it is not the most sets of several controls, under side constraints")
    if problem.cells <= thresholds.WHOLE_SETS_PROOF_CELLS or run.backend is not None:
        return decline("the problem is small, or a solver was named")
    return _HAS_MATCH if task.best.has_match else ACCEPT


def _balanced_sets(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    sized = task.sizing.settle(task.problem, run)
    return task.result(
        sized.then(lambda own: closest_balanced_sets(own, task.sizing, task.side, run))
    )


def _accepts_program(task: ConstrainedTask, run: Run) -> Verdict:
    if task.best.has_match and not whole_sets.is_worth_a_program(task.problem, run):
        return _HAS_MATCH
    return ACCEPT if task.suits_program else decline("there are too many pairs to list at first")


def _accepts_earlier_goals(task: ConstrainedTask, run: Run) -> Verdict:
    """Only the program can prove a goal on categories that the side constraints hold back."""
    problem, best = task.problem, task.best
    if task.suits_program or not (problem.agree or problem.categories):
        return decline("it has been tried, or there are no goals on categories")
    if not best.has_match or best.has_bound:
        return decline("no route has left those goals unproven")
    if problem.allowed() > thresholds.TIMED_PROGRAM_PAIRS:
        return decline("there are too many pairs to list")
    return ACCEPT


def _program(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    return task.plan.general.attempt(task.items, run)


def _accepts_sweep(task: ConstrainedTask, run: Run) -> Verdict:
    if task.suits_program:
        return _LEFT_TO_PROGRAM
    if run.backend is not None or not task.is_flow or Line.of(task.problem) is None:
        return decline("it is not a flow on one score, or a solver was named")
    return ACCEPT


def _ignore_side_constraints(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    """On one score the best match is nearly free, and it may meet the constraints by itself."""
    outcome = solve_pairs(task.problem, run.helper())
    if outcome.is_solved:
        pairs = outcome.solution
        if pairs.slack != 0 or not keeps(task.problem, task.side, pairs):
            return unknown()
    return task.result(outcome)


def _keeps_two_of_one_owner(problem: PairProblem, side: list[Requirement]) -> bool:
    if problem.penalty is not None:
        return False
    found = (as_owners(block) for block in side if isinstance(block, Rows))
    kept = (owners[problem.treated] for owners in found if owners is not None)
    return any(len(np.unique(owners)) < len(owners) for owners in kept)


def _accepts_shared_owner(task: ConstrainedTask, run: Run) -> Verdict:
    if _keeps_two_of_one_owner(task.problem, task.side):
        return ACCEPT
    return decline("no two treated items that must be kept have the same owner")


def _accepts_columns(task: ConstrainedTask, run: Run) -> Verdict:
    if task.best.has_match and not run.open_ended:
        return _HAS_MATCH
    if task.suits_program:
        return _LEFT_TO_PROGRAM
    if not task.suits_columns:
        return decline("the side constraints are few, or are not all listed rows")
    return ACCEPT


def _accepts_owners(task: ConstrainedTask, run: Run) -> Verdict:
    if task.owners is None:
        return decline("no constraint limits each owner to one item")
    if task.problem.penalty != np.inf and not task.problem.fixed_size:
        return decline("the number of sets is neither fixed nor the most possible")
    return _accepts_columns(task, run)


def _by_owners(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    assert task.owners is not None
    run.require(Kind.INTEGER)
    owners, others = task.owners
    rows = stack(others, len(task.plan.level))
    outcome = closest_owned(task.problem, owners, rows, task.plan.reporting_run(task.items, run))
    return task.result(outcome)


def _by_columns(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    run.require(Kind.INTEGER)
    rows = stack(task.blocks, len(task.plan.level))
    outcome = closest_by_columns(task.problem, rows, task.plan.reporting_run(task.items, run))
    return task.result(outcome)


def _accepts_line(task: ConstrainedTask, run: Run) -> Verdict:
    if task.problem.cells <= thresholds.LINE_SEARCH_CELLS:
        return decline("the problem is small")
    return _accepts_sweep(task, run) and _accepts_multipliers(task, run)


def _accepts_multipliers(task: ConstrainedTask, run: Run) -> Verdict:
    if task.suits_program:
        return _LEFT_TO_PROGRAM
    if task.best.has_match and not run.open_ended:
        return _HAS_MATCH
    return decline("column generation was the better choice") if task.suits_columns else ACCEPT


def _by_multipliers(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    """Find the size and a first sample, then bring the pairs closer by Lagrangian relaxation."""
    run.require(Kind.INTEGER)
    return task.sizing.settle(task.problem, run).then(
        lambda sized: _closest(task, sized, closest_pairs, run)
    )


def _by_sweeps(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    """Do the same on one score, where each step is a sweep."""

    def closest(sized: Sized) -> Outcome[Result]:
        if sized.problem.most_pairs_first:
            return declined("the number of pairs is not settled")
        return _closest(task, sized, closest_by_sweeps, run)

    return task.sizing.settle(task.problem, run).then(closest)


def _closest(
    task: ConstrainedTask, sized: Sized, method: Callable[..., Outcome[PairSolution]], run: Run
) -> Outcome[Result]:
    start = cache(lambda: task.sizing.paired(sized.sample, run))
    outcome = method(sized.problem, task.side, task.plan.reporting_run(task.items, run), start)
    if not sized.is_proven:
        outcome = outcome.map(lambda pairs: replace(pairs, slack=None))
    return task.result(outcome)


def _accepts_penalized(task: ConstrainedTask, run: Run) -> Verdict:
    problem = task.problem
    if task.suits_program or not problem.agree or problem.categories or run.open_ended:
        return decline("near-exact matching is not the only goal on categories, or this was tried")
    return decline("its goal is proven") if task.best.has_bound else ACCEPT


def _with_penalties(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    """Charge for each pair that differs, where side constraints make more differ than otherwise."""
    problem = task.problem
    metric, penalty = problem.metric, problem.unit() / RESOLUTION
    for codes in reversed(problem.agree):
        penalty *= _PRIORITY
        metric = Penalized(metric, Points(codes[:, None].astype(np.float64)), 0.5, penalty)
    best = Incumbent(task.plan.model, task.items)
    plain = replace(task, problem=replace(problem, metric=metric, agree=()), best=best)
    # The penalties are not the design's, so neither the bound nor a proof carries over.
    outcome = solve_by(_PRICED_ROUTES, plain, run.helper()).only_if_solved()
    return outcome.map(lambda result: replace(result, bound=None))


def _accepts_first_sample(task: ConstrainedTask, run: Run) -> Verdict:
    if task.best.has_match:
        return _HAS_MATCH
    return ACCEPT if run.stopped and run.anytime else decline("the run has not been cut short")


def _first_sample(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    return task.result(task.sizing.first_match(run))


def _accepts_last_resort(task: ConstrainedTask, run: Run) -> Verdict:
    if task.suits_program or run.stopped:
        return decline("it has been tried, or the run has been stopped")
    if run.capped:
        return decline("the other methods have yet to use the time limit or the gap")
    if not task.best.has_match or whole_sets.is_worth_a_program(task.problem, run):
        return ACCEPT
    return decline("there is a match, and too many pairs to list")


def _last_resort(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    """List every pair after all, unless a quick flow shows that there is no match."""
    quiet = replace(run.helper(), backend=None)
    if task.is_flow and solve_pairs(task.problem, quiet).is_infeasible:
        return infeasible()
    try:
        return _program(task, run)
    except TooLargeError:
        return unknown()


_PRICED_ROUTES: list[Route[ConstrainedTask, Outcome[Result]]] = [
    Route("matching of owners", _accepts_owners, _by_owners),
    Route("column generation", _accepts_columns, _by_columns),
    Route("Lagrangian relaxation along one score", _accepts_line, _by_sweeps),
    Route("Lagrangian relaxation", _accepts_multipliers, _by_multipliers),
]
ROUTES: list[Route[ConstrainedTask, Outcome[Result]]] = [
    Route("counting owners", _accepts_shared_owner, lambda task, run: infeasible()),
    whole_sets.ALIGNMENT,
    Route("a flow that keeps every treated unit in reach", _accepts_keeping_all, _keep_all),
    whole_sets.SEARCH,
    Route("the largest sample, then its closest controls", _accepts_balanced_sets, _balanced_sets),
    Route("integer program", _accepts_program, _program),
    Route("a flow without the side constraints", _accepts_sweep, _ignore_side_constraints),
    Route("integer program", _accepts_earlier_goals, _last_resort),
    *_PRICED_ROUTES,
    Route("near-exact matching by penalties", _accepts_penalized, _with_penalties),
    Route("integer program", _accepts_last_resort, _last_resort),
    Route("a first sample, paired", _accepts_first_sample, _first_sample),
]
