"""The manual's page on DoWhy and lifelines, and that its recipe for survival is right."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw
from support import ROOT, blocks

lifelines = pytest.importorskip("lifelines", reason="needs the extra 'survival'")
pytestmark = pytest.mark.filterwarnings("ignore")


def test_the_page_runs():
    pytest.importorskip("dowhy", reason="needs the extra 'dowhy'")
    names = {}
    exec("\n".join(blocks(ROOT / "docs" / "integrations.md", "python")), names)
    assert names["estimate"].match.n_treated > 100 and list(names["cox"].params_.index) == ["treat"]


def hazard_ratio(data, **options):
    return lifelines.CoxPHFitter().fit(data, "time", "event", **options).summary.loc["z"]


def followed(rng, x, z):
    time = rng.exponential(np.exp(-x + 0.5 * z))
    return pd.DataFrame({"time": time.clip(max=2), "event": time < 2, "z": z * 1})


def test_weights_remove_the_bias_and_sets_give_the_standard_error():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)
    treated = np.tile(x[rng.logistic(size=len(x)) < x - 1], 2)
    truth = hazard_ratio(followed(rng, treated, np.arange(len(treated)) < len(treated) / 2))["coef"]
    fits = []
    for _ in range(40):
        x = rng.normal(size=400)
        frame = followed(rng, x, rng.logistic(size=400) < x - 1).assign(x=x)
        match = mw.solve(mw.FullMatch(mw.Euclidean("x")), mw.Study(frame, "z"))
        data = match.matched_data().drop(columns="x")
        fits.append(hazard_ratio(data, weights_col="weights", cluster_col="subclass", robust=True))
    fits = pd.DataFrame(fits)
    assert hazard_ratio(frame.drop(columns="x"))["coef"] > truth + 0.3
    assert fits["coef"].mean() == approx(truth, abs=3 * fits["coef"].sem())
    assert fits["se(coef)"].mean() == approx(fits["coef"].std(), rel=0.3)


def test_only_a_tight_tolerance_leaves_the_hazard_ratio_unbiased():
    rng, names = np.random.default_rng(1), ["a", "b", "c"]
    fits = {0.1: [], 0.01: []}
    for _ in range(12):
        x = pd.DataFrame(rng.normal(size=(2000, 3)), columns=names)
        risk = x.sum(axis=1).to_numpy() / 2
        frame = followed(rng, risk, np.zeros(2000, dtype=bool)).join(x)
        study = mw.Study(frame.assign(z=(rng.logistic(size=2000) < risk - 0.6) * 1), "z")
        for tol, own in fits.items():
            match = mw.solve(mw.Cardinality([mw.MeanBalance(names, tol)]), study)
            own.append(hazard_ratio(match.matched_data()[["time", "event", "z"]])["coef"])
    assert abs(np.mean(fits[0.01])) < 0.04
    assert np.mean(fits[0.1]) > np.mean(fits[0.01]) + 0.03
