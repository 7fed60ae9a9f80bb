"""Coverage of default 95% intervals for the designs and analyses beyond a plain difference.

python simulations/analyses.py [REPLICATIONS [CELL ...]]

Each cell yields results with their true values. A test of a true hypothesis "covers" if it accepts.
"""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import matchwright as mw
from matchwright import estimators as est

X = ["a", "b", "c"]
NEAR, SCORE = mw.Mahalanobis(X), mw.Propensity(X)


def draw(rng, n=800, odds=-1.3):
    """The effect on y varies with `a`, which also raises the chance of treatment."""
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=X)
    frame["b"] = np.exp(0.6 * frame["b"])
    base = 0.5 * frame[X].sum(axis=1) - 0.6
    frame["z"] = z = rng.logistic(size=n) < odds + 0.8 * base
    frame["effect"] = 1 + 0.3 * frame["a"]
    frame["risk0"], frame["risk1"] = special.expit(base - 1), special.expit(base - 0.4)
    return frame.assign(
        y=base + frame["effect"] * z + rng.normal(size=n),
        constant=base + z + rng.standard_t(3, n),
        event=(rng.random(n) < frame["risk1"].where(z, frame["risk0"])) * 1,
        half=rng.integers(2, size=n),
    )


def solved(design, frame, **roles):
    return mw.solve(design, mw.Study(frame, "z", **roles), workers=1, progress=False)


def estimands(rng):
    frame, common = draw(rng), draw(rng, odds=1.3)
    for name, design, data, among in [
        ("One to three controls", mw.OptimalMatch(NEAR, ratio=(1, 3), n_controls=400), frame, "z"),
        (
            "Up to three in a caliper",
            mw.OptimalSubset(SCORE, [mw.Caliper(SCORE, 0.2)], ratio=(1, 3)),
            frame,
            "z",
        ),
        ("Pairs, ATC", mw.OptimalMatch(NEAR, estimand="ATC"), common, "~z"),
        ("Full, ATE", mw.FullMatch(NEAR, estimand="ATE"), frame, "z | ~z"),
        (
            "Full, ATE, with drop",
            mw.FullMatch(SCORE, [mw.Caliper(SCORE, 0.1)], estimand="ATE", drop=True),
            frame,
            "z | ~z",
        ),
    ]:
        match = solved(design, data)
        yield (
            name,
            est.matching_effect(match, "y"),
            match.matched_data().query(among)["effect"].mean(),
        )


def contrasts(rng):
    frame = draw(rng)
    risks = frame.query("z")[["risk1", "risk0"]].mean().to_numpy()
    for name, design in [
        ("pairs", mw.OptimalMatch(NEAR)),
        ("neighbours", mw.NearestNeighbors(NEAR)),
    ]:
        match = solved(design, frame)
        ratio, odds = (
            est.matching_effect(match, "event", contrast=c) for c in ("ratio", "odds_ratio")
        )
        yield f"Risk ratio, {name}", ratio, risks[0] / risks[1]
        yield f"Odds ratio, {name}", odds, np.exp(special.logit(risks[0]) - special.logit(risks[1]))
        halves = est.matching_effect(match, "y", by="half")
        yield f"Subgroup, {name}", halves[1], frame.query("z and half == 1")["effect"].mean()
        yield f"Subgroups are equal, {name}", halves, None
    test = est.randomization_test(
        solved(mw.OptimalMatch(NEAR, ratio=2), frame),
        "constant",
        1,
        "two-sided",
        scores="huber",
        adjust=True,
    )
    yield "Huber's M-test, 1:2", test, None


def sampled(rng):
    """Rural people are oversampled and score lower, and no design sees who they are."""
    population = draw(rng, 4000)
    rural = rng.random(4000) < 0.5
    population["y"] -= 2 * rural
    chance = 0.05 + 0.1 * (population["a"] > 0) + 0.25 * rural
    frame = population.assign(w=1 / chance)[rng.random(4000) < chance]
    truth = population.query("z")["effect"].mean()
    for name, design in [
        ("pairs", mw.OptimalMatch(NEAR)),
        ("full", mw.FullMatch(SCORE)),
        ("cardinality", mw.Cardinality([mw.MeanBalance(X)])),
    ]:
        match = solved(design, frame, weights="w")
        yield f"Sampling weights, {name}", est.matching_effect(match, "y"), truth


def imputed(rng):
    frame = draw(rng)
    absent = rng.random(len(frame)) < 0.3
    terms = frame[["a", "b", "z", "y"]].assign(one=1, za=frame["z"] * frame["a"]).to_numpy(float)
    found = []
    for _ in range(5):
        rows = rng.choice(np.flatnonzero(~absent), (~absent).sum())
        beta, squares = np.linalg.lstsq(terms[rows], frame["c"].to_numpy()[rows])[:2]
        drawn = rng.normal(terms @ beta, np.sqrt(squares[0] / len(rows)))
        match = solved(mw.OptimalMatch(NEAR), frame.assign(c=frame["c"].mask(absent, drawn)))
        found.append(est.matching_effect(match, "y"))
    yield "Five imputations, pooled", est.pool(found), frame.query("z")["effect"].mean()


def groups(rng):
    frame = draw(rng)
    arm = np.where(frame["z"], 2, rng.logistic(size=len(frame)) < 0.4 * frame["c"] - 0.4)
    frame = frame.assign(z=arm, constant=frame["constant"] + 0.4 * (arm == 1))
    match = solved(mw.Cardinality([mw.MeanBalance(X)]), frame, groups=[0, 1, 2])
    yield "Three groups", est.matching_effect(match, "constant", between=(2, 1)), 0.6


def overall(rng, clusters=24):
    school = np.repeat(np.arange(clusters), rng.integers(10, 30, clusters))
    w, z = rng.normal(size=clusters)[school], school % 3 == 0
    frame = pd.DataFrame(rng.normal(size=(len(school), 3)) + 0.3 * z[:, None], columns=X)
    y = 0.5 * frame.sum(axis=1) + 0.3 * w + z + rng.normal(0, 0.4, clusters)[school]
    frame = frame.assign(school=school, w=w, z=z, y=y + rng.normal(size=len(y)))
    design = mw.Multilevel(
        mw.Cardinality([]), mw.Cardinality([mw.MeanBalance("w", 0.3)]), overall=[mw.MeanBalance(X)]
    )
    yield (
        "Multilevel, overall",
        est.matching_effect(solved(design, frame, cluster="school"), "y"),
        1,
    )


CELLS = {cell.__name__: cell for cell in (estimands, contrasts, sampled, imputed, groups, overall)}


def replicate(name, seed):
    return [
        (
            label,
            found.p_value > 0.05 if truth is None else found.ci_low <= truth <= found.ci_high,
            np.nan if truth is None else (found.estimate - truth) / (found.ci_high - found.ci_low),
            bool(found.notes),
        )
        for label, found, truth in CELLS[name](np.random.default_rng([seed, *name.encode()]))
    ]


def simulate(replications, names=tuple(CELLS), workers=1):
    """In percent: the intervals that cover, the bias over their length, and those with a note."""
    tasks = (delayed(replicate)(name, seed) for name in names for seed in range(replications))
    runs = [row for rows in Parallel(workers)(tasks) for row in rows]
    runs = pd.DataFrame(runs, columns=["cell", "covers", "bias", "noted"])
    return 100 * runs.groupby("cell", sort=False).mean()


if __name__ == "__main__":
    table = simulate(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:] or tuple(CELLS), -1)
    print(table.round(1).to_string())
