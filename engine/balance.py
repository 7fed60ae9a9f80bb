"""Covariate balance before and after matching."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from matchwright.engine.level import Level
from matchwright.solvers.arrays import Floats

_STATISTICS = ("smd", "mean_treated", "mean_control", "variance_ratio", "ks")


def balance_table(
    level: Level, columns: Sequence[str], before: Floats, after: Floats, scale: str
) -> pd.DataFrame:
    """A row for each variable. `before` and `after` weight the items; unmatched ones have 0."""
    names, rows = [], []
    for column in columns:
        labels, matrix = level.variables(column)
        names += labels
        for values, sd in zip(matrix, level.sd(column, scale), strict=True):
            codes = np.unique(values, return_inverse=True)[1]
            both = [_compare(values, codes, level.treated, w, sd) for w in (before, after)]
            rows.append([*np.array(both).T.ravel(), sd])
    headings = [f"{name}_{when}" for name in _STATISTICS for when in ("before", "after")]
    index = pd.Index(names, name="covariate")
    return pd.DataFrame(rows, index=index, columns=[*headings, "sd"], dtype=float)


def _compare(
    values: Floats, codes: np.ndarray, treated: np.ndarray, weights: Floats, sd: float
) -> list[float]:
    shares = [weights * side / (weights * side).sum() for side in (treated, ~treated)]
    # Measuring from a member's own value gives a constant group a variance of exactly 0.
    origins = [values[np.argmax(share)] for share in shares]
    means = [o + share @ (values - o) for o, share in zip(origins, shares, strict=True)]
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = [
            share @ (values - mean) ** 2 / (1 - share @ share)
            for share, mean in zip(shares, means, strict=True)
        ]
        smd = 0.0 if means[0] == means[1] else (means[0] - means[1]) / sd
        ratio = variances[0] / variances[1]
    ks = np.abs(np.cumsum(np.bincount(codes, shares[0] - shares[1]))).max()
    return [smd, *means, ratio, ks]
