"""Every formulation with each kind of constraint, on several kinds of data, against a time budget.

    python benchmarks/cliffs.py [OPTIONS] [WORD ...]

Words pick the cases whose names hold all of them. A case fails if its default solve takes more than
15 B, or ends with neither a match nor a proof that there is none. B is the yardstick of
everyday.py, measured in the same run. Each case runs in a fork of a process that has loaded the
libraries, so cutting one off costs nothing. The exit status is 1 if any case fails.
"""

import argparse
import itertools
import json
import multiprocessing
import signal
import sys
import time
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from everyday import yardstick

import matchwright as mw
from matchwright.solvers.kernels import load_kernels

MOST_B = 15
COVARIATES = [f"x{k}" for k in range(6)]
PROPENSITY = mw.Propensity(COVARIATES)
MAHALANOBIS = mw.Mahalanobis(COVARIATES)
# Each takes the list of constraints.
DESIGNS = {
    "cardinality": mw.Cardinality,
    "cardinality_1:2": partial(mw.Cardinality, ratio=2),
    "optimal": partial(mw.OptimalMatch, MAHALANOBIS),
    "optimal_1:2": partial(mw.OptimalMatch, MAHALANOBIS, ratio=2),
    "optimal_1:1-3": partial(mw.OptimalMatch, MAHALANOBIS, ratio=(1, 3)),
    "score": partial(mw.OptimalMatch, PROPENSITY),
    "score_1:2": partial(mw.OptimalMatch, PROPENSITY, ratio=2),
    "subset": partial(mw.OptimalSubset, MAHALANOBIS),
    "subset_1:2": partial(mw.OptimalSubset, MAHALANOBIS, ratio=2),
    "subset_score": partial(mw.OptimalSubset, PROPENSITY),
    "subset_score_1:2": partial(mw.OptimalSubset, PROPENSITY, ratio=2),
    "full": partial(mw.FullMatch, MAHALANOBIS),
    "refined": partial(mw.RefinedBalance, MAHALANOBIS, ["site"]),
    "neighbors": lambda rules: mw.NearestNeighbors(MAHALANOBIS, constraints=rules),
    "pairing": partial(mw.Pairing, MAHALANOBIS),
}
RULES = {
    "none": [],
    "means": [mw.MeanBalance(COVARIATES, 0.05)],
    "ks": [mw.KSBalance(COVARIATES[:2], 0.05)],
    "fine": [mw.FineBalance("site")],
    "exact": [mw.Exact("site")],
    "near": [mw.NearExact("site")],
    "caliper": [mw.Caliper(PROPENSITY, 0.2)],
    "soft": [mw.Caliper(PROPENSITY, 0.2, penalty=10)],
    "window": [mw.Window("day", -30, 30)],
    "different": [mw.Different("person")],
    "once": [mw.AtMostOnce("person")],
    "both": [mw.MeanBalance(COVARIATES, 0.05), mw.Caliper(PROPENSITY, 0.2)],
}
SHAPES = {"continuous": lambda x: x, "discrete": lambda x: np.rint(x / 1.5), "skewed": np.exp}
# The intercept of the log odds of treatment.
CONTROLS = {"plentiful": -1.9, "scarce": -0.45}


# The ending of a case whose design does not take its constraints. Such a case is not counted.
REFUSED = "refused"


@dataclass(frozen=True)
class Timing:
    """How one case ended. It is `answered` if it gave a match or a proof that there is none."""

    case: str
    units: int
    seconds: float
    b: float
    ending: str
    answered: bool

    @property
    def in_b(self):
        return self.seconds / self.b

    @property
    def failed(self):
        return not self.answered or self.in_b > MOST_B

    def __str__(self):
        line = f"{self.case}: {self.seconds:.1f} s, {self.in_b:.1f} B, {self.ending}"
        return f"{line}  FAILED" if self.failed else line


def study(shape, controls, n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, len(COVARIATES)))
    frame = pd.DataFrame(SHAPES[shape](x), columns=COVARIATES)
    frame["z"] = rng.logistic(size=n) < CONTROLS[controls] + 0.25 * x.sum(axis=1)
    frame["site"] = np.char.add("s", rng.integers(20, size=n).astype(str))
    frame["day"] = rng.integers(1000, size=n)
    return mw.Study(frame.assign(person=rng.permutation(n) % (n - n // 10)), "z")


def ending_of(design, data, workers):
    """Solve, and return how it ended and whether that is an answer."""
    try:
        match = mw.solve(design(), data, workers=workers, progress=False)
    except mw.InfeasibleError:
        return "proven infeasible", True
    except mw.SpecError:
        return REFUSED, True
    except mw.SolverError as error:
        return f"no match ({error})", False
    gap = "unknown" if match.gap is None else f"{match.gap:.2%}"
    return f"gap {gap}, {match.route}", True


class Sweep:
    """Times cases on the wall clock or, with one worker, in CPU time."""

    def __init__(self, units, cpu, cut_off):
        self.units = units
        self.workers = 1 if cpu else None
        self.clock = time.process_time if cpu else time.perf_counter
        self.timer = signal.ITIMER_PROF if cpu else signal.ITIMER_REAL
        self.b = min(yardstick(self.clock) for _ in range(2))
        self.limit = cut_off * self.b
        load_kernels()
        for design in "optimal", "cardinality":
            warm_up = partial(DESIGNS[design], RULES["both"])
            ending_of(warm_up, study("continuous", "plentiful", 300), workers=1)

    def time(self, case):
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        child = context.Process(target=self._solve, args=(case, sender))
        child.start()
        sender.close()
        try:
            seconds, ending, answered = receiver.recv()
        except EOFError:
            child.join()
            timed_out = -child.exitcode in (signal.SIGALRM, signal.SIGPROF)
            ending = "cut off" if timed_out else f"crashed with status {child.exitcode}"
            seconds, answered = self.limit, False
        child.join()
        return Timing(" ".join(case), self.units, seconds, self.b, ending, answered)

    def _solve(self, case, sender):
        design, rules, shape, controls = case
        data = study(shape, controls, self.units)
        # The timer's signal has no handler, so it ends the process even within compiled code.
        signal.setitimer(self.timer, self.limit)
        began = self.clock()
        ending, answered = ending_of(partial(DESIGNS[design], RULES[rules]), data, self.workers)
        sender.send((self.clock() - began, ending, answered))


def chosen_cases(words, every, first):
    cases = itertools.product(DESIGNS, RULES, SHAPES, CONTROLS)
    return [case for case in cases if set(words) <= set(case)][first::every]


def recorded(path, units):
    """Return the timings at this size that the file already holds, by the name of the case."""
    if path is None or not path.exists():
        return {}
    timings = [Timing(**json.loads(line)) for line in path.read_text().splitlines()]
    return {timing.case: timing for timing in timings if timing.units == units}


def summary(timings):
    """Return a line for each design, the cases that failed, and their number."""
    lines = []
    for design, own in itertools.groupby(timings, lambda timing: timing.case.split()[0]):
        own = list(own)
        times = [timing.in_b for timing in own]
        lines.append(
            f"{design}: {sum(timing.failed for timing in own)} of {len(own)} failed; "
            f"median {np.median(times):.1f} B, worst {max(times):.1f} B"
        )
    failures = [str(timing) for timing in timings if timing.failed]
    return "\n".join([*lines, *failures, f"{len(failures)} of {len(timings)} cases failed."])


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("words", nargs="*", metavar="WORD")
    add("-n", type=int, default=20_000, help="the number of units (default: 20,000)")
    add("--cpu", action="store_true", help="use one worker and CPU time, for a busy machine")
    add("--cut-off", type=float, default=20, metavar="B", help="end a case here (default: 20 B)")
    add("--every", type=int, default=1, metavar="K", help="take every K-th case; try a prime")
    add("--first", type=int, default=0, metavar="J", help="skip the first J cases")
    add("--file", type=Path, help="append the results as JSON lines, and skip the cases there")
    arguments = parser.parse_args()
    if unknown := set(arguments.words) - {*DESIGNS, *RULES, *SHAPES, *CONTROLS}:
        known = ", ".join([*DESIGNS, *RULES, *SHAPES, *CONTROLS])
        parser.error(f"unknown words {sorted(unknown)}. Choose from {known}.")
    if not chosen_cases(arguments.words, arguments.every, arguments.first):
        parser.error("no case is chosen. Give at most one design, constraint and kind of data.")
    return arguments


def main():
    arguments = parse_arguments()
    done = recorded(arguments.file, arguments.n)
    sweep = Sweep(arguments.n, arguments.cpu, arguments.cut_off)
    print(f"B = {sweep.b:.2f} s", flush=True)
    timings = []
    for case in chosen_cases(arguments.words, arguments.every, arguments.first):
        timing = done.get(" ".join(case))
        if timing is None:
            timing = sweep.time(case)
            if arguments.file is not None:
                with arguments.file.open("a") as file:
                    print(json.dumps(asdict(timing)), file=file)
        if timing.ending != REFUSED:
            print(timing, flush=True)
            timings.append(timing)
    print(f"\n{summary(timings)}")
    return 1 if any(timing.failed for timing in timings) else 0


if __name__ == "__main__":
    sys.exit(main())
