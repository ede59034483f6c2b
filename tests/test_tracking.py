"""NewtonTracking against a plain NumPy loop and exact paths, and `follow_path`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from reference import TIGHT, close, kkt_residual, make, scaled
from scipy.special import expit

import jaxpath as jp

TRACKING = jp.NewtonTracking()
X, y = make("binomial")
X = scaled(X)


def fit(penalty, lambdas, solver=TRACKING, X=X, y=y, loss="binomial", **options):
    return jp.fit_path(
        X, y, loss=loss, penalty=penalty, solver=solver, lambdas=lambdas, tol=TIGHT, **options
    )


def ridge(beta):
    return beta @ beta / 2


@pytest.mark.parametrize(("penalty", "matrix_free"), [(jp.Ridge(), False), (ridge, True)])
def test_each_lambda_gets_exactly_one_newton_step(penalty, matrix_free):
    lambdas = np.r_[np.linspace(0.02, 0.5, 25), np.linspace(0.5, 0.05, 20)]
    path = fit(penalty, lambdas, jp.NewtonTracking(matrix_free=matrix_free))
    Z, penalised = np.c_[X, np.ones(60)], np.r_[np.ones(8), 0]
    b = np.r_[path.coef[0], path.intercept[0]]

    def derivatives(b, lam):
        mean = expit(Z @ b)
        gram = (Z.T * mean * (1 - mean)) @ Z / 60
        return Z.T @ (mean - y) / 60 + lam * penalised * b, gram, gram + lam * np.diag(penalised)

    for t, lam in enumerate(lambdas[1:], 1):
        gradient, _, hessian = derivatives(b, lam)
        b = b - np.linalg.solve(hessian, gradient)
        gradient, gram, hessian = derivatives(b, lam)
        close(np.r_[path.coef[t], path.intercept[t]], b, 1e-8)
        np.testing.assert_allclose(path.details["residual"][t], gradient[:8], atol=1e-9)
        np.testing.assert_allclose(
            path.details["optimality_gap"][t] * b[:8], gradient[:8], atol=1e-9
        )
        assert path.df[t] == pytest.approx(np.trace(np.linalg.solve(hessian, gram)) - 1)
    assert path.details["steps"].tolist() == [0] + 44 * [1]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("penalty", "loss"), [(jp.Lasso(), "binomial"), (jp.ElasticNet(0.7), "exponential")]
)
@pytest.mark.sample(2)
def test_entries_and_exits_keep_the_second_order(penalty, loss, direction):
    errors = []
    for count in (100, 400):
        lambdas = np.linspace(0.01, 0.5, count)[::direction]
        path, exact = (fit(penalty, lambdas, solver, loss=loss) for solver in (TRACKING, None))
        errors.append(abs(path.coef - exact.coef).max())
        assert (path.objective - exact.objective <= path.gap + 1e-14).all()
    assert 10 < errors[0] / errors[1] < 25
    assert path.events == exact.events
    close(path.df, exact.df, 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_squared_loss_is_exact_with_every_option(seed):
    (X, y), rng = make(seed=seed, shared=0.8), np.random.default_rng(seed)
    penalty, lambdas = jp.Lasso(factors=[0, 1, 2, np.inf, 1, 1, 0.5, 1]), rng.random(12) ** 4
    options = {"X": X, "y": y, "loss": "gaussian", "lower": -0.2, "upper": 0.5}
    options |= {"weights": rng.random(60), "offset": rng.normal(size=60)}
    path, exact = (fit(penalty, lambdas, solver, **options) for solver in (TRACKING, None))
    close(path.coef, exact.coef)
    close(path.intercept, exact.intercept)


def test_adaptive_steps_hold_the_stated_residual():
    counts = []
    for limit in (1e-4, 1e-6):
        path = fit(jp.Lasso(), [0.3, 0.05, 0.001, 0.1], jp.NewtonTracking(max_residual=limit))
        assert kkt_residual(path, X, y, "binomial").max() <= limit
        counts.append(path.details["steps"].sum())
    assert 5 < counts[1] / counts[0] < 15  # a step goes as the root of the error


def test_more_lambdas_compile_nothing(compilations):
    fit(jp.Ridge(), np.linspace(0.1, 0.2, 5))
    compilations.clear()
    fit(jp.Ridge(), np.linspace(0.1, 0.3, 200))
    assert not compilations


def test_a_start_that_does_not_exist_is_marked():
    with pytest.warns(jp.ConvergenceWarning, match="no solution to start from at lambda = 0"):
        path = fit(jp.Ridge(), [0, 0.1, 0.101], y=X[:, 0] > 0)
    assert not path.converged[0]
    close(path.coef[1:], fit(jp.Ridge(), [0.1, 0.101], None, y=X[:, 0] > 0).coef, 1e-4)


def test_a_singular_hessian_is_reported_and_solved_in_full():
    with pytest.warns(jp.ConvergenceWarning, match="lost the path at 1 of 3"):
        path = fit(jp.Ridge(), [0.002, 0.001, 0], X=np.c_[X[:, :7], X[:, 0]])
    assert path.details["steps"].tolist() == [0, 1, 0]
    assert path.converged[-1]


def test_a_step_uphill_is_reported_and_solved_in_full():
    with pytest.warns(jp.ConvergenceWarning, match="lost the path at 1 of 2"):
        path = fit(jp.Ridge(), [1e3, 1e-4], offset=15 * np.sign(X[:, 0]))  # the loss starts flat
    assert path.converged.all()


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="max_residual"):
        jp.NewtonTracking(max_residual=0)
    with pytest.raises(ValueError, match="needs a smooth penalty"):
        fit(jp.MCP(), [0.1])
    with pytest.raises(ValueError, match="not finite at init"):
        jp.follow_path(lambda b: jnp.log(b).sum(), -np.ones(2), lambdas=[1.0])
    with pytest.raises(ValueError, match="give lambdas"):
        jp.follow_path(lambda b: (b[0] * b[1] - 1) ** 2, np.ones(2))


def test_it_is_traced_in_single_precision():
    lambdas = np.linspace(0.2, 0.05, 40)

    def path_of(target):
        def f(b):
            return (jnp.exp(b) - target * b).sum()

        return jp.follow_path(f, jnp.zeros(2), solver=TRACKING, lambdas=lambdas, throw=False)

    targets, batched = jnp.array([[2, 0.5], [1, np.nan]]), jax.jit(jax.vmap(path_of))
    paths = batched(targets)
    b = np.asarray(paths.coef[0])
    assert b.dtype == np.float32
    close(np.exp(b) + lambdas[:, None] * b, np.tile([2, 0.5], (40, 1)), 1e-4)
    assert not paths.converged[1].any()
    module = jax.export.export(batched, platforms=["cuda", "tpu"])(targets).mlir_module()
    assert "callback" not in module
    assert "f64" not in module


def test_the_weight_decay_path_of_a_network(x64):
    inputs = np.linspace(-2, 2, 30)[:, None]
    targets = np.sin(2 * inputs)
    model = eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0))

    def error(model):
        return ((jax.vmap(model)(inputs) - targets) ** 2).mean() / 2

    lambdas = np.geomspace(1e-3, 2e-3, 40)
    path = jp.follow_path(error, model, solver=TRACKING, lambdas=lambdas)
    assert path.converged[0]
    assert path.details["steps"][1:].all()
    assert path.objective[0] < error(model) / 5
    assert (np.diff(path.penalty_value) < 0).all()
    flat, rebuild = ravel_pytree(jax.tree.map(lambda leaf: leaf[-1], path.coef))

    def objective(flat):
        return error(eqx.combine(rebuild(flat), model)) + lambdas[-1] * flat @ flat / 2

    gradient, hessian = jax.jit(lambda b: (jax.grad(objective)(b), jax.hessian(objective)(b)))(flat)
    assert abs(gradient).max() < 1e-4
    assert np.linalg.eigvalsh(hessian)[0] > 0


def test_a_loss_that_couples_its_rows():
    X, y = make(n=40, p=4)
    options = {"loss": "cox", "penalty": jp.Ridge(), "lambdas": np.geomspace(1, 0.5, 30)}
    times = np.exp(-y / y.std()), np.arange(40) % 4 > 0
    tracked = jp.fit_path(X, times, solver=jp.NewtonTracking(), **options)
    close(tracked.coef, jp.fit_path(X, times, tol=1e-12, **options).coef, 1e-3)
