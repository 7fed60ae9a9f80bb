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

# A regression needs this many independent units, or clusters, for each variable, and some to spare.
_PER_VARIABLE = 2
_SPARE = 3
# A categorical column is left out if the model would grow beyond either of these.
_MOST_VARIABLES = 250
_MOST_CELLS = 50_000_000
# A variable with less than this share of its variance within clusters counts as cluster-level.
_WITHIN = 0.05
# Cluster sizes are corrected for if the groups differ in them by this many SDs.
_UNEQUAL = 0.2
# Text with more values than this, in a match made elsewhere, is taken for a label.
_FEW_CATEGORIES = 20


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column or term on the analysed units. Its length is its number of variables.

    It has either `values`, with a row for each variable, or the `codes` of its categories. The
    first category is the reference, and gets no variable.
    """

    name: str
    values: Floats | None = None
    codes: Ints | None = None
    optional: bool = False
    """Whether it is dropped first, and without a note, if there are too few clusters."""

    @staticmethod
    def of(table: Level, name: str) -> "Covariate":
        labels, values = table.variables(name)
        has_reference = table.is_text(name) and len(labels) > 1
        return Covariate(name, values[1:] if has_reference else values)

    def __len__(self) -> int:
        return int(self.codes.max()) if self.codes is not None else len(self.matrix)

    @property
    def matrix(self) -> Floats:
        if self.values is not None:
            return self.values
        return np.asarray(self.codes == np.arange(1, len(self) + 1)[:, None], dtype=np.float64)

    def rows(self, units: Ints) -> Floats:
        """Return its variables on some of the units, with a row for each unit."""
        if self.codes is None:
            return self.matrix[:, units].T
        return np.asarray(self.codes[units, None] == np.arange(1, len(self) + 1), dtype=np.float64)

    def imbalance(self, weights: Floats) -> float:
        """Return the groups' weighted difference: in SDs or, for categories, as a proportion."""
        if self.codes is not None:
            return float(np.linalg.norm(np.bincount(self.codes, weights))) / 2
        rows = self.matrix
        unit = [np.ptp(r) if np.isin(r, (r.min(), r.max())).all() else r.std() for r in rows]
        return float((np.abs(rows @ weights) / np.where(unit, unit, np.inf)).max())


def design_covariates(match: Match, outcome: str, units: Ints) -> list[Covariate]:
    """Return the covariates that the design used, at every level. A match made elsewhere has none.

    A numeric covariate of clusters has the cluster-level values that the design saw.
    """
    if match.solver is None:
        return []
    study = match.study
    frame = study.level().frame
    found: dict[tuple[str, int], Covariate] = {}
    for level, names in zip(study.level().chain(), anatomy(match).record.covariates, strict=False):
        for name in names:
            sources = set(source_columns(frame, [name]))
            if sources & {study.treatment, *source_columns(frame, [outcome])}:
                continue
            if level.is_text(name):
                codes = np.unique(study.level().categories(name)[0][units], return_inverse=True)[1]
                found[name, 0] = Covariate(name, codes=codes)
            else:
                values = level.variables(name)[1][:, level.owner[units]]
                found[name, level.depth] = Covariate(name, values)
    return [*found.values(), *_unequal_sizes(match, units)]


def _unequal_sizes(match: Match, units: Ints) -> Iterator[Covariate]:
    """Yield the log cluster size as a covariate, at each level where the match unbalanced it.

    A design that maximizes the number of matched units prefers large clusters, so it can create a
    difference in size, and with it in the outcome, where the study had none. A difference that
    was there before may be an effect of the treatment, so it is left to the user to name.
    """
    inside = anatomy(match)
    matched = inside.layers[0].items
    treated = match.study.level().treated[matched]
    for level in inside.levels()[1:]:
        logs = np.log(level.sizes)
        own = logs[level.owner[matched]]
        unequal = abs(own[treated].mean() - own[~treated].mean()) > _UNEQUAL * own.std() > 1e-9
        if unequal and _alike(logs[level.treated], logs[~level.treated]):
            name = f"size of {level.name}"
            yield Covariate(name, logs[None, level.owner[units]], optional=True)


def _alike(first: Floats, second: Floats) -> bool:
    """Return whether two samples' means are within three standard errors of each other."""
    error = np.sqrt(first.var() / len(first) + second.var() / len(second))
    return bool(abs(first.mean() - second.mean()) < 3 * error)


def candidate_covariates(match: Match, outcome: str, units: Ints) -> list[Covariate]:
    """Return the design's covariates or, for a match made elsewhere, every possible one."""
    if match.solver is not None:
        return design_covariates(match, outcome, units)
    level = match.study.level()
    found = []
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
    """Return the covariates' variables, with a row for each of the `n` units."""
    return np.vstack([np.zeros((0, n)), *(covariate.matrix for covariate in covariates)]).T


def supported(
    covariates: Sequence[Covariate], groups: Sequence[Bools], clusters: Ints | None
) -> tuple[list[Covariate], list[str]]:
    """Return the covariates that a regression in each of `groups` can take, and notes on the rest.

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
    return _supported_by_clusters(kept, clusters, fewest)


def _supported_by_clusters(
    covariates: list[Covariate], clusters: Ints, fewest: int
) -> tuple[list[Covariate], list[str]]:
    """Drop cluster-level covariates until the `fewest` clusters of any group can support them.

    Optional and wide categorical ones go first. If that is not enough, all go, with a note.
    """
    kept = list(covariates)
    cluster_level = [c for c in kept if _is_cluster_level(c, clusters)]
    while cluster_level and sum(map(len, cluster_level)) > (fewest - _SPARE) // _PER_VARIABLE:
        widest = max(cluster_level, key=lambda c: (c.optional, len(c)))
        if not widest.optional and (widest.codes is None or len(widest) < 2):
            return [c for c in kept if c not in cluster_level], [
                _refusal(cluster_level, f"{fewest:,} clusters")
            ]
        cluster_level.remove(widest)
        kept.remove(widest)
    return kept, []


def cluster_variables(covariates: Sequence[Covariate], clusters: Ints | None) -> int:
    """Return the number of cluster-level variables."""
    return (
        0 if clusters is None else sum(len(c) for c in covariates if _is_cluster_level(c, clusters))
    )


def _is_cluster_level(covariate: Covariate, clusters: Ints) -> bool:
    row = covariate.matrix[0] if covariate.codes is None else covariate.codes
    means = np.bincount(clusters, row) / np.maximum(np.bincount(clusters), 1)
    return bool(np.mean((row - means[clusters]) ** 2) < _WITHIN * row.var())


def _refusal(covariates: Sequence[Covariate], support: str) -> str:
    names = listing(dict.fromkeys(c.name for c in covariates))
    return (
        f"{support} are too few to correct for {names}, so any imbalance there remains in the "
        "result. Check the balance, or name fewer covariates."
    )
