"""The compiled simplex method and its branching, against scipy."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

from matchwright.solvers.run import Run
from matchwright.solvers.selection import simplex
from matchwright.solvers.selection.relaxation import Simplex
from support import SEEDS


def problem(seed, most):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 12), rng.integers(2, most)
    matrix = rng.normal(size=(m, n)) + rng.normal(size=(m, 1))
    matrix = np.round(matrix) if seed % 2 else matrix
    low = np.where(rng.random(m) < 0.3, -np.inf, rng.integers(-4, 2, m))
    high = np.where(np.isinf(low), 2, low + rng.integers(0, 6, m))
    state = Simplex(matrix, np.ones(n), seed)
    state.set_ranges(low, high)
    return state, {
        "c": -np.ones(n),
        "constraints": LinearConstraint(matrix, low, high),
        "bounds": (0, 1),
    }


@pytest.mark.parametrize("seed", range(60 * SEEDS))
def test_the_bound_is_the_linear_optimum(seed):
    state, model = problem(seed, 300)
    bound, expected = state.solve(-1.0, Run(), np.empty(len(state.cost))), milp(**model)
    assert bound == pytest.approx(-expected.fun, abs=1e-4) if expected.success else bound < 0


@pytest.mark.parametrize("seed", range(60 * SEEDS))
def test_branching_reaches_the_optimum_and_no_further(seed):
    state, model = problem(seed, 22)
    expected = milp(**model, integrality=1)
    best = round(-expected.fun) if expected.success else -1
    assert state.branch(best + 1.0, 10**6, Run()) == simplex.EXHAUSTED
    if expected.success:
        state, _ = problem(seed, 22)
        assert state.branch(float(best), 10**6, Run()) == simplex.FOUND
        assert state.x[: len(state.cost)].sum() == pytest.approx(best)
