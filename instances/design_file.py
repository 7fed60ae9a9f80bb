"""TOML design files, which mirror the Python classes one to one."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from matchwright.engine.arguments import choice, column_names, flag, number
from matchwright.engine.data.study import Study
from matchwright.engine.io.delimited import read_text
from matchwright.engine.io.reading import read_table
from matchwright.engine.model.spec import from_data, reject_unknown
from matchwright.formulations.formulation import Formulation
from matchwright.instances.generators import GENERATORS
from matchwright.solvers.errors import SpecError

VERSION = 1
_READING = ("sheet", "encoding", "decimal")
_KEYS = {
    "about": ["title", "credit", "large"],
    "best": ["objective", "bound", "how"],
    "study": [
        "data",
        "treatment",
        "treated",
        "cluster",
        "id",
        "cluster_data",
        "missing",
        *_READING,
    ],
    "solve": ["solver", "time_limit", "gap", "seed", "workers"],
}


@dataclass(frozen=True)
class DesignFile:
    """A parsed design file. Paths in it are relative to the file."""

    path: Path
    formulation: Formulation
    roles: dict[str, Any]
    options: dict[str, Any]
    about: dict[str, Any]
    best: dict[str, Any]
    data: Path | None
    generator: Callable[[], pd.DataFrame] | None
    inputs: list[Path]
    """Every file that it reads, itself included."""

    @staticmethod
    def read(path: Path) -> "DesignFile":
        try:
            return DesignFile._parse(path, tomllib.loads(read_text(path)))
        except tomllib.TOMLDecodeError as error:
            raise SpecError(
                f"{path} is not valid TOML: {error}. Text goes in straight quotes, and a Windows "
                "path in single ones."
            ) from None
        except SpecError as error:
            raise SpecError(f"{path}: {error}") from None

    @staticmethod
    def _parse(path: Path, document: dict[str, Any]) -> "DesignFile":
        version = document.get("format", VERSION)
        if version != VERSION:
            raise SpecError(f"format is {version!r}; this matchwright reads {VERSION}. Upgrade it.")
        reject_unknown(document, ["format", "design", "generate", *_KEYS], "The file")
        for section, keys in _KEYS.items():
            if not isinstance(document.setdefault(section, {}), dict):
                raise SpecError(f"{section} must be a table: write [{section}] above its keys.")
            reject_unknown(document[section], keys, f"[{section}]")
        inputs = [path]

        def locate(name: Any) -> Path:
            if not isinstance(name, str):
                raise SpecError(f"[study] data must be a path in quotes, not {name!r}.")
            inputs.append(path.parent / name.replace("\\", "/"))  # a path as Windows writes it
            return inputs[-1]

        def matrix(value: Any) -> Any:
            return _read_matrix(locate(value)) if isinstance(value, str) else value

        formulation = from_data(document.get("design"), "design", matrix)
        if not isinstance(formulation, Formulation):
            raise SpecError("[design] must be a formulation, such as type = 'Cardinality'.")
        roles = document["study"]
        data = locate(roles.pop("data")) if "data" in roles else None
        if "cluster_data" in roles:
            roles["cluster_data"] = locate(roles["cluster_data"])
        about, best = document["about"], document["best"]
        about["large"] = flag("[about] large", about.get("large", False))
        for key in {"objective", "bound"} & set(best):
            number(f"[best] {key}", best[key])
        generator = _generator(document["generate"]) if "generate" in document else None
        if data and generator:
            raise SpecError("The data come from both [study] data and [generate]. Keep one.")
        options = document["solve"]
        return DesignFile(path, formulation, roles, options, about, best, data, generator, inputs)

    def study(self) -> Study:
        """The study on the data that the file names."""
        source = self.data or (self.generator and self.generator())
        if source is None:
            raise SpecError(
                f"{self.path} names no data. Set data under [study], or give the data file first: "
                "matchwright solve DATA --design DESIGN."
            )
        return open_study(source, self.roles)


def open_study(source: Path | pd.DataFrame, keys: Mapping[str, Any]) -> Study:
    """The study that the keys of a [study] table describe."""
    reading = {key: value for key, value in keys.items() if key in _READING}
    roles = {key: value for key, value in keys.items() if key not in _READING}
    if isinstance(source, Path):
        named = (
            column_names(key, roles.get(key, ()), allow_empty=True) for key in ("cluster", "id")
        )
        source = read_table(source, {name for names in named for name in names}, **reading)
    return Study(source, **roles)


def _generator(table: Any) -> Callable[[], pd.DataFrame]:
    if not isinstance(table, dict):
        raise SpecError("generate must be a table: write [generate] above its keys.")
    function = GENERATORS[choice("[generate] name", table.pop("name", None), GENERATORS)]
    signature = inspect.signature(function)
    reject_unknown(table, list(signature.parameters), "[generate]")
    try:
        signature.bind(**table)
    except TypeError as error:
        raise SpecError(f"[generate] is {error}.") from None
    return partial(function, **table)


def _read_matrix(path: Path) -> Any:
    """Treated ids down the first column, control ids across the header."""
    table = read_table(path)
    table = table.set_index(table.columns[0])
    if table.index.dtype.kind == "i" and table.columns.str.fullmatch(r"0|-?[1-9]\d*").all():
        table.columns = table.columns.astype(int)
    else:
        table.index = table.index.astype(str)
    return table
