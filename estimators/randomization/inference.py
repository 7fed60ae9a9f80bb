"""Tests, estimates and intervals that assume random assignment within matched sets.

A p-value comes from the randomization distribution of the statistic T (`statistic.py`). The
Hodges-Lehmann estimate is the effect at which T equals its null expectation, and the confidence
interval holds the effects that the test does not reject.
"""

from dataclasses import replace
from functools import cache, partial
from statistics import NormalDist
from typing import Any, Unpack

import numpy as np

from matchwright.engine.arguments import Columns, choice, number, share
from matchwright.engine.data.level import SCALES, standard_deviations
from matchwright.engine.match.match import Match
from matchwright.estimators.randomization.inversion import HALVINGS, boundary
from matchwright.estimators.randomization.options import RandomizationKeywords, RandomizationOptions
from matchwright.estimators.randomization.statistic import SIDES, Statistic
from matchwright.estimators.results import Estimate, shown
from matchwright.solvers.errors import DataError, SpecError

_AGAINST = {"greater": "larger", "less": "smaller", "two-sided": "different"}
_MOST_BIAS = 1e9  # beyond it, the chance of the unlikely assignment is lost in rounding
_ROUGH_HALVINGS = 10  # enough for the two digits that a note quotes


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
    """Test that the treatment adds the same amount, by default 0, to every unit's outcome.

    The test assumes that chance alone decided who in each matched set was treated; `gamma` relaxes
    that. Matched clusters are analysed as clusters. By default, pairs get Wilcoxon's signed-rank
    test, and a binary outcome gets McNemar's or the Mantel-Haenszel test.

    Parameters
    ----------
    match : Match
        A match of two groups, without replacement.
    outcome : str
        The outcome's column.
    effect : float
        The effect under the null hypothesis. If it is not 0 and the outcome has few values, the
        hypothesis is about the average effect, such as a risk difference.
    alternative : {"greater", "less", "two-sided"}
        The direction of the alternative hypothesis. The default is one-sided.
    gamma : float
        The hidden bias to allow for: an unmeasured confounder may give one of two matched units up
        to `gamma` times the other's odds of treatment. 1 means none.
    scores : str, optional
        How outcomes are scored: "signed_rank" (the default for pairs of units), "aligned_ranks"
        (ranks after centring each set; the default for larger sets), "ranks" (over all matched
        units; the default for clusters), "pair_ranks" (within each set), "huber" (Rosenbaum's
        M-statistic) or "raw".
    weights : {"equal", "size", "both"}
        Whether each set counts once, or by its number of units. "both" uses the more significant of
        the two, and corrects the p-value for that choice.
    adjust : str, list of str or bool, optional
        Covariates to adjust for by robust regression, or True for the design's covariates.
    method : {"auto", "exact", "monte_carlo", "normal"}
        How the p-value is computed. "auto" is exact for up to 25 pairs and for McNemar's and the
        Mantel-Haenszel test, and otherwise uses the normal approximation.
    draws, seed : int
        The number of random assignments for "monte_carlo", and their seed.
    missing : {"error", "drop"}
        Whether a missing value is an error, or its row is left out. A matched set that then lacks
        one of the groups is left out too.
    trim : float
        For "huber", differences are clipped at this multiple of their median size.

    Returns
    -------
    Estimate
        It has a `p_value` and no estimate. With `gamma` above 1, the p-value is the largest that
        such a bias could give.

    References
    ----------
    Zubizarreta and Keele (2017), section 5. Pimentel et al. (2018), section 4.

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("lalonde_pairs")
    >>> match = mw.solve(design, study)
    >>> mw.estimators.randomization_test(match, "re78", alternative="two-sided").p_value > 0.05
    True
    """
    effect = number("effect", effect, -np.inf)
    gamma = checked_gamma(gamma)
    options = RandomizationOptions(scores, weights, adjust, method, draws, seed, missing, trim)
    statistic = Statistic(match, outcome, options)
    if effect:
        statistic.allow_nonzero_effects()
    p_value = statistic.tested(effect, alternative, gamma)
    null = statistic.nulls(effect, 1, 1.0)[0]
    return Estimate(
        estimand=f"Test of {statistic.effect_words} of {effect:g} on {outcome!r}, "
        f"against a {_AGAINST[alternative]} one",
        method=statistic.description,
        p_value=p_value,
        details={"statistic": null.observed, "gamma": gamma},
        notes=(
            *statistic.notes(),
            *statistic.wrong_side(effect, alternative),
            *_hidden_bias_notes(gamma),
        ),
    )


def hodges_lehmann(
    match: Match,
    outcome: str,
    level: float = 0.95,
    *,
    gamma: float = 1,
    alternative: str = "two-sided",
    **options: Unpack[RandomizationKeywords],
) -> Estimate:
    """Estimate a constant additive effect, with a confidence interval from `randomization_test`.

    The estimate resists outliers. An outcome of few values, such as a binary one, cannot have a
    constant effect. It gets the average effect (the risk difference) in the design's target
    population instead, and the result's `estimand` says so.

    Parameters
    ----------
    match : Match
        A match of two groups, without replacement.
    outcome : str
        The outcome's column.
    level : float
        The confidence level of the interval.
    gamma : float
        The hidden bias to allow for: an unmeasured confounder may give one of two matched units up
        to `gamma` times the other's odds of treatment. 1 means none.
    alternative : {"two-sided", "greater", "less"}
        "greater" gives only a lower confidence limit, and "less" only an upper one.
    **options
        `scores`, `weights`, `adjust`, `method`, `draws`, `seed`, `missing` and `trim`, as in
        `randomization_test`.

    Returns
    -------
    Estimate
        The estimate, the interval and the p-value for no effect. With `gamma` above 1, the interval
        and the p-value allow for that bias, and `details` has the range of point estimates,
        `estimate_low` and `estimate_high`.

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("lalonde_pairs")
    >>> match = mw.solve(design, study)
    >>> result = mw.estimators.hodges_lehmann(match, "re78", adjust=True)
    >>> result.ci_low < 0 < result.ci_high
    True
    """
    level = share("level", level)
    gamma = checked_gamma(gamma)
    sides = SIDES[choice("alternative", alternative, SIDES)]
    statistic = Statistic(match, outcome, RandomizationOptions(**options))
    # A binary outcome has an exact test of no effect, which the switch to means would lose.
    p_value = statistic.tested(0.0, alternative, gamma) if statistic.binary else None
    statistic.allow_nonzero_effects()

    start, step = _search_scale(statistic)
    root = _root(statistic, start, step)
    low, high = _interval(statistic, root, sides, level, gamma)
    estimate = statistic.possible(root)

    notes = statistic.notes(partial(_adjusted_shift, statistic, estimate))
    notes += _hidden_bias_notes(gamma) + statistic.estimand_notes()
    if not statistic.of_means and gamma == 1 and len(sides) == 2:
        error = (high - low) / (2 * NormalDist().inv_cdf((1 + level) / 2))
        notes += statistic.adjustment.heterogeneity_notes(root, error)
    if np.isfinite([low, high]).sum() < len(sides):
        notes.append(_unbounded_note(statistic, level, gamma))

    details: dict[str, Any] = {"gamma": gamma}
    if gamma > 1:
        details["estimate_low"] = statistic.possible(_root(statistic, start, step, gamma))
        details["estimate_high"] = statistic.possible(_root(statistic, start, -step, gamma))
    estimand, method = _titles(statistic)
    return Estimate(
        estimand=estimand,
        method=method,
        estimate=estimate,
        ci_low=statistic.possible(low),
        ci_high=statistic.possible(high),
        p_value=statistic.tested(0.0, alternative, gamma) if p_value is None else p_value,
        level=level,
        details=details,
        notes=tuple(notes),
    )


def _search_scale(statistic: Statistic) -> tuple[float, float]:
    """Return a first guess at the effect, and a positive step on the outcome's scale."""
    y, z = statistic.y, statistic.z
    start = float(y[z].mean() - y[~z].mean())
    spread = float(np.std(y - start * z))
    size = float(np.abs(y).max())
    if spread > 1e-12 * size:
        return start, spread
    return start, size or 1.0


def _root(
    statistic: Statistic, start: float, step: float, gamma: float = 1.0, halvings: int = HALVINGS
) -> float:
    """Return the effect at which T equals its expectation, or the middle of all such effects.

    Under hidden bias, a positive `step` gives the lowest estimate, and a negative one the highest.
    """
    side = 1 if step > 0 else -1
    deviate = cache(lambda effect: statistic.deviate(effect, side, gamma))
    first = boundary(lambda effect: deviate(effect) > 1e-10, start, step, halvings)
    if deviate(first + step * 1e-7) < -1e-10:
        return first
    last = boundary(lambda effect: deviate(effect) >= -1e-10, start, step, halvings)
    return (first + last) / 2


def _interval(
    statistic: Statistic, estimate: float, sides: tuple[int, ...], level: float, gamma: float
) -> tuple[float, float]:
    """Return the lowest and the highest effect that the one-sided tests in `sides` accept."""
    step = _search_scale(statistic)[1]
    tail = (1 - level) / len(sides) * (1 + 1e-9)

    def limit(side: int) -> float:
        if side not in sides:
            return -side * np.inf
        return boundary(
            lambda effect: statistic.p_value(effect, side, gamma) > tail, estimate, -side * step
        )

    return limit(1), limit(-1)


def _adjusted_shift(plain: Statistic, estimate: float, guess: float) -> float:
    """Return how far `adjust=True` moves the `estimate`, searching from a `guess` at that."""
    adjusted = Statistic(plain.sample.match, plain.outcome, replace(plain.options, adjust=True))
    adjusted.allow_nonzero_effects()
    root = _root(adjusted, estimate + guess, abs(guess) / 2, halvings=_ROUGH_HALVINGS)
    return adjusted.possible(root) - estimate


def _titles(statistic: Statistic) -> tuple[str, str]:
    """Return the estimand and the method of `hodges_lehmann`, in words."""
    outcome = statistic.outcome
    if statistic.of_means:
        name = statistic.effect_words.split(" ", 1)[1].capitalize()
        return f"{name} on {outcome!r} for the matched {statistic.whom}", statistic.description
    estimand = f"Constant additive effect on {outcome!r} among the matched units"
    return estimand, f"Hodges-Lehmann: {statistic.description}"


def _unbounded_note(statistic: Statistic, level: float, gamma: float) -> str:
    remedy = "Lower the level or gamma." if gamma > 1 else "Lower the level."
    return (
        f"The interval is unbounded: {statistic.sample.description} are too few to reject any "
        f"effect at the level {level:g}. {remedy}"
    )


def equivalence_test(
    match: Match,
    outcome: str,
    margin: float,
    *,
    scale: str = "raw",
    gamma: float = 1,
    **options: Unpack[RandomizationKeywords],
) -> Estimate:
    """Test whether the effect is within `margin` of zero, by two one-sided tests.

    The null hypothesis is an effect of at least `margin` in either direction, so a small p-value is
    evidence of equivalence.

    Parameters
    ----------
    match : Match
        A match of two groups, without replacement.
    outcome : str
        The outcome's column.
    margin : float
        The smallest effect that would matter.
    scale : {"raw", "pooled", "treated"}
        The unit of `margin`: the outcome's own, the pooled SD of the matched outcomes, or their SD
        among the treated.
    gamma : float
        The hidden bias to allow for: an unmeasured confounder may give one of two matched units up
        to `gamma` times the other's odds of treatment. 1 means none.
    **options
        `scores`, `weights`, `adjust`, `method`, `draws`, `seed`, `missing` and `trim`, as in
        `randomization_test`.

    Returns
    -------
    Estimate
        Its `p_value` is the larger of the two. `details` has the margin in the outcome's units.

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("lalonde_pairs")
    >>> match = mw.solve(design, study)
    >>> mw.estimators.equivalence_test(match, "re78", 0.5, scale="pooled").p_value < 0.05
    True
    """
    gamma = checked_gamma(gamma)
    statistic = Statistic(match, outcome, RandomizationOptions(**options))
    margin = raw_margin(statistic, margin, scale)
    return Estimate(
        estimand=f"Test of {statistic.effect_words} on {outcome!r} of {shown(margin)} or more in "
        "either direction",
        method=f"two one-sided tests: {statistic.description}",
        p_value=statistic.equivalence(margin, gamma),
        details={"margin": margin, "gamma": gamma},
        notes=(*statistic.notes(), *_hidden_bias_notes(gamma)),
    )


def raw_margin(statistic: Statistic, margin: float, scale: str) -> float:
    """Return the equivalence margin in the outcome's units, and prepare `statistic` to test it."""
    statistic.allow_nonzero_effects()
    sd = standard_deviations(statistic.y[None], statistic.z, choice("scale", scale, SCALES))[0]
    if not sd > 0:
        raise DataError("The outcome has no SD to measure the margin in. Use scale='raw'.")
    return float(number("margin", margin, strict=True) * sd)


def checked_gamma(gamma: float) -> float:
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


def _hidden_bias_notes(gamma: float) -> list[str]:
    """Return a note on what a result under hidden bias means."""
    if gamma == 1:
        return []
    return [
        f"These are bounds, for a hidden bias of up to Gamma = {gamma:g}: they hold even if "
        f"something unmeasured gave one of two matched units {gamma:g} times the other's odds of "
        "treatment."
    ]
