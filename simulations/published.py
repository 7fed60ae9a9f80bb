"""Published benchmarks: the default estimate after a match, beside regression and AIPW.

python simulations/published.py [REPLICATIONS [ACIC_FOLDER]]

Every estimate is of the effect on the treated; a match's is judged against the effect on the
treated that it keeps. ACIC_FOLDER holds x.csv and zymu_1.csv to zymu_10.csv of the 2016 competition
(Dorie and others, 2019). The package causallib ships them, in datasets/data/acic_challenge_2016.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

import matchwright as mw
from matchwright.estimators import matching_effect


def kang_schafer(seed, n=1000):
    """Kang and Schafer (2007): the analyst sees only nonlinear transforms of the true causes."""
    rng = np.random.default_rng(seed)
    a, b, c, d = rng.normal(size=(4, n))
    x = np.c_[np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2]
    z = rng.logistic(size=n) < -a + 0.5 * b - 0.25 * c - 0.1 * d
    y = 210 + 27.4 * a + 13.7 * (b + c + d) + rng.normal(size=n)
    return pd.DataFrame(x).add_prefix("x").assign(z=z, y=y, effect=0.0)


def hainmueller(outcome, seed, treated=200, controls=400):
    """Hainmueller (2012), sample design 1, with one of its three outcomes."""
    rng, n = np.random.default_rng(seed), 4 * (treated + controls)
    x = rng.multivariate_normal([0, 0, 0], [[2, 1, -1], [1, 1, -0.5], [-1, -0.5, 1]], n)
    x = np.c_[x, rng.uniform(-3, 3, n), rng.chisquare(1, n), rng.integers(2, size=n)]
    z = x @ [1, 2, -2, -1, -0.5, 1] + rng.normal(0, 30**0.5, n) > 0
    x1, x2, x3, x4, x5, _ = x.T
    means = [x @ [1, 1, 1, -1, 1, 1], x1 + x2 + 0.2 * x3 * x4 - np.sqrt(x5), (x1 + x2 + x5) ** 2]
    frame = pd.DataFrame(x).add_prefix("x").assign(z=z, y=means[outcome] + rng.normal(size=n))
    return pd.concat([frame[z][:treated], frame[~z][:controls]]).assign(effect=0.0)


def acic(folder, number):
    """One of the ten data sets, in SDs of its outcome."""
    x, drawn = (pd.read_csv(Path(folder, name)) for name in ("x.csv", f"zymu_{number + 1}.csv"))
    y = np.where(drawn["z"], drawn["y1"], drawn["y0"])
    effect = drawn["mu1"] - drawn["mu0"]
    return x.assign(z=drawn["z"] == 1, y=y / y.std(), effect=effect / y.std())


def regression(x, z, y):
    """The treatment's coefficient in least squares, with its HC0 standard error."""
    terms = np.c_[z, np.ones(len(y)), x]
    solver = np.linalg.pinv(terms)
    return solver[0] @ y, np.linalg.norm(solver[0] * (y - terms @ (solver @ y)))


def aipw(x, z, y, boosted):
    """With a logistic propensity score. Boosting on the linear fit's residuals is cross-fitted."""
    chance = LogisticRegression().fit(x, z).predict_proba(x)[:, 1].clip(max=0.99)
    predicted = LinearRegression().fit(x[~z], y[~z]).predict(x)
    for rest, fold in KFold(5, shuffle=True, random_state=0).split(x) if boosted else ():
        rest = rest[~z[rest]]
        line = LinearRegression().fit(x[rest], y[rest])
        trees = HistGradientBoostingRegressor(
            learning_rate=0.2, max_iter=80, max_leaf_nodes=8, min_samples_leaf=10
        ).fit(x[rest], y[rest] - line.predict(x[rest]))
        predicted[fold] = line.predict(x[fold]) + trees.predict(x[fold])
    odds, residuals = np.where(z, 0, chance / (1 - chance)), y - predicted
    weights = np.where(z, 1 / z.sum(), -odds / odds.sum())
    means = np.where(z, residuals[z].mean(), odds @ residuals / odds.sum())
    return weights @ residuals, np.linalg.norm(weights * (residuals - means))


def replicate(name, draw, seed):
    """For each method: its error, and whether its interval covers and whether it has a note."""
    frame, rows = draw(seed), []
    columns = [column for column in frame if column.startswith("x")]
    study, score = mw.Study(frame, "z"), mw.Propensity(columns)
    designs = {
        "Cardinality": mw.Cardinality([mw.MeanBalance(columns)]),
        "Caliper pairs": mw.OptimalSubset(score, [mw.Caliper(score, 0.2)]),
    }
    for label, design in designs.items():
        match = mw.solve(design, study, workers=1, progress=False)
        truth = match.matched_data().query("z")["effect"].mean()
        for model in ("auto", "linear"):
            found = matching_effect(match, "y", model)
            covers = found.ci_low <= truth <= found.ci_high
            rows.append((f"{label}, {model}", found.estimate - truth, covers, bool(found.notes)))
    x = pd.get_dummies(frame[columns], drop_first=True).to_numpy(float)
    data = (x - x.mean(axis=0)) / x.std(axis=0), frame["z"].to_numpy(), frame["y"].to_numpy()
    baselines = {
        "Regression": regression(*data),
        "AIPW, linear": aipw(*data, boosted=False),
        "AIPW, boosted": aipw(*data, boosted=True),
    }
    for label, (estimate, error) in baselines.items():
        miss = estimate - frame.query("z")["effect"].mean()
        rows.append((label, miss, abs(miss) < 1.96 * error, False))
    return [(name, *row) for row in rows]


def simulate(replications, acic_folder=None, workers=1):
    """The root mean squared error, and the percent of intervals that cover or have a note."""
    studies = {"Kang and Schafer": (kang_schafer, replications)}
    for outcome, words in enumerate(["linear", "mildly curved", "strongly curved"]):
        studies[f"Hainmueller, {words}"] = partial(hainmueller, outcome), replications
    if acic_folder is not None:
        studies["ACIC 2016"] = partial(acic, acic_folder), 10
    tasks = [
        delayed(replicate)(name, draw, seed)
        for name, (draw, count) in studies.items()
        for seed in range(count)
    ]
    rows = [row for own in Parallel(workers)(tasks) for row in own]
    runs = pd.DataFrame(rows, columns=["study", "method", "error", "covers", "noted"])
    cells = runs.assign(silent=~runs["covers"] & ~runs["noted"]).groupby(
        ["study", "method"], sort=False
    )
    rmse = cells["error"].apply(lambda errors: np.sqrt(np.mean(errors**2)))
    return (100 * cells[["covers", "noted", "silent"]].mean()).assign(rmse=rmse)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The propensity score is 0 or 1")  # ACIC's rare categories
    count = int(sys.argv[1]) if sys.argv[1:] else 60
    print(simulate(count, *sys.argv[2:3]).round(3).to_string())
