"""matchwright as an estimator of DoWhy's, which this module needs.

Reach it with `method_name="backdoor.matchwright.dowhy.MatchingEstimator"`.
"""

import copy
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate, CausalEstimator

from matchwright.dowhy_subgroups import as_series, by_modifiers
from matchwright.engine.arguments import column_names
from matchwright.engine.data.study import Study
from matchwright.engine.match.match import Match
from matchwright.engine.model.distances import Mahalanobis
from matchwright.engine.solve import solve
from matchwright.estimators.matching.effect import matching_effect
from matchwright.estimators.matching.subgroups import Subgroups
from matchwright.estimators.results import Estimate
from matchwright.formulations.designs.neighbors import NearestNeighbors
from matchwright.formulations.formulation import Formulation
from matchwright.solvers.errors import DataError, SpecError, listing, suggest

__all__ = ["MatchingEstimator"]
_OTHER = (
    "This {} does not estimate target_units={!r}, and DoWhy's default is 'ate'. Pass the "
    "target_units that it does estimate, such as 'att', or use FullMatch or NearestNeighbors."
)
_STEPS: dict[str, Callable[..., Any]] = {"study": Study, "solve": solve, "effect": matching_effect}
_TARGETS = {"ate": ["treated", "control"], "att": ["treated"], "atc": ["control"]}


@dataclasses.dataclass(frozen=True)
class _Result:
    """An overall effect, with the match and the arguments of `matching_effect` that gave it."""

    match: Match
    arguments: Mapping[str, Any]
    effect: Estimate


class MatchingEstimator(CausalEstimator):
    """A DoWhy estimator that matches on the backdoor variables, then calls `matching_effect`.

    Give the options below in `method_params`. The estimate that DoWhy returns also has the `match`,
    matchwright's own estimate as `effect` and, with effect modifiers, the estimates within their
    levels as `subgroups`.

    Parameters
    ----------
    identified_estimand : IdentifiedEstimand
        DoWhy supplies this.
    design : Formulation or callable, optional
        A design, or a function from the backdoor variables' names to one. By default it is
        `NearestNeighbors` on their Mahalanobis distance.
    study, solve, effect : dict, optional
        Further arguments for `Study`, `solve` and `matching_effect`.
    **options
        The options of DoWhy's `CausalEstimator`, such as `confidence_level`.
    """

    def __init__(
        self,
        identified_estimand: Any,
        design: Any = None,
        study: Mapping[str, Any] | None = None,
        solve: Mapping[str, Any] | None = None,
        effect: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        given = {"design": design, "study": study, "solve": solve, "effect": effect}
        # For an estimator of another package, DoWhy leaves these packed and adds a key of its own.
        options |= options.pop("init_params", None) or {}
        options.pop("matchwright_estimator", None)
        given |= {name: options.pop(name) for name in given if name in options}
        known = [*given, "fit_params", *_keywords(CausalEstimator)[1:]]
        _check_names("method_params", options, known)
        self._design = given.pop("design")
        self._arguments = {name: dict(own or {}) for name, own in given.items()}
        for name, step in _STEPS.items():
            _check_names(f"method_params[{name!r}]", self._arguments[name], _keywords(step)[2:])
        level = self._arguments["effect"].pop("level", None)
        if level is not None and options.setdefault("confidence_level", level) != level:
            raise SpecError("confidence_level and the effect's level differ. Give only one.")
        super().__init__(identified_estimand, **options)
        self._effect_modifier_names: list[str] = []
        self._result: _Result | None = None
        self._estimate: CausalEstimate | None = None
        self._is_replicate = False

    def get_new_estimator_object(self, *arguments: Any, **options: Any) -> Any:
        """Return a copy for a refuter or a bootstrap, which reads only the estimate's value."""
        blank = copy.copy(self)
        blank._result = blank._estimate = None
        blank._is_replicate = True
        return CausalEstimator.get_new_estimator_object(blank, *arguments, **options)

    def fit(
        self, data: pd.DataFrame, effect_modifier_names: Any = None, **fit_params: Any
    ) -> "MatchingEstimator":
        """Record the effect modifiers. Nothing is matched until the target units are known."""
        if fit_params:
            raise SpecError(
                f"Matching takes no fit_params, such as {listing(fit_params)}. Put options under "
                "'design', 'study', 'solve' or 'effect' in method_params."
            )
        self._release_estimate()
        names = column_names("effect_modifiers", effect_modifier_names or (), allow_empty=True)
        # The graph's modifiers include its unobserved variables, so these are no error.
        if absent := [name for name in names if name not in data]:
            warnings.warn(
                f"The effect modifiers {listing(absent)} are not in the data, and are left out.",
                stacklevel=2,
            )
        self._effect_modifier_names = [name for name in names if name in data]
        return self

    def estimate_effect(
        self,
        data: pd.DataFrame,
        treatment_value: Any = 1,
        control_value: Any = 0,
        target_units: Any = "ate",
        **_: Any,
    ) -> CausalEstimate:
        """Match the data, and estimate the effect.

        `target_units` is "ate", "att" or "atc". A design that cannot estimate it is refused.
        """
        self._release_estimate()
        self.update_input(treatment_value, control_value, target_units)
        if not isinstance(target_units, str) or target_units not in _TARGETS:
            raise SpecError(
                "target_units must be 'ate', 'att' or 'atc'. For others, subset the data."
            )
        # DoWhy changes the estimand in place at each call.
        estimand = copy.copy(self._target_estimand)
        if not self._is_replicate:
            _check_identification(estimand)
        treatment, outcome, names = _variables(estimand)
        self._result = result = self._analyse(self._study(data, treatment), outcome, names)
        conditional, subgroups = self._conditional_estimates(result)
        effect = result.effect
        for note in _notes(result, target_units, subgroups):
            warnings.warn(note, stacklevel=2)
        is_split = self._arguments["effect"].get("by") is not None
        self._estimate = estimate = CausalEstimate(
            data,
            [treatment],
            [outcome],
            effect.estimate,
            estimand,
            f"{effect.estimand}\n{effect.method}",
            control_value,
            treatment_value,
            conditional_estimates=conditional,
            match=result.match,
            effect=subgroups if is_split else effect,
            subgroups=subgroups,
        )
        estimate.add_estimator(self)
        return estimate

    def _release_estimate(self) -> None:
        """Leave the last estimate a copy of this estimator, which it asks for its interval."""
        if self._estimate is not None:
            self._estimate.add_estimator(copy.copy(self))
        self._result = self._estimate = None
        self._bootstrap_estimates = self._bootstrap_null_estimates = None

    def _study(self, data: pd.DataFrame, treatment: str) -> Study:
        values = (self._treatment_value, self._control_value)
        treated, control = (data[treatment] == value for value in values)
        if not (treated | control).all():
            raise SpecError(
                f"{treatment!r} has other values than {values[0]!r} and {values[1]!r}. "
                "Set treatment_value and control_value, and keep the rows of those two groups."
            )
        frame = data.assign(**{treatment: treated})
        options = dict(self._arguments["study"])
        if self._is_replicate and options.get("id") and frame[options["id"]].duplicated().any():
            del options["id"]
        index = frame.index.to_flat_index()
        if index.has_duplicates or index.hasnans:
            frame = frame.reset_index(drop=True)
            if not self._is_replicate and options.get("id") is None:
                warnings.warn(
                    "The index has repeated or missing labels, so estimate.match names rows by "
                    "position. Reset the index, or name a column of ids with study={'id': ...}.",
                    stacklevel=3,
                )
        return Study(frame, treatment, **options)

    def _analyse(self, study: Study, outcome: str, names: list[str]) -> _Result:
        target = self._target_units
        design = self._aimed(names, target.upper())
        match = solve(design, study, **{"progress": False, **self._arguments["solve"]})
        arguments = {"outcome": outcome, "level": self.confidence_level}
        if self._arguments["effect"].get("outcome_model", "auto") is not None:
            columns = dict.fromkeys([*names, *design.covariates])
            arguments["covariates"] = [name for name in columns if name != study.time]
        arguments |= self._arguments["effect"]
        arguments.pop("by", None)
        effect = matching_effect(match, **arguments)
        if not effect.estimand.startswith(target.upper()):
            raise SpecError(_OTHER.format(type(design).__name__, target))
        return _Result(match, arguments, effect)

    def _aimed(self, names: list[str], estimand: str) -> Formulation:
        """Return the user's design, or the default one, with its estimand set to `estimand`."""
        design = self._design or NearestNeighbors(Mahalanobis(names))
        design = design(names) if callable(design) else design
        if not isinstance(design, Formulation):
            raise SpecError(
                f"design must be a formulation, or a function that gives one: {design!r}."
            )
        if (own := getattr(design, "estimand", estimand)) == estimand:
            return design
        try:
            aimed = dataclasses.replace(design, estimand=estimand)  # type: ignore[type-var]
        except SpecError:
            raise SpecError(_OTHER.format(type(design).__name__, estimand.lower())) from None
        if own != "ATT":  # the designs' default, so any other was chosen
            warnings.warn(
                f"The design's estimand={own!r} gives way to target_units={estimand.lower()!r}.",
                stacklevel=4,
            )
        return aimed

    def _conditional_estimates(self, result: _Result) -> tuple[pd.Series | None, Subgroups | None]:
        """Return the effects within the levels of `by`, or else of the effect modifiers."""
        modifiers = self._effect_modifier_names
        wanted = self.need_conditional_estimates
        if self._is_replicate:
            return None, None
        if (by := self._arguments["effect"].get("by")) is not None:
            if wanted and set(modifiers) - {by}:
                warnings.warn(
                    f"The conditional estimates are by {by!r}, and not by the effect modifiers "
                    f"{listing(modifiers)}. For those, call estimate_conditional_effects().",
                    stacklevel=3,
                )
            found = cast(Subgroups, matching_effect(result.match, **result.arguments, by=by))
            return as_series(found), found
        if not wanted or (wanted == "auto" and not modifiers):
            return None, None
        try:
            return self._by_modifiers(modifiers, self.num_quantiles_to_discretize_cont_cols)
        except (DataError, SpecError) as error:
            # The graph supplies modifiers unasked, and they must not cost the overall effect.
            if wanted != "auto":
                raise
            warnings.warn(f"There are no conditional estimates. {error}", stacklevel=3)
            return None, None

    def _by_modifiers(self, names: Sequence[str], quantiles: int) -> tuple[pd.Series, Subgroups]:
        if not names:
            raise SpecError("Conditional estimates need effect_modifiers. Name at least one.")
        result = self._last_result()
        return by_modifiers(result.match, result.arguments, names, quantiles)

    def _estimate_conditional_effects(self, *arguments: Any) -> pd.Series:
        # `CausalEstimate.estimate_conditional_effects` passes the two that matter last.
        modifiers, quantiles = arguments[-2:]
        modifiers = modifiers or self._effect_modifier_names
        names = column_names("effect_modifiers", modifiers, allow_empty=True)
        values, found = self._by_modifiers(names, quantiles)
        for note in found.notes:
            warnings.warn(note, stacklevel=3)
        return values

    def _last_result(self) -> _Result:
        if self._result is None:
            raise SpecError("There is no estimate yet. Call estimate_effect first.")
        return self._result

    def _estimate_confidence_intervals(
        self, confidence_level: float | None = None, **_: Any
    ) -> Any:
        result = self._last_result()
        effect = result.effect
        if confidence_level not in (None, effect.level):
            # An estimate that was cut at its limits no longer tells where the interval is centred.
            arguments: dict[str, Any] = {**result.arguments, "level": confidence_level}
            effect = matching_effect(result.match, **arguments)
        return np.array([effect.ci_low, effect.ci_high])

    def _estimate_confidence_intervals_with_bootstrap(self, *arguments: Any, **options: Any) -> Any:
        ends = super()._estimate_confidence_intervals_with_bootstrap(*arguments, **options)
        limits = self._last_result().effect.limits
        return ends if limits is None else tuple(np.clip(ends, *limits))

    def _estimate_std_error(self, *_: Any, **__: Any) -> float | None:
        return self._last_result().effect.std_error

    def _test_significance(self, *_: Any, **__: Any) -> dict[str, float | None]:
        return {"p_value": self._last_result().effect.p_value}


def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [one.name for one in parameters if one.kind is not one.VAR_KEYWORD]


def _check_names(where: str, given: Iterable[str], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            raise SpecError(f"{where} has no option {name!r}. {suggest(name, known)}")


def _check_identification(estimand: Any) -> None:
    method = estimand.identifier_method or "backdoor"
    if not method.startswith(("backdoor", "general_adjustment")):
        raise SpecError(
            f"Matching adjusts for backdoor variables, and cannot estimate the {method!r} "
            "estimand. Begin method_name with 'backdoor.', or use another of DoWhy's estimators."
        )
    kind = getattr(estimand.estimand_type, "value", estimand.estimand_type)
    if kind not in (None, "nonparametric-ate"):
        raise SpecError(
            f"Matching estimates a total effect, and not the estimand_type {kind!r}. Use "
            "'nonparametric-ate', or one of DoWhy's estimators for mediation."
        )


def _variables(estimand: Any) -> tuple[str, str, list[str]]:
    """Return the names of the treatment, of the outcome and of the variables to match on."""
    if len(estimand.treatment_variable) != 1 or len(estimand.outcome_variable) != 1:
        raise SpecError("Matching takes one treatment and one outcome.")
    if estimand.identifier_method == "general_adjustment":
        names = estimand.get_general_adjustment_variables()
    else:
        names = estimand.get_backdoor_variables()
    if not names:
        raise SpecError("The graph has no backdoor variables, so there is nothing to match on.")
    return estimand.treatment_variable[0], estimand.outcome_variable[0], list(names)


def _notes(result: _Result, target: str, subgroups: Subgroups | None) -> list[str]:
    effect = result.effect
    notes = list(effect.notes)
    unmatched = result.match.sizes().loc["unit"].loc[_TARGETS[target], "unmatched"]
    if unmatched.any() and "a population" not in effect.estimand:
        notes.append(f"Some are left out. This is {effect.estimand}.")
    own = [] if subgroups is None else [note for note in subgroups.notes if note not in notes]
    if own:
        notes.append(
            "The conditional estimates have notes, which are all in estimate.subgroups. The first "
            f"is: {own[0]}"
        )
    return notes
