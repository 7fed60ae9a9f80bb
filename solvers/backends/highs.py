"""HiGHS, through highspy."""

from typing import Any

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Floats, Ints, Matrix, dot
from matchwright.solvers.backends.protocol import Capabilities, Limits, ProgramBackend
from matchwright.solvers.errors import SolverError
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.solution import Solution

_STOPPED = {"kTimeLimit", "kIterationLimit", "kSolutionLimit", "kInterrupt", "kUnknown"}
_FEASIBLE_POINT = 2  # HiGHS calls this kSolutionStatusFeasible.


class Highs(ProgramBackend):
    """HiGHS, for linear and mixed-integer programs."""

    name = "highs"
    capabilities = Capabilities(integer=True, continuous=True, duals=True, stops=True)

    def _solve(self, problem: LinearProgram, limits: Limits) -> Solution:
        highs = loaded(problem, limits)
        highs.run()
        if highs.getModelStatus().name == "kUnboundedOrInfeasible":
            feasible = self.solve(problem.replace(cost=0.0), limits)
            return Solution(feasible.status if feasible.x is None else "unbounded")
        return _read(highs, problem)


def loaded(problem: LinearProgram, limits: Limits) -> Any:
    """Return a HiGHS instance that holds the program and the limits, ready to run."""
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
    sizes = matrix.shape[1], matrix.shape[0], matrix.nnz
    sense = -1 if problem.maximize else 1
    objective = sense, 0.0, problem.cost
    bounds = problem.lower, problem.upper, problem.row_lower, problem.row_upper
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    layout = int(highspy.MatrixFormat.kColwise)
    integer = problem.integer.astype(np.int32)
    status = highs.passModel(*sizes, layout, *objective, *bounds, *entries, integer)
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
    """Translate the state of HiGHS after a run into a `Solution`."""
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
    if info.primal_solution_status != _FEASIBLE_POINT:
        return Solution("unknown", bound=bound)
    found = highs.getSolution()
    x = problem.snapped(np.array(found.col_value))
    objective = dot(problem.cost, x)
    if not is_mip and status == "kOptimal":
        return Solution("optimal", x, objective, objective, np.array(found.row_dual))
    return Solution.bounded(x, objective, bound, 1)


class GrowingProgram:
    """A linear program for column generation. Each solve starts from the last one's basis.

    It is minimized, and its variables are non-negative.
    """

    def __init__(self, row_lower: Floats, row_upper: Floats) -> None:
        empty = LinearProgram(0.0, sparse.csc_array((len(row_lower), 0)), row_lower, row_upper)
        self._highs = loaded(empty, Limits(presolve=False))
        self._limits = Limits()
        self._highs.cbSimplexInterrupt.subscribe(self._poll)

    def _poll(self, event: Any) -> None:
        event.interrupt(bool(self._limits.stop and self._limits.stop()))

    def add_columns(self, cost: Floats, matrix: Matrix, upper: float = np.inf) -> None:
        n = len(cost)
        entries = _entries(sparse.csc_array(matrix))
        self._highs.addCols(n, cost, np.zeros(n), np.full(n, upper), *entries)

    def set_costs(self, cost: Floats) -> None:
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def set_lower(self, columns: Ints, lower: float) -> None:
        """Give these variables the range from `lower` to 1."""
        ones = np.ones(len(columns))
        self._highs.changeColsBounds(len(ones), columns.astype(np.int32), lower * ones, ones)

    def set_range(self, row: int, lower: float, upper: float) -> None:
        self._highs.changeRowBounds(row, lower, upper)

    def solve(self, limits: Limits) -> Solution:
        """Return a solution whose status is "optimal", "infeasible" or "unknown"."""
        highs = self._highs
        self._limits = limits
        left = np.inf if limits.seconds is None else highs.getRunTime() + limits.seconds
        highs.setOptionValue("time_limit", left)
        highs.run()
        if (status := highs.getModelStatus().name) != "kOptimal":
            return Solution("infeasible" if status == "kInfeasible" else "unknown")
        found, value = highs.getSolution(), highs.getObjectiveValue()
        return Solution("optimal", np.array(found.col_value), value, duals=np.array(found.row_dual))


def _entries(matrix: Matrix) -> tuple[Any, ...]:
    starts, indices = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    return matrix.nnz, starts, indices, matrix.data.astype(np.float64)
