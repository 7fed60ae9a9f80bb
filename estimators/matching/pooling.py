"""Rubin's rules, for estimates from several imputed data sets."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from matchwright.engine.arguments import share
from matchwright.estimators.matching.subgroups import (
    Subgroups,
    differences,
    equal_effects_test,
    without_estimate,
)
from matchwright.estimators.results import Estimate, exponentiated, on_its_scale, wald
from matchwright.solvers.errors import SpecError, listing


def pool(estimates: Iterable[Estimate], level: float | None = None) -> Estimate:
    """Combine the estimates from several imputed data sets, by Rubin's rules.

    Match and analyse each imputed data set on its own, and then pool the results. Ratios are pooled
    as logarithms. Results with subgroups are pooled for each subgroup, and so is their test of
    equal effects.

    Parameters
    ----------
    estimates : iterable of Estimate
        Two or more estimates of the same estimand, with standard errors.
    level : float, optional
        The confidence level. By default it is that of the first estimate.

    Returns
    -------
    Estimate
        Its `details` have the number of `imputations`, the `share_of_variance_between` them, and
        the `degrees_of_freedom`.

    References
    ----------
    Barnard and Rubin (1999), for the degrees of freedom. Li, Raghunathan and Rubin (1991), for the
    test of equal effects.
    """
    found = list(estimates) if isinstance(estimates, Iterable) else []
    subgroups = [own for own in found if isinstance(own, Subgroups)]
    if len(found) < 2 or not (len(subgroups) == len(found) or all(map(_has_error, found))):
        raise SpecError(
            "pool takes two or more estimates with standard errors, as from matching_effect. "
            "Either all or none of them must have subgroups."
        )
    level = share("level", level or found[0].level or 0.95)
    return _pooled_subgroups(subgroups, level) if subgroups else _pooled(found, level)


def _has_error(own: object) -> bool:
    return isinstance(own, Estimate) and own.estimate is not None and own.std_error is not None


def _common_estimand(found: Sequence[Estimate]) -> str:
    # The number of units that an estimand names may differ between the matches.
    kinds = {re.sub(r"the [\d,]+ matched", "the matched", own.estimand) for own in found}
    if len(kinds) > 1:
        raise SpecError(
            f"pool takes estimates of one thing, but these are of {listing(sorted(kinds))}."
        )
    return kinds.pop()


def _description(found: Sequence[Estimate]) -> dict[str, Any]:
    methods = "; ".join(dict.fromkeys(own.method for own in found))
    return {
        "estimand": _common_estimand(found),
        "method": f"{methods}; pooled by Rubin's rules",
        "notes": tuple(note for own in found for note in own.notes),
    }


def _pooled(found: Sequence[Estimate], level: float) -> Estimate:
    description, first, count = _description(found), found[0], len(found)
    values, errors = np.array([on_its_scale(own) for own in found]).T
    between = (1 + 1 / count) * values.var(ddof=1)
    total = np.mean(errors**2) + between
    missing = float(between / total) if total else 0.0
    freedom = _barnard_rubin(found, missing)
    figures = wald(values.mean(), total, freedom, level)
    details = {
        "imputations": count,
        "share_of_variance_between": missing,
        "degrees_of_freedom": freedom,
    }
    if "log_std_error" in first.details:
        for name in ("treated_mean", "control_mean"):
            details[name] = np.mean([own.details[name] for own in found])
        details["contrast"] = first.details["contrast"]
        details["log_std_error"] = figures["std_error"]
        figures = exponentiated(figures)
    limits = first.limits if all(own.limits == first.limits for own in found) else None
    return Estimate(details=details, limits=limits, **description, **figures)


def _barnard_rubin(found: Sequence[Estimate], missing: float) -> float:
    """Return the degrees of freedom, given the share of the variance between imputations."""
    complete = np.mean(
        [e.details.get("degrees_of_freedom", e.details.get("pairs", np.inf) - 1) for e in found]
    )
    observed = np.inf if complete == np.inf else (1 - 2 / (complete + 3)) * complete * (1 - missing)
    scant = missing**2 / (len(found) - 1) + 1 / max(observed, 1)
    return float(1 / scant) if scant else np.inf


def _pooled_subgroups(found: Sequence[Subgroups], level: float) -> Subgroups:
    description, by, groups = _description(found), found[0].by, {}
    for label in dict.fromkeys(label for own in found for label in own.groups):
        parts = [own.groups[label] for own in found if _has_error(own.groups.get(label))]
        if len(parts) == len(found):
            groups[label] = _pooled(parts, level)
            continue
        reason = f"Only {len(parts)} of the {len(found)} imputations have an estimate."
        groups[label] = without_estimate(by, label, reason)
        description["notes"] += (f"{by}={label}: {reason}",)
    labels = [label for label, own in groups.items() if own.estimate is not None]
    p_value = _pooled_test(found, labels)
    return Subgroups(by=by, groups=groups, p_value=p_value, level=level, **description)


def _pooled_test(found: Sequence[Subgroups], labels: list[Any]) -> float | None:
    """Return the p-value of the pooled Wald test D1, of Li, Raghunathan and Rubin (1991)."""
    tables = [own.covariance for own in found if own.covariance is not None]
    if len(labels) < 2 or len(tables) < len(found):
        return None
    values = np.array([[on_its_scale(own[label])[0] for label in labels] for own in found])
    within = np.mean([table.reindex(index=labels, columns=labels) for table in tables], axis=0)
    contrasts, count, tested = differences(len(labels)), len(found), len(labels) - 1
    between = contrasts @ np.cov(values.T) @ contrasts.T
    inverse = np.linalg.pinv(contrasts @ within @ contrasts.T, hermitian=True)
    increase = (1 + 1 / count) * float(np.trace(between @ inverse)) / tested
    complete = min(own.test_freedom for own in found)
    freedom = min(_li_freedom(increase, tested, count), complete)
    return equal_effects_test(values.mean(axis=0), within * (1 + increase), freedom)


def _li_freedom(increase: float, tested: int, imputations: int) -> float:
    """Return D1's degrees of freedom, given the mean relative `increase` in variance."""
    if increase < 1e-12:
        return np.inf
    t = tested * (imputations - 1)
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return t * (1 + 1 / tested) * (1 + 1 / increase) ** 2 / 2
