"""Multilevel cardinality matching with side constraints on all the matched units together.

    maximize  the number of matched treated units, plus a bonus for each cluster pair
    such that the clusters and the units within each pair meet their own constraints,
              and lower <= A x <= upper for the 0/1 vector x of all matched units.

The last rows join the cluster pairs, which are otherwise independent. Once the pairs are fixed, the
units are one cardinality match. If the clusters can be paired in few ways, each way is tried.
Otherwise Lagrangian relaxation is used: the multipliers of those rows give each unit a node cost,
and so each cluster pair a new value. These values bound the match, and propose other pairs.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from matchwright.engine.data.columns import combine
from matchwright.engine.match.matched import Layers, Matched
from matchwright.engine.model.model import Model
from matchwright.formulations.lowering.patterns.largest import Largest, largest
from matchwright.formulations.lowering.patterns.rows import as_rows
from matchwright.formulations.lowering.routes.multilevel_largest import CountedPlan, DynamicSearch
from matchwright.formulations.lowering.routes.selection import SelectionPlan
from matchwright.solvers import thresholds
from matchwright.solvers.annealing.table import EdgeTable
from matchwright.solvers.anytime import EPSILON, Choice, Search, drive
from matchwright.solvers.arrays import Floats, Ints, shuffled
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import MeanGaps, Requirement, Rows, indicators, stack
from matchwright.solvers.run import Run

# At each step of effort, the multipliers propose other cluster pairs up to this many times.
_PROPOSALS = 3
# An edge must be worth more than 0 to be used. Raising its value to this keeps a bound true.
_LEAST_EDGE_VALUE = 0.01


class OverallPlan(CountedPlan):
    """The plan for a two-level match that has constraints in `overall`."""

    def __init__(self, model: Model, run: Run) -> None:
        assert model.overall is not None and model.within is not None
        inner = Model(model.within.units, model.overall.level, nested=True).applied()
        clusters, units = _largest_at_both_levels(model, inner)
        overall = model.overall.applied()
        self.needs = _side_constraints(overall)
        own_rows = [need for need in units.requirements if isinstance(need, Rows)]
        if len(own_rows) < len(units.requirements):
            raise SpecError(
                "Multilevel: beside overall, the units cannot have weighted means without a "
                "target, or KSBalance(grid=None). Give those a target or a grid, or move them to "
                "overall."
            )
        super().__init__(model, clusters, run)
        self.cluster_needs = clusters.requirements
        self.inner = copy.copy(inner)
        """The model of the units of all the chosen cluster pairs, as one match."""
        self.inner.nested = False
        self.inner.means = [*inner.means, *overall.means]
        self.ratio = inner.shape.ratio or 1
        n = len(inner.level)
        self.rows = stack([need for need in self.needs if isinstance(need, Rows)], n)
        """The overall constraints that are linear, which are those that get multipliers."""
        self._units_pattern = units
        self._rows_in_each_pair = stack(own_rows, n)

    def start(self, items: Ints) -> Search:
        relaxed = super().start(items)
        assert isinstance(relaxed, DynamicSearch)
        return OverallSearch(self, relaxed)

    def among(self, treated: Ints, control: Ints, run: Run) -> tuple[SelectionPlan, Ints]:
        """Return the plan that chooses the units of these cluster pairs, and the eligible units."""
        level = self.inner.level
        count = len(treated)
        # The pairs are numbered from 0, and the clusters in no pair get the next number.
        pair_of_cluster = np.full(len(self.level), count)
        pair_of_cluster[treated] = pair_of_cluster[control] = np.arange(count)
        pair = pair_of_cluster[level.parent]
        strata = combine([level.strata(self.inner.exact), pair], len(level))
        needs = [*self.needs, *self._rows_within(pair, count)]
        found = replace(self._units_pattern, requirements=needs)
        members = self.units.candidates(np.flatnonzero(pair < count))
        return SelectionPlan(self.inner, found, run, strata), members

    def _rows_within(self, pair: Ints, count: int) -> list[Rows]:
        """Return the rows by which each pair holds a match that meets the units' constraints."""
        treated = self.inner.level.treated
        not_empty = Rows(indicators(pair, treated).tocsr()[:count], 1, len(treated), step=1)
        blocks = [not_empty]
        matrix, low, high = self._rows_in_each_pair.linear(None)
        matrix = sparse.csr_array(matrix)
        for k in range(len(low)):
            row = matrix[[k]].toarray()[0]
            # The last coefficient is on the size, which here is the pair's number of treated.
            values = indicators(pair, row[:-1] + row[-1] * treated).tocsr()[:count]
            values.eliminate_zeros()
            blocks.append(Rows(values, low[k], high[k]))
        return blocks

    def decode(self, search: Search, run: Run) -> Layers:
        assert search.best is not None
        treated, control = search.best.payload
        plan, members = self.among(treated, control, run)
        units = (plan.matched(search.best.items, run),)
        return *plan.rebalanced([(members, units)], run)[0], Matched.of_pairs(treated, control)

    def obstacle(self, items: Ints, run: Run) -> str:
        return f"{super().obstacle(items, run)} The constraints in overall count too."


def _largest_at_both_levels(model: Model, inner: Model) -> tuple[Largest, Largest]:
    """Return the patterns of the clusters and the units, or refuse any other kind of design."""
    clusters, units = largest(model), largest(inner)
    has_two_levels = not model.nested and inner.within is None
    if not has_two_levels or clusters is None or units is None or inner.shape.ratio is None:
        raise SpecError(
            "Multilevel: overall needs the largest match at both of two levels, with a ratio: "
            "use a Cardinality as units and as clusters."
        )
    return clusters, units


def _side_constraints(overall: Model) -> list[Requirement]:
    """Return the constraints in `overall`, or refuse them if any is about pairs."""
    rows = [as_rows(overall, inequality) for inequality in overall.inequalities]
    if None in rows or overall.rules or overall.goals or overall.preferences or overall.exact:
        raise SpecError("Multilevel: overall takes constraints on the chosen units, not on pairs.")
    return [*overall.requirements, *(own for own in rows if own is not None)]


class OverallSearch(Search):
    """The search under overall constraints. `relaxed` is the search that ignores them."""

    def __init__(self, plan: OverallPlan, relaxed: DynamicSearch) -> None:
        self.upper = relaxed.upper
        self._plan = plan
        self._relaxed = relaxed
        self._table = relaxed.table
        self._items = relaxed.items
        self._multipliers: list[Floats] = []
        self._effort_spent: dict[bytes, int] = {}
        self._cluster_matches = None if plan.nest.myopic else self._list_cluster_matches()

    def _list_cluster_matches(self) -> list[Ints] | None:
        """Return the edges of every allowed match of the clusters, or None if they are too many."""
        table = self._table
        most = thresholds.LISTED_CLUSTER_MATCHES
        # Each match is a mapping from its control clusters to their edges.
        matches: list[dict[int, int]] = [{}]
        for tail in np.unique(table.tails):
            edges = np.flatnonzero((table.tails == tail) & (table.upper > 0)).tolist()
            if len(matches) * len(edges) > 10 * most:
                return None
            matches += [
                match | {table.heads[edge]: edge}
                for match in matches
                for edge in edges
                if table.heads[edge] not in match
            ]
            if len(matches) > most:
                return None
        listed = (np.array([*match.values()]) for match in matches if match)
        return [edges for edges in listed if self._clusters_are_balanced(edges)]

    def _clusters_are_balanced(self, edges: Ints) -> bool:
        treated, control = self._relaxed.ends(edges)
        chosen = np.bincount(np.r_[treated, control], minlength=len(self._plan.level)) > 0

        def holds(need: Requirement) -> bool:
            if isinstance(need, Rows):
                return need.hold(chosen, len(edges))
            if isinstance(need, MeanGaps):
                return need.hold(treated, control)
            return need(np.flatnonzero(chosen)) is None

        return all(map(holds, self._plan.cluster_needs))

    def improve(self, effort: int, run: Run) -> None:
        if self._cluster_matches is None:
            self._by_multipliers(effort, run)
        else:
            self._one_by_one(self._cluster_matches, effort, run.helper())

    def _tighten(self, bound: float) -> None:
        self.upper = max(min(self.upper, bound), self.lower)

    def _one_by_one(self, matches: list[Ints], effort: int, run: Run) -> None:
        """Try the matches of the clusters by falling bound, until none can beat the best."""
        table = self._table
        table.refine(np.arange(len(table)), 0, run)
        bounds = [
            table.worth(table.upper[edges]).sum() if table.upper[edges].all() else 0.0
            for edges in matches
        ]
        upper = 0.0
        for k in sorted(shuffled(np.arange(len(matches)), run.seed), key=lambda k: -bounds[k]):
            if bounds[k] <= self.lower + EPSILON or run.stopped or effort == 0:
                upper = max(upper, bounds[k])
                break
            upper = max(upper, min(bounds[k], self._choose_units(matches[k], 2 * effort, run)))
        self._tighten(upper)

    def _by_multipliers(self, effort: int, run: Run) -> None:
        """Try the cluster pairs of the relaxed search, then those that the multipliers propose."""
        quiet = run.helper()
        self._relaxed.improve(effort, quiet)
        self._tighten(self._relaxed.upper)
        if self._relaxed.best is None or effort == 0:
            return
        edges = self._relaxed.best.edges
        for _ in range(_PROPOSALS + 1):
            if edges is None or self.done(run):
                return
            key = np.sort(edges).tobytes()
            if self._effort_spent.get(key, -1) < effort:
                self._effort_spent[key] = effort
                self._choose_units(edges, effort + 1, quiet)
            run.report(self.lower, self.upper)
            edges = None if self._plan.nest.myopic else self._next_pairs(edges, quiet)

    def _choose_units(self, edges: Ints, effort: int, run: Run) -> float:
        """Search among the units of these cluster pairs, and return a bound on their value."""
        bonus = self._plan.nest.bonus * len(edges)
        ends = self._relaxed.ends(edges)
        plan, members = self._plan.among(*ends, run)
        search = plan.start(members)
        for step in range(effort + 1):
            if search.upper + bonus > self.lower + EPSILON:
                search.improve(step, run)
        if search.best is not None and search.lower + bonus > self.lower:
            self.lower = search.lower + bonus
            self.best = Choice(search.best.items, payload=ends)
        return search.upper + bonus if search.upper > 0 else 0.0

    def _next_pairs(self, edges: Ints, run: Run) -> Ints | None:
        """Tighten the bound with these pairs' multipliers, and return the pairs they favour."""
        plan = self._plan
        relaxation = self._lagrangian(edges, run)
        if relaxation is None:
            return None
        gains, constant = relaxation
        best_gains = self._best_gains(gains)
        bounding = self._edge_search(best_gains, self._table.upper)
        bounding.improve(0, run)
        if not run.stopped:
            bound = bounding.upper + constant
            if plan.grain:
                bound = np.floor(bound / plan.grain + EPSILON) * plan.grain
            self._tighten(bound)
        # Under constraints of their own, the units of a pair seldom reach the bound on their size.
        is_constrained = plan.inner.requirements or plan.inner.rules or plan.inner.exact
        likely_sizes = self._table.lower if is_constrained else self._table.upper
        proposing = self._edge_search(best_gains, likely_sizes)
        drive(proposing, 1, replace(run, top=False))
        return None if proposing.best is None else proposing.best.edges

    def _lagrangian(self, edges: Ints, run: Run) -> tuple[Floats, float] | None:
        """Return the Lagrangian objective, as each unit's gain and a constant.

        The multipliers are the duals of the linear relaxation on these cluster pairs. Without a
        solution to that, return None.
        """
        plan = self._plan
        treated = plan.inner.level.treated
        within, members = plan.among(*self._relaxed.ends(edges), run)
        matrix, low, high = plan.rows.linear(None)
        # The last column is on the size of the match, which is the number of treated units.
        size = sparse.csr_array(treated[None].astype(np.float64))
        side = sparse.csr_array(matrix[:, :-1] + matrix[:, [-1]] @ size)
        in_ratio = indicators(within.strata[members], np.where(treated[members], plan.ratio, -1))
        program = LinearProgram(treated[members], side[:, members], low, high, maximize=True)
        duals = run.solve_relaxation(program.with_rows(in_ratio, 0, 0)).duals
        if duals is None:
            return None
        # The multipliers of one match overshoot, so the mean of all so far is used.
        self._multipliers.append(duals[: len(low)])
        multipliers = np.mean(self._multipliers, axis=0)
        limits = np.where(multipliers > 0, high, low)
        multipliers = np.where(np.isfinite(limits), multipliers, 0.0)
        active = multipliers != 0
        return treated - multipliers @ side, multipliers[active] @ limits[active]

    def _best_gains(self, gains: Floats) -> Floats:
        """Return, at [e, k], the most that up to k + 1 sets within the cluster pair e can gain."""
        plan = self._plan
        ranked = [-np.sort(-gains[plan.level.children[item]]) for item in self._items]
        totals = np.full((len(ranked), max(map(len, ranked))), -np.inf)
        for k, own in enumerate(ranked):
            per_set = 1 if plan.level.treated[self._items[k]] else plan.ratio
            totals[k, : len(own) // per_set] = np.cumsum(own)[per_set - 1 :: per_set]
        return np.maximum.accumulate(totals[self._table.tails] + totals[self._table.heads], axis=1)

    def _edge_search(self, best_gains: Floats, sizes: Floats) -> Search:
        """Return the search over the clusters, if edge e is worth its best `sizes[e]` sets."""
        table = self._table
        gains = best_gains[np.arange(len(table)), np.maximum(sizes.astype(np.int64), 1) - 1]
        values = np.maximum(gains + self._plan.nest.bonus, _LEAST_EDGE_VALUE)
        valued = EdgeTable(table.tails, table.heads, np.where(sizes > 0, values, 0.0), grain=0)
        return self._plan.clusters.search_edges(self._items, valued)
