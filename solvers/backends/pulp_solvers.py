"""CBC, and through PuLP any other solver that is installed."""

import inspect
import time
import warnings
from typing import Any

import numpy as np

from matchwright.solvers.backends.protocol import Capabilities, Limits, ProgramBackend
from matchwright.solvers.backends.registry import PULP_NAMES
from matchwright.solvers.errors import SolverError, SpecError, listing
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.solution import Solution


class Pulp(ProgramBackend):
    """A solver that is called through PuLP. It reports a bound only when it proves optimality."""

    requires = "pulp"
    capabilities = Capabilities(integer=True, continuous=True)

    def __init__(self, name: str = "cbc") -> None:
        self.name = name
        self._solver = PULP_NAMES.get(name, name.removeprefix("pulp:"))
        with warnings.catch_warnings(category=DeprecationWarning, action="ignore"):
            import pulp

            known = self._solver in pulp.listSolvers()
            if not known or not pulp.getSolver(self._solver, msg=False).available():
                found = listing((f"pulp:{s}" for s in pulp.listSolvers(onlyAvailable=True)), 20)
                raise SpecError(f"The solver {name!r} is not installed. PuLP finds: {found}.")

    def _solve(self, program: LinearProgram, limits: Limits) -> Solution:
        import pulp

        # An "optimal" that met a requested gap could not be told from a proof, so none is passed.
        seconds = None if limits.seconds is None else max(limits.seconds, 0.01)
        wanted = {"msg": False, "gapRel": 0.0, "timeLimit": seconds, "maxNodes": limits.nodes}
        began = time.monotonic()
        with warnings.catch_warnings(category=DeprecationWarning, action="ignore"):
            taken = inspect.signature(type(pulp.getSolver(self._solver, msg=False))).parameters
            options = {k: v for k, v in wanted.items() if k in taken and v is not None}
            model, variables = _model(program)
            try:
                model.solve(pulp.getSolver(self._solver, **options))
            except pulp.PulpSolverError as error:
                if limits.stop is not None and limits.stop():
                    return Solution("unknown")
                raise SolverError(f"{self.name} failed: {error}") from None
        # PuLP calls some solvers' results optimal or infeasible when they merely ran out of time.
        cut_short = seconds is not None and time.monotonic() - began >= seconds
        if model.sol_status in (pulp.LpSolutionOptimal, pulp.LpSolutionIntegerFeasible):
            x = program.snapped(np.array([v.varValue or 0.0 for v in variables]))
            proven = model.sol_status == pulp.LpSolutionOptimal and not cut_short
            if program.violation(x) <= 1e-5:
                return Solution("optimal" if proven else "feasible", x, float(program.cost @ x))
        if cut_short or model.status not in (pulp.LpStatusInfeasible, pulp.LpStatusUnbounded):
            return Solution("unknown")
        return Solution("infeasible" if model.status == pulp.LpStatusInfeasible else "unbounded")


def _model(program: LinearProgram) -> tuple[Any, list[Any]]:
    """Return the program as a PuLP minimization, and its variables."""
    import pulp

    def end(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    model = pulp.LpProblem("matchwright", pulp.LpMinimize)
    kinds = np.where(program.integer, pulp.LpInteger, pulp.LpContinuous).tolist()
    variables = [
        pulp.LpVariable(f"x{j:09}", end(program.lower[j]), end(program.upper[j]), kind)
        for j, kind in enumerate(kinds)
    ]
    cost = -program.cost if program.maximize else program.cost
    model += pulp.LpAffineExpression(zip(variables, cost.tolist(), strict=True))
    matrix = program.matrix.tocsr()
    for i, (lower, upper) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        span = slice(matrix.indptr[i], matrix.indptr[i + 1])
        pairs = zip(matrix.indices[span], matrix.data[span].tolist(), strict=True)
        terms = [(variables[j], value) for j, value in pairs] or [(variables[0], 0.0)]
        senses = [(pulp.LpConstraintGE, lower), (pulp.LpConstraintLE, upper)]
        for sense, side in [(pulp.LpConstraintEQ, lower)] if lower == upper else senses:
            if np.isfinite(side):
                model += pulp.LpConstraint(pulp.LpAffineExpression(terms), sense, rhs=float(side))
    return model, variables
