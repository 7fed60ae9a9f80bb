"""The results that the estimators return, and the arithmetic of Wald intervals."""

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
"""The parts of a printed result: its title, its figures by name, and its notes."""


class _Shown:
    """A result that prints as text, and as a table in a notebook."""

    def parts_shown(self) -> Parts:
        """Return the title, the figures and the notes to print."""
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
    """An estimated effect, a hypothesis test, or both.

    A figure that the method does not give is None: a test has no estimate, and `hodges_lehmann` has
    no standard error.

    Attributes
    ----------
    estimand : str
        What was estimated or tested, and in whom.
    method : str
        How it was computed.
    estimate, std_error : float or None
        The point estimate and its standard error.
    ci_low, ci_high : float or None
        The ends of the confidence interval.
    p_value : float or None
        For the hypothesis of no effect, unless `estimand` names another.
    level : float or None
        The confidence level of the interval.
    details : mapping
        Further figures that are particular to the method, such as its degrees of freedom.
    notes : tuple of str
        Anything that qualifies the result. Read these before reporting it.
    limits : tuple of float or None
        The range of possible effects, such as -1 to 1 for a risk difference. The estimate and the
        interval are truncated to it.

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("lalonde_pairs")
    >>> match = mw.solve(design, study)
    >>> result = mw.estimators.matching_effect(match, "re78", "linear")
    >>> result.ci_low < result.estimate < result.ci_high
    True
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

    def __post_init__(self) -> None:
        for name in ("estimate", "ci_low", "ci_high"):
            if self.limits is not None and (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, float(np.clip(value, *self.limits)))
        # A note of the match can reach an estimate by more than one path.
        object.__setattr__(self, "notes", tuple(dict.fromkeys(self.notes)))

    def tidy(self) -> pd.DataFrame:
        """Return the result as a table.

        Returns
        -------
        pandas.DataFrame
            One row, with `estimand`, `estimate`, `std_error`, `ci_low`, `ci_high`, `p_value`,
            `level`, `method`, a column for each of the `details`, and `notes`.
        """
        figures = {name: getattr(self, name) for name in (*_COLUMNS, "level")}
        figures = {name: np.nan if value is None else value for name, value in figures.items()}
        row = {"estimand": self.estimand, **figures, "method": self.method, **self.details}
        return pd.DataFrame([row | {"notes": " ".join(self.notes)}])

    def parts_shown(self) -> Parts:
        """Return the title, the figures and the notes to print."""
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
    """A float that also has a `name`, a `description` and `notes`, and prints them."""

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
        """Return a table of one row, with the description, the value and the notes."""
        row = {"description": self.description, self.name: float(self)}
        return pd.DataFrame([row | {"notes": " ".join(self.notes)}])

    def parts_shown(self) -> Parts:
        return self.description, [(self.name.replace("_", " "), shown(float(self)))], self.notes


def shown(value: object) -> str:
    """Format a value for display, a float to four significant digits."""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    return f"{value:,}" if type(value) is int else str(value)


def summary(title: str, figures: list[tuple[str, str]], notes: Iterable[str]) -> str:
    """Lay out a result as plain text."""
    width = max(len(name) for name, _ in figures)
    lines = [title, *(f"  {name:<{width}}  {value}" for name, value in figures)]
    for note in notes:
        lines += textwrap.wrap(note, 100, initial_indent="  note: ", subsequent_indent="    ")
    return "\n".join(lines)


def wald(estimate: float, variance: float, freedom: float, level: float) -> dict[str, Any]:
    """Return an `Estimate`'s figures from a t distribution, or a normal one if `freedom` is inf."""
    from scipy.special import stdtr, stdtrit

    error = float(np.sqrt(max(variance, 0.0)))
    half = float(stdtrit(freedom, (1 + level) / 2)) * error
    p = 2 * float(stdtr(freedom, -abs(estimate) / error)) if error else float(estimate == 0)
    figures = (float(estimate), error, float(estimate - half), float(estimate + half), p)
    return dict(zip(_COLUMNS, figures, strict=True)) | {"level": level}


def variance_of_sum(terms: Floats) -> float:
    """Estimate the variance of a sum of independent terms.

    The estimate is unbiased if the terms have equal means, and otherwise conservative.
    """
    return float(len(terms) * terms.var(ddof=1))


def exponentiated(figures: dict[str, Any]) -> dict[str, Any]:
    """Return a ratio's figures from those of its logarithm, with a delta-method standard error."""
    ends = {
        name: float(np.exp(min(figures[name], 700))) for name in ("estimate", "ci_low", "ci_high")
    }
    return figures | ends | {"std_error": ends["estimate"] * figures["std_error"]}


def on_its_scale(result: Estimate) -> tuple[float, float]:
    """Return the estimate and its standard error or, for a ratio, those of its logarithm."""
    assert result.estimate is not None and result.std_error is not None
    if "log_std_error" in result.details:
        return float(np.log(result.estimate)), result.details["log_std_error"]
    return result.estimate, result.std_error
