"""Several matches of one study, side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from matchwright.engine.arguments import Columns, column_names
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.solvers.errors import DataError, SpecError


def compare(
    matches: Mapping[str, Match] | Iterable[Match], columns: Columns | None = None
) -> pd.DataFrame:
    """A column for each match: its sizes, its certificate, and each standardized difference.

    All are judged on `columns`, by default those that any of them used, at each level that they
    did.
    """
    if not isinstance(matches, Mapping):
        many = matches if isinstance(matches, Iterable) else [matches]
        matches = {f"match {k}": match for k, match in enumerate(many, 1)}
    if not matches or not all(isinstance(match, Match) for match in matches.values()):
        raise SpecError("compare takes a dict or a list of matches: compare({'name': match, ...}).")
    first = next(iter(matches.values())).study.level()
    for name, match in matches.items():
        units = match.study.level()
        if not units.ids.equals(first.ids) or (units.arms != first.arms).any():
            raise DataError(f"{name!r} is of another study, so its SDs differ. Compare within one.")
    used: dict[str, dict[str, None]] = {}
    for match in matches.values():
        for level in anatomy(match).levels():
            names = (
                anatomy(match).covariates(level)
                if columns is None
                else column_names("columns", columns)
            )
            used.setdefault(level.name, {}).update(dict.fromkeys(names))
    figures = {name: _figures(match, used) for name, match in matches.items()}
    rows = list(dict.fromkeys(row for column in figures.values() for row in column))
    return pd.DataFrame(figures, index=rows, dtype=object)


def _figures(match: Match, used: dict[str, dict[str, None]]) -> dict[str, Any]:
    figures = {name: getattr(match, name) for name in ("status", "gap", "seconds")}
    for level in anatomy(match).levels():
        for group, row in match.sizes().loc[level.name].iterrows():
            figures[f"{level.name}: {group} matched"] = int(row["matched"])
            figures[f"{level.name}: {group} effective"] = row["effective"]
        if used[level.name]:
            table = match.balance(used[level.name].keys(), level.name)
            smd = table["smd_after"].abs()
            figures[f"{level.name}: largest |SMD|"] = smd.max()
            figures[f"{level.name}: mean |SMD|"] = smd.mean()
            figures[f"{level.name}: |SMD| above 0.1"] = int((smd > 0.1 + 1e-9).sum())
            figures[f"{level.name}: largest TV"] = table["tv_after"].max()
            figures |= {f"{level.name}: SMD of {k}": v for k, v in table["smd_after"].items()}
    return figures
