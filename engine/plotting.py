"""What all plots share."""

import os
from pathlib import Path
from typing import Any

from matchwright.engine.extras import optional
from matchwright.solvers.files import replacing


def axes(ax: Any, height: float = 4.0) -> Any:
    """`ax`, or else new matplotlib axes."""
    if ax is None:
        pyplot = optional("matplotlib.pyplot")
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """A user's text as a label: matplotlib would read dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def save_figure(ax: Any, path: str | os.PathLike[str]) -> None:
    """Write the figure in the format of the path's suffix, and close it."""
    with replacing(path) as file:
        ax.figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)
    optional("matplotlib.pyplot").close(ax.figure)
