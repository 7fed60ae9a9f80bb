"""Power and sample size of a paired trial (Imai, King and Nall, 2009, equations 12 and 13).

With m pairs, the t statistic has a noncentral t distribution on m - 1 degrees of freedom. Its
noncentrality is sqrt(m) times the effect, divided by the SD of a pair's weighted difference.
"""

import bisect
import math

from matchwright.engine.arguments import number, share, whole
from matchwright.solvers.errors import SpecError

_MOST_PAIRS = 10**9


def power(
    effect: float,
    n_pairs: int,
    *,
    sd: float = 1.0,
    alpha: float = 0.05,
    cluster_size: float | None = None,
    variance_ratio: float | None = None,
    size_cv: float = 0.0,
) -> float:
    """Compute the power of a trial that is randomized within pairs, for a two-sided t test.

    Parameters
    ----------
    effect : float
        The true average effect, in the same units as `sd`.
    n_pairs : int
        The number of pairs.
    sd : float
        The SD, across pairs, of the true difference between a pair's two means.
    alpha : float
        The significance level.
    cluster_size : float, optional
        The number of units sampled in each cluster, if not all are observed.
    variance_ratio : float, optional
        The sum of the two arms' within-cluster variances, divided by the square of `sd`. Give it
        together with `cluster_size`.
    size_cv : float
        The coefficient of variation of the pairs' sizes: their SD divided by their mean.

    Returns
    -------
    float
        The probability of a significant result.

    References
    ----------
    Imai, King and Nall (2009), equations 12 and 13.

    Examples
    --------
    >>> import matchwright as mw
    >>> round(mw.estimators.power(effect=0.5, n_pairs=34), 2)
    0.81
    """
    shift = _standardized(effect, _spread(sd, cluster_size, variance_ratio), size_cv)
    n_pairs = whole("n_pairs", n_pairs, 2)
    return _power(shift * math.sqrt(n_pairs), n_pairs - 1, share("alpha", alpha))


def pairs_needed(
    effect: float,
    power: float = 0.8,
    *,
    sd: float = 1.0,
    alpha: float = 0.05,
    cluster_size: float | None = None,
    variance_ratio: float | None = None,
    size_cv: float = 0.0,
) -> int:
    """Compute the number of pairs that a trial needs to detect an effect.

    Parameters
    ----------
    effect : float
        The true average effect, in the same units as `sd`.
    power : float
        The required power of the two-sided t test.
    sd, alpha, cluster_size, variance_ratio, size_cv : float
        As in `power`.

    Returns
    -------
    int
        The smallest number of pairs with at least this power.

    Examples
    --------
    >>> import matchwright as mw
    >>> mw.estimators.pairs_needed(effect=0.5)
    34
    """
    shift = _standardized(effect, _spread(sd, cluster_size, variance_ratio), size_cv)
    _check_power(power, alpha)

    def enough(m: int) -> bool:
        return _power(shift * math.sqrt(m), m - 1, alpha) >= power

    most = 2
    while not enough(most):
        if (most := 2 * most) > _MOST_PAIRS:
            raise SpecError(f"No feasible trial detects an effect of {effect}. Use a larger one.")
    return bisect.bisect_left(range(most), True, lo=2, key=enough)


def detectable_effect(
    n_pairs: int,
    power: float = 0.8,
    *,
    sd: float = 1.0,
    alpha: float = 0.05,
    cluster_size: float | None = None,
    variance_ratio: float | None = None,
    size_cv: float = 0.0,
) -> float:
    """Compute the smallest effect that a paired trial of a given size can detect.

    Parameters
    ----------
    n_pairs : int
        The number of pairs.
    power : float
        The required power of the two-sided t test.
    sd, alpha, cluster_size, variance_ratio, size_cv : float
        As in `power`.

    Returns
    -------
    float
        The effect, in the same units as `sd`.
    """
    shift = _noncentrality_for(whole("n_pairs", n_pairs, 2) - 1, power, alpha)
    if (room := n_pairs - (shift * number("size_cv", size_cv)) ** 2) <= 0:
        raise SpecError("So few pairs of such unequal size detect no effect. Raise n_pairs.")
    return shift * _spread(sd, cluster_size, variance_ratio) * math.sqrt((1 + size_cv**2) / room)


def break_even_correlation(n_pairs: int, power: float = 0.8, *, alpha: float = 0.05) -> float:
    """Compute the within-pair correlation above which a paired trial beats an unpaired one.

    Pairing halves the degrees of freedom, which costs power in a small trial unless the outcomes
    within pairs are correlated enough.

    Parameters
    ----------
    n_pairs : int
        The number of pairs.
    power : float
        The power at which the two trials are compared.
    alpha : float
        The significance level.

    Returns
    -------
    float
        The correlation at which both trials can detect the same effect.

    Examples
    --------
    >>> import matchwright as mw
    >>> round(mw.estimators.break_even_correlation(3), 2)
    0.56
    """
    freedom = whole("n_pairs", n_pairs, 2) - 1
    return (
        1
        - (
            _noncentrality_for(2 * freedom, power, alpha)
            / _noncentrality_for(freedom, power, alpha)
        )
        ** 2
    )


def _standardized(effect: float, spread: float, size_cv: float) -> float:
    """Return the effect in SDs of a pair's weighted difference.

    A pair's weight is taken to be independent of its difference.
    """
    effect = abs(number("effect", effect, -math.inf))
    cv = number("size_cv", size_cv)
    return effect / math.hypot(spread * math.hypot(1, cv), cv * effect)


def _spread(sd: float, cluster_size: float | None, variance_ratio: float | None) -> float:
    """Return the SD of a pair's observed difference, including any error from sampling units."""
    sd = number("sd", sd, strict=True)
    if cluster_size is None and variance_ratio is None:
        return sd
    if cluster_size is None or variance_ratio is None:
        raise SpecError("cluster_size and variance_ratio go together. Give both, or neither.")
    ratio = number("variance_ratio", variance_ratio) / number("cluster_size", cluster_size, 1)
    return sd * math.sqrt(1 + ratio)


def _check_power(power: float, alpha: float) -> None:
    if share("power", power) <= share("alpha", alpha):
        raise SpecError(f"power is {power}, but it must be more than alpha, which is {alpha}.")


def _power(shift: float, freedom: int, alpha: float) -> float:
    """Return the power of the two-sided t test whose noncentrality is `shift`."""
    from scipy.stats import nct, t

    limit = t.isf(alpha / 2, freedom)
    # Beyond a shift of 8 the wrong tail is under 1e-15, where scipy may return NaN.
    wrong = nct.sf(limit, freedom, -shift) if shift < 8 else 0.0
    return min(float(nct.sf(limit, freedom, min(shift, 1e4)) + wrong), 1.0)


def _noncentrality_for(freedom: int, power: float, alpha: float) -> float:
    """Return the noncentrality at which the two-sided t test has this power."""
    from scipy.optimize import brentq

    _check_power(power, alpha)
    high = 4.0
    while _power(high, freedom, alpha) < power:
        if (high := 2 * high) > 1e4:
            raise SpecError("So few pairs cannot reach this power. Raise alpha or n_pairs.")
    return float(brentq(lambda shift: _power(shift, freedom, alpha) - power, 0.0, high))
