"""ProximalGradient against CVXPY, closed forms and coordinate descent."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from reference import TIGHT, close, convex_fit, elastic_net, make, null_excess, scaled

import jaxpath as jp

SOLVER = jp.ProximalGradient()


class Length(jp.Penalty):
    """The Euclidean norm, with nothing but a prox."""

    def value(self, beta):
        return jnp.linalg.norm(beta)

    def prox(self, beta, strength):
        return beta * jnp.maximum(1 - strength / jnp.maximum(jnp.linalg.norm(beta), 1e-30), 0)


def roughness(beta):
    return (jnp.diff(beta) ** 2).sum() / 2


def test_the_default_grid_matches_coordinate_descent():
    X, y = make("binomial")
    got, want = (jp.fit_path(X, y, loss="binomial", solver=s, tol=TIGHT) for s in (SOLVER, None))
    assert not got.coef[0].any()
    close(got.coef, want.coef, 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_gap_is_met_with_free_columns_bounds_weights_and_an_offset(seed):
    X, y = make("binomial", seed=seed)
    rng, factors = np.random.default_rng(seed), np.array([0, 0, 1, 2, 1, 0, 1, 0.5])
    options = {"weights": rng.uniform(0, 2, 60), "offset": rng.normal(size=60) / 3}
    options |= {"lower": np.full(8, -0.2), "upper": np.full(8, 0.6)}
    penalty, lambdas = jp.Lasso(factors=factors), [0.01, 0.1, 0.0]
    path = jp.fit_path(
        X, y, loss="binomial", penalty=penalty, solver=SOLVER, lambdas=lambdas, **options
    )
    assert path.gap.max() <= 2e-7 * null_excess("binomial", y)
    for lam, objective, gap in zip(lambdas, path.objective, path.gap, strict=True):
        best = convex_fit(X, y, "binomial", lam, elastic_net(1, factors), **options)[2]
        assert -1e-9 <= objective - best <= gap + 1e-9


@pytest.mark.parametrize("solver", [None, SOLVER])
def test_a_penalty_with_only_a_prox_is_certified_by_its_residual(solver):
    X, y = make()
    path = jp.fit_path(X, y, penalty=Length(), solver=solver, n_lambdas=5, tol=1e-10)
    assert path.converged.all()
    assert np.isnan(path.gap).all()
    close(path.coef[2], convex_fit(X, y, "gaussian", path.lambdas[2], cp.norm2)[0], 1e-5)


def test_a_plain_function_is_a_penalty():
    X, y = make()
    X, lambdas, D = scaled(X), [1e4, 1.0, 1e-3], np.diff(np.eye(8), axis=0)
    path = jp.fit_path(X, y, penalty=roughness, lambdas=lambdas, tol=TIGHT)
    close(path.coef, [np.linalg.solve(X.T @ X + 60 * lam * D.T @ D, X.T @ y) for lam in lambdas])


def test_several_responses_are_fitted_as_each_alone():
    X, y = make()
    Y, lambdas = np.stack([y, X[:, 4] - y], axis=1), [0.3, 0.03]
    path = jp.fit_path(X, Y, solver=SOLVER, lambdas=lambdas, tol=TIGHT)
    for c in range(2):
        close(path.coef[..., c], jp.fit_path(X, Y[:, c], lambdas=lambdas, tol=TIGHT).coef, 1e-5)


def test_separable_classes_have_no_fit_at_zero():
    X, _ = make()
    with pytest.warns(jp.ConvergenceWarning):
        path = jp.fit_path(X, X[:, 0] > 0, loss="binomial", solver=SOLVER, lambdas=[0.1, 0])
    assert path.converged.tolist() == [True, False]
    assert np.isfinite(path.coef).all()


def test_too_few_steps_are_reported_and_a_warm_start_needs_few():
    X, y = make("binomial")
    options = {"loss": "binomial", "lambdas": [0.01], "solver": jp.ProximalGradient(max_iter=2)}
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.fit_path(X, y, **options).converged.any()
    exact = jp.fit_path(X, y, loss="binomial", solver=SOLVER, lambdas=[0.01], tol=TIGHT)
    assert jp.fit_path(X, y, warm_start=exact, **options).converged.all()


def test_what_it_cannot_fit_is_refused():
    class Concave(Length):
        is_convex = False

    X, y = make()
    with pytest.raises(ValueError, match="needs a convex penalty"):
        jp.fit_path(X, y, penalty=Concave(), solver=SOLVER)
    with pytest.raises(ValueError, match="bounds"):
        jp.fit_path(X, y, penalty=Length(), solver=SOLVER, lower=0)
