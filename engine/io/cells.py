"""From columns of text to numbers, booleans, dates and labels, where all of a column reads so."""

import warnings
from collections import Counter
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchwright.engine.data.dates import as_times
from matchwright.engine.io.decimal_marks import MarkEvidence, Readings, readings_of
from matchwright.engine.io.delimited import Cells
from matchwright.engine.io.missing_codes import numbers_without, numeric_codes, text_without
from matchwright.engine.io.originals import with_originals
from matchwright.engine.io.patterns import (
    FLOAT,
    PADDED,
    SAMPLE,
    all_match,
    any_match,
    cast,
    without,
)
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
_THOUSANDS = r"[+-]?(0|[1-9]\d{0,2}(\.\d{3})?)"


@dataclass(frozen=True)
class Spelling:
    """How the user says that a file writes its values. None leaves a choice to the file."""

    decimal: str | None = None
    dates: str | None = None
    na: Collection[str] | None = None

    @cached_property
    def missing(self) -> Any:
        return pa.array(["", *(MISSING if self.na is None else self.na)], pa.string())

    @cached_property
    def codes(self) -> list[float]:
        return numeric_codes(self.na or (), self.decimal)


def typed(cells: Cells, labels: Collection[str], spelling: Spelling, path: object) -> pd.DataFrame:
    """Return the cells as a frame, each column in the type that all of its values can be read as.

    The columns in `labels` hold ids or codes, which are never read as decimals or dates.
    """

    def quickly(name: str) -> pd.Series | None:
        return _quick_reading(cells.columns[name], name in labels, spelling)

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        found: dict[str, Any] = dict(
            zip(cells.columns, pool.map(quickly, cells.columns), strict=True)
        )
    undecided: dict[str, Readings] = {}
    for name, raw in cells.columns.items():
        if found[name] is None:
            found[name], readings = _full_reading(name, raw, name in labels, spelling, path)
            if readings:
                undecided[name] = readings
    found = {name: numbers_without(own, spelling.codes) for name, own in found.items()}
    if undecided:
        points = sum(
            own.dtype.kind == "f" and (own[:SAMPLE] % 1 > 0).any() for own in found.values()
        )
        evidence = MarkEvidence(path, cells.separator, spelling.decimal, Counter({".": points}))
        for name, numbers in evidence.settle(undecided).items():
            found[name] = numbers_without(numbers, spelling.codes)
    for name, raw in cells.columns.items():
        if found[name].dtype.kind == "f" and (twins := merged_spellings(raw[:SAMPLE], found[name])):
            warnings.warn(
                f"{path}: {twins[0]} and {twins[1]} in column {name!r} are read as one number. If "
                "they are codes, name the column in ids (--text).",
                stacklevel=4,
            )
    return with_originals(pd.DataFrame(found, copy=False), cells, path)


def _quick_reading(raw: Any, label: bool, spelling: Spelling) -> pd.Series | None:
    """Read a column of plainly written numbers, which most are. Return None for any other."""
    if spelling.decimal == ",":
        return None
    coded = any_match(spelling.missing, FLOAT)
    if not coded and (numbers := _plain_numbers(raw, label)) is not None:
        return numbers
    return _plain_numbers(without(raw, pc.is_in(raw, spelling.missing)), label)


def _full_reading(
    name: str, raw: Any, label: bool, spelling: Spelling, path: object
) -> tuple[pd.Series, Readings | None]:
    """Read a column. If it needs a decimal mark, return its text and its possible readings."""
    raw = pc.utf8_trim_whitespace(raw)
    text = text_without(without(raw, pc.is_in(raw, spelling.missing)), spelling.codes, label)
    values = text
    sample = text.drop_null()[:SAMPLE]
    marks = pa.array(_MISSING_NUMBER)
    words = not any_match(sample, r".*\d.*")
    words = words and not pc.any(pc.is_in(pc.utf8_lower(sample), marks)).as_py()
    if not label and spelling.na is None and not words:
        values = without(text, pc.is_in(pc.utf8_lower(text), marks))
    column = _one_reading(text, values, label, spelling.dates)
    readings = None
    if column is None:
        column = text.to_pandas()
        readings = None if label else readings_of(values, spelling.decimal)
    if spelling.na is None:
        _doubt_gaps(name, raw, text, values, bool(readings) or column.dtype.kind in "if", path)
    return column, readings


def _plain_numbers(text: Any, label: bool) -> pd.Series | None:
    """Read plain whole numbers, or decimals whose point cannot mark thousands; else None."""
    if text.null_count == len(text):
        return None
    if (whole := cast(text, pa.int64())) is not None:
        single = pc.max(pc.binary_length(text)).as_py() == 1
        if not single and not pc.all(pc.equal(pc.cast(whole, pa.string()), text)).as_py():
            return None
        long = whole.null_count and max(map(abs, pc.min_max(whole).as_py().values())) > 2**53
        return whole.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get if long else None)
    sample = text[:SAMPLE]
    if (
        label
        or not all_match(sample, FLOAT)
        or all_match(sample, _THOUSANDS)
        or all_match(sample, r"[+-]?\d+")
    ):
        return None
    if any_match(sample, PADDED) or (numbers := cast(text, pa.float64())) is None:
        return None
    return numbers.to_pandas()


def _one_reading(text: Any, values: Any, label: bool, dates: str | None) -> pd.Series | None:
    """Read a column whose meaning does not depend on the decimal mark, or return None.

    `values` is `text` without the words that mean missing among numbers.
    """
    if text.null_count == len(text):
        return pd.Series(np.full(len(text), np.nan))
    if values.null_count == len(values):
        return None
    if all_match(values, r"-?(0|[1-9]\d*)") or (
        not label and all_match(values, r"[+-]?(0|[1-9]\d*)")
    ):
        whole = _plain_numbers(pc.replace_substring_regex(values, r"^\+|^-(0)$", r"\1"), label)
        if whole is not None or label:
            return whole
    if label:
        return None
    if all_match(text, "(?i:true|false)"):
        return pc.equal(pc.utf8_lower(text), "true").to_pandas().fillna(np.nan)
    return as_times(values, dates, strict=False)


def _doubt_gaps(name: str, raw: Any, text: Any, values: Any, numeric: bool, path: object) -> None:
    """Warn if a value read as missing may be real, as the region NA or a count of None is."""
    if values.null_count == 0 or text.null_count == len(text):
        return
    if numeric:
        doubtful = "(?i:none)"
    elif all_match(text, "[A-Z][A-Za-z]{1,4}[A-Z]|[A-Z]{2}"):
        doubtful = "NA"
    else:
        return
    words = pc.unique(raw.filter(pc.match_substring_regex(raw, f"^{doubtful}$")))
    if len(words):
        warnings.warn(
            f"{path}: {listing(words.to_pylist())} in column {name!r} is read as missing. If it is "
            "a value, list the spellings that do mean missing with na (--na).",
            stacklevel=6,
        )


def merged_spellings(text: Any, numbers: pd.Series) -> list[str]:
    """Return two spellings of one number, such as 250.0 and 250.00, if the column has any."""
    both = pd.DataFrame(
        {"text": pc.utf8_trim_whitespace(text).to_pandas(), "value": numbers[: len(text)]}
    )
    both = both.dropna().drop_duplicates()
    both = both[both["text"].str.contains(".", regex=False)]
    twins = both[both["value"].duplicated(keep=False)].sort_values("value")
    return twins["text"].tolist()[:2]
