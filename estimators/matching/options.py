"""The checked arguments of `matching_effect`."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class EffectOptions:
    outcome: str
    model: Any
    """The argument `outcome_model`."""
    covariates: tuple[str, ...]
    """The covariates that the user named. If there are none, the design's are used."""
    scale: str
    """The argument `contrast`."""
    variance: str
    """"sets" for a match without replacement, and otherwise the method that was chosen."""
    n_boot: int
    seed: int
    select: bool
    box_cox: bool
    small_sample: bool
    level: float

    @property
    def is_auto(self) -> bool:
        return isinstance(self.model, str) and self.model == "auto"

    @property
    def regresses(self) -> bool:
        """Whether a regression is fitted. The bootstrap needs residuals even with no correction."""
        return self.model is not None or self.variance in ("cluster", "unit")
