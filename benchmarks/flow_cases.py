"""Optimal matching, against scipy's cdist and linear_sum_assignment."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import need, peak_gb, report, timed
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import matchwright as mw


def normal(treated: int, controls: int) -> pd.DataFrame:
    x = np.random.default_rng(0).normal(size=(treated + controls, 8))
    x[:treated] += 0.25
    return pd.DataFrame(x).add_prefix("x").assign(z=np.arange(len(x)) < treated)


def whitened(frame: pd.DataFrame, columns: list[str], z: np.ndarray) -> np.ndarray:
    x = frame[columns].to_numpy(float)
    residuals = np.vstack([x[side] - x[side].mean(0) for side in (z, ~z)])
    return x @ np.linalg.cholesky(np.linalg.inv(residuals.T @ residuals / (len(x) - 2)))


def dense_total(treated: np.ndarray, controls: np.ndarray) -> float:
    distances = cdist(treated, controls)
    return float(distances[linear_sum_assignment(distances)].sum())


def baseline(frame: pd.DataFrame, repeats: int) -> tuple[float, float]:
    """The baseline gets its points already whitened; matchwright's time includes that."""
    z = frame["z"].to_numpy() == 1
    points = whitened(frame, list(frame.columns.drop("z")), z)
    return timed(partial(dense_total, points[z], points[~z]), repeats)


def ours(frame: pd.DataFrame, repeats: int) -> tuple[mw.Match, float]:
    design = mw.OptimalMatch(mw.Mahalanobis(frame.columns.drop("z")))
    warm = mw.Study(normal(200, 800), "z")
    for solver in ("native", "ortools", "scipy"):
        mw.solve(mw.OptimalMatch(mw.Euclidean("x0")), warm, solver=solver)
    studies = [mw.Study(frame, "z") for _ in range(repeats)]
    return timed(lambda: mw.solve(design, studies.pop(), progress=False), repeats)


def compare(frame: pd.DataFrame, repeats: int, most: float) -> None:
    (match, seconds), (total, other) = ours(frame, repeats), baseline(frame, repeats)
    assert match.status == "optimal" and np.isclose(match.objective, total, rtol=1e-7)
    report("total distance", match.objective)
    report("seconds", seconds)
    report("seconds, scipy", other)
    report("ratio", seconds / other, most=most)


def real(name: str, treatment: str, outcome: str, data: Path) -> None:
    frame = pd.read_csv(need(data / "data" / f"{name}.csv"))
    compare(frame.drop(columns=outcome).rename(columns={treatment: "z"}), 9, 1.5)


def large(data: Path) -> None:
    match, seconds = ours(normal(20_000, 100_000), 3)
    assert match.status == "optimal"
    report("peak memory, GB", peak_gb(), most=1)
    other = baseline(normal(5_000, 20_000), 3)[1]
    report("seconds", seconds)
    report("seconds, scipy on 5,000 x 20,000", other)
    report("ratio", seconds / other, most=4)


def design_2(data: Path) -> None:
    frame, columns = mw.instances.load("hsb")[0].data, ["ses", "female", "minority"]
    distance = mw.Mahalanobis(columns, robust=True, squared=True)
    units = mw.OptimalSubset(distance, penalty=mw.Quantile(0.75), min_pairs=0.8)
    design = mw.Multilevel(units, mw.OptimalMatch(None))
    studies = [mw.Study(frame, "sector", cluster="school") for _ in range(5)]
    match, seconds = timed(lambda: mw.solve(design, studies.pop(), progress=False), 5)
    refined = mw.Multilevel(units, mw.RefinedBalance(None, [mw.Bins("size"), mw.Bins("acad")]))
    again = timed(lambda: mw.solve(refined, match.study, progress=False))[1]

    z = frame["sector"].to_numpy() == 1
    points = whitened(frame, columns, z)
    schools = [(z[at[0]], points[at]) for at in frame.groupby("school").indices.values()]
    pairs = [(a, b) for first, a in schools if first for second, b in schools if not second]
    other = timed(lambda: [linear_sum_assignment(cdist(a, b)) for a, b in pairs], 5)[1]
    report("student pairs", match.n_treated)
    report("seconds", seconds)
    report("seconds, another design of the schools", again)
    report(f"seconds, scipy on {len(pairs):,} school pairs", other)
    report("ratio", seconds / other, most=3)


CASES: dict[str, Callable[[Path], None]] = {
    "pairs_medium": lambda data: compare(normal(5_000, 20_000), 3, 1 / 3),
    "pairs_large": large,
    "pairs_nsw_cps": partial(real, "nsw_cps", "treat", "re78"),
    "pairs_rhc": partial(real, "rhc", "RHC", "survival"),
    "design_2": design_2,
}
