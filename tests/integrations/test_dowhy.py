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


def test_a_subset_design_is_aimed_at_the_controls(model):
    design = mw.OptimalSubset(mw.Propensity("a"), n_pairs=200)
    match = estimate(model, "atc", init_params={"design": design})[1].match
    assert match.formulation == mw.OptimalSubset(mw.Propensity("a"), n_pairs=200, estimand="ATC")
    with pytest.raises(mw.SpecError, match="target_units='ate'"):
        estimate(model, design=design)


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


def modelled(frame, **roles):
    return dowhy.CausalModel(frame, "z", "y", common_causes=["a", "b"], **roles)


def figures(found):
    ends = [*found.get_confidence_intervals(), *found.get_confidence_intervals(0.5)]
    return [*ends, found.get_standard_error(), found.test_stat_significance(), str(found)]


def test_an_estimate_keeps_its_figures_when_the_estimator_is_used_again(model):
    estimand, att = estimate(model, "att")
    before = figures(att)
    atc = model.estimate_effect(estimand, METHOD, target_units="atc", fit_estimator=False)
    assert figures(att) == before
    assert figures(atc) == figures(estimate(model, "atc")[1]) != before


def test_the_match_names_the_rows_of_the_frame(model):
    frame = model._data.sort_values("a").iloc[300:].rename(index="row {}".format)
    direct = mw.solve(mw.NearestNeighbors(mw.Mahalanobis(["a", "b"])), mw.Study(frame, "z"))
    found = estimate(modelled(frame), "att")[1]
    pd.testing.assert_frame_equal(found.match.pairs, direct.pairs)
    with pytest.warns(UserWarning, match="names rows by position"):
        estimate(modelled(frame.set_axis(np.arange(len(frame)) // 2)), "att")


def test_a_refuter_may_repeat_ids(model):
    own = modelled(model._data.assign(person=np.arange(1500) + 7))
    estimand, found = estimate(own, "att", study={"id": "person"})
    verdict = own.refute_estimate(estimand, found, "bootstrap_refuter", num_simulations=3)
    assert verdict.new_effect == approx(found.value, abs=0.5)


def test_other_estimands_are_refused(model):
    own = modelled(model._data.assign(v=np.arange(1500) % 3), instruments=["v"])
    estimand, found = estimate(own)
    with pytest.raises(mw.SpecError, match="'iv' estimand"):
        own.estimate_effect(estimand, METHOD.replace("backdoor", "iv"))
    assert "Estimand name: backdoor" in str(found)
    estimand.estimand_type = dowhy.EstimandType.NONPARAMETRIC_NDE
    with pytest.raises(mw.SpecError, match="total effect"):
        own.estimate_effect(estimand, METHOD)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"desing": None}, "Did you mean 'design'"),
        ({"init_params": {"confidence_levl": 0.9}}, "Did you mean 'confidence_level'"),
        ({"solve": {"sed": 1}}, "Did you mean 'seed'"),
        ({"fit_params": {"k": 2}}, "no fit_params"),
        ({"effect": {"level": 0.8}, "confidence_level": 0.9}, "differ"),
        ({"need_conditional_estimates": True}, "need effect_modifiers"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(model, parameters, message):
    with pytest.raises(mw.SpecError, match=message):
        estimate(model, **parameters)


@pytest.mark.parametrize("parameters", [{"effect": {"level": 0.8}}, {"confidence_level": 0.8}])
def test_either_level_sets_both_intervals(model, parameters):
    found = estimate(model, "att", **parameters)[1]
    expected = estimate(model, "att")[1].get_confidence_intervals(0.8)
    assert found.get_confidence_intervals() == approx(expected)
    assert [found.effect.ci_low, found.effect.ci_high] == approx(expected)


def test_a_difference_in_risks_stays_within_its_limits(model):
    frame = model._data.iloc[:120]
    frame = frame.assign(y=frame["z"] & (frame.index != frame["z"].idxmax()))
    found = estimate(modelled(frame), "att")[1]
    assert found.value + 2 * found.get_standard_error() > 1
    assert found.get_confidence_intervals()[1] == found.get_confidence_intervals(0.999)[1] == 1


@pytest.fixture(scope="module")
def modified(model):
    rng = np.random.default_rng(1)
    frame = model._data.assign(m=rng.normal(size=1500), g=rng.integers(2, size=1500))
    frame["effect"] = 2 * frame["m"] + 4 * frame["g"]
    frame["y"] = frame["a"] + frame["z"] * frame["effect"] + rng.normal(0, 0.3, 1500)
    return frame.sort_values("b")


def test_effect_modifiers_give_conditional_estimates(modified):
    own = modelled(modified, effect_modifiers=["m"])
    found = estimate(own, "att")[1]
    treated = modified.assign(m=pd.qcut(modified["m"], 5))[modified["z"]]
    truth = treated.groupby("m", observed=True)["effect"].mean()
    assert found.conditional_estimates.to_dict() == approx(truth.to_dict(), abs=0.3)
    truth = treated.groupby(["g", "m"], observed=True)["effect"].mean()
    crossed = found.estimate_conditional_effects(["g", "m"])
    assert crossed.to_dict() == approx(truth.to_dict(), abs=0.4)
    assert found.subgroups.p_value < 1e-6
    assert list(found.match.study.data) == list(modified)
    plain = estimate(own, "att", need_conditional_estimates=False)[1]
    assert plain.conditional_estimates is None and plain.value == found.value


def test_modifiers_with_too_many_levels_leave_the_overall_effect(modified):
    own = modelled(modified.assign(k=pd.Categorical(modified.index % 150)), effect_modifiers=["k"])
    with pytest.warns(UserWarning, match="no conditional estimates"):
        assert estimate(own, "att")[1].value == approx(estimate(modelled(modified), "att")[1].value)


def test_by_gives_the_subgroups_beside_the_overall_effect(modified):
    own = modelled(modified)
    found, overall = estimate(own, "att", effect={"by": "g"})[1], estimate(own, "att")[1]
    assert figures(found)[:-1] == figures(overall)[:-1] and found.value == overall.value
    truth = modified[modified["z"]].groupby("g")["effect"].mean()
    assert found.conditional_estimates.to_dict() == approx(truth.to_dict(), abs=0.2)


def test_a_design_with_another_estimand_is_aimed_with_a_warning(model):
    design = mw.FullMatch(mw.Propensity("a"), estimand="ATE")
    with pytest.warns(UserWarning, match="gives way to target_units='att'"):
        assert estimate(model, "att", design=design)[1].effect.estimand.startswith("ATT")
