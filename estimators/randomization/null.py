"""The randomization distribution of a sum over matched sets, with Rosenbaum's sensitivity bounds.

The statistic is T = sum_s q[s, J_s], where J_s is the member of set s that chance singles out. With
no hidden bias, J_s is uniform. Under a bias of Gamma, any two members' probabilities may differ by
a factor of up to Gamma, and the p-value is the largest possible P(T >= observed).

A *block* holds q for all sets of one size, with a row for each set. Column 0 is the member that was
in fact singled out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError

_MOST_VALUES = 2**22
"""The exact method is refused if the sum over half of the sets can take more values than this."""
_CELLS = 2**20
"""Monte Carlo draws are made in batches of about this many random numbers."""


@dataclass(frozen=True, eq=False)
class Null:
    """The null distribution, among those within a bias of Gamma, that makes T tend to be largest.

    For pairs it is exactly the worst case. Each larger set takes the largest mean and then the
    largest variance: the separable bound of Gastwirth, Krieger and Rosenbaum (2000), which holds in
    large samples.
    """

    observed: float
    values: list[Floats]
    """The blocks, with each row sorted from largest to smallest."""
    chances: list[Floats]
    """The probability of each of the `values`."""
    excesses: Floats
    """By how much each set exceeded its expectation."""
    variances: Floats

    @staticmethod
    def of(blocks: Sequence[Floats], gamma: float) -> "Null":
        values, chances, excesses, variances = [], [], [], []
        for block in blocks:
            ordered = -np.sort(-block, axis=1)
            chance = _worst_chances(ordered, gamma)
            centre = (chance * ordered).sum(axis=1, keepdims=True)
            excesses.append(block[:, 0] - centre[:, 0])
            variances.append((chance * (ordered - centre) ** 2).sum(axis=1))
            values.append(ordered)
            chances.append(chance)
        observed = float(sum(block[:, 0].sum() for block in blocks))
        return Null(observed, values, chances, np.concatenate(excesses), np.concatenate(variances))

    @property
    def noise(self) -> float:
        """The rounding error within which two sums count as equal."""
        return 1e-11 * float(sum(values[:, 0].sum() for values in self.values))

    @property
    def deviate(self) -> float:
        """The observed T less its expectation, in standard deviations."""
        excess, variance = self.excesses.sum(), self.variances.sum()
        return float(excess / np.sqrt(variance)) if abs(excess) > self.noise else 0.0

    def normal(self) -> float:
        """Return the p-value by the normal approximation, without a continuity correction."""
        from scipy.special import ndtr

        return float(ndtr(-self.deviate)) if self.variances.any() else 1.0

    def studentized(self, least_variance: float) -> float:
        """Return the normal p-value with an empirical variance, which allows effects to vary."""
        from scipy.special import ndtr

        variance = max(float(self.excesses @ self.excesses), least_variance)
        return float(ndtr(-self.excesses.sum() / np.sqrt(variance))) if variance else 1.0

    def exact_count(self) -> float:
        """Return the exact p-value if each set adds one of two values that are 1 apart.

        T is then a constant plus a sum of binomial counts, so any number of sets is feasible.
        """
        from scipy.stats import binom

        chances = []
        needed = self.observed
        for values, own in zip(self.values, self.chances, strict=True):
            chances.append((own * (values > values[:, -1:] + 0.5)).sum(axis=1))
            needed -= values[:, -1].sum()
        # `pmf[k]` is the probability of a count of `least + k`; zeros at either end are trimmed.
        pmf = np.ones(1)
        least = 0
        for chance, count in zip(
            *np.unique(np.concatenate(chances).round(15), return_counts=True), strict=True
        ):
            terms = binom.pmf(np.arange(count + 1), count, chance)
            pmf = np.convolve(pmf, np.trim_zeros(terms))
            least += int(np.argmax(terms > 0) + np.argmax(pmf > 0))
            pmf = np.trim_zeros(pmf)
        return min(float(pmf[max(round(needed) - least, 0) :].sum()), 1.0)

    def exact(self) -> float:
        """Return the exact p-value, by enumerating the sums of two halves of the sets."""
        sets = [
            row
            for values, chances in zip(self.values, self.chances, strict=True)
            for row in zip(values, chances, strict=True)
            if row[0][0] > 0
        ]
        (left, left_chances), (right, right_chances) = (
            _distribution(sets[0::2]),
            _distribution(sets[1::2]),
        )
        tails = np.r_[np.cumsum(right_chances[::-1])[::-1], 0.0]
        needed = np.searchsorted(right, self.observed - self.noise - left)
        return min(float(left_chances @ tails[needed]), 1.0)

    def monte_carlo(self, draws: int, seed: int) -> float:
        """Return a simulated p-value. Counting the observed assignment as a draw keeps it valid."""
        rng = np.random.default_rng(seed)
        hits = 0
        # A set starts at its largest value, and drops to the next at each edge that a draw passes.
        steps = [
            (np.cumsum(chances, axis=1)[:, :-1].T, np.diff(values, axis=1).T)
            for values, chances in zip(self.values, self.chances, strict=True)
        ]
        top = sum(values[:, 0].sum() for values in self.values)
        batch = max(1, _CELLS // len(self.variances))
        for done in range(0, draws, batch):
            sums = np.full(min(batch, draws - done), top)
            for edges, drops in steps:
                uniform = rng.random((len(sums), edges.shape[1]))
                for edge, drop in zip(edges, drops, strict=True):
                    sums += (uniform >= edge) @ drop
            hits += int((sums >= self.observed - self.noise).sum())
        return (hits + 1) / (draws + 1)


def _worst_chances(ordered: Floats, gamma: float) -> Floats:
    """Return the probabilities that maximize each row's mean, and then its variance.

    They give the k largest values `gamma` times the odds of the rest, so every k is tried.
    """
    n = ordered.shape[1]
    favoured = np.arange(1, n)
    total = gamma * favoured + n - favoured
    means, mean_squares = (
        ((gamma - 1) * np.cumsum(v, axis=1)[:, :-1] + v.sum(axis=1, keepdims=True)) / total
        for v in (ordered, ordered**2)
    )
    has_largest_mean = means >= means.max(axis=1, keepdims=True) - 1e-12 * ordered[:, :1]
    cut = np.where(has_largest_mean, mean_squares, -np.inf).argmax(axis=1)
    return np.where(np.arange(n) <= cut[:, None], gamma, 1.0) / total[cut, None]


def larger_of_two(first: Null, second: Null) -> float:
    """Return the p-value of the larger deviate of two weightings, taken as bivariate normal."""
    from scipy.special import ndtr, owens_t

    if not first.variances.any():
        return 1.0
    a, b = (null.variances / null.variances.sum() for null in (first, second))
    rho = min(np.sqrt(a * b).sum(), 1.0)
    deviate = max(first.deviate, second.deviate)
    return min(float(ndtr(-deviate) + 2 * owens_t(deviate, np.sqrt((1 - rho) / (1 + rho)))), 1.0)


def _distribution(sets: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Return the sorted values that the sum over `sets` can take, and their probabilities."""
    values, chances = np.zeros(1), np.ones(1)
    for own, own_chances in sets:
        if len(values) * len(own) > _MOST_VALUES:
            raise SpecError(
                "There are too many sets for method='exact'. Use 'monte_carlo' or 'normal'."
            )
        sums = (own[:, None] + values).ravel()
        order = np.argsort(sums, kind="stable")
        sums = sums[order]
        first = np.flatnonzero(np.diff(sums, prepend=-np.inf) > 1e-14 * sums[-1])
        values = sums[first]
        chances = np.add.reduceat((own_chances[:, None] * chances).ravel()[order], first)
    return values, chances
