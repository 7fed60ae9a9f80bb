"""Tables from files and from other libraries' frames."""

import csv
import datetime as dt
import io
import os
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from matchwright.engine.arguments import choice, column_names
from matchwright.engine.extras import optional
from matchwright.engine.io.delimited import parse_table, read_text
from matchwright.solvers.errors import DataError, MatchError, SpecError, listing, suggest

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ARROW = {".parquet": "parquet", ".pq": "parquet", ".feather": "feather", ".arrow": "feather"}
_STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}


def read_table(
    path: str | os.PathLike[str],
    ids: Collection[str] = (),
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file, by its suffix.

    The columns `ids` are never read as decimals or dates. `sheet`, `encoding` and `decimal` ("." or
    ",") settle what a file leaves open.
    """
    ids, suffix = column_names("ids", ids, allow_empty=True), Path(path).suffix.lower()
    typed = suffix in _ARROW or suffix in _STATISTICAL
    for name, value, applies in (
        ("sheet", sheet, suffix in _WORKBOOKS),
        ("encoding", encoding, suffix not in (*_ARROW, *_WORKBOOKS)),
        ("decimal", decimal and choice("decimal", decimal, (".", ",")), not typed),
    ):
        if value is not None and not applies:
            raise SpecError(f"{name} has no meaning for {path}. Leave it out.")
    if not typed and suffix not in _WORKBOOKS:
        return parse_table(read_text(path, encoding), path, ids, decimal)
    if not Path(path).is_file():
        raise DataError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        if suffix in _ARROW:
            return optional(f"pyarrow.{_ARROW[suffix]}").read_table(path).to_pandas()
        if suffix in _STATISTICAL:
            return _statistical(path, _STATISTICAL[suffix], encoding, ids)
        return parse_table(_sheet_text(path, sheet, decimal), path, ids, decimal, "\t")
    except MatchError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(
            f"{path} cannot be read as a {suffix} file ({error}). Check its suffix, or save it as "
            "CSV."
        ) from None


def _sheet_text(path: str | os.PathLike[str], sheet: str | None, decimal: str | None) -> str:
    """A sheet as TSV, so that titles, blanks and numbers typed as text are read as in any file."""

    def text(cell: Any) -> str:
        if isinstance(cell, float):
            if cell.is_integer() and abs(cell) < 1e18:
                return str(int(cell))
            # A fourth decimal keeps 1.234 from being taken for thousands.
            return (repr(cell) + "0" * (repr(cell)[-4:-3] == ".")).replace(".", decimal or ".")
        return cell.isoformat() if isinstance(cell, dt.date) else str(cell)

    with optional("python_calamine").CalamineWorkbook.from_path(os.fspath(path)) as book:
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"{path} has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        names = book.sheet_names if sheet is None else [sheet]
        sheets = {
            name: rows for name in names if (rows := book.get_sheet_by_name(name).to_python(False))
        }
    if len(sheets) > 1:
        message = f"{path} has the sheets {listing(sheets)}. The first is read; choose with sheet."
        warnings.warn(message, stacklevel=4)
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerows([map(text, row) for row in next(iter(sheets.values()), [])])
    return stream.getvalue()


def _statistical(
    path: str | os.PathLike[str], kind: str, encoding: str | None, ids: Collection[str]
) -> pd.DataFrame:
    frame, about = getattr(optional("pyreadstat"), f"read_{kind}")(
        os.fspath(path), encoding=encoding
    )
    labelled = []
    for name, values in frame.items():
        if pd.api.types.infer_dtype(values) == "string":
            frame[name] = values.str.strip().mask(values.str.strip() == "")
            continue
        if values.dtype.kind == "f" and name in ids and (values % 1 == 0).all():
            frame[name] = values.astype("int64")
        labels, present = about.variable_value_labels.get(name, {}), set(values.dropna())
        distinct = len({labels.get(value) for value in present}) == len(present)
        if name not in ids and present <= set(labels) and distinct and not present <= {0, 1}:
            frame[name] = values.map(labels).astype("category")
            labelled.append(name)
    if labelled:
        names = listing(labelled, 20)
        warnings.warn(
            f"{path}: every value has a label in {names}; read as categories.", stacklevel=4
        )
    return frame


def as_frame(data: Any, ids: Collection[str] = ()) -> pd.DataFrame:
    """A pandas frame of its own, from a path or from a pandas, polars or Arrow table."""
    if isinstance(data, str | os.PathLike):
        return read_table(data, ids)
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if isinstance(data, pd.DataFrame):
        frame = data.copy()
    elif hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        arrow = optional("pyarrow")
        frame = (data if hasattr(data, "to_pandas") else arrow.table(data)).to_pandas()
    else:
        raise DataError(
            "Expected a pandas, polars or Arrow table, or a file's path, not "
            f"{type(data).__name__}."
        )
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"More than one column is named {listing(twice)}. Rename or drop one.")
    return frame
