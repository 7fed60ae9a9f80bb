"""Optimal matching that is a min-cost flow: the least total distance, after any goals on counts.

This turns the model into a `PairProblem`, and the solver's pairs back into a result.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from matchwright.engine.execution.plan import STOPPED, DirectPlan, counts
from matchwright.engine.match.matched import Matched, Result
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.engine.model.values import evaluate, givens
from matchwright.formulations.lowering.helpers.obstacles import pair_obstacle
from matchwright.formulations.lowering.patterns.closest import Closest
from matchwright.solvers.arrays import Floats, Ints, groups, shuffled
from matchwright.solvers.errors import InfeasibleError
from matchwright.solvers.flows.dense import assign, whole_costs
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.solve import fits_full_matrix, solve_pairs, written_out
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.run import Run


def pair_problem(model: Model, found: Closest, items: Ints, strata: Ints) -> PairProblem:
    """Return the problem among `items`, without its side constraints."""
    is_treated = model.level.treated[items]
    treated, controls = items[is_treated], items[~is_treated]
    least, most = found.count_range(givens(model, len(treated), len(controls)))
    return PairProblem(
        treated,
        controls,
        strata,
        found.metric,
        ratio=model.shape.ratio or 1,
        penalty=found.penalty(),
        least=least,
        most=most,
        degrees=model.shape.degrees,
        nested=tuple(found.nested),
        quotas=found.quotas,
        agree=tuple(found.agree),
        agree_first=found.agree_first,
    )


def matched_of(model: Model, treated: Ints, control: Ints) -> Matched:
    if model.shape.degrees is not None:
        treated, control = _stars(treated, control)
    return Matched.of_pairs(treated, control, model.own_metric.paired(treated, control))


class FlowPlan(DirectPlan):
    """The plan for a plain flow, and the base of every plan that solves a `PairProblem`."""

    def __init__(self, model: Model, found: Closest) -> None:
        super().__init__(model)
        self.found = found
        self._strata = model.level.strata(model.exact)
        cost = (*model.goals, *model.preferences)[-1].cost
        self._constant_terms = {atom: cost.factor(atom) for atom in cost.only("given").terms}

    def problem(self, items: Ints) -> PairProblem:
        return pair_problem(self.model, self.found, items, self._strata)

    def _cost(self, distance: float, kept: int, treated: int, controls: int) -> float:
        """Return the last goal's value for a match that keeps `kept` of the treated items."""
        known, found = givens(self.model, treated, controls), self.found
        constant = sum(factor * known[atom] for atom, factor in self._constant_terms.items())
        return found.scale * distance + (constant - found.scale * found.reward * kept)

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        problem = self.problem(items)
        if problem.penalty is None and not problem.allows(len(problem.treated)):
            return infeasible()
        return self.to_result(solve_pairs(problem, self.reporting_run(items, run)), items)

    def reporting_run(self, items: Ints, run: Run) -> Run:
        """Return the run for a solver, so that its costs are reported as the model's objective."""
        problem, model = self.problem(items), self.model
        if model.preferences:
            return run.helper()
        # The solver's cost is 0 where all are kept at no distance, or where only distance is left.
        is_fixed = problem.least == problem.most and not problem.penalty
        kept = problem.least if is_fixed else len(problem.treated)
        shift = self._cost(0.0, kept, len(problem.treated), len(problem.controls))
        return run.scaled(self.found.scale * model.goals[-1].sign, shift / self.found.scale)

    def to_result(self, outcome: Outcome[PairSolution], items: Ints) -> Outcome[Result]:
        """Turn a solver's pairs into a result, with the model's objective and bound."""
        return outcome.then(lambda pairs: self._result_of(pairs, items))

    def _result_of(self, pairs: PairSolution, items: Ints) -> Outcome[Result]:
        problem, model = self.problem(items), self.model
        if not len(pairs.treated):  # an empty match counts as none
            return infeasible() if pairs.slack == 0 else unknown()
        matched = matched_of(model, pairs.treated, pairs.control)
        if model.preferences:
            cost = float(evaluate(model, model.goals[-1].cost, matched, items)[0])
            return solved(self.result(matched, cost, None if pairs.slack is None else 0.0))
        distance = float(problem.metric.paired(matched.treated, matched.control).sum())
        kept = len(matched.sides(self.level.treated)[0])
        cost = self._cost(distance, kept, len(problem.treated), len(problem.controls))
        if pairs.slack is None:
            return solved(self.result(matched, cost, None))
        # The solver's cost is never negative, which limits the slack.
        slack = min(pairs.slack, distance + problem.total_penalty(len(problem.treated) - kept))
        return solved(self.result(matched, cost, slack * self.found.scale))

    def attempts(
        self, members: Sequence[Ints], tails: Ints, heads: Ints, run: Run
    ) -> list[Outcome[Result]]:
        """Solve thousands of small assignments with as little work as possible around each."""
        if not len(tails):
            return []
        whole = self.problem(np.arange(len(self.level)))
        treated, controls = counts(members, tails, heads)
        cells = int((treated * controls).max(initial=0)) * whole.ratio
        is_plain = whole.metric.geometry is not None and not self.model.preferences
        has_limits = whole.penalty is None and bool(self.found.limits)
        if not is_plain or has_limits or not fits_full_matrix(whole, cells, run):
            return super().attempts(members, tails, heads, run)
        run.used.add("scipy")
        unit = whole.unit()
        members = [shuffled(group, run.seed) for group in members]
        found: list[Outcome[Result]] = [STOPPED] * len(tails)
        for edges in groups(tails, len(members)):
            if len(edges) and not run.stopped:
                others = [members[head] for head in heads[edges]]
                outcomes = self._assignments(whole, unit, members[tails[edges[0]]], others)
                for edge, outcome in zip(edges, outcomes, strict=True):
                    found[edge] = outcome
                run.report()
        return found

    def _assignments(
        self, whole: PairProblem, unit: float, treated: Ints, others: list[Ints]
    ) -> Iterator[Outcome[Result]]:
        """Match one cluster's `treated` items with each of the `others` in turn."""
        penalty = None if whole.penalty is None else float(np.rint(whole.penalty / unit))
        chosen = []
        for controls in others:
            limits = self.found.count_range(givens(self.model, len(treated), len(controls)))
            at = assign(whole_costs(whole, treated, controls, unit), whole.ratio, penalty, *limits)
            chosen.append((treated[:0],) * 2 if at is None else (treated[at[0]], controls[at[1]]))
        # One call for all the pairs is much faster than one for each assignment.
        ends = [np.concatenate(side) for side in zip(*chosen, strict=True)]
        distances, costs = self.model.own_metric.paired(*ends), whole.metric.paired(*ends)
        stop = 0
        for controls, (ours, theirs) in zip(others, chosen, strict=True):
            start, stop = stop, stop + len(ours)
            kept = ours[:: whole.ratio]
            items = np.sort(np.concatenate([kept, theirs]))
            matched = Matched(items, ours, theirs, distances[start:stop])
            cost = self._cost(
                float(costs[start:stop].sum()), len(kept), len(treated), len(controls)
            )
            yield solved(self.result(matched, cost, 0.0)) if len(ours) else infeasible()

    def obstacle(self, items: Ints, run: Run) -> str:
        problem = pair_problem(self.model, self.found.stated, items, self._strata)
        return pair_obstacle(problem, self.level, self.model.exact, run)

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
