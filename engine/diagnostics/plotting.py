"""What all plots share."""

import importlib
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from matchwright.solvers.errors import SpecError
from matchwright.solvers.files import replacing


def axes(ax: Any, height: float = 4.0, panels: int = 1) -> Any:
    """`ax`, or else new axes that pyplot can show."""
    return (
        _panels(importlib.import_module("matplotlib.pyplot").figure, height, panels)
        if ax is None
        else ax
    )


def detached(height: float = 4.0, panels: int = 1) -> Any:
    """Axes that are only to be saved, and need no display."""
    return _panels(importlib.import_module("matplotlib.figure").Figure, height, panels)


def _panels(figure: Any, height: float, count: int) -> Any:
    made = figure(figsize=(6.4 + 1.2 * (count - 1), height), layout="constrained")
    panels = made.subplots(1, count, sharey=True)
    for ax in np.ravel(panels):
        ax.spines[["top", "right"]].set_visible(False)
    return panels


def literal(text: object, most: int = 60) -> str:
    """A user's text as a label: matplotlib would read dollar signs as mathematics."""
    label = re.sub(r"[\x00-\x1f]", " ", str(text))
    if len(label) > most:
        label = f"{label[: most // 2]}\N{HORIZONTAL ELLIPSIS}{label[1 - most // 2 :]}"
    return label.replace("$", r"\$")


def figure_kind(path: str | os.PathLike[str]) -> str:
    if (kind := Path(path).suffix[1:].lower()) not in ("png", "pdf", "svg"):
        raise SpecError(f"Cannot draw {path}. End the name in .png, .pdf or .svg.")
    return kind


def save_figure(ax: Any, path: str | os.PathLike[str]) -> None:
    with replacing(path) as file:
        ax.figure.savefig(file, format=figure_kind(path), dpi=200)
