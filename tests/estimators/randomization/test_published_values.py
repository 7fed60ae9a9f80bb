"""Sensitivity analyses, against published values."""

import numpy as np
import pandas as pd
from pytest import approx

import matchwright as mw
from matchwright import estimators as est
from support import reference_file


def test_amplification_and_e_values(pairs):
    assert est.amplify(1.25, 2) == approx(2) and est.amplify(2, [3, 5]).tolist() == approx([5, 3])
    assert est.e_value(3.9) == approx(7.26, abs=0.005) == est.e_value(1 / 3.9)
    ratio = est.matching_effect(pairs, "ill", contrast="ratio")
    assert est.e_value(ratio) == approx(est.e_value(ratio.estimate))
    assert est.pool([ratio, ratio]).estimate == approx(ratio.estimate)
    assert "odds of treatment" in repr(est.sensitivity_value(pairs, "y"))


def sets_of(name, columns=slice(None)):
    table = pd.read_csv(reference_file(f"data/{name}.csv"))
    values = (table[columns] if isinstance(columns, list) else table.iloc[:, columns]).to_numpy()
    sets, place = np.indices(values.shape).reshape(2, -1)
    frame = pd.DataFrame({"s": sets, "z": place == 0, "y": values.ravel()})
    return mw.Match.from_sets(mw.Study(frame, "z"), "s")


def test_m_statistics_agree_with_sensitivitymw_and_sensitivitymv():
    huber = {"scores": "huber", "trim": 1}
    found = est.hodges_lehmann(sets_of("erpcp"), "y", gamma=2, alternative="greater", **huber)
    figures = found.details["estimate_low"], found.details["estimate_high"], found.ci_low
    assert figures == approx((0.3403, 0.6666, 0.1812), abs=1e-4)
    for columns, gamma, p in ((slice(3), 12, 0.05167572), (slice(1, 3), 3, 0.1527849)):
        test = est.randomization_test(sets_of("mtm", columns), "y", 0, "less", gamma, **huber)
        assert test.p_value == approx(p, rel=1e-6)
    welders = sets_of("werfel", ["serpc_p", "cerpc_p"])
    low, high = (
        est.randomization_test(welders, "y", e, gamma=3, method="exact") for e in (0.0935, 0.0936)
    )
    assert low.p_value < 0.05 < high.p_value
