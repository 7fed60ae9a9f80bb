"""Matching in general graphs, against brute force and rustworkx."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
import rustworkx
from pytest import approx
from scipy.spatial.distance import cdist

import matchwright as mw
from matchwright.formulations.lowering.routes import blossom
from matchwright.solvers import thresholds
from matchwright.solvers.blossom import matching, pricing
from matchwright.solvers.blossom.graph import OneGroup
from matchwright.solvers.problems.metrics import Lookup, Penalized, Points
from matchwright.solvers.run import Run
from support import SEEDS


def best_totals(costs):
    """The least cost of each number of pairs, over all matchings."""

    @functools.cache
    def best(rest):
        if not rest:
            return {0: 0.0}
        totals = dict(best(rest[1:]))
        for other in rest[1:]:
            for k, total in best(tuple(i for i in rest[1:] if i != other)).items():
                totals[k + 1] = min(totals.get(k + 1, np.inf), total + costs[rest[0], other])
        return totals

    return {k: v for k, v in best(tuple(range(len(costs)))).items() if v < np.inf}


@pytest.mark.parametrize("seed", range(48 * SEEDS))
def test_brute_force(seed):
    rng = np.random.default_rng(seed)
    n, solver = rng.integers(5, 12), ["auto", "auto", "auto", "highs", "scip", "cpsat"][seed % 6]
    frame = pd.DataFrame(rng.integers(0, 5, (n, 2)), columns=["x", "y"])
    frame["g"] = g = rng.integers(0, 3, n)
    costs, constraints = cdist(frame[["x", "y"]], frame[["x", "y"]]), []
    if rng.random() < 0.4:
        constraints.append(mw.Caliper("x", 1, scale="raw"))
        costs[cdist(frame[["x"]], frame[["x"]]) > 1] = np.inf
    if kind := rng.choice([None, mw.Exact, mw.NearExact]):
        constraints.append(kind("g"))
        costs[g[:, None] != g] += np.inf if kind is mw.Exact else 1000
    totals, wanted = best_totals(costs), rng.choice([None, None, 2, 3])
    design = mw.Pairing(mw.Euclidean(["x", "y"]), constraints, wanted)
    if max(totals) < (wanted or 1):
        with pytest.raises(mw.InfeasibleError, match=f"at most {max(totals)} pairs"):
            mw.solve(design, mw.Study(frame), solver=solver)
        return
    match = mw.solve(design, mw.Study(frame), solver=solver)
    assert len(match.pairs) == (wanted or max(totals))
    assert costs[match.pairs["treated"], match.pairs["control"]].sum() == approx(
        totals[len(match.pairs)]
    )
    assert match.status == "optimal" or solver == "cpsat"


@pytest.mark.parametrize("seed", range(15 * SEEDS))
def test_priced_equals_the_complete_graph(seed):
    rng = np.random.default_rng(seed)
    n, scale = rng.integers(160, 220), rng.choice([1e-9, 1, 1e9])
    x = rng.normal(size=(n, rng.integers(1, 5))) + 20 * rng.integers(0, 1 + seed % 4, (n, 1))
    x = x.round() if seed % 5 == 0 else x
    costs = cdist(x, x)
    if seed % 3 == 1:
        costs[costs > np.quantile(costs, 0.05)] = np.inf
    wanted = 50 if seed % 3 == 2 else None
    spare = n - 2 * wanted if wanted else 0
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(n + spare))
    allowed = np.argwhere(np.triu(np.isfinite(costs), 1)).tolist()
    graph.add_edges_from([(i, j, int(1e12 - 1e9 * costs[i, j])) for i, j in allowed])
    graph.add_edges_from([(i, n + k, 1) for i in range(n) for k in range(spare)])
    pairs = [p for p in rustworkx.max_weight_matching(graph, True, int) if max(p) < n]
    design = mw.Pairing(mw.Precomputed(costs * scale), n_pairs=wanted)
    match = mw.solve(design, mw.Study(pd.DataFrame(x)))
    assert (match.status, len(match.pairs)) == ("optimal", len(pairs))
    assert match.total_distance / scale == approx(sum(costs[p] for p in pairs), abs=1e-6)


@pytest.mark.parametrize("seed", range(60 * SEEDS))
def test_the_sparse_algorithm_agrees_with_rustworkx(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(20, 120))
    x = rng.normal(size=(n, 3)) + 20 * rng.integers(3, size=(n, 1)) * (seed % 2)
    frame = pd.DataFrame(np.rint(x) if seed % 3 == 0 else x, columns=list("abc"))
    study = mw.Study(frame.assign(g=rng.choice(list("uvw"), n)), None)
    rules = [mw.Caliper("a", 0.1, "raw"), mw.Exact("g"), mw.NearExact("g")]
    rules = [rule for rule in rules if rng.random() < 0.3]
    design = mw.Pairing(mw.Euclidean(list("abc")), rules, n_pairs=n // 5 if seed % 5 == 0 else None)

    def outcome():
        try:
            match = mw.solve(design, study)
        except mw.InfeasibleError:
            return ()
        return len(match.pairs), match.objective, match.gap

    with monkeypatch.context() as patch:
        patch.setattr(blossom, "twin_pairs", lambda graph: graph.items[:0])
        expected = outcome()
    monkeypatch.setattr(thresholds, "LIBRARY_MATCHING_ITEMS", 0)
    assert outcome() == pytest.approx(expected, abs=1e-6)


def by_rustworkx(costs):
    """The size and the least cost of the largest matchings."""
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(costs)))
    allowed = np.argwhere(np.triu(np.isfinite(costs), 1)).tolist()
    graph.add_edges_from([(i, j, int(1e14 - 1e9 * costs[i, j])) for i, j in allowed])
    pairs = rustworkx.max_weight_matching(graph, True, int)
    return len(pairs), sum(costs[pair] for pair in pairs)


def between_owners(costs, owners):
    """The least cost between the items of each two owners."""
    least = np.full((owners.max() + 1,) * 2, np.inf)
    np.minimum.at(least, (owners[:, None], owners), costs)
    return least


@pytest.mark.parametrize("seed", range(36 * SEEDS))
def test_at_most_once_against_brute_force(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    n, solver = rng.integers(8, 15), ["auto", "auto", "highs"][seed % 3]
    if seed % 3 == 1:
        monkeypatch.setattr(thresholds, "LIBRARY_MATCHING_ITEMS", 0)
    x, g, owners = rng.integers(0, 4, (n, 2)), rng.integers(0, 3, n), rng.integers(0, 9, n)
    frame = pd.DataFrame(x, columns=["x", "y"]).assign(g=g, who=owners)
    costs, rules = cdist(x, x), [mw.AtMostOnce("who")]
    if kind := rng.choice([None, mw.Exact, mw.NearExact]):
        rules.append(kind("g"))
        costs[g[:, None] != g] += np.inf if kind is mw.Exact else 1000
    totals = best_totals(between_owners(costs, owners))
    wanted = rng.choice([None, min(2, max(totals))])
    design = mw.Pairing(mw.Euclidean(["x", "y"]), rules, wanted)
    match = mw.solve(design, mw.Study(frame), solver=solver)
    assert (match.route, match.status) == ("blossom algorithm", "optimal")
    assert len(match.pairs) == (wanted or max(totals))
    total = costs[match.pairs["treated"], match.pairs["control"]].sum()
    assert total == approx(totals[len(match.pairs)])


@pytest.mark.parametrize("seed", range(24 * SEEDS))
def test_outliers_calipers_and_owners_against_the_complete_graph(seed):
    """Outliers nest blossoms deeply. Odd clumps need pairs that are not near neighbours."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(160, 260))
    x = np.exp(1.5 * rng.normal(size=(n, 3)))
    x[:, 1] += 500 * rng.integers(1 + 12 * (seed % 2), size=n)
    day, owners = rng.integers(6, size=n) * 2, np.arange(n)
    costs, rules = cdist(x, x), []
    if seed % 3:
        day[:5] = [1, 3, 5, 30, 31]
        rules.append(mw.Caliper("day", 1, "raw"))
        costs[np.abs(day[:, None] - day) > 1] = np.inf
    if seed % 4 > 1:
        owners = rng.integers(n, size=n)
        rules.append(mw.AtMostOnce("who"))
    frame = pd.DataFrame(x, columns=list("abc")).assign(day=day, who=owners)
    match = mw.solve(mw.Pairing(mw.Euclidean(list("abc")), rules), mw.Study(frame))
    assert match.status == "optimal"
    expected = by_rustworkx(between_owners(costs, owners))
    assert (len(match.pairs), match.total_distance) == approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(10 * SEEDS))
@pytest.mark.parametrize("has_coordinates", [True, False])
def test_pricing_finds_negative_edges_and_bounds_their_gain(seed, has_coordinates):
    rng = np.random.default_rng(seed)
    n, scale = int(rng.integers(2, 90)), 1e6
    x, day, strata = rng.normal(size=(n, 2)), rng.normal(size=(n, 1)), rng.integers(2, size=n)
    metric = Penalized(Points(x), Points(day), 1.0, np.inf)
    items = np.arange(n)
    costs = metric.between(items, items)
    graph = OneGroup(items, strata, metric if has_coordinates else Lookup(costs, items))
    duals = pricing.Duals(rng.permutation(n), scale * rng.random(n) / 2, scale * rng.random(n))
    reduced = np.full((n, n), np.inf)
    for a, b in itertools.combinations(range(n), 2):
        i, j = duals.order[[a, b]]
        if strata[i] == strata[j]:
            value = scale * costs[i, j] - duals.own[a] - duals.own[b] + duals.shared[a:b].min()
            reduced[i, j] = reduced[j, i] = value
    edges, gain = pricing.price(graph, duals, pricing.Wanted(scale, items[:0]), Run())
    assert (reduced[graph.ends(edges)] < 0).all()
    assert bool(len(edges)) == (reduced.min() < -3)
    most_gain = -best_gain(np.minimum(reduced, 0))
    assert gain >= most_gain - 3 * n


def best_gain(reduced):
    """The least total of any matching, where no cost is positive."""
    return 1e3 * by_rustworkx(reduced / 1e3)[1]


@pytest.mark.parametrize("reports", range(3))
def test_an_interrupted_search_has_a_full_match_and_a_true_bound(reports):
    x = np.exp(np.random.default_rng(0).normal(size=(600, 4)))
    graph = OneGroup(np.arange(600), np.zeros(600, np.int64), Points(x))
    start = matching.largest_matching(graph, Run())
    optimum = graph.cost(matching.closest_matching(graph, start, True, Run())[0]).sum()
    run, seen = Run(), itertools.count(1)
    run.listener = lambda *_: run.interrupted.set() if next(seen) >= reports else None
    if not reports:
        run.interrupted.set()
    edges, slack = matching.closest_matching(graph, start, True, run)
    total = graph.cost(edges).sum()
    assert len(np.unique(graph.ends(edges))) == 600
    assert 0 < total - slack <= optimum <= total and slack > 0
