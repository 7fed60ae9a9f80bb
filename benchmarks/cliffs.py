"""Every formulation with each kind of constraint, on several kinds of data, at n and 10 n units.

    python benchmarks/cliffs.py [-n UNITS] [--limit SECONDS] [WORD ...]

Words pick the cases whose names hold all of them. A case is a cliff if it takes over 20 times as
long at 10 n (and over a second), is cut off, or ends without a match or a proof that there is none.
"""

import argparse
import itertools
import multiprocessing
import time

import numpy as np
import pandas as pd

import matchwright as mw
from matchwright.solvers.kernels import load_kernels

X = [f"x{k}" for k in range(6)]
P, M = mw.Propensity(X), mw.Mahalanobis(X)
DESIGNS = {
    "cardinality": mw.Cardinality,
    "optimal": lambda rules: mw.OptimalMatch(M, rules),
    "score": lambda rules: mw.OptimalMatch(P, rules),
    "subset": lambda rules: mw.OptimalSubset(M, rules),
    "full": lambda rules: mw.FullMatch(M, rules),
    "refined": lambda rules: mw.RefinedBalance(M, ["site"], rules),
    "neighbors": lambda rules: mw.NearestNeighbors(M, constraints=rules),
    "pairing": lambda rules: mw.Pairing(M, rules),
}
RULES = {
    "none": [],
    "means": [mw.MeanBalance(X, 0.05)],
    "ks": [mw.KSBalance(X[:2], 0.05)],
    "fine": [mw.FineBalance("site")],
    "exact": [mw.Exact("site")],
    "near": [mw.NearExact("site")],
    "caliper": [mw.Caliper(P, 0.2)],
    "soft": [mw.Caliper(P, 0.2, penalty=10)],
    "window": [mw.Window("day", -30, 30)],
    "different": [mw.Different("person")],
    "once": [mw.AtMostOnce("person")],
    "both": [mw.MeanBalance(X, 0.05), mw.Caliper(P, 0.2)],
}
SHAPES = {"continuous": lambda x: x, "discrete": lambda x: np.rint(x / 1.5), "skewed": np.exp}
CONTROLS = {"plentiful": -1.9, "scarce": -0.45}


def study(shape, controls, n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, len(X)))
    frame = pd.DataFrame(SHAPES[shape](x), columns=X)
    frame["z"] = rng.logistic(size=n) < CONTROLS[controls] + 0.25 * x.sum(axis=1)
    frame["site"], frame["day"] = rng.integers(20, size=n).astype(str), rng.integers(1000, size=n)
    frame["site"] = "s" + frame["site"]
    return mw.Study(frame.assign(person=rng.permutation(n) % (n - n // 10)), "z")


def solve(case, n):
    design, rules, shape, controls = case
    began = time.perf_counter()
    try:
        match = mw.solve(DESIGNS[design](RULES[rules]), study(shape, controls, n), progress=False)
        end = "gap unknown" if match.gap is None else f"gap {match.gap:.2%}"
    except (mw.SpecError, mw.InfeasibleError, mw.SolverError) as error:
        end = type(error).__name__
    return time.perf_counter() - began, end


def warmed():
    pool = multiprocessing.get_context("spawn").Pool(1, load_kernels)
    pool.apply(solve, (("optimal", "means", "continuous", "plentiful"), 1000))
    return pool


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("-n", type=int, default=2000)
    parser.add_argument("--limit", type=float, default=30)
    arguments, pool = parser.parse_args(), warmed()
    for case in itertools.product(DESIGNS, RULES, SHAPES, CONTROLS):
        if not set(arguments.words) <= set(case):
            continue
        found = []
        for n in (arguments.n, 10 * arguments.n):
            try:
                found.append(pool.apply_async(solve, (case, n)).get(arguments.limit))
            except multiprocessing.TimeoutError:
                pool.terminate()
                pool = warmed()
                found.append((arguments.limit, "cut off"))
                break
        if found[0][1] == "SpecError":
            continue
        cliff = found[-1][0] > max(20 * found[0][0], 1) or found[-1][1] in (
            "cut off",
            "SolverError",
        )
        figures = "; ".join(f"{seconds:.2f} s, {end}" for seconds, end in found)
        print(f"{' '.join(case)}: {figures}{'  CLIFF' * cliff}", flush=True)
    pool.terminate()


if __name__ == "__main__":
    main()
