"""Reading TOML within limits, so that a damaged file gets a clear error and exhausts nothing."""

import re
import tomllib
from pathlib import Path
from typing import Any

from matchwright.engine.io.text import as_utf8, read_bytes
from matchwright.solvers.errors import SpecError

_MOST_BYTES = 50_000_000
_DEEPEST = 40
_TOO_DEEP = f"Tables and lists nest at most {_DEEPEST} deep."
_TOO_LARGE = "A whole number is beyond 64 bits. Write a smaller one, or a decimal."


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file, and refuse one that is too long, too deep or holds too large a number."""
    raw = read_bytes(path)
    if len(raw) > _MOST_BYTES:
        raise SpecError("A design file has at most 50 MB. Put a large matrix in a file of its own.")
    document = _parsed(as_utf8(raw, path).decode())
    _check_values(document)
    return document


def _parsed(text: str) -> dict[str, Any]:
    # A dotted key of very many parts is slow to parse, so it is refused beforehand.
    if re.search(rf"(\.[\w\-\"' ]+){{{10 * _DEEPEST}}}", text):
        raise SpecError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise SpecError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError:  # a ValueError too, but the caller words this one
        raise
    except ValueError:  # Python refuses to convert an integer of thousands of digits
        raise SpecError(_TOO_LARGE) from None


def _check_values(document: dict[str, Any]) -> None:
    """Visit the values one depth at a time, and refuse large integers and deep nesting."""
    values: list[Any] = [document]
    for _ in range(_DEEPEST):
        if any(isinstance(value, int) and abs(value) >= 2**63 for value in values):
            raise SpecError(_TOO_LARGE)
        containers = [value for value in values if isinstance(value, dict | list)]
        values = []
        for container in containers:
            values.extend(container.values() if isinstance(container, dict) else container)
    if values:
        raise SpecError(_TOO_DEEP)
