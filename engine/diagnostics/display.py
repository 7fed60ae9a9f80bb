"""How a match is shown in a terminal and in a notebook. `Match` imports this module."""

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
    """Return the main columns of a balance table."""
    means = [name for name in table if name.startswith("mean_") and name.endswith("_after")]
    return table[["smd_before", "smd_after", *means, "ks_after"]]


def design_balance(match: Any) -> dict[Level, pd.DataFrame]:
    """Return the balance table of each level with covariates, under the design's own weights."""
    found = {}
    for level in anatomy(match).levels():
        names = anatomy(match).covariates(level)
        if not level.has_treatment or not names:
            continue
        weights = _design_weights(match, level)
        tables = []
        for name in names:
            table = match.balance(name, level.name, weights=weights.get(name))
            if name in weights:
                table = table.rename(lambda row: f"{row}, weighted")
            tables.append(table)
        table = pd.concat(tables)
        found[level] = table[~table.index.duplicated()]
    return found


def _design_weights(match: Any, level: Level) -> dict[str, str]:
    """Return the name of the weights for each column that the design balanced under weights."""
    by_level = anatomy(match).record.weights
    return by_level[level.depth] if by_level else {}


def _differences(match: Any, level: Level) -> pd.Series:
    """Return the absolute standardized differences of `design_balance` after matching.

    This is much quicker than the whole table, whose other statistics need each variable sorted.
    """
    inside = anatomy(match)
    named = _design_weights(match, level)
    found = {}
    shares = {}
    for name in inside.covariates(level):
        if (column := named.get(name)) not in shares:
            weights = inside.before_and_after(level, column)[1]
            shares[column] = [
                weights * side / weights[side].sum() for side in sides(level).values()
            ]
        for label, values, sd in zip(*level.variables(name), level.sd(name, "pooled"), strict=True):
            gap = np.ptp([dot(values - values[0], share) for share in shares[column]])
            if name in named:
                label += ", weighted"
            if sd:
                found[label] = gap / sd
            else:
                found[label] = np.inf if gap > 1e-9 * np.ptp(values) else 0.0
    return pd.Series(found, dtype=float).dropna()


def who_matched(match: Any, level: Level) -> str:
    """Return a text such as "185 of 185 treated, 185 of 429 controls"."""
    layer = anatomy(match).layers[level.depth]
    if not level.has_treatment:
        text = f"{len(layer.items):,} of {len(level):,}"
        return f"{text}, in {len(layer.treated):,} pairs" if len(layer.treated) else text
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
