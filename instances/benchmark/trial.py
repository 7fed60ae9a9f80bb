"""One benchmark run. The supervisor starts this module with a job and a path for its report."""

import contextlib
import importlib
import json
import sys
import time
from pathlib import Path

from matchwright.engine.checking import verify
from matchwright.engine.data.study import Study
from matchwright.engine.execution.progress import Progress, relative_gap
from matchwright.engine.solve import described, solve
from matchwright.formulations.formulation import Formulation
from matchwright.formulations.lowering.routes.handwritten import solve_compiled
from matchwright.instances import catalog
from matchwright.instances.benchmark.peers import PEERS
from matchwright.instances.benchmark.results import Row
from matchwright.solvers.backends.protocol import get_backend
from matchwright.solvers.errors import InfeasibleError, MatchError, SolverError, SpecError
from matchwright.solvers.kernels import load_kernels
from matchwright.solvers.memory import TooLargeError
from matchwright.solvers.run import Run

_STATUSES = {
    TooLargeError: "out of memory",
    InfeasibleError: "infeasible",
    SolverError: "no match",
    SpecError: "unsupported",
}
_PRELOADED = (
    "highspy",
    "joblib",
    "psutil",
    "ortools.graph.python.min_cost_flow",
    "scipy.optimize",
    "scipy.sparse.csgraph",
    "scipy.spatial",
)
_MOST_TRACED = 200


def run(job: Row) -> Row:
    """Solve the job's instance, and return the columns of its row that the solve determines."""
    try:
        file = catalog.find(job["path"] or job["instance"])
        study = file.study()
    except MatchError as error:
        return {"status": "error", "message": str(error)}
    _warm_up(job["mode"])
    maximize = False
    began = time.monotonic()
    try:
        maximize = described(file.formulation, study)[1].goals[-1].sign < 0
        row = _MODES[job["mode"]](job, study, file.formulation)
    except MatchError as error:
        row = {"status": _STATUSES.get(type(error), "error"), "message": str(error)}
    except MemoryError as error:
        row = {"status": "out of memory", "message": str(error)}
    row = {"seconds": time.monotonic() - began, "sense": "max" if maximize else "min"} | row
    row["gap"] = relative_gap(row.get("objective"), row.get("bound"))
    row.setdefault("status", "optimal" if row["gap"] == 0 else "feasible")
    if contradiction := _contradiction(row, file.best):
        row |= {"status": "wrong", "message": contradiction}
    return row


def _warm_up(mode: str) -> None:
    """Load the libraries and the compiled kernels, so that the timed solve does not."""
    for module in _PRELOADED:
        importlib.import_module(module)
    if mode == "peer":
        return
    load_kernels()
    for name in ("tiny_pairs", "tiny_multilevel"):
        study, design = catalog.load(name)
        solve(design, study, progress=False)


def _engine(job: Row, study: Study, design: Formulation) -> Row:
    """Call `solve`, and record each change in its objective or its bound."""
    trace: list[list[float | None]] = []

    def record(state: Progress) -> None:
        if state.objective and (not trace or trace[-1][1:] != [state.objective, state.bound]):
            trace.append([round(state.seconds, 4), state.objective, state.bound])

    options = {key: job[key] for key in ("solver", "seed", "time_limit")}
    match = solve(design, study, workers=job["threads"], progress=record, **options)
    return {
        "objective": match.objective,
        "bound": match.bound,
        "seconds": match.seconds,
        "checked": True,
        "ran": match.solver,
        "trace": trace[:: len(trace) // _MOST_TRACED + 1],
    }


def _alone(job: Row, study: Study, design: Formulation) -> Row:
    """Give a backend the whole compiled problem, and check the match that it returns."""
    model = described(design, study)[1]
    backend_run = Run(get_backend(job["solver"]), job["seed"], time_limit=_time_limit(job))
    result = solve_compiled(design, model.level, backend_run)
    verify(model, result)
    return {
        "objective": result.objective,
        "bound": result.bound,
        "checked": True,
        "ran": job["solver"],
    }


def _peer(job: Row, study: Study, design: Formulation) -> Row:
    """Run another package on the instance."""
    level = described(design, study)[1].level
    return PEERS[job["solver"]](design, level, _time_limit(job))


_MODES = {"engine": _engine, "alone": _alone, "peer": _peer}


def _time_limit(job: Row) -> float:
    """Return a limit for another solver, which lets it report its best match before the timeout."""
    return job["time_limit"] or job["timeout"] / 2


def _contradiction(row: Row, best: Row) -> str | None:
    """Return how a result contradicts the best objective and bound known, if it does."""
    if row["status"] == "infeasible" and "objective" in best:
        return "A match is known to exist."
    if not row.get("checked"):
        return None
    for matched, bounded in ((row, best), (best, row)):
        objective, bound = matched.get("objective"), bounded.get("bound")
        if objective is None or bound is None:
            continue
        excess = objective - bound if row["sense"] == "max" else bound - objective
        if excess > 1e-6 * max(abs(objective), 1):
            return f"The objective {objective} is beyond the bound {bound}."
    return None


def _peak_gb() -> float:
    """Return this process's peak memory on Linux. Elsewhere return 0, and leave it to sampling."""
    with contextlib.suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return 0.0


if __name__ == "__main__":
    found = run(json.loads(sys.argv[1]))
    Path(sys.argv[2]).write_text(json.dumps(found | {"peak_gb": _peak_gb()}, default=float))
