import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw
from matchwright.engine.model import logistic

X = ["a", "b", "c"]


@pytest.fixture
def table():
    z = np.repeat([1, 0], 300)
    values = np.random.default_rng(0).normal(size=(600, 3)) + 0.8 * z[:, None]
    return pd.DataFrame(values, columns=X).assign(z=z)


def logits(table, columns=X):
    return mw.Propensity(columns).logits(mw.Study(table, "z").level())


def test_a_fit_to_skewed_and_redundant_columns_agrees_with_statsmodels(table):
    sm = pytest.importorskip("statsmodels.api")
    table = table.assign(a=1e4 * np.exp(table.a), b=table.b + 2000, d=table.c * 3 - 1)
    reference = sm.Logit(table.z, sm.add_constant(table[X])).fit(disp=0).fittedvalues
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert logits(table, [*X, "d"]).values == approx(reference.to_numpy(), abs=1e-7)


@pytest.mark.parametrize("code", [9999, 99999999, 1e14])
@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
def test_an_outlier_whose_treatment_is_certain_leaves_the_others_alone(table, code, columns):
    without = logits(table[1:])
    table.loc[0, columns] = code
    with pytest.warns(UserWarning, match="Gross outliers in 'a'"):
        found = logits(table)
    assert found.values[1:] == approx(without.values, abs=1e-6)
    assert found.values.argmax() == 0 and list(np.flatnonzero(~found.finite)) == [0]


def test_an_outlier_does_not_widen_a_caliper(table):
    score = mw.Propensity(X)
    design = mw.OptimalSubset(score, [mw.Caliper(score, 0.05)])
    without = mw.solve(design, mw.Study(table[1:], "z"))
    table.loc[0, "a"] = 99999999
    with pytest.warns(UserWarning, match="99999999"):
        match = mw.solve(design, mw.Study(table, "z"))
    assert match.n_treated == without.n_treated
    assert match.objective == approx(without.objective, rel=1e-5)


@pytest.mark.parametrize("rows", [[599], [0, 1, 598, 599]])
def test_outliers_that_flatten_a_slope_get_a_warning(table, rows):
    table.loc[rows, "a"] = 99999999
    with pytest.warns(UserWarning, match="Gross outliers in 'a'"):
        residuals = table.z - 1 / (1 + np.exp(-logits(table).values))
    assert residuals @ table[["b", "c"]].to_numpy() == approx(0, abs=1e-6)


def test_a_category_of_one_group_gets_a_warning_and_leaves_the_others_alone(table):
    table["site"] = np.where(table.index < 4, "rare", "usual")
    with pytest.warns(UserWarning, match="0 or 1 for 4 treated and 0 control units"):
        found = logits(table, [*X, "site"])
    assert found.values[4:] == approx(logits(table[4:]).values, abs=1e-6)
    assert list(np.flatnonzero(~found.finite)) == [0, 1, 2, 3]


def test_a_fit_that_stops_short_is_an_error(table, monkeypatch):
    monkeypatch.setattr(logistic, "_MOST_STEPS", 2)
    with pytest.raises(mw.DataError, match="did not converge"):
        logits(table)
