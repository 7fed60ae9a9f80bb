"""The table of routes for a `PairProblem`, which is a min-cost flow. Each gives the optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Floats
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.backends.scipy_assignment import ScipyAssignment
from matchwright.solvers.flows.dense import solve_dense
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem, PairSolution
from matchwright.solvers.flows.staged import StagedFlow
from matchwright.solvers.flows.sweeps import solve_line
from matchwright.solvers.flows.twins import Twins
from matchwright.solvers.memory import require
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.routing import ACCEPT, Route, Verdict, accepts_all, decline, solve_by
from matchwright.solvers.run import Run

_ROUNDING_THAT_SHOWS = 1e-7
"""If rounding the costs could change the total by this share, they are rounded more finely."""


def solve_pairs(problem: PairProblem, run: Run) -> Outcome[PairSolution]:
    """Return the best pairs. The seed, and not the order of the items, settles ties."""
    run.require(problem.kind)
    return solve_by(ROUTES, FlowTask(problem.shuffled(run.seed)), run)


@dataclass(eq=False)
class FlowTask:
    """A problem, with what several routes need to know about it."""

    problem: PairProblem

    @property
    def cells(self) -> int:
        return len(self.problem.treated) * len(self.problem.controls)

    @cached_property
    def line(self) -> Line | None:
        return Line.of(self.problem)

    @cached_property
    def twins(self) -> Twins:
        return Twins(self.problem)

    @cached_property
    def strata(self) -> list[PairProblem]:
        return self.problem.split()


def _accepts_sweep(task: FlowTask, run: Run) -> Verdict:
    if run.backend is not None:
        return decline("a solver was named")
    if task.cells < thresholds.SWEEP_CELLS:
        return decline("the problem is small")
    if task.line is None:
        return decline("the distance is not that of one score, or there are other rules")
    few = min(thresholds.EVEN_SETS_UNITS, len(task.problem.items))
    if task.problem.degrees is not None and len(task.twins.merged.items) < few:
        return decline("only a flow shares tied units out evenly among the sets of a full match")
    return ACCEPT


def _sweep(task: FlowTask, run: Run) -> Outcome[PairSolution]:
    assert task.line is not None
    outcome = solve_line(task.problem, task.line, run.seed)
    if outcome.is_solved:
        run.used.add("native")
    return outcome if task.problem.degrees is None else outcome.map(task.twins.dealt)


def _accepts_strata(task: FlowTask, run: Run) -> Verdict:
    return ACCEPT if len(task.strata) > 1 else decline("there are no independent strata")


def _by_strata(task: FlowTask, run: Run) -> Outcome[PairSolution]:
    outcomes = _solve_strata(task.strata, run)
    if any(outcome.is_infeasible for outcome in outcomes):
        return infeasible()
    if not all(outcome.is_solved for outcome in outcomes):
        return next(outcome for outcome in outcomes if not outcome.is_solved)
    parts = [outcome.solution for outcome in outcomes]
    slacks = [part.slack for part in parts if part.slack is not None]
    pairs = PairSolution(
        np.concatenate([part.treated for part in parts]),
        np.concatenate([part.control for part in parts]),
        sum(slacks) if len(slacks) == len(parts) else None,
    )
    largest = max(outcomes, key=lambda outcome: len(outcome.solution.treated))
    return solved(pairs).via(largest.route)


def _solve_strata(strata: list[PairProblem], run: Run) -> list[Outcome[PairSolution]]:
    """Many small strata share the workers. A large one keeps them all for its own pricing."""
    small = [part for part in strata if FlowTask(part).cells <= thresholds.DENSE_CELLS]
    large = [part for part in strata if FlowTask(part).cells > thresholds.DENSE_CELLS]
    alone, helper = run.subproblem(), run.helper()
    if run.remote is None or run.deadline is not None:
        found = run.map(lambda part: _solve_stratum(part, alone), small)
        return found + [_solve_stratum(part, helper) for part in large]
    jobs = [(position, position >= len(small)) for position in range(len(strata))]
    returned = run.remote.map(_solve_remotely, small + large, jobs, helper)
    stopped = unknown("The run was stopped before every stratum was solved.")
    return [stopped if outcome is None else outcome for outcome in returned]


def _solve_remotely(
    strata: list[PairProblem], job: tuple[int, bool], run: Run
) -> Outcome[PairSolution]:
    position, is_large = job
    return _solve_stratum(strata[position], run if is_large else run.subproblem())


def _solve_stratum(problem: PairProblem, run: Run) -> Outcome[PairSolution]:
    return solve_by(STRATUM_ROUTES, FlowTask(problem), run)


def _accepts_counting(task: FlowTask, run: Run) -> Verdict:
    problem = task.problem
    must_keep_all = problem.penalty is None and problem.degrees is None
    lacks_controls = len(problem.treated) * problem.fewest > len(problem.controls)
    if task.cells == 0 or (must_keep_all and lacks_controls):
        return ACCEPT
    return decline("the sizes of the groups do not settle it")


def _by_counting(task: FlowTask, run: Run) -> Outcome[PairSolution]:
    """No pairs can be formed, or too few. That is a solution only if none are required."""
    problem = task.problem
    must_keep_treated = len(problem.treated) > 0 and problem.penalty is None
    must_place_all = (problem.degrees is not None or must_keep_treated) and not problem.lenient
    if must_place_all or problem.least or problem.n_controls:
        return infeasible()
    return solved(PairSolution(problem.treated[:0], problem.controls[:0], slack=0.0))


def _accepts_simpler_ratio(task: FlowTask, run: Run) -> Verdict:
    problem = task.problem
    if not problem.spare:
        return decline("the ratio is not variable")
    if problem.n_controls or problem.least or problem.metric.forbids:
        return decline("there are limits on the size, or forbidden pairs")
    has_room = len(problem.treated) * problem.fewest <= len(problem.controls)
    if problem.penalty not in (None, np.inf) or not has_room:
        return decline("some treated items may be left out")
    return ACCEPT


def _with_simpler_ratio(task: FlowTask, run: Run) -> Outcome[PairSolution]:
    """Either every treated item gets all that it may have, or every control is used."""
    problem = task.problem
    simpler = replace(problem, spare=0, penalty=None)
    if len(problem.treated) * problem.ratio > len(problem.controls):
        simpler = replace(simpler, ratio=1, degrees=(problem.fewest, problem.ratio, 1, 1))
    return _solve_stratum(simpler, run)


_Solver = Callable[[FlowTask, float, Run], PairSolution | None]
"""Takes the unit in which costs are rounded. It returns None only if no flow is feasible."""


def _to_full_precision(solver: _Solver) -> Callable[[FlowTask, Run], Outcome[PairSolution]]:
    def solve(task: FlowTask, run: Run) -> Outcome[PairSolution]:
        metric, unit = task.problem.metric, task.problem.unit()
        while (pairs := solver(task, unit, run)) is not None:
            # Rounding costs at most one unit for each pair.
            total, count = metric.paired(pairs.treated, pairs.control).sum(), len(pairs.treated)
            is_zero = total <= count * metric.plain.noise
            if run.stopped or is_zero or count * unit <= _ROUNDING_THAT_SHOWS * total:
                return solved(pairs)
            unit = RESOLUTION * total / count
        return infeasible()

    return solve


def _accepts_merging(task: FlowTask, run: Run) -> Verdict:
    problem = task.problem
    if problem.degrees is not None:
        return ACCEPT  # merging also keeps the sets of a full match even
    if problem.metric.geometry is None or run.backend is not None:
        return decline("the distance has no coordinates, or a solver was named")
    if task.cells * problem.ratio < thresholds.MERGING_CELLS:
        return decline("the problem is small")
    if 2 * len(task.twins.merged.items) > len(problem.items):
        return decline("most units are distinct")
    return ACCEPT


def _merged_flow(task: FlowTask, unit: float, run: Run) -> PairSolution | None:
    pairs = StagedFlow(task.twins.merged, unit, run).solve()
    return None if pairs is None else task.twins.dealt(pairs)


def fits_full_matrix(problem: PairProblem, cells: int, run: Run) -> Verdict:
    """Return whether a problem like this, of so many cells, goes to scipy as a full matrix."""
    if problem.kind is not Kind.ASSIGNMENT:
        return decline("it is not a plain assignment")
    if run.backend is not None:
        is_scipy = isinstance(run.backend, ScipyAssignment)
        return ACCEPT if is_scipy else decline("another solver was named")
    geometry = problem.metric.geometry
    has_tree = geometry is not None and geometry.coordinates.shape[1] <= thresholds.TREE_DIMENSIONS
    most = thresholds.DENSE_CELLS if has_tree else thresholds.DENSE_CELLS_WITHOUT_TREE
    return ACCEPT if cells <= most else decline("the matrix would be large")


def _accepts_full_matrix(task: FlowTask, run: Run) -> Verdict:
    return fits_full_matrix(task.problem, task.cells * task.problem.ratio, run)


def _full_matrix(task: FlowTask, unit: float, run: Run) -> PairSolution | None:
    cells = task.cells * task.problem.ratio
    require(17 * cells, f"A full matrix of {cells:,} distances", "Use solver='auto'.")
    run.used.add("scipy")
    return solve_dense(task.problem, unit)


def _accepts_written_out(task: FlowTask, run: Run) -> Verdict:
    if run.backend is None or run.backend.capabilities.takes(Kind.FLOW):
        return decline("the solver takes any flow")
    return ACCEPT


def _on_assignment_solver(task: FlowTask, unit: float, run: Run) -> PairSolution | None:
    """Pricing and earlier goals make flows that are no assignments, so only the last goes to it."""
    if (compiled := written_out(task.problem, replace(run, backend=None))) is None:
        return None
    network, decode = compiled
    flow = run.solve_flow(network).x
    return None if flow is None else decode(flow)


def _priced_flow(task: FlowTask, unit: float, run: Run) -> PairSolution | None:
    return StagedFlow(task.problem, unit, run).solve()


STRATUM_ROUTES: list[Route[FlowTask, Outcome[PairSolution]]] = [
    Route("counting", _accepts_counting, _by_counting),
    Route("every control or every place filled", _accepts_simpler_ratio, _with_simpler_ratio),
    Route("network of distinct units", _accepts_merging, _to_full_precision(_merged_flow)),
    Route("assignment on the full matrix", _accepts_full_matrix, _to_full_precision(_full_matrix)),
    Route("the named solver", _accepts_written_out, _to_full_precision(_on_assignment_solver)),
    Route("network with priced arcs", accepts_all, _to_full_precision(_priced_flow)),
]
ROUTES: list[Route[FlowTask, Outcome[PairSolution]]] = [
    Route("sweep along one score", _accepts_sweep, _sweep),
    Route("stratum by stratum", _accepts_strata, _by_strata),
    *STRATUM_ROUTES,
]


def written_out(
    problem: PairProblem, run: Run
) -> tuple[FlowNetwork, Callable[[Floats], PairSolution]] | None:
    """Return the whole network with true costs, and its decoder; None if it is infeasible.

    The goals that come before the distance are solved, and held at their optimum.
    """
    if problem.kind is Kind.ASSIGNMENT and problem.most_pairs_first:
        if (best := solve_pairs(problem, run)).is_infeasible:
            return None
        count = len(best.solution.treated)
        problem = replace(problem, penalty=0.0, least=count, most=count)
    flow = StagedFlow(problem, problem.unit(), run, explicit=True)
    if flow.settle_priorities().is_infeasible:
        return None
    goal, network = flow.goals[-1], flow.network
    ends = (problem.items[nodes[len(goal.arcs) :]] for nodes in (network.tails, network.heads))
    penalties = np.where(goal.arcs > 0, problem.penalty or 0.0, 0.0)
    return network.replace(cost=np.r_[penalties, problem.metric.paired(*ends)]), flow.decode
