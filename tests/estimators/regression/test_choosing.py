"""Choosing covariates with the lasso."""

import pytest

import matchwright as mw
from matchwright import estimators as est


def test_the_lasso_says_that_it_reads_the_outcome(people):
    study = mw.Study(people.assign(y=people["y"] + people["a"] * people["b"]), "z")
    with pytest.warns(UserWarning, match="reading the outcome 'y'"):
        chosen = est.choose_covariates(study, "y", ["a", "b", "g"], second_order=True)
    assert {"a", "a:b"} <= set(chosen) and len(chosen) < 8
    assert mw.solve(mw.OptimalMatch(mw.Mahalanobis(chosen)), study).status == "optimal"
