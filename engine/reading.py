"""Delimited text files as people and spreadsheets write them."""

import codecs
import csv
import io
import itertools
import os
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from matchwright.solvers.errors import DataError, listing

_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>"]
# These mean "missing" only among numbers; among words they may be real categories.
_MISSING_NUMBER = {".", "-", "--", "?", "na", "n.a.", "n/a", "nan", "none", "null", "missing"}
# Older parsers are inexact in the last digit unless asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_FLOAT = r"[+-]?((\d{1,18}(\.\d*)?|\.\d+)([eE][+-]?\d+)?|[Ii]nf(inity)?)"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: str | os.PathLike[str]) -> str:
    """The file's text: UTF-8, or whatever its byte-order mark says."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    remedy = "Save it as UTF-8 text, or read it with pandas and pass the frame."
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"{path} is not UTF-8 text (line {line}). {remedy}") from None
    if "\0" in text:
        raise DataError(f"{path} is binary, or UTF-16 without a byte-order mark. {remedy}")
    text = unicodedata.normalize("NFC", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def read_table(path: str | os.PathLike[str], labels: Collection[str] = ()) -> pd.DataFrame:
    """A CSV or TSV file. The columns in `labels` hold ids, which are never read as decimals."""
    text = read_text(path)
    try:
        separator, skip, header = _layout(text, path)
        body = text.split("\n", skip)[skip] if text.count("\n") >= skip else ""
        _check_widths(body, separator, len(header), skip, path)
        frame = _parse(body, separator, header, labels)
    except (csv.Error, pd.errors.ParserError) as error:
        raise DataError(f"{path} is not a regular table ({error}). Check its quotes.") from None
    padding = [c for c in frame if c.startswith("Unnamed: ") and frame[c].isna().all()]
    return frame.drop(columns=padding)


def _layout(text: str, path: object) -> tuple[str, int, list[str]]:
    """The separator, the number of lines down to the header, and the column names."""

    def records(separator: str) -> list[tuple[int, list[str]]]:
        reader = csv.reader(
            io.StringIO(text[:1_000_000]), delimiter=separator, skipinitialspace=True
        )
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        return list(itertools.islice(((line, row) for line, row in rows if any(row)), 50))

    def evidence(separator: str) -> tuple[int, int]:
        widths = Counter(len(row) for _, row in records(separator) if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    separator = max(",;\t|", key=evidence)
    rows = records(separator)
    if not rows:
        raise DataError(f"{path} is empty. It needs a header line and a row for each unit.")
    filled = sorted(sum(map(bool, row)) for _, row in rows)[len(rows) // 2]
    at = next(k for k, (_, row) in enumerate(rows) if 2 * sum(map(bool, row)) > filled)
    line, names = rows[at]
    if at > 0:
        warnings.warn(f"{path}: the text above line {line} is taken as a title.", stacklevel=4)
    header = [name or f"Unnamed: {k}" for k, name in enumerate(names)]
    if twice := [name for name, count in Counter(header).items() if count > 1]:
        raise DataError(f"{path} has more than one column named {listing(twice)}. Rename one.")
    return separator, line, header


def _check_widths(body: str, separator: str, width: int, skip: int, path: object) -> None:
    """pandas pads a short row and shifts a long one without a word."""
    reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True)
    for row in reader:
        if len(row) != width and "".join(row[width if len(row) > width else 0 :]).strip():
            raise DataError(
                f"{path}, line {skip + reader.line_num}: {len(row)} fields under a header of "
                f"{width}. Mend or remove that line; quote any text that holds {separator!r}."
            )


def _parse(body: str, separator: str, header: list[str], labels: Collection[str]) -> pd.DataFrame:
    def read(as_text: list[str]) -> pd.DataFrame:
        return pd.read_csv(
            io.StringIO(body), sep=separator, names=header, usecols=range(len(header)),
            index_col=False, dtype=dict.fromkeys(as_text, "str"), skipinitialspace=True,
            keep_default_na=False, na_values=_MISSING, low_memory=False, **_EXACT_FLOATS,
        )  # fmt: skip

    if not body.strip():
        return pd.DataFrame(columns=header)
    frame = read([name for name in header if name in labels])
    filled = frame.notna().any(axis=1)
    if not filled.all() or re.search(rf'(^|[{separator}\n" ])0\d', body):
        # Leading zeros and empty rows both change how pandas types a column.
        frame = read(header)[filled].reset_index(drop=True)
    for name in header:
        if frame[name].dtype.kind == "O":
            frame[name] = _typed(frame[name], name in labels, separator != ",")
    return frame


def _typed(column: pd.Series, label: bool, decimal_comma: bool) -> pd.Series:
    """A column of text as numbers or booleans, where all of it reads that way."""
    text = column.astype(object).map(lambda cell: str(cell).strip(), na_action="ignore")
    text = text.mask(text.isin(_MISSING))
    words = pd.Series(text.dropna().unique(), dtype=object)
    if words.empty:
        return text.astype(float)
    if not label and set(words.str.lower()) <= {"true", "false"}:
        return text.str.lower().map({"true": True, "false": False})
    if not label:
        words = words[~words.str.lower().isin(_MISSING_NUMBER)]
    if words.empty or words.str.match(r"[+-]?0\d+$").any():
        return text.infer_objects()
    if words.str.fullmatch(r"-?\d{1,18}").all():
        return text.map(dict(zip(words, map(int, words), strict=True)))
    digits = words.str.replace("\N{MINUS SIGN}", "-")
    # 1,234 alone could be a thousand or a decimal: it stays text, and is refused if used.
    if decimal_comma and not digits.str.fullmatch(r"[+-]?(\d{1,3}|[1-9]\d{0,2},\d{3})").all():
        digits = (
            digits if digits.str.contains(".", regex=False).any() else digits.str.replace(",", ".")
        )
    if label or not digits.str.fullmatch(_FLOAT).all():
        return text.infer_objects()
    return text.map(dict(zip(words, map(float, digits), strict=True)))
