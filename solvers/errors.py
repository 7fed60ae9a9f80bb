"""The package's errors. They live in the lowest layer so that every layer can raise them."""

import difflib
from collections.abc import Iterable

NOT_FOUND = (
    "No match was found in the time or work allowed, though one may exist. Set a longer "
    "time_limit, or loosen a constraint."
)


class MatchError(Exception):
    """The base of every error that matchwright raises on purpose."""


class DataError(MatchError, ValueError):
    """The data cannot be used as they are."""


class SpecError(MatchError, ValueError):
    """An argument, or a combination of arguments, has no meaning."""


class InfeasibleError(MatchError):
    """It is proven that no non-empty match satisfies the design."""


class SolverError(MatchError):
    """No match was found, and none was ruled out."""


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the known name nearest to `name`, or lists the choices."""
    names = [str(item) for item in known]
    folded = {item.casefold(): item for item in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from: {listing(names, 12)}."


def listing(items: Iterable[object], most: int = 5) -> str:
    """Return the first few items as text, followed by a count of the rest."""
    values = list(items)
    shown = ", ".join(repr(v) if type(v) is str else str(v) for v in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"
