"""SCIP, as bundled with OR-Tools."""

from typing import Any

import numpy as np

from matchwright.solvers.arrays import Floats
from matchwright.solvers.backends.protocol import (
    Capabilities,
    Limits,
    ProgramBackend,
)
from matchwright.solvers.errors import SolverError
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.solution import Solution, Status

_UNSOLVED: dict[str, Status] = {
    "INFEASIBLE": "infeasible",
    "UNBOUNDED": "unbounded",
    "NOT_SOLVED": "unknown",
    "UNKNOWN_STATUS": "unknown",
    "CANCELLED_BY_USER": "unknown",
}


class Scip(ProgramBackend):
    """SCIP, as bundled with OR-Tools."""

    name = "scip"
    requires = "ortools"
    capabilities = Capabilities(integer=True, continuous=True)

    def _solve(self, program: LinearProgram, limits: Limits) -> Solution:
        from ortools.linear_solver.python import model_builder_helper as helper

        solver: Any = helper.ModelSolverHelper("scip")
        _configure(solver, limits)
        solver.solve(_model(program, limits.start))
        status = solver.status().name
        if status == "INFEASIBLE" and program.open_ended and program.cost.any():
            # SCIP also says this where its presolve cannot tell infeasible from unbounded.
            feasible = self.solve(program.replace(cost=0.0), limits)
            return Solution(feasible.status if feasible.x is None else "unbounded")
        if status in _UNSOLVED:
            return Solution(_UNSOLVED[status])
        if status not in ("OPTIMAL", "FEASIBLE"):
            raise SolverError(f"SCIP failed with {status}: {solver.status_string()}")
        x = program.snapped(solver.variable_values())
        bound = solver.best_objective_bound()
        return Solution.bounded(x, float(program.cost @ x), bound if abs(bound) < 1e19 else None, 1)


def _model(program: LinearProgram, start: Floats | None) -> Any:
    from ortools.linear_solver.python import model_builder_helper as helper
    from scipy.sparse import csr_matrix

    model: Any = helper.ModelBuilderHelper()  # Its type stubs misdeclare arrays.
    variables = program.lower, program.upper, program.cost
    rows = program.row_lower, program.row_upper, csr_matrix(program.matrix)
    model.fill_model_from_sparse_data(*variables, *rows)
    model.set_maximize(program.maximize)
    for column in np.flatnonzero(program.integer).tolist():
        model.set_var_integrality(column, True)
    if start is not None:
        for column, value in enumerate(start.tolist()):
            model.add_hint(column, value)
    return model


def _configure(solver: Any, limits: Limits) -> None:
    settings = {
        "misc/catchctrlc": "FALSE",
        "limits/gap": limits.gap,
        "limits/totalnodes": -1 if limits.nodes is None else limits.nodes,
        "randomization/randomseedshift": limits.seed % 2**30,
    }
    solver.set_solver_specific_parameters("\n".join(f"{k} = {v}" for k, v in settings.items()))
    if limits.seconds is not None:
        solver.set_time_limit_in_seconds(max(limits.seconds, 1e-3))
