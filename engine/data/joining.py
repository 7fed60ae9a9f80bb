"""Adding the columns of a second table to a study's."""

import warnings
from collections.abc import Sequence

import pandas as pd

from matchwright.engine.data.columns import column
from matchwright.solvers.errors import DataError, listing


def ids_of(frame: pd.DataFrame, name: str | None) -> pd.Index:
    """Return the ids in the column `name`, or else the index. They must be complete and unique."""
    ids = (
        frame.index.to_flat_index() if name is None else pd.Index(column(frame, name, "id column"))
    )
    where = "The index" if name is None else f"The id column {name!r}"
    remedy = "Name a column of unique ids with id=, or reset the index."
    if ids.hasnans:
        raise DataError(f"{where} has missing ids. {remedy}")
    if ids.has_duplicates:
        twice = ids[ids.duplicated()].unique().tolist()
        raise DataError(f"{where} has duplicate ids: {listing(twice)}. {remedy}")
    return ids


def by_unit(frame: pd.DataFrame, extra: pd.DataFrame, id: str | None) -> pd.DataFrame:
    """Return `frame` with the columns of `extra`, matched on the column `id` or on the index."""
    by_column = id in extra.columns
    if id is not None and not by_column and extra.index.name != id:
        raise DataError(f"The table to join needs a column or an index named {id!r}.")
    theirs, ours = ids_of(extra, id if by_column else None), ids_of(frame, id)
    if (strangers := ~theirs.isin(ours)).any():
        raise DataError(
            f"{strangers.sum():,} ids to join are not in the study: "
            f"{listing(theirs[strangers].tolist())}; its own are {listing(ours[:3].tolist())} "
            "and so on. Check their type, or drop those rows."
        )
    return _added(frame, extra.drop(columns=[id] if by_column else []), theirs, ours)


def by_cluster(frame: pd.DataFrame, extra: pd.DataFrame, cluster: Sequence[str]) -> pd.DataFrame:
    """Return `frame` with the columns of `extra`, which has one row for each cluster."""
    if any(name in extra.index.names and name not in extra.columns for name in cluster):
        extra = extra.reset_index()
    if not (keys := [name for name in cluster if name in extra.columns]):
        raise DataError(
            "cluster_data needs the study's cluster column, "
            f"{listing(cluster) or 'which it lacks'}."
        )

    def labels(table: pd.DataFrame) -> pd.Index:
        parts = [column(table, key, "cluster column") for key in keys]
        return pd.MultiIndex.from_arrays(parts).to_flat_index() if parts[1:] else pd.Index(parts[0])

    theirs, ours = labels(extra), labels(frame)
    if theirs.has_duplicates:
        twice = theirs[theirs.duplicated()].unique().tolist()
        raise DataError(f"cluster_data has several rows for {listing(twice)}. Keep one for each.")
    if len(absent := ours[~ours.isin(theirs)].unique()):
        raise DataError(
            f"cluster_data has no row for {len(absent):,} clusters: {listing(absent.tolist())}; "
            f"its own are {listing(theirs[:3].tolist())} and so on. Check their type, or add the "
            "rows."
        )
    if len(unused := theirs[~theirs.isin(ours)]):
        message = f"{len(unused):,} rows of cluster_data have no units: {listing(unused.tolist())}."
        warnings.warn(message, stacklevel=4)
    return _added(frame, extra.drop(columns=keys), theirs, ours)


def _added(
    frame: pd.DataFrame, extra: pd.DataFrame, theirs: pd.Index, ours: pd.Index
) -> pd.DataFrame:
    """Return `frame` with the columns of `extra`. `ours` and `theirs` are their rows' keys."""
    if clash := [name for name in extra.columns if name in frame.columns]:
        raise DataError(f"The study already has {listing(clash)}. Rename or drop before joining.")
    added = extra.set_axis(theirs).reindex(ours).reset_index(drop=True)
    joined = pd.concat([frame.reset_index(drop=True), added], axis=1).set_axis(frame.index)
    joined.attrs = frame.attrs
    return joined
