"""Exact paths with penalties on groups."""

import cvxpy as cp
import numpy as np
import pytest
from reference import FAMILIES, TIGHT, close, convex_fit, make, null_excess, scaled
from sklearn.linear_model import MultiTaskLasso

import jaxpath as jp
from jaxpath._solvers.coordinate import forms


def group_norms(groups, factors, q=2):
    blocks = [np.flatnonzero(groups == g) for g in np.unique(groups)]
    return lambda b: sum(v * cp.norm(b[i], q) for v, i in zip(factors, blocks, strict=True))


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.sample(7)
def test_uneven_scattered_groups_against_cvxpy(seed):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % 3]
    X, y = make(family, *[(60, 8), (25, 90)][seed % 2 and seed // 6 != 3], seed)
    p = X.shape[1]
    groups = rng.permutation(np.r_[0, 0, 1, rng.integers(1, p // 3 + 2, p - 3)])
    X[:, np.flatnonzero(groups == 0)[0]] = X[:, np.flatnonzero(groups == 0)[1]]  # rank-deficient
    sizes = np.unique(groups, return_counts=True)[1]
    factors = np.sqrt(sizes) * rng.uniform(0.5, 2, len(sizes))
    factors[np.argmin(sizes)] *= rng.random() < 0.6
    kind = [2, "sparse", np.inf, 1.5, 1][seed // 6]
    if kind == "sparse":
        penalty = jp.SparseGroupLasso(groups, 0.4, factors)
        first, second = (
            group_norms(groups, factors / np.sqrt(sizes), 1),
            group_norms(groups, factors),
        )
        expression = lambda b: 0.4 * first(b) + 0.6 * second(b)  # noqa: E731
    else:
        penalty, expression = (
            jp.GroupLasso(groups, factors, kind),
            group_norms(groups, factors, kind),
        )
    data = {"weights": rng.integers(1, 4, len(y)) * 1.0, "offset": rng.normal(size=len(y)) / 3}
    options = {"loss": family, "penalty": penalty, **data}
    exact = jp.fit_path(X, y, n_lambdas=8, lambda_min_ratio=0.05, tol=TIGHT, **options)
    rough = jp.fit_path(X, y, lambdas=exact.lambdas * 0.999, tol=0.02, **options)
    penalised = factors[np.unique(groups, return_inverse=True)[1]] > 0
    assert not exact.coef[0, penalised].any()
    best = convex_fit(X, y, family, exact.lambdas[5], expression, **data)[2]
    assert exact.objective[5] == pytest.approx(best, abs=2e-7)
    near = jp.fit_path(X, y, lambdas=rough.lambdas, tol=TIGHT, **options)
    assert near.coef[0, penalised].any()
    assert np.all(rough.objective - near.objective <= rough.gap + 1e-13)


@pytest.mark.parametrize("factored", [True, False])
@pytest.mark.parametrize(("family", "shared"), [("gaussian", 0.6), ("binomial", 0.3)])
@pytest.mark.sample(2)
def test_a_wide_path_meets_the_optimality_conditions(family, shared, factored, monkeypatch):
    if not factored:  # as for working sets too large to factor
        monkeypatch.setattr(forms, "MOST_FACTORED", 0)
    X, y = make(family, 60, 1000, shared=shared)
    path = jp.fit_path(
        X, y, loss=family, penalty=jp.GroupLasso(np.arange(1000) // 10), n_lambdas=20
    )
    score = ((y - path.predict(X)) @ scaled(X) / 60).reshape(20, 100, 10)
    ratio = np.linalg.norm(score, axis=2) / np.sqrt(10) / path.lambdas[:, None]
    active = path.coef.reshape(20, 100, 10).any(axis=2)
    np.testing.assert_allclose(ratio[active], 1, atol=5e-3)
    assert ratio.max() < 1.005
    assert path.gap.max() <= 1e-7 * null_excess(family, y)


def test_several_responses_against_scikit_learn():
    X, y = make(n=25, p=90)
    Y = np.c_[y, X[:, 5] - y, X[:, 7]]
    path = jp.fit_path(X, Y, penalty=jp.GroupLasso(), lambdas=[0.2], tol=TIGHT)
    want = MultiTaskLasso(alpha=0.2, tol=1e-13, max_iter=10**5).fit(scaled(X), Y)
    close(path.predict(X, at=0.2), want.predict(scaled(X)), 1e-5)
    assert path.intercept.shape == (1, 3)


def test_groups_and_factors_by_name():
    X, y = make()
    names = np.array(list("bbaaccca"))
    named = jp.fit_path(X, y, penalty=jp.GroupLasso(names, {"c": np.inf}), tol=TIGHT)
    kept = jp.fit_path(X[:, names != "c"], y, penalty=jp.GroupLasso([1, 1, 0, 0, 0]), tol=TIGHT)
    close(named.coef[:, names != "c"], kept.coef, 1e-5)
    assert not named.coef[:, names == "c"].any()


def test_value_is_the_weighted_sum_of_norms():
    beta = np.array([3.0, -1, 4])
    assert jp.GroupLasso([0, 1, 0])(beta) == pytest.approx(5 * 2**0.5 + 1)
    assert jp.SparseGroupLasso([0, 1, 0], 0.5)(beta) == pytest.approx((5 * 2**0.5 + 1 + 8) / 2)


@pytest.mark.parametrize(
    ("penalty", "options", "cause"),
    [
        (lambda: jp.GroupLasso([0, 1]), {}, "8 columns, but has 2"),
        (lambda: jp.GroupLasso([0, np.nan] * 4), {}, "missing"),
        (lambda: jp.GroupLasso([0, 1] * 4, [1, 2, 3]), {}, "2 groups"),
        (lambda: jp.GroupLasso([0, 1] * 4, {"a": 1}), {}, "do not exist"),
        (lambda: jp.GroupLasso(norm=0.5), {}, "norm"),
        (lambda: jp.SparseGroupLasso([0, 1] * 4, 2), {}, "l1_ratio"),
        (lambda: jp.GroupLasso([0, 1] * 4), {"lower": 0, "solver": jp.Stagewise()}, "bounds"),
    ],
)
def test_bad_groups_are_named(penalty, options, cause):
    with pytest.raises(ValueError, match=cause):
        jp.fit_path(*make(), penalty=penalty(), **options)


@pytest.mark.parametrize(
    ("shared", "unit", "options"),
    [
        (0.0, 1.0, {}),
        (0.9, 1.0, {"weights": np.arange(30) % 3}),
        (0.3, 1e-60, {"standardize": False}),
        (0.3, 1e60, {"standardize": False, "intercept": False}),
    ],
)
def test_gaps_of_a_wide_group_lasso_in_single_precision_are_bounds(shared, unit, options):
    X, y = make(n=30, p=240, seed=4, shared=shared)
    options = options | {"penalty": jp.GroupLasso(np.arange(240) // 8)}
    path = jp.fit_path(X * unit, y / unit, **options)
    best = jp.fit_path(X * unit, y / unit, lambdas=path.lambdas, tol=1e-13, **options)
    assert path.converged.all()
    assert not path.coef[0].any()
    assert (path.kkt > 1e3 * best.kkt).any()  # the quicker way was taken
    residual = y / unit - path.predict(X * unit)
    loss = np.average(residual**2, axis=1, weights=options.get("weights")) / 2
    close(path.objective, loss + path.lambdas * path.penalty_value, 1e-12)
    assert (path.objective - best.objective <= path.gap + 1e-13 * path.objective[0]).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("seed", range(3))
def test_more_nearly_equal_groups_than_rows(family, seed):
    """Newton's method on the lengths diverges here, and must hand over."""
    X, y = make(family, 24, 120, seed, shared=0.995)
    path = jp.fit_path(X, y, loss=family, penalty=jp.GroupLasso(np.arange(120) // 2))
    assert path.converged.all()

    def penalty(b):
        return 2**0.5 * cp.sum(cp.norm(cp.reshape(b, (60, 2), "C"), axis=1))

    best = convex_fit(X, y, family, path.lambdas[50], penalty)[2]
    assert abs(path.objective[50] - best) <= path.gap[50] + 1e-8
