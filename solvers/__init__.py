"""Optimization on arrays: problems, solutions and backends. Nothing here knows any statistics."""

from matchwright.solvers.backend import Backend, Capabilities, Limits
from matchwright.solvers.program import LinearProgram
from matchwright.solvers.registry import get_backend
from matchwright.solvers.solution import Solution

__all__ = ["Backend", "Capabilities", "Limits", "LinearProgram", "Solution", "get_backend"]
