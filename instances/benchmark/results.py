"""The file of benchmark results, as CSV or JSON."""

import json
import os
import re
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
    "instance", "solver", "mode", "seed", "status", "objective", "bound", "gap", "seconds",
    "peak_gb", "checked", "sense", "best_known", "ran", "message", "threads", "time_limit",
    "timeout", "memory_gb", "trace", "versions", "hardware", "key", "format",
]  # fmt: skip


def as_frame(rows: list[Row]) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=COLUMNS)
    numbers = ["objective", "bound", "gap", "seconds", "peak_gb", "best_known"]
    return frame.astype(dict.fromkeys(numbers, float))


def _is_json(path: str | os.PathLike[str]) -> bool:
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".json"):
        raise SpecError(
            f"Results are kept as CSV or JSON, not {path}. End the name in .csv or .json."
        )
    return suffix == ".json"


def write(rows: list[Row], path: str | os.PathLike[str]) -> None:
    """Outside the text columns, a CSV cell holds JSON."""
    if _is_json(path):
        with replacing(path) as file:
            file.write(("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n").encode())
        return
    cells = [
        [
            row[k] if k in (*_TEXT, "format") or row[k] is None else json.dumps(row[k])
            for k in COLUMNS
        ]
        for row in rows
    ]
    with replacing(path) as file:
        write_text(pd.DataFrame(cells, columns=COLUMNS, dtype=object), file)


def read(path: str | os.PathLike[str]) -> list[Row]:
    def value(name: str, cell: Any) -> Any:
        if pd.isna(cell):
            return "" if name in _TEXT else None
        if name in _TEXT:
            return re.sub(r"^'(?=\s*[-=+@])", "", str(cell))
        if name == "trace":
            return json.loads(cell)
        return {"seed": int, "threads": int, "checked": bool, "format": str}.get(name, float)(cell)

    is_json, text = _is_json(path), as_utf8(read_bytes(path), path).decode()
    try:
        if is_json:
            rows = json.loads(text)
        else:
            table = read_table(path, _TEXT)
            if odd := set(table.columns) ^ set(COLUMNS):
                raise ValueError(f"it differs in the columns {listing(sorted(odd))}")
            rows = [{k: value(k, row[k]) for k in COLUMNS} for row in table.to_dict("records")]
        if not isinstance(rows, list) or any(
            r["format"] != FORMAT or set(r) != set(COLUMNS) for r in rows
        ):
            raise ValueError(f"its rows are not all {FORMAT}")
    except (ValueError, TypeError, KeyError) as error:
        raise DataError(
            f"{path} is not a file of results as this matchwright writes them ({error}). Name "
            "another."
        ) from None
    return rows


def read_results(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The rows that `bench` wrote."""
    return as_frame(read(path))
