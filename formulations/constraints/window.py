"""A window on the difference between a control and its treated unit."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import number
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.metrics import Points


@dataclass(frozen=True)
class Window(Constraint):
    """Limit how far a control's value may lie below or above its treated unit's.

    For example, `Window("admitted", low=-30, high=0)` takes controls admitted in the 30 days up to
    the treated unit's admission. An imputed value pairs only with another.

    Parameters
    ----------
    column : str
        A column of numbers or dates.
    low, high : float or timedelta, optional
        The limits on the control's value minus the treated unit's, in the column's units (days, for
        dates). None is no limit, but at least one must be given.
    """

    column: str
    low: Any = None
    high: Any = None

    needs = "pairs"

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise SpecError(f"Window: column must be one column's name, not {self.column!r}.")
        for name in ("low", "high"):
            if isinstance(value := getattr(self, name), dt.timedelta | np.timedelta64):
                value = pd.Timedelta(value) / pd.Timedelta(days=1)
            if value is not None:
                self._set(**{name: number(f"Window: {name}", value, -np.inf)})
        if self.low is None and self.high is None:
            raise SpecError("Window: give low, high or both.")
        if None not in (self.low, self.high) and self.low > self.high:
            raise SpecError(f"Window: low is {self.low}, above high, {self.high}. Swap them.")

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def offset_columns(self) -> tuple[str, ...]:
        return () if self.high is not None and self.low == -self.high else (self.column,)

    def _ends(self, level: Level) -> tuple[float, float, float]:
        """Return the two limits as finite numbers, and the rounding error to allow at each."""
        values = level.numbers(self.column)
        reach = float(np.ptp(values)) + 1
        low = -reach if self.low is None else float(np.clip(self.low, -reach, reach))
        high = reach if self.high is None else float(np.clip(self.high, -reach, reach))
        return low, high, 1e-14 * (float(np.abs(values).max()) + reach)

    def apply(self, model: Model) -> None:
        level = model.level
        low, high, rounding = self._ends(level)
        if not level.has_treatment and low != -high:
            raise SpecError("Window: pairs have no treated unit yet, so low must be -high.")
        # A window is a caliper around a point that is offset from the treated unit.
        imputed = level.imputed(self.column)
        values = level.numbers(self.column)
        if level.has_treatment:
            values = np.where(level.real.treated & ~imputed, values + (low + high) / 2, values)
        values = np.where(imputed, values.max() + 2 * (high - low) + 1, values)
        model.forbid(Points(values[:, None]), (high - low) / 2 + rounding)

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        low, high, rounding = self._ends(level)
        values = level.numbers(self.column)
        imputed = level.imputed(self.column)
        lags = values[matched.control] - values[matched.treated]
        if level.real is not level:  # the groups' roles are swapped, as for the ATC
            lags = -lags
        inside = (lags >= low - 2 * rounding) & (lags <= high + 2 * rounding)
        ours, theirs = imputed[matched.treated], imputed[matched.control]
        if count := np.count_nonzero(~np.where(ours | theirs, ours & theirs, inside)):
            yield f"{count:,} pairs are outside the window on {self.column!r}"
