"""Checkpoints, a Dask cluster on loopback, and limits on memory."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace

import distributed
import numpy as np
import pytest

import matchwright as mw
from matchwright.engine.execution import subproblems
from support import SAMPLES, problems

BALANCED = mw.Cardinality([mw.MeanBalance(["x", "y"], 0.1)])
SCHOOLS = mw.Cardinality([mw.MeanBalance(["s", "r"], 0.3)])
CLOSE = mw.OptimalSubset(mw.Mahalanobis(["x", "y"]), penalty=1)
DESIGNS = {
    "counted": mw.Multilevel(BALANCED, SCHOOLS),
    "cuts": mw.Multilevel(mw.Cardinality([mw.KSBalance("x", 0.15, None)]), SCHOOLS),
    "flows within": mw.Multilevel(CLOSE, SCHOOLS),
    "scored": mw.Multilevel(CLOSE, mw.OptimalMatch(None)),
    "scored samples": mw.Multilevel(BALANCED, mw.OptimalSubset(None)),
    "three levels": mw.Multilevel(mw.Multilevel(BALANCED, mw.Cardinality([])), mw.Cardinality([])),
}


def study_for(design, frame):
    frame = frame.assign(district=frame["school"] // 3)
    return mw.Study(frame, "z", cluster=["district", "school"][2 - max(design.depth, 1) :])


def same(a, b):
    return a.pairs.equals(b.pairs) and (a.objective, a.bound) == (b.objective, b.bound)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_checkpoint_spares_all_finished_work(name, schools, tmp_path, monkeypatch):
    design, path = DESIGNS[name], tmp_path / "run.db"
    expected = mw.solve(design, study_for(design, schools))
    assert same(mw.solve(design, study_for(design, schools), checkpoint=path), expected)
    attempts = subproblems._attempts
    monkeypatch.setattr(subproblems.History, "_step", None)
    monkeypatch.setattr(subproblems, "_attempts", lambda u, pairs, run: attempts(u, pairs[:0], run))
    shuffled = schools.sample(frac=1, random_state=0).assign(outcome=1)
    assert same(mw.solve(design, study_for(design, shuffled), checkpoint=path), expected)


def test_a_foreign_checkpoint_is_refused(schools, tmp_path):
    design, path = DESIGNS["counted"], tmp_path / "run.db"
    mw.solve(design, study_for(design, schools), checkpoint=path)
    for other, frame, seed, message in [
        (design, schools.assign(x=schools["x"].round(6)), 0, "other data"),
        (replace(design, cluster_bonus=1), schools, 0, "another design"),
        (design, schools, 1, "another seed"),
    ]:
        with pytest.raises(mw.DataError, match=message):
            mw.solve(other, study_for(other, frame), seed=seed, checkpoint=path)
    (tmp_path / "data.csv").write_text("a,b\n" * 100)
    with pytest.raises(mw.DataError, match="cannot be used as a checkpoint"):
        mw.solve(design, study_for(design, schools), checkpoint=tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_text() == "a,b\n" * 100


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("prefer", ["balance", None])
def test_each_checkpoint_format_resumes(version, prefer, tmp_path):
    path = shutil.copy(SAMPLES / f"checkpoint-v{version}.db", tmp_path)
    study, design = mw.instances.load("tiny_multilevel")
    design = replace(design, units=replace(design.units, prefer=prefer))
    match = mw.solve(design, study, checkpoint=path)
    assert match.objective == 4 and any("ties" in note for note in match.notes) == (version == 1)


def saved(path):
    try:
        with closing(sqlite3.connect(f"file:{path}?mode=rw", uri=True)) as database:
            return database.execute("SELECT count(*) FROM results").fetchone()[0]
    except sqlite3.Error:
        return 0


def test_a_killed_run_resumes(tmp_path, hsb_match):
    path = tmp_path / "run.db"
    command = [sys.executable, "-m", "matchwright", "solve", "hsb", "--checkpoint", path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while saved(path) < 100 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode != 0 and saved(path) >= 100
    study, design = mw.instances.load("hsb")
    assert same(mw.solve(design, study, checkpoint=path), hsb_match)


@pytest.fixture(scope="module")
def client():
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **local,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.xdist_group("dask")
class TestDask:
    @pytest.mark.parametrize("name", [*DESIGNS, "strata"])
    def test_the_match_is_the_local_one(self, client, name, schools):
        design = DESIGNS.get(name, mw.OptimalSubset(mw.Mahalanobis(["x", "y"]), mw.Exact("g")))
        before = tasks_done(client)
        spread = mw.solve(design, study_for(design, schools), workers=client)
        assert same(spread, mw.solve(design, study_for(design, schools)))
        assert tasks_done(client) > before
        plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
        assert "matchwright" not in str(plugins)

    def test_benchmark_runs(self, client):
        before = tasks_done(client)
        rows = mw.instances.bench(["tiny_pairs"], seeds=[0, 1], workers=client)
        assert rows["status"].tolist() == ["optimal"] * 2 and tasks_done(client) == before + 2

    def test_a_killed_worker_changes_nothing(self, client, hsb_match):
        victims = list(client.run(os.getpid).values())[:1]

        def kill(state):
            if state.objective and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        assert same(
            mw.solve(*mw.instances.load("hsb")[::-1], workers=client, progress=kill), hsb_match
        )
        assert not victims


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_too_large_a_problem_is_refused_under_a_cap():
    code = """
import resource, numpy as np, pandas as pd, psutil, matchwright as mw
frame = pd.DataFrame({"x": np.random.default_rng(0).random(100_000), "z": np.arange(100_000) % 2})
near, even = mw.Euclidean("x"), mw.MeanBalance("x")
mw.solve(mw.Cardinality([even]), mw.Study(frame[:100], "z"))
before = psutil.Process().memory_info()
resource.setrlimit(resource.RLIMIT_AS, (before.vms + 10**9,) * 2)
for design, solver in [
    (mw.OptimalMatch(near), "scipy"),
    (mw.Cardinality([mw.KSBalance("x", 0.1, 5000)]), "auto"),
]:
    try:
        mw.solve(design, mw.Study(frame, "z"), solver=solver, workers=1)
    except mw.SolverError as error:
        print(error)
assert psutil.Process().memory_info().rss < before.rss + 2e8
"""
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert len(lines) == 2 and all("would take about" in line for line in lines)


def test_a_sample_without_pairs():
    frame = problems.units(np.random.default_rng(0), 40, 100)
    design = mw.Cardinality([mw.MeanBalance(["x", "y"], 0.05), mw.Exact("h")], ratio=2)
    paired, bare = (
        mw.solve(d, mw.Study(frame, "z")) for d in (design, replace(design, pair=False))
    )
    assert bare.pairs.empty and bare.matched_data().index.equals(paired.matched_data().index)
