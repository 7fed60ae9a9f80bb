"""Matching in general graphs, against brute force and rustworkx."""

import functools

import numpy as np
import pandas as pd
import pytest
import rustworkx
from pytest import approx
from scipy.spatial.distance import cdist

import matchwright as mw
from matchwright.formulations.lowering.routes import blossom
from matchwright.solvers import thresholds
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
