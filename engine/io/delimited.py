"""Delimited text as cells. Arrow parses it; this finds the layout, and names a line at fault."""

import csv
import io
import itertools
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import DataError, listing

SEPARATORS = ",;\t|"
_SAMPLE_BYTES, _SAMPLE_ROWS, _MOST_COLUMNS = 1_000_000, 50, 100_000


@dataclass(frozen=True)
class Cells:
    """Columns of text by name, and the line on which each row begins."""

    columns: dict[str, Any]
    lines: Ints
    separator: str


def split_cells(raw: bytes, path: object, separators: str = SEPARATORS) -> Cells:
    """`raw` is UTF-8 with plain line ends. Empty rows, and unnamed empty columns, are left out."""
    try:
        separator, skip, header = _layout(raw, path, separators)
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


def _records(text: str, separator: str) -> Iterator[tuple[int, int, list[str]]]:
    """Each row, after the numbers of its first and last line."""
    reader, last = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 0
    for row in reader:
        first, last = last + 1, reader.line_num
        yield first, last, row


def _layout(raw: bytes, path: object, separators: str) -> tuple[str, int, list[str]]:
    """The separator, the number of lines down to the header, and the column names."""
    text = raw[: max(_SAMPLE_BYTES, 3 * raw.find(b"\n"))].decode(errors="ignore")

    def records(separator: str) -> list[tuple[int, list[str]]]:
        rows = (
            (line, [cell.strip() for cell in row]) for _, line, row in _records(text, separator)
        )
        return list(itertools.islice(((line, row) for line, row in rows if any(row)), _SAMPLE_ROWS))

    def evidence(separator: str) -> tuple[int, int]:
        try:
            widths = Counter(len(row) for _, row in records(separator) if len(row) > 1)
        except csv.Error:
            return 0, 0
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    separator = max(separators, key=evidence)
    # Spaces separate only if every row agrees, which those within a column of text do not.
    spaced = len(separators) > 1 and evidence(separator)[1] < evidence(" ")[1]
    if spaced and evidence(" ")[0] >= max(len(records(" ")) - 1, evidence(separator)[0] + 1):
        separator = " " if len(records(" ")[0][1]) > 1 else separator
    if not (rows := records(separator)):
        raise DataError(f"{path} is empty. It needs a header line and a row for each unit.")
    filled = sorted(sum(map(bool, row)) for _, row in rows)[len(rows) // 2]
    at = next(k for k, (_, row) in enumerate(rows) if 2 * sum(map(bool, row)) > filled)
    (line, names), body = rows[at], [row for _, row in rows[at + 1 :]]
    if at > 0:
        warnings.warn(f"{path}: the text above line {line} is taken as a title.", stacklevel=5)
    # R writes no heading above its row names.
    longer = {len(row) for row in body} == {len(names) + 1} and any(row[-1] for row in body)
    if longer and len({row[0] for row in body}) == len(body) > 1:
        names = ["", *names]
        if text.split("\n")[line - 1][:1] != '"' and [r[0] for r in body[:2]] != ["1", "2"]:
            message = f"{path} has one heading too few, so its first column is taken for row names."
            warnings.warn(message, stacklevel=5)
    header = [name or f"Unnamed: {k}" for k, name in enumerate(names)]
    if twice := [name for name, count in Counter(header).items() if count > 1]:
        raise DataError(f"{path} has more than one column named {listing(twice)}. Rename one.")
    if len(header) > _MOST_COLUMNS:
        raise DataError(f"{path} has over {_MOST_COLUMNS:,} columns. Keep those that you need.")
    return separator, line, header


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
    for first, last, row in _records(body, separator):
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
                f"or remove that line; quote any text that holds {separator!r}."
            )
        if len(row) >= width:
            rows.append(row)
            lines.append(skip + first)
    columns = [pa.array([row[k] for row in rows], pa.string()) for k in range(width)]
    return pa.table(columns, names=header), np.array(lines, dtype=np.int64)
