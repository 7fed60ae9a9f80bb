"""Default runs on real data against the best counts and least bounds that HiGHS reached."""

import numpy as np
import pytest

import matchwright as mw
from support import data_file, oracle


@pytest.mark.parametrize(
    ("name", "tol", "pairs", "bound"),
    [
        ("lalonde", 0.05, 118, 118),
        ("lalonde", 0.01, 116, 116),
        ("nsw_cps", 0.01, 185, 185),
        ("rhc", 0.1, 2086, 2088),
        ("rhc", 0.05, 1944, 1946),
        ("rhc", 0.01, 1765, 1769),
    ],
)
def test_cardinality(name, tol, pairs, bound):
    roles = ["RHC", "survival"] if name == "rhc" else ["treat", "re78"]
    study = mw.Study(data_file(name), roles[0])
    frame = study.data.rename(columns={roles[0]: "z"})
    design = mw.Cardinality([mw.MeanBalance(study.data.columns.drop(roles), tol)])
    match = mw.solve(design, study)
    assert 0.998 * pairs <= match.objective <= match.bound <= bound
    assert match.bound >= pairs
    assert pairs < bound or (match.objective, match.status) == (pairs, "optimal")
    assert oracle.holds(design, frame, match.matched_data().index)


def assert_valid(match, treatment):
    frame, data = match.study.data.rename(columns={treatment: "z"}), match.matched_data()
    design = match.formulation
    assert oracle.holds(design.clusters, oracle.cluster_table(frame, "school"), data["school"])
    pairs = [pair.index for _, pair in data.groupby("cluster_pair")]
    z = frame["z"].to_numpy() == 1
    masks = np.array([frame.index.isin(pair) for pair in pairs])
    assert oracle.allowed(design.units, frame, masks * z * 1.0, masks * ~z * 1.0).diagonal().all()


def test_high_school_and_beyond(hsb_match):
    assert 0.98 * 614 <= hsb_match.objective <= 624
    assert 614 <= hsb_match.bound <= 640
    assert hsb_match.cluster_pairs["n_pairs"].sum() == hsb_match.objective == hsb_match.n_control
    frame = hsb_match.study.data.rename(columns={"sector": "z"})
    schools = frame.groupby("school").mean()
    assert oracle.holds(hsb_match.formulation.clusters, schools, hsb_match.matched_data()["school"])


def test_dynamic_beats_myopic(hsb_match):
    design = hsb_match.formulation
    myopic = mw.solve(
        mw.Multilevel(design.units, design.clusters, strategy="myopic"), hsb_match.study
    )
    assert myopic.objective < hsb_match.objective <= myopic.bound
    assert len(myopic.cluster_pairs) >= len(hsb_match.cluster_pairs)


def test_three_regions_of_the_voucher_study():
    study, design = mw.instances.load("voucher")
    frame = study.data.query("region >= 4")
    match = mw.solve(design, mw.Study(frame, "private", cluster="school"))
    assert match.gap < 0.1
    assert_valid(match, "private")
