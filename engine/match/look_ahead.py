"""Notes on matches of a panel that choose their controls by what happens to them later.

A design that uses each subject once, and solves all times together, keeps those who start treatment
later for the treated role. Its controls are those who recover, leave or die before they can start.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from matchwright.engine.data.level import Level
from matchwright.engine.model.model import Model
from matchwright.solvers.arrays import Ints

_HARM = (
    "controls are chosen by their future: those who are treated later are seldom controls, which "
    "can show an effect where there is none"
)
_OLD_METHOD = (
    "This match was made by an earlier RiskSetMatch, which solved all times at once, so its "
    f"{_HARM}. Match again with solve(match.formulation, match.study)."
)
# With fewer subjects in both groups, their rows may be in the order of some column by chance.
_LEAST_SWITCHERS = 10
# A time is shared by many subjects. A column with two values is more often a trait, such as sex.
_LEAST_ROWS_PER_TIME = 3
_LEAST_TIMES = 3


def old_risk_set_notes(design: str, notes: Sequence[str]) -> list[str]:
    """Return a note for a saved match whose design, as printed, is the all-times `RiskSetMatch`."""
    is_old = design.startswith("RiskSetMatch(") and "washout=" not in design
    return [_OLD_METHOD] if is_old and _OLD_METHOD not in notes else []


def look_ahead_notes(model: Model) -> Iterator[str]:
    """Yield a note for each column whose values are used once, and are the subjects of a panel."""
    level = model.level.real
    if model.design.sequential or level.depth or not level.has_treatment:
        return
    for subject in dict.fromkeys(name for rule in model.constraints for name in rule.once):
        if (time := level.time or _time_column(level, subject, model.exact)) is not None:
            roles = f"subject={level.subject or subject!r}, time={time!r}"
            yield (
                f"AtMostOnce({subject!r}) looks at every {time!r} at once. If that is time, "
                f"{_HARM}. Use RiskSetMatch, with Study({roles})."
            )


def _time_column(level: Level, subject: str, exact: Sequence[str]) -> str | None:
    """Return a column that tells apart each subject's rows, and acts as time does.

    Either the design matches exactly on it, or the treatment only ever switches on along it.
    """
    codes = level.labels(subject)
    repeated = np.flatnonzero(np.bincount(codes)[codes] > 1)
    for name in dict.fromkeys([*exact, *level.frame.columns]):
        if not len(repeated) or not level.has_column(name):
            continue
        times = _ranks(level.frame[name].iloc[level.rows[repeated]])
        if times is None or (times.max() + 1) * _LEAST_ROWS_PER_TIME > len(repeated):
            continue
        order = np.lexsort((times, codes[repeated]))
        same = np.diff(codes[repeated][order]) == 0
        if (np.diff(times[order])[same] == 0).any():
            continue
        switches = np.diff(level.arms[repeated][order])[same]
        if name in exact and times.max() + 1 >= _LEAST_TIMES:
            return str(name)
        if switches.min() >= 0 and switches.sum() >= _LEAST_SWITCHERS:
            return str(name)
    return None


def _ranks(values: pd.Series) -> Ints | None:
    """Return the rank of each value among the distinct ones; None if they have no order."""
    try:
        ranks = pd.factorize(values, sort=True)[0]
    except TypeError:
        return None
    return ranks if ranks.min() >= 0 else None
