"""Inverse-probability-weighted means of each cluster, and their variances."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, choice, column_names, share, whole
from matchwright.engine.data.study import Study
from matchwright.estimators.interference.allocations import (
    Allocation,
    Law,
    logistic_law,
    users_law,
)
from matchwright.estimators.interference.data import Data
from matchwright.estimators.interference.propensity import ClusterPropensity, Fitted, known_logs
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import DataError, SpecError

IF_UNTREATED, IF_TREATED, AS_ALLOCATED = range(3)
_LEAST_CLUSTERS = 3


class Weighting:
    """Each cluster's estimates at any alpha: if untreated, if treated, and as allocated."""

    def __init__(
        self,
        study: Study,
        outcome: str,
        covariates: Columns,
        allocation: Any,
        propensity: Any,
        variance: str,
        n_boot: int,
        seed: int,
        normalize: bool,
    ) -> None:
        choice("variance", variance, ("sandwich", "bootstrap"))
        n_boot, seed = whole("n_boot", n_boot, 2), whole("seed", seed, 0)
        self.data = data = Data(
            study, outcome, column_names("covariates", covariates, allow_empty=True)
        )
        self.shares = data.clusters.sums(data.clusters.treated) / data.clusters.sizes
        if len(self.shares) < _LEAST_CLUSTERS:
            raise DataError(
                f"There are too few clusters ({len(self.shares)}) for a variance. Form smaller "
                "ones."
            )
        if propensity is None and np.isin(self.shares, (0, 1)).all():
            raise DataError(
                "The treatment never varies within a cluster, so direct and indirect effects "
                "cannot be told apart. For the effect of treating whole clusters, use "
                "matching_effect."
            )
        self._fitted = Fitted(data) if propensity is None else None
        self._logs = self._fitted.logs if self._fitted else known_logs(data, propensity)
        known = propensity if isinstance(propensity, ClusterPropensity) else None
        self.model = self._fitted.model if self._fitted else known
        self._law = self._bind(allocation, seed)
        self.normalize = normalize
        self._means: dict[float, Floats] = {}
        self._totals: dict[float, Floats] = {}
        self._sizes: dict[float, tuple[float, float]] = {}
        self.notes: list[str] = []
        self._replicates = self._resample(n_boot, seed) if variance == "bootstrap" else None
        source = "a fitted" if self._fitted else "a known"
        self.method = f"{len(self.shares):,} clusters, {source} propensity, {variance} variance"
        self.method += ", normalized weights" * normalize

    def _bind(self, allocation: Any, seed: int) -> Callable[[float], Law]:
        if callable(allocation):
            return partial(users_law, self.data, allocation)
        if not isinstance(allocation, Allocation):
            plain = choice("allocation", allocation, ("covariate", "bernoulli")) == "bernoulli"
            allocation = Allocation(dict.fromkeys(self.data.names, 0.0) if plain else None)
        coefficients = allocation.coefficients
        if coefficients is None:
            coefficients = (
                (self.model or Fitted(self.data).model).coefficients if self.data.names else {}
            )
        return partial(logistic_law, self.data, allocation, self.data.logits(coefficients), seed)

    def _resample(self, count: int, seed: int) -> Floats:
        """For each replicate, the factor on each cluster's estimates."""
        rng, n, rows = np.random.default_rng(seed), len(self.shares), []
        for _ in range(count):
            counts = np.bincount(rng.integers(n, size=n), minlength=n).astype(np.float64)
            try:
                logs = self._fitted.refitted(counts) if self._fitted else self._logs
            except DataError:
                continue
            rows.append(counts * np.exp(np.where(counts > 0, self._logs - logs, 0.0)))
        if len(rows) < 0.9 * count:
            raise DataError(
                f"The propensity score cannot be fitted in {count - len(rows)} of {count} "
                "resamples. Use fewer covariates, or variance='sandwich'."
            )
        if len(rows) < count:
            self.notes.append(f"{count - len(rows)} resamples with no propensity fit are left out.")
        return np.array(rows) / n

    def prepare(self, alphas: Iterable[float]) -> list[float]:
        """Compute the means at any new alphas, with one warning for those that are unreliable."""
        values = [share("alpha", alpha) for alpha in alphas]
        doubts = [
            doubt for alpha in values if alpha not in self._means for doubt in self._add(alpha)
        ]
        if doubts:
            low, high = self.shares.min(), self.shares.max()
            self.notes.append(
                f"Unreliable at alpha {'; '.join(doubts[:5])}{'; and more' * (len(doubts) > 5)}. "
                f"Of {len(self.shares):,} clusters, the observed shares run from {low:.3g} to "
                f"{high:.3g}. Choose alphas nearer to their middle."
            )
            warnings.warn(self.notes[-1], stacklevel=4)
        return values

    def _add(self, alpha: float) -> list[str]:
        clusters, y = self.data.clusters, self.data.y
        joint, own = self._law(alpha)
        logs = joint - self._logs
        by_unit = logs[clusters.owner] - own
        if by_unit.max() > 300 or logs.max() == -np.inf:
            raise SpecError(
                f"At alpha {alpha:g} the weights are all 0, or beyond 1e130: the allocation or the "
                "propensity score does not fit these data. Check them."
            )
        for kept, values in ((self._means, y), (self._totals, np.ones(len(y)))):
            weighted = np.exp(by_unit) * values
            sums = [clusters.sums(weighted * (clusters.treated == side)) for side in (False, True)]
            kept[alpha] = np.array([*sums, np.exp(logs) * clusters.sums(values)]) / clusters.sizes
        relative = np.exp(logs - logs.max())
        effective, mean = relative.sum() ** 2 / (relative @ relative), np.exp(logs).mean()
        self._sizes[alpha] = effective, mean
        outside = not self.shares.min() <= alpha <= self.shares.max()
        if not outside and effective >= min(0.1 * len(logs) + 2, 50) and 0.5 < mean < 2:
            return []
        cause = "outside the observed range" if outside else "extreme weights"
        return [f"{alpha:g} ({cause}, effective sample size {effective:.1f})"]

    def means(self, alpha: float, normalize: bool | None = None) -> Floats:
        """Each cluster's part in each mean. Normalized, it is the linearization of a ratio."""
        sums, totals = self._means[alpha], self._totals[alpha]
        if not (self.normalize if normalize is None else normalize):
            return sums
        scale = totals.mean(axis=1, keepdims=True)
        ratio = sums.mean(axis=1, keepdims=True) / scale
        return ratio + (sums - ratio * totals) / scale

    def diagnostics(self, alphas: list[float]) -> pd.DataFrame:
        table = pd.DataFrame(
            [self._sizes[a] for a in alphas], columns=["effective_clusters", "mean_weight"]
        )
        return table.set_axis(pd.Index(alphas, name="alpha")).reset_index()

    def contrast(
        self, parts: Mapping[tuple[int, float], float], normalize: bool | None = None
    ) -> tuple[float, float]:
        """The estimate and variance of a sum of multiples of the means at (kind, alpha)."""
        normalize = self.normalize if normalize is None else normalize
        values = np.sum([c * self.means(a, normalize)[k] for (k, a), c in parts.items()], axis=0)
        if (factors := self._replicates) is not None:
            drawn = [
                c
                * (factors @ self._means[a][k])
                / (factors @ self._totals[a][k] if normalize else 1)
                for (k, a), c in parts.items()
            ]
            return float(values.mean()), float(np.sum(drawn, axis=0).var(ddof=1))
        residuals = values - values.mean()
        if self._fitted is not None:
            # Theorems 2 and 3 reduce to this: fitting the score removes what its gradient explains.
            scores = self._fitted.scores
            residuals = residuals - scores @ np.linalg.lstsq(scores, residuals, rcond=1e-8)[0]
        return float(values.mean()), float(residuals @ residuals) / len(values) ** 2

    def disagreement(self, contrasts: Iterable[Mapping[tuple[int, float], float]]) -> list[str]:
        """A note if normalizing would move any of these by over two standard errors."""
        worst, figures = 2.0, None
        for parts in contrasts if not self.normalize else ():
            plain, (ratio, variance) = self.contrast(parts)[0], self.contrast(parts, True)
            if abs(plain - ratio) > worst * (error := np.sqrt(variance) + 1e-9 * abs(plain)):
                worst, figures = abs(plain - ratio) / error, (plain, ratio)
        if figures is None:
            return []
        return [
            "The weights do not average 1, so these effects depend on the outcome's origin: one is "
            f"{figures[0]:.3g}, and {figures[1]:.3g} with normalized weights. Pass normalize=True."
        ]
