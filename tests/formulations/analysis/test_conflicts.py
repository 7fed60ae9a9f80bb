"""Explaining an infeasible design."""

from dataclasses import replace

import pandas as pd
import pytest
from pytest import approx

import matchwright as mw


def test_a_conflict_and_the_least_that_mends_it():
    """Control 1 is 0.3 off on a, and control 2 is 5 off on b."""
    study = mw.Study(pd.DataFrame({"z": [1, 0, 0], "a": [0, 0.3, 0], "b": [0, 0, 5], "c": 1}), "z")
    rule = mw.MeanBalance(["c", "a", "b"], 0.1, scale="raw")
    for design in (mw.Cardinality([rule]), mw.OptimalMatch(mw.Euclidean("a"), [rule])):
        with pytest.raises(mw.InfeasibleError, match="explain"):
            mw.solve(design, study)
        found = mw.explain(design, study)
        assert found.conflict == ["MeanBalance(a)", "MeanBalance(b)"] and "from 0.1" in repr(found)
        assert found.remedies["needed"].tolist() == approx([0.3, 5, 3], rel=0.02)
        assert mw.solve(found.design, study).pairs["control"].item() == 1
    assert (
        mw.explain(replace(design, constraints=mw.Exact(["a", "b"])), study)
        .remedies["needed"]
        .isna()
        .all()
    )
    assert "even without constraints" in repr(mw.explain(replace(design, ratio=3), study))
    assert not mw.explain(replace(design, constraints=()), study).conflict
