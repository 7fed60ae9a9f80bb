"""Effects within the levels of effect modifiers, in the form of DoWhy's conditional estimates."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from matchwright.engine.match.match import Match
from matchwright.estimators.matching.effect import matching_effect
from matchwright.estimators.matching.subgroups import Subgroups
from matchwright.solvers.errors import DataError, SpecError, listing, suggest

_BINNED = "__categorical__"
"""DoWhy's prefix for a modifier that is cut at its quantiles."""
_MOST_CELLS = 100


def as_series(found: Subgroups) -> pd.Series:
    """Return each subgroup's estimate, by its label. A subgroup without one gets NaN."""
    values = {label: own.estimate for label, own in found.groups.items()}
    return pd.Series(values, dtype=np.float64).rename_axis(found.by)


def by_modifiers(
    match: Match, arguments: Mapping[str, Any], modifiers: Sequence[str], quantiles: int
) -> tuple[pd.Series, Subgroups]:
    """Estimate the effect in each cell of the modifiers. `arguments` are for `matching_effect`."""
    study = match.study
    data = study.data
    for name in modifiers:
        if name not in data:
            raise SpecError(f"There is no effect modifier {name!r}. {suggest(name, data.columns)}")
    levels = [_levels(data[name], quantiles) for name in modifiers]
    cells = data.groupby(levels, observed=True, dropna=False)
    index = cells.size().index
    if len(index) > _MOST_CELLS:
        raise DataError(
            f"The effect modifiers {listing(modifiers)} make {len(index):,} subgroups, and the "
            f"limit is {_MOST_CELLS}. Name fewer in effect_modifiers."
        )
    rows = index.to_frame().itertuples(index=False)
    labels = [", ".join(map(str, row)) for row in rows]
    column = f"subgroup of {', '.join(modifiers)}"
    extra = data[[] if study.id is None else [study.id]].copy()
    extra[column] = pd.Categorical(np.array(labels, dtype=object)[cells.ngroup().to_numpy()])
    found = cast(Subgroups, matching_effect(match.join(extra), **arguments, by=column))
    return as_series(found).reindex(labels).set_axis(index), found


def _levels(values: pd.Series, quantiles: int) -> pd.Series:
    # Quantiles would merge the two values of a 0/1 modifier.
    if not pd.api.types.is_numeric_dtype(values) or values.nunique() <= max(quantiles, 2):
        return values
    return pd.qcut(values, quantiles, duplicates="drop").rename(f"{_BINNED}{values.name}")
