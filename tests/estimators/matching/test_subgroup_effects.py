"""Effects within subgroups, against statsmodels."""

import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats

import matchwright as mw
from matchwright import estimators as est
from support.regressions import by_set

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")

NEAR = mw.Mahalanobis(["a", "b"])


def test_subgroups(pairs, people):
    data = pairs.matched_data()
    fit = by_set(smf.ols("y ~ z * g", data), data)
    found = est.matching_effect(pairs, "y", None, by="g")
    assert found["u"].estimate == approx(fit.params["z"]) == found.tidy().loc["u", "estimate"]
    assert stats.t.isf(found.p_value / 2, 900) == approx(abs(fit.tvalues["z:g[T.v]"]), rel=0.03)
    means = data.query("g == 'v'").groupby("z")["a"].mean()
    row = pairs.balance(by="g").loc["v", "a"]
    assert row["smd_after"] == approx((means[1] - means[0]) / row["sd"])
    for design in (mw.NearestNeighbors(NEAR, estimand="ATE"), mw.FullMatch(NEAR)):
        found = est.matching_effect(mw.solve(design, mw.Study(people, "z")), "y", by="g")
        assert (
            found.tidy()["estimate"].tolist() == approx([1, 0], abs=0.25) and found.p_value < 1e-4
        )
        assert "g = u" in repr(found)
