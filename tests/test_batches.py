"""A batch against its members one by one, and the resampling built on it."""

import os
import subprocess
import sys

import numpy as np
import pytest
from reference import TIGHT, close, make
from scipy import sparse

import jaxpath as jp

X, y = make()
RNG = np.random.default_rng(0)
Y = y + RNG.normal(size=(9, 60))
WEIGHTS = RNG.uniform(0.5, 2, (9, 60))
GRID = {"lambdas": np.array([0.2, 0.1, 0.03, 0.01]), "tol": TIGHT}


def same(batch, paths):
    for name in ("lambdas", "coef", "intercept", "objective", "deviance_ratio", "df", "bic"):
        close(getattr(batch, name), [getattr(path, name) for path in paths], 1e-5)
    assert batch.converged.all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": WEIGHTS[0] * (y > 1), "offset": WEIGHTS[1], "penalty": jp.ElasticNet(0.5)},
        {"intercept": False, "lower": 0},
    ],
)
def test_responses_share_one_factorisation(options):
    awkward = np.column_stack([X[:, :6], np.full(60, 0.1), 1e4 + 1e-3 * X[:, 7]])
    options = {"n_lambdas": 4, "lambda_min_ratio": 0.01, "tol": TIGHT, **options}
    batch = jp.fit_batch(awkward, Y, **options)
    same(batch, [jp.fit_path(awkward, row, **options) for row in Y])
    assert isinstance(batch.coef, np.ndarray)


def test_several_responses_in_each_member():
    pairs = np.stack([Y, Y[::-1] ** 2], axis=2)
    same(jp.fit_batch(X, pairs, **GRID), [jp.fit_path(X, pair, **GRID) for pair in pairs])


def test_weights_offsets_and_lambdas_of_their_own_on_sparse_columns():
    own = {"weights": WEIGHTS[:3], "offset": Y[:3] / 4, "lambdas": np.outer([1, 2, 3], [0.1, 0.01])}
    batch = jp.fit_batch(sparse.csr_array(X), y, tol=TIGHT, threads=2, **own)
    each = [{name: values[i] for name, values in own.items()} for i in range(3)]
    same(batch, [jp.fit_path(X, y, tol=TIGHT, **options) for options in each])


def test_members_of_different_lengths():
    lengths = [60, 31, 45]
    Xs, ys, weights = ([a[-n:] for n in lengths] for a in (X, y, WEIGHTS[0]))
    paths = [
        jp.fit_path(*data, weights=w, **GRID) for *data, w in zip(Xs, ys, weights, strict=True)
    ]
    same(jp.fit_batch(Xs, ys, weights=weights, **GRID), paths)


def test_short_paths_end_in_nan():
    batch = jp.fit_batch(X, Y, max_active=4)
    counts = [len(jp.fit_path(X, row, max_active=4).lambdas) for row in Y]
    assert len(set(counts)) > 1
    assert batch.converged.sum(axis=1).tolist() == counts
    assert (np.isnan(batch.coef).any(axis=2) == ~batch.converged).all()


def test_a_stray_label_spoils_one_member():
    labels = np.where(Y[:3] > 2, "yes", "no")
    labels[0, 7] = "eh"
    with pytest.warns(jp.ConvergenceWarning, match="member 0: y has a label that is not among"):
        batch = jp.fit_batch(X, labels, loss="binomial", **GRID)
    assert batch.classes.tolist() == ["no", "yes"]
    assert batch.converged.all(axis=1).tolist() == [False, True, True]
    close(batch.coef[2], jp.fit_path(X, labels[2], loss="binomial", **GRID).coef)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_bad_member_is_named_and_spares_the_rest(compiled, compilations):
    Xs, ys = X + RNG.normal(size=(18, 60, 8)), np.concatenate([Y, -Y])
    want = jp.fit_path(Xs[17], ys[17], **GRID)
    Xs[0, 3, 2], ys[16, 5] = np.inf, np.nan
    message = r"2 of 18 .* NaN: 0, 16\. In member 0: X has .* row 3, column 2"
    with pytest.warns(jp.ConvergenceWarning, match=message):
        batch = jp.fit_batch(Xs, ys, compiled=compiled, **GRID)
    assert np.flatnonzero(~batch.converged.all(axis=1)).tolist() == [0, 16]
    assert not batch.converged[[0, 16]].any()
    assert np.isnan(batch.objective[[0, 16]]).all()
    assert batch.coef.dtype == np.float64
    close(batch.coef[17], want.coef, 1e-5)
    if compiled:
        compilations.clear()
        jp.fit_batch(Xs[1:4], ys[1:4], compiled=True, **GRID)
        assert not compilations


def test_members_that_miss_tol_are_named():
    options = {"loss": "binomial", "solver": jp.CoordinateDescent(max_iter=1), "tol": TIGHT}
    with pytest.warns(jp.ConvergenceWarning, match="1 of 2 members fell short: 1"):
        jp.fit_batch(X, y > 2, lambdas=[[10.0], [1e-4]], **options)


_SHARDED = """
import jax, numpy as np, jaxpath as jp
jax.config.update("jax_disable_most_optimizations", True)
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(30, 3)), rng.normal(size=(6, 30))
want = np.linalg.lstsq(X - X.mean(axis=0), Y.T)[0].T
Y[1, 0] = want[1] = np.nan
jax.set_mesh(jax.make_mesh((2,), ("members",)))
fit = jax.jit(lambda Y: jp.fit_batch(X, Y, lambdas=[1e-9], chunk_size=2).coef)
coef = fit(jax.device_put(Y, jax.P("members")))
assert [shard.data.shape for shard in coef.addressable_shards] == 2 * [(3, 1, 3)]
np.testing.assert_allclose(np.asarray(coef)[:, 0], want, atol=1e-4)
"""


def test_traced_members_stay_on_their_devices_in_chunks():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", _SHARDED], env=environment, check=True)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X, y), {}, "needs a leading axis"),
        ((X, Y), {"weights": WEIGHTS[:2]}, "y has 9, weights has 2"),
        ((X, Y.T), {}, "each of the 60 rows"),
        ((X * np.nan, Y), {}, "X has a missing"),
        ((X, [y, y[:30]]), {}, "X must be a list"),
        (([X, X[:30, :2]], [y, y[:30]]), {}, "member 1"),
        ((X, Y), {"tol": -1}, "tol must be"),
        ((X, Y), {"threads": 0}, "threads must be"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit_batch(*arguments, **options)


def test_the_bootstrap_of_least_squares_is_the_sandwich():
    result = jp.bootstrap(X[:, :2], y, lambdas=[10, 0], n_resamples=150)
    design = np.column_stack([X[:, :2], np.ones(60)])
    inverse = np.linalg.pinv(design)
    sandwich = np.linalg.norm(inverse * (y - design @ inverse @ y), axis=1)[:2]
    np.testing.assert_allclose(result.se[1], sandwich, rtol=0.2)
    low, high = result.interval(0.68)
    np.testing.assert_allclose(high[1] - low[1], 2 * sandwich, rtol=0.3)
    assert result.frequency.tolist() == [[0, 0], [1, 1]]


def test_resamples_keep_a_rare_class():
    rare = np.arange(60) < 1
    result = jp.bootstrap(X, rare, loss="binomial", lambdas=[10.0], n_resamples=12)
    close(result.resamples.intercept, np.full((12, 1), -np.log(59)))


def test_stability_selection_keeps_signal_and_drops_noise():
    rng = np.random.default_rng(3)
    wide = rng.normal(size=(60, 40))
    target = 2 * wide[:, 4] - 2 * wide[:, 30] + rng.normal(size=60)
    result = jp.stability_selection(wide, target, n_resamples=20, n_lambdas=20)
    assert result.selected(0.9).tolist() == [4, 30]
    assert result.frequency.shape == (len(result.lambdas), 40)
    assert result.path.df.max() <= 5
    assert result.frequency.sum(axis=1).max() <= result.mean_selected < 20
    with pytest.raises(ValueError, match="chooses its own"):
        jp.stability_selection(X, y, solver=jp.PredictorCorrector())
