"""Validation of users' arguments.

Each function takes the argument's `name`, for the message, and its `value`. It returns the value in
a standard form, or raises a `SpecError`.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NoReturn

from matchwright.solvers.errors import SpecError, listing, suggest

Columns = str | Iterable[str]


def column_names(name: str, value: Any, allow_empty: bool = False) -> tuple[str, ...]:
    """Return one column name, or several distinct ones, as a tuple."""
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable) or isinstance(value, Mapping):
        raise SpecError(f"{name} must be a column name or a list of names, not {value!r}.")
    # Sets are sorted because their order changes between runs.
    names = tuple(sorted(value, key=str) if isinstance(value, set | frozenset) else value)
    if not all(isinstance(item, str) for item in names):
        raise SpecError(f"{name} must hold column names as text, not {listing(names)}.")
    if not names and not allow_empty:
        raise SpecError(f"{name} is empty. Name at least one column.")
    if len(set(names)) < len(names):
        twice = sorted({item for item in names if names.count(item) > 1})
        raise SpecError(f"{name} names {listing(twice)} more than once. Keep one of each.")
    return tuple(map(str, names))


def number(name: str, value: Any, least: float = 0.0, strict: bool = False) -> float:
    """Return a finite number that is at least `least` or, if `strict`, above it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise SpecError(f"{name} must be a finite number, not {value!r}.")
    if value < least or (strict and float(value) == least):
        kind = "negative" if value < 0 else "too small"
        need = f"more than {least:g}" if strict else f"{least:g} or more"
        raise SpecError(f"{name} is {kind} ({value}). Use {need}.")
    return int(value) if isinstance(value, Integral) else float(value)


def share(name: str, value: Any) -> float:
    """Return a number that lies strictly between 0 and 1."""
    if not 0 < number(name, value, -math.inf) < 1:
        raise SpecError(f"{name} is {value}. Use a number above 0 and below 1.")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    if number(name, value, least) != int(value):
        raise SpecError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return a string that is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise SpecError(f"{name} cannot be {value!r}. {suggest(value, options)}")
    return value


def flag(name: str, value: Any) -> bool:
    """Return True or False. Text such as "no" is refused, since it would count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise SpecError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


class FrozenDict(dict[Any, Any]):
    """A dict that cannot change, so that a design which holds one stays hashable."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A design cannot be changed. Build a new one.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse
