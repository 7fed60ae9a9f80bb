"""Value labels and variable labels, treated alike for Stata, SPSS, SAS and R."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from matchwright.solvers.errors import listing

VALUE_LABELS = "value_labels"
"""The key in a frame's `attrs` of the labels of 0 and 1, for columns that stay numbers."""
VARIABLE_LABELS = "labels"
"""The key in a frame's `attrs` of the dict from a column's name to its description."""


class _FlatDict(dict[str, Any]):
    """pandas deep-copies `attrs` whenever a column is taken, which is slow for a wide survey."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_FlatDict":
        return _FlatDict(self)


@dataclass
class Codebook:
    """What a file says of its columns: a description of each, and the labels of its values."""

    variables: dict[str, str | None] = field(default_factory=dict)
    values: dict[str, Mapping[Any, str]] = field(default_factory=dict)


def with_labels(
    frame: pd.DataFrame, codebook: Codebook, ids: Collection[str], path: object
) -> pd.DataFrame:
    """Trim text, and turn each column that has a label for every value into categories."""
    binary = _FlatDict()
    labelled = []
    partly = []
    for name in list(frame):
        frame[name] = values = _tidied(frame[name], name in ids)
        labels = codebook.values.get(name, {})
        if name in ids or not labels or values.dtype.kind not in "iuf":
            continue
        present = set(values.dropna().unique())
        if not present & set(labels):
            continue
        if present <= {0, 1}:
            binary[name] = (labels.get(0, ""), labels.get(1, ""))
        elif present <= set(labels) and len({labels[code] for code in present}) == len(present):
            in_order = [labels[code] for code in sorted(present)]
            frame[name] = pd.Categorical(values.map(labels), in_order)
            labelled.append(name)
        else:
            partly.append(name)
    _warn_of_labels(labelled, partly, path)
    if binary:
        frame.attrs[VALUE_LABELS] = binary
    described = {name: label for name, label in codebook.variables.items() if label}
    frame.attrs[VARIABLE_LABELS] = _FlatDict(described)
    return frame


def _tidied(values: pd.Series, is_id: bool) -> pd.Series:
    if pd.api.types.infer_dtype(values) == "string":
        # Stata and SPSS pad text with spaces, and have no missing text but the empty one.
        trimmed = values.str.strip()
        return trimmed.mask(trimmed == "")
    if is_id and values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**63)).all():
        return values.astype("int64")
    return values


def _warn_of_labels(labelled: list[str], partly: list[str], path: object) -> None:
    if labelled:
        warnings.warn(
            f"{path}: every value has a label in {listing(labelled, 20)}; read as categories.",
            stacklevel=6,
        )
    if partly:
        warnings.warn(
            f"{path}: only some values have a label of their own in {listing(partly, 20)}; read as "
            f"numbers. If they are codes, use the term C({partly[0]}).",
            stacklevel=6,
        )
