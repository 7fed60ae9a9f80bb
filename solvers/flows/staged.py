"""Pairing as a flow: one goal after another, on few pair arcs, pricing in the rest."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, distinct, first_twins
from matchwright.solvers.errors import SolverError
from matchwright.solvers.flows.even import even_flow
from matchwright.solvers.flows.pricing import Pricer
from matchwright.solvers.flows.problem import Goal, PairProblem, Pairs, Skeleton
from matchwright.solvers.memory import require
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.problems.solution import Solution
from matchwright.solvers.run import Run

# Up to this many pairs, all of them get an arc at once.
EXPLICIT = 5000
_FIRST, _ADDED = 6, 6
# Costs this many units apart are equal but for rounding.
_TIED = 4


class StagedFlow:
    """After each goal, the duals confine the next to that goal's optimal solutions.

    An arc with a non-zero reduced cost is pinned, and a pair without an arc stays open only if its
    reduced cost is zero. No goal is traded against another through large weights.
    """

    def __init__(self, problem: PairProblem, unit: float, run: Run, explicit: bool = False) -> None:
        self.problem, self.unit, self.run = problem, unit, run
        arcs = len(problem.cases) * (_FIRST + _ADDED + problem.ratio)
        require(
            200 * arcs + 450 * len(problem.items),
            f"Pairing {len(problem.cases):,} treated with {len(problem.controls):,} controls",
            "Split the problem with Exact, or sample the controls.",
        )
        self.skeleton = Skeleton(problem)
        self.goals = self.skeleton.goals(unit)
        self._explicit = explicit or problem.cells <= EXPLICIT
        # A backend of programs is too slow for round after round; it gets each goal's final arcs.
        direct = self._explicit or run.backend is None or run.backend.capabilities.flow
        self._rounds_run = run if direct else replace(run, backend=None)
        self._families = [_codes(problem.strata[problem.items])]
        """Labels of the nodes. A pair is open if its ends have the same label in any of these."""
        self._pricers: dict[tuple[int, bool, bool], Pricer] = {}
        self._own, self._rounds = len(self.skeleton.network.tails), 0
        none = np.zeros(0, np.int64)
        self.network = self.skeleton.with_pairs(
            *(problem.all_pairs() if self._explicit else (none, none))
        )
        self._distances = self._costs(self.goals[-1], self._own)
        if not self._explicit:
            for codes in problem.agree or (None,):
                self._price(replace(self.goals[-1], codes=codes), None, _FIRST + problem.ratio - 1)
                self._pricers = {key: own for key, own in self._pricers.items() if not key[2]}

    def solve(self) -> Pairs | None:
        settled = self.settle_priorities()
        if settled is None or (found := self._optimize(self.goals[-1])) is None:
            return None
        solution, slack = found
        assert solution.x is not None
        x = solution.x if self.problem.degrees is None else self._evened(solution)
        return self.decode(x, slack * self.unit if settled else None)

    def settle_priorities(self) -> bool | None:
        """Solve all goals but the last; say if they are proven, or None if there is no solution."""
        proven = True
        for goal in self.goals[:-1] if self.skeleton.possible else []:
            if (found := self._optimize(goal)) is None:
                return None
            proven = proven and found[1] == 0
            assert found[0].duals is not None
            self._confine(goal, found[0].duals)
        return proven if self.skeleton.possible else None

    def decode(self, x: Floats, slack: float | None = 0.0) -> Pairs:
        used = self._own + np.flatnonzero(x[self._own :] > 0.5)
        used, items = np.repeat(used, np.rint(x[used]).astype(np.int64)), self.problem.items
        return Pairs(items[self.network.tails[used]], items[self.network.heads[used]], slack)

    def _evened(self, solution: Solution) -> Floats:
        """Among the flows as cheap as this one, that with the most even sets."""
        assert solution.x is not None and solution.duals is not None
        goal, duals, t = self.goals[-1], solution.duals, len(self.problem.cases)
        if not self._explicit:
            self._price(goal, duals + _TIED * (np.arange(len(duals)) < t), _ADDED)
        network = self._priced(goal)
        x = np.r_[np.rint(solution.x), np.zeros(len(network.tails) - len(solution.x))]
        tied = np.abs(network.cost - duals[network.tails] + duals[network.heads]) <= _TIED
        network = network.replace(
            lower=np.where(tied, network.lower, x), capacity=np.where(tied, network.capacity, x)
        )
        # The skeleton has an arc for each control, then for each case, that carries its degree.
        return even_flow(network, x, np.roll(self.problem.sizes, -t), self.run)

    def _costs(self, goal: Goal, first: int) -> Floats:
        tails, heads = self.network.tails[first:], self.network.heads[first:]
        return self.skeleton.pair_costs(goal, tails, heads - len(self.problem.cases), self.unit)

    def _priced(self, goal: Goal) -> FlowNetwork:
        pairs = self._distances if goal.distance else self._costs(goal, self._own)
        return self.network.replace(cost=np.r_[goal.arcs, pairs])

    def _optimize(self, goal: Goal) -> tuple[Solution, float] | None:
        """The solution, and the most that arcs still left out could gain."""
        while True:
            solution = self._rounds_run.solve_flow(self._priced(goal))
            if solution.x is None:
                if self._explicit or not self._make_feasible():
                    return None
                continue
            if self._explicit:
                return solution, 0.0
            before, kept = self.network, self._distances
            slack = self._price(goal, solution.duals, _ADDED)
            value = solution.objective or 0.0
            if goal.distance:
                self.run.report(value * self.unit, max(value - slack, 0.0) * self.unit)
            near = goal.distance and self.run.near(value * self.unit, slack * self.unit)
            if slack == 0 or near or self.run.stopped:
                self.network, self._distances = before, kept
                if self._rounds_run is not self.run:
                    # Any optimal flow goes with any optimal duals, and only these are priced.
                    own = self.run.solve_flow(self._priced(goal))
                    solution = replace(own, duals=solution.duals)
                return solution, slack

    def _make_feasible(self) -> bool:
        """Add arcs until all supply can be routed, if any arcs will do that."""
        free = Goal(np.zeros(self._own))
        while True:
            if self.run.stopped:
                raise SolverError("No match was found in time. Set a longer time_limit.")
            network = self.network.above_lower()
            supply, hub = network.supply, len(network.supply)
            nodes = np.flatnonzero(supply)
            sends = supply[nodes] > 0
            elastic = FlowNetwork(
                np.r_[network.tails, np.where(sends, nodes, hub)],
                np.r_[network.heads, np.where(sends, hub, nodes)],
                np.r_[np.zeros(len(network.tails)), sends],
                np.r_[network.capacity, np.abs(supply[nodes])],
                np.r_[supply, 0],
            )
            solution = self._rounds_run.solve_flow(elastic)
            if solution.objective == 0:
                return True
            if self._price(free, solution.duals, 2) == 0:
                return False

    def _price(self, goal: Goal, duals: Floats | None, count: int) -> float:
        """Add the best arcs that are missing; return a bound on what all of them could gain."""
        problem, network = self.problem, self.network
        active = network.tails[self._own :], network.heads[self._own :]
        nodes, t = len(problem.items), len(problem.cases)
        self._rounds += 1
        # Where most controls will be used, they look for partners too.
        crowded = problem.degrees is not None or 2 * t * problem.ratio > len(problem.controls)
        keys, gains = [], []
        for flip in (False, True) if crowded else (False,):
            worst = np.zeros(nodes)
            for pricer, fee in self._searches(goal, flip):
                tails, heads, reduced = pricer.best(
                    goal.distance / self.unit, fee, None if duals is None else duals[:nodes], count,
                    active, self.run.seed_for(self._rounds), self.run,
                )  # fmt: skip
                keys.append(tails * nodes + heads)
                np.minimum.at(worst, heads if flip else tails, reduced)
            partners = (
                problem.degrees[1 + 2 * flip] if problem.degrees else 1 if flip else problem.ratio
            )
            gains.append(-(worst * problem.sizes).sum() * partners)
        self._extend(*np.divmod(distinct(np.concatenate(keys)), nodes))
        return float(min(gains))

    def _searches(self, goal: Goal, flip: bool) -> Iterator[tuple[Pricer, float]]:
        """Where to look for pairs, each with what they cost there beyond any distance."""
        for k, labels in enumerate(self._families):
            for agreeing in (False,) if goal.codes is None else (False, True):
                if (k, flip, agreeing) not in self._pricers:
                    codes = (
                        goal.codes[self.problem.items] if goal.codes is not None and agreeing else 0
                    )
                    self._pricers[k, flip, agreeing] = Pricer(
                        self.problem, _codes(labels, codes), flip
                    )
                yield self._pricers[k, flip, agreeing], goal.codes is not None and not agreeing

    def _extend(self, tails: Ints, heads: Ints) -> None:
        old = self.network
        self.network = self.skeleton.extended(old, tails, heads)
        self._distances = np.r_[self._distances, self._costs(self.goals[-1], len(old.tails))]

    def _confine(self, goal: Goal, duals: Floats) -> None:
        network, duals = self._priced(goal), np.rint(duals)
        reduced = network.cost - duals[network.tails] + duals[network.heads]
        self.network = network.replace(
            lower=np.where(reduced < 0, network.capacity, network.lower),
            capacity=np.where(reduced > 0, network.lower, network.capacity),
        )
        items = self.problem.items
        duals, cases = duals[: len(items)], np.arange(len(items)) < len(self.problem.cases)
        # A pair stays open if it costs what its duals say: 0, or 1 if it differs on the codes.
        ways = [(duals,)] if goal.codes is None else [(duals, goal.codes[items]), (duals - cases,)]
        self._families = [_codes(labels, *way) for labels in self._families for way in ways]
        self._pricers.clear()


def _codes(*columns: Any) -> Ints:
    """A code from 0 for each combination of values."""
    return np.unique(first_twins(np.broadcast_arrays(*columns)), return_inverse=True)[1]
