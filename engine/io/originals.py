"""A file's cells as they were typed, kept so that its rows can be written back unchanged.

Reading makes the text "2009-10" a date and "250.10" a number, which suits a covariate. Columns
that are only carried along must not come back changed.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from matchwright.engine.io.delimited import Cells
from matchwright.engine.io.spreadsheet_cells import shown, text_file_cells, workbook_cell

ORIGINALS = "cells_as_typed"
"""The key of a frame's `Originals` in its `attrs`."""
_WORKBOOKS = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
# A text file larger than this keeps no second copy of the columns that start as plain numbers.
_LARGE_BYTES = 50_000_000
_SAMPLE = 2000
_PLAIN_NUMBER = r"^(-?(0|[1-9]\d*)(\.(0|\d*[1-9]))?([eE][+-]\d+)?)?$"
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Originals(dict[str, Any]):
    """The text of a file's columns, and the frame that it was read as.

    It lives in `attrs`, which pandas copies often and writes as JSON to Parquet. So it is shared
    between copies, and is an empty dict to JSON and to pickle.
    """

    def __init__(self, texts: dict[str, Any], frame: pd.DataFrame, from_workbook: bool) -> None:
        self.texts = texts
        self.frame = frame
        self.from_workbook = from_workbook

    def __deepcopy__(self, memo: dict[int, Any]) -> "Originals":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()

    def restore(self, rows: pd.DataFrame, names: list[str], kind: str) -> pd.DataFrame:
        """Put back these columns for a file of suffix `kind`. The index holds the rows' places."""
        rows = rows.copy()
        rows.attrs.pop(ORIGINALS, None)
        places = rows.index.to_numpy()
        for name in names:
            texts = self.texts[name].take(places).to_pylist()
            if (cells := self._cells(texts, self.frame[name].take(places), kind)) is not None:
                rows[name] = pd.Series(cells, rows.index, dtype=object)
        return rows

    def _cells(self, texts: list[str], values: pd.Series, kind: str) -> list[Any] | None:
        if not self.from_workbook:
            return text_file_cells(texts, values) if kind == ".xlsx" else texts
        cells = [workbook_cell(text) for text in texts]
        if kind == ".xlsx":
            return cells
        if kind == ".parquet":  # a column has one type, so only one of text can be put back
            return cells if {type(cell) for cell in cells} - {type(None)} == {str} else None
        return [shown(cell) for cell in cells]

    def unchanged(self, rows: pd.DataFrame) -> list[str]:
        """Return the columns that still hold what was read at the places in the rows' index."""
        places = rows.index.to_numpy()
        if places.dtype.kind != "i" or rows.columns.has_duplicates:
            return []
        if np.any((places < 0) | (places >= len(self.frame))):
            return []
        shared = [name for name in self.frame if name in rows]
        same = [name for name in shared if rows[name].array.equals(self.frame[name].array[places])]
        # After the rows are numbered anew, a nearly constant column may agree by chance.
        return [name for name in same if name in self.texts] if 2 * len(same) > len(shared) else []


def with_originals(frame: pd.DataFrame, cells: Cells, path: object) -> pd.DataFrame:
    """Let a frame that was just read from `cells` remember them."""
    suffixes = Path(str(path).lower()).suffixes[-2:]
    from_workbook = cells.separator == "\t" and not _WORKBOOKS.isdisjoint(suffixes)
    texts = cells.columns
    if not from_workbook and sum(text.nbytes for text in texts.values()) > _LARGE_BYTES:
        texts = {name: text for name, text in texts.items() if not _starts_plain(text)}
    frame.attrs[ORIGINALS] = Originals(texts, frame.copy(deep=not _COPY_ON_WRITE), from_workbook)
    return frame


def _starts_plain(text: Any) -> bool:
    return bool(pc.all(pc.match_substring_regex(text[:_SAMPLE], _PLAIN_NUMBER)).as_py())


def with_original_cells(frame: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Put back the unchanged columns of a frame that comes from a workbook or goes to one."""
    originals = frame.attrs.get(ORIGINALS)
    if not isinstance(originals, Originals) or not (originals.from_workbook or kind == ".xlsx"):
        return frame
    names = originals.unchanged(frame)
    return originals.restore(frame, names, kind) if names else frame
