"""R's serialization format, versions 2 and 3, as written by `saveRDS` and `save`.

The stream has no lengths by which to jump over an object, so every kind must be walked to reach a
data frame that follows it. Vectors, lists and their attributes are kept. Functions, byte code and
environments are walked and dropped: nothing in a file is ever run.
"""

import codecs
import re
import struct
from collections.abc import Generator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

NA_INTEGER = -(2**31)


class RType(IntEnum):
    """The type codes of the stream."""

    SYMBOL = 1
    PAIRLIST = 2
    FUNCTION = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    NUMERIC = 14
    COMPLEX = 15
    CHARACTER = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTECODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    ALTREP = 238
    PAIRLIST_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    BASE_ENVIRONMENT = 241
    EMPTY_ENVIRONMENT = 242
    SHARED_CALL_USE = 243
    SHARED_CALL = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    BASE_NAMESPACE = 250
    MISSING_ARGUMENT = 251
    UNBOUND = 252
    GLOBAL_ENVIRONMENT = 253
    NULL = 254
    REFERENCE = 255


_PAIRS = (RType.PAIRLIST, RType.FUNCTION, RType.PROMISE, RType.CALL, RType.DOTS)
_PAIRS_WITH_ATTRIBUTES = (RType.PAIRLIST_WITH_ATTRIBUTES, RType.CALL_WITH_ATTRIBUTES)
_NAMED_ENVIRONMENTS = (RType.PERSISTENT, RType.PACKAGE, RType.NAMESPACE)
_NUMBER_TYPES = {RType.LOGICAL: "i4", RType.INTEGER: "i4", RType.NUMERIC: "f8", RType.RAW: "u1"}
# How many objects follow each kind that the stream may refer back to.
_PARTS = {RType.ENVIRONMENT: 4, RType.POINTER: 2, RType.WEAK_REFERENCE: 0}
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_LATIN1 = 1 << 14
_UTF8 = 1 << 15

# A step yields the steps whose results it needs. See `_run`.
_Step = Generator[Any, Any, Any]


@dataclass
class RObject:
    """An R value. `values` is an array, a list of strings or objects, or None if it is not kept."""

    kind: RType
    values: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> list[Any]:
        """Return an attribute's values, or an empty list if there are none."""
        found = self.attributes.get(name)
        return [] if found is None or found.values is None else list(found.values)

    @property
    def classes(self) -> list[str]:
        return self.attribute("class") or [self.kind.name.lower()]

    def named(self) -> dict[str, "RObject"]:
        """Return the elements of a list or pairlist by name."""
        return dict(zip(self.attribute("names"), self.values or [], strict=False))


class _BinaryStream:
    def __init__(self, raw: bytes, start: int, byte_order: str) -> None:
        self._raw = raw
        self._at = start
        self._byte_order = byte_order
        self._unpack = struct.Struct(f"{byte_order}i").unpack_from

    def _advance(self, size: int) -> int:
        start = self._at
        self._at += size
        if not start <= self._at <= len(self._raw):
            raise ValueError("it ends early")
        return start

    def integer(self) -> int:
        return self._unpack(self._raw, self._advance(4))[0]

    def numbers(self, dtype: str, count: int) -> np.ndarray:
        stored = np.dtype(self._byte_order + dtype)
        start = self._advance(count * stored.itemsize)
        return np.frombuffer(self._raw, stored, count, start).astype(dtype)

    def string(self, size: int) -> bytes:
        start = self._advance(size)
        return self._raw[start : start + size]


class _AsciiStream:
    """What `ascii = TRUE` writes: one value on each line."""

    def __init__(self, raw: bytes) -> None:
        self._lines = iter(raw.splitlines()[1:])

    def _line(self) -> bytes:
        if (line := next(self._lines, None)) is None:
            raise ValueError("it ends early")
        return line

    def integer(self) -> int:
        line = self._line()
        return NA_INTEGER if line == b"NA" else int(line)

    def _real(self) -> float:
        line = self._line().decode().replace("NA", "nan")
        return float.fromhex(line) if "x" in line else float(line)

    def numbers(self, dtype: str, count: int) -> np.ndarray:
        read = {"i4": self.integer, "f8": self._real, "u1": lambda: int(self._line(), 16)}[dtype]
        return np.array([read() for _ in range(count)], dtype)

    def string(self, size: int) -> bytes:
        line = self._line().replace(b"\\?", b"?")
        return line.decode("unicode_escape").encode("latin-1")[:size]


class RReader:
    """Reads the one object of an uncompressed file. A workspace is a pairlist of its variables.

    Text that is not marked with its encoding is read in `encoding`, or else in the one that the
    file records. Where that fails it is read as Windows-1252, and `guessed_encoding` is set.
    """

    def __init__(self, raw: bytes, encoding: str | None = None) -> None:
        if re.match(rb"RD[XAB][23]\r?\n", raw):
            raw = raw.partition(b"\n")[2]
        if not re.match(rb"[XAB]\r?\n", raw):
            raise ValueError("it does not start as R's files do")
        self._stream: _AsciiStream | _BinaryStream
        if raw.startswith(b"A"):
            self._stream = _AsciiStream(raw)
        else:
            self._stream = _BinaryStream(raw, 2, ">" if raw.startswith(b"X") else "<")
        recorded = self._header()
        self._encoding = codecs.lookup(encoding or recorded).name
        self._references: list[RObject] = []
        self.guessed_encoding = False

    def read(self) -> RObject:
        return _run(self._object())

    def _header(self) -> str:
        """Read the header, and return the encoding of the R session that wrote it."""
        version, _, _ = self._stream.numbers("i4", 3)
        if version not in (2, 3):
            raise ValueError(f"it has version {version} of R's format")
        name = self._stream.string(self._stream.integer()).decode() if version == 3 else "utf-8"
        try:
            name = codecs.lookup(name).name
        except LookupError:
            return "utf-8"
        return "utf-8" if name == "ascii" else name

    def _object(self, flags: int | None = None) -> _Step:
        flags = self._stream.integer() if flags is None else flags
        kind = RType(flags & 0xFF)
        if kind == RType.REFERENCE:
            return self._references[(flags >> 8 or self._stream.integer()) - 1]
        if kind in _PAIRS:
            return (yield self._pairlist(flags))
        if kind == RType.ALTREP:
            return (yield self._altrep())
        found = RObject(kind)
        if kind in (*_PARTS, *_NAMED_ENVIRONMENTS, RType.SYMBOL):
            self._references.append(found)
        found.values = yield self._contents(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = (yield self._object()).named()
        return found

    def _contents(self, kind: RType, flags: int) -> _Step:
        if kind in _NUMBER_TYPES:
            return self._stream.numbers(_NUMBER_TYPES[kind], self._length())
        if kind == RType.COMPLEX:
            return self._stream.numbers("f8", 2 * self._length()).view(complex)
        if kind == RType.CHARACTER:
            return self._strings(self._length())
        if kind == RType.SYMBOL:
            return self._strings(1)
        if kind in (RType.STRING, RType.SPECIAL, RType.BUILTIN):
            return [self._string(flags)]
        if kind in (RType.LIST, RType.EXPRESSION):
            return (yield self._objects(self._length()))
        yield self._skip_contents(kind)
        return None

    def _skip_contents(self, kind: RType) -> _Step:
        if kind in (RType.ENVIRONMENT, RType.BYTECODE, *_NAMED_ENVIRONMENTS):
            self._stream.integer()  # a lock, the number of shared calls, or padding
        if kind in _NAMED_ENVIRONMENTS:
            self._strings(self._length())
        elif kind == RType.BYTECODE:
            yield self._skip_bytecode()
        else:
            yield self._objects(_PARTS.get(kind, 0))

    def _objects(self, count: int) -> _Step:
        found = []
        for _ in range(count):
            found.append((yield self._object()))
        return found

    def _length(self) -> int:
        if (length := self._stream.integer()) < 0:
            raise ValueError("it holds a vector of over 2^31 values")
        return length

    def _strings(self, count: int) -> list[str | None]:
        return [self._string(self._stream.integer()) for _ in range(count)]

    def _string(self, flags: int) -> str | None:
        if (size := self._stream.integer()) == -1:
            return None
        raw = self._stream.string(size)
        if not flags & _LATIN1:
            try:
                return raw.decode("utf-8" if flags & _UTF8 else self._encoding)
            except UnicodeDecodeError:
                self.guessed_encoding = True
        # R too takes Latin-1 for Windows-1252. Its five unassigned bytes keep their own codes.
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)

    def _pairlist(self, flags: int) -> _Step:
        """Read a chain of cells as one list, whose names are the cells' tags."""
        found = RObject(RType(flags & 0xFF), [])
        names = []
        while flags & 0xFF in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                found.attributes |= (yield self._object()).named()
            tag = (yield self._object()) if flags & _HAS_TAG else RObject(RType.NULL)
            names.append(tag.values[0] if tag.kind == RType.SYMBOL else "")
            found.values.append((yield self._object()))
            flags = self._stream.integer()
        if (last := (yield self._object(flags))).kind != RType.NULL:
            found.values.append(last)
        found.attributes["names"] = RObject(RType.CHARACTER, names)
        return found

    def _altrep(self) -> _Step:
        about, state, attributes = yield self._objects(3)
        kind, values = _expanded(about.values[0].values[0], state)
        return RObject(kind, values, attributes.named())

    def _skip_bytecode(self) -> _Step:
        yield self._object()  # the instructions, which their constants follow
        for _ in range(self._stream.integer()):
            yield self._skip_constant()

    def _skip_constant(self) -> _Step:
        code = self._stream.integer()
        if code == RType.SHARED_CALL:
            self._stream.integer()  # its place among the shared calls
            code = self._stream.integer()
        if code == RType.SHARED_CALL_USE:
            self._stream.integer()
        elif code == RType.BYTECODE:
            yield self._skip_bytecode()
        elif code in (RType.PAIRLIST, RType.CALL, *_PAIRS_WITH_ATTRIBUTES):
            yield self._objects(2 if code in _PAIRS_WITH_ATTRIBUTES else 1)  # attributes and tag
            yield self._skip_constant()
            yield self._skip_constant()
        else:
            yield self._object()


def _run(step: _Step) -> Any:
    """Run nested steps on a stack of our own: a long formula nests deeper than Python recurses."""
    stack = [step]
    result = None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as finished:
            stack.pop()
            result = finished.value
    return result


def _expanded(representation: str, state: RObject) -> tuple[RType, Any]:
    """Return the ordinary vector that an ALTREP (alternative representation) stands for."""
    if representation in ("compact_intseq", "compact_realseq"):
        count, start, step = state.values
        values = start + step * np.arange(int(count))
        if representation == "compact_intseq":
            return RType.INTEGER, values.astype(np.int32)
        return RType.NUMERIC, values
    if representation == "deferred_string":
        numbers, penalty = state.values
        return RType.CHARACTER, _as_character(numbers, int(penalty.values[0]))
    if representation.startswith("wrap_"):
        return state.values[0].kind, state.values[0].values
    return RType.ALTREP, None  # a package's own, which only that package can expand


def _as_character(numbers: RObject, penalty: int) -> list[str | None]:
    """Spell numbers as R's `as.character` does. `penalty` is the option `scipen`."""
    if numbers.kind == RType.INTEGER:
        return [None if value == NA_INTEGER else str(value) for value in numbers.values.tolist()]
    return [_spelled(value, penalty) for value in numbers.values.tolist()]


def _spelled(value: float, penalty: int) -> str | None:
    if not np.isfinite(value):
        return {np.inf: "Inf", -np.inf: "-Inf"}.get(value)
    rounded = float(f"{value:.15g}") or 0.0
    fixed = np.format_float_positional(value if abs(value) >= 1e15 else rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + penalty else scientific
