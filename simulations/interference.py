"""The simulation of Papadogeorgou et al. (2019), section 5: one population, assigned many times.

python simulations/interference.py [REPLICATIONS]
"""

import itertools
import sys

import numpy as np
import pandas as pd
from scipy.optimize import newton
from scipy.special import expit

import matchwright as mw
from matchwright.estimators import Allocation, ClusterPropensity, interference_effects

SLOPES = {"L1": 0.3, "L2": -0.15, "L3": 0.2, "L4": -0.18}
ALPHAS, MOST = [0.25, 0.35, 0.45, 0.55, 0.65], 18


class Population:
    """Arrays are clusters by places; `y` adds own treatment and number of treated neighbours."""

    def __init__(self, rng: np.random.Generator, clusters: int) -> None:
        self.sizes = rng.integers(14, MOST + 1, clusters)
        self.present = np.arange(MOST) < self.sizes[:, None]
        self.x = rng.normal(size=(clusters, MOST, 4))
        self.logits = self.x @ list(SLOPES.values())
        own = np.arange(2)[:, None]
        share = (own + np.arange(MOST)) / self.sizes[:, None, None, None]
        base = (self.x @ [-0.098, -0.145, 0.1, 0.3])[..., None, None]
        chance = expit(0.5 - 0.6 * own - 1.4 * share + base + 0.351 * own * share)
        self.y = rng.random(chance.shape) < chance

    def truth(self, alpha: float) -> np.ndarray:
        """The mean outcome if untreated and if treated, from the law of each unit's neighbours."""

        def chances(shift: np.ndarray) -> np.ndarray:
            return expit(self.logits + shift[:, None]) * self.present

        p = chances(newton(lambda s: chances(s).sum(axis=1) / self.sizes - alpha, 0.0 * self.sizes))
        law = np.zeros((*p.shape, MOST))
        law[..., 0] = 1
        for j in range(MOST):
            q = (p[:, [j]] * (np.arange(MOST) != j))[..., None]
            law = law * (1 - q) + np.roll(law, 1, axis=2) * q
        return np.einsum("cjak,cjk,cj->a", self.y, law, self.present / self.sizes[:, None]) / len(p)

    def assign(self, rng: np.random.Generator) -> mw.Study:
        chance = expit(-0.2 + self.logits + rng.normal(0, 0.5, (len(self.sizes), 1)))
        z = (rng.random(chance.shape) < chance) * self.present * 1
        c, j = np.nonzero(self.present)
        y = self.y[c, j, z[c, j], z.sum(axis=1)[c] - z[c, j]]
        frame = pd.DataFrame(self.x[c, j], columns=list(SLOPES)).assign(c=c, z=z[c, j], y=y)
        return mw.Study(frame, "z", cluster="c")


def simulate(replications: int, clusters: int = 2000) -> pd.DataFrame:
    """The least and the greatest percent coverage over the alphas."""
    rng = np.random.default_rng(0)
    population, rows = Population(rng, clusters), []
    truth = {alpha: population.truth(alpha) for alpha in ALPHAS}
    scores = {"known": ClusterPropensity(-0.2, SLOPES, 0.5), "fitted": None}
    for _ in range(replications):
        study = population.assign(rng)
        for score, propensity in scores.items():
            found = interference_effects(
                study, "y", list(SLOPES), ALPHAS, Allocation(SLOPES), propensity
            )
            targets = [
                (f"Y({r.treatment})", str(r.alpha), r, truth[r.alpha][r.treatment])
                for r in found.potential_outcomes.itertuples()
            ]
            targets += [
                ("direct", str(r.alpha), r, np.diff(truth[r.alpha])[0])
                for r in found.direct.itertuples()
            ]
            targets += [
                ("indirect", f"{a} {b}", found.indirect(a, b), truth[b][0] - truth[a][0])
                for a, b in itertools.combinations(ALPHAS, 2)
            ]
            rows += [
                (score, name, at, 100 * (r.ci_low <= t <= r.ci_high)) for name, at, r, t in targets
            ]
    covered = pd.DataFrame(rows).groupby([0, 1, 2])[3].mean()
    return covered.groupby(level=[0, 1]).agg(["min", "max"]).rename_axis(["score", "estimand"])


if __name__ == "__main__":
    print(simulate(int(sys.argv[1]) if sys.argv[1:] else 500).round(1).to_string())
