"""Showing a solve's best match and bound as they change."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from matchwright.solvers.errors import SpecError
from matchwright.solvers.kernels import clock, watchers


@dataclass(frozen=True)
class Progress:
    """The state of a solve. Either value is None until it is known."""

    objective: float | None
    bound: float | None
    seconds: float
    phase: str = "searching"
    """One of "compiling", "searching", "balancing", "pairing" or "checking"."""

    @property
    def gap(self) -> float | None:
        return relative_gap(self.objective, self.bound)


def relative_gap(objective: float | None, bound: float | None) -> float | None:
    """The distance to the bound, as a share of the objective."""
    if objective is None or bound is None:
        return None
    if objective == bound:
        return 0.0
    return abs(bound - objective) / abs(objective) if objective else float("inf")


def certificate(objective: float | None, bound: float | None) -> str:
    """Such as "objective 614, bound 624, gap 1.63%"."""
    gap = relative_gap(objective, bound)
    values = ["none" if v is None else f"{v:,.10g}" for v in (objective, bound)]
    share = "unknown" if gap is None else f"{gap:.2%}" if gap == 0 or gap > 5e-5 else "<0.01%"
    return f"objective {values[0]}, bound {values[1]}, gap {share}"


class Listener:
    """Passes on news at once, and otherwise twice a second. None stands for no news."""

    def __init__(self, show: Callable[[Progress], object]) -> None:
        self._show, self._began, self._state = show, clock(), Progress(None, None, 0.0)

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
    """Say so if kernels have to be compiled: as a phase, and once on standard error."""
    resumed, said = "searching", False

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
    """A listener for `Run`: a bar on standard error, the user's function, or nothing."""
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()
    if callable(progress):
        yield Listener(progress)
    elif not isinstance(progress, bool):
        raise SpecError(f"progress must be True, False or a function, not {progress!r}.")
    elif not progress:
        yield None
    else:
        from rich import console
        from rich import progress as bars

        screen = console.Console(stderr=True)
        columns = (
            bars.BarColumn(20),
            bars.TextColumn("{task.description}"),
            bars.TimeElapsedColumn(),
        )
        with bars.Progress(*columns, console=screen, transient=screen.is_terminal) as bar:
            task = bar.add_task("starting", total=None)

            def show(state: Progress) -> None:
                text = state.phase
                if (state.objective, state.bound) != (None, None):
                    text += f": {certificate(state.objective, state.bound)}"
                bar.update(
                    task, description=text, completed=1 / (1 + (state.gap or 0)), total=1.001
                )
                if state.gap is None:
                    bar.update(task, completed=0)

            yield Listener(show)
