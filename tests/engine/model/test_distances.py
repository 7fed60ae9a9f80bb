import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import expit

import matchwright as mw

COLUMNS = ["age", "educ", "race", "married", "nodegree", "re74", "re75"]


def matrix(distance, study):
    level = study.level()
    return distance.bind(level).between(
        np.flatnonzero(level.treated), np.flatnonzero(~level.treated)
    )


def least_total(distance, study):
    costs = matrix(distance, study)
    return costs[linear_sum_assignment(costs)].sum()


def test_mahalanobis_agrees_with_optmatch(lalonde):
    assert least_total(mw.Mahalanobis(COLUMNS), lalonde) == pytest.approx(304.0422491, rel=1e-8)


def test_robust_mahalanobis_agrees_with_matchmulti(lalonde):
    race = lalonde.data["race"]
    study = mw.Study(lalonde.data.assign(hispan=race == "hispan", white=race == "white"), "treat")
    columns = [*COLUMNS[:2], "hispan", "white", *COLUMNS[3:]]
    distance = mw.Mahalanobis(columns, robust=True, squared=True)
    assert least_total(distance, study) == pytest.approx(541.6134738, rel=1e-8)


def test_total_covariance_ignores_scale_and_redundant_columns(frame):
    x = frame[["x", "y"]].to_numpy()
    expected = cdist(x[:30], x[30:], "mahalanobis", VI=np.linalg.inv(np.cov(x.T)))
    data = frame.assign(x=frame["x"] * 1e-9, both=frame["x"] + frame["y"], one=0.1)
    distance = mw.Mahalanobis(["x", "y", "both", "one"], covariance="total")
    assert np.allclose(matrix(distance, mw.Study(data, "z")), expected)


def test_propensity_solves_the_likelihood_equations(lalonde):
    logit = mw.Propensity(COLUMNS).bind(lalonde.level()).coordinates[:, 0]
    x = pd.get_dummies(lalonde.data[COLUMNS]).astype(float)
    assert np.allclose((lalonde.data["treat"] - expit(logit)) @ (x / x.std()), 0, atol=1e-5)
    assert np.allclose(x @ np.linalg.lstsq(x, logit, rcond=None)[0], logit)


def test_separation_is_refused(frame):
    with pytest.raises(mw.DataError, match="separate"):
        matrix(mw.Propensity("x"), mw.Study(frame.assign(x=frame["x"] + 20 * frame["z"]), "z"))


def test_precomputed_by_label_by_position_and_sparse():
    study = mw.Study(pd.DataFrame({"z": [1, 0, 1, 0]}, index=["d", "c", "b", "a"]), "z")
    values = np.array([[0.0, 2.0], [np.inf, 4.0]])
    by_id = values[::-1, ::-1]
    labelled = pd.DataFrame(values, ["d", "b"], ["c", "a"]).iloc[::-1]
    stored = sparse.csr_array(([0.0, 2.0, 4.0], ([0, 0, 1], [0, 1, 1])))
    for given in (values, labelled, stored):
        assert np.array_equal(matrix(mw.Precomputed(given), study), by_id)
    for given, message in [(values[:1], "shape"), (labelled.T, "no row"), (-values, "negative")]:
        with pytest.raises(mw.DataError, match=message):
            matrix(mw.Precomputed(given), study)
