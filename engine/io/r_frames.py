"""The data frame in an R file, as a table of plain columns."""

import warnings
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from matchwright.engine.io.labels import Codebook, with_labels
from matchwright.engine.io.r_serialization import NA_INTEGER, RObject, RReader, RType
from matchwright.engine.io.r_vectors import ATOMIC, as_column, time_zone, value_labels
from matchwright.solvers.errors import DataError, listing, suggest


def read_r(
    raw: bytes, path: object, sheet: str | None, encoding: str | None, ids: Collection[str] = ()
) -> pd.DataFrame:
    """Read a data frame saved by R. `sheet` names one of several in a workspace or a list."""
    reader = RReader(raw, encoding)
    table = _chosen_frame(reader.read(), path, sheet)
    vectors = list(_flattened(table))
    count = _row_count(table)
    columns: dict[str, pd.Series] = {}
    codebook = Codebook(_frame_labels(table))
    notes: list[str] = []
    for name, vector in vectors:
        if name in columns:
            raise DataError(f"{path} has more than one column named {name!r}. Rename one.")
        said: list[str] = []
        if (values := _column(vector, count, said)) is not None:
            columns[name] = values
            codebook.values[name] = value_labels(vector)
            if label := vector.attribute("label"):
                codebook.variables[name] = str(label[0])
        notes += [f"column {name!r}, of class {vector.classes[0]}, {end}" for end in said]
    notes += _mixed_zones(vectors)
    if reader.guessed_encoding:
        notes.append("some text is read as Windows-1252. If that is wrong, name its encoding")
    for note in notes:
        warnings.warn(f"{path}: {note}.", stacklevel=4)
    frame = pd.DataFrame(columns, pd.RangeIndex(count))
    if (row_names := table.attributes.get("row.names")) and row_names.kind == RType.CHARACTER:
        frame.index = pd.Index(row_names.values)
    return with_labels(frame, codebook, ids, path)


def _is_frame(value: RObject) -> bool:
    return value.kind == RType.LIST and "data.frame" in value.classes


def _chosen_frame(saved: RObject, path: object, sheet: str | None) -> RObject:
    is_container = saved.kind in (RType.PAIRLIST, RType.LIST) and not _is_frame(saved)
    objects = saved.named() if is_container else {"": saved}
    frames = [name for name, value in objects.items() if _is_frame(value)]
    remedy = "Save one with saveRDS(as.data.frame(x), ...)."
    if sheet is not None and sheet not in frames:
        if sheet in objects:
            found = objects[sheet].classes[0]
            raise DataError(f"{path}: {sheet!r} has class {found}, and is no data frame. {remedy}")
        raise DataError(f"{path} has no data frame {sheet!r}. {suggest(sheet, frames)}")
    if not frames:
        held = listing(objects) if saved.kind == RType.PAIRLIST else f"a {saved.classes[0]} object"
        raise DataError(f"{path} holds no data frame, only {held}. {remedy}")
    if sheet is None and len(frames) > 1:
        raise DataError(f"{path} holds the data frames {listing(frames)}. Choose one with sheet.")
    return objects[sheet or frames[0]]


def _row_count(table: RObject) -> int:
    names = table.attribute("row.names")
    if len(names) == 2 and names[0] == NA_INTEGER:  # R's short form of 1:n
        return abs(int(names[1]))
    lengths = (len(vector.values) for _, vector in _flattened(table) if vector.kind in ATOMIC)
    return len(names) or next(lengths, 0)


def _frame_labels(table: RObject) -> dict[str, str | None]:
    """Return the variable labels that the package foreign keeps on the frame itself."""
    if (by_name := table.attributes.get("variable.labels")) and by_name.kind == RType.CHARACTER:
        labels = dict(zip(by_name.attribute("names"), by_name.values, strict=False))
        return {name: labels.get(name) for name in table.attribute("names")}
    names, in_order = table.attribute("names"), table.attribute("var.labels")
    return dict(zip(names, in_order, strict=True)) if len(names) == len(in_order) else {}


def _flattened(table: RObject, prefix: str = "") -> Iterator[tuple[str, RObject]]:
    """Yield each column. Those of a matrix or a nested frame are named `outer.inner`, as in R."""
    names = table.attribute("names") or [""] * len(table.values)
    for position, (own, column) in enumerate(zip(names, table.values, strict=True)):
        name = prefix + (own or f"Unnamed: {position}")
        if _is_frame(column):
            yield from _flattened(column, f"{name}.")
        elif column.kind in ATOMIC and len(column.attribute("dim")) == 2:
            yield from _matrix_columns(name, column)
        elif column.kind == RType.LIST and {"list", "AsIs"}.intersection(column.classes):
            yield name, _unlisted(column)
        else:
            yield name, column


def _matrix_columns(name: str, matrix: RObject) -> Iterator[tuple[str, RObject]]:
    height, width = map(int, matrix.attribute("dim"))
    if width == 1:
        yield name, matrix
        return
    dimnames = matrix.attribute("dimnames")
    headings = (dimnames and dimnames[1].values) or [""] * width
    for k, heading in enumerate(headings):
        values = matrix.values[k * height : (k + 1) * height]
        yield f"{name}.{heading or k + 1}", replace(matrix, values=values)


def _unlisted(column: RObject) -> RObject:
    """Return a list column as a vector if each row has at most one plain value, of one type."""
    cells = column.values
    filled = [cell for cell in cells if cell.kind != RType.NULL]
    if not all(c.kind in ATOMIC and len(c.values) < 2 and not c.attribute("class") for c in filled):
        return column
    scalars = [_scalar(cell) for cell in cells]
    types = {type(value) for value in scalars if value is not None}
    if types == {str}:
        return RObject(RType.CHARACTER, scalars)
    return column if str in types else RObject(RType.NUMERIC, np.array(scalars, float))


def _scalar(cell: RObject) -> str | float | None:
    if cell.values is None or not len(cell.values):
        return None
    if cell.kind == RType.CHARACTER:
        return cell.values[0]
    return None if cell.values[0] == NA_INTEGER else float(cell.values[0])


def _column(vector: RObject, count: int, notes: list[str]) -> pd.Series | None:
    """Convert a vector, or note why it is left out. One odd column must not cost the table."""
    if vector.kind in ATOMIC or "POSIXlt" in vector.classes:
        try:
            if len(values := as_column(vector, notes.append)) == count:
                return values
        except (ValueError, TypeError, LookupError) as error:
            notes.append(f"is left out, since it is not a valid one ({error}). Convert it in R")
            return None
    notes.append(
        "is left out, since it does not hold one number, date or text in each row. To use it, "
        "convert it in R"
    )
    return None


def _mixed_zones(vectors: list[tuple[str, RObject]]) -> list[str]:
    zones = {name: time_zone(vector) for name, vector in vectors if "POSIXt" in vector.classes}
    if len(set(zones.values())) < 2:
        return []
    return [
        f"the POSIXt columns {listing(zones)} differ in time zone, and each is read as its own "
        "clock time. To subtract one from another, give them one zone in R"
    ]
