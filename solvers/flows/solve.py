"""Choosing how to solve a pairing problem, and saying why one has no solution."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Floats, Ints, distinct
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.backends.scipy_assignment import ScipyAssignment
from matchwright.solvers.errors import SolverError
from matchwright.solvers.flows.dense import solve_dense
from matchwright.solvers.flows.line import Line, solve_line
from matchwright.solvers.flows.pricing import some_pairs
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem, PairSolution
from matchwright.solvers.flows.staged import StagedFlow
from matchwright.solvers.flows.twins import Twins
from matchwright.solvers.memory import require
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.run import Run


def solve_pairs(problem: PairProblem, run: Run) -> PairSolution | None:
    """The best pairs, or None if it is proven that there are none."""
    run.require(problem.kind)
    problem = problem.shuffled(run.seed)
    if (found_on_line := _on_a_line(problem, run)) is not True:
        return found_on_line or None
    parts = problem.split()
    if len(parts) == 1:
        return _solve_part(problem, run)
    # Many small strata share the workers; a large one keeps them for its own pricing.
    small = [
        part for part in parts if len(part.treated) * len(part.controls) <= thresholds.DENSE_CELLS
    ]
    large = [
        part for part in parts if len(part.treated) * len(part.controls) > thresholds.DENSE_CELLS
    ]
    inner, helper = run.subproblem(), run.helper()
    found: list[PairSolution | None] = []
    if run.remote is not None and run.deadline is None:
        tasks = [(k, k >= len(small)) for k in range(len(parts))]
        sent = run.remote.map(_solve_stratum, small + large, tasks, helper)
        if None in sent:
            raise SolverError("The run was stopped before every stratum was solved.")
        found = [result[0] for result in sent if result]
    else:
        found += run.map(lambda part: _solve_part(part, inner), small)
        found += [_solve_part(part, helper) for part in large]
    solved = [pairs for pairs in found if pairs is not None]
    if len(solved) < len(found):
        return None
    slacks = [pairs.slack for pairs in solved if pairs.slack is not None]
    return PairSolution(
        np.concatenate([pairs.treated for pairs in solved]),
        np.concatenate([pairs.control for pairs in solved]),
        sum(slacks) if len(slacks) == len(solved) else None,
    )


def _on_a_line(problem: PairProblem, run: Run) -> PairSolution | bool:
    """As `solve_line`. Only a flow makes the sets of a full match as even as can be."""
    cells = len(problem.treated) * len(problem.controls)
    if (
        run.backend is not None
        or cells < thresholds.SWEEP_CELLS
        or (line := Line.of(problem)) is None
    ):
        return True
    twins = None if problem.degrees is None else Twins(problem)
    if twins is not None and len(twins.merged.items) < min(
        thresholds.EVEN_SETS_UNITS, len(problem.items)
    ):
        return True
    if not isinstance(found := solve_line(problem, line, run.seed), PairSolution):
        return found
    run.used.add("native")
    return found if twins is None else twins.dealt(found)


def _solve_stratum(
    parts: list[PairProblem], task: tuple[int, bool], run: Run
) -> list[PairSolution | None]:
    return [_solve_part(parts[task[0]], run if task[1] else run.subproblem())]


def _solve_part(problem: PairProblem, run: Run) -> PairSolution | None:
    t, c = len(problem.treated), len(problem.controls)
    if not t or not c:
        needed = (
            (problem.degrees and not problem.lenient)
            or problem.least
            or problem.n_controls
            or (t and problem.penalty is None and not problem.lenient)
        )
        return None if needed else PairSolution(problem.treated[:0], problem.controls[:0])
    if problem.penalty is None and problem.degrees is None and t * problem.fewest > c:
        return None
    plain = not (problem.n_controls or problem.least or problem.metric.forbids)
    if problem.spare and plain and problem.penalty in (None, np.inf) and t * problem.fewest <= c:
        # Then every case gets all that it may have, or every control is used: both are quicker.
        if t * problem.ratio > c:
            degrees = problem.fewest, problem.ratio, 1, 1
            problem = replace(problem, ratio=1, spare=0, penalty=None, degrees=degrees)
        else:
            problem = replace(problem, spare=0, penalty=None)
    unit = problem.unit()
    while True:
        found = _solve_with(problem, unit, run)
        if found is None or run.stopped:
            return found
        # Rounding costs at most a unit for each pair. If that could show, go again with less.
        total, count = problem.metric.paired(found.treated, found.control).sum(), len(found.treated)
        if count * unit <= 1e-7 * total or total <= count * problem.metric.plain.noise:
            return found
        unit = RESOLUTION * total / count


def is_dense(problem: PairProblem, cells: int, run: Run) -> bool:
    """Whether a problem with this many cells goes to scipy as a full matrix."""
    if problem.kind is not Kind.ASSIGNMENT:
        return False
    if run.backend is not None:
        return isinstance(run.backend, ScipyAssignment)
    geometry = problem.metric.geometry
    tree = geometry is not None and geometry.coordinates.shape[1] <= thresholds.TREE_DIMENSIONS
    return cells <= (thresholds.DENSE_CELLS if tree else thresholds.DENSE_CELLS_WITHOUT_TREE)


def _twins(problem: PairProblem, cells: int, run: Run) -> Twins | None:
    """Interchangeable items merged, where that saves work or keeps a full match's sets even."""
    if problem.degrees is not None:
        return Twins(problem)
    if (
        problem.metric.geometry is None
        or run.backend is not None
        or cells < thresholds.MERGING_CELLS
    ):
        return None
    twins = Twins(problem)
    return twins if 2 * len(twins.merged.items) <= len(problem.items) else None


def _solve_with(problem: PairProblem, unit: float, run: Run) -> PairSolution | None:
    cells = len(problem.treated) * len(problem.controls) * problem.ratio
    if (twins := _twins(problem, cells, run)) is not None:
        found = StagedFlow(twins.merged, unit, run).solve()
        return found and twins.dealt(found)
    if is_dense(problem, cells, run):
        require(17 * cells, f"A full matrix of {cells:,} distances", "Use solver='auto'.")
        run.used.add("scipy")
        return solve_dense(problem, unit)
    if run.backend is not None and not run.backend.capabilities.takes(Kind.FLOW):
        # Pricing and priorities leave the form of an assignment, so only the last solve is its own.
        compiled = written_out(problem, replace(run, backend=None))
        x = None if compiled is None else run.solve_flow(compiled[0]).x
        return None if compiled is None or x is None else compiled[1](x)
    return StagedFlow(problem, unit, run).solve()


def written_out(
    problem: PairProblem, run: Run
) -> tuple[FlowNetwork, Callable[[Floats], PairSolution]] | None:
    """The whole problem with true costs, and its decoder; None if its priorities are infeasible.

    Earlier goals are solved, and held at their optimum.
    """
    if problem.kind is Kind.ASSIGNMENT and problem.most_pairs_first:
        if (best := solve_pairs(problem, run)) is None:
            return None
        problem = replace(problem, penalty=0.0, least=len(best.treated), most=len(best.treated))
    flow = StagedFlow(problem, problem.unit(), run, explicit=True)
    if flow.settle_priorities() is None:
        return None
    goal, network = flow.goals[-1], flow.network
    ends = (problem.items[nodes[len(goal.arcs) :]] for nodes in (network.tails, network.heads))
    penalties = np.where(goal.arcs > 0, problem.penalty or 0.0, 0.0)
    return network.replace(cost=np.r_[penalties, problem.metric.paired(*ends)]), flow.decode


def reachable(metric: Metric, strata: Ints, cases: Ints, controls: Ints) -> tuple[Ints, Ints]:
    """Those of `cases` and of `controls` that have an allowed partner among the others."""
    mine, theirs = np.zeros(len(cases), bool), np.zeros(len(controls), bool)
    step = max(1, 2_000_000 // max(len(controls), 1))
    for k in range(0, len(cases), step):
        block = cases[k : k + step]
        allowed = np.isfinite(metric.between(block, controls)) & (
            strata[block, None] == strata[controls]
        )
        mine[k : k + step] = allowed.any(axis=1)
        theirs |= allowed.any(axis=0)
    return cases[mine], controls[theirs]


def with_partners(problem: PairProblem, for_case: int, for_control: int, run: Run) -> PairProblem:
    """The problem without the items that have fewer allowed partners than they need."""
    if not len(problem.treated) or not len(problem.controls):
        return replace(problem, treated=problem.treated[:0], controls=problem.controls[:0])
    t, c = len(problem.treated), len(problem.controls)
    tails, heads = np.divmod(
        distinct(np.dot([c, 1], some_pairs(problem, max(for_case, for_control), run))), c
    )
    return replace(
        problem,
        treated=problem.treated[np.bincount(tails, minlength=t) >= for_case],
        controls=problem.controls[np.bincount(heads, minlength=c) >= for_control],
    )


def most_pairs(problem: PairProblem, run: Run) -> PairSolution:
    """As many allowed pairs as there can be, whatever the problem's goals."""
    loose = PairProblem(
        problem.treated, problem.controls, problem.strata, problem.metric, 1, np.inf
    )
    if len(loose.treated) and len(loose.controls) and (line := Line.of_caliper(loose)) is not None:
        ends = line.most_pairs(1, run.seed)
        if np.isfinite(problem.metric.paired(*ends)).all():
            return PairSolution(*ends)
    best = solve_pairs(loose, replace(run.unstoppable(), backend=None, used=set()))
    assert best is not None
    return best


def bottleneck(problem: PairProblem, run: Run) -> tuple[Ints, Ints]:
    """Cases that together reach too few controls, and those controls (Hall's condition)."""
    best = most_pairs(replace(problem, treated=np.repeat(problem.treated, problem.ratio)), run)
    owner = np.full(len(problem.strata), -1)
    owner[best.control] = best.treated
    served = np.bincount(best.treated, minlength=len(owner))[problem.treated]
    cases = frontier = problem.treated[served < problem.ratio]
    controls = cases[:0]
    while len(frontier):
        rest = np.setdiff1d(problem.controls, controls)
        reached = reachable(problem.metric, problem.strata, frontier, rest)[1]
        frontier = np.setdiff1d(owner[reached], cases)
        cases, controls = np.union1d(cases, frontier), np.union1d(controls, reached)
    return cases, controls
