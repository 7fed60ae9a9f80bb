"""A forked worker returns what its parent does, whatever the parent's threads were doing."""

import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from joblib.externals.loky import get_reusable_executor
from scipy import optimize
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_limits

import matchwright as mw
from matchwright.engine.execution.subproblems import History
from matchwright.solvers import forking, kernels
from matchwright.solvers.problems.metrics import Points

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
PATIENCE = 90
X = ["a", "b"]
BALANCED = mw.OptimalSubset(mw.Mahalanobis(X), [mw.MeanBalance(X, 0.02)])


def in_child(function):
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def answer():
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(PATIENCE)  # so that no worker outlives a failed test
        sender.send(function())

    child = context.Process(target=answer)
    child.start()
    sender.close()
    try:
        assert receiver.poll(PATIENCE), "the forked worker hangs"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


def pairs_of(design, units=60, **options):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(units, 2)), columns=X)
    frame["z"] = rng.logistic(size=units) < frame["a"] - 1
    return mw.solve(design, mw.Study(frame, "z"), **options).pairs.to_numpy().tolist()


@pytest.mark.parametrize("solver", ["auto", "highs", "scip", "cpsat", "cbc"])
def test_a_worker_finds_the_match_of_its_parent(solver):
    work = partial(pairs_of, BALANCED, 200 if solver == "auto" else 20, solver=solver)
    expected = work()
    assert in_child(work) == expected
    assert work() == expected


def test_a_worker_forked_from_another_thread_that_has_solved():
    work = partial(pairs_of, BALANCED, solver="highs")
    with ThreadPoolExecutor(1) as thread:
        expected = thread.submit(work).result()
        assert in_child(work) == expected
        assert thread.submit(in_child, work).result() == expected


@pytest.mark.filterwarnings("ignore:Unrecognized options")
def test_a_worker_can_use_the_highs_within_scipy():
    rng = np.random.default_rng(0)
    weights, values = rng.integers(1, 100, (3, 20)), rng.integers(1, 100, 20)
    rows = optimize.LinearConstraint(weights, ub=weights.sum(axis=1) // 2)

    def work():
        options = {"threads": 2}  # by default a small machine gets no pool
        found = optimize.milp(
            -values, integrality=1, bounds=(0, 1), constraints=rows, options=options
        )
        return found.fun

    # The number of threads is fixed by a process's first solve, so the parent is a fresh one too.
    expected, found = in_child(lambda: (work(), in_child(work)))
    assert found == expected < 0


def test_a_worker_can_fit_a_model_that_uses_openmp(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")  # or scikit-learn uses no more than the cores
    score = mw.Propensity(X, model=HistGradientBoostingClassifier(max_iter=2, max_depth=2))
    work = partial(pairs_of, mw.OptimalMatch(score), 200)
    with threadpool_limits(2, "openmp"):
        expected = work()
        assert in_child(work) == expected


def test_a_worker_can_use_joblib_after_its_parent():
    def work():
        return joblib.Parallel(n_jobs=2)(joblib.delayed(abs)(k) for k in (-1, -2))

    try:
        assert work() == in_child(work) == [1, 2]
    finally:
        get_reusable_executor(reuse=True).shutdown()


def while_another_thread_holds(lock, function):
    held = threading.Event()

    def hold():
        with lock:
            held.set()
            time.sleep(0.3)

    with ThreadPoolExecutor(1) as thread:
        thread.submit(hold)
        held.wait()
        return in_child(function)


def test_a_worker_can_compile_though_another_thread_was_compiling():
    add = kernels.kernel()(lambda x: x + 1)
    assert while_another_thread_holds(kernels.lock, lambda: add.load().py_func(2)) == 3


def test_a_worker_can_resume_a_search_that_another_thread_was_advancing():
    history = History(None, None)
    history.adopt([(1.0, 2.0, None)])
    state = while_another_thread_holds(history._lock, lambda: history.after(0, None))
    assert state == (1.0, 2.0, None)


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="cached_property has no lock any more")
def test_a_worker_can_read_a_property_that_another_thread_was_computing():
    points = Points(np.array([[0.0], [3.0]]))
    assert while_another_thread_holds(Points.ceiling.lock, lambda: points.ceiling) == points.ceiling


def test_a_worker_can_use_a_library_that_another_thread_was_importing(tmp_path, monkeypatch):
    name = f"slow_library_{os.getpid()}"
    (tmp_path / f"{name}.py").write_text("import time\ntime.sleep(0.3)\nVALUE = 7\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(forking, "_IMPORTED_ON_DEMAND", {name})
    with ThreadPoolExecutor(1) as thread:
        thread.submit(importlib.import_module, name)
        while name not in sys.modules:
            time.sleep(0.001)
        assert in_child(lambda: importlib.import_module(name).VALUE) == 7
