"""Writing files whole or not at all."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd

from matchwright.solvers.errors import DataError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    target = Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        if target.exists() and not target.is_file():
            raise DataError(f"Cannot write {path}: it is not a regular file. Choose another path.")
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    finally:
        if draft.exists():
            draft.unlink()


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
