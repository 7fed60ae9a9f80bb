"""The settings and the clock of one call to `solve`."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, shuffled
from matchwright.solvers.backends.protocol import Backend, Kind, Limits, ProgramBackend, get_backend
from matchwright.solvers.backends.scaling import scale_free
from matchwright.solvers.errors import SolverError
from matchwright.solvers.flows.paths import shortest_paths
from matchwright.solvers.kernels import clock
from matchwright.solvers.problems.network import FlowNetwork, Problem
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.solution import Solution

# Shortest paths give way to cost scaling once they have scanned each arc this often on average.
_SCANS_PER_ARC = 80
# The default budget of branch-and-bound nodes for a whole program.
_NODES = 10_000

T = TypeVar("T")
R = TypeVar("R")


class Remote(Protocol):
    """A pool of workers on other machines."""

    def map(
        self, function: Callable[..., R], shared: Any, items: Sequence[Any], run: "Run"
    ) -> list[R | None]:
        """Return `function(shared, item, run)` for each item, or None if it was stopped first."""


class Store(Protocol):
    """A checkpoint: lists of arrays, by key, that outlive the process."""

    def get(self, key: str) -> list[np.ndarray] | None: ...

    def put(self, entries: Mapping[str, Sequence[np.ndarray]]) -> None: ...


@dataclass(eq=False)
class Run:
    """What every solver is handed: the backend, seed, limits, threads and progress display."""

    backend: Backend | None = None
    """The backend that the user named, or None to leave the choice to the engine."""
    seed: int = 0
    gap: float | None = None
    time_limit: float | None = None
    deadline: float | None = None
    pool: Executor | None = None
    remote: Remote | None = None
    checkpoint: Store | None = None
    listener: Callable[[float | None, float | None], None] | None = None
    """Is told the best objective and the bound whenever a solver reports."""
    herald: Callable[[str], None] | None = None
    """Is told the name of each phase as it begins."""
    top: bool = True
    """False within one of many subproblems, which get less work each."""
    anytime: bool = True
    """Whether to keep a match at hand in case the run is cut short."""
    capped: bool = False
    """Whether the default budget of work applies in spite of a gap or a time limit."""
    shift: float = 0.0
    """What the objective adds to a solver's cost, in the units of that cost."""
    interrupted: threading.Event = field(default_factory=threading.Event)
    used: set[str] = field(default_factory=set)
    """The names of the backends that have done any of the work."""

    def start_clock(self) -> None:
        """Start the time limit. Call this once the problem is built, so that building is free."""
        if self.time_limit is not None and self.deadline is None:
            self.deadline = clock() + self.time_limit

    @property
    def stopped(self) -> bool:
        """Whether the time is up or the user has interrupted."""
        late = self.deadline is not None and clock() >= self.deadline
        return late or self.interrupted.is_set()

    @property
    def open_ended(self) -> bool:
        """Whether a time limit or a gap replaces the default budget of work."""
        return not self.capped and (self.time_limit is not None or self.gap is not None)

    def subproblem(self) -> "Run":
        """Return the run for one of many subproblems: on one thread, silent and with no gap."""
        return replace(
            self,
            pool=None,
            remote=None,
            checkpoint=None,
            listener=None,
            herald=None,
            gap=None,
            top=False,
            anytime=False,
        )

    def helper(self) -> "Run":
        """Return the run for an auxiliary search, whose objective is not the user's.

        It keeps the deadline, but has the default budget of work, reports no values and needs no
        early match.
        """
        listener = self.listener
        tick = None if listener is None else lambda *_: listener(None, None)
        return replace(self, gap=None, time_limit=None, listener=tick, anytime=False)

    def scaled(self, factor: float, shift: float) -> "Run":
        """Return the run for a solver whose cost c means the objective `factor * (c + shift)`."""
        listener = self.listener

        def listen(*values: float | None) -> None:
            assert listener is not None
            best, bound = (None if v is None else factor * (v + shift) for v in values)
            listener(best, bound)

        return replace(self, listener=None if listener is None else listen, shift=shift)

    def near(self, cost: float, slack: float) -> bool:
        """Return whether a cost that is at most `slack` above the optimum is within the gap."""
        return slack <= (self.gap or 0.0) * abs(cost + self.shift)

    def unstoppable(self) -> "Run":
        """Return the run for work that must finish even after the search has been stopped."""
        return replace(self.helper(), deadline=None, interrupted=threading.Event())

    def require(self, kind: Kind) -> None:
        """Refuse a problem that the named backend cannot take."""
        if self.backend is not None:
            self.backend.capabilities.require(self.backend.name, kind)

    def report(self, best: float | None = None, bound: float | None = None) -> None:
        """Pass the best objective and the bound to the progress display. None means no news."""
        if self.listener is not None:
            self.listener(best, bound)

    def announce(self, phase: str) -> None:
        """Tell the progress display that a phase begins."""
        if self.herald is not None:
            self.herald(phase)

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Return `function` of each item, in order, computed on all of the run's threads."""
        if self.pool is None or len(items) < 2:
            return [function(item) for item in items]
        # Batches shrink toward the end, so that no worker is left with a long last one.
        batches = []
        first = 0
        while first < len(items):
            size = max(1, min((len(items) - first) // 16, 32))
            batches.append(items[first : first + size])
            first += size
        results: list[R] = []
        for batch in self.pool.map(lambda batch: [function(item) for item in batch], batches):
            results += batch
            self.report()
        return results

    def watch(self, kernel: Callable[[Bools], R], brief: bool = False) -> R:
        """Run a compiled `kernel` that polls a flag, and set the flag if the run has to stop.

        A `brief` kernel is simply called, which saves starting a thread.
        """
        flag = np.zeros(1, dtype=bool)
        if brief:
            return kernel(flag)
        with ThreadPoolExecutor(1) as thread:
            future = thread.submit(kernel, flag)
            try:
                while not (wait([future], timeout=0.05).done or self.stopped):
                    self.report()
            finally:
                flag[0] = True
            return future.result()

    def seed_for(self, *labels: int) -> int:
        """Return a seed that depends only on the run's seed and on `labels`."""
        return hash((self.seed, *labels)) % 2**31

    def solve_relaxation(self, program: LinearProgram) -> Solution:
        """Solve without integrality, on a backend that gives duals."""
        backend = self.backend
        if backend is not None and not (
            backend.capabilities.duals and backend.capabilities.continuous
        ):
            backend = None
        limits = replace(self.limits(), presolve=False)
        return self._call(backend, program.relaxed(), limits)

    def solve_flow(
        self, network: FlowNetwork, start: Floats | None = None, duals: Floats | None = None
    ) -> Solution:
        """Return the exact optimum with its duals, or "infeasible". No limit cuts this short.

        A flow to `start` from and `duals` are a warm start, and only save time.
        """
        backend = self.backend
        if backend is None:
            # Shortest paths win while they stay short; cost scaling is steadier when they do not.
            solution = shortest_paths(
                network, start, _SCANS_PER_ARC * len(network.tails) + 10**6, duals
            )
            if solution.status != "unknown":
                self.used.add("native")
                return solution
            backend = get_backend("ortools")
        return self._flow_by(backend, network)

    def _flow_by(self, backend: Backend, network: FlowNetwork) -> Solution:
        """Solve a flow on any backend. Shortest paths then supply any duals that it lacks."""
        self.used.add(backend.name)
        can = backend.capabilities
        limits = Limits(seed=self.seed)
        if can.flow or not can.integer:
            can.network(backend.name, network)
            solution = backend.solve(network, limits)
        else:
            peak = np.abs(network.cost).max(initial=1.0)
            program = network.to_program().replace(
                cost=network.cost / 2 ** max(np.ceil(np.log2(peak)) - 20, 0)
            )
            solution = backend.solve(program.relaxed() if can.continuous else program, limits)
        if solution.status == "infeasible":
            return solution
        if solution.x is None:
            raise SolverError(
                f"{backend.name} returned no flow: its status is {solution.status!r}."
            )
        if can.flow and can.duals and solution.status == "optimal":
            return solution
        return shortest_paths(network, solution.x)

    def solve_problem(self, problem: Problem) -> Solution:
        """Solve a user's problem, without duals. The seed breaks its ties, and not its order."""
        columns = shuffled(np.arange(len(problem.cost)), self.seed)
        if isinstance(problem, FlowNetwork):
            nodes = shuffled(np.arange(len(problem.supply)), self.seed + 1)
            solution = self.solve_flow(problem.reordered(nodes, columns))
        else:
            rows = shuffled(np.arange(len(problem.row_lower)), self.seed + 1)
            solution = self.solve_program(problem.reordered(rows, columns))
        x = None if solution.x is None else solution.x[np.argsort(columns)]
        return replace(solution, x=x, duals=None)

    def solve_program(self, program: LinearProgram) -> Solution:
        """Solve a whole program to the run's gap or, by default, within a budget of nodes."""
        limits = self.limits(None if self.open_ended else _NODES)
        return self._call(self.backend, program, replace(limits, gap=self.gap or 0.0))

    def solve_integer(
        self,
        program: LinearProgram,
        nodes: int | None,
        accept: Callable[[Floats], bool],
        start: Floats | None = None,
        gap: float = 0.0,
    ) -> Solution:
        """Solve for a point that passes `accept`, a stricter test than a backend's tolerance.

        A point that fails is excluded by a no-good cut on its 0/1 variables, so bounds stay valid.
        """
        binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
        while True:
            limits = replace(self.limits(nodes), start=start, gap=gap)
            solution = self._call(self.backend, program, limits)
            if solution.x is None or accept(solution.x):
                return solution
            if solution.status != "optimal" or self.stopped:
                return Solution("unknown", bound=solution.bound)
            ones = binary & (solution.x > 0.5)
            cut = np.select([ones, binary], [1.0, -1.0], 0.0)
            program = program.with_rows(cut[None], upper=ones.sum() - 1)

    def limits(self, nodes: int | None = None) -> Limits:
        """Return the limits for a backend, with the time that the run has left."""
        seconds = None if self.deadline is None else max(self.deadline - clock(), 0.0)
        return Limits(seconds=seconds, nodes=nodes, seed=self.seed, stop=self.interrupted.is_set)

    def _call(self, backend: Backend | None, program: LinearProgram, limits: Limits) -> Solution:
        if self.stopped:
            return Solution("unknown")
        backend = backend or get_backend("highs")
        self.used.add(backend.name)
        if isinstance(backend, ProgramBackend):
            return backend.solve(program, limits)
        return scale_free(lambda scaled: backend.solve(scaled, limits), program)
