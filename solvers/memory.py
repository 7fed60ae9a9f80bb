"""Refusing a problem that would not fit in memory, before any of it is allocated."""

import contextlib
import os
import sys
from pathlib import Path

from matchwright.solvers.errors import SolverError

LIMIT_VARIABLE = "MATCHWRIGHT_MEMORY_GB"
# Requests of up to this many bytes are not worth the time that a check takes.
_SMALL = 50e6


class TooLargeError(SolverError):
    """The problem needs more memory than there is."""


def require(size: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` unless `size` more bytes are free."""
    if size > _SMALL and size > (free := _free()):
        raise TooLargeError(
            f"{what} would take about {size / 1e9:,.1f} GB of memory, and "
            f"{max(free, 0) / 1e9:,.1f} GB are free. {remedy}"
        )


def _free() -> float:
    """Return the bytes left under the tightest limit: machine, container, process or user."""
    import psutil

    used = psutil.Process().memory_info()
    rooms = [float(psutil.virtual_memory().available)]
    rooms += [limit - used.rss for limit in cgroup_limits()]
    if sys.platform == "linux":
        import resource

        for kind, held in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                rooms.append(limit - held)
    if text := os.environ.get(LIMIT_VARIABLE):
        try:
            rooms.append(float(text) * 1e9 - used.rss)
        except ValueError:
            raise SolverError(
                f"{LIMIT_VARIABLE} is {text!r}. Set it to a number, such as 8."
            ) from None
    return min(rooms)


def cgroup_limits(
    mount: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> list[int]:
    """Return the memory limits of the process's control group (v1 or v2) and its ancestors."""
    groups = {Path()}
    limits = []
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(name.lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        for file in (
            mount / group / "memory.max",
            mount / "memory" / group / "memory.limit_in_bytes",
        ):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return limits
