"""Covariates in the rank methods: adjusting for them, and saying when that is needed."""

from collections.abc import Iterator

import numpy as np

from matchwright.estimators.randomization.scores import huber_residuals, robust_sd
from matchwright.estimators.regression import cautions
from matchwright.estimators.regression.covariates import (
    Covariate,
    design_covariates,
    matrix_of,
    supported,
)
from matchwright.estimators.regression.misfit import CURVED, find_misfit, linear_fit
from matchwright.estimators.sample import Sample
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError


class Adjustment:
    """`names` are the covariates to adjust for, perhaps none; or True for the design's."""

    def __init__(
        self, sample: Sample, outcome: str, y: Floats, names: tuple[str, ...] | bool
    ) -> None:
        self._sample, self._y, study = sample, y, sample.match.study
        everyone, self._refusals = np.ones(len(y), dtype=bool), list[str]()
        if names and isinstance(names, tuple):
            self._wanted = used = [Covariate.of(sample.columns(name), name) for name in names]
        else:
            self._wanted = design_covariates(sample.match, outcome, sample.units)
            clusters = study.level("cluster").owner[sample.units] if study.cluster else None
            used, self._refusals = supported(self._wanted, [everyone], clusters)
        if names is True and not self._wanted:
            raise SpecError(
                "adjust=True takes the design's covariates, and this match has none of its own. "
                "Name them: adjust=['age', ...]."
            )
        self._x, self._asked = matrix_of(used, len(y)), bool(names)
        self.basis = cautions.orthonormal(self._x, everyone) if names and used else None
        self._sets = sample.sets[sample.member]

    def notes(self, robust: bool) -> Iterator[str]:
        """On imbalance that is left. `robust` says that outliers have little say in the result."""
        yield from self._refusals if self._asked else ()
        sample, y, x = self._sample, self._y, self._x
        if not x.shape[1] or len(self._gaps(y)) < 3 or not np.ptp(y):
            return
        # Slopes come from within the groups, so that the effect cannot pass for imbalance.
        within = x - np.where(
            sample.z[:, None], x[sample.z].mean(axis=0), x[~sample.z].mean(axis=0)
        )
        basis = cautions.orthonormal(np.c_[within, sample.z], np.ones(len(y), dtype=bool))
        fitted = y - huber_residuals(basis, y - y[0]) if robust else basis @ (basis.T @ y)
        spread = np.where(within.std(axis=0) > 1e-9 * x.std(axis=0), within.std(axis=0), np.inf)
        scaled = within / spread
        slopes = np.linalg.lstsq(scaled.T @ scaled, scaled.T @ fitted, rcond=1e-10)[0] / spread
        explained = (x - x.mean(axis=0)) @ slopes
        gaps = self._gaps(y - explained * self._asked)
        error = (robust_sd(gaps) if robust else gaps.std(ddof=1)) / np.sqrt(len(gaps))
        if self._asked:
            controls = [(linear_fit(x, y, ~sample.z), -sample.contrast)]
            if find_misfit(x, y, controls, self._sets).matters(error):
                yield f"{CURVED} Add squares and products to adjust, or balance them in the design."
        elif abs(shift := -sample.contrast @ explained) > cautions.MATTERS * error > 0:
            yield (
                "The matched groups still differ in covariates that predict the outcome. Allowing "
                f"for that would move the effect by {cautions.moved(shift, error)}. Pass "
                "adjust=True."
            )

    def _gaps(self, values: Floats) -> Floats:
        """Each set's treated less control mean."""
        return np.bincount(self._sets, self._sample.contrast * values) * (self._sets.max() + 1)

    def varying(self, estimate: float, error: float) -> Iterator[str]:
        """A note if effects vary, and so a constant `estimate` is not their mean on the treated."""
        sample, y, z = self._sample, self._y, self._sample.z
        # The shape of a set stands in for the propensity score, also in a match made elsewhere.
        shape = (np.bincount(sample.sets, sample.treated) / np.bincount(sample.sets))[self._sets]
        x = np.c_[self._x, shape]
        if min(z.sum(), (~z).sum()) < 3 * x.shape[1] or not 0 < error < np.inf:
            return
        weights = np.abs(sample.contrast) * np.bincount(self._sets, z)[self._sets]
        if self.basis is not None:
            basis = cautions.orthonormal(self._x, ~z)
            rest = y - basis @ (basis[~z].T @ y[~z])
        else:
            rest = y
        mean = np.average(rest[z], weights=weights[z]) - np.average(rest[~z], weights=weights[~z])
        far = abs(mean - estimate) > cautions.MATTERS * error
        if far and cautions.effects_vary(x, y, z, self._sets):
            yield (
                "The effect varies with the covariates, so no constant describes it. Its mean on "
                "the treated differs from this estimate by "
                f"{cautions.moved(mean - estimate, error)}. Use matching_effect."
            )
