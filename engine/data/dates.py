"""Dates, times of day and durations that are written as text."""

import re
import warnings
from collections.abc import Collection
from typing import Any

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
# Fields in order. Those with a month's name, or a long year first, can mean only one thing.
_CERTAIN = ("Y m d", "d b Y", "b d Y", "Y b d", "b Y", "Y b", "Y m", "m Y", "b d y")
_BY_ORDER = {
    "dmy": ("d m Y", "d m y", "d b y"),
    "mdy": ("m d Y", "m d y", "d b y"),
    "ymd": ("y m d", "y b d"),
}
# A column's latest two-digit year is taken to be in the hundred years that end here.
_LAST_YEAR, _SAMPLE = 2040, 50


def as_times(
    text: Any, order: str | None, strict: bool = True, name: Any = None
) -> pd.Series | None:
    """An Arrow column of text as dates or durations; None unless all that is not null reads so.

    Where day and month could be either way round, that is an error if `strict`, and else None.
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
    if not fits(_MOMENT) or _days(pc.extract_regex(sample, _MOMENT), order, None) is None:
        return None
    parts = pc.extract_regex(text, _MOMENT)
    if (days := _days(parts, order, (name,) if strict else ())) is None:
        return None
    offset = _number(parts, "zh") * 3600 + _number(parts, "zm") * 60
    offset *= np.where(_is(parts, "sign", "-"), -1, 1)
    dates = pd.Series(_microseconds(parts, days * 86400 - offset).view("M8[us]"))
    zoned = not (_is(parts, "utc", "") & _is(parts, "sign", ""))[dates.notna()].all()
    return dates.dt.tz_localize("UTC") if zoned else dates


def _is(parts: Any, field: str, word: str) -> np.ndarray:
    return np.asarray(pc.equal(pc.utf8_lower(pc.struct_field(parts, field)), word).fill_null(False))


def _number(parts: Any, field: str) -> np.ndarray:
    """0 where the field is left out, and NaN where the whole cell is."""
    text = pc.replace_substring(pc.struct_field(parts, field), ",", ".")
    return np.array(pc.cast(pc.if_else(pc.equal(text, ""), "0", text), pa.float64()))


def _microseconds(parts: Any, seconds: np.ndarray) -> np.ndarray:
    hours, late = _number(parts, "h"), _is(parts, "half", "p")
    hours = np.where(late | _is(parts, "half", "a"), hours % 12 + 12 * late, hours)
    whole, rest = seconds + 3600 * hours + 60 * _number(parts, "m"), _number(parts, "s")
    known = np.abs(whole) < 9e12
    ticks = np.where(known, whole, 0).astype(np.int64) * 10**6
    return np.where(known, ticks + np.rint(np.nan_to_num(rest) * 1e6).astype(np.int64), -(2**63))


def _days(parts: Any, order: str | None, asking: tuple[Any, ...] | None) -> np.ndarray | None:
    """Days since 1970. A doubtful order is an error if `asking` holds the column's name, gives None
    if it is empty, and passes if it is None.
    """
    codes, words = pd.factorize(pc.struct_field(parts, "day").to_pandas())
    fields = pd.Series([_fields(word) for word in words], dtype=object)
    tried = {own: _read(fields, _BY_ORDER[own]) for own in ((order,) if order else ORDERS)}
    ways = {own: found for own, found in tried.items() if found is not None}
    # Many a 31/01/24 could be a day of 2031. That counts only if it spans fewer years.
    if (
        len(ways) > 1
        and "ymd" in ways
        and np.ptp(ways["ymd"][0]) >= min(np.ptp(w[0]) for k, w in ways.items() if k != "ymd")
    ):
        del ways["ymd"]
    if not ways:
        return None
    (days, short), *others = ways.values()
    if asking is not None and any((other[0] != days).any() for other in others):
        if not asking:
            return None
        example = words[np.flatnonzero(np.any([other[0] != days for other in others], axis=0))[0]]
        raise DataError(
            f"Column {asking[0]!r} has dates such as {example!r}, and none shows the order of day, "
            f"month and year. Give the study dates= (--dates) as one of {listing(ways)}."
        )
    if (
        asking is not None
        and short
        and (first := days.min().astype("M8[D]")) < np.datetime64("2000")
    ):
        last = days.max().astype("M8[D]")
        warnings.warn(f"Dates with two-digit years are read as {first} to {last}.", stacklevel=5)
    return np.r_[days, np.nan][codes]


def _fields(word: str) -> str:
    """Such as "31 jan 2024", whatever separates them."""
    found = re.findall(r"\d+|[a-z]+", re.sub(_WEEKDAY, " ", word.lower()))
    months = [own for own in _MONTHS.split() for f in found if len(f) > 2 and own.startswith(f)]
    return " ".join(
        f if f.isdigit() else months[0][:3] if months and months[0].startswith(f) else "?"
        for f in found
    )


def _read(fields: pd.Series, forms: tuple[str, ...]) -> tuple[np.ndarray, bool] | None:
    """Days since 1970, and whether any year has two digits; None unless every one is read."""
    days, short = np.full(len(fields), np.datetime64("NaT", "D")), np.zeros(len(fields), bool)
    for form in (*_CERTAIN, *forms):
        if len(rest := np.flatnonzero(np.isnat(days))):
            pattern = " ".join(f"%{letter}" for letter in form.split())
            found = pd.to_datetime(fields.iloc[rest], format=pattern, errors="coerce")
            days[rest], short[rest] = found.to_numpy("M8[D]"), "y" in form
    if np.isnat(days).any():
        return None
    if short.any():
        # The years are those of the shortest stretch that holds them all.
        months = days[short].astype("M8[M]")
        years = months.astype(np.int64) // 12 + 1970
        seen = np.unique(years % 100)
        latest = (
            _LAST_YEAR - (_LAST_YEAR - seen[np.diff(seen, append=seen[0] + 100).argmax()]) % 100
        )
        shift = latest - (latest - years) % 100 - years
        days[short] = (months + 12 * shift).astype("M8[D]") + (days[short] - months)
    return days.astype(np.int64), bool(short.any())


def text_times(values: pd.Series, order: str | None, strict: bool = True) -> pd.Series | None:
    """`as_times` for a column of a frame, which may hold anything."""
    if values.dtype.kind not in "OU" or isinstance(values.dtype, pd.CategoricalDtype):
        return None
    if pd.api.types.infer_dtype(values) != "string" or values.isna().all():
        return None
    text = pc.utf8_trim_whitespace(pa.array(values, pa.string(), from_pandas=True))
    found = as_times(text, order, strict, values.name)
    return None if found is None else found.set_axis(values.index).rename(values.name)


def compact_dates(values: pd.Series) -> pd.Series | None:
    """Whole numbers such as 20240131 as dates, if all of them are."""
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
    """The frame with its text dates read in this order; "ymd" reads 20240131 too."""
    for name, values in frame.items():
        found = None if name in labels else text_times(values, order, strict=False)
        if found is None and order == "ymd" and name not in labels:
            found = compact_dates(values)
        if found is not None:
            frame[name] = found
    return frame
