"""Where the design is indifferent, the seed decides: never the ids or the order of the rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright.solvers import FlowNetwork, LinearProgram, thresholds
from support import SEEDS, pair_oracle, problems

D = mw.Euclidean("x")


@dataclass(frozen=True)
class AnyControls(mw.Formulation):
    network: bool

    def compile(self, level):
        treated, controls = np.flatnonzero(level.treated), np.flatnonzero(~level.treated)
        n, m = len(treated), len(controls)
        problem = LinearProgram(np.ones(m), np.ones((1, m)), n, n)
        if self.network:
            problem = FlowNetwork(np.zeros(m), np.ones(m), 1.0, 1, [n, -n])
        return mw.Compiled(problem, lambda x: mw.Matched.unpaired([*treated, *controls[x > 0.5]]))


def in_date_order(n=120):
    rows = np.arange(n)
    return pd.DataFrame({"z": (rows % 8 < 2) * 1, "x": rows % 2, "when": rows / (n - 1)})


def assert_by_chance(design, study, **options):
    """The controls' mean date is near 0.5 over seeds, varies with them, and repeats with one."""
    dates = []
    for seed in (*range(8), 0):
        data = mw.solve(design, study, seed=seed, workers=1, **options).matched_data()
        dates.append(data.query("z == 0")["when"].mean())
    assert abs(np.mean(dates) - 0.5) < 0.08 and len(set(dates)) > 4 and dates[0] == dates[-1]


MEANS = mw.MeanBalance("x", 0.1)
ROUTES = [
    *((mw.OptimalMatch(D), s) for s in ("auto", "native", "ortools", "networkx", "highs", "cbc")),
    (mw.OptimalSubset(D, [mw.Caliper("x", 0.2)]), "auto"),
    (mw.OptimalMatch(D, [mw.Exact("x")]), "auto"),
    (mw.RefinedBalance(D, "x"), "auto"),
    (mw.OptimalMatch(D, [MEANS]), "auto"),
    *((mw.Cardinality([MEANS]), s) for s in ("auto", "highs", "scip", "cpsat")),
    (mw.Cardinality([]), "auto"),
    (mw.Cardinality([mw.Caliper("x", 0.2)]), "auto"),
    (mw.Cardinality([mw.KSBalance("x", 0.1, grid=None)]), "auto"),
    *((AnyControls(network), s) for network in (False, True) for s in ("auto", "scip")),
]


@pytest.mark.parametrize(("design", "solver"), ROUTES)
def test_controls_are_drawn_from_the_whole_file(design, solver):
    assert_by_chance(design, mw.Study(in_date_order(), "z"), solver=solver)


def test_priced_flows(monkeypatch):
    monkeypatch.setattr(thresholds, "ALL_ARCS_CELLS", 0)
    monkeypatch.setattr(thresholds, "DENSE_CELLS", 0)
    assert_by_chance(mw.OptimalMatch(D), mw.Study(in_date_order(), "z"))


@pytest.mark.parametrize("units", [mw.Cardinality([MEANS]), mw.OptimalMatch(D)])
@pytest.mark.parametrize("clusters", [mw.Cardinality([]), mw.OptimalMatch(None)])
@pytest.mark.parametrize("level", ["unit", "cluster"])
def test_both_levels(units, clusters, level):
    sizes = np.tile([4, 12, 12, 12], 10)
    school = np.repeat(np.arange(40), sizes)
    frame = pd.DataFrame({"school": school, "z": (school % 4 == 0) * 1})
    place = frame.groupby("school").cumcount()
    frame = frame.assign(x=place % 2, when=place / 11 if level == "unit" else school / 40)
    assert_by_chance(mw.Multilevel(units, clusters), mw.Study(frame, "z", cluster="school"))


def test_pairing_neither_keeps_nor_joins_by_date():
    frame = in_date_order(60)
    for seed in range(3):
        pairs = mw.solve(mw.Pairing(D, n_pairs=20), mw.Study(frame), seed=seed).pairs
        assert 22 < pairs[["treated", "control"]].to_numpy().mean() < 37
        assert 10 < (pairs["control"] - pairs["treated"]).mean() < 32


def squared_degrees(*sides):
    return sum((np.unique(side, return_counts=True)[1] ** 2).sum() for side in sides)


@pytest.mark.parametrize("seed", range(40 * SEEDS))
def test_of_the_best_full_matches_the_most_even_is_taken(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    t, c = [(3, 4), (4, 3), (2, 6)][seed % 3]
    frame = problems.units(rng, t, c).assign(x=rng.integers(3, size=t + c), k=0)
    rules = [mw.NearExact("h")] * (seed % 5 == 0)
    design = mw.FullMatch(pair_oracle.DISTANCE, rules, *[(0, None), (0.5, 4)][seed % 2])
    goals = pair_oracle.ranking(design, frame)
    everything = pair_oracle.candidates(design, range(t), range(t, t + c))
    best = min((*goals(a, b), squared_degrees(a, b)) for a, b in everything)
    for explicit in (thresholds.ALL_ARCS_CELLS, 0):
        monkeypatch.setattr(thresholds, "ALL_ARCS_CELLS", explicit)
        pairs = mw.solve(design, mw.Study(frame, "z"), seed=seed).pairs
        ends = pairs["treated"], pairs["control"]
        assert (*goals(*ends), squared_degrees(*ends)) == pytest.approx(best)


@pytest.mark.parametrize("solver", ["auto", "ortools", "highs"])
@pytest.mark.parametrize("given", [False, True])
def test_a_full_match_on_a_category(solver, given):
    sex = np.repeat([0, 1, 0, 1], [70, 30, 50, 50])
    frame = pd.DataFrame({"z": np.repeat([1, 0], 100), "sex": sex})
    matrix = mw.Precomputed(np.abs(sex[:100, None] - sex[100:]))
    design = mw.FullMatch(matrix if given else mw.Mahalanobis("sex"))
    data = mw.solve(design, mw.Study(frame, "z"), solver=solver).matched_data()
    shapes = data.groupby("subclass")["z"].agg(lambda z: (z.sum(), (1 - z).sum())).value_counts()
    assert shapes.to_dict() == {(1, 1): 40, (2, 1): 20, (1, 2): 20}


@pytest.mark.parametrize("seed", range(40 * SEEDS))
def test_merging_identical_units_keeps_the_optimum(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    design = pair_oracle.random_design(rng, side=False, full=False)
    frame = problems.units(rng, 150, [400, 160][seed % 2]).assign(k=0, h="u")
    frame = frame.assign(x=frame["x"].round(), y=(frame["y"] > 1000) * 1)
    if getattr(design, "n_pairs", None):
        design = mw.OptimalSubset(pair_oracle.DISTANCE, n_pairs=120)
    found = []
    for cells in (0, 10**9):
        monkeypatch.setattr(thresholds, "MERGING_CELLS", cells)
        try:
            pairs = mw.solve(design, mw.Study(frame, "z")).pairs
            found.append(pair_oracle.ranking(design, frame)(pairs["treated"], pairs["control"]))
        except mw.InfeasibleError:
            found.append(())
    assert found[0] == pytest.approx(found[1])
