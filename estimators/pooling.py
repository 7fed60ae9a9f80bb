"""Rubin's rules."""

import re
from collections.abc import Iterable

import numpy as np

from matchwright.engine.arguments import share
from matchwright.estimators.results import Estimate, exponentiated, on_its_scale, wald
from matchwright.solvers.errors import SpecError, listing


def pool(estimates: Iterable[Estimate], level: float | None = None) -> Estimate:
    """One estimate from those of several imputed data sets, each matched and analysed alone.

    Ratios are pooled as logarithms. The degrees of freedom are Barnard and Rubin's (1999).
    """
    found = list(estimates) if isinstance(estimates, Iterable) else []
    usable = all(isinstance(e, Estimate) and None not in (e.estimate, e.std_error) for e in found)
    if len(found) < 2 or not usable:
        raise SpecError(
            "pool takes two or more estimates with standard errors, as from matching_effect."
        )
    # The number of units that an estimand names may differ between the matches.
    kinds = {re.sub(r"the [\d,]+ matched", "the matched", own.estimand) for own in found}
    if len(kinds) > 1:
        raise SpecError(
            f"pool takes estimates of one thing, but these are of {listing(sorted(kinds))}."
        )
    (values, errors), m, first = (
        np.array([on_its_scale(own) for own in found]).T,
        len(found),
        found[0],
    )
    between = (1 + 1 / m) * values.var(ddof=1)
    total = np.mean(errors**2) + between
    missing = between / total if total else 0.0
    own = np.mean(
        [e.details.get("degrees_of_freedom", e.details.get("pairs", np.inf) - 1) for e in found]
    )
    observed = (1 - 2 / (own + 3)) * own * (1 - missing) if own < np.inf else np.inf
    scant = missing**2 / (m - 1) + 1 / max(observed, 1)
    freedom = float(1 / scant) if scant else np.inf
    figures = wald(values.mean(), total, freedom, share("level", level or first.level or 0.95))
    details = {
        "imputations": m,
        "share_of_variance_between": float(missing),
        "degrees_of_freedom": freedom,
    }
    if "log_std_error" in first.details:
        means = {
            k: np.mean([e.details[k] for e in found]) for k in ("treated_mean", "control_mean")
        }
        details |= means | {
            "contrast": first.details["contrast"],
            "log_std_error": figures["std_error"],
        }
        figures = exponentiated(figures)
    return Estimate(
        estimand=kinds.pop(),
        method=f"{first.method}; pooled by Rubin's rules",
        details=details,
        notes=tuple(dict.fromkeys(note for e in found for note in e.notes)),
        **figures,
    )
