"""What all plots share."""

import functools
import importlib
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from matchwright.solvers.errors import SpecError
from matchwright.solvers.files import replacing

_PLAIN = ("Regular", "Book", "Normal", "Medium", "W3")


def axes(ax: Any, height: float = 4.0, panels: int = 1) -> Any:
    """Return `ax` or, if it is None, new axes that pyplot can show."""
    if ax is not None:
        return ax
    return _panels(importlib.import_module("matplotlib.pyplot").figure, height, panels)


def detached(height: float = 4.0, panels: int = 1) -> Any:
    """Return axes that are only to be saved, and so need no display."""
    return _panels(importlib.import_module("matplotlib.figure").Figure, height, panels)


def _panels(figure: Any, height: float, count: int) -> Any:
    made = figure(figsize=(6.4 + 1.2 * (count - 1), height), layout="constrained")
    panels = made.subplots(1, count, sharey=True)
    for ax in np.ravel(panels):
        ax.spines[["top", "right"]].set_visible(False)
    return panels


def literal(text: object, most: int = 60) -> str:
    """Return a user's text as a short label, with dollar signs that are not read as mathematics."""
    label = re.sub(r"[\x00-\x1f]", " ", str(text))
    if any(unicodedata.east_asian_width(letter) in "WF" for letter in label):
        most //= 2
    if len(label) > most:
        label = f"{label[: most // 2]}\N{HORIZONTAL ELLIPSIS}{label[1 - most // 2 :]}"
    return label.replace("$", r"\$")


def legible(ax: Any) -> None:
    """Add installed fonts to a figure's labels, for letters that matplotlib's own font lacks."""
    texts = ax.figure.findobj(importlib.import_module("matplotlib.text").Text)
    letters = {letter for text in texts for letter in text.get_text() if not letter.isascii()}
    if letters and (others := _fonts_for(frozenset(letters))):
        for text in texts:
            text.set_fontfamily([*text.get_fontfamily(), *others])


@functools.lru_cache(maxsize=64)
def _fonts_for(letters: frozenset[str]) -> tuple[str, ...]:
    """Return the names of installed fonts that have the letters which the default font lacks."""
    fonts = importlib.import_module("matplotlib.font_manager")

    def lacking(font: Any, wanted: frozenset[str]) -> frozenset[str]:
        return frozenset(letter for letter in wanted if not font.get_char_index(ord(letter)))

    missing = lacking(fonts.get_font(fonts.findfont(fonts.FontProperties())), letters)
    names = []
    # The system is asked, since matplotlib's list misses fonts installed after its first run.
    for path in sorted(fonts.findSystemFonts()) if missing else ():
        try:
            font = fonts.get_font(path)
            if font.style_name in _PLAIN and (rest := lacking(font, missing)) != missing:
                fonts.fontManager.addfont(path)
                missing = rest
                names.append(font.family_name)
        except (OSError, RuntimeError):  # not a font that matplotlib can draw
            continue
        if not missing:
            break
    return tuple(names)


def figure_kind(path: str | os.PathLike[str]) -> str:
    """Return the image format that a path's suffix names, which must be one that can be drawn."""
    if (kind := Path(path).suffix[1:].lower()) not in ("png", "pdf", "svg"):
        raise SpecError(f"Cannot draw {path}. End the name in .png, .pdf or .svg.")
    return kind


def save_figure(ax: Any, path: str | os.PathLike[str]) -> None:
    with replacing(path) as file:
        ax.figure.savefig(file, format=figure_kind(path), dpi=200)
