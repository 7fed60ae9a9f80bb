"""The check that every match passes before it is returned.

It works from the study and the chosen items alone, and trusts nothing that a solver computed.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Layers, Matched, Result, Shared
from matchwright.engine.match.sets import by_cluster_pair, pair_labels
from matchwright.engine.model.eligibility import eligible
from matchwright.engine.model.groups import between, two_at_a_time
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.engine.model.values import ruled, satisfies
from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.errors import SolverError
from matchwright.solvers.problems.rows import MeanGaps, Requirement, Rows

_FAULTS_SHOWN = 5


def verify(model: Model, result: Result) -> None:
    """Raise a `SolverError` unless the result is a well-formed match that satisfies the design."""
    faults = list(itertools.islice(faults_of(model, result.layers), _FAULTS_SHOWN))
    if not faults:
        return
    if model.by_hand:
        advice = (
            f"{model.name}.compile must see to each constraint itself, rules on pairs included. "
            "With a build method instead, model.add does that."
        )
    else:
        advice = (
            "This is a fault in the backend, a custom constraint or matchwright: please report it."
        )
    raise SolverError(
        f"The match that was found fails its check, and is withheld: {'; '.join(faults)}. {advice}"
    )


def faults_of(model: Model, layers: Layers) -> Iterator[str]:
    """Yield a sentence for each way in which a match of the whole level breaks the design."""
    broken = [f for m in model.stages() for f in _malformed(m.level, layers[m.level.depth])]
    yield from broken or _Audit(model).faults(layers, np.arange(len(model.level)))


def _malformed(level: Level, matched: Matched) -> Iterator[str]:
    """Yield the first reason, if any, why `matched` is not a match of this level at all."""
    items = matched.items
    if not len(items) or items[0] < 0 or items[-1] >= len(level) or (np.diff(items) <= 0).any():
        yield f"the matched {level.noun} are none, repeated or unknown"
    elif not np.isin(np.r_[matched.treated, matched.control], items).all():
        yield f"some paired {level.noun} are not in the match"
    elif np.isinf(matched.distance).any():
        yield f"a forbidden pair of {level.noun} is used"
    elif not level.has_treatment or level.groups:
        return
    elif not all(len(side) for side in matched.sides(level.treated)):
        yield f"one group has no matched {level.noun}"
    elif not level.treated[matched.treated].all() or level.treated[matched.control].any():
        yield f"some pairs of {level.noun} do not join a treated and a control"


class _Audit:
    """The checks of one level, for matches among any subset of it."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.inner = _Audit(model.inner) if model.inner else None

    @cached_property
    def _constraints(self) -> list[tuple[Constraint, Model]]:
        """Each constraint, with a model that holds only the conditions that it adds.

        That model is empty for a built-in constraint, whose own `check` works from the data.
        """
        found = []
        waiting = list(self.model.constraints)
        for constraint in waiting:
            alone = self.model.blank()
            if not type(constraint).__module__.startswith("matchwright."):
                alone.apply(constraint)
            waiting += alone.constraints
            found.append((constraint, alone))
        return found

    @cached_property
    def _eligible(self) -> Bools:
        return eligible((constraint for constraint, _ in self._constraints), self.model.level)

    def faults(self, layers: Layers, scope: Ints) -> Iterator[str]:
        """Yield the faults of a match that was chosen among the items `scope`."""
        model = self.model
        level = model.level
        matched = layers[-1]
        scope = scope[self._eligible[scope]]
        if not self._eligible[matched.items].all():
            yield f"some matched {level.noun} should have been left out beforehand"
        if level.has_treatment and not all(len(side) for side in matched.sides(level.treated)):
            yield f"one group has no matched {level.noun}"
            return
        if level.groups:
            yield from self._between_groups(matched, scope)
            return
        if not model.by_hand:
            yield from _shape_faults(model, matched)
        elif level.has_treatment and not hasattr(model.design, "ratio"):
            # The design declares no ratio, so its constraints are checked at that of the match.
            treated, controls = matched.sides(level.treated)
            ratio, rest = divmod(len(controls), len(treated))
            model.written_by_hand(1 if rest else ratio)
        yield from self._constraint_faults(matched, scope)
        if self.inner:
            yield from self._within(layers)
        if model.overall is not None:
            faults = _Audit(model.overall).faults(layers[:-1], np.arange(len(model.overall.level)))
            yield from (f"over the whole match, {fault}" for fault in faults)

    def _constraint_faults(self, matched: Matched, scope: Ints) -> Iterator[str]:
        model = self.model
        if not _holds(model, matched, scope):
            yield f"an inequality of {model.name} does not hold"
        for constraint, alone in self._constraints:
            yield from constraint.check(model.level, matched, model.shape.ratio)
            if not _holds(alone, matched, scope):
                yield f"{type(constraint).__name__} does not hold"
        yield from model.design.check(model.level, matched)

    def _between_groups(self, matched: Matched, scope: Ints) -> Iterator[str]:
        """Yield the faults of a match of three or more groups, checking every two of them."""
        model = self.model
        level = model.level
        if not _has_equal_groups(model, matched):
            yield "some set or stratum does not have equally many from each group"
            return
        if not _holds(model, matched, scope):
            yield f"an inequality of {model.name} does not hold"
        for among, view in two_at_a_time(level):
            two = between(matched, among, view.treated)
            first, second = (level.groups[k] for k in np.unique(level.arms[among]))
            for constraint, alone in self._constraints:
                faults = list(constraint.check(view, two, 1))
                if not _holds(alone, matched, scope):
                    faults.append(f"{type(constraint).__name__} does not hold")
                yield from (f"between {first!r} and {second!r}, {fault}" for fault in faults)
        yield from model.design.check(level.real, matched)

    def _within(self, layers: Layers) -> Iterator[str]:
        """Yield the faults of the members' matches within the pairs of clusters."""
        model = self.model
        level = model.level
        top = layers[-1]
        pair_of = pair_labels(level, top)
        for stage in list(model.stages())[1:]:
            pair_of = pair_of[stage.level.parent]
            layer = layers[stage.level.depth]
            apart = pair_of[layer.treated] != pair_of[layer.control]
            if (pair_of[layer.items] < 0).any() or apart.any():
                yield f"some {stage.level.noun} are matched outside their pair of {level.noun}"
        assert self.inner is not None and model.within is not None
        if not model.within.pair_units and not len(layers[-2].treated) and _is_whole(level, layers):
            return  # whole clusters were scored, with no match of their members
        for k, (members, within) in enumerate(by_cluster_pair(level, layers)):
            for fault in self.inner.faults(within, members):
                ids = level.ids[top.treated[k]], level.ids[top.control[k]]
                yield f"in {level.name} {ids[0]} and {ids[1]}, {fault}"


def _is_whole(level: Level, layers: Layers) -> bool:
    """Return whether every unit of the matched clusters is in the match."""
    return bool(level.sizes[layers[-1].items].sum() == len(layers[0].items))


def _has_equal_groups(model: Model, matched: Matched) -> bool:
    """Return whether each set has one from every group or, without sets, each stratum as many."""
    level = model.level
    n_groups = len(level.groups)
    in_sets = model.shape.in_sets
    cells = matched.sets() if in_sets else level.strata(model.exact)[matched.items]
    # Cells are shifted by one, since an item that is in no set has the label -1.
    codes = (cells + 1) * n_groups + level.arms[matched.items]
    counts = np.bincount(codes, minlength=(cells.max() + 2) * n_groups).reshape(-1, n_groups)
    if np.ptp(counts, axis=1).any():
        return False
    return not in_sets or bool(cells.min() >= 0 and counts.max() <= 1)


def _holds(model: Model, matched: Matched, scope: Ints) -> bool:
    """Return whether the model's rules on pairs, side constraints and inequalities all hold."""
    if model.rules and np.isinf(ruled(model).paired(matched.treated, matched.control)).any():
        return False
    if not all(_is_met(requirement, model, matched) for requirement in model.requirements):
        return False
    return satisfies(model, matched, scope)


def _is_met(requirement: Requirement, model: Model, matched: Matched) -> bool:
    level = model.level
    if isinstance(requirement, Rows):
        chosen = np.bincount(matched.items, minlength=len(level)) > 0
        # The rows' limits widen with the number of sets or, with free sizes, of items.
        if model.shape.ratio is None:
            return requirement.hold(chosen, len(matched.items))
        return requirement.hold(chosen, int(level.treated[matched.items].sum()))
    if isinstance(requirement, MeanGaps):
        return requirement.hold(*matched.sides(level.treated))
    return requirement(matched.items) is None


def _shape_faults(model: Model, matched: Matched) -> Iterator[str]:
    """Yield the ways in which the match does not have the model's `Shape`."""
    level = model.level
    shape = model.shape
    if shape.kind == "one group":
        if not np.array_equal(np.sort(np.r_[matched.treated, matched.control]), matched.items):
            yield f"not all {level.noun} are in exactly one pair"
    elif shape.kind == "units" and shape.ratio is not None:
        counts = np.where(level.treated[matched.items], shape.ratio, -1)
        if np.bincount(level.strata(model.exact)[matched.items], counts).any():
            yield f"there are not {shape.ratio} control(s) for each treated one in every stratum"
    elif shape.kind == "pairs":
        yield from _fixed_ratio_faults(level, matched, shape.ratio)
    elif shape.degrees is not None:
        yield from _set_faults(level, matched, shape.degrees)
    elif isinstance(matched, Shared):
        yield from _neighbor_faults(model, matched)


def _fixed_ratio_faults(level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
    treated, controls = matched.sides(level.treated)
    if not np.array_equal(np.sort(matched.treated), np.repeat(treated, ratio or 1)):
        yield f"not all treated {level.noun} have {ratio} control(s)"
    if not np.array_equal(np.sort(matched.control), controls):
        yield f"not all control {level.noun} are used exactly once"


def _set_faults(level: Level, matched: Matched, degrees: tuple[int, ...]) -> Iterator[str]:
    partners = np.bincount(np.r_[matched.treated, matched.control], minlength=len(level))
    sizes = partners[matched.treated], partners[matched.control]
    if not partners[matched.items].all() or (np.minimum(*sizes) > 1).any():
        yield f"some {level.noun} are in no set, or a set has several of both groups"
    for size, low, high in zip(sizes, degrees[0::2], degrees[1::2], strict=True):
        if ((size < low) | (size > high)).any():
            yield "a set has too few or too many controls for each treated one"


def _neighbor_faults(model: Model, matched: Shared) -> Iterator[str]:
    if any((own[matched.items] != own[matched.twins]).any() for own in identity(model)):
        yield "units that differ are treated as ties"
    if not np.isin(model.level.treated[matched.seekers], model.shape.seekers).all():
        yield "some neighbours are for the wrong group"


def identity(model: Model) -> list[np.ndarray]:
    """Return the arrays on which two items must agree to be interchangeable in the model."""
    level = model.level
    labels = (*model.exact, *model.identifiers)
    names = [name for name in model.covariates if name not in labels]
    return [level.treated, level.strata(labels), *(r for n in names for r in level.variables(n)[1])]
