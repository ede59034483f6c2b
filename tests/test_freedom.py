"""Degrees of freedom, against the divergence of the fit by finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, make, scaled
from scipy import sparse

import jaxpath as jp
from jaxpath._linalg.splines import sample_smooth
from jaxpath._problem import freedom, probed_trace


def divergence(X, y, **options):
    """The sum over the rows of the slope of each fitted mean in its own y, less the intercept."""
    path, total = jp.fit_path(X, y, tol=1e-15, **options), -1.0
    for row, step in enumerate(1e-5 * np.eye(len(y))):
        moved = jp.fit_path(X, y + step, tol=1e-15, warm_start=path, **options)
        total += (moved.predict(X) - path.predict(X))[:, row] / 1e-5
    return path, total


def penalties(p):
    groups, factors = np.arange(p) % (p // 3), np.r_[0, np.linspace(0.5, 2, p - 1)]
    return {
        "elastic net": jp.ElasticNet(0.1, factors=factors),
        "groups": jp.GroupLasso(groups, factors[: p // 3]),
        "sparse groups": jp.SparseGroupLasso(groups, 0.3),
        "largest in group": jp.GroupLasso(groups, norm=np.inf),
        "cubes in group": jp.GroupLasso(groups, norm=3),
        "bridge": jp.Bridge(1.5),
    }


@pytest.mark.parametrize(
    ("name", "p", "family"),
    [
        *((name, 6, "gaussian") for name in penalties(6)),
        ("elastic net", 60, "poisson"),
        ("groups", 60, "gaussian"),
        ("sparse groups", 90, "gaussian"),
    ],
)
def test_df_is_the_divergence(name, p, family):
    X, y = make(family, 12, p)
    weights, penalty = 1.0 + np.arange(12) % 2, penalties(p)[name]
    options = {"loss": family, "penalty": penalty, "weights": weights, "lambdas": [0.2, 0.03]}
    path, want = divergence(X, y, **options)
    close(path.df, want, 1e-3)
    close(jp.fit_path(sparse.csc_array(X), y, tol=1e-12, **options).df, want, 1e-3)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("family", ["cox", "multinomial"])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.sample(3)
def test_df_of_coupled_losses_with_more_coefficients_than_rows(family, grouped):
    n, p, classes = 14, 60, 3 if family == "multinomial" else 1
    X, y = make(n=n, p=p)
    X, order, factors = scaled(X), np.argsort(-y), np.r_[0, np.linspace(0.5, 2, p - 1)]
    groups = np.arange(p) // 6
    penalty = jp.GroupLasso(groups, np.ones(10)) if grouped else jp.Ridge(factors=factors)
    labels = np.arange(n) % 3
    response = labels if classes > 1 else (y - y.min(), labels > 0)
    path = jp.fit_path(X, response, loss=family, penalty=penalty, lambdas=[0.01], tol=1e-13)
    coef = path.coef[0].reshape(p, classes)
    used = np.flatnonzero(coef.any(axis=1))
    assert len(used) > n

    def loss(flat):
        eta = X[:, used] @ flat[classes:].reshape(-1, classes) + flat[None, :classes]
        if classes > 1:
            return (jax.nn.logsumexp(eta, axis=1) - eta[np.arange(n), labels]).mean()
        return ((jax.lax.cumlogsumexp(eta[order, 0]) - eta[order, 0]) * (labels > 0)[order]).mean()

    def cost(flat):
        if grouped:
            return jnp.linalg.norm(flat[classes:].reshape(-1, 6 * classes), axis=1).sum()
        return factors.repeat(classes) @ flat[classes:] ** 2 / 2

    at = np.r_[np.ravel(path.intercept), coef[used].ravel()]
    hessian, bend = (jax.jit(jax.hessian(part))(at) for part in (loss, cost))
    trace = np.trace(np.linalg.pinv(hessian + 0.01 * bend, rtol=1e-11) @ hessian)
    close(path.df, [trace - (classes - 1)], 1e-4)


@pytest.mark.parametrize("intercept", [True, False])
def test_df_along_a_long_curved_path_is_the_trace_of_the_hat_matrix(intercept):
    (X, y), rng = make("poisson", 90, 12), np.random.default_rng(0)
    weights, offset = rng.integers(3, size=90), rng.normal(size=90) / 4
    options = {"loss": "poisson", "penalty": jp.ElasticNet(0.3), "standardize": False}
    path = jp.fit_path(X, y, weights=weights, offset=offset, intercept=intercept, **options)
    means = path.predict(X, offset=offset)
    for lam, coef, mean, df in zip(path.lambdas, path.coef, means, path.df, strict=True):
        curvature, active = weights * mean / weights.sum(), X[:, coef != 0]
        active = active - intercept * (curvature @ active) / curvature.sum()
        spectrum = np.linalg.eigvalsh(active.T * curvature @ active)
        assert df == pytest.approx((spectrum / (spectrum + 0.7 * lam)).sum(), abs=1e-6)


@pytest.mark.parametrize(
    ("tol", "lower", "share"), [(1e-7, -np.inf, 3e-4), (1e-13, -np.inf, 1e-6), (1e-7, -0.01, 1e-6)]
)
def test_df_of_a_large_curved_ridge_is_as_exact_as_its_coefficients(tol, lower, share):
    X, y = make("binomial", 500, 90)
    options = {"loss": "binomial", "penalty": jp.Ridge(), "standardize": False, "tol": tol}
    path = jp.fit_path(X, y, lambdas=np.geomspace(30, 3e-4, 100), lower=lower, **options)
    for lam, coef, mean, df in zip(path.lambdas, path.coef, path.predict(X), path.df, strict=True):
        curvature, active = mean * (1 - mean) / len(y), X[:, coef > lower]
        active = active - curvature @ active / curvature.sum()
        spectrum = np.linalg.eigvalsh(active.T * curvature @ active)
        assert df == pytest.approx((spectrum / (spectrum + lam)).sum(), rel=share)


@pytest.mark.parametrize(("function", "most"), [(np.tanh, 33), (np.sign, 100), (np.log, 100)])
@pytest.mark.parametrize("count", [1, 5, 10, 100])
def test_only_a_smooth_function_is_sampled_sparingly(function, most, count):
    points, asked = np.linspace(-2, 3, count), []

    def values_at(positions):
        asked.extend(positions)
        return function(points[positions])

    with np.errstate(invalid="ignore"):  # the logarithm is NaN in part
        got = sample_smooth(values_at, points, 1e-4)
        np.testing.assert_allclose(got, function(points), rtol=0, atol=1e-4)
    assert len(set(asked)) == len(asked) <= most


def test_a_coefficient_at_a_bound_counts_for_nothing():
    path, want = divergence(*make(n=12, p=6), upper=0.05, lambdas=[0.02])
    close(path.df, want, 1e-3)
    assert path.df[0] < np.count_nonzero(path.coef)


@pytest.mark.parametrize("penalty", [jp.Lasso(), jp.ElasticNet(0.5), jp.GroupLasso(), jp.Ridge()])
def test_a_softmax_counts_what_it_can_tell_apart(penalty):
    X, _ = make(p=3)
    y, options = np.arange(60) % 3, {"loss": "multinomial", "penalty": penalty, "lambdas": [0.0]}
    close(jp.fit_path(X, y, **options).df, [6], 1e-4)


@pytest.mark.parametrize("penalty", [jp.Lasso(), jp.ElasticNet(0.5), jp.GroupLasso(), jp.Ridge()])
def test_a_column_that_others_span_counts_for_nothing(penalty):
    X, y = make(p=3)
    path = jp.fit_path(np.c_[X, X[:, 0] - X[:, 1]], y, penalty=penalty, lambdas=[0.0])
    close(path.df, [3], 1e-4)


def test_the_estimate_between_exact_points():
    X, y = make(n=40, p=2600)
    path = jp.fit_path(X, y, penalty=jp.ElasticNet(0.6))
    want = []
    for lam, coef in zip(path.lambdas, path.coef, strict=True):
        values = np.linalg.svd(scaled(X)[:, coef != 0], compute_uv=False) ** 2 / 40
        want.append(np.sum(values / (values + 0.4 * lam)))
    np.testing.assert_allclose(path.df, want, rtol=0.03, atol=1)
    assert path.df[-1] == pytest.approx(want[-1])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "penalty", [penalties(60)["groups"], jp.GroupLasso(np.arange(60) // 5)], ids=["free", "even"]
)
def test_traced_df_of_wide_groups(penalty):
    X, y = make(n=12, p=60)
    options = {"penalty": penalty, "lambdas": [0.2, 0.03], "tol": 1e-13}
    traced = jax.jit(lambda y: jp.fit_path(X, y, solver=jp.ProximalGradient(), **options).df)(y)
    close(traced, jp.fit_path(X, y, **options).df, 1e-4)


@pytest.mark.parametrize(("grouped", "count"), [(False, 20), (False, 2), (True, 2)])
def test_df_of_some_hundreds_of_columns(grouped, count):
    n, p, size = 300, 220, 4
    X, y = make("poisson", n, p)
    labels = np.random.default_rng(0).permutation(p) // size
    penalty = jp.GroupLasso(labels) if grouped else jp.Ridge()
    lambdas = np.geomspace(1e-2, 1e-3, count)
    path = jp.fit_path(X, y, loss="poisson", penalty=penalty, lambdas=lambdas)
    b, weights = path.coef[-1] * X.std(axis=0), path.predict(X)[-1]
    used = b != 0
    assert used.sum() > 200
    Z = (scaled(X) - np.average(scaled(X), axis=0, weights=weights))[:, used]
    hessian, bend = (Z.T * weights) @ Z / n, np.eye(used.sum())
    if grouped:
        b, same = b[used], labels[used, None] == labels[used]
        norms = np.sqrt(same @ b**2)
        bend = size**0.5 * (bend - same * np.outer(b / norms, b / norms)) / norms
    close(path.df[-1], np.linalg.solve(hessian + lambdas[-1] * bend, hessian).trace(), 1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("grouped", [False, True])
def test_traced_df_has_the_anchors_of_the_host(grouped):
    """On a grid that starts with few non-zeros, and on one that starts with many."""
    X, y = make(n=500, p=1000)
    penalty = jp.GroupLasso(np.arange(1000) // 4) if grouped else jp.ElasticNet(0.05)
    fit = jax.jit(lambda lambdas: jp.fit_path(X, y, penalty=penalty, lambdas=lambdas, tol=1e-11).df)
    top = jp.fit_path(X, y, penalty=penalty, n_lambdas=1).lambdas[0]
    for first in (0.9, 0.003):
        lambdas = top * np.geomspace(first, 0.001, 30)
        host = jp.fit_path(X, y, penalty=penalty, lambdas=lambdas, tol=1e-11)
        np.testing.assert_allclose(fit(lambdas), host.df, rtol=1e-3)


def ridge_trace(X, curvature, lam):
    """For a Hessian whose rows have the blocks `curvature`, with an intercept for each class."""
    design, m = np.c_[np.ones(len(X)), X], curvature.shape[1]
    hessian = np.block([[design.T * w @ design for w in row] for row in curvature.T]) / len(X)
    bend = np.diag(np.tile(lam * (np.arange(design.shape[1]) > 0), m))
    return np.trace(np.linalg.pinv(hessian + bend, hermitian=True) @ hessian) - max(m - 1, 1)


@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_a_large_ridge_is_probed_to_a_few_per_cent(family, calls):
    rng, (n, p) = np.random.default_rng(0), (600, 500) if family == "binomial" else (500, 220)
    X = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) * (rng.random((n, p)) < 0.05)
    y = (X[:, :100] @ rng.normal(size=(100, 2 if family == "binomial" else 4))).argmax(axis=1)
    options = {"loss": family, "penalty": jp.Ridge(), "standardize": False}
    probes, factored = calls(probed_trace, "_probe"), calls(freedom, "hat_traces")
    path = jp.fit_path(sparse.csc_array(X), y, lambdas=np.geomspace(1, 1e-5, 96), **options)
    assert (len(probes), len(factored)) == (6, 0)
    for at in range(0, 96, 19):
        mean = path.predict(X)[at].reshape(n, -1, 1)
        want = ridge_trace(X, mean * np.eye(mean.shape[1]) - mean * mean.mT, path.lambdas[at])
        assert path.df[at] == pytest.approx(want, rel=0.03, abs=1.5)


def test_probes_leave_a_lambda_of_zero_or_a_failed_solve_to_a_factorisation(calls, monkeypatch):
    X, y = make("poisson", 900, 400)
    X = sparse.csc_array(X * (np.random.default_rng(0).random(X.shape) < 0.05))
    X = sparse.hstack([X, X[:, :50]])
    options, lambdas = {"loss": "poisson", "penalty": jp.Ridge()}, np.geomspace(10, 1e-3, 80)
    close(jp.fit_path(X, y, lambdas=np.r_[lambdas, 0], **options).df[-1], 400, 1e-3)
    monkeypatch.setattr(probed_trace, "conjugate_gradients", lambda *given: (None, np.False_))
    probes = calls(freedom, "probed_traces")
    path, alone = (jp.fit_path(X, y, lambdas=each, **options) for each in (lambdas, lambdas[-1:]))
    assert probes
    close(path.df[-1], alone.df[0], 1e-3)
