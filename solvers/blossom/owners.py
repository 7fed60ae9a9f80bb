"""Pairs of items whose owners may each be used once, in either role.

If every case can be kept, that is a flow. Otherwise it is a matching of the owners: a flow on two
copies of them gives the bound and prices the pairs, and the blossom algorithm gives the match.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, dot, smallest
from matchwright.solvers.blossom.matching import sparse_matching
from matchwright.solvers.flows.pricing import Pricer
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem, PairSolution
from matchwright.solvers.flows.reach import with_partners
from matchwright.solvers.lagrangian.search import Found, closest_under
from matchwright.solvers.problems.metrics import Fined, Same
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.run import Run

_ADDED, _MARGIN = 4, 0.05 / RESOLUTION
# The blossom algorithm first sees so many edges for each owner: those of least reduced cost.
_NEAR = 2
# Pricing ends at the first gap. Under rows, the roles are settled anew until the second.
_PRICED, _CLOSE, _ROUNDS = 5e-4, 3e-3, 3
# What a pair earns while the most are sought, in typical distances, and by what that then rises.
_REWARD, _RAISE = 10, 16


@dataclass(frozen=True)
class Tangent:
    """A line that lies under the least cost at every number of pairs."""

    size: float
    cost: float
    slope: float

    def at(self, count: int) -> float:
        return self.cost + self.slope * (count - self.size)


class Owners:
    """The pairs found so far, as edges between owners. Costs are in whole units."""

    def __init__(self, problem: PairProblem, owners: Ints, run: Run) -> None:
        self._run, self.unit = run, problem.unit()
        self.problem = problem = replace(problem, metric=problem.metric.snapped(self.unit))
        self._of = np.unique(owners[problem.items], return_inverse=True)[1]
        self.count = int(self._of.max()) + 1
        labels = problem.labels()
        self._pricer, self._ends = Pricer(problem, labels, False), (labels[:0], labels[:0])
        self._costs, self.node_costs = np.zeros(0), np.zeros(len(labels))
        self._duals, self._size = np.zeros(self.count), 0.0
        self._relaxed = self._matched = labels[:0]
        self._price(None)

    def _price(self, duals: Floats | None) -> float:
        problem, t = self.problem, len(self.problem.treated)
        if duals is not None:
            duals = np.ceil(duals[self._of] - self.node_costs)
            duals[t:] *= -1
        tails, heads, reduced = self._pricer.best(
            1 / self.unit, 0.0, duals, _ADDED * (1 + (duals is None)), self._ends,
            self._run.seed_for(len(self._costs)), _MARGIN, self._run,
        )  # fmt: skip
        self._ends = np.r_[self._ends[0], tails], np.r_[self._ends[1], heads]
        costs = problem.metric.paired(problem.items[tails], problem.items[heads])
        self._costs = np.r_[self._costs, np.rint(costs / self.unit)]
        worst = np.zeros(self.count)
        np.minimum.at(worst, self._of[tails], reduced)
        return -float(worst.sum())

    def _edges(self) -> tuple[Ints, Ints, Floats]:
        tails, heads = self._ends
        return (
            self._of[tails],
            self._of[heads],
            self._costs + self.node_costs[tails] + self.node_costs[heads],
        )

    def relax(self, reward: float) -> Tangent:
        """The best fractional match, if each pair earns `reward`."""
        m, x, duals = self.count, None, None
        own, supply = np.arange(m), np.repeat([1, -1], m)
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
            self._size, self._relaxed = size, np.flatnonzero(x[m:] > 0) // 2
            if (
                gain <= _PRICED * dot(self._costs[: len(i)].repeat(2), x[m:]) / 2 + m
                or self._run.stopped
            ):
                return Tangent(size, value - gain, reward)

    def match(self, most: int) -> tuple[PairSolution, float]:
        """The cheapest of up to so many pairs among those found, and what the last one cost."""
        i, j, costs = self._edges()
        lift, reduced = costs.min(initial=0.0), costs - self._duals[i] - self._duals[j]
        # These edges fit together: so ties cost no search, and no match is smaller than the last.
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
        return PairSolution(
            items[self._ends[0][used]], items[self._ends[1][used]]
        ), duals.max() + lift


def _largest(codes: Ints, values: Floats, count: int) -> Floats:
    largest = np.zeros(count)
    np.maximum.at(largest, codes, values)
    return largest


def closest_owned(problem: PairProblem, owners: Ints, rows: Rows, run: Run) -> PairSolution | None:
    """`problem` asks for the most pairs, or for a fixed number. None leaves it to another route."""
    metric = Fined(problem.metric, Same(owners), 0.5, np.inf)
    problem = replace(problem.shuffled(run.seed), metric=metric)
    able = replace(problem, treated=with_partners(problem, problem.ratio, 0, run).treated)
    wanted = len(able.treated) if problem.fixed_size is None else problem.fixed_size
    if not 0 < wanted <= len(able.treated) or not problem.allows(wanted):
        return None
    if wanted == len(able.treated) and (
        pairs := _keeping(able, able.treated, owners, rows, run).pairs
    ):
        return pairs
    return _by_roles(able, owners, rows, wanted, run) if problem.ratio == 1 else None


def _keeping(problem: PairProblem, cases: Ints, owners: Ints, rows: Rows, run: Run) -> Found:
    controls = problem.controls[~np.isin(owners[problem.controls], owners[cases])]
    room = len(np.unique(owners[controls])) >= len(cases) * problem.ratio
    if not room or len(np.unique(owners[cases])) < len(cases):
        return Found(None, np.inf)
    fixed = replace(problem, treated=cases, controls=controls, penalty=None, least=0, most=None)
    return closest_under(replace(fixed, owners=owners), rows, run, lambda: None)


def _by_roles(
    problem: PairProblem, owners: Ints, rows: Rows, wanted: int, run: Run
) -> PairSolution | None:
    graph = Owners(problem, owners, replace(run.helper(), backend=None))
    wanted = limit = min(wanted, graph.count // 2) if problem.fixed_size is None else wanted
    tangent = graph.relax(_REWARD / RESOLUTION)
    ceiling = np.rint(len(problem.treated) * problem.metric.ceiling / graph.unit) + 1
    vast = min(4 * ceiling, 2.0**56)
    smaller = -1.0
    while tangent.size < limit and tangent.slope < vast:
        reward = min(tangent.slope * _RAISE, vast) if tangent.size > smaller else vast
        smaller, tangent = tangent.size, graph.relax(reward)
        # No match costs more than the ceiling, so a steep tangent limits the size.
        most = tangent.size + (ceiling - tangent.cost) / tangent.slope
        limit = min(limit, int(most + 1e-6))
    pairs, price = graph.match(wanted)
    if (
        not (count := len(pairs.treated))
        or not problem.allows(count)
        or count < (problem.fixed_size or 0)
    ):
        return None
    best, cost, bound, constant = None, np.inf, tangent.at(count) * graph.unit, 0.0
    for turn in range(_ROUNDS):
        if turn or count != tangent.size:
            bound = max(bound, graph.relax(price).at(count) * graph.unit - constant)
            if best is not None and cost - bound <= _CLOSE * cost:
                break
            pairs = graph.match(count)[0]
        chosen = np.bincount(np.r_[pairs.treated, pairs.control], minlength=len(owners)) > 0
        found = Found(pairs, 0.0)
        if not rows.hold(chosen, count):
            found = _keeping(problem, pairs.treated, owners, rows, run.helper())
        if found.pairs is None:
            break
        if (own := problem.metric.paired(found.pairs.treated, found.pairs.control).sum()) < cost:
            best, cost = found.pairs, float(own)
            run.report(cost, min(bound, cost))
        if found.multipliers is None or cost - bound <= _CLOSE * cost or run.stopped:
            break
        graph.node_costs = np.rint((found.multipliers[0] @ rows.matrix)[problem.items] / graph.unit)
        constant, price = found.multipliers[1], graph.match(count)[1]
    slack = 0.0 if cost - bound <= 1e-7 * cost else cost - bound
    return best and replace(best, slack=slack if count == limit else None)
