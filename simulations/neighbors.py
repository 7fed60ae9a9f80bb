"""The simulation of Cui et al. (2022), section 8: 50 clusters, three neighbours, an effect of 2.

python simulations/neighbors.py [REPLICATIONS [MODEL ...]]
"""

import itertools
import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

import matchwright as mw
from matchwright.estimators import matching_effect

UNIT = [f"x{k}" for k in range(6)]
SIZES = {"50": (50, 51), "20 to 100": (20, 101)}
MATCHED_ON = {"cluster": ["c"], "both": ["c", *UNIT]}


def draw(rng: np.random.Generator, sizes: tuple[int, int]) -> mw.Study:
    def step(x: np.ndarray) -> np.ndarray:
        return 1 + 1 / (1 + np.exp(-20 * (x - 1 / 3)))

    cluster = np.repeat(np.arange(50), rng.integers(*sizes, 50))
    x, c = rng.uniform(-1, 1, (len(cluster), 6)), rng.random(50)
    z = rng.random(50) < (1 + stats.beta.cdf(c, 2, 4)) / 4
    a, b = step(x[:, 0]), step(x[:, 1])
    terms = np.c_[a * b, a + b, np.maximum(x[:, 2:5], 0), x[:, 5], step(c)[cluster]]
    y = stats.zscore(terms).sum(axis=1) + (2 * z + rng.normal(size=50))[cluster]
    frame = pd.DataFrame(x, columns=UNIT).assign(cluster=cluster, c=c[cluster], z=z[cluster])
    return mw.Study(frame.assign(y=y + rng.normal(size=len(y))), "z", cluster="cluster")


def analyse(match: mw.Match, model: str, seed: int) -> dict[str, float]:
    corrected = matching_effect(match, "y", model, seed=seed)
    error, errors = corrected.estimate - 2, {"cluster": corrected.std_error}
    # A forest is slow, and for it the correction changes only the degrees of freedom.
    for kind in ("cluster", "unit") if model != "forest" else ():
        errors[kind] = matching_effect(
            match, "y", model, kind, seed=seed, small_sample=False
        ).std_error
    row = {"bias": 1000 * error, "var, corrected": 1000 * corrected.std_error**2}
    row |= {f"var, {kind}": 1000 * value**2 for kind, value in errors.items()}
    row["covers, corrected"] = 100 * (corrected.ci_low <= 2 <= corrected.ci_high)
    return row | {
        f"covers, {kind}": 100 * (abs(error) <= 1.96 * value) for kind, value in errors.items()
    }


def simulate(
    replications: int, models: Sequence[str] = ("linear", "sieve", "spline")
) -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), []
    for seed, sizes in itertools.product(range(replications), SIZES):
        study = draw(rng, SIZES[sizes])
        for estimand, on in itertools.product(("ATE", "ATT"), MATCHED_ON):
            design = mw.NearestNeighbors(
                mw.Mahalanobis(MATCHED_ON[on], covariance="total"), 3, estimand
            )
            match = mw.solve(design, study, workers=1, progress=False)
            keys = {"estimand": estimand, "sizes": sizes, "on": on}
            rows += [keys | {"model": model} | analyse(match, model, seed) for model in models]
    results = pd.DataFrame(rows).groupby(["estimand", "sizes", "on", "model"])
    return results.mean().assign(**{"var, true": results["bias"].var() / 1000})


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    print(simulate(count, sys.argv[2:] or ("sieve", "spline")).round(1).to_string())
