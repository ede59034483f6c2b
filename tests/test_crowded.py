"""Tall data that are screened at first, and solved whole once most columns have entered."""

import tracemalloc

import numpy as np
import pytest
from reference import close, kkt_residual, make, mean_of, scaled
from scipy import sparse

import jaxpath as jp
from jaxpath._solvers.coordinate import driver, forms, screening, window_length

N, P = 4400, 520
GRID = {"n_lambdas": 8, "lambda_min_ratio": 0.003, "tol": 1e-12}


def hat_trace(X, weights, coef, ridge):
    """Of the fit on the support of `coef`, less the intercept."""
    Z = scaled(X)[:, coef != 0]
    Z = Z - np.average(Z, axis=0, weights=weights)
    gram = (Z.T * weights) @ Z / len(Z)
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), gram).trace()


@pytest.mark.parametrize(
    ("family", "is_sparse"), [("gaussian", False), ("gaussian", True), ("binomial", False)]
)
def test_the_path_and_its_df_hold_across_the_change(family, is_sparse):
    X, y = make(family, N, P)
    if is_sparse:
        X = X * (np.random.default_rng(1).random(X.shape) < np.r_[1, 1, 1, np.full(P - 3, 0.05)])
    given = sparse.csc_array(X) if is_sparse else X
    path = jp.fit_path(given, y, loss=family, penalty=jp.ElasticNet(0.5), **GRID)
    sizes = (path.coef != 0).sum(axis=1)
    assert sizes[2] < P / 10
    assert P / 2 < sizes[-1] < P
    assert path.converged.all()
    assert kkt_residual(path, X, y, family, 0.5).max() < 1e-6
    for k in (2, 5, 7):
        mean = mean_of(family, X @ path.coef[k] + path.intercept[k])
        weights = mean * (1 - mean) if family == "binomial" else np.ones(N)
        close(path.df[k], hat_trace(X, weights, path.coef[k], path.lambdas[k] / 2), 1e-5)


def test_a_warm_start_that_is_already_crowded():
    X, y = make(n=N, p=P, seed=1)
    first = jp.fit_path(X, y[::-1] + y, **GRID)
    path = jp.fit_path(X, y, lambdas=first.lambdas[-2:], warm_start=first, tol=1e-12)
    assert kkt_residual(path, X, y, "gaussian").max() < 1e-6


def test_a_concave_path_stays_stationary():
    X, y = make(n=N, p=P, seed=2)
    path = jp.fit_path(X, y, penalty=jp.MCP(3.0), **GRID)
    b, lam = path.coef * X.std(axis=0), path.lambdas[:, None]
    pull = (y - path.predict(X)) @ scaled(X) / N
    slope = np.maximum(lam - abs(b) / 3, 0)
    assert (b[-1] != 0).sum() > P / 2
    assert np.where(b != 0, abs(pull - slope * np.sign(b)), abs(pull) - lam).max() < 1e-6


def test_neither_the_solver_nor_df_copies_x():
    X, y = make(n=20_000, p=P)
    options = {"penalty": jp.ElasticNet(0.5), "n_lambdas": 20, "lambda_min_ratio": 0.001}
    jp.fit_path(X, y, **options)  # compiling allocates too
    tracemalloc.start()
    path = jp.fit_path(X, y, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert P / 2 < (path.coef[-1] != 0).sum() < P
    assert peak < X.nbytes / 2


@pytest.mark.parametrize("pivoted", [512, 0])
def test_lambdas_that_can_share_no_hessian_go_on_alone(monkeypatch, pivoted):
    X, y = make("binomial", 150, 70)
    X = X * (np.random.default_rng(1).random(X.shape) < 0.04)
    X, lengths, solve = X[:, X.any(axis=0)], [], driver.solve_by_newton

    def counted(task, *others, **options):
        lengths.append(len(task.lambdas))
        return solve(task, *others, **options)

    monkeypatch.setattr(driver, "solve_by_newton", counted)
    monkeypatch.setattr(window_length, "_RESTLESS_COLUMNS", 0)
    monkeypatch.setattr(window_length, "_LONE_COLUMNS", 0)
    monkeypatch.setattr(forms, "_PIVOTED_COLUMNS", pivoted)
    path = jp.fit_path(sparse.csc_array(X), y, loss="binomial", n_lambdas=40, tol=1e-11)
    assert list(dict.fromkeys(lengths)) == [20, 8, 1]
    assert path.converged.all()
    assert kkt_residual(path, X, y, "binomial").max() < 1e-6


@pytest.mark.parametrize("ratio", [1.0, 0.5])
def test_a_quadratic_path_that_is_longer_and_deeper_than_one_window(ratio):
    (X, y), lambdas = make(n=90, p=30, shared=0.8), np.r_[np.geomspace(2, 1e-7, 230), 0]
    path = jp.fit_path(X, y, penalty=jp.ElasticNet(ratio), lambdas=lambdas, tol=1e-13)
    assert path.converged.all()
    assert kkt_residual(path, X, y, "gaussian", ratio).max() < 1e-8
    close(path.coef[-1], np.linalg.lstsq(X - X.mean(axis=0), y)[0])


@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array])
def test_a_working_set_that_served_few_lambdas_doubles(monkeypatch, kind):
    widths, solve = [], driver.solve_least_squares

    def counted(task, *others, **options):
        widths.append(task.problem.design.shape[1])
        return solve(task, *others, **options)

    monkeypatch.setattr(driver, "solve_least_squares", counted)
    monkeypatch.setattr(screening, "_GROWTH", 0)
    monkeypatch.setattr(screening, "_GROWTH_AFTER_MISS", 0)
    monkeypatch.setattr(screening, "_GROUP_GROWTH", 0)
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(600, 1200)), rng.normal(size=600)  # on noise, all groups enter at once
    path = jp.fit_path(kind(X), y, penalty=jp.GroupLasso(np.arange(1200) // 10), n_lambdas=60)
    assert path.converged.all()
    assert widths[-1] == 1200
    assert widths.index(1200) <= 6  # growing by half each time would take eleven windows


def test_a_support_far_beyond_the_rows_does_not_shorten_the_windows(calls):
    X, y = make(n=40, p=3000, shared=0)
    windows = calls(driver, "check_outside")
    path = jp.fit_path(X, y, penalty=jp.ElasticNet(0.02), lambda_min_ratio=0.01)
    assert (path.coef[-1] != 0).sum() > 15 * len(y)
    assert len(windows) <= 10
    assert kkt_residual(path, X, y, "gaussian", 0.02).max() < 1e-3


def test_copies_of_active_columns_do_not_crowd_the_working_set(calls):
    X, y = make(n=100, p=1000, shared=0)
    windows = calls(driver, "check_outside")
    path = jp.fit_path(np.c_[X, 2 - X], y)
    assert len(windows) <= 12
    close(path.objective, jp.fit_path(X, y, lambdas=path.lambdas).objective)
