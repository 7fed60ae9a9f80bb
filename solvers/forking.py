"""Keeping a forked process, such as a worker of `multiprocessing.Pool`, able to solve.

A fork copies only the calling thread. A library whose pool of threads is gone then waits for them
for ever, and so does anything that needs a lock that another thread held. So native pools are
stopped before a fork (they start again on demand), and locks are waited for or replaced.
"""

import importlib
import logging  # noqa: F401  (its own hook must be registered first, so that it runs after ours)
import os
import sys
import threading
import time
from functools import cached_property
from typing import Any

from matchwright.solvers import kernels

# scipy bundles a second copy of HiGHS.
_HIGHS_MODULES = "highspy._core", "scipy.optimize._highspy._core"
_IMPORTED_ON_DEMAND = {
    "formulaic",
    "highspy",
    "joblib",
    "matchwright",
    "networkx",
    "numba",
    "ortools",
    "psutil",
    "pulp",
    "pyarrow",
    "rich",
    "rustworkx",
    "scipy",
    "sklearn",
    "threadpoolctl",
}
_IMPORT_SECONDS = 30
_OMP_PAUSE_SOFT = 1


def guard_forks() -> None:
    """Register the fork hooks. Those that run before a fork do so in reverse order."""
    if not hasattr(os, "register_at_fork"):
        return
    os.register_at_fork(before=_wait_for_imports, after_in_child=_renew_property_locks)
    os.register_at_fork(
        before=kernels.lock.acquire,
        after_in_parent=kernels.lock.release,
        after_in_child=kernels.lock.release,
    )
    os.register_at_fork(before=_stop_highs_threads, after_in_child=kernels.watchers.clear)
    openmp = _GnuOpenMP()
    os.register_at_fork(before=openmp.stop_threads, after_in_child=openmp.avoid_lost_threads)
    os.register_at_fork(after_in_child=_avoid_joblib_pool)


def _stop_highs_threads() -> None:
    """Stop the calling thread's HiGHS pool, which is the only one that a child inherits."""
    for name in _HIGHS_MODULES:
        highs = getattr(sys.modules.get(name), "_Highs", None)
        if reset := getattr(highs, "resetGlobalScheduler", None):
            reset(True)


class _GnuOpenMP:
    """Hooks for the OpenMP runtime of scikit-learn's Linux wheels. Others handle forks well."""

    def __init__(self) -> None:
        self._unstopped: list[Any] = []

    def stop_threads(self) -> None:
        self._unstopped = []
        if "sklearn" not in sys.modules:
            return
        from threadpoolctl import ThreadpoolController

        for runtime in ThreadpoolController().select(prefix="libgomp").lib_controllers:
            pause = getattr(runtime.dynlib, "omp_pause_resource_all", None)
            if pause is None or pause(_OMP_PAUSE_SOFT) != 0:
                self._unstopped.append(runtime)

    def avoid_lost_threads(self) -> None:
        """Use one thread in the child if the runtime is too old (before OpenMP 5) to be stopped."""
        for runtime in self._unstopped:
            runtime.set_num_threads(1)


def _avoid_joblib_pool() -> None:
    """Keep the child off any process pool that a model with `n_jobs` left. It would hang."""
    executors = sys.modules.get("joblib.externals.loky.reusable_executor")
    if getattr(executors, "_executor", None) is not None:
        sys.modules["joblib"].parallel_config(backend="sequential")


def _wait_for_imports() -> None:
    """Wait for other threads' imports, which would stay locked and unfinished in the child."""
    deadline = time.monotonic() + _IMPORT_SECONDS
    while _another_thread_imports() and time.monotonic() < deadline:
        time.sleep(0.01)


def _another_thread_imports() -> bool:
    locks = getattr(vars(importlib).get("_bootstrap"), "_module_locks", {})
    return any(
        getattr(reference(), "owner", None) not in (None, threading.get_ident())
        for name, reference in locks.copy().items()
        if name.partition(".")[0] in _IMPORTED_ON_DEMAND
    )


def _renew_property_locks() -> None:
    """Replace the locks of `cached_property`, which all instances share before Python 3.12."""
    if sys.version_info >= (3, 12):
        return
    modules = [module for name, module in sys.modules.items() if name.startswith("matchwright.")]
    classes = {own for module in modules for own in vars(module).values() if isinstance(own, type)}
    for owner in classes:
        for member in vars(owner).values():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


class ProcessLock:
    """A lock among the threads of one process. A forked child finds it free."""

    def __init__(self) -> None:
        self._locks: dict[int, threading.Lock] = {}

    def __enter__(self) -> None:
        self._locks.setdefault(os.getpid(), threading.Lock()).acquire()

    def __exit__(self, *_: object) -> None:
        self._locks[os.getpid()].release()
