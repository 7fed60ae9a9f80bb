"""Optimization on arrays: problems, solutions and backends. Nothing here knows any statistics."""

from matchwright.solvers.backend import Backend, Capabilities, Limits
from matchwright.solvers.network import FlowNetwork
from matchwright.solvers.program import LinearProgram
from matchwright.solvers.registry import available_backends, get_backend
from matchwright.solvers.solution import Solution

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
