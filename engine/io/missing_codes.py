"""Numbers that stand for a missing value, such as -99, however a file spells them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.io.patterns import FLOAT, any_match, matches, without

_MINUS = "\N{MINUS SIGN}"


def numeric_codes(spellings: Iterable[str], decimal: str | None) -> list[float]:
    """Return the value of each spelling that is a number."""
    grouping = "." if decimal == "," else ","
    codes = []
    for spelling in spellings:
        text = spelling.strip().replace(_MINUS, "-")
        if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+", text):
            text = text.replace(grouping, "")
        text = text.replace(",", ".")
        # Beyond 2**53 a float would also equal the code's neighbours.
        if re.fullmatch(FLOAT, text) and not re.fullmatch(r"[+-]?\d{16,}", text):
            codes.append(float(text))
    return codes


def numbers_without(numbers: pd.Series, codes: list[float]) -> pd.Series:
    """Return a column with the codes missing. One that is not numeric is returned as it is."""
    if not codes or numbers.dtype.kind not in "if":
        return numbers
    coded = np.isin(numbers.to_numpy(float, na_value=np.nan), codes)
    if not coded.any():
        return numbers
    if numbers.dtype.kind == "i" and numbers.abs().max() > 2**53:
        numbers = numbers.astype("Int64")
    return numbers.mask(coded)


def text_without(text: Any, codes: list[float], label: bool) -> Any:
    """Return a column of text with the codes null, so that the rest can be read as dates, say.

    A cell such as 99.000 may be thousands, so it is left until the decimal mark is known. Among
    labels with decimals, such as diagnoses, 99.0 is a label of its own.
    """
    if not codes or (label and any_match(text, r"\d+[.,]\d*[1-9]\d*")):
        return text
    return without(text, matches(text, "|".join(map(_spellings, codes))))


def _spellings(code: float) -> str:
    sign = f"[-{_MINUS}]" if code < 0 else r"\+?"
    whole, _, fraction = np.format_float_positional(abs(code)).partition(".")
    if fraction:
        return f"{sign}{whole}[.,]{fraction}0*"
    if 0 < abs(code) < 1000:
        return f"{sign}{whole}([.,](0{{0,2}}|0{{4,}}))?"
    return f"{sign}{whole}([.,]0*)?"
