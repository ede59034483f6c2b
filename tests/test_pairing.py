"""What is given by name is matched by name, and what a fit had is not forgotten."""

import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import TIGHT, close, make

import jaxpath as jp
from jaxpath._losses.ties import tied

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = make()
X = X[:, :4]
FRAME = pd.DataFrame(X, columns=list("abcd"))
GRID = {"lambdas": [0.2, 0.02], "tol": TIGHT}
rng = np.random.default_rng(0)
TIME, EVENT = rng.integers(1, 7, 60) / 10, rng.random(60) < 0.8
START = rng.integers(1, 70, 60) / 10
SITE = pd.Series(rng.choice(["p", "q"], 60))
OFFSET = rng.normal(size=60)


def reloaded(result):
    result.save(file := io.BytesIO())
    return jp.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "fit", [jp.fit_path, jp.cross_validate, jp.tune, jp.bootstrap, jp.stability_selection]
)
def test_strata_must_have_the_index_of_the_rows(fit):
    loss = pickle.loads(pickle.dumps(jp.Cox(strata=SITE[::-1])))
    with pytest.raises(ValueError, match="indexes of X and strata"):
        fit(FRAME, (TIME, EVENT), loss=loss)


def test_strata_with_the_same_index_are_their_values():
    named, plain = (
        jp.fit_path(FRAME, (TIME, EVENT), loss=jp.Cox(strata=strata), **GRID)
        for strata in (SITE, SITE.to_numpy())
    )
    close(named.coef, plain.coef)
    assert jax.tree.structure(named) == jax.tree.structure(plain)
    with pytest.raises(ValueError, match="indexes of X and strata"):
        named.survival(FRAME, [0.3], strata=SITE[::-1])


@pytest.mark.parametrize(
    "change",
    [
        {"y": [pd.Series(y)] * 4 + [pd.Series(y)[::-1]]},
        {"y": pd.DataFrame([y, y]).iloc[:, ::-1]},
        {"y": (pd.Series(TIME)[::-1], EVENT), "loss": "cox", "weights": np.ones((2, 60))},
        {"y": [(TIME, EVENT), (pd.Series(TIME)[::-1], EVENT)], "loss": "cox"},
        {"X": X, "y": [(pd.Series(TIME), EVENT)] * 2, "loss": jp.Cox(strata=SITE[::-1])},
    ],
)
def test_a_batch_checks_the_index_of_each_member(change):
    with pytest.raises(ValueError, match="indexes"):
        jp.fit_batch(**{"X": FRAME} | change)


def test_members_may_have_rows_of_their_own():
    halves = [pd.Series(y)[:30], pd.Series(y)[30:]]
    batch = jp.fit_batch([X[:30], X[30:]], halves, **GRID)
    close(batch.coef[1], jp.fit_path(X[30:], y[30:], **GRID).coef)


@pytest.mark.parametrize("hold", [dict, pd.Series])
def test_groups_and_their_factors_by_name(hold):
    groups, factors = hold({"d": "v", "a": "u", "c": "v", "b": "u"}), hold({"v": 3, "u": 0.5})
    for make_penalty in (jp.GroupLasso, lambda g, f: jp.SparseGroupLasso(g, 0.3, f)):
        got = jp.fit_path(FRAME, y, penalty=make_penalty(groups, factors), **GRID)
        want = jp.fit_path(X, y, penalty=make_penalty([0, 0, 1, 1], [0.5, 3]), **GRID)
        close(got.coef, want.coef)


def test_a_named_category_counts_its_indicators():
    frame = FRAME[["a", "b"]].assign(site=np.resize(["p", "q", "r"], 60))
    named = jp.GroupLasso({"site": "v", "b": "u", "a": "v"}, {"u": 0.5})
    plain = jp.GroupLasso([1, 0, 1, 1, 1], [0.5, 2])
    found = reloaded(
        jp.cross_validate(
            FRAME, y, penalty=jp.GroupLasso(dict(zip("dcba", "uvvv", strict=True))), folds=2, **GRID
        )
    )
    close(jp.fit_path(FRAME, y, penalty=found.penalty, **GRID).coef, found.path.coef)
    close(*(jp.fit_path(frame, y, penalty=penalty, **GRID).coef for penalty in (named, plain)))


def test_groups_whose_names_do_not_fit():
    with pytest.raises(ValueError, match="no label for 'b', 'd'"):
        jp.fit_path(FRAME, y, penalty=jp.GroupLasso({"a": 0, "c": 1}))
    with pytest.raises(ValueError, match="X lacks: 'e'"):
        jp.fit_path(FRAME, y, penalty=jp.GroupLasso(dict.fromkeys("abce", 0)))
    with pytest.warns(UserWarning, match="by position"):
        got = jp.fit_path(X, y, penalty=jp.GroupLasso(pd.Series([0, 1, 1, 0], [*"wxyz"])), **GRID)
    close(got.coef, jp.fit_path(X, y, penalty=jp.GroupLasso([0, 1, 1, 0]), **GRID).coef)


WITH_OFFSET = {
    "path": lambda offset: jp.fit_path(X, y, offset=offset, **GRID)[:1],
    "file": lambda offset: reloaded(jp.fit_path(X, y, offset=offset, **GRID)),
    "folds": lambda offset: jp.cross_validate(X, y, offset=offset, folds=2, **GRID),
    "batch": lambda offset: jp.fit_batch(X, y, offset=np.stack([offset] * 2), **GRID),
    "compressed": lambda offset: jp.fit_batch(X, np.stack([y] * 8), offset=offset, **GRID),
    "draws": lambda offset: jp.bootstrap(X, y, offset=offset, n_resamples=2, **GRID).resamples,
}


@pytest.mark.parametrize("name", WITH_OFFSET)
def test_a_forgotten_offset_is_zero_with_one_warning(name):
    fitted = WITH_OFFSET[name](OFFSET)
    with pytest.warns(UserWarning, match="offset") as caught:
        got = fitted.predict(X)
    assert [warning.filename for warning in caught] == [__file__]
    close(got + OFFSET, fitted.predict(X, offset=OFFSET))
    WITH_OFFSET[name](0 * OFFSET).predict(X)


def test_survival_misses_the_offset_too():
    path = jp.fit_path(X, (TIME, EVENT), loss="cox", offset=OFFSET, **GRID)
    with pytest.warns(UserWarning, match="offset"):
        path.survival(X, [0.3])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_times_that_differ_by_rounding_are_tied(dtype):
    blurred = (START.astype(dtype) + TIME.astype(dtype)) - START.astype(dtype)
    assert len(set(blurred)) > 12
    got, want = (jp.fit_path(X, (t, EVENT), loss="cox", **GRID) for t in (blurred, TIME))
    close(got.coef, want.coef)
    close(got.survival(X, np.unique(TIME)), want.survival(X, np.unique(TIME)))
    close(want.survival(X, [0.7 - 0.4]), want.survival(X, [0.35]))
    with jax.enable_x64(dtype is np.float64):
        np.testing.assert_array_equal(jax.jit(tied)(jnp.asarray(blurred)), tied(blurred))


@pytest.mark.parametrize(
    "times",
    [
        1.7e9 + np.arange(50) / 7,
        np.r_[0.0, 1e6 + np.arange(2)],
        10.0 ** np.arange(-30, 30),
        np.r_[0.0, 1 + 1e-8 * np.arange(50)],
    ],
    ids=["dates", "seconds", "any size", "finely measured"],
)
def test_times_that_really_differ_stay_apart(times):
    np.testing.assert_array_equal(tied(times[::-1]), times[::-1])


def test_a_printed_path_names_the_class_that_it_models():
    labels = np.where(y > np.median(y), "sick", "well")
    path = jp.fit_path(X, labels, loss="binomial", **GRID)
    assert "'well' against 'sick'" in repr(path)
    assert "against" in path._repr_html_()
    assert np.mean((path.predict(X)[-1] > 0.5) == (labels == "well")) > 0.6
    assert "'well' against" in repr(jp.fit_batch(X, [labels] * 2, loss="binomial", **GRID))
    assert "classes 'sick', 'well'" in repr(jp.fit_path(X, labels, loss="multinomial", **GRID))
    assert "Models" not in repr(jp.fit_path(X, y, **GRID))
