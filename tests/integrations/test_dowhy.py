"""Against DoWhy itself. It pins an older scipy, so CI gives these tests their own environment."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw

dowhy = pytest.importorskip("dowhy", reason="needs the extra 'dowhy'")
pytestmark = pytest.mark.filterwarnings("ignore")
METHOD = "backdoor.matchwright.dowhy.MatchingEstimator"


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["a", "b"])
    frame["z"] = rng.logistic(size=1500) < frame["a"] - 1
    frame["y"] = frame["a"] + frame["b"] + frame["z"] * (2 + frame["a"]) + rng.normal(size=1500)
    return dowhy.CausalModel(frame, "z", "y", common_causes=["a", "b"])


def estimate(model, target="ate", **parameters):
    estimand = model.identify_effect(proceed_when_unidentifiable=True)
    options = {"confidence_intervals": True, "test_significance": True, "target_units": target}
    return estimand, model.estimate_effect(estimand, METHOD, method_params=parameters, **options)


@pytest.mark.parametrize("target", ["ate", "att", "atc"])
@pytest.mark.parametrize("design", [None, lambda names: mw.FullMatch(mw.Propensity(names))])
def test_each_target_with_our_own_interval(model, target, design, monkeypatch):
    monkeypatch.delattr(dowhy.causal_estimator.CausalEstimator, "_generate_bootstrap_estimates")
    found, frame = estimate(model, target, design=design)[1], model._data
    among = {"ate": frame, "att": frame[frame["z"]], "atc": frame[~frame["z"]]}[target]
    assert abs(found.value - 2 - among["a"].mean()) < 3 * found.get_standard_error()
    assert found.get_confidence_intervals() == approx([found.effect.ci_low, found.effect.ci_high])
    assert np.ptp(found.get_confidence_intervals(0.5)) < np.ptp(found.get_confidence_intervals())
    assert found.test_stat_significance()["p_value"] < 1e-6 and target.upper() in str(found)


def test_a_target_that_the_design_does_not_estimate_is_refused(model):
    for design in (
        mw.Cardinality([mw.MeanBalance(["a", "b"])]),
        mw.OptimalMatch(mw.Propensity("a")),
    ):
        with pytest.raises(mw.SpecError, match="target_units='ate'"):
            estimate(model, design=design)
        assert estimate(model, "att", init_params={"design": design})[1].match.formulation == design
    with pytest.raises(mw.SpecError, match="target_units"):
        estimate(model, lambda frame: frame["a"] > 0)


@pytest.mark.parametrize(
    ("refuter", "share"),
    [
        ("random_common_cause", 1),
        ("placebo_treatment_refuter", 0),
        ("data_subset_refuter", 1),
        ("bootstrap_refuter", 1),
    ],
)
def test_refuters(model, refuter, share):
    design = mw.FullMatch(mw.Mahalanobis(["a", "b"]))
    estimand, found = estimate(model, "att", design=design)
    verdict = model.refute_estimate(estimand, found, refuter, num_simulations=5, random_seed=1)
    assert verdict.new_effect == approx(share * found.value, abs=0.3)
