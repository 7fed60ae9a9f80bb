"""What every search has in common."""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.run import Run

EPSILON = 1e-5
# Steps of effort past the default budget that are spent rather than give up with no match.
EXTRA_EFFORT = 2


@dataclass(frozen=True, eq=False)
class Choice:
    """The chosen items, and the edges that pair them where the search decides that."""

    items: Ints
    edges: Ints | None = None
    payload: Any = None
    """Whatever else its maker needs in order to decode it."""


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
        """Work on it. Effort 0 only bounds; each step up does about four times the work.

        The work is counted, not timed, and enough effort always ends in a proof.
        """

    @property
    def settled(self) -> bool:
        """Whether more effort is pointless."""
        return self.upper <= self.lower + EPSILON

    def done(self, run: Run) -> bool:
        """Whether the search is settled, is within the requested gap, or has to stop."""
        near = run.gap is not None and self.upper <= self.lower * (1 + run.gap)
        return near or self.settled or run.stopped

    def undecided(self, run: Run) -> Ints | None:
        """The items on which choices as good as the best may differ from it; None for any."""
        return None

    def relaxed(self) -> Floats | None:
        """The fractional choice of its items that gave the bound, if it has one at hand."""
        return None

    def rest(self) -> None:  # noqa: B027
        """Free whatever can be rebuilt."""

    def resume(self, lower: float, upper: float, best: Choice | None) -> bool:
        """Take up a state, if that is all that the search knows at rest; say if it is."""
        return False

    def adopt(self, other: "Search") -> None:
        """Take the choice of `other` if it is better."""
        if other.lower > self.lower:
            self.lower, self.best = other.lower, other.best


def drive(search: Search, budget: int, run: Run) -> None:
    """Raise the effort until the search is done or, by default, until effort `budget`."""
    for effort in itertools.count():
        limit = budget if search.best is not None else budget + EXTRA_EFFORT
        if search.done(run) or (effort > limit and not run.open_ended):
            return
        run.announce("searching")
        search.improve(effort, run)
        run.report(search.lower, search.upper)


def work(base: int, effort: int) -> int:
    """A count of moves or nodes: `base` at effort 1, four times as many at each step up."""
    return min(base * 4 ** max(effort - 1, 0), 2**40)


class Together(Search):
    """Searches on separate items, each of which must choose some."""

    def __init__(self, parts: list[Search]) -> None:
        self._parts, self.upper = parts, sum(part.upper for part in parts)

    def rest(self) -> None:
        for part in self._parts:
            part.rest()

    def improve(self, effort: int, run: Run) -> None:
        for part in self._parts if not self.done(run) else ():
            part.improve(effort, replace(run.helper(), gap=run.gap))
        uppers, found = [part.upper for part in self._parts], [part.best for part in self._parts]
        self.upper = sum(uppers) if min(uppers) > 0 else 0
        if None not in found:
            self.lower = sum(part.lower for part in self._parts)
            self.best = Choice(np.concatenate([best.items for best in found if best]))
