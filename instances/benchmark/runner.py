"""The benchmark: listing the runs that are asked for, and keeping their results."""

import hashlib
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from matchwright.engine.arguments import choice, number, whole
from matchwright.engine.execution.dask_workers import is_client
from matchwright.engine.extras import optional
from matchwright.instances import catalog
from matchwright.instances.benchmark import results
from matchwright.instances.benchmark.peers import PEERS
from matchwright.instances.benchmark.results import Row
from matchwright.instances.benchmark.supervisor import complete_row, supervise
from matchwright.instances.design_file import DesignFile
from matchwright.solvers.backends.registry import backend_names
from matchwright.solvers.errors import SpecError, suggest


def bench(
    instances: str | Iterable[str] | None = None,
    solvers: str | Iterable[str] = "auto",
    seeds: int | Iterable[int] = (0,),
    *,
    modes: str | Iterable[str] = "engine",
    time_limit: float | None = None,
    timeout: float = 600,
    memory_gb: float | None = None,
    threads: int | None = None,
    out: str | os.PathLike[str] | None = None,
    folders: catalog.Folders = (),
    workers: Any = None,
    progress: Callable[[Row], object] | None = None,
) -> pd.DataFrame:
    """Run each instance with each solver, mode and seed, each run in a process of its own.

    Parameters
    ----------
    instances : str or iterable of str, optional
        Names of instances, or paths of design files. The default is all that are not large.
    solvers : str or iterable of str
        "auto", the names of backends, or other packages such as "peer:scipy".
    seeds : int or iterable of int
        The seeds of the solves.
    modes : {"engine", "alone"} or iterable of them
        "engine" calls `solve`. "alone" gives a backend the whole compiled problem, without
        matchwright's heuristics or pricing.
    time_limit : float, optional
        The seconds that the solver is told that it has. Without it, the engine uses its default
        effort, and a backend alone or a peer gets half the `timeout`.
    timeout : float
        The seconds after which a run is killed.
    memory_gb : float, optional
        The memory above which a run is killed.
    threads : int, optional
        The number of threads for each run of the engine.
    out : str or path, optional
        A ".csv" or ".json" file that is rewritten as each run ends. Runs that are already in it
        are not repeated.
    folders : path or iterable of paths, optional
        Folders of your own design files.
    workers : distributed.Client, optional
        A Dask client over which to spread the runs. By default they run one at a time.
    progress : callable, optional
        Called with each new row, as a dict, when its run ends.

    Returns
    -------
    pandas.DataFrame
        A row for each run, with its `status`, `objective`, `bound`, `gap`, `seconds`, `peak_gb`
        and more. A run that fails or is killed has a row too, with the reason in `message`.

    Examples
    --------
    >>> import matchwright as mw
    >>> rows = mw.instances.bench("lalonde_pairs", ["auto", "peer:scipy"])
    >>> rows["checked"].tolist()
    [True, True]
    """
    if instances is None:
        listed = catalog.table(folders)
        instances = listed.index[~listed["large"]].tolist()
    if workers is not None and not is_client(workers):
        raise SpecError("workers must be a Dask client. For the threads of each run, use threads=.")
    limits = _limits(threads, time_limit, timeout, memory_gb)
    entrants = _entrants(_as_list(solvers), _as_list(modes))
    settings = [
        {"solver": solver, "mode": mode, "seed": whole("seed", seed, 0), **limits}
        for (solver, mode), seed in itertools.product(entrants, _as_list(seeds))
    ]
    files = [catalog.find(name, folders) for name in _as_list(instances)]
    jobs = [job for file in files for job in _jobs(file, settings)]
    return results.as_frame(_rows_of(jobs, out, workers, progress))


def _as_list(value: Any) -> list[Any]:
    """Return the distinct values of an argument that takes one value or several."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(dict.fromkeys(value))
    return [value]


def _limits(
    threads: int | None, time_limit: float | None, timeout: float, memory_gb: float | None
) -> Row:
    """Check the limits on each run, and return them as columns of its row."""

    def positive(name: str, value: float) -> float:
        return float(number(name, value, strict=True))

    limits = {
        "threads": None if threads is None else whole("threads", threads),
        "time_limit": None if time_limit is None else positive("time_limit", time_limit),
        "timeout": positive("timeout", timeout),
        "memory_gb": None if memory_gb is None else positive("memory_gb", memory_gb),
    }
    if time_limit is not None and time_limit >= timeout:
        raise SpecError(
            f"Runs would be killed at the timeout of {timeout:g} s. Set it above time_limit."
        )
    return limits


def _entrants(solvers: list[str], modes: list[str]) -> list[tuple[str, str]]:
    """Return each solver with each mode that it runs in. Only a backend has a choice of modes."""
    known = ["auto", *backend_names(), *PEERS]
    entrants = []
    for solver, mode in itertools.product(solvers, modes):
        if not isinstance(solver, str) or (solver not in known and not solver.startswith("pulp:")):
            raise SpecError(f"There is no solver {solver!r}. {suggest(solver, known)}")
        mode = choice("modes", mode, ("engine", "alone"))
        if solver in PEERS:
            mode = "peer"
        elif solver == "auto":
            mode = "engine"
        entrants.append((solver, mode))
    if "alone" in modes and not any(mode == "alone" for _, mode in entrants):
        raise SpecError(
            "The mode 'alone' needs a backend. Name one among the solvers, such as 'highs'."
        )
    return list(dict.fromkeys(entrants))


def _jobs(file: DesignFile, settings: list[Row]) -> Iterator[Row]:
    """Yield a job on one instance for each combination of solver, mode, seed and limits.

    A job's key is a hash of its settings and of the instance's files. Saved results hold the keys,
    so a change to the names or the order of the settings would repeat every saved run.
    """
    contents = b"".join(path.read_bytes() for path in file.inputs if path.is_file())
    digest = hashlib.sha256(contents).digest()
    # A stored instance goes by its name, since a Dask worker may have it installed elsewhere.
    path = None if file.path.parent == catalog.STORED else str(file.path.resolve())
    for setting in settings:
        job = {"instance": file.path.stem, **setting}
        key = hashlib.sha256(digest + json.dumps(job).encode()).hexdigest()
        yield job | {"key": f"k{key[:16]}", "path": path, "best_known": file.best.get("objective")}


def _rows_of(
    jobs: list[Row],
    out: str | os.PathLike[str] | None,
    client: Any,
    progress: Callable[[Row], object] | None,
) -> list[Row]:
    """Return the row of each job. Run those that are not in `out`, and add them to it."""
    rows = results.read(out) if out is not None and Path(out).exists() else []
    if out is not None:
        results.write(rows, out)  # so that a path that cannot be written fails before any run
    done = {row["key"] for row in rows}
    for row in _run_all([job for job in jobs if job["key"] not in done], client):
        rows.append(row)
        if out is not None:
            results.write(rows, out)
        if progress is not None:
            progress(row)
    by_key = {row["key"]: row for row in rows}
    return [by_key[job["key"]] for job in jobs]


def _run_all(jobs: list[Row], client: Any) -> Iterator[Row]:
    """Run the jobs here or on a Dask client, and yield each one's row as it ends."""
    if client is None:
        yield from map(supervise, jobs)
        return
    futures = {client.submit(supervise, job, pure=False): job for job in jobs}
    try:
        for future in optional("distributed").as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except Exception as error:
                yield complete_row(futures[future], {"status": "crashed", "message": repr(error)})
    finally:
        client.cancel(list(futures))
