"""Fits under a caller's mesh. JAX checks the types of shardings even on one device."""

import jax
import numpy as np
import pytest
from reference import close, make

import jaxpath as jp

pytestmark = pytest.mark.usefixtures("x64")

X, y = make(n=40, p=5)
GRID = {"lambdas": [0.2, 0.1, 0.02]}
MESH = jax.make_mesh((1,), ("parts",), (jax.sharding.AxisType.Explicit,), devices=jax.devices()[:1])
CALLS = {
    "weighted classes": lambda X, y: (
        jp.fit_path(X, y > 0, loss="binomial", weights=abs(y), **GRID).coef
    ),
    "times": lambda X, y: jp.fit_path(X, (abs(y), y > 0), loss="cox", **GRID).coef,
    "folds": lambda X, y: jp.cross_validate(X, y, folds=3, **GRID).predict(X),
    "between points": lambda X, y: jp.fit_path(X, y, **GRID).at(0.15).coef,
}


def sharded(array):
    return jax.device_put(array, jax.NamedSharding(MESH, jax.P("parts")))


@pytest.mark.parametrize("name", CALLS)
def test_rows_or_members_may_be_sharded_along_explicit_axes(name):
    call, shape = CALLS[name], CALLS[name](X, y).shape
    assert jax.eval_shape(call, sharded(X), sharded(y)).shape == shape
    members = jax.eval_shape(jax.vmap(call, (None, 0)), X, sharded(np.stack([y, -y])))
    assert members.shape == (2, *shape)
    assert members.sharding.spec[0] == "parts"


def test_known_labels_are_read_beside_traced_rows():
    labels = np.digitize(y, np.quantile(y, [0.3, 0.7]))
    known = sharded(labels)
    fit = jax.jit(lambda X: jp.fit_path(X, known, loss="multinomial", **GRID).objective)
    close(fit(sharded(X)), jp.fit_path(X, labels, loss="multinomial", **GRID).objective)


def test_shard_map_must_not_follow_what_varies():
    def mapped(**options):
        fits = jax.vmap(lambda y: jp.fit_path(X, y, throw=False, **GRID).coef)
        spec = jax.P("parts")
        return jax.jit(jax.shard_map(fits, mesh=MESH, in_specs=spec, out_specs=spec, **options))

    members = sharded(np.stack([y, -y]))
    with pytest.raises(TypeError, match="needs check_vma=False"):
        mapped()(members)
    close(np.asarray(mapped(check_vma=False)(members))[1], -jp.fit_path(X, y, **GRID).coef)
