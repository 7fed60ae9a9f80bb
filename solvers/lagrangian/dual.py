"""The Lagrangian dual of a min-cost flow with side constraints.

The problem is to minimize c @ x over flows x with A @ x <= b. For any multipliers m >= 0,

    L(m) = min over flows x of  c @ x + m @ (A @ x - b)

is a lower bound. The side constraints count items and not pairs, so the multipliers only add a cost
to each node, and L(m) is an ordinary min-cost flow. L is concave with the subgradient A @ x - b.
With many items it is nearly smooth, so a quasi-Newton method (L-BFGS-B) maximizes it.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from matchwright.solvers.arrays import Floats, Ints, Matrix, dot
from matchwright.solvers.backends.ortools_flow import OrToolsFlow, rough_flow
from matchwright.solvers.flows.problem import RESOLUTION, Stage
from matchwright.solvers.flows.staged import StagedFlow
from matchwright.solvers.problems.rows import TOLERANCE, Rows

# A round of pricing adds up to this many arcs for each treated item.
_ADDED_ARCS = 8
# During the ascent, costs may be rounded to this share of a typical distance.
_COARSE = 1e-3
# The ascent's variables are scaled so that its trust region is this many units wide each way.
_STRIDES = 4
# Where most controls are used, a flow takes about this many times as long.
_CROWDED_WORK = 4
_CROWDED_WORK_IN_CATEGORIES = 7
# Flows of this much work end an ascent once so many in a row have gained this share or less.
_SLOW_FLOW = 150_000
_PATIENCE = 3
_STALL = 3e-5


@dataclass(frozen=True, eq=False)
class DualPoint:
    """The Lagrangian at some multipliers, on the arcs that the flow had at the time."""

    multipliers: Floats
    x: Floats
    """The flow that minimizes it."""
    value: float
    excess: Floats
    """The amount by which `x` violates each inequality, which is the subgradient."""
    stage: Stage
    """The costs of the flow, including the node costs."""
    duals: Floats
    """The flow's node potentials."""


class Dual:
    """`rows` are the side constraints, with a column for each item of the flow's problem.

    Each finite limit of a row is one inequality, and has one multiplier.
    """

    def __init__(self, flow: StagedFlow, rows: Rows) -> None:
        problem = flow.problem
        self.flow = flow
        self._matrix = rows.matrix
        self._is_treated = np.arange(len(problem.items)) < len(problem.treated)
        self._items_per_pair = np.where(self._is_treated, 1 / problem.ratio, 1.0)

        lower, upper, margin = ranges(rows, problem.fixed_size)
        finite = np.isfinite(np.r_[upper, lower])
        identity = sparse.eye_array(len(rows), format="csr")
        self._signs = sparse.vstack([identity, -identity], format="csr")[finite]
        """Maps rows to inequalities: +1 for an upper limit and -1 for a lower one."""
        self.limit = np.r_[upper, -lower][finite]
        self._margin = np.tile(margin, 2)[finite]
        squares = abs(self._signs) @ ((rows.matrix * rows.matrix) @ problem.sizes)
        self.scale = np.sqrt(problem.sizes.sum() / np.maximum(squares, 1e-18))
        """For each inequality, the multiplier that gives node costs of about 1."""

        self.work = 0
        """The sum of `work_per_flow` over the flows solved so far."""
        self._last_duals = np.zeros(len(flow.network.supply))
        self._uses_cost_scaling = False
        """Whether shortest paths have proved too slow on this network."""

    @property
    def work_per_flow(self) -> int:
        """The number of arcs, weighted by how long the flow's paths are likely to be."""
        problem, arcs = self.flow.problem, len(self.flow.network.tails)
        sent = problem.ratio * (problem.fixed_size or problem.n_treated)
        is_crowded = 2 * sent > problem.sizes.sum() - problem.n_treated
        if is_crowded and problem.categories:
            return arcs * _CROWDED_WORK_IN_CATEGORIES
        return arcs * _CROWDED_WORK if is_crowded or self._uses_cost_scaling else arcs

    def cost(self, x: Floats) -> float:
        """Return the cost of a flow, without node costs."""
        return dot(self.flow.costed(self.flow.goals[-1]).cost[: len(x)], x) * self.flow.unit

    def excess(self, x: Floats) -> Floats:
        """Return the amount by which a flow violates each inequality; negative if it holds."""
        network, own, n = self.flow.network, self.flow.own, len(self._is_treated)
        # The skeleton's arcs carry what a treated item leaves unused, and what a control receives.
        sent = np.bincount(network.tails[:own], x[:own], n)[:n]
        pairs = np.where(self._is_treated, network.supply[:n] - sent, sent)
        chosen = pairs * self._items_per_pair
        size = chosen[self._is_treated].sum()
        return self._signs @ (self._matrix @ chosen) - self._margin * size - self.limit

    def is_feasible(self, x: Floats) -> bool:
        """Return whether a flow satisfies the side constraints."""
        return bool(self.excess(x).max(initial=0) <= TOLERANCE)

    def columns(self, nodes: Ints) -> Matrix:
        """Return a column for each of `nodes`: what one more pair there adds to the excess."""
        treated = sparse.csr_array(self._is_treated[None, nodes].astype(np.float64))
        widening = sparse.csr_array(self._margin[:, None]) @ treated
        activity = self._signs @ sparse.csr_array(self._matrix[:, nodes])
        return (activity - widening) @ sparse.diags_array(self._items_per_pair[nodes])

    def by_row(self, multipliers: Floats) -> tuple[Floats, float]:
        """Return a signed multiplier for each row, and the Lagrangian's constant term m @ b."""
        return multipliers @ self._signs, dot(multipliers, self.limit)

    def at(self, multipliers: Floats, noise: Floats | float = 0.0) -> DualPoint:
        """Evaluate the Lagrangian. With `noise` added to the node costs, its value is no bound."""
        flow = self.flow
        stage = self._stage(multipliers, noise)
        network = flow.costed(stage)
        run = replace(flow.rounds_run, used=set())
        if self._uses_cost_scaling:
            run = replace(run, backend=OrToolsFlow())
        solution = run.solve_flow(network, None, self._starting_duals(network.cost))
        self._uses_cost_scaling = "ortools" in run.used
        flow.run.used.update(run.used)
        assert solution.x is not None and solution.duals is not None, "node costs forbid no flow"
        if flow.problem.owners is None:
            self._last_duals = solution.duals - solution.duals[len(self._is_treated)]
        return self._point(multipliers, np.rint(solution.x), stage, solution.duals)

    def _roughly_at(self, multipliers: Floats) -> DualPoint:
        """Evaluate it on coarse costs, which makes cost scaling much faster but gives no duals."""
        stage = self._stage(multipliers)
        x = rough_flow(self.flow.costed(stage), _COARSE / RESOLUTION)
        assert x is not None, "node costs forbid no flow"
        return self._point(multipliers, x, stage, self._last_duals)

    def _point(self, multipliers: Floats, x: Floats, stage: Stage, duals: Floats) -> DualPoint:
        self.work += self.work_per_flow
        excess = self.excess(x)
        value = self.cost(x) + dot(multipliers, excess)
        return DualPoint(multipliers, x, value, excess, stage, duals)

    def _stage(self, multipliers: Floats, noise: Floats | float = 0.0) -> Stage:
        """Return the flow's last stage, with the node costs that the multipliers give."""
        per_item = (multipliers @ self._signs) @ self._matrix
        per_item = per_item - np.where(self._is_treated, dot(multipliers, self._margin), 0.0)
        per_pair = (per_item + noise) * self._items_per_pair
        return replace(self.flow.goals[-1], node_costs=np.rint(per_pair / self.flow.unit))

    def _starting_duals(self, costs: Floats) -> Floats:
        """Return potentials under which no arc out of an item has a negative reduced cost.

        The nodes that are not items keep their last potentials.
        """
        t, n = len(self.flow.problem.treated), len(self._is_treated)
        tails, heads = self.flow.network.tails, self.flow.network.heads
        duals = self._last_duals.copy()
        duals[t:n] = duals[heads[: n - t]]
        leaving = np.flatnonzero(tails < t)
        duals[:t] = (costs[leaving] + duals[heads[leaving]]).min(initial=0.0)
        return duals

    def bound(self, point: DualPoint) -> float:
        """Return the bound that a point proves over all pairs, and add the arcs that weaken it."""
        flow = self.flow
        gain = 0.0 if flow.explicit else flow.price(point.stage, point.duals, _ADDED_ARCS)
        return point.value - gain * flow.unit

    def has_all_below(self, point: DualPoint, threshold: float) -> bool:
        """Return whether all pairs of reduced cost under `threshold` have arcs, or add some."""
        flow = self.flow
        duals = point.duals.copy()
        duals[: len(flow.problem.treated)] += np.ceil(threshold / flow.unit)
        return flow.explicit or flow.price(point.stage, duals, 4 * _ADDED_ARCS) == 0

    def ascend(self, start: Floats, radius: float, evaluations: int, work: float) -> DualPoint:
        """Return the best point that quasi-Newton steps find within a trust region.

        No multiplier moves so far from `start` that its node costs change by more than about
        `radius`, since the arcs that the flow has are the right ones only near there. The steps
        end early if the total `work` is exceeded.
        """
        first = best = self.at(start)
        if not len(start):
            return first
        stride = self.scale * radius / _STRIDES
        value_unit = radius * self.flow.problem.n_treated / _STRIDES**2

        values = [first.value]

        def loss_and_gradient(move: Floats) -> tuple[float, Floats]:
            nonlocal best
            point = first
            if move.any():
                evaluate = self._roughly_at if self._uses_cost_scaling else self.at
                point = evaluate(np.maximum(start + move * stride, 0.0))
            if point.value > best.value:
                best = point
            values.append(best.value)
            if self._has_stalled(values) or self.work > work or self.flow.run.stopped:
                raise StopIteration
            return (first.value - point.value) / value_unit, -point.excess * stride / value_unit

        with suppress(StopIteration):
            minimize(
                loss_and_gradient,
                np.zeros(len(start)),
                jac=True,
                method="L-BFGS-B",
                bounds=np.c_[np.maximum(-start / stride, -_STRIDES), np.full(len(start), _STRIDES)],
                options={
                    "maxfun": evaluations,
                    "maxcor": 30,
                    "maxls": 4,
                    "ftol": 1e-12,
                    "gtol": 1e-9,
                },
            )
        if self._uses_cost_scaling and best is not first:
            return self.at(best.multipliers)
        return best

    def _has_stalled(self, values: list[float]) -> bool:
        """Return whether more flows are not worth their time, given the best value after each."""
        if self.work_per_flow < _SLOW_FLOW or len(values) <= _PATIENCE + 2:
            return False
        return values[-1] - values[-1 - _PATIENCE] <= _STALL * values[-1]


def ranges(rows: Rows, size: int | None) -> tuple[Floats, Floats, Floats]:
    """Return the rows' lower limits, upper limits and margins. A known size absorbs the margins."""
    if size is None:
        return rows.lower, rows.upper, rows.margin
    lower, upper = rows.limits(size)
    # A limit that was rounded to a whole step needs no tolerance, which would weaken the bound.
    excess_tolerance = np.where(rows.step > 0, TOLERANCE, 0.0)
    return lower + excess_tolerance, upper - excess_tolerance, np.zeros(len(rows))
