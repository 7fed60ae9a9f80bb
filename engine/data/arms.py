"""Reading the treatment: each row's group and, in a panel, the rows of the risk sets."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.data.columns import as_codes, as_numbers, column
from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.errors import DataError, SpecError, listing, suggest

_YES_NO = [("1", "0"), ("1.0", "0.0"), ("true", "false"), ("yes", "no"), ("y", "n"), ("t", "f")]
_TREATED = r"treat|\byes\b|expos|interven|\btrue\b|\bcase|particip|experim|program|\bactive"
_UNTREATED = r"control|\bun(treat|expos)|\bno[nt]?\b|\bnone\b|placebo|compar|\bfalse\b|usual|never"


def treated_by_label(name: str, labels: list[str], treated: Any) -> Any:
    """Return the treated value of a 0/1 column whose file gives `labels` to 0 and 1.

    The user may name the treated by their label. If no value is named, the result is None, so that
    1 is treated as usual, unless the labels suggest the opposite; that is an error.
    """
    if treated is not None:
        words = [label.strip().casefold() for label in labels]
        word = str(treated).strip().casefold()
        return words.index(word) if word in words else treated
    if _sounds_treated(labels[0]) > _sounds_treated(labels[1]):
        raise DataError(
            f"The treatment {name!r} has the labels 0 = {labels[0]!r} and 1 = {labels[1]!r}, but 1 "
            "usually marks the treated. Say which is treated with treated= (--treated)."
        )
    return None


def _sounds_treated(label: str) -> int:
    """Return 1 if the label sounds like a treatment, -1 if like the lack of one, and else 0."""
    if re.search(_UNTREATED, label.casefold()):
        return -1
    return 1 if re.search(_TREATED, label.casefold()) else 0


def _positions_of(value: Any, labels: list[Any]) -> list[int]:
    """Return the positions of the labels that equal `value` or, if none does, print like it."""
    equal = [k for k, label in enumerate(labels) if label == value]
    # On a command line everything is text, so "3" has to find 3 and 3.0.
    return equal or [
        k
        for k, label in enumerate(labels)
        if str(value) in (str(label), str(label).removesuffix(".0"))
    ]


def treated_rows(values: pd.Series, treated: Any) -> Bools:
    """Return, for each row, whether it is treated. Both groups must be present."""
    codes, labels = as_codes(values)
    found = labels.tolist()
    words = [str(label).strip().casefold() for label in found]
    usual = next((pair[0] for pair in _YES_NO if set(words) <= set(pair)), None)
    if len(found) > 2 and usual is None:
        raise DataError(
            f"The treatment {values.name!r} must have two values, but has {len(found):,}: "
            f"{listing(found)}. Recode it, keep the rows of two groups, or list them all in "
            "groups= (--groups). If a row of a file holds descriptions or totals, leave it out "
            "with skip_rows (--skip-rows)."
        )
    if treated is not None:
        positions = _positions_of(treated, found)
        hits = [k in positions for k in range(len(found))]
        if not any(hits):
            raise DataError(
                f"The treated group is empty: {values.name!r} is never {treated!r}. "
                f"Set treated= to one of {listing(found)}."
            )
    elif usual is None and len(found) == 2:
        raise DataError(
            f"The treatment {values.name!r} has the values {listing(found)}. "
            "Say which one is treated with treated=."
        )
    else:
        hits = [word == usual for word in words]
    if all(hits) or not any(hits):
        raise DataError(
            f"The {'control' if all(hits) else 'treated'} group is empty: the treatment "
            f"{values.name!r} is {found[0]!r} in every row. It needs two values."
        )
    return np.array(hits)[codes]


def group_codes(values: pd.Series, groups: Any) -> tuple[Ints, tuple[Any, ...]]:
    """Return each row's position in `groups`, and the groups as the column spells them."""
    if isinstance(groups, str | set | frozenset | Mapping) or not isinstance(groups, Iterable):
        raise SpecError(
            f"groups must list the treatment's values, the reference first, not {groups!r}."
        )
    codes, labels = as_codes(values)
    found = labels.tolist()
    places = []
    for group in groups:
        if not (hits := _positions_of(group, found)):
            raise DataError(
                f"The treatment {values.name!r} is never {group!r}. {suggest(group, found)}"
            )
        places.append(hits[0])
    if len(set(places)) < max(len(places), 3):
        raise SpecError("groups needs three or more values, each once. For two, use treated=.")
    if others := [label for k, label in enumerate(found) if k not in places]:
        raise DataError(
            f"The treatment {values.name!r} also has {listing(others)}. Add that to groups, or "
            "drop those rows."
        )
    return np.argsort(places)[codes], tuple(found[k] for k in places)


@dataclass(frozen=True, eq=False)
class Panel:
    """The place of each row in a panel.

    `subjects` is the code of the row's subject, `times` is the rank of its time, and `earlier_rows`
    counts the same subject's rows at earlier times.
    """

    subjects: Ints
    times: Ints
    earlier_rows: Ints

    def take(self, rows: Ints | Bools) -> "Panel":
        return Panel(self.subjects[rows], self.times[rows], self.earlier_rows[rows])


def at_risk(frame: pd.DataFrame, treated: Bools, subject: str, time: str) -> tuple[Bools, Panel]:
    """Return which rows belong to a risk set, and the places of those rows in the panel.

    They are the rows at which a subject starts treatment, and the untreated rows at those times.
    """
    who, names = as_codes(column(frame, subject, "subject column"))
    times = column(frame, time, "time column")
    ordered = isinstance(times.dtype, pd.CategoricalDtype) and times.dtype.ordered
    when = times.cat.codes.to_numpy() if ordered else as_numbers(times)
    if when is None:
        raise DataError(f"The time column {time!r} has no order. Use numbers or dates.")
    order = np.lexsort((when, who))
    later, earlier = order[1:], order[:-1]
    same_subject = who[later] == who[earlier]

    def describe(rows: Ints, fault: str) -> str:
        first, *others = names[np.unique(who[rows])].tolist()
        text = f"The subject {listing([first])} {fault} {time} {times.iloc[rows[0]]}"
        return f"{text}; likewise {listing(others)}" if others else text

    if len(repeated := later[same_subject & (when[later] == when[earlier])]):
        fault = describe(repeated, "has two rows for")
        raise DataError(f"{fault}. Keep one row for each subject and time.")
    if len(stopped := later[same_subject & treated[earlier] & ~treated[later]]):
        fault = describe(stopped, "is no longer treated at")
        raise DataError(f"{fault}. Keep the treatment at 1 from its start on.")
    starts = treated.copy()
    starts[later[same_subject & treated[earlier]]] = False
    kept = starts | (~treated & np.isin(when, when[starts]))
    if treated[kept].all():
        raise DataError(
            f"No subject is untreated at a {time!r} when another starts. Use coarser times."
        )
    earlier_rows = np.empty(len(who), np.int64)
    earlier_rows[order] = np.arange(len(who)) - np.searchsorted(who[order], who[order])
    ranks = np.unique(when[kept], return_inverse=True)[1]
    return np.asarray(kept), Panel(who[kept], ranks, earlier_rows[kept])
