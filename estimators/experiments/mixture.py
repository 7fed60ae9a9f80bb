"""Pairs as a mixture of groups, each with one effect (Imai, King and Nall, 2009, section 4.5).

Pair k of group g has the difference N(mean[g], variance / precision[k]).
"""

import numpy as np

from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError

_MOST_GROUPS, _PAIRS_PER_GROUP, _MOST_REFITS = 5, 3, 100


def mixture_effect(
    differences: Floats, precisions: Floats, weights: Floats, count: int | None
) -> tuple[float, float, int]:
    """The weighted mean of the pairs' fitted effects, its jackknife variance, and the group count.

    Without a `count`, BIC chooses it, afresh in each refit.
    """
    m = len(differences)
    most = max(m // _PAIRS_PER_GROUP, 1)
    if count is not None and count > most:
        raise SpecError(f"groups is {count}, too many for {m} pairs. Use {most} or fewer.")
    refits = min(m, _MOST_REFITS)
    kept = 1.0 * (np.arange(m) % refits != np.arange(-1, refits)[:, None])  # row 0 keeps all
    counts = range(1, min(most, _MOST_GROUPS) + 1) if count is None else [count]
    fits = [_fit(differences, precisions, kept, groups) for groups in counts]
    best = np.argmin([bic for bic, _ in fits], axis=0)
    effects = np.array([fitted for _, fitted in fits])[best, np.arange(len(kept))]
    estimates = (effects * kept) @ weights / (kept @ weights)
    return float(estimates[0]), float((refits - 1) * estimates[1:].var()), counts[best[0]]


def _fit(d: Floats, precisions: Floats, kept: Floats, groups: int) -> tuple[Floats, Floats]:
    """EM for each row of `kept` at once: its BIC, and each pair's expected effect."""
    n, scale = kept.sum(axis=1), np.mean(precisions * (d - d.mean()) ** 2) or 1.0
    means = np.tile(np.quantile(d, (np.arange(groups) + 0.5) / groups)[:, None, None], (len(n), 1))
    shares, variance = np.full(means.shape, 1 / groups), np.full((len(n), 1), scale / groups**2)
    fit = np.full(len(n), -np.inf)
    for _ in range(500):
        logs = np.log(shares) - (precisions * (d - means) ** 2 / variance + np.log(variance)) / 2
        totals = np.logaddexp.reduce(logs, axis=0)
        posterior = np.exp(logs - totals)
        member = posterior * kept + 1e-100
        shares = member.sum(axis=2, keepdims=True) / n[:, None]
        means = (member @ (precisions * d) / (member @ precisions))[..., None]
        squares = (member * precisions * (d - means) ** 2).sum(axis=(0, 2))
        variance = np.maximum(squares / n, 1e-10 * scale)[:, None]
        fit, previous = (totals * kept).sum(axis=1), fit
        if (fit - previous).max() < 1e-7:
            break
    return 2 * groups * np.log(n) - 2 * fit, (posterior * means).sum(axis=0)
