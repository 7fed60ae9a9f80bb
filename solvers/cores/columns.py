"""The closest pairs under many sparse rows, such as one for each person.

Those are too many for multipliers on a flow. So the linear program holds them all, and is given
only the pairs that its duals favour.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Floats, Ints, distinct, dot
from matchwright.solvers.backends.highs import GrowingProgram
from matchwright.solvers.flows.pricing import Pricer
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem, PairSolution
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import Rows, indicators
from matchwright.solvers.run import Run

# The default work ends at this gap, or after so many cores; with too few pairs, after some more.
_CLOSE, _CORES, _MORE_CORES = 2e-3, 2, 1
# PairSolution for each case in a round of pricing, and their margin in typical distances.
_ADDED, _MARGIN = 4, 0.01
# The first core lets about so many pairs move, found in so many probes.
_MOVES, _PROBES, _NODES, _DIVES = 600, 3, 50, 60
# A set's reward begins at so many typical distances, and grows so until no distance outweighs it.
_REWARD, _GROWTH = 30, 300


class PairProgram:
    """Columns: a 0/1 for each case, the size, then pairs. Costs are in typical distances.

    Rows: the pairs of each case, the size twice, `rows`, then controls that those do not limit.
    """

    def __init__(self, problem: PairProblem, rows: Rows, run: Run) -> None:
        self.problem, self._rows, self._run, t = problem, rows, run, len(problem.treated)
        self._unit, n = problem.unit(), len(problem.items)
        self.typical = self._unit / RESOLUTION
        side, low, high = rows.linear(None)
        side, entries = sparse.csc_array(side), sparse.csr_array(side)
        limiting = (high <= 1) & (entries.min(axis=1).toarray().ravel() >= 0)
        ones = sparse.coo_array(entries[limiting] >= 1)
        self._owner = np.arange(n + 1)
        """Items of one owner exclude each other."""
        self._owner[ones.col] = n + 1 + ones.row
        held = self._owner > n
        own = sparse.eye_array(n + 1, format="csr")[t + np.flatnonzero(~held[t:n])]
        sizes = np.zeros((2, n + 1))
        sizes[0, :t], sizes[:, n] = 1, (-1, 1)
        self._items = sparse.vstack(
            [-problem.ratio * sparse.eye_array(t, n + 1), sparse.csr_array(sizes), side, own],
            format="csc",
        )
        self._low = np.r_[np.zeros(t + 2), low, np.zeros(own.shape[0])]
        self._high = np.r_[np.zeros(t + 1), t, high, np.ones(own.shape[0])]
        self._program = GrowingProgram(self._low, self._high)
        self._matrix, self._cost = self._items[:, np.r_[:t, n]], np.zeros(t + 1)
        self._program.add_columns(self._cost[:t], self._matrix[:, :t], 1.0)
        self._program.add_columns(self._cost[t:], self._matrix[:, t:])
        labels = problem.labels()
        self._pricer, self._ends = Pricer(problem, labels, False), (labels[:0], labels[:0])
        self.x, self.bound = np.zeros(t + 1), -np.inf
        self._seen: list[Floats] = []
        self._price(None)
        self.reachable = len(np.unique(self._ends[0]))

    def _price(self, duals: Floats | None) -> float:
        """Add pairs; return what all that were missing could gain."""
        problem, t, n = self.problem, len(self.problem.treated), len(self.problem.items)
        if duals is not None:
            duals = np.rint(np.r_[duals[:t], -(duals @ self._items[:, t:n])] / RESOLUTION)
        tails, heads, reduced = self._pricer.best(
            1 / self._unit, 0.0, duals, _ADDED + problem.ratio, self._ends,
            self._run.seed_for(len(self._cost)), _MARGIN / RESOLUTION, self._run,
        )  # fmt: skip
        cost = problem.metric.paired(problem.items[tails], problem.items[heads]) / self.typical
        block = indicators(tails, 1, len(self._low)) + self._items[:, heads]
        self._program.add_columns(cost, block, 1.0)
        self._matrix = sparse.hstack([self._matrix, block], format="csc")
        self._cost, self.x = np.r_[self._cost, cost], np.r_[self.x, 0 * cost]
        self._ends = np.r_[self._ends[0], tails], np.r_[self._ends[1], heads]
        worst = np.zeros(t)
        np.minimum.at(worst, tails, reduced)
        return -float(worst.sum()) * problem.ratio * RESOLUTION

    @property
    def size(self) -> float:
        return float(self.x[len(self.problem.treated)])

    def relax(self, reward: float, least: int, most: int, enough: float = np.inf) -> bool:
        """Solve, or go on until the size is `enough`; say whether that succeeded."""
        t, run = len(self.problem.treated), self._run
        self._cost[t], self._low[t + 1], self._high[t + 1] = -reward, least, most
        self._program.set_costs(self._cost)
        self._program.set_range(t + 1, least, most)
        run.used.add("highs")
        while (solution := self._program.solve(run.limits())).x is not None:
            self.x = solution.x
            if self.size >= enough - 1e-6:
                return True
            gain = self._price(solution.duals)
            self.bound = dot(self._cost, self.x) - gain
            run.report()
            if gain <= 1e-9 * dot(self._cost[t + 1 :], self.x[t + 1 :]) + 1e-7:
                return True
        return False

    def _dive(self, reward: float, least: int) -> list[Floats]:
        """The solutions on the way, as the likeliest fractional pairs are made to stay."""
        t, program, fixed, found = len(self.problem.treated), self._program, list[int](), [self.x]
        program.set_range(t + 1, least, self._high[t + 1])
        program.set_costs(np.r_[self._cost[:t], -reward, self._cost[t + 1 :]])
        for _ in range(_DIVES):
            x, taken = found[-1][t + 1 :], set[int]()
            doubt = np.flatnonzero(np.abs(x - 0.5) < 0.5 - 1e-6)
            for arc in doubt[np.argsort(-x[doubt], kind="stable")][: 1 + len(doubt) // 4].tolist():
                case, control = (int(end[arc]) for end in self._ends)
                if not taken & (owners := {self._owner[case], self._owner[control]}):
                    taken |= owners
                    fixed += [case, t + 1 + arc]
            program.set_lower(distinct(np.array(fixed, np.int64)), 1.0)
            if not len(doubt) or (deeper := program.solve(self._run.limits()).x) is None:
                break
            found.append(deeper)
            self._run.report()
        program.set_lower(distinct(np.array(fixed, np.int64)), 0.0)
        return found

    def round(self, step: int, reward: float, least: int) -> PairSolution | None:
        """The best whole pairs among those that move in a dive or, later, when costs are shaken."""
        t, rng = len(self.problem.treated), np.random.default_rng(self._run.seed_for(step))
        moves, noise = _MOVES * 3 ** min(step, 12), 0.002 * 3 ** min(step, 5)
        self._seen += [] if step else self._dive(reward, least)
        for _ in range(_PROBES * (step > 0)):
            shaken = self._cost + noise * rng.normal(size=len(self._cost))
            self._program.set_costs(np.r_[self._cost[:t], -reward, shaken[t + 1 :]])
            if (x := self._program.solve(self._run.limits()).x) is None:
                break
            if (changed := int((np.abs(x - self.x) > 1e-6).sum())) <= moves:
                self._seen.append(x)
            noise *= float(np.clip(moves / 2 / max(changed, 1), 0.1, 4))
        low, high = (
            np.floor(np.min(self._seen, axis=0) + 1e-6),
            np.ceil(np.max(self._seen, axis=0) - 1e-6),
        )
        if len(low) <= moves:
            low, high = 0 * low, 0 * high + 1
        # A case with a pair in doubt may be left out, with all its pairs.
        doubt = np.bincount(self._ends[0], (low < high)[t + 1 :], t) > 0
        low[:t][doubt], low[t + 1 :][doubt[self._ends[0]]] = 0, 0
        low[t], high[t], cost, lower = 0, t, self._cost.copy(), self._low.copy()
        cost[t], lower[t + 1], used = -reward, least, np.flatnonzero(high)
        program = LinearProgram(cost, self._matrix, lower, self._high, low, high).keep(used)

        def decode(part: Floats) -> tuple[Ints, Ints]:
            arcs = used[(part > 0.5) & (used > t)] - t - 1
            return self._ends[0][arcs], self._ends[1][arcs]

        def accept(part: Floats) -> bool:
            chosen = np.bincount(np.r_[decode(part)], minlength=len(self.problem.items)) > 0
            return self._rows.hold(chosen, int(chosen[:t].sum()))

        gap = _CLOSE / 4 * dot(cost[t + 1 :], self.x[t + 1 :]) / max(abs(dot(cost, self.x)), 1e-9)
        x = self._run.solve_integer(program, _NODES * 4 ** min(step, 12), accept, gap=gap).x
        return (
            None
            if x is None
            else PairSolution(self.problem.items[decode(x)[0]], self.problem.items[decode(x)[1]])
        )


def closest_by_columns(problem: PairProblem, rows: Rows, run: Run) -> PairSolution | bool:
    """The best pairs found; else True if it is proven that there are none."""
    problem = problem.shuffled(run.seed)
    program, t = PairProgram(problem, rows.take(problem.items), run), len(problem.treated)
    least = t if problem.penalty is None else problem.least
    most = min(program.reachable, t if problem.most is None else problem.most)
    largest, reward, proven = problem.penalty == np.inf, 0.0, True
    if least > most:
        return True
    if largest or least:
        wanted, ceiling = most if largest else least, t * problem.ratio * problem.metric.ceiling
        ceiling, reward = ceiling / program.typical + 1, _REWARD
        while (solved := program.relax(reward, 0, most, wanted)) and reward < 10 * ceiling:
            if program.size >= wanted - 1e-6:
                break
            reward = min(reward * _GROWTH, 10 * ceiling)
        if not solved:
            return False
        if (size := int(program.size + 1e-6)) < wanted:
            # No distance is above the ceiling, so the bound limits the size as well.
            if (limit := int((ceiling - program.bound) / reward + 1e-6)) < max(least, 1):
                return True
            if size < max(least, 1):
                return False
            most, proven = size, limit == size
    price = 0.0 if largest else (problem.penalty or 0.0) / program.typical
    if not program.relax(price, most if largest else least, most):
        return False
    bound = (program.bound + price * t) * program.typical
    best, worth = None, (0.0, np.inf)
    for step in itertools.count():
        pairs = program.round(step, _REWARD * _GROWTH if largest else price, least)
        if pairs is not None and len(pairs.treated):
            size = len(pairs.treated) // problem.ratio
            cost = problem.metric.paired(pairs.treated, pairs.control).sum() + problem.fine(
                t - size
            )
            if (own := (most - size if largest else 0, cost)) < worth or best is None:
                best, worth = pairs, own
                run.report(cost, None if own[0] else min(bound, cost))
        short, slack = best is None or worth[0] > 0, worth[1] - bound
        close = not short and slack <= (_CLOSE if run.gap is None else run.gap) * worth[1]
        if close or run.stopped or step + 1 >= _CORES + _MORE_CORES * (short + run.open_ended):
            break
    if best is None:
        return False
    exact = slack <= 1e-7 * worth[1]
    return replace(best, slack=None if short or not proven else 0.0 if exact else slack)
