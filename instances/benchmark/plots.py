"""Plots of benchmark results."""

from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import number
from matchwright.engine.diagnostics.plotting import axes, legible, literal
from matchwright.engine.execution.progress import relative_gap
from matchwright.solvers.errors import DataError, SpecError, suggest


def _entrants(results: pd.DataFrame) -> pd.DataFrame:
    rows = results[results["status"] != "baseline"]
    if not rows["checked"].any():
        raise DataError("No run found a match, so there is nothing to plot. See the messages.")
    return rows.assign(label=rows["solver"] + np.where(rows["mode"] == "alone", " alone", ""))


def plot_profile(results: pd.DataFrame, tolerance: float = 0.001, ax: Any = None) -> Any:
    """For each solver, the share of problems solved within a factor of the fastest one's time.

    A problem is an instance and a seed. It is solved by a checked match within `tolerance` of the
    best that any run found.
    """
    rows = _entrants(results)
    good = rows["checked"] & (rows["status"] != "wrong")
    value = (rows["objective"] * np.where(rows["sense"] == "max", 1, -1)).where(good)
    best = value.groupby(rows["instance"]).transform("max")
    solved = value >= best - (number("tolerance", tolerance) + 1e-9) * best.abs()
    seconds = rows["seconds"].where(solved, np.inf).clip(lower=1e-4)
    times = (
        seconds.groupby([rows["instance"], rows["seed"], rows["label"]])
        .min()
        .unstack(fill_value=np.inf)
    )
    ratios = times.div(times.min(axis=1), axis=0).fillna(np.inf)
    ax, end = axes(ax), 2 * ratios[np.isfinite(ratios)].max(axis=None)
    for k, (label, own) in enumerate(ratios.items()):
        steps = np.r_[1, np.sort(own[np.isfinite(own)]), end]
        shares = (own.to_numpy() <= steps[:, None]).mean(axis=1)
        ax.step(
            steps,
            shares,
            where="post",
            label=literal(label),
            linestyle=("-", "--", "-.", ":")[k % 4],
        )
    ax.set(
        xscale="log",
        xlabel="Time, as a multiple of the fastest",
        ylabel="Share solved",
        ylim=(-0.02, 1.02),
    )
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    legible(ax)
    return ax


def plot_gaps(results: pd.DataFrame, instance: str, ax: Any = None) -> Any:
    """Each run's gap against time. A run with no bound of its own is held to the best of others."""
    if instance not in set(results["instance"]):
        raise SpecError(
            f"No results are for {instance!r}. {suggest(instance, set(results['instance']))}"
        )
    rows = _entrants(results[results["instance"] == instance]).query("checked")
    tightest = rows["bound"].min() if rows["sense"].iloc[0] == "max" else rows["bound"].max()
    ax = axes(ax)
    for colour, (label, runs) in enumerate(rows.groupby("label", sort=False)):
        for k, row in enumerate(runs.itertuples()):
            states = [*row.trace, (row.seconds, row.objective, row.bound)]
            gaps = [
                relative_gap(value, tightest if pd.isna(bound) else bound)
                for _, value, bound in states
            ]
            ax.step(
                [max(state[0], 1e-4) for state in states], 100 * np.array(gaps), "o-", where="post",
                color=f"C{colour}", markevery=[-1], clip_on=False,
                label=None if k else literal(label),
            )  # fmt: skip
    ax.set_yscale("symlog", linthresh=0.01)
    top = max(3 * ax.get_ylim()[1], 0.1)
    ax.set(xscale="log", xlabel="Seconds", ylabel="Gap, %", title=literal(instance), ylim=(0, top))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    legible(ax)
    return ax
