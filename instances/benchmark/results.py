"""The file of benchmark results, as CSV or JSON."""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from matchwright.engine.io.reading import read_table
from matchwright.engine.io.text import as_utf8, read_bytes
from matchwright.engine.io.writing import write_text
from matchwright.solvers.errors import DataError, SpecError, listing
from matchwright.solvers.files import replacing

FORMAT = "matchwright.bench/1"
Row = dict[str, Any]
_TEXT = (
    "instance",
    "solver",
    "mode",
    "status",
    "sense",
    "ran",
    "message",
    "versions",
    "hardware",
    "key",
)
COLUMNS = [
    "instance",
    "solver",
    "mode",
    "seed",
    "status",
    "objective",
    "bound",
    "gap",
    "seconds",
    "peak_gb",
    "checked",
    "sense",
    "best_known",
    "ran",
    "message",
    "threads",
    "time_limit",
    "timeout",
    "memory_gb",
    "trace",
    "versions",
    "hardware",
    "key",
    "format",
]
# How to read a cell of CSV. Any other column that is not text holds floats.
_PARSERS: dict[str, Callable[[Any], Any]] = {
    "seed": int,
    "threads": int,
    "checked": bool,
    "trace": json.loads,
    "format": str,
}


def as_frame(rows: list[Row]) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=COLUMNS)
    numbers = ["objective", "bound", "gap", "seconds", "peak_gb", "best_known"]
    return frame.astype(dict.fromkeys(numbers, float))


def _is_json(path: str | os.PathLike[str]) -> bool:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".json"):
        raise SpecError(
            f"Results are kept as CSV or JSON, not {path}. End the name in .csv or .json."
        )
    return suffix == ".json"


def write(rows: list[Row], path: str | os.PathLike[str]) -> None:
    """Replace the file with these rows. In CSV, the cells outside the text columns hold JSON."""
    if _is_json(path):
        with replacing(path) as file:
            file.write(("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n").encode())
        return
    cells = [[_to_cell(name, row[name]) for name in COLUMNS] for row in rows]
    with replacing(path) as file:
        write_text(pd.DataFrame(cells, columns=COLUMNS, dtype=object), file)


def _to_cell(name: str, value: Any) -> Any:
    if value is None or name in _TEXT or name == "format":
        return value
    return json.dumps(value)


def _from_cell(name: str, cell: Any) -> Any:
    if pd.isna(cell):
        return "" if name in _TEXT else None
    if name in _TEXT:
        # Drop the apostrophe that keeps a spreadsheet from reading the text as a formula.
        return re.sub(r"^'(?=\s*[-=+@])", "", str(cell))
    return _PARSERS.get(name, float)(cell)


def _csv_rows(path: str | os.PathLike[str]) -> list[Row]:
    table = read_table(path, _TEXT)
    if odd := set(table.columns) ^ set(COLUMNS):
        raise ValueError(f"it differs in the columns {listing(sorted(odd))}")
    records = table.to_dict("records")
    return [{name: _from_cell(name, record[name]) for name in COLUMNS} for record in records]


def read(path: str | os.PathLike[str]) -> list[Row]:
    """Return the rows in a file of results, and refuse any other file."""
    is_json = _is_json(path)
    text = as_utf8(read_bytes(path), path).decode()
    try:
        rows = json.loads(text) if is_json else _csv_rows(path)
        if not isinstance(rows, list) or any(
            row["format"] != FORMAT or set(row) != set(COLUMNS) for row in rows
        ):
            raise ValueError(f"its rows are not all {FORMAT}")
    except (ValueError, TypeError, KeyError) as error:
        raise DataError(
            f"{path} is not a file of results as this matchwright writes them ({error}). Name "
            "another."
        ) from None
    return rows


def read_results(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read the results that `bench` wrote.

    Parameters
    ----------
    path : str or path
        The ".csv" or ".json" file that was given to `bench` as `out`.

    Returns
    -------
    pandas.DataFrame
        A row for each run in the file, with the columns that `bench` returns.
    """
    return as_frame(read(path))
