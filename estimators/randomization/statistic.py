"""The test statistic of a matched study, as a function of the hypothesized effect.

To test that the treatment adds tau to every outcome, the outcomes y - tau z are turned into scores
(such as ranks), and

    T = sum over sets s of w_s (mean treated score in s - mean control score in s).

Every set has a *lone* member: its only treated member, or else its only control. Under the
hypothesis the scores are fixed, and only which member is the lone one is random. That gives the
randomization distribution of T, which `null.py` computes.
"""

from collections.abc import Callable

import numpy as np

from matchwright.engine.arguments import Columns, choice, column_names, number, whole
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.estimators.columns import unimputed
from matchwright.estimators.randomization.adjustment import Adjustment
from matchwright.estimators.randomization.null import Null, larger_of_two
from matchwright.estimators.randomization.options import RandomizationOptions
from matchwright.estimators.randomization.scores import (
    huber_residuals,
    m_scores,
    ranks,
    signed_ranks,
)
from matchwright.estimators.sample import Sample, analysable
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError, SpecError

SIDES = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}
_SCORES = ("ranks", "pair_ranks", "signed_rank", "aligned_ranks", "huber", "raw")
_METHODS = {"exact": "exact", "monte_carlo": "Monte Carlo", "normal": "normal approximation"}
_EXACT_PAIRS = 25
"""Up to this many pairs, or as many possible assignments, method="auto" is exact."""
_LARGE_JUMP = 1.0
"""Ties matter if breaking them moves the standardized statistic by more than this."""
_MANY_TIES = 0.1
"""An outcome is discrete if two units have this chance of a tie, as with small counts."""
_CACHED_EFFECTS = 8


class Statistic:
    """The statistic T for one outcome of one match, and its p-values.

    Beside the scores that a user can name, there are two that it chooses itself: "counts" of events
    for a binary outcome, and "means" for the average effect on a discrete one.
    """

    def __init__(self, match: Match, outcome: str, options: RandomizationOptions) -> None:
        self.outcome = outcome
        self.options = options
        self._trim = _checked_trim(options)
        self._draws = whole("draws", options.draws)
        self._seed = whole("seed", options.seed, 0)

        adjust = _checked_adjust(options.adjust)
        self.sample = sample = _sample_of(match, outcome, adjust, options.missing)
        self.y = sample.numbers(outcome)
        self.z = sample.z
        self.binary = _has_two_values(self.y)
        self.span = float(np.ptp(self.y)) or 1.0
        self.adjustment = Adjustment(sample, outcome, self.y, adjust)
        self._basis = self.adjustment.basis
        self._estimand = anatomy(match).record.estimand

        self._scores = _checked_scores(options.scores, sample)
        self._blocks, self._signs = _blocks(sample)
        self._weightings = _weightings(options.weights, sample, self._blocks)
        self._method = _checked_method(options, sample)
        self._cache: dict[float, list[Floats]] = {}
        self._notes = [*sample.notes, *sample.dependence_notes(self.y)]
        if not np.ptp(self.y):
            self._notes.append(f"The outcome is {self.y[0]:g} for every matched unit.")
        on_defaults = options.scores is None and options.weights == "equal"
        if self.binary and on_defaults and not sample.level.depth:
            self._use_binary_test()

    def _use_binary_test(self) -> None:
        """Switch to McNemar's or the Mantel-Haenszel test or, with covariates, to means."""
        if self._basis is not None:
            self._use_means()
            return
        self._scores = "counts"
        if self.options.method == "auto":
            self._method = "exact"

    @property
    def of_means(self) -> bool:
        """Whether the hypothesis is about an average effect, and not a constant one."""
        return self._scores == "means"

    @property
    def effect_words(self) -> str:
        """The kind of effect that is tested, for a result's title."""
        if not self.of_means:
            return "an effect"
        return "a risk difference" if self.binary and self.span == 1 else "an average effect"

    @property
    def _focal(self) -> Bools:
        """Which members belong to the target population of the design's estimand."""
        return np.where(self.sample.treated, self._estimand != "ATC", self._estimand != "ATT")

    @property
    def whom(self) -> str:
        """The target population of an average effect, in words."""
        estimand = self._estimand if self.options.weights == "equal" else "ATE"
        return {"ATT": "treated units", "ATC": "control units", "ATE": "units"}[estimand]

    def possible(self, effect: float) -> float:
        """Truncate an effect on a binary outcome to its possible range, such as -1 to 1."""
        return float(np.clip(effect, -self.span, self.span)) if self.binary else effect

    def estimand_notes(self) -> list[str]:
        """Return a note if the sets are not weighted as the design's ATC or ATE would require."""
        sample = self.sample
        counts = np.bincount(sample.sets, sample.sizes * self._focal)
        if self._estimand == "ATT" or not np.ptp(counts):
            return []
        weights = self.options.weights
        if weights == "equal" and self.of_means:
            return []
        if weights == "size" and self._estimand == "ATE":
            return []
        return [
            "This method does not weight the sets for the design's estimand, the "
            f"{self._estimand}. The two agree only if the effect is the same in every set; "
            "otherwise use matching_effect."
        ]

    def notes(self, adjusted_shift: Callable[[float], float] | None = None) -> list[str]:
        """Return the notes on any result. `Adjustment.notes` describes the argument."""
        robust = self._scores.endswith(("rank", "ranks", "huber")) and not self.binary
        return [*self._notes, *self.adjustment.notes(robust, adjusted_shift)]

    @property
    def description(self) -> str:
        """The method in words, for a result."""
        phrases = [self.sample.description, self._test_name()]
        if self._basis is not None:
            phrases.append("least-squares adjustment" if self.of_means else "Huber adjustment")
        return ", ".join([*phrases, _METHODS[self._method]])

    def _test_name(self) -> str:
        if self._scores == "counts":
            return "McNemar's test" if self.sample.paired else "Mantel-Haenszel test"
        if self.of_means:
            return "difference in means, since the outcome has too many ties for a shift"
        name = f"scores {self._scores!r}, weights {self.options.weights!r}"
        return f"{name}, trim {self._trim:g}" if self._scores == "huber" else name

    def allow_nonzero_effects(self) -> None:
        """Switch to a difference in means if the outcome is too discrete for a constant effect.

        Adding a constant to an outcome of few values breaks all its ties at once, so a rank test
        then rejects every effect but a whole step. Call this before testing an effect other than 0.
        """
        if self.binary:
            self._use_means()
            return
        n = len(self.y)
        counts = np.unique(self.y, return_counts=True)[1]
        if self._scores in ("raw", "huber") or len(counts) in (1, n) or self._jump() <= _LARGE_JUMP:
            return
        chance_of_tie = counts @ (counts - 1) / (n * (n - 1))
        if self.options.scores is None and chance_of_tie >= _MANY_TIES:
            self._use_means()
        elif self._basis is None or self.options.scores is not None:
            self._notes.append(
                f"{self.outcome!r} has so many ties that the rank statistic moves in jumps of over "
                "a standard error, so the estimate and its interval tend to fall on whole steps of "
                "the outcome. For the average effect, use scores='raw' or matching_effect."
            )

    def _jump(self) -> float:
        """Return how far the unadjusted deviate jumps as the effect passes a likely value.

        The likely values are 0 and the difference in medians.
        """
        medians = [np.quantile(self.y[side], 0.5, method="lower") for side in (self.z, ~self.z)]
        nudge = 1e-6 * np.diff(np.unique(self.y)).min() + 1e-13 * np.abs(self.y).max()

        def deviate(effect: float) -> float:
            return self._nulls_of(self._contrasts(effect, basis=None), 1, 1.0)[0].deviate

        likely = {0.0, medians[0] - medians[1]}
        return max(deviate(effect - nudge) - deviate(effect + nudge) for effect in likely)

    def _use_means(self) -> None:
        """Switch to the average effect, weighting sets by their units in the target population."""
        self._scores = "means"
        self._cache.clear()
        if self.options.method == "auto":
            self._method = "normal"
        if self.options.weights == "equal":
            focal = self.sample.sizes * self._focal
            self._weightings = [[focal[b].sum(axis=1, keepdims=True) for b in self._blocks]]

    def _least_variance(self, effect: float) -> float:
        """Return the least variance of T that a risk difference of `effect` implies.

        With rare events the observed variance can be 0, which would feign precision.
        """
        if not self.binary:
            return 0.0
        events_are_rare = self.y.mean() <= self.y.min() + self.span / 2
        # The group that has more of the rarer value under this effect must vary.
        treated_vary = (effect > 0) == events_are_rare
        sizes = np.where(self.sample.treated == treated_vary, self.sample.sizes, 0)
        total = 0.0
        for block, weights in zip(self._blocks, self._weightings[0], strict=True):
            total += (weights[:, 0] ** 2 / sizes[block].sum(axis=1)).sum()
        return total * abs(effect) * max(self.span - abs(effect), 0.0)

    def nulls(self, effect: float, side: int, gamma: float) -> list[Null]:
        """Return the worst-case null distribution for each weighting of the sets.

        `side` is 1 to test `effect` against larger effects, and -1 against smaller ones.
        """
        if effect not in self._cache:
            if len(self._cache) >= _CACHED_EFFECTS:
                self._cache.clear()
            self._cache[effect] = self._contrasts(effect, self._basis)
        return self._nulls_of(self._cache[effect], side, gamma)

    def _nulls_of(self, contrasts: list[Floats], side: int, gamma: float) -> list[Null]:
        return [
            Null.of([side * w * c for w, c in zip(weights, contrasts, strict=True)], gamma)
            for weights in self._weightings
        ]

    def deviate(self, effect: float, side: int = 1, gamma: float = 1.0) -> float:
        """Return the standardized excess of T over its expectation, summed over weightings."""
        return sum(null.deviate for null in self.nulls(effect, side, gamma))

    def p_value(self, effect: float, side: int, gamma: float) -> float:
        """Return the largest one-sided p-value that a hidden bias of `gamma` allows."""
        null, *other = self.nulls(effect, side, gamma)
        if other:
            return larger_of_two(null, other[0])
        if self._method == "monte_carlo":
            return null.monte_carlo(self._draws, self._seed)
        if self._method == "exact":
            return null.exact_count() if self._scores == "counts" else null.exact()
        return null.studentized(self._least_variance(effect)) if self.of_means else null.normal()

    def tested(self, effect: float, alternative: str, gamma: float) -> float:
        """Return the p-value against `alternative`. A two-sided one doubles the smaller side."""
        sides = SIDES[choice("alternative", alternative, SIDES)]
        return min(len(sides) * min(self.p_value(effect, side, gamma) for side in sides), 1.0)

    def favoured_side(self, effect: float) -> str:
        """Return the one-sided alternative to `effect` that the data point to."""
        return "less" if self.deviate(effect) < 0 else "greater"

    def wrong_side(self, effect: float, alternative: str) -> list[str]:
        """Return a note if there is a clear effect on the side that `alternative` does not test."""
        favoured = self.favoured_side(effect)
        if alternative in (favoured, "two-sided") or 2 * self.tested(effect, favoured, 1.0) > 0.05:
            return []
        return [
            f"The effect appears to be {'below' if favoured == 'less' else 'above'} {effect:g}, "
            f"which alternative={alternative!r} cannot detect. Use alternative={favoured!r} or "
            "'two-sided'."
        ]

    def equivalence(self, margin: float, gamma: float) -> float:
        """Return the larger p-value of the two one-sided tests at plus and minus `margin`."""
        return max(self.p_value(-margin, 1, gamma), self.p_value(margin, -1, gamma))

    def _contrasts(self, effect: float, basis: Floats | None) -> list[Floats]:
        """Return each set's treated-minus-control score for each possible lone member."""
        scores, noise = self._unit_scores(effect, basis)
        means = self.sample.means(scores)
        if self._scores == "huber":
            scored = m_scores([means[block] for block in self._blocks], self._trim, noise)
            return [sign * own for sign, own in zip(self._signs, scored, strict=True)]
        contrasts = []
        for block, sign in zip(self._blocks, self._signs, strict=True):
            n = block.shape[1]
            gaps = means[block] - means[block[:, :1]]
            gaps[np.abs(gaps) <= noise] = 0.0
            divisor = n * self.span if self._scores == "counts" else n - 1
            contrasts.append(sign * (n * gaps - gaps.sum(axis=1, keepdims=True)) / divisor)
        if self._scores == "signed_rank":
            return [signed_ranks(contrasts[0][:, 0], noise)[:, None] * np.array([1, -1])]
        return contrasts

    def _unit_scores(self, effect: float, basis: Floats | None) -> tuple[Floats, float]:
        """Return each unit's score, and the rounding error within which two scores tie.

        `basis` spans the covariates to adjust for, if there are any.
        """
        sample = self.sample
        values = self.y - effect * self.z
        noise = 2e-15 * (np.abs(self.y).max() + abs(effect))
        if basis is not None:
            values = values - np.median(values)
            if self.of_means:
                values = values - basis @ (values @ basis)
            else:
                values = huber_residuals(basis, values)
            noise *= 100
        sets = sample.sets[sample.member]
        if self._scores == "aligned_ranks":
            centres = np.bincount(sample.sets, sample.means(values)) / np.bincount(sample.sets)
            values = values - centres[sets]
        if self._scores.endswith("ranks"):
            values = ranks(values, noise, sets if self._scores == "pair_ranks" else None)
            noise = 1e-13 * len(values)
        return values, noise


def _checked_trim(options: RandomizationOptions) -> float:
    trim = number("trim", options.trim, strict=True)
    if trim != RandomizationOptions.trim and options.scores != "huber":
        raise SpecError("trim clips the differences of scores='huber'. Set that, or leave it out.")
    return trim


def _checked_adjust(adjust: Columns | bool | None) -> tuple[str, ...] | bool:
    """Return the names of the covariates to adjust for, or whether to take the design's."""
    if adjust is None or isinstance(adjust, bool | np.bool_):
        return bool(adjust)
    return column_names("adjust", adjust, allow_empty=True)


def _sample_of(match: Match, outcome: str, adjust: tuple[str, ...] | bool, missing: str) -> Sample:
    covariates = adjust if isinstance(adjust, tuple) else ()
    study = analysable(match).study
    sample = Sample.of(match, [outcome, *unimputed(study, covariates)], missing)
    if {outcome, study.treatment} & set(covariates):
        raise SpecError("adjust takes covariates. Leave out the outcome and the treatment.")
    return sample


def _has_two_values(y: Floats) -> bool:
    """Return whether the outcome is binary. A constant one counts if it is 0 or 1."""
    values = (y.min(), y.max()) if np.ptp(y) else (0, 1)
    return bool(np.isin(y, values).all())


def _checked_scores(scores: str | None, sample: Sample) -> str:
    if scores is None:
        if sample.level.depth:
            return "ranks"
        return "signed_rank" if sample.paired else "aligned_ranks"
    if choice("scores", scores, _SCORES) == "signed_rank" and not sample.paired:
        raise SpecError("scores='signed_rank' needs pairs. For sets, use 'aligned_ranks'.")
    return scores


def _checked_method(options: RandomizationOptions, sample: Sample) -> str:
    method = choice("method", options.method, ("auto", *_METHODS))
    if method == "auto":
        few_sets = np.log2(np.bincount(sample.sets)).sum() <= _EXACT_PAIRS
        return "exact" if few_sets and options.weights != "both" else "normal"
    if options.weights == "both" and method != "normal":
        raise SpecError("weights='both' needs a joint normal approximation. Use method='normal'.")
    return method


def _weightings(weights: str, sample: Sample, blocks: list[Ints]) -> list[list[Ints]]:
    """Return one or two weightings of the sets, each with a column of weights for every block."""
    by_size = [sample.sizes[block].sum(axis=1, keepdims=True) for block in blocks]
    equal = [np.ones_like(sizes) for sizes in by_size]
    kinds = {"equal": [equal], "size": [by_size], "both": [equal, by_size]}
    return kinds[choice("weights", weights, kinds)]


def _blocks(sample: Sample) -> tuple[list[Ints], list[Ints]]:
    """Arrange the sets in blocks, one for each size of set, and return those and their signs.

    A block has a row for each set, which lists its members, the lone one first. The set's sign is 1
    if the lone member is treated, and -1 if it is a control.
    """
    sizes = np.bincount(sample.sets)
    n_treated = np.bincount(sample.sets, sample.treated)
    if len(mixed := np.flatnonzero((n_treated > 1) & (sizes - n_treated > 1))):
        raise DataError(
            f"Each set needs exactly one treated or one control member, but "
            f"{sample.name_sets(mixed)}. Split those sets, or use matching_effect."
        )
    lone = sample.treated == (n_treated == 1)[sample.sets]
    order = np.lexsort((~lone, sample.sets))
    blocks = [order[sizes[sample.sets[order]] == n].reshape(-1, n) for n in np.unique(sizes)]
    return blocks, [np.where(sample.treated[block[:, :1]], 1, -1) for block in blocks]
