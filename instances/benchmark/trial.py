"""One benchmark run. The runner starts this module with a job, and the file for its report."""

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
    "highspy", "joblib", "psutil", "ortools.graph.python.min_cost_flow", "scipy.optimize",
    "scipy.sparse.csgraph", "scipy.spatial",
)  # fmt: skip


def run(job: Row) -> Row:
    try:
        file = catalog.find(job["path"] or job["instance"])
        study, design = file.study(), file.formulation
    except MatchError as error:
        return {"status": "error", "message": str(error)}
    # Loading libraries and compiled kernels is no part of a solve.
    for module in _PRELOADED:
        importlib.import_module(module)
    if job["mode"] != "peer":
        load_kernels()
    for name in ("tiny_pairs", "tiny_multilevel") if job["mode"] != "peer" else ():
        solve(*catalog.load(name)[::-1], progress=False)
    maximize, began = False, time.monotonic()
    try:
        maximize = described(design, study)[1].goals[-1].sign < 0
        row = {"engine": _engine, "alone": _alone, "peer": _peer}[job["mode"]](job, study, design)
    except MatchError as error:
        row = {"status": _STATUSES.get(type(error), "error"), "message": str(error)}
    except MemoryError as error:
        row = {"status": "out of memory", "message": str(error)}
    row = {"seconds": time.monotonic() - began, "sense": "max" if maximize else "min"} | row
    row["gap"] = relative_gap(row.get("objective"), row.get("bound"))
    row.setdefault("status", "optimal" if row["gap"] == 0 else "feasible")
    return row | _contradiction(row, file.best, 1 if maximize else -1)


def _engine(job: Row, study: Study, design: Formulation) -> Row:
    trace: list[list[float | None]] = []

    def note(state: Progress) -> None:
        if state.objective and (not trace or trace[-1][1:] != [state.objective, state.bound]):
            trace.append([round(state.seconds, 4), state.objective, state.bound])

    options = {key: job[key] for key in ("solver", "seed", "time_limit")}
    match = solve(design, study, workers=job["threads"], progress=note, **options)
    row = {"objective": match.objective, "bound": match.bound, "seconds": match.seconds}
    return row | {"checked": True, "ran": match.solver, "trace": trace[:: len(trace) // 200 + 1]}


def _alone(job: Row, study: Study, design: Formulation) -> Row:
    limit = job["time_limit"] or job["timeout"] / 2
    model = described(design, study)[1]
    result = solve_compiled(
        design, model.level, Run(get_backend(job["solver"]), job["seed"], time_limit=limit)
    )
    verify(model, result)
    return {
        "objective": result.objective,
        "bound": result.bound,
        "checked": True,
        "ran": job["solver"],
    }


def _peer(job: Row, study: Study, design: Formulation) -> Row:
    return PEERS[job["solver"]](
        design, described(design, study)[1].level, job["time_limit"] or job["timeout"] / 2
    )


def _contradiction(row: Row, best: Row, sign: int) -> Row:
    """A checked objective beyond the known bound, or a bound short of the known objective."""
    if row["status"] == "infeasible" and "objective" in best:
        return {"status": "wrong", "message": "A match is known to exist."}
    claims = [(row.get("objective"), best.get("bound")), (best.get("objective"), row.get("bound"))]
    for value, bound in claims if row.get("checked") else []:
        if (
            value is not None
            and bound is not None
            and sign * (value - bound) > 1e-6 * max(abs(value), 1)
        ):
            return {
                "status": "wrong",
                "message": f"The objective {value} is beyond the bound {bound}.",
            }
    return {}


def _peak_gb() -> float:
    """Linux knows the true peak; elsewhere the runner's samples stand alone."""
    with contextlib.suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return 0.0


if __name__ == "__main__":
    found = run(json.loads(sys.argv[1]))
    Path(sys.argv[2]).write_text(json.dumps(found | {"peak_gb": _peak_gb()}, default=float))
