"""An integer program with goals in order, lazy rows, and perhaps very many edge variables."""

from collections.abc import Callable, Sequence

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, Matrix, dot
from matchwright.solvers.cores.sifting import Priced, sift, with_edges
from matchwright.solvers.errors import NOT_FOUND, SolverError, SpecError
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.run import Run

# By default a goal gets this many cores, and more while there is no solution at all. Each has four
# times the edges and the nodes of the last.
_ROUNDS, _EXTRA_ROUNDS, _FIRST_NODES = 3, 2, 200
# The first core has this many edges for each node that they leave, and some more.
_EDGES_PER_NODE, _SPARE_EDGES = 4, 200
_PROVEN = 1e-8
Cuts = Sequence[tuple[Matrix, Floats, Floats]]


class GoalProgram:
    """The first variables of `program` are the edges between the nodes `ends`; they may be none.

    `guess` is lowest for the edges that are likeliest to be used. `accept` is a stricter test of a
    point than a backend's tolerance, and `separate` gives further rows that it breaks.
    """

    def __init__(
        self, program: LinearProgram, ends: tuple[Ints, Ints], guess: Floats,
        accept: Callable[[Floats], bool], separate: Callable[[Floats], Cuts], run: Run,
    ) -> None:  # fmt: skip
        self.program, self._ends, self._guess = program, ends, guess
        self._accept, self._separate, self._run = accept, separate, run
        self.x: Floats | None = None
        """The best point so far. It may be set to a start."""

    def hold(self, cost: Floats) -> None:
        """Keep `cost` from rising above its value at `x`."""
        assert self.x is not None
        if not cost.any():
            return
        scale = 1.0 if self._is_whole(cost) else 1 / np.abs(cost).max()
        room = 0.0 if self._is_whole(cost) else _PROVEN * dot(np.abs(cost), np.abs(self.x))
        upper = (dot(cost, self.x) + room) * scale
        self.program = self.program.with_rows(cost[None] * scale, upper=upper)

    def _is_whole(self, cost: Floats) -> bool:
        return bool(self.program.integer[cost != 0].all() and (cost == np.rint(cost)).all())

    def minimize(self, cost: Floats, run: Run | None = None) -> float | None:
        """Leave the best point in `x`; return its distance from the bound, None if infeasible.

        Only the objective is given a `run`, whose gap and listener are then about `cost`.
        """
        whole, free = self._is_whole(cost), run or self._run.helper()
        unit = 1.0 if whole else self._typical(cost)
        moving, step, priced = cost != 0, 0, None
        least = np.where(cost > 0, self.program.lower, self.program.upper)
        bound = dot(cost[moving], least[moving])
        while True:
            value = np.inf if self.x is None else dot(cost, self.x)
            slack = value - (np.ceil(bound - 1e-6) if whole else bound)
            if self.x is not None and slack <= _PROVEN * dot(np.abs(cost), np.abs(self.x)):
                return 0.0
            spent = step >= _ROUNDS + _EXTRA_ROUNDS * (self.x is None) and not self._run.open_ended
            near = self.x is not None and free.near(value, slack)
            if spent or near or free.stopped:
                break
            program = self.program.replace(cost=cost / unit)
            if priced is None and len(self._guess):
                priced = sift(program, self._ends, -self._guess, 5, free)
                if priced is not None and priced.bound is None:
                    return None
                if priced is not None and priced.bound is not None:
                    bound = max(bound, priced.bound * unit)
                    continue
            core, beyond = self._core(priced, value / unit, step)
            inner, cut = self._solve_core(program, core, _FIRST_NODES * 4 ** min(step, 20))
            bound = max(bound, min(inner, beyond) * unit)
            if bound == np.inf and self.x is None:
                return None
            priced, step = (None, step) if cut else (priced, step + 1)
            if self.x is not None:
                free.report(dot(cost, self.x), min(bound, dot(cost, self.x)))
        if self.x is None:
            raise SolverError(NOT_FOUND)
        return float(slack)

    def _typical(self, cost: Floats) -> float:
        """The size of a cost that will be paid: of edges, only the cheap ones are."""
        sizes = np.abs(cost[cost != 0])
        return float(np.quantile(sizes, 1 / max(len(self._guess), 4) ** 0.5))

    def _core(self, priced: Priced | None, value: float, step: int) -> tuple[Ints, float]:
        """The edges to try, and the least that a solution with any other can cost."""
        if priced is None or priced.bound is None or priced.bound == -np.inf:
            return np.arange(len(self._guess)), np.inf
        hopeful = priced.bound - priced.gain < value
        nodes = len(np.unique(self._ends[0]))
        core = priced.promising(
            hopeful, _EDGES_PER_NODE * nodes * 4 ** min(step, 20) + _SPARE_EDGES
        )
        hopeful[core] = False
        return core, priced.bound - priced.gain[hopeful].max(initial=-np.inf)

    def _solve_core(self, program: LinearProgram, core: Ints, nodes: int) -> tuple[float, bool]:
        """The bound over solutions within `core`, and whether rows had to be added."""
        edges = len(self._guess)
        if self.x is not None:
            core = np.union1d(core, np.flatnonzero(self.x[:edges] > 0.5))
        columns = with_edges(program, edges, core)

        def whole(part: Floats) -> Floats:
            x = np.zeros(len(program.cost))
            x[columns] = part
            return x

        start = None if self.x is None else self.x[columns]
        solution = self._run.solve_integer(
            program.keep(columns), nodes, lambda x: self._accept(whole(x)), start
        )
        if solution.status == "unbounded":
            raise SpecError("The objective has no limit. Give the model's variables bounds.")
        proofs = {"infeasible": np.inf, "optimal": solution.objective}
        bound = proofs.get(solution.status, solution.bound)
        cuts = self._separate(x := whole(solution.x)) if solution.x is not None else []
        for rows in cuts:
            self.program = self.program.with_rows(*rows)
        if (
            solution.x is not None
            and not cuts
            and (self.x is None or program.cost @ (x - self.x) < 0)
        ):
            self.x = x
        return -np.inf if bound is None else bound, bool(cuts)
