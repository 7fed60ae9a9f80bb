"""Propensity scores from a user's classifier."""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

import matchwright as mw


def test_a_classifier_is_cross_fitted_by_the_seed(people, tmp_path):
    study, columns = mw.Study(people, "z"), ["a", "b"]
    ours, theirs = (
        mw.Propensity(columns, m).logits(study.level())[0] for m in (None, LogisticRegression())
    )
    assert 0.99 < np.corrcoef(ours, theirs)[0, 1] < 1
    # A full tree knows the treatment of each unit that it has seen.
    guesses = mw.Propensity(columns, DecisionTreeClassifier()).logits(study.level())[0] > 0
    assert (guesses == people["z"]).mean() < 0.75
    design = mw.OptimalMatch(mw.Propensity(columns, LogisticRegression()))
    first, other, again = (mw.solve(design, study, seed=seed) for seed in (1, 2, 1))
    assert first.objective == again.objective != other.objective
    first.save(tmp_path / "m.zip")
