"""Notes on covariates whose distributions differ grossly between the matched groups.

Equal means can hide groups that hardly overlap. A covariate gets a note if much of one group lies
outside the other's range, or if their Kolmogorov-Smirnov distance is large, and if that is also
beyond chance after a Bonferroni correction for all the comparisons made.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.data.terms import source_columns
from matchwright.engine.diagnostics.balance import sides
from matchwright.engine.diagnostics.two_samples import TwoSamples, WeightedSample
from matchwright.engine.match.anatomy import Anatomy, anatomy
from matchwright.solvers.arrays import Bools, Floats, Ints, dot
from matchwright.solvers.errors import listing

# A note needs this share of a group outside the other's range, or this Kolmogorov-Smirnov distance.
_GROSS_SHARE = 0.2
_GROSS_KS = 0.25
# The chance of a note where the groups differ only at random.
_FALSE_ALARMS = 0.005
# A larger group is first screened on this many draws, whose error is far below the margin.
_DRAWS = 4000
_SCREEN_MARGIN = 0.08
# In a match made elsewhere, a column whose means are more SDs apart may well be an outcome.
_SIMILAR_MEANS = 0.25


def overlap_notes(match: Any, columns: Sequence[str] | None = None) -> list[str]:
    """Return up to two notes: on a lack of overlap, and on distributions that differ otherwise.

    It checks the design's covariates at each level, and any further `columns` of the units that
    have no missing values. A match made elsewhere does not say which of its columns are covariates,
    so without `columns` only those numeric ones are checked whose means are similar. `Match.notes`
    includes the default notes.
    """
    inside = anatomy(match)
    randomized = inside.design is not None and not inside.design.two_groups
    if inside.study.treatment is None or randomized:
        return []
    variables = [
        variable for level in inside.levels() for variable in _variables(inside, level, columns)
    ]
    comparisons = sum(len(variable.groups) * (len(variable.groups) - 1) for variable in variables)
    findings = [
        finding
        for variable in variables
        if variable.may_differ()
        for finding in _findings(variable, _FALSE_ALARMS / comparisons)
    ]
    findings.sort(key=lambda finding: -finding.size)
    outside = [finding for finding in findings if finding.is_outside]
    named = {finding.variable.column for finding in outside}
    others = [finding for finding in findings if finding.variable.column not in named]
    return [_note(inside, own) for own in (outside, others) if own]


@dataclass(frozen=True, eq=False)
class _Group:
    """The matched items of one group, with weights that add up to 1."""

    name: str
    before: Bools
    """Its items in the whole study."""
    items: Ints
    weights: Floats
    people: Ints | None
    clusters: Ints | None

    def sample(self, values: Floats) -> WeightedSample:
        return WeightedSample(values[self.items], self.weights, self.people, self.clusters)

    def small_sample(self, values: Floats) -> WeightedSample:
        if len(self.items) <= _DRAWS:
            return self.sample(values)
        return WeightedSample(values[self._draws], np.full(_DRAWS, 1 / _DRAWS))

    @cached_property
    def _draws(self) -> Ints:
        return np.random.default_rng(0).choice(self.items, _DRAWS, p=self.weights)


@dataclass(frozen=True, eq=False)
class _Variable:
    """A numeric covariate, or the indicator of one category, with the groups to compare on it."""

    level: Level
    column: str
    label: str
    values: Floats
    groups: list[_Group]

    def may_differ(self) -> bool:
        """Screen a variable quickly, which spares sorting every covariate of a large match."""
        samples = [group.small_sample(self.values) for group in self.groups]
        return any(
            two.share_outside > _GROSS_SHARE - _SCREEN_MARGIN or two.ks > _GROSS_KS - _SCREEN_MARGIN
            for two in itertools.starmap(TwoSamples, itertools.permutations(samples, 2))
        )

    def has_similar_means(self) -> bool:
        means = [dot(self.values[group.items], group.weights) for group in self.groups]
        return bool(np.ptp(means) <= _SIMILAR_MEANS * self.values.std())


@dataclass(frozen=True)
class _Finding:
    variable: _Variable
    group: _Group
    other: _Group
    size: float
    """The share of `group` that is outside the range of `other`, or else their KS distance."""
    is_outside: bool


def _groups(inside: Anatomy, level: Level, weights_column: str | None) -> list[_Group]:
    weights = inside.before_and_after(level, weights_column)[1]
    people = inside.people(level)
    outermost = level.chain()[-1]
    clusters = None
    if outermost is not level:
        clusters = np.zeros(len(level), np.int64)
        clusters[level.owner] = outermost.owner
    if level.subject is not None:
        people = level.labels(level.subject)
    groups = []
    for name, side in sides(level).items():
        if len(items := np.flatnonzero(side & (weights > 0))):
            groups.append(
                _Group(
                    f"{level.noun} of group {name!r}" if level.groups else f"{name} {level.noun}",
                    side,
                    items,
                    weights[items] / weights[items].sum(),
                    None if people is None else people[items],
                    None if clusters is None else clusters[items],
                )
            )
    return groups


def _variables(inside: Anatomy, level: Level, columns: Sequence[str] | None) -> Iterator[_Variable]:
    record = inside.record
    if columns is None and record.solver is None:
        yield from () if level.depth else _likely_covariates(inside, level)
        return
    weighted = record.weights[level.depth] if record.weights else {}
    names = [] if record.solver is None else record.covariates[level.depth]
    if columns is not None and not level.depth:
        names = list(dict.fromkeys([*names, *_complete(level, columns)]))
    offset = set(_offset_columns(inside.design))
    names = [name for name in names if name not in offset]
    groups = {own: _groups(inside, level, own) for own in {weighted.get(name) for name in names}}
    for name in names:
        own = groups[weighted.get(name)]
        if level.is_text(name) and not level.depth:
            rows = _category_indicators(level, name, own)
        else:
            rows = zip(*level.variables(name), strict=True)
        yield from (_Variable(level, name, label, values, own) for label, values in rows)


def _offset_columns(design: Any) -> Iterator[str]:
    """Return the columns on which the design asks for a difference, as `Window` can."""
    if design is None:
        return
    for constraint in design.listed_constraints:
        yield from constraint.offset_columns
    for inner in design.inner_designs().values():
        yield from _offset_columns(inner)


def _complete(level: Level, columns: Sequence[str]) -> list[str]:
    """Return the columns that have a value, real or imputed, for every unit."""
    return [
        name
        for name in columns
        if level.imputes or level.frame[source_columns(level.frame, [name])].notna().all(axis=None)
    ]


def _category_indicators(
    level: Level, name: str, groups: list[_Group]
) -> Iterator[tuple[str, Floats]]:
    """Return indicators only for categories whose shares differ much, as there may be thousands."""
    codes, labels = level.categories(name)
    shares = [np.bincount(codes[group.items], group.weights, len(labels)) for group in groups]
    for code in np.flatnonzero(np.ptp(shares, axis=0) >= _GROSS_SHARE):
        yield f"{name}_{labels[code]}", (codes == code).astype(np.float64)


def _likely_covariates(inside: Anatomy, level: Level) -> Iterator[_Variable]:
    """Return the numeric columns whose means are similar, in a match that was made elsewhere."""
    groups = _groups(inside, level, None)
    for name in inside.covariates(level):
        column = level.frame[name]
        if name in ("weights", "weight") or column.dtype.kind not in "iuf":
            continue
        if np.isfinite(column.to_numpy(np.float64)).all():
            variable = _Variable(level, name, name, level.numbers(name), groups)
            if variable.has_similar_means():
                yield variable


def _findings(variable: _Variable, risk: float) -> Iterator[_Finding]:
    for group, other in itertools.permutations(variable.groups, 2):
        two = TwoSamples(group.sample(variable.values), other.sample(variable.values))
        if two.share_outside >= _GROSS_SHARE and two.outside_p_value() < risk:
            yield _Finding(variable, group, other, two.share_outside, is_outside=True)
        elif two.ks >= _GROSS_KS and two.ks_p_value() < risk:
            yield _Finding(variable, group, other, two.ks, is_outside=False)


def _note(inside: Anatomy, findings: list[_Finding]) -> str:
    """Describe the first of the findings, and name the other columns."""
    worst = findings[0]
    variable, group, other = worst.variable, worst.group, worst.other
    if worst.is_outside:
        values = variable.values[other.items]
        low, high = values.min(), values.max()
        span = f"{low:.6g} to {high:.6g}" if low < high else f"all {low:.6g}"
        text = (
            f"The groups overlap poorly on {variable.label!r}: {worst.size:.0%} of the matched "
            f"{group.name} lie outside the range of the matched {other.name} ({span})."
        )
    elif np.isin(variable.values, (0, 1)).all():
        ours, theirs = (dot(variable.values[own.items], own.weights) for own in (group, other))
        text = (
            f"The distributions of {variable.label!r} differ grossly: it is 1 in {ours:.0%} of the "
            f"matched {group.name} and {theirs:.0%} of the matched {other.name}."
        )
    else:
        text = (
            f"The distributions of {variable.label!r} differ grossly between the matched "
            f"{group.name} and {other.name}: their Kolmogorov-Smirnov distance is {worst.size:.2f}."
        )
    columns = dict.fromkeys(finding.variable.column for finding in findings)
    if more := list(columns)[1:]:
        text += f" The same goes for {listing(more)}."
    return f"{text} That can bias an estimate, even where means agree. {_remedy(inside, worst)}"


def _remedy(inside: Anatomy, finding: _Finding) -> str:
    level, column = finding.variable.level, finding.variable.column
    no_counterparts = finding.is_outside and _lacks_counterparts(finding)
    if inside.record.solver is None:
        action = "within the range that the groups share" if no_counterparts else "more closely"
        return f"If {column!r} is a covariate, match again on it, {action}."
    if level.above and not getattr(inside.design, "pair_units", True):
        return "Balance it between the clusters, or match their members too with pair_units=True."
    if no_counterparts and level.subject is None:
        return f"Add CommonSupport({column!r}) to leave out the {level.noun} with no counterpart."
    is_category = level.is_text(column) or len(np.unique(finding.variable.values)) <= 2
    if _takes_balance_constraints(inside, level):
        grid = "None" if len(inside.layers[level.depth].treated) else "19"
        rule = f"KSBalance({column!r}, 0.1, grid={grid})"
        rule = f"MeanBalance({column!r})" if is_category else rule
    else:
        rule = f"Exact({column!r})" if is_category else f"Caliper({column!r}, 0.2)"
    return f"Add {rule}, in a design that may leave treated {level.noun} out if need be."


def _lacks_counterparts(finding: _Finding) -> bool:
    """Return whether most who are outside the other group's range are so in the whole study too."""
    values = finding.variable.values
    sample = finding.group.sample(values)
    outside = sample.outside(values[finding.other.before])
    return bool(sample.weights[outside].sum() > finding.size / 2)


def _takes_balance_constraints(inside: Anatomy, level: Level) -> bool:
    """Designs with replacement or with sets of several sizes do not; risk sets do so poorly."""
    if inside.with_replacement or level.subject is not None:
        return False
    sets = inside.layers[level.depth].sets()
    return bool(sets.min() < 0 or np.ptp(np.bincount(sets)) == 0)
