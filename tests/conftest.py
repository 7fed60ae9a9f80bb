import os
import sys

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from support import problems

os.environ["MPLBACKEND"] = "agg"
os.environ.pop("MATCHWRIGHT_INSTANCES", None)


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def frame():
    return problems.units(np.random.default_rng(0), 30, 60)


@pytest.fixture
def schools():
    return problems.clustered(np.random.default_rng(0), 6, 9, sizes=(8, 20))


@pytest.fixture
def design():
    return mw.Cardinality([mw.MeanBalance(["x", "y", "g"], 0.05)])


@pytest.fixture
def multilevel():
    return mw.Multilevel(
        mw.Cardinality([mw.MeanBalance(["x", "y"], 0.1)]),
        mw.Cardinality([mw.MeanBalance(["s", "r"], 0.2)]),
    )


@pytest.fixture(scope="session")
def lalonde():
    return mw.instances.load("lalonde")[0]


@pytest.fixture(scope="session")
def hsb_match():
    study, formulation = mw.instances.load("hsb")
    return mw.solve(formulation, study)


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(0), 3000
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    frame["z"], frame["g"] = 1 * (rng.logistic(size=n) < frame["a"] - 1), rng.choice(list("uv"), n)
    frame["ill"] = 1 * (rng.logistic(size=n) < frame["a"] + 0.7 * frame["z"] - 1)
    frame["y"] = frame["a"] + frame["z"] * (frame["g"] == "u") + rng.normal(size=n)
    return frame.assign(w=np.exp(0.4 * frame["b"] + rng.normal(0, 0.3, n)))
