"""Subproblems on a Dask cluster."""

import hashlib
import importlib
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from matchwright.engine.extras import optional
from matchwright.engine.model.scores import SEED
from matchwright.solvers.errors import MatchError, SolverError
from matchwright.solvers.kernels import clock
from matchwright.solvers.run import Run

_BATCHES_PER_THREAD = 4
PATIENCE = 30
"""Seconds to wait while a cluster has no workers."""
_KEPT = "A checkpoint keeps the work that was finished."
_CLOSED = f"The Dask cluster was closed, or cannot be reached. Start it, and solve again. {_KEPT}"


def is_client(workers: object) -> bool:
    """Return whether `workers` is a Dask client, without importing Dask."""
    return hasattr(workers, "scheduler_info") and hasattr(workers, "submit")


class DaskWorkers:
    """Runs subproblems on a Dask cluster.

    The data that all tasks share is sent once, as a worker plugin, so that a worker which starts
    late gets it too.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._sent: dict[int, tuple[object, str]] = {}

    def map(
        self, function: Callable[..., Any], shared: Any, items: Sequence[Any], run: Run
    ) -> list[Any]:
        """Return `function(shared, item, run)` for each item, or None if the run stopped first."""
        try:
            return self._map(function, shared, items, run)
        except MatchError:
            raise
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError):
                raise
            raise SolverError(_CLOSED) from None

    def _threads(self, run: Run) -> int:
        """Return the cluster's number of threads. If it has no workers, wait a while for one."""
        began = time.monotonic()
        warned = False
        while self._client.status == "running":
            if (threads := sum(self._client.nthreads().values())) or run.stopped:
                return threads
            if time.monotonic() > began + PATIENCE:
                raise SolverError(
                    f"The Dask cluster has no workers. Start some, or pass a number. {_KEPT}"
                )
            if not warned and time.monotonic() > began + 1:
                warned = True
                warnings.warn(
                    f"The Dask cluster has no workers; waiting {PATIENCE} s for one.", stacklevel=2
                )
            run.interrupted.wait(0.1)
        raise SolverError(_CLOSED)

    def _map(
        self, function: Callable[..., Any], shared: Any, items: Sequence[Any], run: Run
    ) -> list[Any]:
        threads = self._threads(run)
        name = self._send(shared)
        count = min(len(items), _BATCHES_PER_THREAD * max(threads, 1))
        settings = {"backend": run.backend, "seed": run.seed, "gap": run.gap, "top": run.top}
        # Each worker has its own `clock`, so a deadline is sent as the time of day.
        end = None if run.deadline is None else time.time() + run.deadline - clock()
        cloudpickle = optional("cloudpickle")
        futures = [
            self._client.submit(
                _batch,
                code_digest(),
                _Opaque(cloudpickle.dumps(function)),
                name,
                _Opaque(items[k::count]),
                _Opaque(settings),
                end,
                pure=False,
            )
            for k in range(count)
        ]
        results: list[Any] = [None] * len(items)
        try:
            for k, future in enumerate(futures):
                if (found := self._result(future, run)) is not None:
                    batch_results, backends = found
                    results[k::count] = batch_results
                    run.used.update(backends)
        finally:
            if self._client.status == "running":
                self._client.cancel(futures)
        return results

    def _result(self, future: Any, run: Run) -> Any:
        """Wait for a task's result. Return None if the run is interrupted or past its deadline."""
        # Polled, because result(timeout=...) fails at random when the task ends just as it expires.
        looked = time.monotonic()
        while not future.done():
            late = run.deadline is not None and clock() > run.deadline + 5
            if late or run.interrupted.wait(0.01):
                return None
            if time.monotonic() > looked + 1:
                self._threads(run)
                looked = time.monotonic()
            run.report()
        try:
            return future.result()
        except MatchError:
            raise
        except Exception as error:
            if future.cancelled() or self._client.status != "running":
                raise SolverError(_CLOSED) from None
            raise SolverError(
                f"A Dask worker failed: {error!r}. Check that each has this version of "
                f"matchwright, and enough memory. {_KEPT}"
            ) from error

    def _send(self, shared: Any) -> str:
        """Give `shared` to all workers, unless they have it, and return its plugin's name."""
        if id(shared) not in self._sent:
            base = optional("distributed").WorkerPlugin
            plugin = type("Shared", (base,), {})()
            plugin.blob = optional("cloudpickle").dumps(shared)
            name = f"matchwright-{uuid.uuid4().hex}"
            self._client.register_plugin(plugin, name)
            self._sent[id(shared)] = shared, name
        return self._sent[id(shared)][1]

    def close(self) -> None:
        for _, name in self._sent.values():
            with suppress(Exception):  # a cluster that is gone holds nothing
                if self._client.status == "running":
                    self._client.unregister_worker_plugin(name)


@contextmanager
def dask_workers(client: Any) -> Iterator[DaskWorkers]:
    cluster = DaskWorkers(client)
    try:
        yield cluster
    finally:
        cluster.close()


class _Opaque:
    """Keeps Dask from searching a value for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


@cache
def code_digest() -> str:
    """Return a digest of the code that decides a match. A version number is too coarse."""
    digest = hashlib.sha256()
    for layer in ("engine", "formulations", "solvers"):
        folder = Path(importlib.import_module(f"matchwright.{layer}").__path__[0])
        for text in sorted(path.read_text("utf-8") for path in folder.rglob("*.py")):
            digest.update(text.encode())
    return digest.hexdigest()


_UNPACKING = threading.Lock()


def _batch(
    version: str, call: _Opaque, name: str, items: _Opaque, settings: _Opaque, end: float | None
) -> tuple[list[Any], set[str]]:
    """Run some items on a worker. Return their results, and the names of the backends used."""
    if version != code_digest():
        raise SolverError(
            "A Dask worker has another version of matchwright, and could give another match. "
            f"Install the same one everywhere. {_KEPT}"
        )
    function = pickle.loads(call.value)
    plugin = optional("distributed").get_worker().plugins[name]
    with _UNPACKING:
        if not hasattr(plugin, "shared"):
            plugin.shared = pickle.loads(plugin.blob)
    deadline = None if end is None else clock() + end - time.time()
    run = Run(**settings.value, deadline=deadline, anytime=False)
    SEED.set(run.seed)
    return [function(plugin.shared, item, run) for item in items.value], run.used
