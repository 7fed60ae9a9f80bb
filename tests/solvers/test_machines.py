"""Containers, first runs, event loops and clusters that go away."""

import asyncio
import os
import signal
import subprocess
import sys
import tempfile

import pytest
from distributed import Client
from scipy import sparse

import matchwright as mw
from matchwright.engine.execution import dask_workers
from matchwright.solvers import kernels
from matchwright.solvers.memory import cgroup_limits


def test_a_first_run_says_that_it_compiles_and_does_not_count_it(tmp_path):
    script = (
        "import matchwright as mw; s, d = mw.instances.load('lalonde')\n"
        "m = mw.solve(d, s, time_limit=2); print(m.status, m.seconds < 2)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True, text=True, check=True,
    )  # fmt: skip
    assert done.stdout.split() == ["optimal", "True"] and done.stderr.count("compiling") == 1


@pytest.mark.parametrize("mode", [0o700, 0o777])
def test_kernels_work_where_numba_can_write_no_cache(mode, tmp_path, monkeypatch):
    from numba.core import caching

    for locator in (caching.InTreeCacheLocator, caching.UserWideCacheLocator):
        monkeypatch.setattr(locator, "from_function", lambda *_: None)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    (folder := tmp_path / f"matchwright-{os.getuid()}").mkdir()
    folder.chmod(mode)
    assert kernels.kernel("i8(i8)")(lambda x: x + 1)(2) == 3
    assert any(folder.iterdir()) == (mode == 0o700)


def test_limits_of_control_groups(tmp_path):
    (tmp_path / "memory/job").mkdir(parents=True)
    (tmp_path / "memory/job/memory.limit_in_bytes").write_text("1000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text("5:cpu:/other\n4:memory:/job/step\n0::/\n")
    assert cgroup_limits(tmp_path, tmp_path / "own") == [1000]


def test_duplicate_entries_are_summed():
    twice = sparse.csc_array(([1.0, 2.0], [0, 0], [0, 2]), shape=(1, 1))
    program = mw.solvers.LinearProgram(1, twice, row_upper=6, upper=9, maximize=True)
    assert mw.solvers.get_backend("highs").solve(program).objective == 2
    assert mw.Rows(twice).matrix.data.tolist() == [3] and twice.nnz == 2


def test_ctrl_c_stops_a_search_within_asyncio():
    def interrupt(state):
        if state.objective and not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    async def search():
        return mw.solve(*mw.instances.load("hsb")[::-1], gap=0, time_limit=60, progress=interrupt)

    sent = []
    assert "interrupted" in asyncio.run(search()).notes[-1]


@pytest.mark.filterwarnings("ignore:The Dask cluster has no workers")
@pytest.mark.parametrize("fault", ["no workers", "closed", "another version"])
def test_a_cluster_that_fails_ends_clearly_and_leaves_the_checkpoint(fault, tmp_path, monkeypatch):
    study, design = mw.instances.load("districts")
    monkeypatch.setattr(dask_workers, "PATIENCE", 0.2)
    local = {
        "processes": False,
        "n_workers": 1,
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with Client(**local) as client:
        result = dask_workers.DaskWorkers._result

        def failing(*arguments):
            if fault == "closed":
                client.close()
            elif fault == "no workers":
                client.cluster.scale(0)
            return result(*arguments)

        monkeypatch.setattr(dask_workers.DaskWorkers, "_result", failing)
        if fault == "another version":
            versions = map(str, range(10**6))
            monkeypatch.setattr(dask_workers, "build", lambda: next(versions))
        with pytest.raises(mw.SolverError, match=fault):
            mw.solve(design, study, workers=client, checkpoint=tmp_path / "run.db")
    resumed = mw.solve(design, study, checkpoint=tmp_path / "run.db")
    assert resumed.pairs.equals(mw.solve(design, study).pairs)
