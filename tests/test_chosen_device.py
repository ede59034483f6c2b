"""`device=`, for which the CPU stands in, and cross-validation as one program."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import close, make
from scipy import sparse
from sklearn.base import clone

import jaxpath as jp
from jaxpath._runtime.devices import Target
from jaxpath._runtime.memory import require_memory
from jaxpath.sklearn import PathRegressor

X, y = make()
GRID = {"lambdas": np.geomspace(0.5, 0.02, 4)}


def bowl(point):
    return ((point - 1) ** 2).sum()


@pytest.fixture
def sent(monkeypatch):
    """The shapes of the arrays that are moved to a device."""
    shapes, put = [], Target._put
    monkeypatch.setattr(Target, "_put", lambda *a: shapes.append(np.shape(a[1])) or put(*a))
    return shapes


def test_host_input_gives_numpy_results_in_its_own_precision(sent):
    frame = pd.DataFrame(X + 1e7).add_prefix("x")
    path = jp.fit_path(frame, y, device=jax.devices()[0], **GRID)
    assert type(path.gap) is np.ndarray
    assert path.feature_names == tuple(frame)
    close(path.coef, jp.fit_path(X, y, **GRID).coef, 1e-5)
    single = jp.fit_path(sparse.csc_array(X.astype("float32")), y, device="cpu", **GRID)
    assert single.gap.dtype == np.float32
    assert (single.objective - path.objective <= single.gap + 1e-6).all()
    assert sent.count(X.shape) == 1
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("entry", "options", "read"),
    [
        (jp.cross_validate, {"folds": 3, **GRID}, lambda found: found.scores),
        (jp.bootstrap, {"n_resamples": 3, **GRID}, lambda found: found.se),
    ],
)
def test_x_is_moved_once(sent, entry, options, read):
    close(read(entry(X, y, device="cpu", **options)), read(entry(X, y, **options)), 1e-4)
    assert sent.count(X.shape) == 1


@pytest.mark.parametrize(
    "fit",
    [
        lambda **there: jp.denoise(y, lambdas=[0.5], **there),
        lambda **there: jp.complete_matrix(np.where(X > 2, np.nan, X), lambdas=[9.0], **there),
        lambda **there: jp.follow_path(bowl, y[:2], lambdas=[0.5], **there),
    ],
)
def test_the_other_entry_points(sent, fit):
    close(fit(device="cpu").objective, fit().objective)
    assert sent


def test_an_estimator_with_a_device_can_be_cloned():
    assert clone(PathRegressor(device=jax.devices()[0])).device is jax.devices()[0]


def test_what_is_refused():
    with pytest.raises(ValueError, match="no device 'tpu'; JAX has cpu 0"):
        jp.fit_path(X, y, device="tpu")
    with pytest.raises(TypeError, match="device must be"):
        jp.fit_path(X, y, device=0)
    with pytest.raises(TypeError, match="device cannot be used under jit"):
        jax.jit(lambda y: jp.fit_path(X, y, device="cpu"))(y)
    with pytest.raises(ValueError, match="row 0, column 0"):
        jp.fit_path(X * np.nan, y, device="cpu")
    card = types.SimpleNamespace(
        platform="gpu", device_kind="the card", memory_stats=lambda: {"bytes_limit": 4e9}
    )
    with pytest.raises(ValueError, match=r"8\.0 GB of memory, but the card has 4\.0 GB"):
        require_memory(10**9, "The data", "shrink it", device=card)


def test_without_a_cpu_backend(monkeypatch):
    want, devices = jp.fit_path(X, y, **GRID).coef, jax.local_devices

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    close(jp.fit_path(X, y, **GRID).coef, want)


@pytest.mark.usefixtures("x64")
def test_cross_validation_under_jit_with_its_slope():
    def choice(scale, y):
        options = {"lambdas": scale * GRID["lambdas"], "folds": np.arange(60) % 3, "tol": 1e-12}
        found = jp.cross_validate(X, y, throw=False, **options)
        return jnp.concat([found.mean, found.se, found.lambda_1se[None], found.best().coef[0]])

    value, slope = jax.jit(lambda y: jax.jvp(lambda s: choice(s, y), (1.0,), (1.0,)))(y)
    close(value, choice(1.0, y))
    close(slope, (choice(1 + 1e-5, y) - choice(1 - 1e-5, y)) / 2e-5, 1e-4)
