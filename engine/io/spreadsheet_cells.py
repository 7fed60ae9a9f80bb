"""Between the typed cells of a spreadsheet and text, without changing what a cell says."""

import datetime as dt
import re
from collections.abc import Callable
from typing import Any

import pandas as pd

# A sheet is read by way of text. This goes before a text cell that would pass for a number or a
# time, as an apostrophe does in Excel. It is white space, which reading a column ignores.
_TEXT_MARK = "\N{HAIR SPACE}"
_DAY = r"\d{4}-\d\d-\d\d"
_CLOCK = r"(?:[01]\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d{1,6})?)?"
_NUMBER = r"-?(?:0|[1-9]\d*)(?:[.,]\d+)?(?:[eE][+-]\d+)?"
_PLAIN_NUMBER = re.compile(_NUMBER.replace("[.,]", r"\."))
_GROUPED = re.compile(r"-?[1-9]\d{0,2}(?:[.,'\s\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+([.,]\d+)?")
# Excel keeps 15 digits of a number.
LONGEST_INTEGER = 1e15


class FixedDecimals(float):
    """A number that a spreadsheet is to show with so many decimal places, such as 12.50."""

    places: int


def _number(text: str) -> float:
    return float(text.replace(",", "."))


_PARSERS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "number": (_NUMBER, _number),
    "date": (_DAY, dt.date.fromisoformat),
    "moment": (f"{_DAY}[T ]{_CLOCK}", dt.datetime.fromisoformat),
    "time": (_CLOCK, dt.time.fromisoformat),
    "duration": (r"-?\d+ days, [\d:.]+", pd.Timedelta),
    "boolean": ("TRUE|FALSE", lambda text: text == "TRUE"),
}
_TYPED = re.compile("|".join(f"(?P<{kind}>{own[0]})" for kind, own in _PARSERS.items()), re.ASCII)


def spelled(cell: Any, decimal: str | None) -> str:
    """Return a workbook's cell as text, from which `workbook_cell` recovers it."""
    if isinstance(cell, str):
        return _TEXT_MARK + cell if cell[:1].isspace() or _TYPED.fullmatch(cell) else cell
    if isinstance(cell, dt.timedelta):
        return f"{cell.days} days, {cell - dt.timedelta(cell.days)}"
    text = shown(cell)
    if isinstance(cell, float):
        if text[-4:-3] == ".":
            text += "0"  # a fourth decimal keeps 1.234 from being taken for thousands
        return text.replace(".", decimal or ".")
    return text


def workbook_cell(text: str) -> Any:
    """Return the cell that `spelled` wrote as this text, or None for an empty one."""
    return text[1:] if text.startswith(_TEXT_MARK) else _parsed(text)


def _parsed(text: str) -> Any:
    if (match := _TYPED.fullmatch(text)) is None:
        return text or None
    try:
        return _PARSERS[str(match.lastgroup)][1](text)
    except ValueError:  # such as 2023-02-31
        return text


def shown(cell: Any) -> str:
    """Return a workbook's cell as it is written in a CSV file."""
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e18:
        return str(int(cell))
    if isinstance(cell, dt.timedelta) and cell >= dt.timedelta(0):
        hours, rest = divmod(cell, dt.timedelta(hours=1))
        return f"{hours}:{(dt.datetime.min + rest).time().isoformat()[3:]}"
    return str(cell)


def text_file_cells(texts: list[str], values: pd.Series) -> list[Any]:
    """Return cells for a spreadsheet from a text file's column, which was read as `values`.

    The column gets the type that it was read with only if no cell would then say something else.
    Marks of missing values are kept.
    """
    as_text: list[Any] = [text or None for text in texts]
    present = values.notna().tolist()
    filled = [text.strip() for text, known in zip(texts, present, strict=True) if known]
    if values.dtype.kind in "iuf":
        cells = _numbers(filled, values.dropna().tolist())
    else:
        cells = _times_or_booleans(filled)
    if cells is None:
        return as_text
    rest = iter(cells)
    return [
        next(rest) if known else _missing_mark(text)
        for text, known in zip(texts, present, strict=True)
    ]


def _missing_mark(text: str) -> Any:
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else text or None


def _times_or_booleans(texts: list[str]) -> list[Any] | None:
    cells = [_parsed(text) for text in texts]
    return cells if all(isinstance(cell, dt.date | dt.time | bool) for cell in cells) else None


def _numbers(texts: list[str], values: list[float]) -> list[Any] | None:
    """Return None if a plus sign, a long integer or a final zero shows that these are codes."""
    fractions = [_fraction(text, value) for text, value in zip(texts, values, strict=True)]
    if None in fractions:
        return None
    digits = [fraction for fraction in fractions if fraction]
    if not any(fraction.endswith("0") and fraction != "0" for fraction in digits):
        return values
    # Final zeros are a format, as in 12.50 beside 3.25, if they only pad to a common length.
    if len({len(own or "") for own in fractions}) > 1 or all(d.endswith("0") for d in digits):
        return None
    fixed = [FixedDecimals(value) for value in values]
    for cell in fixed:
        cell.places = len(digits[0])
    return fixed


def _fraction(text: str, value: float) -> str | None:
    """Return the digits after a number's decimal mark, or None if it is not plainly a number."""
    if not (re.fullmatch(_NUMBER, text) or _GROUPED.fullmatch(text)):
        return None
    if "e" in text.lower():
        return ""
    digits = re.sub(r"\D", "", text)
    if abs(value) >= LONGEST_INTEGER:
        return None
    # What follows the whole part is the fraction, whichever marks the file uses.
    return digits[len(str(int(abs(value)))) :]
