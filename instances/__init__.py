"""Stored problems, and the benchmark that runs solvers on them."""

from matchwright.instances.benchmark.plots import plot_gaps, plot_profile
from matchwright.instances.benchmark.results import read_results
from matchwright.instances.benchmark.runner import bench
from matchwright.instances.catalog import load, names, table

__all__ = ["bench", "load", "names", "plot_gaps", "plot_profile", "read_results", "table"]
