"""Backends by name."""

from matchwright.solvers.backend import Backend
from matchwright.solvers.backends.highs import Highs
from matchwright.solvers.errors import SpecError, suggest

_BUILT_IN = {"highs": Highs}


def get_backend(solver: str | Backend) -> Backend:
    """The backend of that name; a backend object is returned as it is."""
    if isinstance(solver, str):
        if solver not in _BUILT_IN:
            raise SpecError(f"There is no solver {solver!r}. {suggest(solver, _BUILT_IN)}")
        return _BUILT_IN[solver]()
    if isinstance(solver, type) or not isinstance(solver, Backend):
        raise SpecError(
            f"solver must be a name or an object with name, capabilities and solve, not {solver!r}."
        )
    return solver
