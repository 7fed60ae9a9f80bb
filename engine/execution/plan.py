"""A plan is a model bound to an algorithm. It is made once for a level, and solved on any subset.

The level above can use a plan in two ways: as a `Search` for the size of the match, which it can
improve step by step, or as a finished `attempt`. A `SearchPlan` implements the first and derives
the second, and a `DirectPlan` does the reverse.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from matchwright.engine.match.matched import Layers, Matched, Result
from matchwright.engine.model.eligibility import eligible
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.solvers.anytime import EPSILON, Choice, Search, drive
from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.errors import SolverError
from matchwright.solvers.memory import TooLargeError
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.run import Run

NESTED_BUDGET = 2
"""The default effort of a search within one pair of clusters."""
STOPPED = unknown("The run was stopped.")


class Plan(ABC):
    """Wherever a method takes `items`, they are sorted positions in the model's level."""

    model: Model
    name: str = ""
    """That of the route which made it."""
    grain: float = 1.0
    """Every size is a multiple of this; 0 if there is no such number."""

    maximizes: bool = False
    """Whether a larger objective is better."""
    counts_size: bool = False
    """Whether the objective is the size of the match."""

    @cached_property
    def eligible(self) -> Bools:
        """The items of the level that no constraint leaves out beforehand."""
        return eligible(self.model.constraints, self.model.level)

    def candidates(self, items: Ints | None = None) -> Ints:
        """The eligible ones among `items`, or in the whole level. Only these may be solved on."""
        return np.flatnonzero(self.eligible) if items is None else items[self.eligible[items]]

    @abstractmethod
    def start(self, items: Ints) -> Search:
        """Return a search for the largest match among `items`."""

    @abstractmethod
    def written_out(self, run: Run) -> Compiled:
        """Return the problem on the whole level as one program or network."""

    @abstractmethod
    def decode(self, search: Search, run: Run) -> Layers:
        """Return the match that the search's best choice stands for."""

    @abstractmethod
    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        """Return the best match that is found among `items`, which must all be eligible."""

    @abstractmethod
    def size(self, layers: Layers) -> float:
        """Return the size of a match, as the level above counts it."""

    @abstractmethod
    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        """Return a cheap bound on the size among each `members[tails[k]]`, `members[heads[k]]`."""

    @abstractmethod
    def obstacle(self, items: Ints, run: Run) -> str:
        """Return a message that says why there is no match, and what to relax."""

    def rebalanced(self, parts: list[tuple[Ints, Layers]], run: Run) -> list[Layers]:
        """Return the matches of separate subsets, changed as the design prefers for their union."""
        return [layers for _, layers in parts]

    def attempts(
        self, members: Sequence[Ints], tails: Ints, heads: Ints, run: Run
    ) -> list[Outcome[Result]]:
        """Return an attempt for each k, among `members[tails[k]]` and `members[heads[k]]`."""
        inner = replace(run.helper().subproblem(), gap=run.gap)

        def attempt(k: int) -> Outcome[Result]:
            if inner.stopped:
                return STOPPED
            items = np.sort(np.r_[members[tails[k]], members[heads[k]]])
            try:
                return self.attempt(items, inner)
            except TooLargeError:
                raise
            except SolverError as error:  # a backend that fails on one subproblem
                return unknown(str(error))

        return run.map(attempt, range(len(tails)))


class SearchPlan(Plan):
    """A plan that maximizes its size."""

    budget: int
    """The effort at which a search ends by default."""
    maximizes = counts_size = True

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        search = self.start(items)
        drive(search, self.budget if run.top else NESTED_BUDGET, run)
        if search.best is None:
            return infeasible() if search.upper <= 0 else unknown()
        layers = self.decode(search, run)
        size = self.size(layers)
        if size > search.upper + EPSILON:
            raise AssertionError(f"The bound {search.upper} is below the match found, {size}.")
        bound = size if search.upper <= size + EPSILON else search.upper
        return solved(Result(layers, size, bound)).via(search.route)


class DirectPlan(Plan):
    """A plan with an objective of its own, whose size is a by-product: the treated items."""

    def __init__(self, model: Model) -> None:
        self.model, self.level = model, model.level
        self.maximizes = model.goals[-1].sign < 0

    def size(self, layers: Layers) -> float:
        return int(self.level.treated[layers[-1].items].sum())

    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        treated, controls = counts(members, tails, heads)
        ratio = self.model.shape.ratio
        return treated if ratio is None else np.minimum(treated, controls // ratio)

    def result(self, matched: Matched, cost: float, slack: float | None) -> Result:
        """Return the result, given the last goal's cost and its most excess over the optimum."""
        sign = self.model.goals[-1].sign
        bound = None if slack is None else sign * (cost - slack) + 0.0
        return Result((matched,), sign * cost + 0.0, bound)

    def start(self, items: Ints) -> Search:
        return _RepeatedAttempt(self, items)

    def decode(self, search: Search, run: Run) -> Layers:
        assert search.best is not None
        return search.best.payload


class _RepeatedAttempt(Search):
    """A `DirectPlan` as a search: each step attempts the whole match, until one is decided."""

    upper = np.inf

    def __init__(self, plan: Plan, items: Ints) -> None:
        self._plan, self._items = plan, items

    def improve(self, effort: int, run: Run) -> None:
        if self.done(run):
            return
        inner = replace(run.helper(), gap=0.0 if effort > NESTED_BUDGET else None)
        try:
            outcome = self._plan.attempt(self._items, inner)
        except SolverError:
            return
        if outcome.is_solved:
            layers = outcome.solution.layers
            self.lower = self._plan.size(layers)
            self.best = Choice(layers[-1].items, payload=layers)
        if outcome.is_decided:
            self.upper = self.lower


def counts(members: Sequence[Ints], tails: Ints, heads: Ints) -> tuple[Ints, Ints]:
    sizes = np.array([len(group) for group in members])
    return sizes[tails], sizes[heads]
