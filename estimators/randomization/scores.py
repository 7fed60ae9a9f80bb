"""Ranks and robust residuals."""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.memory import require

_HUBER, _MAD = 1.345, 0.6744897501960817


def ranks(values: Floats, noise: float, groups: Ints | None = None) -> Floats:
    """Average ranks, within `groups` if given. Values within `noise` of each other tie."""
    order = np.argsort(values)
    fresh = np.zeros(len(values), dtype=bool)
    if groups is not None:
        order = order[np.argsort(groups[order], kind="stable")]
        fresh[1:] = np.diff(groups[order]) != 0
    place = np.arange(len(values))
    origin = np.maximum.accumulate(np.where(fresh, place, 0))
    fresh |= np.diff(values[order], prepend=-np.inf) > noise
    first = np.flatnonzero(fresh)
    counts = np.diff(first, append=len(values))
    result = np.empty(len(values))
    result[order] = np.repeat(first + (counts + 1) / 2, counts) - origin
    return result


def signed_ranks(differences: Floats, noise: float) -> Floats:
    """Wilcoxon's scores; a zero difference gets 0 and takes no rank."""
    scores, moved = np.zeros(len(differences)), np.abs(differences) > noise
    scores[moved] = np.sign(differences[moved]) * ranks(np.abs(differences[moved]), noise)
    return scores


def huber_residuals(basis: Floats, y: Floats) -> Floats:
    """The residuals of Huber's M-regression on the columns of `basis`, scaled by their median size.

    It is written out because inverting a test refits it a hundred times.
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
    """The SD with outliers pulled in, as ranks pull them in."""
    centred = values - np.median(values)
    reach = 2.5 * np.median(np.abs(centred)) / _MAD
    return float(np.clip(centred, -reach, reach).std(ddof=1) if reach else values.std(ddof=1))


def m_scores(blocks: list[Floats], trim: float, noise: float) -> list[Floats]:
    """Rosenbaum's (2007) scores for sets of each size, a row each, divided by that size."""
    count = sum(block.size * block.shape[1] for block in blocks)
    require(24 * count, "Comparing every two members of each set", "Use scores='aligned_ranks'.")
    gaps = [block[:, :, None] - block[:, None, :] for block in blocks]
    sizes = np.concatenate([np.abs(g[:, *np.triu_indices(g.shape[1], 1)]).ravel() for g in gaps])
    # Where most differences are 0, the others set the scale.
    sizes = sizes if np.median(sizes) > noise else sizes[sizes > noise]
    scale = np.median(sizes) if len(sizes) else np.inf
    return [np.clip(g / scale, -trim, trim).mean(axis=2) for g in gaps]
