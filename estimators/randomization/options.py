"""The options that all the randomization functions share. `randomization_test` documents them."""

from dataclasses import dataclass
from typing import TypedDict

from matchwright.engine.arguments import Columns


class RandomizationKeywords(TypedDict, total=False):
    """The options as keyword arguments, for type checkers and the command line."""

    scores: str | None
    weights: str
    adjust: Columns | bool | None
    method: str
    draws: int
    seed: int
    missing: str
    trim: float


@dataclass(frozen=True, eq=False)
class RandomizationOptions:
    """The options as the user gave them, with their defaults. `Statistic` validates them."""

    scores: str | None = None
    weights: str = "equal"
    adjust: Columns | bool | None = None
    method: str = "auto"
    draws: int = 10_000
    seed: int = 0
    missing: str = "error"
    trim: float = 3
