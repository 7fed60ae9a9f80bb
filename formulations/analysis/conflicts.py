"""Which constraints make a design infeasible, and the smallest changes that allow a match.

The conflict is an irreducible infeasible subset, found by the deletion filter: each constraint is
dropped in turn, and stays out if the rest still have no match. The least tolerance that allows a
match is then found by bisection.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from matchwright.engine.arguments import number
from matchwright.engine.data.study import Study
from matchwright.engine.solve import solve
from matchwright.formulations.analysis.loosening import ConstraintPart, parts_of, with_parts
from matchwright.formulations.formulation import Formulation
from matchwright.solvers.errors import InfeasibleError, SolverError
from matchwright.solvers.outcome import Outcome, Status, solved, unknown

_WIDEST = 4.0**12
"""A search for a tolerance gives up at this multiple of its first step."""
_PRECISION = 0.01
"""The relative precision of the tolerance that is found."""
_COLUMNS = ["constraint", "argument", "value", "needed"]
ConstraintParts = list[ConstraintPart]


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """The result of `explain`.

    Attributes
    ----------
    reason : str
        The finding, in a sentence.
    conflict : list of str
        Constraints that cannot hold together, although any smaller set of them can.
    remedies : pandas.DataFrame
        Changes that each allow a match: the `argument` of `constraint` is raised from `value` to
        `needed`. Where `needed` is missing, the constraint must be dropped.
    design : Formulation or None
        A design that has a match: the one with the first remedy, if any was needed.
    """

    reason: str
    conflict: list[str]
    remedies: pd.DataFrame
    design: Formulation | None

    def __repr__(self) -> str:
        lines = [self.reason, *(f"  {name}" for name in self.conflict)]
        if len(self.remedies):
            lines.append("Any one of these changes allows a match:")
        for row in self.remedies.itertuples():
            change = (
                "drop it"
                if pd.isna(row.needed)
                else f"{row.argument} {row.needed:g}, from {row.value:g}"
            )
            lines.append(f"  {row.constraint}: {change}")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class _Remedy:
    """A row of `Explanation.remedies`, and the design's constraints after that change."""

    parts: ConstraintParts
    constraint: str
    argument: str | None = None
    value: float | None = None
    needed: float | None = None


class _Variants:
    """Solves the design with other constraints, and counts the solves that run out of time."""

    def __init__(self, design: Formulation, study: Study, time_limit: float) -> None:
        self._design = design
        self._study = study
        self._time_limit = time_limit
        self.undecided = 0

    def attempt(self, parts: ConstraintParts) -> Outcome[Formulation]:
        """Return the design with these constraints, if it has any match at all."""
        variant = with_parts(self._design, parts)
        try:
            solve(variant, self._study, gap=1e9, time_limit=self._time_limit, progress=False)
        except InfeasibleError as error:
            return Outcome(Status.INFEASIBLE, reason=str(error))
        except SolverError:
            self.undecided += 1
            return unknown()
        return solved(variant)


def explain(design: Formulation, study: Study, *, time_limit: float = 10) -> Explanation:
    """Find which constraints leave a design without a match, and how little would allow one.

    Parameters
    ----------
    design : Formulation
        The design for which `solve` raised `InfeasibleError`.
    study : Study
        The study to match.
    time_limit : float
        The seconds allowed for each of the many variants of the design that are solved.

    Returns
    -------
    Explanation
        Print it for a summary. `conflict` lists constraints that cannot hold together, `remedies`
        lists changes that each allow a match, and `design` has the first of them applied.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> distance = mw.Mahalanobis(["age", "educ", "re75"])
    >>> why = mw.explain(mw.OptimalMatch(distance, [mw.Exact("race")]), study)
    >>> why.conflict
    ['Exact(race)']
    """
    parts = parts_of(design)
    variants = _Variants(design, study, number("time_limit", time_limit, strict=True))
    no_remedies = pd.DataFrame(columns=_COLUMNS)
    as_given = variants.attempt(parts)
    if as_given.is_solved:
        return Explanation("The design has a match.", [], no_remedies, design)
    if not as_given.is_infeasible:
        raise SolverError("The design was neither solved nor ruled out. Set a longer time_limit.")
    unconstrained = variants.attempt([])
    if unconstrained.is_infeasible:
        reason = f"There is no match even without constraints. {unconstrained.reason}"
        return Explanation(reason, [], no_remedies, None)

    conflict = _irreducible_conflict(variants, parts)
    candidates = [_loosen_one(variants, parts, part) for part in conflict]
    candidates.append(_loosen_all(variants, parts))
    remedies = [remedy for remedy in candidates if remedy is not None]
    rows = [[getattr(remedy, name) for name in _COLUMNS] for remedy in remedies]
    return Explanation(
        reason=_reason(conflict, variants.undecided),
        conflict=[str(part) for part in conflict],
        remedies=pd.DataFrame(rows, columns=_COLUMNS),
        design=with_parts(design, remedies[0].parts) if remedies else None,
    )


def _irreducible_conflict(variants: _Variants, parts: ConstraintParts) -> ConstraintParts:
    conflict = parts
    for part in parts:
        rest = [other for other in conflict if other is not part]
        if variants.attempt(rest).is_infeasible:
            conflict = rest
    return conflict


def _loosen_one(
    variants: _Variants, parts: ConstraintParts, part: ConstraintPart
) -> _Remedy | None:
    """Return the least change to `part` alone that allows a match, if there is such a change."""
    without = [other for other in parts if other is not part]
    if not variants.attempt(without).is_solved:
        return None
    if not part.knob:
        return _Remedy(without, str(part))

    def loosened(value: float) -> ConstraintParts:
        return [part.at(value) if other is part else other for other in parts]

    needed = _least(part, lambda value: variants.attempt(loosened(value)).is_solved)
    changed = without if needed is None else loosened(needed)
    return _Remedy(changed, str(part), part.knob, part.value, needed)


def _loosen_all(variants: _Variants, parts: ConstraintParts) -> _Remedy | None:
    """Return the least common factor on all tolerances that allows a match, if there is one."""
    if len([part for part in parts if part.knob]) < 2:
        return None

    def scaled(factor: float) -> ConstraintParts:
        # No factor would loosen a tolerance of 0, so that grows by steps instead.
        return [
            part.at(max(part.value * factor, part.step * (factor - 1))) if part.knob else part
            for part in parts
        ]

    factor = _search(1.0, 0.25, lambda factor: variants.attempt(scaled(factor)).is_solved)
    if factor is None:
        return None
    return _Remedy(scaled(factor), "every tolerance, slack and width", "times", 1.0, factor)


def _reason(conflict: ConstraintParts, undecided: int) -> str:
    if len(conflict) > 1:
        reason = "These constraints cannot hold together:"
    else:
        reason = "This constraint cannot hold:"
    if undecided:
        return f"{undecided} variants ran out of time, so less may be enough. {reason}"
    return reason


def _least(part: ConstraintPart, works: Callable[[float], bool]) -> float | None:
    """Return the least value of the part's argument that `works`. A slack is made rounder."""
    found = _search(part.value, part.value or part.step, works)
    if found is None or part.knob != "slack":
        return found
    return next(
        (v for v in (math.floor(found), round(found, 1)) if v > part.value and works(v)), found
    )


def _search(low: float, step: float, works: Callable[[float], bool]) -> float | None:
    """Return the least value above `low` that works, rounded up to three digits, if any does."""
    stride = step
    while not works(low + stride):
        if (stride := 4 * stride) > _WIDEST * step:
            return None
    low, high = low + (stride / 4 if stride > step else 0), low + stride
    while high - low > _PRECISION * max(high, step / 100):
        middle = (low + high) / 2
        low, high = (low, middle) if works(middle) else (middle, high)
    digits = 2 - math.floor(math.log10(high))
    return round(math.ceil(high * 10**digits - 1e-9) / 10**digits, digits)
