"""A frame with many levels is fitted without being expanded, and gives what its expansion does."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxpath as jp
from jaxpath._design.sparse import Sparse


def table(n=3000, levels=(120, 2, 30), seed=0):
    rng = np.random.default_rng(seed)
    columns = {}
    for j, count in enumerate(levels):
        columns[f"c{j}"] = pd.Categorical(rng.permutation(np.arange(n) % count))
        columns[f"x{j}"] = rng.normal(size=n) + 50 * j
    frame = pd.DataFrame(columns)
    signal = frame.x0 + (frame.c0.astype(int) % 7 == 0) - (frame.c1.astype(int) == 1)
    return frame, rng.poisson(np.exp(signal / 2))


def expanded(frame):
    parts = [pd.get_dummies(c) if c.dtype == "category" else c for _, c in frame.items()]
    parts = [p.iloc[:, 1:] if p.shape[1:] == (2,) else p for p in parts]
    return pd.concat(parts, axis=1).to_numpy(float)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "poisson"},
        {"penalty": jp.ElasticNet(0.5), "intercept": False, "weights": np.arange(3000) % 3},
        {"solver": jp.ProximalGradient()},
    ],
)
def test_the_same_fit_as_on_the_expanded_array(options):
    (frame, y), options = (
        table(),
        options | {"n_lambdas": 5, "lambda_min_ratio": 0.03, "tol": 1e-11},
    )
    ours, theirs = jp.fit_path(frame, y, **options), jp.fit_path(expanded(frame), y, **options)
    np.testing.assert_allclose(ours.objective, theirs.objective, rtol=1e-9)
    np.testing.assert_allclose(ours.predict(frame), theirs.predict(expanded(frame)), atol=2e-3)


def test_cross_validation_and_tuning():
    (frame, y), options = table(), {"folds": 3, "n_lambdas": 5, "lambda_min_ratio": 0.03}
    ours, theirs = (jp.cross_validate(X, y, **options) for X in (frame, expanded(frame)))
    np.testing.assert_allclose(ours.mean, theirs.mean, rtol=1e-5)
    ours, theirs = (jp.tune(X, y, lam=0.1, steps=1, folds=2) for X in (frame, expanded(frame)))
    np.testing.assert_allclose(ours.history, theirs.history, rtol=1e-5)


def test_a_missing_cell_is_named():
    frame, y = table()
    frame.loc[7, "c2"] = None
    with pytest.raises(ValueError, match="row 7, column 'c2'"):
        jp.fit_path(frame, y)


def test_levels_take_no_memory_for_their_zeros():
    frame, y = table(20_000, (1000, 2))
    options = {"n_lambdas": 4, "lambda_min_ratio": 0.3}
    jp.fit_path(frame, y, **options)
    tracemalloc.start()
    jp.fit_path(frame, y, **options).predict(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 1000 * 8 / 8


@pytest.mark.parametrize("shape", [(10_000, 30), (30, 10_000)])
@pytest.mark.parametrize("vectors", [(), (3,), (2, 10)])
def test_products_in_strips(shape, vectors):
    rng = np.random.default_rng(0)
    array = rng.normal(size=shape) * (rng.random(shape) < 0.3)
    matrix = Sparse.from_scipy(sparse.csc_array(array))
    rows, coef = (rng.normal(size=(*vectors, size)) for size in shape)
    np.testing.assert_allclose(matrix.times(coef), coef @ array.T, atol=1e-10)
    np.testing.assert_allclose(matrix.correlate(rows), rows @ array, atol=1e-10)
