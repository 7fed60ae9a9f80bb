"""Risk-set matching where a subject's future carries news of its outcome.

python simulations/risk_sets.py [REPLICATIONS [DESIGN ...]]

A symptom drifts over six visits. A high symptom makes both a start of treatment and death more
likely, and the treatment does nothing. So a control who starts later has a worse symptom at the
next visit, and one who dies cannot start: a design that prefers either kind finds an effect.
"""

import sys

import numpy as np
import pandas as pd
from scipy import special
from sklearn.ensemble import ExtraTreesClassifier

import matchwright as mw
from matchwright.estimators import matching_effect

SUBJECTS, VISITS, HORIZON = 600, 6, 3
X = ["symptom", "age", "site"]
NOISE = [f"noise{k}" for k in range(20)]
NEAR, SCORE = mw.Mahalanobis(X), mw.Propensity(X + NOISE)
TREES = mw.Propensity(X + NOISE[:5], ExtraTreesClassifier(20, min_samples_leaf=3))
BALANCE = [mw.MeanBalance(X, 0.03)]
DESIGNS = {
    "plain": mw.RiskSetMatch(NEAR),
    "fixed_scale": mw.RiskSetMatch(mw.Euclidean(X)),
    "balance": mw.RiskSetMatch(NEAR, BALANCE),
    "n_pairs": mw.RiskSetMatch(NEAR, n_pairs=80),
    "n_pairs_balance": mw.RiskSetMatch(NEAR, BALANCE, n_pairs=80),
    "ratio_2": mw.RiskSetMatch(NEAR, ratio=2),
    "reuse": mw.RiskSetMatch(NEAR, reuse=True),
    "washout": mw.RiskSetMatch(NEAR, washout=2),
    "propensity": mw.RiskSetMatch(SCORE, [mw.Caliper(SCORE, 0.2)]),
    "trees": mw.RiskSetMatch(TREES),
    "at_most_once": mw.OptimalSubset(NEAR, [mw.Exact("visit"), mw.AtMostOnce("who")]),
}


def draw(rng):
    """Return a row for each subject and visit while alive, with the outcomes that follow it."""
    shape = SUBJECTS, VISITS + HORIZON
    symptom, age = rng.normal(size=shape), rng.normal(size=(SUBJECTS, 1))
    for visit in range(1, shape[1]):
        symptom[:, visit] = 0.6 * symptom[:, visit - 1] + 0.8 * symptom[:, visit]
    treated = np.maximum.accumulate(rng.logistic(size=shape) < symptom + 0.3 * age - 2.8, axis=1)
    dies = rng.random(shape) < special.expit(0.3 * symptom + 0.3 * age - 2.2)
    last = np.where(dies.any(axis=1), dies.argmax(axis=1), shape[1])
    who, visit = np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    frame = pd.DataFrame(rng.normal(size=(SUBJECTS, len(NOISE)))[who], columns=NOISE).assign(
        who=who,
        visit=visit,
        z=treated[who, visit],
        symptom=symptom[who, visit],
        age=age[who, 0],
        site=rng.integers(2, size=SUBJECTS)[who],
        next_symptom=symptom[who, visit + 1],
        dead=(last[who] < visit + HORIZON).astype(int),
        starts=treated[who, np.minimum(last[who], VISITS - 1)],
    )
    return frame[visit <= last[who]]


def replicate(name, seed):
    frame = draw(np.random.default_rng(seed))
    study = mw.Study(frame, "z", subject="who", time="visit")
    match = mw.solve(DESIGNS[name], study, seed=seed, workers=1, progress=False)
    symptom = matching_effect(match, "next_symptom", outcome_model="linear")
    death = matching_effect(match, "dead", contrast="ratio", outcome_model="linear")
    return {
        "sets": match.n_treated,
        "controls who start later, %": 100 * frame.loc[match.pairs["control"], "starts"].mean(),
        "symptom": symptom.estimate,
        "symptom covered, %": 100 * (symptom.ci_low <= 0 <= symptom.ci_high),
        "log risk ratio": np.log(death.estimate),
        "ratio covered, %": 100 * (death.ci_low <= 1 <= death.ci_high),
    }


def simulate(replications, names=tuple(DESIGNS)):
    """Return the mean of each figure, with a row for each design. Both true effects are 0."""
    means = {
        name: pd.DataFrame([replicate(name, seed) for seed in range(replications)]).mean()
        for name in names
    }
    return pd.DataFrame(means).T


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    print(simulate(count, sys.argv[2:] or tuple(DESIGNS)).round(3).to_string())
