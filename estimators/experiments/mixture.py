"""A normal mixture of pairs, each group with one effect (Imai, King and Nall, 2009, section 4.5).

If pair k is in group g, its difference is N(mean[g], variance / precision[k]). The groups are
unknown, and are fitted by the EM algorithm.
"""

import numpy as np

from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError

_MOST_GROUPS = 5
_PAIRS_PER_GROUP = 3
_MOST_REFITS = 100
"""With more pairs than this, the jackknife leaves out several at a time."""


def mixture_effect(
    differences: Floats, precisions: Floats, weights: Floats, count: int | None
) -> tuple[float, float, int]:
    """Return the weighted mean of the fitted effects, its variance and the number of groups.

    The variance is by the jackknife. If `count` is None, BIC chooses the number of groups, anew in
    each jackknife sample.
    """
    m = len(differences)
    most = max(m // _PAIRS_PER_GROUP, 1)
    if count is not None and count > most:
        raise SpecError(f"groups is {count}, too many for {m} pairs. Use {most} or fewer.")
    refits = min(m, _MOST_REFITS)
    # Row 0 keeps every pair, and each later row is a jackknife sample.
    kept = (np.arange(m) % refits != np.arange(-1, refits)[:, None]).astype(np.float64)
    counts = range(1, min(most, _MOST_GROUPS) + 1) if count is None else [count]
    fits = [_fit(differences, precisions, kept, groups) for groups in counts]
    best = np.argmin([bic for bic, _ in fits], axis=0)
    effects = np.array([fitted for _, fitted in fits])[best, np.arange(len(kept))]
    estimates = (effects * kept) @ weights / (kept @ weights)
    return float(estimates[0]), float((refits - 1) * estimates[1:].var()), counts[best[0]]


def _fit(d: Floats, precisions: Floats, kept: Floats, groups: int) -> tuple[Floats, Floats]:
    """Fit the mixture to all samples at once; return their BICs and the pairs' expected effects.

    `d` holds the differences, and `kept` has a 0/1 row for each sample. The arrays are indexed by
    group, sample and pair.
    """
    n = kept.sum(axis=1)
    scale = np.mean(precisions * (d - d.mean()) ** 2) or 1.0
    means = np.tile(np.quantile(d, (np.arange(groups) + 0.5) / groups)[:, None, None], (len(n), 1))
    shares = np.full(means.shape, 1 / groups)
    variance = np.full((len(n), 1), scale / groups**2)
    log_likelihood = np.full(len(n), -np.inf)
    for _ in range(500):
        logs = np.log(shares) - (precisions * (d - means) ** 2 / variance + np.log(variance)) / 2
        totals = np.logaddexp.reduce(logs, axis=0)
        posterior = np.exp(logs - totals)
        member = posterior * kept + 1e-100
        shares = member.sum(axis=2, keepdims=True) / n[:, None]
        means = (member @ (precisions * d) / (member @ precisions))[..., None]
        squares = (member * precisions * (d - means) ** 2).sum(axis=(0, 2))
        variance = np.maximum(squares / n, 1e-10 * scale)[:, None]
        previous = log_likelihood
        log_likelihood = (totals * kept).sum(axis=1)
        if (log_likelihood - previous).max() < 1e-7:
            break
    return 2 * groups * np.log(n) - 2 * log_likelihood, (posterior * means).sum(axis=0)
