"""Which route a model takes, however it is phrased."""

import logging

import numpy as np
import pytest
from pytest import approx

import matchwright as mw
from support import problems

NEAR, SCORE = mw.Euclidean(["x", "y"]), mw.Euclidean("x")
MEANS = mw.MeanBalance(["x", "y"], 0.01)
TREATED, CONTROLS = 400, 900


@pytest.fixture(scope="module")
def study():
    return mw.Study(problems.units(np.random.default_rng(0), TREATED, CONTROLS), "z")


class Phrased(mw.Formulation):
    def __init__(self, conditions, ratio=1):
        self.conditions, self.ratio = conditions, ratio

    def build(self, model):
        pairs = model.pairs(NEAR, ratio=self.ratio)
        model.add(*self.conditions(model, pairs))
        model.minimize(pairs.distance)


EVERYONE = [
    lambda m, p: [m.treated.count == m.treated.available],
    lambda m, p: [p.count == TREATED * m.ratio],
    lambda m, p: [p.count == p.most],
    lambda m, p: [m.treated.count >= TREATED],
    lambda m, p: [m.treated.count >= TREATED - 0.5, m.treated.count <= 10**6],
    lambda m, p: [2 * m.controls.count == 2 * TREATED * m.ratio],
    lambda m, p: [m.treated.sum(1) == TREATED],
    lambda m, p: [m.controls.counts("g").sum() >= TREATED * m.ratio],
]
FINE = [
    lambda m: [mw.FineBalance("g")],
    lambda m: [m.treated.counts("g") == m.controls.counts("g")],
    lambda m: [abs(m.treated.counts("g") - m.controls.counts("g")) <= 0],
    lambda m: [
        m.treated.counts("g") <= m.controls.counts("g"),
        m.treated.counts("g") >= m.controls.counts("g"),
    ],
]


def assert_one_flow(designs, study):
    first, *others = (mw.solve(design, study) for design in designs)
    assert first.route.startswith("min-cost flow") and first.status == "optimal"
    assert [match.route for match in others] == [first.route] * len(others)
    assert [match.objective for match in others] == approx([first.objective] * len(others))


@pytest.mark.parametrize("ratio", [1, 2])
def test_every_way_to_keep_all_treated_is_a_flow(study, ratio):
    assert_one_flow([Phrased(size, ratio) for size in EVERYONE], study)


def test_every_way_to_ask_for_fine_balance_is_a_flow(study):
    designs = [
        Phrased(lambda m, p, size=size, fine=FINE[k % 4]: [*size(m, p), *fine(m)])
        for k, size in enumerate(EVERYONE)
    ]
    assert_one_flow(designs, study)


def test_a_number_of_pairs_below_everyone_is_not_rewritten(study):
    match = mw.solve(Phrased(lambda m, p: [p.count == TREATED - 1]), study)
    assert match.n_treated == TREATED - 1


@pytest.mark.parametrize(
    ("design", "route"),
    [
        (mw.OptimalMatch(NEAR), "min-cost flow: assignment on the full matrix"),
        (mw.OptimalMatch(SCORE), "min-cost flow: sweep along one score"),
        (mw.OptimalMatch(NEAR, [mw.Exact("g")]), "min-cost flow: stratum by stratum"),
        (mw.RefinedBalance(NEAR, ["g"]), "min-cost flow: network with priced arcs"),
        (mw.OptimalMatch(NEAR, ratio=(1, 3)), "sets of variable size: min-cost flow"),
        (mw.OptimalMatch(NEAR, [MEANS]), "constrained pairs: Lagrangian relaxation"),
        (mw.Cardinality([MEANS], pair=False), "largest sample: search over units"),
        (mw.NearestNeighbors(NEAR), "nearest neighbours"),
    ],
)
def test_the_routes_of_the_built_in_designs(study, design, route):
    assert mw.solve(design, study).route.startswith(route)


def test_a_fallback_is_named_logged_and_saved(study, caplog, tmp_path):
    design = mw.OptimalMatch(SCORE, [mw.MeanBalance(["y", "g"], 0.003)])
    with caplog.at_level(logging.DEBUG, "matchwright.routes"):
        mw.solve(design, study).save(tmp_path / "match.zip")
    assert mw.load(tmp_path / "match.zip").route == (
        "constrained pairs: Lagrangian relaxation (after a flow without the side constraints)"
    )
    assert "Skipping min-cost flow, because there are side constraints." in caplog.messages
