"""From a column of a frame to numbers or category codes."""

import unicodedata
import warnings

import numpy as np
import pandas as pd

from matchwright.engine.data.dates import compact_dates, text_times
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import DataError, listing, suggest

_NUMBER_LIKE = (
    r"\s*[-+\N{MINUS SIGN}(<>~]?\s*[$€£¥]?\s*[\d.,'\s]*\d[\d.,'\s]*([eE][-+]?\d+)?[%€)]?\s*"
)
_WITH_UNIT = r"^\s*[-+<>~]?[\d.,]*\d\s*([^\d\s][^\d]{0,11}[23]?)$"
# Text with no more distinct values than this is taken for categories, whatever it looks like.
_FEW = 12
# Unless there are at least so many, and they are over this share of the rows.
_SOME, _NEARLY_ALL = 6, 0.75
_DATE_LIKE = r"\d{1,4}[-/. ]?(\d{1,2}[-/. ]|[^\W\d]{3,9}[-/. ]*)\d{1,4}([T :].*)?"
MISSING, LINES = "(missing)", "lines"


class Lines:
    """The line of a file on which each row begins. pandas copies `attrs` often, but not this."""

    def __init__(self, numbers: Ints) -> None:
        self.numbers = numbers

    def __deepcopy__(self, _: object) -> "Lines":
        return self


def column(frame: pd.DataFrame, name: str, role: str = "column") -> pd.Series:
    """The column, which must exist and have no missing value."""
    if name not in frame.columns:
        raise DataError(f"The data have no {role} {name!r}. {suggest(name, frame.columns)}")
    values = frame[name]
    if len(gaps := np.flatnonzero(values.isna())):
        place, cause = f"rows {listing(frame.index[gaps].tolist())}", ""
        how = ""
        if isinstance(lines := frame.attrs.get(LINES), Lines):
            place = (
                f"line{'s' * (len(gaps) > 1)} {listing(lines.numbers[gaps].tolist())} of the file"
            )
            how = ", or leave them out with skip_rows (--skip-rows)"
        if len(gaps) <= 3 < len(frame) and gaps[-1] == len(gaps) - 1:
            cause = " The first row may hold units or descriptions, and no data."
        elif len(gaps) <= 3 < len(frame) and gaps[0] == len(frame) - len(gaps):
            cause = " The last row may hold totals or a footnote, and no data."
        raise DataError(
            f"Column {name!r} has {len(gaps):,} missing value{'s' * (len(gaps) > 1)} ({place})."
            f"{cause} Fill in or drop those rows first{how}."
        )
    return values


def as_numbers(values: pd.Series) -> Floats | None:
    """The column as floats (dates and durations in days), or None if it holds categories."""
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
    return distinct >= _SOME and distinct > _NEARLY_ALL * rows


def as_codes(values: pd.Series | pd.Index) -> tuple[Ints, pd.Index]:
    """Codes from 0 and the values they stand for, in an order that the rows do not affect."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.dtype.categories.dtype)
    codes, labels = pd.factorize(values)
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([repr(label) for label in labels])
    return np.argsort(order)[codes].astype(np.int64), labels[order]


def refuse_measurements(values: pd.Series, labels: pd.Index, items: int) -> None:
    """A measurement that is not recognized must not become a category for each of its values."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    name, words = values.name, pd.Series([str(label) for label in labels], dtype=object)
    otherwise = f"If these are categories, use the term C({name}), or the pandas dtype 'category'."
    like, padded = words.str.fullmatch(_NUMBER_LIKE), words.str.fullmatch(r"0\d+").any()
    many = len(words) > _FEW or _nearly_all(len(words), len(values))
    if many and (dated := words.str.fullmatch(_DATE_LIKE) & ~like).mean() > 0.5:
        odd = (
            words[~dated].tolist()[:3]
            or [
                w
                for w in words[:500]
                if text_times(pd.Series([w]), "dmy") is None
                and text_times(pd.Series([w]), "mdy") is None
            ][:3]
        )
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


def filled(values: pd.Series, as_category: bool) -> pd.Series:
    """Gaps filled with the mean or, among categories, with a category of their own."""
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
    """A label such as "Black" beside "black " is more likely a slip than a category of its own."""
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
    """One code for each combination that occurs."""
    joint = np.zeros(length, dtype=np.int64)
    for part in codes:
        joint = np.unique(joint * (part.max() + 1) + part, return_inverse=True)[1]
    return joint


def plain(frame: pd.DataFrame) -> pd.DataFrame:
    """For a user, who may reorder it: without the lines of the file that it came from."""
    frame.attrs.pop(LINES, None)
    return frame
