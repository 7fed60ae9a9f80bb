"""From columns of text to numbers, booleans, dates and labels, where all of a column reads so."""

import warnings
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchwright.engine.data.dates import as_times
from matchwright.engine.io.delimited import Cells
from matchwright.solvers.errors import listing

MISSING = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>")
# These mean "missing" only among numbers and dates; among words they may be real categories.
_MISSING_NUMBER = [
    ".",
    "-",
    "--",
    "?",
    "na",
    "n.a.",
    "n/a",
    "nan",
    "nat",
    "none",
    "null",
    "missing",
]
_FLOAT = r"[+-]?((\d{1,18}(\.\d*)?|\.\d+)([eE][+-]?\d+)?|[Ii]nf(inity)?)"
_PADDED, _THOUSANDS = r"[+-]?0\d+", r"[+-]?(0|[1-9]\d{0,2}(\.\d{3})?)"
_SPACES = "\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
# So many cells settle which quick reading is worth trying.
_SAMPLE = 2000


def typed(
    cells: Cells, labels: Collection[str], decimal: str | None, dates: str | None,
    na: Collection[str] | None, path: object,
) -> pd.DataFrame:  # fmt: skip
    """The columns in `labels` hold ids or codes, which are never read as decimals or dates."""
    readings: dict[str, dict[str, Any]] = {}
    missing = pa.array(["", *(MISSING if na is None else na)], pa.string())
    quick = decimal != "," and not _all_or_any(pc.any, missing, _FLOAT)

    def plain(name: str) -> pd.Series | None:
        raw = cells.columns[name]
        if (numbers := _plain_numbers(raw, name in labels)) is None and name not in labels:
            numbers = _plain_numbers(_without(raw, pc.is_in(raw, missing)), False)
        return numbers

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        found: dict[str, Any] = dict(
            zip(
                cells.columns,
                pool.map(plain if quick else lambda _: None, cells.columns),
                strict=True,
            )
        )
    for name, raw in cells.columns.items():
        if found[name] is not None:
            continue
        text = _without(raw := pc.utf8_trim_whitespace(raw), pc.is_in(raw, missing))
        values = text
        sample, marks = text.drop_null()[:_SAMPLE], pa.array(_MISSING_NUMBER)
        words = not _all_or_any(pc.any, sample, r".*\d.*")
        words = words and not pc.any(pc.is_in(pc.utf8_lower(sample), marks)).as_py()
        if name not in labels and na is None and not words:
            values = _without(text, pc.is_in(pc.utf8_lower(text), marks))
        found[name] = _one_reading(text, values, name in labels, dates)
        if found[name] is None and name not in labels and (ways := _decimals(values, decimal)):
            readings[name] = ways
        if found[name] is None:
            found[name] = text.to_pandas()
        if na is None:
            _doubt_gaps(
                name, raw, text, values, name in readings or found[name].dtype.kind in "if", path
            )
    _settle_marks(found, readings, cells)
    for name, raw in cells.columns.items():
        if found[name].dtype.kind == "f" and (
            twins := merged_spellings(raw[:_SAMPLE], found[name])
        ):
            warnings.warn(
                f"{path}: {twins[0]} and {twins[1]} in column {name!r} are read as one number. If "
                "they are codes, name the column in ids (--text).",
                stacklevel=4,
            )
    return pd.DataFrame(found, copy=False)


def _all_or_any(how: Any, text: Any, pattern: str) -> bool:
    return bool(how(pc.match_substring_regex(text, f"^(?:{pattern})$"), min_count=0).as_py())


def _all(text: Any, pattern: str) -> bool:
    return _all_or_any(pc.all, text[:_SAMPLE], pattern) and _all_or_any(pc.all, text, pattern)


def _without(text: Any, mask: Any) -> Any:
    return pc.if_else(mask, pa.scalar(None, pa.string()), text) if pc.any(mask).as_py() else text


def _cast(text: Any, kind: Any) -> Any:
    try:
        pc.cast(text[:_SAMPLE], kind)
        return pc.cast(text, kind)
    except pa.ArrowInvalid:
        return None


def _plain_numbers(text: Any, label: bool) -> pd.Series | None:
    """Whole numbers written in the usual way, or decimals with a point that is no grouping."""
    if text.null_count == len(text):
        return None
    if (whole := _cast(text, pa.int64())) is not None:
        single = pc.max(pc.binary_length(text)).as_py() == 1
        if not single and not pc.all(pc.equal(pc.cast(whole, pa.string()), text)).as_py():
            return None
        long = whole.null_count and max(map(abs, pc.min_max(whole).as_py().values())) > 2**53
        return whole.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get if long else None)
    sample = text[:_SAMPLE]
    if label or not _all(sample, _FLOAT) or _all(sample, _THOUSANDS) or _all(sample, r"[+-]?\d+"):
        return None
    if _all_or_any(pc.any, sample, _PADDED) or (numbers := _cast(text, pa.float64())) is None:
        return None
    return numbers.to_pandas()


def _one_reading(text: Any, values: Any, label: bool, dates: str | None) -> pd.Series | None:
    """What needs no decimal mark. `values` is `text` without what is missing among numbers."""
    if text.null_count == len(text):
        return pd.Series(np.full(len(text), np.nan))
    if values.null_count == len(values):
        return None
    if _all(values, r"-?(0|[1-9]\d*)") or (not label and _all(values, r"[+-]?(0|[1-9]\d*)")):
        whole = _plain_numbers(pc.replace_substring_regex(values, r"^\+|^-(0)$", r"\1"), label)
        if whole is not None or label:
            return whole
    if label:
        return None
    if _all(text, "(?i:true|false)"):
        return pc.equal(pc.utf8_lower(text), "true").to_pandas().fillna(np.nan)
    return as_times(values, dates, strict=False)


def _decimals(values: Any, decimal: str | None) -> dict[str, Any]:
    """The column as numbers under each decimal mark that fits it."""
    digits, ways = pc.replace_substring(values, "\N{MINUS SIGN}", "-"), {}
    for mark in decimal or ".,":
        grouping = f"[{'.' if mark == ',' else ','}' {_SPACES}]"
        grouped = rf"[+-]?[1-9]\d{{0,2}}({grouping}\d{{3}})+([{mark}]\d*)?"
        plain = _FLOAT.replace(r"\.", f"[{mark}]")
        if values.null_count < len(values) and _all(digits, f"{grouped}|{plain}"):
            bare = pc.replace_substring(pc.replace_substring_regex(digits, grouping, ""), ",", ".")
            if (numbers := _cast(bare, pa.float64())) is not None:
                ways[mark] = numbers.to_pandas()
    return {} if not ways or _all_or_any(pc.any, digits, _PADDED) else ways


def _settle_marks(found: dict[str, Any], readings: dict[str, dict[str, Any]], cells: Cells) -> None:
    """A column such as 1,234 reads either way. It follows the others, or else stays text."""
    marks = {mark for ways in readings.values() if len(ways) == 1 for mark in ways}
    if any(own.dtype.kind == "f" and (own[:_SAMPLE] % 1 > 0).any() for own in found.values()):
        marks.add(".")
    for name, ways in readings.items():
        text = pc.utf8_trim_whitespace(cells.columns[name])
        # Decimals seldom have three places each, but for some large whole numbers with none.
        bare = r"[+-]?[1-9]\d\d" if cells.separator == "," else r"[+-]?[1-9]\d+"
        if len(ways) == 1 or ways["."].equals(ways[","]):
            found[name] = next(iter(ways.values()))
        elif len(marks) == 1:
            found[name] = ways[next(iter(marks))]
        elif not marks and not _all_or_any(pc.any, text, f".*,.*|{bare}"):
            found[name] = ways["."]


def _doubt_gaps(name: str, raw: Any, text: Any, values: Any, numeric: bool, path: object) -> None:
    """The region NA, and a count of None, are no gaps."""
    if values.null_count == 0 or text.null_count == len(text):
        return
    doubtful = (
        "(?i:none)" if numeric else "NA" if _all(text, "[A-Z][A-Za-z]{1,4}[A-Z]|[A-Z]{2}") else None
    )
    if doubtful and len(
        words := pc.unique(raw.filter(pc.match_substring_regex(raw, f"^{doubtful}$")))
    ):
        warnings.warn(
            f"{path}: {listing(words.to_pylist())} in column {name!r} is read as missing. If it is "
            "a value, list the spellings that do mean missing with na (--na).",
            stacklevel=5,
        )


def merged_spellings(text: Any, numbers: pd.Series) -> list[str]:
    """Two ways in which one number is written, such as 250.0 and 250.00, if there are any."""
    both = pd.DataFrame(
        {"text": pc.utf8_trim_whitespace(text).to_pandas(), "value": numbers[: len(text)]}
    )
    both = both.dropna().drop_duplicates()
    both = both[both["text"].str.contains(".", regex=False)]
    twins = both[both["value"].duplicated(keep=False)].sort_values("value")
    return twins["text"].tolist()[:2]
