"""The route for the least distance: assignments and network flows."""

from collections.abc import Sequence

import numpy as np

from matchwright.engine.execution.plan import Attempt, DirectPlan, counts
from matchwright.engine.match.matched import Matched, Result
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.engine.model.values import evaluate, givens
from matchwright.formulations.lowering.helpers.obstacles import pair_obstacle
from matchwright.formulations.lowering.structure import Closest
from matchwright.solvers.arrays import Floats, Ints, groups, shuffled
from matchwright.solvers.errors import NOT_FOUND, InfeasibleError, SolverError
from matchwright.solvers.flows.dense import assign, whole_costs
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.solve import is_dense, solve_pairs, written_out
from matchwright.solvers.run import Run


def pair_problem(model: Model, found: Closest, items: Ints, strata: Ints) -> PairProblem:
    """The problem among `items`, less any requirements on the side."""
    treated = model.level.treated[items]
    cases, controls = items[treated], items[~treated]
    least, most = found.count_range(givens(model, len(cases), len(controls)))
    return PairProblem(
        cases, controls, strata, found.metric, model.shape.ratio or 1, found.penalty(), least, most,
        model.shape.degrees, tuple(found.nested), found.quotas, tuple(found.agree),
        agree_first=found.agree_first,
    )  # fmt: skip


def matched_of(model: Model, treated: Ints, control: Ints) -> Matched:
    if model.shape.degrees is not None:
        treated, control = _stars(treated, control)
    return Matched.of_pairs(treated, control, model.own_metric.paired(treated, control))


class FlowPlan(DirectPlan):
    def __init__(self, model: Model, found: Closest) -> None:
        super().__init__(model)
        self.found, self._strata = found, model.level.strata(model.exact)
        cost = (*model.goals, *model.preferences)[-1].cost
        self._given = {atom: cost.factor(atom) for atom in cost.only("given").terms}

    def problem(self, items: Ints) -> PairProblem:
        return pair_problem(self.model, self.found, items, self._strata)

    def _cost(self, distance: float, kept: int, cases: int, controls: int) -> float:
        """The last goal's."""
        known, found = givens(self.model, cases, controls), self.found
        constant = sum(factor * known[atom] for atom, factor in self._given.items())
        return found.scale * distance + (constant - found.scale * found.reward * kept)

    def attempt(self, items: Ints, run: Run) -> Result | None:
        problem = self.problem(items)
        if problem.penalty is None and not problem.allows(len(problem.treated)):
            return None
        return self.judged(solve_pairs(problem, self.seen(items, run)), items)

    def seen(self, items: Ints, run: Run) -> Run:
        """The run in terms of the solver's cost."""
        problem, model = self.problem(items), self.model
        if model.preferences:
            return run.helper()
        # The solver's cost is 0 where all are kept at no distance, or where only distance is left.
        sizes = len(problem.treated), len(problem.controls)
        kept = problem.least if problem.least == problem.most and not problem.penalty else sizes[0]
        shift = self._cost(0.0, kept, *sizes) / self.found.scale
        return run.scaled(self.found.scale * model.goals[-1].sign, shift)

    def judged(self, pairs: PairSolution | None, items: Ints) -> Result | None:
        problem, model = self.problem(items), self.model
        sizes = len(problem.treated), len(problem.controls)
        if pairs is None or not len(pairs.treated):
            if pairs is not None and pairs.slack != 0:
                raise SolverError(NOT_FOUND)
            return None
        matched = matched_of(model, pairs.treated, pairs.control)
        if model.preferences:
            cost = float(evaluate(model, model.goals[-1].cost, matched, items)[0])
            return self.result(matched, cost, None if pairs.slack is None else 0.0)
        distance = float(problem.metric.paired(matched.treated, matched.control).sum())
        kept = len(matched.sides(self.level.treated)[0])
        cost, floor = self._cost(distance, kept, *sizes), distance + problem.fine(sizes[0] - kept)
        slack = pairs.slack and min(pairs.slack, floor) * self.found.scale
        return self.result(matched, cost, slack)

    def attempts(
        self, members: Sequence[Ints], tails: Ints, heads: Ints, run: Run
    ) -> list[Attempt]:
        if not len(tails):
            return []
        whole = self.problem(np.arange(len(self.level)))
        cases, controls = counts(members, tails, heads)
        largest = int((cases * controls).max(initial=0)) * whole.ratio
        plain = whole.metric.geometry is not None and not self.model.preferences
        if (
            not plain
            or not is_dense(whole, largest, run)
            or (whole.penalty is None and self.found.limits)
        ):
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
                limits = self.found.count_range(givens(self.model, len(mine), len(theirs)))
                costs = whole_costs(whole, mine, theirs, unit)
                at = assign(costs, whole.ratio, price, *limits)
                chosen.append((mine[:0], mine[:0]) if at is None else (mine[at[0]], theirs[at[1]]))
            ends = [np.concatenate(side) for side in zip(*chosen, strict=True)]
            distances, costs, first = (
                self.model.own_metric.paired(*ends),
                whole.metric.paired(*ends),
                0,
            )
            for edge, (treated, control) in zip(edges, chosen, strict=True):
                span, first = slice(first, first + len(treated)), first + len(treated)
                kept = treated[:: whole.ratio]
                items = np.sort(np.concatenate([kept, control]))
                sizes = len(mine), len(members[heads[edge]])
                cost = self._cost(float(costs[span].sum()), len(kept), *sizes)
                matched = Matched(items, treated, control, distances[span])
                found[edge] = self.result(matched, cost, 0.0) if len(treated) else None
            run.report()
        return found

    def obstacle(self, items: Ints, run: Run) -> str:
        return pair_obstacle(self.problem(items), self.level, self.model.exact, run)

    def written_out(self, run: Run) -> Compiled:
        items = self.candidates()
        if (found := written_out(self.problem(items), run)) is None:
            raise InfeasibleError(self.obstacle(items, run))

        def decode(x: Floats) -> Matched:
            pairs = found[1](x)
            return matched_of(self.model, pairs.treated, pairs.control)

        return Compiled(found[0], decode)


def _stars(treated: Ints, control: Ints) -> tuple[Ints, Ints]:
    """Drop pairs whose ends both have other partners; only ties at distance 0 bring them in."""
    degree = np.bincount(np.r_[treated, control])
    keep = np.ones(len(treated), dtype=bool)
    for k in np.flatnonzero(np.minimum(degree[treated], degree[control]) > 1):
        if min(degree[treated[k]], degree[control[k]]) > 1:
            keep[k] = False
            degree[[treated[k], control[k]]] -= 1
    return treated[keep], control[keep]
