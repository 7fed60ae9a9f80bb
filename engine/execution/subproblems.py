"""The matches within cluster pairs: remembered on the study, kept in a checkpoint, or sent away.

Each depends only on its pair, the design of the units and the seed, so where and when it was
computed cannot change the result.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.execution import checkpoint_arrays
from matchwright.engine.execution.plan import STOPPED, Plan
from matchwright.engine.match.matched import Layers, Result
from matchwright.engine.model.protocols import Design
from matchwright.engine.model.spec import is_built_in
from matchwright.solvers.anytime import Choice, Search, State
from matchwright.solvers.arrays import Ints
from matchwright.solvers.forking import ProcessLock
from matchwright.solvers.outcome import Outcome
from matchwright.solvers.run import Run

Pair = tuple[int, int]

# A study remembers the results of this many designs, those used last.
_DESIGNS_KEPT = 2
# The number of cluster pairs in one transaction of a checkpoint, and in one item sent to Dask.
_SAVED_TOGETHER = 256
_SENT_TOGETHER = 32


def _memory(units: Design, level: Level, run: Run) -> dict[str, dict[Pair, Any]]:
    """Return the study's store of results by kind and pair, for this design, seed and backend.

    A user's own code may change between solves, so designs that hold any are not remembered.
    """
    backend_is_built_in = type(run.backend).__module__.startswith(("matchwright.", "builtins"))
    if units.depth or not backend_is_built_in or not is_built_in(units):
        return {}
    store: dict[Any, Any] = level.remember("unit results", dict)
    key = units, run.seed, run.backend.name if run.backend else None
    store[key] = results = store.pop(key, {})
    for old in list(store)[:-_DESIGNS_KEPT]:
        store.pop(old, None)
    return results


class History:
    """The states of one cluster pair's search, after each step of effort.

    `start` creates the search, and `freeze` returns its best match in a form that outlives it.
    """

    def __init__(
        self, start: Callable[[], Search], freeze: Callable[[Search, Run], Choice | None]
    ) -> None:
        self._start = start
        self._freeze = freeze
        self._lock = ProcessLock()
        self._search: Search | None = None
        self.states: list[State] = []

    def adopt(self, states: list[State]) -> None:
        """Take over states from a checkpoint or a worker, if they go further than those here."""
        if len(states) > len(self.states):
            self._search = None
            self.states = states

    def after(self, effort: int, run: Run) -> State:
        """Return the state after `effort`, first running any steps that are not recorded yet."""
        with self._lock:
            while len(self.states) <= effort:
                search = self._search or self._rebuilt(run)
                self._search = None  # A search that is cut short in mid-step must not be reused.
                state = self._step(search, len(self.states), run)
                if run.stopped:  # work that was cut short is not what a later run would get
                    return state
                # In this order, a fork between the two lines leaves a history that can be resumed.
                self.states.append(state)
                self._search = search
            return self.states[effort]

    def _step(self, search: Search, effort: int, run: Run) -> State:
        search.improve(effort, run)
        search.rest()
        return (
            search.lower,
            search.lower if search.settled else search.upper,
            self._freeze(search, run),
        )

    def _rebuilt(self, run: Run) -> Search:
        """Return a new search in the last recorded state, repeating the steps if need be."""
        search = self._start()
        if self.states and not search.resume(*self.states[-1]):
            for effort in range(len(self.states)):
                self._step(search, effort, run)
        return search


class Replay(Search):
    """Steps through a `History`, so that a reused result is exactly what a fresh one would be."""

    upper = np.inf

    def __init__(self, history: History) -> None:
        self._history = history

    def improve(self, effort: int, run: Run) -> None:
        if not self.done(run):
            lower, upper, best = self._history.after(effort, run)
            self.upper = min(self.upper, upper)
            if lower > self.lower:
                self.lower, self.best = lower, best


@dataclass(eq=False)
class _Units:
    """All that a worker needs in order to match within any pair of `level`."""

    design: Design
    level: Level
    _plan: Plan | None = None
    _members: list[Ints] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Units, (self.design, self.level)

    def plan(self, run: Run) -> Plan:
        if self._plan is None:
            assert self.level.below is not None
            self._plan = self.design.plan(self.level.below, run)
        return self._plan

    def members(self, run: Run) -> list[Ints]:
        """Return each cluster's members that may be matched."""
        if self._members is None:
            self._members = [self.plan(run).candidates(own) for own in self.level.children]
        return self._members

    def history(self, pair: Pair, run: Run) -> History:
        plan = self.plan(run)

        def freeze(search: Search, run: Run) -> Choice | None:
            if search.best is None or not self.design.depth or search.best.payload is not None:
                return search.best
            return Choice(search.best.items, payload=plan.decode(search, run))

        members = np.sort(np.concatenate([self.members(run)[end] for end in pair]))
        return History(partial(plan.start, members), freeze)


class Subproblems:
    """The matches of `design` within the pairs of clusters of `level`."""

    def __init__(self, design: Design, level: Level, run: Run) -> None:
        self._units = _Units(design, level)
        self.plan = self._units.plan(run)
        self.members = self._units.members(run)
        self._histories, self._attempts = (
            _memory(design, level, run).setdefault(kind, {}) for kind in ("searches", "attempts")
        )
        self._run = run
        self._saved: dict[Pair, int] = {}
        """For each pair, the number of its states that the checkpoint holds."""

    def _history(self, pair: Pair) -> History:
        if pair not in self._histories:
            self._histories[pair] = self._units.history(pair, self._run)
        return self._histories[pair]

    def search(self, pair: Pair) -> Search:
        """Return the search within one pair, which reuses any steps that were taken before."""
        return Replay(self._history(pair))

    def decode(self, search: Search, run: Run) -> Layers:
        """Return the best match that one pair's search has found."""
        assert search.best is not None
        return search.best.payload or self.plan.decode(search, run)

    def prepare(self, pairs: list[Pair], effort: int, run: Run) -> None:
        """Bring these pairs' searches up to `effort`, if there is a checkpoint or a Dask cluster.

        Without either, each search does its own work when it is asked for it.
        """
        if not run.checkpoint and not run.remote:
            return
        for chunk in _chunks(pairs, run):
            if run.checkpoint:
                self._load_states(chunk, run.checkpoint)
            self._advance_all(chunk, effort, run)
            if run.checkpoint:
                self._save_states(chunk, run.checkpoint)

    def _load_states(self, pairs: list[Pair], checkpoint: Any) -> None:
        for pair in pairs:
            if pair not in self._saved:
                states = checkpoint_arrays.read_states(checkpoint.get(_key("search", pair)) or [])
                self._history(pair).adopt(states)
                self._saved[pair] = len(states)

    def _save_states(self, pairs: list[Pair], checkpoint: Any) -> None:
        current = {pair: self._history(pair).states for pair in pairs}
        news = {pair: states for pair, states in current.items() if len(states) > self._saved[pair]}
        checkpoint.put(
            {_key("search", p): checkpoint_arrays.state_arrays(s) for p, s in news.items()}
        )
        self._saved |= {pair: len(states) for pair, states in news.items()}

    def _advance_all(self, pairs: list[Pair], effort: int, run: Run) -> None:
        behind = [pair for pair in pairs if len(self._history(pair).states) <= effort]
        tasks = [(pair, self._history(pair).states, effort) for pair in behind]
        if run.remote and tasks:
            remote_run = replace(run.subproblem(), listener=run.listener)
            found = run.remote.map(_advance, self._units, tasks, remote_run)
            for pair, states in zip(behind, found, strict=True):
                self._history(pair).adopt(states or [])
        else:
            run.map(partial(self._advance_here, run=run.subproblem()), tasks)

    def _advance_here(self, task: tuple[Pair, list[State], int], run: Run) -> None:
        pair, _, effort = task
        if not run.stopped:
            self._history(pair).after(effort, run)

    def attempts(self, treated: Ints, control: Ints, run: Run) -> list[Outcome[Result]]:
        """Match within each pair, with the default work or, if the run has a gap, to that gap."""
        known = self._attempts if run.gap is None else {}
        kind = "attempt" if run.gap is None else "proof"
        pairs = list(zip(treated.tolist(), control.tolist(), strict=True))
        found: dict[Pair, Outcome[Result]] = {pair: known[pair] for pair in pairs if pair in known}
        for chunk in _chunks(pairs, run):
            saved = _saved_attempts(kind, chunk, run.checkpoint) if run.checkpoint else {}
            found |= saved
            todo = [pair for pair in chunk if pair not in found]
            found |= zip(todo, self._attempt_all(todo, run), strict=True)
            if run.checkpoint and not run.stopped:
                done = {p: found[p] for p in chunk if p not in saved and found[p].is_decided}
                run.checkpoint.put(
                    {_key(kind, p): checkpoint_arrays.attempt_arrays(a) for p, a in done.items()}
                )
        if not run.stopped:
            known.update(found)
        return [found[pair] for pair in pairs]

    def _attempt_all(self, pairs: list[Pair], run: Run) -> list[Outcome[Result]]:
        if not pairs or run.remote is None:
            return _attempts(self._units, pairs, run)
        parts = [pairs[k : k + _SENT_TOGETHER] for k in range(0, len(pairs), _SENT_TOGETHER)]
        results = run.remote.map(_attempts, self._units, parts, run)
        outcomes: list[Outcome[Result]] = []
        for part, found in zip(parts, results, strict=True):
            outcomes += found or [STOPPED for _ in part]
        return outcomes


def _saved_attempts(kind: str, pairs: list[Pair], checkpoint: Any) -> dict[Pair, Outcome[Result]]:
    """Return the outcomes that the checkpoint holds for any of these pairs."""
    stored = {pair: checkpoint.get(_key(kind, pair)) for pair in pairs}
    return {
        pair: checkpoint_arrays.read_attempt(arrays)
        for pair, arrays in stored.items()
        if arrays is not None
    }


def _chunks(pairs: list[Pair], run: Run) -> Iterator[list[Pair]]:
    """Split the pairs into the batches after each of which any checkpoint is written."""
    if not run.checkpoint:
        size = max(len(pairs), 1)
    elif run.remote:
        size = 16 * _SAVED_TOGETHER  # A cluster needs more work at once to stay busy.
    else:
        size = _SAVED_TOGETHER
    return (pairs[k : k + size] for k in range(0, len(pairs), size))


def _advance(units: _Units, task: tuple[Pair, list[State], int], run: Run) -> list[State]:
    """Continue one pair's search on a Dask worker, and return all of its states."""
    pair, states, effort = task
    history = units.history(pair, run)
    history.adopt(list(states))
    if not run.stopped:
        history.after(effort, run)
    return history.states


def _attempts(units: _Units, pairs: Sequence[Pair], run: Run) -> list[Outcome[Result]]:
    ends = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return units.plan(run).attempts(units.members(run), ends[0], ends[1], run)


def _key(kind: str, pair: Pair) -> str:
    return f"{kind} {pair[0]} {pair[1]}"
