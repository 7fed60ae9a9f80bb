"""Risk-set matching, solved sequentially.

For each time t in order, the subjects who start then are matched to those who are untreated and
free at t: as many sets as possible, then the least distance. One optimization over all times would
do better on both counts, but only by looking ahead: it would save later starters for the treated
role, and leave as controls those who recover or die first.

So the bound is conditional. It is the sum, over the times, of the least cost that each could have
had given the sets before it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from matchwright.engine.match.matched import Matched, Result
from matchwright.engine.model.eligibility import eligible
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.engine.model.values import ruled
from matchwright.formulations.lowering.helpers.one_time import PairRules, Sets, Subproblem
from matchwright.formulations.lowering.helpers.running_balance import RunningBalance, is_balanced
from matchwright.formulations.lowering.patterns.closest import closest
from matchwright.formulations.lowering.patterns.rows import as_rows
from matchwright.solvers.arrays import Ints, groups
from matchwright.solvers.errors import NOT_FOUND, InfeasibleError, SolverError, SpecError
from matchwright.solvers.memory import TooLargeError
from matchwright.solvers.problems.rows import Requirement
from matchwright.solvers.run import Run

# Lazy constraints and weighted means may need a risk set to be solved again, up to this often.
_ROUNDS = 12
# Each such round cuts the tolerance of the linearized weighted means by a further share.
_CAUTION = 0.02
# In a pass over all times, the first sets may use the tolerance of a larger match: its size is this
# share of the sets that the previous pass formed. A pass that ends out of balance is repeated with
# the next share.
_ALLOWANCES = (0.9, 0.8, 0.5, 0.0)


@dataclass(frozen=True)
class Eligibility:
    """Who may be matched: the arguments of `RiskSetMatch` that have these names."""

    reuse: bool
    washout: int


class SequentialMatcher:
    """Matches the risk sets of a model whose constraints have been applied."""

    def __init__(self, model: Model, eligibility: Eligibility) -> None:
        level = model.level
        assert level.panel is not None
        agree, self._needs = _read_model(model)
        self._rules = PairRules(model, ruled(model), level.strata(model.exact), agree)
        self._treated = level.treated
        self._subjects = level.panel.subjects
        self._eligibility = eligibility
        allowed = ~level.treated | (level.panel.earlier_rows >= eligibility.washout)
        if not (allowed & level.treated).any():
            raise InfeasibleError(
                f"No subject has {eligibility.washout} untreated row(s) before its start. "
                "Lower washout."
            )
        items = np.flatnonzero(allowed & eligible(model.constraints, level))
        items = items[np.argsort(self._subjects[items], kind="stable")]
        times = level.panel.times[items]
        self._risk_sets = [items[at] for at in groups(times, int(times.max(initial=0)) + 1)]

    def solve(self, n_sets: int | None, run: Run) -> Result:
        """Return the match: `n_sets` sets, or all that can be formed."""
        run.start_clock()
        sets = self._all_sets(run)
        if n_sets is not None:
            sets = self._closest(sets, n_sets, run)
        cost = self._rules.cost(sets.matched)
        bound = None if sets.slack is None else max(cost - sets.slack, 0.0)
        return Result((sets.matched,), cost, bound, "risk sets, matched time by time")

    def written_out(self, n_sets: int | None, run: Run) -> Compiled:
        """Return the problem of pairing the rows that `solve` chooses, with none left out."""
        items = self.solve(n_sets, run).layers[0].items
        return Subproblem(self._rules, items, size=int(self._treated[items].sum())).written_out(run)

    def _is_balanced(self, sets: Sets) -> bool:
        return is_balanced(self._needs, self._treated, sets.matched)

    def _all_sets(self, run: Run) -> Sets:
        """Return as many sets as can be formed time by time under the balance constraints.

        The first pass ignores those constraints, since they may hold anyway.
        """
        parts = list(self._in_turn(None, run))
        sets = Sets.union(parts)
        allowance = len(sets)
        if not allowance and not run.stopped:
            raise InfeasibleError(
                "At no time does a subject who starts treatment have enough allowed controls. "
                "Widen the calipers, drop exact columns, lower the ratio, or use coarser times."
            )
        for share in _ALLOWANCES:
            if not allowance or run.stopped or self._is_balanced(sets):
                break
            allowance = int(share * min(allowance, len(sets)))
            parts = list(self._in_turn(RunningBalance(self._needs, self._treated, allowance), run))
            sets = Sets.union(parts)
        if len(parts) == len(self._risk_sets) and self._is_balanced(sets):
            return sets
        if run.stopped:
            return self._cut_short(parts)
        if sets.slack is None:
            raise SolverError(NOT_FOUND)
        raise InfeasibleError(
            "Matching time by time gives no sets that keep the balance constraints. Loosen them, "
            "or use coarser times; explain(design, study) says which conflict."
        )

    def _cut_short(self, parts: list[Sets]) -> Sets:
        """Return the sets up to the last time at which they were balanced."""
        for count in range(len(parts), 0, -1):
            sets = Sets.union(parts[:count])
            if self._is_balanced(sets):
                return replace(sets, slack=None)
        raise SolverError(NOT_FOUND)

    def _in_turn(self, balance: RunningBalance | None, run: Run) -> Iterator[Sets]:
        """Yield the sets of each time, until the run is stopped."""
        used = np.zeros(self._subjects.max() + 1, bool)
        for time, items in enumerate(self._risk_sets):
            if run.stopped and used.any():
                return
            if not self._eligibility.reuse:
                items = items[~used[self._subjects[items]]]
            # Each time gets the default effort, and the first cannot spend a time limit.
            this_time = replace(run.helper(), seed=run.seed_for(time), gap=run.gap)
            try:
                sets = self._at_one_time(items, balance, this_time)
            except SolverError:
                if run.stopped:
                    return
                raise
            used[self._subjects[sets.matched.items]] = True
            run.report()
            yield sets

    def _at_one_time(self, items: Ints, balance: RunningBalance | None, run: Run) -> Sets:
        """Return the best sets of one risk set, and add them to `balance`."""
        starters = int(self._treated[items].sum())
        if not starters or len(items) - starters < (self._rules.model.ratio or 1):
            return Sets.none()
        sets = Subproblem(self._rules, items).best(run)
        if balance is not None:
            sets = self._rebalanced(items, sets, balance, run)
            balance.add(sets.matched)
        return sets

    def _rebalanced(self, items: Ints, free: Sets, balance: RunningBalance, run: Run) -> Sets:
        """Return the best sets that `balance` admits, given the best ones without it, `free`.

        The starters' nearest controls are usually enough to keep as many sets, and far quicker.
        """
        if not len(free) or balance.admits(free.matched):
            return free
        for shortlist in self._rules.shortlists(items):
            sets = self._balanced(shortlist, free, balance, run)
            if len(sets) == len(free):
                extra = max(self._rules.cost(sets.matched) - self._rules.cost(free.matched), 0.0)
                slack = None if free.slack is None else free.slack + extra
                if run.gap is None or run.near(self._rules.cost(sets.matched), slack or 0.0):
                    return replace(sets, slack=slack)
        return self._balanced(items, free, balance, run)

    def _balanced(
        self, items: Ints, sets: Sets, balance: RunningBalance, run: Run, size: int | None = None
    ) -> Sets:
        """Return `sets` if `balance` admits them, or else the best among `items` that it does."""
        for attempt in range(_ROUNDS):
            if not len(sets) or balance.admits(sets.matched):
                return sets
            rows = balance.rows(items, sets.matched, _CAUTION * (attempt + 1))
            try:
                sets = Subproblem(self._rules, items, rows, size).best(run)
            except TooLargeError:
                raise
            except SolverError:
                if run.stopped:
                    raise
                break
            if not balance.is_linear:
                sets = replace(sets, slack=None)
        return Sets.none(slack=None)

    def _closest(self, formed: Sets, n_sets: int, run: Run) -> Sets:
        """Return the closest `n_sets` sets among the rows of those that were formed.

        Each row's role is already settled, so this choice does not look ahead.
        """
        if len(formed) < n_sets:
            if run.stopped:
                raise SolverError(NOT_FOUND)
            raise InfeasibleError(
                f"Matching time by time forms {len(formed):,} sets, fewer than n_pairs={n_sets:,}. "
                "Lower n_pairs, loosen the constraints, or set reuse=True."
            )
        pool = formed.matched
        sets = Sets(self._trimmed(pool, n_sets, run.seed), formed.slack)
        if self._is_balanced(sets):
            return sets
        sets = self._balanced(
            pool.items, sets, RunningBalance(self._needs, self._treated), run, n_sets
        )
        if self._is_balanced(sets):
            return sets if formed.slack == 0 else replace(sets, slack=None)
        if sets.slack is None:
            raise SolverError(NOT_FOUND)
        raise InfeasibleError(
            f"No {n_sets:,} of the {len(formed):,} sets that are formed time by time keep the "
            "balance constraints. Loosen those, or leave n_pairs out."
        )

    def _trimmed(self, pool: Matched, n_sets: int, seed: int) -> Matched:
        """Return the sets with the fewest near-exact mismatches, then the least cost."""
        set_of_pair = np.unique(pool.treated, return_inverse=True)[1]
        goals = [codes[pool.treated] != codes[pool.control] for codes in self._rules.agree]
        goals.append(self._rules.metric.paired(pool.treated, pool.control))
        totals = [np.bincount(set_of_pair, goal) for goal in reversed(goals)]
        tie_breaks = np.random.default_rng(seed).random(len(totals[0]))
        kept = np.isin(set_of_pair, np.lexsort([tie_breaks, *totals])[:n_sets])
        return Matched.of_pairs(pool.treated[kept], pool.control[kept], pool.distance[kept])


def _read_model(model: Model) -> tuple[list[Ints], list[Requirement]]:
    """Return the codes of the near-exact columns, and the side constraints on the matched rows."""
    if model.distance is None:
        raise SpecError(f"{model.name} needs a distance, such as Mahalanobis([...]).")
    found = closest(model)
    rows = [as_rows(model, inequality) for inequality in model.inequalities]
    if found is None or found.nested or any(own is None for own in rows):
        raise SpecError(
            f"{model.name} matches one time after another, so a constraint of your own must be "
            "linear in the matched rows, or forbid pairs. It cannot add variables or goals."
        )
    return found.agree, [*model.requirements, *(own for own in rows if own is not None)]
