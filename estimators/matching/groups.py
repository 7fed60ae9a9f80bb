"""Two of several groups, as a match of their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.solvers.errors import SpecError, listing, suggest


def two_groups(match: Match, between: Any) -> Match:
    """Return the match of the two groups named in `between`, or `match` if it has only two.

    Every two groups are corrected to the same covariate means, so that their effects add up.
    """
    level, inside = match.study.level(), anatomy(match)
    if not level.groups:
        if between is not None:
            raise SpecError("between is for a study with groups. Leave it out.")
        return match
    a, b = _positions(level.groups, between)
    target = _pooled_target(match) if inside.record.target is None else inside.record.target
    target = target | {"contrast": f"{level.groups[a]!r} against {level.groups[b]!r}"}
    record = replace(inside.record, estimand="ATE", target=target)
    two = Match(*inside.between(a, b), record, match.formulation)
    anatomy(two).keep_weights_of(inside)
    return two


def _positions(groups: Sequence[Any], names: Any) -> list[int]:
    """Return the positions of two named groups. The names 1, 1.0 and "1" are the same."""
    if not isinstance(names, tuple | list) or len(names) != 2 or str(names[0]) == str(names[1]):
        raise SpecError(f"Name two of the groups {listing(groups)} with between=(a, b).")
    known = [_as_text(group) for group in groups]
    for name in names:
        if _as_text(name) not in known:
            raise SpecError(f"between: there is no group {name!r}. {suggest(name, known)}")
    return [known.index(_as_text(name)) for name in names]


def _as_text(group: Any) -> str:
    return str(group).removesuffix(".0")


def _pooled_target(match: Match) -> dict[str, Any]:
    """Return the covariate means of the matched units of all groups together, as a target."""
    level, inside = match.study.level(), anatomy(match)
    items = inside.layers[0].items
    weights = inside.final_weights(level)[items]
    # The columns of a match made elsewhere are not known to be covariates.
    columns = inside.covariates(level) if inside.record.sets_column is None else ()
    means = {
        name: (level.variables(name)[1][:, items] @ weights / weights.sum()).tolist()
        for name in columns
    }
    return {"whose": "groups", "means": means}
