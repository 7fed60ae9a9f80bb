"""Does a default 95% interval hold its stated estimand, or else carry a note?

python simulations/defaults.py [REPLICATIONS [SCENARIO ...]]

Every design meets every estimator that the manual recommends for it, in each scenario. It prints
the table of the manual, and writes every cell to defaults.csv beside this file if all were run.
That table is for the linear correction; `simulate` itself takes the default, "auto".
"""

import sys
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import matchwright as mw
from matchwright import estimators as est

X, OF_CLUSTERS = [f"x{k}" for k in range(5)], ["w0", "w1"]


@dataclass(frozen=True)
class Scenario:
    n: int = 1000
    odds: float = -1.6
    """The treatment's logit at the mean: about a fifth are treated."""
    covariates: str = "normal"
    clusters: int = 0
    whole: bool = True
    """Whether clusters are treated whole, or only differ in the share that is treated."""
    share: float = 1.0
    """Of the replications, for the slow scenarios."""


SCENARIOS = {
    "200 units": Scenario(200),
    "1,000 units": Scenario(),
    "20,000 units": Scenario(20_000, share=0.1),
    "Scarce controls": Scenario(odds=-0.5),
    "Skewed": Scenario(covariates="skewed"),
    "Categorical": Scenario(covariates="categorical"),
    "12 treated-whole clusters": Scenario(300, clusters=12),
    "60 treated-whole clusters": Scenario(900, clusters=60, share=0.5),
    "30 mixed clusters": Scenario(clusters=30, whole=False),
}


def expit(values):
    return 1 / (1 + np.exp(-values))


def covariates(rng, kind, n):
    """The columns, and the standardized scores through which they act."""
    x = rng.normal(size=(n, 5))
    if kind == "skewed":
        x[:, :2], x[:, 2] = np.exp(0.8 * x[:, :2]), rng.poisson(1.5, n)
    if kind == "categorical":
        x = rng.integers([2, 2, 3, 3, 4], size=(n, 5)).astype(float)
    frame = pd.DataFrame(x, columns=X)
    if kind == "categorical":
        frame[X[2:]] = frame[X[2:]].map(lambda code: "abcd"[int(code)])
    return frame, (x - x.mean(axis=0)) / x.std(axis=0)


def draw(rng, scenario):
    """A study in date order, with each outcome, and each unit's expected effect on it."""
    n, count = scenario.n, scenario.clusters
    frame, scores = covariates(rng, scenario.covariates, n)
    total, shared = scores.sum(axis=1), np.zeros(n)
    z = rng.random(n) < expit(scenario.odds + 0.3 * total)
    if count:
        cluster = np.sort(
            np.r_[np.arange(4 * count) % count, rng.integers(count, size=n - 4 * count)]
        )
        w = rng.normal(size=(count, 2))
        lean = 0.4 * w.sum(axis=1) + rng.logistic(size=count)
        z = rng.random(n) < expit(scenario.odds + 0.3 * total + 0.4 * lean[cluster])
        if scenario.whole:
            z = (lean > np.quantile(lean, 2 / 3))[cluster]
            frame[X] += 0.15 * z[:, None]
            total = frame[X].sum(axis=1).to_numpy()
        frame = frame.assign(cluster=cluster, w0=w[cluster, 0], w1=w[cluster, 1])
        shared = (0.3 * w.sum(axis=1) + rng.normal(0, 0.4, count))[cluster]
    # The outcome drifts with the rows, but the treatment does not.
    noise = rng.normal(size=n) + np.linspace(-1, 1, n) * (not count)
    base, curve = (
        0.5 * total + shared,
        0.15 * scores[:, 0] ** 2 + 0.15 * scores[:, 1] * scores[:, 2],
    )
    risks = expit(-1 + 0.6 * base), expit(-0.5 + 0.6 * base)
    effects = {
        "linear": 0.5,
        "curved": 0.5,
        "varying": 0.5 + 0.4 * total,
        "0/1": risks[1] - risks[0],
    }
    outcomes = {
        "linear": base + noise + 0.5 * z,
        "curved": base + curve + noise + 0.5 * z,
        "varying": base + noise + effects["varying"] * z,
        "0/1": (rng.random(n) < np.where(z, risks[1], risks[0])) * 1,
    }
    return frame.assign(z=z, **outcomes), pd.DataFrame(effects)


def designs(scenario):
    columns = X + OF_CLUSTERS * bool(scenario.clusters)
    near, score, means = mw.Mahalanobis(columns), mw.Propensity(columns), mw.MeanBalance(columns)
    if scenario.clusters and scenario.whole:
        units = mw.Cardinality([mw.MeanBalance(X[:2], 0.2)], mw.Mahalanobis(X))
        return {
            "Multilevel": mw.Multilevel(units, mw.Cardinality([mw.MeanBalance(OF_CLUSTERS, 0.3)])),
            "Multilevel by distance": mw.Multilevel(
                mw.OptimalSubset(mw.Mahalanobis(X)), mw.OptimalMatch(mw.Mahalanobis(OF_CLUSTERS))
            ),
            "NearestNeighbors": mw.NearestNeighbors(near),
        }
    levels = X[2:4] if scenario.covariates == "categorical" else [mw.Bins(x, 3) for x in X[:2]]
    return {
        "Cardinality": mw.Cardinality([means]),
        "Profile": mw.Cardinality([mw.MeanBalance(columns, target="all")], ratio=None),
        "OptimalMatch": mw.OptimalMatch(near),
        "OptimalSubset": mw.OptimalSubset(score, [mw.Caliper(score, 0.2)]),
        "RefinedBalance": mw.RefinedBalance(near, levels),
        "FullMatch": mw.FullMatch(near),
        "NearestNeighbors": mw.NearestNeighbors(near),
        "NearestNeighbors, ATE": mw.NearestNeighbors(near, estimand="ATE"),
    }


def by_means(match, outcome, effects, treated, model):
    found = est.matching_effect(match, outcome, model)
    truth = effects.mean() if found.estimand.startswith("ATE") else effects[treated].mean()
    return found.ci_low <= truth <= found.ci_high, bool(found.notes)


def by_ranks(match, outcome, effects, treated, adjust):
    truth = effects[treated].mean()
    if outcome == "varying":
        found = est.hodges_lehmann(match, outcome, adjust=adjust)
        return found.ci_low <= truth <= found.ci_high, bool(found.notes)
    # The interval is the effects that this test accepts, and one test is a hundredth of the work.
    test = est.randomization_test(match, outcome, truth, "two-sided", adjust=adjust)
    return test.p_value > 0.05, bool(test.notes)


ESTIMATORS = {
    "matching_effect": (by_means, ("linear", "curved", "varying", "0/1")),
    "ranks, adjusted": (partial(by_ranks, adjust=True), ("linear", "curved", "varying", "0/1")),
    "ranks, unadjusted": (partial(by_ranks, adjust=None), ("linear", "0/1")),
}


def replicate(name, seed, model):
    scenario, rows = SCENARIOS[name], []
    frame, effects = draw(np.random.default_rng([seed, *name.encode()]), scenario)
    study = mw.Study(frame, "z", cluster="cluster" if scenario.clusters else None)
    for label, design in designs(scenario).items():
        try:
            match = mw.solve(design, study, workers=1, progress=False)
        except mw.InfeasibleError:
            continue
        treated = match.matched_data().query("z").index
        with_sets = not label.startswith(("Profile", "Nearest"))
        for estimator, (method, outcomes) in list(ESTIMATORS.items())[: 3 if with_sets else 1]:
            method = partial(method, model=model) if method is by_means else method
            for outcome in outcomes:
                try:
                    result = method(match, outcome, effects[outcome].to_numpy(), treated)
                except (mw.DataError, mw.SpecError):  # a refusal counts as a miss with a note
                    result = False, True
                rows.append((name, label, estimator, outcome, *result))
    return rows


def simulate(replications, names=tuple(SCENARIOS), workers=1, model="auto"):
    """For each cell, the percent of intervals that cover, have a note, or miss without one."""
    tasks = [
        delayed(replicate)(name, seed, model)
        for name in names
        for seed in range(max(int(replications * SCENARIOS[name].share), 1))
    ]
    keys = ["scenario", "design", "estimator", "outcome"]
    runs = [row for rows in Parallel(workers)(tasks) for row in rows]
    runs = pd.DataFrame(runs, columns=[*keys, "covers", "noted"])
    cells = runs.assign(silent=~runs["covers"] & ~runs["noted"]).groupby(keys, sort=False)
    return (100 * cells.mean()).assign(runs=cells.size())


def summary(cells):
    """By scenario and estimator: coverage, notes in sound cells, and the cells that fall short."""
    error = 100 * np.sqrt(0.05 * 0.95 / cells["runs"])
    cells = cells.assign(
        sound=cells["covers"] >= 93,
        # More silent misses than the 7% allowed, beyond what chance gives one cell in forty.
        short=cells["silent"] > np.maximum(7, 5 + 2 * error),
    )

    def row(own):
        return pd.Series(
            {
                "cells": len(own),
                "median cover": own["covers"].median(),
                "least cover": own["covers"].min(),
                "over 97": (own["covers"] > 97).sum(),
                "silent misses": own["silent"].mean(),
                "notes where sound": own.loc[own["sound"], "noted"].mean(),
                "short": own["short"].sum(),
            }
        )

    return cells.groupby(["estimator", "scenario"], sort=False).apply(row), cells[cells["short"]]


if __name__ == "__main__":
    warnings.simplefilter("error")
    table = simulate(
        int(sys.argv[1]) if sys.argv[1:] else 150, sys.argv[2:] or tuple(SCENARIOS), -1, "linear"
    )
    if not sys.argv[2:]:
        table.round(1).to_csv(Path(__file__).with_suffix(".csv"))
    print(*(part.round(1).to_string() for part in summary(table)), sep="\n\n")
