"""Scores for the randomization tests: ranks, M-scores and the residuals of a robust regression."""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.memory import require

_HUBER = 1.345
"""Huber's tuning constant, in SDs, for 95% efficiency under normal errors."""
_MAD = 0.6744897501960817
"""The median absolute deviation of a standard normal variable."""


def ranks(values: Floats, noise: float, groups: Ints | None = None) -> Floats:
    """Return average ranks, within `groups` if given. Values within `noise` of each other tie."""
    order = np.argsort(values)
    starts_run = np.zeros(len(values), dtype=bool)
    if groups is not None:
        order = order[np.argsort(groups[order], kind="stable")]
        starts_run[1:] = np.diff(groups[order]) != 0
    place = np.arange(len(values))
    origin = np.maximum.accumulate(np.where(starts_run, place, 0))
    starts_run |= np.diff(values[order], prepend=-np.inf) > noise
    first = np.flatnonzero(starts_run)
    counts = np.diff(first, append=len(values))
    result = np.empty(len(values))
    result[order] = np.repeat(first + (counts + 1) / 2, counts) - origin
    return result


def signed_ranks(differences: Floats, noise: float) -> Floats:
    """Return Wilcoxon's signed ranks. A zero difference gets 0 and takes no rank."""
    scores = np.zeros(len(differences))
    nonzero = np.abs(differences) > noise
    scores[nonzero] = np.sign(differences[nonzero]) * ranks(np.abs(differences[nonzero]), noise)
    return scores


def huber_residuals(basis: Floats, y: Floats) -> Floats:
    """Return the residuals of Huber's M-regression of `y` on the columns of `basis`.

    The method is iteratively reweighted least squares, with the scale taken from the median
    absolute residual. No library is used, because inverting a test refits it a hundred times.
    """
    residuals = y - basis @ np.linalg.solve(basis.T @ basis, basis.T @ y)
    floor = 1e-13 * np.abs(y).max()
    for _ in range(200):
        sizes = np.abs(residuals)
        if (limit := _HUBER * np.median(sizes) / _MAD) <= floor:
            break
        weighted = basis.T * (limit / np.maximum(sizes, limit))
        step = basis @ np.linalg.solve(weighted @ basis, weighted @ residuals)
        residuals = residuals - step
        if np.abs(step).max() <= 1e-8 * limit:
            break
    return residuals


def robust_sd(values: Floats) -> float:
    """Return a winsorized SD, which limits the influence of outliers much as ranks do."""
    centred = values - np.median(values)
    reach = 2.5 * np.median(np.abs(centred)) / _MAD
    return float(np.clip(centred, -reach, reach).std(ddof=1) if reach else values.std(ddof=1))


def m_scores(blocks: list[Floats], trim: float, noise: float) -> list[Floats]:
    """Return Rosenbaum's (2007) M-scores, in the shape of `blocks`, which have a row for each set.

    A member's score is the mean of its scaled and clipped differences from the set's members.
    """
    count = sum(block.size * block.shape[1] for block in blocks)
    require(24 * count, "Comparing every two members of each set", "Use scores='aligned_ranks'.")
    gaps = [block[:, :, None] - block[:, None, :] for block in blocks]
    sizes = np.concatenate([np.abs(g[:, *np.triu_indices(g.shape[1], 1)]).ravel() for g in gaps])
    # Where most differences are 0, the others set the scale.
    sizes = sizes if np.median(sizes) > noise else sizes[sizes > noise]
    scale = np.median(sizes) if len(sizes) else np.inf
    return [np.clip(g / scale, -trim, trim).mean(axis=2) for g in gaps]
