"""TOML design files, which mirror the Python classes one to one."""

import inspect
import re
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
from matchwright.engine.io.text import as_utf8, read_bytes
from matchwright.engine.model.spec import from_data, reject_unknown
from matchwright.formulations.formulation import Formulation
from matchwright.instances.generators import GENERATORS
from matchwright.solvers.errors import DataError, SpecError, suggest

VERSION = 1
_READING = ("sheet", "encoding", "decimal", "dates", "na", "text", "header_row", "skip_rows")
_MOST_BYTES, _DEEPEST = 50_000_000, 40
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
            return DesignFile._parse(path, _document(path))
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
        return self.opened()[0]

    def opened(self) -> tuple[Study, Source]:
        source = self.data or (self.generator and self.generator())
        if source is None:
            raise SpecError(
                f"{self.path} names no data. Set data under [study], or give the data file first: "
                "matchwright solve DATA --design DESIGN."
            )
        return open_study(source, self.roles)


def open_study(data: Path | pd.DataFrame, keys: Mapping[str, Any]) -> tuple[Study, Source]:
    """The study that the keys of a [study] table describe, and the table that it was read from."""
    reading = {key: value for key, value in keys.items() if key in _READING}
    roles = {key: value for key, value in keys.items() if key not in _READING}
    if isinstance(data, Path):
        kept = ("cluster", "id", "text", "subject")
        named = [n for key in kept for n in column_names(key, keys.get(key, ()), allow_empty=True)]
        source = read_source(data, set(named), **reading)
        for name in set(column_names("text", keys.get("text", ()), allow_empty=True)) - set(
            source.frame
        ):
            raise DataError(f"The data have no column {name!r}. {suggest(name, source.frame)}")
    else:
        source = Source(data)
    return Study(source.with_lines(), **roles, dates=keys.get("dates")), source


def _document(path: Path) -> dict[str, Any]:
    if len(raw := read_bytes(path)) > _MOST_BYTES:
        raise SpecError("A design file has at most 50 MB. Put a large matrix in a file of its own.")
    text, deep = as_utf8(raw, path).decode(), f"Tables and lists nest at most {_DEEPEST} deep."
    if re.search(rf"(\.[\w\-\"' ]+){{{10 * _DEEPEST}}}", text):
        raise SpecError(deep)
    try:
        level: list[Any] = [document := tomllib.loads(text)]
    except RecursionError:
        raise SpecError(deep) from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        level = [2**63]
    for _ in range(_DEEPEST):
        if any(isinstance(own, int) and abs(own) >= 2**63 for own in level):
            raise SpecError("A whole number is beyond 64 bits. Write a smaller one, or a decimal.")
        inner = (
            own.values() if isinstance(own, dict) else own
            for own in level
            if isinstance(own, dict | list)
        )
        level = [item for own in inner for item in own]
    if level:
        raise SpecError(deep)
    return document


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
