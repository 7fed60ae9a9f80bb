"""Backends by name: the built-in ones, and those of other packages' entry points."""

import pkgutil
from importlib.util import find_spec
from typing import Any

from matchwright.solvers.errors import SpecError, suggest

ENTRY_POINTS = "matchwright.solvers"
PULP_NAMES = {"cbc": "PULP_CBC_CMD", "gurobi": "GUROBI", "cplex": "CPLEX_PY"}
_BUILT_IN = {
    "native": "native:Native",
    "scipy": "scipy_assignment:ScipyAssignment",
    "ortools": "ortools_flow:OrToolsFlow",
    "networkx": "networkx_flow:NetworkX",
    "highs": "highs:Highs",
    "scip": "scip:Scip",
    "cpsat": "cpsat:CpSat",
} | dict.fromkeys(PULP_NAMES, "pulp_solvers:Pulp")


def _plugins() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group=ENTRY_POINTS)}


def backend_names() -> list[str]:
    """Return every registered name, whether or not its library is installed."""
    return list(dict.fromkeys([*_BUILT_IN, *sorted(_plugins())]))


def make_backend(name: str) -> Any:
    """Return a new backend of that name, or raise an error that says how to get it."""
    if name in PULP_NAMES or name.startswith("pulp:"):
        return _built_in_class(name, _BUILT_IN["cbc"])(name)
    if name in _BUILT_IN:
        return _built_in_class(name, _BUILT_IN[name])()
    point = _plugins().get(name)
    if point is None:
        raise SpecError(f"There is no solver {name!r}. {suggest(name, backend_names())}")
    try:
        return point.load()()
    except Exception as error:
        raise SpecError(
            f"The solver {name!r} ({point.value}) failed to load: {error!r}. Reinstall or remove "
            "the package that provides it."
        ) from error


def _built_in_class(name: str, location: str) -> Any:
    kind = pkgutil.resolve_name(f"{__package__}.{location}")
    library = getattr(kind, "requires", None)
    if library and find_spec(library) is None:
        raise SpecError(f"The solver {name!r} needs a library: pip install {library}")
    return kind
