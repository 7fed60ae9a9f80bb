"""Pairing a sample that has been chosen."""

from dataclasses import replace

from matchwright.engine.match.matched import Matched
from matchwright.engine.model.distances import Mahalanobis
from matchwright.engine.model.model import Model
from matchwright.engine.model.values import ruled
from matchwright.solvers.arrays import Ints
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.run import Run

NOT_ONE_PROGRAM = (
    "Weighted or free means without a target, and KSBalance(grid=None), are solved as a sequence "
    "of programs. To get one program, give a target or a grid."
)
# Paired units agree on exact columns, so those of more categories than this only take room.
_FEW_CATEGORIES = 100


def pairing_metric(model: Model) -> Metric:
    """The model's distance or, without one, Mahalanobis's on its covariates; with its rules."""
    level, exact = model.level, model.exact
    columns = [name for name in model.covariates if name not in exact]
    columns += [name for name in exact if len(level.categories(name)[1]) <= _FEW_CATEGORIES]
    if model.distance is not None or not columns:
        return ruled(model)
    return ruled(model, Mahalanobis(columns).bind(level))


def sample_problem(
    model: Model, chosen: Ints, metric: Metric, strata: Ints, agree: tuple[Ints, ...] = ()
) -> PairProblem:
    treated = model.level.treated[chosen]
    ratio = model.shape.ratio or 1
    return PairProblem(chosen[treated], chosen[~treated], strata, metric, ratio, agree=agree)


def paired_sample(problem: PairProblem, run: Run) -> Matched | None:
    """The best pairing, or None if forbidden pairs leave none. No limit cuts it short."""
    run.announce("pairing")
    outcome = solve_pairs(problem, replace(run.unstoppable(), backend=None))
    if outcome.is_infeasible:
        return None
    ends = outcome.solution.treated, outcome.solution.control
    return Matched.of_pairs(*ends, problem.metric.plain.paired(*ends))
