"""Timing, memory and the lines that report them."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def timed(function: Callable[[], T], repeats: int = 1) -> tuple[T, float]:
    """The result, and the median time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return result, statistics.median(times)


def peak_gb() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def report(name: str, value: float, least: float | None = None, most: float | None = None) -> None:
    line = f"  {name:<44}{value:>12,.{0 if float(value).is_integer() else 3}f}"
    if least is not None:
        line += f"   target >= {least:,g}: {'met' if value >= least else 'MISSED'}"
    if most is not None:
        line += f"   target <= {most:,g}: {'met' if value <= most else 'MISSED'}"
    print(line, flush=True)


def need(path: Path) -> Path:
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing; pass --data")
    return path
