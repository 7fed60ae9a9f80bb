"""How often a match gets a note on overlap: on sound matches, and where equal means hide a gap.

Run it as `python simulations/overlap.py [RUNS]`.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import matchwright as mw
from matchwright.engine.diagnostics.overlap import overlap_notes

Scenario = Callable[[np.random.Generator], mw.Match]


def units(rng: np.random.Generator, n: int, width: int = 6) -> tuple[pd.DataFrame, list[str]]:
    """Normal, skewed and binary covariates in turn, of which the first three predict treatment."""
    normal = rng.normal(size=(n, width))
    shapes = (lambda x: x, np.exp, lambda x: (x > 0.5) * 1.0)
    frame = pd.DataFrame({f"x{k}": shapes[k % 3](normal[:, k]) for k in range(width)})
    treated = rng.logistic(size=n) < 0.4 * normal[:, :3].sum(axis=1) - 1
    return frame.assign(z=treated * 1), list(frame)


def solved(design: mw.Formulation, frame: pd.DataFrame, **roles: object) -> mw.Match:
    return mw.solve(design, mw.Study(frame, "z", **roles), workers=1, progress=False, gap=0.05)


def largest(names: list[str], tol: float = 0.1) -> mw.Cardinality:
    return mw.Cardinality([mw.MeanBalance(names, tol)], prefer=None)


def cardinality(n: int, width: int = 6) -> Scenario:
    def run(rng: np.random.Generator) -> mw.Match:
        frame, names = units(rng, n, width)
        return solved(largest(names, 0.2 if n < 100 else 0.1), frame)

    return run


def on_the_score(design: Callable[[mw.Propensity], mw.Formulation], n: int) -> Scenario:
    def run(rng: np.random.Generator) -> mw.Match:
        frame, names = units(rng, n)
        return solved(design(mw.Propensity(names)), frame)

    return run


def sampling_weights(rng: np.random.Generator) -> mw.Match:
    frame, names = units(rng, 400)
    frame["w"] = rng.lognormal(0, 1.2, len(frame))
    return solved(mw.OptimalMatch(mw.Mahalanobis(names)), frame, weights="w")


def treated_clusters(rng: np.random.Generator) -> mw.Match:
    """Twelve clusters that differ much from each other, but get the treatment by chance."""
    frame, names = units(rng, 600)
    frame["site"] = np.arange(len(frame)) % 12
    frame["x0"] += rng.normal(size=12)[frame.site]
    frame["x3"] = rng.normal(size=12)[frame.site]
    frame["z"] = (frame.site < 5) * 1
    return solved(mw.OptimalMatch(mw.Mahalanobis(names)), frame, cluster="site")


def four_groups(rng: np.random.Generator) -> mw.Match:
    frame, names = units(rng, 300)
    frame["z"] = 2 * frame.z + rng.integers(0, 2, len(frame))
    return solved(largest(names, 0.2), frame, groups=[0, 1, 2, 3])


def hidden_gap(n: int) -> Scenario:
    """Half of the controls have a count of 0, which no treated unit has. The means agree."""

    def run(rng: np.random.Generator) -> mw.Match:
        frame, names = units(rng, n)
        count = 1 + rng.poisson(3, n)
        frame["count"] = np.where(frame.z, count, 2 * count * rng.integers(0, 2, n))
        return solved(largest([*names, "count"], 0.2 if n < 100 else 0.1), frame)

    return run


SCENARIOS: dict[str, Scenario] = {
    "sound: Cardinality, 60 units": cardinality(60),
    "sound: Cardinality, 300 units": cardinality(300),
    "sound: Cardinality, 3,000 units": cardinality(3000),
    "sound: Cardinality, 400 units, 40 covariates": cardinality(400, 40),
    "sound: pairs in a caliper": on_the_score(
        lambda score: mw.OptimalSubset(score, [mw.Caliper(score, 0.2)]), 300
    ),
    "sound: FullMatch": on_the_score(lambda score: mw.FullMatch(score, estimand="ATE"), 300),
    "sound: with replacement": on_the_score(mw.NearestNeighbors, 300),
    "sound: sampling weights": sampling_weights,
    "sound: 12 treated or untreated clusters": treated_clusters,
    "sound: four groups": four_groups,
    "hidden gap: 100 units": hidden_gap(100),
    "hidden gap: 300 units": hidden_gap(300),
}


def main(runs: int) -> None:
    warnings.simplefilter("ignore", UserWarning)
    for name, scenario in SCENARIOS.items():
        noted = sum(bool(overlap_notes(scenario(np.random.default_rng(k)))) for k in range(runs))
        print(f"{name}: {noted} of {runs}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
