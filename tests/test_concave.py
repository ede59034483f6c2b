"""The bridge, MCP and SCAD."""

import numpy as np
import pytest
from reference import PLAIN, TIGHT, close, make, scaled

import jaxpath as jp
from jaxpath._runtime.compiling import loop_kernel
from jaxpath._solvers.coordinate import driver, forms, sweeps


def mcp(size, lam, gamma=3):
    return np.where(size < gamma * lam, lam * size - size**2 / (2 * gamma), gamma * lam**2 / 2)


def scad(size, lam, gamma=3.7):
    middle = (2 * gamma * lam * size - size**2 - lam**2) / (2 * (gamma - 1))
    return np.where(
        size < lam, lam * size, np.where(size < gamma * lam, middle, lam**2 * (gamma + 1) / 2)
    )


def bridge(power):
    return lambda size, lam: lam * (size != 0) * size**power


PENALTIES = {
    "mcp": (jp.MCP(), mcp),
    "scad": (jp.SCAD(), scad),
    **{f"bridge {q}": (jp.Bridge(q), bridge(q)) for q in (0, 0.5, 0.9, 1, 1.2, 2)},
}


@pytest.mark.parametrize("name", PENALTIES)
def test_orthogonal_columns_against_a_global_search(name):
    penalty, cost = PENALTIES[name]
    rng = np.random.default_rng(0)
    curvature, z = (
        np.geomspace(0.05, 2, 60),
        rng.uniform(-3, 3, 60),
    )  # some not convex in one variable
    X, upper = np.diag(np.sqrt(60 * curvature)), rng.choice([0.7, 5], 60)
    path = jp.fit_path(
        X, X @ z, penalty=penalty, lambdas=[0.8, 0.3], upper=upper, tol=TIGHT, **PLAIN
    )
    b = np.arange(-30_000, 30_001)[:, None] / 1e4
    for k, lam in enumerate(path.lambdas):
        heights = np.where(b <= upper, curvature * (b - z) ** 2 / 2 + cost(abs(b), lam), np.inf)
        close(path.coef[k], b[heights.argmin(axis=0), 0], 1e-4)
        assert path.objective[k] == pytest.approx(heights.min(axis=0).sum())


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("shape", [(60, 8), (60, 300)])
@pytest.mark.parametrize("name", ["mcp", "scad", "bridge 0", "bridge 0.5", "bridge 1.2"])
def test_paths_are_stationary(name, shape, family):
    (penalty, cost), (X, y) = PENALTIES[name], make(family, *shape)
    # Beyond here the classes separate, and a bounded penalty has no minimiser.
    ratio = 0.6 if family == "binomial" and shape[1] > 60 else 0.1
    path = jp.fit_path(X, y, loss=family, penalty=penalty, n_lambdas=15, lambda_min_ratio=ratio)
    b, score = path.coef * X.std(axis=0), (y - path.predict(X)) @ scaled(X) / 60
    lam, size = path.lambdas[:, None], abs(b)
    with np.errstate(invalid="ignore"):
        slope = (cost(size * (1 + 1e-6), lam) - cost(size * (1 - 1e-6), lam)) / (2e-6 * b)
    assert abs(score - slope)[b != 0].max() < 1e-5
    if name in ("mcp", "scad"):
        assert np.all((abs(score) <= lam + 1e-6) | (b != 0))
    assert np.isnan(path.gap).all()
    assert path.deviance_ratio[0] < 2e-3
    assert path.df[0] == 0 or name == "bridge 1.2"
    assert b[1].any()


@pytest.mark.parametrize("name", ["mcp", "bridge 0", "bridge 0.5"])
def test_the_grid_starts_where_the_first_coefficient_leaves_zero(name):
    X, y = make()
    options = {"standardize": False, "n_lambdas": 2, "lambda_min_ratio": 0.9999}
    assert jp.fit_path(X / 9, y, penalty=PENALTIES[name][0], **options).df.tolist() == [0, 1]


def test_a_jump_that_overshoots_is_tried_again():
    X, y = make()
    path = jp.fit_path(X, y, loss="huber", penalty=jp.Bridge(0.5), lambdas=[0.09, 10])
    assert path.objective[0] < path.objective[1] - 0.05  # one coordinate alone gains that much


def test_without_a_gram_matrix(monkeypatch):
    X, y = make(n=60, p=300)
    want = jp.fit_path(X, y, penalty=jp.Bridge(1.5), lambdas=[1, 0.2])
    monkeypatch.setattr(forms, "MOST_FACTORED", 0)
    monkeypatch.setattr(forms, "_ALWAYS_GRAM", 0)
    close(jp.fit_path(X, y, penalty=jp.Bridge(1.5), lambdas=[1, 0.2]).coef, want.coef, 1e-4)


@pytest.mark.parametrize(
    ("penalty", "cause"),
    [(jp.Bridge(2.5), "power"), (jp.MCP(1), "above 1"), (jp.SCAD(2), "above 2")],
)
def test_bad_parameters_are_named(penalty, cause):
    with pytest.raises(ValueError, match=cause):
        jp.fit_path(*make(), penalty=penalty)


def chained(n, p, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    return X, X[:, :5].sum(axis=1) + rng.normal(size=n)


def test_few_steps_do_where_the_concave_part_is_narrow(monkeypatch):
    """On the route of accelerators, which leaves more to Newton's steps."""
    monkeypatch.setattr(sweeps, "favours_small_steps", lambda _: False)
    monkeypatch.setattr(sweeps, "_sweep_rows", loop_kernel(sweeps._sweep_rows.__wrapped__))
    options = {"lambda_min_ratio": 1e-5, "solver": jp.CoordinateDescent(max_iter=10)}
    for seed in range(4):
        X, y = chained(300, 120, seed)
        assert jp.fit_path(X, y, penalty=jp.MCP(), n_lambdas=40, **options).converged.all()


def test_few_lambdas_are_solved_in_vain_on_wide_data(monkeypatch):
    solved, solve = [], driver.solve_least_squares

    def counted(task, *others, **options):
        solved.append(task.wanted.sum())
        return solve(task, *others, **options)

    monkeypatch.setattr(driver, "solve_least_squares", counted)
    path = jp.fit_path(*chained(120, 2000, 0), penalty=jp.SCAD())
    assert path.converged.all()
    assert sum(solved) < 3 * len(path.lambdas)
