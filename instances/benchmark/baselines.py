"""Baselines for the benchmark: what a user could write in a few lines on a general solver.

Each is timed on its solver's calls alone, and gets its points already whitened.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any, TypeGuard, TypeVar

import numpy as np

from matchwright.engine.checking import faults_of
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.match.sets import whole_clusters
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import constraint_list
from matchwright.formulations.constraints.fine_balance import FineBalance
from matchwright.formulations.constraints.ks_balance import KSBalance
from matchwright.formulations.constraints.mean_balance import MeanBalance
from matchwright.formulations.designs.by_distance import ByDistance
from matchwright.formulations.designs.cardinality import Cardinality
from matchwright.formulations.designs.multilevel import Multilevel
from matchwright.formulations.designs.neighbors import NearestNeighbors
from matchwright.formulations.designs.optimal import OptimalMatch
from matchwright.formulations.designs.pairing import Pairing
from matchwright.formulations.formulation import Formulation
from matchwright.instances.benchmark.results import Row
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.backends.protocol import Limits
from matchwright.solvers.errors import SolverError, SpecError
from matchwright.solvers.memory import require
from matchwright.solvers.problems.metrics import Points
from matchwright.solvers.problems.program import LinearProgram

T = TypeVar("T")
_SAMPLED_PAIRS = 400


def timed(function: Callable[[], T]) -> tuple[T, float]:
    """Call a function, and return its result and the seconds that it took."""
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def checked_row(
    design: Formulation, level: Level, matched: Matched, objective: float, seconds: float
) -> Row:
    """Check another program's match as ours are checked, and return its row of results."""
    faults = list(faults_of(Model(design, level), whole_clusters(level, matched)))
    return {
        "status": "invalid" if faults else "feasible",
        "objective": objective,
        "seconds": seconds,
        "checked": not faults,
        "message": "; ".join(faults[:3]),
    }


def points_of(design: Any, level: Level) -> Points:
    """Return the design's distance as points, or refuse a design that needs more than points."""
    distance = getattr(design, "distance", None)
    if distance is not None and not design.constraints:
        metric = distance.bind(level)
        if isinstance(metric, Points):
            return metric
    raise SpecError("This peer takes a distance on columns, and no constraints.")


def _cluster_pairs(design: Multilevel, level: Level) -> list[tuple[Ints, Ints]]:
    """Return the members of each treated and control cluster that share an exact stratum."""
    strata = level.strata(design.clusters.exact)
    return [
        (level.children[a], level.children[b])
        for a in np.flatnonzero(level.treated)
        for b in np.flatnonzero(~level.treated & (strata == strata[a]))
    ]


def scipy_peer(design: Formulation, level: Level, limit: float) -> Row:
    """Solve by `linear_sum_assignment` on the full matrix, or find neighbours with `cKDTree`."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial import cKDTree
    from scipy.spatial.distance import cdist

    if isinstance(design, Multilevel) and isinstance(design.units, ByDistance):
        x = points_of(design.units, level.below or level).coordinates
        pairs = [(x[a], x[b]) for a, b in _cluster_pairs(design, level)]
        seconds = timed(lambda: [linear_sum_assignment(cdist(a, b)) for a, b in pairs])[1]
        return {"status": "baseline", "seconds": seconds, "message": f"{len(pairs):,} assignments"}
    points = points_of(design, level)
    treated, controls = np.flatnonzero(level.treated), np.flatnonzero(~level.treated)
    a, b = points.coordinates[treated], points.coordinates[controls]
    if isinstance(design, NearestNeighbors) and design.estimand == "ATT":
        seconds = timed(lambda: cKDTree(b).query(a, design.k))[1]
        return {"status": "baseline", "seconds": seconds, "message": "A tree, without ties"}
    if not isinstance(design, OptimalMatch) or design.ratio != 1:
        raise SpecError(
            "scipy takes optimal pairs, neighbours of the treated, or flows in clusters."
        )
    require(8 * len(a) * len(b), "The matrix of distances", "This peer needs it whole.")
    kind = "sqeuclidean" if points.squared else "euclidean"
    (rows, columns), seconds = timed(lambda: linear_sum_assignment(cdist(a, b, kind)))
    matched = Matched.of_pairs(treated[rows], controls[columns])
    total = points.paired(matched.treated, matched.control).sum()
    return checked_row(design, level, matched, total, seconds)


def networkx_peer(design: Formulation, level: Level, limit: float) -> Row:
    """Solve a Pairing by `min_weight_matching` on the complete graph."""
    import networkx

    if not isinstance(design, Pairing) or design.n_pairs is not None:
        raise SpecError("networkx's min_weight_matching takes a Pairing without n_pairs.")
    points = points_of(design, level)
    graph = networkx.Graph()
    i, j = np.triu_indices(len(level), 1)
    graph.add_weighted_edges_from(
        zip(i.tolist(), j.tolist(), points.paired(i, j).tolist(), strict=True)
    )
    pairs, seconds = timed(lambda: networkx.min_weight_matching(graph))
    matched = Matched.of_pairs(*np.array(list(pairs)).T)
    total = points.paired(matched.treated, matched.control).sum()
    return checked_row(design, level, matched, total, seconds)


def relaxation_peer(design: Formulation, level: Level, limit: float) -> Row:
    """Time HiGHS on the linear relaxation of the textbook program for cardinality matching.

    A multilevel design has a relaxation for every pair of clusters, and their total time is
    estimated from a sample of the pairs.
    """
    if not isinstance(design, Multilevel):
        seconds, bound = _time_relaxations(design, level, [np.arange(len(level))], limit)
        return {"status": "baseline", "seconds": seconds, "bound": bound}
    pairs = _cluster_pairs(design, level)
    drawn = np.random.default_rng(0).permutation(len(pairs))[:_SAMPLED_PAIRS]
    subsets = [np.concatenate(pairs[k]) for k in drawn]
    seconds, bound = _time_relaxations(design.units, level.below or level, subsets, limit)
    row = {"status": "baseline", "seconds": seconds * len(pairs) / len(subsets)}
    if len(pairs) == 1:
        return row | {"bound": bound}
    return row | {"message": f"{len(pairs):,} relaxations, estimated from {len(subsets)}"}


def _time_relaxations(
    design: Formulation, level: Level, subsets: list[Ints], limit: float
) -> tuple[float, float]:
    """Solve the relaxation on each subset of items, and return the time and the last optimum.

    The time is the total with presolve or the total without it, whichever is less.
    """
    from matchwright.solvers.backends.highs import loaded

    matrix, lower, upper = _textbook_rows(design, level)
    seconds_by_presolve = {False: 0.0, True: 0.0}
    for items, presolve in itertools.product(subsets, seconds_by_presolve):
        program = LinearProgram(
            level.treated[items], matrix[:, items], lower, upper, integer=False, maximize=True
        )
        highs = loaded(program, Limits(seconds=limit, presolve=presolve))
        seconds_by_presolve[presolve] += timed(highs.run)[1]
        if highs.getModelStatus().name != "kOptimal":
            raise SolverError("HiGHS did not finish the relaxation. Set a longer time_limit.")
    return min(seconds_by_presolve.values()), highs.getInfo().objective_function_value


def _textbook_rows(design: Formulation, level: Level) -> tuple[Floats, Floats, Floats]:
    """Return the matrix of the constraints, with a column for each item, and its two limits."""
    if not isinstance(design, Cardinality) or design.ratio != 1:
        raise SpecError("The relaxation is that of a Cardinality with ratio=1.")
    sign = np.where(level.treated, 1.0, -1.0)
    rows = [(sign, 0.0, 0.0)]  # the two groups are equally large
    for rule in constraint_list("", design.constraints):
        for name in rule.covariates:
            rows += _balance_rows(rule, name, level)
    matrix, lower, upper = map(np.array, zip(*rows, strict=True))
    return matrix, lower, upper


def _balance_rows(rule: object, name: str, level: Level) -> list[tuple[Floats, float, float]]:
    """Return the coefficients and the limits of each row that balances one covariate."""
    sign = np.where(level.treated, 1.0, -1.0)
    if isinstance(rule, FineBalance):
        codes = level.categories(name)[0]
        return [(sign * (codes == k), -rule.slack, rule.slack) for k in np.unique(codes)]
    if isinstance(rule, KSBalance) and rule.grid:
        is_below = level.numbers(name) <= level.quantiles(name, rule.grid)[:, None]
        variables = is_below.astype(np.float64)
    elif is_plain_mean_balance(rule):
        sd = level.sd(name, rule.scale)
        variables = level.variables(name)[1][sd > 0] / sd[sd > 0, None]
    else:
        raise SpecError(f"The textbook model has no rows for {rule!r}.")
    # In either direction, the totals differ by at most the tolerance times the number of treated.
    allowance = vars(rule)["tol"] * level.treated
    return [
        (direction * sign * values - allowance, -np.inf, 0.0)
        for values in variables
        for direction in (1, -1)
    ]


def is_plain_mean_balance(rule: object) -> TypeGuard[MeanBalance]:
    """Return whether a constraint is a MeanBalance with one tolerance, and no target or weights."""
    return (
        isinstance(rule, MeanBalance)
        and rule == MeanBalance(rule.columns, rule.tol, rule.scale)
        and not isinstance(rule.tol, dict)
    )
