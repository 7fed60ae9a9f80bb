"""Optimal pairs when items have owners, and each owner may be used once, in either role.

    minimize    sum of distance[i, j] over the most pairs, or over a fixed number of them
    subject to  at most one matched item for each owner, and any side constraints.

An owner is, for instance, a person with several records. If every owner of a treated item can be
kept as treated, the roles are fixed and this is a flow. Otherwise it is a non-bipartite matching of
the owners. Its fractional relaxation, which is a flow between two copies of the owners, gives the
bound and prices the pairs. The blossom algorithm gives the match.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, dot, smallest
from matchwright.solvers.blossom.matching import sparse_matching
from matchwright.solvers.flows.pricing import Pricer, PricingRound
from matchwright.solvers.flows.problem import RESOLUTION, SOLE, PairProblem, PairSolution
from matchwright.solvers.flows.reach import with_partners
from matchwright.solvers.lagrangian.search import ConstrainedPairs, closest_under
from matchwright.solvers.outcome import Outcome, declined, infeasible, solved, unknown
from matchwright.solvers.problems.metrics import Penalized, Same
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.run import Run

# A round of pricing adds up to this many pairs for each treated item, and the first twice as many.
_ADDED = 4
# Pairs whose reduced cost is under 5% of a typical distance are added too, which saves rounds.
_MARGIN = 0.05 / RESOLUTION
# The blossom algorithm first sees this many edges for each owner: those of least reduced cost.
_NEAR = 2
# Pricing ends once the missing pairs could gain at most this share of the cost.
_PRICING_GAP = 5e-4
# Under side constraints, the roles are chosen anew up to so many times, or until this gap.
_ROUNDS, _ROLES_GAP = 3, 3e-3
# To find the most pairs, each earns a reward of so many typical distances, raised by this factor.
_REWARD, _RAISE = 10, 16


@dataclass(frozen=True)
class Tangent:
    """A line that lies below the least cost, as a function of the number of pairs."""

    size: float
    cost: float
    slope: float

    def at(self, count: int) -> float:
        return self.cost + self.slope * (count - self.size)


class OwnerGraph:
    """The pairs priced in so far, as edges between owners. Costs are whole multiples of `unit`."""

    def __init__(self, problem: PairProblem, owners: Ints, run: Run) -> None:
        self._run = run
        self.unit = problem.unit()
        self.problem = problem = replace(problem, metric=problem.metric.snapped(self.unit))
        self._owner = np.unique(owners[problem.items], return_inverse=True)[1]
        self.count = int(self._owner.max()) + 1
        """The number of owners."""
        self.node_costs = np.zeros(len(problem.items))
        self._pricer = Pricer(problem, problem.labels(), flip=False)
        none = np.zeros(0, np.int64)
        self._ends = none, none
        self._costs = np.zeros(0)
        self._duals = np.zeros(self.count)
        self._size = 0.0
        """The number of pairs in the last relaxation."""
        self._relaxed = self._matched = none
        """The edges that the last relaxation used, and those of the last match."""
        self._price(None)

    def _price(self, duals: Floats | None) -> float:
        """Add pairs under these duals of the owners. Return a bound on what all could gain."""
        problem = self.problem
        if duals is not None:
            duals = np.ceil(duals[self._owner] - self.node_costs)
            duals[len(problem.treated) :] *= -1
        wanted = PricingRound(
            scale=1 / self.unit,
            count=2 * _ADDED if duals is None else _ADDED,
            duals=duals,
            active=self._ends,
            margin=_MARGIN,
            seed=self._run.seed_for(len(self._costs)),
        )
        tails, heads, reduced = self._pricer.search(wanted, self._run)
        self._ends = np.r_[self._ends[0], tails], np.r_[self._ends[1], heads]
        costs = problem.metric.paired(problem.items[tails], problem.items[heads])
        self._costs = np.r_[self._costs, np.rint(costs / self.unit)]
        return float(_largest(self._owner[tails], -reduced, self.count).sum())

    def _edges(self) -> tuple[Ints, Ints, Floats]:
        """Return the two owners of each edge, and its cost including the node costs."""
        tails, heads = self._ends
        return (
            self._owner[tails],
            self._owner[heads],
            self._costs + self.node_costs[tails] + self.node_costs[heads],
        )

    def relax(self, reward: float) -> Tangent:
        """Solve the fractional matching in which each pair earns `reward`, and return its bound."""
        m = self.count
        own = np.arange(m)
        supply = np.repeat([1, -1], m)
        x, duals = None, None
        while True:
            i, j, costs = self._edges()
            tails, heads = np.r_[own, np.c_[i, j].ravel()], m + np.r_[own, np.c_[j, i].ravel()]
            network = FlowNetwork(
                tails, heads, np.r_[np.full(m, reward), costs.repeat(2)], 2, supply
            )
            start: Floats | None = None if x is None else np.r_[x, np.zeros(len(tails) - len(x))]
            if start is not None and duals is not None:
                # An owner with a better arc gives up its partner, and lowers its dual to suit.
                np.add.at(duals, own, -_largest(tails, -network.reduced(duals), m))
            solution = self._run.solve_flow(network, start, duals)
            assert solution.x is not None and solution.duals is not None
            x, duals = solution.x, solution.duals
            self._duals = (duals[:m] - duals[m:]) / 2
            gain = self._price(self._duals)
            self._run.report()
            value, size = dot(network.cost[m:], x[m:]) / 2, x[m:].sum() / 2
            self._size = size
            self._relaxed = np.flatnonzero(x[m:] > 0) // 2
            distance = dot(self._costs[: len(i)].repeat(2), x[m:]) / 2
            if gain <= _PRICING_GAP * distance + m or self._run.stopped:
                return Tangent(size, value - gain, reward)

    def match(self, most: int) -> tuple[PairSolution, float]:
        """Return the cheapest match of up to `most` pairs, and the marginal cost of its last."""
        i, j, costs = self._edges()
        lift = costs.min(initial=0.0)
        reduced = costs - self._duals[i] - self._duals[j]
        # Always offer the edges of the relaxation and of the last match. They fit together, so
        # ties cost no search, and no match is smaller than the last.
        reduced[self._relaxed] = reduced[self._matched] = -np.inf
        for doubling in itertools.count():
            near = smallest(reduced, _NEAR * self.count << doubling)
            whole = 2 * (costs[near] - lift).astype(np.int64)
            mates, _, duals, _ = sparse_matching(self.count, i[near], j[near], whole, most)
            enough = (mates >= 0).sum() >= 2 * min(most, int(self._size))
            if enough or len(near) == len(i) or self._run.stopped:
                break
        used = np.flatnonzero(mates[i] == j)
        used = used[np.argsort(costs[used], kind="stable")]
        self._matched = used = used[np.unique(np.minimum(i, j)[used], return_index=True)[1]]
        items = self.problem.items
        pairs = PairSolution(items[self._ends[0][used]], items[self._ends[1][used]])
        return pairs, duals.max() + lift


def _largest(codes: Ints, values: Floats, count: int) -> Floats:
    """Return, for each code, the largest of its values and 0."""
    largest = np.zeros(count)
    np.maximum.at(largest, codes, values)
    return largest


def closest_owned(
    problem: PairProblem, owners: Ints, rows: Rows, run: Run
) -> Outcome[PairSolution]:
    """Find the closest pairs that use each owner at most once and satisfy `rows`.

    `problem` must ask for the most pairs or for a fixed number. This never proves infeasibility.
    """
    plain = problem.shuffled(run.seed)
    problem = replace(plain, metric=Penalized(plain.metric, Same(owners), 0.5, np.inf))
    able = replace(problem, treated=with_partners(problem, problem.ratio, 0, run).treated)
    most = len(np.unique(owners[able.treated]))
    wanted = most if problem.fixed_size is None else problem.fixed_size
    if not 0 < wanted <= most or not problem.allows(wanted):
        return declined("the treated items that have a partner do not give an allowed size")
    if wanted == most and (problem.ratio == 1 or most == len(able.treated)):
        outcome = _keeping(plain, able.treated, owners, rows, run)
        if outcome.is_solved:
            return solved(outcome.solution.pairs)
    if problem.ratio != 1:
        return declined("the blossom algorithm needs a ratio of 1")
    return _RoleSearch(able, owners, rows, run).solve(wanted)


def _keeping(
    problem: PairProblem, treated: Ints, owners: Ints, rows: Rows, run: Run
) -> Outcome[ConstrainedPairs]:
    """Match one of these treated items for each of their owners. With such roles it is a flow."""
    controls = problem.controls[~np.isin(owners[problem.controls], owners[treated])]
    size = len(np.unique(owners[treated]))
    if len(np.unique(owners[controls])) < size * problem.ratio:
        return infeasible()
    records = np.bincount(owners[np.r_[treated, controls]], minlength=owners.max() + 1)
    codes = np.where(records[owners] > 1, owners, SOLE)
    fixed = replace(problem, treated=treated, controls=controls, owners=codes)
    if size == len(treated):
        fixed = replace(fixed, penalty=None, least=0, most=None)
    else:
        fixed = replace(fixed, penalty=0.0, least=size, most=size)
    return closest_under(fixed, rows, run, lambda: None)


class _RoleSearch:
    """Lets the blossom algorithm decide which owners are treated and which are controls."""

    def __init__(self, problem: PairProblem, owners: Ints, rows: Rows, run: Run) -> None:
        self._problem = problem
        self._owners = owners
        self._rows = rows
        self._run = run
        self._graph = OwnerGraph(problem, owners, replace(run.helper(), backend=None))

    def solve(self, wanted: int) -> Outcome[PairSolution]:
        """Find the closest match of `wanted` pairs or, unless the size is fixed, of the most."""
        problem = self._problem
        if problem.fixed_size is None:
            wanted = min(wanted, self._graph.count // 2)
        tangent, limit = self._bound_size(wanted)
        pairs, marginal_cost = self._graph.match(wanted)
        count = len(pairs.treated)
        if not count or not problem.allows(count) or count < (problem.fixed_size or 0):
            return unknown()
        outcome = self._improve(pairs, marginal_cost, tangent)
        if count == limit:
            return outcome
        # A larger match has not been ruled out, so the bound on the cost proves nothing.
        return outcome.map(lambda best: replace(best, slack=None))

    def _bound_size(self, limit: int) -> tuple[Tangent, int]:
        """Raise the reward for a pair until the relaxation has `limit` pairs, or cannot have.

        Return the last tangent, and an upper bound on the number of pairs.
        """
        problem, graph = self._problem, self._graph
        tangent = graph.relax(_REWARD / RESOLUTION)
        ceiling = np.rint(len(problem.treated) * problem.metric.ceiling / graph.unit) + 1
        top_reward = min(4 * ceiling, 2.0**56)
        last_size = -1.0
        while tangent.size < limit and tangent.slope < top_reward:
            grew = tangent.size > last_size
            last_size = tangent.size
            tangent = graph.relax(min(tangent.slope * _RAISE, top_reward) if grew else top_reward)
            # No match costs more than the ceiling, so a steep tangent limits the size.
            most = tangent.size + (ceiling - tangent.cost) / tangent.slope
            limit = min(limit, int(most + 1e-6))
        return tangent, limit

    def _improve(
        self, pairs: PairSolution, marginal_cost: float, tangent: Tangent
    ) -> Outcome[PairSolution]:
        """At the size of `pairs`, alternate between choosing roles and meeting side constraints.

        The multipliers of each constrained match become node costs for the next choice of roles.
        """
        problem, graph, run = self._problem, self._graph, self._run
        count = len(pairs.treated)
        best: PairSolution | None = None
        cost = np.inf
        bound = tangent.at(count) * graph.unit
        constant = 0.0
        for turn in range(_ROUNDS):
            if turn or count != tangent.size:
                bound = max(bound, graph.relax(marginal_cost).at(count) * graph.unit - constant)
                if best is not None and cost - bound <= _ROLES_GAP * cost:
                    break
                pairs = graph.match(count)[0]
            outcome = self._meeting_rows(pairs)
            if not outcome.is_solved:
                break
            found = outcome.solution
            distance = float(problem.metric.paired(found.pairs.treated, found.pairs.control).sum())
            if distance < cost:
                best, cost = found.pairs, distance
                run.report(cost, min(bound, cost))
            if found.multipliers is None or cost - bound <= _ROLES_GAP * cost or run.stopped:
                break
            multipliers, constant = found.multipliers
            graph.node_costs = np.rint(
                (multipliers @ self._rows.matrix)[problem.items] / graph.unit
            )
            marginal_cost = graph.match(count)[1]
        if best is None:
            return unknown()
        return solved(replace(best, slack=0.0 if cost - bound <= 1e-7 * cost else cost - bound))

    def _meeting_rows(self, pairs: PairSolution) -> Outcome[ConstrainedPairs]:
        """Keep `pairs` if they satisfy the side constraints, or else choose new controls."""
        chosen = np.bincount(np.r_[pairs.treated, pairs.control], minlength=len(self._owners)) > 0
        if self._rows.hold(chosen, len(pairs.treated)):
            return solved(ConstrainedPairs(pairs))
        return _keeping(self._problem, pairs.treated, self._owners, self._rows, self._run.helper())
