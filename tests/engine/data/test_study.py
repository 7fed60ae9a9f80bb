import numpy as np
import pandas as pd
import pytest

import matchwright as mw


@pytest.mark.parametrize(
    ("change", "roles", "message"),
    [
        ({}, {"treatment": "zz"}, "no column 'zz'. Did you mean 'z'"),
        ({}, {"treatment": "g"}, "must have two values, but has 3"),
        ({}, {"treatment": "h"}, "'u', 'v'. Say which one is treated with treated="),
        ({}, {"treatment": "h", "treated": "w"}, "treated group is empty"),
        ({"z": 1}, {}, "control group is empty"),
        ({"z": 0}, {}, "treated group is empty"),
        ({"z": [np.nan] + [1] * 89}, {}, "'z' has 1 missing value"),
        ({}, {"id": "k"}, "'k' has duplicate ids"),
        ({"k": None}, {"cluster": "k"}, "'k' has 90 missing values"),
    ],
)
def test_bad_studies(frame, change, roles, message):
    with pytest.raises(mw.DataError, match=message):
        mw.Study(frame.assign(**change), **{"treatment": "z"} | roles)


def test_bad_tables(frame):
    with pytest.raises(mw.DataError, match="index has duplicate ids"):
        mw.Study(pd.concat([frame, frame]), "z")
    with pytest.raises(mw.DataError, match="no rows"):
        mw.Study(frame[:0], "z")
    with pytest.raises(mw.DataError, match="named 'x'"):
        mw.Study(frame[["z", "x", "x"]], "z")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.mask(x.index < 3), r"missing values: 'x' in 3 rows"),
        (lambda x: x.mask(x.index == 7, np.inf), "'x' is infinite in rows 7"),
        (lambda x: x.astype(str).mask(x.index == 7, "refused"), "looks numeric.*'refused'"),
    ],
)
def test_bad_covariates(frame, design, spoil, message):
    with pytest.raises(mw.DataError, match=message):
        mw.solve(design, mw.Study(frame.assign(x=spoil(frame["x"])), "z"))


def test_an_unknown_covariate_gets_the_near_name(lalonde):
    with pytest.raises(mw.DataError, match="Did you mean 'married'"):
        mw.solve(mw.Cardinality(mw.MeanBalance("maried")), lalonde)


def test_dtypes_and_codings_give_the_same_match(frame, design):
    plain = mw.solve(design, mw.Study(frame, "z")).pairs
    for change, treated in [
        ({"z": frame["z"] == 1, "x": frame["x"].astype("Float64")}, None),
        ({"z": frame["z"].map({1: "Yes", 0: "no"}), "x": frame["x"].astype(object)}, None),
        ({"z": 3 - frame["z"], "g": pd.Categorical(frame["g"], ["q", "c", "b", "a"])}, 2),
    ]:
        assert mw.solve(
            design, mw.Study(frame.assign(**change), "z", treated=treated)
        ).pairs.equals(plain)


def test_the_study_keeps_its_own_copy(frame):
    study = mw.Study(frame, "z")
    frame.loc[0, "x"] = 99
    copy = study.data
    copy.loc[1, "x"] = 99
    assert study.data["x"].max() < 99


def test_categories_that_differ_only_in_spelling_get_a_warning(frame, design):
    frame.loc[0, "g"] = "A "
    with pytest.warns(UserWarning, match="both 'A ' and 'a'"):
        mw.solve(design, mw.Study(frame, "z"))


def test_join_goes_by_id(frame):
    study = mw.Study(frame.assign(id=frame.index + 100), "z", id="id")
    joined = study.join(pd.DataFrame({"id": [102, 100], "outcome": [2.0, 0.5]})).data["outcome"]
    assert joined.dropna().to_dict() == {0: 0.5, 2: 2.0}
    for bad, message in [
        ({"id": [100, 100], "o": 1}, "duplicate"),
        ({"id": ["100"], "o": 1}, "not in the study"),
        ({"id": [100], "x": 1}, "already has 'x'"),
        ({"o": [1]}, "named 'id'"),
    ]:
        with pytest.raises(mw.DataError, match=message):
            study.join(pd.DataFrame(bad))
