"""Sensitivity analysis: how much unmeasured confounding it takes to change a conclusion.

In Rosenbaum's model, two matched units' odds of treatment differ by a factor of at most Gamma. The
largest possible p-value grows with Gamma, and the sensitivity value is where it reaches alpha. The
E-value asks the same question of a risk ratio.
"""

from collections.abc import Callable, Iterable
from typing import Any, Unpack

import numpy as np
import pandas as pd

from matchwright.engine.arguments import choice, number, share
from matchwright.engine.diagnostics.plotting import axes
from matchwright.engine.match.match import Match
from matchwright.estimators.randomization.inference import checked_gamma, raw_margin
from matchwright.estimators.randomization.inversion import boundary
from matchwright.estimators.randomization.options import RandomizationKeywords, RandomizationOptions
from matchwright.estimators.randomization.statistic import Statistic
from matchwright.estimators.results import Estimate, Parts, Value, shown
from matchwright.solvers.errors import SpecError

_RELATIONS = {"greater": "above", "less": "below", "two-sided": "other than"}
_DIRECTIONS = {"greater": "raises", "less": "lowers"}
_COMMON_OUTCOME = 0.15
"""From this risk upward, an odds ratio is no longer close to the risk ratio."""


class SensitivityValue(Value):
    """The result of `sensitivity_value`: a Gamma, which can be used as a float.

    Attributes
    ----------
    gamma : float
        The value as a plain float.
    meaning : str
        Its interpretation, in one sentence.
    alternative : str or None
        The side that was tested, or None for a test of equivalence.
    notes : tuple of str
        Anything that qualifies the result.
    """

    alternative: str | None = None
    _finding = "the finding"
    _test: str | None = None

    @property
    def gamma(self) -> float:
        return float(self)

    @property
    def meaning(self) -> str:
        """The interpretation of this Gamma, in one sentence."""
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
    """A finding whose sensitivity is assessed: an effect or, with a `margin`, an equivalence.

    `p_value` takes a Gamma. `follows_data` says that the data chose which side is tested.
    """

    p_value: Callable[[float], float]

    def __init__(
        self,
        statistic: Statistic,
        margin: float | None,
        scale: str,
        effect: float,
        alternative: str | None,
    ) -> None:
        self.statistic = statistic
        self.effect = number("effect", effect, -np.inf)
        self.alternative: str | None = None
        self.follows_data = margin is None and alternative is None
        if margin is None and scale != "raw":
            raise SpecError("scale is the unit of margin. Give a margin, or leave scale out.")
        if margin is None:
            if self.effect:
                statistic.allow_nonzero_effects()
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

    def notes(self) -> list[str]:
        notes = self.statistic.notes()
        if self.alternative is not None and not self.follows_data:
            notes += self.statistic.wrong_side(self.effect, self.alternative)
        return notes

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
        """Return the Gamma at which the largest p-value passes `alpha`."""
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
    **options: Unpack[RandomizationKeywords],
) -> SensitivityValue:
    """Find how much hidden bias it would take to make a finding no longer significant.

    The result is Rosenbaum's Gamma. A value of 2 means that an unmeasured confounder would have to
    double the odds of treatment of one of two matched units to explain the finding away.

    Parameters
    ----------
    match : Match
        A match of two groups, without replacement.
    outcome : str
        The outcome's column.
    alpha : float
        The significance level.
    margin : float, optional
        If given, the finding is that of `equivalence_test` with this margin. Otherwise it is that
        of `randomization_test`.
    scale : {"raw", "pooled", "treated"}
        The unit of `margin`, as in `equivalence_test`.
    effect : float
        The effect under the null hypothesis.
    alternative : {"greater", "less", "two-sided"}, optional
        By default the test is one-sided, in the direction of the observed effect. Unless that
        direction was predicted, the true level is then twice `alpha`.
    **options
        `scores`, `weights`, `adjust`, `method`, `draws`, `seed`, `missing` and `trim`, as in
        `randomization_test`.

    Returns
    -------
    SensitivityValue
        A float with `meaning`, `alternative` and `notes`. It is 1 if the finding is not significant
        even with no hidden bias.

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("lalonde_pairs")
    >>> match = mw.solve(design, study)
    >>> mw.estimators.sensitivity_value(match, "re78").gamma
    1.0
    """
    alpha = share("alpha", alpha)
    statistic = Statistic(match, outcome, RandomizationOptions(**options))
    claim = _Claim(statistic, margin, scale, effect, alternative)
    notes = claim.notes()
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
    **options: Unpack[RandomizationKeywords],
) -> pd.DataFrame:
    """Tabulate the largest possible p-value against the hidden bias Gamma.

    Parameters
    ----------
    match : Match
        A match of two groups, without replacement.
    outcome : str
        The outcome's column.
    gammas : iterable of float, optional
        The biases to try. By default, round values from 1 until the p-value passes 0.2.
    margin, scale, effect, alternative
        The finding and the side that is tested, as in `sensitivity_value`.
    **options
        `scores`, `weights`, `adjust`, `method`, `draws`, `seed`, `missing` and `trim`, as in
        `randomization_test`.

    Returns
    -------
    pandas.DataFrame
        The columns `gamma` and `p_value`. Its `attrs` hold `finding`, `meaning`, `alternative` and
        `notes`.

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("lalonde_pairs")
    >>> match = mw.solve(design, study)
    >>> table = mw.estimators.sensitivity_table(match, "re78", [1, 1.5, 2])
    >>> table["p_value"].is_monotonic_increasing
    True
    """
    statistic = Statistic(match, outcome, RandomizationOptions(**options))
    claim = _Claim(statistic, margin, scale, effect, alternative)
    if gammas is None:
        gammas = _round_gammas(claim.tipping_point(0.2))
    values = [
        checked_gamma(gamma) for gamma in (gammas if isinstance(gammas, Iterable) else [gammas])
    ]
    table = pd.DataFrame({"gamma": values, "p_value": [claim.p_value(gamma) for gamma in values]})
    meaning = (
        f"Each p-value is for the finding of {claim.words}, and is the largest possible if "
        "something unmeasured gave one of two matched units up to gamma times the other's odds of "
        "treatment."
    )
    if claim.follows_data:
        meaning += " The data chose the side, so double it unless that side was predicted."
    table.attrs.update(
        notes=tuple(claim.notes()),
        meaning=meaning,
        finding=claim.words,
        alternative=claim.alternative,
    )
    return table


def _round_gammas(last: float) -> list[float]:
    """Return evenly spaced round values from 1 to `last` or just beyond, in at most 25 steps."""
    span = min(max(last - 1, 0.5), 1e6)
    steps = np.outer(10.0 ** np.arange(-2, 6), [1, 2, 5]).ravel()
    step = steps[steps >= span / 25][0]
    return (1 + step * np.arange(np.ceil(span / step) + 1)).round(2).tolist()


def amplify(gamma: float, lambdas: Iterable[float] | float) -> pd.Series | Value:
    """Express a hidden bias Gamma as a confounder's associations with treatment and outcome.

    A confounder that multiplies the odds of treatment by Lambda, and the odds of a higher outcome
    by Delta, amounts to Gamma = (Lambda Delta + 1) / (Lambda + Delta).

    Parameters
    ----------
    gamma : float
        The hidden bias, such as a `sensitivity_value`.
    lambdas : float or iterable of float
        Values of Lambda, each above `gamma`.

    Returns
    -------
    float or pandas.Series
        Delta or, for several `lambdas`, a series of Deltas indexed by them.

    References
    ----------
    Rosenbaum and Silber (2009).

    Examples
    --------
    >>> import matchwright as mw
    >>> float(mw.estimators.amplify(1.25, 2))
    2.0
    """
    gamma = checked_gamma(gamma)
    given = lambdas if isinstance(lambdas, Iterable) else [lambdas]
    values = np.array([number("lambdas", value) for value in given], float)
    if (values <= gamma).any():
        raise SpecError(f"Each of lambdas must be above gamma, which is {gamma:g}.")
    deltas = (gamma * values - 1) / (values - gamma)
    if isinstance(lambdas, Iterable):
        return pd.Series(deltas, pd.Index(values, name="lambda"), name="delta")
    words = (
        f"A bias of Gamma = {gamma:.3g} is that of something unmeasured which multiplies the odds "
        f"of treatment by {values[0]:g}, and the odds of a higher outcome by {deltas[0]:.3g}."
    )
    return Value(deltas[0], "delta", words)


def e_value(ratio: Estimate | float) -> Value:
    """Compute the E-value of a risk ratio or an odds ratio.

    It is the smallest risk ratio that an unmeasured confounder would need, with both the treatment
    and the outcome, to explain the observed ratio away.

    Parameters
    ----------
    ratio : float or Estimate
        A risk ratio, or a result of `matching_effect` with `contrast="ratio"` or "odds_ratio". An
        odds ratio is taken as a risk ratio if the risk is under 15% in both groups. Otherwise its
        square root is.

    Returns
    -------
    float
        The E-value of the point estimate. For an `Estimate`, its `notes` give the E-value of the
        confidence interval.

    References
    ----------
    VanderWeele and Ding (2017).

    Examples
    --------
    >>> import matchwright as mw
    >>> round(mw.estimators.e_value(2.0), 2)
    3.41
    """
    notes = []
    if isinstance(ratio, Estimate):
        point, low, high = _as_risk_ratios(ratio)
        notes.append(_interval_note(low, high))
    else:
        point = number("ratio", ratio, strict=True)
    value = _e_value_of(point)
    words = (
        "To explain the ratio away, something unmeasured would need a risk ratio of "
        f"{value:.3g} with both the treatment and the outcome."
    )
    return Value(value, "e_value", words, notes)


def _e_value_of(risk_ratio: float) -> float:
    above_one = max(risk_ratio, 1 / risk_ratio)
    return float(above_one + np.sqrt(above_one * (above_one - 1)))


def _as_risk_ratios(result: Estimate) -> list[float]:
    """Return the estimate and its confidence limits, approximately as risk ratios."""
    details = result.details
    if "contrast" not in details:
        raise SpecError("e_value takes a ratio. Use matching_effect(..., contrast='ratio').")
    figures = np.array([result.estimate, result.ci_low, result.ci_high], float)
    is_common = max(details["treated_mean"], details["control_mean"]) >= _COMMON_OUTCOME
    if details["contrast"] == "odds_ratio" and is_common:
        figures = np.sqrt(figures)
    return figures.tolist()


def _interval_note(low: float, high: float) -> str:
    if low <= 1 <= high:
        return "The confidence interval already includes 1, so its E-value is 1."
    nearest = low if low > 1 else high
    return (
        f"The E-value of the confidence limit nearest to 1 is {_e_value_of(nearest):.3g}: "
        "confounding of that strength could make the interval include 1."
    )


def plot_sensitivity(table: pd.DataFrame, alpha: float = 0.05, ax: Any = None) -> Any:
    """Plot the largest possible p-value against the hidden bias Gamma.

    Parameters
    ----------
    table : pandas.DataFrame
        A result of `sensitivity_table`.
    alpha : float
        The significance level, which is drawn as a line.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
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
