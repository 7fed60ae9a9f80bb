"""Clusters from coordinates."""

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, column_names, whole
from matchwright.engine.data.study import Study
from matchwright.solvers.errors import SpecError

_MOST_PLACES = 20_000


def ward_clusters(data: pd.DataFrame, coordinates: Columns, n_clusters: int) -> pd.Series:
    """A label from 1 for each row, by Ward's method on planar coordinates."""
    from scipy.cluster.hierarchy import cut_tree, ward

    if not isinstance(data, pd.DataFrame):
        raise SpecError(f"ward_clusters takes a pandas DataFrame, not {type(data).__name__}.")
    names = column_names("coordinates", coordinates)
    level = Study(data.reset_index(drop=True)).level()
    places = np.column_stack([level.numbers(name) for name in names])
    if whole("n_clusters", n_clusters, 2) > (distinct := len(np.unique(places, axis=0))):
        raise SpecError(
            f"n_clusters is {n_clusters}. Use at most the {distinct:,} distinct places."
        )
    if len(places) > _MOST_PLACES:
        raise SpecError(
            f"Ward's method needs {8e-9 * len(places) ** 2:.0f} GB for {len(places):,} rows. "
            f"Cluster regions of up to {_MOST_PLACES:,} rows one at a time."
        )
    order = np.lexsort(places.T)  # so that the order of the rows cannot break ties
    labels = np.empty(len(places), dtype=np.int64)
    labels[order] = cut_tree(ward(places[order]), int(n_clusters)).ravel() + 1
    return pd.Series(labels, data.index, name="cluster")
