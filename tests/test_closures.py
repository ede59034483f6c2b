"""JAX arrays that a traced function closes over are known, though anything made of them is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, make

import jaxpath as jp

pytestmark = pytest.mark.usefixtures("x64")

X, y = make(n=40, p=5)
GRID = {"lambdas": [0.2, 0.1, 0.02]}
CALLS = {
    "offset": (y / 2, lambda X, value: jp.fit_path(X, y, offset=value, **GRID).coef),
    "power": (1.5, lambda X, value: jp.fit_path(X, y, penalty=jp.Bridge(value), **GRID).coef),
    "square": (2.0, lambda X, value: jp.fit_path(X, y, penalty=jp.Bridge(value), **GRID).coef),
    "multiple": (
        2.0,
        lambda X, value: jp.fit_path(X, y, penalty=value * jp.Lasso() + jp.Ridge(), **GRID).coef,
    ),
    "step": (
        0.1,
        lambda X, value: jp.fit_path(X, y, solver=jp.Stagewise(step=value, n_steps=4)).coef,
    ),
    "folds": (
        np.arange(40) % 3,
        lambda X, value: jp.cross_validate(X, y, folds=value, **GRID).mean,
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_an_option_may_be_a_known_jax_array(name):
    value, call = CALLS[name]
    known = jnp.asarray(value)
    assert jax.eval_shape(lambda X: call(X, known), X).shape == call(X, value).shape
    close(jax.jit(lambda: call(X, known))(), call(X, value))


def test_a_path_of_the_host_takes_a_traced_position():
    path = jp.fit_path(X, y, **GRID)
    close(jax.jit(lambda place: path[place].predict(X))(1), path[1].predict(X))


def test_a_known_batch_predicts_inside_a_trace():
    rows, batch = jnp.asarray(X), jp.fit_batch(jnp.asarray(X), np.stack([y, -y]), **GRID)
    close(jax.jit(lambda: batch.predict(rows))()[1], -jp.fit_path(X, y, **GRID).predict(X))


def test_traced_strata_are_refused_by_name():
    strata = np.arange(40) % 2
    path = jp.fit_path(X, (abs(y), y > 0), loss=jp.Cox(strata=strata), **GRID)
    with pytest.raises(TypeError, match="strata must be known"):
        jax.jit(lambda strata: path.survival(X, [1.0], strata=strata))(strata)
