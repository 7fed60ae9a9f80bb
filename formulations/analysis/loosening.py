"""A design's constraints one column at a time, and the design with some of them changed."""

from dataclasses import dataclass, replace
from typing import Any

from matchwright.formulations.formulation import Formulation
from matchwright.solvers.errors import SpecError


@dataclass(frozen=True, eq=False)
class Part:
    """One constraint, at the place `path` of a design."""

    path: tuple[str, ...]
    constraint: Any

    @property
    def knob(self) -> str | None:
        """The argument that loosens it."""
        return self.constraint.knob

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
        columns = self.constraint.covariates or self.constraint.identifiers
        return f"{place}{type(self.constraint).__name__}({', '.join(columns)})"


def parts_of(design: Formulation, path: tuple[str, ...] = ()) -> list[Part]:
    if not isinstance(design, Formulation):
        raise SpecError(f"Expected a design with constraints, not {type(design).__name__}.")
    inner = [
        p for name, own in design.inner_designs().items() for p in parts_of(own, (*path, name))
    ]
    return inner + [
        Part(path, one) for rule in design.listed_constraints for one in rule.by_column()
    ]


def with_parts(design: Any, parts: list[Part], path: tuple[str, ...] = ()) -> Any:
    """The design with `parts` for its constraints."""
    if levels := design.inner_designs():
        inner = {name: with_parts(own, parts, (*path, name)) for name, own in levels.items()}
        design = replace(design, **inner)
    own = [part.constraint for part in parts if part.path == path]
    return design.with_constraints(own) if design.listed_constraints else design
