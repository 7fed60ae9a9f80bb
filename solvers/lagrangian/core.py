"""The core of a flow under side constraints: a program on the few arcs whose flow is in doubt.

Every other arc keeps its flow. The program has the network's balance at each node that a free arc
touches, and the side constraints.
"""

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Floats, Ints, Matrix
from matchwright.solvers.cores.driver import proven_bound
from matchwright.solvers.lagrangian.dual import Dual
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.run import Run


class FlowCore:
    """Each arc may carry from `low` to `high`, the narrowest range that holds every flow admitted.

    It starts as the one flow `x`. Its programs measure costs in multiples of `unit`.
    """

    def __init__(self, dual: Dual, x: Floats, unit: float) -> None:
        self._dual = dual
        self._unit = unit
        self._padded = dual.flow.padded
        self.low, self.high = self._padded(x), self._padded(x)

    def admit(self, x: Floats) -> None:
        """Widen the ranges so that they hold the flow `x`."""
        self.low = np.minimum(self._padded(self.low), self._padded(x))
        self.high = np.maximum(self._padded(self.high), self._padded(x))

    def arcs_outside(self, x: Floats) -> int:
        """Return the number of arcs on which `x` is outside the range."""
        x = self._padded(x)
        return int(((x < self._padded(self.low)) | (x > self._padded(self.high))).sum())

    def _flow(self, part: Floats) -> Floats:
        """Return the flow on all arcs for a solution of the program."""
        free = self.low < self.high
        x = self.low.copy()
        x[free] += part[: free.sum()]
        return x

    def _program(self) -> LinearProgram:
        """Return the integer program, with the side constraints as its last rows.

        Its variables are the free arcs' flows above `low`, and a last one that is fixed at 1 and
        carries the cost of `low`.
        """
        dual, flow = self._dual, self._dual.flow
        # Pricing may have added arcs since the last flow was admitted.
        self.low, self.high = self._padded(self.low), self._padded(self.high)
        network = flow.costed(flow.goals[-1])
        free = np.flatnonzero(self.low < self.high)
        nodes, ends = np.unique(
            np.r_[network.tails[free], network.heads[free]], return_inverse=True
        )
        arcs = np.tile(np.arange(len(free)), 2)
        signs = np.repeat([1.0, -1.0], len(free))
        balance = sparse.csr_array((signs, (ends, arcs)), shape=(len(nodes), len(free) + 1))
        supply = network.excess(self.low)[nodes]
        room = -dual.excess(self.low)
        return LinearProgram(
            cost=np.r_[network.cost[free] * flow.unit, dual.cost(self.low)] / self._unit,
            matrix=sparse.vstack([balance, self._side_constraints(free)]),
            row_lower=np.r_[supply, np.full(len(room), -np.inf)],
            row_upper=np.r_[supply, room],
            lower=np.r_[np.zeros(len(free)), 1],
            upper=np.r_[(self.high - self.low)[free], 1],
        )

    def _side_constraints(self, free: Ints) -> Matrix:
        """Return the coefficients of the program's variables in the side constraints.

        Only the skeleton's arcs out of items have any. Flow on such an arc means one pair fewer for
        a treated item, and one more for a control.
        """
        flow = self._dual.flow
        tails = flow.network.tails[free]
        variables = np.flatnonzero((free < flow.own) & (tails < len(flow.problem.items)))
        items = tails[variables]
        signs = np.where(items < len(flow.problem.treated), -1.0, 1.0)
        pairs = sparse.csr_array(
            (signs, (np.arange(len(items)), variables)), shape=(len(items), len(free) + 1)
        )
        return self._dual.columns(items) @ pairs

    def relax(self, least: Floats, most: Floats, run: Run) -> tuple[Floats, Floats] | None:
        """Return the core's best multipliers from `least` to `most`, and its fractional flow.

        This is one step of the boxstep method. Return None if the run stopped first.
        """
        program, m = self._program(), len(least)
        # Limits on the duals are, in the primal, costs for missing each side constraint either way.
        misses = sparse.eye_array(len(program.row_lower), format="csc")[:, -m:]
        elastic = LinearProgram(
            cost=np.r_[program.cost, most / self._unit, -least / self._unit],
            matrix=sparse.hstack([program.matrix, -misses, misses]),
            row_lower=program.row_upper,
            row_upper=program.row_upper,
            lower=np.r_[program.lower, np.zeros(2 * m)],
            upper=np.r_[program.upper, np.full(2 * m, np.inf)],
        )
        solution = run.solve_relaxation(elastic)
        if solution.x is None or solution.duals is None:
            return None
        return np.clip(-solution.duals[-m:] * self._unit, least, most), self._flow(solution.x)

    def solve(
        self, start: Floats | None, nodes: int, gap: float, run: Run
    ) -> tuple[Floats | None, float]:
        """Return the best feasible flow found, if any, and a lower bound on all within the core."""
        program = self._program()
        if start is not None:
            start = np.r_[(self._padded(start) - self.low)[self.low < self.high], 1]
        solution = run.solve_integer(
            program, nodes, lambda part: self._dual.is_feasible(self._flow(part)), start, gap
        )
        x = None if solution.x is None else self._flow(solution.x)
        return x, proven_bound(solution) * self._unit
