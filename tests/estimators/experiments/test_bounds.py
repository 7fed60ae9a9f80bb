"""The bounds on the bias and the variance in a paired cluster experiment."""

import itertools

import numpy as np
import pandas as pd

import matchwright as mw
from matchwright import estimators as est


def test_the_bounds_on_bias_and_variance_hold_over_all_assignments():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(12), sizes := rng.integers(2, 30, 12))
    base, gain = rng.normal(size=12)[cluster], (5 + sizes / 20)[cluster]
    rows = []
    for heads in itertools.product((0, 1), repeat=6):
        z = np.array(heads)[cluster // 2] == cluster % 2
        frame = pd.DataFrame({"c": cluster, "s": cluster // 2, "z": z, "y": base + z * gain})
        match = mw.Match.from_sets(mw.Study(frame, "z", cluster="c"), "s")
        usual, tight = (
            est.paired_cluster_effect(match, "y", variance=v) for v in ("design", "tight")
        )
        rows.append(
            [usual.estimate, usual.std_error**2, tight.std_error**2, est.bias_bound(match, "y")]
        )
    estimates, usual, tight, bounds = np.array(rows).T
    assert 0.01 < abs(estimates.mean() - gain.mean()) < bounds.mean()
    assert 0.95 * estimates.var() < tight.mean() < usual.mean()
