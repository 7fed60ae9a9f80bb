"""Dates, times of day and durations that are written as text."""

import re
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchwright.solvers.errors import DataError, listing

ORDERS = ("dmy", "mdy", "ymd")
_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?"
_CLOCK = r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-6]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
_ZONE = r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?"
_DAY = r"\d+[-/. ]+\d+[-/. ]+\d+|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|.*?[a-z]{3}.*?\d"
_MOMENT = rf"(?i)^(?P<day>{_DAY})\.?(?:(?:t|:|_|,?\s+(?:at\s+)?){_CLOCK}{_ZONE})?$"
_SPAN = rf"(?i)^(?:(?P<days>-?\d+) days?,? ?\+?)?(?:{_CLOCK})?$"
_WEEKDAY = r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bof\b"
_MONTHS = "january february march april may june july august september october november december"
# Layouts of a date, in the letters of strptime. Those in `_CERTAIN` name the month or begin with a
# four-digit year, so they can mean only one thing.
_CERTAIN = ("Y m d", "d b Y", "b d Y", "Y b d", "b Y", "Y b", "Y m", "m Y", "b d y")
_BY_ORDER = {
    "dmy": ("d m Y", "d m y", "d b y"),
    "mdy": ("m d Y", "m d y", "d b y"),
    "ymd": ("y m d", "y b d"),
}
# A column's latest two-digit year is taken to be in the hundred years that end here.
_LAST_YEAR = 2040
# So many cells are tried first, so that a column of other text is dismissed quickly.
_SAMPLE = 50


class _Reading(NamedTuple):
    """The distinct dates of a column, read in one order of day, month and year."""

    days: np.ndarray
    """Days since 1970."""
    has_short_years: bool


def as_times(
    text: Any, order: str | None, strict: bool = True, name: Any = None
) -> pd.Series | None:
    """Return an Arrow column of text as dates or durations, or None unless every value reads so.

    If day and month could be either way round, that is an error when `strict`, and otherwise gives
    None. `name` is the column's name, for that error.
    """
    sample = text.drop_null()[:_SAMPLE] if text.null_count else text[:_SAMPLE]

    def fits(pattern: str) -> bool:
        return all(
            pc.all(pc.match_substring_regex(part, pattern)).as_py() for part in (sample, text)
        )

    if pc.all(pc.match_substring_regex(sample, f"^{_ISO}$")).as_py():
        for zone in (None, "UTC"):
            try:
                return pc.cast(text, pa.timestamp("us", zone)).to_pandas()
            except pa.ArrowInvalid:
                continue
    if fits(_SPAN) and fits(r"\d"):
        parts = pc.extract_regex(text, _SPAN)
        return pd.Series(_microseconds(parts, _number(parts, "days") * 86400).view("m8[us]"))
    if not fits(_MOMENT) or not _readings(
        _distinct_days(pc.extract_regex(sample, _MOMENT))[1], order
    ):
        return None
    parts = pc.extract_regex(text, _MOMENT)
    days = _days(parts, order, strict, name)
    return None if days is None else _moments(parts, days)


def _moments(parts: Any, days: np.ndarray) -> pd.Series:
    """Add the time of day to each date. The result is in UTC if any cell names a time zone."""
    offset = _number(parts, "zh") * 3600 + _number(parts, "zm") * 60
    offset *= np.where(_is(parts, "sign", "-"), -1, 1)
    dates = pd.Series(_microseconds(parts, days * 86400 - offset).view("M8[us]"))
    zoned = not (_is(parts, "utc", "") & _is(parts, "sign", ""))[dates.notna()].all()
    return dates.dt.tz_localize("UTC") if zoned else dates


def _is(parts: Any, field: str, word: str) -> np.ndarray:
    """Return, for each cell, whether one of its parsed fields is `word`, in any case."""
    return np.asarray(pc.equal(pc.utf8_lower(pc.struct_field(parts, field)), word).fill_null(False))


def _number(parts: Any, field: str) -> np.ndarray:
    """Return a parsed field as numbers: 0 where it is left out, and NaN where the cell is."""
    text = pc.replace_substring(pc.struct_field(parts, field), ",", ".")
    return np.array(pc.cast(pc.if_else(pc.equal(text, ""), "0", text), pa.float64()))


def _microseconds(parts: Any, seconds: np.ndarray) -> np.ndarray:
    """Return `seconds` plus each cell's time of day, in microseconds, or NaT's value if unknown."""
    hours = _number(parts, "h")
    hours = np.where(_is(parts, "half", "a"), hours % 12, hours)
    hours = np.where(_is(parts, "half", "p"), hours % 12 + 12, hours)
    whole = seconds + 3600 * hours + 60 * _number(parts, "m")
    rest = _number(parts, "s")
    known = np.abs(whole) < 9e12
    ticks = np.where(known, whole, 0).astype(np.int64) * 10**6
    return np.where(known, ticks + np.rint(np.nan_to_num(rest) * 1e6).astype(np.int64), -(2**63))


def _distinct_days(parts: Any) -> tuple[np.ndarray, pd.Index]:
    """Return a code for each cell's date, -1 if it is missing, and the distinct dates as text."""
    return pd.factorize(pc.struct_field(parts, "day").to_pandas())


def _readings(words: pd.Index, order: str | None) -> dict[str, _Reading]:
    """Return the dates under each order of day, month and year in which all of them are valid."""
    fields = pd.Series([_fields(word) for word in words], dtype=object)
    orders = (order,) if order else ORDERS
    tried = {own: _read(fields, _BY_ORDER[own]) for own in orders}
    readings = {own: found for own, found in tried.items() if found is not None}
    # A date such as 31/01/24 could also be a day of 2031. That reading is kept only if it makes the
    # column span less time than the others do.
    if len(readings) > 1 and "ymd" in readings:
        spans = {own: np.ptp(reading.days) for own, reading in readings.items()}
        if spans.pop("ymd") >= min(spans.values()):
            del readings["ymd"]
    return readings


def _days(parts: Any, order: str | None, strict: bool, name: Any) -> np.ndarray | None:
    """Return each cell's days since 1970, or None. See `as_times` for the arguments."""
    codes, words = _distinct_days(parts)
    readings = _readings(words, order)
    if not readings:
        return None
    days, has_short_years = next(iter(readings.values()))
    ambiguous = np.any([reading.days != days for reading in readings.values()], axis=0)
    if ambiguous.any():
        if not strict:
            return None
        example = words[np.flatnonzero(ambiguous)[0]]
        raise DataError(
            f"Column {name!r} has dates such as {example!r}, and none shows the order of day, "
            f"month and year. Give the study dates= (--dates) as one of {listing(readings)}."
        )
    if has_short_years and (first := days.min().astype("M8[D]")) < np.datetime64("2000"):
        last = days.max().astype("M8[D]")
        warnings.warn(f"Dates with two-digit years are read as {first} to {last}.", stacklevel=5)
    return np.r_[days, np.nan][codes]


def _fields(word: str) -> str:
    """Return a date's fields in the form "31 jan 2024", with "?" for a word that is no month."""
    found = re.findall(r"\d+|[a-z]+", re.sub(_WEEKDAY, " ", word.lower()))
    months = [own for own in _MONTHS.split() for f in found if len(f) > 2 and own.startswith(f)]

    def normalized(field: str) -> str:
        if field.isdigit():
            return field
        return months[0][:3] if months and months[0].startswith(field) else "?"

    return " ".join(map(normalized, found))


def _read(fields: pd.Series, forms: tuple[str, ...]) -> _Reading | None:
    """Read dates in the unambiguous layouts and in `forms`. Return None if any fits none."""
    days = np.full(len(fields), np.datetime64("NaT", "D"))
    short = np.zeros(len(fields), bool)
    for form in (*_CERTAIN, *forms):
        if len(rest := np.flatnonzero(np.isnat(days))):
            pattern = " ".join(f"%{letter}" for letter in form.split())
            found = pd.to_datetime(fields.iloc[rest], format=pattern, errors="coerce")
            days[rest] = found.to_numpy("M8[D]")
            short[rest] = "y" in form
    if np.isnat(days).any():
        return None
    if short.any():
        days[short] = _with_centuries(days[short])
    return _Reading(days.astype(np.int64), bool(short.any()))


def _with_centuries(days: np.ndarray) -> np.ndarray:
    """Move dates with two-digit years into the shortest run of years that holds them all."""
    months = days.astype("M8[M]")
    years = months.astype(np.int64) // 12 + 1970
    seen = np.unique(years % 100)
    before_widest_gap = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    latest = _LAST_YEAR - (_LAST_YEAR - before_widest_gap) % 100
    shift = latest - (latest - years) % 100 - years
    return (months + 12 * shift).astype("M8[D]") + (days - months)


def text_times(values: pd.Series, order: str | None, strict: bool = True) -> pd.Series | None:
    """Apply `as_times` to a column of a frame. Return None if the column is not text."""
    if values.dtype.kind not in "OU" or isinstance(values.dtype, pd.CategoricalDtype):
        return None
    if pd.api.types.infer_dtype(values) != "string" or values.isna().all():
        return None
    text = pc.utf8_trim_whitespace(pa.array(values, pa.string(), from_pandas=True))
    found = as_times(text, order, strict, values.name)
    return None if found is None else found.set_axis(values.index).rename(values.name)


def compact_dates(values: pd.Series) -> pd.Series | None:
    """Return whole numbers such as 20240131 as dates, or None unless all of them are dates."""
    if (
        values.dtype.kind not in "iuf"
        or not values.count()
        or not 18000101 <= values.min() <= values.max() <= 21991231
    ):
        return None
    dates = pd.to_datetime(
        values.astype(str).str.removesuffix(".0"), format="%Y%m%d", errors="coerce"
    )
    return dates if dates.count() == values.count() else None


def with_dates(frame: pd.DataFrame, order: str, labels: Collection[str]) -> pd.DataFrame:
    """Convert a frame's text dates in place, but for the columns `labels`, and return it.

    With the order "ymd", numbers such as 20240131 are converted too.
    """
    for name, values in frame.items():
        found = None if name in labels else text_times(values, order, strict=False)
        if found is None and order == "ymd" and name not in labels:
            found = compact_dates(values)
        if found is not None:
            frame[name] = found
    return frame
