"""How multilevel matching compiles: a graph of cluster pairs, each edge a match of its own."""

from fractions import Fraction

import numpy as np

from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Matched
from matchwright.engine.metrics import Without
from matchwright.formulations.multilevel import Multilevel, below
from matchwright.formulations.plans import Plan
from matchwright.solvers.arrays import Ints
from matchwright.solvers.run import Run
from matchwright.solvers.search import edges
from matchwright.solvers.search.base import EPSILON, Choice, Search, drive
from matchwright.solvers.search.table import EdgeTable


class MultilevelPlan(Plan):
    budget = edges.BUDGET

    def __init__(self, design: Multilevel, level: Level, run: Run) -> None:
        self.design, self.level = design, level
        self.clusters = design.clusters.plan(level, run)
        self.units = design.units.plan(below(level), run)
        self.grain = _common_grain(self.units.grain, design.cluster_bonus)

    def start(self, items: Ints) -> Search:
        tails, heads = self.clusters.edges(items, self.clusters.given)
        members = [self.level.children[item] for item in items]

        def start_pair(edge: int) -> Search:
            both = np.concatenate([members[tails[edge]], members[heads[edge]]])
            return self.units.start(np.sort(both))

        upper = self.units.ceiling(members, members, tails, heads)
        table = EdgeTable(tails, heads, upper, start_pair, self.design.cluster_bonus, self.grain)
        return (Myopic if self.design.strategy == "myopic" else Dynamic)(self, items, table)

    def ceiling(
        self, cases: list[Ints], controls: list[Ints], tails: Ints, heads: Ints
    ) -> np.ndarray:
        def members(groups: list[Ints]) -> list[Ints]:
            return [np.concatenate([self.level.children[k] for k in group]) for group in groups]

        pairs = self.clusters.ceiling(cases, controls, tails, heads)
        units = self.units.ceiling(members(cases), members(controls), tails, heads)
        return np.where(units > 0, units + self.design.cluster_bonus * pairs, 0)

    def decode(self, search: Search, run: Run) -> Layers:
        assert isinstance(search, Dynamic)
        table, chosen = search.table, search.final_edges(run)
        parts = [self.units.decode(table.searches[edge], run.nested()) for edge in chosen]
        top = Matched.of_pairs(search.items[table.tails[chosen]], search.items[table.heads[chosen]])
        return (*(Matched.union(layer) for layer in zip(*parts, strict=True)), top)


class Dynamic(Search):
    """Pairs the clusters by what their members can achieve."""

    def __init__(self, plan: MultilevelPlan, items: Ints, table: EdgeTable) -> None:
        self.plan, self.items, self.table = plan, items, table
        self._pairs = plan.clusters.search_edges(items, table)
        self.upper = self._pairs.upper

    def improve(self, effort: int, run: Run) -> None:
        self._pairs.improve(effort, run)
        self.adopt(self._pairs)
        self.upper = self._pairs.upper

    def final_edges(self, run: Run) -> Ints:
        """The best edges, re-paired by the clusters' own distance where that costs no units."""
        from scipy.optimize import linear_sum_assignment

        assert self.best is not None and self.best.edges is not None
        table, chosen, metric = self.table, self.best.edges, self.plan.clusters.given
        if metric is None:
            return chosen
        tails, heads = np.sort(table.tails[chosen]), np.sort(table.heads[chosen])
        rivals = np.flatnonzero(np.isin(table.tails, tails) & np.isin(table.heads, heads))
        table.refine(rivals, 1, run)
        rivals = rivals[table.lower[rivals] > 0]
        distance = metric.paired(self.items[table.tails[rivals]], self.items[table.heads[rivals]])
        weight = max(table.grain, EPSILON) / (2 * len(chosen) * (distance.max() or 1.0))
        at = (
            np.searchsorted(tails, table.tails[rivals]),
            np.searchsorted(heads, table.heads[rivals]),
        )
        cost, edge = np.full((len(tails),) * 2, np.inf), np.zeros((len(tails),) * 2, dtype=np.int64)
        cost[at], edge[at] = weight * distance - table.lower[rivals], rivals
        return edge[linear_sum_assignment(cost)]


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
            self._pairs.improve(0, run.aside())
            self.upper = min(self.upper, self._pairs.upper)

    def _pair_clusters(self, barred: Ints, effort: int, run: Run) -> Ints | None:
        plan, table = self.plan.clusters, self.table
        tails, heads = self.items[table.tails], self.items[table.heads]
        metric = Without(plan.metric, tails[barred], heads[barred]) if len(barred) else plan.metric
        matched = None if self._sample is None else plan.pair(self._sample, metric)
        if matched is None:
            search = plan.start_within(self.items, metric)
            budget = edges.BUDGET if metric.forbids else plan.budget
            drive(search, budget + max(effort - edges.BUDGET, 0), run.aside())
            if search.best is None:
                if search.upper <= 0 and (table.upper[barred] <= 0).all():
                    self.upper = 0.0
                return None
            self._sample = search.best.items
            matched = plan.pair(self._sample, metric)
        assert matched is not None
        return np.flatnonzero(
            np.isin((tails << 32) + heads, (matched.treated << 32) + matched.control)
        )

    def final_edges(self, run: Run) -> Ints:
        assert self.best is not None and self.best.edges is not None
        return self.best.edges


def _common_grain(grain: float, bonus: float) -> float:
    """The largest simple fraction of which both are multiples, or 0."""
    parts = [Fraction(value).limit_denominator(100) for value in (grain, bonus)]
    if grain == 0 or abs(parts[0] - grain) + abs(parts[1] - bonus) > 1e-12:
        return 0.0
    return 1 / int(np.lcm(parts[0].denominator, parts[1].denominator)) if grain * 100 >= 1 else 0.0
