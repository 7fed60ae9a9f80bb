"""numba's cache on disk, made safe against a full disk and damaged files.

The cache only saves time, so no failure of it may end a solve. An entry that cannot be read is
compiled again and overwritten, and one that cannot be saved is kept in memory alone.
"""

import contextlib
import pickle
import zlib
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


class ForgivingCache(FunctionCache):
    """Raises RuntimeError, as numba's own does, if there is no folder that can be written."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file: Any = _CheckedFiles(self._cache_file, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            # Saving reads the index first, so a damaged one has to be replaced now.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # the disk is full, or the index is still damaged
            super().save_overload(sig, data)


class _CheckedFiles:
    """Stores each entry with a checksum and with what it was compiled from.

    Damaged machine code would crash the process. And numba writes the index before the data, so
    after a failed write the index may point at the code of an older source or another signature.
    """

    def __init__(self, files: Any, source_stamp: Any) -> None:
        self._files, self._source_stamp = files, source_stamp

    def flush(self) -> None:
        self._files.flush()

    def save(self, key: Any, data: Any) -> None:
        payload = dumps((self._source_stamp, key, data))
        self._files.save(key, (zlib.crc32(payload), payload))

    def load(self, key: Any) -> Any:
        if (entry := self._files.load(key)) is None:
            return None
        checksum, payload = entry
        if zlib.crc32(payload) != checksum:
            return None
        source_stamp, saved_key, data = pickle.loads(payload)
        return data if (source_stamp, saved_key) == (self._source_stamp, key) else None
