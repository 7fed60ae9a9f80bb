"""Showing a solve's best match and bound as they change."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from matchwright.solvers.errors import SpecError
from matchwright.solvers.kernels import clock, watchers


@dataclass(frozen=True)
class Progress:
    """The state of a solve. `objective` and `bound` are None until they are known."""

    objective: float | None
    bound: float | None
    seconds: float
    phase: str = "searching"
    """One of "compiling", "searching", "balancing", "pairing" or "checking"."""

    @property
    def gap(self) -> float | None:
        return relative_gap(self.objective, self.bound)


def relative_gap(objective: float | None, bound: float | None) -> float | None:
    """Return the distance from the objective to the bound, as a share of the objective."""
    if objective is None or bound is None:
        return None
    if objective == bound:
        return 0.0
    return abs(bound - objective) / abs(objective) if objective else float("inf")


def certificate(objective: float | None, bound: float | None) -> str:
    """Return a text such as "objective 614, bound 624, gap 1.63%"."""
    values = ["none" if v is None else f"{v:,.10g}" for v in (objective, bound)]
    return (
        f"objective {values[0]}, bound {values[1]}, gap {_percent(relative_gap(objective, bound))}"
    )


def _percent(gap: float | None) -> str:
    if gap is None:
        return "unknown"
    # A gap that is not zero must not be rounded to look like a proof.
    return f"{gap:.2%}" if gap == 0 or gap > 5e-5 else "<0.01%"


class Listener:
    """Calls `show` at once when the state changes, and otherwise at most twice a second.

    An argument of None leaves that part of the state as it was.
    """

    def __init__(self, show: Callable[[Progress], object]) -> None:
        self._show = show
        self._began = clock()
        self._state = Progress(None, None, 0.0)

    @property
    def phase(self) -> str:
        return self._state.phase

    def __call__(self, best: float | None, bound: float | None, phase: str | None = None) -> None:
        state = self._state
        now = Progress(
            best or state.objective, bound or state.bound, state.seconds, phase or state.phase
        )
        if (seconds := clock() - self._began) > state.seconds + 0.5 or now != state:
            self._state = replace(now, seconds=seconds)
            self._show(self._state)


@contextmanager
def compiling_told(listener: Listener | None, silent: bool) -> Iterator[None]:
    """Report when kernels are compiled: as a phase and, unless `silent`, on standard error."""
    resumed = "searching"  # the phase to go back to after compiling
    said = False

    def watch(begins: bool) -> None:
        nonlocal resumed, said
        if listener is not None:
            resumed = resumed if listener.phase == "compiling" else listener.phase
            listener(None, None, "compiling" if begins else resumed)
        if not (silent or said or sys.stderr is None):
            said = True
            print("matchwright: compiling numeric kernels, which later runs reuse", file=sys.stderr)

    watchers.append(watch)
    try:
        yield
    finally:
        watchers.remove(watch)


@contextmanager
def display(progress: bool | Callable[[Progress], object] | None) -> Iterator[Listener | None]:
    """Yield the listener that `solve(progress=...)` asks for, or None if it asks for none."""
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()
    if callable(progress):
        yield Listener(progress)
    elif not isinstance(progress, bool):
        raise SpecError(f"progress must be True, False or a function, not {progress!r}.")
    elif not progress:
        yield None
    else:
        with _bar() as show:
            yield Listener(show)


@contextmanager
def _bar() -> Iterator[Callable[[Progress], None]]:
    """Yield a function that draws a bar on standard error, which fills as the gap closes."""
    from rich import console
    from rich import progress as bars

    screen = console.Console(stderr=True)
    columns = (bars.BarColumn(20), bars.TextColumn("{task.description}"), bars.TimeElapsedColumn())
    with bars.Progress(*columns, console=screen, transient=screen.is_terminal) as bar:
        task = bar.add_task("starting", total=None)

        def show(state: Progress) -> None:
            text = state.phase
            if (state.objective, state.bound) != (None, None):
                text += f": {certificate(state.objective, state.bound)}"
            completed = 0 if state.gap is None else 1 / (1 + state.gap)
            # The total is never quite reached, since a finished task would stop the clock.
            bar.update(task, description=text, completed=completed, total=1.001)

        yield show
