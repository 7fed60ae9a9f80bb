"""matchwright as an estimator of DoWhy's, which this module needs.

Reach it with `method_name="backdoor.matchwright.dowhy.MatchingEstimator"`.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate, CausalEstimator

from matchwright.engine.data.study import Study
from matchwright.engine.model.distances import Mahalanobis
from matchwright.engine.solve import solve
from matchwright.estimators.matching import matching_effect
from matchwright.estimators.results import Estimate, exponentiated, on_its_scale, wald
from matchwright.formulations.designs.neighbors import NearestNeighbors
from matchwright.formulations.formulation import Formulation
from matchwright.solvers.errors import SpecError

__all__ = ["MatchingEstimator"]
_OTHER = (
    "This {} does not estimate target_units={!r}, and DoWhy's default is 'ate'. Pass the "
    "target_units that it does estimate, such as 'att', or use FullMatch or NearestNeighbors."
)


class MatchingEstimator(CausalEstimator):
    """Matches, then estimates the effect with `matching_effect` on the backdoor variables.

    Its options go in `method_params`. `design` is a formulation, or a function from the backdoor
    variables' names to one; by default it is `NearestNeighbors` on their Mahalanobis distance.
    `study`, `solve` and `effect` are dicts of further arguments for `Study`, `solve` and
    `matching_effect`. The result has the `match`, and our own estimate as `effect`.
    """

    def __init__(
        self, identified_estimand: Any, design: Any = None, study: Mapping[str, Any] | None = None,
        solve: Mapping[str, Any] | None = None, effect: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:  # fmt: skip
        # DoWhy does not unpack these for an estimator of another package.
        given = {"design": design, "study": study, "solve": solve, "effect": effect}
        options |= options.pop("init_params", None) or {}
        given |= {name: options.pop(name) for name in given if name in options}
        if options.get("need_conditional_estimates") is True:
            raise SpecError(
                "For effects in subgroups, call matching_effect(estimate.match, by=...)."
            )
        super().__init__(identified_estimand, **options)
        self._design = given.pop("design")
        self._effect: Estimate | None = None
        self._arguments = {name: dict(own or {}) for name, own in given.items()}

    def fit(
        self, data: pd.DataFrame, effect_modifier_names: Any = None, **_: Any
    ) -> "MatchingEstimator":
        """Nothing is matched until the target units are known."""
        self._effect_modifier_names = [name for name in effect_modifier_names or () if name in data]
        return self

    def estimate_effect(
        self, data: pd.DataFrame, treatment_value: Any = 1, control_value: Any = 0,
        target_units: Any = "ate", **_: Any,
    ) -> CausalEstimate:  # fmt: skip
        """`target_units` is "ate", "att" or "atc". A design that estimates another is refused."""
        self.update_input(treatment_value, control_value, target_units)
        estimand = self._target_estimand
        if not isinstance(target_units, str) or target_units not in ("ate", "att", "atc"):
            raise SpecError(
                "target_units must be 'ate', 'att' or 'atc'. For others, subset the data."
            )
        if len(estimand.treatment_variable) != 1 or len(estimand.outcome_variable) != 1:
            raise SpecError("Matching takes one treatment and one outcome.")
        (treatment,), (outcome,) = estimand.treatment_variable, estimand.outcome_variable
        if not (names := list(estimand.get_backdoor_variables())):
            raise SpecError("The graph has no backdoor variables, so there is nothing to match on.")
        arms = [data[treatment] == value for value in (treatment_value, control_value)]
        if not (arms[0] | arms[1]).all():
            raise SpecError(
                f"{treatment!r} has other values than {treatment_value!r} and {control_value!r}. "
                "Set treatment_value and control_value, and keep the rows of those two groups."
            )
        # Refuters resample rows, and with them the index.
        frame = data.assign(**{treatment: arms[0]}).reset_index(drop=True)
        study = Study(frame, treatment, **self._arguments["study"])
        design = self._aimed(names, target_units.upper())
        match = solve(design, study, **{"progress": False, **self._arguments["solve"]})
        columns = [n for n in dict.fromkeys([*names, *design.covariates]) if n != study.time]
        plain = self._arguments["effect"].get("outcome_model", "") is None
        options: dict[str, Any] = {"level": self.confidence_level}
        options |= {} if plain else {"covariates": columns}
        self._effect = effect = matching_effect(
            match, outcome, **options | self._arguments["effect"]
        )
        if not effect.estimand.startswith(target_units.upper()):
            raise SpecError(_OTHER.format(type(design).__name__, target_units))
        kept = (
            match.sizes()
            .loc["unit"]
            .loc[{"att": ["treated"], "atc": ["control"]}.get(target_units, slice(None))]
        )
        partial = kept["unmatched"].any() and "a population" not in effect.estimand
        for note in (
            *effect.notes,
            *[f"Some are left out. This is {effect.estimand}."] * bool(partial),
        ):
            warnings.warn(note, stacklevel=2)
        estimate = CausalEstimate(
            data, [treatment], [outcome], effect.estimate, estimand,
            f"{effect.estimand}\n{effect.method}", control_value, treatment_value, match=match,
            effect=effect,
        )  # fmt: skip
        estimate.add_estimator(self)
        return estimate

    def _aimed(self, names: list[str], estimand: str) -> Formulation:
        design = self._design or NearestNeighbors(Mahalanobis(names))
        design = design(names) if callable(design) else design
        if not isinstance(design, Formulation):
            raise SpecError(
                f"design must be a formulation, or a function that gives one: {design!r}."
            )
        if estimand == "ATT" or getattr(design, "estimand", None) != "ATT":
            return design
        try:
            return dataclasses.replace(design, estimand=estimand)  # type: ignore[type-var]
        except SpecError:
            raise SpecError(_OTHER.format(type(design).__name__, estimand.lower())) from None

    def _result(self) -> Estimate:
        if self._effect is None:
            raise SpecError("There is no estimate yet. Call estimate_effect first.")
        return self._effect

    def _estimate_confidence_intervals(
        self, confidence_level: float | None = None, **_: Any
    ) -> Any:
        effect = self._result()
        value, error = on_its_scale(effect)
        level, freedom = (
            confidence_level or self.confidence_level,
            effect.details["degrees_of_freedom"],
        )
        figures = wald(value, error**2, freedom, level)
        figures = exponentiated(figures) if "contrast" in effect.details else figures
        return np.array([figures["ci_low"], figures["ci_high"]])

    def _estimate_std_error(self, *_: Any, **__: Any) -> float | None:
        return self._result().std_error

    def _test_significance(self, *_: Any, **__: Any) -> dict[str, float | None]:
        return {"p_value": self._result().p_value}
