import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, PoissonRegressor

import matchwright as mw
from matchwright.estimators import matching_effect
from support import problems
from support.trials import matched, trial


def neighbors(frame, estimand="ATT", cluster=None, columns=("x", "w")):
    design = mw.NearestNeighbors(mw.Mahalanobis(columns), 2, estimand)
    return mw.solve(design, mw.Study(frame, "z", cluster=cluster))


@pytest.fixture
def frame():
    return problems.units(np.random.default_rng(0), 150, 250, shift=1)


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
def test_the_correction_pair_by_pair(frame, estimand):
    match = neighbors(frame.round(1), estimand)
    data, pairs = match.matched_data(), match.pairs
    rest = {
        z: data["y"] - smf.ols("y ~ x + w", rows).fit().predict(data)
        for z, rows in data.groupby("z")
    }
    gaps = [
        rest[0 if p.for_treated else 1][[p.treated, p.control]] @ [1, -1]
        for p in pairs.itertuples()
    ]
    found = matching_effect(match, "y")
    assert found.estimate == approx(np.average(gaps, weights=pairs["weight"]))
    assert found.estimand.startswith(estimand)
    plain = smf.wls("y ~ z", data, weights=data["weights"]).fit().params["z"]
    assert (
        matching_effect(match, "y", None).estimate == approx(plain) == found.details["uncorrected"]
    )


@pytest.mark.parametrize(
    ("model", "surface", "options", "tolerance"),
    [
        ("linear", "3 * x - w", {}, 1e-9),
        (LinearRegression(), "3 * x - w", {}, 1e-9),
        (PoissonRegressor(alpha=0), "exp(1 + x / 4)", {}, 0.02),
        ("sieve", "x * w + x ** 2", {}, 1e-9),
        ("sieve", "x * w + x ** 2", {"select": True}, 1e-9),
        ("spline", "3 * abs(x)", {}, 0.12),
        ("forest", "3 * x", {}, 0.3),
        ("linear", "3 * x", {"covariates": "e", "box_cox": True}, 0.03),
    ],
)
def test_a_model_that_fits_removes_the_bias(frame, model, surface, options, tolerance):
    frame = frame.assign(y=frame.eval(f"{surface} + 2 * z"), e=np.exp(frame["x"]))
    found = matching_effect(neighbors(frame, "ATE"), "y", model, **options)
    assert found.estimate == approx(2, abs=tolerance)
    assert abs(found.details["uncorrected"] - 2) > abs(found.estimate - 2)


@pytest.mark.parametrize("variance", ["cluster", "unit"])
def test_the_bootstrap_resamples_the_linear_form(variance):
    frame = trial(np.random.default_rng(1), 20)
    match = neighbors(frame, cluster="school", columns="x")
    data = match.matched_data()
    rest = data["y"] - smf.ols("y ~ x", data.query("z == 0")).fit().predict(data)
    uses = match.pairs.groupby("control")["weight"].sum().reindex(data.index, fill_value=0)
    terms = (data["z"] - uses) * rest
    terms -= data["z"] * terms.sum() / data["z"].sum()
    sums = terms.groupby(data["school"]).sum() if variance == "cluster" else terms
    found = matching_effect(match, "y", variance=variance, n_boot=20_000, small_sample=False)
    assert found.std_error == approx(np.linalg.norm(sums) / data["z"].sum(), rel=0.02)
    assert bool(found.notes) == (variance == "unit")


def test_neither_the_origin_nor_the_order_of_rows_matters(frame):
    moved = frame.assign(y=frame["y"] + 1e6).sample(frac=1, random_state=0)
    for model in (None, "linear", "forest"):
        a, b = (matching_effect(neighbors(f), "y", model) for f in (frame, moved))
        assert (a.estimate, a.std_error) == approx(
            (b.estimate, b.std_error), rel=0.05 if model == "forest" else 1e-6
        )


def test_a_forest_on_cluster_covariates_does_not_chase_cluster_noise():
    rng, school, errors = np.random.default_rng(0), np.repeat(np.arange(40), 30), []
    for _ in range(6):
        x, y = rng.normal(size=(2, 40))[:, school]
        frame = pd.DataFrame({"school": school, "z": school % 2, "x": x, "y": y})
        match = neighbors(frame, "ATE", "school", "x")
        models = ("forest", RandomForestRegressor(10, min_samples_leaf=5))
        errors.append([matching_effect(match, "y", model).std_error for model in models])
    ours, small_leaves = np.mean(errors, axis=0)
    assert ours < 0.95 * small_leaves


def test_pairs_give_the_paired_t_test(frame):
    match = mw.solve(mw.OptimalMatch(mw.Euclidean("x")), mw.Study(frame, "z"))
    expected = stats.ttest_rel(*(frame["y"][match.pairs[side]] for side in ("treated", "control")))
    found = matching_effect(match, "y", None)
    assert (found.ci_low, found.ci_high) == approx(expected.confidence_interval())
    exact = match.join(frame.eval("5 * x + z").to_frame("exact"))
    assert matching_effect(exact, "exact").estimate == approx(1)


@pytest.mark.parametrize("kind", ["full", "clusters", "crossed"])
def test_sets_and_clusters_against_statsmodels(frame, kind):
    if kind == "full":
        match = mw.solve(mw.FullMatch(mw.Euclidean("x")), mw.Study(frame, "z"))
    else:
        match = matched(trial(np.random.default_rng(2), 60))
    if kind == "crossed":
        match = mw.solve(mw.OptimalSubset(mw.Euclidean("x")), match.study)
    data = match.matched_data()
    groups = data[["subclass", "school"]].to_numpy() if kind == "crossed" else data["subclass"]
    fit = smf.wls("y ~ z", data, weights=data["weights"]).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    found = matching_effect(match, "y", None)
    assert found.estimate == approx(fit.params["z"])
    assert found.std_error == approx(fit.bse["z"], rel=0.005)


def test_missing_outcomes(frame):
    frame.loc[[0, 200, 201], "y"] = np.nan
    for design in (
        mw.NearestNeighbors(mw.Euclidean("x"), 2),
        mw.OptimalMatch(mw.Euclidean("x"), ratio=1),
    ):
        match = mw.solve(design, mw.Study(frame, "z"))
        with pytest.raises(mw.DataError, match="missing='drop'"):
            matching_effect(match, "y")
        pairs = match.pairs
        gaps = pd.Series(
            frame["y"][pairs["treated"]].to_numpy() - frame["y"][pairs["control"]].to_numpy()
        )
        found = matching_effect(match, "y", None, missing="drop")
        assert found.estimate == approx(gaps.groupby(pairs["treated"]).mean().mean())
        assert "left out" in repr(found)


def test_refusals(frame):
    with pytest.raises(mw.DataError, match="Too few clusters"):
        matching_effect(neighbors(frame.assign(c=frame["z"]), cluster="c"), "y")
    for options, message in [
        ({"variance": "cluster"}, "needs clusters"),
        ({"outcome_model": "splines"}, "Did you mean 'spline'"),
        ({"outcome_model": LinearRegression}, "scikit-learn regressor"),
        ({"covariates": "y"}, "include the outcome"),
    ]:
        with pytest.raises(mw.SpecError, match=message):
            matching_effect(neighbors(frame), "y", **options)


def test_a_few_large_sets_do_not_cost_degrees_of_freedom(lalonde):
    frame = lalonde.data.assign(works=lalonde.data["re78"] > 0)
    columns = ["age", "educ", "married", "re74", "re75"]
    match = mw.solve(mw.FullMatch(mw.Propensity(columns)), mw.Study(frame, "treat"))
    data = match.matched_data()
    treated, x, y = data["treat"] == 1, np.c_[np.ones(len(data)), data[columns]], data["re78"]
    solver, weights = np.linalg.pinv(x[~treated]), data["weights"][~treated] / (~treated).sum()
    weights += (x[treated].mean(axis=0) - weights @ x[~treated]) @ solver
    rest = y - x @ (solver @ y[~treated])
    by_unit = np.sqrt(rest[treated].var() / treated.sum() + weights**2 @ rest[~treated] ** 2)
    found = matching_effect(match, "re78", "linear")
    assert found.std_error == approx(by_unit, rel=0.04)
    assert found.ci_high - found.estimate < 2.1 * by_unit


def test_a_risk_difference_stays_within_its_limits():
    frame = pd.DataFrame({"set": [0, 1, 2, 3] * 2, "z": [1] * 4 + [0] * 4, "y": [1] * 5 + [0] * 3})
    found = matching_effect(mw.Match.from_sets(mw.Study(frame, "z"), "set"), "y")
    assert (found.estimate, found.ci_high) == (0.75, 1) and -1 < found.ci_low < 0
    assert mw.estimators.pool([found, found]).ci_high == 1
