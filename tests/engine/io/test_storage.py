import datetime
import decimal
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import matchwright as mw
from support import SAMPLES


def round_trip(match, path):
    match.save(path)
    loaded = mw.load(path)
    pd.testing.assert_frame_equal(loaded.study.data, match.study.data, check_exact=True)
    pd.testing.assert_frame_equal(loaded.matched_data(), match.matched_data(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.pairs, match.pairs, check_exact=True)
    assert repr(loaded) == repr(match)
    return loaded


def test_a_multilevel_match_comes_back_whole(hsb_match, tmp_path):
    loaded = round_trip(hsb_match, tmp_path / "m")
    assert loaded.formulation == hsb_match.formulation
    assert loaded.cluster_pairs.equals(hsb_match.cluster_pairs)


@pytest.mark.parametrize("index", [None, "when", ["g", "x"], "band_id"])
def test_every_dtype_and_index_comes_back(frame, design, tmp_path, index):
    n = len(frame)
    when = pd.date_range("2020-03-20", periods=n, tz="Europe/Oslo")
    odd = [
        1,
        "1",
        None,
        np.nan,
        pd.NA,
        (1, 2),
        datetime.date(2020, 1, 2),
        decimal.Decimal("1.10"),
        b"x",
    ]
    frame = frame.assign(
        when=when,
        naive=when.tz_localize(None),
        span=when - when[0],
        month=when.tz_localize(None).to_period("M"),
        band=pd.cut(frame["x"], 3),
        band_id=pd.Categorical([f"{k:03}" for k in range(n)]),
        count=frame["k"].astype("Int16").mask(frame["b"] == 1),
        truth=pd.array([True, None, False] * 30),
        text=pd.array(["=1", None, "ø"] * 30, dtype="string"),
        plain=frame["g"].mask(frame["b"] == 1),
        odd=pd.Series(odd * 10, dtype=object),
        small=frame["x"].astype("float32"),
    ).rename(columns={"w": 5})
    frame = frame if index is None else frame.set_index(index, drop=False)
    round_trip(mw.solve(design, mw.Study(frame, "z")), tmp_path / "m")


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, pd.DataFrame])
def test_a_precomputed_distance_is_saved(tmp_path, kind):
    study = mw.Study(pd.DataFrame({"z": [1, 0, 0]}, index=[0, 1, 2]), "z")
    matrix = kind([[3.0, 2.0]])
    if kind is pd.DataFrame:
        matrix.columns = [1, 2]
    loaded = round_trip(mw.solve(mw.Cardinality([], mw.Precomputed(matrix)), study), tmp_path / "m")
    assert mw.solve(loaded.formulation, loaded.study).pairs.equals(loaded.pairs)


def test_format_version_1_opens():
    match = mw.load(SAMPLES / "match-v1.zip")
    assert (match.status, match.objective, match.bound) == ("optimal", 2, 2)
    assert match.pairs[["treated", "control"]].values.tolist() == [["a", "e"], ["b", "d"]]
    assert match.cluster_pairs.values.tolist() == [[1, 3, 2]]
    assert match.matched_data()["x"].tolist() == [1.0, 2.0, 2.0, 1.0]
    assert match.unmatched_strata["stratum"].tolist() == ["region=south"]
    assert match.formulation.units == mw.Cardinality([mw.MeanBalance("x", 0.1)])


def test_a_failed_save_leaves_the_old_file(frame, design, tmp_path, monkeypatch):
    path, match = tmp_path / "m", mw.solve(design, mw.Study(frame, "z"))
    path.write_text("old")
    with pytest.raises(mw.DataError, match="'thing' cannot be saved"):
        match.join(pd.DataFrame({"thing": [object()]})).save(path)

    def disk_full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", disk_full)
    with pytest.raises(mw.DataError, match="No space"):
        match.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_foreign_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "m"
    for content in (b"text", (SAMPLES / "match-v1.zip").read_bytes()[:-200]):
        path.write_bytes(content)
        with pytest.raises(mw.DataError, match="not a saved match"):
            mw.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("match.json", json.dumps({"format": "matchwright.match", "version": 99}))
    with pytest.raises(mw.DataError, match=r"version 99.*Upgrade"):
        mw.load(path)


def test_format_1_with_replacement_and_imputation():
    match = mw.load(SAMPLES / "match-v1-neighbors.zip")
    assert match.formulation == mw.NearestNeighbors(mw.Euclidean("x"), estimand="ATE")
    assert match.study.missing == "impute" and len(match.pairs) == 7
    assert match.pairs.groupby("for_treated")["weight"].sum().tolist() == pytest.approx([4, 2])


def test_format_1_keeps_its_calipers_and_gains_its_target():
    match = mw.load(SAMPLES / "match-v1-target.zip")
    assert match.formulation.constraints[1] == mw.Caliper(mw.Euclidean("x"), 1.5, "raw")
    assert mw.estimators.matching_effect(match, "y").estimand.startswith("ATE")


def test_format_version_2_opens():
    match = mw.load(SAMPLES / "match-v2.zip")
    assert (match.n_treated, match.n_control) == (3, 2)
    assert mw.estimators.matching_effect(match, "y").estimand.startswith("ATC")
    assert match.route is None


def test_format_version_3_opens_with_its_route():
    match = mw.load(SAMPLES / "match-v3.zip")
    assert match.route == "min-cost flow: assignment on the full matrix"
    assert match.pairs.equals(mw.solve(match.formulation, match.study).pairs)
