"""How the distance formulations compile: to a network where they fit one, else to a program."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Matched, Result
from matchwright.engine.protocols import Compiled, Constraint, requirements, restricted
from matchwright.formulations.closeness import NearExact
from matchwright.formulations.counts import FineBalance, StrengthK
from matchwright.formulations.obstacles import pair_obstacle
from matchwright.formulations.pairs import ByDistance, FullMatch, Quantile
from matchwright.formulations.plans import Attempt, DirectPlan, constraint_list, counts
from matchwright.formulations.refined import RefinedBalance
from matchwright.solvers.arrays import Ints, groups, shuffled
from matchwright.solvers.errors import InfeasibleError, SolverError, SpecError
from matchwright.solvers.metrics import Metric, Points
from matchwright.solvers.pairs.dense import assign, whole_costs
from matchwright.solvers.pairs.problem import PairProblem, Pairs
from matchwright.solvers.pairs.solve import is_dense, solve_pairs, written_out
from matchwright.solvers.run import Run

_QUANTILE_CELLS = 30_000_000


class PairPlan(DirectPlan):
    def __init__(self, design: ByDistance, level: Level, run: Run) -> None:
        self.design, self.level, self.treated = design, level, level.treated
        constraints = list(constraint_list("", design.constraints))
        base = (
            Points(np.zeros((len(level), 1)))
            if design.distance is None
            else design.distance.bind(level)
        )
        self.metric = restricted(constraints, level, base)
        self.ratio: int = getattr(design, "ratio", 1)
        quotas = None
        if not isinstance(design, RefinedBalance | FullMatch):
            quotas = _take_quotas(constraints, level)
        side = tuple(requirements(constraints, level, self.ratio))
        if side and isinstance(design, FullMatch):
            raise SpecError(
                "FullMatch keeps every unit, so it cannot balance by choosing. It takes Exact, "
                "NearExact and Caliper; for balance constraints use OptimalMatch or Cardinality."
            )
        none = np.zeros(0, np.int64)
        self._template = PairProblem(
            none, none, level.strata(design.exact), self.metric, quotas=quotas, side=side,
            agree=agreements(constraints, level),
        )  # fmt: skip
        self._quantile: float | None = None

    def problem(self, items: Ints, metric: Metric | None = None) -> PairProblem:
        """The problem among `items`, under `metric` if that is to replace the design's own."""
        cases, controls = items[self.treated[items]], items[~self.treated[items]]
        shape = self._shape(len(cases), len(controls), metric, items)
        return replace(
            self._template, cases=cases, controls=controls, metric=metric or self.metric, **shape
        )

    def _shape(
        self, cases: int, controls: int, metric: Metric | None = None, items: Ints | None = None
    ) -> dict[str, Any]:
        shape = self.design.shape(self.level, cases, controls)
        if isinstance(penalty := shape.get("penalty"), Quantile):
            if metric is not None and items is not None:
                shape["penalty"] = self._quantile_of(metric, items, penalty.q)
            else:
                if self._quantile is None:
                    self._quantile = self._quantile_of(
                        self.metric.plain, np.arange(len(self.level)), penalty.q
                    )
                shape["penalty"] = self._quantile
        return shape

    def _quantile_of(self, metric: Metric, items: Ints, q: float) -> float:
        cases, controls = items[self.treated[items]], items[~self.treated[items]]
        if len(cases) * len(controls) <= _QUANTILE_CELLS:
            distances = metric.between(cases, controls).ravel()
        else:
            rng = np.random.default_rng(0)
            draws = ([rng.choice(side, 100_000) for side in (cases, controls)] for _ in range(20))
            distances = np.concatenate([metric.paired(*draw) for draw in draws])
        distances = distances[np.isfinite(distances)] if metric.forbids else distances
        return float(np.quantile(distances, q, overwrite_input=True)) if len(distances) else 0.0

    def attempt(self, items: Ints, run: Run) -> Result | None:
        return self.solve(self.problem(items), run)

    def solve(self, problem: PairProblem, run: Run) -> Result | None:
        pairs = solve_pairs(problem, run)
        if pairs is None or not len(pairs.treated):
            if pairs is not None and pairs.slack != 0:
                raise SolverError(
                    "No match was found in the time or work allowed. Set a longer time_limit."
                )
            return None
        matched = self._matched(problem, pairs)
        objective = problem.cost(matched.treated, matched.control)
        return Result(
            (matched,),
            objective,
            None if pairs.slack is None else max(objective - pairs.slack, 0.0),
        )

    def _matched(self, problem: PairProblem, pairs: Pairs) -> Matched:
        treated, control = pairs.treated, pairs.control
        if problem.degrees is not None:
            treated, control = _stars(treated, control)
        return Matched.of_pairs(treated, control, problem.metric.plain.paired(treated, control))

    def attempts(
        self, members: Sequence[Ints], tails: Ints, heads: Ints, run: Run
    ) -> list[Attempt]:
        if not len(tails):
            return []
        whole = self.problem(np.arange(len(self.level)))
        cases, controls = counts(members, tails, heads)
        largest = int((cases * controls).max(initial=0)) * self.ratio
        if not is_dense(whole, largest, run) or self.metric.geometry is None:
            return super().attempts(members, tails, heads, run)
        # Thousands of small assignments, with as little as possible around each.
        run.used.add("scipy")
        unit, penalty = whole.unit(), whole.penalty
        members = [shuffled(group, run.seed) for group in members]
        price = None if penalty is None else float(np.rint(penalty / unit))
        found: list[Attempt] = [SolverError("The run was stopped.")] * len(tails)
        for edges in groups(tails, len(members)):
            if not len(edges) or run.stopped:
                continue
            mine, chosen = members[tails[edges[0]]], []
            for edge in edges:
                theirs = members[heads[edge]]
                shape = self._shape(len(mine), len(theirs))
                costs = whole_costs(whole, mine, theirs, unit)
                at = assign(costs, self.ratio, price, shape.get("least", 0), shape.get("most"))
                chosen.append((mine[:0], mine[:0]) if at is None else (mine[at[0]], theirs[at[1]]))
            ends = [np.concatenate(side) for side in zip(*chosen, strict=True)]
            distances, costs, first = self.metric.plain.paired(*ends), self.metric.paired(*ends), 0
            for edge, (treated, control) in zip(edges, chosen, strict=True):
                span, first = slice(first, first + len(treated)), first + len(treated)
                items = np.sort(np.concatenate([treated[:: self.ratio], control]))
                value = float(costs[span].sum()) + whole.fine(len(mine) - len(treated))
                layers = (Matched(items, treated, control, distances[span]),)
                found[edge] = Result(layers, value, value) if len(treated) else None
            run.report()
        return found

    def size(self, layers: Layers) -> float:
        return int(self.treated[layers[-1].items].sum())

    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        cases, controls = counts(members, tails, heads)
        return (
            cases
            if isinstance(self.design, FullMatch)
            else np.minimum(cases, controls // self.ratio)
        )

    def obstacle(self, items: Ints, run: Run) -> str:
        return pair_obstacle(self.problem(items), self.level, self.design.exact, run)

    def written_out(self, run: Run) -> Compiled:
        items = np.arange(len(self.level))
        problem = self.problem(items)
        if any(map(callable, problem.side)):
            raise SpecError("KSBalance(grid=None) adds its rows while solving. Give it a grid.")
        if (found := written_out(problem, run)) is None:
            raise InfeasibleError(self.obstacle(items, run))
        return Compiled(found[0], lambda x: self._matched(problem, found[1](x)))


def agreements(constraints: Sequence[Constraint], level: Level) -> tuple[Ints, ...]:
    """The categories of each NearExact, in order of priority."""
    return tuple(level.strata(c.covariates) for c in constraints if isinstance(c, NearExact))


def _take_quotas(constraints: list[Constraint], level: Level) -> tuple[Ints, float] | None:
    """Remove the first fine balance on a single set of categories, which a network can hold."""
    for rule in constraints:
        if isinstance(rule, FineBalance | StrengthK) and len(rule.covariates) == getattr(
            rule, "k", 1
        ):
            constraints.remove(rule)
            return level.strata(rule.covariates), rule.slack
    return None


def _stars(treated: Ints, control: Ints) -> tuple[Ints, Ints]:
    """Drop pairs whose ends both have other partners; only ties at distance 0 bring them in."""
    degree = np.bincount(np.r_[treated, control])
    keep = np.ones(len(treated), dtype=bool)
    for k in np.flatnonzero(np.minimum(degree[treated], degree[control]) > 1):
        if min(degree[treated[k]], degree[control[k]]) > 1:
            keep[k] = False
            degree[[treated[k], control[k]]] -= 1
    return treated[keep], control[keep]
