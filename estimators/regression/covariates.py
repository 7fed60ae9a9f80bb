"""The design's covariates, as far as the matched data can support a regression on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.data.terms import source_columns
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import listing

# A regression takes this many independent units, or clusters, for each variable, and some to spare.
_PER_VARIABLE, _SPARE = 2, 3
# A column of categories is left out if the model would grow beyond these.
_MOST_VARIABLES, _MOST_CELLS = 250, 50_000_000
# A variable with less than this share of its variance within clusters is the clusters' own.
_WITHIN = 0.05
# Cluster sizes are corrected for if the groups differ in them by this many SDs.
_UNEQUAL = 0.2
# Text with more values than this, in a match made elsewhere, is taken for a label.
_FEW_CATEGORIES = 20


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column or term on the analysed units: its variables, a row each, or its category codes."""

    name: str
    values: Floats | None = None
    codes: Ints | None = None
    optional: bool = False
    """Whether it is the first to go where the clusters are too few."""

    @staticmethod
    def of(table: Level, name: str) -> "Covariate":
        labels, values = table.variables(name)
        return Covariate(name, values[1:] if table.is_text(name) and labels[1:] else values)

    def __len__(self) -> int:
        return int(self.codes.max()) if self.codes is not None else len(self.matrix)

    @property
    def matrix(self) -> Floats:
        if self.values is not None:
            return self.values
        return np.asarray(self.codes == np.arange(1, len(self) + 1)[:, None], dtype=np.float64)

    def rows(self, units: Ints) -> Floats:
        """Its variables on some of the units, a row for each unit."""
        if self.codes is None:
            return self.matrix[:, units].T
        return np.asarray(self.codes[units, None] == np.arange(1, len(self) + 1), dtype=np.float64)

    def imbalance(self, weights: Floats) -> float:
        """The weighted contrast in it: in SDs or, for a 0/1 variable or categories, as a share."""
        if self.codes is not None:
            return float(np.linalg.norm(np.bincount(self.codes, weights))) / 2
        rows = self.matrix
        unit = [np.ptp(r) if np.isin(r, (r.min(), r.max())).all() else r.std() for r in rows]
        return float((np.abs(rows @ weights) / np.where(unit, unit, np.inf)).max())


def design_covariates(match: Match, outcome: str, units: Ints) -> list[Covariate]:
    """Those of every level, a cluster's as the design saw them. A match made elsewhere has none."""
    study, found = match.study, dict[tuple[str, int], Covariate]()
    for level, names in zip(study.level().chain(), anatomy(match).record.covariates, strict=False):
        for name in names if match.solver is not None else ():
            sources = set(source_columns(study.level().frame, [name]))
            if sources & {study.treatment, *source_columns(study.level().frame, [outcome])}:
                continue
            if level.is_text(name):
                codes = np.unique(study.level().categories(name)[0][units], return_inverse=True)[1]
                found[name, 0] = Covariate(name, codes=codes)
            else:
                values = level.variables(name)[1][:, level.owner[units]]
                found[name, level.depth] = Covariate(name, values)
    return [*found.values(), *_unequal_sizes(match, units)]


def _unequal_sizes(match: Match, units: Ints) -> Iterator[Covariate]:
    """The logarithm of the matched clusters' sizes, at each level where the match made it differ.

    A design that maximizes the number of matched units prefers large clusters, so it can create a
    difference in size, and with it in the outcome, where the study had none. A difference that
    was there before may be an effect of the treatment, so it is left to the user to name.
    """
    inside = anatomy(match)
    matched = inside.layers[0].items
    treated = match.study.level().treated[matched]
    for level in inside.levels()[1:] if match.solver is not None else ():
        logs = np.log(level.sizes)
        own = logs[level.owner[matched]]
        unequal = abs(own[treated].mean() - own[~treated].mean()) > _UNEQUAL * own.std() > 1e-9
        if unequal and _alike(logs[level.treated], logs[~level.treated]):
            name = f"size of {level.name}"
            yield Covariate(name, logs[None, level.owner[units]], optional=True)


def _alike(first: Floats, second: Floats) -> bool:
    """Whether two samples' means are within three standard errors of each other."""
    error = np.sqrt(first.var() / len(first) + second.var() / len(second))
    return bool(abs(first.mean() - second.mean()) < 3 * error)


def candidate_covariates(match: Match, outcome: str, units: Ints) -> list[Covariate]:
    """The design's covariates or, for a match made elsewhere, every column that could be one."""
    if match.solver is not None:
        return design_covariates(match, outcome, units)
    level, found = match.study.level(), []
    outcomes = source_columns(level.frame, [outcome])
    for name in anatomy(match).covariates(level):
        values = level.frame[name].iloc[level.rows[units]]
        if name in outcomes or values.hasnans:
            continue
        if values.dtype.kind in "fiub":
            numbers = values.to_numpy(np.float64)
            if np.isfinite(numbers).all():
                found.append(Covariate(name, numbers[None]))
        else:
            codes = values.astype(str).factorize()[0]
            if codes.max() < _FEW_CATEGORIES:
                found.append(Covariate(name, codes=codes))
    return found


def matrix_of(covariates: Sequence[Covariate], n: int) -> Floats:
    """The variables, a row for each of the `n` units."""
    return np.vstack([np.zeros((0, n)), *(covariate.matrix for covariate in covariates)]).T


def supported(
    covariates: Sequence[Covariate], groups: Sequence[Bools], clusters: Ints | None
) -> tuple[list[Covariate], list[str]]:
    """The covariates that a regression in each of `groups` can take, and a note on the rest.

    Columns of many categories are left out without a note, since designs mostly balance them
    exactly.
    """
    fewest = min(int(rows.sum()) for rows in groups)
    room = (fewest - _SPARE) // _PER_VARIABLE
    kept = [c for c in covariates if c.codes is None]
    if sum(map(len, kept)) > max(room, 0):
        return [], [_refusal(kept, f"{fewest:,} units")]
    room = min(room, _MOST_VARIABLES, _MOST_CELLS // len(groups[0]))
    for covariate in sorted((c for c in covariates if c.codes is not None), key=len):
        if sum(map(len, kept)) + len(covariate) <= room:
            kept.append(covariate)
    if clusters is None:
        return kept, []
    fewest = min(len(np.unique(clusters[rows])) for rows in groups)
    theirs = [c for c in kept if _of_clusters(c, clusters)]
    while theirs and sum(map(len, theirs)) > (fewest - _SPARE) // _PER_VARIABLE:
        widest = max(theirs, key=lambda c: (c.optional, len(c)))
        if not widest.optional and (widest.codes is None or len(widest) < 2):
            return [c for c in kept if c not in theirs], [_refusal(theirs, f"{fewest:,} clusters")]
        theirs.remove(widest)
        kept.remove(widest)
    return kept, []


def cluster_variables(covariates: Sequence[Covariate], clusters: Ints | None) -> int:
    """How many of the variables belong to the clusters."""
    return 0 if clusters is None else sum(len(c) for c in covariates if _of_clusters(c, clusters))


def _of_clusters(covariate: Covariate, clusters: Ints) -> bool:
    row = covariate.matrix[0] if covariate.codes is None else covariate.codes
    means = np.bincount(clusters, row) / np.maximum(np.bincount(clusters), 1)
    return bool(np.mean((row - means[clusters]) ** 2) < _WITHIN * row.var())


def _refusal(covariates: Sequence[Covariate], support: str) -> str:
    names = listing(dict.fromkeys(c.name for c in covariates))
    return (
        f"{support} are too few to correct for {names}, so any imbalance there remains in the "
        "result. Check the balance, or name fewer covariates."
    )
