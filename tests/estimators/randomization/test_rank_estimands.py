import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw
from matchwright import estimators as est


def uneven_sets(estimand):
    """The treatment helps in sets that are mostly treated, and harms in the others."""
    rng = np.random.default_rng(0)
    z = np.tile([1, 1, 1, 0, 1, 0, 0, 0], 60)
    sets = np.arange(len(z)) // 4
    y = rng.random(len(z)) < 0.5 + z * np.where(sets % 2, -0.4, 0.4)
    frame = pd.DataFrame({"z": z, "set": sets, "y": y * 1, "w": y + rng.normal(size=len(z))})
    return mw.Match.from_sets(mw.Study(frame, "z"), "set", estimand=estimand), frame


@pytest.mark.parametrize(
    ("estimand", "groups", "whom"),
    [("ATT", [1], "treated units"), ("ATC", [0], "control units"), ("ATE", [0, 1], "units")],
)
def test_a_risk_difference_follows_the_estimand(estimand, groups, whom):
    match, frame = uneven_sets(estimand)
    means = frame.groupby(["set", "z"]).y.mean().unstack()
    expected = (means[1] - means[0])[frame.set[frame.z.isin(groups)]].mean()
    found = est.hodges_lehmann(match, "y")
    assert found.estimate == approx(expected, abs=1e-6)
    assert found.estimand.endswith(f"matched {whom}")
    assert not any("does not weight" in note for note in found.notes)


def test_a_constant_effect_says_that_it_does_not_follow_the_estimand():
    found = est.hodges_lehmann(uneven_sets("ATC")[0], "w")
    assert any("estimand, the ATC" in note for note in found.notes)


@pytest.mark.parametrize("outcomes", [[1, 0], [1, 0, 1, 0, 0, 0], [0, 1] * 7 + [1, 1]])
def test_intervals_for_a_risk_difference_stay_within_one(outcomes):
    n = len(outcomes)
    frame = pd.DataFrame({"z": [1, 0] * (n // 2), "set": np.arange(n) // 2, "y": outcomes})
    match = mw.Match.from_sets(mw.Study(frame, "z"), "set")
    biased = est.hodges_lehmann(match, "y", gamma=3, alternative="greater")
    assert -1 <= biased.details["estimate_low"] <= biased.details["estimate_high"] <= 1
    for found in est.paired_cluster_effect(match, "y"), est.hodges_lehmann(match, "y"), biased:
        assert -1 <= found.ci_low <= found.estimate <= found.ci_high <= 1
