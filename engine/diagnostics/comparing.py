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
    """Put several matches of one study side by side, to choose among designs.

    Parameters
    ----------
    matches : dict of Match, or list of Match
        The matches. A dict's keys name the columns of the result.
    columns : str or list of str, optional
        The covariates on which all matches are judged. By default they are those that any of the
        designs used, at each level where it did.

    Returns
    -------
    pandas.DataFrame
        A column for each match. The rows give its status, gap and seconds and then, for each level,
        the matched and effective sizes and the standardized mean differences (SMD).

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> distance = mw.Mahalanobis(["age", "educ", "re75"])
    >>> matches = {f"1:{k}": mw.solve(mw.OptimalMatch(distance, ratio=k), study) for k in (1, 2)}
    >>> mw.compare(matches).loc["unit: control matched"].to_dict()
    {'1:1': 185, '1:2': 370}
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
    used = _columns_by_level(matches.values(), columns)
    figures = {name: _figures(match, used) for name, match in matches.items()}
    rows = list(dict.fromkeys(row for column in figures.values() for row in column))
    return pd.DataFrame(figures, index=rows, dtype=object)


def _columns_by_level(
    matches: Iterable[Match], columns: Columns | None
) -> dict[str, dict[str, None]]:
    """Return, for each matched level's name, the ordered set of the columns to compare."""
    given = None if columns is None else column_names("columns", columns)
    used: dict[str, dict[str, None]] = {}
    for match in matches:
        for level in anatomy(match).levels():
            names = given or anatomy(match).covariates(level)
            used.setdefault(level.name, {}).update(dict.fromkeys(names))
    return used


def _figures(match: Match, used: dict[str, dict[str, None]]) -> dict[str, Any]:
    """Return one match's column of the comparison."""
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
