"""Tests, estimates and intervals that rest on chance assignment within matched sets."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, Unpack

import numpy as np

from matchwright.engine.arguments import Columns, choice, number, share
from matchwright.engine.data.level import SCALES, standard_deviations
from matchwright.engine.match.match import Match
from matchwright.estimators.randomization.inversion import boundary
from matchwright.estimators.randomization.statistic import SIDES, Options, Statistic
from matchwright.estimators.results import Estimate, shown
from matchwright.solvers.errors import DataError, SpecError

_AGAINST = {"greater": "larger", "less": "smaller", "two-sided": "different"}
_MOST_BIAS = 1e9  # beyond it, the chance of the unlikely assignment is lost in rounding


def randomization_test(
    match: Match,
    outcome: str,
    effect: float = 0,
    alternative: str = "greater",
    gamma: float = 1,
    scores: str | None = None,
    weights: str = "equal",
    adjust: Columns | bool | None = None,
    method: str = "auto",
    *,
    draws: int = 10_000,
    seed: int = 0,
    missing: str = "error",
    trim: float = 3,
) -> Estimate:
    """Test that the treatment adds `effect` to every unit's outcome.

    With `gamma` above 1, the p-value is the largest that a hidden bias of that size could give.
    Matched clusters are analysed as clusters. `adjust` names covariates, or is True for the
    design's. A 0/1 outcome gets McNemar's or the Mantel-Haenszel test. `scores="huber"` is
    Rosenbaum's M-statistic, clipped at `trim`.
    """
    effect, gamma = number("effect", effect, -np.inf), bias(gamma)
    statistic = Statistic(
        match, outcome, scores, weights, adjust, method, draws, seed, missing, trim
    )
    if effect:
        statistic.admit_shifts()
    p_value = statistic.tested(effect, alternative, gamma)
    null = statistic.nulls(effect, 1, 1.0)[0]
    return Estimate(
        estimand=f"Test of {statistic.effect_words} of {effect:g} on {outcome!r}, "
        f"against a {_AGAINST[alternative]} one",
        method=statistic.description,
        p_value=p_value,
        details={"statistic": null.observed, "gamma": gamma},
        notes=(*statistic.notes, *statistic.wrong_side(effect, alternative), *_bounded(gamma)),
    )


def hodges_lehmann(
    match: Match,
    outcome: str,
    level: float = 0.95,
    *,
    gamma: float = 1,
    alternative: str = "two-sided",
    **options: Unpack[Options],
) -> Estimate:
    """The constant effect that fits best, and the interval of effects that the test accepts.

    With `gamma` above 1 the interval allows for that bias, and `details` has the range of
    estimates. An outcome of few values, such as 0/1, has no constant effect, and gets the average
    effect instead, on those whom the design's estimand is about. The other options are those of
    `randomization_test`.
    """
    level, gamma = share("level", level), bias(gamma)
    sides = SIDES[choice("alternative", alternative, SIDES)]
    statistic = Statistic(match, outcome, **options)
    # The test of no effect on a 0/1 outcome is exact as it stands.
    p_value = statistic.tested(0.0, alternative, gamma) if statistic.binary else None
    statistic.admit_shifts()
    y, z = statistic.y, statistic.z
    start = float(y[z].mean() - y[~z].mean())
    spread, size = float(np.std(y - start * z)), float(np.abs(y).max())
    step = spread if spread > 1e-12 * size else size or 1.0

    def balanced(side: int, gamma: float) -> float:
        """The middle of the effects at which T equals its expectation."""

        def excess(effect: float) -> float:
            return sum(null.deviate for null in statistic.nulls(effect, side, gamma))

        first = boundary(lambda effect: excess(effect) > 1e-10, start, side * step)
        if excess(first + side * step * 1e-7) < -1e-10:
            return first
        return (first + boundary(lambda effect: excess(effect) >= -1e-10, start, side * step)) / 2

    def accepted(side: int) -> Callable[[float], bool]:
        tail = (1 - level) / len(sides) * (1 + 1e-9)
        return lambda effect: statistic.p_value(effect, side, gamma) > tail

    estimate = balanced(1, 1.0)
    low, high = (
        boundary(accepted(side), estimate, -side * step) if side in sides else -side * np.inf
        for side in (1, -1)
    )
    notes, details = [*statistic.notes, *_bounded(gamma)], dict[str, Any](gamma=gamma)
    notes += statistic.estimand_notes()
    if not statistic.of_means and gamma == 1 and len(sides) == 2:
        error = (high - low) / (2 * NormalDist().inv_cdf((1 + level) / 2))
        notes += statistic.adjustment.varying(estimate, error)
    if np.isinf([low, high]).sum() > 2 - len(sides):
        notes.append(
            f"The interval is unbounded: {statistic.sample.description} are too few to reject any "
            f"effect at the level {level:g}. Lower the level{' or gamma' * (gamma > 1)}."
        )
    if gamma > 1:
        details["estimate_low"] = statistic.possible(balanced(1, gamma))
        details["estimate_high"] = statistic.possible(balanced(-1, gamma))
    estimand = f"Constant additive effect on {outcome!r} among the matched units"
    if statistic.of_means:
        name = statistic.effect_words.split(" ", 1)[1].capitalize()
        estimand = f"{name} on {outcome!r} for the matched {statistic.whom}"
    return Estimate(
        estimand=estimand,
        method="Hodges-Lehmann: " * (not statistic.of_means) + statistic.description,
        estimate=statistic.possible(estimate),
        ci_low=statistic.possible(low),
        ci_high=statistic.possible(high),
        p_value=statistic.tested(0.0, alternative, gamma) if p_value is None else p_value,
        level=level,
        details=details,
        notes=tuple(notes),
    )


def equivalence_test(
    match: Match,
    outcome: str,
    margin: float,
    *,
    scale: str = "raw",
    gamma: float = 1,
    **options: Unpack[Options],
) -> Estimate:
    """Test that the effect is at least `margin` from zero; a small p-value shows that it is less.

    `margin` is in the outcome's units or, with `scale="pooled"`, in SDs of the matched outcomes.
    The other options are those of `randomization_test`.
    """
    gamma, statistic = bias(gamma), Statistic(match, outcome, **options)
    margin = raw_margin(statistic, margin, scale)
    return Estimate(
        estimand=f"Test of {statistic.effect_words} on {outcome!r} of {shown(margin)} or more in "
        "either direction",
        method=f"two one-sided tests: {statistic.description}",
        p_value=statistic.equivalence(margin, gamma),
        details={"margin": margin, "gamma": gamma},
        notes=(*statistic.notes, *_bounded(gamma)),
    )


def raw_margin(statistic: Statistic, margin: float, scale: str) -> float:
    statistic.admit_shifts()
    sd = standard_deviations(statistic.y[None], statistic.z, choice("scale", scale, SCALES))[0]
    if not sd > 0:
        raise DataError("The outcome has no SD to measure the margin in. Use scale='raw'.")
    return float(number("margin", margin, strict=True) * sd)


def bias(gamma: float) -> float:
    if number("gamma", gamma, -np.inf) < 1:
        raise SpecError(
            f"gamma is {gamma}, but it bounds an odds ratio both ways. Use 1 for no hidden bias, "
            "or more."
        )
    if gamma > _MOST_BIAS:
        raise SpecError(
            f"gamma is {gamma:g}, too large to compute with. Use {_MOST_BIAS:g} or less."
        )
    return float(gamma)


def _bounded(gamma: float) -> list[str]:
    words = (
        f"These are bounds, for a hidden bias of up to Gamma = {gamma:g}: they hold even if "
        f"something unmeasured gave one of two matched units {gamma:g} times the other's odds of "
        "treatment."
    )
    return [words] * (gamma > 1)
