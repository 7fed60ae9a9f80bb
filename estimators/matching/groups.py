"""Two of several groups, as a match of their own."""

from dataclasses import replace
from typing import Any

from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.solvers.errors import SpecError, listing, suggest


def two_groups(match: Match, names: Any) -> Match:
    """Every two are corrected to the same means, so that the effects add up."""
    level, inside = match.study.level(), anatomy(match)
    if not level.groups:
        if names is not None:
            raise SpecError("between is for a study with groups. Leave it out.")
        return match
    if not isinstance(names, tuple | list) or len(names) != 2 or str(names[0]) == str(names[1]):
        raise SpecError(f"Name two of the groups {listing(level.groups)} with between=(a, b).")
    known = [str(group).removesuffix(".0") for group in level.groups]
    for name in names:
        if str(name).removesuffix(".0") not in known:
            raise SpecError(f"between: there is no group {name!r}. {suggest(name, known)}")
    a, b = (known.index(str(name).removesuffix(".0")) for name in names)
    items, target = inside.layers[0].items, inside.record.target
    if target is None:
        shares = inside.final_weights(level)[items]
        # The columns of a match made elsewhere are not known to be covariates.
        columns = inside.covariates(level) if inside.record.sets_column is None else ()
        means = {
            c: (level.variables(c)[1][:, items] @ shares / shares.sum()).tolist() for c in columns
        }
        target = {"whose": "groups", "means": means}
    target = target | {"contrast": f"{level.groups[a]!r} against {level.groups[b]!r}"}
    record = replace(inside.record, estimand="ATE", target=target)
    two = Match(*inside.between(a, b), record, match.formulation)
    anatomy(two).keep_weights_of(inside)
    return two
