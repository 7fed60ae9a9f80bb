"""What a user could write in a few lines on HiGHS, scipy or networkx.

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
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def judged(
    design: Formulation, level: Level, matched: Matched, objective: float, seconds: float
) -> Row:
    """Another program's match gets the check that ours do."""
    faults = list(faults_of(Model(design, level), whole_clusters(level, matched)))
    status = "invalid" if faults else "feasible"
    row = {"status": status, "objective": objective, "seconds": seconds, "checked": not faults}
    return row | {"message": "; ".join(faults[:3])}


def points_of(design: Any, level: Level) -> Points:
    distance = getattr(design, "distance", None)
    if (
        distance is None
        or design.constraints
        or not isinstance(points := distance.bind(level), Points)
    ):
        raise SpecError("This peer takes a distance on columns, and no constraints.")
    return points


def _cluster_pairs(design: Multilevel, level: Level) -> list[tuple[Ints, Ints]]:
    strata = level.strata(design.clusters.exact)
    return [
        (level.children[a], level.children[b])
        for a in np.flatnonzero(level.treated)
        for b in np.flatnonzero(~level.treated & (strata == strata[a]))
    ]


def scipy_peer(design: Formulation, level: Level, limit: float) -> Row:
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial import cKDTree
    from scipy.spatial.distance import cdist

    if isinstance(design, Multilevel) and isinstance(design.units, ByDistance):
        x = points_of(design.units, level.below or level).coordinates
        pairs = [(x[a], x[b]) for a, b in _cluster_pairs(design, level)]
        seconds = timed(lambda: [linear_sum_assignment(cdist(a, b)) for a, b in pairs])[1]
        return {"status": "baseline", "seconds": seconds, "message": f"{len(pairs):,} assignments"}
    points = points_of(design, level)
    cases, controls = np.flatnonzero(level.treated), np.flatnonzero(~level.treated)
    a, b = points.coordinates[cases], points.coordinates[controls]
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
    matched = Matched.of_pairs(cases[rows], controls[columns])
    return judged(
        design, level, matched, points.paired(matched.treated, matched.control).sum(), seconds
    )


def networkx_peer(design: Formulation, level: Level, limit: float) -> Row:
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
    return judged(
        design, level, matched, points.paired(matched.treated, matched.control).sum(), seconds
    )


def relaxation_peer(design: Formulation, level: Level, limit: float) -> Row:
    """The textbook model without integrality; for clusters, that of every pair, from a sample.

    It runs with and without presolve, and the faster counts.
    """
    from matchwright.solvers.backends.highs import loaded

    subsets, total = [np.arange(len(level))], 1
    if isinstance(design, Multilevel):
        pairs = _cluster_pairs(design, level)
        drawn = np.random.default_rng(0).permutation(total := len(pairs))[:_SAMPLED_PAIRS]
        subsets = [np.concatenate(pairs[k]) for k in drawn]
        design = design.units
        level = level.below or level
    matrix, lower, upper = _textbook_rows(design, level)
    times = {False: 0.0, True: 0.0}
    for at, presolve in itertools.product(subsets, times):
        program = LinearProgram(
            level.treated[at], matrix[:, at], lower, upper, integer=False, maximize=True
        )
        highs = loaded(program, Limits(seconds=limit, presolve=presolve))
        times[presolve] += timed(highs.run)[1]
        if highs.getModelStatus().name != "kOptimal":
            raise SolverError("HiGHS did not finish the relaxation. Set a longer time_limit.")
    seconds = min(times.values())
    row = {"status": "baseline", "seconds": seconds * total / len(subsets)}
    if total == 1:
        return row | {"bound": highs.getInfo().objective_function_value}
    return row | {"message": f"{total:,} relaxations, estimated from {len(subsets)}"}


def _textbook_rows(design: Formulation, level: Level) -> tuple[Floats, Floats, Floats]:
    if not isinstance(design, Cardinality) or design.ratio != 1:
        raise SpecError("The relaxation is that of a Cardinality with ratio=1.")
    z, sign = level.treated, np.where(level.treated, 1.0, -1.0)
    rows: list[tuple[Floats, float, float]] = [(sign, 0.0, 0.0)]
    for rule in constraint_list("", design.constraints):
        for name in rule.covariates:
            if isinstance(rule, FineBalance):
                codes = level.categories(name)[0]
                rows += [(sign * (codes == k), -rule.slack, rule.slack) for k in np.unique(codes)]
                continue
            if isinstance(rule, KSBalance) and rule.grid:
                values = 1.0 * (level.numbers(name) <= level.quantiles(name, rule.grid)[:, None])
            elif plain_means(rule):
                sd = level.sd(name, rule.scale)
                values = level.variables(name)[1][sd > 0] / sd[sd > 0, None]
            else:
                raise SpecError(f"The textbook model has no rows for {rule!r}.")
            rows += [
                (way * sign * v - vars(rule)["tol"] * z, -np.inf, 0.0)
                for v in values
                for way in (1, -1)
            ]
    matrix, lower, upper = map(np.array, zip(*rows, strict=True))
    return matrix, lower, upper


def plain_means(rule: object) -> TypeGuard[MeanBalance]:
    """Whether it is a MeanBalance with one tolerance, and no target or weights."""
    return (
        isinstance(rule, MeanBalance)
        and rule == MeanBalance(rule.columns, rule.tol, rule.scale)
        and not isinstance(rule.tol, dict)
    )
