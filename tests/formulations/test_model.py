"""Every constraint in every formulation, built-in or a user's own, against brute force."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.spatial.distance import cdist

import matchwright as mw
from matchwright.solvers import LinearProgram
from support import SEEDS, pair_oracle, problems
from support.pair_oracle import DISTANCE


@dataclass(frozen=True)
class Reward(mw.Formulation):
    distance: mw.Distance
    constraints: list
    reward: float

    def build(self, model):
        pairs = model.pairs(self.distance)
        model.add(*self.constraints)
        model.minimize(pairs.distance - self.reward * pairs.count)


@dataclass(frozen=True)
class Budget(mw.Formulation):
    """It fits no special route: it has a variable, an absolute value and a rule on distance."""

    distance: mw.Distance
    constraints: list

    def build(self, model):
        pairs, over = model.pairs(self.distance), model.variables(upper=9)
        model.add(*self.constraints, pairs.count >= 1, pairs.distance <= 3 + over)
        gap = abs(model.treated.sum("x") - model.controls.sum("x"))
        model.maximize(
            4 * pairs.count - gap - 0.5 * over - model.controls.sum("w") - pairs.distance
        )


@dataclass(frozen=True)
class Most(mw.Formulation):
    distance: mw.Distance
    constraints: list

    def build(self, model):
        pairs = model.pairs(self.distance)
        model.add(*self.constraints)
        model.maximize(10 * pairs.count - 1)


@dataclass(frozen=True)
class Own(mw.Constraint):
    """A user's version of a built-in constraint, said in expressions."""

    like: mw.Constraint

    def apply(self, model):
        treated, controls = model.treated, model.controls
        if isinstance(self.like, mw.FineBalance):
            model.add(abs(treated.counts("b") - controls.counts("b") / model.ratio) <= 0)
        elif isinstance(self.like, mw.MeanBalance):
            gap = treated.sum("y") - controls.sum("y") / model.ratio
            model.add(abs(gap) <= 0.4 * model.level.sd("y") * treated.count)
        else:
            model.forbid(mw.PairDistance(lambda a, b: a == b.T, "g"))


RULES = [
    mw.MeanBalance("y", 0.4),
    mw.MeanBalance("y", 0.3, weights="w"),
    mw.MeanBalance("y", 0.6, target="all"),
    mw.KSBalance("y", 0.34, grid=None),
    mw.KSBalance("y", 0.34, grid=3),
    mw.FineBalance("b"),
    mw.StrengthK(["h", "b"], 2, 1),
    mw.AtMostOnce("person"),
    mw.Exact("h"),
    mw.NearExact("g"),
    mw.Caliper("y", 1.0),
    mw.Caliper("k", 1, "raw", penalty=1.5),
    mw.Different("g"),
    mw.Window("k", -1, 2),
    mw.Window("y", -10),
    Own(mw.FineBalance("b")),
    Own(mw.MeanBalance("y", 0.4)),
    Own(mw.Different("g")),
]
DESIGNS = {
    "OptimalMatch": lambda rules: mw.OptimalMatch(DISTANCE, rules),
    "OptimalSubset": lambda rules: mw.OptimalSubset(DISTANCE, rules),
    "RefinedBalance": lambda rules: mw.RefinedBalance(DISTANCE, "h", rules),
    "FullMatch": lambda rules: mw.FullMatch(DISTANCE, rules),
    "Cardinality": lambda rules: mw.Cardinality(rules, DISTANCE),
    "Reward": lambda rules: Reward(DISTANCE, rules, 2.2),
    "Budget": lambda rules: Budget(DISTANCE, rules),
    "Most": lambda rules: Most(DISTANCE, rules),
}


def brute_force(name, rule, frame):
    """The best objective; None if there is no match."""
    if name in ("OptimalMatch", "OptimalSubset", "RefinedBalance", "FullMatch"):
        people_repeat = name == "FullMatch" and isinstance(rule, mw.AtMostOnce)
        best = None if people_repeat else pair_oracle.best(DESIGNS[name]([rule]), frame)
        return best and best[0][-1]
    subset, values = mw.OptimalSubset(DISTANCE, [rule], penalty=0), []
    ranking = pair_oracle.ranking(subset, frame)
    for a, b in pair_oracle.candidates(subset, range(3), range(3, len(frame))):
        if (goals := ranking(a, b)) is None or (not a and name != "Reward"):
            continue
        *_, distance = goals
        differing, gap = goals[1:-1], abs(frame["x"][a].sum() - frame["x"][b].sum())
        spent = gap + 0.5 * max(distance - 3, 0) + frame["w"][b].sum() + distance
        if name == "Reward":
            values.append((*differing, distance - 2.2 * len(a)))
        elif name == "Budget":
            values += [(*differing, spent - 4 * len(a))] * bool(distance <= 12)
        else:
            values.append((-len(a) if name == "Cardinality" else 1 - 10 * len(a),))
    return (min(values)[-1] * (1 if name == "Reward" else -1) or None) if values else None


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("place", range(len(RULES)))
def test_the_table(name, place):
    rule, plain = RULES[place], getattr(RULES[place], "like", RULES[place])
    for seed in range(SEEDS):
        rng = np.random.default_rng([seed, place])
        frame = problems.units(rng, 3, 3 if name == "FullMatch" else 5)
        frame["person"] = rng.integers(5, size=len(frame))
        try:
            match = mw.solve(DESIGNS[name]([rule]), mw.Study(frame, "z"), gap=0)
        except mw.InfeasibleError:
            assert brute_force(name, plain, frame) is None
        except mw.SpecError as error:
            assert (name, plain.needs) == ("FullMatch", "balance") and "cannot honour" in str(error)
        else:
            assert match.objective == approx(brute_force(name, plain, frame))
            assert match.status == "optimal"


@pytest.mark.parametrize(
    "rule", [mw.Different("g"), mw.Window("k", -1, 1), mw.AtMostOnce("person")]
)
def test_one_group_and_neighbours(rule):
    frame = problems.units(np.random.default_rng(3), 3, 4).assign(person=[0, 0, 1, 2, 2, 3, 4])
    costs = pair_oracle.pair_costs(mw.OptimalMatch(DISTANCE, [rule]), frame)
    quads = itertools.permutations(range(7), 4)
    quads = [q for q in quads if frame["person"][list(q)].is_unique or rule.needs == "pairs"]
    match = mw.solve(mw.Pairing(DISTANCE, [rule], n_pairs=2), mw.Study(frame))
    assert match.objective == approx(min(costs[a, b] + costs[c, d] for a, b, c, d in quads))
    nearest = mw.NearestNeighbors(DISTANCE, constraints=[rule])
    if rule.needs == "pairs":
        assert mw.solve(nearest, mw.Study(frame, "z")).objective == approx(
            costs[:3, 3:].min(1).sum()
        )
    else:
        with pytest.raises(mw.SpecError, match="only a distance and rules on pairs"):
            mw.solve(nearest, mw.Study(frame, "z"))


@pytest.mark.parametrize("rule", [mw.Different("g"), mw.Window("y", 5, 30), mw.Window("y", high=0)])
def test_rules_on_pairs_in_the_tree(rule):
    study = mw.Study(problems.units(np.random.default_rng(0), 1500, 4100), "z")
    for design in (Reward(DISTANCE, [rule], 0.01), mw.NearestNeighbors(DISTANCE, 2, "ATE", [rule])):
        hidden = replace(design, distance=mw.PairDistance(cdist, ["x", "k"]))
        assert mw.solve(design, study).objective == approx(mw.solve(hidden, study).objective)


def test_a_users_design_takes_the_built_in_route():
    study = mw.Study(problems.units(np.random.default_rng(0), 3000, 9000), "z")
    states, subset = [], mw.solve(mw.OptimalSubset(DISTANCE, penalty=0.002), study)
    ours = mw.solve(Reward(DISTANCE, [], 0.002), study, progress=states.append)
    assert ours.pairs.equals(subset.pairs) and ours.solver == subset.solver
    assert ours.objective == ours.bound == approx(subset.objective - 0.002 * 3000)
    assert states[-1].objective == approx(ours.objective) and list(ours.balance().index) == [
        "x",
        "k",
    ]


@pytest.mark.parametrize("seed", range(6 * SEEDS))
def test_a_users_design_nests_at_either_level(seed):
    frame = problems.clustered(np.random.default_rng(seed), 2, 3, sizes=(2, 4))
    study, rules = mw.Study(frame, "z", cluster="school"), [mw.MeanBalance("y", 1.0)] * (seed % 2)
    units, inner = Reward(DISTANCE, rules, 2.5), {}
    for a, b in itertools.product([0, 1], [2, 3, 4]):
        rows = np.flatnonzero(frame["school"].isin([a, b]))
        best = pair_oracle.best(mw.OptimalSubset(DISTANCE, rules, penalty=2.5), frame, rows)
        inner[a, b] = best and (best[0][-1] - 2.5 * (frame["school"] == a).sum(), len(best[1]))
    options = [[inner[0, a], inner[1, b]] for a, b in itertools.permutations([2, 3, 4], 2)]
    counted = mw.solve(mw.Multilevel(units, Most(None, [])), study, gap=0)
    assert counted.objective == max(sum(own[1] for own in pairs if own) for pairs in options)
    scored = mw.solve(mw.Multilevel(units, Reward(None, [], 0.5), score="distance"), study, gap=0)
    assert scored.objective == approx(min(sum(o[0] - 0.5 for o in pairs if o) for pairs in options))


def test_a_users_design_is_explained(frame):
    @dataclass(frozen=True)
    class Everyone(Reward):
        def build(self, model):
            super().build(model)
            model.add(model.treated.count == model.treated.available)

    design = Everyone(DISTANCE, [mw.Exact("h"), mw.Caliper("x", 0.001)], 1)
    assert mw.explain(design, mw.Study(frame, "z")).conflict == ["Caliper(x)"]


def test_overriding_compile_has_its_effect(frame):
    class Half(mw.Cardinality):
        def compile(self, level):
            compiled = super().compile(level)
            capped = compiled.problem.with_rows(compiled.problem.cost[None], upper=15)
            return mw.Compiled(capped, compiled.decode)

    assert mw.solve(Half([mw.MeanBalance("x")]), mw.Study(frame, "z")).n_treated == 15


@dataclass(frozen=True)
class ByHand(mw.Formulation):
    constraints: list

    def compile(self, level):
        for rule in self.constraints:
            list(rule.compile(level, 1))
        matched = mw.Matched.of_pairs(range(30), range(30, 60))
        return mw.Compiled(LinearProgram([1], [[1]], 1), lambda x: matched)


def built(steps):
    return type("Odd", (mw.Formulation,), {"build": lambda self, model: steps(model)})()


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (ByHand([mw.NearExact("g")]), "build method"),
        (ByHand([mw.Caliper("x", 1, penalty=1)]), "build method"),
        (ByHand([mw.Exact("g")]), "must see to each constraint"),
        (ByHand([mw.MeanBalance("x", weights="w")]), "not a fixed set of rows"),
        (ByHand([mw.KSBalance("x", 0.1, None)]), "not a fixed set of rows"),
        (built(lambda m: m.pairs(DISTANCE)), "no goal"),
        (built(lambda m: m.maximize(m.treated.count)), "first call"),
        (built(lambda m: m.maximize(abs(m.pairs(DISTANCE).count - 3))), "only be minimized"),
        (built(lambda m: m.add(1 <= m.pairs(DISTANCE).count <= 3)), "not true or false"),
        (built(lambda m: (p := m.pairs(DISTANCE)).count * p.count), "linear"),
        (built(lambda m: (m.units(1), m.maximize(m.variables()))), "no limit"),
        (built(lambda m: (m.units(1), m.add(mw.NearExact("g")))), "forms no pairs"),
        (mw.OptimalMatch(mw.PairDistance(lambda a, b: a - b.T, "x")), "negative"),
        (
            mw.OptimalMatch(mw.PairDistance(lambda a, b: abs(b - a.T), "x")),
            "a row for each treated",
        ),
    ],
)
def test_what_cannot_be_honoured_is_an_error(frame, design, message):
    with pytest.raises(mw.MatchError, match=message):
        mw.solve(design, mw.Study(frame, "z"))


def test_a_panel():
    rng, firm, year = np.random.default_rng(0), *np.divmod(np.arange(400), 8)
    frame = pd.DataFrame({"firm": firm, "size": rng.normal(size=50)[firm] + year / 1000})
    frame = frame.assign(z=(firm < 12) & (year == 4), date=[f"{2010 + y}-01-01" for y in year])
    study, near = mw.Study(frame, "z", cluster="firm"), mw.Euclidean("size")
    assert "of the pairs lie within" in mw.solve(mw.OptimalMatch(near), study).notes[0]
    rules = [
        mw.Different("firm"),
        mw.Window("date", pd.Timedelta(days=-366), -1),
        mw.AtMostOnce("firm"),
    ]
    match = mw.solve(mw.OptimalMatch(near, rules), study)
    assert match.matched_data()["firm"].is_unique and (year[match.pairs["control"]] == 3).all()
    assert not match.notes and "firm" not in match.balance().index
