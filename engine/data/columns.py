"""From a column of a frame to numbers or category codes."""

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import DataError, listing, suggest

_NUMBER_LIKE = r"\s*[-+\N{MINUS SIGN}(]?\s*[$€£]?\s*[\d.,'\s]*\d[\d.,'\s]*([eE][-+]?\d+)?[%€)]?\s*"
# Text with no more distinct values than this is taken for categories, whatever it looks like.
_FEW = 12
_DATE_LIKE = r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}([T ].*)?"
ISO_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?"
MISSING = "(missing)"


def column(frame: pd.DataFrame, name: str, role: str = "column") -> pd.Series:
    """The column, which must exist and have no missing value."""
    if name not in frame.columns:
        raise DataError(f"The data have no {role} {name!r}. {suggest(name, frame.columns)}")
    values = frame[name]
    missing = values.isna().to_numpy()
    if missing.any():
        raise DataError(
            f"Column {name!r} has {missing.sum():,} missing value{'s' * (int(missing.sum()) > 1)} "
            f"(rows {listing(frame.index[missing].tolist())}). Fill in or drop those rows first."
        )
    return values


def as_numbers(values: pd.Series) -> Floats | None:
    """The column as floats (dates and durations in days), or None if it holds categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return None
    if values.dtype == object:
        kind = pd.api.types.infer_dtype(values)
        if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
            values = values.astype(float)
        elif kind in ("date", "datetime"):
            values = pd.to_datetime(values, utc=True)
    if values.dtype.kind in "OU" and len(values) and re.fullmatch(ISO_DATE, str(values.iloc[0])):
        dates = pd.to_datetime(values, format="ISO8601", utc=True, errors="coerce")
        values = values if dates.hasnans else dates
    if values.dtype.kind == "M":
        values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    if values.dtype.kind == "m":
        values = values / pd.Timedelta(days=1)
    if values.dtype.kind not in "biuf":
        return None
    numbers = values.to_numpy(dtype=np.float64)
    if (endless := ~np.isfinite(numbers)).any():
        rows = listing(values.index[endless].tolist())
        raise DataError(f"Column {values.name!r} is infinite in rows {rows}. Mend or drop them.")
    return numbers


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


def refuse_numbers_as_text(values: pd.Series, labels: pd.Index) -> None:
    """One stray word must not turn a measurement into hundreds of categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    words = pd.Series([str(label) for label in labels], dtype=object)
    like = words.str.fullmatch(_NUMBER_LIKE)
    padded = words.str.fullmatch(r"0\d+").any()
    decimals = words[like].str.contains(r"[.,]").any()
    if words.str.fullmatch(_DATE_LIKE).mean() > 0.5 and len(words) > _FEW:
        raise DataError(
            f"Column {values.name!r} looks like dates, such as {words[0]!r}, but is text. Write "
            "all of them as 2024-01-31, or convert it with pd.to_datetime or, if these are "
            "categories, to the pandas dtype 'category'."
        )
    if like.mean() > 0.5 and not padded and (decimals or len(words) > _FEW):
        odd = words[pd.to_numeric(words, errors="coerce").isna()]
        raise DataError(
            f"Column {values.name!r} looks numeric but is text, with values such as "
            f"{listing((odd if len(odd) else words).tolist()[:3])}. Convert it to plain numbers "
            "(in a file, name its decimal mark) or, if these are categories, to the pandas dtype "
            "'category'."
        )
    if like.mean() > 0.5 and not padded:
        message = (
            f"Column {values.name!r} is text, so {listing(words)} count as categories, not numbers."
        )
        warnings.warn(message, stacklevel=2)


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
