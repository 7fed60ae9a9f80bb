"""Against R's stats, sensitivitymv, matchMulti, experiment, Matching, lme4 and Interference."""

import pytest
from pytest import approx

import matchwright as mw
from matchwright import estimators as est
from support import reference_file


def sets(name, treatment, cluster=None):
    return mw.Match.from_sets(mw.Study(reference_file(name), treatment, cluster=cluster), "pair")


def test_lalonde_pairs():
    match = sets("reference/lalonde_pairs.csv", "treat")
    assert est.randomization_test(match, "re78").p_value == approx(0.1952126354, rel=1e-8)
    table = est.sensitivity_table(match, "re78", [1, 1.2, 1.5], scores="raw")
    assert table["p_value"].tolist() == approx([0.1276349827, 0.3863196064, 0.7725486927], rel=1e-8)


def test_hsb_school_pairs():
    match = sets("reference/hsb_school_pairs.csv", "sector", "school")
    options = {"scores": "pair_ranks", "method": "normal"}
    for changes, p_value in [
        ({}, 1.289728668e-08),
        ({"weights": "size"}, 1.582614473e-08),
        ({"gamma": 1.5}, 8.341941817e-06),
        ({"gamma": 2}, 0.0002159583544),
        ({"gamma": 3}, 0.00565160748),
    ]:
        found = est.randomization_test(match, "mathach", **options, **changes)
        assert found.p_value == approx(p_value, rel=1e-6)
    found = est.hodges_lehmann(match, "mathach", **options)
    assert (found.estimate, found.ci_low, found.ci_high) == approx((2.875, 2.085, 3.660), abs=0.01)


@pytest.mark.parametrize(
    ("options", "estimate", "error"),
    [
        ({}, 0.04578588757, 0.05309394432),
        ({"weights": "harmonic"}, 0.03317525039, 0.06011822843),
        ({"estimand": "PATE", "population": "population"}, 0.05547648943, 0.06501704943),
        ({"received": "received"}, 0.05821181975, 0.06684253734),
    ],
)
def test_awards_pairs(options, estimate, error):
    match = sets("reference/awards_pairs.csv", "treated", "school_id")
    found = est.paired_cluster_effect(match, "Bagrut_status", **options)
    assert (found.estimate, found.std_error) == approx((estimate, error), rel=1e-8)
    assert est.relative_efficiency(match, "Bagrut_status") == approx(1.441184719, rel=1e-8)


def test_a_set_of_three_schools_is_named():
    match = sets("data/awards.csv", "treated", "school_id")
    with pytest.raises(mw.DataError, match=r"pair 7 holds 3 clusters.*randomization_test"):
        est.paired_cluster_effect(match, "Bagrut_status")
    assert 0 < est.randomization_test(match, "Bagrut_status").p_value < 1


@pytest.mark.parametrize(
    ("estimand", "k", "estimate", "error"),
    [
        ("ATT", 1, 262.2400783, 1252.830443),
        ("ATT", 3, 1111.568527, 988.9875777),
        ("ATE", 3, -266.8594892, 853.2490289),
    ],
)
def test_lalonde_neighbors(lalonde, estimand, k, estimate, error):
    columns = ["age", "educ", "race", "married", "nodegree", "re74", "re75"]
    design = mw.NearestNeighbors(mw.Mahalanobis(columns, covariance="total"), k, estimand)
    found = est.matching_effect(mw.solve(design, lalonde), "re78", None, "abadie_imbens")
    assert (found.estimate, found.std_error) == approx((estimate, error), rel=1e-8)


VACCINE = {
    "covariate": [
        [0.3351612934, 0.2566575128, 0.1986214126],
        [0.1823737846, 0.1312938892, 0.09046752365],
        [0.02045086865, 0.0167113312, 0.01938797164],
        [0.02456478817, 0.0173529125, 0.01973432584],
    ],
    "bernoulli": [
        [0.3305407471, 0.2541755747, 0.1994109524],
        [0.179993154, 0.132373854, 0.0918971505],
        [0.02050755312, 0.01691474711, 0.02002395823],
        [0.02463412676, 0.01750764154, 0.02038412704],
    ],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("allocation", VACCINE)
def test_vaccinesim(allocation):
    study = mw.Study(reference_file("data/vaccinesim.csv"), "A", cluster="group")
    arguments = study, "Y", ["X1", "X2"], [0.3, 0.45, 0.6], allocation
    fitted = est.interference_effects(*arguments)
    model = fitted.propensity
    found = model.intercept, *model.coefficients.values(), model.intercept_sd
    assert found == approx((-0.6671983568, -0.03279897172, 0.1997900282, 0.6500977294), rel=1e-4)
    means = fitted.potential_outcomes.pivot(index="alpha", columns="treatment", values="estimate")
    known = est.interference_effects(*arguments, model)
    found = means[0], means[1], fitted.direct["std_error"], known.direct["std_error"]
    for ours, theirs in zip(found, VACCINE[allocation], strict=True):
        assert ours.tolist() == approx(theirs, rel=1e-3)
