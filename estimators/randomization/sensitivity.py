"""How much hidden bias it takes to change a conclusion."""

from collections.abc import Callable, Iterable
from typing import Any, Unpack

import numpy as np
import pandas as pd

from matchwright.engine.arguments import choice, number, share
from matchwright.engine.diagnostics.plotting import axes
from matchwright.engine.match.match import Match
from matchwright.estimators.randomization.inference import bias, raw_margin
from matchwright.estimators.randomization.inversion import boundary
from matchwright.estimators.randomization.statistic import Options, Statistic
from matchwright.estimators.results import Estimate, Parts, Value, shown
from matchwright.solvers.errors import SpecError

_RELATIONS = {"greater": "above", "less": "below", "two-sided": "other than"}
_DIRECTIONS = {"greater": "raises", "less": "lowers"}


class SensitivityValue(Value):
    """A Gamma. `alternative` is the side that was tested, or None for an equivalence."""

    alternative: str | None = None
    _finding = "the finding"
    _test: str | None = None

    @property
    def gamma(self) -> float:
        return float(self)

    @property
    def meaning(self) -> str:
        """In one plain sentence."""
        finding = self._finding
        if self <= 1:
            return f"Even if the match removed all bias, {finding} is not significant."
        return (
            f"To explain away {finding}, something unmeasured would have to give one of two "
            f"matched units over {float(self):.3g} times the other's odds of treatment."
        )

    def parts_shown(self) -> Parts:
        title, figures, notes = super().parts_shown()
        figures = [*figures, ("meaning", self.meaning)]
        if self._test is not None:
            figures.append(("test", self._test))
        return title, figures, notes


class _Claim:
    """An effect, or with a margin an equivalence, and its p-value as a function of Gamma."""

    p_value: Callable[[float], float]

    def __init__(
        self,
        statistic: Statistic,
        margin: float | None,
        scale: str,
        effect: float,
        alternative: str | None,
    ) -> None:
        self.statistic, self.effect = statistic, number("effect", effect, -np.inf)
        self.alternative: str | None = None
        self.follows_data = margin is None and alternative is None
        if margin is None and scale != "raw":
            raise SpecError("scale is the unit of margin. Give a margin, or leave scale out.")
        if margin is None:
            if self.effect:
                statistic.admit_shifts()
            side = statistic.favoured_side(self.effect) if alternative is None else alternative
            self.alternative = choice("alternative", side, _RELATIONS)
            self.words = f"an effect {_RELATIONS[side]} {self.effect:g}"
            self.p_value = lambda gamma: statistic.tested(self.effect, side, gamma)
        elif self.effect or alternative not in (None, "greater"):
            raise SpecError(
                "A margin is tested on both sides of 0. Leave effect and alternative out."
            )
        else:
            width = raw_margin(statistic, margin, scale)
            self.words = f"an effect within {shown(width)} of 0"
            self.p_value = lambda gamma: statistic.equivalence(width, gamma)

    @property
    def notes(self) -> list[str]:
        if self.alternative is None or self.follows_data:
            return self.statistic.notes
        return [*self.statistic.notes, *self.statistic.wrong_side(self.effect, self.alternative)]

    def test_words(self, alpha: float) -> str:
        if self.alternative is None:
            return f"two one-sided tests at level {alpha:g}"
        if self.alternative == "two-sided":
            return f"two-sided at level {alpha:g}"
        if self.follows_data:
            return (
                f"one-sided at level {alpha:g}, on the side that the data favour; that is "
                f"two-sided at {min(2 * alpha, 1):g}"
            )
        return f"one-sided at level {alpha:g}"

    def tipping_point(self, alpha: float) -> float:
        if self.p_value(1.0) > alpha:
            return 1.0
        return 1 + boundary(lambda excess: self.p_value(1 + excess) <= alpha, 0.0, 1.0)


def sensitivity_value(
    match: Match,
    outcome: str,
    alpha: float = 0.05,
    margin: float | None = None,
    *,
    scale: str = "raw",
    effect: float = 0,
    alternative: str | None = None,
    **options: Unpack[Options],
) -> SensitivityValue:
    """The Gamma at which the p-value can first exceed `alpha`; 1 if it does so with no bias.

    With `margin`, it is the p-value of `equivalence_test`; otherwise that of `randomization_test`.
    By default that test is one-sided, in the direction of the observed effect, which the result
    states. Unless that direction was predicted, the level is then twice `alpha`. `alternative` may
    be "greater", "less" or "two-sided" instead.
    """
    alpha = share("alpha", alpha)
    claim = _Claim(Statistic(match, outcome, **options), margin, scale, effect, alternative)
    notes = claim.notes
    if (unbiased := claim.p_value(1.0)) > alpha:
        notes.append(
            f"The p-value is {shown(unbiased)}, above {alpha:g}, even with no hidden bias."
        )
    elif claim.follows_data and 2 * unbiased > alpha:
        notes.append(
            f"The two-sided p-value is {shown(min(2 * unbiased, 1.0))} even with no hidden bias, "
            f"so the finding is significant at {alpha:g} only if its direction was predicted."
        )
    description = f"Hidden bias that could explain the finding of {claim.words} on {outcome!r}"
    found = SensitivityValue(claim.tipping_point(alpha), "gamma", description, notes)
    found.alternative = claim.alternative
    found._test = claim.test_words(alpha)
    if claim.alternative in _DIRECTIONS and not claim.effect:
        verb = _DIRECTIONS[claim.alternative]
        found._finding = f"the finding that the treatment {verb} {outcome!r}"
    return found


def sensitivity_table(
    match: Match,
    outcome: str,
    gammas: Iterable[float] | None = None,
    margin: float | None = None,
    *,
    scale: str = "raw",
    effect: float = 0,
    alternative: str | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """`gamma` and the largest `p_value` under it; by default until the p-value passes 0.2.

    The side is chosen as in `sensitivity_value`, and kept in `attrs["alternative"]`.
    """
    claim = _Claim(Statistic(match, outcome, **options), margin, scale, effect, alternative)
    if gammas is None:
        span = min(max(claim.tipping_point(0.2) - 1, 0.5), 1e6)
        steps = np.outer(10.0 ** np.arange(-2, 6), [1, 2, 5]).ravel()
        step = steps[steps >= span / 25][0]
        gammas = (1 + step * np.arange(np.ceil(span / step) + 1)).round(2).tolist()
    values = [bias(gamma) for gamma in (gammas if isinstance(gammas, Iterable) else [gammas])]
    table = pd.DataFrame({"gamma": values, "p_value": [claim.p_value(gamma) for gamma in values]})
    meaning = (
        f"Each p-value is for the finding of {claim.words}, and is the largest possible if "
        "something unmeasured gave one of two matched units up to gamma times the other's odds of "
        "treatment."
    )
    if claim.follows_data:
        meaning += " The data chose the side, so double it unless that side was predicted."
    table.attrs.update(
        notes=tuple(claim.notes),
        meaning=meaning,
        finding=claim.words,
        alternative=claim.alternative,
    )
    return table


def amplify(gamma: float, lambdas: Iterable[float] | float) -> pd.Series | Value:
    """A bias of `gamma` as two: on the odds of treatment, Lambda, and of a higher outcome, Delta.

    It gives the Delta for each of `lambdas` (Rosenbaum and Silber, 2009).
    """
    gamma, many = bias(gamma), isinstance(lambdas, Iterable)
    values = np.array(
        [number("lambdas", v) for v in (lambdas if isinstance(lambdas, Iterable) else [lambdas])],
        float,
    )
    if (values <= gamma).any():
        raise SpecError(f"Each of lambdas must be above gamma, which is {gamma:g}.")
    deltas = (gamma * values - 1) / (values - gamma)
    if many:
        return pd.Series(deltas, pd.Index(values, name="lambda"), name="delta")
    words = (
        f"A bias of Gamma = {gamma:.3g} is that of something unmeasured which multiplies the odds "
        f"of treatment by {values[0]:g}, and the odds of a higher outcome by {deltas[0]:.3g}."
    )
    return Value(deltas[0], "delta", words)


def e_value(ratio: Estimate | float) -> Value:
    """VanderWeele and Ding's (2017) E-value of a risk ratio, or of a ratio from `matching_effect`.

    An odds ratio counts as a risk ratio if the outcome is under 15% in both groups, and otherwise
    its square root does.
    """

    def of(value: float) -> float:
        value = max(value, 1 / value)
        return float(value + np.sqrt(value * (value - 1)))

    notes = []
    if not isinstance(ratio, Estimate):
        value = of(number("ratio", ratio, strict=True))
    elif "contrast" not in ratio.details:
        raise SpecError("e_value takes a ratio. Use matching_effect(..., contrast='ratio').")
    else:
        common = max(ratio.details["treated_mean"], ratio.details["control_mean"]) >= 0.15
        power = 0.5 if common and ratio.details["contrast"] == "odds_ratio" else 1.0
        point, low, high = np.array([ratio.estimate, ratio.ci_low, ratio.ci_high], float) ** power
        value = of(point)
        notes.append(
            f"To bring the interval to 1, {of(np.clip(1, low, high)):.3g} would be enough."
        )
    words = (
        "To explain the ratio away, something unmeasured would need a risk ratio of "
        f"{value:.3g} with both the treatment and the outcome."
    )
    return Value(value, "e_value", words, notes)


def plot_sensitivity(table: pd.DataFrame, alpha: float = 0.05, ax: Any = None) -> Any:
    """Draw a `sensitivity_table`, and return the matplotlib axes."""
    if not isinstance(table, pd.DataFrame) or not {"gamma", "p_value"} <= set(table.columns):
        raise SpecError("plot_sensitivity takes the frame from sensitivity_table(match, outcome).")
    ax, table = axes(ax), table.sort_values("gamma")
    ax.plot(table["gamma"], table["p_value"], marker="o", markersize=3)
    ax.axhline(share("alpha", alpha), color="grey", linestyle="--", label=f"Level {alpha:g}")
    ax.set(xlabel="Hidden bias Γ", ylabel="Largest p-value", ylim=(0, None))
    if finding := table.attrs.get("finding"):
        ax.set_title(f"Sensitivity of the finding of {finding}")
    ax.legend(frameon=False)
    return ax
