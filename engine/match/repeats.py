"""People who are in several sets of a match made elsewhere."""

import numpy as np
import pandas as pd

from matchwright.engine.data.columns import as_codes, column
from matchwright.engine.data.level import Level
from matchwright.solvers.arrays import Ints

# Columns that matching software adds, which differ between one person's rows.
_ADDED = ("weights", "weight", "distance")
# Repeats are suspect if they are this share of a group, and this many times as common as by chance.
_LEAST_SHARE = 0.03
_BEYOND_CHANCE = 5
# Fewer kinds of row than this are the values of an outcome, not people.
_LEAST_KINDS = 5


def people(level: Level, units: Ints, name: str) -> Ints:
    """Return a code for each item of `level` that its copies share, or -1 if it is unmatched."""
    codes = as_codes(column(level.table(units), name, "unit column"))[0]
    found = np.full(len(level), len(codes))
    np.minimum.at(found, level.owner[units], codes)
    return np.where(found < len(codes), found, -1)


def repeats_note(level: Level, units: Ints, names: list[str], labels: Ints) -> list[str]:
    """Return a note if one group's items recur far more often than items agree across the groups.

    Items are compared on the columns `names` of the matched `units`. `labels` are the items' sets.
    """
    hashes = _hashes(level, units, names, labels)
    if hashes is None:
        return []
    items = np.unique(level.owner[units])
    kinds = pd.factorize(hashes[items])[0]
    treated = level.arms[items] > 0
    # A person is in a set only once, so equal items in one group of one set are not repeats.
    once = np.unique((kinds * len(level) + labels[items]) * 2 + treated, return_index=True)[1]
    kinds, treated = kinds[once], treated[once]
    if kinds.max() < len(kinds) / 5:  # The columns are too coarse to tell people apart.
        return []
    counts = [np.bincount(kinds, side) for side in (treated, ~treated)]
    chance = (counts[0] @ counts[1] + 1) / (counts[0].sum() * counts[1].sum())
    for group, own in zip(("treated", "control"), counts, strict=True):
        n = own.sum()
        copies = int(n - np.count_nonzero(own))
        if (
            copies >= max(3, _LEAST_SHARE * n)
            and n - copies >= _LEAST_KINDS
            and own @ (own - 1) / (n * (n - 1)) > _BEYOND_CHANCE * chance
        ):
            return [
                f"{copies:,} {group} {'clusters' if level.depth else 'rows'} look like repeats of "
                "others. If one person is in several sets, name the column that identifies people "
                "with unit=; until then each row counts as a person, and intervals are too short."
            ]
    return []


def _hashes(level: Level, units: Ints, names: list[str], labels: Ints) -> np.ndarray | None:
    """Return a hash of each item's values, or None if no column could show who is repeated."""
    rows = level.table(units)[names]
    owner = level.owner[units]
    sets = labels[owner]

    def describes_people(name: object, values: pd.Series) -> bool:
        codes = pd.factorize(values)[0]
        constant_in_sets = len(np.unique(codes * len(level) + sets)) == len(np.unique(sets))
        return name not in _ADDED and not constant_in_sets and not values.is_unique

    rows = rows.apply(lambda values: values.astype(str) if values.dtype == object else values)
    kept = [name for name, values in rows.items() if describes_people(name, values)]
    if not kept:
        return None
    hashes = np.zeros(len(level), np.uint64)
    np.add.at(hashes, owner, pd.util.hash_pandas_object(rows[kept], index=False).to_numpy())
    return hashes
