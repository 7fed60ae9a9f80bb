"""A model bound to an algorithm: made once for a level, then solved on any subset of it.

A level above can use a plan in two ways: as an anytime `Search` for the size of the match, or as a
finished `attempt`. Each kind of plan is built for one and derives the other.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from matchwright.engine.match.matched import Layers, Matched, Result
from matchwright.engine.model.eligibility import eligible
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.solvers.anytime import EPSILON, Choice, Search, drive
from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.errors import NOT_FOUND, SolverError
from matchwright.solvers.memory import TooLargeError
from matchwright.solvers.run import Run

NESTED_BUDGET = 2
Attempt = Result | SolverError | None
"""A match; or the error of a search that found none; or None, where none exists."""


class Plan(ABC):
    """Subsets are sorted positions in the level."""

    model: Model
    grain: float = 1.0
    """Every size is a multiple of this; 0 if there is no such number."""

    maximizes: bool = False
    """Whether its objective is the more the better."""
    counts_size: bool = False
    """Whether its objective is its size."""

    @cached_property
    def eligible(self) -> Bools:
        """The items of the level that no constraint leaves out beforehand."""
        return eligible(self.model.constraints, self.model.level)

    def candidates(self, items: Ints | None = None) -> Ints:
        """The eligible ones among `items`, or in the whole level. Only these may be solved on."""
        return np.flatnonzero(self.eligible) if items is None else items[self.eligible[items]]

    @abstractmethod
    def start(self, items: Ints) -> Search: ...

    @abstractmethod
    def written_out(self, run: Run) -> Compiled:
        """The problem on the whole level as one program or network."""

    @abstractmethod
    def decode(self, search: Search, run: Run) -> Layers:
        """The match that the search's best choice stands for."""

    @abstractmethod
    def attempt(self, items: Ints, run: Run) -> Result | None:
        """The match, or None if there is none. Raises SolverError if that stays unknown."""

    @abstractmethod
    def size(self, layers: Layers) -> float:
        """What a level above counts, from the match itself."""

    @abstractmethod
    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        """For each k, a cheap bound on the size among `members[tails[k]]`, `members[heads[k]]`."""

    @abstractmethod
    def obstacle(self, items: Ints, run: Run) -> str:
        """Why there is no match, and what to relax."""

    def rebalanced(self, parts: list[tuple[Ints, Layers]], run: Run) -> list[Layers]:
        """Matches among separate subsets, changed as the design prefers for their union."""
        return [layers for _, layers in parts]

    def attempts(
        self, members: Sequence[Ints], tails: Ints, heads: Ints, run: Run
    ) -> list[Attempt]:
        """An attempt for each k, among `members[tails[k]]` and `members[heads[k]]`."""
        inner = run.helper().subproblem()
        inner.gap = run.gap

        def attempt(k: int) -> Attempt:
            try:
                if inner.stopped:
                    raise SolverError("The run was stopped.")
                return self.attempt(np.sort(np.r_[members[tails[k]], members[heads[k]]]), inner)
            except TooLargeError:
                raise
            except SolverError as error:
                return error

        return run.map(attempt, range(len(tails)))


class SearchPlan(Plan):
    """A plan that maximizes its size."""

    budget: int
    """The effort at which a search ends by default."""
    maximizes = counts_size = True

    def attempt(self, items: Ints, run: Run) -> Result | None:
        search = self.start(items)
        drive(search, self.budget if run.top else NESTED_BUDGET, run)
        if search.best is None and search.upper <= 0:
            return None
        if search.best is None:
            raise SolverError(NOT_FOUND)
        layers = self.decode(search, run)
        size = self.size(layers)
        if size > search.upper + EPSILON:
            raise AssertionError(f"The bound {search.upper} is below the match found, {size}.")
        return Result(layers, size, size if search.upper <= size + EPSILON else search.upper)


class DirectPlan(Plan):
    """A plan with an objective of its own, whose size is a by-product: the treated items."""

    def __init__(self, model: Model) -> None:
        self.model, self.level = model, model.level
        self.maximizes = model.goals[-1].sign < 0

    def size(self, layers: Layers) -> float:
        return int(self.level.treated[layers[-1].items].sum())

    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        (cases, controls), ratio = counts(members, tails, heads), self.model.shape.ratio
        return cases if ratio is None else np.minimum(cases, controls // ratio)

    def result(self, matched: Matched, cost: float, slack: float | None) -> Result:
        """Given the last goal's cost, and by how much that may exceed the least."""
        sign = self.model.goals[-1].sign
        bound = None if slack is None else sign * (cost - slack) + 0.0
        return Result((matched,), sign * cost + 0.0, bound)

    def start(self, items: Ints) -> Search:
        return _Once(self, items)

    def decode(self, search: Search, run: Run) -> Layers:
        assert search.best is not None
        return search.best.payload


class _Once(Search):
    upper = np.inf

    def __init__(self, plan: Plan, items: Ints) -> None:
        self._plan, self._items = plan, items

    def improve(self, effort: int, run: Run) -> None:
        if self.done(run):
            return
        inner = run.helper()
        inner.gap = 0.0 if effort > NESTED_BUDGET else None
        try:
            result = self._plan.attempt(self._items, inner)
        except SolverError:
            return
        if result is not None:
            self.lower = self._plan.size(result.layers)
            self.best = Choice(result.layers[-1].items, payload=result.layers)
        self.upper = self.lower


def counts(members: Sequence[Ints], tails: Ints, heads: Ints) -> tuple[Ints, Ints]:
    sizes = np.array([len(group) for group in members])
    return sizes[tails], sizes[heads]
