"""Power of a paired experiment (Imai, King and Nall, 2009, equations 12 and 13)."""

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
    """The chance that the two-sided t test on `n_pairs` pairs detects `effect`.

    `sd` is that of the pairs' true differences in means. Where units are sampled, give their number
    in each cluster, `cluster_size`, and `variance_ratio`: the two groups' variances within
    clusters, added, over the square of `sd`. `size_cv` is the SD of the pairs' sizes over their
    mean.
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
    """The fewest pairs that detect `effect` with this power. The keywords are those of `power`."""
    shift = _standardized(effect, _spread(sd, cluster_size, variance_ratio), size_cv)
    _check(power, alpha)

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
    """The smallest effect that `n_pairs` pairs detect with this power. Keywords as in `power`."""
    shift = _shift(whole("n_pairs", n_pairs, 2) - 1, power, alpha)
    if (room := n_pairs - (shift * number("size_cv", size_cv)) ** 2) <= 0:
        raise SpecError("So few pairs of such unequal size detect no effect. Raise n_pairs.")
    return shift * _spread(sd, cluster_size, variance_ratio) * math.sqrt((1 + size_cv**2) / room)


def break_even_correlation(n_pairs: int, power: float = 0.8, *, alpha: float = 0.05) -> float:
    """The correlation within pairs above which pairing repays its lost degrees of freedom."""
    freedom = whole("n_pairs", n_pairs, 2) - 1
    return 1 - (_shift(2 * freedom, power, alpha) / _shift(freedom, power, alpha)) ** 2


def _standardized(effect: float, spread: float, size_cv: float) -> float:
    """Over the SD of a pair's difference times its relative weight, the two being independent."""
    effect, cv = abs(number("effect", effect, -math.inf)), number("size_cv", size_cv)
    return effect / math.hypot(spread * math.hypot(1, cv), cv * effect)


def _spread(sd: float, cluster_size: float | None, variance_ratio: float | None) -> float:
    sd = number("sd", sd, strict=True)
    if cluster_size is None and variance_ratio is None:
        return sd
    if cluster_size is None or variance_ratio is None:
        raise SpecError("cluster_size and variance_ratio go together. Give both, or neither.")
    ratio = number("variance_ratio", variance_ratio) / number("cluster_size", cluster_size, 1)
    return sd * math.sqrt(1 + ratio)


def _check(power: float, alpha: float) -> None:
    if share("power", power) <= share("alpha", alpha):
        raise SpecError(f"power is {power}, which even no effect reaches. Use more than {alpha}.")


def _power(shift: float, freedom: int, alpha: float) -> float:
    from scipy.stats import nct, t

    limit = t.isf(alpha / 2, freedom)
    # Beyond a shift of 8 the wrong tail is under 1e-15, where scipy may return NaN.
    wrong = nct.sf(limit, freedom, -shift) if shift < 8 else 0.0
    return min(float(nct.sf(limit, freedom, min(shift, 1e4)) + wrong), 1.0)


def _shift(freedom: int, power: float, alpha: float) -> float:
    from scipy.optimize import brentq

    _check(power, alpha)
    high = 4.0
    while _power(high, freedom, alpha) < power:
        if (high := 2 * high) > 1e4:
            raise SpecError("So few pairs cannot reach this power. Raise alpha or n_pairs.")
    return float(brentq(lambda shift: _power(shift, freedom, alpha) - power, 0.0, high))
