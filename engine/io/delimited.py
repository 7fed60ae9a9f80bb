"""Delimited text as cells. Arrow parses it; a slower reader names a line at fault."""

import csv
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from matchwright.engine.io.layout import SEPARATORS, RowChoice, chosen_rows, find_layout, records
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
    """`raw` is UTF-8 with plain line ends. Empty rows, and unnamed empty columns, are left out."""
    try:
        raw = chosen_rows(_standard_quotes(raw), path, separators, rows)
        layout = find_layout(raw, path, separators, find_title=rows.header is None)
        separator, skip, header = layout.separator, layout.lines_above, layout.names
        start = 0
        for _ in range(skip):
            start = raw.find(b"\n", start) + 1 or len(raw)
        table = _regular(raw, start, separator, header)
        if table is None:
            table, lines = _row_by_row(raw[start:].decode(), skip, separator, header, path)
        else:
            lines = skip + 1 + np.arange(len(table))
    except csv.Error as error:
        raise DataError(f"{path} is not a regular table ({error}). Check its quotes.") from None
    empty = np.arange(len(table))
    for column in table.columns:
        if len(empty):
            empty = empty[_blank(column.take(empty) if len(empty) < len(table) else column)]
    if len(empty):
        keep = np.delete(np.arange(len(table)), empty)
        table, lines = table.take(keep), lines[keep]
    columns = dict(zip(header, table.columns, strict=True))
    padding = [n for n in header if n.startswith("Unnamed: ") and _blank(columns[n]).all()]
    return Cells({n: own for n, own in columns.items() if n not in padding}, lines, separator)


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
    """The table, if each line is one row of the right length; otherwise None."""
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
    whole = not quoted or len(table) == raw.count(b"\n", start) + (not raw.endswith(b"\n"))
    return table if whole else None


def _row_by_row(
    body: str, skip: int, separator: str, header: list[str], path: object
) -> tuple[Any, Ints]:
    rows, lines, width, physical = [], [], len(header), body.split("\n")
    for first, last, row in records(body, separator):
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
