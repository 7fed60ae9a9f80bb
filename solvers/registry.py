"""Backends by name, and what each can take."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

from matchwright.solvers.backend import Backend, Kind
from matchwright.solvers.backends.cpsat import CpSat
from matchwright.solvers.backends.highs import Highs
from matchwright.solvers.backends.native import Native
from matchwright.solvers.backends.networkx_flow import NetworkX
from matchwright.solvers.backends.ortools_flow import OrToolsFlow
from matchwright.solvers.backends.pulp_solvers import SHORT_NAMES, Pulp
from matchwright.solvers.backends.scip import Scip
from matchwright.solvers.backends.scipy_assignment import ScipyAssignment
from matchwright.solvers.errors import SpecError, listing, suggest

ENTRY_POINTS = "matchwright.solvers"
_BUILT_IN: dict[str, Callable[[], Backend]] = {
    **{
        kind.name: kind
        for kind in (Native, ScipyAssignment, OrToolsFlow, NetworkX, Highs, Scip, CpSat)
    },
    **{name: partial(Pulp, name) for name in SHORT_NAMES},
}


def _plugins() -> dict[str, Callable[[], Backend]]:
    from importlib.metadata import EntryPoint, entry_points

    def load(point: EntryPoint) -> Backend:
        try:
            return point.load()()
        except Exception as error:
            raise SpecError(
                f"The solver {point.name!r} ({point.value}) failed to load: {error!r}. "
                "Reinstall or remove the package that provides it."
            ) from error

    return {point.name: partial(load, point) for point in entry_points(group=ENTRY_POINTS)}


def backend_names() -> list[str]:
    """Every registered name, whether or not its library is installed."""
    return list(dict.fromkeys([*_BUILT_IN, *sorted(_plugins())]))


def get_backend(solver: str | Backend) -> Backend:
    """The backend of that name; a backend object is returned as it is."""
    if isinstance(solver, str):
        make = partial(Pulp, solver) if solver.startswith("pulp:") else _BUILT_IN.get(solver)
        make = make or _plugins().get(solver)
        if make is None:
            raise SpecError(f"There is no solver {solver!r}. {suggest(solver, backend_names())}")
        library = getattr(getattr(make, "func", make), "requires", None)
        if library is not None and find_spec(library) is None:
            raise SpecError(f"The solver {solver!r} needs a library: pip install {library}")
        solver = make()
    if isinstance(solver, type) or not isinstance(solver, Backend):
        raise SpecError(
            f"solver must be a name or an object with name, capabilities and solve, not {solver!r}."
        )
    return solver


def available_backends() -> dict[str, Backend]:
    """The backends that can run here, by name."""
    found = {}
    for name in backend_names():
        try:
            found[name] = get_backend(name)
        except SpecError:
            continue
    return found


def refusal(name: str, kind: Kind) -> SpecError:
    able = [
        key for key, backend in available_backends().items() if backend.capabilities.takes(kind)
    ]
    return SpecError(
        f"The solver {name!r} cannot take this problem, which is {kind.value}. "
        f"Use 'auto' or one of {listing(able, 20)}."
    )
