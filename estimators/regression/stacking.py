"""A flexible estimate of E[y | x]: cross-fitted stacking, also known as the super learner.

Each learner is fitted five times, each time without one fold. Non-negative least squares on the
held-out predictions then weights the learners. A unit is always predicted by fits that left out
its fold, so its own outcome never enters its prediction, but for those few weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from matchwright.estimators.regression import learners
from matchwright.estimators.regression.fits import improvement
from matchwright.estimators.regression.learners import (
    Inputs,
    Learner,
    LearnerSample,
    Path,
    Preparation,
)
from matchwright.solvers.arrays import Floats, Ints

FOLDS = 5
CLEARLY = 2.5
"""The z-score at which one model predicts clearly better than another."""
# Boosting is slow, so it is tried only at one of these z-scores: for the smooth learners' gain
# over the linear fit, or for the clearest single sign of a nonlinear term.
_HINT_OF_GAIN = 1.0
_HINT_OF_CURVE = 4.5
_CHUNK = 20_000

Splits = Sequence[tuple[Sequence[int], Sequence[int]]]
"""For each fit, the folds that it is trained on and the folds that it predicts."""
_ALL_BUT_ONE: Splits = [([j for j in range(FOLDS) if j != k], [k]) for k in range(FOLDS)]
_ONLY_ONE: Splits = [([0], range(1, FOLDS)), ([1], [0])]


@dataclass(frozen=True, eq=False)
class Examples:
    """The units to learn from. `blocks` are independent, and each lies within one fold."""

    x: Floats
    y: Floats
    weights: Floats
    blocks: Ints
    folds: Ints


@dataclass(frozen=True, eq=False)
class _Member:
    """One learner's fit for each split, and the column of their paths that predicted best."""

    splits: Splits
    paths: list[Path]
    column: int

    def predict(self, inputs: Inputs, folds: Ints) -> Floats:
        return _along_paths(self.splits, self.paths, inputs, folds)[:, self.column]


def _along_paths(splits: Splits, paths: list[Path], inputs: Inputs, folds: Ints) -> Floats:
    rows = [np.flatnonzero(np.isin(folds, predicted)) for _, predicted in splits]
    parts = [path(inputs[own]) for path, own in zip(paths, rows, strict=True) if len(own)]
    return np.concatenate(parts)[np.argsort(np.concatenate(rows))]


@dataclass(frozen=True, eq=False)
class _Blend:
    centre: float
    members: list[tuple[float, _Member]]

    def predict(self, inputs: Inputs, folds: Ints) -> Floats:
        total = np.full(len(folds), self.centre)
        for share, member in self.members:
            total += share * (member.predict(inputs, folds) - self.centre)
        return total


class _CrossFitting:
    """Fits learners on the splits, and keeps their held-out predictions."""

    def __init__(self, examples: Examples, inputs: Inputs, splits: Splits, seed: int) -> None:
        self._examples, self._inputs, self._splits = examples, inputs, splits
        rows = [np.isin(examples.folds, trained) for trained, _ in splits]
        self.trainings = [
            LearnerSample(inputs[own], examples.y[own], examples.weights[own], seed) for own in rows
        ]
        self._members: dict[Learner, _Member] = {}
        self.held_out: dict[Learner, Floats] = {}

    def add(self, learner: Learner) -> None:
        examples = self._examples
        paths = [learner(training) for training in self.trainings]
        predictions = _along_paths(self._splits, paths, self._inputs, examples.folds)
        best = int(np.argmin(examples.weights @ (predictions - examples.y[:, None]) ** 2))
        self._members[learner] = _Member(self._splits, paths, best)
        self.held_out[learner] = predictions[:, best]

    def blend(self) -> tuple[_Blend, Floats]:
        """The best non-negative combination of the learners so far, and its held-out values."""
        from scipy.optimize import nnls

        y, roots = self._examples.y, np.sqrt(self._examples.weights)
        centre = float(np.average(y, weights=self._examples.weights))
        columns = np.column_stack(list(self.held_out.values())) - centre
        shares = nnls(columns * roots[:, None], (y - centre) * roots, maxiter=1000)[0]
        members = [own for own in zip(shares, self._members.values(), strict=True) if own[0] > 0]
        return _Blend(centre, members), centre + columns @ shares

    def gain_over(self, learner: Learner) -> float:
        """The z-score of the blend's advantage over one of its learners."""
        examples = self._examples
        worse, better = examples.y - self.held_out[learner], examples.y - self.blend()[1]
        # Rounding errors of an exact fit are no evidence.
        if worse.std() < 1e-5 * examples.y.std():
            return 0.0
        return improvement(worse, better, examples.weights, examples.blocks)


@dataclass(frozen=True, eq=False)
class Stack:
    """The fitted model, and a pilot: the same learners on a quarter as many units."""

    preparation: Preparation
    full: _Blend
    pilot: _Blend
    beats_logistic: bool

    def predict(self, x: Floats, folds: Ints) -> tuple[Floats, Floats]:
        """The model's and the pilot's predictions, from fits that left out these `folds`."""
        from threadpoolctl import threadpool_limits

        full, pilot = np.empty(len(x)), np.empty(len(x))
        with threadpool_limits(1, "openmp"):
            for start in range(0, len(x), _CHUNK):
                chunk = slice(start, start + _CHUNK)
                inputs = self.preparation(x[chunk])
                full[chunk] = self.full.predict(inputs, folds[chunk])
                pilot[chunk] = self.pilot.predict(inputs, folds[chunk])
        return full, pilot


def fit_stack(examples: Examples, seed: int) -> Stack | None:
    """The stack, or None unless it predicts held-out outcomes clearly better than least squares."""
    if not np.ptp(examples.y) or not np.ptp(examples.x, axis=0).any():
        return None
    preparation = Preparation(examples.x)
    inputs = preparation(examples.x)
    fitting = _CrossFitting(examples, inputs, _ALL_BUT_ONE, seed)
    binary = bool(np.isin(examples.y, (0, 1)).all())
    for learner in (learners.linear, learners.quadratic, learners.kernel):
        fitting.add(learner)
    if binary:
        fitting.add(learners.logistic)
    curve = fitting.trainings[0].nonlinearity.max()
    if fitting.gain_over(learners.linear) > _HINT_OF_GAIN or curve > _HINT_OF_CURVE:
        _on_one_thread(fitting, [learners.boosting])
    if fitting.gain_over(learners.linear) < CLEARLY:
        return None
    pilot = _CrossFitting(examples, inputs, _ONLY_ONE, seed)
    _on_one_thread(pilot, list(fitting.held_out))
    beats_logistic = binary and fitting.gain_over(learners.logistic) >= CLEARLY
    return Stack(preparation, fitting.blend()[0], pilot.blend()[0], beats_logistic)


def _on_one_thread(fitting: _CrossFitting, chosen: list[Learner]) -> None:
    """Fit learners without OpenMP, whose threads gain little here and hang a forked process."""
    import sklearn.ensemble  # noqa: F401  (the limit reaches only libraries that are loaded)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "openmp"):
        for learner in chosen:
            fitting.add(learner)
