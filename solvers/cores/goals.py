"""An integer program with several goals in strict order, lazy rows, and very many edge variables.

For each goal c in turn:  minimize c @ x  subject to the program's rows, to the lazy rows, and to
every earlier goal keeping the value that it reached. This is lexicographic optimization.

Each goal is a core search (see `driver`). The relaxation is solved by sifting, and the core holds
the edges of least reduced cost. A solution that uses any other edge costs at least the relaxation's
bound plus that edge's reduced cost, so a large enough core gives a proof.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, Matrix, dot
from matchwright.solvers.cores.driver import (
    ROUNDING,
    THOROUGH,
    Budget,
    CoreSearch,
    Round,
    proven_bound,
    search_cores,
)
from matchwright.solvers.cores.sifting import Priced, sift, with_edges
from matchwright.solvers.errors import SpecError
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.run import Run

# Sifting starts from this many edges at each node.
_SIFTING_WIDTH = 5
# The first core has this many edges for each treated node, and the spare ones on top.
_EDGES_PER_NODE = 4
_SPARE_EDGES = 200
_FIRST_NODE_LIMIT = 200

Cuts = Sequence[tuple[Matrix, Floats, Floats]]
"""Blocks of rows to add to a program, each as its matrix and its lower and upper limits."""


@dataclass(eq=False)
class GoalProgram:
    """An integer program whose first variables are the edges of a graph. It may have no edges."""

    program: LinearProgram
    ends: tuple[Ints, Ints]
    """The two nodes of each edge."""
    guess: Floats
    """A score for each edge, lowest for those that are likeliest to be used."""
    accept: Callable[[Floats], bool]
    """Tests a point more strictly than a backend's tolerance does."""
    separate: Callable[[Floats], Cuts]
    """Returns lazy rows that a point violates."""
    run: Run
    x: Floats | None = None
    """The best point so far."""

    def minimize(self, cost: Floats, run: Run | None = None) -> Outcome[float]:
        """Minimize `cost`, and leave the best point in `x`.

        The outcome's solution is the most by which that point can miss the optimum. Pass a `run`
        only for the objective, since the run's gap and progress display then refer to `cost`.
        """
        if run is None:
            # A gap says nothing about the other goals, so they go on to a proof or the time limit.
            run = replace(self.run.helper(), gap=0.0 if self.run.open_ended else None)
        search = _GoalSearch(self, cost)
        search_cores(search, run)
        if search.has_solution:
            return solved(search.slack)
        return infeasible() if search.is_infeasible else unknown()

    def hold(self, cost: Floats) -> None:
        """Add a row that keeps `cost` from rising above its value at `x`."""
        assert self.x is not None
        if not cost.any():
            return
        upper, scale = dot(cost, self.x), 1.0
        if not self.is_integral(cost):
            upper += ROUNDING * dot(np.abs(cost), np.abs(self.x))
            scale = 1 / np.abs(cost).max()
        self.program = self.program.with_rows(cost[None] * scale, upper=upper * scale)

    def is_integral(self, cost: Floats) -> bool:
        """Return whether `cost` has an integer value at every solution."""
        return bool(self.program.integer[cost != 0].all() and (cost == np.rint(cost)).all())


class _GoalSearch(CoreSearch):
    """The search for one goal. It leaves better points and new lazy rows in the `GoalProgram`."""

    def __init__(self, goals: GoalProgram, cost: Floats) -> None:
        self._goals = goals
        self._costs = cost
        self._edge_count = len(goals.guess)
        self._integral = goals.is_integral(cost)
        self._unit = 1.0 if self._integral else self._typical_cost()
        self._relaxation: Priced | None = None
        if goals.x is not None:
            self.cost = dot(cost, goals.x)
        cheapest = np.where(cost > 0, goals.program.lower, goals.program.upper)
        self._raise_bound(dot(cost[cost != 0], cheapest[cost != 0]))

    @property
    def budget(self) -> Budget:
        return THOROUGH

    @property
    def tolerance(self) -> float:
        assert self._goals.x is not None
        return ROUNDING * dot(np.abs(self._costs), np.abs(self._goals.x))

    def relax(self, run: Run) -> None:
        if not self._edge_count or self.done(run):
            return
        goals = self._goals
        self._relaxation = sift(self._program(), goals.ends, -goals.guess, _SIFTING_WIDTH, run)
        if self._relaxation is not None:
            bound = self._relaxation.bound
            self._raise_bound(np.inf if bound is None else bound * self._unit)

    def solve_core(self, current: Round, run: Run) -> None:
        # New lazy rows change the problem, so the round starts again from the relaxation.
        while cuts := self._try_core(current):
            for block in cuts:
                self._goals.program = self._goals.program.with_rows(*block)
            self.relax(run)
            self.report(run)
            if self.done(run):
                return

    def _program(self) -> LinearProgram:
        return self._goals.program.replace(cost=self._costs / self._unit)

    def _typical_cost(self) -> float:
        """Return the size of a cost that a solution pays. Among edges, it uses only cheap ones."""
        sizes = np.abs(self._costs[self._costs != 0])
        return float(np.quantile(sizes, 1 / max(self._edge_count, 4) ** 0.5))

    def _raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, np.ceil(bound - 1e-6) if self._integral else bound)

    def _choose_core(self, current: Round) -> tuple[Ints, float]:
        """Return the core's edges, and a lower bound on the solutions that use any other edge."""
        relaxation = self._relaxation
        if relaxation is None or relaxation.bound is None or relaxation.bound == -np.inf:
            return np.arange(self._edge_count), np.inf
        could_improve = relaxation.bound - relaxation.gain < self.cost / self._unit
        node_count = len(np.unique(self._goals.ends[0]))
        size = current.core_size(_EDGES_PER_NODE * node_count + _SPARE_EDGES)
        core = relaxation.promising(could_improve, size)
        could_improve[core] = False
        return core, relaxation.bound - relaxation.gain[could_improve].max(initial=-np.inf)

    def _try_core(self, current: Round) -> Cuts:
        """Solve one core. Keep its solution, or else return the lazy rows that this violates."""
        goals, program = self._goals, self._program()
        core, outside = self._choose_core(current)
        if goals.x is not None:
            core = np.union1d(core, np.flatnonzero(goals.x[: self._edge_count] > 0.5))
        columns = with_edges(program, self._edge_count, core)

        def expand(part: Floats) -> Floats:
            x = np.zeros(len(program.cost))
            x[columns] = part
            return x

        solution = goals.run.solve_integer(
            program.keep(columns),
            current.node_limit(_FIRST_NODE_LIMIT),
            lambda part: goals.accept(expand(part)),
            None if goals.x is None else goals.x[columns],
        )
        if solution.status == "unbounded":
            raise SpecError("The objective has no limit. Give the model's variables bounds.")
        inside = proven_bound(solution)
        if solution.status == "optimal" and solution.objective is not None:
            inside = solution.objective
        self._raise_bound(min(inside, outside) * self._unit)
        if solution.x is None:
            return []
        x = expand(solution.x)
        cuts = goals.separate(x)
        if not cuts and dot(self._costs, x) < self.cost:
            goals.x = x
            self.cost = dot(self._costs, x)
        return cuts
