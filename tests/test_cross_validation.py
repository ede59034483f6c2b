"""Cross-validation against fits of the rows themselves, and scores by other code."""

import jax
import numpy as np
import pandas as pd
import pytest
from reference import TIGHT, close, make
from scipy import sparse
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

import jaxpath as jp
from jaxpath._selection.ranking import comparable_pairs, concordant_pairs

X, y = make()
LABELS = make("binomial")[1]
FOLDS = np.arange(60) % 7 % 3  # of unequal sizes
PAIRS = [(np.flatnonzero(k != FOLDS), np.flatnonzero(k == FOLDS)) for k in range(3)]
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, 60)
LAMBDAS = np.array([0.2, 0.1, 0.03, 0.01])
GRID = {"lambdas": LAMBDAS, "tol": TIGHT}


def by_hand(target, score, pairs=PAIRS, kind="response", X=X, **options):
    """Weighted scores of fits that never see the held-out rows."""
    scores = []
    for train, test in pairs:
        path = jp.fit_path(X[train], target[train], weights=WEIGHTS[train], **GRID, **options)
        fits = path.predict(X[test], kind=kind)
        scores.append([score(target[test], fit, sample_weight=WEIGHTS[test]) for fit in fits])
    return np.array(scores)


def twice_log_loss(*arguments, sample_weight):
    return 2 * metrics.log_loss(*arguments, sample_weight=sample_weight)


@pytest.mark.parametrize(
    ("loss", "measure", "score", "kind"),
    [
        ("gaussian", "deviance", metrics.mean_squared_error, "response"),
        ("gaussian", "mae", metrics.mean_absolute_error, "response"),
        ("gaussian", metrics.median_absolute_error, metrics.median_absolute_error, "response"),
        ("binomial", "deviance", twice_log_loss, "response"),
        ("binomial", "mse", metrics.brier_score_loss, "response"),
        ("binomial", "auc", metrics.roc_auc_score, "response"),
        ("binomial", "misclassification", metrics.zero_one_loss, "class"),
    ],
)
def test_folds_are_fits_of_their_rows(loss, measure, score, kind):
    target = y if loss == "gaussian" else LABELS
    options = {"loss": loss, "measure": measure, "weights": WEIGHTS, "threads": 2}
    cv = jp.cross_validate(X, target, folds=FOLDS, **options, **GRID)
    want, sizes = by_hand(target, score, kind=kind, loss=loss), np.bincount(FOLDS, WEIGHTS)
    close(cv.scores, want, 1e-5)
    mean = np.average(want, axis=0, weights=sizes)
    se = np.sqrt(np.average((want - mean) ** 2, axis=0, weights=sizes) / 2)
    close([cv.mean, cv.se], [mean, se], 1e-5)
    error = (-mean if measure == "auc" else mean).round(9)
    assert cv.lambda_min == LAMBDAS[error.argmin()]
    assert cv.lambda_1se == LAMBDAS[error <= error.min() + se[error.argmin()]].max()


def test_several_classes_and_sparse_columns_that_vanish():
    classes = np.array(["low", "mid", "top"])[np.digitize(y, np.quantile(y, [0.3, 0.7]))]
    holed = X.copy()
    holed[FOLDS != 0, 6], holed[FOLDS == 1, 7] = 0, 0
    options = {"loss": "multinomial", "folds": FOLDS, "weights": WEIGHTS, **GRID}
    cv = jp.cross_validate(sparse.csr_array(holed), classes, **options)
    close(cv.scores, by_hand(classes, twice_log_loss, X=holed, loss="multinomial"), 1e-4)
    assert (cv.predict(holed, kind="class") == classes).mean() > 0.5


def test_cox_by_the_likelihood_that_held_out_rows_add():
    rng = np.random.default_rng(2)
    time, event = rng.exponential(np.exp(-y / 2)), rng.random(60) < 0.7

    def log_likelihood(eta, rows):
        deaths = rows[event[rows]]
        return sum(eta[i] - np.log(np.exp(eta[rows[time[rows] >= time[i]]]).sum()) for i in deaths)

    cv = jp.cross_validate(X, (time, event), loss="cox", folds=FOLDS, **GRID)
    added = 0
    for train, _ in PAIRS:
        weights = np.bincount(train, minlength=60)
        path = jp.fit_path(X, (time, event), loss="cox", weights=weights, **GRID)
        fits = path.coef @ X.T
        added += np.array(
            [log_likelihood(f, train) - log_likelihood(f, np.arange(60)) for f in fits]
        )
    close(cv.mean, 2 * added / event.sum(), 1e-5)
    ranked = jp.cross_validate(X, (time, event), loss="cox", measure="concordance", folds=3, **GRID)
    assert ranked.mean[ranked.index_min] == ranked.mean.max() > 0.6


@pytest.mark.parametrize("n", [1, 2, 16, 37])
def test_concordance_counts_every_pair(n):
    rng = np.random.default_rng(n)
    time, event, risk = rng.integers(5, size=n), rng.integers(2, size=n), rng.integers(4, size=n)
    weights = rng.random(n)
    outlives = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    pairs = outlives * np.outer(weights * event, weights)
    right = (pairs * (np.sign(risk[:, None] - risk) + 1) / 2).sum()
    assert comparable_pairs(np.c_[time, event], weights) == pytest.approx(pairs.sum())
    assert concordant_pairs(risk[None], np.c_[time, event], weights)[0] == pytest.approx(right)


@pytest.mark.parametrize(
    ("splitter", "groups"), [(GroupKFold(3), np.arange(60) // 7), (TimeSeriesSplit(3), None)]
)
def test_splitters(splitter, groups):
    cv = jp.cross_validate(X, y, folds=splitter, groups=groups, weights=WEIGHTS, **GRID)
    close(cv.scores, by_hand(y, metrics.mean_squared_error, splitter.split(X, y, groups)), 1e-5)


def test_random_folds_balance_classes_keep_groups_and_follow_the_seed():
    rare = np.arange(60) < 10
    count = jp.cross_validate(
        X, rare, loss="binomial", folds=5, measure=lambda y, _: y.sum(), **GRID
    )
    assert (count.scores == 2).all()
    groups = np.arange(60) // 6
    kinds = jp.cross_validate(
        X, groups, folds=5, groups=groups, measure=lambda y, _: len(set(y)), **GRID
    )
    assert (kinds.scores == 2).all()
    first, again, other = (jp.cross_validate(X, y, folds=3, seed=s, **GRID) for s in (1, 1, 2))
    assert (first.mean == again.mean).all()
    assert (first.mean != other.mean).all()


def test_a_list_of_penalties_keeps_the_best():
    penalties = [jp.Lasso(factors=[np.inf] + 7 * [1]), jp.Lasso(), jp.ElasticNet(0.1)]
    cv = jp.cross_validate(X, y, folds=FOLDS, penalty=penalties, **GRID)
    each = [jp.cross_validate(X, y, folds=FOLDS, penalty=one, **GRID) for one in penalties]
    close([curve.mean for curve in cv.candidates], [one.mean for one in each])
    best = np.argmin([one.mean.min() for one in each])
    assert cv.penalty is penalties[best]
    close(cv.coef, each[best].coef)


@pytest.mark.parametrize("loss", ["gaussian", "binomial"])
def test_relaxing_blends_with_a_refit(loss):
    target = y if loss == "gaussian" else LABELS
    model = LinearRegression() if loss == "gaussian" else LogisticRegression(C=np.inf, tol=1e-10)
    options = {"loss": loss, "lambdas": [0.1], "tol": TIGHT}

    def relaxed(rows):
        path = jp.fit_path(X[rows], target[rows], **options)
        used = X[:, path.coef[0] != 0]
        model.fit(used[rows], target[rows])
        free = used @ model.coef_.ravel() + model.intercept_
        return 0.25 * path.predict(X, kind="link")[0] + 0.75 * free

    def deviance(eta):
        return (y - eta) ** 2 if loss == "gaussian" else 2 * (np.logaddexp(0, eta) - target * eta)

    cv = jp.cross_validate(X, target, folds=FOLDS, relax=[0.25], **options)
    close(cv.scores[:, 0], [deviance(relaxed(train))[test].mean() for train, test in PAIRS], 1e-4)
    eta = relaxed(np.arange(60))
    close(cv.predict(X, kind="link"), eta, 1e-4)
    level = target.mean() if loss == "gaussian" else np.log(target.mean() / (1 - target.mean()))
    close(cv.path.deviance_ratio, [1 - deviance(eta).sum() / deviance(level).sum()], 1e-4)
    assert np.isnan(cv.path.gap).all()


def test_stagewise_is_scored_by_step_and_knots_by_lambda():
    cv = jp.cross_validate(X, y, folds=FOLDS, solver=jp.Stagewise(n_steps=30))
    solver = jp.Stagewise(cv.path.details["step_size"][0], 30)
    for scores, (train, test) in zip(cv.scores, PAIRS, strict=True):
        path = jp.fit_path(X, y, weights=np.bincount(train, minlength=60), solver=solver)
        close(scores, ((path.predict(X[test]) - y[test]) ** 2).mean(axis=1))
    close(cv.predict(X, "lambda_1se"), cv.path.predict(X)[cv.index_1se])
    knots = jp.cross_validate(X, y, folds=FOLDS, solver=jp.PredictorCorrector())
    close(knots.mean, jp.cross_validate(X, y, folds=FOLDS, lambdas=knots.lambdas, tol=TIGHT).mean)


def test_frames_offsets_and_any_order_of_lambdas(compilations):
    plain = jp.cross_validate(X, y, folds=FOLDS, **GRID)
    compilations.clear()
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    options = {"offset": WEIGHTS, "lambdas": LAMBDAS[::-1], "tol": TIGHT}
    cv = jp.cross_validate(frame, y + WEIGHTS, folds=FOLDS, **options)
    close(cv.mean[::-1], plain.mean)
    assert cv.lambda_1se == plain.lambda_1se
    close(cv.predict(frame[frame.columns[::-1]]), plain.predict(X))
    assert not compilations
    table = cv.to_frame(coef=True)
    close(table[["lambda", "mean", "se", "a"]].T, [cv.lambdas, cv.mean, cv.se, cv.path.coef[:, 0]])


def test_folds_that_miss_tol_are_named():
    options = {"loss": "binomial", "solver": jp.CoordinateDescent(max_iter=1), "lambdas": [1e-4]}
    with pytest.warns(jp.ConvergenceWarning) as caught:
        jp.cross_validate(X, LABELS, folds=FOLDS, tol=TIGHT, **options)
    assert "in folds 0, 1, 2" in str(caught[-1].message)


ONE_RARE = np.where(np.arange(60) == 1, "rare", np.where(LABELS, "a", "b"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be from 2"),
        ({"folds": 61}, "rows with weight, 60"),
        ({"folds": FOLDS[1:]}, "each of the 60 rows"),
        ({"folds": np.zeros(60)}, "Fold 0 has no row with positive weight to fit"),
        ({"folds": [([0, 1], [1, 2])]}, "both fits and holds out row 1"),
        ({"folds": [([0, 1], [60])]}, "positions from 0 to 59"),
        ({"folds": FOLDS, "groups": FOLDS}, "groups needs"),
        ({"measure": "auc"}, "For the Gaussian loss, measure must be"),
        ({"measure": lambda y, fit: y - fit}, "must return one number"),
        ({"measure": lambda y, fit: np.nan}, "not finite at any point"),
        ({"relax": [2]}, "between 0 and 1"),
        ({"penalty": []}, "empty"),
        ({"y": ONE_RARE, "loss": "multinomial", "folds": FOLDS}, "fold 1 fits.*class 'rare'"),
        ({"y": LABELS, "loss": "binomial", "folds": 60, "measure": "auc"}, "AUC of fold 0"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jp.cross_validate(X, **{"y": y, "folds": 3, **GRID, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": [jp.Lasso(), jp.Ridge()]}, "takes one penalty"),
        ({"measure": "r2"}, "measure must be 'deviance', 'mse', 'mae'"),
        ({"relax": True}, "relax needs X on the host"),
    ],
)
def test_what_tracing_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda y: jp.cross_validate(X, y, **options).mean)(y)
