"""People who are in several sets of a match made elsewhere."""

import numpy as np
import pandas as pd

from matchwright.engine.data.columns import as_codes, column
from matchwright.engine.data.level import Level
from matchwright.solvers.arrays import Ints

# Columns that matching software adds, which differ between one person's rows.
_ADDED = ("weights", "weight", "distance")
# Repeats are suspect if they are this share of a group, and this many times as common as by chance.
_LEAST_SHARE, _BEYOND_CHANCE = 0.03, 5
# Fewer kinds of row than this are the values of an outcome, not people.
_LEAST_KINDS = 5


def people(level: Level, units: Ints, name: str) -> Ints:
    """A code for each item of `level`, the same for its copies; -1 where it is unmatched."""
    codes = as_codes(column(level.table(units), name, "unit column"))[0]
    found = np.full(len(level), len(codes))
    np.minimum.at(found, level.owner[units], codes)
    return np.where(found < len(codes), found, -1)


def repeats_note(level: Level, units: Ints, names: list[str], labels: Ints) -> list[str]:
    """A warning if one group's items recur far more often than items agree across the groups.

    Items are compared on the columns `names` of their `units`. `labels` are their sets.
    """
    rows, owner = level.table(units)[names], level.owner[units]

    def telling(name: object, values: pd.Series) -> bool:
        codes, sets = pd.factorize(values)[0], labels[owner]
        of_set = len(np.unique(codes * len(level) + sets)) == len(np.unique(sets))
        return name not in _ADDED and not of_set and not values.is_unique

    rows = rows.apply(lambda values: values.astype(str) if values.dtype == object else values)
    if not (kept := [name for name, values in rows.items() if telling(name, values)]):
        return []
    hashes = np.zeros(len(level), np.uint64)
    np.add.at(hashes, owner, pd.util.hash_pandas_object(rows[kept], index=False).to_numpy())
    items = np.unique(owner)
    kinds, treated = pd.factorize(hashes[items])[0], level.arms[items] > 0
    once = np.unique((kinds * len(level) + labels[items]) * 2 + treated, return_index=True)[1]
    kinds, treated = kinds[once], treated[once]  # a person is in a set only once
    counts = [np.bincount(kinds, side) for side in (treated, ~treated)]
    chance = (counts[0] @ counts[1] + 1) / (counts[0].sum() * counts[1].sum())
    for group, own in zip(("treated", "control"), counts, strict=True):
        n, copies = own.sum(), int(own.sum() - np.count_nonzero(own))
        many = copies >= max(3, _LEAST_SHARE * n) and kinds.max() >= len(kinds) / 5
        if (
            many
            and n - copies >= _LEAST_KINDS
            and own @ (own - 1) / (n * (n - 1)) > _BEYOND_CHANCE * chance
        ):
            return [
                f"{copies:,} {group} {'clusters' if level.depth else 'rows'} look like repeats of "
                "others. If one person is in several sets, name the column that identifies people "
                "with unit=; until then each row counts as a person, and intervals are too short."
            ]
    return []
