"""Risk ratios and odds ratios, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

import matchwright as mw
from matchwright import estimators as est
from support.regressions import by_set

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")


@pytest.mark.parametrize(("contrast", "family"), [("ratio", "Poisson"), ("odds_ratio", "Binomial")])
def test_ratios(pairs, contrast, family):
    data = pairs.matched_data()
    fit = by_set(smf.glm("ill ~ z", data, family=getattr(sm.families, family)()), data)
    plain = est.matching_effect(pairs, "ill", None, contrast=contrast)
    assert plain.estimate == approx(np.exp(fit.params["z"]))
    assert plain.details["log_std_error"] == approx(fit.bse["z"], rel=2e-3)
    assert plain.ci_low * plain.ci_high == approx(plain.estimate**2)
    risk = smf.logit("ill ~ a + b", data.query("z == 0")).fit(disp=0).predict(data.query("z == 1"))
    found = est.matching_effect(pairs, "ill", contrast=contrast)
    assert found.details["control_mean"] == approx(risk.mean(), abs=1e-5)
    assert "logistic" in found.method and found.details["uncorrected"] == approx(plain.estimate)
    with pytest.raises(mw.DataError, match="'y'"):
        est.matching_effect(pairs, "y", contrast=contrast)


def test_a_logistic_correction_does_not_call_its_imbalance_beyond_correction(people):
    frame = people.assign(ill=1 * (people["y"] + 2 * people["a"] > 1))
    design = mw.Cardinality([mw.MeanBalance(["a", "b"], 0.2)], prefer=None)
    found = est.matching_effect(mw.solve(design, mw.Study(frame, "z")), "ill", contrast="ratio")
    assert found.estimate != approx(found.details["uncorrected"], rel=0.05)
    assert not any("too few of" in note for note in found.notes)
