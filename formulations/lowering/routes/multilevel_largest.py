"""Multilevel cardinality matching, after Zubizarreta and Keele (2017).

    maximize  the sum, over the chosen cluster pairs (a, b), of m(a, b) + bonus
    such that no cluster is in two pairs, and the chosen clusters meet their side constraints,

where m(a, b) is the size of the largest match of the members of a and b. The cluster pairs are the
edges of a bipartite graph, and the value of each edge is a matching problem of its own. Those are
solved only as far as the search over the clusters needs, and known by their bounds until then.
"""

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
from matchwright.solvers.arrays import Floats, Ints, shuffled
from matchwright.solvers.balancing.walk import Subsample
from matchwright.solvers.errors import SpecError
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.problems.metrics import Lookup, Without
from matchwright.solvers.run import Run

# The rounds in which balancing the clusters may assume that an unsolved pair reaches its bound.
_OPTIMISTIC_ROUNDS = 3

NOT_ONE_PROBLEM = (
    "A Multilevel is a problem for each cluster pair, not one problem. Compile its units on a "
    "study of two clusters, or its clusters on a table with a row for each."
)


class CountedPlan(SearchPlan):
    """The plan for a multilevel match whose objective counts the matched units."""

    budget = edges.BUDGET

    def __init__(self, model: Model, found: Largest, run: Run) -> None:
        assert model.within is not None
        self.model = model
        self.level = model.level
        self.nest = model.within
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

        def prepare(batch: list[int], effort: int, run: Run) -> None:
            self.within.prepare([pair(edge) for edge in batch], effort, run)

        table = EdgeTable(
            tails,
            heads,
            self.units.ceiling(members, tails, heads),
            lambda edge: self.within.search(pair(edge)),
            self.nest.bonus,
            self.grain,
            prepare,
        )
        if self.nest.myopic:
            return MyopicSearch(self.clusters, items, table)
        return DynamicSearch(self.clusters, items, table)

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
        assert isinstance(search, DynamicSearch)
        table = search.table
        chosen = search.final_edges(run)
        searches = [table.searches[edge] for edge in chosen]
        parts = run.map(partial(self.within.decode, run=run.subproblem()), searches)
        layers = joined(parts, Matched.of_pairs(*search.ends(chosen)))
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


class DynamicSearch(Search):
    """The dynamic strategy: pair the clusters by how many of their members can be matched.

    `clusters` is the plan for the clusters alone. The nodes of `table` are positions in `items`.
    """

    def __init__(self, clusters: SelectionPlan, items: Ints, table: EdgeTable) -> None:
        self.clusters = clusters
        self.items = items
        self.table = table
        self._edge_search = clusters.search_edges(items, table)
        self.upper = self._edge_search.upper

    def improve(self, effort: int, run: Run) -> None:
        self._edge_search.improve(effort, run)
        self.adopt(self._edge_search)
        self.upper = self._edge_search.upper

    def ends(self, chosen: Ints) -> tuple[Ints, Ints]:
        """Return the treated and the control cluster of each edge, as positions in the level."""
        return self.items[self.table.tails[chosen]], self.items[self.table.heads[chosen]]

    def _edges_of(self, treated: Ints, control: Ints) -> Ints:
        """Return the edges that join these clusters, in the order of the table."""
        keys = (self.items[self.table.tails] << 32) + self.items[self.table.heads]
        return np.flatnonzero(np.isin(keys, (treated << 32) + control))

    def final_edges(self, run: Run) -> Ints:
        """Return the best edges, changed as the clusters' design prefers where no unit is lost."""
        assert self.best is not None and self.best.edges is not None
        chosen = self._better_balanced(self.best.edges, run)
        return self._closer(chosen, run) if self.clusters.prefers_pairs else chosen

    def _closer(self, chosen: Ints, run: Run) -> Ints:
        """Pair the same clusters again, for the most units and then the least distance."""
        from scipy.sparse import coo_array

        table = self.table
        among = np.isin(table.tails, table.tails[chosen])
        among &= np.isin(table.heads, table.heads[chosen])
        table.refine(np.flatnonzero(among), 1, run)
        usable = np.flatnonzero(among & (table.lower > 0))
        costs = self._lexicographic_costs(usable, len(chosen))
        n = len(self.clusters.level)
        metric = Lookup(coo_array((costs, self.ends(usable)), shape=(n, n)), np.arange(n))
        sample = np.concatenate(self.ends(chosen))
        problem = replace(self.clusters.pairing(sample, metric), agree=())
        pairs = solve_pairs(problem, replace(run.unstoppable(), backend=None)).solution
        return self._edges_of(pairs.treated, pairs.control)

    def _lexicographic_costs(self, usable: Ints, n_pairs: int) -> Floats:
        """Return edge costs that rank by units, then near-exact agreement, then distance."""
        table = self.table
        treated, control = self.ends(usable)
        preferences = [codes[treated] != codes[control] for codes in self.clusters.agree]
        preferences.append(self.clusters.given.paired(treated, control))
        costs = table.lower.max() - table.lower[usable]
        weight = max(table.grain, EPSILON)
        for term in preferences:
            # Over all pairs, each preference matters less than one step of the one before.
            weight /= n_pairs + 1
            costs += weight * term / (term.max() or 1.0)
        return costs

    def _better_balanced(self, chosen: Ints, run: Run) -> Ints:
        """Return edges of the same total value whose clusters are better balanced, if any are."""
        table = self.table
        balancer = self.clusters.balancer
        if balancer is None:
            return chosen
        ends = np.array([table.tails, table.heads])
        nodes = np.isin(np.arange(len(self.items)), ends[:, chosen])
        part = Subsample(self.items, nodes, len(chosen))
        for step in range(_OPTIMISTIC_ROUNDS + 1):
            # An unsolved edge may reach its bound. Finding out takes a search, so the last round
            # uses only the values that are known.
            worth = table.lower.copy()
            if step < _OPTIMISTIC_ROUNDS:
                worth = np.where(table.pending(1), table.upper, table.lower)
            held = table.lower[chosen]
            moved, pairs = balancer.paired_step(
                part, ends[:, chosen], ends, balancer.imbalance([part]), run, (held, worth)
            )
            proposed = self._edges_of(*self.items[pairs])
            table.refine(np.setdiff1d(proposed, chosen), 1, run)
            if not balancer.imbalance([moved]).value < balancer.imbalance([part]).value:
                break
            if table.lower[proposed].all() and table.lower[proposed].sum() == held.sum():
                part = moved
                chosen = proposed
        return chosen


class MyopicSearch(DynamicSearch):
    """The myopic strategy: pair the clusters on their own covariates, then match within the pairs.

    A pair in which no units match is barred, and the clusters are paired again. The bound is that
    of the dynamic strategy, so the gap shows what the shortcut may have cost.
    """

    _finished = False
    _sample: Ints | None = None

    @property
    def settled(self) -> bool:
        return self._finished or super().settled

    def improve(self, effort: int, run: Run) -> None:
        if effort > 0:
            self._match(effort, run)
        # The bound comes after the match, which is all that a short time limit may leave room for.
        if effort == 1 or (effort == 0 and not run.top):
            self._edge_search.improve(0, run.helper())
            self.upper = min(self.upper, self._edge_search.upper)

    def _match(self, effort: int, run: Run) -> None:
        """Pair the clusters until every pair holds a match of its members."""
        table = self.table
        barred = np.flatnonzero(table.upper <= 0)
        while not self.done(run):
            chosen = self._pair_clusters(barred, effort, run)
            if chosen is None:
                return
            table.refine(chosen, effort, run)
            empty = chosen[table.lower[chosen] <= 0]
            if not len(empty):
                self._keep(chosen)
                return
            barred = np.union1d(barred, empty)

    def _keep(self, chosen: Ints) -> None:
        assert self._sample is not None
        table = self.table
        value = float(table.worth(table.lower[chosen]).sum())
        if value >= self.lower:
            self.lower = value
            self.best = Choice(self._sample, chosen)
        self._finished = bool((table.upper[chosen] <= table.lower[chosen]).all())

    def _pair_clusters(self, barred: Ints, effort: int, run: Run) -> Ints | None:
        """Return the edges of a match of the clusters that avoids `barred`, if one is found.

        The clusters that were chosen before are kept for as long as they can be paired.
        """
        plan = self.clusters
        metric = Without(plan.metric, *self.ends(barred)) if len(barred) else plan.metric
        matched = None if self._sample is None else plan.pair(self._sample, metric, run)
        if matched is None:
            search = plan.start_within(self.items, metric)
            budget = edges.BUDGET if metric.forbids else plan.budget
            drive(search, budget + max(effort - edges.BUDGET, 0), run.helper())
            if search.best is None:
                # It is a proof only if each barred pair is proven to hold no match.
                if search.upper <= 0 and (self.table.upper[barred] <= 0).all():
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
    """Return the largest fraction 1 / k of which both are multiples, or 0 if none is simple."""
    if grain * 100 < 1:
        return 0.0
    of_grain, of_bonus = (Fraction(value).limit_denominator(100) for value in (grain, bonus))
    if abs(of_grain - grain) + abs(of_bonus - bonus) > 1e-12:
        return 0.0
    return 1 / int(np.lcm(of_grain.denominator, of_bonus.denominator))
