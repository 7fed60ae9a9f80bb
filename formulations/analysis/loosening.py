"""Taking a design's constraints apart by column, and rebuilding the design with some changed."""

from dataclasses import dataclass, replace
from typing import Any

from matchwright.formulations.formulation import Formulation
from matchwright.solvers.errors import SpecError


@dataclass(frozen=True, eq=False)
class ConstraintPart:
    """One constraint, on a single column if it can be split.

    `path` leads to the inner design that holds it, such as ("units",), and is empty at the top.
    """

    path: tuple[str, ...]
    constraint: Any

    @property
    def knob(self) -> str | None:
        """The name of the argument that loosens it, such as "tol", if it has one."""
        return self.constraint.knob

    @property
    def value(self) -> float:
        """The current value of that argument."""
        return getattr(self.constraint, self.knob or "")

    @property
    def step(self) -> float:
        """A small change of that argument: one unit of slack, or otherwise a hundredth."""
        return 1 if self.knob == "slack" else 0.01

    def at(self, value: float) -> "ConstraintPart":
        """Return a copy with that argument set to `value`."""
        return ConstraintPart(self.path, replace(self.constraint, **{self.knob or "": value}))

    def __str__(self) -> str:
        place = "".join(f"{name}: " for name in self.path)
        columns = self.constraint.covariates or self.constraint.identifiers
        return f"{place}{type(self.constraint).__name__}({', '.join(columns)})"


def parts_of(design: Formulation, path: tuple[str, ...] = ()) -> list[ConstraintPart]:
    """Return the constraints of a design and of its inner designs, split by column."""
    if not isinstance(design, Formulation):
        raise SpecError(f"Expected a design with constraints, not {type(design).__name__}.")
    inner = [
        p for name, own in design.inner_designs().items() for p in parts_of(own, (*path, name))
    ]
    return inner + [
        ConstraintPart(path, one) for rule in design.listed_constraints for one in rule.by_column()
    ]


def with_parts(design: Any, parts: list[ConstraintPart], path: tuple[str, ...] = ()) -> Any:
    """Return the design with `parts` in place of its constraints."""
    if levels := design.inner_designs():
        inner = {name: with_parts(own, parts, (*path, name)) for name, own in levels.items()}
        design = replace(design, **inner)
    own = [part.constraint for part in parts if part.path == path]
    return design.with_constraints(own) if design.listed_constraints else design
