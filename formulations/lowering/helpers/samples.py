"""Pairing a sample that has already been chosen, as cardinality matching does in the end."""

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
# An exact column adds nothing to a distance, as paired items agree on it. One with more categories
# than this is left out of the default distance, where its indicators would only take memory.
_FEW_CATEGORIES = 100


def pairing_metric(model: Model) -> Metric:
    """Return the metric on which to pair a sample, with the model's rules on pairs applied.

    It is the model's distance or, if it has none, the Mahalanobis distance on its covariates.
    """
    level, exact = model.level, model.exact
    columns = [name for name in model.covariates if name not in exact]
    columns += [name for name in exact if len(level.categories(name)[1]) <= _FEW_CATEGORIES]
    if model.distance is not None or not columns:
        return ruled(model)
    return ruled(model, Mahalanobis(columns).bind(level))


def sample_problem(
    model: Model, chosen: Ints, metric: Metric, strata: Ints, agree: tuple[Ints, ...] = ()
) -> PairProblem:
    """Return the problem of pairing every treated item of `chosen` with controls from it."""
    treated = model.level.treated[chosen]
    ratio = model.shape.ratio or 1
    return PairProblem(chosen[treated], chosen[~treated], strata, metric, ratio, agree=agree)


def paired_sample(problem: PairProblem, run: Run) -> Matched | None:
    """Return the closest pairing, or None if the forbidden pairs make a pairing impossible.

    The time limit does not apply, because without its pairs the sample is no match at all.
    """
    run.announce("pairing")
    outcome = solve_pairs(problem, replace(run.unstoppable(), backend=None))
    if outcome.is_infeasible:
        return None
    ends = outcome.solution.treated, outcome.solution.control
    return Matched.of_pairs(*ends, problem.metric.plain.paired(*ends))
