"""Balance constraints on a match that grows time by time.

A constraint on the whole match has the form

    lower - margin * n  <=  A x  <=  upper + margin * n

for the 0/1 vector x of matched rows and the number of sets n. Each time must keep it for the sets
formed so far, so the earlier sets only shift the limits of the present choice, and later ones play
no part. A handful of sets cannot balance several means, so until there are `allowance` sets, n
counts as that number.
"""

from collections.abc import Sequence

import numpy as np

from matchwright.engine.match.matched import Matched
from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.problems.rows import MeanGaps, Requirement, Rows


class RunningBalance:
    """Keeps the side constraints `needs` true of all the sets that have been added so far."""

    def __init__(self, needs: Sequence[Requirement], treated: Bools, allowance: int = 0) -> None:
        self._rows = [need for need in needs if isinstance(need, Rows)]
        self._gaps = [need for need in needs if isinstance(need, MeanGaps)]
        self._separators = [need for need in needs if callable(need)]
        self._treated = treated
        self._allowance = allowance
        self._earlier = np.zeros(0, np.int64)

    @property
    def is_linear(self) -> bool:
        """Whether `rows` are exact. Weighted means are approximated, which voids any bound."""
        return not self._gaps

    def add(self, matched: Matched) -> None:
        self._earlier = np.r_[self._earlier, matched.items]

    def admits(self, matched: Matched) -> bool:
        """Return whether the constraints still hold if these sets are added.

        Any lazy constraint that the sets violate is written out, and `rows` then includes it.
        """
        cuts = (
            separate(np.sort(self._after_earlier(matched.items))) for separate in self._separators
        )
        self._rows += [cut for cut in cuts if cut and not self._keeps([cut], matched)]
        return self._keeps(self._rows, matched) and all(
            self._holds(self._linearized(gaps, matched.items, matched), matched)
            for gaps in self._gaps
        )

    def rows(self, items: Ints, near: Matched, caution: float) -> list[Rows]:
        """Return the side constraints on a choice among `items`, given the earlier sets.

        Weighted means are linearized around the sets `near`, which the choice should resemble.
        Their tolerance is cut by the share `caution`, to allow for the error of that.
        """
        blocks = [rows.take(self._after_earlier(items)) for rows in self._rows]
        blocks += [self._linearized(gaps, items, near, caution) for gaps in self._gaps]
        return [
            self._shifted(rows, self._treated_count(near.items)) for rows in blocks if len(rows)
        ]

    def _after_earlier(self, items: Ints) -> Ints:
        return np.r_[self._earlier, items]

    def _treated_count(self, items: Ints) -> int:
        return int(self._treated[items].sum())

    def _keeps(self, blocks: Sequence[Rows], matched: Matched) -> bool:
        return all(
            self._holds(rows.take(self._after_earlier(matched.items)), matched) for rows in blocks
        )

    def _holds(self, rows: Rows, matched: Matched) -> bool:
        size = self._treated_count(matched.items)
        return self._shifted(rows, size).hold(np.ones(len(matched.items), bool), size)

    def _shifted(self, rows: Rows, expected: int) -> Rows:
        """Fix the earlier items, which are the first columns of `rows`, and return what remains.

        `expected` is the number of sets that are likely to be added.
        """
        count = len(self._earlier)
        size = self._treated_count(self._earlier)
        spent = rows.matrix[:, :count] @ np.ones(count)
        early = size + expected <= self._allowance
        room = rows.margin * (self._allowance if early else size)
        # A minimum total, such as at least ten women, is checked only on the finished match.
        lower = np.where(rows.lower > 0, -np.inf, rows.lower - room - spent)
        upper = np.where(rows.upper < 0, np.inf, rows.upper + room - spent)
        return Rows(rows.matrix[:, count:], lower, upper, 0.0 if early else rows.margin, rows.step)

    def _linearized(self, gaps: MeanGaps, items: Ints, near: Matched, caution: float = 0) -> Rows:
        """Return rows on the earlier items and `items` that are exact if `near` is chosen."""
        chosen = self._after_earlier(near.items)
        scope = self._after_earlier(items)
        treated, controls = chosen[self._treated[chosen]], chosen[~self._treated[chosen]]
        centre = np.average(gaps.values[:, treated], axis=1, weights=gaps.weights[treated])
        totals = np.where(
            self._treated[scope], gaps.weights[treated].sum(), -gaps.weights[controls].sum()
        )
        shares = len(treated) * gaps.weights[scope] / totals
        matrix = (gaps.values[:, scope] - centre[:, None]) * shares
        return Rows(matrix, 0, 0, gaps.tolerance * (1 - caution))


def is_balanced(needs: Sequence[Requirement], treated: Bools, matched: Matched) -> bool:
    """Return whether a finished match has any sets, and meets every side constraint."""
    treated_items, controls = matched.sides(treated)

    def holds(need: Requirement) -> bool:
        if isinstance(need, Rows):
            everyone = np.ones(len(matched.items), bool)
            return need.take(matched.items).hold(everyone, len(treated_items))
        if isinstance(need, MeanGaps):
            return need.hold(treated_items, controls)
        return need(matched.items) is None

    return len(treated_items) > 0 and all(map(holds, needs))
