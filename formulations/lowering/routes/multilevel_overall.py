"""The route for the largest multilevel match with constraints on all its units together.

Given the cluster pairs, the units are one selection problem. Its multipliers then price the units,
which gives each cluster pair a new value: those values bound the match, and propose other pairs.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from matchwright.engine.data.columns import combine
from matchwright.engine.match.matched import Layers, Matched
from matchwright.engine.model.model import Model
from matchwright.formulations.lowering.patterns.largest import largest
from matchwright.formulations.lowering.patterns.rows import as_rows
from matchwright.formulations.lowering.routes.multilevel_largest import CountedPlan, Dynamic
from matchwright.formulations.lowering.routes.selection import SelectionPlan
from matchwright.solvers.annealing.table import EdgeTable
from matchwright.solvers.anytime import EPSILON, Choice, Search, drive
from matchwright.solvers.arrays import Floats, Ints, shuffled
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import MeanGaps, Rows, indicators, stack
from matchwright.solvers.run import Run

# Up to so many ways of pairing the clusters are tried one by one, which ends in a proof.
_LISTED, _ROUNDS = 3000, 3


class OverallPlan(CountedPlan):
    def __init__(self, model: Model, run: Run) -> None:
        assert model.overall is not None and model.within is not None
        inner = Model(model.within.units, model.overall.level, nested=True).applied()
        clusters, units = largest(model), largest(inner)
        if model.nested or inner.within or None in (clusters, units, inner.shape.ratio):
            raise SpecError(
                "Multilevel: overall needs the largest match at both of two levels, with a ratio: "
                "use a Cardinality as units and as clusters."
            )
        assert clusters is not None and units is not None
        whole = model.overall.applied()
        rows = [as_rows(whole, inequality) for inequality in whole.inequalities]
        if None in rows or whole.rules or whole.goals or whole.preferences or whole.exact:
            raise SpecError(
                "Multilevel: overall takes constraints on the chosen units, not on pairs."
            )
        if not all(isinstance(need, Rows) for need in units.requirements):
            raise SpecError(
                "Multilevel: beside overall, the units cannot have weighted means without a "
                "target, or KSBalance(grid=None). Give those a target or a grid, or move them to "
                "overall."
            )
        super().__init__(model, clusters, run)
        self.needs = [*whole.requirements, *(own for own in rows if own is not None)]
        self.cluster_needs, self.inner, self._found = clusters.requirements, copy.copy(inner), units
        self.inner.nested, self.inner.means = False, [*inner.means, *whole.means]
        n, self.ratio = len(inner.level), inner.shape.ratio or 1
        self._each = stack([need for need in units.requirements if isinstance(need, Rows)], n)
        self.rows = stack([need for need in self.needs if isinstance(need, Rows)], n)

    def start(self, items: Ints) -> Search:
        loose = super().start(items)
        assert isinstance(loose, Dynamic)
        return Overall(self, loose)

    def among(self, treated: Ints, control: Ints, run: Run) -> tuple[SelectionPlan, Ints]:
        """The plan for the units of these cluster pairs, and those units."""
        level, count = self.inner.level, len(treated)
        pair = np.full(len(self.level), count)
        pair[treated] = pair[control] = np.arange(count)
        pair = pair[level.parent]
        blocks = [Rows(indicators(pair, level.treated).tocsr()[:count], 1, len(level), step=1)]
        # Each of the units' own rows holds in each pair, with that pair's size in its margin.
        matrix, low, high = self._each.linear(None)
        matrix = sparse.csr_array(matrix)
        for k in range(len(low)):
            row = matrix[[k]].toarray()[0]
            values = indicators(pair, row[:-1] + row[-1] * level.treated).tocsr()[:count]
            values.eliminate_zeros()
            blocks.append(Rows(values, low[k], high[k]))
        strata = combine([level.strata(self.inner.exact), pair], len(level))
        found = replace(self._found, requirements=[*self.needs, *blocks])
        members = self.units.candidates(np.flatnonzero(pair < count))
        return SelectionPlan(self.inner, found, run, strata), members

    def decode(self, search: Search, run: Run) -> Layers:
        assert search.best is not None
        (treated, control), units = search.best.payload, search.best.items
        plan, members = self.among(treated, control, run)
        start = (plan.matched(units, run),)
        return *plan.rebalanced([(members, start)], run)[0], Matched.of_pairs(treated, control)

    def obstacle(self, items: Ints, run: Run) -> str:
        return f"{super().obstacle(items, run)} The constraints in overall count too."


class Overall(Search):
    """`loose` is the search without the overall constraints."""

    def __init__(self, plan: OverallPlan, loose: Dynamic) -> None:
        self._plan, self._loose, self.upper = plan, loose, loose.upper
        self._table, self._items = loose.table, loose.items
        self._prices: list[Floats] = []
        self._tried: dict[bytes, int] = {}
        self._ways = None if plan.nest.myopic else self._listed()

    def _ends(self, edges: Ints) -> tuple[Ints, Ints]:
        return self._items[self._table.tails[edges]], self._items[self._table.heads[edges]]

    def _listed(self) -> list[Ints] | None:
        """Every match of the clusters that satisfies their constraints; None if they are many."""
        table, ways = self._table, list[tuple[tuple[int, ...], tuple[int, ...]]]([((), ())])
        for tail in np.unique(table.tails):
            own = np.flatnonzero((table.tails == tail) & (table.upper > 0)).tolist()
            if len(ways) * len(own) > 10 * _LISTED:
                return None
            ways += [
                ((*w, e), (*h, table.heads[e]))
                for w, h in ways
                for e in own
                if table.heads[e] not in h
            ]
            if len(ways) > _LISTED:
                return None
        return [edges for edges in (np.array(way) for way, _ in ways[1:]) if self._allowed(edges)]

    def _allowed(self, edges: Ints) -> bool:
        ends = self._ends(edges)
        chosen = np.bincount(np.r_[ends], minlength=len(self._plan.level)) > 0
        return all(
            need.hold(chosen, len(edges)) if isinstance(need, Rows)
            else need.hold(*ends) if isinstance(need, MeanGaps)
            else need(np.flatnonzero(chosen)) is None
            for need in self._plan.cluster_needs
        )  # fmt: skip

    def improve(self, effort: int, run: Run) -> None:
        quiet = run.helper()
        if self._ways is not None:
            self._one_by_one(self._ways, effort, quiet)
            return
        self._loose.improve(effort, quiet)
        self.upper = max(min(self.upper, self._loose.upper), self.lower)
        if (best := self._loose.best) is None or best.edges is None or effort == 0:
            return
        edges: Ints | None = best.edges
        for _ in range(_ROUNDS * (not self._plan.nest.myopic) + 1):
            if edges is None or self.done(run):
                return
            self._fill(edges, effort + 1, quiet)
            run.report(self.lower, self.upper)
            edges = None if self._plan.nest.myopic else self._repriced(edges, quiet)

    def _one_by_one(self, ways: list[Ints], effort: int, run: Run) -> None:
        table, upper = self._table, 0.0
        table.refine(np.arange(len(table)), 0, run)
        worth = [table.worth(table.upper[w]).sum() * table.upper[w].all() for w in ways]
        for k in sorted(shuffled(np.arange(len(ways)), run.seed), key=lambda k: -worth[k]):
            if worth[k] <= self.lower + EPSILON or run.stopped or effort == 0:
                upper = max(upper, worth[k])
                break
            upper = max(upper, min(worth[k], self._fill(ways[k], 2 * effort, run)))
        self.upper = max(min(self.upper, upper), self.lower)

    def _fill(self, edges: Ints, effort: int, run: Run) -> float:
        """Choose the units of these cluster pairs; return a bound on what they are worth."""
        if self._tried.get(key := np.sort(edges).tobytes(), -1) >= effort and self._ways is None:
            return np.inf
        self._tried[key], bonus = effort, self._plan.nest.bonus * len(edges)
        plan, members = self._plan.among(*self._ends(edges), run)
        search = plan.start(members)
        for step in range(effort + 1):
            if search.upper + bonus > self.lower + EPSILON:
                search.improve(step, run)
        if search.best is not None and search.lower + bonus > self.lower:
            self.lower = search.lower + bonus
            self.best = Choice(search.best.items, payload=self._ends(edges))
        return search.upper + bonus if search.upper > 0 else 0.0

    def _repriced(self, edges: Ints, run: Run) -> Ints | None:
        """Tighten the bound with these pairs' multipliers; return the pairs that they favour."""
        plan, table, level = self._plan, self._table, self._plan.inner.level
        within, members = plan.among(*self._ends(edges), run)
        side, low, high = plan.rows.linear(None)
        side = sparse.csr_array(
            side[:, :-1] + side[:, [-1]] @ sparse.csr_array(level.treated[None] * 1.0)
        )
        ties = indicators(within.strata[members], np.where(level.treated[members], plan.ratio, -1))
        program = LinearProgram(level.treated[members], side[:, members], low, high, maximize=True)
        if (duals := run.solve_relaxation(program.with_rows(ties, 0, 0)).duals) is None:
            return None
        # One match's multipliers overshoot, so the mean of all so far is used.
        self._prices.append(duals[: len(low)])
        duals = np.mean(self._prices, axis=0)
        limits = np.where(duals > 0, high, low)
        duals = np.where(np.isfinite(limits), duals, 0.0)
        constant, gains = duals[duals != 0] @ limits[duals != 0], level.treated - duals @ side
        upper, hopeful = self._values(gains)
        search = plan.clusters.search_edges(
            self._items, EdgeTable(table.tails, table.heads, upper, grain=0)
        )
        search.improve(0, run)
        if not run.stopped:
            bound = search.upper + constant
            bound = np.floor(bound / plan.grain + EPSILON) * plan.grain if plan.grain else bound
            self.upper = max(min(self.upper, bound), self.lower)
        search = plan.clusters.search_edges(
            self._items, EdgeTable(table.tails, table.heads, hopeful, grain=0)
        )
        drive(search, 1, replace(run, top=False))
        return None if search.best is None else search.best.edges

    def _values(self, gains: Floats) -> Iterator[Floats]:
        """The most that each edge can gain: within its upper size, then within the size found."""
        plan, table = self._plan, self._table
        ranked = [-np.sort(-gains[plan.level.children[item]]) for item in self._items]
        totals = np.full((len(ranked), max(map(len, ranked))), -np.inf)
        for k, own in enumerate(ranked):
            step = 1 if plan.level.treated[self._items[k]] else plan.ratio
            totals[k, : len(own) // step] = np.cumsum(own)[step - 1 :: step]
        best = np.maximum.accumulate(totals[table.tails] + totals[table.heads], axis=1)
        searched = (
            table.lower
            if len(plan.inner.requirements) or plan.inner.rules or plan.inner.exact
            else table.upper
        )
        for sizes in (table.upper, searched):
            value = best[np.arange(len(table)), np.maximum(sizes.astype(np.int64), 1) - 1]
            # An edge must be worth more than 0 to be used, and raising it keeps the bound true.
            yield np.where(sizes > 0, np.maximum(value + plan.nest.bonus, 0.01), 0.0)
