"""Where the table lies in delimited text: its separator, its header, and rows that hold no data."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

from matchwright.solvers.errors import DataError, SpecError, listing

SEPARATORS = ",;\t|"
_SAMPLE_BYTES = 1_000_000
_SAMPLE_ROWS = 50
_MOST_COLUMNS = 100_000
_MOST_TITLE_ROWS = 10
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[.,]?\d[\d.,:/\- ]*([eE][-+]?\d+)?")
_GAP = re.compile(r"(?i)\W*|#?n\W?a\W?|nan|null|none|missing|<na>")
# Qualtrics fills these columns itself, with dates and numbers.
_QUALTRICS = {"StartDate", "EndDate", "RecordedDate", "Progress", "Duration (in seconds)"}


class TextRow(NamedTuple):
    """A row, with the numbers of its first and last line."""

    first: int
    last: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]
    lines_above: int
    """The number of lines before the data."""


@dataclass(frozen=True)
class RowChoice:
    """The rows that the user named, numbered from 1 as a spreadsheet shows them."""

    header: int | None = None
    skipped: frozenset[int] = frozenset()

    @staticmethod
    def checked(header_row: Any, skip_rows: Any) -> "RowChoice":
        if header_row is not None and not _is_row_number(header_row):
            raise SpecError(
                f"header_row must be a row's number, counted from 1, not {header_row!r}."
            )
        skip_rows = () if skip_rows is None else skip_rows
        listed = isinstance(skip_rows, list | tuple | set | frozenset | range)
        if not listed or not all(map(_is_row_number, skip_rows)):
            raise SpecError(
                "skip_rows must list the numbers of rows, counted from 1, such as [2, 3], not "
                f"{skip_rows!r}. To skip all that is above the header, set header_row."
            )
        if header_row in skip_rows:
            raise SpecError(f"Row {header_row} is both the header_row and in skip_rows.")
        return RowChoice(header_row, frozenset(skip_rows))


def _is_row_number(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def text_rows(text: str, separator: str) -> Iterator[TextRow]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    last = 0
    for cells in reader:
        yield TextRow(last + 1, reader.line_num, cells)
        last = reader.line_num


def chosen_rows(raw: bytes, path: object, separators: str, choice: RowChoice) -> bytes:
    """Empty the rows that the user leaves out, so that all lines keep their numbers."""
    header = choice.header or 0
    furthest = max(header, *choice.skipped, 0)
    if not furthest:
        return raw
    separator = _separator(_sample(raw.split(b"\n", max(header - 1, 0))[-1]), separators)
    lines = raw.split(b"\n")
    count = 0
    for count, row in enumerate(text_rows(raw.decode(), separator), start=1):
        if count == header and not "".join(row.cells).strip():
            raise DataError(f"Row {header} of {path} is empty, so it cannot be the header_row.")
        if count < header or count in choice.skipped:
            lines[row.first - 1 : row.last] = [b""] * (row.last - row.first + 1)
        if count == furthest:
            return b"\n".join(lines)
    raise DataError(
        f"{path} has {count:,} rows, so no row {furthest:,}. Check header_row and skip_rows."
    )


def find_layout(raw: bytes, path: object, separators: str, find_title: bool) -> Layout:
    """Find the header. Each row with text that is passed over is reported in a warning."""
    text = _sample(raw)
    separator = _separator(text, separators)
    if not (rows := _first_rows(text, separator)):
        raise DataError(f"{path} is empty. It needs a header line and a row for each unit.")
    at = _header_position(rows) if find_title else 0
    header = rows[at]
    if at > 0:
        warnings.warn(
            f"{path}: the text above line {header.first} is taken as a title ({_opening(rows[0])})."
            " If that is wrong, set header_row (--header-row).",
            stacklevel=5,
        )
    extra = _qualtrics_rows(header, rows[at + 1 :])
    if extra:
        skipped = " and ".join(f"line {row.first} ({_opening(row)})" for row in extra)
        warnings.warn(
            f"{path}: Qualtrics' extra header is skipped: {skipped}. To do so without this "
            "warning, set skip_rows (--skip-rows).",
            stacklevel=5,
        )
    names = header.cells
    body = [row.cells for row in rows[at + 1 + len(extra) :]]
    if _has_row_names(names, body):
        names = ["", *names]
        quoted = text.split("\n")[header.first - 1].startswith('"')
        if not quoted and [row[0] for row in body[:2]] != ["1", "2"]:
            message = f"{path} has one heading too few, so its first column is taken for row names."
            warnings.warn(message, stacklevel=5)
    return Layout(separator, _column_names(names, path), rows[at + len(extra)].last)


def _sample(raw: bytes) -> str:
    return raw[: max(_SAMPLE_BYTES, 3 * raw.find(b"\n"))].decode(errors="ignore")


def _first_rows(text: str, separator: str) -> list[TextRow]:
    """Return the first rows that are not empty, with their cells trimmed."""
    rows = (
        row._replace(cells=[cell.strip() for cell in row.cells])
        for row in text_rows(text, separator)
    )
    return list(itertools.islice((row for row in rows if any(row.cells)), _SAMPLE_ROWS))


def _separator(text: str, separators: str) -> str:
    """Choose the separator under which most rows have the same number of cells."""

    def evidence(separator: str) -> tuple[int, int]:
        try:
            widths = Counter(len(row.cells) for row in _first_rows(text, separator))
        except csv.Error:
            return 0, 0
        return max(((count, width) for width, count in widths.items() if width > 1), default=(0, 0))

    best = max(separators, key=evidence)
    if len(separators) == 1:
        return best
    count, width = evidence(best)
    spaced_count, spaced_width = evidence(" ")
    if spaced_width <= width:
        return best
    # Spaces separate only if every row agrees, which those within a column of text do not.
    spaced = _first_rows(text, " ")
    if spaced_count >= max(len(spaced) - 1, count + 1) and len(spaced[0].cells) > 1:
        return " "
    return best


def _filled(row: TextRow) -> int:
    return sum(map(bool, row.cells))


def _header_position(rows: list[TextRow]) -> int:
    """Return the first row that is mostly filled, unless it is a title above a better header."""
    usual = sorted(map(_filled, rows))[len(rows) // 2]
    best = next(k for k, row in enumerate(rows) if 2 * _filled(row) > usual)
    for at in range(best + 1, min(best + _MOST_TITLE_ROWS, len(rows) - 1)):
        if not _is_title(rows[at - 1], rows[at:]):
            break
        if _heads(rows[at], rows[at + 1 :]):
            best = at
    return best


def _is_title(row: TextRow, below: list[TextRow]) -> bool:
    """Return whether a row fails as a header: it does not fit the table, or is "Study:", "ABC"."""
    if any(cell.endswith(":") for cell in row.cells[:1]):
        return True
    widest = max(map(_filled, below))
    # Row names have no heading, so a header may lack one cell, its first.
    row_names = _filled(row) == widest - 1 and (len(row.cells) < widest or not row.cells[0])
    set_apart = below[0].first > row.last + 1
    has_number = any(_NUMBER.fullmatch(cell) for cell in row.cells)
    if _filled(row) < widest and (has_number or not row_names):
        return True
    return set_apart and (has_number or _filled(row) != widest or ": " in row.cells[0])


def _heads(row: TextRow, body: list[TextRow]) -> bool:
    """Return whether a row has distinct names for all columns, and words above their numbers."""
    names = [cell for cell in row.cells if cell]
    if len(set(names)) < len(names) or len(names) < max(map(_filled, body)) - 1:
        return False
    if any(_NUMBER.fullmatch(name) for name in names):
        return False
    above_numbers = []
    for k, name in enumerate(row.cells):
        column = [own.cells[k] for own in body if k < len(own.cells) and own.cells[k]]
        if name and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in column) > len(column):
            above_numbers.append(name)
    return bool(above_numbers) and not any(_GAP.fullmatch(name) for name in above_numbers)


def _qualtrics_rows(header: TextRow, below: list[TextRow]) -> list[TextRow]:
    """Return the row of questions and the row of import ids. A workbook has only the first."""
    for count, row in enumerate(below[:2], start=1):
        if all(re.match(r"""\{["']ImportId["']""", cell) for cell in row.cells if cell):
            return below[:count]
    if not below:
        return []
    under = dict(zip(header.cells, below[0].cells, strict=False))
    own = [under[name] for name in _QUALTRICS & set(under)]
    worded = len(own) >= 3 and not any(re.search(r"\d", c) or _GAP.fullmatch(c) for c in own)
    labelled = under.get("ResponseId") == "Response ID" or under.get("V1") == "ResponseID"
    return below[:1] if worded or labelled else []


def _opening(row: TextRow) -> str:
    text = ", ".join(cell for cell in row.cells if cell)
    return repr(text if len(text) <= 40 else f"{text[:37]}...")


def _has_row_names(names: list[str], body: list[list[str]]) -> bool:
    """R writes no heading above its row names."""
    longer = {len(row) for row in body} == {len(names) + 1} and any(row[-1] for row in body)
    return longer and len({row[0] for row in body}) == len(body) > 1


def _column_names(headings: list[str], path: object) -> list[str]:
    names = [name or f"Unnamed: {k}" for k, name in enumerate(headings)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"{path} has more than one column named {listing(twice)}. Rename one; or, if another "
            "row is the header, set header_row (--header-row)."
        )
    if len(names) > _MOST_COLUMNS:
        raise DataError(f"{path} has over {_MOST_COLUMNS:,} columns. Keep those that you need.")
    return names
