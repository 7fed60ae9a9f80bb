"""The general route: an integer program, with a variable for each allowed pair if any is needed."""

import numpy as np

from matchwright.engine.execution.plan import DirectPlan
from matchwright.engine.match.matched import Matched, Result
from matchwright.engine.model.expressions import DISTANCE, Expression
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.engine.model.values import evaluate, group_sizes, ruled
from matchwright.formulations.lowering.helpers.obstacles import pair_obstacle
from matchwright.formulations.lowering.helpers.samples import (
    NOT_ONE_PROGRAM,
    paired_sample,
    pairing_metric,
    sample_problem,
)
from matchwright.formulations.lowering.helpers.writing import Written
from matchwright.formulations.lowering.patterns.closest import Closest
from matchwright.formulations.lowering.routes.flows import matched_of, pair_problem
from matchwright.solvers.arrays import Floats, Ints, shuffled
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.blossom.graph import OneGroup
from matchwright.solvers.cores.goals import GoalProgram
from matchwright.solvers.errors import InfeasibleError, SolverError, SpecError
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.problems.metrics import Sum
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.run import Run


class ProgramPlan(DirectPlan):
    def __init__(self, model: Model, closest: Closest | None) -> None:
        super().__init__(model)
        self._closest, self._strata = closest, model.level.strata(model.exact)
        self._goals = [goal.cost for goal in (*model.goals, *model.preferences)]
        expressions = [*self._goals, *(own.excess for own in model.inequalities)]
        atoms = [a for own in expressions for a in own.atoms() if a.kind in ("cost", "differing")]
        self._metric = ruled(model)
        for atom in (atom for atom in atoms if atom.kind == "cost" and atom.detail is not None):
            self._metric = Sum(self._metric, atom.detail)
        self._pairs_later = model.shape.kind == "pairs" and not atoms
        """Whether nothing is said about pairs, so that the chosen sample is paired afterwards."""
        self._listed = model.shape.paired and (self._metric.forbids or not self._pairs_later)
        if self._listed and not self._pairs_later and DISTANCE not in atoms:
            self._goals.append(Expression.of(DISTANCE))

    def _written(self, items: Ints, run: Run) -> tuple[Written, GoalProgram]:
        items, none = shuffled(items, run.seed), np.zeros(0, np.int64)
        tails, heads = self._edges(items) if self._listed else (none, none)
        written = Written(self.model, items, (tails, heads) if self._listed else None)
        run.require(Kind.of(written.program))
        guess = self._metric.paired(items[tails], items[heads])
        return written, GoalProgram(
            written.program, (tails, heads), guess, written.accept, written.separate, run
        )

    def _edges(self, items: Ints) -> tuple[Ints, Ints]:
        """Every allowed pair, as positions in `items`."""
        if self.model.shape.kind == "one group":
            graph = OneGroup(items, self._strata, self._metric)
            return graph.ends(graph.everything())
        tails, heads = sample_problem(self.model, items, self._metric, self._strata).all_pairs()
        treated = self.level.treated[items]
        return np.flatnonzero(treated)[tails], np.flatnonzero(~treated)[heads]

    def _decode(self, written: Written, x: Floats, run: Run) -> Matched:
        chosen = written.items[written.chosen(x)]
        if not self.model.shape.paired or not len(chosen):
            return Matched.unpaired(chosen)
        if not self._pairs_later:
            ends = written.pairs(x)
            one_group = self.model.shape.kind == "one group"
            return matched_of(self.model, *(np.sort(ends, axis=0) if one_group else ends))
        problem = sample_problem(self.model, chosen, pairing_metric(self.model), self._strata)
        matched = paired_sample(problem, run)
        assert matched is not None, "the program chooses only samples that can be paired"
        return matched

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        if self._breaks_rows_with_everyone(items):
            return infeasible()
        written, solver = self._written(items, run)
        goal, slacks = self.model.goals[-1], list[float]()
        for position, cost in enumerate(map(written.costs, self._goals), 1):
            is_objective = position == len(self.model.goals)
            outcome = solver.minimize(cost, run.scaled(goal.sign, 0.0) if is_objective else None)
            if not outcome.is_solved:
                return infeasible() if outcome.is_infeasible else unknown()
            slacks.append(outcome.solution)
            solver.hold(cost)
        assert solver.x is not None
        matched = self._decode(written, solver.x, run)
        if not len(matched.items):
            return unknown() if any(slacks) else infeasible()
        *earlier, slack = slacks[: len(self.model.goals)]
        has_bound = not any(earlier) and slack < np.inf
        value = evaluate(self.model, goal.cost, matched, items, own=written.own(solver.x))[0]
        return solved(self.result(matched, float(value), slack if has_bound else None))

    def _breaks_rows_with_everyone(self, items: Ints) -> bool:
        """If all items must be matched, the side constraints can be tested without a search."""
        found = self._closest
        if found is None or not (found.all_treated and found.all_controls):
            return False
        everyone = np.bincount(items, minlength=len(self.level)) > 0
        size = group_sizes(self.model, items)[0] if self.model.shape.ratio else len(items)
        return not all(own.hold(everyone, size) for own in found.side if isinstance(own, Rows))

    def obstacle(self, items: Ints, run: Run) -> str:
        if self._closest is not None and self.model.shape.kind == "pairs":
            problem = pair_problem(self.model, self._closest.stated, items, self._strata)
            return pair_obstacle(problem, self.level, self.model.exact, run)
        return (
            f"No match satisfies {self.model.name}, or its best one has no {self.level.noun} at "
            "all. Loosen its constraints, or ask for a size; explain(design, study) says which "
            "conflict."
        )

    def written_out(self, run: Run) -> Compiled:
        items, model = self.candidates(), self.model
        if any(map(callable, model.requirements)):
            raise SpecError(NOT_ONE_PROGRAM)
        written, solver = self._written(items, run)
        *earlier, cost = map(written.costs, self._goals[: len(model.goals)])
        for own in earlier:
            outcome = solver.minimize(own)
            if outcome.is_infeasible:
                raise InfeasibleError(self.obstacle(items, run))
            if not outcome.is_solved:
                raise SolverError(outcome.reason)
            solver.hold(own)
        sign = model.goals[-1].sign
        program = solver.program.replace(cost=sign * cost, maximize=sign < 0)
        return Compiled(program, lambda x: self._decode(written, x, run))
