"""Notes on an outcome model that may have left the estimate biased."""

import math
from collections.abc import Callable

from matchwright.estimators.matching.correction import Correction
from matchwright.estimators.regression import cautions
from matchwright.estimators.regression.misfit import CURVED, find_misfit
from matchwright.estimators.results import shown
from matchwright.solvers.errors import DataError

_DESIGN_REMEDY = "balance squares and products in the design, or match more closely"
# The flexible model may not have converged if it moved the estimate by this many standard errors
# in all, and by this many with the last three quarters of its data.
_FAR = 2.0
_STILL_MOVING = 0.4


def error_of_difference(correction: Correction) -> float:
    """Return the estimate's standard error, in the outcome's own units even for a ratio."""
    return math.sqrt(correction.variance.value) / correction.form.slope


def notes_on_model(correction: Correction, with_auto: Callable[[], Correction]) -> list[str]:
    """Return the notes on a fitted model. `with_auto` refits it with `outcome_model="auto"`."""
    options = correction.options
    if options.model is None or correction.refusals:
        return []
    notes: list[str] = []
    # Only least squares says what weights it implies, and the lasso drops terms on purpose.
    if all(fit.basis is not None for fit, _ in correction.form.fits) and not (
        options.select or options.box_cox
    ):
        notes += cautions.uncorrected(
            correction.wanted,
            correction.form.balancing,
            error_of_difference(correction),
            correction.y,
        )
    return notes + (_still_learning(correction) or _misfit(correction, with_auto))


def _still_learning(correction: Correction) -> list[str]:
    error = math.sqrt(correction.sampling_variance.value)
    whole, last = correction.flexible_shift, correction.pilot_shift
    if abs(whole) <= _FAR * error or math.copysign(1, whole) * last <= _STILL_MOVING * error:
        return []
    # What bias is left can hardly be a larger share of the whole than the prediction error left.
    if abs(whole) * correction.unexplained_share <= error:
        return []
    return [
        "The estimate depends on the outcome model: the outcome is strongly curved in the "
        "covariates, and the estimate still moves as the flexible model gets more data. The "
        "interval is widened for that, but some bias may remain. To rely less on the model, "
        f"{_DESIGN_REMEDY}."
    ]


def _misfit(correction: Correction, with_auto: Callable[[], Correction]) -> list[str]:
    data = correction.model.data
    misfit = find_misfit(data.x, data.y, correction.form.fits, correction.blocks)
    if misfit.is_suspected and not correction.options.is_auto:
        try:
            if note := _auto_disagrees(correction, with_auto()):
                return note
        except DataError:  # a remedy that fails is not offered
            pass
    if not misfit.matters(error_of_difference(correction)):
        return []
    if correction.name in ("linear", "logistic"):
        return [f"{CURVED} Try outcome_model='sieve', {_DESIGN_REMEDY}."]
    return [f"{CURVED} To rely less on the model, {_DESIGN_REMEDY}."]


def _auto_disagrees(own: Correction, auto: Correction) -> list[str]:
    """Return a note, quoting its estimate, if "auto" predicts better and gives another answer."""
    own_error, auto_error = (
        sum(correction.held_out_error(fit) for fit, _ in correction.form.fits)
        for correction in (own, auto)
    )
    shift = abs(auto.form.estimate - own.form.estimate)
    matters = shift > cautions.MATTERS * math.sqrt(own.variance.value)
    if not (auto.is_flexible and auto_error < own_error and matters):
        return []
    estimate = auto.form.estimate
    if own.options.scale != "difference":
        estimate = math.exp(estimate)
    return [
        f"{CURVED} With outcome_model='auto', which predicts held-out outcomes better, the "
        f"estimate is {shown(estimate)}."
    ]
