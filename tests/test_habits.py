"""Other packages' keywords and habits are answered with ours, in the name of what was called."""

import numpy as np
import pytest
from reference import make

import jaxpath as jp

X, y = make()
COUNTS = np.c_[np.arange(60) % 3, np.arange(60) % 4 + 1]


@pytest.mark.parametrize("fit", [jp.fit_path, jp.cross_validate, jp.bootstrap, jp.tune])
@pytest.mark.parametrize(
    ("change", "ours"),
    [
        ({"family": "binomial"}, "loss="),
        ({"nlambda": 5}, "n_lambdas="),
        ({"alpha": 0.5}, "ElasticNet"),
        ({"standardise": False}, "standardize="),
        ({"loss": "negative_binomial"}, r"NegativeBinomial\(theta\)"),
        ({"loss": "logistic"}, "'binomial'"),
        ({"penalty": "l2"}, r"Ridge\(\)"),
        ({"y": COUNTS, "loss": "binomial"}, "weights=trials"),
        ({"y": tuple(COUNTS.T), "loss": "binomial"}, "weights=trials"),
        ({"y": (abs(y), y > 0)}, "'cox'"),
        ({"y": ["yes", "no"] * 30}, "'binomial'"),
        ({"y": ["a", "b", "c"] * 20}, "'multinomial'"),
    ],
)
def test_a_fit_answers_in_its_own_name(fit, change, ours):
    with pytest.raises((TypeError, ValueError), match=rf"{fit.__name__}\(\).*{ours}"):
        fit(**{"X": X, "y": y} | change)


@pytest.mark.parametrize(
    ("call", "answer"),
    [
        (lambda: jp.fit_path(X, y, cv=5), r"fit_path\(\).*cross_validate with folds="),
        (lambda: jp.fit_batch(X, [y, y], nlambda=5), r"fit_batch\(\).*n_lambdas="),
        (lambda: jp.denoise(y, lam=1), r"denoise\(\).*lambdas="),
        (lambda: jp.complete_matrix(X, thresh=1), r"complete_matrix\(\).*tol="),
        (lambda: jp.follow_path(sum, y, alphas=[1]), r"follow_path\(\).*lambdas="),
        (lambda: jp.fit_path(X, y, lambdas=1).predict(X, s=1), r"predict\(\).*at="),
        (lambda: jp.Lasso(0.1), r"Lasso\(\).*lambdas=0.1"),
        (lambda: jp.Ridge(alpha=1), r"Ridge\(\).*lambdas="),
        (lambda: jp.ElasticNet(alpha=0.5), r"ElasticNet\(\).*l1_ratio=.*lambdas="),
        (lambda: jp.GroupLasso([0, 1], alpha=1), r"GroupLasso\(\).*lambdas="),
    ],
)
def test_other_calls_answer_too(call, answer):
    with pytest.raises(TypeError, match=answer):
        call()
