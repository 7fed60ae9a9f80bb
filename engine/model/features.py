"""Covariates in the forms that a user's scikit-learn model may expect: an array or a frame."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.data.level import Level
from matchwright.solvers.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Feature:
    """One column or term, with a row of `values` for each item and a label for each variable."""

    name: str
    labels: Sequence[str]
    values: Floats
    dtype: Any = None
    """The column's type in the study's table, which a pipeline may select by."""
    text: pd.Series | None = None
    """The categories themselves, where `values` are their indicators."""

    @staticmethod
    def of(level: Level, name: str) -> "Feature":
        """Return the feature for one column or term of a level."""
        labels, rows = level.variables(name)
        # A category that varies within clusters has shares, and no one value.
        is_category = level.is_text(name) and np.isin(rows, (0, 1)).all()
        text = categories_of(level, name) if is_category else None
        return Feature(name, labels, rows.T, dtype_of(level, name), text)

    def columns(self, expand: bool) -> list[pd.Series]:
        """Return the feature as columns of a frame. With `expand`, categories are indicators."""
        if self.text is not None and not expand:
            return [self.text.rename(self.name)]
        return [
            pd.Series(self._typed(values) if label == self.name else values, name=label)
            for label, values in zip(self.labels, self.values.T, strict=True)
        ]

    def _typed(self, values: Floats) -> np.ndarray:
        """Give whole numbers and flags their type back, if the values still fit it."""
        if not isinstance(self.dtype, np.dtype) or self.dtype.kind not in "iub":
            return values
        typed = values.astype(bool if self.dtype.kind == "b" else np.int64)
        return typed if (typed == values).all() else values


def dtype_of(level: Level, name: str) -> Any:
    """Return the type of a column in the study's table, or None for a term."""
    return level.frame[name].dtype if level.has_column(name) else None


def categories_of(level: Level, name: str) -> pd.Series:
    """Return each item's category, in the type that the study's table gives it."""
    codes, labels = level.categories(name)
    dtype = dtype_of(level, name)
    if dtype is None or isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(pd.Categorical.from_codes(codes, labels))
    text = pd.Series(labels.take(codes))
    return text.astype(dtype if isinstance(dtype, pd.StringDtype) else object)


def selected(features: Sequence[Feature], kept: Bools) -> list[Feature]:
    """Return the features with only the variables that `kept` marks, less any left empty."""
    found = []
    start = 0
    for feature in features:
        own = kept[start : start + len(feature.labels)]
        start += len(own)
        if own.any():
            labels = [label for label, keep in zip(feature.labels, own, strict=True) if keep]
            found.append(replace(feature, labels=labels, values=feature.values[:, own]))
    return found


def frame_of(features: Sequence[Feature], expand: Collection[str] = ()) -> pd.DataFrame:
    """Return a frame of the features. The categories named in `expand` become indicators."""
    columns: dict[str, pd.Series] = {}
    for feature in features:
        for column in feature.columns(feature.name in expand):
            label = str(column.name)
            # A multilevel design may use a column for the units, and its mean for the clusters.
            while label in columns:
                label += " (mean)"
            columns[label] = column
    return pd.DataFrame(columns)
