"""HiGHS, through highspy."""

from typing import Any

import numpy as np

from matchwright.solvers.arrays import dot
from matchwright.solvers.backends.protocol import Capabilities, Limits, ProgramBackend
from matchwright.solvers.errors import SolverError
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.solution import Solution

_STOPPED = {"kTimeLimit", "kIterationLimit", "kSolutionLimit", "kInterrupt", "kUnknown"}


class Highs(ProgramBackend):
    """HiGHS, for linear and mixed-integer programs."""

    name = "highs"
    capabilities = Capabilities(integer=True, continuous=True, duals=True)

    def _solve(self, problem: LinearProgram, limits: Limits) -> Solution:
        highs = loaded(problem, limits)
        highs.run()
        if highs.getModelStatus().name == "kUnboundedOrInfeasible":
            feasible = self.solve(problem.replace(cost=0.0), limits)
            return Solution(feasible.status if feasible.x is None else "unbounded")
        return _read(highs, problem)


def loaded(problem: LinearProgram, limits: Limits) -> Any:
    import highspy

    highs = highspy.Highs()
    options = {
        "output_flag": False,
        # The search for dependent equations takes minutes on a network that solves in a second.
        "presolve_rule_off": 1 << 10,
        "presolve": "choose" if limits.presolve else "off",
        "random_seed": limits.seed % 2**31,
        "mip_rel_gap": float(limits.gap),
        "time_limit": None if limits.seconds is None else max(float(limits.seconds), 0.0),
        "mip_max_nodes": None if limits.nodes is None else min(limits.nodes, 2**31 - 1),
    }
    for key, value in options.items():
        if value is not None:
            highs.setOptionValue(key, value)
    matrix = problem.matrix
    status = highs.passModel(
        matrix.shape[1], matrix.shape[0], matrix.nnz, int(highspy.MatrixFormat.kColwise),
        -1 if problem.maximize else 1, 0.0, problem.cost, problem.lower, problem.upper,
        problem.row_lower, problem.row_upper, matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32), matrix.data, problem.integer.astype(np.int32),
    )  # fmt: skip
    if status.name == "kError":
        raise SolverError("HiGHS refused the program. Check it for coefficients beyond 1e15.")
    if limits.start is not None:
        start = highspy.HighsSolution()
        start.col_value = limits.start
        highs.setSolution(start)
    if (stop := limits.stop) is not None:
        events = highs.cbMipInterrupt if problem.integer.any() else highs.cbSimplexInterrupt
        events.subscribe(lambda event: event.interrupt() if stop() else None)
    return highs


def _read(highs: Any, problem: LinearProgram) -> Solution:
    status, info = highs.getModelStatus().name, highs.getInfo()
    if status == "kModelEmpty":
        empty = np.zeros(0)
        if problem.violation(empty) > 0:
            return Solution("infeasible")
        return Solution("optimal", empty, 0.0, 0.0, np.zeros(problem.matrix.shape[0]))
    if status in ("kInfeasible", "kUnbounded"):
        return Solution("infeasible" if status == "kInfeasible" else "unbounded")
    if status != "kOptimal" and status not in _STOPPED:
        raise SolverError(f"HiGHS failed: {highs.modelStatusToString(highs.getModelStatus())}.")
    is_mip = problem.integer.any()
    bound = info.mip_dual_bound if is_mip and np.isfinite(info.mip_dual_bound) else None
    if status != "kOptimal" and info.mip_node_count < 0:
        bound = None
    if info.primal_solution_status != 2:
        return Solution("unknown", bound=bound)
    found = highs.getSolution()
    x = problem.snapped(np.array(found.col_value))
    objective = dot(problem.cost, x)
    if not is_mip and status == "kOptimal":
        return Solution("optimal", x, objective, objective, np.array(found.row_dual))
    return Solution.bounded(x, objective, bound, 1)
