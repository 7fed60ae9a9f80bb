"""The result of any search for a match: solved, infeasible, declined or unknown."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Generic, TypeVar

from matchwright.solvers.errors import NOT_FOUND, SolverError

T = TypeVar("T", covariant=True)
U = TypeVar("U")


class Status(Enum):
    SOLVED = "solved"
    """A solution was found. The solution itself says how far from optimal it may be."""
    INFEASIBLE = "infeasible"
    """It is proven that there is no solution. Users are told so, so never guess this."""
    DECLINED = "declined"
    """The method does not apply to this problem. Nothing was learned about the problem."""
    UNKNOWN = "unknown"
    """The method applies, but it ended with neither a solution nor a proof."""


@dataclass(frozen=True, eq=False)
class Outcome(Generic[T]):
    """Make one with `solved`, `infeasible`, `declined` or `unknown`.

    It is neither true nor false, so that "no solution" cannot be mistaken for a proof.
    """

    status: Status
    _solution: T | None = None
    reason: str = ""
    """Why the method declined, or why the result is unknown."""
    route: str = ""
    """The algorithms that led to it, as `Match.route` shows them."""

    def __bool__(self) -> bool:
        raise TypeError("An Outcome is not true or false. Test is_solved or is_infeasible.")

    @property
    def is_solved(self) -> bool:
        return self.status is Status.SOLVED

    @property
    def is_infeasible(self) -> bool:
        return self.status is Status.INFEASIBLE

    @property
    def is_decided(self) -> bool:
        """Whether there is a solution or a proof, so that no other method need be tried."""
        return self.is_solved or self.is_infeasible

    @property
    def solution(self) -> T:
        """The solution. Without one, this raises the SolverError that a user should see."""
        if self._solution is None:
            raise SolverError(self.reason or NOT_FOUND)
        return self._solution

    def map(self, convert: Callable[[T], U]) -> "Outcome[U]":
        """The same outcome, with its solution converted if it has one."""
        return self.then(lambda solution: solved(convert(solution)))

    def then(self, step: Callable[[T], "Outcome[U]"]) -> "Outcome[U]":
        """The outcome of a further `step` on the solution, or else this outcome as it is."""
        if self._solution is None:
            return Outcome(self.status, None, self.reason, self.route)
        following = step(self._solution)
        return following.via(following.route or self.route)

    def via(self, route: str) -> "Outcome[T]":
        return replace(self, route=route)

    def only_if_solved(self) -> "Outcome[T]":
        """For the outcome of a restricted problem, whose infeasibility proves nothing."""
        return self if self.is_solved else unknown()


def solved(solution: U) -> Outcome[U]:
    assert solution is not None
    return Outcome(Status.SOLVED, solution)


def infeasible() -> Outcome[Any]:
    return Outcome(Status.INFEASIBLE)


def declined(reason: str) -> Outcome[Any]:
    return Outcome(Status.DECLINED, reason=reason)


def unknown(reason: str = NOT_FOUND) -> Outcome[Any]:
    return Outcome(Status.UNKNOWN, reason=reason)
