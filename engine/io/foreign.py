"""The files of spreadsheets and of statistical packages, through their libraries."""

import csv
import datetime as dt
import io
import tempfile
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.extras import optional
from matchwright.solvers.errors import DataError, listing, suggest

LABELS = "value_labels"
"""The key in a frame's `attrs` of the labels of columns that stay numbers."""


def sheet_text(raw: bytes, path: object, sheet: str | None, decimal: str | None) -> bytes:
    """A sheet as TSV, so that titles, blanks and numbers typed as text are read as in any file."""

    def text(cell: Any) -> str:
        if isinstance(cell, float):
            if cell.is_integer() and abs(cell) < 1e18:
                return str(int(cell))
            # A fourth decimal keeps 1.234 from being taken for thousands.
            return (repr(cell) + "0" * (repr(cell)[-4:-3] == ".")).replace(".", decimal or ".")
        return cell.isoformat() if isinstance(cell, dt.date) else str(cell)

    calamine = optional("python_calamine")
    with calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw)) as book:
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"{path} has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        shown = calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible
        names = [own.name for own in book.sheets_metadata if (own.typ, own.visible) == shown]
        sheets = {
            name: rows
            for name in (names if sheet is None else [sheet])
            if (rows := book.get_sheet_by_name(name).to_python(False))
        }
    if len(sheets) > 1:
        message = f"{path} has the sheets {listing(sheets)}. The first is read; choose with sheet."
        warnings.warn(message, stacklevel=5)
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerows([map(text, row) for row in next(iter(sheets.values()), [])])
    return stream.getvalue().encode()


def read_statistical(
    raw: bytes, path: object, kind: str, encoding: str | None, ids: Collection[str]
) -> pd.DataFrame:
    """A file of Stata, SPSS or SAS."""
    read = getattr(optional("pyreadstat"), f"read_{kind}")
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "table")).write_bytes(raw)
        try:
            frame, about = read(str(copy), encoding=encoding)
        except UnicodeDecodeError:
            frame, about = read(str(copy), encoding=encoding or "WINDOWS-1252")
            warnings.warn(
                f"{path} is not UTF-8, and is read as Windows-1252. If that is wrong, name its "
                "encoding.",
                stacklevel=4,
            )
    labelled, partly = [], []
    for name, values in frame.items():
        if pd.api.types.infer_dtype(values) == "string":
            frame[name] = values.str.strip().mask(values.str.strip() == "")
            continue
        if values.dtype.kind == "f" and name in ids and (values % 1 == 0).all():
            frame[name] = values.astype("int64")
        labels, present = about.variable_value_labels.get(name, {}), set(values.dropna())
        if name in ids or not present & set(labels):
            continue
        distinct = len({labels.get(value) for value in present}) == len(present)
        if present <= {0, 1}:
            frame.attrs.setdefault(LABELS, {})[name] = [labels.get(0, ""), labels.get(1, "")]
        elif present <= set(labels) and distinct:
            frame[name] = values.map(labels).astype("category")
            labelled.append(name)
        else:
            partly.append(name)
    if labelled:
        names = listing(labelled, 20)
        warnings.warn(
            f"{path}: every value has a label in {names}; read as categories.", stacklevel=4
        )
    if partly:
        warnings.warn(
            f"{path}: only some values have a label of their own in {listing(partly, 20)}; read as "
            f"numbers. If they are codes, use the term C({partly[0]}).",
            stacklevel=4,
        )
    return frame


def read_r(raw: bytes, path: object, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    """A data frame saved by R. `sheet` names one of several in a workspace."""
    rdata = optional("rdata")

    def counted(unit: float, origin: Any) -> Any:
        return lambda values, _: origin + pd.to_timedelta(np.asarray(values, float) * unit, "s")

    def span(values: Any, attributes: Any) -> Any:
        seconds = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
        return counted(seconds[str(attributes["units"][0])], pd.Timedelta(0))(values, None)

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": counted(86400, pd.Timestamp(0)),
        "POSIXct": counted(1, pd.Timestamp(0, tz="UTC")),
        "difftime": span,
    }
    with warnings.catch_warnings(action="ignore"):  # of each class, such as a tibble's, it skips
        parsed = rdata.parser.parse_data(raw, extension=".rda" if raw[:2] == b"RD" else ".rds")
        found = rdata.conversion.convert(parsed, classes, default_encoding=encoding)
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): own for name, own in objects.items() if isinstance(own, pd.DataFrame)}
    if sheet is not None and sheet not in frames:
        raise DataError(f"{path} has no data frame {sheet!r}. {suggest(sheet, frames)}")
    if not frames:
        raise DataError(
            f"{path} holds no data frame. Save one with saveRDS(as.data.frame(x), ...)."
        )
    if sheet is None and len(frames) > 1:
        raise DataError(f"{path} holds the data frames {listing(frames)}. Choose one with sheet.")
    frame = frames[sheet or next(iter(frames))].rename(columns=str)
    for name, values in frame.items():
        if values.dtype.kind in "iub":
            plain = bool if values.dtype.kind == "b" else np.int64
            frame[name] = values.astype(float if values.hasnans else plain)
    return frame if frame.index.dtype.kind != "i" else frame.reset_index(drop=True)
