"""The files of spreadsheets and of statistical packages."""

import csv
import io
import tempfile
import warnings
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from matchwright.engine.extras import optional
from matchwright.engine.io.labels import Codebook, with_labels
from matchwright.engine.io.r_frames import read_r
from matchwright.engine.io.spreadsheet_cells import spelled
from matchwright.solvers.errors import DataError, listing, suggest

__all__ = ["read_r", "read_statistical", "sheet_text"]


def sheet_text(raw: bytes, path: object, sheet: str | None, decimal: str | None) -> bytes:
    """Return a sheet as TSV, so that its titles, blanks and numbers are read as in a text file."""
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
    for row in next(iter(sheets.values()), []):
        writer.writerow([spelled(cell, decimal) for cell in row])
    return stream.getvalue().encode()


def read_statistical(
    raw: bytes, path: object, kind: str, encoding: str | None, ids: Collection[str]
) -> pd.DataFrame:
    """Read a file of Stata, SPSS or SAS. `kind` is pyreadstat's name for the format."""
    read = getattr(optional("pyreadstat"), f"read_{kind}")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "table")
        copy.write_bytes(raw)
        try:
            frame, about = read(str(copy), encoding=encoding)
        except UnicodeDecodeError:
            frame, about = read(str(copy), encoding=encoding or "WINDOWS-1252")
            warnings.warn(
                f"{path} is not UTF-8, and is read as Windows-1252. If that is wrong, name its "
                "encoding.",
                stacklevel=4,
            )
    for name in list(frame):
        frame[name] = _natively_typed(frame[name])
    codebook = Codebook(about.column_names_to_labels, about.variable_value_labels)
    return with_labels(frame, codebook, ids, path)


def _natively_typed(values: pd.Series) -> pd.Series:
    """Give dates, times and numbers that come as Python objects the dtypes of other formats."""
    held = pd.api.types.infer_dtype(values)
    if held in ("date", "datetime", "datetime64"):
        return values.astype("M8[us]")
    if held == "time":
        return pd.to_timedelta(values.map(str, na_action="ignore")).astype("m8[us]")
    if held in ("integer", "floating", "mixed-integer-float", "integer-na"):
        return pd.to_numeric(values)
    return values
