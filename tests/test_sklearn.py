"""The estimators and path functions, against scikit-learn's own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from reference import close, make
from scipy import sparse
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxpath as jp
from jaxpath import sklearn as ours

X, y = make()
LABELS = np.where(y > np.median(y), "high", "low")
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, len(y))
EXACT = {"tol": 1e-13, "max_iter": 10**6}


@pytest.mark.parametrize(
    ("name", "design", "target", "options"),
    [
        ("lasso_path", X, y, {"alphas": 7}),
        ("lasso_path", sparse.csr_array(X), y, {"alphas": 7, "positive": True, "eps": 0.1}),
        ("enet_path", X, y, {"alphas": [0.1, 1.0, 0.5], "l1_ratio": 0.2}),
        ("lasso_path", X, np.c_[y, y[::-1]], {"alphas": 4}),
        ("enet_path", X, np.c_[y, y[::-1]], {"alphas": 4}),
    ],
)
def test_path_functions(name, design, target, options):
    got, want = (getattr(m, name)(design, target, **options, **EXACT) for m in (ours, linear_model))
    close(got[0], want[0], 1e-12)
    close(got[1], want[1], 1e-5)
    assert got[2].shape == want[2].shape
    assert got[2].max() < 1e-10


def test_unknown_parameters_are_refused():
    with pytest.raises(ValueError, match="sample_weight"):
        ours.lasso_path(X, y, sample_weight=WEIGHTS)


@pytest.mark.parametrize("alpha", [0.05, 1e3])
def test_the_regressor_is_the_lasso(alpha):
    got = ours.PathRegressor(alpha, standardize=False).fit(X, y, WEIGHTS)
    want = linear_model.Lasso(alpha, **EXACT).fit(X, y, WEIGHTS)
    close(np.append(got.coef_, got.intercept_), np.append(want.coef_, want.intercept_))


def test_the_classifier_is_logistic_regression():
    got = ours.PathClassifier(0.1, penalty=jp.Ridge(), standardize=False).fit(X, LABELS, WEIGHTS)
    want = linear_model.LogisticRegression(C=10 / WEIGHTS.sum(), **EXACT).fit(X, LABELS, WEIGHTS)
    close(got.coef_, want.coef_, 1e-5)
    close(got.predict_proba(X), want.predict_proba(X), 1e-5)
    assert got.predict(X).tolist() == want.predict(X).tolist()
    assert not hasattr(ours.PathClassifier(loss="squared_hinge"), "predict_proba")


def test_cross_validation_chooses_as_scikit_learn_does():
    got = ours.PathRegressorCV(alphas=20, standardize=False).fit(X, y)
    want = linear_model.LassoCV(alphas=20, **EXACT).fit(X, y)
    close(got.alphas_, want.alphas_)
    close(got.cross_validation_.scores, want.mse_path_.T)
    close(got.coef_, want.coef_)


def test_a_classifier_takes_categories_and_groups():
    frame = pd.DataFrame(X[:, :7], columns=list("abcdefg")).assign(h=["u", "v"] * 30)
    model = ours.PathClassifierCV(alphas=8, eps=0.05, cv=GroupKFold(3), rule="lambda_1se")
    model.fit(frame, LABELS, groups=np.arange(60) // 6)
    assert model.path_.feature_names[-1] == "h=v"
    assert model.alpha_ == model.cross_validation_.lambda_1se
    assert model.score(frame, LABELS) > 0.7


def test_a_search_over_a_pipeline_with_sparse_weighted_rows_pickles():
    pipeline = make_pipeline(MaxAbsScaler(), ours.PathRegressor())
    grid = {"pathregressor__alpha": [0.02, 5.0], "pathregressor__penalty": [jp.Lasso(), jp.Ridge()]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise")
    search.fit(sparse.csr_array(X), y, pathregressor__sample_weight=WEIGHTS)
    penalty = search.best_params_["pathregressor__penalty"]
    want = jp.fit_path(X, y, weights=WEIGHTS, penalty=penalty, lambdas=0.02, tol=1e-12).predict(X)
    close(pickle.loads(pickle.dumps(search)).predict(X), want[0], 1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("classes", [2, 3])
def test_a_class_that_outweighs_the_rest_by_far(classes):
    labels = np.arange(len(y)) % classes
    weights = {label: 1e-4 if label else 1e3 for label in range(classes)}
    model = ours.PathClassifier(class_weight=weights).fit(X, labels)
    totals = np.bincount(labels) * [*weights.values()]
    np.testing.assert_allclose(model.predict_proba(X[:1])[0], totals / totals.sum(), rtol=1e-6)


def test_scikit_learns_checks():
    results = check_estimator(ours.PathRegressor(), on_fail=None, on_skip=None)
    assert [result["check_name"] for result in results if result["status"] == "failed"] == []
