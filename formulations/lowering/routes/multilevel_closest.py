"""The route for multilevel matching by scores: match within cluster pairs, then pair on that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from matchwright.engine.execution.plan import DirectPlan, Plan
from matchwright.engine.execution.subproblems import Subproblems
from matchwright.engine.match.matched import Layers, Matched, Result
from matchwright.engine.match.sets import by_cluster_pair, joined, whole_clusters
from matchwright.engine.model.distances import Mahalanobis
from matchwright.engine.model.expressions import DISTANCE, TREATED
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import BONUS_NEEDS_COUNT, Scores
from matchwright.engine.model.protocols import Compiled
from matchwright.engine.model.values import evaluate, ruled
from matchwright.formulations.lowering.helpers.cluster_scores import (
    ClusterPair,
    Scorer,
    checked_score,
)
from matchwright.formulations.lowering.helpers.samples import sample_problem
from matchwright.formulations.lowering.routes.multilevel_largest import NOT_ONE_PROBLEM
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.outcome import Outcome, solved, unknown
from matchwright.solvers.problems.metrics import Lookup, Metric
from matchwright.solvers.run import Run


@dataclass(eq=False)
class _Edges:
    """The allowed cluster pairs among `items`, sorted, with the match within each."""

    items: Ints
    treated: Ints
    control: Ints
    attempts: list[Outcome[Result]]

    def find(self, top: Matched) -> Ints:
        keys = (self.treated << 32) + self.control
        return np.searchsorted(keys, (top.treated << 32) + top.control)

    def doubtful(self) -> np.ndarray:
        """Return which of the matches within are not proven best."""
        return np.fromiter(map(_is_doubtful, self.attempts), bool, len(self.attempts))

    def undecided(self) -> Ints:
        """Return the pairs for which there is neither a match nor a proof that none exists."""
        return np.flatnonzero([not attempt.is_decided for attempt in self.attempts])


def _is_doubtful(attempt: Outcome[Result]) -> bool:
    if attempt.is_solved:
        return attempt.solution.bound != attempt.solution.objective
    return not attempt.is_infeasible


def _is_near(outcome: Outcome[Result], bound: float | None, run: Run) -> bool:
    if not outcome.is_solved or bound is None:
        return False
    return run.near(outcome.solution.objective, abs(outcome.solution.objective - bound))


class ScoredPlan(DirectPlan):
    """`route` gives the plan for the clusters, once their model has the scores."""

    def __init__(self, model: Model, route: Callable[[Model, Run], Plan], run: Run) -> None:
        super().__init__(model)
        assert model.within is not None and model.inner is not None
        self.nest, self._route, inner = model.within, route, list(model.stages())[-1]
        if self.nest.bonus:
            raise SpecError(BONUS_NEEDS_COUNT)
        if all(DISTANCE not in goal.cost.terms for goal in model.goals):
            raise SpecError(
                f"{model.name}: the clusters' goals must be the largest match alone, or else hold "
                "pairs.distance, to which the scores of their members are added."
            )
        self._within = Subproblems(self.nest.units, self.level, run)
        self.units = self._within.plan
        self.grain = self.units.grain if self.nest.pair_units else 1.0
        self.scorer = Scorer(inner.level, inner.covariates)
        # The default score of whole clusters needs no match of units, unless one may be impossible.
        self._whole = not self.nest.pair_units and self.nest.score is None
        self._skip = self._whole and inner is model.inner and not inner.constraints

    def written_out(self, run: Run) -> Compiled:
        raise SpecError(NOT_ONE_PROBLEM)

    def _edges(self, items: Ints, run: Run) -> _Edges:
        strata = self.level.strata(self.model.exact)
        problem = sample_problem(self.model, items, ruled(self.model), strata)
        tails, heads = problem.all_pairs()
        order = np.lexsort((heads, tails))
        treated, control = problem.treated[tails[order]], problem.controls[heads[order]]
        if self._skip:
            return _Edges(items, treated, control, [])
        return _Edges(
            items, treated, control, self._within.attempts(treated, control, replace(run, gap=None))
        )

    def _scores(self, edges: _Edges) -> Floats:
        design, scorer = self.nest, self.scorer
        if self._whole:
            scores = scorer.default(*scorer.of_clusters(self.level, edges.treated, edges.control))
            scores[[k for k, a in enumerate(edges.attempts) if not a.is_solved]] = np.inf
            return scores
        results = {k: a.solution for k, a in enumerate(edges.attempts) if a.is_solved}
        matches = [result.layers[0] for result in results.values()]
        scores = np.full(len(edges.attempts), np.inf)
        if design.score == "distance":
            totals = (result.layers[0].distance.sum() for result in results.values())
            values = [*totals] if self.units.maximizes else [r.objective for r in results.values()]
        elif callable(design.score):
            values = []
            for k, match, smd in zip(results, matches, scorer.of_matches(matches)[1], strict=True):
                ids = self.level.ids[edges.treated[k]], self.level.ids[edges.control[k]]
                pair = ClusterPair(scorer.units, ids, match, smd, scorer.names)
                values.append(checked_score(design.score(pair), pair))
        else:
            values = scorer.default(*scorer.of_matches(matches)).tolist()
        scores[list(results)] = values
        return scores

    def _lookup(self, edges: _Edges, scores: Floats) -> Metric:
        from scipy.sparse import coo_array

        n = len(self.level)
        return Lookup(
            coo_array((scores, (edges.treated, edges.control)), shape=(n, n)), np.arange(n)
        )

    def _clusters(self, edges: _Edges, scores: Floats, real: Floats | None = None) -> Model:
        """The clusters' model under `scores`. Quantiles are of the `real` ones, if those differ."""
        offset = float(min(scores.min(initial=0.0), 0.0))
        typical = None if real is None else self._lookup(edges, real - offset)
        given = Scores(self._lookup(edges, scores - offset), edges.items, offset, typical)
        return Model(self.model.design, self.level, self.model.nested, given).applied()

    def _solve(self, model: Model, edges: _Edges, run: Run) -> Outcome[Result]:
        return self._route(model, run).attempt(edges.items, run)

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        edges = self._edges(items, run)
        while True:
            # Pairing the clusters is the quick part, and without it there is no match at all.
            last = run.unstoppable() if run.stopped else run
            scores = self._scores(edges)
            model = self._clusters(edges, scores)
            outcome = self._solve(model, edges, last)
            bound, suspects = self._bound(outcome, edges, scores, last)
            if not run.open_ended or run.stopped or _is_near(outcome, bound, run):
                break
            if not self._prove(edges, suspects, run):
                break
        if outcome.is_infeasible and len(undecided := edges.undecided()):
            return unknown(
                f"No match was found: {len(undecided):,} cluster pairs are unsolved. "
                f"{edges.attempts[undecided[0]].reason} Set a longer time_limit."
            )
        if not outcome.is_solved:
            return outcome
        found = outcome.solution
        top, objective = found.layers[0], found.objective
        if self.nest.myopic:
            top, goal = self._myopic(edges, scores, len(top.treated), last), model.goals[-1]
            objective = goal.sign * float(evaluate(model, goal.cost, top, items)[0])
        layers = self._layers(edges, top)
        layers = self.rebalanced([(items, layers)], run)[0] if run.top else layers
        best = max if self.maximizes else min
        return solved(Result(layers, objective, None if bound is None else best(bound, objective)))

    def _bound(
        self, outcome: Outcome[Result], edges: _Edges, scores: Floats, run: Run
    ) -> tuple[float | None, Ints]:
        """Return the bound on the whole match, and the unproven cluster pairs that weaken it."""
        undecided, doubtful = edges.undecided(), edges.doubtful()
        if len(undecided) or not outcome.is_solved:
            return None, undecided
        if doubtful.any() and not self._whole:
            return self._optimistic(edges, scores, doubtful, run)
        return outcome.solution.bound, undecided

    def _prove(self, edges: _Edges, suspects: Ints, run: Run) -> bool:
        """Solve these cluster pairs to a proof; return whether to pair the clusters again."""
        if not len(suspects):
            return False
        ends = edges.treated[suspects], edges.control[suspects]
        exact = self._within.attempts(*ends, replace(run, gap=0.0))
        for k, attempt in zip(suspects, exact, strict=True):
            if attempt.is_decided:
                edges.attempts[k] = attempt
        return run.stopped or not edges.doubtful()[suspects].all()

    def _optimistic(
        self, edges: _Edges, scores: Floats, doubtful: np.ndarray, run: Run
    ) -> tuple[float | None, Ints]:
        """The bound when unproven pairs get the best score possible, and those of them it uses."""
        floor, doubtful = np.zeros(len(scores)), doubtful & np.isfinite(scores)
        bounds = np.array([a.solution.bound if a.is_solved else 0 for a in edges.attempts], float)
        if self.nest.score is None:
            sizes = self.units.ceiling(self.level.children, edges.treated, edges.control)
            floor = self.scorer.large - (
                np.fmin(bounds, sizes) if self.units.counts_size else sizes
            )
        elif self.nest.score == "distance" and not self.units.maximizes:
            floor = bounds
        if np.isnan(floor[doubtful]).any():
            return None, np.flatnonzero(doubtful & np.isnan(floor))
        hopeful = self._clusters(edges, np.where(doubtful, floor, scores), scores)
        best = self._solve(hopeful, edges, run.helper()).solution
        used = edges.find(best.layers[0])
        return best.bound, used[doubtful[used]]

    def _myopic(self, edges: _Edges, scores: Floats, count: int, run: Run) -> Matched:
        """The clusters paired on their own distance, barring pairs in which no units match."""
        naive = np.where(np.isfinite(scores), 0.0, np.inf)
        columns = dict.fromkeys(name for stage in self.model.stages() for name in stage.covariates)
        if self.model.distance is None and columns:
            naive += Mahalanobis([*columns]).bind(self.level).paired(edges.treated, edges.control)
        model = self._clusters(edges, naive)
        if TREATED in model.goals[-1].cost.terms:
            # A penalty is on the scale of scores, so it decides only how many pairs are kept.
            model.add(model.paired.count == count)
        return self._solve(model, edges, run.helper()).solution.layers[0]

    def _layers(self, edges: _Edges, top: Matched) -> Layers:
        if self._skip:
            return whole_clusters(self.level, top)
        parts = [edges.attempts[k].solution.layers for k in edges.find(top)]
        return joined(parts, top)

    def rebalanced(self, parts: list[tuple[Ints, Layers]], run: Run) -> list[Layers]:
        """A cluster pair keeps its match where the new one would change its score."""
        if not self.nest.pair_units or self.nest.score is not None:
            return super().rebalanced(parts, run)
        split = [by_cluster_pair(self.level, layers) for _, layers in parts]
        old = [layers for own in split for _, layers in own]
        new = self.units.rebalanced([pair for own in split for pair in own], run.subproblem())
        before, after = (
            self.scorer.default(*self.scorer.of_matches([layers[0] for layers in matches]))
            for matches in (old, new)
        )
        found = iter(n if same else o for o, n, same in zip(old, new, before == after, strict=True))
        return [
            joined([next(found) for _ in own], layers[-1])
            for own, (_, layers) in zip(split, parts, strict=True)
        ]

    def size(self, layers: Layers) -> float:
        if self.nest.pair_units:
            return self.units.size(layers[:-1])
        return int(self.level.sizes[layers[-1].treated].sum())

    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        if not self.nest.pair_units:
            return np.array([self.level.sizes[group].sum() for group in members])[tails]
        inner = [np.concatenate([self.level.children[k] for k in group]) for group in members]
        return self.units.ceiling(inner, tails, heads)

    def obstacle(self, items: Ints, run: Run) -> str:
        edges = self._edges(items, run)
        scores = self._scores(edges)
        text = self._route(self._clusters(edges, scores), run).obstacle(items, run)
        if empty := [k for k, attempt in enumerate(edges.attempts) if attempt.is_infeasible]:
            ends = edges.treated[empty[0]], edges.control[empty[0]]
            within = np.sort(np.concatenate([self._within.members[end] for end in ends]))
            text += (
                f" In {len(empty):,} of the {len(scores):,} cluster pairs no match exists, so they "
                f"are not allowed. In {self.level.ids[ends[0]]} and {self.level.ids[ends[1]]}: "
                f"{self.units.obstacle(within, run)}"
            )
        return text
