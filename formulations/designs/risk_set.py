"""Risk-set matching (Li, Propert and Rosenbaum, 2001), one time after another."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from matchwright.engine.arguments import flag, whole
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched, Result
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled, Constraints
from matchwright.formulations.constraints.exact import Exact
from matchwright.formulations.designs.by_distance import ByDistance
from matchwright.solvers.errors import SpecError, listing
from matchwright.solvers.run import Run

if TYPE_CHECKING:
    from matchwright.formulations.lowering.routes.risk_sets import SequentialMatcher


@dataclass(frozen=True)
class RiskSetMatch(ByDistance):
    """Match each subject who starts a treatment to others who have not started by then.

    Times are matched in order. At each, the starters are matched among all who are untreated and
    unused, whatever those do later: as many sets as possible, then the least total distance. The
    match's `status`, `bound` and `gap` judge each time given the sets before it.

    Parameters
    ----------
    distance : Distance
        Compares two subjects on their rows of the time at which one starts.
    constraints : Constraint or list of Constraint
        Balance constraints hold over the whole match. Each time keeps them for the sets so far.
    ratio : int
        The number of controls in each set.
    n_pairs : int, optional
        Keep only this many of the sets, the closest that satisfy the constraints.
    reuse : bool
        Whether a control may serve at several times, and later be a starter. Variances then
        cluster on the subject. By default each subject is in one set, in either role.
    washout : int
        The number of untreated rows that a starter must have before its start. With 1, subjects
        who are already treated in their first row are left out.

    References
    ----------
    Li, Propert and Rosenbaum (2001).

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("marriage")[0]
    >>> design = mw.RiskSetMatch(mw.Mahalanobis(["educ", "exper"]), reuse=True, washout=1)
    >>> mw.solve(design, study).status
    'optimal'
    """

    distance: Distance | None
    constraints: Constraints = ()
    ratio: int = 1
    n_pairs: int | None = None
    reuse: bool = False
    washout: int = 0

    sequential = True
    objective_words = "the total distance, with each time matched given the earlier ones"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            ratio=whole("RiskSetMatch: ratio", self.ratio),
            n_pairs=None if self.n_pairs is None else whole("RiskSetMatch: n_pairs", self.n_pairs),
            reuse=flag("RiskSetMatch: reuse", self.reuse),
            washout=whole("RiskSetMatch: washout", self.washout, 0),
        )

    def build(self, model: Model) -> None:
        """Describe what holds at each time; `check` has the conditions between times."""
        if model.nested or (time := model.level.time) is None:
            raise SpecError("RiskSetMatch needs Study(subject=, time=), and no Multilevel.")
        pairs = model.pairs(self.distance, ratio=self.ratio)
        model.add(*self.listed_constraints, Exact(time))
        model.maximize(model.treated.count)
        model.minimize(pairs.distance)

    def _matcher(self, level: Level) -> "SequentialMatcher":
        # Routes are imported when taken, because they load scipy and the compiled kernels.
        from matchwright.formulations.lowering.routes.risk_sets import (
            Eligibility,
            SequentialMatcher,
        )

        model = Model(self, level)
        self.require_added(model)
        return SequentialMatcher(model.applied(), Eligibility(self.reuse, self.washout))

    def solve(self, level: Level, run: Run) -> Result:
        return self._matcher(level).solve(self.n_pairs, run)

    def compile(self, level: Level) -> Compiled:
        return self._matcher(level).written_out(self.n_pairs, Run())

    @property
    def writes_program(self) -> bool:
        return False

    def reused(self, level: Level) -> str | None:
        return level.subject if self.reuse else None

    def check(self, level: Level, matched: Matched) -> Iterator[str]:
        assert level.panel is not None
        starters = np.unique(matched.treated)
        if not self.reuse and np.bincount(level.panel.subjects[matched.items]).max() > 1:
            yield "some subjects are in several sets"
        if level.panel.earlier_rows[starters].min() < self.washout:
            yield f"some starters have fewer than {self.washout} untreated rows"
        if self.n_pairs not in (None, len(starters)):
            yield f"there are {len(starters):,} sets, not {self.n_pairs:,}"

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        assert level.panel is not None
        starters = np.unique(matched.treated)
        if len(unseen := starters[level.panel.earlier_rows[starters] == 0]):
            names = listing(level.table(unseen)[level.subject].tolist())
            yield (
                f"{len(unseen):,} of the {len(starters):,} matched starters are already treated in "
                f"their first row, so they may have started long before: {names}. Unless that row "
                "is their true start, leave them out with washout=1."
            )
