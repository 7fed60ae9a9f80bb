"""The route for the largest multilevel match: a graph of cluster pairs, each a match itself."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from matchwright.engine.execution.plan import SearchPlan
from matchwright.engine.execution.subproblems import Subproblems
from matchwright.engine.match.matched import Layers, Matched
from matchwright.engine.match.sets import by_cluster_pair, joined
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.formulations.lowering.helpers.obstacles import count_obstacle
from matchwright.formulations.lowering.patterns.largest import Largest
from matchwright.formulations.lowering.routes.selection import SelectionPlan
from matchwright.solvers.annealing import edges
from matchwright.solvers.annealing.table import EdgeTable
from matchwright.solvers.anytime import EPSILON, Choice, Search, drive
from matchwright.solvers.arrays import Ints, shuffled
from matchwright.solvers.balancing.walk import Part
from matchwright.solvers.errors import SpecError
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.problems.metrics import Lookup, Without
from matchwright.solvers.run import Run

_HOPEFUL_ROUNDS = 3


NOT_ONE_PROBLEM = (
    "A Multilevel is a problem for each cluster pair, not one problem. Compile its units on a "
    "study of two clusters, or its clusters on a table with a row for each."
)


class CountedPlan(SearchPlan):
    budget = edges.BUDGET

    def __init__(self, model: Model, found: Largest, run: Run) -> None:
        assert model.within is not None
        self.model, self.level, self.nest = model, model.level, model.within
        if self.nest.score is not None:
            raise SpecError(
                "Multilevel: the largest match of clusters counts units. Leave score out."
            )
        if found.closest:
            raise SpecError(
                "Multilevel: prefer='distance' is for the units. The clusters' distance already "
                "settles which of the chosen clusters are paired; leave their prefer out."
            )
        self.clusters = SelectionPlan(model, found, run)
        self.within = Subproblems(self.nest.units, self.level, run)
        self.units = self.within.plan
        self.grain = _common_grain(self.units.grain, self.nest.bonus)

    def written_out(self, run: Run) -> Compiled:
        raise SpecError(NOT_ONE_PROBLEM)

    def start(self, items: Ints) -> Search:
        items = shuffled(items, self.clusters.seed)
        tails, heads = self.clusters.edges(items, self.clusters.given)
        members = [self.level.children[item] for item in items]

        def pair(edge: int) -> tuple[int, int]:
            return int(items[tails[edge]]), int(items[heads[edge]])

        table = EdgeTable(
            tails,
            heads,
            self.units.ceiling(members, tails, heads),
            lambda edge: self.within.search(pair(edge)),
            self.nest.bonus,
            self.grain,
            lambda edges, effort, run: self.within.prepare([*map(pair, edges)], effort, run),
        )
        return (Myopic if self.nest.myopic else Dynamic)(self, items, table)

    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        inner = [np.concatenate([self.level.children[k] for k in group]) for group in members]
        units = self.units.ceiling(inner, tails, heads)
        bonus = self.nest.bonus * self.clusters.ceiling(members, tails, heads)
        return np.where(units > 0, units + bonus, 0)

    def size(self, layers: Layers) -> float:
        return self.units.size(layers[:-1]) + self.nest.bonus * len(layers[-1].treated)

    def obstacle(self, items: Ints, run: Run) -> str:
        for stage in self.model.stages():
            if text := count_obstacle(stage.level, stage.exact, stage.shape.ratio or 1):
                return text
        return (
            f"No pairs of {self.level.noun} both satisfy their own constraints and hold a match "
            "of their members. Loosen a tolerance, a slack or a caliper at either level."
        )

    def decode(self, search: Search, run: Run) -> Layers:
        assert isinstance(search, Dynamic)
        table, chosen = search.table, search.final_edges(run)
        parts = run.map(
            partial(self.within.decode, run=run.subproblem()), [table.searches[e] for e in chosen]
        )
        top = Matched.of_pairs(search.items[table.tails[chosen]], search.items[table.heads[chosen]])
        layers = joined(parts, top)
        return self.rebalanced([(search.items, layers)], run)[0] if run.top else layers

    def rebalanced(self, parts: list[tuple[Ints, Layers]], run: Run) -> list[Layers]:
        if not self.nest.pair_units:
            return super().rebalanced(parts, run)
        split = [by_cluster_pair(self.level, layers) for _, layers in parts]
        found = iter(
            self.units.rebalanced([pair for own in split for pair in own], run.subproblem())
        )
        return [
            joined([next(found) for _ in own], layers[-1])
            for own, (_, layers) in zip(split, parts, strict=True)
        ]


class Dynamic(Search):
    """Pairs the clusters by what their members can achieve."""

    def __init__(self, plan: CountedPlan, items: Ints, table: EdgeTable) -> None:
        self.plan, self.items, self.table = plan, items, table
        self._pairs = plan.clusters.search_edges(items, table)
        self.upper = self._pairs.upper

    def improve(self, effort: int, run: Run) -> None:
        self._pairs.improve(effort, run)
        self.adopt(self._pairs)
        self.upper = self._pairs.upper

    def final_edges(self, run: Run) -> Ints:
        """The best edges, re-paired as the clusters' design prefers where that costs no units."""
        from scipy.sparse import coo_array

        assert self.best is not None and self.best.edges is not None
        table, plan = self.table, self.plan.clusters
        chosen = self._balanced(self.best.edges, run)
        if not plan.prefers_pairs:
            return chosen
        among = np.isin(table.tails, table.tails[chosen])
        among &= np.isin(table.heads, table.heads[chosen])
        table.refine(np.flatnonzero(among), 1, run)
        rivals = np.flatnonzero(among & (table.lower > 0))
        ends = self.items[table.tails[rivals]], self.items[table.heads[rivals]]
        # Each preference is scaled to matter less, in total, than one step of the one before.
        weight = max(table.grain, EPSILON)
        costs = table.lower.max() - table.lower[rivals]
        for term in (
            *(codes[ends[0]] != codes[ends[1]] for codes in plan.agree),
            plan.given.paired(*ends),
        ):
            weight /= len(chosen) + 1
            costs += weight * term / (term.max() or 1.0)
        n = len(plan.level)
        metric = Lookup(coo_array((costs, ends), shape=(n, n)), np.arange(n))
        sample = self.items[np.r_[table.tails[chosen], table.heads[chosen]]]
        problem = replace(plan.pairing(sample, metric), agree=())
        pairs = solve_pairs(problem, replace(run.unstoppable(), backend=None)).solution
        return self._edges_of(pairs.treated, pairs.control)

    def _balanced(self, chosen: Ints, run: Run) -> Ints:
        """Edges of the same values, on better balanced clusters."""
        table, balancer = self.table, self.plan.clusters.balancer
        if balancer is None:
            return chosen
        ends = np.array([table.tails, table.heads])
        nodes = np.isin(np.arange(len(self.items)), ends[:, chosen])
        part = Part(self.items, nodes, len(chosen))
        # An edge not yet searched may reach its bound. Hoping so costs searches, hence few rounds.
        for hopeful in [True] * _HOPEFUL_ROUNDS + [False]:
            worth = np.where(hopeful & table.pending(1), table.upper, table.lower)
            held = table.lower[chosen]
            moved, pairs = balancer.paired_step(
                part, ends[:, chosen], ends, balancer.imbalance([part]), run, (held, worth)
            )
            edges = self._edges_of(*self.items[pairs])
            table.refine(np.setdiff1d(edges, chosen), 1, run)
            better = balancer.imbalance([moved]).value < balancer.imbalance([part]).value
            if better and table.lower[edges].all() and table.lower[edges].sum() == held.sum():
                part, chosen = moved, edges
            elif not better:
                break
        return chosen

    def _edges_of(self, treated: Ints, control: Ints) -> Ints:
        keys = (self.items[self.table.tails] << 32) + self.items[self.table.heads]
        return np.flatnonzero(np.isin(keys, (treated << 32) + control))


class Myopic(Dynamic):
    """Pairs the clusters on their own covariates, then matches within those pairs.

    A pair in which no units match is barred and the clusters are paired again. The bound is the
    dynamic one, so the gap shows what the shortcut may have cost.
    """

    _finished = False
    _sample: Ints | None = None

    @property
    def settled(self) -> bool:
        return self._finished or super().settled

    def improve(self, effort: int, run: Run) -> None:
        table, barred = self.table, np.flatnonzero(self.table.upper <= 0)
        while effort > 0 and not self.done(run):
            chosen = self._pair_clusters(barred, effort, run)
            if chosen is None:
                break
            table.refine(chosen, effort, run)
            if len(empty := chosen[table.lower[chosen] <= 0]):
                barred = np.union1d(barred, empty)
                continue
            assert self._sample is not None
            if (value := float(table.worth(table.lower[chosen]).sum())) >= self.lower:
                self.lower, self.best = value, Choice(self._sample, chosen)
            self._finished = bool((table.upper[chosen] <= table.lower[chosen]).all())
            break
        # The bound comes after the match, which is all that a short time limit may leave room for.
        if effort == 1 or (effort == 0 and not run.top):
            self._pairs.improve(0, run.helper())
            self.upper = min(self.upper, self._pairs.upper)

    def _pair_clusters(self, barred: Ints, effort: int, run: Run) -> Ints | None:
        plan, table = self.plan.clusters, self.table
        tails, heads = self.items[table.tails], self.items[table.heads]
        metric = Without(plan.metric, tails[barred], heads[barred]) if len(barred) else plan.metric
        matched = None if self._sample is None else plan.pair(self._sample, metric, run)
        if matched is None:
            search = plan.start_within(self.items, metric)
            budget = edges.BUDGET if metric.forbids else plan.budget
            drive(search, budget + max(effort - edges.BUDGET, 0), run.helper())
            if search.best is None:
                if search.upper <= 0 and (table.upper[barred] <= 0).all():
                    self.upper = 0.0
                return None
            self._sample = search.best.items
            matched = plan.pair(self._sample, metric, run)
        assert matched is not None
        return self._edges_of(matched.treated, matched.control)

    def final_edges(self, run: Run) -> Ints:
        assert self.best is not None and self.best.edges is not None
        return self.best.edges


def _common_grain(grain: float, bonus: float) -> float:
    """The largest simple fraction of which both are multiples, or 0."""
    parts = [Fraction(value).limit_denominator(100) for value in (grain, bonus)]
    if grain == 0 or abs(parts[0] - grain) + abs(parts[1] - bonus) > 1e-12:
        return 0.0
    return 1 / int(np.lcm(parts[0].denominator, parts[1].denominator)) if grain * 100 >= 1 else 0.0
