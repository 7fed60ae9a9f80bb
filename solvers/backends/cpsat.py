"""OR-Tools' CP-SAT, which takes whole numbers only."""

from typing import Any

import numpy as np

from matchwright.solvers.backends.protocol import (
    Capabilities,
    Limits,
    ProgramBackend,
    interruptible,
)
from matchwright.solvers.errors import SolverError, SpecError
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.solution import Solution

# No scaled row or objective can exceed these, which leaves CP-SAT room within 64 bits.
_RANGE, _OBJECTIVE_RANGE = 2.0**46, 2.0**52
_SECONDS_PER_NODE = 0.01


class CpSat(ProgramBackend):
    """OR-Tools' CP-SAT, for programs whose variables are all integer and bounded.

    Rows are rounded outward and the bound is widened by the objective's rounding, so that no true
    solution is lost and every bound is true.
    """

    name = "cpsat"
    requires = "ortools"
    capabilities = Capabilities(integer=True, stops=True)

    def _solve(self, program: LinearProgram, limits: Limits) -> Solution:
        from ortools.sat.python import cp_model

        reach = np.maximum(np.abs(program.lower), np.abs(program.upper))
        if not np.isfinite(reach).all():
            raise SpecError("cpsat needs bounded variables. Use 'highs', 'scip' or 'cbc'.")
        model = cp_model.CpModel()
        if not _fill(model.proto, program, reach):
            return Solution("infeasible")
        sign = -1.0 if program.maximize else 1.0
        cost, scale, error = _rounded(sign * program.cost, reach, _OBJECTIVE_RANGE)
        model.proto.objective.vars.extend(np.flatnonzero(cost).tolist())
        model.proto.objective.coeffs.extend(cost[cost != 0].tolist())
        if limits.start is not None:
            model.proto.solution_hint.vars.extend(range(len(reach)))
            model.proto.solution_hint.values.extend(np.rint(limits.start).astype(int).tolist())
        solver = cp_model.CpSolver()
        _configure(solver.parameters, limits)
        status = interruptible(lambda: solver.solve(model), limits, solver.stop_search).name
        if status == "MODEL_INVALID":
            raise SolverError(f"CP-SAT refused the program: {model.validate()}")
        if status not in ("OPTIMAL", "FEASIBLE"):
            return Solution("infeasible" if status == "INFEASIBLE" else "unknown")
        x = np.array(solver.response_proto.solution, dtype=np.float64)
        objective = float(program.cost @ x)
        bound = sign * (solver.best_objective_bound - error) / scale
        if program.violation(x) > 1e-6:
            return Solution("unknown", bound=bound)
        return Solution.bounded(x, objective, bound, 1)


def _rounded(
    values: np.ndarray, reach: np.ndarray, most: float = _RANGE
) -> tuple[np.ndarray, float, float]:
    """Return whole coefficients, their scale, and the most by which a scaled sum can be off.

    `reach` holds the largest magnitude of each variable.
    """
    size = float(np.abs(values) @ np.maximum(reach, 1))
    exact = size <= most and (values == np.rint(values)).all()
    scale = 1.0 if exact else 2.0 ** np.floor(np.log2(most / size))
    whole = np.rint(values * scale)
    return whole.astype(np.int64), scale, float(np.abs(whole - values * scale) @ reach)


def _fill(proto: Any, program: LinearProgram, reach: np.ndarray) -> bool:
    """Add the variables and rows to the model. Return False if one of their ranges is empty."""
    for lower, upper in zip(np.ceil(program.lower), np.floor(program.upper), strict=True):
        if lower > upper:
            return False
        proto.variables.add().domain.extend([int(lower), int(upper)])
    matrix = program.matrix.tocsr()
    for i, (lower, upper) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        span = slice(matrix.indptr[i], matrix.indptr[i + 1])
        columns = matrix.indices[span]
        whole, scale, error = _rounded(matrix.data[span], reach[columns])
        ends = np.ceil((lower - 1e-9) * scale - error), np.floor((upper + 1e-9) * scale + error)
        if ends[0] > ends[1]:
            return False
        row = proto.constraints.add().linear
        row.vars.extend(columns.tolist())
        row.coeffs.extend(whole.tolist())
        row.domain.extend([int(np.clip(end, -4 * _RANGE, 4 * _RANGE)) for end in ends])
    return True


def _configure(parameters: Any, limits: Limits) -> None:
    parameters.num_workers = 1
    parameters.linearization_level = 2
    parameters.catch_sigint_signal = False
    parameters.random_seed = limits.seed % 2**31
    parameters.relative_gap_limit = limits.gap
    if limits.seconds is not None:
        parameters.max_time_in_seconds = limits.seconds
    if limits.nodes is not None:  # CP-SAT counts no nodes, but has a reproducible clock.
        parameters.max_deterministic_time = _SECONDS_PER_NODE * limits.nodes
