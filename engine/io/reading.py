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
_TYPED = (*_ARROW, *_STATISTICAL, *_R)
"""The formats that store each column's type, so that no text has to be interpreted."""


@dataclass(frozen=True)
class Source:
    """A file's table and, where it is made of text, its cells as they were typed."""

    frame: pd.DataFrame
    cells: Cells | None = None
    is_text: bool = False

    def with_lines(self) -> pd.DataFrame:
        """Return the frame, marked with the file's line numbers for a study's error messages."""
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
    path : str or path
        The file. Its suffix names its format.
    ids : list of str, optional
        The columns that hold ids or codes, which are never read as decimals or dates.
    sheet : str, optional
        A sheet of a workbook, or a data frame in an R workspace.
    encoding : str, optional
        The encoding of the text, such as "cp1250".
    decimal : {".", ","}, optional
        The decimal mark.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year.
    na : list, optional
        Every value that means missing, besides an empty cell; it replaces the usual "NA", "NULL"
        and so on. A number is compared as a number, so -99 also finds -99.0.
    header_row : int, optional
        The row with the column names, counted from 1 as in a spreadsheet. Rows above are skipped.
    skip_rows : list of int, optional
        The numbers of other rows to skip, such as [2] for units under the header.

    Returns
    -------
    pandas.DataFrame
        The table. In a text file, the separator, the decimal mark and the header are detected
        unless they are given, and any doubtful choice gets a warning.

    Examples
    --------
    >>> from pathlib import Path
    >>> import matchwright as mw
    >>> _ = Path("visits.csv").write_text("patient;weight\\n007;71,5\\n008;-99\\n")
    >>> mw.read_table("visits.csv", ids=["patient"], decimal=",", na=[-99])
      patient  weight
    0     007    71.5
    1     008     NaN
    """
    options = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "dates": dates, "na": na}
    return read_source(path, ids, header_row=header_row, skip_rows=skip_rows, **options).frame


def read_source(path: str | os.PathLike[str], ids: Collection[str] = (), **options: Any) -> Source:
    """Read a file with the options of `read_table`, and keep the cells as they were typed."""
    ids = column_names("ids", ids, allow_empty=True)
    raw, suffix = unpacked(path)
    rows = RowChoice.checked(options.get("header_row"), options.get("skip_rows"))
    suffix = _true_suffix(raw, suffix, path)
    _check_options(options, suffix, path)
    sheet, encoding, decimal, dates = map(options.get, ("sheet", "encoding", "decimal", "dates"))
    spelling = Spelling(decimal, dates, _missing_spellings(options.get("na")))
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
    is_text = suffix not in (*_TYPED, *_WORKBOOKS)
    if is_text:
        cells = split_cells(as_utf8(raw, path, encoding), path, rows)
        del raw  # This frees the bytes of a large file before its columns are converted.
    if cells is not None:
        frame = typed(cells, ids, spelling, path)
    return Source(with_dates(frame, dates, ids) if dates else frame, cells, is_text)


def _true_suffix(raw: bytes, suffix: str, path: object) -> str:
    """Return the suffix to read a file by. Many programs export text under Excel's suffix."""
    if suffix not in _WORKBOOKS or raw[:4] in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
        return suffix
    if raw.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<"):
        raise DataError(f"{path} is HTML or XML under Excel's suffix. Save it as .xlsx or CSV.")
    return ".txt"


def _check_options(options: dict[str, Any], suffix: str, path: object) -> None:
    """Raise a `SpecError` for an option that is invalid, or has no meaning for this format."""
    if options.get("decimal"):
        choice("decimal", options["decimal"], (".", ","))
    if options.get("dates"):
        choice("dates", options["dates"], ORDERS)
    applies = {
        "sheet": suffix in (*_WORKBOOKS, *_R),
        "encoding": suffix not in (*_ARROW, *_WORKBOOKS),
        **dict.fromkeys(("decimal", "na", "header_row", "skip_rows"), suffix not in _TYPED),
    }
    for name in applies:
        if options.get(name) is not None and not applies[name]:
            raise SpecError(f"{name} has no meaning for {path}. Leave it out.")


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
    """Return a new pandas frame, from a path or from a pandas, polars or Arrow table."""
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
