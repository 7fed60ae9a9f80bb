"""Pairing against networkx, and inference against the match that it follows."""

import runpy
from collections.abc import Callable
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from cardinality_cases import voucher_design, warm_up
from measure import need, report, timed
from scipy.spatial.distance import cdist

import matchwright as mw
from matchwright import estimators as est


def pairing(data: Path) -> None:
    x = np.random.default_rng(0).normal(size=(1000, 4))
    frame = pd.DataFrame(x).add_prefix("x")
    design = mw.Pairing(mw.Euclidean(frame.columns))
    match, seconds = timed(lambda: mw.solve(design, mw.Study(frame), progress=False), 3)
    costs = cdist(x, x)
    graph = nx.from_numpy_array(costs)
    pairs, other = timed(lambda: nx.min_weight_matching(graph))
    assert match.status == "optimal" and np.isclose(match.objective, sum(costs[p] for p in pairs))
    report("seconds", seconds)
    report("seconds, networkx", other)
    report("ratio", seconds / other, most=0.1)


def inference(data: Path) -> None:
    source = runpy.run_path(str(need(data / "make_voucher.py")))
    frame = source["make"]()
    frame["y"] = np.random.default_rng(0).normal(size=len(frame)) + 0.1 * frame["private"]
    study = mw.Study(frame, "private", cluster="school")
    warm_up()
    match, matching = timed(lambda: mw.solve(voucher_design(source), study, progress=False))
    report("seconds, the match", matching)
    for label, options in {
        "plain": {},
        "adjusted": {"adjust": source["STUDENT_MEANS"][:5]},
    }.items():
        steps = (est.randomization_test, est.hodges_lehmann, est.sensitivity_value)
        seconds = timed(lambda: [step(match, "y", **options) for step in steps])[1]  # noqa: B023
        report(f"seconds, {label}", seconds)
        report("ratio", seconds / matching, most=0.25)


CASES: dict[str, Callable[[Path], None]] = {"pairing": pairing, "inference": inference}
