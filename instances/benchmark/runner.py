"""Planning the runs, watching each one's process, and keeping the rows."""

import contextlib
import hashlib
import itertools
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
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
from matchwright.solvers.backends.registry import backend_names
from matchwright.solvers.errors import SpecError, suggest
from matchwright.solvers.memory import LIMIT_VARIABLE

_LIBRARIES = (
    "matchwright",
    "numpy",
    "scipy",
    "numba",
    "highspy",
    "ortools",
    "pulp",
    "networkx",
    "rustworkx",
)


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
    """Run each instance with each solver, mode and seed; a row for each, whatever becomes of it.

    `instances` defaults to all that are not large. `solvers` are "auto", backends and peers such as
    "peer:scipy". The mode "alone" gives a backend the whole compiled problem, with no heuristics.
    `time_limit` goes to the solver; at `timeout` or `memory_gb` its process is killed. Rows are
    written to `out` as they finish, and those already there are not run again. `workers` is a Dask
    client.
    """
    if instances is None:
        listed = catalog.table(folders)
        instances = listed.index[~listed["large"]].tolist()
    if workers is not None and not is_client(workers):
        raise SpecError("workers must be a Dask client. For the threads of each run, use threads=.")
    limits = {
        "threads": None if threads is None else whole("threads", threads),
        "time_limit": None
        if time_limit is None
        else number("time_limit", time_limit, strict=True) * 1.0,
        "timeout": number("timeout", timeout, strict=True) * 1.0,
        "memory_gb": None
        if memory_gb is None
        else number("memory_gb", memory_gb, strict=True) * 1.0,
    }
    if time_limit is not None and time_limit >= timeout:
        raise SpecError(
            f"Runs would be killed at the timeout of {timeout:g} s. Set it above time_limit."
        )
    jobs = _jobs(
        _several(instances), _several(solvers), _several(modes), _several(seeds), limits, folders
    )
    rows = results.read(out) if out is not None and Path(out).exists() else []
    if out is not None:
        results.write(rows, out)
    done = {row["key"] for row in rows}
    for row in _finished([job for job in jobs if job["key"] not in done], workers):
        rows.append(row)
        if out is not None:
            results.write(rows, out)
        if progress is not None:
            progress(row)
    by_key = {row["key"]: row for row in rows}
    return results.as_frame([by_key[job["key"]] for job in jobs])


def _several(value: Any) -> list[Any]:
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return list(dict.fromkeys(value)) if many else [value]


def _jobs(
    instances: list[str],
    solvers: list[str],
    modes: list[str],
    seeds: list[int],
    limits: Row,
    folders: catalog.Folders,
) -> list[Row]:
    known, entrants = ["auto", *backend_names(), *PEERS], []
    for solver, mode in itertools.product(solvers, modes):
        if not isinstance(solver, str) or (solver not in known and not solver.startswith("pulp:")):
            raise SpecError(f"There is no solver {solver!r}. {suggest(solver, known)}")
        mode = choice("modes", mode, ("engine", "alone"))
        entrants.append(
            (solver, "peer" if solver in PEERS else "engine" if solver == "auto" else mode)
        )
    if "alone" in modes and not any(mode == "alone" for _, mode in entrants):
        raise SpecError(
            "The mode 'alone' needs a backend. Name one among the solvers, such as 'highs'."
        )
    jobs = []
    for file in (catalog.find(name, folders) for name in instances):
        contents = hashlib.sha256(
            b"".join(path.read_bytes() for path in file.inputs if path.is_file())
        )
        for (solver, mode), seed in itertools.product(dict.fromkeys(entrants), seeds):
            job = {
                "instance": file.path.stem,
                "solver": solver,
                "mode": mode,
                "seed": whole("seed", seed, 0),
                **limits,
            }
            key = hashlib.sha256(contents.digest() + json.dumps(job).encode()).hexdigest()
            path = None if file.path.parent == catalog.STORED else str(file.path.resolve())
            jobs.append(
                job
                | {"key": f"k{key[:16]}", "path": path, "best_known": file.best.get("objective")}
            )
    return jobs


def _finished(jobs: list[Row], client: Any) -> Iterator[Row]:
    if client is None:
        yield from map(supervise, jobs)
        return
    futures = {client.submit(supervise, job, pure=False): job for job in jobs}
    try:
        for future in optional("distributed").as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except Exception as error:
                yield _row(futures[future], {"status": "crashed", "message": repr(error)})
    finally:
        client.cancel(list(futures))


def supervise(job: Row) -> Row:
    """Run one job in a new process, and kill it and its children if it passes a limit."""
    import psutil

    environment = os.environ | ({LIMIT_VARIABLE: str(job["memory_gb"])} if job["memory_gb"] else {})
    command = [sys.executable, "-m", "matchwright.instances.benchmark.trial", json.dumps(job)]
    with (
        tempfile.TemporaryDirectory() as folder,
        Path(folder, "log").open("w+", errors="replace") as log,
    ):
        report, began, peak, fault = Path(folder, "report"), time.monotonic(), 0.0, Row()
        process = subprocess.Popen(
            [*command, report], env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        family = [psutil.Process(process.pid)]
        try:
            while not fault and process.poll() is None:
                with contextlib.suppress(psutil.Error):
                    if job["mode"] == "peer" or job["solver"] != "auto":  # only these have children
                        family[1:] = family[0].children(recursive=True)
                    peak = max(peak, sum(member.memory_info().rss for member in family) / 1e9)
                if job["memory_gb"] and peak > job["memory_gb"]:
                    fault = {"status": "out of memory", "message": "Killed at the memory limit."}
                elif time.monotonic() - began > job["timeout"]:
                    fault = {"status": "timeout", "message": "Killed at the timeout."}
                time.sleep(0.2)
        finally:
            for member in family:
                with contextlib.suppress(psutil.Error):
                    member.kill()
            process.wait()
        if not fault and report.exists():
            found = json.loads(report.read_text())
            return _row(job, found | {"peak_gb": max(peak, found["peak_gb"])})
        log.seek(0)
        last = "".join(log.read().strip().splitlines()[-1:])
        fault = fault or {
            "status": "crashed",
            "message": f"Exit code {process.returncode}. {last}".strip(),
        }
        return _row(job, fault | {"seconds": time.monotonic() - began, "peak_gb": peak})


def _row(job: Row, found: Row) -> Row:
    from importlib.metadata import version

    import psutil

    versions = [
        f"python {platform.python_version()}",
        *(f"{name} {version(name)}" for name in _LIBRARIES),
    ]
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip("\t :")
        )
    memory = psutil.virtual_memory().total / 2**30
    row = {"checked": False, "trace": [], "sense": "", "ran": "", "message": ""} | job | found
    row["versions"] = ", ".join(filter(None, [*versions, found.get("versions")]))
    row["hardware"] = f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}"
    return {name: row.get(name) for name in results.COLUMNS} | {"format": results.FORMAT}
