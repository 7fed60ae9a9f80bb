import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy.optimize import brentq
from scipy.special import expit

import matchwright as mw
from matchwright.estimators import (
    Allocation,
    ClusterPropensity,
    interference_effects,
    ward_clusters,
)

X = np.array([-1.0, 0.2, 0.5, 2.0])
ASSIGNMENTS = np.array(list(itertools.product([0, 1], repeat=4)))
GRID = np.linspace(-9, 9, 2001)


def law(logits, sd):
    """The chance of each assignment, integrating over a common intercept on a grid."""
    p = expit(logits + sd * GRID[:, None, None])
    density = np.exp(-(GRID**2) / 2)
    return density @ np.where(ASSIGNMENTS, p, 1 - p).prod(axis=2) / density.sum()


def allocated(alpha, slope, sd):
    shift = brentq(lambda s: law(s + slope * X, sd) @ ASSIGNMENTS.mean(axis=1) - alpha, -20, 20)
    return law(shift + slope * X, sd)


def own_allocation(rows, alpha):
    chances = allocated(alpha, 1.0, 0.5)
    return chances @ ASSIGNMENTS, np.log(chances[rows["z"] @ [8, 4, 2, 1]])


@pytest.mark.filterwarnings("ignore:Unreliable")
@pytest.mark.parametrize(
    ("allocation", "slope", "sd", "tolerance"),
    [
        ("bernoulli", 0, 0, 1e-7),
        ("covariate", 0.4, 0, 1e-7),
        (Allocation({"x": -1}), -1, 0, 1e-7),
        (Allocation(sd=1.2), 0.4, 1.2, 1e-6),
        (Allocation(sd=3), 0.4, 3, 1e-3),
        (Allocation(sd=1, coordinates="x", reach=1e6), 0.4, 1, 0.1),
        (lambda rows, alpha: alpha, 0, 0, 1e-7),
        (own_allocation, 1, 0.5, 1e-7),
    ],
)
def test_unbiased_over_all_assignments(allocation, slope, sd, tolerance):
    """One cluster of four under each of its assignments, with arbitrary potential outcomes."""
    y = np.random.default_rng(0).normal(size=(16, 4)) + ASSIGNMENTS.sum(axis=1, keepdims=True)
    frame = pd.DataFrame({"z": ASSIGNMENTS.ravel(), "y": y.ravel(), "x": np.tile(X, 16)})
    study = mw.Study(frame.assign(c=frame.index // 4), "z", cluster="c")
    found = interference_effects(
        study, "y", "x", 0.3, allocation, ClusterPropensity(-0.2, {"x": 0.4}, 0.8)
    )
    chances = allocated(0.3, slope, sd)[:, None]
    for own, rows in found.group_outcomes.groupby("treatment"):
        given = chances * (own == ASSIGNMENTS)
        truth = ((given * y).sum(axis=0) / given.sum(axis=0)).mean()
        assert law(-0.2 + 0.4 * X, 0.8) @ rows["estimate"] == approx(truth, abs=tolerance)
    if tolerance < 1e-6:
        even = interference_effects(study, "y", "x", 0.3, allocation, lambda rows: -np.log(16))
        if allocation != "covariate":
            truth = (allocated(0.6, slope, sd) - chances[:, 0]) @ y.mean(axis=1)
            assert even.overall(0.3, 0.6).estimate == approx(truth)


def villages(seed, count=150, size=10, sd=0.6):
    rng = np.random.default_rng(seed)
    c = np.repeat(np.arange(count), size)
    x = rng.normal(size=len(c))
    z = rng.random(len(c)) < expit(0.4 * x + rng.normal(0, sd, count)[c])
    y = x + z + 2 * (np.bincount(c, z) / size)[c] + rng.normal(size=len(c))
    return pd.DataFrame({"c": c, "x": x, "z": z * 1, "y": y})


def effects(frame, alphas=(0.4, 0.5, 0.6), covariates="x", **options):
    return interference_effects(
        mw.Study(frame, "z", cluster="c"), "y", covariates, alphas, **options
    )


def test_contrasts_agree_with_each_other():
    found = effects(villages(0))
    indirect, direct = found.indirect(0.4, 0.6), found.direct.set_index("alpha")["estimate"]
    assert found.total(0.4, 0.6).estimate == approx(indirect.estimate + direct[0.6])
    half = found.shift({0.4: 1}, [0.5, 0, 0.5])
    assert (half.estimate, half.std_error) == approx(
        (indirect.estimate / 2, indirect.std_error / 2)
    )
    low, high = found.observed_distribution(0.2, 0.5), found.observed_distribution(0.5, 0.8)
    assert low.sum() == approx(1) and found.shift(low, high).estimate > 0
    assert len(found.tidy()) == 5 and "indirect" in repr(found)
    assert found.plot_direct().lines[0].get_ydata() == approx(direct.to_numpy())
    assert found.plot_indirect().lines[0].get_ydata()[-1] == approx(indirect.estimate)


@pytest.mark.parametrize("propensity", [None, ClusterPropensity(0, {"x": 0.4}, 0.6)])
def test_the_bootstrap_agrees_with_the_sandwich(propensity):
    sandwich, bootstrap = (
        effects(villages(1), propensity=propensity, variance=variance).potential_outcomes[
            "std_error"
        ]
        for variance in ("sandwich", "bootstrap")
    )
    assert bootstrap.to_numpy() == approx(sandwich.to_numpy(), rel=0.2)


def test_no_variance_between_clusters_is_plain_logistic_regression():
    frame = villages(2).assign(z=lambda d: d.groupby("c")["x"].rank().isin([2, 5, 7, 9, 10]) * 1)
    model = effects(frame, 0.5).propensity
    expected = smf.logit("z ~ x", frame).fit(disp=False).params
    assert (model.intercept, model.coefficients["x"], model.intercept_sd) == approx(
        (*expected, 0), abs=1e-5
    )


def test_large_clusters_do_not_underflow():
    found = effects(villages(3, 60, 1500, sd=0.05), 0.5)
    assert found.direct["estimate"].item() == approx(1, abs=0.2)


def test_units_of_measure_and_redundant_covariates_do_not_matter():
    frame = villages(4).assign(far=lambda d: 1e6 * d["x"] + 1e9, one=1)
    found = effects(frame.sample(frac=1, random_state=0), covariates=["far", "x", "one"])
    assert np.allclose(found.direct, effects(frame).direct, atol=1e-5)


def test_warnings_and_errors():
    frame = villages(5, size=30, sd=0.2)
    for alpha, cause in ((0.02, "outside the observed range"), (0.27, "extreme weights")):
        with pytest.warns(UserWarning, match=rf"{cause}, effective sample size \d"):
            effects(frame, alpha)
    for data, alpha, message in [
        (frame, 1, "alpha is 1"),
        (frame.assign(z=frame["x"] > 0), 0.5, "separate"),
        (frame.assign(x=(frame["x"] > 2) * frame["z"]), 0.5, "separate"),
        (frame.assign(z=frame["c"] % 2), 0.5, "never varies"),
        (frame.query("c < 4"), 0.5, "too few clusters"),
        (frame.assign(y=frame["y"].shift()), 0.5, "'y' in 1 "),
    ]:
        with pytest.raises(mw.MatchError, match=message):
            effects(data, alpha)


def test_ward_finds_towns_that_are_far_apart():
    rng = np.random.default_rng(0)
    town = rng.integers(4, size=100)
    frame = pd.DataFrame(rng.normal(size=(100, 2)) + 30 * town[:, None], columns=["e", "n"])
    labels = ward_clusters(frame, ["e", "n"], 4)
    assert (pd.crosstab(labels, town) > 0).sum().tolist() == [1] * 4 and labels.nunique() == 4


@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
def test_normalized_effects_do_not_depend_on_the_origin(variance):
    frame = villages(0)
    study = mw.Study(frame.assign(far=frame["y"] + 100, one=1), "z", cluster="c")

    def on(outcome, normalize):
        options = {"variance": variance, "n_boot": 40, "normalize": normalize}
        return interference_effects(study, outcome, "x", [0.4, 0.55], **options)

    near, far, plain, ones = (
        on("y", True),
        on("far", True),
        on("far", False),
        on("one", False),
    )
    pd.testing.assert_frame_equal(near.tidy(), far.tidy(), rtol=1e-7)
    sums, totals = (e.potential_outcomes["estimate"] for e in (plain, ones))
    assert far.potential_outcomes["estimate"].tolist() == approx((sums / totals).tolist())
    assert "normalize=True" in plain.notes[0] and "normalize" in plain.total(0.4, 0.55).notes[0]
    assert not far.notes


def test_normalized_errors_match_the_spread_over_studies():
    found = [effects(villages(k), 0.45, normalize=True).direct for k in range(40)]
    table = pd.concat(found)
    assert table["std_error"].mean() == approx(table["estimate"].std(), rel=0.25)
