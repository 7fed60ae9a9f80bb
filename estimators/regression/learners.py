"""The regressions that the flexible outcome model combines.

Each learner estimates E[y | x] from a `LearnerSample` sample and returns a `Path`: a function that
predicts under several amounts of regularization, a column for each. The caller chooses among the
columns on held-out data.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from matchwright.estimators.regression.fits import logistic_coefficients
from matchwright.solvers.arrays import Bools, Floats, Ints

# The nonlinear parts take only the variables that seem most relevant, to bound their cost.
_SMOOTH_VARIABLES = 14
_TREE_VARIABLES = 24
_KERNEL_CENTRES = 200
_BINS = 8
_PENALTIES = np.logspace(-7, 1, 9, dtype=np.float64)
"""Ridge penalties for each training unit."""
_UNPENALIZED = 1e3
"""A term that is multiplied by this is all but free of the ridge penalty."""
_SKEWNESS_SAMPLE = 5_000
Transform = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Inputs:
    """Standardized covariates, a row for each unit: as given, and with their skewness removed."""

    plain: Floats
    symmetric: Floats

    def __getitem__(self, rows: Bools | Ints | slice) -> "Inputs":
        return Inputs(self.plain[rows], self.symmetric[rows])


class Preparation:
    """Turns covariates into `Inputs`. It reads no outcome, so all folds can share it."""

    def __init__(self, x: Floats) -> None:
        self._varying = np.ptp(x, axis=0) > 0
        x = x[:, self._varying]
        self._low, self._high = _fences(x)
        x = np.clip(x, self._low, self._high)
        step = len(x) // _SKEWNESS_SAMPLE + 1
        self._transforms = [_least_skewed(column[::step], column.min()) for column in x.T]
        self._moments = [(own.mean(axis=0), own.std(axis=0)) for own in (x, self._transformed(x))]

    def _transformed(self, x: Floats) -> Floats:
        result = np.empty_like(x)
        for column, transform in enumerate(self._transforms):
            result[:, column] = transform(x[:, column])
        return result

    def __call__(self, x: Floats) -> Inputs:
        x = np.clip(x[:, self._varying], self._low, self._high)
        views = zip((x, self._transformed(x)), self._moments, strict=True)
        return Inputs(*((view - mean) / np.where(sd > 0, sd, 1.0) for view, (mean, sd) in views))


def _fences(x: Floats) -> tuple[Floats, Floats]:
    """Limits for each column, which keep a gross outlier from dominating or being extrapolated."""
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    nearly_constant = low == high
    return (
        np.where(nearly_constant, x.min(axis=0), low - 2 * (high - low)),
        np.where(nearly_constant, x.max(axis=0), high + 2 * (high - low)),
    )


def _least_skewed(values: Floats, least: float) -> Transform:
    """The Box-Cox transformation, among a few, that makes these values most symmetric."""
    if len(np.unique(values)) < 3:
        return np.asarray
    # A column with zeros or negative values is first shifted to be positive.
    shift = 0.0 if least > 0 else 0.1 * (values.mean() - least) - least
    floor, unit = (least + shift) / 2, values.mean() + shift

    def power(exponent: float) -> Transform:
        def transform(column: Floats) -> Floats:
            positive = np.maximum(column + shift, floor) / unit
            return positive**exponent if exponent else np.log(positive)

        return transform

    def skewness(transform: Transform) -> float:
        centred = transform(values) - transform(values).mean()
        return abs(float(centred**2 @ centred)) / (float(centred @ centred) ** 1.5 or np.inf)

    candidates: list[Transform] = [np.asarray, power(0.5), power(0.0), power(-0.5)]
    return min(candidates, key=skewness)


@dataclass(frozen=True, eq=False)
class LearnerSample:
    """The units that one fold's learners may see. `weights` average about 1."""

    inputs: Inputs
    y: Floats
    weights: Floats
    seed: int

    @cached_property
    def linear_coefficients(self) -> Floats:
        return self.ridge(_with_constant(self.inputs.plain), np.array([1e-9]))

    @cached_property
    def residuals(self) -> Floats:
        return self.y - _with_constant(self.inputs.plain) @ self.linear_coefficients[:, 0]

    @cached_property
    def nonlinearity(self) -> Floats:
        """For each variable, roughly a z-score for a step in it, or a product, in the residuals."""
        x, residuals = self.inputs.symmetric, self.residuals / (self.residuals.std() or 1.0)
        scaled = x * residuals[:, None]
        products = np.abs(scaled.T @ x) / np.sqrt((scaled**2).T @ x**2 + 1e-12)
        bins = np.clip(np.floor(2 * x + _BINS / 2), 0, _BINS - 1).astype(np.int64)
        steps = [
            (np.bincount(own, residuals) ** 2 / np.maximum(np.bincount(own), 1)).sum() - _BINS
            for own in bins.T
        ]
        return np.maximum(products.max(axis=0), np.sqrt(np.maximum(steps, 0)))

    def most_relevant(self, count: int) -> Ints:
        """The variables with the clearest linear or nonlinear effects."""
        noise = (self.residuals.std() or 1.0) / np.sqrt(len(self.y))
        # Collinear variables can have huge coefficients that cancel; a ridge keeps those down.
        slopes = self.ridge(_with_constant(self.inputs.plain), np.array([0.05]))[1:, 0]
        strength = np.hypot(slopes / noise, self.nonlinearity)
        return np.sort(np.argsort(-strength, kind="stable")[:count])

    def ridge(self, terms: Floats, penalties: Floats) -> Floats:
        """Weighted ridge coefficients, a column for each penalty."""
        roots = np.sqrt(self.weights)
        weighted = terms * roots[:, None]
        values, axes = np.linalg.eigh(weighted.T @ weighted)
        rotated = axes.T @ (weighted.T @ (self.y * roots))
        shrunk = rotated[:, None] / (np.maximum(values, 0)[:, None] + len(self.y) * penalties)
        return axes @ shrunk


Path = Callable[[Inputs], Floats]
Learner = Callable[[LearnerSample], Path]


def _with_constant(*terms: Floats) -> Floats:
    return np.column_stack([np.full(len(terms[0]), _UNPENALIZED), *terms])


def linear(training: LearnerSample) -> Path:
    coefficients = training.linear_coefficients
    return lambda inputs: _with_constant(inputs.plain) @ coefficients


def logistic(training: LearnerSample) -> Path:
    """Logistic regression, for a 0/1 outcome."""
    from scipy.special import expit

    def terms(inputs: Inputs) -> Floats:
        return np.c_[np.ones(len(inputs.plain)), inputs.plain]

    if not np.ptp(training.y):
        return linear(training)
    coefficients = logistic_coefficients(terms(training.inputs), training.y, training.weights)[0]
    return lambda inputs: expit(terms(inputs) @ coefficients)[:, None]


def _ridge_path(training: LearnerSample, curves: Callable[[Inputs], Floats]) -> Path:
    """Least squares on the covariates, with a ridge penalty on the nonlinear terms `curves`."""

    def terms(inputs: Inputs) -> Floats:
        return _with_constant(_UNPENALIZED * inputs.plain, curves(inputs))

    coefficients = training.ridge(terms(training.inputs), _PENALTIES)
    return lambda inputs: terms(inputs) @ coefficients


def quadratic(training: LearnerSample) -> Path:
    """Ridge regression on squares and products."""
    chosen = training.most_relevant(_SMOOTH_VARIABLES)
    first, second = chosen[np.array(np.triu_indices(len(chosen)))]

    def curves(inputs: Inputs) -> Floats:
        return np.c_[inputs.symmetric[:, chosen], inputs.plain[:, first] * inputs.plain[:, second]]

    return _ridge_path(training, curves)


def kernel(training: LearnerSample) -> Path:
    """Kernel ridge regression with a Matérn kernel, in Nyström's approximation."""
    from scipy.spatial.distance import cdist

    chosen = training.most_relevant(_SMOOTH_VARIABLES)
    order = np.random.default_rng(training.seed).permutation(len(training.y))
    centres = training.inputs.symmetric[order[:_KERNEL_CENTRES]][:, chosen]

    def similarity(points: Floats) -> Floats:
        distance = cdist(points, centres) / np.sqrt(len(chosen))
        return (1 + distance) * np.exp(-distance)

    values, axes = np.linalg.eigh(similarity(centres))
    whitening = axes[:, values > 1e-8] / np.sqrt(values[values > 1e-8])

    def curves(inputs: Inputs) -> Floats:
        points = inputs.symmetric[:, chosen]
        return np.c_[points, similarity(points) @ whitening]

    return _ridge_path(training, curves)


def boosting(training: LearnerSample) -> Path:
    """Gradient-boosted trees on the residuals of a linear fit to the symmetric covariates."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    # This is the penalty of a prior under which the variables share the outcome's variance.
    unexplained = training.residuals.var() / (training.y.var() or 1.0)
    penalty = unexplained * training.inputs.plain.shape[1] / len(training.y) + 1e-9
    base = _with_constant(training.inputs.symmetric)
    coefficients = training.ridge(base, np.array([penalty]))
    chosen = training.most_relevant(_TREE_VARIABLES)
    large = len(training.y) > 10_000
    trees = HistGradientBoostingRegressor(
        learning_rate=0.2,
        max_iter=80,
        max_leaf_nodes=24 if large else 8,
        min_samples_leaf=40 if large else 10,
        max_bins=255 if large else 64,
        early_stopping=False,
        random_state=training.seed % 2**32,
    )
    trees.fit(
        training.inputs.plain[:, chosen],
        training.y - base @ coefficients[:, 0],
        sample_weight=training.weights if np.ptp(training.weights) else None,
    )

    def path(inputs: Inputs) -> Floats:
        stages = itertools.islice(trees.staged_predict(inputs.plain[:, chosen]), 9, None, 10)
        return _with_constant(inputs.symmetric) @ coefficients + np.column_stack(list(stages))

    return path
