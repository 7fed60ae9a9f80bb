"""Tables of routes: ordered lists of algorithms, of which the first to decide a problem is used.

Every choice is logged at the DEBUG level, to the logger "matchwright.routes".
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from matchwright.solvers.errors import SolverError
from matchwright.solvers.outcome import Outcome, Status, declined, unknown
from matchwright.solvers.run import Run

P = TypeVar("P")
R = TypeVar("R")
_log = logging.getLogger("matchwright.routes")


@dataclass(frozen=True)
class Verdict:
    """A route's answer to a problem: true if it accepts, and otherwise it has a `reason`."""

    reason: str = ""

    def __bool__(self) -> bool:
        return not self.reason


ACCEPT = Verdict()


def decline(reason: str) -> Verdict:
    """`reason` completes the sentence "The route declines because ..."."""
    return Verdict(reason)


def accepts_all(problem: object, run: Run) -> Verdict:
    """For the last route of a table."""
    return ACCEPT


@dataclass(frozen=True)
class Route(Generic[P, R]):
    """An algorithm for problems of type P."""

    name: str
    accepts: Callable[[P, Run], Verdict]
    """Looks at the problem's structure and size, and solves nothing."""
    apply: Callable[[P, Run], R]


def accepting(table: Sequence[Route[P, R]], problem: P, run: Run) -> Iterator[Route[P, R]]:
    """The routes that accept the problem, in order. Each is asked only when it is reached."""
    for route in table:
        if verdict := route.accepts(problem, run):
            _log.debug("Trying %s.", route.name)
            yield route
        else:
            _log.debug("Skipping %s, because %s.", route.name, verdict.reason)


def outcomes(table: Sequence[Route[P, Outcome[R]]], problem: P, run: Run) -> Iterator[Outcome[R]]:
    """Apply the routes that accept the problem one by one, for as long as the caller asks for more.

    A route that gives up with an error because the run was stopped has an unknown outcome.
    """
    tried: list[str] = []
    for route in accepting(table, problem, run):
        try:
            outcome = route.apply(problem, run)
        except SolverError as error:
            if not run.stopped:
                raise
            outcome = unknown(str(error))
        _log.debug("Outcome of %s: %s. %s", route.name, outcome.status.value, outcome.reason)
        text = within(route.name, outcome.route)
        yield outcome.via(f"{text} (after {' and '.join(tried)})" if tried else text)
        tried.append(route.name)


def solve_by(table: Sequence[Route[P, Outcome[R]]], problem: P, run: Run) -> Outcome[R]:
    """The outcome of the first route that finds a solution or proves that there is none."""
    last: Outcome[Any] = declined("no route accepts the problem")
    for outcome in outcomes(table, problem, run):
        if outcome.is_decided:
            return outcome
        if last.status is Status.DECLINED or outcome.status is Status.UNKNOWN:
            last = outcome
    return last


def within(outer: str, inner: str) -> str:
    """The text for a route that handed its problem to another."""
    return f"{outer}: {inner}" if outer and inner else outer or inner
