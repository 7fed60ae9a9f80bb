"""Optimal pairs that are more than a min-cost flow.

The problem is to minimize the total distance of sets of one treated item and k controls, subject to
side constraints `A x <= b` on the chosen items x. Without side constraints it also comes here if
k > 1 and treated items may be left out, since a flow cannot take all k controls or none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from matchwright.engine.execution.plan import Plan
from matchwright.engine.match.matched import Result
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.formulations.lowering.helpers.samples import sample_problem
from matchwright.formulations.lowering.helpers.side_constraints import (
    can_price,
    closest_pairs,
    keeps,
    of_size,
)
from matchwright.formulations.lowering.patterns.closest import Closest
from matchwright.formulations.lowering.patterns.largest import Largest
from matchwright.formulations.lowering.routes.flows import FlowPlan
from matchwright.formulations.lowering.routes.program import ProgramPlan
from matchwright.formulations.lowering.routes.selection import SelectionPlan
from matchwright.solvers import thresholds
from matchwright.solvers.anytime import Search, drive
from matchwright.solvers.arrays import Ints
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.blossom.owners import closest_owned
from matchwright.solvers.cores.columns import closest_by_columns
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.reach import with_partners
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.memory import TooLargeError
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.problems.rows import Requirement, Rows, stack
from matchwright.solvers.routing import ACCEPT, Route, Verdict, decline, solve_by
from matchwright.solvers.run import Run

_NOT_PROVEN = "gap=0 asks for a proof, and this method found none."
_LEFT_TO_PROGRAM = decline("the integer program was the better choice")


class ConstrainedPlan(FlowPlan):
    def __init__(self, model: Model, found: Closest) -> None:
        super().__init__(model, found)
        self.general = ProgramPlan(model, found)

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        problem = self.problem(items)
        if problem.penalty is None and not problem.allows(len(problem.treated)):
            return infeasible()
        return solve_by(ROUTES, ConstrainedTask(self, items, problem), run)

    def attempts(
        self, members: Sequence[Ints], tails: Ints, heads: Ints, run: Run
    ) -> list[Outcome[Result]]:
        return Plan.attempts(self, members, tails, heads, run)

    def written_out(self, run: Run) -> Compiled:
        return self.general.written_out(run)


@dataclass(eq=False)
class ConstrainedTask:
    """The plan's problem among `items`. `problem` leaves out the side constraints."""

    plan: ConstrainedPlan
    items: Ints
    problem: PairProblem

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
            if (owners := _as_owners(block)) is not None:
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
        return self.plan.judged(outcome, self.items)

    def result_unless_unproven(self, pairs: PairSolution, run: Run) -> Outcome[Result]:
        if run.gap == 0 and pairs.slack != 0:
            return unknown(_NOT_PROVEN)
        return self.result(solved(pairs))


def _as_owners(rows: Rows) -> Ints | None:
    """If the rows allow one item each of disjoint groups, return a code for each item's group."""
    if len(rows) < 2 or (rows.upper != 1).any() or (rows.lower > 0).any() or rows.margin.any():
        return None
    entries, n = sparse.coo_array(rows.matrix), rows.matrix.shape[1]
    if (entries.data != 1).any() or np.bincount(entries.col, minlength=n).max() > 1:
        return None
    codes = len(rows) + np.arange(n)
    codes[entries.col] = entries.row
    return codes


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
    return task.result(solve_pairs(able, task.plan.seen(task.items, run)).only_if_solved())


def _accepts_program(task: ConstrainedTask, run: Run) -> Verdict:
    return ACCEPT if task.suits_program else decline("there are too many pairs to list at first")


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


def _accepts_columns(task: ConstrainedTask, run: Run) -> Verdict:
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
    outcome = closest_owned(task.problem, owners, rows, task.plan.seen(task.items, run))
    return outcome.then(lambda pairs: task.result_unless_unproven(pairs, run))


def _by_columns(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    run.require(Kind.INTEGER)
    rows = stack(task.blocks, len(task.plan.level))
    outcome = closest_by_columns(task.problem, rows, task.plan.seen(task.items, run))
    return outcome.then(lambda pairs: task.result_unless_unproven(pairs, run))


def _accepts_multipliers(task: ConstrainedTask, run: Run) -> Verdict:
    if task.suits_program:
        return _LEFT_TO_PROGRAM
    return decline("column generation was the better choice") if task.suits_columns else ACCEPT


@dataclass(frozen=True, eq=False)
class _Sized:
    """What the search for the largest sample has settled."""

    problem: PairProblem
    """With its number of sets fixed, if the goal was the most sets."""
    sample: Ints | None = None
    """Items that meet the side constraints."""
    is_proven: bool = True
    """Whether no match is better in the goals that come before the distance."""


def _by_multipliers(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    """Find the size and a first sample, then bring the pairs closer by Lagrangian relaxation."""
    run.require(Kind.INTEGER)
    return _settle_size(task, run).then(lambda sized: _closest_of_size(task, sized, run))


def _settle_size(task: ConstrainedTask, run: Run) -> Outcome[_Sized]:
    problem = task.problem
    if problem.categories:
        return solved(_Sized(problem))
    least = len(problem.treated) if problem.penalty is None else max(problem.least, 1)
    search = _largest_sample(task, run)
    if search.upper < least:
        return infeasible()
    if search.best is None or search.lower < least:
        return solved(_Sized(problem))
    if not problem.most_pairs_first:
        return solved(_Sized(problem, search.best.items))
    return solved(_Sized(of_size(problem, int(search.lower)), search.best.items, search.settled))


def _largest_sample(task: ConstrainedTask, run: Run) -> Search:
    """Search for the largest match that meets the side constraints, whatever its distance."""
    problem, requirements = task.problem, list(task.side)
    if problem.most is not None:
        requirements.append(Rows(task.plan.level.treated * 1.0, 0, problem.most, step=1))
    quiet = replace(run.helper(), backend=None, gap=0.0 if run.gap == 0 else None)
    plan = SelectionPlan(task.plan.model, Largest(requirements, problem.agree), quiet)
    search = plan.start(task.items)
    size_matters = problem.penalty is None or problem.most_pairs_first
    drive(search, plan.budget if size_matters else 1, quiet)
    return search


def _closest_of_size(task: ConstrainedTask, sized: _Sized, run: Run) -> Outcome[Result]:
    problem = sized.problem

    @cache
    def paired_sample() -> PairSolution | None:
        if sized.sample is None:
            return None
        sample = sample_problem(
            task.plan.model, sized.sample, problem.metric, problem.strata, problem.agree
        )
        outcome = solve_pairs(sample, replace(run.unstoppable(), backend=None))
        return outcome.solution if outcome.is_solved else None

    def result(pairs: PairSolution) -> Outcome[Result]:
        if sized.is_proven and pairs.slack is not None:
            return task.result(solved(pairs))
        return task.result_unless_unproven(replace(pairs, slack=None), run)

    seen = task.plan.seen(task.items, run)
    return closest_pairs(problem, task.side, seen, paired_sample).then(result)


def _accepts_last_resort(task: ConstrainedTask, run: Run) -> Verdict:
    return decline("it has been tried") if task.suits_program else ACCEPT


def _last_resort(task: ConstrainedTask, run: Run) -> Outcome[Result]:
    """List every pair after all, unless a quick flow shows that there is no match."""
    quiet = replace(run.helper(), backend=None)
    if task.is_flow and solve_pairs(task.problem, quiet).is_infeasible:
        return infeasible()
    try:
        return _program(task, run)
    except TooLargeError:
        return unknown()


ROUTES: list[Route[ConstrainedTask, Outcome[Result]]] = [
    Route("a flow that keeps every treated unit in reach", _accepts_keeping_all, _keep_all),
    Route("integer program", _accepts_program, _program),
    Route("a flow without the side constraints", _accepts_sweep, _ignore_side_constraints),
    Route("matching of owners", _accepts_owners, _by_owners),
    Route("column generation", _accepts_columns, _by_columns),
    Route("Lagrangian relaxation", _accepts_multipliers, _by_multipliers),
    Route("integer program", _accepts_last_resort, _last_resort),
]
