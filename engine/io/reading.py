"""Tables from files and from other libraries' frames."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from matchwright.engine.arguments import choice, column_names
from matchwright.engine.data.columns import LINES, Lines
from matchwright.engine.data.dates import ORDERS, with_dates
from matchwright.engine.extras import optional
from matchwright.engine.io.cells import Spelling, typed
from matchwright.engine.io.delimited import Cells, split_cells
from matchwright.engine.io.foreign import read_r, read_statistical, sheet_text
from matchwright.engine.io.layout import RowChoice
from matchwright.engine.io.text import as_utf8, unpacked
from matchwright.solvers.errors import DataError, MatchError, SpecError, listing

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ARROW = {".parquet": "parquet", ".pq": "parquet", ".feather": "feather", ".arrow": "feather"}
_STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_R = (".rds", ".rdata", ".rda")


@dataclass(frozen=True)
class Source:
    """A file's table and, where it is made of text, its cells as they were typed."""

    frame: pd.DataFrame
    cells: Cells | None = None
    is_text: bool = False

    def with_lines(self) -> pd.DataFrame:
        """The frame, for a study whose errors are to name the file's lines."""
        if self.cells is not None:
            self.frame.attrs[LINES] = Lines(self.cells.lines)
        return self.frame


def read_table(
    path: str | os.PathLike[str],
    ids: Collection[str] = (),
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    na: Collection[str | float] | None = None,
    header_row: int | None = None,
    skip_rows: Collection[int] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R file, which may be compressed.

    Parameters
    ----------
    path
        The file. Its suffix names its format.
    ids
        The columns that hold ids or codes, which are never read as decimals or dates.
    sheet
        A sheet of a workbook, or a data frame in an R workspace.
    encoding
        The encoding of the text, such as "cp1250".
    decimal
        The decimal mark, "." or ",".
    dates
        The order of day, month and year: "dmy", "mdy" or "ymd".
    na
        All that means missing, besides an empty cell. A number is compared as a number, so -99
        also finds -99.0.
    header_row
        The row with the column names, counted from 1 as in a spreadsheet. Rows above are skipped.
    skip_rows
        The numbers of other rows to skip, such as [2] for units under the header.

    Returns
    -------
    pandas.DataFrame
    """
    options = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "dates": dates, "na": na}
    return read_source(path, ids, header_row=header_row, skip_rows=skip_rows, **options).frame


def read_source(path: str | os.PathLike[str], ids: Collection[str] = (), **options: Any) -> Source:
    """As `read_table`."""
    ids, (raw, suffix) = column_names("ids", ids, allow_empty=True), unpacked(path)
    sheet, encoding, decimal, dates, na = map(
        options.get, ("sheet", "encoding", "decimal", "dates", "na")
    )
    rows = RowChoice.checked(options.get("header_row"), options.get("skip_rows"))
    if suffix in _WORKBOOKS and raw[:4] not in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
        if raw.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<"):
            raise DataError(f"{path} is HTML or XML under Excel's suffix. Save it as .xlsx or CSV.")
        suffix = ".txt"  # many programs export text under that suffix
    binary = suffix in (*_ARROW, *_STATISTICAL, *_R)
    for name, value, applies in (
        ("sheet", sheet, suffix in (*_WORKBOOKS, *_R)),
        ("encoding", encoding, suffix not in (*_ARROW, *_WORKBOOKS)),
        ("decimal", decimal and choice("decimal", decimal, (".", ",")), not binary),
        ("dates", dates and choice("dates", dates, ORDERS), True),
        ("na", na, not binary),
        ("header_row", rows.header, not binary),
        ("skip_rows", options.get("skip_rows"), not binary),
    ):
        if value is not None and not applies:
            raise SpecError(f"{name} has no meaning for {path}. Leave it out.")
    spelling = Spelling(decimal, dates, _missing_spellings(na))
    cells = None
    try:
        if suffix in _ARROW:
            reader = optional(f"pyarrow.{_ARROW[suffix]}")
            frame = _with_index_columns(reader.read_table(pa.BufferReader(raw)).to_pandas(), ids)
        elif suffix in _STATISTICAL:
            frame = read_statistical(raw, path, _STATISTICAL[suffix], encoding, ids)
        elif suffix in _R:
            frame = read_r(raw, path, sheet, encoding, ids)
        elif suffix in _WORKBOOKS:
            cells = split_cells(sheet_text(raw, path, sheet, decimal), path, rows, "\t")
    except MatchError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(
            f"{path} cannot be read as a {suffix} file ({error}). Check its suffix, or save it as "
            "CSV."
        ) from None
    if is_text := not binary and cells is None:
        cells, raw = split_cells(as_utf8(raw, path, encoding), path, rows), b""
    if cells is not None:
        frame = typed(cells, ids, spelling, path)
    return Source(with_dates(frame, dates, ids) if dates else frame, cells, is_text)


def _missing_spellings(na: Any) -> list[str] | None:
    if na is None:
        return None
    if isinstance(na, str | int | float) and not isinstance(na, bool):
        return [str(na)]
    if not isinstance(na, list | tuple | set):
        raise SpecError(f"na must be a list of spellings, such as ['NA', '-99'], not {na!r}.")
    return [str(own) for own in na]


def _with_index_columns(frame: pd.DataFrame, ids: Collection[str]) -> pd.DataFrame:
    """Make columns of the named levels of an index that pandas stored with the table."""
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    if not levels:
        return frame
    table = frame.reset_index(levels)
    if set(levels) & set(ids):
        return table
    # A study with no id column knows its units by the index, so that is kept too.
    return table.set_axis(frame.index.set_names([None] * frame.index.nlevels))


def as_frame(data: Any, ids: Collection[str] = ()) -> pd.DataFrame:
    """A pandas frame of its own, from a path or from a pandas, polars or Arrow table."""
    if isinstance(data, str | os.PathLike):
        return read_source(data, ids).with_lines()
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if isinstance(data, pd.DataFrame):
        frame = data.copy()
    elif hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        frame = (data if hasattr(data, "to_pandas") else pa.table(data)).to_pandas()
    else:
        raise DataError(
            "Expected a pandas, polars or Arrow table, or a file's path, not "
            f"{type(data).__name__}."
        )
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"More than one column is named {listing(twice)}. Rename or drop one.")
    return frame
