"""Compiling the numeric kernels when they are first called, and a clock that leaves that out.

Kernels release the GIL, do a bounded amount of work and draw random numbers only from the seed
they are given, so threads can run them in any order with the same results.
"""

import atexit
import contextlib
import gc
import importlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

MODULES = (
    "annealing.anneal",
    "balancing.exchange",
    "blossom.edmonds",
    "flows.augment",
    "flows.bids",
    "flows.slopes",
    "flows.tree",
    "selection.simplex",
    "selection.swaps",
    "whole_sets.passes",
    "whole_sets.soft_sets",
)
# While the simplex method compiles, another process compiles what the same search needs next.
_LEADER = "selection.simplex"
_FOLLOWERS = "selection.swaps:swap_search", "balancing.exchange:exchange"
# That process runs this script. It skips the package's imports, which are as slow as compiling.
_HELPER = """
import gc, os, pkgutil, sys, types
gc.disable()
for name, folder in ("matchwright", sys.argv[1]), ("matchwright.solvers", sys.argv[1]):
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [folder]
for name in sys.argv[2:]:
    pkgutil.resolve_name("matchwright.solvers." + name).load()
os._exit(0)
"""

watchers: list[Callable[[bool], None]] = []
"""Functions that are called with True when compiling begins, and with False when it ends."""
lock = threading.RLock()
"""Held while a kernel is compiled or loaded."""
_pause: tuple[float, float | None] = (0.0, None)
"""The seconds that `clock` has left out so far, and the start of the current pause, if any."""
_helpers: dict[str, "subprocess.Popen[bytes]"] = {}


def clock() -> float:
    """Return seconds from some origin, not counting those spent compiling or loading kernels."""
    left_out, since = _pause
    return (since or time.monotonic()) - left_out


class Kernel:
    """A function that numba compiles on first use. Without a `signature`, only kernels call it."""

    def __init__(self, signature: str | None, options: dict[str, Any], function: Any) -> None:
        self.signature = signature
        self._options = options
        self._function = function
        self._module = function.__module__.removeprefix(f"{__package__}.")
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.load())(*arguments)

    @property
    def _numba_type_(self) -> Any:
        return self.load()._numba_type_

    def load(self) -> Any:
        """Return the compiled function, compiling it or reading it from the cache if need be."""
        global _pause
        with lock:
            if self._compiled is None:
                left_out, since = _pause
                began = time.monotonic()
                # A kernel that another one loads leaves the pause to that one.
                _pause = left_out, since or began
                collecting = gc.isenabled()
                gc.disable()  # Garbage collection would take an eighth of the compiler's time.
                try:
                    self._compiled = self._built()
                finally:
                    if collecting:
                        gc.enable()
                    if since is None:
                        _pause = left_out + time.monotonic() - began, None
        return self._compiled

    def _built(self) -> Any:
        import numba

        options = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy", **self._options}
        if self.signature is None:
            return numba.njit(no_cpython_wrapper=True, **options)(self._function)
        if helper := _helpers.get(f"{self._module}:{self._function.__name__}"):
            helper.wait()
        compiled = numba.njit(self._function, **options)
        if (cache := _cache_of(self._function)) is not None:
            compiled._cache = cache
        with numba.core.event.install_listener("numba:compile", _listener(self._module)):
            compiled.compile(self.signature)
        compiled.disable_compile()
        return compiled


def kernel(signature: str | None = None, **options: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Return a decorator that makes a `Kernel`. `options` are passed to `numba.njit`."""
    return partial(Kernel, signature, options)


def _cache_of(function: Any) -> Any:
    """Return a cache in numba's usual folder, else in a private temporary one, else None."""
    from numba import config

    from matchwright.solvers.kernel_cache import ForgivingCache

    with contextlib.suppress(RuntimeError, OSError):
        return ForgivingCache(function)
    usual = config.CACHE_DIR
    with contextlib.suppress(RuntimeError, OSError, AttributeError):
        folder = Path(tempfile.gettempdir(), f"matchwright-{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        # The cache holds code, so nobody else may be able to write there.
        if folder.lstat().st_uid == os.getuid() and not folder.lstat().st_mode & 0o077:
            try:
                config.CACHE_DIR = str(folder)
                return ForgivingCache(function)
            finally:
                config.CACHE_DIR = usual
    return None


def _listener(module: str) -> Any:
    """Return a numba listener that tells the `watchers` when compiling begins and ends."""
    from numba.core.event import Listener

    class Compiling(Listener):
        depth = 0

        def on_start(self, _: object) -> None:
            self.depth += 1
            if self.depth == 1:
                for watch in watchers:
                    watch(True)
                if module == _LEADER:
                    _start_helpers()

        def on_end(self, _: object) -> None:
            self.depth -= 1
            if self.depth == 0:
                for watch in watchers:
                    watch(False)

    return Compiling()


def _start_helpers() -> None:
    """Start the process that compiles `_FOLLOWERS` into the cache, if there is a spare core."""
    if _helpers or os.cpu_count() == 1 or not Path(sys.executable or "").stem.startswith("python"):
        return
    command = [sys.executable, "-P", "-c", _HELPER, str(Path(__file__).parent)]
    quiet = subprocess.DEVNULL
    with contextlib.suppress(OSError):
        helper = subprocess.Popen([*command, *_FOLLOWERS], stdin=quiet, stdout=quiet, stderr=quiet)
        _helpers.update(dict.fromkeys(_FOLLOWERS, helper))
        atexit.register(helper.terminate)


def load_kernels() -> None:
    """Load every kernel, so that a benchmark does not time their compiling."""
    for name in MODULES:
        for value in vars(importlib.import_module(f"{__package__}.{name}")).values():
            if isinstance(value, Kernel) and value.signature is not None:
                value.load()
