"""Scores and scorers as measures, repeated folds, and what selection says of wrong arguments."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from reference import TIGHT, close, make
from sklearn import metrics, model_selection
from sklearn.linear_model import LogisticRegression, Ridge

import jaxpath as jp

X, y = make()
LABELS = make("binomial")[1]
FOLDS = np.arange(60) % 3
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, 60)
GRID = {"lambdas": [10.0, 0.1, 0.02], "tol": TIGHT}  # the first is the null model
THREE = np.array(["low", "mid", "top"])[np.digitize(y, np.quantile(y, [0.3, 0.7]))]
SURVIVAL = np.exp(-y), np.arange(60) % 5 > 0


def concordance(y, risk):
    pairs = (y[:, :1] < y[:, 0]) * y[:, 1:]
    return (pairs * (np.sign(risk[:, None] - risk) + 1) / 2).sum() / pairs.sum()


@pytest.mark.parametrize(
    ("loss", "target", "score"),
    [
        ("gaussian", y, metrics.r2_score),
        ("gaussian", 1e-9 * y, lambda y, fit: -np.mean((y - fit) ** 2)),
        ("gaussian", y, lambda y, fit: np.cov(y, fit)[0, 1] ** 2),
        ("gaussian", np.c_[y, -y], metrics.explained_variance_score),
        ("poisson", np.floor(abs(y + 2)), functools.partial(metrics.d2_tweedie_score, power=1)),
        ("binomial", LABELS, metrics.roc_auc_score),
        ("binomial", LABELS, metrics.matthews_corrcoef),
        ("squared_hinge", LABELS, metrics.average_precision_score),
        ("multinomial", THREE, metrics.balanced_accuracy_score),
        ("cox", SURVIVAL, concordance),
    ],
)
def test_a_score_is_maximised_and_its_negative_minimised(loss, target, score):
    options = {"loss": loss, "folds": FOLDS, "n_lambdas": 3, "lambda_min_ratio": 0.1}
    up = jp.cross_validate(X, target, measure=score, **options)
    down = jp.cross_validate(X, target, measure=lambda y, fit: -score(y, fit), **options)
    assert (up.maximize, down.maximize) == (True, False)
    assert up.index_min == down.index_min == up.mean.argmax() > 0
    assert up.index_1se == down.index_1se


@pytest.mark.parametrize("seed", range(4))
def test_errors_that_ignore_the_pairing_are_minimised(seed):
    options = {"folds": 2, "seed": seed, "lambdas": [10.0]}
    for error in (lambda y, fit: abs((y - fit).mean()), lambda y, fit: fit.std()):
        assert not jp.cross_validate(X, y, measure=error, **options).maximize


def test_a_score_of_one_row_at_a_time():
    cv = jp.cross_validate(X[:8], y[:8], folds=8, measure=lambda y, f: -abs(y - f)[0], lambdas=[9])
    assert cv.maximize


def test_metrics_of_labels_are_given_labels():
    options = {"loss": "multinomial", "folds": FOLDS, "weights": WEIGHTS, **GRID}
    right = jp.cross_validate(X, THREE, measure=metrics.accuracy_score, **options)
    close(1 - right.mean, jp.cross_validate(X, THREE, measure="misclassification", **options).mean)


YES = np.where(LABELS, "yes", "no")


@pytest.mark.parametrize(
    ("loss", "target", "scorer"),
    [
        ("gaussian", y, "r2"),
        ("gaussian", y, metrics.make_scorer(metrics.max_error, greater_is_better=False)),
        ("gaussian", y, lambda model, X, y: -np.var(y - model.predict(X)) / X.shape[1]),
        ("binomial", YES, "roc_auc"),
        ("binomial", LABELS, "neg_brier_score"),
        ("binomial", YES, metrics.make_scorer(metrics.f1_score, pos_label="no")),
        ("multinomial", THREE, "neg_log_loss"),
        ("multinomial", THREE, "f1_macro"),
    ],
)
def test_scorers_give_what_they_give_in_scikit_learn(loss, target, scorer):
    model = Ridge(0.1 * 40) if loss == "gaussian" else LogisticRegression(C=10 / 40, tol=1e-10)
    splitter = model_selection.PredefinedSplit(FOLDS)
    want = model_selection.cross_val_score(model, X, target, scoring=scorer, cv=splitter)
    options = {"penalty": jp.Ridge(), "standardize": False, **GRID}
    cv = jp.cross_validate(X, target, loss=loss, folds=FOLDS, measure=scorer, **options)
    close(cv.scores[:, 1], want, 1e-4)
    assert cv.index_min == cv.mean.argmax()


def test_a_scorer_gets_the_weights():
    options = {"folds": FOLDS, "weights": WEIGHTS, **GRID}
    cv = jp.cross_validate(X, y, measure="neg_mean_squared_error", **options)
    close(-cv.scores, jp.cross_validate(X, y, measure="mse", **options).scores)


def test_a_scorer_may_not_predict_other_rows():
    with pytest.raises(ValueError, match="only the X that it is given"):
        jp.cross_validate(X, y, folds=2, measure=lambda m, X, y: m.predict(2 * X).sum(), **GRID)


def test_repeated_folds_keep_the_standard_error_of_one_round():
    pairs = [(k != FOLDS, k == FOLDS) for k in range(3)]
    once, often = (jp.cross_validate(X, y, folds=pairs * count, **GRID) for count in (1, 4))
    close(often.se, once.se, 1e-9)


def test_overlapping_splits_estimate_the_standard_error_of_a_mean():
    splitter = model_selection.ShuffleSplit(100, test_size=0.5, random_state=0)
    cv = jp.cross_validate(X, y, folds=splitter, lambdas=[10.0], measure=lambda y, _: y.mean())
    assert cv.se[0] == pytest.approx(y.std(ddof=1) / 60**0.5, rel=0.2)


def test_one_set_of_held_out_rows_has_no_standard_error():
    pairs = [(FOLDS == 0, FOLDS == 2), (FOLDS == 1, FOLDS == 2)]
    with pytest.warns(UserWarning, match="same rows"):
        cv = jp.cross_validate(X, y, folds=pairs, **GRID)
    assert np.isnan(cv.se).all()
    assert cv.index_1se == cv.index_min > 0


@pytest.mark.parametrize(
    ("function", "wrong", "right"),
    [
        (jp.cross_validate, "nfolds", "folds="),
        (jp.cross_validate, "scoring", "measure="),
        (jp.cross_validate, "family", "loss="),
        (jp.tune, "cv", "folds="),
        (jp.tune, "alpha", "ElasticNet"),
        (jp.bootstrap, "n_jobs", "threads="),
        (jp.stability_selection, "nlambda", "n_lambdas="),
    ],
)
def test_keywords_of_other_packages(function, wrong, right):
    with pytest.raises(TypeError, match=rf"^{function.__name__}\(\).*{right}"):
        function(X, y, **{wrong: 3})


SHUFFLED = pd.Series(FOLDS).sample(frac=1, random_state=0)


@pytest.mark.parametrize("function", [jp.cross_validate, jp.tune])
@pytest.mark.parametrize(
    "options",
    [
        {"X": pd.DataFrame(X), "folds": SHUFFLED},
        {"X": pd.DataFrame(X), "folds": 3, "groups": SHUFFLED},
        {"X": pd.DataFrame(X), "folds": [(k != SHUFFLED, k == SHUFFLED) for k in range(3)]},
        {"X": X, "weights": pd.Series(WEIGHTS), "folds": SHUFFLED},
    ],
)
def test_folds_with_another_index_are_refused(function, options):
    with pytest.raises(ValueError, match="indexes of"):
        function(y=y, **options)


def test_the_printed_result_names_the_class_and_the_direction():
    text = repr(jp.cross_validate(X, YES, loss="binomial", folds=2, measure="auc", **GRID))
    assert "class 'yes' against 'no'" in text
    assert "Larger is better" in text


def test_only_the_user_s_own_forgotten_offset_warns():
    options = {"offset": WEIGHTS, **GRID}
    with warnings.catch_warnings(action="error"):
        cv = jp.cross_validate(X, y, folds=2, relax=[0.5], measure="r2", **options)
        tuned = jp.tune(X, y, folds=2, steps=1, **options)
        cv.predict(X, offset=WEIGHTS)
        jp.bootstrap(X, y, n_resamples=2, **GRID).resamples.predict(X)
    resamples = jp.bootstrap(X, y, n_resamples=2, **options).resamples
    for predict in (
        cv.predict,
        functools.partial(cv.predict, at=0.05),
        tuned.predict,
        resamples.predict,
    ):
        with pytest.warns(UserWarning, match="offset") as caught:
            predict(X)
        assert [warning.filename for warning in caught] == [__file__]
