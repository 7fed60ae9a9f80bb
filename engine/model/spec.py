"""The base of distances, constraints and formulations, and their form as plain data."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from matchwright.solvers.errors import SpecError, listing, suggest

_BUILT_IN: dict[str, type] = {}
NONE = "none"
"""TOML has no null, so this word stands for it."""


class Spec:
    """A frozen description that holds no study. The built-in ones are dataclasses."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("matchwright."):
            _BUILT_IN[cls.__name__] = cls

    def _set(self, **values: Any) -> None:
        """Store validated fields from `__post_init__`."""
        self.__dict__.update(values)


def to_data(value: Any, store: Callable[[Any], Any]) -> Any:
    """Convert a design to dicts, lists and scalars. `store` returns what stands for a matrix.

    Raises TypeError for a user's own class, which could not be rebuilt without running its code.
    """
    if isinstance(value, Spec):
        name = type(value).__name__
        if _BUILT_IN.get(name) is not type(value) or not dataclasses.is_dataclass(value):
            raise TypeError(name)
        fields = dataclasses.fields(value)
        return {"type": name, **{f.name: to_data(getattr(value, f.name), store) for f in fields}}
    if isinstance(value, Mapping):
        return {key: to_data(item, store) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [to_data(item, store) for item in value]
    if callable(value) or hasattr(value, "fit"):
        raise TypeError(repr(value))
    return value if isinstance(value, str | int | float | None) else store(value)


def is_built_in(value: Any) -> bool:
    """Return whether a design is free of any class or function that a user wrote."""
    try:
        to_data(value, id)
    except TypeError:
        return False
    return True


def from_data(data: Any, where: str, fetch: Callable[[Any], Any]) -> Any:
    """Build the object that a table with a `type` describes, as in a design file.

    `where` is the table's place, for messages, and `fetch` resolves the value of a `matrix` key.
    """
    known = {name: cls for name, cls in _BUILT_IN.items() if dataclasses.is_dataclass(cls)}
    if not isinstance(data, Mapping) or "type" not in data:
        raise SpecError(f"[{where}] must be a table with a type, one of: {listing(known, 30)}.")
    if not isinstance(data["type"], str) or data["type"] not in known:
        raise SpecError(f"[{where}] has no type {data['type']!r}. {suggest(data['type'], known)}")
    cls = known[data["type"]]
    fields = {field.name: field for field in dataclasses.fields(cls)}
    reject_unknown(data, [*fields, "type"], f"[{where}] ({cls.__name__})")
    missing = [k for k, f in fields.items() if k not in data and f.default is dataclasses.MISSING]
    if missing:
        raise SpecError(f"[{where}] ({cls.__name__}) needs {listing(missing)}.")
    arguments = {
        key: _argument(key, value, f"{where}.{key}", fetch)
        for key, value in data.items()
        if key != "type"
    }
    try:
        return cls(**arguments)
    except SpecError as error:
        raise SpecError(f"[{where}]: {error}") from None


def _argument(key: str, value: Any, where: str, fetch: Callable[[Any], Any]) -> Any:
    """Convert one entry of a table to the argument that it stands for."""
    if key == "matrix":
        return fetch(value)
    if key in ("units", "clusters", "distance") and value not in (None, NONE):
        return from_data(value, where, fetch)
    if key in ("constraints", "overall"):
        items = value if isinstance(value, list) else [value]
        return [from_data(item, where, fetch) for item in items]
    if isinstance(value, list):
        return [
            _argument(key, item, where, fetch) if isinstance(item, Mapping | list) else item
            for item in value
        ]
    if isinstance(value, Mapping) and isinstance(value.get("type"), str):
        return from_data(value, where, fetch)
    # An argument that names columns may mean a column that is really called "none".
    if value == NONE and key not in ("columns", "column", "weights", "on", "levels"):
        return None
    return value


def default_values(name: Any) -> dict[str, Any]:
    """Return the defaults of the built-in class of this name, as plain data; empty if unknown."""
    cls = _BUILT_IN.get(name) if isinstance(name, str) else None
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    given = [f for f in fields if f.default is not dataclasses.MISSING]
    return {f.name: to_data(f.default, repr) for f in given}


def reject_unknown(data: Mapping[str, Any], known: list[str], where: str) -> None:
    """Raise a `SpecError`, with a suggestion, if a table has a key that is not `known`."""
    for key in data:
        if key not in known:
            raise SpecError(f"{where} has no key {key!r}. {suggest(key, known)}")
