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
from matchwright.engine.match.matched import Result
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
    """Find the best match that a design allows, check it, and say how good it is.

    Without `time_limit` or `gap`, the search ends when the match is proven to be the best, or after
    a fixed amount of work. With either, it goes on until one of them is met. Ctrl-C ends it early,
    and returns the best match found so far.

    Parameters
    ----------
    formulation : Formulation
        The design, such as `Cardinality(...)` or `OptimalMatch(...)`.
    study : Study
        The data.
    solver : str or Backend, default "auto"
        The optimization library to use. "auto" chooses for you, and
        `matchwright.solvers.available_backends()` lists the others.
    time_limit : float, optional
        The most seconds to search. Building the problem, and pairing and checking the result, come
        on top.
    gap : float, optional
        Search until the objective is proven to be within this fraction of the best possible. 0.01
        is 1%, and 0 asks for a proof of optimality.
    seed : int, default 0
        Decides among equally good matches. The same data, ids and seed give the same match,
        whatever the order of the rows, unless a time limit or Ctrl-C stops the search.
    workers : int or dask.distributed.Client, optional
        The number of threads, by default one for each core, or a Dask cluster for a `Multilevel`
        design. It does not affect the result.
    progress : bool or callable, optional
        Whether to show a progress bar; by default a terminal gets one. A function is instead called
        with an object that has `objective`, `bound`, `gap`, `seconds` and `phase`.
    checkpoint : str or path, optional
        A file in which a `Multilevel` design keeps its finished work, and from which it resumes.

    Returns
    -------
    Match
        The match. Every constraint has been checked against the data.

    Raises
    ------
    InfeasibleError
        If it is proven that no non-empty match satisfies the design. `explain` finds the
        constraints at fault.
    SolverError
        If no match was found in the time or work allowed.
    DataError, SpecError
        If the data do not suit the design, or an argument is invalid.

    Examples
    --------
    The closest control for every treated unit:

    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> match = mw.solve(mw.OptimalMatch(mw.Mahalanobis(["age", "educ", "re75"])), study)
    >>> match.status, match.n_treated, match.n_control
    ('optimal', 185, 185)
    """
    seen, model = described(formulation, study)
    run = Run(
        backend=None if solver == "auto" else get_backend(solver),
        seed=whole("seed", seed, 0),
        gap=None if gap is None else number("gap", gap),
        time_limit=None if time_limit is None else number("time_limit", time_limit, strict=True),
    )
    began = clock()
    with ExitStack() as stack:
        stack.callback(SEED.reset, SEED.set(run.seed))
        run.checkpoint = saved_work = stack.enter_context(opened(checkpoint, model, run))
        stack.enter_context(_reporting(progress, run))
        stack.enter_context(_interruptible(run))
        stack.enter_context(_in_parallel(workers, run))
        result = _search(model, run)
        run.announce("checking")
        verify(model, result)
        # Notes may read a cross-fitted propensity score, so the seed must still be set.
        record = Record.of(model, result, run, clock() - began)
    layers = formulation.finish(model.level.real, result.layers)
    if model.estimand == "ATC":
        layers = (layers[0].swapped(),)
    if saved_work is not None:
        record.notes.extend(saved_work.notes)
    if seen.missing == "impute" and (gaps := seen._gaps(_columns(model))):
        record.notes.append(f"Missing values were imputed, with indicators: {gaps}.")
    if seen is not study:
        record.notes.append(f"The pairs were formed without regard to {study.treatment!r}.")
    return Match(seen, layers, record, formulation)


def _search(model: Model, run: Run) -> Result:
    """Run the design's search, and put any failure in the user's terms."""
    try:
        return model.design.solve(model.level.real, run)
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


def compile(formulation: Design, study: Study) -> Compiled:
    """Write a design as one optimization problem, to inspect it or to export it to other software.

    Goals that rank before the objective are solved first, and held at their optimum. For a
    `RiskSetMatch`, that includes who is matched at each time, so only the pairing is left.

    Parameters
    ----------
    formulation : Formulation
        The design.
    study : Study
        The data.

    Returns
    -------
    Compiled
        Its `problem` is a `LinearProgram` or a `FlowNetwork`, and its `decode` turns a solution
        vector into the matched items.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> compiled = mw.compile(mw.Cardinality([mw.MeanBalance("age", 0.05)]), study)
    >>> isinstance(compiled.problem, mw.solvers.LinearProgram)
    True
    """
    model = described(formulation, study)[1]
    compiled = formulation.compile(model.level.real)
    if model.estimand != "ATC":
        return compiled
    return Compiled(compiled.problem, lambda x: compiled.decode(x).swapped())


def described(formulation: Design, study: Study) -> tuple[Study, Model]:
    """Check that a design suits a study. Return the study as the design sees it, and its model."""
    if not isinstance(formulation, Design):
        raise SpecError(
            "The first argument of solve must be a formulation, such as Cardinality([...]), "
            f"not {type(formulation).__name__}."
        )
    if not isinstance(study, Study):
        raise SpecError("The second argument of solve must be a Study: Study(data, treatment).")
    study, level = _seen_by(formulation, study)
    model = Model(formulation, level)
    if model.shape.kind != "groups":
        level.require_two_groups()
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
    """Return the columns that the model reads at any of its levels."""
    return [name for stage in model.stages() for name in stage.covariates]


def _seen_by(formulation: Design, study: Study) -> tuple[Study, Level]:
    """Return the study and the level to match. A `Pairing` sees a study without its treatment."""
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
def _reporting(progress: bool | Callable[[Progress], object] | None, run: Run) -> Iterator[None]:
    """Send the run's progress to a bar or to the user's function, as `progress` asks."""
    silent = progress is False or callable(progress)
    with display(progress) as listener, compiling_told(listener, silent):
        if listener is not None:
            run.listener = listen = _guarded(listener, run)
            run.herald = partial(listen, None, None)
        yield


@contextmanager
def _in_parallel(workers: Any, run: Run) -> Iterator[None]:
    """Give the run its threads and, if `workers` is a Dask client, its cluster too."""
    with ExitStack() as stack:
        if is_client(workers):
            run.remote = stack.enter_context(dask_workers(workers))
            workers = None
        run.pool = stack.enter_context(_pool(workers, run))
        yield


@contextmanager
def _pool(workers: int | None, run: Run) -> Iterator[Executor | None]:
    """Yield a pool of threads, or None for one worker.

    Threads are enough, since the kernels and the backends release the GIL.
    """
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
    """Make the first Ctrl-C ask the search to stop. A second one interrupts as usual."""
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
    """Wrap a listener so that it can stop the search by raising KeyboardInterrupt."""

    def listen(*news: Any) -> None:
        try:
            listener(*news)
        except KeyboardInterrupt:
            run.interrupted.set()

    return listen
