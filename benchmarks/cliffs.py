"""Every formulation with each kind of constraint, on several kinds of data, at n and 10 n units.

    python benchmarks/cliffs.py [-n UNITS] [--limit SECONDS] [WORD ...]

Words pick the cases whose names hold all of them. A case is a cliff if it takes over 20 times as
long at 10 n (and over a second), is cut off, or ends without a match or a proof that there is none.
"""

import argparse
import itertools
import multiprocessing
import time
from typing import NamedTuple

import numpy as np
import pandas as pd

import matchwright as mw
from matchwright.solvers.kernels import load_kernels

COVARIATES = [f"x{k}" for k in range(6)]
PROPENSITY = mw.Propensity(COVARIATES)
MAHALANOBIS = mw.Mahalanobis(COVARIATES)
DESIGNS = {
    "cardinality": mw.Cardinality,
    "optimal": lambda rules: mw.OptimalMatch(MAHALANOBIS, rules),
    "score": lambda rules: mw.OptimalMatch(PROPENSITY, rules),
    "subset": lambda rules: mw.OptimalSubset(MAHALANOBIS, rules),
    "full": lambda rules: mw.FullMatch(MAHALANOBIS, rules),
    "refined": lambda rules: mw.RefinedBalance(MAHALANOBIS, ["site"], rules),
    "neighbors": lambda rules: mw.NearestNeighbors(MAHALANOBIS, constraints=rules),
    "pairing": lambda rules: mw.Pairing(MAHALANOBIS, rules),
}
RULES = {
    "none": [],
    "means": [mw.MeanBalance(COVARIATES, 0.05)],
    "ks": [mw.KSBalance(COVARIATES[:2], 0.05)],
    "fine": [mw.FineBalance("site")],
    "exact": [mw.Exact("site")],
    "near": [mw.NearExact("site")],
    "caliper": [mw.Caliper(PROPENSITY, 0.2)],
    "soft": [mw.Caliper(PROPENSITY, 0.2, penalty=10)],
    "window": [mw.Window("day", -30, 30)],
    "different": [mw.Different("person")],
    "once": [mw.AtMostOnce("person")],
    "both": [mw.MeanBalance(COVARIATES, 0.05), mw.Caliper(PROPENSITY, 0.2)],
}
SHAPES = {"continuous": lambda x: x, "discrete": lambda x: np.rint(x / 1.5), "skewed": np.exp}
# The intercept of the log odds of treatment.
CONTROLS = {"plentiful": -1.9, "scarce": -0.45}


class Timing(NamedTuple):
    seconds: float
    ending: str


def study(shape, controls, n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, len(COVARIATES)))
    frame = pd.DataFrame(SHAPES[shape](x), columns=COVARIATES)
    frame["z"] = rng.logistic(size=n) < CONTROLS[controls] + 0.25 * x.sum(axis=1)
    frame["site"] = np.char.add("s", rng.integers(20, size=n).astype(str))
    frame["day"] = rng.integers(1000, size=n)
    return mw.Study(frame.assign(person=rng.permutation(n) % (n - n // 10)), "z")


def solve(case, n):
    design, rules, shape, controls = case
    began = time.perf_counter()
    try:
        match = mw.solve(DESIGNS[design](RULES[rules]), study(shape, controls, n), progress=False)
        end = "gap unknown" if match.gap is None else f"gap {match.gap:.2%}"
    except (mw.SpecError, mw.InfeasibleError, mw.SolverError) as error:
        end = type(error).__name__
    return Timing(time.perf_counter() - began, end)


class Worker:
    """A process with the kernels loaded, which is replaced whenever a solve is cut off."""

    def __init__(self):
        self._start()

    def _start(self):
        self._pool = multiprocessing.get_context("spawn").Pool(1, load_kernels)
        self._pool.apply(solve, (("optimal", "means", "continuous", "plentiful"), 1000))

    def stop(self):
        self._pool.terminate()

    def timings(self, case, sizes, limit):
        """Time the case at each size, up to the first that takes more than `limit` seconds."""
        found = []
        for n in sizes:
            try:
                found.append(self._pool.apply_async(solve, (case, n)).get(limit))
            except multiprocessing.TimeoutError:
                self.stop()
                self._start()
                return [*found, Timing(limit, "cut off")]
        return found


def is_cliff(small, large):
    return large.seconds > max(20 * small.seconds, 1) or large.ending in ("cut off", "SolverError")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("-n", type=int, default=2000)
    parser.add_argument("--limit", type=float, default=30)
    arguments = parser.parse_args()
    worker = Worker()
    for case in itertools.product(DESIGNS, RULES, SHAPES, CONTROLS):
        if not set(arguments.words) <= set(case):
            continue
        found = worker.timings(case, (arguments.n, 10 * arguments.n), arguments.limit)
        if found[0].ending == "SpecError":  # the design does not take these constraints
            continue
        figures = "; ".join(f"{seconds:.2f} s, {ending}" for seconds, ending in found)
        if is_cliff(found[0], found[-1]):
            figures += "  CLIFF"
        print(f"{' '.join(case)}: {figures}", flush=True)
    worker.stop()


if __name__ == "__main__":
    main()
