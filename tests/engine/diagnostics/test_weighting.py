"""The note on groups that differ under their sampling weights."""

import numpy as np
import pandas as pd
import pytest

import matchwright as mw

NEAR = mw.Mahalanobis(["a", "b"])


def survey(seed):
    rng, n = np.random.default_rng(seed), 1500
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    frame["z"] = rng.logistic(size=n) < 0.4 * frame["a"] - 1.3
    return frame.assign(
        y=frame["a"] + frame["z"] + rng.normal(size=n),
        harmless=rng.lognormal(0, 1, n) * np.where(frame["a"] > 0, 3, 1) * (1 + frame["z"]),
        harmful=np.where(frame["z"] & (frame["a"] > 0), 3.0, 1.0),
    )


def advice(match):
    return [note for note in match.notes if "Under the sampling weights" in note]


@pytest.mark.parametrize(
    "design", [mw.OptimalMatch(NEAR), mw.FullMatch(NEAR), mw.NearestNeighbors(NEAR)]
)
def test_the_note_names_the_covariate_that_the_weights_pull_apart(design):
    (note,) = advice(mw.solve(design, mw.Study(survey(0), "z", weights="harmful")))
    assert "MeanBalance(['a'])" in note


def test_the_remedy_ends_the_note():
    study = mw.Study(survey(0), "z", weights="harmful")
    match = mw.solve(mw.Cardinality([mw.MeanBalance(["a"])], NEAR), study)
    assert not advice(match)
    assert abs(match.balance().loc["a", "smd_after"]) <= 0.1


def test_chance_differences_get_no_note():
    studies = (mw.Study(survey(seed), "z", weights="harmless") for seed in range(20))
    matches = [mw.solve(mw.OptimalMatch(NEAR), study) for study in studies]
    assert sum(match.balance()["smd_after"].abs().max() > 0.1 for match in matches) >= 5
    assert sum(bool(advice(match)) for match in matches) <= 1


def test_an_imported_match_is_checked_but_not_on_its_outcome():
    data = mw.solve(mw.OptimalMatch(NEAR), mw.Study(survey(0), "z")).matched_data()
    study = mw.Study(data.drop(columns="harmless"), "z", weights="harmful")
    (note,) = advice(mw.Match.from_sets(study, "subclass"))
    assert "MeanBalance(['a'])" in note
