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
    "flows.slopes",
    "flows.tree",
    "selection.simplex",
    "selection.swaps",
)
# While the simplex method compiles, another process compiles what the same search needs next.
_LEADER = "selection.simplex"
_FOLLOWERS = "selection.swaps:swap_search", "balancing.exchange:exchange"
# It skips the package's own imports, which would take as long as the compiling.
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
"""Each is told when compiling begins (True) and ends."""
lock = threading.RLock()
"""Held while a kernel is compiled or loaded."""
_pause: tuple[float, float | None] = (0.0, None)
"""The seconds left out so far, and since when the clock has stood still."""
_helpers: dict[str, "subprocess.Popen[bytes]"] = {}


def clock() -> float:
    """Seconds from some origin, not counting those spent on compiling or loading kernels."""
    left_out, since = _pause
    return (since or time.monotonic()) - left_out


class Kernel:
    """Without a `signature` it is only for other kernels to call."""

    def __init__(self, signature: str | None, options: dict[str, Any], function: Any) -> None:
        self.signature, self._options, self._function = signature, options, function
        self._module = function.__module__.removeprefix(f"{__package__}.")
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.load())(*arguments)

    @property
    def _numba_type_(self) -> Any:
        return self.load()._numba_type_

    def load(self) -> Any:
        global _pause
        with lock:
            if self._compiled is None:
                left_out, since = _pause
                _pause = left_out, since or (began := time.monotonic())
                collecting = gc.isenabled()
                gc.disable()  # it takes an eighth of the compiler's time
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
    return partial(Kernel, signature, options)


def _cache_of(function: Any) -> Any:
    """A cache in numba's usual folder; where that cannot be written, a private one or None."""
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
            for watch in watchers if self.depth == 0 else ():
                watch(False)

    return Compiling()


def _start_helpers() -> None:
    if _helpers or os.cpu_count() == 1 or not Path(sys.executable or "").stem.startswith("python"):
        return
    command = [sys.executable, "-P", "-c", _HELPER, str(Path(__file__).parent)]
    quiet = subprocess.DEVNULL
    with contextlib.suppress(OSError):
        helper = subprocess.Popen([*command, *_FOLLOWERS], stdin=quiet, stdout=quiet, stderr=quiet)
        _helpers.update(dict.fromkeys(_FOLLOWERS, helper))
        atexit.register(helper.terminate)


def load_kernels() -> None:
    """All of them, so that a benchmark times none of this."""
    for name in MODULES:
        for value in vars(importlib.import_module(f"{__package__}.{name}")).values():
            if isinstance(value, Kernel) and value.signature is not None:
                value.load()
