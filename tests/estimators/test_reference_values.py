"""Against R's stats, sensitivitymv, matchMulti and experiment."""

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
