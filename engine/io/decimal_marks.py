"""Whether a point or a comma in a column is a decimal mark, groups thousands, or parts a list.

A column such as 23,4 shows its own mark. One such as 1,234 or 23.456 reads either way, and follows
the file's separator and its other columns. One such as 1,3 may be no number at all, but the boxes
that were ticked in a survey, so it is no evidence about the others.
"""

import warnings
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchwright.engine.io.patterns import FLOAT, PADDED, SAMPLE, all_match, any_match, cast

_SPACES = "\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_USUAL_MARK = {",": ".", ";": ","}
# A question seldom has more boxes than this.
_MOST_BOXES = 20
_TICKED_TWICE = "|".join(f"{box},{box}" for box in range(10))


@dataclass(frozen=True)
class Readings:
    """A column's text, and its numbers under each decimal mark that fits it."""

    text: Any
    numbers: dict[str, pd.Series]

    def example(self) -> str:
        marked = self.text.filter(pc.match_substring_regex(self.text, "[.,]"))
        return repr((marked if len(marked) else self.text)[0].as_py())


class _Ticks(Enum):
    """How much a column looks like lists of ticked boxes."""

    POSSIBLE = auto()
    PLAUSIBLE = auto()
    EVIDENT = auto()


def readings_of(text: Any, decimal: str | None) -> Readings | None:
    """Read a column under each decimal mark that is allowed. Return None if none fits."""
    if text.null_count == len(text):
        return None
    digits = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
    numbers = {}
    for mark in decimal or ".,":
        grouping = f"[{'.' if mark == ',' else ','}' {_SPACES}]"
        grouped = rf"[+-]?[1-9]\d{{0,2}}({grouping}\d{{3}})+([{mark}]\d*)?"
        plain = FLOAT.replace(r"\.", f"[{mark}]")
        if all_match(digits, plain):
            bare = digits
        elif all_match(digits, f"{grouped}|{plain}"):
            bare = pc.replace_substring_regex(digits, grouping, "")
        else:
            continue
        if (values := cast(pc.replace_substring(bare, ",", "."), pa.float64())) is not None:
            numbers[mark] = values.to_pandas()
    if not numbers or any_match(digits, PADDED):
        return None
    return Readings(text, numbers)


@dataclass
class MarkEvidence:
    """What one file shows of its decimal mark."""

    path: object
    separator: str
    decimal: str | None
    """The mark that the user named, if any."""
    shown: Counter[str]
    """For each mark, the number of columns that can be read with no other."""
    _has_lists: bool = False

    def settle(self, columns: dict[str, Readings]) -> dict[str, pd.Series]:
        """Return the numbers of those columns that can be read; the others stay text."""
        lists = {name: ticks for name, own in columns.items() if (ticks := _ticks(own.text))}
        self._has_lists = bool(lists)
        for name, own in columns.items():
            if len(own.numbers) == 1 and name not in lists:
                self.shown.update(own.numbers.keys())
        settled = {}
        for name, own in columns.items():
            ticks = lists.get(name)
            if ticks and not self._is_numeric(name, own, ticks):
                continue
            if not ticks and self._stands_alone(own):
                self._doubt_numbers(name, own)
            if mark := self._mark(name, own):
                settled[name] = own.numbers[mark]
        return settled

    def _is_numeric(self, name: str, column: Readings, ticks: _Ticks) -> bool:
        """Decide whether a column such as 1,3 holds numbers or lists, and report any doubt."""
        comma_file = not self.shown["."] and (self.shown[","] > 0 or self.separator == ";")
        if self.decimal:
            numeric = True
            doubtful = ticks is _Ticks.EVIDENT
        elif comma_file:
            numeric = ticks is not _Ticks.EVIDENT
            doubtful = ticks is not _Ticks.POSSIBLE
        else:
            point_file = self.shown["."] > 0 or self.separator == ","
            numeric = ticks is _Ticks.POSSIBLE and not point_file
            doubtful = True
        if not numeric:
            self._warn(
                f"column {name!r} is kept as text, since values such as {column.example()} look "
                "like lists of ticked boxes. If they are numbers, set decimal (--decimal). If "
                f"not, name it in ids (--text); the term C({name}) uses it as categories."
            )
        elif doubtful:
            self._doubt_numbers(name, column)
        return numeric

    def _stands_alone(self, column: Readings) -> bool:
        """Return whether a column has the only decimal commas in a file of decimal points."""
        if self.decimal or list(column.numbers) != [","] or self.shown[","] > 1:
            return False
        return self.shown["."] > 0 and all_match(column.text, r"\d+(,[1-9]\d*)?")

    def _doubt_numbers(self, name: str, column: Readings) -> None:
        self._warn(
            f"column {name!r} is read as numbers, but values such as {column.example()} may be "
            "lists of ticked boxes. If they are, name the column in ids (--text)."
        )

    def _mark(self, name: str, column: Readings) -> str | None:
        """Choose a column's decimal mark, or None if the file does not settle it."""
        if len(column.numbers) == 1 or column.numbers["."].equals(column.numbers[","]):
            return next(iter(column.numbers))
        if mark := self._file_mark():
            return mark
        written = "," if any_match(column.text, ".*,.*") else "."
        mark = self._likely_mark(column, written)
        opposed = any(count for other, count in self.shown.items() if other != written)
        if mark is None and self.shown.total():
            self._warn(
                f"column {name!r} is kept as text, since the file does not show whether "
                f"{column.example()} has decimals or thousands. Set decimal (--decimal)."
            )
        elif mark and (opposed or _USUAL_MARK.get(self.separator, mark) != mark):
            self._warn(
                f"{column.example()} in column {name!r} is read as a decimal, but the file leaves "
                "open whether it is thousands. Set decimal (--decimal) to settle it."
            )
        return mark

    def _file_mark(self) -> str | None:
        """Return the mark that some column shows, if at most one outvoted witness opposes it."""
        votes = self.shown.copy()
        if self.separator in _USUAL_MARK:
            votes[_USUAL_MARK[self.separator]] += 1
        for mark, other in (".,", ",."):
            if self.shown[mark] and votes[mark] > votes[other] and votes[other] <= 1:
                return mark
        return None

    def _likely_mark(self, column: Readings, written: str) -> str | None:
        """Return the mark that is written in the column, if it is probably a decimal mark."""
        other = "." if written == "," else ","
        if self.shown[written]:
            return None if self.shown[other] else written
        if written == ",":
            # Beside semicolons, a column such as 1,5 supports this reading, though no other.
            supported = self.separator == ";" and self._has_lists and not self.shown["."]
            return "," if supported else None
        # Decimals seldom have three places each, but for some large whole numbers with none.
        whole = r"[+-]?[1-9]\d\d" if self.separator == "," else r"[+-]?[1-9]\d+"
        return None if any_match(column.text, whole) else "."

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", stacklevel=7)


def _ticks(text: Any) -> _Ticks | None:
    """Judge a column in which each cell could be one code, or two with a comma between them."""
    code = r"(0|[1-9]\d{0,2})"
    if any_match(text[:SAMPLE], _TICKED_TWICE) or not all_match(text, f"{code}(,{code})?"):
        return None
    pairs, alone = _split(text)
    if not _could_be_boxes(pairs, alone):
        return None
    ascending = all(first < second for first, second in pairs)
    paired = {code for pair in pairs for code in pair}
    firsts = {first for first, _ in pairs}
    seconds = {second for _, second in pairs}
    if not ascending or not alone:
        return _Ticks.POSSIBLE
    # So many different decimals would include one such as 2,1 or 3,2.
    many = len(pairs) >= 6 and len(firsts) >= 3 and 0 not in firsts
    if many or (len(pairs) >= 3 and paired <= alone):
        return _Ticks.EVIDENT
    # Halves and proportions are common numbers that happen to be in ascending order.
    if (seconds == {5} or firsts == {0}) and not paired <= alone:
        return _Ticks.POSSIBLE
    return _Ticks.PLAUSIBLE


def _could_be_boxes(pairs: set[tuple[int, int]], alone: set[int]) -> bool:
    """Return whether the codes fit one question, in which no box is ticked twice."""
    if not pairs or any(first == second for first, second in pairs):
        return False
    paired = {code for pair in pairs for code in pair}
    ascending = all(first < second for first, second in pairs)
    if max(paired) <= _MOST_BOXES:
        return ascending or bool(alone)
    if max(paired) < 100:
        return ascending and bool(alone)
    # Codes such as 101,102 lie close together, unlike the groups of a number in thousands.
    return ascending and bool(alone) and max(paired) - min(paired) <= _MOST_BOXES


def _split(text: Any) -> tuple[set[tuple[int, int]], set[int]]:
    """Return the distinct pairs of codes in a column, and the codes that stand alone."""
    pairs, alone = set(), set()
    for cell in pc.unique(text).drop_null().to_pylist():
        first, comma, second = cell.partition(",")
        if comma:
            pairs.add((int(first), int(second)))
        else:
            alone.add(int(first))
    return pairs, alone
