"""Flows that start from the auction reach the same optimum as those with an arc for every pair."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import matchwright as mw
from matchwright.solvers import thresholds
from matchwright.solvers.flows import auction, staged
from matchwright.solvers.run import Run
from support import SEEDS

X = ["x", "y", "w"]
NEAR = mw.Euclidean(X)
DESIGNS = [
    mw.OptimalMatch(NEAR),
    mw.OptimalMatch(NEAR, ratio=(1, 3)),
    mw.OptimalMatch(NEAR, [mw.NearExact("g")]),
    mw.OptimalMatch(NEAR, [mw.FineBalance("g", 2)]),
    mw.OptimalMatch(NEAR, [mw.Caliper("x", 0.5)]),
    mw.OptimalSubset(NEAR, [mw.Caliper("x", 0.1)], penalty=3),
    mw.OptimalSubset(NEAR, [mw.NearExact("g"), mw.NearExact("h")]),
    mw.OptimalSubset(NEAR, penalty=0.8),
    mw.OptimalSubset(NEAR, n_pairs=70),
    mw.RefinedBalance(NEAR, ["g", "h"], [mw.Exact("s")]),
    mw.RefinedBalance(NEAR, ["g"], [mw.NearExact("h"), mw.Caliper("x", 0.2, penalty=5)]),
    mw.RefinedBalance(NEAR, ["g"], [mw.NearExact("h")], near_exact_first=True),
]


def scarce(seed, treated=100, controls=None):
    rng = np.random.default_rng(seed)
    z = np.repeat([1, 0], [treated, controls or rng.choice([100, 130, 190])])
    x = rng.normal(size=(len(z), 3)) + 0.5 * z[:, None]
    frame = pd.DataFrame([x, np.exp(x), x.round(1)][seed % 3], columns=X)
    g = np.minimum(rng.integers(4, size=len(z)) + z * (rng.random(len(z)) < 0.3), 3)
    return frame.assign(z=z, g=g, h=rng.integers(2, size=len(z)), s=np.arange(len(z)) % 2)


def figures(design, frame):
    try:
        match = mw.solve(design, mw.Study(frame, "z"))
    except mw.InfeasibleError:
        return None
    ends = [frame.loc[match.pairs[side], ["g", "h"]].to_numpy() for side in ("treated", "control")]
    soft = [rule.covariates[0] for rule in design.constraints if isinstance(rule, mw.NearExact)]
    differing = [(ends[0] != ends[1])[:, "gh".index(name)].sum() for name in soft]
    return [match.objective, match.gap, len(match.pairs), *(match.imbalance or ()), *differing]


@pytest.fixture
def auctions(monkeypatch):
    """Sends even small problems to the auction, and collects its results."""
    results, solve = [], auction.Auction.solve
    monkeypatch.setattr(staged.Auction, "solve", lambda a: results.append(solve(a)) or results[-1])
    for name in ("AUCTION_CELLS", "DENSE_CELLS", "ALL_ARCS_CELLS"):
        monkeypatch.setattr(thresholds, name, 0)
    return results


@pytest.mark.parametrize("seed", range(3 * SEEDS))
@pytest.mark.parametrize("design", DESIGNS, ids=range(len(DESIGNS)))
def test_the_optimum_is_that_of_the_complete_network(design, seed, auctions, monkeypatch):
    found = figures(design, scarce(seed))
    assert auctions or found is None
    monkeypatch.setattr(thresholds, "ALL_ARCS_CELLS", 10**9)
    expected = figures(design, scarce(seed))
    assert found == (expected and approx(expected, rel=1e-7))


def test_the_auction_leaves_little_for_pricing_to_do(auctions, monkeypatch):
    frame, rounds, price = scarce(0, 600, 600), [], staged.StagedFlow.price
    monkeypatch.setattr(staged.StagedFlow, "price", lambda *a: rounds.append(1) or price(*a))
    distances = cdist(frame[X][:600], frame[X][600:])
    best = distances[linear_sum_assignment(distances)].sum()
    assert mw.solve(mw.OptimalMatch(NEAR), mw.Study(frame, "z")).objective == approx(best)
    assert len(rounds) <= 3


@pytest.mark.parametrize("design", [DESIGNS[0], mw.OptimalSubset(NEAR, [mw.Caliper("x", 0.1)])])
def test_a_run_that_is_stopped_at_once_still_has_a_match(design, auctions, monkeypatch):
    study = mw.Study(scarce(0, 300, 320), "z")
    best = mw.solve(design, study)
    monkeypatch.setattr(Run, "stopped", True)
    match = mw.solve(design, study, time_limit=1)
    assert match.n_treated == best.n_treated and match.objective > best.objective
    assert match.bound is None or match.bound <= best.objective
