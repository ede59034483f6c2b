"""Ridge with more columns than rows, which is solved with one column for each row."""

import cvxpy as cp
import numpy as np
import pytest
from reference import (
    FAMILIES,
    close,
    convex_fit,
    elastic_net,
    kkt_residual,
    make,
    mean_of,
    null_excess,
    scaled,
    solve,
)
from scipy import sparse, special

import jaxpath as jp
from jaxpath._solvers.coordinate import solver

N, P = 24, 90
LAMBDAS = np.geomspace(30, 0.01, 23)


@pytest.fixture
def widths(monkeypatch):
    """How many coefficients each problem that the solver follows has."""
    seen, follow = [], solver.follow

    def spy(problem, *rest, **options):
        seen.append(problem.design.shape[1])
        return follow(problem, *rest, **options)

    monkeypatch.setattr(solver, "follow", spy)
    return seen


def closed_form(X, y, lam):
    Z = scaled(X)
    return Z.T @ np.linalg.solve(Z @ Z.T + len(y) * lam * np.eye(len(y)), y - y.mean()) / X.std(0)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gap_the_residual_and_df_are_those_of_all_columns(family, widths):
    X, y = make(family, N, P)
    path = jp.fit_path(X, y, loss=family, penalty=jp.Ridge(), lambdas=LAMBDAS, tol=1e-4)
    assert widths == [N]
    assert (path.gap <= 1e-4 * null_excess(family, y)).all()
    np.testing.assert_allclose(path.kkt, kkt_residual(path, X, y, family, 0), atol=1e-12)
    for k in (0, 11, 22):
        best = convex_fit(X, y, family, LAMBDAS[k], elastic_net(0))[2]
        assert -1e-8 < path.objective[k] - best <= path.gap[k] + 1e-9
        mean = mean_of(family, X @ path.coef[k] + path.intercept[k])
        weights = {"gaussian": np.ones(N), "binomial": mean * (1 - mean), "poisson": mean}[family]
        Z = scaled(X) - np.average(scaled(X), axis=0, weights=weights)
        values = np.linalg.eigvalsh((Z.T * weights) @ Z / N)
        close(path.df[k], (values / (values + LAMBDAS[k])).sum(), 1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("is_sparse", [True, False])
def test_factors_free_and_excluded_columns_weights_and_repeated_rows(intercept, is_sparse, widths):
    rng = np.random.default_rng(1)
    X, y = make("poisson", N, P, seed=1)
    X *= rng.random(X.shape) < 0.5
    X[1] = X[0]
    factors = np.r_[0, 0, rng.uniform(0.1, 10, P - 2)]
    data = {"weights": np.r_[1, 2, 0, rng.uniform(1, 2, N - 3)], "offset": rng.normal(size=N) / 4}
    data["intercept"] = intercept
    given, penalty = (
        sparse.csr_array(X) if is_sparse else X,
        jp.Ridge(factors=np.r_[factors[:-1], np.inf]),
    )
    path = jp.fit_path(given, y, loss="poisson", penalty=penalty, lambdas=[3, 0.2], **data)
    assert widths[-1] == N + 2
    assert not path.coef[:, -1].any()
    for k, lam in enumerate(path.lambdas):
        want = convex_fit(X[:, :-1], y, "poisson", lam, elastic_net(0, factors[:-1]), **data)
        close(path.coef[k, :-1], want[0], 2e-3)
        assert -1e-8 < path.objective[k] - want[2] <= path.gap[k] + 1e-9


def test_several_classes(widths):
    X, y = make(n=N, p=P, seed=2)
    labels = np.argsort(np.argsort(y)) % 3
    path = jp.fit_path(X, labels, loss="multinomial", penalty=jp.Ridge(), lambdas=[2, 0.1])
    assert widths == [3 * N]
    b, level = cp.Variable((P, 3)), cp.Variable((1, 3))
    eta = scaled(X) @ b + np.ones((N, 1)) @ level
    loss = cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(np.eye(3)[labels], eta))
    best = solve(loss / N + 0.1 * cp.sum_squares(b) / 2)
    assert -1e-8 < path.objective[1] - best <= path.gap[1] + 1e-9
    close(path.predict(X)[1], special.softmax(eta.value, axis=1), 1e-3)


def test_a_warm_start_and_a_loss_without_a_gap(widths):
    X, y = make(n=N, p=P, seed=3)
    options = {"loss": lambda y, eta: (y - eta) ** 2 / 2, "penalty": jp.Ridge()}
    first = jp.fit_path(X, y[::-1], lambdas=[1.0], **options)
    path = jp.fit_path(X, y, lambdas=[0.5], warm_start=first, **options)
    assert widths == [N, N]
    close(path.coef[0], closed_form(X, y, 0.5), 1e-5)


def test_an_early_end_keeps_df_in_step():
    X, y = make(n=N, p=P, seed=4)
    path = jp.fit_path(X, y, penalty=jp.Ridge(), lambda_min_ratio=1e-9)
    values = np.linalg.svd(scaled(X), compute_uv=False) ** 2 / N
    assert len(path.lambdas) < 100
    close(path.df, (values / (values + path.lambdas[:, None])).sum(axis=1), 1e-8)


def test_columns_that_the_row_products_round_away_are_fitted_after_all(widths):
    X, y = make(n=N, p=P, seed=5)
    factors = np.r_[1e-16, np.ones(P - 1)]
    path = jp.fit_path(X, y, penalty=jp.Ridge(factors=factors), lambdas=[1.0], tol=1e-10)
    Z = scaled(X)
    want = np.linalg.solve(Z.T @ Z / N + np.diag(factors), Z.T @ y / N) / X.std(axis=0)
    assert widths[-2:] == [N, P]
    close(path.coef[0], want, 1e-4)


def test_bounds_keep_every_column(widths):
    X, y = make(n=N, p=P, seed=6)
    path = jp.fit_path(X, y, penalty=jp.Ridge(), lambdas=[0.5], lower=0)
    assert widths == [P]
    close(path.coef[0], convex_fit(X, y, "gaussian", 0.5, elastic_net(0), lower=0)[0], 2e-3)
