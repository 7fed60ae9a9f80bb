"""Which constraints make a design infeasible, and the least that would mend it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pandas as pd

from matchwright.engine.arguments import number
from matchwright.engine.data.study import Study
from matchwright.engine.solve import solve
from matchwright.formulations.analysis.loosening import Part, parts_of, with_parts
from matchwright.formulations.formulation import Formulation
from matchwright.solvers.errors import InfeasibleError, SolverError

_WIDEST, _PRECISION = 4.0**12, 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """`conflict` cannot hold together, but any part of it can. Each row of `remedies` is a change
    that is enough alone, and `design` is one that has a match."""

    reason: str
    conflict: list[str]
    remedies: pd.DataFrame
    design: Formulation | None

    def __repr__(self) -> str:
        lines = [self.reason, *(f"  {name}" for name in self.conflict)]
        lines += ["Any one of these changes allows a match:"] * (len(self.remedies) > 0)
        for row in self.remedies.itertuples():
            change = (
                "drop it"
                if pd.isna(row.needed)
                else f"{row.argument} {row.needed:g}, from {row.value:g}"
            )
            lines.append(f"  {row.constraint}: {change}")
        return "\n".join(lines)


def explain(design: Formulation, study: Study, *, time_limit: float = 10) -> Explanation:
    """Why a design has no match. It solves many variants, each for up to `time_limit` seconds."""
    parts, unsettled = parts_of(design), []
    time_limit = number("time_limit", time_limit, strict=True)

    def works(kept: list[Part]) -> bool | InfeasibleError | None:
        try:
            solve(with_parts(design, kept), study, gap=1e9, time_limit=time_limit, progress=False)
        except InfeasibleError as error:
            return error
        except SolverError:
            unsettled.append(kept)
            return None
        return True

    columns = ["constraint", "argument", "value", "needed"]
    nothing = pd.DataFrame(columns=columns)
    if (verdict := works(parts)) is True:
        return Explanation("The design has a match.", [], nothing, design)
    if verdict is None:
        raise SolverError("The design was neither solved nor ruled out. Set a longer time_limit.")
    if isinstance(bare := works([]), InfeasibleError):
        return Explanation(f"There is no match even without constraints. {bare}", [], nothing, None)
    conflict = parts
    for part in parts:
        if isinstance(works(rest := [p for p in conflict if p is not part]), InfeasibleError):
            conflict = rest

    def swapped(old: Part, new: Part | None) -> list[Part]:
        return [q for p in parts if (q := new if p is old else p) is not None]

    def works_at(part: Part, value: float) -> bool:
        return works(swapped(part, part.at(value))) is True

    rows, mended = [], []
    for part in conflict:
        if works(swapped(part, None)) is True:
            needed = _least(part, partial(works_at, part)) if part.knob else None
            rows.append([str(part), part.knob, part.value if part.knob else None, needed])
            mended.append(swapped(part, None if needed is None else part.at(needed)))
    if len(knobs := [part for part in parts if part.knob]) > 1:

        def scaled(factor: float) -> list[Part]:
            return [
                p.at(max(p.value * factor, p.step * (factor - 1))) if p in knobs else p
                for p in parts
            ]

        if (factor := _search(1.0, 0.25, lambda f: works(scaled(f)) is True)) is not None:
            rows.append(["every tolerance, slack and width", "times", 1.0, factor])
            mended.append(scaled(factor))
    reason = (
        "These constraints cannot hold together:"
        if len(conflict) > 1
        else "This constraint cannot hold:"
    )
    if unsettled:
        reason = f"{len(unsettled)} variants ran out of time, so less may be enough. {reason}"
    best = with_parts(design, mended[0]) if mended else None
    return Explanation(reason, [*map(str, conflict)], pd.DataFrame(rows, columns=columns), best)


def _least(part: Part, works: Callable[[float], bool]) -> float | None:
    found = _search(part.value, part.value or part.step, works)
    if found is None or part.knob != "slack":
        return found
    return next(
        (v for v in (math.floor(found), round(found, 1)) if v > part.value and works(v)), found
    )


def _search(low: float, step: float, works: Callable[[float], bool]) -> float | None:
    """The least value above `low` that works, rounded up to three digits."""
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
