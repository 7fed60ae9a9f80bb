import itertools

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from statsmodels.stats.power import TTestPower

import matchwright as mw
from matchwright import estimators as est
from support.trials import matched, trial


@pytest.fixture
def frame():
    return trial(np.random.default_rng(0), 12, effect=1)


def test_unbiased_with_an_upper_bound_for_the_variance_over_all_assignments():
    rng = np.random.default_rng(1)
    frame = trial(rng, 5, sizes=(4, 5))
    gains, found = rng.normal(1, 1, len(frame)), []
    for flips in itertools.product([0, 1], repeat=5):
        z = frame["z"] ^ np.array(flips)[frame["set"]]
        found.append(
            est.paired_cluster_effect(matched(frame.assign(z=z, y=frame["y"] + z * gains)), "y")
        )
    estimates = [one.estimate for one in found]
    assert np.mean(estimates) == approx(gains.mean())
    assert np.mean([one.std_error**2 for one in found]) > np.var(estimates)
    assert "upper bound" in repr(found[0])


def test_equal_weights_are_a_paired_t_test(frame):
    means = frame.pivot_table("y", "set", "z")
    expected = stats.ttest_rel(means[1], means[0])
    found = est.paired_cluster_effect(matched(frame), "y", "UATE", weights="equal", level=0.9)
    assert (found.ci_low, found.ci_high) == approx(expected.confidence_interval(0.9))
    assert found.p_value == approx(expected.pvalue) and not found.notes
    assert est.pair_effects(matched(frame), "y")["estimate"].to_numpy() == approx(
        means[1] - means[0]
    )


def test_groups_span_the_harmonic_and_the_design_estimator(frame):
    match = matched(frame.assign(everyone=1))
    harmonic = est.paired_cluster_effect(match, "y", weights="harmonic").estimate
    for groups in ("everyone", 1):
        assert est.paired_cluster_effect(match, "y", groups=groups).estimate == approx(harmonic)
    apart, design = (est.paired_cluster_effect(match, "y", groups=g) for g in ("set", None))
    assert (apart.estimate, apart.std_error) == approx((design.estimate, design.std_error))
    with pytest.raises(mw.DataError, match="constant within pairs"):
        est.paired_cluster_effect(match, "y", groups="z")


def test_a_mixture_finds_groups_that_are_far_apart():
    frame = trial(np.random.default_rng(2), 30).assign(kind=lambda d: d["set"] % 2)
    match = matched(frame.assign(y=frame["y"] + 30 * frame["z"] * frame["kind"]))
    fitted, given = (est.paired_cluster_effect(match, "y", groups=g) for g in ("auto", "kind"))
    assert fitted.details["groups"] == 2 and fitted.estimate == approx(given.estimate)


def test_subgroups(frame):
    frame = frame.assign(half=np.where(frame["x"] > 0.8, "high", "low"))
    frame.loc[0, "half"] = "alone"
    table = est.subgroup_effects(matched(frame), "y", "half")
    with pytest.warns(UserWarning, match="Left out"):
        expected = est.paired_cluster_effect(matched(frame.query("half == 'high'")), "y")
    assert table.loc["high", "std_error"] == approx(expected.std_error)
    assert "dropped" in table.loc["high", "notes"] and "no set" in table.loc["alone", "notes"]


def test_a_lost_cluster_drops_its_pair(frame):
    expected = est.paired_cluster_effect(matched(frame.query("set != 3")), "y").estimate
    blank = frame.assign(y=frame["y"].where(frame["school"] != 7))
    for data in (blank, blank.dropna()):
        with pytest.warns(UserWarning, match=r"clusters \(school\) [67]"):
            assert est.paired_cluster_effect(matched(data), "y").estimate == approx(expected)
    blank.loc[0, "y"] = np.nan
    with pytest.raises(mw.DataError, match=r"'y' in 1 .*missing='drop'"):
        est.paired_cluster_effect(matched(blank), "y")


def test_one_pair_and_a_constant_outcome(frame):
    assert est.paired_cluster_effect(matched(frame.query("set == 0")), "y").ci_high == np.inf
    found = est.paired_cluster_effect(matched(frame.assign(y=0.1)), "y")
    assert (found.estimate, found.std_error, found.p_value) == (0, 0, 1)
    with pytest.raises(mw.DataError, match="do not vary"):
        est.relative_efficiency(matched(frame.assign(y=0.1)), "y")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "PATE"}, "population="),
        ({"population": "one"}, "only for CATE and PATE"),
        ({"estimand": "CATE", "population": "one"}, "no smaller than its sample"),
        ({"received": "one"}, "no compliers"),
        ({"received": "x"}, "0 or 1"),
        ({"groups": 9}, "too many"),
        ({"level": 95}, "level is 95"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(mw.MatchError, match=message):
        est.paired_cluster_effect(matched(frame.assign(one=1)), "y", **options)


def test_planning():
    assert est.power(1, 20, sd=2) == approx(TTestPower().power(0.5, 20, 0.05))
    assert est.power(0, 5) == approx(0.05) and est.power(1e6, 3) == approx(1)
    sampled = {"cluster_size": 10, "variance_ratio": 30}
    assert est.power(1, 20, **sampled) == approx(est.power(0.5, 20))
    needed = est.pairs_needed(0.4, 0.9, **sampled)
    assert est.power(0.4, needed - 1, **sampled) < 0.9 <= est.power(0.4, needed, **sampled)
    assert est.power(est.detectable_effect(7, sd=3), 7, sd=3) == approx(0.8)
    assert est.break_even_correlation(3) == approx(0.56, abs=0.005)
    with pytest.raises(mw.SpecError, match="No feasible trial"):
        est.pairs_needed(0)
