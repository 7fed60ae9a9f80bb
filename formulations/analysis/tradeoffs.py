"""What balance costs in sample size.

The marginal cost of a constraint is its shadow price in the linear relaxation. By the envelope
theorem, that is the derivative of the Lagrangian in the tolerance, at the optimal solution and
multipliers.
"""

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
from matchwright.formulations.analysis.loosening import ConstraintPart, parts_of, with_parts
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
    """Estimate how many pairs each constraint of a `Cardinality` design costs.

    Parameters
    ----------
    design : Formulation
        A design that seeks the largest sample, at one level.
    study : Study
        The study to match.

    Returns
    -------
    pandas.DataFrame
        A row for each constraint and column, the costliest first. `gain_if_dropped` is how far the
        upper bound on the sample rises without it. `gain_per_step` is the approximate gain from
        raising its `argument` from `value` by `step`; it is missing if the design is not linear.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> design = mw.Cardinality([mw.MeanBalance(["age", "race"], tol=0.05)])
    >>> mw.constraint_costs(design, study).index[0]
    'MeanBalance(race)'
    """
    model = described(design, study)[1].applied()
    parts = parts_of(design)
    if model.within is not None or largest(model) is None:
        raise SpecError("constraint_costs takes a Cardinality. For other designs, use frontier.")
    level = model.level

    def bound(kept: list[ConstraintPart]) -> float:
        run = Run(anytime=False)
        plan = with_parts(design, kept).plan(level, run)
        search = plan.start(plan.candidates())
        search.improve(0, run)
        return search.upper

    whole = bound(parts)
    slopes = _slopes(model, parts)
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


def _slopes(model: Model, parts: list[ConstraintPart]) -> dict[ConstraintPart, float]:
    """Return how far the relaxation's optimum rises for one step of each part's tolerance.

    The result is empty if the design is not one linear program on the units.
    """
    linear = all(isinstance(rows, Rows) for part in parts for rows in _requirements(model, part))
    if not linear or ruled(model).forbids:
        return {}
    # A tolerance of exactly 0 would be written with other rows than one just above it.
    positive = {part: part.at(max(part.value, 1e-9)) if part.knob else part for part in parts}
    blocks = {part: _requirements(model, positive[part]) for part in parts}
    solution = Run().solve_relaxation(_relaxation(model, blocks.values()))
    if solution.x is None or solution.duals is None:
        return {}
    x, multipliers = solution.x, solution.duals
    binding = np.abs(multipliers) > 1e-9

    def lagrangian(changed: dict[ConstraintPart, list[Any]]) -> float:
        program = _relaxation(model, (blocks | changed).values())
        limits = np.where(multipliers > 0, program.row_upper, program.row_lower)
        return float(multipliers[binding] @ (limits - program.matrix @ x)[binding])

    base = lagrangian({})
    slopes = {}
    for part in parts:
        if part.knob:
            nudged = part.at(positive[part].value + 1e-3 * part.step)
            gain = lagrangian({part: _requirements(model, nudged)}) - base
            slopes[part] = round(max(1e3 * gain, 0.0), 4)
    return slopes


def _requirements(model: Model, part: ConstraintPart) -> list[Any]:
    """Return the side constraints that one part adds to the model. Linear ones are `Rows`."""
    alone = model.blank()
    alone.apply(part.constraint)
    return [*alone.requirements, *(as_rows(model, own) for own in alone.inequalities)]


def _relaxation(model: Model, blocks: Iterable[list[Rows]]) -> LinearProgram:
    """Return the linear program for the largest sample under these side constraints."""
    from matchwright.solvers.selection.problem import Selection

    level = model.level
    rows = stack([own for block in blocks for own in block], len(level))
    rows.step = np.zeros_like(rows.step)  # limits that are rounded to whole counts have no slope
    program = Selection.of(level.treated, level.strata(model.exact), model.ratio, [rows]).program()
    upper = program.upper.copy()
    upper[np.flatnonzero(~eligible(model.constraints, level))] = 0
    return program.replace(upper=upper)


def frontier(
    design: Formulation, study: Study, tolerances: Iterable[float] = _TOLERANCES, **options: Any
) -> pd.DataFrame:
    """Trace the trade-off between balance and sample size, by solving at several tolerances.

    Parameters
    ----------
    design : Formulation
        A design with at least one `MeanBalance`, whose tolerance is in SDs.
    study : Study
        The study to match.
    tolerances : iterable of float
        The standardized differences to try. Each replaces `tol` in every `MeanBalance`.
    **options
        Passed to `solve`, such as `time_limit`.

    Returns
    -------
    pandas.DataFrame
        A row for each tolerance, with `tol`, `status`, `n_treated`, `n_control`, `objective` and
        `bound`.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> table = mw.frontier(mw.Cardinality([mw.MeanBalance("race")]), study, [0.05, 0.2])
    >>> table["n_treated"].is_monotonic_increasing
    True
    """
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
    """Plot the number of matched treated units against the balance tolerance.

    Parameters
    ----------
    table : pandas.DataFrame
        A result of `frontier`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(table, pd.DataFrame) or not {"tol", "n_treated"} <= set(table.columns):
        raise SpecError("plot_frontier takes the frame from frontier(design, study).")
    ax = axes(ax)
    ax.plot(table["tol"], table["n_treated"], marker="o")
    ax.set(xlabel="Tolerance, in SDs", ylabel="Treated units matched", xlim=(0, None))
    ax.yaxis.get_major_locator().set_params(integer=True)
    return ax
