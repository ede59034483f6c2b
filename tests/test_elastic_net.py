"""Paths against independent solvers, and their certificates against the true error."""

import numpy as np
import pytest
import statsmodels.api as sm
from reference import (
    FAMILIES,
    TIGHT,
    close,
    convex_fit,
    elastic_net,
    kkt_residual,
    make,
    null_excess,
    scaled,
)
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import enet_path
from sklearn.preprocessing import PolynomialFeatures

import jaxpath as jp


def random_case(seed):
    """A small problem with a random choice of every option."""
    rng = np.random.default_rng(seed)
    family, (n, p) = FAMILIES[seed % 3], [(60, 8), (25, 90)][seed // 3 % 2]
    X, y = make(family, n, p, seed)
    options = {"intercept": bool(rng.random() < 0.7), "standardize": bool(rng.random() < 0.6)}
    if rng.random() < 0.6:
        options["weights"] = rng.integers(0, 4, n) * 1.0
    if rng.random() < 0.5:
        options["offset"] = rng.normal(size=n) / 3
    if rng.random() < 0.5:
        options |= {"lower": -rng.choice([0, 0.1, 50], p), "upper": rng.choice([0, 0.15, 50], p)}
    factors = rng.uniform(0.5, 2, p)
    factors[1] *= rng.random() < 0.5
    ratio = [1.0, 0.0, 0.6, 1.0][seed // 6 % 4]
    kind = {0: jp.Lasso, 1: jp.Ridge}.get(seed // 6 % 4)
    penalty = kind(factors=factors) if kind else jp.ElasticNet(ratio, factors=factors)
    return X, y, family, penalty, elastic_net(ratio, factors), options


@pytest.mark.parametrize("seed", range(48))
@pytest.mark.sample(17)
def test_random_options_against_cvxpy(seed):
    X, y, family, penalty, expression, options = random_case(seed)
    exact = jp.fit_path(X, y, loss=family, penalty=penalty, n_lambdas=12, tol=TIGHT, **options)
    rough = jp.fit_path(
        X, y, loss=family, penalty=penalty, lambdas=exact.lambdas, tol=0.02, **options
    )
    for k in (2, len(exact.lambdas) // 2):
        coef, _, best = convex_fit(X, y, family, exact.lambdas[k], expression, **options)
        assert exact.objective[k] == pytest.approx(best, abs=1e-7)
        np.testing.assert_allclose(exact.coef[k], coef, atol=2e-3)
    assert np.all(rough.objective - exact.objective <= rough.gap + 1e-13)
    assert np.all(exact.coef >= options.get("lower", -np.inf))
    assert np.all(exact.coef <= options.get("upper", np.inf))


@pytest.mark.parametrize("seed", [s for s in range(48) if s // 6 % 4 != 1])
def test_the_grid_starts_where_the_first_coefficient_leaves_zero(seed):
    X, y, family, penalty, _, options = random_case(seed)
    path = jp.fit_path(X, y, loss=family, penalty=penalty, n_lambdas=2, lambda_min_ratio=0.999,
                       tol=TIGHT, **options)  # fmt: skip
    penalised = path.coef[:, penalty.factors > 0]
    assert not penalised[0].any()
    assert penalised[1].any()


@pytest.mark.parametrize("l1_ratio", [1.0, 0.3])
def test_diabetes_against_scikit_learn(l1_ratio):
    X, y = load_diabetes(return_X_y=True)
    penalty = jp.Lasso() if l1_ratio == 1 else jp.ElasticNet(l1_ratio)
    path = jp.fit_path(X, y, penalty=penalty, tol=TIGHT)
    options = {"l1_ratio": l1_ratio, "alphas": path.lambdas, "tol": 1e-13, "max_iter": 10**6}
    close(path.coef * X.std(axis=0), enet_path(scaled(X), y - y.mean(), **options)[1].T, 1e-5)


HARD = {
    "collinear": lambda: (
        PolynomialFeatures(2, include_bias=False).fit_transform(load_diabetes().data),
        load_diabetes().target,
        "gaussian",
    ),
    "nearly separable": lambda: (*load_breast_cancer(return_X_y=True), "binomial"),
    "wide": lambda: (*make("gaussian", 50, 3000, shared=0.9), "gaussian"),
    "wide logistic": lambda: (*make("binomial", 80, 1500, shared=0.5), "binomial"),
    "wide counts": lambda: (*make("poisson", 80, 700), "poisson"),
    "square": lambda: (*make("gaussian", 150, 150), "gaussian"),
    "many columns": lambda: (*make("binomial", 700, 520), "binomial"),
}


@pytest.mark.parametrize("l1_ratio", [None, 1.0, 0.5, 0.01])
@pytest.mark.parametrize("name", HARD)
@pytest.mark.sample(8)
def test_hard_paths_meet_the_optimality_conditions(name, l1_ratio):
    X, y, family = HARD[name]()
    penalty = jp.Lasso() if l1_ratio is None else jp.ElasticNet(l1_ratio)
    path = jp.fit_path(X, y, loss=family, penalty=penalty, n_lambdas=30, tol=TIGHT)
    residual, scale = kkt_residual(path, X, y, family, l1_ratio or 1), y.std()
    assert residual.max() < 3e-6 * scale
    np.testing.assert_allclose(path.kkt, residual, atol=1e-10 * scale)
    assert path.gap.max() <= 1e-11 * null_excess(family, y)


@pytest.mark.parametrize("family", FAMILIES)
def test_one_small_lambda_with_no_path_to_lead_there(family):
    X, y = make(family, 120, 2000)
    path = jp.fit_path(X, y, loss=family, lambdas=1e-4, tol=TIGHT)
    assert kkt_residual(path, X, y, family)[0] < 1e-7


@pytest.mark.parametrize("shape", [(60, 8), (20, 700)])
def test_ridge_against_its_closed_form(shape):
    X, y = make("gaussian", *shape)
    path, n = jp.fit_path(X, y, penalty=jp.Ridge(), tol=1e-14), len(y)
    u, s, vt = np.linalg.svd(scaled(X), full_matrices=False)
    shrink = s / (s**2 + n * path.lambdas[:, None])
    close(path.coef * X.std(axis=0), shrink * (u.T @ (y - y.mean())) @ vt)
    close(path.df, shrink @ s, 1e-9)
    assert path.deviance_ratio[0] < 2e-3
    assert path.df[-1] > 0.95 * min(n - 1, X.shape[1])


@pytest.mark.parametrize("shape", [(60, 8), (25, 40)])
def test_ridge_df_is_the_trace_of_the_hat_matrix(shape):
    X, y = make("binomial", *shape)
    factors, upper = np.linspace(0, 2, X.shape[1]), np.full(X.shape[1], np.inf)
    upper[2] = 0.01
    penalty = jp.Ridge(factors=factors)
    path = jp.fit_path(X, y, loss="binomial", penalty=penalty, upper=upper, lambdas=[1, 0.1, 0.01])
    for k, mean in enumerate(path.predict(X)):
        inside = path.coef[k] < upper
        Z = np.c_[np.ones(len(y)), scaled(X)[:, inside]]
        hessian = (Z.T * mean * (1 - mean)) @ Z / len(y)
        ridge = np.diag(path.lambdas[k] * np.r_[0, factors[inside]])
        assert path.df[k] == pytest.approx(np.trace(np.linalg.solve(hessian + ridge, hessian)) - 1)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("penalty", [jp.Lasso(), jp.Ridge()], ids=["lasso", "ridge"])
def test_lambda_zero_against_statsmodels(family, penalty):
    X, y = make(family, 150)
    path = jp.fit_path(X, y, loss=family, penalty=penalty, lambdas=[0.1, 0], tol=TIGHT)
    model = {"gaussian": sm.OLS, "binomial": sm.Logit, "poisson": sm.Poisson}[family]
    want = model(y, sm.add_constant(X)).fit(**({} if family == "gaussian" else {"disp": 0}))
    close(np.r_[path.intercept[1], path.coef[1]], want.params)
    close([path.aic[1], path.bic[1]], [want.aic, want.bic], 1e-9)


def test_an_infinite_factor_excludes_a_column():
    X, y = make()
    factors = np.r_[np.inf, np.ones(7)]
    for kind in (jp.Lasso, jp.Ridge, lambda **options: jp.ElasticNet(1.0, **options)):
        path = jp.fit_path(X, y, penalty=kind(factors=factors), tol=TIGHT)
        without = jp.fit_path(X[:, 1:], y, penalty=kind(), tol=TIGHT)
        close(path.coef, np.c_[np.zeros(100), without.coef])
        close(path.penalty_value, without.penalty_value)


def test_max_active_ends_the_path():
    X, y = make(n=50, p=300)
    whole, short = jp.fit_path(X, y), jp.fit_path(X, y, max_active=10)
    assert len(short.lambdas) == np.argmax(whole.df > 10)
    with pytest.raises(ValueError, match="max_active"):
        jp.fit_path(X, y, lambdas=[1e-3], max_active=2)


def test_only_a_default_grid_stops_early():
    X, _ = make()
    path = jp.fit_path(X, X[:, 0] - X[:, 1])
    assert path.deviance_ratio[-1] > 0.999 >= path.deviance_ratio[-2]
    assert len(jp.fit_path(X, X[:, 0], lambdas=np.geomspace(1, 1e-9, 40)).lambdas) == 40


def test_a_warm_start_is_used():
    X, y = make("binomial", 200)
    options = {"loss": "binomial", "lambdas": [1e-3], "solver": jp.CoordinateDescent(max_iter=1)}
    with pytest.warns(jp.ConvergenceWarning, match="1 of 1 points"):
        cold = jp.fit_path(X, y, **options)
    earlier = jp.fit_path(X, y, loss="binomial")
    assert jp.fit_path(X, y, warm_start=earlier, **options).converged[0]
    assert not cold.converged[0]
    assert 0 < cold.objective[0] - earlier.at(1e-3).objective[0] <= cold.gap[0]
