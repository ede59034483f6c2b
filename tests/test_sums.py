"""Sums and multiples of penalties, sorted and overlapping norms, against CVXPY."""

import io

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import close, convex_fit, make, scaled
from scipy import sparse

import jaxpath as jp
from jaxpath._problem import shares

P = 8
X, y = make(n=30, p=P)
PAIRS, HALVES, FALLING = np.arange(P) // 2, np.arange(P) // 4, np.linspace(2, 0, P)
SETS, WEIGHTS = [[0, 1, 2], [2, 3, 4], [4, 5, 6, 7], [0, 7]], np.arange(30) % 3


class Largest(jp.Penalty):
    """Any prox will do; this one has no dual."""

    def value(self, beta):
        return jnp.linalg.norm(beta)

    def prox(self, beta, strength):
        return beta * jnp.maximum(1 - strength / (jnp.linalg.norm(beta) + 1e-30), 0)


def groups(labels, b, q=2):
    return sum(cp.norm(b[labels == g], q) * (labels == g).sum() ** 0.5 for g in set(labels))


def squares(b):
    return cp.sum_squares(b) / 2


CASES = {
    "net": (
        2 * jp.Lasso() + np.float64(0.5) * jp.Ridge(),
        lambda b: 2 * cp.norm1(b) + squares(b) / 2,
    ),
    "sparse group net": (
        sum([jp.GroupLasso(PAIRS), 0.3 * jp.Lasso(), jp.Ridge() * 2]),
        lambda b: groups(PAIRS, b) + 0.3 * cp.norm1(b) + 2 * squares(b),
    ),
    "nested": (
        jp.GroupLasso(HALVES) + jp.GroupLasso(PAIRS, norm=np.inf),
        lambda b: groups(HALVES, b) + groups(PAIRS, b, "inf"),
    ),
    "crossed": (
        jp.GroupLasso(HALVES) + jp.GroupLasso(np.arange(P) % 2),
        lambda b: groups(HALVES, b) + groups(np.arange(P) % 2, b),
    ),
    "sparse fused": (
        jp.GeneralizedLasso(jp.chain(P)) + 0.3 * jp.Lasso(),
        lambda b: cp.norm1(cp.diff(b)) + 0.3 * cp.norm1(b),
    ),
    "fused ridge": (
        jp.GeneralizedLasso(jp.chain(P)) + jp.Ridge(),
        lambda b: cp.norm1(cp.diff(b)) + squares(b),
    ),
    "ridge on a star": (
        jp.GeneralizedLasso(jp.graph([(0, j) for j in range(1, P)], P)) + jp.Ridge(),
        lambda b: cp.norm1(b[1:] - b[0]) + squares(b),
    ),
    "sorted and grouped": (
        jp.SortedL1(FALLING) + jp.GroupLasso(PAIRS),
        lambda b: cp.dotsort(cp.abs(b), FALLING) + groups(PAIRS, b),
    ),
    "norms, one group free": (
        jp.GroupLasso(PAIRS, [0, 1, 2, 1], norm=[2, 1, 2, np.inf]),
        lambda b: cp.norm1(b[2:4]) + 2 * cp.norm(b[4:6]) + cp.norm_inf(b[6:]),
    ),
    "sorted": (jp.SortedL1(FALLING), lambda b: cp.dotsort(cp.abs(b), FALLING)),
}


def agrees(path, best):
    assert (path.objective - best <= path.gap + 1e-9).all()
    close(path.objective, best, 2e-7)


@pytest.mark.parametrize("name", CASES)
def test_paths_start_at_the_null_fit_and_have_true_gaps(name):
    (penalty, size), options = CASES[name], {"weights": WEIGHTS}
    path = jp.fit_path(sparse.csc_array(X), y, penalty=penalty, n_lambdas=4, **options)
    best = [convex_fit(X, y, "gaussian", lam, size, **options)[2] for lam in path.lambdas]
    agrees(path, best)
    rough = jp.fit_path(X, y, penalty=penalty, lambdas=path.lambdas, tol=1e-2, **options)
    assert (rough.objective - best <= rough.gap + 1e-9).all()
    if "ridge" not in name:
        penalised = slice(2 * ("free" in name), None)
        assert not path.coef[0, penalised].any()
        below = jp.fit_path(X, y, penalty=penalty, lambdas=0.99 * path.lambdas[0], **options)
        assert below.coef[0, penalised].any()
    b = cp.Constant(X[0])
    assert float(penalty(X[0])) == pytest.approx(size(b).value)


@pytest.mark.parametrize("bounds", [{"lower": 0}, {"lower": -0.1, "upper": 0.2}])
def test_groups_within_bounds(bounds):
    counts, penalty = make("poisson", 30, P)[1], jp.GroupLasso(PAIRS, [0, 1, 1, 1])
    path = jp.fit_path(X, counts, loss="poisson", penalty=penalty, n_lambdas=4, **bounds)

    def size(b):
        return groups(PAIRS[2:], b[2:]) / 2**0.5

    agrees(path, [convex_fit(X, counts, "poisson", lam, size, **bounds)[2] for lam in path.lambdas])
    assert path.coef.min() >= bounds["lower"]


def test_a_search_that_stops_early_still_gives_the_zeros_of_each_part():
    penalty, size = CASES["sorted and grouped"]
    for lam in (0.12, 0.06):
        want = abs(convex_fit(X, y, "gaussian", lam, size)[0]) > 1e-6
        assert 0 < want.sum() < P
        assert ((jp.fit_path(X, y, penalty=penalty, lambdas=lam).coef[0] != 0) == want).all()


def test_a_strong_ridge_does_not_slow_the_search(calls):
    rows, target = make(n=80, p=60)
    penalty, searches = jp.GeneralizedLasso(jp.chain(60)) + jp.Ridge(), calls(shares, "_accelerate")
    path = jp.fit_path(rows, target, penalty=penalty, lambdas=[1000.0], tol=1e-10)
    level = scaled(rows).sum(axis=1)  # all coefficients are fused, so this is a ridge of one
    want = level @ target / (level @ level + 80 * 1000 * 60)
    close(path.coef[0] * rows.std(axis=0), np.full(60, want), 1e-4)
    assert len(searches) < 100


@pytest.mark.parametrize("start", [0, 1])
def test_a_free_column_beside_an_operator_is_fitted_by_the_kkt_test(start):
    factors, D = np.r_[0, np.ones(P - 1)], np.diff(np.eye(P)[start:], axis=0)
    penalty = jp.ElasticNet(0.5, factors=factors) + jp.GeneralizedLasso(D)
    path = jp.fit_path(X, y, penalty=penalty, lambdas=[0.1, 0.02])

    def size(b):
        return (cp.norm1(b[1:]) + squares(b[1:])) / 2 + cp.norm1(D @ b)

    close(path.objective, [convex_fit(X, y, "gaussian", lam, size)[2] for lam in path.lambdas])
    assert np.isnan(path.gap).all()


def test_parts_of_your_own():
    penalty = jp.Lasso() + Largest() + (lambda b: (b**4).sum())
    path = jp.fit_path(X, y, penalty=penalty, lambdas=[0.1])
    size = lambda b: cp.norm1(b) + cp.norm(b) + cp.sum(b**4)  # noqa: E731
    close(path.objective, [convex_fit(X, y, "gaussian", 0.1, size)[2]])


def test_a_sorted_norm_on_a_working_set():
    X, y = make(n=25, p=120)
    path = jp.fit_path(X, y, penalty=jp.SortedL1(), n_lambdas=20, lambda_min_ratio=0.1)
    weights = jp.SortedL1().weights_by_rank(120)
    assert weights[0] == pytest.approx(3.3415, abs=1e-4)  # the normal quantile of 1 - 0.1 / 240
    size = lambda b: cp.dotsort(cp.abs(b), weights)  # noqa: E731
    agrees(path[-1], [convex_fit(X, y, "gaussian", path.lambdas[-1], size)[2]])
    sizes = abs(path.coef[-1] * X.std(axis=0)).round(9)
    assert path.df[-1] == len(set(sizes) - {0})


def test_overlapping_groups_by_name():
    frame, copies = pd.DataFrame(X).add_prefix("x"), np.concatenate(SETS)
    penalty = jp.OverlappingGroupLasso([[f"x{j}" for j in members] for members in SETS])
    path = jp.fit_path(frame, y, penalty=penalty, n_lambdas=5, lambda_min_ratio=0.1, tol=1e-12)
    labels = np.arange(4).repeat([3, 3, 4, 2])
    size = lambda b: groups(labels, b)  # noqa: E731
    agrees(path, [convex_fit(X[:, copies], y, "gaussian", lam, size)[2] for lam in path.lambdas])
    chosen = set(np.flatnonzero(path.coef[1]))
    assert chosen == {j for members in SETS if chosen >= set(members) for j in members} != set()
    value = jp.OverlappingGroupLasso(SETS)(path.coef[-1] * X.std(axis=0))
    assert value == pytest.approx(path.penalty_value[-1], rel=1e-5)
    with pytest.warns(UserWarning, match="columns at 5, 6 are in no set"):
        jp.fit_path(X, y, penalty=jp.OverlappingGroupLasso(SETS[:2] + SETS[3:]), lambdas=[0.1])


@pytest.mark.usefixtures("x64")
def test_the_slope_in_a_multiple_and_the_degrees_of_freedom():
    def fit(c, y=y):
        penalty = jp.GroupLasso(HALVES) + c * jp.GroupLasso(PAIRS) + jp.Ridge()
        return jp.fit_path(X, y, penalty=penalty, lambdas=[0.08], tol=1e-13, throw=False)

    slope = jax.jit(jax.jacfwd(lambda c: fit(c).coef))(1.0)
    close(slope, (fit(1 + 1e-4).coef - fit(1 - 1e-4).coef) / 2e-4, 1e-4)
    moved = [fit(1.0, y + 1e-5 * unit).predict(X)[0] @ unit for unit in np.eye(30)]
    divergence = (np.array(moved) - fit(1.0).predict(X)[0]).sum() / 1e-5
    assert fit(1.0).df[0] + 1 == pytest.approx(divergence, rel=1e-3)


def test_the_freedom_of_the_group_net():
    penalty = jp.GroupLasso(PAIRS) + jp.Ridge()
    apart = penalty + 0 * jp.GroupLasso(HALVES)
    close(*(jp.fit_path(X, y, penalty=p, lambdas=[0.1], tol=1e-13).df for p in (penalty, apart)))


@pytest.mark.parametrize("penalty", [jp.SortedL1(), jp.OverlappingGroupLasso(SETS)])
def test_traced(penalty):
    def fit(X):
        return jp.fit_path(X, y, penalty=penalty, lambdas=[0.2, 0.05], throw=False).coef

    close(jax.jit(fit)(X), fit(X), 2e-2)


def test_candidates_are_saved():
    penalties = [CASES[name][0] for name in ("nested", "norms, one group free", "sorted")]
    penalties.append(2 * jp.OverlappingGroupLasso(SETS))
    file = io.BytesIO()
    jp.cross_validate(X, y, penalty=penalties, folds=2, lambdas=[0.2]).save(file)
    file.seek(0)
    for curve, penalty in zip(jp.load(file).candidates, penalties, strict=True):
        assert curve.penalty(X[0]) == penalty(X[0])


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (lambda: -1 * jp.Lasso(), "multiple of Lasso must be one finite number that is not neg"),
        (lambda: jp.MCP() + jp.Ridge(), "MCP is not convex"),
        (lambda: jp.SortedL1(np.r_[FALLING[:3], 9, FALLING[4:]]), "must not rise.*position 3"),
        (lambda: jp.SortedL1([1, 1]), "one entry for each of the 8 coefficients"),
        (lambda: jp.OverlappingGroupLasso([range(P), [P]]), "Set 1 has the position 8"),
        (lambda: jp.OverlappingGroupLasso([range(P), ["age"]]), "Set 1 has columns that X lacks"),
        (lambda: jp.OverlappingGroupLasso([0, 1]), "Set 0 must list positions"),
        (lambda: jp.OverlappingGroupLasso(SETS) + jp.Ridge(), "cannot be added"),
        (lambda: jp.GroupLasso(PAIRS, norm=[1, 2]), "one entry for each of 4 groups"),
    ],
)
def test_bad_input(penalty, message):
    with pytest.raises(ValueError, match=message):
        jp.fit_path(X, y, penalty=penalty())
