"""The law of a sum over matched sets, when one member of each is singled out by chance.

A *block* has a row for each set of one size. Its entries are what the set adds to the sum if that
member is the one; column 0 is what happened.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError

_MOST_VALUES, _CELLS = 2**22, 2**20


@dataclass(frozen=True, eq=False)
class Null:
    """The chances, within a bias of Gamma, under which the sum tends to be largest.

    For pairs that is exact. Larger sets each take the largest mean and then the largest variance:
    the separable bound of Gastwirth, Krieger and Rosenbaum (2000), which is asymptotic.
    """

    observed: float
    values: list[Floats]
    chances: list[Floats]
    excesses: Floats
    """By how much each set exceeded its expectation."""
    variances: Floats

    @staticmethod
    def of(blocks: Sequence[Floats], gamma: float) -> "Null":
        values, chances, excesses, variances = [], [], [], []
        for block in blocks:
            n, ordered = block.shape[1], -np.sort(-block, axis=1)
            favoured = np.arange(1, n)
            total = gamma * favoured + n - favoured
            first, second = (
                ((gamma - 1) * np.cumsum(v, axis=1)[:, :-1] + v.sum(axis=1, keepdims=True)) / total
                for v in (ordered, ordered**2)
            )
            best = first >= first.max(axis=1, keepdims=True) - 1e-12 * ordered[:, :1]
            cut = np.where(best, second, -np.inf).argmax(axis=1)
            chance = np.where(np.arange(n) <= cut[:, None], gamma, 1.0) / total[cut, None]
            centre = (chance * ordered).sum(axis=1, keepdims=True)
            excesses.append(block[:, 0] - centre[:, 0])
            variances.append((chance * (ordered - centre) ** 2).sum(axis=1))
            values.append(ordered)
            chances.append(chance)
        observed = float(sum(block[:, 0].sum() for block in blocks))
        return Null(observed, values, chances, np.concatenate(excesses), np.concatenate(variances))

    @property
    def noise(self) -> float:
        """Sums this close are equal but for rounding."""
        return 1e-11 * float(sum(values[:, 0].sum() for values in self.values))

    @property
    def deviate(self) -> float:
        excess, variance = self.excesses.sum(), self.variances.sum()
        return float(excess / np.sqrt(variance)) if abs(excess) > self.noise else 0.0

    def normal(self) -> float:
        from scipy.special import ndtr

        return float(ndtr(-self.deviate)) if self.variances.any() else 1.0

    def studentized(self, least_variance: float) -> float:
        """With the sets' own squares as the variance, which also holds where effects vary."""
        from scipy.special import ndtr

        variance = max(float(self.excesses @ self.excesses), least_variance)
        return float(ndtr(-self.excesses.sum() / np.sqrt(variance))) if variance else 1.0

    def exact_count(self) -> float:
        """`exact`, however many the sets, where each adds one of two values that are 1 apart."""
        from scipy.stats import binom

        chances, needed = [], self.observed
        for values, own in zip(self.values, self.chances, strict=True):
            chances.append((own * (values > values[:, -1:] + 0.5)).sum(axis=1))
            needed -= values[:, -1].sum()
        law, least = np.ones(1), 0
        for chance, count in zip(
            *np.unique(np.concatenate(chances).round(15), return_counts=True), strict=True
        ):
            terms = binom.pmf(np.arange(count + 1), count, chance)
            law = np.convolve(law, np.trim_zeros(terms))
            least += int(np.argmax(terms > 0) + np.argmax(law > 0))
            law = np.trim_zeros(law)
        return min(float(law[max(round(needed) - least, 0) :].sum()), 1.0)

    def exact(self) -> float:
        """The chance of a sum at least as large, from the laws of two halves of the sets."""
        sets = [
            row
            for values, chances in zip(self.values, self.chances, strict=True)
            for row in zip(values, chances, strict=True)
            if row[0][0] > 0
        ]
        (left, left_chances), (right, right_chances) = _law(sets[0::2]), _law(sets[1::2])
        tails = np.r_[np.cumsum(right_chances[::-1])[::-1], 0.0]
        needed = np.searchsorted(right, self.observed - self.noise - left)
        return min(float(left_chances @ tails[needed]), 1.0)

    def monte_carlo(self, draws: int, seed: int) -> float:
        """The observed assignment counts as one more draw, which keeps the level."""
        rng, hits = np.random.default_rng(seed), 0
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


def larger_of_two(first: Null, second: Null) -> float:
    """The p-value of the larger deviate of two weightings of the same sets, under normality."""
    from scipy.special import ndtr, owens_t

    if not first.variances.any():
        return 1.0
    a, b = (null.variances / null.variances.sum() for null in (first, second))
    rho, deviate = min(np.sqrt(a * b).sum(), 1.0), max(first.deviate, second.deviate)
    return min(float(ndtr(-deviate) + 2 * owens_t(deviate, np.sqrt((1 - rho) / (1 + rho)))), 1.0)


def _law(sets: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """The sorted values of the sum, and their chances."""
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
