"""Delimited text as cells. Arrow parses it; a slower reader names a line at fault."""

import csv
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from matchwright.engine.io.layout import (
    SEPARATORS,
    Layout,
    RowChoice,
    chosen_rows,
    find_layout,
    text_rows,
)
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import DataError

# A quoted cell, in which a quotation mark is doubled (the standard) or follows a backslash (R).
_DOUBLED = re.compile(rb'(?<![^,;\t| \n])"(?:[^"]++|"")*+"(?![^,;\t| \n])')
_ESCAPED = re.compile(rb'(?<![^,;\t| \n])"((?:[^"\\]++|\\"|\\)*)"(?![^,;\t| \n])')


@dataclass(frozen=True)
class Cells:
    """Columns of text by name, and the line on which each row begins."""

    columns: dict[str, Any]
    lines: Ints
    separator: str


def split_cells(raw: bytes, path: object, rows: RowChoice, separators: str = SEPARATORS) -> Cells:
    """Split UTF-8 text with plain line ends into columns of cells.

    Empty rows, and empty columns without a name, are left out.
    """
    try:
        raw = chosen_rows(_standard_quotes(raw), path, separators, rows)
        layout = find_layout(raw, path, separators, find_title=rows.header is None)
        table, lines = _parse(raw, layout, path)
    except csv.Error as error:
        raise DataError(f"{path} is not a regular table ({error}). Check its quotes.") from None
    table, lines = _without_empty_rows(table, lines)
    columns = {
        name: column
        for name, column in zip(layout.names, table.columns, strict=True)
        if not (name.startswith("Unnamed: ") and _blank(column).all())
    }
    return Cells(columns, lines, layout.separator)


def _parse(raw: bytes, layout: Layout, path: object) -> tuple[Any, Ints]:
    """Return the rows under the header as an Arrow table of text, and the line of each."""
    skip = layout.lines_above
    start = 0
    for _ in range(skip):
        start = raw.find(b"\n", start) + 1 or len(raw)
    table = _regular(raw, start, layout.separator, layout.names)
    if table is None:
        return _row_by_row(raw[start:].decode(), skip, layout.separator, layout.names, path)
    return table, skip + 1 + np.arange(len(table))


def _without_empty_rows(table: Any, lines: Ints) -> tuple[Any, Ints]:
    empty = np.arange(len(table))
    for column in table.columns:
        if len(empty):
            empty = empty[_blank(column.take(empty) if len(empty) < len(table) else column)]
    if len(empty):
        keep = np.delete(np.arange(len(table)), empty)
        table, lines = table.take(keep), lines[keep]
    return table, lines


def _blank(column: Any) -> np.ndarray:
    return np.asarray(pc.equal(pc.utf8_trim_whitespace(column), ""), dtype=bool)


def _standard_quotes(raw: bytes) -> bytes:
    """Double the quotation marks that are escaped with a backslash, as by R's write.table.

    A standard cell may end in a backslash, so the convention that leaves fewer stray marks wins.
    """
    if b"\\" not in raw or not re.search(rb'\\"[^,;\t|\n]', raw):
        return raw
    stray = _DOUBLED.sub(b"", raw).count(b'"')
    if not stray or _ESCAPED.sub(b"", raw).count(b'"') >= stray:
        return raw
    return _ESCAPED.sub(lambda cell: b'"%b"' % cell[1].replace(b'\\"', b'""'), raw)


def _regular(raw: bytes, start: int, separator: str, header: list[str]) -> Any:
    """Parse the rows with Arrow. Return None unless each line is one row of the right length."""
    quoted = raw.find(b'"', start) >= 0
    if separator == " " or (quoted and raw.find(f'{separator} "'.encode(), start) >= 0):
        return None
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(raw)[start:]),
            arrow_csv.ReadOptions(column_names=header, block_size=2**23),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(header, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if not quoted:
        return table
    n_lines = raw.count(b"\n", start)
    if not raw.endswith(b"\n"):
        n_lines += 1
    return table if len(table) == n_lines else None


def _row_by_row(
    body: str, skip: int, separator: str, header: list[str], path: object
) -> tuple[Any, Ints]:
    """Parse the rows with Python's csv module, which is slower but can name a line at fault."""
    rows = []
    lines = []
    width = len(header)
    physical = body.split("\n")
    for first, last, row in text_rows(body, separator):
        # A quote that is never meant to open a cell swallows the rows up to the next one.
        spanned = physical[first - 1 : last] if last > first and width > 1 else []
        if spanned and all(line.count(separator) == width - 1 for line in spanned if line):
            raise DataError(
                f"{path}, line {skip + first}: a quotation mark opens a cell that runs on over "
                f"{last - first} more row(s). Remove the mark, or close it on that line."
            )
        if len(row) != width and "".join(row[width if len(row) > width else 0 :]).strip():
            raise DataError(
                f"{path}, line {skip + first}: {len(row)} fields under a header of {width}. Mend "
                f"or remove that line; quote any text that holds {separator!r}. If it is no data, "
                "set header_row (--header-row) or skip_rows (--skip-rows)."
            )
        if len(row) >= width:
            rows.append(row)
            lines.append(skip + first)
    columns = [pa.array([row[k] for row in rows], pa.string()) for k in range(width)]
    return pa.table(columns, names=header), np.array(lines, dtype=np.int64)
