"""The designs that people run every day, each as a multiple of B, against its target.

    python benchmarks/everyday.py [CASE ...]

B is the time of scipy's cdist and linear_sum_assignment on 5,000 by 20,000 points in 8 dimensions.
Each case runs in a process of its own, after a small solve has loaded the libraries. The claims
generator and rhc.csv are not distributed: they are looked for in MATCHWRIGHT_REFERENCE.
"""

import os
import resource
import runpy
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import matchwright as mw
from matchwright.instances.benchmark.peers import PEERS
from matchwright.solvers.kernels import load_kernels

REFERENCE = Path(os.environ.get("MATCHWRIGHT_REFERENCE", Path(__file__).parents[2] / "shared"))
X = ["age", "female", "cost", "visits", *(f"dx{k}" for k in range(16))]
CENSUS = ["age", "boy1", "boy2", "black", "hispanic", "other"]
P, M, CP, CM = mw.Propensity(X), mw.Mahalanobis(X), mw.Propensity(CENSUS), mw.Mahalanobis(CENSUS)


def claims(n, share=0.2):
    return mw.Study(runpy.run_path(str(REFERENCE / "make_claims.py"))["make"](n, share), "z")


def census(n):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((n, 5)) < [0.5, 0.5, 0.06, 0.08, 0.06], columns=CENSUS[1:]) * 1
    frame["age"] = np.clip(35 - rng.gamma(2, 2.5, n), 21, 35).round()
    logit = -0.55 + 0.07 * (frame["age"] - 30) + 0.5 * (frame["black"] + frame["hispanic"])
    return mw.Study(frame.assign(z=rng.logistic(size=n) < logit), "z")


def five_groups(n):
    rng = np.random.default_rng(0)
    arm = rng.choice(5, n, p=[0.3, 0.25, 0.2, 0.15, 0.1])
    frame = pd.DataFrame(rng.normal(size=(n, 20)) + rng.normal(0, 0.15, (5, 20))[arm], columns=X)
    return mw.Study(frame.assign(arm=arm), "arm", groups=range(5))


def panel(subjects, times=10, logit=-2.6):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(subjects, 1, 6)) + rng.normal(0, 0.3, (subjects, times, 6)).cumsum(axis=1)
    started = (rng.logistic(size=(subjects, times)) < logit + 0.15 * x.sum(axis=2)).cumsum(axis=1)
    who, when = np.divmod(np.arange(subjects * times), times)
    frame = pd.DataFrame(x.reshape(-1, 6), columns=X[:6]).assign(who=who, when=when)
    return mw.Study(frame.assign(z=started.ravel() > 0), "z", subject="who", time="when")


def rhc():
    study = mw.Study(REFERENCE / "data" / "rhc.csv", "RHC")
    columns = list(study.data.columns.drop(["RHC", "survival"]))
    return study, mw.OptimalSubset(mw.Mahalanobis(columns), [mw.MeanBalance(columns)], n_pairs=1800)


CALIPER = mw.OptimalSubset(P, [mw.Caliper(P, 0.2)])
PROFILE = mw.Cardinality([mw.MeanBalance(X, 0.02, target="all")], ratio=None)
BALANCED = mw.OptimalMatch(M, [mw.MeanBalance(X, 0.02)])
NEAR = mw.OptimalMatch(M, [mw.NearExact("procedure")])
REFINED = mw.RefinedBalance(
    mw.Mahalanobis(X, robust=True),
    ["diagnosis"],
    [mw.Exact("female"), mw.Caliper(P, 0.5, penalty=100)],
)
RISK_SETS = mw.RiskSetMatch(mw.Mahalanobis(X[:6]))
RISK_SETS_BALANCED = mw.RiskSetMatch(mw.Mahalanobis(X[:6]), [mw.MeanBalance(X[:6], 0.01)])
# For each case: the study and the design, and the most B and the most gap that it may take.
CASES = {
    "caliper": (lambda: (claims(10**6, 0.35), CALIPER), 8, 0),
    "score": (lambda: (claims(10**6), mw.OptimalMatch(P)), 8, 0),
    "score_full": (lambda: (claims(10**6), mw.FullMatch(P)), 8, 0),
    "census_pairs": (lambda: (census(250_000), mw.OptimalMatch(CM)), 3, 0),
    "census_caliper": (
        lambda: (census(250_000), mw.OptimalSubset(CM, [mw.Caliper(CP, 0.2)])),
        3,
        0,
    ),
    "census_full": (lambda: (census(250_000), mw.FullMatch(CM)), 3, 0),
    "census_cardinality": (
        lambda: (census(250_000), mw.Cardinality([mw.MeanBalance(CENSUS, 0.02)])),
        5,
        0,
    ),
    "profile": (lambda: (claims(5000, 0.35), PROFILE), 2, 0.002),
    "profile_100k": (lambda: (claims(100_000, 0.35), PROFILE), 20, 0.002),
    "balanced": (lambda: (claims(20_000), BALANCED), 15, 0.001),
    "balanced_200k": (lambda: (claims(200_000), BALANCED), np.inf, 0.005),
    "rhc_subset": (rhc, 10, 0.001),
    "cardinality_caliper": (
        lambda: (
            claims(20_000, 0.35),
            mw.Cardinality([mw.MeanBalance(X, 0.02), mw.Caliper(P, 0.2)]),
        ),
        10,
        0.001,
    ),
    "full": (lambda: (claims(200_000), mw.FullMatch(M)), 20, 0),
    "near_exact": (lambda: (claims(20_000), NEAR), 3, 0),
    "near_exact_200k": (lambda: (claims(200_000), NEAR), 30, 0),
    "refined": (lambda: (claims(200_000), REFINED), 20, 0),
    "refined_short": (lambda: (claims(100_000), REFINED), 20, 0),
    "cardinality_paired": (lambda: mw.instances.load("cardinality_100k_paired"), 20, 0.0005),
    "up_to_three": (lambda: (claims(200_000), mw.OptimalMatch(M, ratio=(1, 3))), np.inf, 0),
    "up_to_three_caliper": (
        lambda: (claims(10**6, 0.35), replace(CALIPER, ratio=(1, 3))),
        np.inf,
        0,
    ),
    "full_drop": (
        lambda: (claims(10**6, 0.35), mw.FullMatch(P, CALIPER.constraints, drop=True)),
        np.inf,
        0,
    ),
    "groups": (
        lambda: (five_groups(100_000), mw.Cardinality([mw.MeanBalance(X, 0.05)])),
        15,
        0.001,
    ),
    "risk_sets": (lambda: (panel(20_000), RISK_SETS), 5, 0),
    "risk_sets_balanced": (lambda: (panel(20_000, logit=-2.9), RISK_SETS_BALANCED), 30, 0.005),
    "risk_sets_crowded": (lambda: (panel(20_000), RISK_SETS_BALANCED), 30, 0.005),
    "risk_sets_daily": (lambda: (panel(5_000, 300, logit=-8), RISK_SETS), 10, 0),
    "pairing": (lambda: (claims(10_000), mw.Pairing(M)), 30, 0.0001),
}


def yardstick():
    points = np.random.default_rng(0).normal(size=(25_000, 8))
    began = time.perf_counter()
    linear_sum_assignment(cdist(points[:5000] + 0.25, points[5000:]))
    return time.perf_counter() - began


def against_greedy():
    study, design = claims(200_000, 0.35), CALIPER
    mw.solve(design, claims(5000), progress=False)
    match = mw.solve(design, claims(200_000, 0.35), progress=False)
    row = PEERS["peer:cohortmatch"](design, study.level(), np.inf)
    return (
        f"greedy: ours {match.n_treated:,} pairs, total {match.objective:,.2f}, "
        f"{match.seconds:.1f} s; {row['versions']} {row['message']}, total "
        f"{row['objective']:,.2f}, {row['seconds']:.1f} s"
    )


def measure(case):
    study, design = CASES[case][0]()
    load_kernels()
    mw.solve(*mw.instances.load("tiny_pairs")[::-1], progress=False)
    match = mw.solve(design, study, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return match.seconds, match.n_treated, match.objective, match.gap, peak


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {*CASES, "greedy"}:
        sys.exit(f"Unknown cases {sorted(unknown)}. Choose from {', '.join(CASES)}.")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print(f"B = {(b := min(pool.submit(yardstick).result() for _ in range(2))):.2f} s")
        for case in sys.argv[1:] or [*CASES, "greedy"]:
            try:
                if case == "greedy":
                    print(pool.submit(against_greedy).result())
                    continue
                seconds, treated, objective, gap, peak = pool.submit(measure, case).result()
            except (OSError, mw.DataError, mw.SpecError) as error:
                print(f"{case}: not measured: {error}")
                continue
            _, most, widest = CASES[case]
            verdict = (
                "met"
                if seconds <= most * b and gap is not None and gap <= widest and peak <= 4
                else "MISSED"
            )
            print(
                f"{case}: {treated:,} treated, objective {objective:,.8g}, gap "
                f"{np.nan if gap is None else gap:.4%}, {seconds:.1f} s, {seconds / b:.1f} B, "
                f"{peak:.1f} GB; target {most} B: {verdict}",
                flush=True,
            )
