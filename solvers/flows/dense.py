"""Assignments small enough for a full matrix of costs."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.flows.problem import PairProblem, PairSolution


def solve_dense(problem: PairProblem, unit: float) -> PairSolution | None:
    cases, controls = problem.treated, problem.controls
    costs = whole_costs(problem, cases, controls, unit)
    penalty = np.inf if problem.most_pairs_first else problem.penalty
    price = None if penalty is None else float(np.rint(penalty / unit))
    found = assign(costs, problem.ratio, price, problem.least, problem.most)
    return None if found is None else PairSolution(cases[found[0]], controls[found[1]])


def whole_costs(problem: PairProblem, cases: Ints, controls: Ints, unit: float) -> Floats:
    costs = problem.metric.between(cases, controls)
    costs *= 1 / unit
    np.rint(costs, out=costs)
    ours, theirs = problem.strata[cases], problem.strata[controls]
    if costs.size and not ours.min() == ours.max() == theirs.min() == theirs.max():
        costs[ours[:, None] != theirs] = np.inf
    return costs


def assign(
    costs: Floats, ratio: int, penalty: float | None, least: int, most: int | None
) -> tuple[Ints, Ints] | None:
    """The rows and columns of the best pairs, in the terms of `PairProblem`; None if infeasible."""
    if penalty is None:
        found = _all_rows(costs if ratio == 1 else np.repeat(costs, ratio, axis=0))
        return None if found is None else (found[0] // ratio, found[1])
    if penalty < np.inf:
        rows, columns = linear_sum_assignment(np.minimum(costs, penalty))
        worth = costs[rows, columns] <= penalty
        found, count = (rows[worth], columns[worth]), int(worth.sum())
    else:
        found, count = None, _most_pairs(costs)
    # The cost is convex in the number of pairs, so the best allowed number is the nearest.
    wanted = max(least, count if most is None else min(count, most))
    return found if found is not None and wanted == count else _exactly(costs, wanted)


def _all_rows(costs: Floats) -> tuple[Ints, Ints] | None:
    if costs.shape[0] > costs.shape[1]:
        return None
    if costs.shape[0] == costs.shape[1] > 200:
        # Every column is used, so this changes no choice; it starts the solver near the optimum.
        finite = np.isfinite(costs)
        costs = costs - np.rint(costs.sum(axis=0, where=finite) / np.maximum(finite.sum(axis=0), 1))
    try:
        return linear_sum_assignment(costs)
    except ValueError:
        return None


def _most_pairs(costs: Floats) -> int:
    if not costs.size or costs.max() < np.inf:
        return min(costs.shape)
    from scipy.sparse import csgraph, csr_array

    return int((csgraph.maximum_bipartite_matching(csr_array(np.isfinite(costs))) >= 0).sum())


def _exactly(costs: Floats, count: int) -> tuple[Ints, Ints] | None:
    if costs.shape[0] > costs.shape[1]:
        found = _exactly(costs.T, count)
        if found is None:
            return None
        order = np.argsort(found[1])
        return found[1][order], found[0][order]
    n, m = costs.shape
    if count > n:
        return None
    # Spare columns are cheaper than any real one, so all of them are taken.
    found = _all_rows(costs if count == n else np.hstack([costs, np.full((n, n - count), -1.0)]))
    return None if found is None else (found[0][found[1] < m], found[1][found[1] < m])
