import numpy as np
import pytest

import matchwright as mw
from matchwright.solvers import thresholds
from support import SEEDS, problems


@pytest.mark.parametrize("seed", range(3 * SEEDS))
@pytest.mark.parametrize("columns", [["x"], ["x", "y"]])
def test_the_size_and_the_bound_agree_with_the_integer_program(columns, seed, monkeypatch):
    study = mw.Study(problems.units(np.random.default_rng(seed), 12, 20), "z")
    rules = [mw.MeanBalance(["x", "y"], 0.1), mw.Caliper("x", 1.5)][: 1 + seed % 2]
    design = mw.OptimalSubset(mw.Euclidean(columns), rules, ratio=2)
    best = mw.solve(design, study, gap=0)
    monkeypatch.setattr(thresholds, "WHOLE_SETS_PROOF_CELLS", 0)
    found = mw.solve(design, study)
    assert "then its closest controls" in found.route and found.n_treated == best.n_treated
    assert 0 < found.bound <= best.objective + 1e-9 and best.objective <= found.objective + 1e-9
