"""A Dask cluster that goes away."""

import pytest
from distributed import Client

import matchwright as mw
from matchwright.engine.execution import dask_workers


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
            monkeypatch.setattr(dask_workers, "code_digest", lambda: next(versions))
        with pytest.raises(mw.SolverError, match=fault):
            mw.solve(design, study, workers=client, checkpoint=tmp_path / "run.db")
    resumed = mw.solve(design, study, checkpoint=tmp_path / "run.db")
    assert resumed.pairs.equals(mw.solve(design, study).pairs)
