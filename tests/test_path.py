"""What a fitted path offers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import TIGHT, close, make, row_losses

import jaxpath as jp
from jaxpath._results.points import amended

X, y = make("poisson")


@pytest.fixture(scope="module")
def path():
    return jp.fit_path(X, y, loss="poisson", n_lambdas=12, lambda_min_ratio=0.01, tol=TIGHT)


def objective(path):
    loss = row_losses("poisson", y, path.coef @ X.T + path.intercept[:, None]).mean(axis=1)
    return loss + path.lambdas * (abs(path.coef) @ X.std(axis=0))


def test_a_host_path_is_read_at_traced_lambdas(path, x64):
    between = (path.lambdas[2:5] + path.lambdas[3:6]) / 2
    close(jax.vmap(path.at)(between).coef[:, 0], path.at(between).coef, 1e-12)


def test_numbers_agree_with_the_coefficients(path):
    close(path.objective, objective(path), 1e-12)
    assert np.array_equal(path.df, np.count_nonzero(path.coef, axis=1))
    assert np.array_equal(path.sparse_coef().toarray(), path.coef)
    close(path.predict(X, offset=y), np.exp(path.coef @ X.T + path.intercept[:, None] + y), 1e-12)


def test_a_given_grid_keeps_its_order_and_repeats(path):
    order = [7, 0, 7, 11, 3]
    shuffled = jp.fit_path(X, y, loss="poisson", lambdas=path.lambdas[order], tol=TIGHT)
    close(shuffled.coef, path.coef[order], 1e-5)
    close(shuffled.at(path.lambdas[[3, 7]]).coef, path.coef[[3, 7]], 1e-5)


def test_interpolated_points_keep_a_true_gap(path):
    lambdas = 0.3 * path.lambdas[1:] + 0.7 * path.lambdas[:-1]
    between = path.at(lambdas)
    best = jp.fit_path(X, y, loss="poisson", lambdas=lambdas, tol=TIGHT).objective
    close(between.coef, 0.3 * path.coef[1:] + 0.7 * path.coef[:-1], 1e-12)
    assert np.all(objective(between) <= between.objective + 1e-12)
    assert np.all(between.objective - best <= between.gap + 1e-12)
    assert not between.converged.any()
    assert path.at(path.lambdas).converged.all()


def test_at_never_clamps(path):
    above = path.at(10 * path.lambdas[0])  # known: the null fit
    assert not above.coef.any()
    assert above.objective[0] == path.objective[0]
    part = path.at(path.lambdas[3:])
    ridge = jp.fit_path(X, y, penalty=jp.Ridge())
    for known, lam in [(path, 1e-9), (path, np.nan), (part, path.lambdas[2]), (ridge, 1e9)]:
        with pytest.raises(ValueError, match="lambda is outside"):
            known.at(lam)


def test_events_follow_the_support(path):
    active = set()
    for _, feature, kind in path.events:
        assert (feature in active) == (kind == "leave")
        active ^= {feature}
    assert active == set(np.flatnonzero(path.coef[-1]))
    assert path.events[0] == (path.lambdas[0], np.flatnonzero(path.coef[1])[0], "enter")


def test_the_table_shows_the_certificate(path):
    lines = repr(path).splitlines()
    assert lines[0] == "Path of 12 points on 8 features, 12 converged"
    assert lines[1].split()[-3:] == ["gap", "kkt", "converged"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"X": X[:, :3]}, r"\(rows, 8\)"),
        ({"X": X * np.nan}, "NaN"),
        ({"kind": "probability"}, "'response'"),
        ({"kind": "class"}, "classes"),
        ({"offset": y[:3]}, "offset"),
    ],
)
def test_predict_names_bad_input(path, options, cause):
    with pytest.raises(ValueError, match=cause):
        path.predict(**{"X": X} | options)


@pytest.fixture(scope="module", params=[np, jnp])
def batch(request, path):
    """Two paths, and their stack as `vmap` would give it."""
    other = jp.fit_path(X, y[::-1], loss="poisson", lambdas=1.5 * path.lambdas)
    whole = [
        amended(p, coefficients=p.internal.coefficients.from_dense(p.coef)) for p in (path, other)
    ]
    return whole, jax.tree.map(lambda *parts: request.param.stack(parts), *whole)


def test_a_batch_acts_as_each_of_its_members(batch):
    paths, stacked = batch
    lam, rows = paths[0].lambdas[4:6], np.stack([X[:5], X[5:10]])
    for i, one in enumerate(paths):
        close(stacked[i].coef, one.coef)
        close(stacked[i, 3:].coef, one[3:].coef)
        close(stacked[::-1, -1].coef[1 - i], one[-1].coef)
        close(stacked.at(lam).coef[i], one.at(lam).coef)
        close(stacked.at(lam[:, None]).coef[i], one.at(lam[i]).coef)
        close(stacked.predict(X, at=lam[0], offset=y)[i], one.predict(X, lam[0], offset=y), 1e-5)
        close(stacked.predict(rows)[i], one.predict(rows[i]), 1e-5)
    assert type(stacked.at(lam).coef) is type(stacked.coef)
    assert repr(stacked).startswith("Batch of 2 paths of 12 points on 8 features, 24 converged")
    assert stacked.to_frame()["member"].tolist() == [0] * 12 + [1] * 12


def test_a_traced_batch_predicts(batch):
    paths, stacked = batch
    lam = paths[0].lambdas[4] * 0.9
    traced = jax.jit(lambda each: each.predict(X, at=lam))(stacked)
    close(traced, [one.predict(X, at=lam) for one in paths], 1e-5)


def test_a_bad_member_spares_the_rest_of_its_batch():
    labels = np.stack([y > 1, y < 0, y > 2])
    with pytest.warns(jp.ConvergenceWarning, match="1 of 3"):
        batch = jp.fit_batch(X, labels, loss="binomial", lambdas=[0.2, 0.1])
    chances = batch.predict(X, at=0.15)
    assert np.isnan(chances[1]).all()
    close(chances[2], jp.fit_path(X, y > 2, loss="binomial", lambdas=[0.2, 0.1]).predict(X, 0.15))
    assert batch[::2].predict(X, kind="class").dtype == bool
    with pytest.raises(ValueError, match="have no class"):
        batch.predict(X, kind="class")


def test_a_batch_says_what_needs_one_path(batch):
    stacked = batch[1]
    for use in (lambda: stacked.events, stacked.sparse_coef, stacked.plot):
        with pytest.raises(ValueError, match=r"batch of 2; pick one with path\[i\]"):
            use()
    with pytest.raises(ValueError, match="The batch has 2 paths"):
        stacked.predict(np.stack([X] * 3))
    with pytest.raises(IndexError):
        stacked[2]
