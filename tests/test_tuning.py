"""Tuning against differences of cross-validation, and against a grid on fresh data."""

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


def one_step(X, y, folds=FOLDS, **options):
    return jp.tune(X, y, folds=folds, tol=TIGHT, steps=1, optimizer=optax.sgd(RATE), **options)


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


def grouped():
    """100 sparse rows to fit and 5,000 fresh ones: a strong group, a weak one and two of noise."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(5100, 60))
    target = rows[:, :4] @ [1, -1, 1, -1] + rows[:, 4:20].sum(axis=1) / 4 + rng.normal(size=5100)
    rows[:100:5, 4] = 0  # full on the rows that one fold fits, and absent from the rest
    return (sparse.csr_array(rows[:100]), target[:100]), rows[100:], target[100:]


GROUPS, FIFTHS = np.digitize(np.arange(60), [4, 20, 40]), np.arange(100) % 5


def test_a_factor_for_each_group_on_sparse_columns():
    data, usual = grouped()[0], np.sqrt(np.bincount(GROUPS))
    tuned = one_step(*data, penalty=jp.GroupLasso(GROUPS), lam=0.05, learn="factors", folds=FIFTHS)

    def at(change):
        return held_out(*data, 0.05, jp.GroupLasso(GROUPS, usual * np.exp(change)), folds=FIFTHS)

    slopes = [slope(lambda t, unit=unit: at(t * unit)) for unit in np.eye(4)]
    close(-np.log(tuned.penalty.factors / usual) / RATE, slopes, 1e-3)
    assert tuned.lam == 0.05


def test_learnt_factors_beat_the_best_grid_on_fresh_rows():
    (data, fresh, truth), grid = grouped(), {"penalty": jp.GroupLasso(GROUPS), "n_lambdas": 30}
    luckiest = ((jp.fit_path(*data, **grid).predict(fresh) - truth) ** 2).mean(axis=1).min()
    tuned = jp.tune(
        *data, penalty=grid["penalty"], lam=0.05, learn="factors", steps=20, folds=FIFTHS
    )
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
