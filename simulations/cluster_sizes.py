"""Does a multilevel match invent an effect by preferring large clusters?

python simulations/cluster_sizes.py [REPLICATIONS]

The outcome rises with a cluster's size. The treatment does not depend on size, and does nothing.
"""

import sys

import numpy as np
import pandas as pd

import matchwright as mw
from matchwright.estimators import matching_effect

BALANCE = [mw.MeanBalance("w", 0.2)]
DESIGNS = {
    "Cardinality": mw.Multilevel(
        mw.Cardinality([mw.MeanBalance("x", 0.2)]), mw.Cardinality(BALANCE)
    ),
    "By distance": mw.Multilevel(
        mw.OptimalSubset(mw.Mahalanobis(["x"])), mw.OptimalMatch(None, BALANCE)
    ),
}


def draw(rng, clusters=60, treated=15):
    sizes, w = rng.integers(4, 30, clusters), rng.normal(size=clusters)
    lean = 0.3 * w + rng.logistic(size=clusters)
    g = np.repeat(np.arange(clusters), sizes)
    x, shared = rng.normal(size=len(g)), w + np.log(sizes) + rng.normal(0, 0.2, clusters)
    y = x + shared[g] + rng.normal(size=len(g))
    z = lean >= np.sort(lean)[-treated]
    return mw.Study(pd.DataFrame({"g": g, "z": z[g], "w": w[g], "x": x, "y": y}), "z", cluster="g")


def simulate(replications):
    rows = []
    for seed in range(replications):
        study = draw(np.random.default_rng(seed))
        for name, design in DESIGNS.items():
            try:
                match = mw.solve(design, study, workers=1, progress=False)
            except mw.InfeasibleError:
                continue
            for correction, covariates in {"default": None, "without size": ["x", "w"]}.items():
                found = matching_effect(match, "y", covariates=covariates)
                covers = found.ci_low < 0 < found.ci_high
                rows.append((name, correction, found.estimate, 100 * covers))
    runs = pd.DataFrame(rows, columns=["design", "correction", "bias", "coverage"])
    return runs.groupby(["design", "correction"], sort=False).mean()


if __name__ == "__main__":
    print(simulate(int(sys.argv[1]) if sys.argv[1:] else 100).round(2).to_string())
