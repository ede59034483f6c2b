"""Calls leave the process as they found it, and work under JAX's debugging modes."""

import contextlib
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (it has a BLAS of its own)
from reference import make
from threadpoolctl import threadpool_info, threadpool_limits

import jaxpath as jp
from jaxpath._fit.workers import map_tasks
from jaxpath._runtime.progress import Progress

X, y = make()
LAMBDAS = [0.3, 0.1]
PATIENCE = 120  # seconds, after which a thread that waits in vain fails its test


def blas_threads():
    pools = (pool for pool in threadpool_info() if pool.get("threading_layer") == "pthreads")
    return {pool["num_threads"] for pool in pools}


@pytest.fixture
def two_blas_threads():
    """Set from a thread that then ends, since threadpoolctl lets a living one keep control."""

    def limit(count):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, count, "blas").result()

    if not blas_threads():
        pytest.skip("No BLAS here has one limit for the whole process.")
    before = max(blas_threads())
    limit(2)
    yield
    limit(before)


@pytest.mark.parametrize("first_fails", [False, True])
def test_overlapping_calls_share_the_limit_on_blas(two_blas_threads, first_fails):
    inside, leave = ([threading.Event(), threading.Event()] for _ in range(2))

    def call(which):
        def measure(y, prediction):
            if threading.current_thread() not in callers:
                inside[which].set()
                assert leave[which].wait(PATIENCE)
                if first_fails and which == 0:
                    raise KeyError
            return np.mean((y - prediction) ** 2)

        callers.add(threading.current_thread())
        jp.cross_validate(X, y, lambdas=LAMBDAS, folds=2, threads=2, measure=measure)

    callers, calls = set(), []
    with ThreadPoolExecutor(2) as pool:
        for which in range(2):
            calls.append(pool.submit(call, which))
            assert inside[which].wait(PATIENCE)
        leave[0].set()
        failed = calls[0].exception() is not None
        during = blas_threads()
        leave[1].set()
        calls[1].result()
        assert (failed, during, blas_threads()) == (first_fails, {1}, {2})


@pytest.mark.parametrize("double", [False, True])
def test_workers_keep_the_callers_precision(double):
    with jax.enable_x64(double):
        found = map_tasks(lambda _: jnp.zeros(1).dtype, range(2), 2, Progress("", 2))
    assert found == [np.float64 if double else np.float32] * 2


MODES = {"debug_nans": True, "debug_infs": True, "disable_jit": True, "transfer_guard": "disallow"}


@contextlib.contextmanager
def debugging():
    """For every thread, as an environment variable would."""
    before = {name: getattr(jax.config, f"jax_{name}") for name in MODES}
    try:
        for name, value in MODES.items():
            jax.config.update(f"jax_{name}", value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(f"jax_{name}", value)


def read(path, X):
    return path.coef, path.bic, path[:1].gap, path.at(0.2).kkt, path.predict(X, 0.2), repr(path)


def probit(X, y, labels, **_):
    path = jp.fit_path(X, labels, loss=jp.Binomial("probit"), lambdas=LAMBDAS)
    return read(path, X), path.predict(X, kind="class"), path.to_frame().to_numpy(float)


def batch(X, pair, **_):
    return read(jp.fit_batch(X, pair, lambdas=LAMBDAS, threads=2), X)


def chosen(X, y, **_):
    cv = jp.cross_validate(X, y, lambdas=LAMBDAS, folds=2, threads=2)
    return cv.mean, cv.lambda_1se, cv.coef, cv.predict(X), repr(cv)


def resampled(X, y, **_):
    return jp.bootstrap(X, y, lambdas=LAMBDAS, n_resamples=3).interval()


def completed(holes, **_):
    path = jp.complete_matrix(holes, lambdas=LAMBDAS)
    return path.coef, path.factors(1)[1], path.predict([0], [1], 0.2)


def followed(start, **_):
    return jp.follow_path(lambda w: ((w - 1) ** 2).sum(), start, lambdas=LAMBDAS).coef


def denoised(y, **_):
    return jp.denoise(y, lambdas=LAMBDAS).coef


@pytest.mark.parametrize(
    ("use", "convert"),
    [
        *((use, np.asarray) for use in (probit, chosen, denoised)),
        *((use, jnp.asarray) for use in (probit, batch, chosen, resampled, completed, followed)),
    ],
)
@pytest.mark.sample(4)
def test_debugging_modes_change_nothing(use, convert):
    data = {"X": X, "y": y, "labels": y > np.median(y), "pair": np.stack([y, -y])}
    data |= {"holes": np.where(X > 1, np.nan, X)[:6], "start": np.zeros(2)}
    data = jax.tree.map(convert, data)
    with debugging():
        found = use(**data)
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
            jnp.sin(X)  # the caller's own code is still checked
    jax.tree.map(np.testing.assert_array_equal, found, use(**data))


def test_public_functions_can_be_sent_to_other_processes():
    for name in jp.__all__:
        assert pickle.loads(pickle.dumps(getattr(jp, name))) is getattr(jp, name)
