"""A checkpoint: the finished subproblems of one solve, in an SQLite file."""

import hashlib
import io
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.io.codec import Encoder
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Design
from matchwright.engine.model.spec import default_values, to_data
from matchwright.solvers.errors import DataError, SpecError
from matchwright.solvers.run import Run

FORMAT = "matchwright.checkpoint"
VERSION = 2
_FROM_VERSION_1 = (
    "The checkpoint was begun by a version that broke ties within cluster pairs by the order of "
    "the ids. If ids follow time or the outcome, delete it and solve again."
)
_DIFFERENCES = {
    "data": "other data",
    "design": "another design",
    "settings": "another seed or solver",
}


class Checkpoint:
    """A store of lists of arrays, by key.

    Each `put` is one transaction, so a process that is killed loses only its unfinished work.
    """

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self.notes: list[str] = []

    def get(self, key: str) -> list[np.ndarray] | None:
        row = self._database.execute("SELECT arrays FROM results WHERE key = ?", [key]).fetchone()
        if row is None:
            return None
        stream = io.BytesIO(row[0])
        arrays = []
        try:
            while stream.tell() < len(row[0]):
                arrays.append(np.lib.format.read_array(stream, allow_pickle=False))
        except ValueError as error:
            raise sqlite3.DatabaseError(error) from None
        return arrays

    def put(self, entries: Mapping[str, Sequence[np.ndarray]]) -> None:
        with self._database:
            for key, arrays in entries.items():
                stream = io.BytesIO()
                for array in arrays:
                    np.lib.format.write_array(stream, array, allow_pickle=False)
                self._database.execute(
                    "REPLACE INTO results VALUES (?, ?)", [key, stream.getvalue()]
                )


@contextmanager
def opened(path: Any, model: Model, run: Run) -> Iterator[Checkpoint | None]:
    """Yield the checkpoint at `path`, which must be new or of this problem; None without a path."""
    if path is None:
        yield None
        return
    if not isinstance(path, str | os.PathLike):
        raise SpecError(f"checkpoint must be the path of a file, not {path!r}.")
    if not model.design.depth:
        raise SpecError("Only a Multilevel design keeps a checkpoint. Leave checkpoint out.")
    about = {
        "format": FORMAT,
        "version": VERSION,
        "data": _data_digest(model),
        "settings": [run.seed, run.backend.name if run.backend else None],
        "design": _design_data(model.design),
    }
    try:
        with closing(sqlite3.connect(path, check_same_thread=False)) as database:
            checkpoint = Checkpoint(database)
            version = _claim(database, about, path)
            if version == 1:
                checkpoint.notes += _carry_over(database, about, model.level)
            yield checkpoint
    except sqlite3.Error as error:
        raise DataError(
            f"{path} cannot be used as a checkpoint ({error}). Choose a new file in a folder that "
            "exists."
        ) from None


def _claim(database: sqlite3.Connection, about: dict[str, Any], path: object) -> int:
    """Mark a new file as this problem's, or refuse another's. Return the file's version."""
    if not database.execute("SELECT name FROM sqlite_master").fetchall():
        with database:
            database.execute("BEGIN")
            database.execute("CREATE TABLE about (json TEXT)")
            database.execute("CREATE TABLE results (key TEXT PRIMARY KEY, arrays BLOB)")
            database.execute("INSERT INTO about VALUES (?)", [json.dumps(about)])
    try:
        found = json.loads(database.execute("SELECT json FROM about").fetchone()[0])
        if found["format"] != FORMAT or found["version"] not in (1, VERSION):
            raise ValueError(f"it is {found['format']} version {found['version']}")
        found["design"] = _without_defaults(found["design"])
    except (ValueError, TypeError, KeyError) as error:
        raise sqlite3.DatabaseError(error) from None
    for key, words in _DIFFERENCES.items():
        if found.get(key) != json.loads(json.dumps(about[key])):
            raise DataError(
                f"The checkpoint {path} is from {words}. Delete it, or name another file."
            )
    return int(found["version"])


def _carry_over(database: sqlite3.Connection, about: dict[str, Any], level: Level) -> list[str]:
    """Take over a checkpoint of version 1, and return notes on it for the match.

    Version 1 had wider calipers on imputed or separated units, so such work is deleted and redone.
    """
    units = json.dumps(about["design"]["units"])
    if '"Caliper"' not in units or not (level.imputes or '"Propensity"' in units):
        return [_FROM_VERSION_1]
    with database:
        database.execute("DELETE FROM results")
        database.execute("UPDATE about SET json = ?", [json.dumps(about)])
    return ["The checkpoint was begun by a version with other calipers, so its work was redone."]


def _design_data(formulation: Design) -> Any:
    """Return the design as plain data, by which a checkpoint recognizes its own problem."""

    def digest(matrix: Any) -> str:
        encoder = Encoder()
        text = json.dumps(encoder.matrix(matrix)).encode()
        return hashlib.sha256(b"".join([text, *(a.tobytes() for a in encoder.arrays)])).hexdigest()

    try:
        data = _without_defaults(to_data(formulation, digest))
    except TypeError as error:
        raise SpecError(
            f"A checkpoint could not tell whether your own {error} has changed. Leave checkpoint "
            "out."
        ) from None
    if formulation.depth == 1:
        # `prefer` acts only after the work that is kept, so it may change between runs.
        for part in ("units", "clusters"):
            data[part].pop("prefer", None)
    return data


def _without_defaults(data: Any) -> Any:
    """Drop arguments at their defaults, so that a new option invalidates no old checkpoint."""
    if isinstance(data, list):
        return [_without_defaults(item) for item in data]
    if not isinstance(data, dict):
        return data
    defaults = default_values(data.get("type"))
    if data.get("type") == "Caliper":
        in_sds = isinstance(data["on"], str) or data["on"]["type"] == "Propensity"
        defaults["scale"] = "pooled" if in_sds else "raw"
    return {
        k: _without_defaults(v) for k, v in data.items() if k not in defaults or defaults[k] != v
    }


def _data_digest(model: Model) -> str:
    """Return a digest of the data that the design reads, taken in the order of the ids.

    Adding outcomes to the table, or reordering its rows, therefore leaves a checkpoint valid.
    """
    digest = hashlib.sha256()
    # A precomputed matrix may follow the order of the rows, and then that order does matter.
    if '"matrix"' in json.dumps(_design_data(model.design)):
        digest.update(model.level.rows.astype("<i8").tobytes())
    for part in model.stages():
        stage = part.level
        weights = [name for rule in part.constraints if (name := rule.weighting(stage))]
        arrays = [stage.owner, stage.treated, *map(stage.weights, weights)]
        arrays += map(stage.labels, part.identifiers)
        for name in part.covariates:
            names: list[str] = []
            values: np.ndarray
            if stage.is_text(name) and (name in part.exact or not stage.depth):
                values = stage.categories(name)[0]
            else:
                names, values = stage.variables(name)
            digest.update(json.dumps(names).encode())
            arrays.append(values)
        for array in arrays:
            digest.update(np.ascontiguousarray(array, dtype="<f8").tobytes())
    return digest.hexdigest()
