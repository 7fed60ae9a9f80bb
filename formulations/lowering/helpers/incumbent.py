"""The best match that any of several routes has found, with the best bound that any has proven."""

from dataclasses import replace

from matchwright.engine.match.matched import Result
from matchwright.engine.model.model import Model
from matchwright.engine.model.values import evaluate
from matchwright.solvers.arrays import Ints
from matchwright.solvers.cores.driver import ROUNDING
from matchwright.solvers.outcome import Outcome, Status, solved, unknown
from matchwright.solvers.run import Run


class Incumbent:
    """Keeps the best of the outcomes that it is offered, for a model solved among `items`."""

    def __init__(self, model: Model, items: Ints) -> None:
        self._model = model
        self._items = items
        self.outcome: Outcome[Result] = unknown()

    @property
    def has_match(self) -> bool:
        return self.outcome.is_solved

    @property
    def has_bound(self) -> bool:
        """Whether there is a match, and it is proven the best in every goal before the last."""
        return self.has_match and self.outcome.solution.bound is not None

    def is_within_gap(self, run: Run) -> bool:
        """Return whether the match is within the run's gap or, if it has none, is optimal."""
        if not self.has_match or (best := self.outcome.solution).bound is None:
            return False
        return abs(best.objective - best.bound) <= (run.gap or 0.0) * abs(best.objective)

    def offer(self, outcome: Outcome[Result]) -> None:
        if not self.has_match and outcome.status is not Status.DECLINED:
            self.outcome = outcome
        elif outcome.is_solved:
            both = [self.outcome, outcome]
            best = min(both, key=lambda own: self._costs(own.solution))
            bounds = [own.solution.bound for own in both if own.solution.bound is not None]
            self.outcome = solved(self._bounded(best.solution, bounds)).via(best.route)

    def _costs(self, result: Result) -> list[float]:
        """Return the goals' values in order of priority. Less is better."""
        model, matched = self._model, result.layers[-1]
        goals = (*model.goals, *model.preferences)
        return [float(evaluate(model, goal.cost, matched, self._items)[0]) for goal in goals]

    def _bounded(self, result: Result, bounds: list[float]) -> Result:
        """A bound implies that the earlier goals are at their best, so it holds for both."""
        if not bounds:
            return result
        sign = self._model.goals[-1].sign
        bound = sign * max(sign * own for own in bounds)
        # Large penalties in the objective must not hide a gap in the distance.
        scale = min(abs(result.objective), float(result.layers[-1].distance.sum()) or float("inf"))
        is_optimal = sign * (result.objective - bound) <= ROUNDING * scale
        return replace(result, bound=result.objective if is_optimal else bound)
