"""Writing tables, with text that stays text in a spreadsheet."""

import datetime as dt
import math
import os
import re
import warnings
from numbers import Real
from pathlib import Path
from typing import IO, Any

import pandas as pd

from matchwright.engine.extras import optional
from matchwright.engine.io.cells import merged_spellings
from matchwright.engine.io.reading import Source
from matchwright.solvers.errors import DataError, SpecError
from matchwright.solvers.files import replacing

_NUMBER = re.compile(r"\s*([+-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?%?|--?|[+-][Ii]nf)\s*")
_LIBRARIES = {".csv": "csv", ".tsv": "csv", ".xlsx": "xlsxwriter", ".parquet": "pyarrow"}


def table_kind(path: str | os.PathLike[str]) -> str:
    """The suffix, which must be one that can be written here."""
    if (suffix := Path(path).suffix.lower()) not in _LIBRARIES:
        raise SpecError(
            f"Cannot write a table as {Path(path).name}. End the name in .csv, .tsv, .xlsx or "
            ".parquet."
        )
    optional(_LIBRARIES[suffix])
    return suffix


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write CSV, TSV, Excel or Parquet, by the suffix; a failed write leaves the old file whole.

    An index is written unless it is unnamed whole numbers. In CSV and TSV, text that a spreadsheet
    would run as a formula gets a leading apostrophe, with a warning.
    """
    kind = table_kind(path)
    if frame.index.name is not None or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True)
    with replacing(path) as file:
        if kind == ".xlsx":
            _excel(frame, file)
        elif kind == ".parquet":
            try:
                frame.to_parquet(file, index=False)
            except (ValueError, TypeError, NotImplementedError) as error:
                raise DataError(f"Cannot write {path} ({error}). Write CSV instead.") from None
        elif marked := write_text(frame, file, "\t" if kind == ".tsv" else ","):
            message = f"{marked:,} cells that look like formulas now start with an apostrophe."
            warnings.warn(message, stacklevel=2)


def as_typed(rows: pd.DataFrame, source: Source, path: str | os.PathLike[str]) -> pd.DataFrame:
    """Rows of a file's table, for writing to `path` with their cells as the user typed them.

    A format with types gets text only where numbers would lose something.
    """
    rows, as_text = rows.copy(), source.is_text and table_kind(path) in (".csv", ".tsv")
    for name, text in source.cells.columns.items() if source.cells else ():
        values = source.frame[name]
        if as_text or (values.dtype.kind == "f" and merged_spellings(text, values)):
            rows[name] = text.take(rows.index.to_numpy()).to_numpy(zero_copy_only=False)
    return rows


def write_text(frame: pd.DataFrame, file: IO[bytes], separator: str = ",") -> int:
    """Return how many cells were marked as text."""
    marked = 0

    def as_text(cell: Any) -> Any:
        nonlocal marked
        risky = isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@")
        if not risky or _NUMBER.fullmatch(cell):
            return cell
        marked += 1
        return f"'{cell}"

    safe = frame.apply(lambda c: c.astype(object).map(as_text) if c.dtype.kind in "OU" else c)
    safe.to_csv(file, sep=separator, index=False, header=[as_text(name) for name in frame])
    return marked


def _excel(frame: pd.DataFrame, file: IO[bytes]) -> None:
    book = optional("xlsxwriter").Workbook(
        file, {"in_memory": True, "default_date_format": "yyyy-mm-dd"}
    )
    sheet, timed = book.add_worksheet(), book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})

    def write(row: int, column: int, cell: Any) -> int:
        if pd.isna(cell) is True:
            return 0
        if pd.api.types.is_bool(cell):
            return sheet.write_boolean(row, column, bool(cell))
        if (
            isinstance(cell, Real)
            and math.isfinite(cell)
            and (isinstance(cell, float) or abs(float(cell)) < 1e15)
        ):
            return sheet.write_number(row, column, cell)
        if isinstance(cell, dt.date) and getattr(cell, "tzinfo", None) is None and cell.year > 1900:
            clock = isinstance(cell, dt.datetime) and cell.time() != dt.time()
            return sheet.write_datetime(row, column, cell, timed if clock else None)
        return sheet.write_string(row, column, str(cell))

    for column, (name, values) in enumerate(frame.items()):
        if any(write(row, column, cell) for row, cell in enumerate([str(name), *values])):
            raise DataError(
                f"Column {name!r} has more rows or longer text than Excel holds. Write CSV."
            )
    sheet.freeze_panes(1, 0)
    book.close()
