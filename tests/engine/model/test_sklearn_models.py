"""Users' scikit-learn models, as propensity scores and as outcome models."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from pytest import approx
from sklearn import ensemble
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import matchwright as mw

COLUMNS = ["age", "region"]
pytestmark = pytest.mark.filterwarnings("ignore:.*compares them without")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(size=300), "region": rng.choice(list("abc"), 300)})
    frame["z"] = rng.logistic(size=300) < frame["age"] + (frame["region"] == "b") - 1
    frame["y"] = frame["age"] + 3 * (frame["region"] == "b") + frame["z"] + rng.normal(size=300)
    frame["w"] = np.where(frame["z"], 5, 1) * rng.uniform(0.2, 3, 300)
    return frame.sample(frac=1, random_state=0)


def logits(frame, model, columns=COLUMNS, **study):
    return mw.Propensity(columns, model).logits(mw.Study(frame, "z", **study).level()).values


def effect(frame, model, weights=None, **options):
    study = mw.Study(frame, "z", weights=weights)
    match = mw.solve(mw.NearestNeighbors(mw.Mahalanobis(COLUMNS)), study)
    return mw.estimators.matching_effect(match, "y", model, **options).estimate


def by_name(last):
    steps = (("passthrough", ["age"]), (OneHotEncoder(), ["region"]))
    return make_pipeline(make_column_transformer(*steps), last)


def preprocessors():
    numbers = ("passthrough", make_column_selector(dtype_include="number"))
    text = (OneHotEncoder(), make_column_selector(dtype_exclude="number"))
    return [
        make_column_transformer(("passthrough", ["age"]), (OneHotEncoder(), ["region"])),
        make_column_transformer(numbers, text),
        make_column_transformer(("passthrough", ["age"]), remainder="passthrough"),
        FunctionTransformer(lambda x: np.c_[x["age"], x[["region"]].to_numpy() == list("abc")]),
        FunctionTransformer(lambda x: x[:, :]),
    ]


@pytest.mark.parametrize(
    ("first", "dtype"),
    list(zip(preprocessors(), ["string", "category", object, object, "category"], strict=True)),
)
def test_each_way_to_pick_the_columns_gives_the_plain_model(frame, first, dtype):
    typed = frame.astype({"region": dtype})
    found = logits(typed, make_pipeline(first, LogisticRegression()))
    assert found == approx(logits(frame, LogisticRegression()), abs=1e-6)
    found = effect(typed, make_pipeline(first, LinearRegression()))
    assert found == approx(effect(frame, LinearRegression()), abs=1e-6)


@pytest.mark.parametrize("options", [{"covariates": COLUMNS}, {"box_cox": True}, {"select": True}])
def test_named_columns_follow_the_options_of_the_outcome_model(frame, options):
    frame = frame.assign(age=np.exp(frame["age"]), y=frame["y"] + 2 * (frame["region"] == "c"))
    found = effect(frame, by_name(LinearRegression()), **options)
    assert found == approx(effect(frame, LinearRegression(), **options))


def test_a_plain_model_gets_indicators_even_if_it_could_take_categories(frame):
    model = ensemble.HistGradientBoostingClassifier(max_iter=3)
    dummies = pd.get_dummies(frame, columns=["region"])
    expanded = logits(dummies, model, ["age", "region_a", "region_b", "region_c"])
    assert logits(frame.astype({"region": "category"}), model).tolist() == expanded.tolist()
    native = logits(frame, model.set_params(categorical_features=["region"]))
    assert np.corrcoef(native, expanded)[0, 1] > 0.9


def test_imputed_columns_keep_their_names(frame):
    gappy = frame.assign(age=frame["age"].mask(frame.index % 9 == 0))
    gappy["region"] = frame["region"].mask(frame.index % 7 == 0)
    steps = make_column_transformer((OneHotEncoder(), ["region"]), remainder="passthrough")
    found = logits(gappy, make_pipeline(steps, LogisticRegression()), missing="impute")
    assert found == approx(logits(gappy, LogisticRegression(), missing="impute"), abs=1e-6)


def test_a_model_that_fails_is_told_what_it_was_given(frame):
    with pytest.raises(mw.SpecError, match="Given a frame of 'age'"):
        logits(frame, by_name(LogisticRegression()), ["age"])
    rare = frame.assign(region=frame["region"].mask(frame.index == 0, "d"))
    with pytest.raises(mw.SpecError, match="handle_unknown"):
        logits(rare, by_name(LogisticRegression()))
    with pytest.raises(mw.SpecError, match="predict_proba"):
        mw.Propensity("age", ensemble.VotingClassifier([("a", LogisticRegression())]))


def test_nested_splitters_and_candidates_are_seeded_on_a_copy(frame):
    shuffled = KFold(2, shuffle=True)
    calibrated = CalibratedClassifierCV(LogisticRegression(), cv=shuffled)
    assert logits(frame, calibrated).tolist() == logits(frame, calibrated).tolist()
    tree = DecisionTreeRegressor(splitter="random", max_depth=3)
    search = GridSearchCV(Pipeline([("last", Ridge())]), {"last": [tree]}, cv=shuffled)
    assert effect(frame, search) == effect(frame, search)
    assert shuffled.random_state is None and tree.random_state is None


def wrapped(plain):
    """Composites that predict exactly as the plain model does."""
    piped = by_name(clone(plain))
    search = GridSearchCV(piped, {f"{piped.steps[-1][0]}__fit_intercept": [True]}, cv=2)
    is_classifier = hasattr(plain, "predict_proba")
    members = [("piped", piped), ("search", search), ("none", "drop")]
    if is_classifier:
        return [piped, search, ensemble.VotingClassifier(members, voting="soft")]
    return [piped, search, ensemble.VotingRegressor(members)]


@pytest.mark.parametrize("kind", range(3))
def test_weights_reach_the_predictor_inside_a_composite(frame, kind):
    plain = logits(frame, LogisticRegression(), weights="w")
    assert plain.mean() > logits(frame, LogisticRegression()).mean() + 1
    found = logits(frame, wrapped(LogisticRegression())[kind], weights="w")
    assert found == approx(plain, abs=1e-6)
    with sklearn.config_context(enable_metadata_routing=True):
        found = effect(frame, wrapped(LinearRegression())[kind], "w")
    assert found == approx(effect(frame, LinearRegression(), "w"))


class NeedsWeights(RegressorMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        assert np.ptp(sample_weight) > 0
        self.inner_ = LinearRegression().fit(X, y, sample_weight)
        return self

    def predict(self, X):
        return self.inner_.predict(X)


class PassesOn(NeedsWeights):
    def predict(self, X):
        return X[:, 0]


def test_stacks_are_weighted_at_both_levels(frame):
    members = [("piped", make_pipeline(StandardScaler(), NeedsWeights()))]
    found = effect(frame, ensemble.StackingRegressor(members, PassesOn(), cv=2), "w")
    assert found == approx(effect(frame, LinearRegression(), "w"))
    stack = ensemble.StackingClassifier([("piped", by_name(LogisticRegression()))], cv=2)
    shift = logits(frame, stack, weights="w").mean() - logits(frame, stack).mean()
    assert shift == approx(np.log(5), abs=0.4)


@pytest.mark.parametrize(
    "model",
    [
        KNeighborsClassifier(),
        CalibratedClassifierCV(KNeighborsClassifier()),
        ensemble.StackingClassifier([("a", by_name(KNeighborsClassifier()))]),
        GridSearchCV(Pipeline([("a", LogisticRegression())]), {"a": [KNeighborsClassifier()]}),
    ],
)
def test_a_predictor_that_cannot_be_weighted_is_named(frame, model):
    with pytest.raises(mw.SpecError, match="KNeighborsClassifier cannot use sampling weights"):
        logits(frame, model, weights="w")


def test_a_search_weights_its_scores_or_warns(frame, recwarn):
    seen = []

    def score(model, x, y, sample_weight=None):
        seen.append(sample_weight is not None)
        return 0.0

    search = GridSearchCV(by_name(LogisticRegression()), {}, scoring=score, cv=2)
    logits(frame, search, weights="w")
    has_warned = any("compares them without" in str(one.message) for one in recwarn)
    assert set(seen) == {not has_warned}
