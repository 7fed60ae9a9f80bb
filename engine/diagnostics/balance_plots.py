"""The love plot, and distributions before and after matching."""

from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.data.level import Level
from matchwright.engine.diagnostics.balance import FEW_VALUES, sides
from matchwright.engine.diagnostics.plotting import axes, legible, literal
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError

_MOST_ROWS, _GREY = 80, "#8a8a8a"
_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


def love_height(table: pd.DataFrame) -> float:
    return 1.3 + 0.23 * min(len(table), _MOST_ROWS)


def love_plot(table: pd.DataFrame, threshold: float | None, ax: Any) -> Any:
    if table.empty:
        raise SpecError("This match has no covariates of its own. Name the columns to plot.")
    label = "Standardized mean difference"
    if table.columns.str.startswith("mean_").sum() > 4:
        label = "Largest standardized difference between two groups"
    if len(table) > _MOST_ROWS:
        label += f" (the worst {_MOST_ROWS} of {len(table):,} after matching)"
        table = table.loc[table["smd_after"].abs().nlargest(_MOST_ROWS).index]
    table = table.iloc[np.argsort(table["smd_before"].abs().to_numpy(), kind="stable")]
    ax, rows = axes(ax, love_height(table)), np.arange(len(table))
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
    """Bars for categories or a few values; otherwise histograms on common bins."""
    if level.is_text(column):
        names, matrix = level.variables(column)
        common = np.sort(np.argsort(-matrix.sum(axis=1), kind="stable")[:FEW_VALUES])
        ticks, matrix = [names[k][len(column) + 1 :] for k in common], matrix[common]
        column += f" (the {FEW_VALUES} commonest of {len(names):,})" * (len(names) > FEW_VALUES)
    elif len(distinct := np.unique(values := level.numbers(column))) <= FEW_VALUES // 2:
        ticks, matrix = [f"{value:.4g}" for value in distinct], values == distinct[:, None]
    else:
        ticks, bins = [], _bins(distinct, len(values))
    panels, groups = axes(panels, 2.7, 2), sides(level)
    width = 0.8 / len(groups)
    for ax, title, own in zip(panels, ("Before matching", "After matching"), weights, strict=True):
        for k, (name, side) in enumerate(groups.items()):
            group, colour = (
                literal(name, 20) if level.groups else name.title(),
                _COLOURS[k % len(_COLOURS)],
            )
            shares = own * side / (own * side).sum()
            if ticks:
                ax.bar(
                    np.arange(len(ticks)) + width * (k + 0.5) - 0.4,
                    matrix @ shares,
                    width,
                    color=colour,
                    label=group,
                )
            else:
                style = {"linewidth": 1.5} if k else {"fill": True, "alpha": 0.4}
                heights = np.histogram(values, bins, weights=shares)[0]
                ax.stairs(heights, bins, color=colour, label=group, **style)
        if ticks:
            crowded = sum(map(len, ticks)) > 24
            ax.set_xticks(
                range(len(ticks)), [literal(tick, 16) for tick in ticks], rotation=90 * crowded
            )
        ax.set(title=title, xlabel=literal(column, 45))
    panels[0].set_ylabel("Share of the group")
    panels[1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    legible(panels[0])
    return panels


def _bins(distinct: Floats, count: int) -> Floats:
    """Whole numbers get bins of whole width, which would otherwise alternate high and low."""
    width = np.ptp(distinct) / np.clip(np.sqrt(count), 8, 24)
    whole = (distinct == np.rint(distinct)).all()
    width, low = (np.ceil(width), distinct[0] - 0.5) if whole else (width, distinct[0])
    return low + width * np.arange((distinct[-1] - low) // width + 2)
