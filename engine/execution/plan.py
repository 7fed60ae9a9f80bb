"""How the built-in formulations compile: once for a level, then solved on any subset of it.

A level above can use a plan in two ways: as an anytime `Search` for the size of the match, or as a
finished `attempt`. Each kind of plan is built for one and derives the other.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Result
from matchwright.engine.protocols import Constraint, Formulation
from matchwright.solvers.arrays import Ints
from matchwright.solvers.capacity import TooLargeError, require
from matchwright.solvers.errors import InfeasibleError, SolverError, SpecError
from matchwright.solvers.run import Run
from matchwright.solvers.search.base import EPSILON, Choice, Search, drive

NESTED_BUDGET = 2
Attempt = Result | SolverError | None
"""A match; or the error of a search that found none; or None, where none exists."""


class Plan(ABC):
    """Subsets are sorted positions in the level."""

    grain: float = 1.0
    """Every size is a multiple of this; 0 if there is no such number."""

    @abstractmethod
    def start(self, items: Ints) -> Search: ...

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
        inner = run.aside().nested()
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

    def attempt(self, items: Ints, run: Run) -> Result | None:
        search = self.start(items)
        drive(search, self.budget if run.top else NESTED_BUDGET, run)
        if search.best is None and search.upper <= 0:
            return None
        if search.best is None:
            raise SolverError(
                "No match was found in the time or work allowed, though one may exist. "
                "Set a longer time_limit, or loosen a constraint."
            )
        layers = self.decode(search, run)
        size = self.size(layers)
        if size > search.upper + EPSILON:
            raise AssertionError(f"The bound {search.upper} is below the match found, {size}.")
        return Result(layers, size, size if search.upper <= size + EPSILON else search.upper)


class DirectPlan(Plan):
    """A plan with an objective of its own, whose size is a by-product."""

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
        inner = run.aside()
        inner.gap = 0.0 if effort > NESTED_BUDGET else None
        try:
            result = self._plan.attempt(self._items, inner)
        except SolverError:
            return
        if result is not None:
            self.lower = self._plan.size(result.layers)
            self.best = Choice(result.layers[-1].items, payload=result.layers)
        self.upper = self.lower


class Planned(Formulation):
    """A built-in formulation."""

    @abstractmethod
    def plan(self, level: Level, run: Run) -> Plan: ...

    def solve(self, level: Level, run: Run) -> Result:
        plan, items = self.plan(level, run), np.arange(len(level))
        run.start_clock()
        if (result := plan.attempt(items, run)) is None:
            raise InfeasibleError(plan.obstacle(items, run))
        return result


def room_for_rows(count: int, level: Level, owner: str) -> None:
    """Refuse dense rows that would not fit, with the copies that a search makes of them."""
    what = f"{owner}, with {count:,} rows on {len(level):,} {level.noun},"
    require(32 * count * len(level), what, "Balance fewer variables, or sample the controls.")


def counts(members: Sequence[Ints], tails: Ints, heads: Ints) -> tuple[Ints, Ints]:
    sizes = np.array([len(group) for group in members])
    return sizes[tails], sizes[heads]


def constraint_list(owner: str, constraints: Any) -> tuple[Constraint, ...]:
    """One constraint or several, as a tuple."""
    many = isinstance(constraints, Iterable) and not isinstance(constraints, str)
    items = tuple(constraints) if many else (constraints,)
    for item in items:
        if not isinstance(item, Constraint):
            raise SpecError(f"{owner}: constraints must be such as MeanBalance(...), not {item!r}.")
    return items
