"""The default outcome model adapts to curved outcomes, and every model is checked for misfit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import matchwright as mw
from matchwright.estimators import matching_effect
from matchwright.estimators.results import shown

X = ["a", "b", "c"]
UNPAIRED = mw.Cardinality([mw.MeanBalance(X)], pair=False, prefer=None)


def study_frame(n=1500, seed=0):
    """The treated are more spread out in `a`, so that equal means do not balance its square."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=X)
    frame["z"] = 1 * (rng.logistic(size=n) < 0.4 * np.minimum(frame["a"] ** 2, 4) - 1.5)
    noise = rng.normal(size=n)
    return frame.assign(
        linear=frame["a"] + frame["b"] + frame["z"] + noise,
        square=2 * frame["a"] ** 2 + frame["z"] + noise,
        step=6 * (frame["a"].abs() > 1) + frame["z"] + noise,
        ill=1 * (rng.logistic(size=n) < 3 * frame["a"].abs() - 3.5),
    )


def solved(frame, **roles):
    return mw.solve(UNPAIRED, mw.Study(frame, "z", **roles))


@pytest.fixture(scope="module")
def match():
    return solved(study_frame())


@pytest.mark.parametrize("outcome", ["square", "step"])
def test_a_curved_outcome_is_corrected(match, outcome):
    found, linear = (matching_effect(match, outcome, model) for model in ("auto", "linear"))
    assert "flexible" in found.method and found.ci_low < 1 < found.ci_high
    assert linear.ci_low > 1 and found.std_error < 0.6 * linear.std_error


def test_a_linear_outcome_stays_linear(match):
    assert matching_effect(match, "linear") == matching_effect(match, "linear", "linear")
    assert not matching_effect(match, "linear").notes


@pytest.mark.parametrize("contrast", ["ratio", "odds_ratio"])
def test_ratios_adapt_and_are_checked(match, contrast):
    found, logistic = (
        matching_effect(match, "ill", model, contrast=contrast) for model in ("auto", "linear")
    )
    assert "flexible" in found.method and found.ci_low < 1 < found.ci_high < logistic.ci_high
    assert logistic.ci_low > 1 and f"is {shown(found.estimate)}." in logistic.notes[0]


@pytest.mark.parametrize("model", ["linear", "sieve"])
def test_a_note_quotes_what_its_remedy_gives(match, model):
    note = matching_effect(match, "step", model).notes[0]
    assert "outcome_model='auto'" in note
    assert f"is {shown(matching_effect(match, 'step').estimate)}." in note


def test_small_samples_and_few_clusters_stay_linear():
    frame = study_frame()
    for match in (solved(frame[:200]), solved(frame.assign(g=frame.index % 15), cluster="g")):
        assert "linear" in matching_effect(match, "square").method
    assert "curved" in matching_effect(match, "square").notes[0]


def test_the_seed_alone_decides(match):
    shuffled = solved(study_frame().sample(frac=1, random_state=1))
    first = matching_effect(match, "square").estimate
    assert matching_effect(shuffled, "square").estimate == first
    assert matching_effect(match, "square", seed=1).estimate == approx(first, abs=0.05)


@pytest.mark.parametrize("stray", [np.nan, "refused"])
def test_unmatched_rows_need_no_outcome(match, stray):
    frame = match.study.data
    kept = frame.index.isin(match.matched_data().index)
    later = frame["square"].astype(object).where(kept, stray).infer_objects().to_frame("later")
    found = matching_effect(match.join(later), "later")
    assert "flexible" in found.method and found.ci_low < 1 < found.ci_high


def test_effects_among_several_groups_add_up():
    frame = study_frame(1800)
    frame["z"] = np.where(frame["z"], 2, frame.index % 2)
    match = mw.solve(UNPAIRED, mw.Study(frame, "z", groups=[0, 1, 2]))
    a, b, c = (matching_effect(match, "square", between=two) for two in [(2, 1), (1, 0), (2, 0)])
    assert "flexible" in c.method and c.ci_low < 1 < c.ci_high
    assert a.estimate + b.estimate == approx(c.estimate)


def test_sampling_weights_enter_the_outcome_model():
    frame = study_frame(600).assign(w=lambda d: np.exp(d["b"]))
    match = mw.solve(mw.OptimalMatch(mw.Mahalanobis(X)), mw.Study(frame, "z", weights="w"))
    treated, controls = (match.matched_data().query(f"z == {z}") for z in (1, 0))
    fit = smf.wls("square ~ a + b + c", controls, weights=controls["w"]).fit()
    expected = np.average(treated["square"] - fit.predict(treated), weights=treated["w"])
    assert matching_effect(match, "square", "linear").estimate == approx(expected)
