"""The test statistic of a matched study, as a function of the hypothesized effect."""

from typing import TypedDict

import numpy as np

from matchwright.engine.arguments import Columns, choice, column_names, number, whole
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.estimators.randomization.adjustment import Adjustment
from matchwright.estimators.randomization.null import Null, larger_of_two
from matchwright.estimators.randomization.scores import (
    huber_residuals,
    m_scores,
    ranks,
    signed_ranks,
)
from matchwright.estimators.sample import Sample, analysable, unimputed
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError, SpecError

SIDES = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}
_SCORES = ("ranks", "pair_ranks", "signed_rank", "aligned_ranks", "huber", "raw")
_METHODS = {"exact": "exact", "monte_carlo": "Monte Carlo", "normal": "normal approximation"}
_EXACT_PAIRS = 25
# Ties matter where they make the deviate jump by this much. They rule out a shift where two units
# also have this chance of the same outcome, as with small counts and short scales.
_JUMP, _TIED = 1.0, 0.1


class Options(TypedDict, total=False):
    """The options that all randomization functions share."""

    scores: str | None
    weights: str
    adjust: Columns | bool | None
    method: str
    draws: int
    seed: int
    missing: str
    trim: float


class Statistic:
    """T, the sum over sets of a weight times the treated less the control mean score."""

    def __init__(
        self,
        match: Match,
        outcome: str,
        scores: str | None = None,
        weights: str = "equal",
        adjust: Columns | bool | None = None,
        method: str = "auto",
        draws: int = 10_000,
        seed: int = 0,
        missing: str = "error",
        trim: float = 3,
    ) -> None:
        self._trim = number("trim", trim, strict=True)
        if trim != 3 and scores != "huber":
            raise SpecError(
                "trim clips the differences of scores='huber'. Set that, or leave it out."
            )
        design = isinstance(adjust, bool | np.bool_)
        covariates = () if adjust is None or design else column_names("adjust", adjust, True)
        self.sample = sample = Sample.of(
            match, [outcome, *unimputed(analysable(match).study, covariates)], missing
        )
        if {outcome, match.study.treatment} & set(covariates):
            raise SpecError("adjust takes covariates. Leave out the outcome and the treatment.")
        self.y, self.z = sample.numbers(outcome), sample.z
        self.adjustment = Adjustment(
            sample, outcome, self.y, bool(adjust) if design else covariates
        )
        self._basis, self._outcome = self.adjustment.basis, outcome
        self._given = scores, weights, method
        self._estimand = anatomy(match).record.estimand
        ends = self.y.min(), self.y.max()
        self.binary = bool(np.isin(self.y, ends if ends[0] < ends[1] else (0, 1)).all())
        """Whether the outcome has two values."""
        self.span = float(ends[1] - ends[0]) or 1.0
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
        self._notes = [*sample.notes, *sample.dependence(self.y)]
        if not np.ptp(self.y):
            self._notes.append(f"The outcome is {self.y[0]:g} for every matched unit.")
        if self.binary and scores is None and weights == "equal" and not sample.level.depth:
            if self._basis is not None:
                self._use_means()
            else:
                self._scores = "counts"
                self._method = "exact" if self._given[2] == "auto" else method

    @property
    def of_means(self) -> bool:
        """Whether it tests an average effect, not a constant one."""
        return self._scores == "means"

    @property
    def effect_words(self) -> str:
        average = "a risk difference" if self.binary and self.span == 1 else "an average effect"
        return average if self.of_means else "an effect"

    @property
    def _focal(self) -> Bools:
        """The members whom the design's estimand is about."""
        return np.where(self.sample.treated, self._estimand != "ATC", self._estimand != "ATT")

    @property
    def whom(self) -> str:
        """Whom an average effect is about."""
        estimand = self._estimand if self._given[1] == "equal" else "ATE"
        return {"ATT": "treated units", "ATC": "control units", "ATE": "units"}[estimand]

    def possible(self, effect: float) -> float:
        """The nearest effect that the outcome allows: a risk difference is from -1 to 1."""
        return float(np.clip(effect, -self.span, self.span)) if self.binary else effect

    def estimand_notes(self) -> list[str]:
        """A note if the sets are not weighted as the design's ATC or ATE would weight them."""
        sample = self.sample
        counts = np.bincount(sample.sets, sample.sizes * self._focal)
        if self._estimand == "ATT" or not np.ptp(counts):
            return []
        weights = self._given[1]
        if weights == "equal" and self.of_means:
            return []
        if weights == "size" and self._estimand == "ATE":
            return []
        return [
            "This method does not weight the sets for the design's estimand, the "
            f"{self._estimand}. The two agree only if the effect is the same in every set; "
            "otherwise use matching_effect."
        ]

    @property
    def notes(self) -> list[str]:
        robust = self._scores.endswith(("rank", "ranks", "huber")) and not self.binary
        return [*self._notes, *self.adjustment.notes(robust)]

    @property
    def description(self) -> str:
        kind = f"scores {self._scores!r}, weights {self._given[1]!r}"
        kind += f", trim {self._trim:g}" * (self._scores == "huber")
        if self._scores == "counts":
            kind = "McNemar's test" if self.sample.paired else "Mantel-Haenszel test"
        elif self.of_means:
            kind = "difference in means, since the outcome has too many ties for a shift"
        fit = "least-squares adjustment" if self.of_means else "Huber adjustment"
        adjusted = [fit] * (self._basis is not None)
        return ", ".join([self.sample.description, kind, *adjusted, _METHODS[self._method]])

    def admit_shifts(self) -> None:
        """Prepare for effects other than 0.

        Adding a constant to an outcome of few values breaks all its ties at once, so a rank test
        then rejects every shift but a whole step. Such an outcome is compared by its means.
        """
        if self.binary:
            self._use_means()
            return
        counts, n = np.unique(self.y, return_counts=True)[1], len(self.y)
        if self._scores in ("raw", "huber") or len(counts) in (1, n) or self._jump() <= _JUMP:
            return
        if self._given[0] is None and counts @ (counts - 1) / (n * (n - 1)) >= _TIED:
            self._use_means()
        elif self._basis is None or self._given[0] is not None:
            self._notes.append(
                f"{self._outcome!r} has so many ties that rank tests move in jumps of over a "
                "standard error, and intervals stick to its steps. For the average effect, use "
                "scores='raw' or matching_effect."
            )

    def _jump(self) -> float:
        """The most that the unadjusted deviate jumps at a likely effect."""
        basis, self._basis = self._basis, None
        middles = [np.quantile(self.y[side], 0.5, method="lower") for side in (self.z, ~self.z)]
        nudge, jumps = 1e-6 * np.diff(np.unique(self.y)).min() + 1e-13 * np.abs(self.y).max(), []
        for effect in {0.0, middles[0] - middles[1]}:
            below, above = (self.nulls(effect + s * nudge, 1, 1.0)[0].deviate for s in (-1, 1))
            jumps.append(below - above)
        self._basis, self._known = basis, {}
        return max(jumps)

    def _use_means(self) -> None:
        sample = self.sample
        self._scores, self._known = "means", {}
        self._method = "normal" if self._given[2] == "auto" else self._method
        if self._given[1] == "equal":
            focal = sample.sizes * self._focal
            self._weightings = [[focal[b].sum(axis=1, keepdims=True) for b in self._blocks]]

    def _least_variance(self, effect: float) -> float:
        """Of T: rare events may show no spread at all, but a risk difference implies some."""
        if not self.binary:
            return 0.0
        sample, rare = self.sample, self.y.mean() <= self.y.min() + self.span / 2
        sizes, total = sample.sizes * (sample.treated == ((effect > 0) == rare)), 0.0
        for block, weights in zip(self._blocks, self._weightings[0], strict=True):
            total += (weights[:, 0] ** 2 / sizes[block].sum(axis=1)).sum()
        return total * abs(effect) * max(self.span - abs(effect), 0.0)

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
        if self._method == "exact":
            return null.exact_count() if self._scores == "counts" else null.exact()
        return null.studentized(self._least_variance(effect)) if self.of_means else null.normal()

    def tested(self, effect: float, alternative: str, gamma: float) -> float:
        sides = SIDES[choice("alternative", alternative, SIDES)]
        return min(len(sides) * min(self.p_value(effect, side, gamma) for side in sides), 1.0)

    def favoured_side(self, effect: float) -> str:
        """The one-sided alternative to `effect` that the data point to."""
        deviate = sum(null.deviate for null in self.nulls(effect, 1, 1.0))
        return "less" if deviate < 0 else "greater"

    def wrong_side(self, effect: float, alternative: str) -> list[str]:
        """A note if a one-sided test looks away from a clear effect."""
        favoured = self.favoured_side(effect)
        if alternative in (favoured, "two-sided") or 2 * self.tested(effect, favoured, 1.0) > 0.05:
            return []
        return [
            f"The effect appears to be {'below' if favoured == 'less' else 'above'} {effect:g}, "
            f"which alternative={alternative!r} cannot detect. Use alternative={favoured!r} or "
            "'two-sided'."
        ]

    def equivalence(self, margin: float, gamma: float) -> float:
        return max(self.p_value(-margin, 1, gamma), self.p_value(margin, -1, gamma))

    def _contrasts(self, effect: float) -> list[Floats]:
        """For each member, the set's treated less control mean score had it been the odd one."""
        sample, values = self.sample, self.y - effect * self.z
        noise = 2e-15 * (np.abs(self.y).max() + abs(effect))
        if self._basis is not None:
            values = values - np.median(values)
            values = (
                values - self._basis @ (values @ self._basis)
                if self.of_means
                else huber_residuals(self._basis, values)
            )
            noise *= 100
        sets = sample.sets[sample.member]
        if self._scores == "aligned_ranks":
            centres = np.bincount(sample.sets, sample.means(values)) / np.bincount(sample.sets)
            values = values - centres[sets]
        if self._scores.endswith("ranks"):
            values = ranks(values, noise, sets if self._scores == "pair_ranks" else None)
            noise = 1e-13 * len(values)
        means, contrasts = sample.means(values), []
        if self._scores == "huber":
            scored = m_scores([means[block] for block in self._blocks], self._trim, noise)
            return [sign * own for sign, own in zip(self._signs, scored, strict=True)]
        for block, sign in zip(self._blocks, self._signs, strict=True):
            n, gaps = block.shape[1], means[block] - means[block[:, :1]]
            gaps[np.abs(gaps) <= noise] = 0.0
            unit = n * self.span if self._scores == "counts" else n - 1
            contrasts.append(sign * (n * gaps - gaps.sum(axis=1, keepdims=True)) / unit)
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
