"""`regularity` against whole tensors and measured errors; `check_derivatives` on known faults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PLAIN, TIGHT, make, scaled
from scipy.special import expit

import jaxpath as jp


def test_the_constant_matches_a_search_of_the_whole_tensor():
    X, y = make("binomial", p=2)
    options = {"loss": "binomial", "penalty": jp.Ridge(), "lambdas": [0.05], **PLAIN}
    b = jp.fit_path(X, y, tol=TIGHT, **options).coef[0]
    mean, angles = expit(X @ b), np.linspace(0, np.pi, 5000)
    hessian = (X.T * mean * (1 - mean)) @ X / 60 + 0.05 * np.eye(2)
    tensor = np.einsum("i,ia,ib,ic->abc", mean * (1 - mean) * (1 - 2 * mean) / 60, X, X, X)
    steps = np.linalg.solve(hessian, [np.cos(angles), np.sin(angles)])
    bending = np.linalg.norm(np.einsum("abc,bk,ck->ak", tensor, steps, steps), axis=0).max()
    found = jp.regularity(X, y, **options)
    assert found.constant == pytest.approx(bending * np.linalg.norm(b) / 2 / 2**0.5, rel=1e-3)
    assert 2**0.5 * found.max_step * found.constant == pytest.approx(0.25)
    assert f"M={found.constant:.3g}" in repr(found)


@pytest.mark.parametrize("penalty", [jp.Ridge(), jp.ElasticNet(0.5)])
@pytest.mark.parametrize("seed", range(3))
def test_the_predicted_error_bounds_the_measured_one(seed, penalty):
    X, y = make("binomial", seed=seed)
    X, options = scaled(X), {"loss": "binomial", "penalty": penalty}
    found = jp.regularity(X, y, lambdas=np.linspace(0.05, 0.2, 7), **options)
    for step in found.max_step * np.array([0.99, 0.2]):
        lambdas = np.arange(0.05, 0.2, step)
        path = jp.fit_path(X, y, solver=jp.NewtonTracking(), lambdas=lambdas, tol=0, **options)
        exact = jp.fit_path(X, y, lambdas=lambdas, tol=0, **options)
        residual = np.linalg.norm(path.details["residual"], axis=1).max()
        assert found.residual_bound(step) / 300 < residual <= found.residual_bound(step)
        assert np.linalg.norm(path.coef - exact.coef, axis=1).max() <= found.error_bound(step)
    assert found.error_bound(1.01 * found.max_step) == np.inf


def test_an_objective_that_is_infinite_at_zero_has_closed_forms():
    def barrier(b):
        return -jnp.log(b)

    lambdas = np.array([4.0, 1.0, 0.25])
    assert jp.follow_path(barrier, 3.0, lambdas=lambdas).coef == pytest.approx(lambdas**-0.5)
    # At b = 2, the second derivative is 1/2 and the third is -1/4.
    assert jp.regularity(barrier, 3.0, lambdas=lambdas).constant == pytest.approx(1, rel=1e-5)


def test_a_pole_at_zero_is_not_taken_for_a_steep_slope():
    with pytest.raises(ValueError, match="give lambdas"):
        jp.follow_path(lambda b: b - jnp.sqrt(b), 3.0)
    X, y = make()
    with pytest.raises(ValueError, match="not finite at the null model"):
        jp.fit_path(X, abs(y), loss=lambda y, eta: y / eta + jnp.log(eta), intercept=False)


def test_a_quadratic_allows_any_step_and_a_singular_hessian_none():
    X, y = make()
    found = jp.regularity(X, y, lambdas=[1.0, 0.1])
    assert (found.max_step, found.error_bound(5.0)) == (np.inf, 0)
    X[:, 1] = X[:, 0]
    assert jp.regularity(X, y, lambdas=[1.0, 0.0]).max_step == 0


def faults(*args, **kwargs):
    return [(f.order, f.problem) for f in jp.check_derivatives(*args, **kwargs).findings]


@pytest.mark.parametrize("loss", ["gaussian", "binomial", "poisson", "exponential"])
def test_sound_losses_pass(loss):
    report = jp.check_derivatives(loss, [0, 1])
    assert report, report
    assert "26 places" in repr(report)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_wrong_rule_is_found_at_its_own_order(order):
    def exp_with_rule(depth):
        if depth == 0:
            return lambda x: 1.001 * jnp.exp(x)
        function = jax.custom_jvp(lambda x: jnp.exp(x))
        function.defjvps(lambda tangent, _, x: tangent * exp_with_rule(depth - 1)(x))
        return function

    report = jp.check_derivatives(lambda y, eta: exp_with_rule(order)(eta - y), [1.0], at=[2.0])
    assert [(f.order, f.problem) for f in report.findings] == [(order, "wrong")]
    assert "y = 1, eta = 2: autodiff gives 2.721 and differences 2.7182" in repr(report)


def test_other_faults_are_told_apart():
    def unused_branch(y, eta):
        return jnp.where(eta > 5, eta**2 + jnp.sqrt(eta), eta**2)

    assert faults(unused_branch, [0.0]) == [(1, "not finite")]
    assert faults(lambda y, eta: jnp.log1p((y - eta) ** 2), [0.5]) == [(2, "not convex")]
    assert faults(lambda y, eta: abs(y - eta), [1.0]) == [(1, "discontinuous")]
    assert faults("squared_hinge", [0, 1]) == [(2, "discontinuous")]


def test_penalties_are_checked_along_lines():
    assert faults(jp.Ridge(), at=[1, -2, 3]) == []
    assert faults(jp.Lasso(), at=[1, -2, 3]) == [(1, "discontinuous")]
    assert faults(lambda b: jnp.sqrt(b @ b), at=[1, -2, 3]) == [(1, "not finite")]
    assert faults(lambda p: p["a"] * p["b"], at={"a": 1.0, "b": 2.0}) == [(2, "not convex")]


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="Give y"):
        jp.check_derivatives("binomial")
    with pytest.raises(ValueError, match="one value for each"):
        jp.check_derivatives(lambda y, eta: (y - eta).sum(), [0.0, 1.0])
    with pytest.raises(ValueError, match="need a matrix"):
        jp.regularity(jnp.sum, np.ones(2), loss="binomial")
