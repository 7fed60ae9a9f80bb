"""The protocol between the engine and a solver library."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from matchwright.solvers.arrays import Floats
from matchwright.solvers.program import LinearProgram
from matchwright.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a backend can do. The engine chooses and refuses backends from this alone."""

    integer: bool = False
    """Solves programs with integer variables."""
    continuous: bool = False
    """Solves programs with continuous variables."""
    duals: bool = False
    """Returns row multipliers for continuous programs."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """When a backend should stop short of a proof, and where it may start."""

    seconds: float | None = None
    nodes: int | None = None
    """Branch-and-bound nodes: a limit that, unlike time, gives the same result on every run."""
    gap: float = 0.0
    seed: int = 0
    start: Floats | None = None
    """A feasible point, which a backend is free to ignore."""
    stop: Callable[[], bool] | None = None
    """Turns true when the user interrupts."""


@runtime_checkable
class Backend(Protocol):
    """A solver. `solve` may be called from several threads at once."""

    name: str
    capabilities: Capabilities

    def solve(self, problem: LinearProgram, limits: Limits | None = None) -> Solution: ...
