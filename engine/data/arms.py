"""Who is in which group, and who is at risk of starting a treatment."""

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


def by_label(name: str, labels: list[str], treated: Any) -> Any:
    """The treated value of a 0/1 column whose file gave its values these labels."""
    if treated is not None:
        words = [label.strip().casefold() for label in labels]
        return words.index(word) if (word := str(treated).strip().casefold()) in words else treated
    # 1 where the label sounds like a treatment, and -1 like the lack of one.
    zero, one = (
        -1 if re.search(_UNTREATED, own.casefold()) else bool(re.search(_TREATED, own.casefold()))
        for own in labels
    )
    if zero > one:
        raise DataError(
            f"The treatment {name!r} has the labels 0 = {labels[0]!r} and 1 = {labels[1]!r}, but 1 "
            "usually marks the treated. Say which is treated with treated= (--treated)."
        )
    return None


def two_arms(values: pd.Series, treated: Any) -> Bools:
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
        # On a command line everything is text, so "3" finds 3.
        hits = [label == treated for label in found]
        hits = (
            hits
            if any(hits)
            else [str(treated) in (str(v), str(v).removesuffix(".0")) for v in found]
        )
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
    """Each row's place in `groups`, and those as the column spells them."""
    if isinstance(groups, str | set | frozenset | Mapping) or not isinstance(groups, Iterable):
        raise SpecError(
            f"groups must list the treatment's values, the reference first, not {groups!r}."
        )
    codes, labels = as_codes(values)
    found, places = labels.tolist(), []
    for group in groups:
        # On a command line everything is text, so "3" finds 3.
        spelled = [
            k for k, v in enumerate(found) if str(group) in (str(v), str(v).removesuffix(".0"))
        ]
        if not (hits := [k for k, label in enumerate(found) if label == group] or spelled):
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
    """For each row: its subject's code, its time's rank, and its number of earlier rows."""

    subjects: Ints
    times: Ints
    earlier_rows: Ints

    def take(self, rows: Ints | Bools) -> "Panel":
        return Panel(self.subjects[rows], self.times[rows], self.earlier_rows[rows])


def at_risk(frame: pd.DataFrame, treated: Bools, subject: str, time: str) -> tuple[Bools, Panel]:
    """The rows that a risk-set match may read, and their places in the panel.

    They are each start, and the untreated rows at such a time.
    """
    who, names = as_codes(column(frame, subject, "subject column"))
    times = column(frame, time, "time column")
    ordered = isinstance(times.dtype, pd.CategoricalDtype) and times.dtype.ordered
    if (when := times.cat.codes.to_numpy() if ordered else as_numbers(times)) is None:
        raise DataError(f"The time column {time!r} has no order. Use numbers or dates.")
    order = np.lexsort((when, who))
    later, earlier = order[1:], order[:-1]
    same = who[later] == who[earlier]
    for faulty, fault, remedy in (
        (
            when[later] == when[earlier],
            "has two rows for",
            "Keep one row for each subject and time",
        ),
        (
            treated[earlier] & ~treated[later],
            "is no longer treated at",
            "Keep the treatment at 1 from its start on",
        ),
    ):
        if len(rows := later[same & faulty]):
            others = names[np.unique(who[rows])[1:]].tolist()
            raise DataError(
                f"The subject {listing(names[who[rows[:1]]].tolist())} {fault} {time} "
                f"{times.iloc[rows[0]]}{f'; likewise {listing(others)}' if others else ''}. "
                f"{remedy}."
            )
    starts = treated.copy()
    starts[later[same & treated[earlier]]] = False
    kept = starts | (~treated & np.isin(when, when[starts]))
    if treated[kept].all():
        raise DataError(
            f"No subject is untreated at a {time!r} when another starts. Use coarser times."
        )
    earlier_rows = np.empty(len(who), np.int64)
    earlier_rows[order] = np.arange(len(who)) - np.searchsorted(who[order], who[order])
    ranks = np.unique(when[kept], return_inverse=True)[1]
    return np.asarray(kept), Panel(who[kept], ranks, earlier_rows[kept])
