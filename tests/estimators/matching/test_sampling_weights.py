"""Sampling weights from the study to the estimate, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

import matchwright as mw
from matchwright import estimators as est
from support.regressions import by_set

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")

NEAR = mw.Mahalanobis(["a", "b"])


def test_sampling_weights(people, tmp_path):
    study = mw.Study(people, "z", weights="w")
    logits = smf.glm(
        "z ~ a + b", people, family=sm.families.Binomial(), var_weights=people["w"]
    ).fit()
    assert mw.Propensity(["a", "b"]).logits(study.level())[0] == approx(
        logits.predict(which="linear"), abs=1e-5
    )
    mw.solve(mw.FullMatch(NEAR), study).save(tmp_path / "m.zip")
    match = mw.load(tmp_path / "m.zip")
    data = match.matched_data()
    plain = mw.solve(mw.FullMatch(NEAR), mw.Study(people, "z")).matched_data()
    assert np.allclose(data["weights"], plain["weights"] * plain["w"])
    fit = by_set(smf.wls("y ~ z", data, weights=data["weights"]), data)
    found = est.matching_effect(match, "y", None)
    assert (found.estimate, found.std_error) == approx((fit.params["z"], fit.bse["z"]), rel=2e-3)
    gap = smf.wls("b ~ z", data, weights=data["weights"]).fit().params["z"]
    assert match.balance().loc["b", "smd_after"] == approx(gap / match.balance().loc["b", "sd"])
    assert "sampling weights" in str(est.randomization_test(match, "y"))
    reused = mw.solve(mw.NearestNeighbors(NEAR, 2), study)
    sides = [people.loc[reused.pairs[side]] for side in ("treated", "control")]
    expected = np.subtract(*(np.average(side["y"], weights=side["w"]) for side in sides))
    assert est.matching_effect(reused, "y", None).estimate == approx(expected)
    balanced = mw.solve(mw.OptimalMatch(NEAR, [mw.MeanBalance(["a", "b"], 0.01)]), study)
    data = balanced.matched_data()
    assert abs(smf.wls("a ~ z", data, weights=data["weights"]).fit().params["z"]) < 0.011
