"""Matched sets: reading them from a column, and the labels and weights that they give."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from matchwright.engine.data.columns import as_codes
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Layers, Matched, Shared
from matchwright.solvers.arrays import Bools, Floats, Ints, groups
from matchwright.solvers.errors import DataError, listing

ESTIMANDS = ("ATT", "ATC", "ATE")


def labels_and_weights(level: Level, layers: Layers, estimand: str = "ATT") -> tuple[Ints, Floats]:
    """Return each item's set (-1 for none) and matching weight (0 if unmatched).

    Items that are matched but not paired take both from their cluster. A match with replacement has
    no sets. Sampling weights play no part here.
    """
    matched = layers[level.depth]
    items = matched.items
    labels = np.full(len(level), -1)
    weights = np.zeros(len(level))
    if isinstance(matched, Shared):
        weights[items] = _averaging_one(np.add(*matched.roles()), level.treated[items])
    elif len(matched.treated):
        labels[items] = sets = matched.sets()
        if level.groups:
            weights[items] = _among_groups(sets, level.arms[items])
        else:
            weights[items] = _within_sets(sets, np.isin(items, matched.treated), estimand)
    elif level.above is not None and level.above.depth < len(layers):
        outer_labels, outer_weights = labels_and_weights(level.above, layers, estimand)
        labels[items] = outer_labels[level.parent[items]]
        weights[items] = outer_weights[level.parent[items]]
    else:
        weights[items] = 1.0
    return labels, weights


def _within_sets(sets: Ints, treated: Bools, estimand: str) -> Floats:
    """Return weights under which each side of a set stands for the set's members of interest.

    For the ATT those are its treated: in a set of one treated item and four controls, the controls
    weigh 1/4 each, before each group's weights are scaled to average 1.
    """
    of_interest = np.where(treated, estimand != "ATC", estimand != "ATT")
    sides = 2 * sets + treated
    return _averaging_one(np.bincount(sets, of_interest)[sets] / np.bincount(sides)[sides], treated)


def _averaging_one(weights: Floats, treated: Bools) -> Floats:
    return weights / np.where(treated, weights[treated].mean(), weights[~treated].mean())


def _among_groups(sets: Ints, arms: Ints) -> Floats:
    """Return weights under which each group's members in a set stand for the whole set."""
    cells = sets * (arms.max() + 1) + arms
    weights = np.bincount(sets)[sets] / np.bincount(cells)[cells]
    return weights * np.bincount(arms)[arms] / np.bincount(arms, weights)[arms]


def whole_clusters(level: Level, top: Matched) -> Layers:
    """Return the layers of a match of whole clusters: all their members, unpaired, then `top`."""
    layers = [top]
    while level.below is not None:
        level = level.below
        layers.insert(0, Matched.unpaired(np.flatnonzero(np.isin(level.parent, layers[0].items))))
    return tuple(layers)


def read_sets(level: Level, column: pd.Series) -> tuple[Layers, list[str]]:
    """Return the match that a column of set labels describes, and notes on the sets left out."""
    if level.groups and level.depth:
        raise DataError(
            "Among several groups, only sets of units can be read. Leave cluster= out of the study."
        )
    column = column.iloc[level.rows]
    known = column.notna().to_numpy()
    codes, labels = as_codes(column[known])
    units = np.flatnonzero(known)
    sets = np.full(len(level), -1)
    sets[level.owner[units]] = codes
    if len(split := np.unique(level.owner[units][sets[level.owner[units]] != codes])):
        raise DataError(
            f"Column {column.name!r} varies within the clusters {listing(level.ids[split])}."
            " It must label sets of clusters; for sets of units, leave cluster= out of the study."
        )
    complete = _complete_sets(level, sets, len(labels))
    whom = "a member of every group" if level.groups else "both a treated and a control member"
    if not complete.any():
        raise DataError(f"No set in column {column.name!r} has {whom}.")
    members = np.flatnonzero((sets >= 0) & complete[sets])
    treated, controls = pairs_in_sets(members, sets[members], level.arms[members] > 0)
    notes = []
    if len(lopsided := np.setdiff1d(codes, sets[treated])):
        lacking = "a member of some group" if level.groups else "a treated or a control member"
        notes.append(
            f"Left out for lack of {lacking}: {len(lopsided):,} set(s) of "
            f"{column.name!r}, {listing(labels[lopsided].tolist(), 20)}, with the {level.noun} "
            f"{listing(level.ids[np.isin(sets, lopsided)].tolist(), 20)}."
        )
    top = Matched.of_pairs(treated, controls)
    if level.depth == 0:
        return (top,), notes
    # A unit with no label is unmatched, even within a matched cluster.
    everyone, *above = whole_clusters(level, top)
    return (Matched.unpaired(everyone.items[known[everyone.items]]), *above), notes


def _complete_sets(level: Level, sets: Ints, count: int) -> Bools:
    """Return which of the `count` sets have a member of every group. Set -1 is no set."""
    present = np.zeros((count, max(len(level.groups), 2)), dtype=bool)
    present[sets[sets >= 0], level.arms[sets >= 0]] = True
    return np.asarray(present.all(axis=1))


def pairs_in_sets(items: Ints, sets: Ints, treated: Bools) -> tuple[Ints, Ints]:
    """Return the two ends of every pair of a treated item and a control that share a set."""
    members = pd.DataFrame({"item": items, "set": sets})
    pairs = members[treated].merge(members[~treated], on="set")
    return pairs["item_x"].to_numpy(), pairs["item_y"].to_numpy()


def pair_labels(level: Level, top: Matched) -> Ints:
    """Return the number of each item's pair in `top`, or -1 if it is in none."""
    labels = np.full(len(level), -1)
    labels[top.treated] = labels[top.control] = np.arange(len(top.treated))
    return labels


def by_cluster_pair(level: Level, layers: Layers) -> list[tuple[Ints, Layers]]:
    """Return, for each pair of clusters, its members in the level below and their match."""
    top = layers[-1]
    pair_of = pair_labels(level, top)
    count = len(top.treated)
    inner = level
    split: list[list[Matched]] = []  # for each inner level, each pair's part of the match
    for layer in reversed(layers[:-1]):
        assert inner.below is not None
        inner = inner.below
        pair_of = pair_of[inner.parent]
        items, pairs = (groups(pair_of[own], count) for own in (layer.items, layer.treated))
        split.insert(0, [layer.where(*at) for at in zip(items, pairs, strict=True)])
    return [
        (np.sort(np.r_[level.children[t], level.children[c]]), tuple(own[k] for own in split))
        for k, (t, c) in enumerate(zip(top.treated, top.control, strict=True))
    ]


def joined(within: Sequence[Layers], top: Matched) -> Layers:
    """Combine the matches within the pairs of `top`, and `top` itself, into one match."""
    return (*(Matched.union(layer) for layer in zip(*within, strict=True)), top)
