"""A file's bytes, unpacked, and its text, decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import unicodedata
import warnings
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from matchwright.solvers.errors import DataError, MatchError, SpecError, listing
from matchwright.solvers.memory import require

_MARKS = [
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
PACKED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_CHUNK = 2**26


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise DataError(f"Cannot read {path}: {cause}. Check the path.") from None


def unpacked(path: str | os.PathLike[str]) -> tuple[bytes, str]:
    """Return a file's contents, decompressed if need be, and the suffix of their format."""
    raw = read_bytes(path)
    name = PurePosixPath(Path(path).name.lower())
    inner = PurePosixPath(name.stem) if name.suffix in PACKED else name
    try:
        stream: Any = io.BytesIO(raw)
        if name.suffix == ".zip":
            inner, stream = _only_member(zipfile.ZipFile(stream), path)
        elif raw.startswith(b"\x28\xb5\x2f\xfd"):
            import pyarrow

            stream = pyarrow.CompressedInputStream(stream, "zstd")
        elif raw.startswith(b"\x1f\x8b"):
            stream = gzip.open(stream)  # noqa: SIM115
        elif raw.startswith(b"\xfd7zXZ"):
            stream = lzma.open(stream)  # noqa: SIM115
        elif raw.startswith(b"BZh") and raw[4:10] == b"1AY&SY":
            stream = bz2.open(stream)  # noqa: SIM115
        else:
            return raw, inner.suffix
        chunks = []
        while chunk := stream.read(_CHUNK):
            chunks.append(chunk)
            require(4 * sum(map(len, chunks)), f"Unpacking {path}", "Keep fewer rows or columns.")
        return b"".join(chunks), inner.suffix
    except MatchError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(
            f"{path} cannot be unpacked ({error}). Copy or compress it again."
        ) from None


def _only_member(archive: zipfile.ZipFile, path: object) -> tuple[PurePosixPath, Any]:
    names = [name for name in archive.namelist() if not name.endswith("/") and not _hidden(name)]
    if len(names) != 1:
        held = listing(names) or "no file"
        raise DataError(f"{path} must hold one table, but holds {held}. Unpack the one to use.")
    return PurePosixPath(names[0].lower()), archive.open(names[0])


def _hidden(member: str) -> bool:
    """Return whether a member of an archive is one that an operating system added."""
    parts = [part for part in member.split("/") if part not in (".", "..")]
    return any(part.startswith(".") or part == "__MACOSX" for part in parts)


def as_utf8(raw: bytes, path: object, encoding: str | None = None) -> bytes:
    """Return a file's text as UTF-8 with plain line ends.

    Without an `encoding` or a byte order mark, the file is read as UTF-8 or, failing that, as
    Windows-1252.
    """
    if encoding is not None or not raw.isascii() or b"\0" in raw:
        raw = _decoded(raw, path, encoding).encode(errors="replace")
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.removesuffix(b"\x1a")


def _decoded(raw: bytes, path: object, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    odd, even = raw[1:400:2].count(0), raw[:400:2].count(0)
    if marked is None and max(odd, even) > len(raw[:400]) // 3 and not min(odd, even):
        marked = "utf-16-le" if odd else "utf-16-be"
    known = encoding or marked
    if known is None and (b"\0" in raw or raw.startswith(b"PK\3\4")):
        raise DataError(f"{path} is not text. Give it the suffix of its format, or save it as CSV.")
    try:
        text = raw.decode(known or "utf-8")
    except (LookupError, TypeError):
        raise SpecError(f"There is no encoding {encoding!r}. Use one such as 'cp1250'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if known:
            raise DataError(
                f"{path} is not {known} text (line {line}). Save it as UTF-8."
            ) from None
        # Five bytes have no meaning in Windows-1252; they keep their own, so that no labels merge.
        table = "".join(bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(256))
        text = codecs.charmap_decode(raw, "strict", table)[0]
        near = text[max(error.start - 15, 0) : error.start + 15].split("\n")
        warnings.warn(
            f"{path} is not UTF-8, and is read as Windows-1252: line {line} has "
            f"{next(part for part in near if not part.isascii()).strip()!r}. If that is wrong, "
            "save it as UTF-8 or name its encoding.",
            stacklevel=6,
        )
    if "\0" in text:
        raise DataError(f"{path} is not text. Give it the suffix of its format, or save it as CSV.")
    return unicodedata.normalize("NFC", text.lstrip("\N{BYTE ORDER MARK}"))
