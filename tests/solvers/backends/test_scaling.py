"""What is called optimal is so at any scale of the costs."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright.solvers import FlowNetwork, LinearProgram, get_backend
from support import SEEDS

STUDY = mw.Study(pd.DataFrame({"z": [1, 0]}), "z")
POINTS = np.array(list(itertools.product([0, 1], repeat=12)))


@dataclass(frozen=True, eq=False)
class Given(mw.Formulation):
    problem: object

    def compile(self, level):
        return mw.Compiled(self.problem, lambda x: mw.Matched.unpaired([0, 1]))


@pytest.mark.parametrize("solver", ["highs", "scip", "cpsat", "cbc"])
@pytest.mark.parametrize("seed", range(3 * SEEDS))
def test_programs(solver, seed):
    rng = np.random.default_rng(seed)
    matrix, cost = rng.integers(1, 20, (2, 12)), rng.uniform(1, 2, 12)
    cost[: 7 * (seed % 3 == 1)] *= 1e6  # most costs dwarf those of the optimum
    least = matrix[:, 7:].sum(axis=1) // 2
    best = (POINTS @ cost)[(least <= POINTS @ matrix.T).all(axis=1)].min()
    for factor in (1e-12, 1e-4, -1e-7, 1e9):
        program = LinearProgram(cost * factor, matrix, least, maximize=factor < 0)
        for found in (
            mw.solve(Given(program), STUDY, solver=solver),
            get_backend(solver).solve(program),
        ):
            assert found.status == "optimal" and found.objective / factor == pytest.approx(best)
            assert found.bound / factor == pytest.approx(best)


@pytest.mark.parametrize(
    "solver", ["native", "ortools", "networkx", "highs", "scip", "cpsat", "cbc"]
)
def test_networks(solver):
    cost = np.random.default_rng(0).uniform(1, 2, 12)
    for factor in (1e-12, 1e9):
        network = FlowNetwork(np.zeros(12), np.ones(12), cost * factor, 1, [5, -5])
        match = mw.solve(Given(network), STUDY, solver=solver)
        assert match.objective / factor == pytest.approx(np.sort(cost)[:5].sum())
