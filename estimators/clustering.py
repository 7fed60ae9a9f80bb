"""Checks that matched sets are independent although their units share clusters.

An estimate is sum_i c_i y_i. If outcomes have the intraclass correlation rho, its variance is
multiplied by the design effect 1 + rho (D - 1), where

    D = sum over clusters of (sum of the cluster's c_i)^2 / sum_i c_i^2.

D is about 1 if the treatment is unrelated to the clusters, and largest if they are treated whole.
"""

from collections.abc import Sequence

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.data.study import Study
from matchwright.solvers.arrays import Floats, Ints, dot
from matchwright.solvers.errors import SpecError

_MOSTLY_BY_CLUSTER = 0.5
"""Sets are refused if D is this share of the way from 1 to its largest possible value."""
_NOTABLE_DESIGN_EFFECT = 1.15


def require_treatment_of_units(study: Study) -> None:
    """Refuse a study in which the treatment never varies within the clusters of some level."""
    treated = study.level().treated
    for level in reversed(study.level().chain()[1:]):
        counts = np.bincount(level.owner, treated)
        if len(level) < len(study) and ((counts == 0) | (counts == level.sizes)).all():
            raise _clustered_error(level, "is given to whole")


def require_independent_sets(levels: Sequence[Level], units: Ints, contrast: Floats) -> None:
    """Refuse sets whose treatment is mostly decided by the clusters of one of the `levels`."""
    for level in levels:
        observed = _concentration(level.owner[units], contrast)
        largest = _concentration(level.owner[units], np.abs(contrast))
        # Under chance assignment, D has mean 1 and variance 2 / (the number of clusters).
        beyond_chance = 3 * np.sqrt(2 / len(level))
        if observed - 1 > max(_MOSTLY_BY_CLUSTER * (largest - 1), beyond_chance):
            raise _clustered_error(level, "goes almost wholly by")


def dependence_notes(
    levels: Sequence[Level], units: Ints, contrast: Floats, residuals: Floats
) -> list[str]:
    """Return a note on the first of the `levels` whose design effect is notable."""
    for level in levels:
        clusters = level.owner[units]
        concentration = _concentration(clusters, contrast)
        design_effect = 1 + _intraclass_correlation(clusters, residuals) * (concentration - 1)
        if min(concentration, design_effect) > _NOTABLE_DESIGN_EFFECT:
            return [
                f"Both the treatment and the outcome are correlated within {level.noun}, so the "
                "matched sets are not independent: the true standard error is about "
                f"{np.sqrt(design_effect):.1f} times the one assumed. Use matching_effect, or "
                "match within clusters with Exact."
            ]
    return []


def _concentration(clusters: Ints, contrast: Floats) -> float:
    """Return D, the design effect if outcomes were perfectly correlated within clusters."""
    return float(np.square(np.bincount(clusters, contrast)).sum()) / dot(contrast, contrast)


def _intraclass_correlation(clusters: Ints, residuals: Floats) -> float:
    sizes = np.bincount(clusters)
    sums = np.bincount(clusters, residuals)
    covariance = (sums @ sums - residuals @ residuals) / max(sizes @ (sizes - 1), 1)
    return float(covariance / (residuals.var() or 1.0))


def _clustered_error(clusters: Level, how: str) -> SpecError:
    return SpecError(
        f"The treatment {how} {clusters.noun}, but this match pairs units, so its pairs are not "
        "independent. Match with Multilevel, or use matching_effect."
    )
