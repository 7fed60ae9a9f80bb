"""The one way from a design and a study to a checked match."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from matchwright.engine.arguments import number, whole
from matchwright.engine.checking import verify
from matchwright.engine.data.level import Level
from matchwright.engine.data.study import Study
from matchwright.engine.execution.checkpoint import opened
from matchwright.engine.execution.dask_workers import dask_workers, is_client
from matchwright.engine.execution.progress import Listener, Progress, compiling_told, display
from matchwright.engine.match.match import Match
from matchwright.engine.match.record import Record
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled, Design
from matchwright.engine.model.scores import SEED
from matchwright.solvers.backends.protocol import Backend, get_backend
from matchwright.solvers.errors import DataError, InfeasibleError, SolverError, SpecError
from matchwright.solvers.kernels import clock
from matchwright.solvers.memory import TooLargeError
from matchwright.solvers.run import Run

_SWAPPED = "With estimand='ATC' the roles are swapped, so 'treated' here means your controls."


def solve(
    formulation: Design,
    study: Study,
    *,
    solver: str | Backend = "auto",
    time_limit: float | None = None,
    gap: float | None = None,
    seed: int = 0,
    workers: Any = None,
    progress: bool | Callable[[Progress], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Match:
    """Find the best match that the design allows, check it, and say how good it is.

    By default it stops at a proof or when a fixed budget of work is spent. With `time_limit`
    (seconds) or `gap` (0.01 is 1%) it goes on until one of them is met. Ctrl-C returns the best
    match so far. `workers` is a number of threads (default: all cores) or a Dask client, and does
    not affect the result. `progress` is True, False or a function of a `Progress`; by default a
    terminal gets a bar. A `Multilevel` solve keeps its work in the file `checkpoint`, and resumes
    from it.

    Raises `InfeasibleError` if no non-empty match exists, and `SolverError` if none was found.
    """
    given, (study, model) = study, described(formulation, study)
    level = model.level.real
    run = Run(
        backend=None if solver == "auto" else get_backend(solver),
        seed=whole("seed", seed, 0),
        gap=None if gap is None else number("gap", gap),
        time_limit=None if time_limit is None else number("time_limit", time_limit, strict=True),
    )
    began = clock()
    with ExitStack() as stack:
        stack.callback(SEED.reset, SEED.set(run.seed))
        run.checkpoint = kept = stack.enter_context(opened(checkpoint, model, run))
        if is_client(workers):
            run.remote, workers = stack.enter_context(dask_workers(workers)), None
        listener = stack.enter_context(display(progress))
        stack.enter_context(compiling_told(listener, progress is False or callable(progress)))
        stack.enter_context(_interruptible(run))
        run.pool = stack.enter_context(_pool(workers, run))
        if listener is not None:
            run.listener = listen = _guarded(listener, run)
            run.herald = partial(listen, None, None)
        try:
            result = formulation.solve(level, run)
        except InfeasibleError as error:
            if model.estimand != "ATC":
                raise
            raise InfeasibleError(f"{_SWAPPED} {error}") from None
        except SolverError:
            if run.interrupted.is_set():
                raise KeyboardInterrupt from None
            raise
        except MemoryError as error:
            raise TooLargeError(
                f"Memory ran out ({error}). Split the problem with Exact, or sample the controls."
            ) from None
        run.announce("checking")
        verify(model, result)
        # Notes may read a cross-fitted propensity score, so the seed must still be set.
        record = Record.of(model, result, run, clock() - began)
    layers = formulation.finish(level, result.layers)
    layers = (layers[0].swapped(),) if model.estimand == "ATC" else layers
    record.notes.extend(kept.notes if kept else ())
    if gaps := study.missing == "impute" and study._gaps(_columns(model)):
        record.notes.append(f"Missing values were imputed, with indicators: {gaps}.")
    if study is not given:
        record.notes.append(f"The pairs were formed without regard to {given.treatment!r}.")
    return Match(study, layers, record, formulation)


def compile(formulation: Design, study: Study) -> Compiled:
    """The design as one `LinearProgram` or `FlowNetwork`, to inspect or export, with its decoder.

    Goals that come before the objective are solved, and held at their optimum. For a
    `RiskSetMatch`, that includes who is matched at each time; only the pairing is left.
    """
    model = described(formulation, study)[1]
    compiled = formulation.compile(model.level.real)
    if model.estimand != "ATC":
        return compiled
    return Compiled(compiled.problem, lambda x: compiled.decode(x).swapped())


def described(formulation: Design, study: Study) -> tuple[Study, Model]:
    """The study as the formulation sees it, and its model there."""
    if not isinstance(formulation, Design):
        raise SpecError(
            "The first argument of solve must be a formulation, such as Cardinality([...]), "
            f"not {type(formulation).__name__}."
        )
    if not isinstance(study, Study):
        raise SpecError("The second argument of solve must be a Study: Study(data, treatment).")
    study, level = _seen_by(formulation, study)
    model = Model(formulation, level)
    if level.groups and model.shape.kind != "groups":
        level.treated  # noqa: B018
    by_time = study.time in model.exact and study.subject in model.identifiers
    if study.subject and not (formulation.sequential or by_time):
        raise SpecError(
            f"{model.name} would match subjects across times, and more than once. Use RiskSetMatch."
        )
    if study.missing == "error" and (gaps := study._gaps(_columns(model))):
        raise DataError(
            f"The design uses columns with missing values: {gaps}. Fill in or drop those rows, or "
            "give the study missing='impute' to fill them and balance their indicators."
        )
    return study, model


def _columns(model: Model) -> list[str]:
    return [name for stage in model.stages() for name in stage.covariates]


def _seen_by(formulation: Design, study: Study) -> tuple[Study, Level]:
    if not formulation.two_groups:
        if study.treatment is not None:
            study = study._on(study._frame, None)
        return study, study._levels[-1]
    if formulation.depth not in (0, len(study.cluster)):
        raise SpecError(
            f"The design has {formulation.depth} level(s) of clusters and the study has "
            f"{len(study.cluster)}. Give Study(cluster=...) one column for each Multilevel, "
            "outermost first."
        )
    return study, study._levels[formulation.depth]


@contextmanager
def _pool(workers: int | None, run: Run) -> Iterator[Executor | None]:
    """Threads suffice, since the kernels and the backends release the GIL."""
    if workers is None:
        from joblib import cpu_count

        workers = cpu_count()
    if whole("workers", workers) == 1:
        yield None
        return
    pool = ThreadPoolExecutor(int(workers), thread_name_prefix="matchwright")
    try:
        yield pool
    except BaseException:
        run.interrupted.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _interruptible(run: Run) -> Iterator[None]:
    """The first Ctrl-C asks the search to stop; a second one interrupts as usual."""
    main = threading.current_thread() is threading.main_thread()
    usual = signal.getsignal(signal.SIGINT)
    # asyncio.run's own handler only cancels its task, which a search never notices.
    owner = getattr(getattr(usual, "func", None), "__module__", None)
    if not main or (usual is not signal.default_int_handler and owner != "asyncio.runners"):
        yield
        return

    def stop(*_: object) -> None:
        run.interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def _guarded(listener: Listener, run: Run) -> Callable[..., None]:
    """Lets a progress function stop the search by raising KeyboardInterrupt."""

    def listen(*news: Any) -> None:
        try:
            listener(*news)
        except KeyboardInterrupt:
            run.interrupted.set()

    return listen
