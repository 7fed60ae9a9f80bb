"""The weights that matched sets give, and reading sets of several groups."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw
from matchwright.cli import main
from matchwright.estimators import matching_effect

NEAR, GROUPS = mw.Mahalanobis(["x"]), ["a", "b", "c"]


@pytest.fixture
def frame():
    rng, n = np.random.default_rng(0), 240
    x, school = rng.normal(size=n), np.arange(n) % 12
    return pd.DataFrame(
        {
            "x": x,
            "y": x + rng.normal(size=n),
            "w": rng.lognormal(size=n),
            "school": school,
            "z": school < 4,
            "arm": rng.choice(GROUPS, n),
        }
    )


def mean_of(rows):
    return np.average(rows["y"], weights=rows["weights"])


@pytest.mark.parametrize(
    "design",
    [
        mw.OptimalMatch(NEAR, ratio=2),
        mw.OptimalMatch(NEAR, ratio=(1, 3), n_controls=120),
        *(mw.FullMatch(NEAR, estimand=estimand) for estimand in ("ATT", "ATC", "ATE")),
        *(mw.NearestNeighbors(NEAR, 2, estimand=estimand) for estimand in ("ATT", "ATC", "ATE")),
        mw.Multilevel(mw.OptimalSubset(NEAR), mw.Cardinality([])),
    ],
)
def test_every_unit_keeps_its_own_sampling_weight(design, frame):
    roles = {"cluster": "school"} if design.depth else {}
    plain, match = (mw.solve(design, mw.Study(frame, "z", weights=w, **roles)) for w in (None, "w"))
    data = match.matched_data()
    assert np.allclose(data["weights"], plain.matched_data()["weights"] * data["w"])
    treated, controls = data[data["z"]], data[~data["z"]]
    assert matching_effect(match, "y", None).estimate == approx(
        mean_of(treated) - mean_of(controls)
    )
    assert match.balance("y").loc["y", "mean_control_after"] == approx(mean_of(controls))


def test_dropping_missing_outcomes_keeps_the_own_weights():
    frame = pd.DataFrame(
        {
            "set": [1, 1, 1, 2, 2, 2, 3, 3],
            "z": [1, 0, 0, 1, 0, 0, 1, 0],
            "y": [5, 1, np.nan, 7, 2, 4, np.nan, 9],
            "w": [1, 2, 3, 4, 5, 6, 7, 8],
        }
    )
    match = mw.Match.from_sets(mw.Study(frame, "z", weights="w"), "set")
    expected = np.average([5, 7], weights=[1, 4]) - np.average([1, 2, 4], weights=[2, 2.5, 3])
    assert matching_effect(match, "y", None, missing="drop").estimate == approx(expected)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_match_of_several_groups_is_read_back(frame, weights, tmp_path, capsys):
    design = mw.Cardinality([mw.MeanBalance("x")])
    match = mw.solve(design, mw.Study(frame, "arm", groups=GROUPS, weights=weights))
    data = match.matched_data()
    read = mw.Match.from_sets(mw.Study(data, "arm", groups=GROUPS, weights=weights), "subclass")
    read.save(tmp_path / "read.zip")
    expected = mean_of(data.query("arm == 'c'")) - mean_of(data.query("arm == 'b'"))
    found = matching_effect(mw.load(tmp_path / "read.zip"), "y", between=("c", "b"))
    assert found.estimate == approx(expected)
    assert read.balance("x")["mean_b_after"].item() == approx(
        match.balance()["mean_b_after"].item()
    )
    assert f"{match.objective} of {match.objective} c" in repr(read)

    data.to_csv(path := tmp_path / "sets.csv", index=False)
    flags = "--sets subclass --treatment arm --groups a b c --outcome y --between c b --json"
    flags += f" --sampling-weights {weights}" if weights else ""
    assert not main(["estimate", str(path), *flags.split()])
    assert json.loads(capsys.readouterr().out)["estimate"] == approx(expected)


def test_uneven_sets_of_several_groups_share_one_population():
    frame = pd.DataFrame(
        {
            "set": [1, 1, 1, 2, 2, 2, 2, 2, 3, 3],
            "arm": list("abcaabccab"),
            "y": [1.0, 2, 4, 3, 5, 9, 10, 14, 0, 0],
        }
    )
    with pytest.warns(UserWarning, match="lack of a member of some group: 1 set"):
        match = mw.Match.from_sets(mw.Study(frame, "arm", groups=GROUPS), "set")
    for between, differences in [(("b", "a"), [1, 5]), (("c", "b"), [2, 3]), (("c", "a"), [3, 8])]:
        found = matching_effect(match, "y", between=between)
        assert found.estimate == approx(np.average(differences, weights=[3, 5]))
    with pytest.raises(mw.DataError, match="a member of every group"):
        mw.Match.from_sets(mw.Study(frame.assign(set=range(10)), "arm", groups=GROUPS), "set")
