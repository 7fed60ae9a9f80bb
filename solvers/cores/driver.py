"""The loop that every search for a large integer program shares: relax, choose a core, solve, grow.

The problem is to minimize c @ x over integer points x, with too many variables for a backend. The
method is known as core or kernel search:

1. A relaxation gives a lower bound, and shows which variables are in doubt.
2. Those variables are the *core*. All others are fixed, and a backend solves what is left.
3. Each further round has a larger core and more branch-and-bound nodes.

A `CoreSearch` supplies the first two steps. This module decides how fast the rounds grow and when
they end:

- Always, at a proof of optimality or infeasibility, at the time limit, or on Ctrl-C.
- With a `gap`, once the best solution is within it.
- With neither a `gap` nor a `time_limit`, at the gap or the number of rounds of its `Budget`.

The search for the largest sample keeps its state in an `anytime.Search`, so it takes its `rounds`
from here and interleaves its cores with cheaper steps.

Rounds are counted and never timed, so the default result is the same on every machine.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from matchwright.solvers.problems.solution import Solution
from matchwright.solvers.run import Run

DEFAULT_GAP = 5e-4
"""The relative gap that is good enough by default."""

DEFAULT_SIZE_GAP = 2e-3
"""The same where the objective is a number of units. That near the bound, a core seldom gains even
one unit, and it takes longer than all the rest of the search."""

# A search that has no solution at all gets this many rounds beyond its budget.
_EXTRA_ROUNDS = 2

# From one round to the next, the core and the limit on nodes grow by these factors.
_CORE_GROWTH = 3
_NODE_GROWTH = 4
# Growth ends here, far beyond any problem's size, so that counts fit in 64 bits.
_LAST_GROWTH = 20

# A solution this close to the bound, relative to its cost, is optimal but for rounding errors.
ROUNDING = 1e-8


@dataclass(frozen=True)
class Budget:
    """Where a search ends if the user sets neither a gap nor a time limit."""

    rounds: int
    gap: float


STANDARD = Budget(rounds=2, gap=DEFAULT_GAP)
SMALL = Budget(rounds=2, gap=0.0)
"""For a problem so small that a proof costs little more than a close solution."""
THOROUGH = Budget(rounds=3, gap=0.0)
"""For a goal that is expected to be proven, or whose proof a later goal's bound depends on."""


@dataclass(frozen=True)
class Round:
    """One round of a search, numbered from 0."""

    number: int

    def core_size(self, first: int) -> int:
        """Return the size of this round's core, given that of the first round's."""
        return int(first * _CORE_GROWTH ** min(self.number, _LAST_GROWTH))

    def node_limit(self, first: int) -> int:
        """Return this round's limit on branch-and-bound nodes, given the first round's."""
        return int(first * _NODE_GROWTH ** min(self.number, _LAST_GROWTH))


class Improvable(Protocol):
    """What `rounds` needs to know about a search."""

    @property
    def has_solution(self) -> bool: ...

    def done(self, run: Run) -> bool: ...


def rounds(search: Improvable, run: Run, budget: Callable[[], int]) -> Iterator[Round]:
    """Yield rounds until the search is done or, by default, until it has had `budget()` of them."""
    for number in itertools.count():
        allowed = budget() if search.has_solution else budget() + _EXTRA_ROUNDS
        if search.done(run) or (number >= allowed and not run.open_ended):
            return
        yield Round(number)


class CoreSearch(ABC):
    """A minimization that keeps the `cost` of its best solution and a proven lower `bound`."""

    cost: float = np.inf
    bound: float = -np.inf
    """It is infinite once it is proven that there is no solution."""
    exhausted: bool = False
    """A search sets this when no further round could help, though it has no proof."""

    @abstractmethod
    def relax(self, run: Run) -> None:
        """Solve the relaxation, and raise `bound` to what it proves."""

    @abstractmethod
    def solve_core(self, current: Round, run: Run) -> None:
        """Choose a core of the round's size and solve it, updating `cost` and `bound`.

        A large enough round must end in a proof or set `exhausted`, or `gap=0` would never return.
        """

    @property
    def budget(self) -> Budget:
        return STANDARD

    @property
    def tolerance(self) -> float:
        """The difference between cost and bound that is put down to rounding errors."""
        return ROUNDING * abs(self.cost)

    @property
    def has_solution(self) -> bool:
        return self.cost < np.inf

    @property
    def is_infeasible(self) -> bool:
        return not self.has_solution and self.bound == np.inf

    @property
    def slack(self) -> float:
        """The most by which the best solution can cost more than the optimum."""
        if not self.has_solution:
            return np.inf
        difference = float(self.cost - self.bound)
        return 0.0 if difference <= self.tolerance else difference

    def done(self, run: Run) -> bool:
        """Return whether the search has a proof, is within the run's gap, or has to stop."""
        if self.is_infeasible or self.exhausted or run.stopped:
            return True
        return self.has_solution and run.near(self.cost, self.slack)

    def report(self, run: Run) -> None:
        """Show the cost and the bound on the progress display."""
        bound = min(self.bound, self.cost)
        run.report(self.cost if self.has_solution else None, bound if np.isfinite(bound) else None)


def search_cores(search: CoreSearch, run: Run) -> None:
    """Relax the problem, then solve it on growing cores until a stopping rule is met."""
    search.relax(run)
    for current in rounds(search, run, lambda: search.budget.rounds):
        close = search.has_solution and search.slack <= search.budget.gap * abs(search.cost)
        if close and not run.open_ended:
            return
        search.solve_core(current, run)
        search.report(run)


def core_gap(search: CoreSearch, outside: float, run: Run) -> float:
    """Return the relative gap to which a core is worth solving.

    `outside` is a lower bound on the solutions that the core leaves out. If none of those is much
    better than the best known, the core is solved exactly, since that may complete a proof.
    """
    gap = (DEFAULT_GAP if run.gap is None else min(DEFAULT_GAP, run.gap)) / 2
    return gap if outside < search.cost * (1 - gap) else 0.0


def proven_bound(solution: Solution) -> float:
    """Return the lower bound that a backend proved for a core: infinite if that is infeasible."""
    if solution.status == "infeasible":
        return np.inf
    return -np.inf if solution.bound is None else solution.bound
