"""What the estimators return."""

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from matchwright.solvers.arrays import Floats

_COLUMNS = ("estimate", "std_error", "ci_low", "ci_high", "p_value")
Parts = tuple[str, list[tuple[str, str]], tuple[str, ...]]
"""A title, named figures, and notes."""


class _Shown:
    def parts_shown(self) -> Parts:
        raise NotImplementedError

    def __repr__(self) -> str:
        return summary(*self.parts_shown())

    def _repr_html_(self) -> str:
        title, figures, notes = self.parts_shown()
        cell = '<td style="text-align: left">'
        rows = "".join(f"<tr><th>{escape(k)}</th>{cell}{escape(v)}</td></tr>" for k, v in figures)
        remarks = "".join(f"<p><em>{escape(note)}</em></p>" for note in notes)
        return f"<p><strong>{escape(title)}</strong></p><table>{rows}</table>{remarks}"


@dataclass(frozen=True, repr=False, kw_only=True)
class Estimate(_Shown):
    """An effect, a test, or both. What a method does not give is None.

    `details` holds the method's own figures, and `notes` whatever qualifies the result.
    """

    estimand: str
    method: str
    estimate: float | None = None
    std_error: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    p_value: float | None = None
    level: float | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    limits: tuple[float, float] | None = None
    """The values that the effect cannot pass, such as -1 and 1 for a difference in risks."""

    def __post_init__(self) -> None:
        for name in ("estimate", "ci_low", "ci_high"):
            if self.limits is not None and (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, float(np.clip(value, *self.limits)))
        # A note of the match can reach an estimate by more than one path.
        object.__setattr__(self, "notes", tuple(dict.fromkeys(self.notes)))

    def tidy(self) -> pd.DataFrame:
        """One row: the estimand, the five figures, the level, the method and the details."""
        figures = {name: getattr(self, name) for name in (*_COLUMNS, "level")}
        figures = {name: np.nan if value is None else value for name, value in figures.items()}
        row = {"estimand": self.estimand, **figures, "method": self.method, **self.details}
        return pd.DataFrame([row | {"notes": " ".join(self.notes)}])

    def parts_shown(self) -> Parts:
        interval = f"{shown(self.ci_low)} to {shown(self.ci_high)}"
        rows = [
            ("estimate", self.estimate),
            ("standard error", self.std_error),
            (f"{100 * (self.level or 0):g}% interval", None if self.ci_low is None else interval),
            ("p-value", self.p_value),
            ("method", self.method),
            *self.details.items(),
        ]
        figures = [(k.replace("_", " "), shown(value)) for k, value in rows if value is not None]
        return self.estimand, figures, self.notes


class Value(_Shown, float):
    """A number that says what it is. It computes as a float."""

    name: str
    description: str
    notes: tuple[str, ...]

    def __new__(
        cls, value: float, name: str = "value", description: str = "", notes: Iterable[str] = ()
    ) -> "Value":
        self = super().__new__(cls, value)
        self.name, self.description, self.notes = name, description, tuple(notes)
        return self

    def __str__(self) -> str:
        return repr(self)

    def tidy(self) -> pd.DataFrame:
        row = {"description": self.description, self.name: float(self)}
        return pd.DataFrame([row | {"notes": " ".join(self.notes)}])

    def parts_shown(self) -> Parts:
        return self.description, [(self.name.replace("_", " "), shown(float(self)))], self.notes


def shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    return f"{value:,}" if type(value) is int else str(value)


def summary(title: str, figures: list[tuple[str, str]], notes: Iterable[str]) -> str:
    width = max(len(name) for name, _ in figures)
    lines = [title, *(f"  {name:<{width}}  {value}" for name, value in figures)]
    for note in notes:
        lines += textwrap.wrap(note, 100, initial_indent="  note: ", subsequent_indent="    ")
    return "\n".join(lines)


def wald(estimate: float, variance: float, freedom: float, level: float) -> dict[str, Any]:
    """An `Estimate`'s figures from a t distribution; `freedom` may be inf."""
    from scipy.special import stdtr, stdtrit

    error = float(np.sqrt(max(variance, 0.0)))
    half = float(stdtrit(freedom, (1 + level) / 2)) * error
    p = 2 * float(stdtr(freedom, -abs(estimate) / error)) if error else float(estimate == 0)
    figures = (float(estimate), error, float(estimate - half), float(estimate + half), p)
    return dict(zip(_COLUMNS, figures, strict=True)) | {"level": level}


def variance_of_sum(terms: Floats) -> float:
    """Of a sum of independent terms: unbiased if their means are equal, otherwise too large."""
    return float(len(terms) * terms.var(ddof=1))


def exponentiated(figures: dict[str, Any]) -> dict[str, Any]:
    """Those of a ratio, from those of its logarithm. The standard error is the delta method's."""
    ends = {
        name: float(np.exp(min(figures[name], 700))) for name in ("estimate", "ci_low", "ci_high")
    }
    return figures | ends | {"std_error": ends["estimate"] * figures["std_error"]}


def on_its_scale(result: Estimate) -> tuple[float, float]:
    """The estimate and its standard error; for a ratio, those of its logarithm."""
    assert result.estimate is not None and result.std_error is not None
    if "log_std_error" in result.details:
        return float(np.log(result.estimate)), result.details["log_std_error"]
    return result.estimate, result.std_error
