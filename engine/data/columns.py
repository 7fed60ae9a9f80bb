"""From a column of a frame to numbers or category codes."""

import unicodedata
import warnings

import numpy as np
import pandas as pd

from matchwright.engine.data.dates import compact_dates, text_times
from matchwright.engine.wording import counted, plural
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import DataError, listing, suggest

_NUMBER_LIKE = (
    r"\s*[-+\N{MINUS SIGN}(<>~]?\s*[$€£¥]?\s*[\d.,'\s]*\d[\d.,'\s]*([eE][-+]?\d+)?[%€)]?\s*"
)
_WITH_UNIT = r"^\s*[-+<>~]?[\d.,]*\d\s*([^\d\s][^\d]{0,11}[23]?)$"
# Text with no more distinct values than this is taken for categories, whatever it looks like.
_FEW = 12
# The exception is text in which nearly every row has a value of its own: there are at least
# `_SOME` distinct values, and they number more than the share `_NEARLY_ALL` of the rows.
_SOME = 6
_NEARLY_ALL = 0.75
_DATE_LIKE = r"\d{1,4}[-/. ]?(\d{1,2}[-/. ]|[^\W\d]{3,9}[-/. ]*)\d{1,4}([T :].*)?"
MISSING = "(missing)"
"""The category of missing values, and the suffix of the name of their indicator."""
LINES = "lines"
"""The key of a frame's `Lines` in its `attrs`."""


class Lines:
    """The line of its file on which each row of a table begins, for error messages.

    pandas deep-copies a frame's `attrs` at nearly every step, so this object declines to be copied.
    """

    def __init__(self, numbers: Ints) -> None:
        self.numbers = numbers

    def __deepcopy__(self, _: object) -> "Lines":
        return self


def column(frame: pd.DataFrame, name: str, role: str = "column") -> pd.Series:
    """Return a column, which must exist and be complete. `role` describes it in an error."""
    if name not in frame.columns:
        raise DataError(f"The data have no {role} {name!r}. {suggest(name, frame.columns)}")
    values = frame[name]
    if len(gaps := np.flatnonzero(values.isna())):
        raise DataError(_missing_values_message(frame, name, gaps))
    return values


def _missing_values_message(frame: pd.DataFrame, name: str, gaps: Ints) -> str:
    place = f"rows {listing(frame.index[gaps].tolist())}"
    remedy = "Fill in or drop those rows first"
    if isinstance(lines := frame.attrs.get(LINES), Lines):
        place = f"{plural('line', len(gaps))} {listing(lines.numbers[gaps].tolist())} of the file"
        remedy += ", or leave them out with skip_rows (--skip-rows)"
    cause = ""
    if len(gaps) <= 3 < len(frame) and gaps[-1] == len(gaps) - 1:
        cause = " The first row may hold units or descriptions, and no data."
    elif len(gaps) <= 3 < len(frame) and gaps[0] == len(frame) - len(gaps):
        cause = " The last row may hold totals or a footnote, and no data."
    return f"Column {name!r} has {counted(len(gaps), 'missing value')} ({place}).{cause} {remedy}."


def as_numbers(values: pd.Series) -> Floats | None:
    """Return a column as floats (dates and durations in days), or None if it holds categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return None
    if values.dtype.kind in "OU":
        values = _from_objects(values)
    if values.dtype.kind == "M":
        moments = pd.to_datetime(values, utc=True).dt.tz_localize(None).to_numpy("M8[us]")
        if (far := np.abs(moments.view(np.int64)) > 2e17).any():
            warnings.warn(
                f"Column {values.name!r} has dates such as {moments[far][0].astype('M8[D]')}. If "
                "that stands for no date, it distorts every mean and SD: replace it.",
                stacklevel=2,
            )
        return np.asarray(moments.view(np.int64) / 86400e6)
    if values.dtype.kind == "m":
        return np.asarray(values.to_numpy("m8[us]").view(np.int64) / 86400e6)
    if values.dtype.kind not in "biuf":
        return None
    numbers = values.to_numpy(dtype=np.float64)
    if (endless := ~np.isfinite(numbers)).any():
        rows = listing(values.index[endless].tolist())
        raise DataError(f"Column {values.name!r} is infinite in rows {rows}. Mend or drop them.")
    if compact_dates(values[:1000]) is not None:
        warnings.warn(
            f"Column {values.name!r} is read as numbers, such as {numbers[0]:.0f}. If they are "
            "dates, give the study dates='ymd' (--dates).",
            stacklevel=2,
        )
    return numbers


def _from_objects(values: pd.Series) -> pd.Series:
    """Convert a column of objects to numbers or times, if that is what it holds."""
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "O":
        values = values.astype(object)
    kind = pd.api.types.infer_dtype(values)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return values.astype(float)
    if kind in ("date", "datetime", "time", "timedelta", "period"):
        values, kind = values.astype(str), "string"
    if kind != "string":
        return values
    if (times := text_times(values, None)) is not None:
        return times
    return _from_padded_numbers(values)


def _from_padded_numbers(values: pd.Series) -> pd.Series:
    """Convert text such as "07" to numbers, with a warning, unless it is more likely a code."""
    words = pd.Series(values.unique(), dtype=object)
    if not (
        words[:_FEW].str.fullmatch(r"\d+").all()
        and words.str.fullmatch(r"[+-]?\d{1,15}(\.\d*)?").all()
    ):
        return values
    # A long padded number is more likely a postcode, and a few of them are codes too.
    many = _nearly_all(len(words), len(values)) or (len(words) > _FEW and words.str.len().max() < 4)
    if not many or not words.str.match(r"0\d").any() or words.astype(float).duplicated().any():
        return values
    warnings.warn(
        f"Column {values.name!r} has padded values such as {words.min()!r}, which are read as "
        f"numbers. If they are codes, use the term C({values.name}).",
        stacklevel=2,
    )
    return values.astype(float)


def _nearly_all(distinct: int, rows: int) -> bool:
    """Return whether nearly every row has a value of its own."""
    return distinct >= _SOME and distinct > _NEARLY_ALL * rows


def as_codes(values: pd.Series | pd.Index) -> tuple[Ints, pd.Index]:
    """Return a code from 0 for each value, and the sorted labels that the codes stand for."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.dtype.categories.dtype)
    codes, labels = pd.factorize(values)
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([repr(label) for label in labels])
    return np.argsort(order)[codes].astype(np.int64), labels[order]


def refuse_measurements(values: pd.Series, labels: pd.Index, items: int) -> None:
    """Raise an error if a text column looks like measurements or dates that could not be read.

    Otherwise each of its values would silently become a category. A doubtful column only gets a
    warning. `labels` are the distinct values, and `items` is the size of the level.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    name = values.name
    words = pd.Series([str(label) for label in labels], dtype=object)
    otherwise = f"If these are categories, use the term C({name}), or the pandas dtype 'category'."
    like = words.str.fullmatch(_NUMBER_LIKE)
    padded = words.str.fullmatch(r"0\d+").any()
    many = len(words) > _FEW or _nearly_all(len(words), len(values))
    if many and (dated := words.str.fullmatch(_DATE_LIKE) & ~like).mean() > 0.5:
        odd = words[~dated].tolist()[:3] or [w for w in words[:500] if not _is_date(w)][:3]
        raise DataError(
            f"Column {name!r} looks like dates, but they cannot all be read in one way: see "
            f"{listing(odd or words[:3])}. Mend those, or write all as 2024-01-31. {otherwise}"
        )
    units = words.str.extract(_WITH_UNIT)[0].str.strip().str.lower()
    measured = many and units.count() > len(words) / 2 and units.nunique() <= 4
    decimals = words[like].str.contains(r"[.,]").any()
    if measured or (like.mean() > 0.5 and not padded and (decimals or many)):
        odd = words[pd.to_numeric(words, errors="coerce").isna()].tolist()
        raise DataError(
            f"Column {name!r} looks numeric but is text, with values such as "
            f"{listing((odd or words.tolist())[:3])}. Convert it to plain numbers, in one unit; "
            f"for a file, decimal (--decimal) names its decimal mark. {otherwise}"
        )
    if _nearly_all(len(words), len(values)):
        raise DataError(
            f"Column {name!r} is text with {len(words):,} different values in {len(values):,} "
            f"rows, such as {listing(words[:3])}. If it is a measurement, convert it to numbers or "
            "dates. " + otherwise
        )
    if like.mean() > 0.5 or _nearly_all(len(words), items):
        message = f"Column {name!r} is text, so {listing(words)} count as categories, not numbers."
        warnings.warn(f"{message} The term C({name}) says so without this warning.", stacklevel=2)


def _is_date(word: str) -> bool:
    return any(text_times(pd.Series([word]), order) is not None for order in ("dmy", "mdy"))


def filled(values: pd.Series, as_category: bool) -> pd.Series:
    """Fill in missing numbers with the mean, and missing categories with a new category."""
    gaps = values.isna().to_numpy()
    if gaps.all():
        raise DataError(f"Column {values.name!r} has no values at all. Leave it out.")
    if as_category or (numbers := as_numbers(values[~gaps])) is None:
        labels = values.astype(object).mask(gaps, MISSING)
        return (
            labels.astype("category") if isinstance(values.dtype, pd.CategoricalDtype) else labels
        )
    result = np.full(len(values), np.sort(numbers).mean())
    result[~gaps] = numbers
    return pd.Series(result, values.index, name=values.name)


def warn_of_near_twins(name: str, labels: pd.Index) -> None:
    """Warn of labels such as "Black" and "black ", which are more likely one category than two."""
    if labels.dtype.kind != "O":
        return
    seen: dict[str, object] = {}
    for label in labels:
        key = unicodedata.normalize("NFKC", str(label)).casefold().strip().rstrip(".")
        if key in seen:
            warnings.warn(
                f"Column {name!r} has both {seen[key]!r} and {label!r}, which count as different "
                "values. If they are the same, spell them alike.",
                stacklevel=2,
            )
            return
        seen[key] = label


def combine(codes: list[Ints], length: int) -> Ints:
    """Return a code from 0 for each combination of the given codes that occurs."""
    joint = np.zeros(length, dtype=np.int64)
    for part in codes:
        joint = np.unique(joint * (part.max() + 1) + part, return_inverse=True)[1]
    return joint


def plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the file's line numbers from a frame, since a user who gets it may reorder its rows."""
    frame.attrs.pop(LINES, None)
    return frame
