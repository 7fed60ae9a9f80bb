"""A caliper is as wide as it says."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import matchwright as mw
from support import problems


def subset(frame, caliper, **roles):
    design = mw.OptimalSubset(mw.Euclidean("y"), [caliper])
    return mw.solve(design, mw.Study(frame, "z", **roles))


def widest(match, values):
    ends = (np.asarray(values)[match.pairs[side]] for side in ("treated", "control"))
    return np.abs(np.subtract(*ends)).max()


def pooled_sd(values, z):
    return np.sqrt(values.groupby(z).var().mean())


@pytest.fixture
def frame():
    return problems.units(np.random.default_rng(0), 150, 300)


@pytest.mark.parametrize("group", [0, 1])
def test_a_category_with_one_group_does_not_widen_it(frame, group):
    frame.loc[frame.index[frame["z"] == group][:30], "g"] = "alone"
    logits = smf.logit("z ~ x + g", frame.query("g != 'alone'")).fit(disp=0).fittedvalues
    match = subset(frame, mw.Caliper(mw.Propensity(["x", "g"]), 0.2))
    width = 0.2 * pooled_sd(logits, frame["z"])
    assert 0.95 * width < widest(match, logits.reindex(frame.index)) <= width * 1.0001


def test_a_merely_extreme_logit_counts(frame):
    frame.loc[449, "x"] = -60
    logits = smf.logit("z ~ x", frame).fit(disp=0).fittedvalues
    found = widest(subset(frame, mw.Caliper(mw.Propensity("x"), 0.1)), logits)
    assert found == pytest.approx(0.1 * pooled_sd(logits, frame["z"]), rel=0.05)


@pytest.mark.parametrize("scale", ["pooled", "treated", "raw"])
def test_scale_on_a_distance_is_honoured(frame, scale):
    ours, theirs = (subset(frame, mw.Caliper(on, 0.05, scale)) for on in (mw.Euclidean("w"), "w"))
    assert ours.pairs.equals(theirs.pairs)


def test_without_scale_a_distance_keeps_its_own_units():
    assert mw.Caliper(mw.Euclidean("w"), 1) == mw.Caliper(mw.Euclidean("w"), 1, "raw")
    assert mw.Caliper(mw.Mahalanobis("w"), 1) == mw.Caliper(mw.Mahalanobis("w"), 1, "pooled")
    with pytest.raises(mw.SpecError, match="no SD"):
        mw.Caliper(mw.Precomputed([[1]]), 1, "pooled")


@pytest.mark.parametrize("text", [False, True])
def test_days_taken_for_sds_get_a_note(frame, text):
    days = np.random.default_rng(1).integers(1500, size=len(frame))
    dates = pd.Timestamp("2019-01-01") + pd.to_timedelta(days, "D")
    frame["date"] = dates.strftime("%Y-%m-%d") if text else dates
    assert "rules out nothing" in subset(frame, mw.Caliper("date", 30)).notes[0]
    match = subset(frame, mw.Caliper("date", 30, "raw"))
    assert widest(match, days) == 30 and not match.notes


@pytest.mark.parametrize("on", ["w", "log(w)", mw.Euclidean(["w", "x"])])
def test_an_imputed_value_is_near_no_real_one(frame, on):
    frame["w"] = frame["w"].mask(frame.index % 10 == 0)
    match = subset(frame, mw.Caliper(on, 1.1, "raw"), missing="impute")
    assert widest(match, frame["w"].isna() * 1) == 0 and "lack a value" in match.notes[0]


def test_an_imputed_value_has_a_bin_of_its_own():
    frame = pd.DataFrame(
        {"z": [1, 0, 0, 0, 0], "w": [np.nan, 1, 2, 3, np.nan], "x": [0, 1, 0, 0, 9]}
    )
    design = mw.RefinedBalance(mw.Euclidean("x"), mw.Bins("w", 2))
    assert mw.solve(design, mw.Study(frame, "z", missing="impute")).pairs["control"][0] == 4
