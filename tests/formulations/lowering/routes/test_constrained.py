"""The routes that list no pairs give what the general program does, ties included."""

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright.solvers import run, thresholds
from matchwright.solvers.cores import columns
from matchwright.solvers.flows import hubs, staged
from matchwright.solvers.problems.solution import Solution
from support import SEEDS


def random_frame(rng, n):
    x = rng.normal(size=(n, 3))
    frame = pd.DataFrame(np.rint(x) if rng.random() < 0.4 else x, columns=list("abc"))
    frame["z"] = np.argsort(np.argsort(x[:, 0] + 3 * rng.normal(size=n))) >= n * rng.uniform(
        0.6, 0.8
    )
    return frame.assign(g=rng.choice(list("uv"), n), who=rng.integers(3 * n, size=n))


def random_rules(rng):
    rules = [
        mw.KSBalance("a", 0.2, grid=[3, None][rng.integers(2)]),
        mw.FineBalance("g"),
        mw.Exact("g"),
        mw.NearExact("g"),
        mw.Caliper("a", 1),
        mw.Caliper("b", 1.5),
        mw.AtMostOnce("who"),
    ]
    tolerance = rng.choice([0.03, 0.1])
    return [mw.MeanBalance(list("abc"), tolerance), *(r for r in rules if rng.random() < 0.2)]


def outcome(design, frame, **options):
    try:
        match = mw.solve(design, mw.Study(frame, "z"), **options)
    except mw.InfeasibleError:
        return None
    return match


@pytest.fixture
def unlisted(monkeypatch):
    def switch(explicit):
        monkeypatch.setattr(thresholds, "GENERAL_PROGRAM_CELLS", 0)
        monkeypatch.setattr(thresholds, "LISTED_PAIRS", 0)
        monkeypatch.setattr(thresholds, "FALLBACK_PAIRS", 0)
        monkeypatch.setattr(thresholds, "ALL_ARCS_CELLS", explicit)

    return switch


@pytest.mark.parametrize("seed", range(40 * SEEDS))
def test_the_closest_pairs_under_rows(seed, unlisted):
    rng = np.random.default_rng(seed)
    frame, rules, near = random_frame(rng, 30), random_rules(rng), mw.Mahalanobis(list("abc"))
    design = [
        mw.OptimalMatch(near, rules, int(rng.integers(1, 3))),
        mw.OptimalSubset(near, rules),
        mw.OptimalSubset(near, rules, n_pairs=5),
        mw.OptimalSubset(near, rules, penalty=1.5),
    ][seed % 4]
    best = outcome(design, frame, gap=0)
    unlisted(explicit=5000 * (seed % 3 == 0))
    found = outcome(design, frame, gap=0)
    assert (found is None) == (best is None)
    if best is not None:
        assert found.status == "optimal"
        assert found.objective == pytest.approx(best.objective, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("seed", range(30 * SEEDS))
def test_the_largest_sample_under_forbidden_pairs(seed, unlisted):
    rng = np.random.default_rng(seed)
    rules = [mw.Caliper("c", rng.choice([0.1, 0.4])), *random_rules(rng)]
    frame, design = random_frame(rng, 24), mw.Cardinality(rules, ratio=1 + (seed % 4 == 0))
    best = outcome(design, frame, gap=0)
    unlisted(explicit=0)
    found = outcome(design, frame, gap=0)
    assert (found and found.n_treated) == (best and best.n_treated)
    assert found is None or found.status == "optimal"


@pytest.mark.parametrize("seed", range(12 * SEEDS))
def test_preferring_distance_gives_the_closest_of_the_largest(seed):
    rng = np.random.default_rng(seed)
    frame, near = random_frame(rng, 30), mw.Mahalanobis(list("abc"))
    rules = [rule for rule in random_rules(rng) if not isinstance(rule, mw.NearExact)]
    found = outcome(mw.Cardinality(rules, near, prefer="distance"), frame, gap=0)
    best = outcome(mw.OptimalSubset(near, rules), frame, gap=0)
    assert (found and found.objective) == (best and best.n_treated)
    if best is not None:
        assert found.pairs["distance"].sum() == pytest.approx(best.objective, rel=1e-6)


@pytest.mark.parametrize("seed", range(6 * SEEDS))
def test_pricing_categories_first_changes_no_optimum(seed, monkeypatch):
    rng, near = np.random.default_rng(seed), mw.Mahalanobis(list("abc"))
    frame = random_frame(rng, 400).assign(h=rng.choice(list("pqrstu"), 400))
    design = [
        mw.RefinedBalance(near, ["g", "h"]),
        mw.RefinedBalance(near, ["h"], penalty=1.0),
        mw.OptimalMatch(near, [mw.FineBalance("h", 3)]),
    ][seed % 3]
    best, calls = outcome(design, frame), []
    monkeypatch.setattr(thresholds, "RELAXED_START_ARCS", 0)
    monkeypatch.setattr(
        staged, "relaxed_start", lambda *a: calls.append(1) or hubs.relaxed_start(*a)
    )
    assert outcome(design, frame).objective == pytest.approx(best.objective) and calls


@pytest.mark.parametrize("seed", range(24 * SEEDS))
def test_priced_columns_give_a_true_bound(seed, unlisted, monkeypatch):
    rng, near = np.random.default_rng(seed), mw.Mahalanobis(list("abc"))
    frame = random_frame(rng, 36).assign(who=rng.integers(40, size=36))
    rules = [mw.AtMostOnce("who"), *[mw.MeanBalance("a", 0.2), mw.Caliper("b", 0.5)][: seed % 3]]
    design = [
        mw.OptimalMatch(near, rules),
        mw.OptimalSubset(near, rules),
        mw.OptimalSubset(near, rules, n_pairs=4),
        mw.OptimalSubset(near, rules, penalty=1.5, min_pairs=2),
    ][seed % 4]
    best = outcome(design, frame, gap=0)
    unlisted(explicit=0)
    monkeypatch.setattr(thresholds, "DENSE_ROWS", 0)
    found = outcome(design, frame)
    assert (found is None) == (best is None)
    if best is not None and found.bound is not None:
        assert found.bound <= best.objective + 1e-6 <= found.objective + 2e-6
        assert found.objective <= 1.02 * best.objective + 1e-6


@pytest.mark.parametrize("seed", range(6 * SEEDS))
def test_multipliers_found_on_coarse_costs_give_the_same_optimum(seed, unlisted, monkeypatch):
    rng = np.random.default_rng(seed)
    frame, distance = random_frame(rng, 60), mw.Mahalanobis(list("abc")[: 1 + seed % 3])
    design = mw.OptimalSubset(distance, [mw.MeanBalance(list("abc"), 0.03)], n_pairs=8)
    best = outcome(design, frame, gap=0)
    unlisted(explicit=0)
    monkeypatch.setattr(run, "shortest_paths", lambda *_: Solution("unknown"))
    found = outcome(design, frame, gap=0)
    assert (found.status, found.objective) == ("optimal", pytest.approx(best.objective, rel=1e-6))


@pytest.mark.parametrize("limit", [{"gap": 0}, {"time_limit": 600}], ids=["gap", "time_limit"])
@pytest.mark.parametrize("seed", range(10 * SEEDS))
def test_column_generation_goes_on_to_a_proof_under_a_limit(seed, limit, unlisted, monkeypatch):
    rng, near = np.random.default_rng(seed), mw.Mahalanobis(list("abc"))
    frame = random_frame(rng, 40).assign(who=rng.integers(30, size=40))
    rules = [mw.AtMostOnce("who"), mw.MeanBalance(list("ab"), 0.1)]
    design = [
        mw.OptimalSubset(near, rules, penalty=2.5),
        mw.OptimalSubset(near, rules, ratio=2),
        mw.OptimalSubset(near, rules[1:], ratio=2, n_pairs=5),
        mw.OptimalSubset(near, [mw.Caliper("a", 0.3)], ratio=3),
    ][seed % 4]
    best = outcome(design, frame, gap=0)
    unlisted(explicit=0)
    monkeypatch.setattr(columns, "_FIRST_CORE", 1)
    found = outcome(design, frame, **limit)
    assert (found is None) == (best is None)
    if best is not None:
        assert (found.status, found.n_treated) == ("optimal", best.n_treated)
        assert found.objective == pytest.approx(best.objective, rel=1e-6, abs=1e-9)
        assert "integer program" not in found.route


@pytest.mark.parametrize("seed", range(4 * SEEDS))
def test_a_huge_penalty_gives_no_false_proof_when_balance_costs_pairs(seed, unlisted):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(40, 3)), columns=list("abc")).assign(z=np.arange(40) < 18)
    frame["a"] += frame["z"]
    design = mw.OptimalSubset(mw.Mahalanobis(list("abc")), [mw.MeanBalance("a", 0.1)], penalty=1e4)
    best = outcome(design, frame, gap=0)
    unlisted(explicit=0)
    found = outcome(design, frame)
    assert best.n_treated < 18
    assert found.bound <= best.objective + 1e-4
    assert found.total_distance == pytest.approx(best.total_distance, rel=0.01)
