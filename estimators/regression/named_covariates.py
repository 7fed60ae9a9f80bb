"""An outcome model's covariates by name, for a scikit-learn model that picks its columns."""

from collections.abc import Sequence

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.model.features import Feature, categories_of, dtype_of
from matchwright.estimators.regression.covariates import Covariate
from matchwright.solvers.arrays import Floats, Ints


def features_of(
    covariates: Sequence[Covariate], x: Floats, level: Level, units: Ints
) -> list[Feature]:
    """Name the columns of `x`, which holds the covariates of these `units` of `level`."""
    ends = np.cumsum([len(covariate) for covariate in covariates], dtype=np.int64)
    return [
        _feature(covariate, x[:, end - len(covariate) : end], level, units)
        for covariate, end in zip(covariates, ends, strict=True)
    ]


def _feature(covariate: Covariate, values: Floats, level: Level, units: Ints) -> Feature:
    name = covariate.name
    if covariate.optional:  # the size of a cluster, which is no column
        return Feature(name, [name], values)
    labels = level.variables(name)[0] if covariate.codes is None else []
    if not level.is_text(name):
        return Feature(name, labels, values, dtype_of(level, name))
    if covariate.codes is not None:
        codes, categories = level.categories(name)
        labels = [f"{name}_{label}" for label in categories[np.unique(codes[units])]]
    text = categories_of(level, name).iloc[units].reset_index(drop=True)
    # The first category has no indicator, unless it is the only one.
    return Feature(name, labels[len(labels) - len(covariate) :], values, text=text)
