"""Stagewise and Frank-Wolfe paths, against plain loops and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PLAIN, close, convex_fit, make, mean_of, row_losses, scaled, solve
from scipy import sparse

import jaxpath as jp

X, Y = make()
Z, U = scaled(X), scaled(Y)
N, P = X.shape
FACTORS = np.array([1, 1, 2, 1, 0, 0, 0.5, np.inf])


def plain_steps(X, y, atom, step, n_steps, shrinkage=1.0):
    path = [np.zeros(X.shape[1:] + y.shape[1:])]
    for _ in range(n_steps):
        path.append(shrinkage * path[-1] + step * atom(X.T @ (y - X @ path[-1])))
    return np.array(path)


def vertex(score):
    return np.sign(score) * (abs(score) == abs(score).max())


def losses(path, X, y):
    return ((y - path.coef @ X.T) ** 2).mean(axis=1) / 2


def least_loss(X, y, norm):
    b = cp.Variable(X.shape[1])
    return solve(cp.sum_squares(y - X @ b) / (2 * len(y)), [cp.norm1(b) <= norm])


def fit(solver, **options):
    return jp.fit_path(Z, U, solver=solver, **PLAIN, **options)


@pytest.mark.parametrize("shrinkage", [1.0, 0.995])
def test_steps_and_their_report_are_a_plain_loops(shrinkage):
    path = fit(jp.Stagewise(0.007, 100, shrinkage))
    want = plain_steps(Z, U, vertex, 0.007, 100, shrinkage)
    close(path.coef, want, 1e-12)
    scores = (U - want @ Z.T) @ Z / N
    close(path.lambdas, abs(scores).max(axis=1), 1e-12)
    close(path.penalty_value, abs(want).sum(axis=1), 1e-12)
    bound = path.lambdas * path.penalty_value - (scores * want).sum(axis=1)
    close(path.details["suboptimality"], bound, 1e-9)
    close(path.gap, bound, 1e-9)


def test_steps_on_small_and_large_groups():
    X, y = (scaled(a) for a in make(p=600))
    groups = np.minimum(np.arange(600) // 4, 120)  # few columns are gathered, and many are not
    weights = np.r_[np.ones(120), 3.0]

    def atom(score):
        norms = np.sqrt(np.bincount(groups, score**2))
        best = np.argmax(norms / weights)
        return score * (groups == best) / (norms[best] * weights[best])

    penalty = jp.GroupLasso(groups, factors=weights)
    path = jp.fit_path(X, y, penalty=penalty, solver=jp.Stagewise(0.01, 70), **PLAIN)
    close(path.coef, plain_steps(X, y, atom, 0.01, 70), 1e-10)
    assert path.coef[:, :480].any()
    assert path.coef[:, 480:].any()


def test_thinning_keeps_the_last_step_and_compiles_nothing(compilations):
    whole = fit(jp.Stagewise(5e-4, 1203))  # more than one chunk
    compilations.clear()
    thin = fit(jp.Stagewise(5e-4, 1203, keep_every=100))
    fit(jp.Stagewise(0.01, 7, 0.9))
    assert not compilations
    assert thin.details["step"].tolist() == [*range(0, 1203, 100), 1203]
    close(thin.coef, whole.coef[thin.details["step"]], 1e-12)


def test_what_is_unpenalised_stays_optimal_and_the_gap_is_honest():
    family = "binomial"
    X, y = make(family)
    rng = np.random.default_rng(1)
    given = {"weights": rng.uniform(0.5, 2, N), "offset": rng.normal(size=N) / 4}
    solver, penalty = jp.Stagewise(0.05, 20), jp.Lasso(factors=FACTORS)
    path = jp.fit_path(X, y, loss=family, penalty=penalty, solver=solver, **given)
    eta = path.coef @ X.T + path.intercept[:, None] + given["offset"]
    residual = given["weights"] * (y - mean_of(family, eta))
    assert abs(residual @ np.c_[np.ones(N), X[:, 4:6]]).max() < 1e-10
    assert not path.coef[:, -1].any()
    for k in (8, 20):
        l1 = lambda b: FACTORS[:-1] @ cp.abs(b)  # noqa: E731
        best = convex_fit(X[:, :-1], y, family, path.lambdas[k], l1, **given)[2]
        loss = np.average(row_losses(family, y, eta[k]), weights=given["weights"])
        excess = loss + path.lambdas[k] * path.penalty_value[k] - best
        assert -1e-9 < excess <= path.gap[k] + 1e-9
    close(path.gap, path.details["suboptimality"], 1e-9)


def test_many_sparse_columns_are_stored_compactly():
    rng, p = np.random.default_rng(0), 100_000
    columns = np.sort(rng.choice(p, P, replace=False))
    wide = sparse.csc_array((Z.ravel(), (np.repeat(np.arange(N), P), np.tile(columns, N))), (N, p))
    path = jp.fit_path(wide, U, solver=jp.Stagewise(0.02, 30), **PLAIN)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(path)) < 2000
    want = plain_steps(Z, U, vertex, 0.02, 30)
    close(path.sparse_coef()[:, columns].toarray(), want, 1e-12)


def test_a_dual_norm_is_enough_even_for_any_objective():
    class Largest(jp.Penalty):
        def value(self, beta):
            return abs(beta).max()

        def dual_norm(self, gradient):
            return abs(gradient).sum()

    solver, want = jp.Stagewise(0.004, 30), plain_steps(Z, U, np.sign, 0.004, 30)
    objective = lambda b: jnp.mean((U - Z @ b) ** 2) / 2  # noqa: E731
    path = jp.follow_path(objective, np.ones(P), penalty=Largest(), solver=solver)
    close(path.coef, want, 1e-12)
    assert np.isnan(path.gap).all()


def test_the_suboptimality_theorem():
    """f(step k) - f(best of norm t) <= L t^2 + L t step, at t = k step."""
    step, lipschitz = 0.05, abs(Z.T @ Z / N).max()
    path = fit(jp.Stagewise(step, 24))
    for k in (1, 2, 6, 12, 24):
        t = k * step
        excess = losses(path, Z, U)[k] - least_loss(Z, U, t)
        assert -1e-9 < excess <= lipschitz * t * (t + step)
        # The bound that the path reports is far tighter.
        assert excess <= path.gap[k] + path.lambdas[k] * (t - path.penalty_value[k]) + 1e-9


def test_shrinking_closes_the_gap_on_a_path_that_is_not_monotone():
    X = Z.copy()
    X[:, 2] = scaled(Z[:, 0] + Z[:, 1] + 0.7 * Z[:, 2])  # a decoy, which enters first
    y = Z[:, 0] + Z[:, 1] - 0.1 * X[:, 2]
    early, late = (convex_fit(X, y, "gaussian", lam, cp.norm1)[0][2] for lam in (0.3, 0.005))
    assert early > 0.4 > 0.01 > abs(late)

    def excess(*options):
        """The loss above the lasso's, when the norm first reaches 1.8."""
        path = jp.fit_path(X, y, solver=jp.Stagewise(*options), **PLAIN)
        point = path[int(np.flatnonzero(path.penalty_value >= 1.8)[0])]
        return losses(point, X, y)[0] - least_loss(X, y, point.penalty_value[0])

    coarse, fine = excess(1e-2, 220), excess(1e-3, 2200)
    assert fine > 0.7 * coarse > 0.01  # smaller steps do not help
    assert excess(5e-3, 1040, 1 - 5e-3 / 1.95) < fine / 10


def test_oscillation_is_noticed():
    with pytest.warns(jp.ConvergenceWarning, match=r"only oscillate from step \d of 60"):
        path = fit(jp.Stagewise(0.5, 60))
    assert len(path.lambdas) == 61
    close(path.coef[-1], path.coef[-3], 1e-12)


def test_defaults_suit_the_units_and_reach_a_good_fit():
    path, large = fit(jp.Stagewise()), jp.fit_path(Z / 64, U * 1024, solver=jp.Stagewise(), **PLAIN)
    close(large.coef, path.coef * 2**16, 1e-9)
    assert 100 < len(path.lambdas) < 2000
    assert path.deviance_ratio[-1] > 0.99 * (1 - np.linalg.lstsq(Z, U)[1][0] / N)


def test_where_a_path_ends():
    path = fit(jp.Stagewise(0.01, 100), lambdas=[0.3, 0.2])
    assert path.lambdas[-1] <= 0.2 < path.lambdas[:-1].min()
    assert path.at(0.25).coef.any()
    assert fit(jp.Stagewise(0.01, 100), max_active=1).df.max() == 1
    nothing = jp.fit_path(Z, 0 * U, solver=jp.Stagewise(), **PLAIN)
    assert nothing.lambdas.tolist() == [0]
    assert nothing.converged.all()


def test_frank_wolfe_solves_the_constrained_form_within_its_gap():
    norms = [0.0, 0.2, 0.6, 1.0, 3.0]
    path = fit(jp.FrankWolfe(norms, max_iter=3000))
    assert path.details["norm"].tolist() == norms
    assert (path.penalty_value <= np.array(norms) + 1e-12).all()
    excess = losses(path, Z, U) - [least_loss(Z, U, norm) for norm in norms]
    assert (excess <= path.gap + 1e-9).all()
    assert path.gap.max() < 1e-3
    assert (path.converged == (path.gap <= 1e-7 / 2)).all()
    assert path.converged[-1]


def test_frank_wolfe_with_another_loss_and_free_columns():
    X, y = make("binomial")
    solver = jp.FrankWolfe([0.5, 1.5], max_iter=1000)
    path = jp.fit_path(X, y, loss="binomial", penalty=jp.Lasso(factors=FACTORS), solver=solver)
    b, b0 = cp.Variable(P - 1), cp.Variable()
    eta = scaled(X)[:, :-1] @ b + b0
    loss = cp.sum(cp.logistic(eta) - cp.multiply(y, eta)) / N
    best = [solve(loss, [FACTORS[:-1] @ cp.abs(b) <= norm]) for norm in (0.5, 1.5)]
    excess = path.objective - path.lambdas * path.penalty_value - best
    assert (abs(excess) <= path.gap + 1e-8).all()
    assert path.gap.max() < 1e-3


def test_one_step_frank_wolfe_jumps_between_vertices():
    norms, want = np.linspace(0.2, 1, 5), [np.zeros(P)]
    for norm in norms:
        want.append(norm * vertex(Z.T @ (U - Z @ want[-1])))
    close(fit(jp.FrankWolfe(norms, one_step=True)).coef, want[1:], 1e-12)


def test_traced_in_single_precision(x64):
    def path_of(y, step):
        solver = jp.Stagewise(step, 25, keep_every=10)
        return jp.fit_path(jnp.float32(Z), y, solver=solver, throw=False)

    ys = jnp.float32(np.stack([U, np.where(np.arange(N) == 3, np.nan, U)]))
    traced = jax.jit(path_of).trace(ys[0], jnp.float32(0.03))
    path, spoilt = map(traced.lower().compile(), ys, jnp.float32([0.03, 0.03]))
    want = fit(jp.Stagewise(0.03, 25, keep_every=10))
    assert path.coef.dtype == path.gap.dtype == jnp.float32
    close(path.coef, want.coef, 1e-5)
    close(path.gap, want.gap, 1e-3)
    assert np.isnan(spoilt.coef).all()
    assert "callback" not in traced.lower(lowering_platforms=("cuda", "tpu")).as_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Stagewise(0), "step must be one number, positive"),
        (lambda: jp.Stagewise([0.1, 0.2]), "step must be one number"),
        (lambda: jp.Stagewise(0.1, 2.5), "n_steps must be a positive integer"),
        (lambda: jp.Stagewise(shrinkage=1.1), "shrinkage .* at most 1"),
        (lambda: jp.Stagewise(keep_every=0), "keep_every"),
        (lambda: jp.FrankWolfe([1, -1]), "norms must be finite .* position 1"),
        (lambda: jp.FrankWolfe([2, 1]), "norms must not fall"),
        (lambda: fit(jp.Stagewise(), penalty=jp.Ridge()), "needs a penalty that is a norm"),
        (lambda: fit(jp.FrankWolfe(), lower=0), "takes no bounds"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
