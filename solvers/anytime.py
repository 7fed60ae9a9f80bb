"""The interface of an anytime search, which can be stopped with a match and a bound in hand."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.cores.driver import rounds
from matchwright.solvers.run import Run

# Objective values this close are equal.
EPSILON = 1e-5


@dataclass(frozen=True, eq=False)
class Choice:
    """The chosen items, and the edges that pair them where the search decides that."""

    items: Ints
    edges: Ints | None = None
    payload: Any = None
    """Anything else that the search needs in order to turn the choice into a match."""


State = tuple[float, float, Choice | None]
"""A search's lower value, upper value and best choice."""


class Search(ABC):
    """A maximization that holds its best choice, worth `lower`, and a proven bound `upper`.

    Every non-empty choice is worth more than 0, so `lower == 0` means that none is known and
    `upper == 0` that none exists.
    """

    lower: float = 0.0
    upper: float
    best: Choice | None = None
    route: str = ""
    """The kind of search, as `Match.route` shows it."""

    @abstractmethod
    def improve(self, effort: int, run: Run) -> None:
        """Tighten `lower` and `upper`. Effort 0 only computes a bound.

        Each further step of effort does about four times the work of the last. Work is counted and
        not timed, so results are reproducible. Enough effort always ends in a proof.
        """

    @property
    def has_solution(self) -> bool:
        return self.best is not None

    @property
    def settled(self) -> bool:
        """Whether more effort is pointless."""
        return self.upper <= self.lower + EPSILON

    def done(self, run: Run) -> bool:
        """Return whether the search is settled, is within the requested gap, or has to stop."""
        near = run.gap is not None and self.upper <= self.lower * (1 + run.gap)
        return near or self.settled or run.stopped

    def undecided(self, run: Run) -> Ints | None:
        """Return the items on which an equally good choice may differ, or None if any may."""
        return None

    def relaxed(self) -> Floats | None:
        """Return the fractional solution that gave the bound, or None if it is not at hand."""
        return None

    def rest(self) -> None:  # noqa: B027
        """Free any memory whose contents can be rebuilt."""

    def resume(self, lower: float, upper: float, best: Choice | None) -> bool:
        """Restore a saved state, and return whether that was possible.

        Only a search that keeps nothing but its `State` between efforts can be restored.
        """
        return False

    def adopt(self, other: "Search") -> None:
        """Take the choice of `other` if it is better."""
        if other.lower > self.lower:
            self.lower, self.best = other.lower, other.best


def drive(search: Search, budget: int, run: Run) -> None:
    """Raise the effort until the search is done, or has used up the effort `budget`.

    If the run has a time limit or a gap, the budget does not apply.
    """
    for current in rounds(search, run, lambda: budget + 1):
        run.announce("searching")
        search.improve(current.number, run)
        run.report(search.lower, search.upper)


def work(base: int, effort: int) -> int:
    """Return a number of moves or nodes: `base` at effort 1, and four times more at each step."""
    return min(base * 4 ** max(effort - 1, 0), 2**40)


class Together(Search):
    """The sum of searches on disjoint items, each of which must find a non-empty choice."""

    def __init__(self, parts: list[Search]) -> None:
        self._parts = parts
        self.upper = sum(part.upper for part in parts)

    def rest(self) -> None:
        for part in self._parts:
            part.rest()

    def improve(self, effort: int, run: Run) -> None:
        if not self.done(run):
            for part in self._parts:
                part.improve(effort, replace(run.helper(), gap=run.gap))
        uppers = [part.upper for part in self._parts]
        found = [part.best for part in self._parts]
        self.upper = sum(uppers) if min(uppers) > 0 else 0
        if None not in found:
            self.lower = sum(part.lower for part in self._parts)
            self.best = Choice(np.concatenate([best.items for best in found if best]))
