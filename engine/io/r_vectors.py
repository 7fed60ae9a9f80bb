"""One R vector as a pandas column that holds the values that R shows."""

import datetime as dt
import zoneinfo
from collections.abc import Callable

import numpy as np
import pandas as pd

from matchwright.engine.io.r_serialization import NA_INTEGER, RObject, RType

ATOMIC = (RType.LOGICAL, RType.INTEGER, RType.NUMERIC, RType.CHARACTER)
# These classes do not change what the stored values mean.
_PLAIN = {
    *("logical", "integer", "numeric", "double", "character", "AsIs", "matrix", "array", "table"),
    *("ts", "mts", "noquote", "glue", "vctrs_vctr"),
    *("labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss"),
}
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_MOST_SECONDS = 9e12  # what 64 bits of microseconds hold
_NOT_A_TIME = np.iinfo(np.int64).min

Note = Callable[[str], None]
"""Takes the end of a sentence about the column, for a warning."""


def as_column(vector: RObject, note: Note) -> pd.Series:
    """Convert an atomic vector or a POSIXlt, and `note` whatever may differ from what R shows."""
    for name in vector.classes:
        if name in _CONVERTERS:
            return _CONVERTERS[name](vector, note)
    if not _PLAIN.issuperset(vector.classes):
        note("is read as its stored values, which R may show differently. Convert it in R")
    return _without_declared_missing(_stored(vector), vector)


def value_labels(vector: RObject) -> dict[object, str]:
    """Return the label of each code, as the packages haven and foreign record them."""
    labels = vector.attributes.get("labels") or vector.attributes.get("value.labels")
    if labels is None or labels.kind not in ATOMIC:
        return {}
    pairs = zip(_stored(labels), labels.attribute("names"), strict=False)
    return {code: label for code, label in pairs if label and pd.notna(code)}


def time_zone(vector: RObject) -> str:
    """Return the name of the vector's time zone, which is empty for local time."""
    return next(iter(vector.attribute("tzone")), None) or ""


def _stored(vector: RObject) -> pd.Series:
    if vector.kind == RType.CHARACTER:
        return pd.Series(vector.values)
    if vector.kind == RType.NUMERIC:
        # R's NA, and haven's tagged ones, are signalling NaNs, at which NumPy's arithmetic warns.
        return pd.Series(np.where(np.isnan(vector.values), np.nan, vector.values))
    if (missing := vector.values == NA_INTEGER).any():
        return pd.Series(np.where(missing, np.nan, vector.values))
    return pd.Series(vector.values.astype(bool if vector.kind == RType.LOGICAL else np.int64))


def _floats(vector: RObject) -> np.ndarray:
    return _stored(vector).to_numpy(float)


def _without_declared_missing(values: pd.Series, vector: RObject) -> pd.Series:
    if codes := vector.attribute("na_values"):
        values = values.mask(values.isin(codes))
    if bounds := vector.attribute("na_range"):
        values = values.mask(values.between(*bounds))
    return values


def _factor(vector: RObject, note: Note) -> pd.Series:
    # A level may itself be NA, after `addNA`. Factorizing makes its values missing.
    level_codes, levels = pd.factorize(pd.Series(vector.attribute("levels")))
    positions = np.nan_to_num(_floats(vector)).astype(np.int64)
    codes = np.r_[-1, level_codes][positions]
    return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in vector.classes))


def _integer64(vector: RObject, note: Note) -> pd.Series:
    """bit64 keeps each integer in the bits of a double, with the least one as NA."""
    whole = vector.values.view(np.int64)
    missing = whole == np.iinfo(np.int64).min
    if not missing.any():
        return pd.Series(whole)
    if (np.abs(whole[~missing]) <= 2**53).all():
        return pd.Series(np.where(missing, np.nan, whole))
    return pd.Series(pd.arrays.IntegerArray(whole, missing))


def _microseconds(seconds: np.ndarray, note: Note) -> np.ndarray:
    known = np.abs(seconds) < _MOST_SECONDS
    if lost := np.count_nonzero(~known & ~np.isnan(seconds)):
        note(f"has {lost:,} infinite or out-of-range value(s), which are read as missing")
    whole, fraction = np.divmod(np.where(known, seconds, 0), 1)
    ticks = whole.astype(np.int64) * 10**6 + np.rint(fraction * 1e6).astype(np.int64)
    return np.where(known, ticks, _NOT_A_TIME)


def _date(vector: RObject, note: Note) -> pd.Series:
    return pd.Series(_microseconds(np.floor(_floats(vector)) * 86400, note).view("M8[us]"))


def _duration(vector: RObject, note: Note) -> pd.Series:
    unit = next(iter(vector.attribute("units")), "secs")
    return pd.Series(_microseconds(_floats(vector) * _SECONDS[unit], note).view("m8[us]"))


def _posixct(vector: RObject, note: Note) -> pd.Series:
    """Return the clock time in the column's zone, which is also what Stata and SPSS files hold."""
    seconds = _floats(vector)
    zone: dt.tzinfo | None = None
    if name := time_zone(vector):
        try:
            zone = zoneinfo.ZoneInfo(name)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            note(f"has the unknown time zone {name!r}, and is read in UTC")
            zone = dt.UTC
    else:
        note("records no time zone, and is read in this computer's, as R would show it here")
    codes, moments = pd.factorize(seconds)
    offsets = np.array([*(_utc_offset(moment, zone) for moment in moments.tolist()), 0])
    return pd.Series(_microseconds(seconds + offsets[codes], note).view("M8[us]"))


def _utc_offset(seconds: float, zone: dt.tzinfo | None) -> float:
    try:
        offset = dt.datetime.fromtimestamp(seconds, dt.UTC).astimezone(zone).utcoffset()
    except (OverflowError, ValueError, OSError):  # beyond the years that have zone rules
        return 0
    return offset.total_seconds() if offset else 0


def _posixlt(vector: RObject, note: Note) -> pd.Series:
    """Return the clock time from its fields, which may be recycled or overflow, as in R."""
    fields = [_floats(part) for part in vector.values[:6]]
    count = max(map(len, fields))
    second, minute, hour, day, month, year = (np.resize(part, count) for part in fields)
    months = 12 * (year - 70) + month
    first = np.nan_to_num(months).astype(np.int64).view("M8[M]").astype("M8[D]").view(np.int64)
    days = np.where(np.isnan(months), np.nan, first + day - 1)
    seconds = 86400 * days + 3600 * hour + 60 * minute + second
    return pd.Series(_microseconds(seconds, note).view("M8[us]"))


_CONVERTERS: dict[str, Callable[[RObject, Note], pd.Series]] = {
    "factor": _factor,
    "integer64": _integer64,
    "Date": _date,
    "difftime": _duration,
    "ITime": _duration,
    "POSIXct": _posixct,
    "POSIXlt": _posixlt,
}
