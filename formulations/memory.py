"""Unit-level results kept on the study, so that another cluster-level design can reuse them."""

import threading
from collections.abc import Callable
from typing import Any

from matchwright.engine.level import Level
from matchwright.engine.protocols import Formulation
from matchwright.solvers.run import Run
from matchwright.solvers.search.base import Choice, Search

_DESIGNS_KEPT = 2


def unit_memory(
    kind: str, units: Formulation, level: Level, run: Run
) -> dict[tuple[int, int], Any]:
    """Results by (treated, control) cluster for this design of units, seed and backend.

    A user's own classes may change between solves, so designs that hold any are not remembered.
    """
    parts = [part for _, stage in units.stages(level.below or level) for part in _parts(stage)]
    parts += [run.backend, getattr(units, "score", None)]
    if units.depth or not all(
        type(p).__module__.startswith(("matchwright.", "builtins")) for p in parts
    ):
        return {}
    store: dict[Any, dict[tuple[int, int], Any]] = level.remember("unit results", dict)
    key = kind, units, run.seed, run.backend and run.backend.name
    store[key] = results = store.pop(key, {})
    for old in list(store)[:-_DESIGNS_KEPT]:
        store.pop(old, None)
    return results


def _parts(stage: Formulation) -> list[object]:
    constraints = getattr(stage, "constraints", ())
    own = [stage, getattr(stage, "distance", None), *constraints]
    return own + [getattr(constraint, "on", None) for constraint in constraints]


class History:
    """A search, and its state after each effort."""

    def __init__(self, start: Callable[[], Search]) -> None:
        self._start, self._search, self._lock = start, start(), threading.Lock()
        self.first_upper = self._search.upper
        self._states: list[tuple[float, float, Choice | None]] = []

    def after(self, effort: int, run: Run) -> tuple[float, float, Choice | None]:
        with self._lock:
            while len(self._states) <= effort:
                search = self._search
                search.improve(len(self._states), run)
                search.rest()
                state = search.lower, search.upper, search.best
                if run.stopped:  # work that was cut short is not what a later run would get
                    self._search, self._states = self._start(), []
                    return state
                self._states.append(state)
            return self._states[effort]


class Replay(Search):
    """Steps through a `History`, so that a reused result is exactly what a fresh one would be."""

    def __init__(self, history: History) -> None:
        self._history, self.upper = history, history.first_upper

    def improve(self, effort: int, run: Run) -> None:
        if not self.done(run):
            lower, upper, best = self._history.after(effort, run)
            self.upper = min(self.upper, upper)
            if lower > self.lower:
                self.lower, self.best = lower, best
