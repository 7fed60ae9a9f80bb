"""Multilevel matching by scores, after Pimentel et al. (2018).

First the members of every allowed pair of clusters (a, b) are matched, and the pair gets a score
s(a, b) for that match. Then the clusters are matched by their own design, to

    minimize  the sum, over the chosen pairs, of s(a, b) + distance(a, b).

If some match of members is not proven optimal, its score might improve. The bound then comes from
matching the clusters again, with the best score that each such pair could have.
"""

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
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.outcome import Outcome, solved, unknown
from matchwright.solvers.problems.metrics import Lookup, Metric
from matchwright.solvers.run import Run


@dataclass(eq=False)
class _Edges:
    """The allowed pairs of the clusters `items`, sorted, with the attempt to match within each."""

    items: Ints
    treated: Ints
    control: Ints
    attempts: list[Outcome[Result]]

    def find(self, top: Matched) -> Ints:
        """Return the position of each cluster pair of the match `top`."""
        keys = (self.treated << 32) + self.control
        return np.searchsorted(keys, (top.treated << 32) + top.control)

    def unproven(self) -> Bools:
        """Return which pairs have neither a proven optimum nor a proof that no match exists."""
        return np.fromiter(map(_is_unproven, self.attempts), bool, len(self.attempts))

    def undecided(self) -> Ints:
        """Return the pairs for which there is neither a match nor a proof that none exists."""
        return np.flatnonzero([not attempt.is_decided for attempt in self.attempts])


def _is_unproven(attempt: Outcome[Result]) -> bool:
    if attempt.is_solved:
        return attempt.solution.bound != attempt.solution.objective
    return not attempt.is_infeasible


def _without_false_proof(outcome: Outcome[Result], edges: _Edges) -> Outcome[Result]:
    """Return "unknown" for "infeasible" if some cluster pair was barred only as unsolved."""
    undecided = edges.undecided()
    if not outcome.is_infeasible or not len(undecided):
        return outcome
    return unknown(
        f"No match was found: {len(undecided):,} cluster pairs are unsolved. "
        f"{edges.attempts[undecided[0]].reason} Set a longer time_limit."
    )


def _is_near(outcome: Outcome[Result], bound: float | None, run: Run) -> bool:
    """Return whether there is a match that is within the requested gap of `bound`."""
    if not outcome.is_solved or bound is None:
        return False
    return run.near(outcome.solution.objective, abs(outcome.solution.objective - bound))


class ScoredPlan(DirectPlan):
    """The plan for a multilevel match whose clusters are matched by distance.

    `route` returns the plan for the clusters, once their model has the scores.
    """

    def __init__(self, model: Model, route: Callable[[Model, Run], Plan], run: Run) -> None:
        super().__init__(model)
        assert model.within is not None and model.inner is not None
        self.nest = model.within
        self._route = route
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
        *_, innermost = model.stages()
        self.scorer = Scorer(innermost.level, innermost.covariates)
        self._scores_whole_clusters = not self.nest.pair_units and self.nest.score is None
        # Such scores need no match of the members, unless their constraints may rule a pair out.
        self._skips_members = (
            self._scores_whole_clusters and innermost is model.inner and not innermost.constraints
        )

    def written_out(self, run: Run) -> Compiled:
        raise SpecError(NOT_ONE_PROBLEM)

    def _edges(self, items: Ints, run: Run) -> _Edges:
        """List the allowed cluster pairs, and match the members of each at default effort."""
        strata = self.level.strata(self.model.exact)
        problem = sample_problem(self.model, items, ruled(self.model), strata)
        tails, heads = problem.all_pairs()
        order = np.lexsort((heads, tails))
        treated, control = problem.treated[tails[order]], problem.controls[heads[order]]
        if self._skips_members:
            return _Edges(items, treated, control, [])
        attempts = self._within.attempts(treated, control, replace(run, gap=None))
        return _Edges(items, treated, control, attempts)

    def _scores(self, edges: _Edges) -> Floats:
        """Return the score of each cluster pair. It is infinite where no members were matched."""
        scorer = self.scorer
        if self._scores_whole_clusters:
            scores = scorer.default(*scorer.of_clusters(self.level, edges.treated, edges.control))
            scores[[k for k, one in enumerate(edges.attempts) if not one.is_solved]] = np.inf
            return scores
        results = {k: one.solution for k, one in enumerate(edges.attempts) if one.is_solved}
        scores = np.full(len(edges.attempts), np.inf)
        scores[list(results)] = self._scores_of_matches(edges, results)
        return scores

    def _scores_of_matches(self, edges: _Edges, results: dict[int, Result]) -> list[float]:
        """Return the score of each match of members in `results`, whose keys are edges."""
        score = self.nest.score
        scorer = self.scorer
        matches = [result.layers[0] for result in results.values()]
        if score == "distance":
            if self.units.maximizes:
                return [match.distance.sum() for match in matches]
            return [result.objective for result in results.values()]
        sizes, differences = scorer.of_matches(matches)
        if not callable(score):
            return scorer.default(sizes, differences).tolist()
        values = []
        for k, match, smd in zip(results, matches, differences, strict=True):
            ids = self.level.ids[edges.treated[k]], self.level.ids[edges.control[k]]
            pair = ClusterPair(scorer.units, ids, match, smd, scorer.names)
            values.append(checked_score(score(pair), pair))
        return values

    def _lookup(self, edges: _Edges, scores: Floats) -> Metric:
        from scipy.sparse import coo_array

        n = len(self.level)
        return Lookup(
            coo_array((scores, (edges.treated, edges.control)), shape=(n, n)), np.arange(n)
        )

    def _cluster_model(self, edges: _Edges, scores: Floats, real: Floats | None = None) -> Model:
        """Return the model of the clusters, with `scores` added to their distances.

        If the scores are hypothetical, a penalty that is a quantile is taken from the `real` ones.
        """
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
            pairing_run = run.unstoppable() if run.stopped else run
            scores = self._scores(edges)
            model = self._cluster_model(edges, scores)
            outcome = self._solve(model, edges, pairing_run)
            bound, weak_pairs = self._bound(outcome, edges, scores, pairing_run)
            if not run.open_ended or run.stopped or _is_near(outcome, bound, run):
                break
            if not self._prove(edges, weak_pairs, run):
                break
        if not outcome.is_solved:
            return _without_false_proof(outcome, edges)
        top = outcome.solution.layers[0]
        objective = outcome.solution.objective
        if self.nest.myopic:
            top = self._myopic(edges, scores, len(top.treated), pairing_run)
            goal = model.goals[-1]
            objective = goal.sign * float(evaluate(model, goal.cost, top, items)[0])
        return solved(self._result(edges, top, objective, bound, run))

    def _result(
        self, edges: _Edges, top: Matched, objective: float, bound: float | None, run: Run
    ) -> Result:
        """Join the match of the clusters, `top`, to the matches of their members."""
        if self._skips_members:
            layers = whole_clusters(self.level, top)
        else:
            layers = joined([edges.attempts[k].solution.layers for k in edges.find(top)], top)
        if run.top:
            layers = self.rebalanced([(edges.items, layers)], run)[0]
        if bound is not None:
            bound = max(bound, objective) if self.maximizes else min(bound, objective)
        return Result(layers, objective, bound)

    def _bound(
        self, outcome: Outcome[Result], edges: _Edges, scores: Floats, run: Run
    ) -> tuple[float | None, Ints]:
        """Return the bound on the whole match, and the unproven cluster pairs that weaken it."""
        undecided = edges.undecided()
        unproven = edges.unproven()
        if len(undecided) or not outcome.is_solved:
            return None, undecided
        if unproven.any() and not self._scores_whole_clusters:
            return self._optimistic_bound(edges, scores, unproven, run)
        return outcome.solution.bound, undecided

    def _prove(self, edges: _Edges, weak_pairs: Ints, run: Run) -> bool:
        """Solve these pairs to optimality, and return whether to pair the clusters again."""
        if not len(weak_pairs):
            return False
        ends = edges.treated[weak_pairs], edges.control[weak_pairs]
        exact = self._within.attempts(*ends, replace(run, gap=0.0))
        for k, attempt in zip(weak_pairs, exact, strict=True):
            if attempt.is_decided:
                edges.attempts[k] = attempt
        return run.stopped or not edges.unproven()[weak_pairs].all()

    def _optimistic_bound(
        self, edges: _Edges, scores: Floats, unproven: Bools, run: Run
    ) -> tuple[float | None, Ints]:
        """Match the clusters as if each unproven pair had its best possible score.

        Return the bound of that match, and the unproven pairs that it uses.
        """
        unproven = unproven & np.isfinite(scores)
        least = self._least_scores(edges)
        if np.isnan(least[unproven]).any():
            return None, np.flatnonzero(unproven & np.isnan(least))
        optimistic = self._cluster_model(edges, np.where(unproven, least, scores), scores)
        best = self._solve(optimistic, edges, run.helper()).solution
        used = edges.find(best.layers[0])
        return best.bound, used[unproven[used]]

    def _least_scores(self, edges: _Edges) -> Floats:
        """Return a lower bound on the score of each cluster pair, or NaN where none is known."""
        bounds = np.array([a.solution.bound if a.is_solved else 0 for a in edges.attempts], float)
        if self.nest.score is None:
            sizes = self.units.ceiling(self.level.children, edges.treated, edges.control)
            if self.units.counts_size:
                sizes = np.fmin(bounds, sizes)
            return self.scorer.large - sizes
        if self.nest.score == "distance" and not self.units.maximizes:
            return bounds
        return np.zeros(len(bounds))

    def _myopic(self, edges: _Edges, scores: Floats, count: int, run: Run) -> Matched:
        """Pair the clusters on their own distance alone, barring pairs in which no units match."""
        naive = np.where(np.isfinite(scores), 0.0, np.inf)
        columns = dict.fromkeys(name for stage in self.model.stages() for name in stage.covariates)
        if self.model.distance is None and columns:
            naive += Mahalanobis([*columns]).bind(self.level).paired(edges.treated, edges.control)
        model = self._cluster_model(edges, naive)
        if TREATED in model.goals[-1].cost.terms:
            # A penalty is on the scale of scores, so it decides only how many pairs are kept.
            model.add(model.paired.count == count)
        return self._solve(model, edges, run.helper()).solution.layers[0]

    def rebalanced(self, parts: list[tuple[Ints, Layers]], run: Run) -> list[Layers]:
        """Rebalance the units, but only within the cluster pairs whose score stays the same."""
        if not self.nest.pair_units or self.nest.score is not None:
            return super().rebalanced(parts, run)
        split = [by_cluster_pair(self.level, layers) for _, layers in parts]
        cluster_pairs = [pair for own in split for pair in own]
        old = [layers for _, layers in cluster_pairs]
        new = self.units.rebalanced(cluster_pairs, run.subproblem())
        same_score = self._default_scores(old) == self._default_scores(new)
        kept = iter(new[k] if same else old[k] for k, same in enumerate(same_score))
        return [
            joined([next(kept) for _ in own], layers[-1])
            for own, (_, layers) in zip(split, parts, strict=True)
        ]

    def _default_scores(self, matches: list[Layers]) -> Floats:
        return self.scorer.default(*self.scorer.of_matches([layers[0] for layers in matches]))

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
        text = self._route(self._cluster_model(edges, scores), run).obstacle(items, run)
        if empty := [k for k, attempt in enumerate(edges.attempts) if attempt.is_infeasible]:
            ends = edges.treated[empty[0]], edges.control[empty[0]]
            within = np.sort(np.concatenate([self._within.members[end] for end in ends]))
            text += (
                f" In {len(empty):,} of the {len(scores):,} cluster pairs no match exists, so they "
                f"are not allowed. In {self.level.ids[ends[0]]} and {self.level.ids[ends[1]]}: "
                f"{self.units.obstacle(within, run)}"
            )
        return text
