"""Logistic regression by maximum likelihood: Newton's method with step halving.

With s = +1 for the treated and -1 for the controls, and weights w, it solves

    minimize over b    sum_i w_i log(1 + exp(-s_i x_i'b)).

A gross outlier, such as a code for a missing value, would swamp a mean and an SD, and the score
equations would then look solved long before they are. So columns are scaled by medians, and
convergence is judged on that scale.
"""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Bools, Floats

_MOST_STEPS = 300
_MOST_HALVINGS = 60
# The search stops when the mean score (the gradient) is this small.
_SOLVED = 1e-11
# If rounding stalls the search earlier, a mean score up to this still counts as converged.
_NEARLY_SOLVED = 1e-7
# An eigenvalue below this share of the largest marks a redundant column.
_COLLINEAR = 1e-11
# Beyond this logit, on the side of its own group, a unit may be separated from the other group.
CERTAIN = 8
# A gross outlier is `_GAP` times as far from the median as any of the other values, of which at
# least `_FEWEST_OTHERS` must differ from the median.
_GAP = 20
_FEWEST_OTHERS = 20


@dataclass(frozen=True, eq=False)
class LogisticFit:
    logits: Floats
    converged: bool
    separated: Bools
    """The rows whose logits have no finite maximum, as in a category that only one group has."""


def fit_logistic(values: Floats, z: Bools, weights: Floats) -> LogisticFit:
    """Regress `z` on a constant and the columns of `values`. The weights average 1."""
    from scipy.special import expit

    x = _design_matrix(values)
    signs = np.where(z, 1.0, -1.0)
    logits = np.zeros(len(z))
    coefficients = np.zeros(x.shape[1])
    for _ in range(_MOST_STEPS):
        misses = expit(-signs * logits)
        score = (weights * signs * misses) @ x
        if np.abs(score).max() < _SOLVED * len(z):
            break
        step = _newton_step(x, weights * misses * expit(signs * logits), score)
        length = _step_length(signs * logits, signs * (x @ step), weights)
        if length == 0:
            break
        coefficients += length * step
        logits = x @ coefficients
    converged = bool(np.abs(score).max() < _NEARLY_SOLVED * len(z))
    return LogisticFit(logits, converged, _separated(x, signs * logits >= CERTAIN))


def gross_outliers(values: Floats) -> Bools:
    """Return which values lie far beyond all the rest. A skewed variable has no such gap."""
    distances = np.abs(values - np.median(values))
    ordered = np.sort(distances[distances > 0])
    ordered = ordered[max(len(ordered) // 2, _FEWEST_OTHERS - 1) :]
    gaps = np.flatnonzero(ordered[1:] / _GAP > ordered[:-1])
    return distances > (ordered[gaps[0]] if len(gaps) else np.inf)


def _design_matrix(values: Floats) -> Floats:
    """Return a constant and the robustly scaled columns, without any that are redundant."""
    from scipy.linalg import qr

    columns = [np.ones(len(values))]
    for column in values.T:
        centred = column - np.median(column)
        if centred.any():
            columns.append(centred / np.median(np.abs(centred[centred != 0])))
    x = np.array(columns).T
    rows = _unit_rows(x)
    sizes, axes = np.linalg.eigh(rows.T @ rows)
    spanned = axes[:, sizes > _COLLINEAR * sizes[-1]]
    # Whole columns are kept, since a rotation would spread an outlier over all of them.
    return x[:, np.sort(qr(spanned.T, mode="r", pivoting=True)[1][: spanned.shape[1]])]


def _unit_rows(x: Floats) -> Floats:
    """Rescale the rows and then the columns, which keeps the rank and lets no row dominate."""
    rows = x / np.abs(x).max(axis=1, keepdims=True)
    return rows / np.linalg.norm(rows, axis=0)


def _newton_step(x: Floats, variances: Floats, score: Floats) -> Floats:
    """Return the Newton step: the inverse of the information matrix times the score."""
    root = x * np.sqrt(variances)[:, None]
    scale = np.maximum(np.abs(root).max(axis=0), np.finfo(float).tiny)
    root /= scale
    sizes, axes = np.linalg.eigh(root.T @ root)
    if sizes[0] < 1e-10 * sizes[-1]:
        # Forming the information matrix squares the condition number; this does not.
        _, singular, transposed = np.linalg.svd(np.linalg.qr(root, mode="r"))
        keep = singular > 1e-15 * singular[0]
        sizes, axes = singular[keep] ** 2, transposed[keep].T
    return axes @ ((score / scale) @ axes / sizes) / scale


def _step_length(margins: Floats, change: Floats, weights: Floats) -> float:
    """Return the first of 1, 1/2, ... at which the deviance does not rise, or 0 if none."""
    limit = (weights @ np.logaddexp(0, -margins)) * (1 + 1e-13)
    for length in 0.5 ** np.arange(_MOST_HALVINGS):
        if weights @ np.logaddexp(0, -margins - length * change) <= limit:
            return float(length)
    return 0.0


def _separated(x: Floats, certain: Bools) -> Bools:
    """Return which of the rows that are predicted with certainty have no finite logit.

    A logit is extreme but finite if the row lies in the span of the uncertain rows, since those
    then determine it.
    """
    if not certain.any():
        return certain
    basis = np.linalg.qr(_unit_rows(x))[0]
    sizes, axes = np.linalg.eigh(basis[~certain].T @ basis[~certain])
    undetermined = np.linalg.norm(basis @ axes[:, sizes < 1e-10], axis=1)
    return certain & (undetermined > 1e-4 * np.linalg.norm(basis, axis=1))
