"""The Lagrangian dual of a match on one score under side constraints.

With multipliers m on the rows  low <= A @ x <= high,  the Lagrangian

    L(m) = min over matches x of  cost(x) + m @ A @ x - max(m * low, m * high)

adds a node cost to each item, so one sweep along the line evaluates it. Sweeps are so cheap that L
is maximized by cutting planes within a box (the boxstep method). The master program is that of
Dantzig and Wolfe: it mixes the sweeps' matches so that the mixture satisfies the rows.

Under node costs the sweep only relaxes a caliper, so L is still a bound, but its match may have
pairs that are too wide. Hall's conditions rule those out, and can be added like any other rows.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, dense, dot
from matchwright.solvers.backends.highs import GrowingProgram
from matchwright.solvers.flows.line import TICKS, Line
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.lagrangian.dual import ranges
from matchwright.solvers.problems.rows import TOLERANCE, Rows
from matchwright.solvers.run import Run

# The sweep adds rewards and places in 64 bits, so no reward may have more ticks than this.
_MOST_TICKS = 2.0**60


class LineProblem:
    """A problem on one score and its side constraints, by position along the line.

    A treated item has a position for each of its controls. A match is a mask of the positions used.
    """

    def __init__(self, problem: PairProblem) -> None:
        line = Line.of(replace(problem, treated=np.tile(problem.treated, problem.ratio)))
        assert line is not None
        self.problem = problem
        self.line = line
        self.share = np.where(line.treated, 1 / problem.ratio, 1.0)
        """How much of its item each position stands for."""
        self.signs = np.where(line.treated, 1, -1)
        score = line.places * (line.step / TICKS)
        self.gaps = np.where(line.last, 0.0, np.diff(score, append=0.0))
        self.matrix = np.zeros((0, len(line.items)))
        self.low = np.zeros(0)
        self.high = np.zeros(0)
        self._seen: set[int] = set()
        if problem.counted:
            most = problem.n_treated if problem.most is None else problem.most
            self._append(line.treated[None].astype(np.float64), np.r_[problem.least], np.r_[most])

    def add(self, rows: Rows) -> None:
        """Add side constraints, which have a column for each item of the level."""
        matrix = dense(rows.matrix[:, self.line.items]) * self.share
        low, high, margin = ranges(rows, self.problem.fixed_size)
        if not margin.any():
            self._append(matrix, low, high)
            return
        widening = np.outer(margin, self.share * self.line.treated)
        endless = np.full(len(rows), np.inf)
        self._append(matrix - widening, -endless, high)
        self._append(matrix + widening, low, endless)

    def unseen(self, rows: Rows) -> Rows:
        """Return those of some lazy rows that have not been passed to this method before."""
        keys = [zlib.crc32(row.tobytes()) for row in dense(rows.matrix)]
        is_new = np.array([key not in self._seen for key in keys])
        self._seen.update(keys)
        return rows.only(is_new)

    def _append(self, matrix: Floats, low: Floats, high: Floats) -> None:
        limited = np.isfinite(low) | np.isfinite(high)
        self.matrix = np.vstack([self.matrix, matrix[limited]])
        self.low = np.r_[self.low, low[limited]]
        self.high = np.r_[self.high, high[limited]]

    def cost(self, used: Bools) -> float:
        """Return the total distance of a match, plus the penalties for those left out."""
        left_out = int(np.count_nonzero(self.line.treated & ~used))
        crossing = np.abs(np.cumsum(self.signs * used))
        return dot(self.gaps, crossing) + self.problem.total_penalty(left_out)

    def holds(self, used: Bools) -> bool:
        """Return whether a match satisfies the rows that have been added."""
        return self.violation(used) <= TOLERANCE

    def rounded(self, shares: Floats, threshold: float) -> Bools:
        """Round a fractional match by rounding its flow across every gap at one `threshold`.

        On average over thresholds from 0 to 1, this changes neither the shares nor the cost.
        """
        flow = np.floor(np.cumsum(self.signs * shares).round(6) + threshold)
        return np.diff(flow, prepend=0) != 0

    def violation(self, used: Bools) -> float:
        """Return the total amount by which a match misses the rows."""
        activity = self.matrix @ used
        return float(np.maximum(np.maximum(self.low - activity, activity - self.high), 0).sum())

    def cheapest(self, node_costs: Floats, seed: int) -> tuple[Bools, float]:
        """Return the best match under node costs, and the most that rounding can have cost it."""
        line = self.line
        rewards = -node_costs
        if self.problem.penalty is None:
            # No exchange along the line can outweigh this reward, so all the treated are kept.
            rewards[line.treated] = 2 * (line.length * line.step / TICKS + np.abs(rewards).max())
        else:
            rewards[line.treated] += self.problem.penalty
        ticks = rewards * (TICKS / line.step)
        shift = int(np.ceil(np.log2(max(np.abs(ticks).max() / _MOST_TICKS, 1.0))))
        coarse = replace(line, places=line.places >> min(shift, 62))
        used = coarse.most_rewarding(np.rint(ticks / 2.0**shift).astype(np.int64), seed)
        return used, len(used) * line.step * 2.0**shift


@dataclass(frozen=True, eq=False)
class LinePoint:
    """The Lagrangian at some multipliers, and the match that minimizes it."""

    multipliers: Floats
    used: Bools
    value: float


class LineDual:
    """The boxstep method. `centre` is the best point so far, and its value is a lower bound."""

    def __init__(self, task: LineProblem, seed: int) -> None:
        self._task = task
        self._seed = seed
        self.centre = self._at(np.zeros(len(task.low)))
        self.typical = max(self.centre.value, task.gaps.sum()) / task.problem.n_treated or 1.0
        """The unit of cost in the linear programs."""
        self._radius = self.typical
        """The box lets each row's node costs change by about this much."""
        self._matches = [np.packbits(self.centre.used)]
        self._weights = np.ones(1)
        self.is_mixed = False
        """Whether the last mixture satisfies the rows."""
        self.mixture_cost = np.inf
        self.rebuild()

    def _at(self, multipliers: Floats) -> LinePoint:
        task = self._task
        active = np.flatnonzero(multipliers)
        node_costs = multipliers[active] @ task.matrix[active]
        used, error = task.cheapest(node_costs, self._seed)
        limits = np.where(multipliers > 0, task.high, task.low)[active]
        value = task.cost(used) + node_costs[used].sum() - dot(multipliers[active], limits)
        return LinePoint(multipliers, used, value - error)

    def _unpacked(self, bits: np.ndarray) -> Bools:
        return np.unpackbits(bits, count=len(self._task.gaps)).astype(bool)

    def rebuild(self) -> None:
        """Write the master program anew. Call this after adding rows to the problem."""
        task, m = self._task, len(self._task.low)
        multipliers = np.pad(self.centre.multipliers, (0, m - len(self.centre.multipliers)))
        self.centre = replace(self.centre, multipliers=multipliers)
        self._scale = 1 / np.sqrt(np.maximum((task.matrix**2).mean(axis=1), 1e-18))
        # Columns are measured from the centre's, or they would differ only in their last digits.
        self._origin = task.cost(self.centre.used), task.matrix @ self.centre.used
        low, high = ((limit - self._origin[1]) * self._scale for limit in (task.low, task.high))
        self._master = GrowingProgram(np.r_[low, 1], np.r_[high, 1])
        # Limits on the multipliers are, in the primal, costs for missing each row either way.
        misses = np.eye(m + 1, m)
        self._master.add_columns(np.zeros(2 * m), np.hstack([-misses, misses]))
        self._costs: list[float] = []
        for bits in self._matches:
            self._add_column(self._unpacked(bits))
        self.is_mixed = False

    def _add_column(self, used: Bools) -> None:
        task = self._task
        self._costs.append((task.cost(used) - self._origin[0]) / self.typical)
        column = np.r_[(task.matrix @ used - self._origin[1]) * self._scale, 1]
        self._master.add_columns(np.array(self._costs[-1:]), column[:, None])

    def admit(self, used: Bools) -> None:
        """Let mixtures use this match."""
        self._matches.append(np.packbits(used))
        self._add_column(used)

    def step(self, run: Run) -> LinePoint | None:
        """Sweep at the master's best multipliers in the box. Return None if it has no solution."""
        task, centre, m = self._task, self.centre, len(self._task.low)
        middle = centre.multipliers / self._scale
        box = np.r_[middle + self._radius, self._radius - middle] / self.typical
        self._master.set_costs(np.r_[box, self._costs])
        solution = self._master.solve(run.limits())
        if solution.x is None or solution.duals is None or solution.objective is None:
            return None
        self._weights = solution.x[2 * m :]
        self.is_mixed = solution.x[: 2 * m].sum() <= 1e-6
        self.mixture_cost = solution.objective * self.typical + self._origin[0]
        multipliers = -solution.duals[:m] * self._scale * self.typical
        multipliers[np.isinf(np.where(multipliers > 0, task.high, task.low))] = 0.0
        point = self._at(multipliers)
        self.admit(point.used)
        gain, promised = point.value - centre.value, self.mixture_cost - centre.value
        if gain > 0:
            self.centre = point
        if gain >= 0.3 * promised and not self.is_mixed:
            self._radius *= 2
        elif gain < -promised:
            self._radius *= 0.85
        return point

    def mixture(self) -> Floats:
        """Return the share of each position that the last mixture uses."""
        shares = np.zeros(len(self._task.gaps))
        for k in np.flatnonzero(self._weights > 1e-9):
            shares += self._weights[k] * self._unpacked(self._matches[k])
        return shares

    def perturbed(self, noise: Floats) -> Bools:
        """Return the best match when `noise` is added to the centre's node costs."""
        node_costs = self.centre.multipliers @ self._task.matrix + noise
        return self._task.cheapest(node_costs, self._seed)[0]
