"""Every status means what `Solution` says it means."""

import numpy as np
import pytest

import matchwright as mw
from matchwright.solvers import Limits, LinearProgram, Solution, get_backend

KNAPSACK = LinearProgram([6, 5, 4], [[4, 3, 3]], row_upper=6, maximize=True)


@pytest.fixture
def backend():
    return get_backend("highs")


def hard_program():
    weights = np.random.default_rng(0).integers(100, 1000, (25, 250))
    return LinearProgram(weights.mean(0), weights, row_upper=weights.sum(1) / 2, maximize=True)


def test_optimal(backend):
    solution = backend.solve(KNAPSACK)
    assert (solution.status, solution.x.tolist()) == ("optimal", [0, 1, 1])
    assert solution.objective == pytest.approx(9) == solution.bound


@pytest.mark.parametrize("sign", [1, -1])
def test_duals_prove_the_relaxed_optimum(backend, sign):
    program = KNAPSACK.relaxed().replace(cost=sign * KNAPSACK.cost, maximize=sign > 0)
    solution = backend.solve(program)
    assert solution.objective == pytest.approx(sign * 9.5) == program.price(solution.duals)[0]


def test_infeasible_and_unbounded(backend):
    assert backend.solve(KNAPSACK.with_rows([[2, 2, 0]], 1, 1)).status == "infeasible"
    assert backend.solve(KNAPSACK.replace(row_upper=np.inf, upper=np.inf)).status == "unbounded"


@pytest.mark.parametrize(
    "limits", [Limits(nodes=1), Limits(gap=0.2), Limits(seconds=0), Limits(stop=lambda: True)]
)
def test_a_limit_is_never_called_a_proof(backend, limits):
    program = hard_program()
    solution = backend.solve(program, limits)
    assert solution.status in ("feasible", "unknown")
    assert solution.x is None or program.violation(solution.x) < 1e-6
    assert solution.bound is None or solution.bound > 0.45 * program.cost.sum()


def test_malformed_programs_and_solutions_are_refused():
    with pytest.raises(mw.SpecError, match="cost has shape"):
        LinearProgram([1, 2], [[1, 2, 3]])
    with pytest.raises(mw.SolverError, match="needs x"):
        Solution("optimal")
