"""Pairing units or clusters before an experiment."""

import numpy as np
import pytest
from pytest import approx

import matchwright as mw


def test_high_school_and_beyond():
    """The total is that of networkx's min_weight_matching."""
    study, _ = mw.instances.load("hsb")
    match = mw.solve(mw.Pairing(mw.Mahalanobis(["size", "acad", "discrm", "ses_mean"])), study)
    assert (match.status, len(match.cluster_pairs)) == ("optimal", 80)
    assert match.total_distance == approx(64.859716885) == match.cluster_pairs["distance"].sum()
    assert "without regard to 'sector'" in repr(match) and "not randomized" in repr(match)


def test_from_pairs_to_an_estimate(schools, tmp_path):
    frame = schools[["school", "s", "r"]]
    design = mw.Pairing(mw.Mahalanobis(["s", "size"]), [mw.Caliper("r", 3)])
    mw.solve(design, mw.Study(frame, cluster="school")).save(tmp_path / "pairs.zip")
    pairs = mw.load(tmp_path / "pairs.zip")
    assert "In no pair" in pairs.notes[0] and pairs.matched_data()["cluster_pair"].nunique() == 7
    for early in (pairs.balance, lambda: mw.estimators.paired_cluster_effect(pairs, "s")):
        with pytest.raises(mw.SpecError, match="randomize"):
            early()
    trial = mw.randomize(pairs, 1)
    data = trial.matched_data()
    assert (data.groupby(["cluster_pair", "treated"])["school"].nunique().unstack() == 1).all(
        axis=None
    )
    assert "size" in trial.balance(level="cluster").index and "worst" in repr(trial)
    trial = trial.join((3.0 * data["treated"]).to_frame("y"))
    assert mw.estimators.paired_cluster_effect(trial, "y").estimate == approx(3)
    shuffled = mw.solve(design, mw.Study(frame.sample(frac=1, random_state=0), cluster="school"))
    assert mw.randomize(shuffled, 1).cluster_pairs.equals(trial.cluster_pairs)
    first = pairs.cluster_pairs["treated"]
    kept = [first.isin(mw.randomize(pairs, s).cluster_pairs["treated"]) for s in range(100)]
    assert np.abs(np.mean(kept, axis=0) - 0.5).max() < 0.2
    with pytest.raises(mw.SpecError, match="no treatment yet"):
        mw.randomize(trial, 2)
    with pytest.raises(mw.DataError, match="column="):
        mw.randomize(pairs, 2, column="s")


def test_what_pairing_refuses(frame):
    with pytest.raises(mw.SpecError, match="cannot honour MeanBalance"):
        mw.Pairing(mw.Euclidean("x"), [mw.MeanBalance("x")])
    with pytest.raises(mw.SpecError, match="'highs'"):
        mw.solve(mw.Pairing(mw.Euclidean("x")), mw.Study(frame), solver="ortools")
    with pytest.raises(mw.DataError, match="symmetric"):
        mw.solve(mw.Pairing(mw.Precomputed([[0, 1], [2, 0]])), mw.Study(frame[:2]))
