"""Plots of benchmark results."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import number
from matchwright.engine.diagnostics.plotting import axes, legible, literal
from matchwright.engine.execution.progress import relative_gap
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import DataError, SpecError, suggest

_LINE_STYLES = ("-", "--", "-.", ":")
_LEAST_SECONDS = 1e-4  # a logarithmic axis cannot show a time of 0


def plot_profile(results: pd.DataFrame, tolerance: float = 0.001, ax: Any = None) -> Any:
    """Plot a performance profile: the share of problems that each solver solves, against time.

    A problem is an instance with a seed. Time is measured as a multiple of the time that the
    fastest solver took on the same problem.

    Parameters
    ----------
    results : pandas.DataFrame
        The rows that `bench` or `read_results` returned.
    tolerance : float
        A problem counts as solved by a checked match whose objective is within this relative
        distance of the best that any run found on the instance.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ratios = _time_ratios(_labelled_runs(results), number("tolerance", tolerance))
    right_edge = 2 * ratios[np.isfinite(ratios)].max(axis=None)
    ax = axes(ax)
    for (label, own), style in zip(ratios.items(), itertools.cycle(_LINE_STYLES)):
        steps = np.r_[1, np.sort(own[np.isfinite(own)]), right_edge]
        shares = (own.to_numpy() <= steps[:, None]).mean(axis=1)
        ax.step(steps, shares, where="post", label=literal(label), linestyle=style)
    ax.set(
        xscale="log",
        xlabel="Time, as a multiple of the fastest",
        ylabel="Share solved",
        ylim=(-0.02, 1.02),
    )
    return _with_legend(ax)


def plot_gaps(results: pd.DataFrame, instance: str, ax: Any = None) -> Any:
    """Plot the optimality gap of each run on one instance against time.

    Where a run has no bound of its own, its gap is measured to the tightest bound of any run.

    Parameters
    ----------
    results : pandas.DataFrame
        The rows that `bench` or `read_results` returned.
    instance : str
        The name of the instance.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if instance not in set(results["instance"]):
        raise SpecError(
            f"No results are for {instance!r}. {suggest(instance, set(results['instance']))}"
        )
    rows = _labelled_runs(results[results["instance"] == instance]).query("checked")
    tightest = rows["bound"].min() if rows["sense"].iloc[0] == "max" else rows["bound"].max()
    ax = axes(ax)
    for colour, (label, runs) in enumerate(rows.groupby("label", sort=False)):
        style = {"where": "post", "color": f"C{colour}", "markevery": [-1], "clip_on": False}
        for k, run in enumerate(runs.itertuples()):
            seconds, gaps = _gap_history(run, tightest)
            ax.step(seconds, 100 * gaps, "o-", label=literal(label) if k == 0 else None, **style)
    ax.set_yscale("symlog", linthresh=0.01)
    top = max(3 * ax.get_ylim()[1], 0.1)
    ax.set(xscale="log", xlabel="Seconds", ylabel="Gap, %", title=literal(instance), ylim=(0, top))
    ax.yaxis.set_major_formatter("{x:g}")
    return _with_legend(ax)


def _labelled_runs(results: pd.DataFrame) -> pd.DataFrame:
    """Return the runs that looked for a match, with a `label` for each solver and mode."""
    rows = results[results["status"] != "baseline"]
    if not rows["checked"].any():
        raise DataError("No run found a match, so there is nothing to plot. See the messages.")
    return rows.assign(label=rows["solver"] + np.where(rows["mode"] == "alone", " alone", ""))


def _time_ratios(rows: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    """Return each time over the fastest, by problem and label. It is infinite where unsolved."""
    valid = rows["checked"] & (rows["status"] != "wrong")
    value = (rows["objective"] * np.where(rows["sense"] == "max", 1, -1)).where(valid)
    best = value.groupby(rows["instance"]).transform("max")
    solved = value >= best - (tolerance + 1e-9) * best.abs()
    seconds = rows["seconds"].where(solved, np.inf).clip(lower=_LEAST_SECONDS)
    by_run = seconds.groupby([rows["instance"], rows["seed"], rows["label"]])
    times = by_run.min().unstack(fill_value=np.inf)
    return times.div(times.min(axis=1), axis=0).fillna(np.inf)


def _gap_history(run: Any, fallback_bound: float) -> tuple[Floats, Floats]:
    """Return the times at which a run improved or ended, and its relative gap at each."""
    states = [*run.trace, (run.seconds, run.objective, run.bound)]
    seconds = [max(elapsed, _LEAST_SECONDS) for elapsed, _, _ in states]
    gaps = [
        relative_gap(objective, fallback_bound if pd.isna(bound) else bound)
        for _, objective, bound in states
    ]
    return np.array(seconds), np.array(gaps)


def _with_legend(ax: Any) -> Any:
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    legible(ax)
    return ax
