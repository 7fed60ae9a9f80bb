"""Multilevel matching by scores: match within every cluster pair, then pair on the results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from matchwright.engine.distances import Mahalanobis
from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Matched, Result
from matchwright.engine.protocols import restricted
from matchwright.engine.sets import whole_clusters
from matchwright.formulations.multilevel import Multilevel, by_cluster_pair, joined
from matchwright.formulations.obstacles import pair_obstacle
from matchwright.formulations.pairs import ByDistance
from matchwright.formulations.plans import Attempt, DirectPlan, SearchPlan, constraint_list
from matchwright.formulations.scores import ClusterPair, Scorer, checked_score
from matchwright.formulations.subproblems import Subproblems
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import SolverError
from matchwright.solvers.metrics import Fined, Lookup, Metric, Points, Sum
from matchwright.solvers.pairs.problem import PairProblem
from matchwright.solvers.run import Run


@dataclass(eq=False)
class _Edges:
    """The allowed cluster pairs among `items`, sorted, with the match within each."""

    items: Ints
    treated: Ints
    control: Ints
    attempts: list[Attempt]

    def find(self, top: Matched) -> Ints:
        keys = (self.treated << 32) + self.control
        return np.searchsorted(keys, (top.treated << 32) + top.control)

    def doubtful(self) -> np.ndarray:
        """Which matches within are not proven best."""
        unproven = (
            isinstance(a, SolverError) or (a is not None and a.bound != a.objective)
            for a in self.attempts
        )
        return np.fromiter(unproven, bool, len(self.attempts))


class ScoredPlan(DirectPlan):
    def __init__(self, design: Multilevel, level: Level, run: Run) -> None:
        assert isinstance(design.clusters, ByDistance)
        self.design, self.level = design, level
        self.clusters = design.clusters.plan_for_scores(level, run)
        self._within = Subproblems(design.units, level, run)
        self.units = self._within.plan
        self.grain = self.units.grain if design.pair_units else 1.0
        innermost, part = list(design.stages(level))[-1]
        self.scorer = Scorer(innermost, part.covariates)
        # The default score of whole clusters needs no match of units, unless one may be impossible.
        self._whole = design.scores_whole_clusters
        self._skip = (
            self._whole and not design.units.depth and not getattr(design.units, "constraints", 1)
        )

    def _edges(self, items: Ints, run: Run) -> _Edges:
        problem = self.clusters.problem(items, self.clusters.metric)
        tails, heads = problem.all_pairs()
        order = np.lexsort((heads, tails))
        treated, control = problem.cases[tails[order]], problem.controls[heads[order]]
        if self._skip:
            return _Edges(items, treated, control, [])
        return _Edges(
            items, treated, control, self._within.attempts(treated, control, replace(run, gap=None))
        )

    def _scores(self, edges: _Edges) -> Floats:
        design, scorer = self.design, self.scorer
        if self._whole:
            scores = scorer.default(*scorer.of_clusters(self.level, edges.treated, edges.control))
            scores[[k for k, a in enumerate(edges.attempts) if not isinstance(a, Result)]] = np.inf
            return scores
        solved = {k: a for k, a in enumerate(edges.attempts) if isinstance(a, Result)}
        matches = [result.layers[0] for result in solved.values()]
        scores = np.full(len(edges.attempts), np.inf)
        if design.score == "distance":
            counts = isinstance(self.units, SearchPlan)
            values = [
                r.layers[0].distance.sum() if counts else r.objective for r in solved.values()
            ]
        elif callable(design.score):
            values = []
            for k, match, smd in zip(solved, matches, scorer.of_matches(matches)[1], strict=True):
                ids = self.level.ids[edges.treated[k]], self.level.ids[edges.control[k]]
                pair = ClusterPair(scorer.units, ids, match, smd, scorer.names)
                values.append(checked_score(design.score(pair), pair))
        else:
            values = scorer.default(*scorer.of_matches(matches)).tolist()
        scores[list(solved)] = values
        return scores

    def _lookup(self, edges: _Edges, scores: Floats) -> Metric:
        from scipy.sparse import coo_array

        n = len(self.level)
        return Lookup(
            coo_array((scores, (edges.treated, edges.control)), shape=(n, n)), np.arange(n)
        )

    def _problem(self, edges: _Edges, scores: Floats) -> PairProblem:
        return self.clusters.problem(
            edges.items, Sum(self._lookup(edges, scores), self.clusters.metric)
        )

    def attempt(self, items: Ints, run: Run) -> Result | None:
        edges = self._edges(items, run)
        while True:
            # Pairing the clusters is the quick part, and without it there is no match at all.
            last = run.unhurried() if run.stopped else run
            scores, doubtful = self._scores(edges), edges.doubtful()
            problem = self._problem(edges, scores)
            found = self.clusters.solve(problem, last)
            unknown = np.flatnonzero([isinstance(a, SolverError) for a in edges.attempts])
            bound, suspects = None if found is None else found.bound, unknown
            if len(unknown):
                bound = None
            elif found is not None and doubtful.any() and not self._whole:
                bound, suspects = self._optimistic(edges, problem, scores, doubtful, last)
            near = (
                found
                and bound is not None
                and found.objective - bound <= (run.gap or 0) * found.objective
            )
            if near or not len(suspects) or not run.open_ended or run.stopped:
                break
            ends = edges.treated[suspects], edges.control[suspects]
            exact = self._within.attempts(*ends, replace(run, gap=0.0))
            for k, attempt in zip(suspects, exact, strict=True):
                if not isinstance(attempt, SolverError):
                    edges.attempts[k] = attempt
            if edges.doubtful()[suspects].all() and not run.stopped:
                break
        if found is None:
            if len(unknown):
                raise SolverError(
                    f"No match was found: {len(unknown):,} cluster pairs are unsolved. "
                    f"{edges.attempts[unknown[0]]} Set a longer time_limit."
                )
            return None
        top, objective = found.layers[0], found.objective
        if self.design.strategy == "myopic":
            top = self._myopic(edges, scores, problem, last) or top
            objective = problem.cost(top.treated, top.control)
        layers = self._layers(edges, top)
        layers = self.rebalanced([(items, layers)], run)[0] if run.top else layers
        return Result(layers, objective, None if bound is None else min(bound, objective))

    def _optimistic(
        self, edges: _Edges, problem: PairProblem, scores: Floats, doubtful: np.ndarray, run: Run
    ) -> tuple[float | None, Ints]:
        """The bound when unproven pairs get the best score possible, and those of them it uses."""
        floor = np.zeros(len(scores))
        if self.design.score is None:
            sizes = self.units.ceiling(self.level.children, edges.treated, edges.control)
            if isinstance(self.units, SearchPlan):
                sizes = np.array([getattr(a, "bound", None) or 0 for a in edges.attempts])
            floor = np.maximum(self.scorer.large - sizes, 0.0)
        hopeful = self._problem(edges, np.where(doubtful & np.isfinite(scores), floor, scores))
        best = self.clusters.solve(replace(problem, metric=hopeful.metric), run.aside())
        assert best is not None
        used = edges.find(best.layers[0])
        return best.bound, used[doubtful[used]]

    def _myopic(
        self, edges: _Edges, scores: Floats, problem: PairProblem, run: Run
    ) -> Matched | None:
        """The clusters paired on their own distance, barring pairs in which no units match."""
        design, level = self.design.clusters, self.level
        metric = self.clusters.metric
        if design.distance is None:
            columns = list(
                dict.fromkeys(c for _, part in self.design.stages(level) for c in part.covariates)
            )
            base = (
                Mahalanobis(columns).bind(level) if columns else Points(np.zeros((len(level), 1)))
            )
            metric = restricted(constraint_list("", design.constraints), level, base)
        barred = self._lookup(edges, np.where(np.isfinite(scores), 0.0, np.inf))
        naive = replace(problem, metric=Fined(metric, barred, 0.0, np.inf))
        if problem.penalty is not None and problem.penalty < np.inf:
            # A penalty is on the scale of scores, so it decides only how many pairs are kept.
            dynamic = self.clusters.solve(problem, run.aside())
            count = 0 if dynamic is None else len(dynamic.layers[0].treated)
            naive = replace(naive, penalty=0.0, least=count, most=count)
        found = self.clusters.solve(naive, run.aside())
        if found is None:
            raise AssertionError("The same pairs are allowed to both strategies.")
        return found.layers[0]

    def _layers(self, edges: _Edges, top: Matched) -> Layers:
        if self._skip:
            return whole_clusters(self.level, top)
        parts = [a.layers for k in edges.find(top) if isinstance(a := edges.attempts[k], Result)]
        return joined(parts, top)

    def rebalanced(self, parts: list[tuple[Ints, Layers]], run: Run) -> list[Layers]:
        """A cluster pair keeps its match where the new one would change its score."""
        if not self.design.pair_units or self.design.score is not None:
            return super().rebalanced(parts, run)
        split = [by_cluster_pair(self.level, layers) for _, layers in parts]
        old = [layers for own in split for _, layers in own]
        new = self.units.rebalanced([pair for own in split for pair in own], run.nested())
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
        if self.design.pair_units:
            return self.units.size(layers[:-1])
        return int(self.level.sizes[layers[-1].treated].sum())

    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        if not self.design.pair_units:
            return np.array([self.level.sizes[group].sum() for group in members])[tails]
        inner = [np.concatenate([self.level.children[k] for k in group]) for group in members]
        return self.units.ceiling(inner, tails, heads)

    def obstacle(self, items: Ints, run: Run) -> str:
        edges = self._edges(items, run)
        scores = self._scores(edges)
        text = pair_obstacle(
            self._problem(edges, scores), self.level, self.design.clusters.exact, run
        )
        if empty := [k for k, attempt in enumerate(edges.attempts) if attempt is None]:
            ends = edges.treated[empty[0]], edges.control[empty[0]]
            within = np.sort(np.concatenate([self.level.children[end] for end in ends]))
            text += (
                f" In {len(empty):,} of the {len(scores):,} cluster pairs no match exists, so they "
                f"are not allowed. In {self.level.ids[ends[0]]} and {self.level.ids[ends[1]]}: "
                f"{self.units.obstacle(within, run)}"
            )
        return text
