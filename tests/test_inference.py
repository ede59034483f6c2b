"""After the fit: its summary, leaving one out, and standard errors, against statsmodels."""

import io
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from reference import TIGHT, close, make, scaled
from scipy import sparse
from statsmodels.stats.multitest import multipletests

import jaxpath as jp
from jaxpath._solvers.coordinate import resolvents

X, y = make()
FRAME, LABELS = pd.DataFrame(X).add_prefix("gene"), make("binomial")[1]


def test_a_summary_has_the_non_zeros_by_name_with_their_ratios():
    path = jp.fit_path(FRAME, LABELS, loss="binomial", n_lambdas=10)
    table, used = path.summary(path.lambdas[1]), path.coef[1] != 0
    assert 0 < used.sum() < 8
    assert table.feature.tolist() == ["(intercept)", *FRAME.columns[used]]
    close(table.coef, np.r_[path.intercept[1], path.coef[1, used]])
    close(table.coef_per_sd[1:], (path.coef[1] * X.std(axis=0))[used])
    close(table.odds_ratio[1:], np.exp(path.coef[1, used]))
    with pytest.raises(ValueError, match="summary needs one lambda, not 10"):
        path.summary()
    both = jp.fit_path(X, np.c_[y, y], lambdas=9.0).summary(library="polars")
    assert both["feature"].to_list() == ["(intercept)[0]", "(intercept)[1]"]


def test_a_cox_model_has_hazard_ratios_and_curves():
    found = jp.cross_validate(
        FRAME, (np.exp(-y), y < 4), loss="cox", folds=2, n_lambdas=4, keep=True
    )
    assert list(found.summary().columns)[-1] == "hazard_ratio"
    assert "(intercept)" not in found.summary().feature.tolist()
    assert found.predictions.shape == (4, 60)
    line = found.best().plot_survival(FRAME[:2], Figure().subplots()).lines[1]
    close(line.get_ydata(), found.survival(FRAME[:2], line.get_xdata())[1])


def test_the_extended_criterion():
    path = jp.fit_path(X, y, n_lambdas=5)
    models = [math.log(math.comb(8, count)) for count in (path.coef != 0).sum(axis=1)]
    close(path.ebic(0.7), path.bic + 1.4 * np.array(models))


def test_kept_predictions_are_those_that_were_scored():
    pairs = [(np.arange(30, 60), np.arange(20)), (np.arange(20), np.arange(40, 60))]
    found = jp.cross_validate(X, y, folds=pairs, n_lambdas=4, keep=True, relax=[0.5], measure="mse")
    close(np.nanmean((found.predictions - y) ** 2, axis=1), found.mean)
    assert np.isnan(found.predictions[:, 20:40]).all()


def left_out(X, y, lambdas, weights, **options):
    """By refitting, with the summed penalty kept."""
    rows = []
    for row in range(len(y)):
        rest = weights * (np.arange(len(y)) != row)
        scale = weights.sum() / rest.sum()
        path = jp.fit_path(X, y, lambdas=scale * lambdas, weights=rest, **options)
        rows.append(path.predict(X[row : row + 1])[:, 0])
    return np.array(rows).T


@pytest.mark.parametrize(
    ("family", "p", "penalty", "share"),
    [
        ("gaussian", 8, jp.Ridge(), 1e-4),
        ("gaussian", 50, jp.Ridge(factors=np.arange(50) > 0), 1e-4),
        ("gaussian", 8, jp.Lasso(), 0.25),
        ("poisson", 8, jp.GroupLasso(np.arange(8) // 2), 0.25),
    ],
)
def test_one_fit_leaves_each_row_out(family, p, penalty, share):
    (X, y), weights, lambdas = make(family, 30, p), 1.0 + np.arange(30) % 2, np.array([0.1, 0.01])
    options = {"loss": family, "penalty": penalty, "standardize": False, "tol": 1e-14}
    X, one = scaled(X), {"folds": "alo", "keep": True, "measure": "mse", "weights": weights}
    found = jp.cross_validate(X, y, lambdas=lambdas, **one, **options)
    want = left_out(X, y, lambdas, weights, **options)
    assert abs(found.predictions - want).mean() < share * abs(found.path.predict(X) - want).mean()
    close(found.mean, np.average((found.predictions - y) ** 2, axis=1, weights=weights))


def test_the_leverages_of_a_lasso_whose_columns_come_and_go():
    X, y = make(n=20, p=60)
    with pytest.warns(UserWarning, match="unreliable at .* leverage above 0.95"):
        found = jp.cross_validate(X, y, folds="alo", keep=True, penalty=[jp.Lasso()])
    assert "leave" in [kind for _, _, kind in found.path[:55].events]
    for point in (10, 54):
        design = np.c_[np.ones(20), X[:, found.path.coef[point] != 0]]
        leverage = (np.linalg.qr(design)[0] ** 2).sum(axis=1)
        close(y - found.predictions[point], (y - found.path.predict(X)[point]) / (1 - leverage))


def test_one_fit_with_a_measure_that_ranks():
    options = {"loss": "binomial", "folds": "alo", "measure": "auc", "lambdas": [0.02]}
    assert 0.6 < jp.cross_validate(X, LABELS, **options).mean[0] < 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [({"loss": "quantile"}, "the Quantile loss"), ({"penalty": jp.MCP()}, "this MCP penalty")],
)
def test_one_fit_refuses_by_name(options, message):
    with pytest.raises(ValueError, match=f"'alo' does not work with {message}"):
        jp.cross_validate(X, y, folds="alo", **options)


def test_without_a_penalty_it_is_least_squares():
    weights = np.arange(60) % 3
    want = sm.OLS(y.repeat(weights), sm.add_constant(X.repeat(weights, axis=0))).fit()
    found = jp.debias(X, y, lam=0, weights=weights)
    close(found.p_value, want.pvalues[1:])
    close(np.transpose(found.interval(0.9)), want.conf_int(0.1)[1:])
    robust = jp.debias(X, y, lam=0, weights=weights, robust=True)
    close(robust.se, want.get_robustcov_results("HC0").bse[1:])
    for ours, theirs in (("holm", "holm"), ("bh", "fdr_bh")):
        close(found.adjusted(ours), multipletests(found.p_value, method=theirs)[1])


def test_without_a_penalty_it_is_cox_regression():
    time, event = np.exp(-y), np.arange(60) % 4 > 0
    want = sm.PHReg(time, X, event).fit()
    close(jp.debias(X, (time, event), loss="cox", lam=0, tol=TIGHT).se, want.bse, 1e-4)

    def fit(weights):
        return jp.fit_path(X, (time, event), loss="cox", lambdas=0, weights=weights, tol=1e-15).coef

    influence = np.vstack(
        [(fit(1 + 1e-3 * unit) - fit(1 - 1e-3 * unit)) / 2e-3 for unit in np.eye(60)]
    )
    found = jp.debias(X, (time, event), loss="cox", lam=0, robust=True, tol=TIGHT)
    close(found.se, np.linalg.norm(influence, axis=0), 1e-3)


def test_the_shrinkage_is_undone_in_wide_data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 300))
    found = jp.debias(X, X[:, :3].sum(axis=1) + rng.normal(size=80) / 2, lam=0.15)
    assert abs(found.estimate[:3].mean() - 1) < abs(found.path.coef[0, :3].mean() - 1) / 2
    assert 0.6 < (found.estimate / found.se)[3:].std() < 1.2


def test_very_sparse_columns_are_debiased_without_an_inverse(monkeypatch):
    rng = np.random.default_rng(0)
    X = sparse.random_array((900, 600), density=0.005, rng=rng, format="csc")
    X = X[:, np.diff(X.indptr) > 2]
    y, options = 5 * X[:, :3].sum(axis=1) + rng.normal(size=900), {"features": range(6), "lam": 0.1}
    want = jp.debias(X.toarray(), y, **options)
    with monkeypatch.context() as patch:
        patch.setattr(resolvents.Inverse, "of", None)
        got = jp.debias(X, y, **options)
    close(got.estimate[:6], want.estimate[:6], 0.01)
    close(got.se[:6], want.se[:6], 0.01)


def test_some_features_and_one_that_is_constant():
    frame, whole = FRAME.assign(same=1.0), jp.debias(FRAME, y, lam=0)
    with pytest.warns(UserWarning, match="'same' are constant"):
        found = jp.debias(frame, y, lam=0, features=["gene1", 3, "same"])
    assert np.flatnonzero(np.isfinite(found.se)).tolist() == [1, 3]
    close(found.se[[1, 3]], whole.se[[1, 3]] * (51 / (60 - found.path.df[0] - 1)) ** 0.5)
    with pytest.raises(ValueError, match=r"features must list .* 'age'"):
        jp.debias(frame, y, features=["age"])
    with pytest.raises(ValueError, match="lam=0 needs more rows"):
        jp.debias(X[:5], y[:5], lam=0)


@pytest.mark.parametrize(
    ("entry", "options"),
    [
        (jp.bootstrap, {"n_resamples": 4, "n_lambdas": 5}),
        (jp.stability_selection, {"n_resamples": 4, "n_lambdas": 15}),
        (jp.tune, {"lam": 0.1, "steps": 1, "folds": 2}),
        (jp.debias, {"lam": 0.1}),
    ],
)
def test_a_table_a_picture_and_a_file(entry, options):
    result, file = entry(FRAME, y, **options), io.BytesIO()
    result.save(file)
    file.seek(0)
    loaded = jp.load(file)
    assert loaded.to_frame().equals(result.to_frame())
    assert "gene0" in repr(result) == repr(loaded)
    assert loaded.plot(Figure().subplots()).has_data()
