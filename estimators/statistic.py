"""The test statistic of a matched study, as a function of the hypothesized effect."""

from typing import TypedDict

import numpy as np

from matchwright.engine.arguments import Columns, choice, column_names, whole
from matchwright.engine.distances import whiten
from matchwright.engine.match import Match
from matchwright.estimators.null import Null, larger_of_two
from matchwright.estimators.sample import Sample, analysable, unimputed
from matchwright.estimators.scores import huber_residuals, ranks, signed_ranks
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import DataError, SpecError

SIDES = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}
_SCORES = ("ranks", "pair_ranks", "signed_rank", "aligned_ranks", "raw")
_METHODS = {"exact": "exact", "monte_carlo": "Monte Carlo", "normal": "normal approximation"}
_EXACT_PAIRS = 25


class Options(TypedDict, total=False):
    """The options that all randomization functions share."""

    scores: str | None
    weights: str
    adjust: Columns | None
    method: str
    draws: int
    seed: int
    missing: str


class Statistic:
    """T, the sum over sets of a weight times the treated less the control mean score."""

    def __init__(
        self,
        match: Match,
        outcome: str,
        scores: str | None = None,
        weights: str = "equal",
        adjust: Columns | None = None,
        method: str = "auto",
        draws: int = 10_000,
        seed: int = 0,
        missing: str = "error",
    ) -> None:
        covariates = () if adjust is None else column_names("adjust", adjust, allow_empty=True)
        self.sample = sample = Sample.of(
            match, [outcome, *unimputed(analysable(match).study, covariates)], missing
        )
        if {outcome, match.study.treatment} & set(covariates):
            raise SpecError("adjust takes covariates. Leave out the outcome and the treatment.")
        self.y, self.z = sample.numbers(outcome), sample.treated[sample.member]
        self._basis = None
        if covariates:
            x = whiten(sample.columns(*covariates).matrix(covariates))
            self._basis = np.c_[np.ones(len(x)), x[:, x.any(axis=0)]]
        default = (
            "ranks" if sample.level.depth else "signed_rank" if sample.paired else "aligned_ranks"
        )
        self._scores = choice("scores", default if scores is None else scores, _SCORES)
        if scores == "signed_rank" and not sample.paired:
            raise SpecError("scores='signed_rank' needs pairs. For sets, use 'aligned_ranks'.")
        self._blocks, self._signs = _blocks(sample)
        sizes = [sample.sizes[block].sum(axis=1, keepdims=True) for block in self._blocks]
        kinds = {"equal": [[s * 0 + 1 for s in sizes]], "size": [sizes]}
        kinds["both"] = kinds["equal"] + kinds["size"]
        self._weightings = kinds[choice("weights", weights, kinds)]
        if choice("method", method, ("auto", *_METHODS)) == "auto":
            few = np.log2(np.bincount(sample.sets)).sum() <= _EXACT_PAIRS
            method = "exact" if few and weights != "both" else "normal"
        if weights == "both" and method != "normal":
            raise SpecError("weights='both' rests on a joint normal law. Use method='normal'.")
        self._method = method
        self._draws = whole("draws", draws)
        self._seed = whole("seed", seed, 0)
        self._known: dict[float, list[Floats]] = {}
        self.notes = list(sample.notes)
        if not np.ptp(self.y):
            self.notes.append(f"The outcome is {self.y[0]:g} for every matched unit.")
        self.description = ", ".join(
            [sample.description, f"scores {self._scores!r}", f"weights {weights!r}"]
            + ["Huber adjustment"] * bool(covariates)
            + [_METHODS[method]]
        )

    def nulls(self, effect: float, side: int, gamma: float) -> list[Null]:
        """For each weighting, the worst case in testing `effect` against more (1) or less."""
        if effect not in self._known:
            if len(self._known) >= 8:
                self._known.clear()
            self._known[effect] = self._contrasts(effect)
        return [
            Null.of(
                [side * w * c for w, c in zip(weights, self._known[effect], strict=True)], gamma
            )
            for weights in self._weightings
        ]

    def p_value(self, effect: float, side: int, gamma: float) -> float:
        null, *other = self.nulls(effect, side, gamma)
        if other:
            return larger_of_two(null, other[0])
        if self._method == "monte_carlo":
            return null.monte_carlo(self._draws, self._seed)
        return null.exact() if self._method == "exact" else null.normal()

    def tested(self, effect: float, alternative: str, gamma: float) -> float:
        sides = SIDES[choice("alternative", alternative, SIDES)]
        return min(len(sides) * min(self.p_value(effect, side, gamma) for side in sides), 1.0)

    def equivalence(self, margin: float, gamma: float) -> float:
        return max(self.p_value(-margin, 1, gamma), self.p_value(margin, -1, gamma))

    def _contrasts(self, effect: float) -> list[Floats]:
        """For each member, the set's treated less control mean score had it been the odd one."""
        sample, values = self.sample, self.y - effect * self.z
        noise = 2e-15 * (np.abs(self.y).max() + abs(effect))
        if self._basis is not None:
            values = huber_residuals(self._basis, values - np.median(values))
            noise *= 100
        sets = sample.sets[sample.member]
        if self._scores == "aligned_ranks":
            centres = np.bincount(sample.sets, sample.means(values)) / np.bincount(sample.sets)
            values = values - centres[sets]
        if self._scores.endswith("ranks"):
            values = ranks(values, noise, sets if self._scores == "pair_ranks" else None)
            noise = 1e-13 * len(values)
        means, contrasts = sample.means(values), []
        for block, sign in zip(self._blocks, self._signs, strict=True):
            n, gaps = block.shape[1], means[block] - means[block[:, :1]]
            gaps[np.abs(gaps) <= noise] = 0.0
            contrasts.append(sign * (n * gaps - gaps.sum(axis=1, keepdims=True)) / (n - 1))
        if self._scores == "signed_rank":
            return [signed_ranks(contrasts[0][:, 0], noise)[:, None] * np.array([1, -1])]
        return contrasts


def _blocks(sample: Sample) -> tuple[list[Ints], list[Ints]]:
    """The members of the sets of each size, the odd one first; -1 where that is a control."""
    sizes, cases = np.bincount(sample.sets), np.bincount(sample.sets, sample.treated)
    if len(mixed := np.flatnonzero((cases > 1) & (sizes - cases > 1))):
        raise DataError(
            f"Each set needs exactly one treated or one control member, but "
            f"{sample.name_sets(mixed)}. Split those sets, or use matching_effect."
        )
    odd = sample.treated == (cases == 1)[sample.sets]
    order = np.lexsort((~odd, sample.sets))
    blocks = [order[sizes[sample.sets[order]] == n].reshape(-1, n) for n in np.unique(sizes)]
    return blocks, [np.where(sample.treated[block[:, :1]], 1, -1) for block in blocks]
