"""Prognostic scores: each unit's predicted outcome under one treatment (Hansen, 2008).

The flexible outcome model is the linear one with this score as one more covariate. The score is
learned on all the study's units of that group, matched or not, and is cross-fitted.
"""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.estimators.columns import absent, columns_of, unimputed
from matchwright.estimators.regression.covariates import Covariate, design_covariates
from matchwright.estimators.regression.fits import dealt_folds
from matchwright.estimators.regression.stacking import FOLDS, Examples, Stack, fit_stack
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError

# With fewer units or clusters of the group than these, the model stays linear.
_LEAST_UNITS = 200
_LEAST_CLUSTERS = 40
_LEAST_MATCHED_UNITS = 50
_LEAST_MATCHED_CLUSTERS = 20
# Beyond these sizes the score is learned on a random sample, and without the widest categories.
_MOST_UNITS = 60_000
_MOST_CELLS = 4_000_000
_MOST_CATEGORIES = 100


@dataclass(frozen=True, eq=False)
class Prognosis:
    """Scores by position in the study's units. They are known for the matched units alone."""

    score: Floats
    pilot: Floats
    """The score as it is learned from a quarter as many units."""
    known: Bools
    beats_logistic: bool


@dataclass(frozen=True, eq=False)
class PrognosisTask:
    """What to predict, from what, and for which units."""

    match: Match
    outcome: str
    names: Collection[str]
    named_by_user: bool
    """Whether `names` are the argument `covariates`, and not the design's."""
    seed: int


def prognosis(task: PrognosisTask, matched: Ints, wanted: Ints) -> Prognosis | None:
    """The score of the `wanted` units under the treatment that the `matched` units got.

    It is None if the sample is small, or if a linear model predicts about as well.
    """
    study = task.match.study
    blocks = _blocks(task.match)
    if len(matched) < _LEAST_MATCHED_UNITS or (
        study.cluster and len(np.unique(blocks[matched])) < _LEAST_MATCHED_CLUSTERS
    ):
        return None
    everyone = np.arange(len(study.level()))
    pool = everyone[~absent(study, everyone, _required(task))]
    try:
        return _learned(task, pool, matched, wanted, blocks)
    except DataError:
        # Rows outside the match may hold anything, such as text in place of an outcome.
        pool = np.intersect1d(pool, wanted)
        return _learned(task, pool, matched, wanted, blocks)


def _required(task: PrognosisTask) -> list[str]:
    """The covariates that may have gaps in the study. The design's are complete or imputed."""
    return list(unimputed(task.match.study, list(task.names))) if task.named_by_user else []


def _blocks(match: Match) -> Ints:
    """For each unit of the study, its cluster or person: whatever must stay within one fold."""
    study, level = match.study, match.study.level()
    if study.cluster:
        return study.level("cluster").owner
    person = study.subject or anatomy(match).record.unit_column
    if person is None:
        return np.arange(len(level))
    return level.frame[person].iloc[level.rows].factorize(use_na_sentinel=False)[0]


def _learned(
    task: PrognosisTask, pool: Ints, matched: Ints, wanted: Ints, blocks: Ints
) -> Prognosis | None:
    study, level = task.match.study, task.match.study.level()
    usable = (level.arms[pool] == level.arms[matched[0]]) & ~absent(study, pool, [task.outcome])
    least_blocks = _LEAST_CLUSTERS if study.cluster else _LEAST_UNITS
    if usable.sum() < _LEAST_UNITS or len(np.unique(blocks[pool[usable]])) < least_blocks:
        return None
    covariates = [c for c in _covariates(task, pool) if len(c) <= _MOST_CATEGORIES]
    width = sum(map(len, covariates))
    if not width:
        return None
    folds = dealt_folds(blocks[pool], usable, FOLDS, task.seed)
    rows = _sampled(np.flatnonzero(usable), min(_MOST_UNITS, _MOST_CELLS // width), task.seed)
    y = columns_of(study, pool[rows], [task.outcome]).numbers(task.outcome)
    if not np.isin(y, (0, 1)).all():
        y = (y - y.mean()) / (y.std() or 1.0)
    weights = level.weights(anatomy(task.match).sampling)[pool[rows]]
    examples = Examples(
        _matrix(covariates, rows), y, weights / weights.mean(), blocks[pool[rows]], folds[rows]
    )
    if (stack := _remembered_stack(task, examples)) is None:
        return None
    asked = np.flatnonzero(np.isin(pool, wanted))
    score, pilot, known = np.zeros(len(level)), np.zeros(len(level)), np.zeros(len(level), bool)
    score[pool[asked]], pilot[pool[asked]] = stack.predict(_matrix(covariates, asked), folds[asked])
    known[pool[asked]] = True
    return Prognosis(score, pilot, known, stack.beats_logistic)


def _covariates(task: PrognosisTask, pool: Ints) -> list[Covariate]:
    if not task.named_by_user:
        return [
            c for c in design_covariates(task.match, task.outcome, pool) if c.name in task.names
        ]
    table = columns_of(task.match.study, pool, list(task.names))
    return [
        Covariate(name, codes=table.categories(name)[0])
        if table.is_text(name)
        else Covariate.of(table, name)
        for name in task.names
    ]


def _matrix(covariates: list[Covariate], rows: Ints) -> Floats:
    return np.hstack([covariate.rows(rows) for covariate in covariates])


def _sampled(rows: Ints, most: int, seed: int) -> Ints:
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))


def _remembered_stack(task: PrognosisTask, examples: Examples) -> Stack | None:
    """Return the fitted stack, cached on the study, since it does not depend on the match."""
    digest = hashlib.blake2b()
    for array in vars(examples).values():
        digest.update(array.tobytes())
    key = "stack", digest.hexdigest(), task.seed
    return task.match.study.level().remember(key, lambda: fit_stack(examples, task.seed))
