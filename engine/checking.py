"""The check that every match passes before it is returned, from the study and the chosen items."""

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
from matchwright.solvers.problems.rows import MeanGaps, Rows


def verify(model: Model, result: Result) -> None:
    """Raise unless the result is a well-formed match that satisfies the design."""
    if faults := list(itertools.islice(faults_of(model, result.layers), 5)):
        raise SolverError(
            f"The match that was found fails its check, and is withheld: {'; '.join(faults)}. "
            + (
                "This is a fault in the backend, a custom constraint or matchwright: please report "
                "it."
                if not model.by_hand
                else f"{model.name}.compile must see to each constraint itself, rules on pairs "
                "included. With a build method instead, model.add does that."
            )
        )


def faults_of(model: Model, layers: Layers) -> Iterator[str]:
    """A sentence for each way in which a match of the whole level breaks the design."""
    broken = [f for m in model.stages() for f in _malformed(m.level, layers[m.level.depth])]
    yield from broken or _Audit(model).faults(layers, np.arange(len(model.level)))


def _malformed(level: Level, matched: Matched) -> Iterator[str]:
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
        self.model, self.inner = model, _Audit(model.inner) if model.inner else None

    @cached_property
    def _said(self) -> list[tuple[Constraint, Model]]:
        """Each constraint, with what it says to the model if it is a user's own."""
        found, waiting = [], list(self.model.constraints)
        for constraint in waiting:
            alone = self.model.blank()
            if not type(constraint).__module__.startswith("matchwright."):
                alone.apply(constraint)
            waiting += alone.constraints
            found.append((constraint, alone))
        return found

    @cached_property
    def _eligible(self) -> Bools:
        return eligible((constraint for constraint, _ in self._said), self.model.level)

    def faults(self, layers: Layers, scope: Ints) -> Iterator[str]:
        model, level, matched = self.model, self.model.level, layers[-1]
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
            cases, controls = matched.sides(level.treated)
            ratio, rest = divmod(len(controls), len(cases))
            model.written_by_hand(1 if rest else ratio)
        if not _holds(model, matched, scope):
            yield f"an inequality of {model.name} does not hold"
        for constraint, said in self._said:
            yield from constraint.check(level, matched, model.shape.ratio)
            if not _holds(said, matched, scope):
                yield f"{type(constraint).__name__} does not hold"
        yield from model.design.check(level, matched)
        yield from self._within(layers) if self.inner else ()
        if model.overall is not None:
            faults = _Audit(model.overall).faults(layers[:-1], np.arange(len(model.overall.level)))
            yield from (f"over the whole match, {fault}" for fault in faults)

    def _between_groups(self, matched: Matched, scope: Ints) -> Iterator[str]:
        model, level, count = self.model, self.model.level, len(self.model.level.groups)
        cells = matched.sets() if model.shape.in_sets else level.strata(model.exact)[matched.items]
        table = np.bincount(
            (cells + 1) * count + level.arms[matched.items], minlength=(cells.max() + 2) * count
        )
        if np.ptp(table.reshape(-1, count), axis=1).any() or (
            model.shape.in_sets and (cells.min() < 0 or table.max() > 1)
        ):
            yield "some set or stratum does not have equally many from each group"
            return
        if not _holds(model, matched, scope):
            yield f"an inequality of {model.name} does not hold"
        for among, view in two_at_a_time(level):
            two, names = (
                between(matched, among, view.treated),
                [level.groups[k] for k in np.unique(level.arms[among])],
            )
            for constraint, said in self._said:
                faults = [*constraint.check(view, two, 1)]
                faults += [f"{type(constraint).__name__} does not hold"] * (
                    not _holds(said, matched, scope)
                )
                yield from (f"between {names[0]!r} and {names[1]!r}, {fault}" for fault in faults)
        yield from model.design.check(level.real, matched)

    def _within(self, layers: Layers) -> Iterator[str]:
        model, level, top = self.model, self.model.level, layers[-1]
        pair_of = pair_labels(level, top)
        for stage in list(model.stages())[1:]:
            pair_of, layer = pair_of[stage.level.parent], layers[stage.level.depth]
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
    return bool(level.sizes[layers[-1].items].sum() == len(layers[0].items))


def _holds(model: Model, matched: Matched, scope: Ints) -> bool:
    """Whether the model's rules, rows and inequalities do; those on its own variables aside."""
    if model.rules and np.isinf(ruled(model).paired(matched.treated, matched.control)).any():
        return False
    for need in model.requirements:
        if isinstance(need, Rows):
            chosen, ratio = (
                np.bincount(matched.items, minlength=len(model.level)) > 0,
                model.shape.ratio,
            )
            held = need.hold(
                chosen,
                len(matched.items)
                if ratio is None
                else int(model.level.treated[matched.items].sum()),
            )
        elif isinstance(need, MeanGaps):
            held = need.hold(*matched.sides(model.level.treated))
        else:
            held = need(matched.items) is None
        if not held:
            return False
    return satisfies(model, matched, scope)


def _shape_faults(model: Model, matched: Matched) -> Iterator[str]:
    level, shape, ends = model.level, model.shape, np.r_[matched.treated, matched.control]
    if shape.kind == "one group" and not np.array_equal(np.sort(ends), matched.items):
        yield f"not all {level.noun} are in exactly one pair"
    elif shape.kind == "units" and shape.ratio is not None:
        counts = np.where(level.treated[matched.items], shape.ratio, -1)
        if np.bincount(level.strata(model.exact)[matched.items], counts).any():
            yield f"there are not {shape.ratio} control(s) for each treated one in every stratum"
    elif shape.kind == "pairs":
        cases, controls = matched.sides(level.treated)
        if not np.array_equal(np.sort(matched.treated), np.repeat(cases, shape.ratio or 1)):
            yield f"not all treated {level.noun} have {shape.ratio} control(s)"
        if not np.array_equal(np.sort(matched.control), controls):
            yield f"not all control {level.noun} are used exactly once"
    elif shape.degrees is not None:
        degree = np.bincount(ends, minlength=len(level))
        sizes = degree[matched.treated], degree[matched.control]
        if not degree[matched.items].all() or (np.minimum(*sizes) > 1).any():
            yield f"some {level.noun} are in no set, or a set has several of both groups"
        for size, low, high in zip(sizes, shape.degrees[0::2], shape.degrees[1::2], strict=True):
            if ((size < low) | (size > high)).any():
                yield "a set has too few or too many controls for each treated one"
    elif isinstance(matched, Shared):
        if any((own[matched.items] != own[matched.twins]).any() for own in identity(model)):
            yield "units that differ are treated as ties"
        if not np.isin(level.treated[matched.seekers], shape.seekers).all():
            yield "some neighbours are for the wrong group"


def identity(model: Model) -> list[np.ndarray]:
    """The data on which items must agree to be interchangeable."""
    level, labels = model.level, (*model.exact, *model.identifiers)
    names = [name for name in model.covariates if name not in labels]
    return [level.treated, level.strata(labels), *(r for n in names for r in level.variables(n)[1])]
