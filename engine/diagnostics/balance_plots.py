"""The love plot, and distributions before and after matching."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from matchwright.engine.data.level import Level
from matchwright.engine.diagnostics.balance import FEW_VALUES, sides
from matchwright.engine.diagnostics.plotting import axes, legible, literal
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError

_MOST_ROWS = 80
_GREY = "#8a8a8a"
_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


class _Bars(NamedTuple):
    """The categories of a bar chart, with a row of `indicators` for each of the `ticks`."""

    title: str
    ticks: list[str]
    indicators: np.ndarray


def love_height(table: pd.DataFrame) -> float:
    """Return the height, in inches, of the love plot of a balance table."""
    return 1.3 + 0.23 * min(len(table), _MOST_ROWS)


def love_plot(table: pd.DataFrame, threshold: float | None, ax: Any) -> Any:
    """Draw a balance table's standardized differences before and after, and return the axes."""
    if table.empty:
        raise SpecError("This match has no covariates of its own. Name the columns to plot.")
    label = "Standardized mean difference"
    if table.columns.str.startswith("mean_").sum() > 4:
        label = "Largest standardized difference between two groups"
    if len(table) > _MOST_ROWS:
        label += f" (the worst {_MOST_ROWS} of {len(table):,} after matching)"
        table = table.loc[table["smd_after"].abs().nlargest(_MOST_ROWS).index]
    table = table.iloc[np.argsort(table["smd_before"].abs().to_numpy(), kind="stable")]
    ax = axes(ax, love_height(table))
    rows = np.arange(len(table))
    ax.axvline(0, color="black", linewidth=0.8)
    for line in (-threshold, threshold) if threshold else ():
        ax.axvline(line, color=_GREY, linestyle="--", linewidth=0.8)
    ax.plot(
        table["smd_before"],
        rows,
        "o",
        color=_GREY,
        markerfacecolor="white",
        label="Before matching",
    )
    ax.plot(table["smd_after"], rows, "o", color=_COLOURS[1], label="After matching")
    ax.set_yticks(rows, [literal(name, 40) for name in table.index])
    ax.set(xlabel=label, ylim=(-0.7, len(table) - 0.3))
    ax.grid(axis="y", color="#eeeeee")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    legible(ax)
    return ax


def distribution_plot(
    level: Level, column: str, weights: tuple[Floats, Floats], panels: Any
) -> Any:
    """Draw a column in each group, before and after matching, and return the two axes.

    Categories, and numbers with few values, get bars. Other numbers get histograms on common bins.
    """
    bars = _bars(level, column)
    panels = axes(panels, 2.7, 2)
    for ax, title, own in zip(panels, ("Before matching", "After matching"), weights, strict=True):
        shares = [
            (literal(name, 20) if level.groups else name.title(), own * side / (own * side).sum())
            for name, side in sides(level).items()
        ]
        if bars is None:
            _draw_histograms(ax, level.numbers(column), shares)
        else:
            _draw_bars(ax, bars, shares)
        ax.set(title=title, xlabel=literal(column if bars is None else bars.title, 45))
    panels[0].set_ylabel("Share of the group")
    panels[1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    legible(panels[0])
    return panels


def _bars(level: Level, column: str) -> _Bars | None:
    """Return the categories to draw as bars, or None if the column needs a histogram."""
    if level.is_text(column):
        names, matrix = level.variables(column)
        common = np.sort(np.argsort(-matrix.sum(axis=1), kind="stable")[:FEW_VALUES])
        title = column
        if len(names) > FEW_VALUES:
            title += f" (the {FEW_VALUES} commonest of {len(names):,})"
        return _Bars(title, [names[k][len(column) + 1 :] for k in common], matrix[common])
    values = level.numbers(column)
    distinct = np.unique(values)
    if len(distinct) > FEW_VALUES // 2:
        return None
    return _Bars(column, [f"{value:.4g}" for value in distinct], values == distinct[:, None])


def _draw_bars(ax: Any, bars: _Bars, groups: list[tuple[str, Floats]]) -> None:
    width = 0.8 / len(groups)
    for k, (name, shares) in enumerate(groups):
        positions = np.arange(len(bars.ticks)) + width * (k + 0.5) - 0.4
        colour = _COLOURS[k % len(_COLOURS)]
        ax.bar(positions, bars.indicators @ shares, width, color=colour, label=name)
    crowded = sum(map(len, bars.ticks)) > 24
    labels = [literal(tick, 16) for tick in bars.ticks]
    ax.set_xticks(range(len(labels)), labels, rotation=90 if crowded else 0)


def _draw_histograms(ax: Any, values: Floats, groups: list[tuple[str, Floats]]) -> None:
    bins = _bins(np.unique(values), len(values))
    for k, (name, shares) in enumerate(groups):
        style = {"linewidth": 1.5} if k else {"fill": True, "alpha": 0.4}
        heights = np.histogram(values, bins, weights=shares)[0]
        ax.stairs(heights, bins, color=_COLOURS[k % len(_COLOURS)], label=name, **style)


def _bins(distinct: Floats, count: int) -> Floats:
    """Return the edges of a histogram's bins.

    Whole numbers get bins of whole width, or the bars would alternate between high and low.
    """
    width = np.ptp(distinct) / np.clip(np.sqrt(count), 8, 24)
    low = distinct[0]
    if (distinct == np.rint(distinct)).all():
        width = np.ceil(width)
        low -= 0.5
    return low + width * np.arange((distinct[-1] - low) // width + 2)
