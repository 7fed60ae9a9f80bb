"""Which variance suits a match, and which of its units count as independent."""

from dataclasses import dataclass

import numpy as np

from matchwright.engine.arguments import choice
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.estimators.matching import variances
from matchwright.estimators.matching.contrast import Contrast
from matchwright.estimators.matching.linear_form import LinearForm
from matchwright.estimators.matching.options import EffectOptions
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import DataError, SpecError

_METHODS = {
    "cluster": "cluster-weighted bootstrap",
    "unit": "unit-weighted bootstrap",
    "abadie_imbens": "Abadie and Imbens's variance",
}
_ENOUGH_FREEDOM = 60
"""With this many degrees of freedom, a t interval is within 2% of a normal one."""


@dataclass(frozen=True)
class Variance:
    value: float
    freedom: float
    method: str


def variance_kind(match: Match, variance: str) -> str:
    """Validate the argument `variance`, and return the method that it means for this match."""
    clustered = bool(match.study.cluster)
    if choice("variance", variance, ("auto", *_METHODS)) == "cluster" and not clustered:
        raise SpecError("variance='cluster' needs clusters. Pass cluster= to Study.")
    if anatomy(match).with_replacement:
        default = "cluster" if clustered else "unit"
        return default if variance == "auto" else variance
    if variance not in ("auto", "cluster"):
        raise SpecError(
            f"variance={variance!r} is for NearestNeighbors. For matched sets, use 'auto'."
        )
    return "sets"


def independent_blocks(match: Match, contrast: Contrast, variance: str) -> Ints:
    """Return each unit's block: the unit, set, cluster or person taken to be independent."""
    blocks, noun = np.arange(len(contrast.units)), "units"
    matches_clusters = len(anatomy(match).layers) > 1
    if contrast.people is not None:
        blocks = contrast.people
    elif contrast.sets is not None and (contrast.clusters is None or matches_clusters):
        blocks, noun = contrast.sets, "sets"
    elif contrast.clusters is not None and variance in ("cluster", "sets"):
        blocks, noun = contrast.clusters, "clusters"
    if any(np.ptp(blocks[side]) == 0 for side in (contrast.treated, ~contrast.treated)):
        raise DataError(
            f"Too few {noun} for a variance: one group of the match lies in just one. "
            f"Match more {noun}."
        )
    return blocks


def variance_of(
    form: LinearForm, blocks: Ints, options: EffectOptions, corrected: bool
) -> Variance:
    contrast, kind = form.contrast, options.variance
    if kind == "sets":
        return _without_replacement(form, blocks, corrected)
    if kind == "abadie_imbens" and contrast.shared is not None:
        value = variances.abadie_imbens(
            contrast.shared, contrast.weights, form.compared, form.estimate
        )
        return Variance(value, np.inf, _METHODS[kind])
    value = variances.bootstrap(form.terms, blocks, options.n_boot, options.seed)
    return Variance(value, variances.observed_freedom(form.terms, blocks), _METHODS[kind])


def _without_replacement(form: LinearForm, blocks: Ints, corrected: bool) -> Variance:
    contrast, sets = form.contrast, form.contrast.sets
    dependent = contrast.clusters is not None or contrast.people is not None
    freedom = variances.effective_freedom(form.weights, blocks, dependent)
    if sets is None:
        noun = "unit" if contrast.clusters is None else "cluster"
        return Variance(variances.sandwich(form.terms, blocks), freedom, f"variance by {noun}")
    if blocks is not sets:
        noun = "cluster" if contrast.people is None else "unit"
        value = variances.two_way(form.terms, sets, blocks)
        return Variance(value, freedom, f"variance by set and {noun}")
    if corrected and not dependent and freedom < _ENOUGH_FREEDOM and np.ptp(np.bincount(sets)):
        return _by_unit(form)
    return Variance(variances.sandwich(form.terms, sets), freedom, "variance by set")


def _by_unit(form: LinearForm) -> Variance:
    """Return a variance by unit, for sets too few and large to leave many degrees of freedom.

    The correction has removed what the members of a set share, so their residuals can be counted
    one by one. A unit of great weight costs no degrees of freedom here: its whole error is in its
    held-out residual, so a large error brings a wide interval with it (Efron, 1969).
    """
    terms, treated = form.held_out_terms, form.contrast.treated
    freedom = max(min(treated.sum(), (~treated).sum()) - 1, 1)
    return Variance(float(terms @ terms), float(freedom), "variance by unit")
