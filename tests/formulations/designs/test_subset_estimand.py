"""`OptimalSubset` for the effect on the controls."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright.engine.model.spec import from_data

NEAR = mw.Euclidean("x")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    z = np.arange(70) < 45
    return pd.DataFrame({"z": z, "x": rng.normal(size=70) + z, "y": rng.normal(size=70)})


@pytest.mark.parametrize(
    "options",
    [{}, {"ratio": 2}, {"ratio": (1, 3)}, {"n_pairs": 7}, {"penalty": 0.05, "min_pairs": 0.5}],
)
def test_it_is_the_design_with_the_groups_swapped(frame, options):
    design = mw.OptimalSubset(NEAR, [mw.Caliper("x", 0.2, scale="raw")], **options)
    ours = mw.solve(replace(design, estimand="ATC"), mw.Study(frame, "z"))
    theirs = mw.solve(design, mw.Study(frame, "z", treated=False))
    assert (ours.n_control, ours.n_treated) == (theirs.n_treated, theirs.n_control)
    assert ours.objective == pytest.approx(theirs.objective)
    assert (ours.matched_data().query("~z")["weights"] == 1).all()
    effect, swapped = (mw.estimators.matching_effect(match, "y") for match in (ours, theirs))
    assert effect.estimand.startswith("ATC") and f"{ours.n_control} matched" in effect.estimand
    assert effect.estimate == pytest.approx(-swapped.estimate)


def test_it_is_read_from_a_design_table_and_saved(frame, tmp_path):
    distance = {"type": "Euclidean", "columns": "x"}
    table = {"type": "OptimalSubset", "distance": distance, "n_pairs": 9, "estimand": "ATC"}
    design = from_data(table, "design", id)
    assert design != mw.OptimalSubset(NEAR, n_pairs=9)
    mw.solve(design, mw.Study(frame, "z")).save(tmp_path / "match.zip")
    match = mw.load(tmp_path / "match.zip")
    assert match.formulation == mw.OptimalSubset(NEAR, n_pairs=9, estimand="ATC")
    assert mw.estimators.matching_effect(match, "y").estimand.startswith("ATC")


def test_the_effect_on_everyone_is_refused():
    with pytest.raises(mw.SpecError, match="FullMatch"):
        mw.OptimalSubset(NEAR, estimand="ATE")
