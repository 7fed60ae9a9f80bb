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
    """Each item's set (-1 for none) and matching weight (0 if unmatched).

    In a set, each group shares the count of the members whom `estimand` is about. The weights are
    then scaled to average 1 in each group. Items that are matched but not paired take both from
    their cluster. With replacement there are no sets. Sampling weights play no part here.
    """
    matched = layers[level.depth]
    labels, weights = np.full(len(level), -1), np.zeros(len(level))
    items = matched.items
    if isinstance(matched, Shared):
        own, treated = np.add(*matched.roles()), level.treated[items]
    elif len(matched.treated) and level.groups:
        labels[items] = sets = matched.sets()
        weights[items] = _among_groups(sets, level.arms[items])
        return labels, weights
    elif len(matched.treated):
        labels[items] = sets = matched.sets()
        treated = np.isin(items, matched.treated)
        focal = np.where(treated, estimand != "ATC", estimand != "ATT")
        sides = 2 * sets + treated
        own = np.bincount(sets, focal)[sets] / np.bincount(sides)[sides]
    elif level.above is not None and level.above.depth < len(layers):
        outer_labels, outer_weights = labels_and_weights(level.above, layers, estimand)
        labels[items] = outer_labels[level.parent[items]]
        weights[items] = outer_weights[level.parent[items]]
        return labels, weights
    else:
        weights[items] = 1.0
        return labels, weights
    weights[items] = own / np.where(treated, own[treated].mean(), own[~treated].mean())
    return labels, weights


def _among_groups(sets: Ints, arms: Ints) -> Floats:
    """Weights under which each group's members in a set stand for the whole set."""
    cells = sets * (arms.max() + 1) + arms
    weights = np.bincount(sets)[sets] / np.bincount(cells)[cells]
    return weights * np.bincount(arms)[arms] / np.bincount(arms, weights)[arms]


def whole_clusters(level: Level, top: Matched) -> Layers:
    """`top`, and beneath it every member of its clusters, unpaired."""
    layers = [top]
    while level.below is not None:
        level = level.below
        layers.insert(0, Matched.unpaired(np.flatnonzero(np.isin(level.parent, layers[0].items))))
    return tuple(layers)


def read_sets(level: Level, column: pd.Series) -> tuple[Layers, list[str]]:
    """The match that a column of set labels describes, and notes on the sets left out."""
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
    cases, controls = pairs_in_sets(members, sets[members], level.arms[members] > 0)
    notes = []
    if len(lopsided := np.setdiff1d(codes, sets[cases])):
        lacking = "a member of some group" if level.groups else "a treated or a control member"
        notes.append(
            f"Left out for lack of {lacking}: {len(lopsided):,} set(s) of "
            f"{column.name!r}, {listing(labels[lopsided].tolist(), 20)}, with the {level.noun} "
            f"{listing(level.ids[np.isin(sets, lopsided)].tolist(), 20)}."
        )
    top = Matched.of_pairs(cases, controls)
    if level.depth == 0:
        return (top,), notes
    # A unit with no label is unmatched, even within a matched cluster.
    everyone, *above = whole_clusters(level, top)
    return (Matched.unpaired(everyone.items[known[everyone.items]]), *above), notes


def _complete_sets(level: Level, sets: Ints, count: int) -> Bools:
    """Which of the `count` sets have a member of every group. Unlabelled items are in set -1."""
    present = np.zeros((count, max(len(level.groups), 2)), dtype=bool)
    present[sets[sets >= 0], level.arms[sets >= 0]] = True
    return np.asarray(present.all(axis=1))


def pairs_in_sets(items: Ints, sets: Ints, treated: Bools) -> tuple[Ints, Ints]:
    """The two ends of every pair of a treated item and a control that share a set."""
    members = pd.DataFrame({"item": items, "set": sets})
    pairs = members[treated].merge(members[~treated], on="set")
    return pairs["item_x"].to_numpy(), pairs["item_y"].to_numpy()


def pair_labels(level: Level, top: Matched) -> Ints:
    """Each item's pair in `top`; -1 for none."""
    labels = np.full(len(level), -1)
    labels[top.treated] = labels[top.control] = np.arange(len(top.treated))
    return labels


def by_cluster_pair(level: Level, layers: Layers) -> list[tuple[Ints, Layers]]:
    """For each pair of `level`, its members in the level below, and their match."""
    top, inner, split = layers[-1], level, list[list[Matched]]()
    pair_of, count = pair_labels(level, top), len(top.treated)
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
    """The matches within the pairs of `top`, and `top`, as one match."""
    return (*(Matched.union(layer) for layer in zip(*within, strict=True)), top)
