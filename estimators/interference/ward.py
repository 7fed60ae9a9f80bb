"""Clusters of nearby units, by Ward's hierarchical clustering."""

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, column_names, whole
from matchwright.engine.data.study import Study
from matchwright.solvers.errors import SpecError

_MOST_PLACES = 20_000


def ward_clusters(data: pd.DataFrame, coordinates: Columns, n_clusters: int) -> pd.Series:
    """Group nearby units into clusters, by Ward's method, for `interference_effects`.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each unit, and at most 20,000 rows.
    coordinates : str or list of str
        The columns with the units' locations. Distances are Euclidean, so project longitude and
        latitude first.
    n_clusters : int
        The number of clusters.

    Returns
    -------
    pandas.Series
        Each row's cluster, numbered from 1, with the index of `data`.
    """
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
