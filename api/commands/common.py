"""What the commands share: messages, JSON, and guarding the user's files."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.diagnostics.display import brief
from matchwright.solvers.errors import SpecError

_STUDY_FLAGS: dict[str, dict[str, Any]] = {
    "treatment": {"metavar": "COLUMN"},
    "treated": {"metavar": "VALUE", "help": "the treated value, where it is not 1, true or yes"},
    "cluster": {"nargs": "+", "metavar": "COLUMN", "help": "outermost first"},
    "id": {"metavar": "COLUMN"},
    "groups": {"nargs": "+", "metavar": "VALUE", "help": "three or more, the reference first"},
    "subject": {"metavar": "COLUMN", "help": "with --time, for risk sets"},
    "time": {"metavar": "COLUMN"},
    "sampling_weights": {"metavar": "COLUMN"},
    "missing": {"choices": ["error", "impute"], "help": "what to do with gaps in covariates"},
    "sheet": {"help": "of a workbook; or a data frame in an .RData file"},
    "encoding": {"help": "of a text file, such as cp1250"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "a point or a comma"},
    "dates": {"choices": ["dmy", "mdy", "ymd"], "help": "the order in dates that do not show it"},
    "na": {
        "nargs": "*",
        "metavar": "TEXT",
        "help": "all that means missing, besides an empty cell",
    },
    "header_row": {"type": int, "metavar": "ROW", "help": "the row of column names, from 1"},
    "skip_rows": {
        "type": int,
        "nargs": "+",
        "metavar": "ROW",
        "help": "the numbers of rows that hold no data, such as 2 3; not a count",
    },
    "text": {"nargs": "+", "metavar": "COLUMN", "help": "codes, never read as decimals or dates"},
}


def new_command(
    commands: Any, name: str, action: Callable[[argparse.Namespace], None], summary: str
) -> Any:
    """Add a command with --json; return its `add_argument`."""
    command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    command.set_defaults(command=action)
    command.add_argument("--json", action="store_true", help="print JSON instead of text")
    return command.add_argument


def say(text: str) -> None:
    """Print a message on standard error, where it cannot spoil the JSON on standard output."""
    print(f"matchwright: {text}", file=sys.stderr)


def show(arguments: argparse.Namespace, text: str, data: Any) -> None:
    """Print a command's result: `data` as JSON under --json, and otherwise `text`."""
    print(json.dumps(_plain(data), indent=1, allow_nan=False) if arguments.json else text)


def _plain(value: Any) -> Any:
    """Return a value as JSON data. NaN becomes null, and an infinity becomes a string."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value if isinstance(value, str | int | float | None) else str(value)


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, an output that cannot be written or would overwrite another file."""
    taken = list(inputs)
    for flag, path in outputs.items():
        if path is None:
            continue
        if any(_same(path, other) for other in taken):
            raise SpecError(f"{flag} {path} would overwrite a file in use. Choose another name.")
        if path.is_dir() or not path.parent.is_dir():
            raise SpecError(f"{flag} {path} must be a file in a folder that exists.")
        taken.append(path)


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def add_study_flags(add: Any) -> None:
    for name, settings in _STUDY_FLAGS.items():
        add(f"--{name.replace('_', '-')}", **settings)


def study_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the study's flags that were given, under the keys of a design file's [study]."""
    given = {k: v for k in _STUDY_FLAGS if (v := getattr(arguments, k)) is not None}
    return {key.removeprefix("sampling_"): value for key, value in given.items()}


def table_text(table: pd.DataFrame) -> str:
    return (
        brief(table)
        .rename_axis([None] * table.index.nlevels)
        .to_string(float_format=lambda value: f"{value:z.3f}")
    )
