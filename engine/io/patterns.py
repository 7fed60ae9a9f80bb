"""Regular expressions on Arrow columns of text. A pattern must match the whole cell."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

FLOAT = r"[+-]?((\d{1,18}(\.\d*)?|\.\d+)([eE][+-]?\d+)?|[Ii]nf(inity)?)"
PADDED = r"[+-]?0\d+"
SAMPLE = 2000
"""So many cells settle which reading is worth trying on the whole column."""


def matches(text: Any, pattern: str) -> Any:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def any_match(text: Any, pattern: str) -> bool:
    return bool(pc.any(matches(text, pattern), min_count=0).as_py())


def all_match(text: Any, pattern: str) -> bool:
    return all(
        pc.all(matches(part, pattern), min_count=0).as_py() for part in (text[:SAMPLE], text)
    )


def without(text: Any, mask: Any) -> Any:
    """Return the column with nulls where `mask` is true."""
    return pc.if_else(mask, pa.scalar(None, pa.string()), text) if pc.any(mask).as_py() else text


def cast(text: Any, kind: Any) -> Any:
    """Return the column as the Arrow type `kind`, or None if a cell cannot be converted."""
    try:
        pc.cast(text[:SAMPLE], kind)
        return pc.cast(text, kind)
    except pa.ArrowInvalid:
        return None
