"""Searches under side constraints give true bounds, keep their best match and say what is open."""

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright.solvers import thresholds
from matchwright.solvers.lagrangian import search
from support import SEEDS

NEAR = mw.Mahalanobis(["a", "b"])
BALANCE = mw.MeanBalance(["a", "b"], 0.05)


def study(seed, n, share=0.3):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    frame = pd.DataFrame(np.rint(2 * x) / 2 if seed % 3 == 0 else x, columns=["a", "b"])
    frame["z"] = np.argsort(np.argsort(x.sum(axis=1) + 5 * rng.normal(size=n))) >= n * (1 - share)
    return mw.Study(frame.assign(g=rng.integers(3, size=n), who=rng.integers(n, size=n)), "z")


def attempt(design, data, **options):
    try:
        return mw.solve(design, data, **options)
    except mw.InfeasibleError:
        return None


def assert_brackets(found, best):
    assert (found is None) == (best is None)
    if best is not None:
        assert found.bound <= best.objective + 1e-6 <= found.objective + 2e-6


@pytest.fixture
def unlisted(monkeypatch):
    def switch():
        for name in ("GENERAL_PROGRAM_CELLS", "ALL_ARCS_CELLS", "LINE_SEARCH_CELLS"):
            monkeypatch.setattr(thresholds, name, 0)

    return switch


@pytest.mark.parametrize("seed", range(15 * SEEDS))
def test_sweeps_under_side_constraints_bracket_the_optimum(seed, unlisted):
    score, data = mw.Euclidean("a"), study(seed, 50, 0.2 if seed % 5 == 1 else 0.35)
    extra = [[], [mw.Caliper("a", 0.3)], [mw.Exact("g")], [mw.KSBalance("b", 0.15, grid=None)]]
    rules = [BALANCE, *extra[seed % 4]]
    design = [
        mw.OptimalMatch(score, rules),
        mw.OptimalMatch(score, rules, ratio=2),
        mw.OptimalSubset(score, rules),
        mw.OptimalSubset(score, rules, n_pairs=8),
        mw.OptimalSubset(score, rules, penalty=0.4),
    ][seed % 5]
    best = attempt(design, data, gap=0)
    unlisted()
    found = attempt(design, data)
    assert_brackets(found, best)
    if best is not None:
        assert "one score" in found.route or "without the side" in found.route
        assert found.objective <= 1.25 * best.objective + 1e-6


@pytest.mark.parametrize("seed", range(8 * SEEDS))
def test_a_search_that_is_out_of_work_still_has_a_match_and_a_true_bound(
    seed, unlisted, monkeypatch
):
    data = study(seed, 120)
    design = [
        mw.OptimalMatch(NEAR, [mw.MeanBalance(["a", "b"], 0.01)]),
        mw.OptimalSubset(NEAR, [mw.MeanBalance(["a", "b"], 0.01), mw.Exact("g")]),
        mw.OptimalSubset(NEAR, [mw.FineBalance("g")], n_pairs=20),
        mw.OptimalSubset(NEAR, [mw.MeanBalance(["a", "b"], 0.01)], penalty=0.5),
    ][seed % 4]
    best = attempt(design, data, gap=0)
    unlisted()
    monkeypatch.setattr(search, "_WORK_PER_ITEM", 0)
    monkeypatch.setattr(search, "_FIRST_ASCENTS", 0)
    found = attempt(design, data)
    assert_brackets(found, best)
    if best is not None:
        assert "Lagrangian" in found.route
        if getattr(design, "n_pairs", None) is None:  # few pairs need multipliers to be close
            assert found.objective <= 1.3 * best.objective
        assert any("far from optimal" in note for note in found.notes) == (found.gap > 0.05)


def differing(match, data):
    site = data.data["g"].to_numpy()
    return (site[match.pairs.treated] != site[match.pairs.control]).sum()


def test_a_limit_continues_the_search_for_agreement_beside_owners(unlisted):
    data = study(4, 120, 0.4)
    design = mw.OptimalSubset(NEAR, [mw.Caliper("a", 0.2), mw.NearExact("g"), mw.AtMostOnce("who")])
    best = mw.solve(design, data, gap=0)
    unlisted()
    default = mw.solve(design, data)
    assert differing(default, data) <= differing(best, data) + 1
    assert default.bound is None and any("time_limit" in note for note in default.notes)
    for limit in ({"time_limit": 600}, {"gap": 0.01}):
        found = mw.solve(design, data, **limit)
        assert differing(found, data) == differing(best, data)
        assert found.bound <= best.objective + 1e-6 and not found.notes


@pytest.mark.parametrize("n", [200, 1500])
def test_a_run_that_is_stopped_at_once_returns_a_match(n):
    match = mw.solve(mw.OptimalSubset(NEAR, [BALANCE]), study(1, n), time_limit=1e-9)
    assert match.n_treated > 0 and "stopped by its time limit" in match.notes[0]


@pytest.mark.parametrize("seed", range(6 * SEEDS))
def test_keeping_one_record_of_each_treated_owner_is_optimal(seed, unlisted):
    data = study(seed, 120, 0.25)
    design = mw.OptimalSubset(NEAR, [mw.AtMostOnce("who"), *[BALANCE][: seed % 2]])
    best = mw.solve(design, data, gap=0)
    unlisted()
    found = mw.solve(design, data)
    assert found.n_treated == best.n_treated < 30 and "owners" in found.route
    assert_brackets(found, best)
    assert seed % 2 or found.objective == pytest.approx(best.objective)


def test_two_treated_units_of_one_owner_cannot_both_be_kept():
    with pytest.raises(mw.InfeasibleError, match="AtMostOnce"):
        mw.solve(mw.RefinedBalance(NEAR, ["g"], [mw.AtMostOnce("who")]), study(1, 5000))
