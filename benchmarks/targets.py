"""The speed targets, as ratios to baselines in the same run.

    python benchmarks/targets.py [CASE ...]

Solves go through `matchwright.instances.bench`, and give the median over seeds. The instances in
benchmarks/external need rhc.csv there. It is not distributed, and they are skipped without it.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import matchwright as mw
from matchwright import estimators as est
from matchwright.engine.execution.dask_workers import DaskWorkers

EXTERNAL = Path(__file__).parent / "external"
# A script that prints the seconds and the peak gigabytes that one reader takes.
READ = """
import sys, time, pandas, matchwright
began = time.perf_counter()
{}(sys.argv[1])
peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(time.perf_counter() - began, int(peak) * 1024 / 1e9)
"""


def run(name: str, solver: str = "auto", seeds: int = 3) -> pd.Series:
    """Print and return the median figures of a solver on an instance."""
    rows = mw.instances.bench(name, solver, range(seeds), folders=EXTERNAL, timeout=1500)
    failed = rows[~rows["status"].isin(["optimal", "feasible", "baseline"])]
    if len(failed):
        raise LookupError(
            f"{name}, {solver}: {failed['status'].iloc[0]}. {failed['message'].iloc[0]}"
        )
    row = rows[["objective", "bound", "gap", "seconds", "peak_gb"]].median()
    print(
        f"  {name}, {solver}:",
        ", ".join(f"{k} {v:,.7g}" for k, v in row.dropna().items()),
    )
    return row


def target(name: str, value: float, least: float = -np.inf, most: float = np.inf) -> None:
    """Print a figure, and whether it meets its target."""
    goal = f">= {least:g}" if most == np.inf else f"<= {most:g}"
    print(
        f"    {name} {value:,.5g}, target {goal}: {'met' if least <= value <= most else 'MISSED'}",
        flush=True,
    )


def versus(name: str, peer: str, most: float, seeds: int = 3, gb: float | None = None) -> pd.Series:
    """Hold our time to `most` times the peer's and our memory to `gb`, and return our figures."""
    ours = run(name, seeds=seeds)
    target("time ratio", ours["seconds"] / run(name, peer, seeds)["seconds"], most=most)
    if gb is not None:
        target("GB", ours["peak_gb"], most=gb)
    return ours


def pairs_20k() -> None:
    """Compare with scipy on the smaller instance, since this one's matrix would take 16 GB."""
    ours = run("pairs_20k")
    target("time ratio", ours["seconds"] / run("pairs_5k", "peer:scipy")["seconds"], most=4)
    target("GB", ours["peak_gb"], most=1)


def rhc() -> None:
    target("pairs", versus("rhc", "peer:lp", 6)["objective"], least=2086)


def hsb() -> None:
    target("gap", run("hsb")["gap"], most=0.04)


def voucher() -> None:
    ours = versus("voucher", "peer:lp", 0.25, gb=2)
    target("gap", ours["gap"], most=0.04)
    target("pairs", ours["objective"], least=10_150)
    large = run("voucher_x10", seeds=1)
    target("time ratio", large["seconds"] / ours["seconds"], most=12)
    target("memory ratio", large["peak_gb"] / ours["peak_gb"], most=10)


def cardinality() -> None:
    lp = run("cardinality_100k", "peer:lp", 1)["seconds"]
    for name, most in (("cardinality_100k", 1), ("cardinality_1m", 15)):
        ours = run(name, seeds=1)
        target("gap", ours["gap"], most=0.0005)
        target("time ratio", ours["seconds"] / lp, most=most)
        target("GB", ours["peak_gb"], most=4)


def million_controls() -> None:
    for name in ("pairs_100k", "pairs_100k_apart", "pairs_100k_ties"):
        ours = run(name, seeds=1)
        target("gap", ours["gap"], most=0)
        target("GB", ours["peak_gb"], most=4)


def seconds(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def inference() -> None:
    study, design = mw.instances.load("voucher")
    match = mw.solve(design, study, progress=False)
    steps = (est.randomization_test, est.hodges_lehmann, est.sensitivity_value)
    for adjust in (None, ["language", "math", "science", "social"]):
        took = sum(seconds(partial(step, match, "outcome", adjust=adjust)) for step in steps)
        print(f"  adjust={adjust}: {took:.2f} s, after a match of {match.seconds:.1f} s")
        target("time ratio", took / match.seconds, most=0.25)


def interference() -> None:
    rng = np.random.default_rng(0)
    times = []
    for clusters in (200, 2000, 20_000):  # the first loads the libraries
        c = np.repeat(np.arange(clusters), 16)
        frame = pd.DataFrame(rng.normal(size=(len(c), 5)), columns=list("abdey")).assign(c=c)
        frame["z"] = rng.logistic(size=len(c)) < 0.3 * frame["a"] + rng.normal(0, 0.5, clusters)[c]
        study = mw.Study(frame, "z", cluster="c")
        alphas = np.linspace(0.35, 0.65, 20)
        times.append(seconds(partial(est.interference_effects, study, "y", list("abde"), alphas)))
    print(f"  2,000 clusters: {times[1]:.2f} s; 20,000: {times[2]:.2f} s")
    target("time ratio", times[2] / times[1], most=12)


def reading() -> None:
    rng = np.random.default_rng(0)
    n = 1_000_000
    frame = pd.DataFrame(rng.normal(size=(n, 4)).round(4)).add_prefix("x")
    frame = frame.assign(**{f"flag{k}": rng.integers(2, size=n) for k in range(8)})
    frame["day"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(999, size=n), "D")
    frame["town"] = rng.choice(["Oslo", "Lima, Peru"], n)
    frame["id"] = np.arange(n)
    frame["gaps"] = frame["x0"].mask(frame["x1"] > 1)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "table.csv"), index=False)
        found = []
        for reader in ("pandas.read_csv", "matchwright.read_table"):
            command = [sys.executable, "-c", READ.format(reader), str(path)]
            found.append(np.loadtxt(subprocess.check_output(command, text=True).splitlines()))
            print(f"  {reader}: {found[-1][0]:.2f} s, {found[-1][1]:.2f} GB")
    target("time ratio", found[1][0] / found[0][0], most=3)
    target("memory ratio", found[1][1] / found[0][1], most=3)


def first_run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "matchwright", "solve", "lalonde"]
        no_cache = os.environ | {"NUMBA_CACHE_DIR": folder}
        solve = partial(subprocess.check_output, command, env=no_cache)
        first = seconds(solve)
        second = seconds(solve)
    print(f"  the second run: {second:.1f} s")
    target("seconds", first, most=5)


def dask() -> None:
    from distributed import Client

    def solve(name: str, workers: object) -> mw.Match:
        study, design = mw.instances.load(name)
        return mw.solve(design, study, workers=workers, progress=False)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        solve("districts", client)  # loads the kernels on the workers
        waited = []
        dask_map = DaskWorkers.map

        def counted(*arguments: object) -> object:
            began = time.perf_counter()
            found = dask_map(*arguments)
            waited.append(time.perf_counter() - began)
            return found

        DaskWorkers.map = counted
        spread = solve("voucher", client)
    threads = solve("voucher", 2)
    assert spread.pairs.equals(threads.pairs)
    print(
        f"  two threads {threads.seconds:.1f} s; two Dask workers {spread.seconds:.1f} s, of which "
        f"{sum(waited):.1f} s in {len(waited)} rounds on the workers"
    )


CASES: dict[str, Callable[[], object]] = {
    "hsb": hsb,
    "rhc": rhc,
    "voucher": voucher,
    "cardinality": cardinality,
    "pairs_5k": partial(versus, "pairs_5k", "peer:scipy", 1 / 3),
    "pairs_20k": pairs_20k,
    "nsw_cps_pairs": partial(versus, "nsw_cps_pairs", "peer:scipy", 1.5, 5),
    "rhc_pairs": partial(versus, "rhc_pairs", "peer:scipy", 1.5),
    "hsb_design2": partial(versus, "hsb_design2", "peer:scipy", 3),
    "million_controls": million_controls,
    "neighbors_1m": partial(versus, "neighbors_1m", "peer:scipy", 2, 1, gb=2),
    "inference": inference,
    "interference": interference,
    "reading": reading,
    "first_run": first_run,
    "dask": dask,
    "pairing_1k": partial(versus, "pairing_1k", "peer:networkx", 0.1, 1),
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"Unknown cases {sorted(unknown)}. Choose from {', '.join(CASES)}.")
    for case in sys.argv[1:] or CASES:
        print(case, flush=True)
        try:
            CASES[case]()
        except LookupError as error:
            print(f"  not measured: {error}")
