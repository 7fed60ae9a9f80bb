"""Pairing as a flow: one goal after another, on few pair arcs, pricing in the rest."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, distinct, first_twins
from matchwright.solvers.errors import SolverError
from matchwright.solvers.flows.even import covering_start, even_flow
from matchwright.solvers.flows.hubs import priced_start
from matchwright.solvers.flows.line import Line, solve_line
from matchwright.solvers.flows.pricing import Pricer
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem, PairSolution, Skeleton, Stage
from matchwright.solvers.memory import require
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.problems.solution import Solution
from matchwright.solvers.run import Run

# Up to this many pairs, all of them get an arc at once.
EXPLICIT = 5000
_FIRST, _ADDED = 6, 6
# Costs this many units apart are equal but for rounding.
_TIED = 4
_FAR, _RANKS = 1e30, (0, 1, -1, 8, -8, 64, -64)
# Pairs within this share of a typical distance of a gain get an arc too, which saves rounds.
_MARGIN = 0.02 / RESOLUTION
# The other side looks for partners too, once more than one asker in so many has found one.
_MANY = 10
# Categories are priced first in a network of so many arcs, unless few of them want to change.
_WORTH_PRICES, _FEW_MOVES = 100_000, 150


class StagedFlow:
    """After each goal, the duals confine the next to that goal's optimal solutions.

    An arc with a non-zero reduced cost is pinned, and a pair without an arc stays open only if its
    reduced cost is zero. No goal is traded against another through large weights.
    """

    def __init__(self, problem: PairProblem, unit: float, run: Run, explicit: bool = False) -> None:
        problem = replace(problem, metric=problem.metric.snapped(unit))
        self.problem, self.unit, self.run = problem, unit, run
        arcs = len(problem.treated) * (_FIRST + _ADDED + problem.ratio)
        require(
            200 * arcs + 450 * len(problem.items),
            f"Pairing {len(problem.treated):,} treated with {len(problem.controls):,} controls",
            "Split the problem with Exact, or sample the controls.",
        )
        self.skeleton = Skeleton(problem)
        self.goals = self.skeleton.goals(unit)
        self.explicit = explicit or problem.cells <= EXPLICIT
        # A backend of programs is too slow for round after round; it gets each goal's final arcs.
        direct = self.explicit or run.backend is None or run.backend.capabilities.flow
        self.rounds_run = run if direct else replace(run, backend=None)
        self._families = [_codes(problem.strata[problem.items])]
        """Labels of the nodes. A pair is open if its ends have the same label in any of these."""
        self._pricers: dict[tuple[int, bool, bool], Pricer] = {}
        self._rounds, self.own = 0, len(self.skeleton.network.tails)
        """How many arcs come before those of the pairs."""
        none, self._short = np.zeros(0, np.int64), False
        self.network = self.skeleton.with_pairs(
            *(problem.all_pairs() if self.explicit else (none, none))
        )
        self._distances = self._costs(self.goals[-1], self.own)
        if not self.explicit and self.skeleton.possible:
            # Partners within a category let the first flow be balanced.
            for codes in (*problem.agree, *problem.categories[-1:]) or (None,):
                self.price(replace(self.goals[-1], codes=codes), None, _FIRST + problem.ratio - 1)
                self._pricers = {key: own for key, own in self._pricers.items() if not key[2]}
            self._seed_along_caliper()
            self._seed_along_score()

    def _seed_along_caliper(self) -> None:
        """Under a tight caliper, pricing alone takes many rounds to find room for everyone."""
        problem = self.problem
        if problem.copies is not None or problem.degrees or not (line := Line.of_caliper(problem)):
            return
        ends = line.most_pairs(problem.fewest, self.run.seed)
        self._short = len(ends[0]) < (problem.fixed_size or problem.least) * problem.fewest
        self._seed(*ends)

    def _seed_along_score(self) -> None:
        """Where one group crowds a line, partners lie far apart, and near in rank."""
        relaxed = Line.without_rules(self.problem)
        if not isinstance(pairs := relaxed and solve_line(*relaxed, self.run.seed), PairSolution):
            return
        controls = np.concatenate([np.roll(pairs.control, k) for k in _RANKS])
        self._seed(np.tile(pairs.treated, len(_RANKS)), controls)

    def _seed(self, cases: Ints, controls: Ints) -> None:
        """Give an arc to each of these pairs of items that is allowed."""
        problem = self.problem
        allowed = np.isfinite(problem.metric.paired(cases, controls))
        allowed &= problem.strata[cases] == problem.strata[controls]
        tails, heads = problem.nodes(cases[allowed]), problem.nodes(controls[allowed])
        self._extend(*self._missing(tails, heads))

    def _seed_forced(self) -> None:
        """Controls that must be used look for partners, or every case would be drawn to them."""
        t, nodes, network = len(self.problem.treated), len(self.problem.items), self.network
        forced = t + np.flatnonzero(network.lower[: nodes - t] > 0)
        if self.explicit or self.problem.degrees is not None or not len(forced):
            return
        duals = np.where(np.arange(nodes) < t, 0.0, _FAR)
        duals[forced] = -_FAR
        for pricer, fee in self._searches(self.goals[-1], True):
            active = self.network.tails[self.own :], self.network.heads[self.own :]
            found = pricer.best(1 / self.unit, fee, duals, 2 * _FIRST, active, 0, 0.0, self.run)
            self._extend(*found[:2])
        self._pricers = {key: own for key, own in self._pricers.items() if not key[1]}

    def _keys(self) -> Ints:
        return (
            self.network.tails[self.own :] * len(self.problem.items)
            + self.network.heads[self.own :]
        )

    def _missing(self, tails: Ints, heads: Ints) -> tuple[Ints, Ints]:
        nodes = len(self.problem.items)
        return np.divmod(
            distinct((tails * nodes + heads)[~np.isin(tails * nodes + heads, self._keys())]), nodes
        )

    def solve(self) -> PairSolution | None:
        settled = self.settle_priorities()
        if settled is None or (found := self.optimize(self.goals[-1])) is None:
            return None
        solution, slack = found
        assert solution.x is not None
        x = (
            self._evened(solution)
            if self.problem.degrees and not self.problem.lenient
            else solution.x
        )
        return self.decode(x, slack * self.unit if settled else None)

    def settle_priorities(self) -> bool | None:
        """Solve all goals but the last; say if they are proven, or None if there is no solution."""
        proven = True
        if self._short:
            return None
        for goal in self.goals[:-1] if self.skeleton.possible else []:
            if (found := self.optimize(goal)) is None:
                return None
            proven = proven and found[1] == 0
            assert found[0].duals is not None
            self._confine(goal, found[0].duals)
        self._seed_forced()
        return proven if self.skeleton.possible else None

    def decode(self, x: Floats, slack: float | None = 0.0) -> PairSolution:
        used = self.own + np.flatnonzero(x[self.own :] > 0.5)
        used, items = np.repeat(used, np.rint(x[used]).astype(np.int64)), self.problem.items
        return PairSolution(items[self.network.tails[used]], items[self.network.heads[used]], slack)

    def flow_of(self, tails: Ints, heads: Ints) -> Floats | None:
        """The flow with exactly these pairs of nodes; None if the goals so far rule it out."""
        own, missing = self.own, self._missing(tails, heads)
        if not np.any([to[missing[0]] == to[missing[1]] for to in self._families], axis=0).all():
            return None
        self._extend(*missing)
        keys, network, wanted = self._keys(), self.network, tails * len(self.problem.items) + heads
        order = np.argsort(keys)
        x = np.bincount(order[np.searchsorted(keys[order], wanted)], minlength=len(keys))
        if ((x < network.lower[own:]) | (x > network.capacity[own:])).any():
            return None
        fixed = network.replace(
            lower=np.r_[network.lower[:own], x], capacity=np.r_[network.capacity[:own], x]
        )
        return self.rounds_run.solve_flow(fixed).x

    def _evened(self, solution: Solution) -> Floats:
        """Among the flows as cheap as this one, that with the most even sets."""
        assert solution.x is not None and solution.duals is not None
        goal, duals, t = self.goals[-1], solution.duals, len(self.problem.treated)
        network = self.costed(goal)
        x = np.rint(solution.x)
        tied = np.abs(network.reduced(duals)) <= _TIED
        network = network.replace(
            lower=np.where(tied, network.lower, x), capacity=np.where(tied, network.capacity, x)
        )
        # The skeleton has an arc for each control, then for each case, that carries its degree.
        return even_flow(network, x, np.roll(self.problem.sizes, -t), self.run)

    def _costs(self, goal: Stage, first: int) -> Floats:
        tails, heads = self.network.tails[first:], self.network.heads[first:]
        return self.skeleton.pair_costs(goal, tails, heads - len(self.problem.treated), self.unit)

    def costed(self, goal: Stage) -> FlowNetwork:
        pairs = self._distances if goal.distance else self._costs(goal, self.own)
        if goal.node_costs is not None:
            ends = self.network.tails[self.own :], self.network.heads[self.own :]
            pairs = pairs + goal.node_costs[ends[0]] + goal.node_costs[ends[1]]
        return self.network.replace(cost=np.r_[goal.arcs, pairs])

    def optimize(self, goal: Stage) -> tuple[Solution, float] | None:
        """The solution, and the most that arcs still left out could gain."""
        solution = Solution("unknown")
        while True:
            network = self.costed(goal)
            solution = self.rounds_run.solve_flow(network, *self._warm(goal, network, solution))
            if solution.x is None:
                if self.explicit or not self._make_feasible():
                    return None
                continue
            if self.explicit:
                return solution, 0.0
            slack = self.price(goal, solution.duals, _ADDED)
            solution = replace(solution, x=self.padded(solution.x))
            value = solution.objective or 0.0
            if goal.distance:
                self.run.report(value * self.unit, max(value - slack, 0.0) * self.unit)
            near = goal.distance and self.run.near(value * self.unit, slack * self.unit)
            if slack == 0 or near or self.run.stopped:
                if self.rounds_run is not self.run:
                    # Any optimal flow goes with any optimal duals, and only these are priced.
                    own = self.run.solve_flow(self.costed(goal))
                    solution = replace(own, duals=solution.duals)
                return solution, slack

    def padded(self, x: Floats) -> Floats:
        """A flow from before arcs were added."""
        return np.r_[x, np.zeros(len(self.network.tails) - len(x))]

    def _warm(
        self, goal: Stage, network: FlowNetwork, last: Solution
    ) -> tuple[Floats | None, Floats | None]:
        """A flow and duals to start from."""
        problem, own, t = self.problem, self.own, len(self.problem.treated)
        if problem.degrees is not None and not problem.lenient:
            return covering_start(network, own, t)
        if last.x is None and problem.nested and goal is self.goals[0]:
            return self.skeleton.balanced_start(network), np.zeros(len(network.supply))
        large = goal.distance and len(network.tails) > _WORTH_PRICES and self.run.backend is None
        if large and problem.categories:
            cold = last.x is None or last.duals is None
            if cold or ((network.reduced(last.duals) < 0) & (last.x == 0))[own:].sum() > _FEW_MOVES:
                return priced_start(network, own, len(problem.items), last.duals)
        return last.x, last.duals

    def _make_feasible(self) -> bool:
        """Add arcs until all supply can be routed, if any arcs will do that."""
        free = Stage(np.zeros(self.own))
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
            solution = self.rounds_run.solve_flow(elastic)
            if solution.objective == 0:
                return True
            if self.price(free, solution.duals, 2) == 0:
                return False

    def price(self, goal: Stage, duals: Floats | None, count: int) -> float:
        """Add the best arcs that are missing; return a bound on what all of them could gain."""
        problem, network = self.problem, self.network
        active = network.tails[self.own :], network.heads[self.own :]
        nodes, t = len(problem.items), len(problem.treated)
        self._rounds += 1
        if duals is not None and problem.owners is not None:
            # An unused control is as dear as its owner.
            duals = np.r_[duals[:t], np.maximum(duals[t:nodes], duals[network.heads[: nodes - t]])]
        if duals is not None and goal.node_costs is not None:
            duals = duals[:nodes] + np.r_[-goal.node_costs[:t], goal.node_costs[t:]]
        # Where most controls will be used, they look for partners too.
        crowded = problem.degrees is not None or 2 * t * problem.ratio > len(problem.controls)
        first = problem.degrees is not None and t < len(problem.controls)
        # Every pair of a full match that ties needs an arc, for its sets to be made even.
        lift = _TIED * (problem.degrees is not None and goal.distance)
        prices = None if duals is None else duals[:nodes] + lift * (np.arange(nodes) < t)
        keys, gains = [], []
        for flip in (first, not first) if crowded else (False,):
            worst = np.zeros(nodes)
            for pricer, fee in self._searches(goal, flip):
                tails, heads, reduced = pricer.best(
                    goal.distance / self.unit, fee, prices, count, active,
                    self.run.seed_for(self._rounds), _MARGIN * goal.distance, self.run,
                )  # fmt: skip
                keys.append(tails * nodes + heads)
                noise = 0.5 + 1e-14 * np.abs(0.0 if prices is None else prices[tails])
                np.minimum.at(
                    worst, heads if flip else tails, (reduced + lift) * (reduced < -noise)
                )
            partners = 1 if flip else problem.ratio
            if problem.degrees is not None:
                partners = min(problem.degrees[1 + 2 * flip], int(problem.sizes.sum()))
            gains.append(-(worst * problem.sizes).sum() * partners)
            if prices is not None and _MANY * np.count_nonzero(worst) < len(pricer.askers):
                break
        self._extend(*np.divmod(distinct(np.concatenate(keys)), nodes))
        return float(min(gains))

    def _searches(self, goal: Stage, flip: bool) -> Iterator[tuple[Pricer, float]]:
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

    def _confine(self, goal: Stage, duals: Floats) -> None:
        network, duals = self.costed(goal), np.rint(duals)
        reduced = network.reduced(duals)
        self.network = network.replace(
            lower=np.where(reduced < 0, network.capacity, network.lower),
            capacity=np.where(reduced > 0, network.lower, network.capacity),
        )
        items = self.problem.items
        duals, cases = duals[: len(items)], np.arange(len(items)) < len(self.problem.treated)
        # A pair stays open if it costs what its duals say: 0, or 1 if it differs on the codes.
        ways = [(duals,)] if goal.codes is None else [(duals, goal.codes[items]), (duals - cases,)]
        self._families = [_codes(labels, *way) for labels in self._families for way in ways]
        self._pricers.clear()


def _codes(*columns: Any) -> Ints:
    """A code from 0 for each combination of values."""
    return np.unique(first_twins(list(np.broadcast_arrays(*columns))), return_inverse=True)[1]
