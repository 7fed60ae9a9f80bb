"""What balance costs in sample size."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import number
from matchwright.engine.data.study import Study
from matchwright.engine.diagnostics.plotting import axes
from matchwright.engine.model.eligibility import eligible
from matchwright.engine.model.model import Model
from matchwright.engine.model.values import ruled
from matchwright.engine.solve import described, solve
from matchwright.formulations.analysis.loosening import Part, parts_of, with_parts
from matchwright.formulations.constraints.mean_balance import MeanBalance
from matchwright.formulations.designs.cardinality import Cardinality
from matchwright.formulations.formulation import Formulation
from matchwright.formulations.lowering.patterns.largest import largest
from matchwright.formulations.lowering.patterns.rows import as_rows
from matchwright.solvers.errors import InfeasibleError, SolverError, SpecError
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import Rows, stack
from matchwright.solvers.run import Run

_TOLERANCES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25)


def constraint_costs(design: Formulation, study: Study) -> pd.DataFrame:
    """For each constraint and column of a largest sample, the pairs that it costs, dearest first.

    `gain_per_step` is the relaxation's slope, from its duals, for loosening `argument` by `step`.
    `gain_if_dropped` is how far the bound rises without the constraint.
    """
    model, parts = described(design, study)[1].applied(), parts_of(design)
    if model.within is not None or largest(model) is None:
        raise SpecError("constraint_costs takes a Cardinality. For other designs, use frontier.")
    level = model.level

    def bound(kept: list[Part]) -> float:
        run = Run(anytime=False)
        plan = with_parts(design, kept).plan(level, run)
        search = plan.start(plan.candidates())
        search.improve(0, run)
        return search.upper

    whole, slopes = bound(parts), _slopes(model, parts)
    rows = [
        {
            "constraint": str(part),
            "argument": part.knob,
            "value": part.value if part.knob else np.nan,
            "step": part.step if part.knob else np.nan,
            "gain_per_step": slopes.get(part, np.nan),
            "gain_if_dropped": max(bound([p for p in parts if p is not part]) - whole, 0),
        }
        for part in parts
    ]
    order = ["gain_if_dropped", "gain_per_step"]
    table = pd.DataFrame(rows, columns=["constraint", "argument", "value", "step", *order[::-1]])
    return table.sort_values(order, ascending=False).set_index("constraint")


def _slopes(model: Model, parts: list[Part]) -> dict[Part, float]:
    """Empty where the design is not one linear program on the units."""
    from matchwright.solvers.selection.problem import Selection

    level = model.level

    def compiled(part: Part) -> list[Any]:
        (alone := model.blank()).apply(part.constraint)
        return [*alone.requirements, *(as_rows(model, own) for own in alone.inequalities)]

    def program(blocks: list[Rows]) -> LinearProgram:
        plain = stack(blocks, len(level))
        plain.step = 0 * plain.step  # rounded ranges have no slope
        whole = Selection.of(
            level.treated, level.strata(model.exact), model.ratio, [plain]
        ).program()
        upper = whole.upper.copy()
        upper[np.flatnonzero(~eligible(model.constraints, level))] = 0
        return whole.replace(upper=upper)

    blocks = {part: compiled(part) for part in parts}
    linear = all(isinstance(rows, Rows) for own in blocks.values() for rows in own)
    if not linear or ruled(model).forbids:
        return {}

    def lagrangian(nudged: Part | None) -> float:
        own = [compiled(p.at(p.value + 1e-3 * p.step)) if p is nudged else blocks[p] for p in parts]
        model = program([rows for part in own for rows in part])
        limits = np.where(duals > 0, model.row_upper, model.row_lower)
        return float(duals[binding] @ (limits - model.matrix @ x)[binding])

    # A tolerance of exactly 0 would be written with other rows than one just above it.
    parts, originals = [p.at(max(p.value, 1e-9)) if p.knob else p for p in parts], parts
    blocks = {part: compiled(part) for part in parts}
    solution = Run().solve_relaxation(program([rows for own in blocks.values() for rows in own]))
    if solution.x is None or solution.duals is None:
        return {}
    x, duals = solution.x, solution.duals
    binding = np.abs(duals) > 1e-9
    base = lagrangian(None)
    return {
        original: round(max(1e3 * (lagrangian(part) - base), 0.0), 4)
        for original, part in zip(originals, parts, strict=True)
        if part.knob
    }


def frontier(
    design: Formulation, study: Study, tolerances: Iterable[float] = _TOLERANCES, **options: Any
) -> pd.DataFrame:
    """The match with each of `tolerances` in every `MeanBalance`; `options` go to `solve`."""
    parts = parts_of(design)
    means = [part for part in parts if isinstance(part.constraint, MeanBalance)]
    if not means or any(part.constraint.scale == "raw" for part in means):
        raise SpecError(
            "frontier varies the tolerance of MeanBalance, in SDs. Give the design one."
        )
    if isinstance(design, Cardinality) and design.distance is None:
        design = replace(design, pair=any(p.constraint.needs == "pairs" for p in parts))
    rows = []
    given = tolerances if isinstance(tolerances, Iterable) else [tolerances]
    for tol in sorted({number("tolerances", tol) for tol in given}):
        loosened = with_parts(design, [part.at(tol) if part in means else part for part in parts])
        try:
            match = solve(loosened, study, **options)
        except InfeasibleError:
            rows.append({"tol": tol, "status": "infeasible", "n_treated": 0, "n_control": 0})
        except SolverError:
            rows.append({"tol": tol, "status": "no match found"})
        else:
            figures = ("status", "n_treated", "n_control", "objective", "bound")
            rows.append({"tol": tol} | {name: getattr(match, name) for name in figures})
    return pd.DataFrame(
        rows, columns=["tol", "status", "n_treated", "n_control", "objective", "bound"]
    )


def plot_frontier(table: pd.DataFrame, ax: Any = None) -> Any:
    """Draw a `frontier`, and return the matplotlib axes."""
    if not isinstance(table, pd.DataFrame) or not {"tol", "n_treated"} <= set(table.columns):
        raise SpecError("plot_frontier takes the frame from frontier(design, study).")
    ax = axes(ax)
    ax.plot(table["tol"], table["n_treated"], marker="o")
    ax.set(xlabel="Tolerance, in SDs", ylabel="Treated units matched", xlim=(0, None))
    ax.yaxis.get_major_locator().set_params(integer=True)
    return ax
