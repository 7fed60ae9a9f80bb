"""Estimates from several imputations are pooled by Rubin's rules."""

import pytest
from pytest import approx

import matchwright as mw
from matchwright import estimators as est


def test_rubins_rules():
    parts = [
        est.Estimate(estimand="e", method="m", estimate=v, std_error=2.0, level=0.95)
        for v in (1.0, 2.0, 6.0)
    ]
    pooled = est.pool(parts)
    assert (pooled.estimate, pooled.std_error**2) == approx((3, 4 + 4 / 3 * 7))
    assert pooled.details["degrees_of_freedom"] == approx(2 * (1 + 4 / (4 / 3 * 7)) ** 2)
    with pytest.raises(mw.SpecError, match="two or more"):
        est.pool(parts[:1])
