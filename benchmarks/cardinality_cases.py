"""Cardinality and multilevel matching, against HiGHS on the plain linear relaxation."""

import runpy
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import highspy
import numpy as np
import pandas as pd
from measure import need, peak_gb, report, timed
from scipy import sparse

import matchwright as mw


def plain_rows(
    frame: pd.DataFrame, z: np.ndarray, means: list[str], fine: list[str], ks: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The textbook model with tolerances of 0.1 and a slack of 1, built without matchwright."""
    sign = np.where(z, 1.0, -1.0)
    x = frame[means].to_numpy(float)
    x = x / np.sqrt((x[z].var(0, ddof=1) + x[~z].var(0, ddof=1)) / 2)
    deciles = np.arange(1, 10) / 10
    below = [frame[[c]].to_numpy() <= frame[c].quantile(deciles).to_numpy() for c in ks]
    gaps = np.hstack([x, *below]).T * sign
    counts = np.hstack([x[:, :0], *(pd.get_dummies(frame[c]) for c in fine)]).T * sign
    matrix = np.vstack([sign, counts, gaps - 0.1 * z, -gaps - 0.1 * z])
    lower = np.r_[0, -np.ones(len(counts)), np.full(2 * len(gaps), -np.inf)]
    return matrix, lower, np.r_[0, np.ones(len(counts)), np.zeros(2 * len(gaps))]


def relaxation_seconds(
    z: np.ndarray, matrix: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> float:
    """The time of HiGHS's own solve; building the model is not counted."""
    a, n = sparse.csc_array(matrix), len(z)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.passModel(
        n, len(lower), a.nnz, 1, -1, 0.0, z * 1.0, np.zeros(n), np.ones(n), lower, upper,
        a.indptr, a.indices, a.data, np.zeros(n, np.int32),
    )  # fmt: skip
    began = time.perf_counter()
    highs.run()
    seconds = time.perf_counter() - began
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return seconds


def warm_up() -> None:
    study, design = mw.instances.load("lalonde")
    mw.solve(design, study)


def rhc(data: Path) -> None:
    frame = pd.read_csv(need(data / "data" / "rhc.csv"))
    columns, z = list(frame.columns.drop(["survival", "RHC"])), frame["RHC"].to_numpy() == 1
    design = mw.Cardinality([mw.MeanBalance(columns, 0.1)])
    warm_up()
    match, seconds = timed(lambda: mw.solve(design, mw.Study(frame, "RHC"), progress=False), 3)
    rows = plain_rows(frame, z, columns, [], [])
    baseline = float(np.median([relaxation_seconds(z, *rows) for _ in range(3)]))
    report("pairs", match.n_treated, least=2086)
    report("bound", match.bound)
    report("seconds, pairing included", seconds)
    report("seconds, one LP relaxation", baseline)
    report("ratio", seconds / baseline, most=6)


def voucher_design(source: dict) -> mw.Multilevel:
    means, fine, ks = (source[f"STUDENT_{name}"] for name in ("MEANS", "FINE", "KS"))
    return mw.Multilevel(
        mw.Cardinality([mw.MeanBalance(means), mw.FineBalance(fine, 1), mw.KSBalance(ks, 0.1)]),
        mw.Cardinality([mw.Exact("region"), mw.MeanBalance(source["SCHOOL_MEANS"])]),
    )


def voucher(data: Path) -> None:
    source = runpy.run_path(str(need(data / "make_voucher.py")))
    frame, design = source["make"](), voucher_design(source)
    means, fine, ks = (source[f"STUDENT_{name}"] for name in ("MEANS", "FINE", "KS"))
    warm_up()
    match, seconds = timed(
        lambda: mw.solve(design, mw.Study(frame, "private", cluster="school"), progress=False)
    )
    memory = peak_gb()

    z, members = frame["private"].to_numpy() == 1, frame.groupby("school").indices
    matrix, lower, upper = plain_rows(frame, z, means, fine, ks)
    schools = frame.groupby("school", as_index=False)[["region", "private"]].first()
    pairs = schools.query("private == 1").merge(schools.query("private == 0"), on="region")
    sample = pairs.sample(400, random_state=0)
    units = [np.r_[members[a], members[b]] for a, b in sample[["school_x", "school_y"]].to_numpy()]
    each = [relaxation_seconds(z[at], matrix[:, at], lower, upper) for at in units]
    baseline = float(np.mean(each)) * len(pairs)
    report("student pairs", match.n_treated, least=10_000)
    report("bound", match.bound)
    report("gap, %", 100 * match.gap, most=6)
    report("peak memory, GB", memory, most=2)
    report("seconds", seconds)
    report(f"seconds, {len(pairs):,} LPs (from {len(sample)})", baseline)
    report("ratio", seconds / baseline, most=1)


def main_job(data: Path) -> None:
    command = [sys.executable, "-m", "matchwright", "solve", "hsb"]
    subprocess.run(command, check=True, capture_output=True)
    done, seconds = timed(lambda: subprocess.run(command, check=True, capture_output=True), 3)
    print("  " + done.stdout.decode().splitlines()[2])
    report("seconds, the whole command", seconds)


CASES: dict[str, Callable[[Path], None]] = {"rhc": rhc, "voucher": voucher, "hsb": main_job}
