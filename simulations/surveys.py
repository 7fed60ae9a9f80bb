"""Bias and coverage of default 95% intervals under sampling weights.

python simulations/surveys.py [REPLICATIONS [DESIGN ...]]

Treatment depends on the covariates `a` and `b` alone. The outcome and the effect also depend on
`u`, which no design sees. Since `u` is independent of the covariates, the true effect is the same
in every population that is defined by them, and any choice of units by their weights shows as bias.
"""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import matchwright as mw
from matchwright import estimators as est

X = ["a", "b"]
NEAR, SCORE = mw.Mahalanobis(X), mw.Propensity(X)
EFFECT = 1.5
POPULATION, SAMPLE, CLUSTERS = 12_000, 900, 18
# Searches stop at about their first match, since the last few units take nearly all of their time.
GAP = 1.0

# What the chance of being sampled is proportional to.
SCHEMES = {
    "Stratum": lambda p: np.where(p["u"] > 0, 5.0, 1.0),
    "Outcome": lambda p: np.where(p["y"] > 1, 3.0, 1.0),
    "Treatment and stratum": lambda p: np.where(p["z"] & (p["u"] > 0), 3.0, 1.0),
    "Covariate": lambda p: np.where(p["a"] > 0, 3.0, 1.0),
    "Treatment": lambda p: np.where(p["z"], 1.6, 1.0),
    "Treatment and covariate": lambda p: np.where(p["z"] == (p["a"] > 0), 2.5, 1.0),
    "Skewed": lambda p: np.exp(0.7 * p["u"].clip(-2.5, 2.5) + 0.2 * p["b"]),
}


def draw(rng, scheme, odds=-1.4, slope=0.5, clustered=False):
    """A sample with its weights `w`."""
    people = pd.DataFrame(rng.normal(size=(POPULATION, 3)), columns=[*X, "u"])
    people["school"] = rng.integers(CLUSTERS, size=POPULATION)
    if clustered:
        people["z"] = people["school"] % 3 == 0
        people["a"] += slope * people["z"]
    else:
        index = slope * (people["a"] + 0.5 * people["b"])
        people["z"] = rng.logistic(size=POPULATION) < odds + index
    untreated = people["a"] + 0.5 * people["b"] - people["u"] + rng.normal(size=POPULATION)
    people["y"] = untreated + people["z"] * (EFFECT + 0.5 * people["u"])
    chance = SCHEMES[scheme](people)
    chance = np.minimum(chance * SAMPLE / chance.sum(), 1)
    return people.assign(w=1 / chance)[rng.random(POPULATION) < chance]


def solved(design, frame, treatment="z", **roles):
    study = mw.Study(frame, treatment, weights="w", **roles)
    return mw.solve(design, study, gap=GAP, workers=1, progress=False)


def plain(design, **population):
    def analysis(rng, scheme):
        roles = {"cluster": "school"} if population.get("clustered") else {}
        match = solved(design, draw(rng, scheme, **population), **roles)
        return match, est.matching_effect(match, "y")

    return analysis


def missing_outcomes(rng, scheme):
    frame = draw(rng, scheme, odds=-2.0)
    frame["y"] = frame["y"].mask(rng.random(len(frame)) < 0.15)
    match = solved(mw.OptimalMatch(NEAR, ratio=2), frame)
    return match, est.matching_effect(match, "y", missing="drop")


def imported(rng, scheme):
    data = solved(mw.OptimalMatch(NEAR), draw(rng, scheme)).matched_data()
    study = mw.Study(data[[*X, "z", "y", "w", "subclass"]], "z", weights="w")
    match = mw.Match.from_sets(study, "subclass")
    return match, est.matching_effect(match, "y", covariates=X)


def three_groups(rng, scheme):
    frame = draw(rng, scheme, odds=-0.9)
    frame["arm"] = np.where(frame["z"], 2, rng.logistic(size=len(frame)) < 0.5 * frame["b"])
    match = solved(mw.Cardinality([mw.MeanBalance(X)]), frame, "arm", groups=[0, 1, 2])
    return match, est.matching_effect(match, "y", between=(2, 1))


BALANCE = [mw.MeanBalance(X)]
DESIGNS = {
    "Pairs": plain(mw.OptimalMatch(NEAR)),
    "Pairs, ATC": plain(mw.OptimalMatch(NEAR, estimand="ATC"), odds=1.4),
    "1:2, missing outcomes": missing_outcomes,
    "Full": plain(mw.FullMatch(SCORE)),
    "Full, ATE": plain(mw.FullMatch(SCORE, estimand="ATE")),
    "Neighbours": plain(mw.NearestNeighbors(NEAR)),
    "Neighbours, ATE": plain(mw.NearestNeighbors(NEAR, estimand="ATE")),
    "Imported pairs": imported,
    "Pairs with MeanBalance": plain(mw.OptimalMatch(NEAR, BALANCE), odds=-1.8),
    "Cardinality": plain(mw.Cardinality(BALANCE)),
    "Cardinality, no preference": plain(mw.Cardinality(BALANCE, prefer=None)),
    "Cardinality, scarce controls": plain(mw.Cardinality(BALANCE), odds=-0.3, slope=1.0),
    "Profile": plain(mw.Cardinality([mw.MeanBalance(X, 0.05, target="all")], ratio=None)),
    "Three groups": three_groups,
    "Multilevel": plain(mw.Multilevel(mw.OptimalSubset(NEAR), mw.Cardinality([])), clustered=True),
    "Multilevel with MeanBalance": plain(
        mw.Multilevel(mw.Cardinality(BALANCE), mw.Cardinality([])), clustered=True
    ),
    "Multilevel, overall": plain(
        mw.Multilevel(mw.Cardinality([]), mw.Cardinality([]), overall=BALANCE), clustered=True
    ),
}


def replicate(design, scheme, seed):
    rng = np.random.default_rng([seed, *design.encode(), *scheme.encode()])
    match, found = DESIGNS[design](rng, scheme)
    return {
        "design": design,
        "scheme": scheme,
        "bias": found.estimate - EFFECT,
        "covers": 100.0 * (found.ci_low <= EFFECT <= found.ci_high),
        "noted": 100.0 * any("MeanBalance" in note for note in match.notes),
    }


def simulate(replications, designs=tuple(DESIGNS), schemes=tuple(SCHEMES), workers=1):
    """The bias, the percent of intervals that cover, and of matches that advise MeanBalance."""
    runs = Parallel(workers)(
        delayed(replicate)(design, scheme, seed)
        for design in designs
        for scheme in schemes
        for seed in range(replications)
    )
    return pd.DataFrame(runs).groupby(["design", "scheme"], sort=False).mean()


if __name__ == "__main__":
    table = simulate(int(sys.argv[1]) if sys.argv[1:] else 7, sys.argv[2:] or tuple(DESIGNS))
    for figure, digits in (("bias", 2), ("covers", 0), ("noted", 0)):
        wide = table[figure].unstack(sort=False)
        wide["All"] = wide.mean(axis=1)
        wide.loc["All"] = wide.mean()
        print(f"\n{figure}\n{wide.round(digits).to_string()}")
