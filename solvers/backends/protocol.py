"""The protocol between the engine and a solver library."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from enum import Enum
from typing import Protocol, TypeVar, runtime_checkable

from matchwright.solvers.arrays import Floats
from matchwright.solvers.backends.registry import backend_names, make_backend
from matchwright.solvers.backends.scaling import scale_free
from matchwright.solvers.errors import SpecError, listing
from matchwright.solvers.problems.network import FlowNetwork, Problem
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.solution import Solution

T = TypeVar("T")


class Kind(Enum):
    """The classes of problem that a backend may or may not be able to solve."""

    ASSIGNMENT = "an assignment"
    FLOW = "a network flow"
    LINEAR = "a linear program"
    INTEGER = "an integer program"
    MIXED = "a mixed-integer program"

    @staticmethod
    def of(problem: Problem) -> "Kind":
        if isinstance(problem, FlowNetwork):
            return Kind.ASSIGNMENT if problem.is_assignment else Kind.FLOW
        if problem.integer.all():
            return Kind.INTEGER
        return Kind.MIXED if problem.integer.any() else Kind.LINEAR


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a backend can do. The engine chooses and refuses backends from this alone."""

    integer: bool = False
    """Solves programs with integer variables, and so networks too."""
    continuous: bool = False
    """Solves programs with continuous variables."""
    flow: bool = False
    """Solves any `FlowNetwork`."""
    assignment: bool = False
    """Solves a `FlowNetwork` that `is_assignment`."""
    duals: bool = False
    """Returns duals for continuous programs or, with `flow`, for networks."""
    stops: bool = False
    """Ends a program soon after `Limits.stop` turns true. Others run on to their next limit."""

    def takes(self, kind: Kind) -> bool:
        """Return whether the backend can solve problems of this kind."""
        return {
            Kind.ASSIGNMENT: self.assignment or self.flow or self.integer,
            Kind.FLOW: self.flow or self.integer,
            Kind.LINEAR: self.continuous,
            Kind.INTEGER: self.integer,
            Kind.MIXED: self.integer and self.continuous,
        }[kind]

    def require(self, name: str, kind: Kind) -> None:
        """Raise an error if the backend `name` cannot take this kind, naming those that can."""
        if not self.takes(kind):
            raise refusal(name, kind)

    def program(self, name: str, problem: Problem) -> LinearProgram:
        """Return the problem as a program, or raise if the backend cannot take it."""
        program = problem.to_program() if isinstance(problem, FlowNetwork) else problem
        self.require(name, Kind.of(program))
        return program

    def network(self, name: str, problem: Problem) -> FlowNetwork:
        """Return the problem as a network, or raise if the backend cannot take it."""
        if not (self.flow and isinstance(problem, FlowNetwork)):
            self.require(name, Kind.of(problem))
        assert isinstance(problem, FlowNetwork)
        return problem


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
    presolve: bool = True
    """False advises the backend that presolving would not simplify the program."""
    stop: Callable[[], bool] | None = None
    """Turns true when the user interrupts."""


@runtime_checkable
class Backend(Protocol):
    """A solver. `solve` may be called from several threads at once.

    The engine hands it a `FlowNetwork` only if it declares `flow` or `assignment`.
    """

    name: str
    capabilities: Capabilities

    def solve(self, problem: Problem, limits: Limits | None = None) -> Solution: ...


class ProgramBackend(ABC):
    """The base of the built-in program backends. It scales the costs before `_solve` sees them."""

    name: str
    capabilities: Capabilities

    def solve(self, problem: Problem, limits: Limits | None = None) -> Solution:
        program = self.capabilities.program(self.name, problem)
        return scale_free(lambda scaled: self._solve(scaled, limits or Limits()), program)

    @abstractmethod
    def _solve(self, program: LinearProgram, limits: Limits, /) -> Solution: ...


def interruptible(solve: Callable[[], T], limits: Limits, interrupt: Callable[[], object]) -> T:
    """Run `solve` on a thread, leaving this one free to notice Ctrl-C and call `interrupt`."""
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(solve)
        try:
            while not wait([future], timeout=0.05).done:
                if limits.stop is not None and limits.stop():
                    interrupt()
        except BaseException:
            interrupt()
            raise
        return future.result()


def get_backend(solver: str | Backend) -> Backend:
    """Return the backend of that name. A backend object is returned as it is."""
    solver = make_backend(solver) if isinstance(solver, str) else solver
    if isinstance(solver, type) or not isinstance(solver, Backend):
        raise SpecError(
            f"solver must be a name or an object with name, capabilities and solve, not {solver!r}."
        )
    return solver


def available_backends() -> dict[str, Backend]:
    """Return the backends that can run here, by name."""
    found = {}
    for name in backend_names():
        try:
            found[name] = get_backend(name)
        except SpecError:
            continue
    return found


def refusal(name: str, kind: Kind) -> SpecError:
    """Return the error for a backend that cannot take this kind of problem."""
    able = [
        key for key, backend in available_backends().items() if backend.capabilities.takes(kind)
    ]
    return SpecError(
        f"The solver {name!r} cannot take this problem, which is {kind.value}. "
        f"Use 'auto' or one of {listing(able, 20)}."
    )
