"""Writing tables for spreadsheets."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from matchwright.solvers.files import replacing

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> int:
    """Write CSV, or TSV for a .tsv path; return how many cells were marked as text.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    marked = 0

    def as_text(cell: Any) -> Any:
        nonlocal marked
        risky = isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@")
        if not risky or _NUMBER.fullmatch(cell):
            return cell
        marked += 1
        return f"'{cell}"

    safe = frame.apply(lambda c: c.astype(object).map(as_text) if c.dtype.kind == "O" else c)
    separator = "\t" if Path(path).suffix.lower() == ".tsv" else ","
    with replacing(path) as file:
        safe.to_csv(file, sep=separator, index=False, header=[as_text(name) for name in frame])
    return marked
