"""A Lagrangian bound on the cost of sets of k controls or none, for any distance.

Each control j may be used once, and that constraint gets a multiplier u[j] >= 0. The treated items
are then independent. Let v[i] be the sum of item i's k least values of distance(i, j) + u[j]. Then

    L(u) = the least sum of v[i] over an allowed number of items, less the sum of u

is a lower bound. Its maximum is the linear relaxation in which a pair is used no more than its
treated item, which is tighter than any flow. L is smoothed by entropy (soft_sets.py), and a
quasi-Newton method (L-BFGS-B) raises it on a few arcs while the temperature falls. Pricing adds
arcs after each climb, and only the unsmoothed value after pricing counts as a bound.
"""

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from matchwright.solvers.arrays import Floats, Ints, distinct, dot, ranks_within
from matchwright.solvers.flows.pricing import Pricer, PricingRound
from matchwright.solvers.flows.problem import PairSolution
from matchwright.solvers.flows.twins import Twins
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets.sizes import Sizes
from matchwright.solvers.whole_sets.soft_sets import soft_sets

# Pricing finds this many arcs for each treated item, besides one set's, and for each control.
_OF_TREATED = 12
_OF_CONTROL = 4
_STEPS = 30
# The number of levels above which multipliers can be lifted together.
_LEVELS = 16
_MEMORY = 8
# The first temperature, as a share of the mean distance in the first match.
_FIRST_TEMPERATURE = 0.05
_COOLING = 0.4
# The temperature falls once a climb and its new arcs each move L by less than this many
# temperatures for each pair.
_SETTLED = 0.2
# In one climb, a multiplier moves by at most this many temperatures. The limit grows if it binds.
_FIRST_TRUST = 40.0
_TRUST_GROWTH = 3
_FAR = 1e30


class Ascent:
    """The search for multipliers. Treated items and controls are positions in the problem's own.

    With `quotas`, each stratum has exactly that many sets. `start` is any match of an allowed size.
    """

    def __init__(self, sizes: Sizes, quotas: Ints | None, start: PairSolution, run: Run) -> None:
        self._sizes = sizes
        self._problem = problem = sizes.problem
        self._labels = problem.labels()
        self._unit = problem.unit()
        t, c = len(problem.treated), len(problem.controls)
        self._parts = np.zeros(t, np.int64) if quotas is None else self._labels[:t]
        """Each treated item's part. The number of sets in a part is from `_least` to `_most`."""
        self._least = np.array([sizes.least]) if quotas is None else quotas
        self._most = np.array([sizes.most]) if quotas is None else quotas
        self._multipliers = np.zeros(c)
        self._kinds = np.unique(Twins(problem).kinds(problem.controls), return_inverse=True)[1]
        """A code for each control, which identical controls share."""
        distances = problem.metric.paired(start.treated, start.control)
        typical = distances.mean() if distances.any() else problem.metric.ceiling or 1.0
        self.temperature = _FIRST_TEMPERATURE * float(typical)
        self._trust = _FIRST_TRUST
        self.bound = 0.0
        self._keys = problem.nodes(start.treated) * c + problem.nodes(start.control) - t
        self._add_arcs(np.full(t, _FAR), False, run)
        self._raise_bound()

    def arcs(self) -> tuple[Ints, Ints]:
        """Return the pairs that were found, the best at the current multipliers first."""
        order = np.argsort(self._distances + self._multipliers[self._heads], kind="stable")
        return self._tails[order], self._heads[order]

    def losses(self) -> Floats:
        """Return what choosing each treated item adds to L. It is negative for those worth it."""
        costs = self._sets(self._multipliers)[0][0]
        return costs - self._rewards(costs)[self._parts]

    def climb(self, run: Run) -> None:
        """Raise the smoothed L on the known arcs, price the others, and update `bound`."""
        temperature = self.temperature
        pairs = self._problem.ratio * self._sizes.most
        before = self._multipliers
        gain = self._maximize(run) + self._maximize(run)
        if run.stopped:
            return
        # Identical controls get equal multipliers, or all the treated would price the same few.
        means = np.bincount(self._kinds, self._multipliers) / np.bincount(self._kinds)
        self._multipliers = means[self._kinds]
        hoped = self._lagrangian()
        edges = self._sets(self._multipliers)[0][2]
        self._add_arcs(edges - np.maximum(self.losses(), 0), True, run)
        self._add_arcs(np.full(len(edges), _FAR), False, run)
        loss = (hoped - self._raise_bound()) / temperature
        if (self._multipliers - before >= self._trust * temperature).mean() > 0.01:
            self._trust *= _TRUST_GROWTH
        elif loss < _SETTLED * pairs and gain < _SETTLED * pairs:
            self.temperature = max(temperature * _COOLING, self._unit)

    def _maximize(self, run: Run) -> float:
        """Take quasi-Newton steps, and return their gain in temperatures.

        Where controls are scarce, the multipliers of a whole region must rise together, which one
        variable for each control does slowly. So further variables lift all above some level.
        """
        now = self._multipliers / self.temperature
        levels = (now * (_LEVELS / (now.max() + 1))).astype(np.int64)

        def lifted(x: Floats) -> Floats:
            return x[_LEVELS:] + np.cumsum(x[:_LEVELS])[levels]

        def objective(x: Floats) -> tuple[float, Floats]:
            value, slopes = self._negative_smoothed(lifted(x))
            above = np.cumsum(np.bincount(levels, slopes, _LEVELS)[::-1])[::-1]
            return value, np.r_[above, slopes]

        def halt(_: Floats) -> None:
            if run.stopped:
                raise StopIteration

        start, reach = np.r_[np.zeros(_LEVELS), now], self._trust / 2
        most = np.r_[np.full(_LEVELS, reach / 4), now + reach]
        found = minimize(
            objective,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(np.maximum(start - reach, 0), most),
            callback=halt,
            options={"maxiter": _STEPS, "maxfun": 2 * _STEPS, "maxcor": _MEMORY, "ftol": 0},
        )
        self._multipliers = np.maximum(lifted(found.x), 0) * self.temperature
        return objective(start)[0] - float(found.fun)

    def _add_arcs(self, treated_duals: Floats, by_controls: bool, run: Run) -> None:
        """Give each treated item, or else each control, arcs to its best partners of all."""
        problem = self._problem
        t, c = len(problem.treated), len(problem.controls)
        controls_duals = np.full(c, -_FAR) if by_controls else self._multipliers
        wanted = PricingRound(
            scale=1 / self._unit,
            count=_OF_CONTROL if by_controls else problem.ratio + _OF_TREATED,
            duals=np.rint(np.r_[treated_duals, controls_duals] / self._unit),
            seed=run.seed_for(len(self._keys)),
        )
        tails, nodes, _ = Pricer(problem, self._labels, by_controls).search(
            wanted, run.unstoppable()
        )
        self._keys = np.r_[self._keys, tails * c + nodes - t]
        if not by_controls:
            self._keys = distinct(self._keys)
            self._tails, self._heads = np.divmod(self._keys, c)
            self._starts = np.searchsorted(self._tails, np.arange(t + 1))
            ends = problem.treated[self._tails], problem.controls[self._heads]
            self._distances = problem.metric.paired(*ends)

    def _raise_bound(self) -> float:
        """Return L, which is a bound just after the treated items have been priced."""
        value = self._lagrangian()
        rounding = 2 * self._unit * self._problem.ratio * self._sizes.most
        self.bound = max(self.bound, value - rounding)
        return value

    def _sets(self, multipliers: Floats) -> tuple[Floats, Floats]:
        costs, uses = np.empty((3, len(self._parts))), np.empty(len(self._heads))
        values = self._distances + multipliers[self._heads]
        soft_sets(self._starts, values, self._problem.ratio, self.temperature, costs, uses)
        return costs, uses

    def _lagrangian(self) -> float:
        costs = self._sets(self._multipliers)[0][1] - self._sizes.penalty
        order = np.lexsort((costs, self._parts))
        costs, parts = costs[order], self._parts[order]
        ranks = ranks_within(parts)
        chosen = (ranks < self._least[parts]) | ((ranks < self._most[parts]) & (costs < 0))
        return float(costs[chosen].sum() + self._sizes.all_left_out - self._multipliers.sum())

    def _negative_smoothed(self, scaled: Floats) -> tuple[float, Floats]:
        """Return the smoothed -L, but for a constant, and its gradient, both in temperatures."""
        temperature, penalty = self.temperature, self._sizes.penalty
        costs, uses = self._sets(scaled * temperature)
        rewards = self._rewards(costs[0])
        gains = (rewards[self._parts] - costs[0]) / temperature
        counts = np.where(rewards > penalty, self._least, self._most)
        value = np.logaddexp(0, gains).sum() - dot(rewards - penalty, counts) / temperature
        used = np.bincount(self._heads, uses * expit(gains)[self._tails], len(scaled))
        return float(value + scaled.sum()), 1 - used.astype(np.float64)

    def _rewards(self, costs: Floats) -> Floats:
        """Return the reward for a set in each part, at which the smoothed count is allowed."""
        parts, temperature = self._parts, self.temperature

        def shares(rewards: Floats) -> Floats:
            return expit((rewards[parts] - costs) / temperature)

        low = np.full(len(self._least), costs.min() - 30 * temperature)
        high = np.full(len(low), costs.max() + 30 * temperature)
        rewards = np.clip(self._sizes.penalty, low, high)
        unforced = np.bincount(parts, shares(rewards), len(low))
        wanted = np.clip(unforced, self._least, self._most)
        # Newton's method, which falls back on bisection.
        for _ in range(60):
            chosen = shares(rewards)
            excess = np.bincount(parts, chosen, len(low)) - wanted
            is_open = np.abs(excess) > 1e-6
            if not is_open.any():
                break
            low, high = np.where(excess < 0, rewards, low), np.where(excess > 0, rewards, high)
            slope = np.bincount(parts, chosen * (1 - chosen), len(low)) / temperature
            step = rewards - excess / np.maximum(slope, 1e-100)
            step = np.where((low < step) & (step < high), step, (low + high) / 2)
            rewards = np.where(is_open, step, rewards)
        return np.where(wanted == unforced, np.maximum(rewards, self._sizes.penalty), rewards)
