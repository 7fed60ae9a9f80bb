"""Writing tables, with text that stays text in a spreadsheet."""

import datetime as dt
import functools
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
from matchwright.engine.io.originals import Originals, with_original_cells
from matchwright.engine.io.reading import Source
from matchwright.engine.io.spreadsheet_cells import LONGEST_INTEGER, FixedDecimals
from matchwright.solvers.errors import DataError, SpecError
from matchwright.solvers.files import replacing

_NUMBER = re.compile(r"\s*([+-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?%?|--?|[+-][Ii]nf)\s*")
_LIBRARIES = {".csv": "csv", ".tsv": "csv", ".xlsx": "xlsxwriter", ".parquet": "pyarrow"}
_EPOCH = dt.datetime(1899, 12, 30)
_DAY = dt.timedelta(days=1)


def table_kind(path: str | os.PathLike[str]) -> str:
    """Return a path's suffix, once it is sure that a table can be written in that format."""
    if (suffix := Path(path).suffix.lower()) not in _LIBRARIES:
        raise SpecError(
            f"Cannot write a table as {Path(path).name}. End the name in .csv, .tsv, .xlsx or "
            ".parquet."
        )
    optional(_LIBRARIES[suffix])
    return suffix


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as CSV, TSV, Excel or Parquet. A failed write leaves any old file whole.

    In CSV and TSV, text that a spreadsheet would run as a formula gets a leading apostrophe, with a
    warning. Rows that were read from a workbook, or that go to one, get back their cells as they
    were typed, in each column that is unchanged.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table, such as `match.matched_data()`. Its index is written too, unless it is unnamed
        and holds whole numbers.
    path : str or path
        The file to write. Its suffix chooses the format: .csv, .tsv, .xlsx or .parquet.

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("lalonde_pairs")
    >>> mw.write_table(mw.solve(design, study).matched_data(), "matched.csv")
    >>> list(mw.read_table("matched.csv").columns[-2:])
    ['subclass', 'weights']
    """
    kind = table_kind(path)
    frame = with_original_cells(frame, kind)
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
    """Return rows of a file's table, for writing to `path`, with their cells as they were typed.

    A format with types gets text only where numbers would lose something.
    """
    if source.cells is None:
        return rows
    kind = table_kind(path)
    texts = source.cells.columns
    names = list(texts)
    if source.is_text and kind == ".parquet":
        decimals = [name for name in names if source.frame[name].dtype.kind == "f"]
        names = [name for name in decimals if merged_spellings(texts[name], source.frame[name])]
    return Originals(texts, source.frame, not source.is_text).restore(rows, names, kind)


def write_text(frame: pd.DataFrame, file: IO[bytes], separator: str = ",") -> int:
    """Write delimited text, and return how many cells got an apostrophe to keep them text."""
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


class _AllDigits(float):
    """xlsxwriter prints 16 digits, and some numbers need 17 to come back the same."""

    def __format__(self, _: str) -> str:
        return float.__repr__(self).removesuffix(".0").upper()


def _excel_number(cell: Any) -> tuple[float, str] | None:
    """Return the number and the format with which Excel stores a cell, or None if it has none."""
    if isinstance(cell, FixedDecimals):
        return cell, "0." + "0" * cell.places
    if isinstance(cell, Real):
        fits = isinstance(cell, float) or abs(float(cell)) < LONGEST_INTEGER
        return (float(cell), "General") if fits and math.isfinite(cell) else None
    if isinstance(cell, dt.timedelta):
        return (cell / _DAY, "[h]:mm:ss") if cell >= dt.timedelta(0) else None
    if isinstance(cell, dt.date | dt.time) and getattr(cell, "tzinfo", None) is None:
        return _excel_moment(cell)
    return None


def _excel_moment(cell: dt.date | dt.time) -> tuple[float, str] | None:
    if isinstance(cell, dt.time):
        return (dt.datetime.combine(_EPOCH, cell) - _EPOCH) / _DAY, "hh:mm:ss"
    if not 1900 <= cell.year <= 9999:
        return None
    clock = cell.time() if isinstance(cell, dt.datetime) else dt.time()
    days = (dt.datetime.combine(cell, clock) - _EPOCH) / _DAY
    if days < 61:  # Excel counts a 29 February 1900, which never was
        days -= 1
    return days, "yyyy-mm-dd" if clock == dt.time() else "yyyy-mm-dd hh:mm:ss"


def _excel(frame: pd.DataFrame, file: IO[bytes]) -> None:
    book = optional("xlsxwriter").Workbook(file, {"in_memory": True})
    sheet = book.add_worksheet()
    style = functools.cache(lambda pattern: book.add_format({"num_format": pattern}))

    def write(row: int, column: int, cell: Any) -> int:
        if pd.isna(cell) is True:
            return 0
        if pd.api.types.is_bool(cell):
            return sheet.write_boolean(row, column, bool(cell))
        if (stored := _excel_number(cell)) is not None:
            return sheet.write_number(row, column, _AllDigits(stored[0]), style(stored[1]))
        return sheet.write_string(row, column, str(cell))

    for column, (name, values) in enumerate(frame.items()):
        if any(write(row, column, cell) for row, cell in enumerate([str(name), *values])):
            raise DataError(
                f"Column {name!r} has more rows or longer text than Excel holds. Write CSV."
            )
    sheet.freeze_panes(1, 0)
    book.close()
