"""The general solver of a `PairProblem`: lexicographic min-cost flow with column generation.

    minimize    goal 1, then goal 2 among its optima, ..., then the total cost
    over        the flows in the network of skeleton.py, with an arc for every allowed pair.

Only a few pairs have an arc at first. After each flow, its duals price the other pairs
(pricing.py), and those of negative reduced cost get arcs. When there are none, the flow is optimal
among all pairs. Where controls are scarce, an auction finds the first arcs and duals (auction.py).

By complementary slackness, the duals of a goal then confine the later ones to its optimal flows.
An arc of non-zero reduced cost is fixed at its bound, and a pair without an arc stays *open* only
if its reduced cost is zero. So no goal is ever traded against another through large weights.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Floats, Ints, distinct, first_twins, ranks_within
from matchwright.solvers.flows.auction import MOST_PARTNERS, Auction, Market
from matchwright.solvers.flows.even import covering_start, even_flow
from matchwright.solvers.flows.hubs import relaxed_start
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.nearest import NeighborQuery
from matchwright.solvers.flows.paths import shortest_paths
from matchwright.solvers.flows.pricing import Pricer, PricingRound
from matchwright.solvers.flows.problem import PairProblem, PairSolution, Stage
from matchwright.solvers.flows.skeleton import Skeleton
from matchwright.solvers.flows.sweeps import solve_line
from matchwright.solvers.flows.twins import Twins
from matchwright.solvers.memory import require
from matchwright.solvers.outcome import Outcome, infeasible, solved
from matchwright.solvers.problems.metrics import Points
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.problems.solution import Solution
from matchwright.solvers.run import Run

# Each treated item starts with this many arcs, and gains up to this many in a round of pricing.
_FIRST, _ADDED = 6, 6
# Costs that are this many units apart are equal but for rounding.
_TIED = 4
# The second side is priced only if at least one in this many of the first side found a better pair.
_MANY = 10
# On one score, each treated item starts with the controls at these ranks from its relaxed partner.
_RANKS = (0, 1, -1, 8, -8, 64, -64)
_FAR = 1e30
# Cost scaling takes about as long as scanning each arc this many times.
_PATIENCE = 400


class _PricerKey(NamedTuple):
    family: int
    flip: bool
    agreeing: bool
    """Whether the pricer looks only at pairs that agree on the codes of the current goal."""


class StagedFlow:
    """A problem's network, which grows by pricing and is confined after each goal.

    Costs are whole multiples of `unit`. With `explicit`, every allowed pair has an arc from the
    start, and nothing is priced.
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
        self.network = self.skeleton.network
        self.own = len(self.network.tails)
        """The number of the skeleton's own arcs. The arcs of the pairs follow them."""
        self.explicit = explicit or problem.cells <= thresholds.ALL_ARCS_CELLS
        direct = self.explicit or run.backend is None or run.backend.capabilities.flow
        self.rounds_run = run if direct else replace(run, backend=None)
        """Solves the rounds of pricing. An LP backend is too slow, and gets only the last one."""
        self._families = [_codes(problem.strata[problem.items])]
        """Labellings of the nodes. A pair is open if its ends have equal labels in any of them."""
        self._pricers: dict[_PricerKey, Pricer] = {}
        self._rounds = 0
        self._distances = np.zeros(0)
        self._infeasible = not self.skeleton.possible
        self._awaits_auction = self._suits_auction()
        if self.explicit:
            tails, controls = problem.all_pairs()
            self._extend(tails, len(problem.treated) + controls)
        elif self.skeleton.possible:
            if not self._awaits_auction:
                self._seed_nearest()
            self._seed_along_caliper()
            self._seed_along_score()

    def solve(self) -> PairSolution | None:
        """Return the optimal pairs, or None if it is proven that there are none."""
        if self.settle_priorities().is_infeasible:
            return None
        found = self.optimize(self.goals[-1])
        if found is None:
            return None
        solution, slack = found
        assert solution.x is not None
        x = self._evened(solution) if self._covers_all else solution.x
        return self.decode(x, slack * self.unit)

    def settle_priorities(self) -> Outcome[list[Solution]]:
        """Solve every goal but the last, and confine the network to their optimal flows.

        The solution holds each of those goals' optimum, on the network where it was solved.
        """
        if self._infeasible:
            return infeasible()
        if (kinds := self._kinds_for_priorities()) is not None:
            return self._settle_among(kinds)
        optima = []
        for goal in self.goals[:-1]:
            if (found := self.optimize(goal)) is None:
                return infeasible()
            optimum = found[0]
            assert optimum.duals is not None
            self._confine(goal, optimum.duals)
            optima.append(optimum)
        self._seed_forced()
        return solved(optima)

    def optimize(self, goal: Stage) -> tuple[Solution, float] | None:
        """Return the best flow for one goal, and the most that pairs without arcs could still gain.

        Return None if the problem is infeasible.
        """
        solution = Solution("unknown")
        is_auctioned = self._awaits_auction and goal.distance and goal.node_costs is None
        if is_auctioned:
            if self.problem.metric.forbids and not self._make_feasible():
                return None
            solution = self._auction(goal)
        while True:
            network = self.costed(goal)
            if is_auctioned:
                solution = self._polished(network, solution)
            else:
                start, duals = self._warm_start(goal, network, solution)
                solution = self.rounds_run.solve_flow(network, start, duals)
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
            # An earlier goal is always finished, since only optimal duals can confine the network.
            is_enough = self.run.stopped or self.run.near(value * self.unit, slack * self.unit)
            if slack == 0 or (goal.distance and is_enough):
                break
        if self.rounds_run is not self.run:
            # Any optimal flow goes with any optimal duals. Keep the duals that were priced.
            solution = replace(self.run.solve_flow(self.costed(goal)), duals=solution.duals)
        return solution, slack

    def price(self, goal: Stage, duals: Floats | None, count: int) -> float:
        """Give each item arcs to its `count` best missing pairs, if they could lower the cost.

        Return a bound on what all missing pairs together could gain. Without `duals`, the cheapest
        pairs are added.
        """
        self._rounds += 1
        # In a full match, pairs that merely tie need arcs too, so that its sets can be made even.
        allowance = _TIED if self.problem.degrees is not None and goal.distance else 0
        wanted = PricingRound(
            scale=1 / self.unit if goal.distance else 0.0,
            count=count,
            duals=None if duals is None else self._item_duals(goal, duals, allowance),
            active=self._pairs,
            seed=self.run.seed_for(self._rounds),
        )
        t, n = len(self.problem.treated), len(self.problem.items)
        keys, bounds = [], []
        for flip in self._sides_to_price():
            found, gains = self._price_side(goal, wanted, flip, allowance)
            keys.append(found)
            bounds.append((gains * self.problem.sizes).sum() * self._most_partners(flip))
            askers = n - t if flip else t
            if duals is not None and _MANY * np.count_nonzero(gains) < askers:
                break
        self._extend(*np.divmod(distinct(np.concatenate(keys)), n))
        return float(min(bounds))

    def costed(self, goal: Stage) -> FlowNetwork:
        """Return the current network with the costs of `goal`."""
        tails, heads = self._pairs
        if goal.distance:
            costs = self._distances
        else:
            costs = self.skeleton.pair_costs(goal, tails, heads, self.unit)
        if goal.node_costs is not None:
            costs = costs + goal.node_costs[tails] + goal.node_costs[heads]
        return self.network.replace(cost=np.r_[goal.arcs, costs])

    def padded(self, x: Floats) -> Floats:
        """Extend an earlier flow with zeros for the arcs that were added since."""
        return np.r_[x, np.zeros(len(self.network.tails) - len(x))]

    def decode(self, x: Floats, slack: float | None = 0.0) -> PairSolution:
        """Return the pairs of items that carry the flow `x`."""
        used = self.own + np.flatnonzero(x[self.own :] > 0.5)
        used = np.repeat(used, np.rint(x[used]).astype(np.int64))
        items = self.problem.items
        return PairSolution(items[self.network.tails[used]], items[self.network.heads[used]], slack)

    def flow_of(self, tails: Ints, heads: Ints) -> Floats | None:
        """Return the flow with exactly these pairs of nodes, or None if earlier goals forbid it."""
        new_tails, new_heads = self._missing(tails, heads)
        is_open = [labels[new_tails] == labels[new_heads] for labels in self._families]
        if not np.any(is_open, axis=0).all():
            return None
        self._extend(new_tails, new_heads)
        network, own = self.network, self.own
        keys = self._keys(*self._pairs)
        order = np.argsort(keys)
        arcs = order[np.searchsorted(keys[order], self._keys(tails, heads))]
        x = np.bincount(arcs, minlength=len(keys))
        if ((x < network.lower[own:]) | (x > network.capacity[own:])).any():
            return None
        fixed = network.replace(
            lower=np.r_[network.lower[:own], x], capacity=np.r_[network.capacity[:own], x]
        )
        return self.rounds_run.solve_flow(fixed).x

    # The arcs of the pairs

    @property
    def _pairs(self) -> tuple[Ints, Ints]:
        """The treated and the control node of each pair that has an arc."""
        return self.network.tails[self.own :], self.network.heads[self.own :]

    def _keys(self, tails: Ints, heads: Ints) -> Ints:
        """Return one number for each pair of nodes."""
        return tails * len(self.problem.items) + heads

    def _missing(self, tails: Ints, heads: Ints) -> tuple[Ints, Ints]:
        """Return those of these pairs that have no arc, each once."""
        keys = self._keys(tails, heads)
        new = keys[~np.isin(keys, self._keys(*self._pairs))]
        return np.divmod(distinct(new), len(self.problem.items))

    def _extend(self, tails: Ints, heads: Ints) -> None:
        self.network = self.skeleton.extended(self.network, tails, heads)
        distances = self.skeleton.pair_costs(self.goals[-1], tails, heads, self.unit)
        self._distances = np.r_[self._distances, distances]

    # The first arcs

    def _seed_nearest(self) -> None:
        """Give each treated item arcs to its nearest controls, overall and within its category."""
        problem = self.problem
        for codes in (*problem.agree, *problem.categories[-1:]) or (None,):
            self.price(replace(self.goals[-1], codes=codes), None, _FIRST + problem.ratio - 1)
            self._pricers = {key: kept for key, kept in self._pricers.items() if not key.agreeing}

    def _seed_along_caliper(self) -> None:
        """Add a largest match within the caliper, which pricing alone takes many rounds to find.

        If even that match is too small, the problem is infeasible.
        """
        problem = self.problem
        if problem.copies is not None or problem.degrees:
            return
        line = Line.of_caliper(problem)
        if line is None:
            return
        treated, controls = line.most_pairs(problem.fewest, self.run.seed)
        self._infeasible = len(treated) < (problem.fixed_size or problem.least) * problem.fewest
        self._seed(treated, controls)

    def _seed_along_score(self) -> None:
        """If the distance is on one score, add the pairs around the optimum without other rules.

        Where one group crowds the score, optimal partners are far apart but close in rank, so the
        nearest neighbours are a poor start.
        """
        relaxed = Line.without_rules(self.problem)
        if relaxed is None:
            return
        outcome = solve_line(*relaxed, self.run.seed)
        if outcome.is_solved:
            pairs = outcome.solution
            controls = np.concatenate([np.roll(pairs.control, k) for k in _RANKS])
            self._seed(np.tile(pairs.treated, len(_RANKS)), controls)

    def _seed_forced(self) -> None:
        """Give arcs to the nearest treated items from each control that earlier goals force in.

        Otherwise the duals of such controls would draw every treated item to them.
        """
        t, n = len(self.problem.treated), len(self.problem.items)
        forced = t + np.flatnonzero(self.network.lower[: n - t] > 0)
        if self.explicit or self._awaits_auction or self.problem.degrees or not len(forced):
            return
        # These duals make the forced controls search, and no others.
        duals = np.where(np.arange(n) < t, 0.0, _FAR)
        duals[forced] = -_FAR
        wanted = PricingRound(scale=1 / self.unit, count=2 * _FIRST, duals=duals)
        for pricer, _ in self._searches(self.goals[-1], flip=True):
            tails, heads, _ = pricer.search(replace(wanted, active=self._pairs), self.run)
            self._extend(tails, heads)
        self._pricers = {key: kept for key, kept in self._pricers.items() if not key.flip}

    def _seed(self, treated: Ints, controls: Ints) -> None:
        """Give an arc to each of these pairs of items that is allowed and has none."""
        problem = self.problem
        allowed = np.isfinite(problem.metric.paired(treated, controls))
        allowed &= problem.strata[treated] == problem.strata[controls]
        tails, heads = problem.nodes(treated[allowed]), problem.nodes(controls[allowed])
        self._extend(*self._missing(tails, heads))

    # The auction

    def _suits_auction(self) -> bool:
        """Return whether the flow is likely to be hard, and is of a kind that the auction takes."""
        problem = self.problem
        geometry = problem.metric.geometry
        if self.explicit or self.run.backend is not None or geometry is None:
            return False
        if problem.sizes.max() > 1 or problem.owners is not None or problem.lenient:
            return False
        if self._most_partners(False) > MOST_PARTNERS or self._most_partners(True) > 1:
            return False
        has_few_dimensions = geometry.coordinates.shape[1] < thresholds.AUCTION_DIMENSIONS
        if has_few_dimensions or problem.cells < thresholds.AUCTION_CELLS:
            return False
        # The most pairs within a caliper form long tight chains, on which the last bidders fight
        # for longer than pricing alone takes.
        if problem.metric.forbids and problem.most_pairs_first and not problem.categories:
            return False
        is_scarce = 2 * len(problem.treated) * self._most_partners(False) > len(problem.controls)
        return is_scarce or bool(problem.categories)

    def _auction(self, goal: Stage) -> Solution:
        """Add the auction's pairs, and return its flow and duals. The flow may be incomplete."""
        self._awaits_auction = False
        problem, own = self.problem, self.own
        self._force_controls_if_all_needed()
        network = self.costed(goal).above_lower()
        skeleton = FlowNetwork(
            tails=network.tails[:own],
            heads=network.heads[:own],
            cost=network.cost[:own],
            capacity=network.capacity[:own],
            supply=network.supply,
        )
        market = Market(
            skeleton,
            len(problem.treated),
            len(problem.controls),
            self._most_partners(False),
            partial(self._cheapest, goal),
            1 / self.unit,
        )
        found = Auction(market, self.run).solve()
        self._extend(*self._missing(*found.good))
        used = np.isin(self._keys(*self._pairs), self._keys(*found.used))
        x = np.r_[found.flow, used] + self.network.lower.astype(np.float64)
        return Solution("feasible", x, np.inf, duals=found.duals)

    def _polished(self, network: FlowNetwork, near: Solution) -> Solution:
        """Solve the flow from a nearly optimal one, which is worth more patience than usual."""
        solution = shortest_paths(network, near.x, _PATIENCE * len(network.tails), near.duals)
        if solution.status == "unknown":
            return self.run.solve_flow(network)
        self.run.used.add("native")
        return solution

    def _force_controls_if_all_needed(self) -> None:
        """The auction finds a partner for a remote control sooner if it knows that it must."""
        problem, network = self.problem, self.network
        count = len(problem.controls)
        is_fixed = problem.penalty is None and not problem.spare and problem.degrees is None
        if is_fixed and problem.n_treated * problem.ratio == count:
            lower = np.r_[network.capacity[:count], network.lower[count:]]
            self.network = network.replace(lower=lower)

    def _cheapest(self, goal: Stage, query: NeighborQuery, flip: bool) -> tuple[Ints, Ints, Floats]:
        """Answer a query among all the open pairs, as a `PairSearch`."""
        found = [pricer.cheapest(query, self.run) for pricer, _ in self._searches(goal, flip)]
        if len(found) == 1:
            return found[0]
        askers, partners, values = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((values, askers))
        order = order[ranks_within(askers[order]) < query.count]
        return askers[order], partners[order], values[order]

    # The goals before the distance

    def _kinds_for_priorities(self) -> Twins | None:
        """Merge the items that the earlier goals cannot tell apart, if that makes them far fewer.

        Where no pair is forbidden, balance and agreement depend on strata and categories alone.
        """
        problem = self.problem
        if not (self._awaits_auction and (problem.nested or problem.agree)):
            return None
        if problem.metric.forbids or problem.degrees or problem.penalty not in (None, np.inf):
            return None
        kinds = Twins(replace(problem, metric=Points(np.zeros((len(problem.strata), 1)))))
        return kinds if 2 * len(kinds.merged.items) <= len(problem.items) else None

    def _settle_among(self, kinds: Twins) -> Outcome[list[Solution]]:
        """Settle the earlier goals on the merged problem, whose duals are optimal here too."""
        merged = StagedFlow(kinds.merged, self.unit, self.run.unstoppable())
        outcome = merged.settle_priorities()
        if not outcome.is_solved:
            return outcome
        optima = outcome.solution
        assert optima[-1].x is not None
        pairs = kinds.dealt(merged.decode(optima[-1].x))
        self._seed(pairs.treated, pairs.control)
        nodes = kinds.merged.nodes(kinds.kinds(self.problem.items))
        for goal, optimum in zip(self.goals[:-1], optima, strict=True):
            assert optimum.duals is not None
            auxiliary = optimum.duals[len(kinds.merged.items) :]
            self._confine(goal, np.r_[optimum.duals[nodes], auxiliary])
        return outcome

    # Pricing

    def _item_duals(self, goal: Stage, duals: Floats, allowance: int) -> Floats:
        """Return the items' duals, adjusted so that pricing need only know the pairs' own costs."""
        t, n = len(self.problem.treated), len(self.problem.items)
        adjusted = duals[:n].copy()
        if self.problem.owners is not None:
            # An unused control's dual may be too low: using it costs what its owner's dual says.
            adjusted[t:] = np.maximum(adjusted[t:], duals[self.network.heads[: n - t]])
        if goal.node_costs is not None:
            adjusted[:t] -= goal.node_costs[:t]
            adjusted[t:] += goal.node_costs[t:]
        adjusted[:t] += allowance
        return adjusted

    def _sides_to_price(self) -> tuple[bool, ...]:
        """Return the values of `flip` to price with. Controls search too if most will be used."""
        problem = self.problem
        t, c = len(problem.treated), len(problem.controls)
        if problem.degrees is not None:
            return (True, False) if t < c else (False, True)
        return (False, True) if 2 * t * problem.ratio > c else (False,)

    def _price_side(
        self, goal: Stage, wanted: PricingRound, flip: bool, allowance: int
    ) -> tuple[Ints, Floats]:
        """Return the keys of the pairs found, and the most that a pair could gain at each node."""
        keys, gains = [], np.zeros(len(self.problem.items))
        for pricer, surcharge in self._searches(goal, flip):
            tails, heads, reduced = pricer.search(replace(wanted, surcharge=surcharge), self.run)
            keys.append(self._keys(tails, heads))
            noise = 0.5 if wanted.duals is None else 0.5 + 1e-14 * np.abs(wanted.duals[tails])
            gain = np.where(reduced < -noise, -(reduced + allowance), 0.0)
            np.maximum.at(gains, heads if flip else tails, gain)
        return np.concatenate(keys), gains

    def _most_partners(self, flip: bool) -> int:
        """Return the most partners that a treated item or, with `flip`, a control can have."""
        problem = self.problem
        if problem.degrees is None:
            return 1 if flip else problem.ratio
        _, of_treated, _, of_control = problem.degrees
        return min(of_control if flip else of_treated, int(problem.sizes.sum()))

    def _searches(self, goal: Stage, flip: bool) -> Iterator[tuple[Pricer, float]]:
        """Yield pricers that together cover the open pairs, each with the surcharge of its pairs.

        If the goal has codes, one search charges every pair as if it differed on them, and a second
        one finds the pairs that agree.
        """
        for family, labels in enumerate(self._families):
            everyone = _PricerKey(family, flip, agreeing=False)
            if goal.codes is None:
                yield self._pricer(everyone, labels, 0), 0.0
            else:
                yield self._pricer(everyone, labels, 0), 1.0
                agreeing = _PricerKey(family, flip, agreeing=True)
                yield self._pricer(agreeing, labels, goal.codes[self.problem.items]), 0.0

    def _pricer(self, key: _PricerKey, labels: Ints, codes: Ints | int) -> Pricer:
        if key not in self._pricers:
            self._pricers[key] = Pricer(self.problem, _codes(labels, codes), key.flip)
        return self._pricers[key]

    # The steps of one goal

    @property
    def _covers_all(self) -> bool:
        """Whether the problem is a full match that leaves nobody out."""
        return self.problem.degrees is not None and not self.problem.lenient

    def _warm_start(
        self, goal: Stage, network: FlowNetwork, last: Solution
    ) -> tuple[Floats | None, Floats | None]:
        """Return a flow and duals to start from, given the last round's solution."""
        problem = self.problem
        if self._covers_all:
            return covering_start(network, self.own, len(problem.treated))
        if last.x is None and problem.nested and goal is self.goals[0]:
            return self.skeleton.balanced_start(network), np.zeros(len(network.supply))
        if goal.distance and self._should_relax_categories(network, last):
            return relaxed_start(network, self.own, len(problem.items), last.duals)
        return last.x, last.duals

    def _should_relax_categories(self, network: FlowNetwork, last: Solution) -> bool:
        if not self.problem.categories or self.run.backend is not None:
            return False
        if len(network.tails) <= thresholds.RELAXED_START_ARCS:
            return False
        if last.x is None or last.duals is None:
            return True
        entering = (network.reduced(last.duals) < 0) & (last.x == 0)
        return bool(entering[self.own :].sum() > thresholds.RELAXED_START_ENTERING_ARCS)

    def _make_feasible(self) -> bool:
        """Add arcs until the network is feasible, and return False if no arcs can make it so.

        This is phase one of column generation: it minimizes the supply that cannot be routed. It
        goes on past a time limit or Ctrl-C, so that there is a match to return.
        """
        no_costs = Stage(np.zeros(self.own))
        while True:
            solution = self.rounds_run.solve_flow(_elastic(self.network))
            if solution.objective == 0:
                return True
            if self.price(no_costs, solution.duals, 2) == 0:
                return False

    def _confine(self, goal: Stage, duals: Floats) -> None:
        """Allow only the flows that are optimal for `goal`, given its optimal duals."""
        network = self.costed(goal)
        duals = np.rint(duals)
        reduced = network.reduced(duals)
        self.network = network.replace(
            lower=np.where(reduced < 0, network.capacity, network.lower),
            capacity=np.where(reduced > 0, network.lower, network.capacity),
        )
        # A pair stays open if its duals differ by its cost: 0, or 1 if it differs on the codes.
        items = self.problem.items
        duals = duals[: len(items)]
        ways: list[tuple[np.ndarray, ...]] = [(duals,)]
        if goal.codes is not None:
            lowered = duals.copy()
            lowered[: len(self.problem.treated)] -= 1
            ways = [(duals, goal.codes[items]), (lowered,)]
        self._families = [_codes(labels, *way) for labels in self._families for way in ways]
        self._pricers.clear()

    def _evened(self, solution: Solution) -> Floats:
        """Return the flow with the most even sets among those as cheap as `solution`."""
        assert solution.x is not None and solution.duals is not None
        network = self.costed(self.goals[-1])
        x = np.rint(solution.x)
        tied = np.abs(network.reduced(solution.duals)) <= _TIED
        network = network.replace(
            lower=np.where(tied, network.lower, x), capacity=np.where(tied, network.capacity, x)
        )
        # The skeleton's arcs carry the degrees of the controls first, then of the treated items.
        sizes = np.roll(self.problem.sizes, -len(self.problem.treated))
        return even_flow(network, x, sizes, self.run)


def _elastic(network: FlowNetwork) -> FlowNetwork:
    """Return a network in which supply may bypass the arcs, at a cost of 1 for each unit."""
    network = network.above_lower()
    supply, bypass = network.supply, len(network.supply)
    nodes = np.flatnonzero(supply)
    sends = supply[nodes] > 0
    return FlowNetwork(
        tails=np.r_[network.tails, np.where(sends, nodes, bypass)],
        heads=np.r_[network.heads, np.where(sends, bypass, nodes)],
        cost=np.r_[np.zeros(len(network.tails)), np.where(sends, 1.0, 0.0)],
        capacity=np.r_[network.capacity, np.abs(supply[nodes])],
        supply=np.r_[supply, 0],
    )


def _codes(*columns: Any) -> Ints:
    """Return a code from 0 for each combination of the columns' values."""
    return np.unique(first_twins(list(np.broadcast_arrays(*columns))), return_inverse=True)[1]
