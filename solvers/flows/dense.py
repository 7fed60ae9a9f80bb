"""Pairing as a linear assignment problem, solved by scipy on the full matrix of costs.

    minimize    sum of costs[i, j] over the chosen cells
    subject to  one cell in each row, and at most one in each column.

A ratio repeats the rows, a penalty caps the costs, and a fixed number of pairs adds dummy columns.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.flows.problem import PairProblem, PairSolution


def solve_dense(problem: PairProblem, unit: float) -> PairSolution | None:
    """Return the optimal pairs of an assignment problem, or None if it is infeasible."""
    treated, controls = problem.treated, problem.controls
    costs = whole_costs(problem, treated, controls, unit)
    penalty = np.inf if problem.most_pairs_first else problem.penalty
    if penalty is not None:
        penalty = float(np.rint(penalty / unit))
    found = assign(costs, problem.ratio, penalty, problem.least, problem.most)
    return None if found is None else PairSolution(treated[found[0]], controls[found[1]], 0.0)


def whole_costs(problem: PairProblem, treated: Ints, controls: Ints, unit: float) -> Floats:
    """Return the distances in whole multiples of `unit`, with inf between different strata."""
    costs = problem.metric.between(treated, controls)
    costs *= 1 / unit
    np.rint(costs, out=costs)
    row_strata, column_strata = problem.strata[treated], problem.strata[controls]
    if (
        costs.size
        and not row_strata.min() == row_strata.max() == column_strata.min() == column_strata.max()
    ):
        costs[row_strata[:, None] != column_strata] = np.inf
    return costs


def assign(
    costs: Floats, ratio: int, penalty: float | None, least: int, most: int | None
) -> tuple[Ints, Ints] | None:
    """Return the rows and columns of the optimal pairs, or None if there is no solution.

    The arguments mean what they do in `PairProblem`.
    """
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
    """Return the cheapest assignment of every row, or None if there is none."""
    if costs.shape[0] > costs.shape[1]:
        return None
    if costs.shape[0] == costs.shape[1] > 200:
        # Every column is used, so centring the columns changes no choice. It starts the solver
        # nearer to the optimum.
        finite = np.isfinite(costs)
        costs = costs - np.rint(costs.sum(axis=0, where=finite) / np.maximum(finite.sum(axis=0), 1))
    try:
        return linear_sum_assignment(costs)
    except ValueError:
        return None


def _most_pairs(costs: Floats) -> int:
    """Return the size of a maximum matching among the finite cells."""
    if not costs.size or costs.max() < np.inf:
        return min(costs.shape)
    from scipy.sparse import csgraph, csr_array

    return int((csgraph.maximum_bipartite_matching(csr_array(np.isfinite(costs))) >= 0).sum())


def _exactly(costs: Floats, count: int) -> tuple[Ints, Ints] | None:
    """Return the cheapest `count` pairs, or None if there cannot be so many."""
    if costs.shape[0] > costs.shape[1]:
        found = _exactly(costs.T, count)
        if found is None:
            return None
        order = np.argsort(found[1])
        return found[1][order], found[0][order]
    n, m = costs.shape
    if count > n:
        return None
    # Dummy columns are cheaper than any real one, so all of them are taken.
    found = _all_rows(costs if count == n else np.hstack([costs, np.full((n, n - count), -1.0)]))
    return None if found is None else (found[0][found[1] < m], found[1][found[1] < m])
