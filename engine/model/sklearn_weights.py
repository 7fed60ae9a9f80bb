"""Sampling weights for composite scikit-learn models.

A pipeline takes weights only under its last step's name, which a stack or a vote around it does not
know, and calibration drops them for any model whose `fit` does not list `sample_weight`. Metadata
routing solves this only in recent releases. So each composite gets a `fit` that lists the argument
and passes it on.
"""

import warnings
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from matchwright.solvers.errors import SpecError

_WEIGHTED_SCORING = (1, 7)
"""The first release of scikit-learn whose searches pass weights to the scorer."""


def route_weights(model: Any, argument: str) -> None:
    """Change `model` in place so that `sample_weight` reaches every predictor in it, or refuse."""
    from sklearn.utils.validation import has_fit_parameter

    if _passes_weights_on(model):
        model.__class__ = _with_weights(model.__class__)
    elif not has_fit_parameter(model, "sample_weight"):
        raise SpecError(
            f"{argument}: {type(model).__name__} cannot use sampling weights. Choose an estimator "
            "whose fit takes sample_weight."
        )
    if _is_search(model):
        _check_scoring(model)
    for inner in _predictors(model):
        if hasattr(inner, "fit"):  # and not None, "drop" or "passthrough"
            route_weights(inner, argument)


def _is_search(model: Any) -> bool:
    from sklearn.model_selection._search import BaseSearchCV

    return isinstance(model, BaseSearchCV)


def _passes_weights_on(model: Any) -> bool:
    from sklearn import compose, ensemble, pipeline

    composites = (
        pipeline.Pipeline,
        compose.TransformedTargetRegressor,
        ensemble.StackingClassifier,
        ensemble.StackingRegressor,
        ensemble.VotingClassifier,
        ensemble.VotingRegressor,
    )
    return isinstance(model, composites) or _is_search(model)


def _predictors(model: Any) -> Iterator[Any]:
    """Yield the models directly inside this one that it fits to the response."""
    from sklearn.ensemble import BaggingClassifier, BaggingRegressor

    if isinstance(model, BaggingClassifier | BaggingRegressor):
        return  # it can draw its samples by the weights, and raises an error where it cannot
    parameters = model.get_params(deep=False)
    yield from (step for _, step in parameters.get("steps", [])[-1:])
    if _passes_weights_on(model):
        yield from (member for _, member in parameters.get("estimators", []))
    yield from (parameters.get(name) for name in ("estimator", "final_estimator", "regressor"))
    grids = parameters.get("param_grid") or parameters.get("param_distributions") or []
    for grid in [grids] if isinstance(grids, Mapping) else grids:
        for values in grid.values():
            if isinstance(values, list | tuple):
                yield from (value for value in values if hasattr(type(value), "predict"))


def _check_scoring(search: Any) -> None:
    import sklearn

    if tuple(map(int, sklearn.__version__.split(".")[:2])) < _WEIGHTED_SCORING:
        warnings.warn(
            f"{type(search).__name__} fits its candidates with the sampling weights, but compares "
            "them without. To weight the comparison too, install scikit-learn 1.7 or later.",
            stacklevel=2,
        )


@cache
def _with_weights(composite: Any) -> type:
    """Return a subclass of a composite model whose `fit` takes `sample_weight`."""
    if getattr(composite, "_routes_weights", False):
        return composite

    def fit(self: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
        if sample_weight is None:
            return composite.fit(self, X, y)
        prefix = f"{self.steps[-1][0]}__" if hasattr(self, "steps") else ""
        return composite.fit(self, X, y, **{f"{prefix}sample_weight": sample_weight})

    members = {"fit": fit, "_routes_weights": True, "__module__": __name__}
    return type(composite.__name__, (composite,), members)
