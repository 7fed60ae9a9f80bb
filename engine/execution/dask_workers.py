"""Subproblems on a Dask cluster."""

import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from matchwright.engine.extras import optional
from matchwright.solvers.errors import MatchError, SolverError
from matchwright.solvers.run import Run

_BATCHES_PER_THREAD = 4


def is_client(workers: object) -> bool:
    return hasattr(workers, "scheduler_info") and hasattr(workers, "submit")


class DaskWorkers:
    """Sends what tasks share as a worker plugin, so a worker that starts late gets it too."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._sent: dict[int, tuple[object, str]] = {}

    def map(
        self, function: Callable[..., Any], shared: Any, items: Sequence[Any], run: Run
    ) -> list[Any]:
        """`function(shared, item, run)` for each item; None for those that a stop cut off."""
        if not (threads := sum(self._client.nthreads().values())):
            try:
                self._client.wait_for_workers(1, timeout=60)
            except TimeoutError:
                raise SolverError(
                    "The Dask cluster has no workers. Start some, or pass a number."
                ) from None
        name, count = self._send(shared), min(len(items), _BATCHES_PER_THREAD * max(threads, 1))
        settings = {"backend": run.backend, "seed": run.seed, "gap": run.gap, "top": run.top}
        # A worker's own clock is another, so a deadline travels as the time of day.
        end = None if run.deadline is None else time.time() + run.deadline - time.monotonic()
        futures = [
            self._client.submit(
                _batch, function, name, _Opaque(items[k::count]), _Opaque(settings), end, pure=False
            )
            for k in range(count)
        ]
        results: list[Any] = [None] * len(items)
        try:
            for k, future in enumerate(futures):
                if (found := _result(future, run)) is not None:
                    results[k::count] = found[0]
                    run.used.update(found[1])
        finally:
            self._client.cancel(futures)
        return results

    def _send(self, shared: Any) -> str:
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


def _result(future: Any, run: Run) -> Any:
    # Polled, because result(timeout=...) fails at random when the task ends just as it expires.
    while not future.done():
        late = run.deadline is not None and time.monotonic() > run.deadline + 5
        if late or run.interrupted.wait(0.01):
            return None
        run.report()
    try:
        return future.result()
    except MatchError:
        raise
    except Exception as error:
        raise SolverError(
            f"A Dask worker failed: {error!r}. Check that each has this version of matchwright, "
            "and enough memory."
        ) from error


_UNPACKING = threading.Lock()


def _batch(
    function: Callable[..., Any], name: str, items: _Opaque, settings: _Opaque, end: float | None
) -> tuple[list[Any], set[str]]:
    plugin = optional("distributed").get_worker().plugins[name]
    with _UNPACKING:
        if not hasattr(plugin, "shared"):
            plugin.shared = pickle.loads(plugin.blob)
    deadline = None if end is None else time.monotonic() + end - time.time()
    run = Run(**settings.value, deadline=deadline, anytime=False)
    return [function(plugin.shared, item, run) for item in items.value], run.used
