"""A design's constraints one column at a time, and the design with some of them changed."""

from collections.abc import Mapping
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

from matchwright.engine.protocols import Constraint, Formulation
from matchwright.formulations.closeness import Caliper
from matchwright.formulations.counts import Exact, FineBalance, StrengthK
from matchwright.formulations.ks_balance import KSBalance
from matchwright.formulations.mean_balance import MeanBalance
from matchwright.formulations.multilevel import Multilevel
from matchwright.solvers.errors import SpecError

_KNOBS: dict[type, str] = {
    MeanBalance: "tol",
    KSBalance: "tol",
    FineBalance: "slack",
    StrengthK: "slack",
    Caliper: "width",
}


@dataclass(frozen=True, eq=False)
class Part:
    """One constraint, at the place `path` of a design."""

    path: tuple[str, ...]
    constraint: Any

    @property
    def knob(self) -> str | None:
        """The argument that loosens it."""
        return _KNOBS.get(type(self.constraint))

    @property
    def value(self) -> float:
        return getattr(self.constraint, self.knob or "")

    @property
    def step(self) -> float:
        """A small change of the knob: one unit of slack, or a hundredth."""
        return 1 if self.knob == "slack" else 0.01

    def at(self, value: float) -> "Part":
        return Part(self.path, replace(self.constraint, **{self.knob or "": value}))

    def __str__(self) -> str:
        place = "".join(f"{name}: " for name in self.path)
        return f"{place}{type(self.constraint).__name__}({', '.join(self.constraint.covariates)})"


def parts_of(design: Formulation, path: tuple[str, ...] = ()) -> list[Part]:
    if isinstance(design, Multilevel):
        return [
            p
            for name in ("units", "clusters")
            for p in parts_of(getattr(design, name), (*path, name))
        ]
    if (
        not isinstance(design, Formulation)
        or not is_dataclass(design)
        or not hasattr(design, "constraints")
    ):
        raise SpecError(f"Expected a design with constraints, not {type(design).__name__}.")
    return [Part(path, one) for rule in design.constraints for one in _by_column(rule)]


def _by_column(rule: Any) -> list[Constraint]:
    if type(rule) not in (MeanBalance, KSBalance, FineBalance, Exact):
        return [rule]
    pieces = []
    for column in rule.covariates:
        changes: dict[str, Any] = {"columns": column}
        if isinstance(getattr(rule, "tol", None), Mapping):
            changes["tol"] = rule.tol[column]
        if isinstance(getattr(rule, "target", None), Mapping):
            # A key that is no column is a category's, and belongs to the longest name before it.
            changes["target"] = {
                key: value
                for key, value in rule.target.items()
                if column
                == max((c for c in rule.covariates if key.startswith(c)), key=len, default=column)
            }
        pieces.append(replace(rule, **changes))
    return pieces


def with_parts(design: Any, parts: list[Part], path: tuple[str, ...] = ()) -> Any:
    """The design with `parts` for its constraints."""
    if isinstance(design, Multilevel):
        return replace(
            design,
            **{n: with_parts(getattr(design, n), parts, (*path, n)) for n in ("units", "clusters")},
        )
    return replace(design, constraints=[part.constraint for part in parts if part.path == path])
