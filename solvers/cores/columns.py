"""The closest pairs under many sparse side constraints, such as one for each person.

The problem is that of `pair_program` in whole pairs. It has too many side constraints for Lagrange
multipliers on a flow, so one linear program holds them all and its pairs come from column
generation. This module is the core search on top of it (see `driver`), a method also known as price
and branch.

The first core holds the pairs that change during a dive. Later cores add those that change when the
costs are perturbed, and under a gap or a time limit those of least reduced cost, which raise the
bound.
"""

from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, dot
from matchwright.solvers.cores.driver import (
    STANDARD,
    THOROUGH,
    Budget,
    CoreSearch,
    Round,
    core_gap,
    proven_bound,
    search_cores,
)
from matchwright.solvers.cores.pair_program import INTEGRALITY, PairProgram, SizeTerms
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.problems.solution import Solution
from matchwright.solvers.run import Run

_FIRST_CORE = 600
_FIRST_NODE_LIMIT = 50
# Each round after the first perturbs the costs this many times. The noise starts at this many
# typical distances for each column that the core may hold.
_PROBES = 3
_NOISE_PER_COLUMN = 0.002 / _FIRST_CORE
_MOST_NOISE = 0.5
# To find the largest size, each treated item earns this many typical distances. The reward grows
# by the factor until no total distance can outweigh it.
_FIRST_REWARD = 30
_REWARD_GROWTH = 300


def closest_by_columns(problem: PairProblem, rows: Rows, run: Run) -> Outcome[PairSolution]:
    """Return the closest pairs found whose items satisfy `rows`.

    If the problem asks for the most pairs and their number is not proven, the slack is None.
    """
    problem = problem.shuffled(run.seed)
    search = ColumnSearch(problem, rows.take(problem.items), run)
    search_cores(search, run)
    if search.best is not None:
        return solved(replace(search.best, slack=search.slack if search.slack < np.inf else None))
    return infeasible() if search.is_infeasible else unknown()


class ColumnSearch(CoreSearch):
    """Where the size comes before the distance, `bound` waits until the size is proven."""

    def __init__(self, problem: PairProblem, rows: Rows, run: Run) -> None:
        self._problem = problem
        self._rows = rows
        self._program = PairProgram(problem, rows, run)
        t = len(problem.treated)
        self._size_first = problem.penalty == np.inf
        self._penalty = problem.total_penalty(1) / self._program.typical
        self._least = t if problem.penalty is None else problem.least
        reachable = len(np.unique(self._program.ends[0]))
        self._size_limit = min(reachable, t if problem.most is None else problem.most)
        """It is proven that no match is larger."""
        self._most = self._size_limit
        """The largest size that the relaxation is solved for."""
        self.best: PairSolution | None = None
        self._best_size = 0
        self._seen: list[Floats] = []
        """The points that every later core must contain."""

    @property
    def budget(self) -> Budget:
        return THOROUGH if self.has_solution and not self._size_is_settled else STANDARD

    @property
    def tolerance(self) -> float:
        # The linear solver's own tolerance is wider than the rounding errors of a flow.
        return 1e-7 * self.cost

    @property
    def _size_is_settled(self) -> bool:
        return not self._size_first or self._best_size == self._most == self._size_limit

    def relax(self, run: Run) -> None:
        if self._least <= self._most and (self._size_first or self._least):
            self._find_size()
        if self._size_limit < max(self._least, 1 if self._size_first else 0):
            self.bound = np.inf
        elif not self.exhausted:
            self._relax_distance()

    def _find_size(self) -> None:
        """Reward size until the relaxation is as large as is wanted, or cannot grow."""
        problem, program = self._problem, self._program
        wanted = self._most if self._size_first else self._least
        ceiling = len(problem.treated) * problem.ratio * problem.metric.ceiling
        ceiling = ceiling / program.typical + 1
        reward: float = _FIRST_REWARD
        while program.relax(SizeTerms(reward, 0, self._most), wanted):
            if program.size >= wanted - INTEGRALITY:
                return
            if reward >= 10 * ceiling:
                # No total distance is above the ceiling, so the bound limits the size as well.
                limit = int((ceiling - program.bound) / reward + INTEGRALITY)
                self._size_limit = min(self._size_limit, limit)
                self._most = int(program.size + INTEGRALITY)
                self.exhausted = self._most < max(self._least, 1)
                return
            reward = min(reward * _REWARD_GROWTH, 10 * ceiling)
        self.exhausted = True

    def _relax_distance(self) -> None:
        least = self._most if self._size_first else self._least
        self.exhausted = not self._program.relax(SizeTerms(self._penalty, least, self._most))

    def _in_distances(self, value: float) -> float:
        """Convert a value of the program to a total distance plus penalties."""
        return (value + self._penalty * len(self._problem.treated)) * self._program.typical

    def _terms(self) -> SizeTerms:
        """Return the terms on which cores are solved. They reward size until that is settled."""
        if not self._size_first:
            return SizeTerms(self._penalty, self._least, self._most)
        if self._size_is_settled:
            return SizeTerms(0.0, self._most, self._most)
        return SizeTerms(_FIRST_REWARD * _REWARD_GROWTH, self._least, self._most)

    def solve_core(self, current: Round, run: Run) -> None:
        terms, bounding = self._terms(), self._size_is_settled
        if current.number == 0:
            self._seen += self._program.dive(terms)
        else:
            self._probe(terms, current, run)
        lower, upper, outside = self._choose_core(current, run)
        core = self._program.restricted(terms, lower, upper)
        gap = core_gap(self, self._in_distances(outside) if bounding else -np.inf, run)
        # The backend's gap is relative to an objective that includes the rewards.
        gap *= self._program.total_distance / max(abs(dot(core.cost, self._program.x)), 1e-9)
        solution = self._solve(core, current, gap, run)
        bound = self._program.bound
        if bounding:
            bound = max(bound, min(proven_bound(solution), outside))
            # The optimum may be to pair nobody, which is no match and leaves a gap for ever.
            solved_exactly = solution.status == "optimal" and gap == 0
            self.exhausted = solved_exactly and outside >= proven_bound(solution)
        elif outside == np.inf:
            self._prove_size(core, current, run)
            bound = self._program.bound
        if self._size_is_settled:
            self.bound = max(self.bound, self._in_distances(bound), 0.0)

    def _probe(self, terms: SizeTerms, current: Round, run: Run) -> None:
        """Perturb the costs, and keep the solutions that change no more than the core can hold."""
        program, size = self._program, current.core_size(_FIRST_CORE)
        rng = np.random.default_rng(run.seed_for(current.number))
        noise = min(_NOISE_PER_COLUMN * size, _MOST_NOISE)
        for _ in range(_PROBES):
            x = program.perturbed(terms, noise * rng.normal(size=len(program.x)))
            if x is None:
                return
            changed = int(np.count_nonzero(np.abs(x - program.x) > INTEGRALITY))
            if changed <= size:
                self._seen.append(x)
            noise *= float(np.clip(size / 2 / max(changed, 1), 0.1, 4))

    def _choose_core(self, current: Round, run: Run) -> tuple[Floats, Floats, float]:
        """Return each column's limits, and a bound on the program's value outside those."""
        program, size = self._program, current.core_size(_FIRST_CORE)
        points, outside = list(self._seen), -np.inf
        # These columns raise the bound but seldom improve the match, so they wait for a gap or a
        # time limit. As many as there are rows have no reduced cost, and would swamp a small core.
        if run.open_ended and current.number > 0 and program.row_count <= 3 * size:
            limit = np.inf
            if self.has_solution and self._size_is_settled:
                limit = (self.cost - self._in_distances(program.bound)) / program.typical
                limit = limit * (1 + 1e-6) + 1e-6
            favoured, free, outside = program.least_reduced_costs(program.row_count + size, limit)
            points += [favoured, np.where(free, 1 - favoured, favoured)]
        if len(program.x) <= size:
            points += [np.zeros(len(program.x)), np.ones(len(program.x))]
        stacked = np.array([program.padded(x) for x in points])
        lower = np.floor(stacked.min(axis=0) + INTEGRALITY)
        upper = np.ceil(stacked.max(axis=0) - INTEGRALITY)
        # A treated item with a pair in doubt may be left out, with all its pairs.
        t, pairs = len(self._problem.treated), slice(program.first_pair, None)
        in_doubt = np.bincount(program.ends[0], (lower < upper)[pairs], t) > 0
        lower[:t][in_doubt] = 0
        lower[pairs][in_doubt[program.ends[0]]] = 0
        return lower, upper, outside

    def _prove_size(self, whole: LinearProgram, current: Round, run: Run) -> None:
        """With every allowed pair in the core, look for a larger match or rule one out."""
        if self._best_size < self._size_limit:
            larger = SizeTerms(1.0, max(self._best_size + 1, self._least), self._size_limit)
            program = self._program.restricted(larger, whole.lower, whole.upper)
            size_only = np.minimum(program.cost, 0.0)
            solution = self._solve(program.replace(cost=size_only), current, 0.0, run)
            limit = np.clip(-proven_bound(solution), self._best_size, self._size_limit)
            self._size_limit = int(limit + 1e-4)
        if self._size_limit == 0:
            self.bound = np.inf
        elif self._best_size == self._size_limit != self._most:
            self._most = self._best_size
            self._relax_distance()

    def _solve(self, core: LinearProgram, current: Round, gap: float, run: Run) -> Solution:
        """Solve a core with the backend, and keep its match if that is the best so far."""
        columns = np.flatnonzero(core.upper)
        item_count = len(self._problem.items)

        def expand(part: Floats) -> Floats:
            x = np.zeros(len(core.cost))
            x[columns] = part
            return x

        def accept(part: Floats) -> bool:
            treated, controls = self._pairs_of(expand(part))
            chosen = np.bincount(np.r_[treated, controls], minlength=item_count) > 0
            return self._rows.hold(chosen, len(treated) // self._problem.ratio)

        nodes = current.node_limit(_FIRST_NODE_LIMIT)
        solution = run.solve_integer(core.keep(columns), nodes, accept, gap=gap)
        if solution.x is not None:
            self._offer(expand(solution.x))
        return solution

    def _pairs_of(self, x: Floats) -> tuple[Ints, Ints]:
        used = x[self._program.first_pair :] > 0.5
        return self._program.ends[0][used], self._program.ends[1][used]

    def _offer(self, x: Floats) -> None:
        problem = self._problem
        treated, controls = (problem.items[ends] for ends in self._pairs_of(x))
        size = len(treated) // problem.ratio
        cost = problem.metric.paired(treated, controls).sum()
        cost += problem.total_penalty(len(problem.treated) - size)
        if self._size_first and size != self._best_size:
            better = size > self._best_size
        else:
            better = size > 0 and cost < self.cost
        if better:
            self.best = PairSolution(treated, controls)
            self._best_size = size
            self.cost = float(cost)
            self._seen.append(x)
