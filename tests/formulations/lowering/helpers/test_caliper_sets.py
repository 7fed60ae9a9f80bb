"""The largest sample of whole sets within a caliper."""

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright.solvers import thresholds
from support import SEEDS, problems


def study(rng, n):
    x = rng.normal(size=(n, 2))
    frame = pd.DataFrame(np.exp(x), columns=["a", "b"]).assign(g=rng.integers(2, size=n))
    return mw.Study(frame.assign(z=rng.logistic(size=n) < x[:, 0] - 1), "z")


def size(design, data):
    try:
        match = mw.solve(design, data, gap=0)
    except mw.InfeasibleError:
        return 0
    assert match.status == "optimal"
    return match.n_treated


@pytest.mark.parametrize("seed", range(16 * SEEDS))
def test_it_agrees_with_the_search_over_listed_pairs(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    others = [mw.MeanBalance(["a", "b"], 0.1), mw.Exact("g")]
    rules = [mw.Caliper("a", 0.3), *(rule for rule in others if rng.random() < 0.5)]
    design, data = mw.Cardinality(rules, ratio=2 + seed % 2), study(rng, 40)
    expected = size(design, data)
    monkeypatch.setattr(thresholds, "LISTED_PAIRS", 0)
    assert size(design, data) == expected


@pytest.mark.parametrize("ratio", [2, 3])
def test_a_sparse_tail_gets_the_most_sets_by_default(ratio):
    data = study(np.random.default_rng(0), 3000)
    a, z = data.data["a"].to_numpy(), data.data["z"].to_numpy(bool)
    # Giving each treated unit in turn its lowest free controls forms the most sets.
    free, most = np.sort(a[~z]), 0
    for value in np.sort(a[z]):
        free = free[free >= value - 0.1]
        if len(free) >= ratio and free[ratio - 1] <= value + 0.1:
            free = free[ratio:]
            most += 1
    match = mw.solve(mw.Cardinality([mw.Caliper("a", 0.1, "raw")], ratio=ratio), data)
    assert (match.n_treated, match.status) == (most, "optimal")


def test_a_gross_outlier_in_the_caliper_does_not_end_the_search():
    frame = problems.units(np.random.default_rng(0), 80, 170)
    design = mw.Cardinality([mw.Caliper("x", 1, "raw")], mw.Euclidean("y"), ratio=3)
    frame.loc[0, "x"] = 1e12
    found, without = (mw.solve(design, mw.Study(rows, "z")) for rows in (frame, frame[1:]))
    assert found.n_treated == without.n_treated
