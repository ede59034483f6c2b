"""JAX input, tracing, and what gets compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import TIGHT, close, make

import jaxpath as jp
from jaxpath._design.dense import Dense


def test_numpy_input_leaves_jax_settings_alone():
    path = jp.fit_path(*(array.astype(np.float32) for array in make()))
    assert type(path.coef) is np.ndarray
    assert path.coef.dtype == path.gap.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_jax_input_gives_jax_results():
    X, y = make("binomial")
    path = jp.fit_path(jnp.asarray(X), jnp.asarray(y), loss="binomial")
    for array in (path.coef, path.gap, path.at(0.05).coef, path.predict(X, at=0.05)):
        assert isinstance(array, jax.Array)
        assert array.dtype == jnp.float32
    close(path.coef, jp.fit_path(X, y, loss="binomial").coef, 1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("family", "shape", "penalty"),
    [
        ("gaussian", (30, 400), jp.Lasso()),
        ("binomial", (40, 300), jp.Lasso(factors=np.r_[0, np.inf, np.ones(298)])),
        ("poisson", (60, 8), jp.ElasticNet(0.5)),
        ("gaussian", (20, 600), jp.Ridge()),
    ],
)
@pytest.mark.sample(2)
def test_traced_fits_match_the_host(family, shape, penalty):
    X, y = make(family, *shape)
    weights, lambdas = np.arange(len(y)) % 3 + 0.0, np.geomspace(0.01, 1, 20)

    def fit(X, y, weights, lambdas, penalty):
        options = {"weights": weights, "lambdas": lambdas, "upper": 0.3, "tol": TIGHT}
        return jp.fit_path(X, y, loss=family, penalty=penalty, **options)

    path, want = (f(X, y, weights, lambdas, penalty) for f in (jax.jit(fit), fit))
    assert path.converged.all()
    close(path.coef, want.coef, 1e-4)
    close(path.df, want.df)
    close(
        jax.jit(lambda path, at: path.predict(X, at=at))(path, 0.05), want.predict(X, at=0.05), 1e-4
    )


@pytest.mark.parametrize(
    ("family", "shape", "penalty"),
    [
        ("gaussian", (300, 40), jp.Lasso()),
        ("gaussian", (50, 500), jp.Lasso()),
        ("binomial", (300, 40), jp.Lasso()),
        ("poisson", (50, 200), jp.ElasticNet(0.5)),
    ],
)
@pytest.mark.sample(2)
def test_single_precision_reaches_its_default_tol(family, shape, penalty):
    fit = jax.jit(lambda X, y: jp.fit_path(X, y, loss=family, penalty=penalty))
    for seed in range(5):
        X, y = make(family, *shape, seed, shared=0.8)
        with jax.numpy_dtype_promotion("strict"):
            path = fit(X, y)
        want = jp.fit_path(X, y, loss=family, penalty=penalty, lambdas=np.asarray(path.lambdas))
        assert path.coef.dtype == jnp.float32
        assert path.converged.all()
        assert np.all(path.objective - want.objective <= path.gap + 2e-6)
        assert path.gap.max() < 3e-4


def test_single_precision_data_stay_so_when_double_is_on(x64):
    X, y = (jnp.asarray(array, jnp.float32) for array in make("binomial"))
    penalty = jp.ElasticNet(0.5, factors=np.arange(8))
    path = jax.eval_shape(lambda X, y: jp.fit_path(X, y, loss="binomial", penalty=penalty), X, y)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(path)} <= {"float32", "int32", "bool"}


@pytest.mark.parametrize("folded", [False, True])
def test_no_double_is_left_in_their_program(folded, x64):
    def error(X, y):
        options = {"penalty": jp.SparseGroupLasso(np.arange(8) // 2, 0.5), "throw": False}
        if folded:
            return jp.cross_validate(X, y, folds=2, **options).se
        return jp.fit_path(X, y > 0, loss="binomial", weights=np.ones(60), **options).objective

    X, y = (array.astype("float32") for array in make())
    program = jax.jit(error).lower(X, y).as_text()
    assert "f32" in program
    assert "f64" not in program


def test_a_function_of_your_own_is_traced_with_double_on(x64):
    modes, (X, y) = set(), (array.astype("float32") for array in make())

    def loss(y, eta):
        modes.add(jax.enable_x64.value)
        return jnp.logaddexp(y - eta, eta - y)

    penalty = jp.Ridge() + jp.GeneralizedLasso(jp.chain(8))
    path = jax.eval_shape(lambda X: jp.fit_path(X, y, loss=loss, penalty=penalty), X)
    assert path.objective.dtype == "float32"
    assert modes == {True}


def test_outgrowing_a_traced_working_set_is_reported():
    X, y = make(n=40, p=100)
    solver = jp.CoordinateDescent(capacity=8)
    path = jax.jit(lambda X: jp.fit_path(X, y, solver=solver, n_lambdas=10))(X)
    want = jp.fit_path(X, y, lambdas=np.asarray(path.lambdas))
    assert path.converged[0]
    assert not path.converged[want.df > 8].any()
    assert np.all(path.objective - want.objective <= path.gap + 1e-6)


def test_traced_bad_input_raises_or_is_marked():
    X, y = make()
    Y = np.stack([y, np.where(y > 3, np.nan, y)])
    with pytest.raises(Exception, match="y has a missing"):
        jax.jit(lambda y: jp.fit_path(X, y).coef)(Y[1]).block_until_ready()
    paths = jax.vmap(lambda y: jp.fit_path(X, y, throw=False, max_active=5))(Y)
    want = jp.fit_path(X, y, max_active=5)
    reached = len(want.lambdas)
    close(paths.coef[0, :reached], want.coef, 1e-3)
    assert paths.converged.sum(axis=1).tolist() == [reached, 0]
    assert np.isnan(paths.coef[0, reached:]).all()
    assert np.isnan(paths.coef[1]).all()


def test_a_loss_may_close_over_a_traced_value():
    X, y = make()

    def fit(stiffness):
        return jp.fit_path(X, y, loss=lambda y, eta: stiffness * (y - eta) ** 2, lambdas=[0.2]).coef

    close(jax.jit(fit)(2.0), jp.fit_path(X, y, lambdas=[0.05]).coef, 1e-3)


def test_known_data_can_be_fitted_inside_a_trace():
    X, y = make()
    close(jax.jit(lambda t: t * jp.fit_path(X, y).coef)(2.0), 2 * jp.fit_path(X, y).coef)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.sample(2)
def test_a_second_fit_compiles_nothing(family, convert, compilations):
    first, second = ([*map(convert, make(family, 171, 140, seed))] for seed in (0, 1))
    jax.clear_caches()
    jp.fit_path(*first, loss=family, penalty=jp.ElasticNet(0.5))
    assert compilations
    compilations.clear()
    jp.fit_path(*second, loss=family, penalty=jp.ElasticNet(1), lambdas=[0.3, 0.01], tol=1e-9)
    jp.fit_path(
        *second, loss=family, penalty=jp.ElasticNet(np.float32(0.2)), weights=np.arange(171)
    )
    assert compilations == []


def test_a_second_wide_fit_compiles_nothing(compilations):
    jp.fit_path(*make("binomial", 71, 900), loss="binomial")
    compilations.clear()
    for seed in range(1, 6):
        jp.fit_path(*make("binomial", 71, 900, seed), loss="binomial", n_lambdas=10 * seed)
    assert compilations == []


@pytest.mark.parametrize("p", [7, 250, 501])
def test_a_traced_gram_matrix_is_the_plain_one(p, x64):
    rng = np.random.default_rng(p)
    X, weights = rng.normal(size=(9, p)), rng.normal(size=9)
    with jax.numpy_rank_promotion("allow"):  # as in a fit
        close(jax.jit(Dense.gram)(Dense(X), weights), (X.T * weights) @ X, 1e-14)
