"""The estimators inside scikit-learn's selectors, searches, routing and warning filters."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from reference import close, make
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxpath as jp
from jaxpath._selection import cross_validation
from jaxpath.sklearn import (
    PathClassifier,
    PathClassifierCV,
    PathRegressor,
    PathRegressorCV,
    lasso_path,
)

X, y = make()
LABELS = np.where(y > np.median(y), "high", "low")
GROUPS = np.arange(60) // 6
SITE = np.resize(["bay", "hill", "vale"], 60)
FRAME = pd.DataFrame({"a": X[:, 0], "site": SITE, "b": X[:, 1], "idle": 1.0})


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (PathRegressor(0.3), y),
        (PathRegressor(0.3, penalty=jp.MCP()), y),
        (PathRegressor(0.3, penalty=jp.GroupLasso()), np.c_[y, -y]),
        (PathClassifier(0.1, penalty=jp.ElasticNet(0.9)), LABELS),
        (PathRegressorCV(alphas=[0.3], cv=2, penalty=[jp.Lasso(), jp.SCAD()]), y),
    ],
)
def test_a_selector_keeps_the_non_zeros_in_any_units(model, target):
    selector = SelectFromModel(model).fit(X * np.resize([1e8, 1, 30], 8), target)
    coef = np.atleast_2d(selector.estimator_.coef_)
    assert 0 < abs(coef[0, 0]) < 1e-6
    assert not coef.all()
    assert selector.get_support().tolist() == coef.any(axis=0).tolist()


def test_a_selector_keeps_its_own_rule_for_ridge():
    selector = SelectFromModel(PathRegressor(penalty=jp.Ridge())).fit(X, y)
    sizes = abs(selector.estimator_.coef_)
    assert selector.get_support().tolist() == (sizes >= sizes.mean()).tolist()


def test_a_selector_keeps_a_category_whole():
    selector = SelectFromModel(PathRegressor(0.01)).fit(FRAME, y + 5 * (SITE == "vale"))
    assert selector.get_feature_names_out().tolist() == ["a", "site", "b"]
    assert selector.transform(FRAME)[:, 1].tolist() == SITE.tolist()
    model = selector.estimator_
    assert model.penalty is None
    assert model.coef_.tolist() == model.path_.coef[-1].tolist()


PAIRS = np.arange(8) // 2


@pytest.mark.parametrize(
    ("name", "start", "changes", "want"),
    [
        ("penalty", jp.ElasticNet(0.5, factors=PAIRS), {"l1_ratio": 0.9}, None),
        ("penalty", jp.Bridge(0.5), {"power": 1.5}, jp.Bridge(1.5)),
        ("penalty", None, {"factors": PAIRS}, jp.Lasso(factors=PAIRS)),
        (
            "penalty",
            jp.SparseGroupLasso(list("aabbccdd"), 0.1, {"b": 0}),
            {"l1_ratio": 0.8},
            jp.SparseGroupLasso(list("aabbccdd"), 0.8, {"b": 0}),
        ),
        ("penalty", jp.GroupLasso(PAIRS), {"norm": 3}, jp.GroupLasso(PAIRS, norm=3)),
        (
            "penalty",
            jp.GroupLasso({"a": "u", "site": "v"}, {"u": 2}),
            {"norm": 3},
            jp.GroupLasso({"a": "u", "site": "v"}, {"u": 2}, 3),
        ),
        ("loss", jp.Tweedie(1.5), {"power": 1.2}, jp.Tweedie(1.2)),
        ("loss", "huber", {"delta": 0.2}, jp.Huber(0.2)),
        ("solver", jp.CoordinateDescent(), {"max_iter": 7}, jp.CoordinateDescent(max_iter=7)),
    ],
)
def test_nested_parameters(name, start, changes, want):
    want = jp.ElasticNet(0.9, factors=PAIRS) if want is None else want
    nested, before = {f"{name}__{key}": value for key, value in changes.items()}, repr(start)
    model = clone(PathRegressor(**{name: start}).set_params(**nested))
    assert getattr(model, name) == want
    assert repr(start) == before
    for key, value in nested.items():
        assert np.array_equal(model.get_params()[key], value)
    assert getattr(model.set_params(**model.get_params()), name) == want


@pytest.mark.parametrize(
    ("penalty", "key"),
    [(None, "l1_ratio"), ([jp.MCP()], "gamma"), (jp.GroupLasso([3, 2, 1]), "factors")],
)
def test_nested_parameters_that_cannot_be_set(penalty, key):
    with pytest.raises(ValueError, match=f"Cannot set penalty__{key}"):
        PathRegressorCV(penalty=penalty).set_params(**{f"penalty__{key}": 1})


def test_a_search_over_nested_parameters_is_one_over_whole_penalties():
    def scores(**grid):
        search = GridSearchCV(PathRegressor(0.3), grid, cv=2, error_score="raise", refit=False)
        return search.fit(X, y).cv_results_["mean_test_score"]

    nested = scores(penalty=[jp.ElasticNet(0.5)], penalty__l1_ratio=[0.1, 0.9])
    close(nested, scores(penalty=[jp.ElasticNet(0.1), jp.ElasticNet(0.9)]), 1e-12)


@pytest.mark.parametrize("seen", [["bay"], ["bay", "hill"], ["bay", "hill", "vale"]])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_declared_level_that_the_fit_lacks_sets_no_indicator(seen, library):
    site, declared = np.resize(seen, 60).tolist(), [*seen, "cove", "tor"]
    site[0] = "cove"
    frame = pd.DataFrame({"site": pd.Categorical(site, declared), "a": X[:, 0]})
    if library == "polars":
        frame = pl.DataFrame({"site": pl.Series(site, dtype=pl.Enum(declared)), "a": X[:, 0]})
    model = PathRegressor().fit(frame[1:], (y + np.arange(60) % len(seen))[1:])
    with pytest.warns(UserWarning, match="'site'.*'cove'"):
        got = model.predict(frame)
    close(got, [model.intercept_ + model.coef_[-1] * X[0, 0], *model.predict(frame[1:])])
    with pytest.raises(ValueError, match="did not see: 'moor'"):
        model.predict(pd.DataFrame({"site": ["moor"], "a": [0.0]}))


@pytest.mark.parametrize("alias", [True, "ward"])
def test_routed_groups_reach_the_splitter(alias):
    options = {"alphas": [0.3, 0.1], "cv": GroupKFold(3)}
    want = PathRegressorCV(**options).fit(X, y, groups=GROUPS).cross_validation_.scores
    with sklearn.config_context(enable_metadata_routing=True):
        options["cv"].set_split_request(groups=alias)
        pipeline = make_pipeline(StandardScaler(), PathRegressorCV(**options))
        pipeline.fit(X, y, **{"groups" if alias is True else alias: GROUPS})
    close(pipeline[-1].cross_validation_.scores, want)


@pytest.mark.parametrize("inner", [2, GroupKFold(2)])
def test_groups_for_an_outer_splitter(inner):
    model, outer = PathRegressorCV(alphas=[0.1], cv=inner), GroupKFold(2)
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(model, X, y, cv=outer, params={"groups": GROUPS})
    assert (found["test_score"] > 0).all()


def test_groups_with_another_index_are_refused():
    with pytest.raises(ValueError, match="indexes of X and groups"):
        PathRegressorCV(cv=GroupKFold(2)).fit(FRAME, y, groups=pd.Series(GROUPS)[::-1])


@pytest.mark.parametrize("category", [ConvergenceWarning, jp.ConvergenceWarning])
@pytest.mark.parametrize(
    "model", [PathClassifier(1e-4, n_alphas=1), PathClassifierCV(alphas=[1e-4], cv=2, n_jobs=2)]
)
def test_either_package_s_filter_catches_convergence_warnings(model, category):
    model.set_params(solver=jp.CoordinateDescent(max_iter=1))
    with pytest.warns(category):
        model.fit(X, LABELS)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", category)
        model.fit(X, LABELS)


def test_n_jobs_is_the_number_of_threads(monkeypatch):
    used, run = [], cross_validation.map_tasks
    monkeypatch.setattr(cross_validation, "map_tasks", lambda *a: used.append(a[2]) or run(*a))
    for n_jobs in (1, 3, -1):
        PathRegressorCV(alphas=[0.1], cv=2, n_jobs=n_jobs).fit(X, y)
    assert used[:2] == [1, 3]
    assert used[2] >= 1


def test_the_measure_may_be_a_scorer_s_name():
    model = PathClassifierCV(alphas=[10, 0.05], cv=2, measure="balanced_accuracy").fit(X, LABELS)
    assert model.alpha_ == 0.05


def test_wrong_keywords_are_answered_in_the_name_that_was_called():
    with pytest.raises(TypeError, match=r"^PathRegressor\(\).*ElasticNet"):
        PathRegressor(l1_ratio=0.5)
    with pytest.raises(TypeError, match=r"^PathClassifierCV\(\).*measure="):
        PathClassifierCV(scoring="f1")
    with pytest.raises(TypeError, match=r"^PathClassifierCV\(\).*Use cv="):
        PathClassifierCV(nfolds=3)
    with pytest.raises(TypeError, match=r"^PathClassifier.fit\(\).*sample_weight"):
        PathClassifier().fit(X, LABELS, weights=y)
    with pytest.raises(ValueError, match=r"^lasso_path\(\).*nlambda"):
        lasso_path(X, y, nlambda=5)


@pytest.mark.parametrize(
    "fit",
    [
        PathRegressor().fit,
        PathRegressorCV(alphas=2, cv=3, penalty=[jp.Lasso(), jp.Ridge()]).fit,
        lambda X, y: jp.cross_validate(X, y, folds=3, n_lambdas=2),
        lambda X, y: jp.tune(X, y, folds=2, n_lambdas=2, steps=1),
        lambda X, y: jp.bootstrap(X, y, n_resamples=3, n_lambdas=2),
        lambda X, y: jp.stability_selection(X, y, n_resamples=2, n_lambdas=2),
    ],
)
def test_an_untidy_table_is_named_once_for_each_call(fit):
    with pytest.warns(UserWarning, match="'site'") as caught:
        fit(FRAME.replace({"site": {"hill": "Bay"}}), y)
    assert [warning.filename for warning in caught] == [__file__]


def test_class_weights_agree_with_logistic_regression():
    from sklearn.linear_model import LogisticRegression

    from jaxpath.sklearn import PathClassifier

    X, y = make()
    labels, ours = np.where(y > 3, "high", "low"), {"penalty": jp.Ridge(), "standardize": False}
    for given, total in (("balanced", 60), ({"high": 3}, 60 + 2 * (y > 3).sum())):
        want = LogisticRegression(class_weight=given, tol=1e-10, max_iter=1000).fit(X, labels)
        found = clone(PathClassifier(1 / total, class_weight=given, **ours)).fit(X, labels)
        np.testing.assert_allclose(found.coef_, want.coef_, atol=1e-4)
    with pytest.raises(ValueError, match=r"class_weight must be .* 'high', 'low'"):
        PathClassifier(class_weight={"hihg": 3}).fit(X, labels)


def test_a_survival_estimator_takes_a_structured_y_and_scores_by_concordance():
    from jaxpath.sklearn import PathSurvival, PathSurvivalCV

    X, y = make()
    time, event = np.exp(-y), np.arange(60) % 4 > 0
    y = np.array(list(zip(event, time, strict=True)), [("died", bool), ("days", float)])
    model = GridSearchCV(PathSurvival(n_alphas=1), {"alpha": [0.05, 9]}, cv=2).fit(X, y)
    assert model.best_params_ == {"alpha": 0.05}
    risk, pairs = model.predict(X), event[:, None] & (time[:, None] < time)
    assert model.score(X, y) == pytest.approx((risk[:, None] > risk)[pairs].mean())
    assert PathSurvivalCV(alphas=3, cv=2).fit(X, y).survival(X[:2], [0.1]).shape == (2, 1)
