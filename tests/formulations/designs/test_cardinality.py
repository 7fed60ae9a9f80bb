import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, milp

import matchwright as mw
from support import SEEDS, oracle, problems


@pytest.mark.parametrize("seed", range(8 * SEEDS))
def test_bounds_enclose_the_optimum_of_a_plain_integer_program(seed):
    """Beyond the reach of brute force, and with none of our rounding of the rows."""
    frame = problems.units(np.random.default_rng(seed), 22, 30, shift=1)
    z = frame["z"].to_numpy() == 1
    x = frame[["x", "y", "k", "b"]].to_numpy(float)
    x = (x - x.mean(0)) / np.sqrt((x[z].var(0, ddof=1) + x[~z].var(0, ddof=1)) / 2)
    sign = np.where(z, 1, -1)
    rows = [
        LinearConstraint(sign, 0, 0),
        LinearConstraint(np.vstack([x.T * sign - 0.05 * z, -x.T * sign - 0.05 * z]), ub=0),
    ]
    best = round(-milp(-1.0 * z, constraints=rows, integrality=1, bounds=(0, 1)).fun)
    design = mw.Cardinality([mw.MeanBalance(["x", "y", "k", "b"], 0.05)])
    match = mw.solve(design, mw.Study(frame, "z"))
    assert match.objective == best == match.bound


LARGER = {
    "ratio": mw.Cardinality([mw.MeanBalance(["x", "g"], 0.02), mw.Exact("h")], ratio=3),
    "profile": mw.Cardinality([mw.MeanBalance(["x", "g"], 0.02, target="all")], ratio=None),
    "free": mw.Cardinality([mw.MeanBalance(["x", "y"], 0.02)], ratio=None),
    "weights": mw.Cardinality([mw.MeanBalance(["x", "y"], 0.02, weights="w")]),
    "every value": mw.Cardinality([mw.KSBalance(["x", "y"], 0.02, grid=None)]),
    "strength": mw.Cardinality([mw.StrengthK(["g", "h", "k", "b"], 2), mw.MeanBalance("x", 0.01)]),
    "many strata": mw.Cardinality([mw.Exact("zip"), mw.MeanBalance(["x", "y"], 0.01)]),
    "many levels": mw.Cardinality([mw.FineBalance("zip"), mw.MeanBalance(["x", "y"], 0.01)]),
}


@pytest.mark.parametrize("name", LARGER)
def test_each_kind_of_constraint_comes_close_to_its_bound(name):
    rng = np.random.default_rng(1)
    frame = problems.units(rng, 900, 1400, shift=0.8).assign(zip=rng.integers(0, 500, 2300))
    match = mw.solve(LARGER[name], mw.Study(frame, "z"))
    assert oracle.holds(LARGER[name], frame, match.matched_data().index)
    assert match.gap <= 0.02


def test_pairs_have_least_distance_within_exact_strata():
    frame = problems.units(np.random.default_rng(3), 4, 9)
    design = mw.Cardinality([mw.Exact("h")], mw.Euclidean("x"), ratio=2)
    pairs = mw.solve(design, mw.Study(frame, "z")).pairs
    x, h, t = frame["x"].to_numpy(), frame["h"].to_numpy(), pairs["treated"].to_numpy()
    orders = (list(order) for order in itertools.permutations(pairs["control"]))
    least = min(np.abs(x[t] - x[c]).sum() for c in orders if (h[t] == h[c]).all())
    assert pairs["distance"].sum() == pytest.approx(least)


def test_a_stratum_without_a_match_is_reported(frame):
    frame.loc[frame["g"] == "c", "z"] = 1
    match = mw.solve(mw.Cardinality([mw.Exact("g"), mw.MeanBalance("x")]), mw.Study(frame, "z"))
    assert set(match.matched_data()["g"]) == {"a", "b"}
    assert match.unmatched_strata.to_numpy().tolist() == [
        ["unit", "g=c", (frame["g"] == "c").sum(), 0]
    ]
    assert "g=c" in repr(match)


def test_profile_matching_has_no_pairs(frame):
    target = {"x": 0.3, "h": {"u": 0.4, "v": 0.6}}
    design = mw.Cardinality(mw.MeanBalance(["x", "h"], 0.02, "raw", target), ratio=None)
    match = mw.solve(design, mw.Study(frame, "z"))
    data = match.matched_data()
    assert match.pairs.empty and data["subclass"].isna().all() and (data["weights"] == 1).all()
    assert match.objective == len(data) and match.n_treated != match.n_control
    assert np.allclose((data["h"] == "u").groupby(data["z"]).mean(), 0.4, atol=0.02 + 1e-9)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_of_measure_do_not_matter(frame, design, factor):
    plain = mw.solve(design, mw.Study(frame, "z"))
    scaled = mw.solve(design, mw.Study(frame.assign(x=(frame["x"] + 1e4) * factor), "z"))
    assert scaled.objective == plain.objective == plain.bound


def test_constant_and_repeated_columns_change_nothing(frame):
    study = mw.Study(frame.assign(one=0.1, again=frame["x"]), "z")
    sizes = [
        mw.solve(mw.Cardinality(mw.MeanBalance(columns, 0.01)), study).objective
        for columns in (["x"], ["x", "one", "again"])
    ]
    assert sizes[0] == sizes[1]


def test_a_difference_exactly_at_the_tolerance_is_allowed():
    frame = pd.DataFrame({"z": [1, 0], "x": [0.4, 0.1]})
    design = mw.Cardinality(mw.MeanBalance("x", 0.3, "raw"))
    assert mw.solve(design, mw.Study(frame, "z")).objective == 1
    with pytest.raises(mw.InfeasibleError, match="Loosen"):
        mw.solve(mw.Cardinality(mw.MeanBalance("x", 0.2999999, "raw")), mw.Study(frame, "z"))


def test_designs_are_frozen_values():
    def build():
        return mw.Cardinality([mw.MeanBalance(["x"], {"x": 0.1}, target={"x": 1})])

    assert build() == pickle.loads(pickle.dumps(build())) and hash(build()) == hash(build())
    with pytest.raises(AttributeError):
        build().ratio = 2
    with pytest.raises(TypeError):
        build().constraints[0].tol["x"] = 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mw.MeanBalance("x", -0.1), "tol is negative"),
        (lambda: mw.MeanBalance("x", float("nan")), "finite"),
        (lambda: mw.MeanBalance(["x", "y"], {"x": 0.1}), "no entry for 'y'"),
        (lambda: mw.MeanBalance("age", {"agee": 0.1}), "Did you mean 'age'"),
        (lambda: mw.MeanBalance("x", scale="poled"), "Did you mean 'pooled'"),
        (lambda: mw.MeanBalance([]), "empty"),
        (lambda: mw.KSBalance("x", -1), "negative"),
        (lambda: mw.FineBalance("g", -1), "slack is negative"),
        (lambda: mw.StrengthK(["g"], 2), "at most the 1"),
        (lambda: mw.Cardinality(["x"]), "constraints must be"),
        (lambda: mw.Cardinality([], ratio=1.5), "whole number"),
        (lambda: mw.Cardinality([], "mahalanobis"), "distance must be"),
        (lambda: mw.Cardinality([mw.Exact("g")], ratio=None), "forms no pairs"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(mw.SpecError, match=message):
        build()


@pytest.mark.parametrize(
    ("design", "error", "message"),
    [
        (mw.Cardinality(mw.FineBalance("g"), ratio=None), mw.SpecError, "needs a ratio"),
        (mw.Cardinality(mw.KSBalance("g", 0.1)), mw.DataError, "'g' holds categories"),
        (mw.Cardinality(mw.MeanBalance("x", weights="b")), mw.DataError, "zero or negative"),
        (mw.Cardinality(mw.MeanBalance(["x", "y"], target={"x": 0})), mw.SpecError, "for 'y'"),
        (mw.Cardinality(mw.MeanBalance("x", target={"x": 0, "q": 1})), mw.SpecError, "'q'"),
        (mw.Cardinality(mw.Exact("z")), mw.InfeasibleError, "No stratum of z"),
        (mw.Cardinality([], ratio=61), mw.InfeasibleError, "lower the ratio"),
    ],
)
def test_designs_that_do_not_fit_the_data(frame, design, error, message):
    with pytest.raises(error, match=message):
        mw.solve(design, mw.Study(frame, "z"))
