"""How cardinality matching compiles: a 0/1 variable for each unit, and pairing afterwards."""

from functools import cached_property

import numpy as np

from matchwright.engine.distances import Mahalanobis
from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Matched
from matchwright.engine.metrics import Metric, Points
from matchwright.engine.pairing import allowed_pairs, pair_up
from matchwright.engine.protocols import requirements
from matchwright.formulations.cardinality import Cardinality
from matchwright.formulations.plans import Plan, constraint_list
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import SolverError, SpecError
from matchwright.solvers.rows import Rows, stack
from matchwright.solvers.run import Run
from matchwright.solvers.search import edges, items
from matchwright.solvers.search.base import Search
from matchwright.solvers.search.nonlinear import with_requirements
from matchwright.solvers.search.selection import Selection
from matchwright.solvers.search.table import EdgeTable


class CardinalityPlan(Plan):
    def __init__(self, design: Cardinality, level: Level, run: Run) -> None:
        if run.backend is not None and not run.backend.capabilities.integer:
            raise SpecError(
                f"The solver {run.backend.name!r} takes no integer programs. Use 'auto' or 'highs'."
            )
        self.design, self.level, self.treated = design, level, level.treated
        self.strata = level.strata(design.exact)
        constraints = constraint_list("Cardinality", design.constraints)
        compiled = requirements(constraints, level, design.ratio)
        self._blocks = [item for item in compiled if isinstance(item, Rows)]
        self._nonlinear = [item for item in compiled if not isinstance(item, Rows)]
        self.given = None if design.distance is None else design.distance.bind(level)
        self.budget = edges.BUDGET if self.given and self.given.forbids else items.BUDGET
        sized = any(getattr(c, "weights", None) == "size" for c in constraints)
        if sized and level.depth > 0 and level.has_column("size"):
            run.notes.append(
                "weights='size' is each cluster's number of units, not the column 'size'. "
                "To weight by that column, give it another name."
            )

    @cached_property
    def metric(self) -> Metric:
        if self.given is not None:
            return self.given
        # Paired units agree on the exact columns, which may have thousands of categories.
        columns = [c for c in self.design.covariates if c not in self.design.exact]
        columns += [c for c in self.design.exact if len(self.level.categories(c)[1]) <= 100]
        return (
            Mahalanobis(columns).bind(self.level)
            if columns
            else Points(np.zeros((len(self.level), 1)))
        )

    @cached_property
    def _selection(self) -> Selection:
        return Selection.of(self.treated, self.strata, self.design.ratio, self._blocks)

    @cached_property
    def _side_rows(self) -> Rows:
        return stack(self._blocks, len(self.level))

    def start(self, items: Ints) -> Search:
        return self.start_within(items, self.given)

    def start_within(self, members: Ints, metric: Metric | None) -> Search:
        """The search, using no pair that `metric` forbids."""
        if metric is None or not metric.forbids:
            return with_requirements(
                lambda extra: items.ItemSearch(self._selection, members, extra),
                self._nonlinear, members, self.treated,
            )  # fmt: skip
        tails, heads = self.edges(members, metric)
        share = np.full(len(tails), 1 / (self.design.ratio or 1))
        return self.search_edges(members, EdgeTable(tails, heads, share))

    def edges(self, members: Ints, metric: Metric | None) -> tuple[Ints, Ints]:
        """The pairs that may be formed, as positions in `members`."""
        tails, heads = allowed_pairs(members, self.treated, self.strata, metric)
        return np.searchsorted(members, tails), np.searchsorted(members, heads)

    def search_edges(self, members: Ints, table: EdgeTable) -> Search:
        """The search for the heaviest set of the table's edges whose ends are balanced."""

        def start(extra: Rows | None) -> Search:
            rows = self._side_rows.take(members)
            rows = rows if extra is None else stack([rows, extra], len(members))
            return edges.EdgeSearch(
                table, members, self.treated[members], self.design.ratio or 1, rows
            )

        return with_requirements(start, self._nonlinear, members, self.treated)

    def ceiling(
        self, cases: list[Ints], controls: list[Ints], tails: Ints, heads: Ints
    ) -> np.ndarray:
        n_cases = np.array([len(group) for group in cases])[tails]
        n_controls = np.array([len(group) for group in controls])[heads]
        ratio = self.design.ratio
        return n_cases + n_controls if ratio is None else np.minimum(n_cases, n_controls // ratio)

    def pair(self, chosen: Ints, metric: Metric) -> Matched | None:
        if self.design.ratio is None:
            return Matched.unpaired(chosen)
        return pair_up(chosen, self.treated, self.strata, self.design.ratio, metric)

    def decode(self, search: Search, run: Run) -> Layers:
        assert search.best is not None
        if self.design.ratio is None:
            return (Matched.unpaired(search.best.items),)
        if (matched := self.pair(search.best.items, self.metric)) is None:
            raise SolverError("The chosen units cannot be paired: please report it.")
        return (matched,)
