"""Tuning against differences of cross-validation, and against a grid on fresh data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import TIGHT, close, make
from scipy import sparse

import jaxpath as jp

X, y = make()
FOLDS = np.arange(60) % 7 % 3
FACTORS = np.array([0, 1, 2, np.inf, 1, 0.5, 1, 1])
EVERYTHING = ["lambda", "l1_ratio", "factors"]
RATE = 1e-3


def held_out(X, y, lam, penalty, **options):
    options = {"folds": FOLDS, "tol": TIGHT, "penalty": penalty, **options}
    return jp.cross_validate(X, y, lambdas=[lam], **options).mean[0]


def slope(function):
    return (function(1e-4) - function(-1e-4)) / 2e-4


def one_step(X, y, **options):
    return jp.tune(X, y, folds=FOLDS, tol=TIGHT, steps=1, optimizer=optax.sgd(RATE), **options)


def test_a_step_follows_the_gradient_of_cross_validation():
    start = jp.ElasticNet(0.5, factors=FACTORS)
    tuned = one_step(X, y, penalty=start, lam=0.1, learn=EVERYTHING)
    close(tuned.history, [held_out(X, y, 0.1, start), held_out(X, y, tuned.lam, tuned.penalty)])

    def at(lam=0.0, odds=0.0, factors=0.0):
        penalty = jp.ElasticNet(1 / (1 + np.exp(-odds)), factors=FACTORS * np.exp(factors))
        return held_out(X, y, 0.1 * np.exp(lam), penalty)

    ratio, moving = tuned.penalty.l1_ratio, [1, 2, 4, 5, 6, 7]
    moves = [tuned.lam / 0.1, ratio / (1 - ratio), *tuned.penalty.factors[moving] / FACTORS[moving]]
    slopes = [slope(lambda t: at(lam=t)), slope(lambda t: at(odds=t))]
    slopes += [slope(lambda t, j=j: at(factors=t * np.eye(8)[j])) for j in moving]
    close(-np.log(moves) / RATE, slopes, 1e-4)
    assert tuned.penalty.factors[[0, 3]].tolist() == [0, np.inf]
    want = jp.fit_path(X, y, penalty=tuned.penalty, lambdas=[tuned.lam], tol=TIGHT)
    close(tuned.predict(X), want.predict(X)[0])


def test_a_factor_for_each_group_on_sparse_columns():
    holed, groups = X.copy(), np.array([1, 1, 0, 0, 0, 2, 2, 2])
    holed[FOLDS == 0, 0] = 0  # full on the rows that one fold fits, and absent from the rest
    options = {"penalty": jp.GroupLasso(groups), "lam": 0.05, "learn": "factors"}
    tuned, usual = one_step(sparse.csr_array(holed), y, **options), np.sqrt([3, 2, 3])

    def at(change):
        return held_out(holed, y, 0.05, jp.GroupLasso(groups, usual * np.exp(change)))

    slopes = [slope(lambda t, unit=unit: at(t * unit)) for unit in np.eye(3)]
    close(-np.log(tuned.penalty.factors / usual) / RATE, slopes, 1e-3)
    assert tuned.lam == 0.05


def test_an_optimiser_with_a_line_search():
    options = {"penalty": jp.ElasticNet(0.5, factors=FACTORS), "folds": FOLDS}
    grid = jp.cross_validate(X, y, **options)
    tuned = jp.tune(X, y, learn=EVERYTHING, optimizer=optax.lbfgs(), steps=3, **options)
    assert tuned.history[0] == pytest.approx(grid.mean.min(), rel=1e-4)
    assert (np.diff(tuned.history) < 0).all()


def test_a_wild_step_keeps_the_best_so_far():
    options = {"penalty": jp.ElasticNet(0.5, factors=FACTORS), "folds": FOLDS, "learn": EVERYTHING}
    with pytest.warns(jp.ConvergenceWarning, match="stopped after 0 of 3 steps"):
        tuned = jp.tune(X, y, lam=0.5, optimizer=optax.sgd(1e9), steps=3, **options)
    assert tuned.lam == 0.5


def test_learnt_factors_beat_the_best_grid_on_fresh_rows():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(5100, 60))
    target = rows[:, :4] @ [1, -1, 1, -1] + rows[:, 4:20].sum(axis=1) / 4 + rng.normal(size=5100)
    data, fresh, truth = (rows[:100], target[:100]), rows[100:], target[100:]
    groups = np.digitize(np.arange(60), [4, 20, 40])
    penalties = [jp.GroupLasso(groups), jp.Lasso(), jp.ElasticNet(0.5), jp.Ridge()]
    fits = [jp.fit_path(*data, penalty=one, n_lambdas=30).predict(fresh) for one in penalties]
    luckiest = ((np.concatenate(fits) - truth) ** 2).mean(axis=1).min()
    tuned = jp.tune(*data, penalty=penalties[0], learn="factors", steps=20, n_lambdas=30)
    assert ((tuned.predict(fresh) - truth) ** 2).mean() < 0.95 * luckiest


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": "l1_ratio"}, "For Lasso, learn must name some of 'lambda', 'factors'"),
        ({"learn": "l1_ratio", "penalty": jp.ElasticNet(1)}, "strictly between"),
        ({"lam": 0}, "lam must be one positive number"),
        ({"lam": 1, "n_lambdas": 5}, "Give lam or n_lambdas"),
        ({"steps": 0}, "steps must be"),
        ({"solver": jp.Stagewise()}, "cannot differentiate"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jp.tune(X, y, **options)


class LassoLayer(eqx.Module):
    features: eqx.nn.Linear
    log_lambda: jax.Array

    def __call__(self, rows, target, fresh):
        rows, fresh = (jnp.tanh(jax.vmap(self.features)(part)) for part in (rows, fresh))
        path = jp.fit_path(rows, target, lambdas=jnp.exp(self.log_lambda)[None], throw=False)
        return fresh @ path.coef[0] + path.intercept[0]


def test_a_lasso_layer_trains_inside_a_model():
    rows = jax.random.normal(jax.random.key(0), (80, 3))
    target = jnp.tanh(3 * rows[:, 0] - 2 * rows[:, 1])
    model = LassoLayer(eqx.nn.Linear(3, 4, key=jax.random.key(1)), jnp.log(jnp.float32(0.1)))
    optimizer = optax.adam(0.1)

    def error(model):
        return jnp.mean((model(rows[:40], target[:40], rows[40:]) - target[40:]) ** 2)

    @jax.jit
    def step(model, state):
        value, gradient = jax.value_and_grad(error)(model)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(model, change), state, value

    state, errors = optimizer.init(model), []
    for _ in range(60):
        model, state, value = step(model, state)
        errors.append(value)
    assert errors[-1] < errors[0] / 10
