"""Who is in the match, and how alike its groups are."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from matchwright.engine.data.level import Level
from matchwright.solvers.arrays import Bools, Floats, Ints

SD_WORDS = {
    "pooled": "the root of the two groups' mean variance, in the whole study before matching",
    "treated": "the SD of all treated, before matching",
    "raw": "1: differences are in the covariates' own units",
}
FEW_VALUES = 20
"""A variable with more distinct values than this is treated as continuous."""


def balance_table(
    level: Level, columns: Sequence[str], before: Floats, after: Floats, scale: str
) -> pd.DataFrame:
    """Return the table of `Match.balance`, with a row for each variable of the columns.

    `before` and `after` are the items' weights. After matching, an unmatched item weighs 0.
    """
    rows = {}
    groups = sides(level)
    shares = [[w * side / (w * side).sum() for side in groups.values()] for w in (before, after)]
    for column in columns:
        labels, matrix = level.variables(column)
        for label, values, sd in zip(labels, matrix, level.sd(column, scale), strict=True):
            codes = np.unique(values, return_inverse=True)[1]
            both = [_compare(values, codes, own, sd) for own in shares]
            rows[label] = [*np.array(both).T.ravel(), sd]
        if level.is_text(column):
            # Each category's row shows the total variation distance of the whole column.
            distances = [
                max(np.abs(matrix @ (a - b)).sum() / 2 for a, b in itertools.combinations(own, 2))
                for own in shares
            ]
            for label in labels:
                rows[label][-3:-1] = distances
    statistics = ("smd", *(f"mean_{name}" for name in groups), "variance_ratio", "ks", "tv")
    headings = [f"{name}_{when}" for name in statistics for when in ("before", "after")]
    index = pd.Index(list(rows), name="covariate")
    table = pd.DataFrame(list(rows.values()), index=index, columns=[*headings, "sd"], dtype=float)
    table.attrs["sd"] = SD_WORDS[scale].replace("two ", "") if level.groups else SD_WORDS[scale]
    return table


def sides(level: Level) -> dict[str, Bools]:
    """Return which items are in each group, by the group's name."""
    if not level.groups:
        return {"treated": level.treated, "control": ~level.treated}
    return {str(name): level.arms == k for k, name in enumerate(level.groups)}


def _compare(values: Floats, codes: Ints, shares: list[Floats], sd: float) -> list[float]:
    """Return one variable's SMD, group means, variance ratio, KS distance and TV distance.

    `codes` rank its distinct values, and `shares` are each group's weights, which add up to 1.
    Among several groups, each statistic is that of the two groups which differ most on it.
    """
    # Measuring from a member's own value gives a constant group a variance of exactly 0.
    origins = [values[np.argmax(share)] for share in shares]
    means = [o + share @ (values - o) for o, share in zip(origins, shares, strict=True)]
    several = len(shares) > 2
    histograms = [np.bincount(codes, share) for share in shares]
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = [
            share @ (values - mean) ** 2 / (1 - share @ share)
            for share, mean in zip(shares, means, strict=True)
        ]
        gap = np.ptp(means) if several else means[0] - means[1]
        smd = gap / sd if gap else 0.0
        ratio = max(variances) / min(variances) if several else variances[0] / variances[1]
    ks = np.ptp(np.cumsum(histograms, axis=1), axis=0).max()
    if len(histograms[0]) > FEW_VALUES:
        # For a continuous variable, the total variation distance is that between deciles.
        counts = np.bincount(codes)
        histograms = [
            np.bincount(10 * (np.cumsum(counts) - counts) // len(codes), s) for s in histograms
        ]
    tv = max(np.abs(a - b).sum() / 2 for a, b in itertools.combinations(histograms, 2))
    return [smd, *means, ratio, ks, tv]


def has_few_categories(level: Level, name: str) -> bool:
    """Return whether a column has few enough categories, or whole numbers, to tabulate."""
    matrix = level.variables(name)[1]
    if level.is_text(name):
        return len(matrix) <= 2 * FEW_VALUES and bool(np.isin(matrix, (0, 1)).all())
    whole = level.is_number(name) and bool((matrix == np.rint(matrix)).all())
    return whole and len(np.unique(matrix[0])) <= FEW_VALUES // 2


def count_table(level: Level, columns: Sequence[str], weights: Floats) -> pd.DataFrame:
    """Return each group's count in each category of the columns, before and after matching."""
    tables = {}
    for column in columns:
        codes, labels = level.categories(column)
        counts = {
            f"{group}_{when}": np.bincount(codes[side & among], minlength=len(labels))
            for when, among in (("before", True), ("after", weights > 0))
            for group, side in sides(level).items()
        }
        tables[column] = pd.DataFrame(counts, labels.astype(object))
    if not tables:
        return pd.DataFrame(columns=[f"{g}_{w}" for w in ("before", "after") for g in sides(level)])
    return pd.concat(tables, names=["covariate", "category"])


def size_rows(
    level: Level, weights: Floats, people: Ints | None
) -> dict[tuple[str, str], list[float]]:
    """Return, for each group, its size, its matched and unmatched, and Kish's effective size.

    Rows that are copies of one person, according to `people`, count once.
    """
    rows = {}
    for group, side in sides(level).items():
        own = weights[side]
        if people is not None and level.subject is None:  # a panel is counted in rows
            totals = np.bincount(people[side][own > 0], own[own > 0])
            own = np.r_[totals[totals > 0], own[own == 0]]
        matched = int((own > 0).sum())
        rows[level.name, group] = [
            len(own),
            matched,
            len(own) - matched,
            own.sum() ** 2 / (own @ own),
        ]
    return rows


def left_out_table(level: Level, columns: Sequence[str], weights: Floats) -> pd.DataFrame:
    """Return each group's unweighted means among its matched and its unmatched; NaN if none."""
    variables = {k: v for column in columns for k, v in zip(*level.variables(column), strict=True)}
    frame = pd.DataFrame(variables, index=range(len(level)))
    means = {
        f"{group}_{fate}": frame[side & among].mean()
        for group, side in sides(level).items()
        for fate, among in (("matched", weights > 0), ("unmatched", weights == 0))
    }
    return pd.DataFrame(means).rename_axis("covariate")
