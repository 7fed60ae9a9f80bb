"""Optimization on arrays: problems, solutions and backends. Nothing here knows any statistics."""

from matchwright.solvers.backends.protocol import (
    Backend,
    Capabilities,
    Limits,
    available_backends,
    get_backend,
)
from matchwright.solvers.forking import guard_forks
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.solution import Solution

guard_forks()

__all__ = [
    "Backend",
    "Capabilities",
    "FlowNetwork",
    "Limits",
    "LinearProgram",
    "Solution",
    "available_backends",
    "get_backend",
]
