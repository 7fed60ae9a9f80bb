"""Level, coverage and power of the tests and intervals, with clustered outcomes.

python simulations/inference.py [REPLICATIONS]
"""

import sys

import numpy as np
import pandas as pd

import matchwright as mw
from matchwright import estimators as est

EFFECT, PAIRS = 0.3, 16


def draw(rng: np.random.Generator) -> mw.Match:
    """Schools of 5 to about 150 pupils, paired on size and a covariate, then randomized."""
    sizes = 5 + rng.lognormal(2.8, 0.8, 2 * PAIRS).astype(int)
    school = np.repeat(np.arange(2 * PAIRS), sizes)
    x = rng.normal(0, 0.5, 2 * PAIRS)[school] + rng.normal(size=len(school))
    study = mw.Study(pd.DataFrame({"school": school, "x": x}), cluster="school")
    pairs = mw.solve(mw.Pairing(mw.Mahalanobis(["x", "size"])), study, progress=False)
    trial = mw.randomize(pairs, int(rng.integers(2**31)))
    z = trial.study.data["treated"]
    base = 0.6 * x + rng.normal(0, 0.35, 2 * PAIRS)[school] + rng.standard_t(4, len(school))
    took = z * (rng.random(len(school)) < 0.7)
    outcomes = {"y": base + EFFECT * z, "took": took, "y_took": base + EFFECT * took}
    return trial.join(pd.DataFrame(outcomes))


def covers(estimate: est.Estimate) -> bool:
    return estimate.ci_low <= EFFECT <= estimate.ci_high


def replicate(rng: np.random.Generator) -> dict[str, bool]:
    trial = draw(rng)
    tests = {
        "exact": {},
        "normal": {"method": "normal"},
        "Monte Carlo": {"method": "monte_carlo", "draws": 999},
        "adjusted": {"adjust": "x"},
        "both weights": {"weights": "both"},
    }
    row = {
        f"level: {name}": est.randomization_test(trial, "y", EFFECT, **options).p_value <= 0.05
        for name, options in tests.items()
    }
    row["level: equivalence"] = est.equivalence_test(trial, "y", EFFECT).p_value <= 0.05
    row["coverage: Hodges-Lehmann"] = covers(est.hodges_lehmann(trial, "y"))
    effects = {
        "design weights": {},
        "harmonic": {"weights": "harmonic"},
        "mixture": {"groups": "auto"},
    }
    for name, options in effects.items():
        row[f"coverage: {name}"] = covers(est.paired_cluster_effect(trial, "y", **options))
    row["coverage: compliers"] = covers(est.paired_cluster_effect(trial, "y_took", received="took"))
    return row | {"power: simulated": detects(rng)}


def detects(rng: np.random.Generator) -> bool:
    """Ten pairs of 20 units; the pairs' differences have SD 1, the units variance 10."""
    school = np.repeat(np.arange(20), 20)
    y = (rng.normal(0, np.sqrt(0.5), 20) + np.arange(20) % 2)[school] + rng.normal(
        0, np.sqrt(10), 400
    )
    frame = pd.DataFrame({"school": school, "pair": school // 2, "z": school % 2, "y": y})
    match = mw.Match.from_sets(mw.Study(frame, "z", cluster="school"), "pair")
    return est.paired_cluster_effect(match, "y", "UATE").p_value <= 0.05


def simulate(replications: int, seed: int = 0) -> pd.Series:
    rng = np.random.default_rng(seed)
    rates = pd.DataFrame([replicate(rng) for _ in range(replications)]).mean()
    rates["power: formula"] = est.power(1, 10, cluster_size=20, variance_ratio=20)
    return rates


if __name__ == "__main__":
    print(simulate(int(sys.argv[1]) if sys.argv[1:] else 2000).round(3).to_string())
