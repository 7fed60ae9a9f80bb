"""What all plots share."""

from typing import Any

from matchwright.engine.extras import optional


def axes(ax: Any, height: float = 4.0) -> Any:
    """`ax`, or else new matplotlib axes."""
    if ax is None:
        pyplot = optional("matplotlib.pyplot")
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax
