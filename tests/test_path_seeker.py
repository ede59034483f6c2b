"""Path seeking and gradient descent, against exact paths and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, make, mean_of, scaled
from scipy import sparse

import jaxpath as jp

X, y = make()
SEEKER = jp.PathSeeker()


class LogPenalty(jp.Penalty):
    """Known by its value alone, with a kink at zero."""

    def value(self, beta):
        return jnp.log1p(abs(beta)).sum()


def stationarity(b, score, slope):
    return np.where(b != 0, abs(score - slope * np.sign(b)), np.maximum(abs(score) - slope, 0))


def test_small_steps_follow_the_lasso_and_the_gap_is_true():
    path = jp.fit_path(X, y, solver=jp.PathSeeker(0.001, 6000, keep_every=100))
    exact = jp.fit_path(X, y, solver=jp.PredictorCorrector(), lambdas=path.lambdas).at(path.lambdas)
    close(path.coef * X.std(axis=0), exact.coef * X.std(axis=0), 0.01)
    assert (path.objective - exact.objective <= path.gap + 1e-12).all()
    assert (path.details["step"][:-1] % 100 == 0).all()
    assert path.deviance_ratio[-1] == pytest.approx(exact.deviance_ratio[-1], abs=1e-5)


def test_a_lower_power_is_sparser_and_every_step_descends():
    sizes, least = [], np.linalg.lstsq(scaled(X), y - y.mean())[1][0]
    for power in (0, 0.5, 1.75):
        path = jp.fit_path(X, y, penalty=jp.Bridge(power), solver=SEEKER)
        fit = path.deviance_ratio
        assert (np.diff(fit) > 0).all()
        assert fit[-1] == pytest.approx(1 - least / len(y) / y.var(), abs=1e-5)
        assert (np.count_nonzero(np.diff(path.coef, axis=0), axis=1) == 1).all()
        sizes.append(path.df[np.argmax(fit > 0.8 * fit[-1])])
    assert sizes[0] <= sizes[1] < sizes[2]


def test_mcp_points_are_nearly_stationary():
    path = jp.fit_path(X, y, penalty=jp.MCP(8.0), solver=jp.PathSeeker(0.001, 6000))
    b, score = path.coef * X.std(axis=0), (y - path.predict(X)) @ scaled(X) / len(y)
    slope = np.maximum(path.lambdas[:, None] - abs(b) / 8, 0)
    assert stationarity(b, score, slope).max() < 0.01 * path.lambdas[0]
    close(b[-1], np.linalg.lstsq(scaled(X), y)[0], 1e-3)


def test_a_penalty_known_by_its_value_alone():
    path = jp.fit_path(X, y, penalty=LogPenalty(), solver=jp.PathSeeker(0.001, 6000))
    b, score = path.coef * X.std(axis=0), (y - path.predict(X)) @ scaled(X) / len(y)
    kkt = stationarity(b, score, path.lambdas[:, None] / (1 + abs(b)))
    assert kkt.max() < 0.01 * path.lambdas[0]
    close(path.kkt, kkt.max(axis=1))


def test_a_penalty_that_does_not_grow_is_refused():
    with pytest.raises(ValueError, match="grows"):
        jp.fit_path(X, y, penalty=lambda b: jnp.sum(b) ** 2, solver=SEEKER)


@pytest.mark.parametrize("kind", [jp.PathSeeker, jp.GradientDescent])
def test_long_steps_descend_with_free_columns_optimal_on_sparse_input(kind):
    X, y = make("poisson")
    weights, offset = np.arange(len(y)) % 3, np.linspace(-0.3, 0.3, len(y))
    penalty = jp.Lasso(factors=[1, 0, 2, 1, 1, 1, 1, np.inf])
    options = {"loss": "poisson", "penalty": penalty, "weights": weights, "offset": offset}
    path = jp.fit_path(sparse.csc_array(X), y, solver=kind(50.0, 20), **options)
    residual = weights * (y - mean_of("poisson", path.predict(X, kind="link", offset=offset)))
    assert len(path.lambdas) == 21
    assert (np.diff(path.deviance_ratio) > 0).all()
    assert abs(residual @ np.c_[np.ones(len(y)), X[:, 1]]).max() < 1e-9
    assert not path.coef[:, -1].any()


def test_gradient_descent_has_its_closed_form():
    factors = np.linspace(1, 2, 8)
    path = jp.fit_path(
        X, y, penalty=jp.Ridge(factors=factors), solver=jp.GradientDescent(0.1, 40, keep_every=10)
    )
    Z = scaled(X)
    best = np.linalg.lstsq(Z, y - y.mean())[0]
    shrink = np.eye(8) - 0.1 * Z.T @ Z / len(y) / factors[:, None]
    want = [best - np.linalg.matrix_power(shrink, k) @ best for k in range(0, 41, 10)]
    close(path.coef * X.std(axis=0), want, 1e-10)
    assert (np.diff(path.lambdas) < 0).all()


@pytest.mark.parametrize("solver", [SEEKER, jp.GradientDescent()])
def test_defaults_do_not_depend_on_units_and_limits_are_kept(solver):
    path, other = jp.fit_path(X, y, solver=solver), jp.fit_path(X, 1024 * y, solver=solver)
    close(other.coef, 1024 * path.coef, 1e-9)
    close(path.coef[-1], np.linalg.lstsq(X - X.mean(axis=0), y)[0], 0.01)
    short = jp.fit_path(X, y, solver=solver, lambda_min_ratio=0.3)
    assert short.lambdas[-1] <= 0.3 * short.lambdas[0] < short.lambdas[-2]
    assert jp.fit_path(X, y, solver=solver, max_active=2).df.max() <= 2
    assert len(jp.fit_path(X, 0 * y, solver=solver).lambdas) == 1


@pytest.mark.parametrize("kind", [jp.PathSeeker, jp.GradientDescent])
def test_bad_arguments(kind):
    for name in ("step", "n_steps", "keep_every"):
        with pytest.raises(ValueError, match=name):
            kind(**{name: 0})
    with pytest.raises(ValueError, match="own lambdas"):
        jp.fit_path(X, y, solver=kind(), lambdas=[0.1])
    with pytest.raises(ValueError, match="no bounds"):
        jp.fit_path(X, y, solver=kind(), lower=0)
