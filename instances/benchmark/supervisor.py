"""Running one benchmark job in a process of its own, within limits on time and memory."""

import contextlib
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from matchwright.instances.benchmark import results
from matchwright.instances.benchmark.results import Row
from matchwright.solvers.memory import LIMIT_VARIABLE

_SAMPLING_SECONDS = 0.2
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


def supervise(job: Row) -> Row:
    """Run a job in a new process and return its row of results, however the process ends."""
    environment = dict(os.environ)
    if job["memory_gb"]:
        environment[LIMIT_VARIABLE] = str(job["memory_gb"])
    command = [sys.executable, "-m", "matchwright.instances.benchmark.trial", json.dumps(job)]
    with (
        tempfile.TemporaryDirectory() as folder,
        Path(folder, "log").open("w+", errors="replace") as log,
    ):
        report = Path(folder, "report")
        began = time.monotonic()
        process = subprocess.Popen(
            [*command, report], env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        fault, peak_gb = _watch(process, job, began)
        if fault is None and report.exists():
            found = json.loads(report.read_text())
            return complete_row(job, found | {"peak_gb": max(peak_gb, found["peak_gb"])})
        if fault is None:
            log.seek(0)
            last_line = "".join(log.read().strip().splitlines()[-1:])
            message = f"Exit code {process.returncode}. {last_line}".strip()
            fault = {"status": "crashed", "message": message}
        return complete_row(job, fault | {"seconds": time.monotonic() - began, "peak_gb": peak_gb})


def _watch(process: subprocess.Popen[bytes], job: Row, began: float) -> tuple[Row | None, float]:
    """Wait until the process ends, or kill it and its children when it passes a limit.

    Return the status and message for the limit that it passed, if any, and its peak memory in GB.
    """
    import psutil

    # Listing children is slow, and only peers and named backends start other programs.
    has_children = job["mode"] == "peer" or job["solver"] != "auto"
    family = [psutil.Process(process.pid)]
    fault = None
    peak_gb = 0.0
    try:
        while fault is None and process.poll() is None:
            with contextlib.suppress(psutil.Error):
                if has_children:
                    family[1:] = family[0].children(recursive=True)
                peak_gb = max(peak_gb, sum(member.memory_info().rss for member in family) / 1e9)
            if job["memory_gb"] and peak_gb > job["memory_gb"]:
                fault = {"status": "out of memory", "message": "Killed at the memory limit."}
            elif time.monotonic() - began > job["timeout"]:
                fault = {"status": "timeout", "message": "Killed at the timeout."}
            time.sleep(_SAMPLING_SECONDS)
    finally:
        for member in family:
            with contextlib.suppress(psutil.Error):
                member.kill()
        process.wait()
    return fault, peak_gb


def complete_row(job: Row, found: Row) -> Row:
    """Combine a job and what its run found into a row with every column of the results."""
    row = {"checked": False, "trace": [], "sense": "", "ran": "", "message": ""} | job | found
    row["versions"] = ", ".join(filter(None, [*_versions(), found.get("versions")]))
    row["hardware"] = _hardware()
    return {name: row.get(name) for name in results.COLUMNS} | {"format": results.FORMAT}


def _versions() -> list[str]:
    from importlib.metadata import version

    libraries = [f"{name} {version(name)}" for name in _LIBRARIES]
    return [f"python {platform.python_version()}", *libraries]


def _hardware() -> str:
    import psutil

    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):  # only Linux has this file
        from_model_name = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = from_model_name.split("\n")[0].strip("\t :")
    memory = psutil.virtual_memory().total / 2**30
    return f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}"
