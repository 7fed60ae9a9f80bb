"""The sweep on one score gives what the general route does, ties included."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

import matchwright as mw
from matchwright.instances.generators.insurance_claims import COVARIATES, claims
from matchwright.solvers import thresholds
from support import SEEDS, pair_oracle, problems


def random_design(rng, distance):
    rules = [mw.Caliper("x", rng.choice([0, 0.1, 0.5, 1]), "raw"), mw.Exact("h")]
    rules = [rule for rule in rules if rng.random() < 0.6]
    return [
        mw.OptimalMatch(distance, rules, int(rng.integers(1, 4))),
        mw.OptimalSubset(distance, rules),
        mw.OptimalSubset(distance, rules, penalty=rng.choice([0.05, 1])),
        mw.OptimalSubset(distance, rules, penalty=0.05, min_pairs=0.6),
        mw.OptimalSubset(distance, rules, n_pairs=2),
        mw.FullMatch(distance, rules),
    ][rng.integers(6)]


def outcome(design, frame):
    try:
        match = mw.solve(design, mw.Study(frame, "z"))
    except mw.InfeasibleError:
        return ()
    counted = isinstance(design, mw.OptimalSubset) and design.penalty is None
    return match.n_treated * counted, match.objective


@pytest.fixture
def sweeping(monkeypatch):
    monkeypatch.setattr(thresholds, "SWEEP_CELLS", 0)
    monkeypatch.setattr(thresholds, "EVEN_SETS_UNITS", 0)
    return monkeypatch


@pytest.mark.parametrize("seed", range(12 * SEEDS))
def test_against_the_general_route(seed, sweeping):
    rng = np.random.default_rng(seed)
    for _ in range(10):
        frame = problems.units(rng, rng.integers(2, 60), rng.integers(2, 200))
        frame["x"] = frame["x"].round(rng.choice([0, 1, 9]))
        design = random_design(rng, mw.Euclidean("x"))
        sweeping.setattr(thresholds, "SWEEP_CELLS", 0)
        swept = outcome(design, frame)
        sweeping.setattr(thresholds, "SWEEP_CELLS", np.inf)
        assert swept == pytest.approx(outcome(design, frame))


@pytest.mark.parametrize("seed", range(20 * SEEDS))
def test_against_brute_force(seed, sweeping):
    rng = np.random.default_rng(seed)
    frame = problems.units(rng, 2, 5).round({"x": seed % 2}).assign(k=0)
    design = random_design(rng, mw.Euclidean("x"))
    best = pair_oracle.best(design, frame)
    if best or not getattr(design, "penalty", None):  # a pair worth just its penalty is a tie
        assert outcome(design, frame)[1:] == pytest.approx(best[0][-1:] if best else ())


def test_ties_fall_on_either_side_and_anywhere_in_the_file():
    frame = pd.DataFrame({"x": np.tile([0, 1, 2, 0, 2], 600), "z": np.tile([0, 1, 0, 0, 0], 600)})
    controls = mw.solve(mw.OptimalMatch(mw.Euclidean("x")), mw.Study(frame, "z")).pairs["control"]
    assert frame["x"][controls].mean() == pytest.approx(1, abs=0.15)
    assert controls.to_numpy().mean() == pytest.approx(1500, abs=120)


@pytest.mark.parametrize(
    ("n", "pairs", "total"), [(20_000, 6689, 97.126), (200_000, 67_365, 1228.15)]
)
def test_a_propensity_caliper_on_claims(n, pairs, total):
    score = mw.Propensity(COVARIATES)
    match = mw.solve(
        mw.OptimalSubset(score, [mw.Caliper(score, 0.2)]), mw.Study(claims(n, 0.35), "z")
    )
    assert (match.n_treated, match.objective) == (pairs, pytest.approx(total, rel=1e-5))


@pytest.mark.parametrize("seed", range(6 * SEEDS))
def test_other_rules_on_a_crowded_score(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=900), "k": rng.integers(3, size=900)})
    frame["z"] = rng.logistic(size=900) < frame["x"] - 0.5
    ours, theirs = (frame[frame["z"] == side] for side in (True, False))
    costs = np.abs(ours["x"].values[:, None] - theirs["x"].values)
    rule, fines = [
        (mw.Different("k"), 1e6 * (ours["k"].values[:, None] == theirs["k"].values)),
        (mw.MeanBalance("k", 1), 0),
    ][seed % 2]
    design = mw.OptimalMatch(mw.Euclidean("x"), [rule])
    match = mw.solve(design, mw.Study(frame, "z"), solver="auto" if seed % 2 else "native")
    assert match.status == "optimal"
    assert match.objective == pytest.approx(costs[linear_sum_assignment(costs + fines)].sum())


@pytest.mark.parametrize("seed", range(4 * SEEDS))
def test_fine_balance_that_needs_every_control_of_some_categories(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(6000, 2)), columns=["x", "y"])
    frame["z"], frame["k"] = np.arange(6000) < 1500, rng.integers(5, size=6000)
    frame.loc[np.r_[:8, 1500:1503], "k"] = 9
    design = mw.RefinedBalance(mw.Euclidean(["x", "y"][: 1 + seed % 2]), ["k"])
    ours, theirs = (mw.solve(design, mw.Study(frame, "z"), solver=s) for s in ("auto", "ortools"))
    assert {1500, 1501, 1502} <= set(ours.pairs["control"])
    assert ours.objective == pytest.approx(theirs.objective)
