"""`gap` is true and `converged` means near the optimum, whatever rounding does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PLAIN, TIGHT, close, make, null_excess, row_losses, scaled
from scipy.optimize import minimize

import jaxpath as jp

LAMBDAS = np.array([0.1, 0.01])
PENALTIES = {
    "lasso": (jp.Lasso(), lambda b: abs(b).sum(axis=-1)),
    "net": (jp.ElasticNet(0.5), lambda b: (abs(b) / 2 + b**2 / 4).sum(axis=-1)),
    "groups": (
        jp.GroupLasso([0, 0, 1, 1]),
        lambda b: 2**0.5 * np.linalg.norm(b.reshape(-1, 2, 2), axis=2).sum(axis=1),
    ),
    "fused": (jp.GeneralizedLasso(jp.chain(4)), lambda b: abs(np.diff(b)).sum(axis=-1)),
}


def objective(family, penalty, X, y, coef, intercept=0):
    eta = (coef.astype(np.longdouble) @ X.T).astype(float) + intercept
    return row_losses(family, y, eta).mean(axis=1) + LAMBDAS * PENALTIES[penalty][1](coef)


def options_for(family, penalty):
    """With little patience, since rounding leaves most of these fits no way to converge."""
    solver = (jp.PrimalDual if penalty == "fused" else jp.CoordinateDescent)(max_iter=15)
    model = {"loss": family, "penalty": PENALTIES[penalty][0], "solver": solver}
    return {"lambdas": LAMBDAS, **model, **PLAIN}


def check(path, value, best, family, y, share):
    """`best` is the objective of some point, so the optimum is no higher."""
    assert (value - best <= np.asarray(path.gap) + 1e-12).all()
    assert ((value - best)[np.asarray(path.converged)] <= share * null_excess(family, y)).all()


@pytest.mark.filterwarnings("ignore::jaxpath.ConvergenceWarning")
@pytest.mark.parametrize(
    ("family", "penalty"),
    [("gaussian", "lasso"), ("binomial", "lasso"), ("gaussian", "fused"), ("poisson", "groups")],
)
@pytest.mark.sample(2)
def test_single_precision_under_shifts_and_scales(family, penalty):
    options = options_for(family, penalty)
    fit = jax.jit(lambda X, y: jp.fit_path(X, y, throw=False, **options))
    for seed, (shift, scale) in enumerate([(0, 1), (3, 1), (30, 1), (300, 1), (1e4, 1), (10, 50)]):
        X, y = make(family, n=40, p=4, seed=seed)
        X, y = np.float32((scaled(X) + shift) * scale), np.float32(y)
        path, X, y = fit(X, y), X.astype(float), y.astype(float)
        best = objective(family, penalty, X, y, jp.fit_path(X, y, tol=1e-9, **options).coef)
        value = objective(family, penalty, X, y, np.asarray(path.coef, float))
        check(path, value, best, family, y, 2e-3)
        assert path.converged.all() or shift > 0


@pytest.mark.filterwarnings("ignore::jaxpath.ConvergenceWarning")
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.sample(4)
def test_double_precision_under_shifts(family, penalty):
    """Far from zero, a tiny sum of the coefficients acts as an intercept: that gives a rival."""
    options = options_for(family, penalty)
    X, y = make(family, n=40, p=4)
    near = jp.fit_path(scaled(X) + 1e3, y, **options).coef
    for shift in (1e5, 1e7, 1e9):
        far = scaled(X) + shift
        rival = near - near.mean(axis=1, keepdims=True) * (1 - 1e3 / shift)
        path = jp.fit_path(far, y, **options)
        best, value = (objective(family, penalty, far, y, b) for b in (rival, path.coef))
        check(path, value, best, family, y, 1e-6)
        close(path.objective, value, 1e-5)


@pytest.mark.filterwarnings("ignore::jaxpath.ConvergenceWarning")
@pytest.mark.parametrize("shift", [1e3, 1e7])
def test_a_kkt_test_is_not_loosened_by_shifts(shift):
    X, y = make(n=40, p=4)
    options = {"lambdas": LAMBDAS, **PLAIN}
    near = jp.fit_path(scaled(X) + 1e3, y, **options).coef
    rival = near - near.mean(axis=1, keepdims=True) * (1 - 1e3 / shift)
    path = jp.fit_path(scaled(X) + shift, y, loss=lambda y, eta: (y - eta) ** 2 / 2, **options)
    best, value = (
        objective("gaussian", "lasso", scaled(X) + shift, y, b) for b in (rival, path.coef)
    )
    assert ((value - best)[path.converged] < 1e-6).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_an_intercept_makes_shifts_harmless(family):
    X, y = make(family, n=40, p=4)
    want = jp.fit_path(X, y, loss=family, lambdas=LAMBDAS, tol=TIGHT)
    close(jp.fit_path(X + 1e7, y, loss=family, lambdas=LAMBDAS, tol=TIGHT).coef, want.coef)


def stable_cross_entropy(y, eta):
    return jnp.maximum(eta, 0) - eta * y + jnp.log1p(jnp.exp(-abs(eta)))


def stable_log_cosh(y, eta):
    return jnp.maximum(y - eta, eta - y) + jnp.log1p(jnp.exp(-2 * abs(y - eta)))


@pytest.mark.parametrize("solver", [None, jp.ProximalGradient()])
def test_ties_in_abs_and_maximum_give_no_wrong_slope(solver):
    X, y = make("binomial")
    want = jp.fit_path(X, y, loss="binomial", n_lambdas=5, tol=TIGHT, **PLAIN)
    got = jp.fit_path(X, y, loss=stable_cross_entropy, n_lambdas=5, solver=solver, **PLAIN)
    close(got.lambdas, want.lambdas)
    close(got.coef, want.coef, 1e-4)


def test_a_tie_at_the_offset():
    X, y = make()
    offset = np.where(np.arange(len(y)) % 2, y, 0)
    path = jp.fit_path(X, y, loss=stable_log_cosh, offset=offset, n_lambdas=2, **PLAIN)
    close(path.lambdas[0], abs(np.tanh(y - offset) @ X).max() / len(y))
    ridge = jp.fit_path(
        X, y, loss=stable_log_cosh, penalty=jp.Ridge(), offset=offset, lambdas=[1.0], **PLAIN
    )
    want = minimize(lambda b: np.log(np.cosh(y - offset - X @ b)).mean() + b @ b / 2, 0 * X[0]).x
    close(ridge.coef[0], want, 1e-3)
