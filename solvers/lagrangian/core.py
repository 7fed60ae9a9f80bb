"""The program on the few arcs that are in doubt, all others keeping their flow."""

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Floats
from matchwright.solvers.lagrangian.dual import Dual
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import TOLERANCE
from matchwright.solvers.run import Run


class Core:
    """Each arc carries from `low` to `high`: a range that holds every flow it was shown."""

    def __init__(self, dual: Dual, x: Floats, unit: float) -> None:
        self._dual, self._unit, self._padded = dual, unit, dual.flow.padded
        self.low, self.high = self._padded(x), self._padded(x)

    def __len__(self) -> int:
        return int((self.low < self.high).sum())

    def admit(self, x: Floats) -> None:
        self.low = np.minimum(self._padded(self.low), self._padded(x))
        self.high = np.maximum(self._padded(self.high), self._padded(x))

    def distance(self, x: Floats) -> int:
        """On how many arcs `x` lies outside."""
        x = self._padded(x)
        return int(((x < self._padded(self.low)) | (x > self._padded(self.high))).sum())

    def _flow(self, part: Floats) -> Floats:
        x, free = self.low.copy(), self.low < self.high
        x[free] += part[: free.sum()]
        return x

    def _program(self) -> LinearProgram:
        """Its variables are the flows above `low`, then the constant 1. The side rows come last."""
        dual, flow = self._dual, self._dual.flow
        self.admit(self.low)
        network, free = flow.costed(flow.goals[-1]), np.flatnonzero(self.low < self.high)
        nodes, ends = np.unique(
            np.r_[network.tails[free], network.heads[free]], return_inverse=True
        )
        arcs, signs = np.tile(np.arange(len(free)), 2), np.repeat([1.0, -1.0], len(free))
        balance = sparse.csr_array((signs, (ends, arcs)), shape=(len(nodes), len(free) + 1))
        # An item's pairs are its supply, less what the skeleton takes: so rows need no pair arc.
        own = np.flatnonzero(free < flow.own)
        senders = network.tails[free[own]]
        own, senders = (a[senders < len(flow.problem.items)] for a in (own, senders))
        signs = np.where(senders < len(flow.problem.treated), -1.0, 1.0)
        pick = sparse.csr_array(
            (signs, (np.arange(len(own)), own)), shape=(len(own), len(free) + 1)
        )
        supply, room = network.excess(self.low)[nodes], -dual.excess(self.low)
        return LinearProgram(
            np.r_[network.cost[free] * flow.unit, dual.cost(self.low)] / self._unit,
            sparse.vstack([balance, dual.columns(senders) @ pick]),
            np.r_[supply, np.full(len(room), -np.inf)], np.r_[supply, room],
            np.r_[np.zeros(len(free)), 1], np.r_[(self.high - self.low)[free], 1],
        )  # fmt: skip

    def relax(self, least: Floats, most: Floats, run: Run) -> tuple[Floats, Floats] | None:
        """The best multipliers within a box, and the fractional flow that goes with them."""
        program, m = self._program(), len(least)
        spare = sparse.eye_array(len(program.row_lower), format="csc")[:, -m:]
        elastic = LinearProgram(
            np.r_[program.cost, most / self._unit, -least / self._unit],
            sparse.hstack([program.matrix, -spare, spare]), program.row_upper, program.row_upper,
            np.r_[program.lower, np.zeros(2 * m)], np.r_[program.upper, np.full(2 * m, np.inf)],
        )  # fmt: skip
        solution = run.solve_relaxation(elastic)
        if solution.x is None or solution.duals is None:
            return None
        return np.clip(-solution.duals[-m:] * self._unit, least, most), self._flow(solution.x)

    def solve(
        self, start: Floats | None, nodes: int, gap: float, run: Run
    ) -> tuple[Floats | None, float]:
        """The best flow found that keeps the rows, and a bound on those within the core."""
        program = self._program()
        if start is not None:
            start = np.r_[(self._padded(start) - self.low)[self.low < self.high], 1]

        def accept(part: Floats) -> bool:
            return bool(self._dual.excess(self._flow(part)).max(initial=0) <= TOLERANCE)

        solution = run.solve_integer(program, nodes, accept, start, gap)
        bound = np.inf if solution.status == "infeasible" else solution.bound
        x = None if solution.x is None else self._flow(solution.x)
        return x, -np.inf if bound is None else bound * self._unit
