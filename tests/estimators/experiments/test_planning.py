"""The power of a paired cluster experiment, against simulation."""

import numpy as np
from pytest import approx
from scipy import stats

from matchwright import estimators as est


def test_power_with_unequal_sizes():
    rng = np.random.default_rng(0)
    terms = rng.gamma(1 / 0.5**2, 0.5**2, (20_000, 60)) * rng.normal(0.35, 1, (20_000, 60))
    simulated = (stats.ttest_1samp(terms, 0, axis=1).pvalue < 0.05).mean()
    assert est.power(0.35, 60, size_cv=0.5) == approx(simulated, abs=0.03) != est.power(0.35, 60)
    assert est.power(est.detectable_effect(60, size_cv=0.5), 60, size_cv=0.5) == approx(0.8)
