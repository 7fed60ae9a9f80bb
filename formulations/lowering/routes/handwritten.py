"""The route for a design that writes its own program or network."""

from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched, Result
from matchwright.engine.match.sets import whole_clusters
from matchwright.engine.model.protocols import Compiled, Design
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.errors import InfeasibleError, SolverError, SpecError
from matchwright.solvers.problems.network import Problem
from matchwright.solvers.run import Run

_FEASIBILITY_TOLERANCE = 1e-5


def solve_compiled(design: Design, level: Level, run: Run) -> Result:
    """Solve the problem that `design.compile` returns, and decode its solution as a match."""
    name = type(design).__name__
    compiled = design.compile(level)
    if not isinstance(compiled, Compiled) or not isinstance(compiled.problem, Problem):
        raise SpecError(
            f"{name}.compile must return Compiled(LinearProgram or FlowNetwork, decode)."
        )
    problem = compiled.problem
    run.require(Kind.of(problem))
    run.start_clock()
    solution = run.solve_problem(problem)
    if solution.status == "infeasible":
        raise InfeasibleError(f"No match satisfies {name}. Loosen its constraints.")
    if solution.x is None:
        raise SolverError(f"{name} gave no match: its status is {solution.status!r}.")
    if problem.violation(solution.x) > _FEASIBILITY_TOLERANCE:
        raise SolverError(f"The backend's solution breaks the rows of {name}. Try another solver.")
    matched = compiled.decode(solution.x)
    if not isinstance(matched, Matched):
        raise SpecError(
            f"{name}: decode must return Matched.of_pairs(...) or Matched.unpaired(...)."
        )
    if not len(matched.items):
        raise InfeasibleError(f"The best solution of {name} matches nobody.")
    objective = float(problem.cost @ solution.x)
    bound = objective if solution.status == "optimal" else solution.bound
    return Result(whole_clusters(level, matched), objective, bound, "the formulation's own program")
