"""The flow under multipliers for the rows, and the ascent to the best multipliers."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from matchwright.solvers.arrays import Floats, Matrix, dot
from matchwright.solvers.backends.ortools_flow import OrToolsFlow, rough_flow
from matchwright.solvers.flows.problem import RESOLUTION, Stage
from matchwright.solvers.flows.staged import StagedFlow
from matchwright.solvers.problems.rows import TOLERANCE, Rows

_ADDED = 8
# While the multipliers are sought, costs may be rounded to this share of a typical distance.
_COARSE = 1e-3


@dataclass(frozen=True, eq=False)
class Point:
    """The best flow `x` on the arcs so far under `multipliers`; `value` is the Lagrangian's."""

    multipliers: Floats
    x: Floats
    value: float
    excess: Floats
    goal: Stage
    duals: Floats


class Dual:
    """`rows` are on the items of the flow's problem. Each finite side of one has a multiplier.

    Rows touch items and not pairs, so multipliers only add a toll to each item.
    """

    def __init__(self, flow: StagedFlow, rows: Rows) -> None:
        self.flow, problem = flow, flow.problem
        self._matrix, self._cases = (
            rows.matrix,
            np.arange(len(problem.items)) < len(problem.treated),
        )
        self._shares = np.where(self._cases, 1 / problem.ratio, 1.0)
        if (size := problem.fixed_size) is None:
            low, high, margin = rows.lower, rows.upper, rows.margin
        else:
            (low, high), margin = rows.limits(size), 0 * rows.margin
            low, high = low + TOLERANCE * (rows.step > 0), high - TOLERANCE * (rows.step > 0)
        finite = np.isfinite(np.r_[high, low])
        signs = sparse.eye_array(len(rows), format="csr")
        self._sides = sparse.vstack([signs, -signs], format="csr")[finite]
        self.limit, self._margin = np.r_[high, -low][finite], np.tile(margin, 2)[finite]
        self._duals = np.zeros(len(flow.network.supply))
        self._crowded = False
        """Whether shortest paths have proved too long, so that cost scaling takes over."""
        squares = abs(self._sides) @ ((rows.matrix * rows.matrix) @ problem.sizes)
        self.scale = np.sqrt(problem.sizes.sum() / np.maximum(squares, 1e-18))
        """The multiplier with which a row's tolls are about 1."""

    def cost(self, x: Floats) -> float:
        return dot(self.flow.costed(self.flow.goals[-1]).cost[: len(x)], x) * self.flow.unit

    def excess(self, x: Floats) -> Floats:
        """By how much `x` breaks each side. An item's pairs are read off the skeleton's arcs."""
        network, own, n = self.flow.network, self.flow.own, len(self._cases)
        sent = np.bincount(network.tails[:own], x[:own], n)[:n]
        chosen = np.where(self._cases, network.supply[:n] - sent, sent) * self._shares
        size = chosen[self._cases].sum()
        return self._sides @ (self._matrix @ chosen) - self._margin * size - self.limit

    def columns(self, nodes: np.ndarray) -> Matrix:
        """What one more pair at each of these nodes adds to the excess."""
        sizes = sparse.csr_array(self._margin[:, None]) @ sparse.csr_array(
            self._cases[None, nodes] * 1.0
        )
        own = self._sides @ sparse.csr_array(self._matrix[:, nodes])
        return (own - sizes) @ sparse.diags_array(self._shares[nodes])

    def _goal(self, multipliers: Floats, noise: Floats | float = 0.0) -> Stage:
        tolls = (multipliers @ self._sides) @ self._matrix
        tolls = (tolls - dot(multipliers, self._margin) * self._cases + noise) * self._shares
        return replace(self.flow.goals[-1], node_costs=np.rint(tolls / self.flow.unit))

    def _roughly(self, multipliers: Floats) -> Point:
        """As `at`, without duals. Coarse costs save most of the work of cost scaling."""
        network = self.flow.costed(goal := self._goal(multipliers))
        x = rough_flow(network, _COARSE / RESOLUTION)
        assert x is not None, "prices forbid nothing"
        excess = self.excess(x)
        value = self.cost(x) + dot(multipliers, excess)
        return Point(multipliers, x, value, excess, goal, self._duals)

    def at(self, multipliers: Floats, noise: Floats | float = 0.0) -> Point:
        """With `noise` on the tolls, the value is no bound."""
        flow, t, n = self.flow, len(self.flow.problem.treated), len(self._cases)
        goal = self._goal(multipliers, noise)
        network = flow.costed(goal)
        # The helper nodes keep their last duals, and no arc out of an item starts with a gain.
        duals, tails, heads = self._duals.copy(), network.tails, network.heads
        duals[t:n] = duals[heads[: n - t]]
        leaving = np.flatnonzero(tails < t)
        duals[:t] = (network.cost[leaving] + duals[heads[leaving]]).min(initial=0.0)
        run = replace(flow.rounds_run, used=set())
        if self._crowded:
            run = replace(run, backend=OrToolsFlow())
        solution = run.solve_flow(network, None, duals)
        self._crowded = "ortools" in run.used
        flow.run.used.update(run.used)
        assert solution.x is not None and solution.duals is not None, "prices forbid nothing"
        self._duals = (solution.duals - solution.duals[n]) * (flow.problem.owners is None)
        x, excess = np.rint(solution.x), self.excess(solution.x)
        value = self.cost(x) + dot(multipliers, excess)
        return Point(multipliers, x, value, excess, goal, solution.duals)

    def by_row(self, multipliers: Floats) -> tuple[Floats, float]:
        """Signed multipliers, and the most that they times the rows can be at a fixed size."""
        return multipliers @ self._sides, dot(multipliers, self.limit)

    def bound(self, point: Point) -> float:
        """What the point proves about all pairs. Those that could gain get arcs."""
        flow = self.flow
        gain = 0.0 if flow.explicit else flow.price(point.goal, point.duals, _ADDED)
        return point.value - gain * flow.unit

    def has_all_within(self, point: Point, reach: float) -> bool:
        """Whether every pair of a reduced cost under `reach` has an arc. If not, some get one."""
        flow, duals = self.flow, point.duals.copy()
        duals[: len(flow.problem.treated)] += np.ceil(reach / flow.unit)
        return flow.explicit or flow.price(point.goal, duals, 4 * _ADDED) == 0

    def ascend(self, start: Floats, radius: float, steps: int) -> Point:
        """Quasi-Newton steps, within tolls of `radius`. With many items the dual is near smooth."""
        best, stride = self.at(start), self.scale * radius / 4
        size = radius * self.flow.problem.n_treated / 16

        def descent(move: Floats) -> tuple[float, Floats]:
            nonlocal best
            still = self.flow.run.stopped or not move.any()
            point = first if still else step(np.maximum(start + move * stride, 0.0))
            best = max(best, point, key=lambda own: own.value)
            return (first.value - point.value) / size, -point.excess * stride / size

        def step(multipliers: Floats) -> Point:
            return self._roughly(multipliers) if self._crowded else self.at(multipliers)

        first = best
        box = np.c_[np.maximum(-start / stride, -4), np.full(len(start), 4)]
        options = {"maxfun": steps, "maxcor": 30, "maxls": 4, "ftol": 1e-12, "gtol": 1e-9}
        if len(start):
            minimize(descent, 0 * start, jac=True, method="L-BFGS-B", bounds=box, options=options)
        return self.at(best.multipliers) if self._crowded and best is not first else best
