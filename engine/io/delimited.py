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

from matchwright.engine.data.columns import ISO_DATE
from matchwright.solvers.errors import DataError, SpecError, listing

_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>"]
# These mean "missing" only among numbers; among words they may be real categories.
_MISSING_NUMBER = {".", "-", "--", "?", "na", "n.a.", "n/a", "nan", "none", "null", "missing"}
# Older parsers are inexact in the last digit unless asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_FLOAT = r"[+-]?((\d{1,18}(\.\d*)?|\.\d+)([eE][+-]?\d+)?|[Ii]nf(inity)?)"
_MARKS = [
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The file's text. Without a mark or an `encoding` it is UTF-8, or else Windows-1252."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    odd, even = raw[1:400:2].count(0), raw[:400:2].count(0)
    if marked is None and max(odd, even) > len(raw[:400]) // 3 and not min(odd, even):
        marked = "utf-16-le" if odd else "utf-16-be"
    known = encoding or marked
    if known is None and (b"\0" in raw or raw.startswith(b"PK\3\4")):
        raise DataError(f"{path} is not text. Give it the suffix of its format, or save it as CSV.")
    try:
        text = raw.decode(known or "utf-8")
    except (LookupError, TypeError):
        raise SpecError(f"There is no encoding {encoding!r}. Use one such as 'cp1250'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if known:
            raise DataError(
                f"{path} is not {known} text (line {line}). Save it as UTF-8."
            ) from None
        # Five bytes have no meaning in Windows-1252; they keep their own, so that no labels merge.
        table = "".join(bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(256))
        text = codecs.charmap_decode(raw, "strict", table)[0]
        near = text[max(error.start - 15, 0) : error.start + 15].split("\n")
        warnings.warn(
            f"{path} is not UTF-8, and is read as Windows-1252: line {line} has "
            f"{next(part for part in near if not part.isascii()).strip()!r}. If that is wrong, "
            "save it as UTF-8 or name its encoding.",
            stacklevel=4,
        )
    if "\0" in text:
        raise DataError(f"{path} is not text. Give it the suffix of its format, or save it as CSV.")
    text = unicodedata.normalize("NFC", text.lstrip("\N{BYTE ORDER MARK}"))
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def parse_table(
    text: str, path: object, labels: Collection[str], decimal: str | None, separators: str = ",;\t|"
) -> pd.DataFrame:
    """The columns in `labels` hold ids, which are never read as decimals or dates."""
    try:
        separator, skip, header = _layout(text, path, separators)
        body = text.split("\n", skip)[skip] if text.count("\n") >= skip else ""
        _check_widths(body, separator, len(header), skip, path)
        frame = _parse(body, separator, header, labels, decimal)
    except (csv.Error, pd.errors.ParserError) as error:
        raise DataError(f"{path} is not a regular table ({error}). Check its quotes.") from None
    padding = [c for c in frame if c.startswith("Unnamed: ") and frame[c].isna().all()]
    return frame.drop(columns=padding)


def _layout(text: str, path: object, separators: str) -> tuple[str, int, list[str]]:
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

    separator = max(separators, key=evidence)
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


def _parse(
    body: str, separator: str, header: list[str], labels: Collection[str], decimal: str | None
) -> pd.DataFrame:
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
    # With a point for thousands, 1.234 is no decimal; commas elsewhere in the file may show that.
    commas = decimal == "," or (separator != "," and re.search(r"\d,\d", body) is not None)
    if commas or not filled.all() or re.search(rf'(^|[{separator}\n" ])0\d', body):
        # Leading zeros and empty rows both change how pandas types a column.
        frame = read(header)[filled].reset_index(drop=True)
    for name in header:
        if frame[name].dtype.kind == "O":
            frame[name] = _typed(frame[name], name in labels)
    _read_decimals(frame, [name for name in header if name not in labels], decimal)
    return frame


def _typed(column: pd.Series, label: bool) -> pd.Series:
    """A column of text as whole numbers, booleans or dates, where all of it reads that way."""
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
    if not label and words.str.fullmatch(ISO_DATE).all():
        dates = pd.to_datetime(text.where(text.isin(words)), format="ISO8601", errors="coerce")
        if dates.count() == text.isin(words).sum():
            return dates
    return text.infer_objects()


def _read_decimals(frame: pd.DataFrame, names: list[str], decimal: str | None) -> None:
    """Convert the columns of text that are numbers with a decimal point, or with a comma.

    A column such as 1,234 reads either way. It follows the others, or else stays text, to be
    refused if it is used.
    """
    readings: dict[str, dict[str, dict[str, float]]] = {}
    for name in (name for name in names if pd.api.types.infer_dtype(frame[name]) == "string"):
        words = pd.Series(frame[name].dropna().unique(), dtype=object)
        words = words[~words.str.lower().isin(_MISSING_NUMBER)]
        digits = words.str.replace("\N{MINUS SIGN}", "-")
        if words.empty or digits.str.match(r"[+-]?0\d+$").any():
            continue
        for mark in decimal or ".,":
            grouping = rf"[{'.' if mark == ',' else ','}'\s\N{{RIGHT SINGLE QUOTATION MARK}}]"
            grouped = digits.str.fullmatch(
                rf"[+-]?[1-9]\d{{0,2}}({grouping}\d{{3}})+([{mark}]\d*)?"
            )
            plain = digits.mask(grouped, digits.str.replace(grouping, "", regex=True))
            if plain.str.fullmatch(_FLOAT.replace(r"\.", f"[{mark}]")).all():
                values = map(float, plain.str.replace(",", "."))
                readings.setdefault(name, {})[mark] = dict(zip(words, values, strict=True))
    marks = {mark for ways in readings.values() if len(ways) == 1 for mark in ways}
    marks |= (
        {"."}
        if any(frame[name].dtype.kind == "f" and (frame[name] % 1 > 0).any() for name in names)
        else set()
    )
    for name, ways in readings.items():
        if len(ways) == 1 or ways["."] == ways[","]:
            frame[name] = frame[name].map(next(iter(ways.values()))).astype(float)
        elif len(marks) == 1 or (not marks and not any("," in word for word in ways["."])):
            frame[name] = frame[name].map(ways[next(iter(marks), ".")]).astype(float)
