import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw
from matchwright import estimators as est


def crossed(seed, slope=1):
    """Severity raises the chance of treatment in one subgroup, and lowers it in the other."""
    rng, n = np.random.default_rng(seed), 1000
    x, group = rng.normal(size=n), rng.integers(0, 2, n)
    z = rng.logistic(size=n) < slope * (2 * group - 1) * x - 1.5
    y = x + z + rng.normal(size=n)
    frame = pd.DataFrame({"x": x, "group": group, "z": z, "y": y, "later": 2 * y})
    return mw.solve(mw.OptimalMatch(mw.Propensity(["x", "group"])), mw.Study(frame, "z"))


def read_back(match):
    return mw.Match.from_sets(mw.Study(match.matched_data(), "z"), "subclass")


def test_imbalance_within_subgroups_is_noted_unless_it_is_corrected():
    match = crossed(4)
    for found in (
        est.matching_effect(match, "y", None, by="group"),
        est.matching_effect(read_back(match), "y", by="group"),
    ):
        assert "Within this subgroup" in found.notes[0] and "'x'" in found.notes[0]
    assert not est.matching_effect(match, "y", by="group").notes
    assert not est.matching_effect(read_back(crossed(0, slope=0)), "y", by="group").notes


@pytest.mark.parametrize("term", ["y > 0", "y", "x * y > 0", "z > 0"])
def test_a_term_made_of_the_outcome_or_treatment_is_refused(term):
    with pytest.raises(mw.SpecError, match="pre-treatment"):
        est.matching_effect(crossed(0), "y", by=term)
    with pytest.raises(mw.SpecError, match="pre-treatment"):
        est.matching_effect(crossed(0), "y", covariates=[term])


def test_subgroups_are_pooled_with_their_test():
    results = [est.matching_effect(crossed(seed), "y", by="group") for seed in range(3)]
    pooled = est.pool(results)
    for label in (0, 1):
        assert pooled[label] == est.pool(own[label] for own in results)
    # With two subgroups, the pooled test is Rubin's rules on the difference of their effects.
    gaps = [
        est.Estimate(
            estimand="gap",
            method="",
            estimate=own[1].estimate - own[0].estimate,
            std_error=np.sqrt([1, -1] @ own.covariance.to_numpy() @ [1, -1]),
        )
        for own in results
    ]
    assert pooled.p_value == approx(est.pool(gaps).p_value, abs=0.005)
    assert est.pool([results[0]] * 2).p_value == approx(results[0].p_value)
    with pytest.raises(mw.SpecError, match="all or none"):
        est.pool([results[0], results[1][0]])
