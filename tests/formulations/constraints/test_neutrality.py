"""Designs under weighted balance do not choose units for their sampling weights."""

import itertools

import numpy as np
import pandas as pd
import pytest

import matchwright as mw

BALANCE = [mw.MeanBalance("age", 0.05)]


def survey(seed, n=1200, odds=-1.5, slope=0.5):
    """The weights have nothing to do with age or the treatment."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=n)
    return pd.DataFrame(
        {
            "age": age,
            "z": rng.logistic(size=n) < odds + slope * age,
            "two": np.where(rng.random(n) < 5 / 6, 1000.0, 5000.0),
            "skewed": rng.lognormal(0, 0.8, n),
        }
    )


def departures(match, frame, weights):
    """For each group, how many chance SDs its matched units' log weights are from the usual."""
    data, logs = match.matched_data(), np.log(frame[weights])
    for arm, rows in data.groupby("z"):
        usual = logs[frame["z"] == arm]
        yield abs(logs[rows.index].mean() - usual.mean()) / usual.std() * np.sqrt(len(rows))


@pytest.mark.parametrize("weights", ["two", "skewed"])
@pytest.mark.parametrize(
    "design",
    [
        mw.Cardinality(BALANCE),
        mw.Cardinality(BALANCE, prefer=None),
        mw.Cardinality([mw.MeanBalance("age", 0.05, target="all")], ratio=None),
    ],
)
def test_matched_units_have_the_usual_weights(design, weights):
    for seed in range(3):
        frame = survey(seed)
        match = mw.solve(design, mw.Study(frame, "z", weights=weights))
        assert max(departures(match, frame, weights)) < 2.5
        assert abs(match.balance().loc["age", "smd_after"]) <= 0.1 + 1e-8
        assert match.n_treated > 0.75 * frame["z"].sum()


def test_scarce_controls_are_not_stretched_by_their_weights():
    frame = survey(0, odds=0, slope=1.2)
    design = mw.Cardinality([mw.MeanBalance("age", 0.05, weights="skewed")])
    match = mw.solve(design, mw.Study(frame, "z"), gap=0.02)
    assert max(departures(match, frame, "skewed")) < 2.5
    for _, rows in match.matched_data().groupby("z"):
        assert abs(np.corrcoef(rows["age"], rows["skewed"])[0, 1]) < 0.1


def test_weights_that_follow_the_design_cost_no_units():
    frame = survey(1)
    frame["region"] = np.argsort(np.argsort(frame["age"] + frame["skewed"])) // 30
    frame["by_region"] = np.random.default_rng(0).lognormal(size=40)[frame["region"]]
    frame["by_age"] = np.where(frame["age"] > 0.5, 1.0, 4.0)
    for weights, rules in [("by_region", [mw.Exact("region")]), ("by_age", [])]:
        design = mw.Cardinality([mw.MeanBalance("age", 0.3), *rules])
        weighted, plain = (
            mw.solve(design, mw.Study(frame, "z", weights=w)) for w in (weights, None)
        )
        assert weighted.n_treated == plain.n_treated


def test_several_groups_balance_their_weighted_means():
    frame = survey(2, 450)
    frame["z"] = np.where(frame["z"], 2, np.arange(len(frame)) % 2)
    frame["skewed"] *= 1 + frame["z"]
    study = mw.Study(frame, "z", groups=[0, 1, 2], weights="skewed")
    match = mw.solve(mw.Cardinality(BALANCE), study)
    data = match.matched_data()
    assert np.allclose(data["weights"], data["skewed"])
    means = [np.average(rows["age"], weights=rows["skewed"]) for _, rows in data.groupby("z")]
    assert np.ptp(means) <= 0.05 * np.sqrt(frame.groupby("z")["age"].var().mean()) + 1e-8
    assert match.objective == (frame["z"] == 2).sum()
    assert max(departures(match, frame, "skewed")) < 2.5


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_among_weighted_groups_agrees_with_brute_force(seed):
    rng, arms = np.random.default_rng(seed), np.repeat([0, 1, 2], 4)
    x, w = rng.normal(size=12) + 0.5 * arms, rng.uniform(1, 4, 12)

    def is_feasible(size):
        means = [
            [np.average(x[[*own]], weights=w[[*own]]) for own in itertools.combinations(pool, size)]
            for pool in np.arange(12).reshape(3, 4)
        ]
        return any(np.ptp(three) <= 0.5 for three in itertools.product(*means))

    study = mw.Study(pd.DataFrame({"x": x, "w": w, "z": arms}), "z", groups=[0, 1, 2], weights="w")
    match = mw.solve(mw.Cardinality([mw.MeanBalance("x", 0.5, scale="raw")]), study)
    assert match.objective == max(filter(is_feasible, range(1, 5))) <= match.bound
