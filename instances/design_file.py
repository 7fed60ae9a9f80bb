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
from matchwright.engine.io.reading import Source, read_source, read_table
from matchwright.engine.model.spec import from_data, reject_unknown
from matchwright.formulations.formulation import Formulation
from matchwright.instances.bounded_toml import read_toml
from matchwright.instances.generators import GENERATORS
from matchwright.solvers.errors import DataError, SpecError, suggest

VERSION = 1
# The keys of [study] that say how to read the data file. The others give the columns' roles.
_READING = ("sheet", "encoding", "decimal", "dates", "na", "text", "header_row", "skip_rows")
# The keys that each table may hold. Those of [design] and [generate] depend on what they name.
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
        "groups",
        "subject",
        "time",
        "weights",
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
    """The [study] table, without `data`."""
    options: dict[str, Any]
    """The [solve] table."""
    about: dict[str, Any]
    best: dict[str, Any]
    """The best objective and bound known, and how they were found."""
    data: Path | None
    generator: Callable[[], pd.DataFrame] | None
    inputs: list[Path]
    """The design file itself, and every file that it names."""

    @staticmethod
    def read(path: Path) -> "DesignFile":
        try:
            return DesignFile._parse(path, read_toml(path))
        except tomllib.TOMLDecodeError as error:
            raise SpecError(
                f"{path} is not valid TOML: {error}. Text goes in straight quotes, and a Windows "
                "path in single ones."
            ) from None
        except SpecError as error:
            raise SpecError(f"{path}: {error}") from None

    @staticmethod
    def _parse(path: Path, document: dict[str, Any]) -> "DesignFile":
        _check_layout(document)
        inputs = _Inputs(path)
        formulation = from_data(document.get("design"), "design", inputs.matrix)
        if not isinstance(formulation, Formulation):
            raise SpecError("[design] must be a formulation, such as type = 'Cardinality'.")
        roles = document["study"]
        data = inputs.locate(roles.pop("data")) if "data" in roles else None
        if "cluster_data" in roles:
            roles["cluster_data"] = inputs.locate(roles["cluster_data"])
        about = document["about"]
        about["large"] = flag("[about] large", about.get("large", False))
        best = document["best"]
        for key in {"objective", "bound"} & set(best):
            number(f"[best] {key}", best[key])
        generator = _generator(document["generate"]) if "generate" in document else None
        if data and generator:
            raise SpecError("The data come from both [study] data and [generate]. Keep one.")
        options = document["solve"]
        return DesignFile(
            path, formulation, roles, options, about, best, data, generator, inputs.paths
        )

    def study(self) -> Study:
        """Read or generate the data that the file names, and return the study on them."""
        return self.opened()[0]

    def opened(self) -> tuple[Study, Source]:
        """Return the study, and the table that it was read from."""
        if self.data is not None:
            return open_study(self.data, self.roles)
        if self.generator is not None:
            return open_study(self.generator(), self.roles)
        raise SpecError(
            f"{self.path} names no data. Set data under [study], or give the data file first: "
            "matchwright solve DATA --design DESIGN."
        )


def open_study(data: Path | pd.DataFrame, keys: Mapping[str, Any]) -> tuple[Study, Source]:
    """Return the study that the keys of a [study] table describe, and the table it comes from."""
    source = _read_data(data, keys) if isinstance(data, Path) else Source(data)
    roles = {key: value for key, value in keys.items() if key not in _READING}
    return Study(source.with_lines(), **roles, dates=keys.get("dates")), source


def _read_data(path: Path, keys: Mapping[str, Any]) -> Source:
    """Read a data file with the options of a [study] table, and keep its labels as typed."""

    def named_by(key: str) -> set[str]:
        return set(column_names(key, keys.get(key, ()), allow_empty=True))

    labels = named_by("cluster") | named_by("id") | named_by("text") | named_by("subject")
    options = {key: value for key, value in keys.items() if key in _READING}
    source = read_source(path, labels, **options)
    if absent := named_by("text") - set(source.frame):
        name = min(absent)
        raise DataError(f"The data have no column {name!r}. {suggest(name, source.frame)}")
    return source


def _check_layout(document: dict[str, Any]) -> None:
    """Refuse another format version and unknown keys, and add the tables that were left out."""
    version = document.get("format", VERSION)
    if version != VERSION:
        raise SpecError(f"format is {version!r}; this matchwright reads {VERSION}. Upgrade it.")
    reject_unknown(document, ["format", "design", "generate", *_KEYS], "The file")
    for section, keys in _KEYS.items():
        if not isinstance(document.setdefault(section, {}), dict):
            raise SpecError(f"{section} must be a table: write [{section}] above its keys.")
        reject_unknown(document[section], keys, f"[{section}]")


class _Inputs:
    """Resolves the paths in a design file, and remembers each of them."""

    def __init__(self, design_file: Path) -> None:
        self.paths = [design_file]
        self._folder = design_file.parent

    def locate(self, name: Any) -> Path:
        if not isinstance(name, str):
            raise SpecError(f"[study] data must be a path in quotes, not {name!r}.")
        path = self._folder / name.replace("\\", "/")  # the file may have been written on Windows
        self.paths.append(path)
        return path

    def matrix(self, value: Any) -> Any:
        """Read a matrix of distances if `value` names a file, and otherwise return it as it is."""
        return _read_matrix(self.locate(value)) if isinstance(value, str) else value


def _generator(table: Any) -> Callable[[], pd.DataFrame]:
    """Return the generator that a [generate] table names, with its arguments filled in."""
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
    """Read distances with the treated ids in the first column and the control ids in the header."""
    table = read_table(path)
    table = table.set_index(table.columns[0])
    if table.index.dtype.kind == "i" and table.columns.str.fullmatch(r"0|-?[1-9]\d*").all():
        table.columns = table.columns.astype(int)
    else:
        table.index = table.index.astype(str)
    return table
