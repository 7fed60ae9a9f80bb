"""A match in a terminal and in a notebook. `Match` calls on this, so it is not imported here."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.data.level import Level
from matchwright.engine.diagnostics.balance import sides, size_rows
from matchwright.engine.execution.progress import certificate
from matchwright.engine.match.anatomy import anatomy
from matchwright.solvers.arrays import dot


def brief(table: pd.DataFrame) -> pd.DataFrame:
    """The main columns of a balance table."""
    means = [name for name in table if name.startswith("mean_") and name.endswith("_after")]
    return table[["smd_before", "smd_after", *means, "ks_after"]]


def design_balance(match: Any) -> dict[Level, pd.DataFrame]:
    """For each level with covariates, its balance under the weights that the design uses."""
    found = {}
    for level in anatomy(match).levels():
        weights = (
            anatomy(match).record.weights[level.depth] if anatomy(match).record.weights else {}
        )
        tables = []
        for name in anatomy(match).covariates(level) if level.has_treatment else ():
            table = match.balance(name, level.name, weights=weights.get(name))
            tables.append(
                table.rename(lambda row: f"{row}, weighted") if name in weights else table
            )
        if tables:
            table = pd.concat(tables)
            found[level] = table[~table.index.duplicated()]
    return found


def _differences(match: Any, level: Level) -> pd.Series:
    """The |SMD| of `design_balance` after matching, without the sorting that the rest needs."""
    inside, found = anatomy(match), {}
    named = inside.record.weights[level.depth] if inside.record.weights else {}
    shares = {}
    for name in inside.covariates(level):
        if (column := named.get(name)) not in shares:
            weights = inside.before_and_after(level, column)[1]
            shares[column] = [
                weights * side / weights[side].sum() for side in sides(level).values()
            ]
        for label, values, sd in zip(*level.variables(name), level.sd(name, "pooled"), strict=True):
            gap = np.ptp([dot(values - values[0], share) for share in shares[column]])
            label += ", weighted" * (name in named)
            found[label] = gap / sd if sd else np.inf if gap > 1e-9 * np.ptp(values) else 0.0
    return pd.Series(found, dtype=float).dropna()


def who_matched(match: Any, level: Level) -> str:
    layer = anatomy(match).layers[level.depth]
    if not level.has_treatment:
        pairs = f", in {len(layer.treated):,} pairs" * bool(len(layer.treated))
        return f"{len(layer.items):,} of {len(level):,}{pairs}"
    weights = np.bincount(layer.items, minlength=len(level)).astype(np.float64)
    rows = size_rows(level, weights, anatomy(match).people(level))
    names = sides(level) if level.groups else ("treated", "controls")
    if level.subject is not None:
        names = ("who start treatment", "rows at risk as controls")
    return ", ".join(
        f"{row[1]:,} of {row[0]:,} {name}" for row, name in zip(rows.values(), names, strict=True)
    )


def as_text(match: Any) -> str:
    lines = [f"Match: {match.status}, {certificate(match.objective, match.bound)}"]
    for level in anatomy(match).levels():
        line = who_matched(match, level)
        if match.solver and level.has_treatment and len(smd := _differences(match, level)):
            line += f"; worst |SMD| {smd.max():.3f} ({smd.idxmax()})"
        lines.append(f"  {level.noun}: {line}")
    if match.imbalance is not None:
        lines.append(f"  imbalance by level: {', '.join(f'{v:g}' for v in match.imbalance)}")
    if match.solver is not None:
        lines.append(f"  solved by {match.solver} in {match.seconds:.2f} s")
    if match.study.treatment is None:
        lines.append("  not randomized yet: 'treated' and 'control' only name a pair's two sides")
    return "\n".join([*lines, *(f"  note: {note}" for note in match.notes)])


def as_html(match: Any) -> str:
    tables = (
        brief(table).rename_axis(level.noun).to_html(float_format="{:z.3f}".format, max_rows=30)
        for level, table in (design_balance(match) if match.solver else {}).items()
    )
    return f"<pre>{escape(as_text(match))}</pre>{''.join(tables)}"
