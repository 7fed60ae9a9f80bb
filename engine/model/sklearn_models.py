"""Cross-fitting of a user's scikit-learn model, for propensity scores and outcome models."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.engine.model.features import Feature, frame_of
from matchwright.engine.model.sklearn_weights import route_weights
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import SpecError, listing


@dataclass(frozen=True, eq=False)
class Training:
    """The data of a cross-fit. Each fold is predicted from the `usable` rows of the other folds."""

    x: Floats
    features: Sequence[Feature]
    """The same covariates as `x`, by name. If there are none, the model gets only the array."""
    y: Floats | Bools
    weights: Floats | None
    folds: Ints
    usable: Bools


def unfitted_copy(model: Any, argument: str) -> Any:
    """Return a copy that shares nothing with the user's model. `argument` names it in errors."""
    from sklearn.base import clone

    try:
        # Cloning alone would share a frozen estimator.
        return copy.deepcopy(clone(model))
    except (TypeError, RuntimeError) as error:
        raise SpecError(f"{argument} must be a scikit-learn estimator. {error}") from error


def may_give_probabilities(model: Any) -> bool:
    """Return whether the model has `predict_proba`, or may gain it when fitted, as a stack can."""
    if hasattr(model, "predict_proba"):
        return True
    late = ("final_estimator", "param_grid", "param_distributions")
    return hasattr(type(model), "predict_proba") and any(
        hasattr(part, name) for part in _parts(model) for name in late
    )


def cross_fitted(model: Any, data: Training, seed: int, argument: str) -> Floats:
    """Return each row's held-out prediction: the probability of True if `data.y` is boolean.

    No estimator declares whether it needs an array or a frame, so each form that could suit it is
    tried in turn. All folds use the same form.
    """
    learner = unfitted_copy(model, argument)
    _seed(learner, seed % 2**32)
    if data.weights is not None:
        route_weights(learner, argument)
    failures: dict[str, str] = {}
    cause = None
    for form, table in _inputs(learner, data):
        try:
            return _predictions(learner, table, data)
        except (MemoryError, Warning):
            raise
        except Exception as error:
            failures.setdefault(f"{type(error).__name__}: {str(error).strip()}", form)
            cause = cause or error
    attempts = "".join(f"\nGiven {form}, it raised {text}" for text, form in failures.items())
    if "unknown categories" in attempts:
        attempts += "\nA fold can lack a rare category, so set the encoder's handle_unknown."
    raise SpecError(
        f"{argument}, a {type(model).__name__}, could not be cross-fitted.{attempts}"
    ) from cause


def _predictions(learner: Any, table: Any, data: Training) -> Floats:
    from sklearn import config_context
    from sklearn.base import clone

    predicted = np.empty(len(data.y))
    for fold in np.unique(data.folds):
        held = data.folds == fold
        rest = data.usable & ~held
        own = clone(learner)
        if data.weights is None:
            own.fit(table[rest], data.y[rest])
        else:
            # The weights are routed already, and scikit-learn's own routing would refuse them.
            with config_context(enable_metadata_routing=False):
                own.fit(table[rest], data.y[rest], sample_weight=data.weights[rest])
        if data.y.dtype == bool:
            predicted[held] = np.asarray(own.predict_proba(table[held]))[:, 1]
        else:
            predicted[held] = np.ravel(own.predict(table[held]))
    return predicted


def _inputs(learner: Any, data: Training) -> Iterator[tuple[str, Any]]:
    """Yield the forms of the covariates to try, each after its description."""
    from sklearn.compose import make_column_selector

    choices = [choice for part in _parts(learner) for choice in _column_choices(part)]
    named = {choice for choice in choices if isinstance(choice, str)}
    has_selector = any(isinstance(choice, make_column_selector) for choice in choices)
    # A search survives candidates that fail, so one that names columns must never see an array.
    if not (named or has_selector) or not data.features:
        yield "an array with indicators for the categories", data.x
    if not data.features:
        return
    frame = frame_of(data.features)
    yield f"a frame of {listing(frame.columns.tolist())}", frame
    unnamed = {feature.name for feature in data.features if feature.text is not None} - named
    # A selector of text columns would pass over their indicators without a word.
    if unnamed and not has_selector:
        frame = frame_of(data.features, expand=unnamed)
        yield f"a frame of {listing(frame.columns.tolist())}", frame


def _column_choices(part: Any) -> list[Any]:
    """Return the names, positions and selectors by which one estimator picks its columns."""
    from sklearn.compose import ColumnTransformer

    if isinstance(part, ColumnTransformer):
        choices = [columns for _, _, columns in part.transformers]
    elif isinstance(getattr(part, "categorical_features", None), str | None):
        choices = []
    else:
        choices = [part.categorical_features]
    return [one for choice in choices for one in np.ravel(np.asarray(choice, dtype=object))]


def _parts(value: Any) -> Iterator[Any]:
    """Yield every estimator and splitter in a model, including the candidates of a search."""
    if isinstance(value, type | str):
        return
    if hasattr(value, "get_params"):
        yield value
        yield from _parts(value.get_params(deep=False))
    elif isinstance(value, Mapping):
        yield from _parts(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item)
    elif hasattr(value, "get_n_splits"):
        yield value


def _seed(learner: Any, seed: int) -> None:
    """Seed every part that the user left unseeded."""
    for part in _parts(learner):
        if hasattr(part, "get_params"):
            for name, value in part.get_params(deep=False).items():
                if name.endswith("random_state") and value is None:
                    part.set_params(**{name: seed})
        elif getattr(part, "random_state", 0) is None:
            part.random_state = seed
