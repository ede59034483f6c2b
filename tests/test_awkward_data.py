"""Degenerate and badly scaled problems get the right fit."""

import numpy as np
import pytest
from reference import FAMILIES, PLAIN, TIGHT, close, kkt_residual, make

import jaxpath as jp

PENALTIES = pytest.mark.parametrize(
    "penalty", [jp.Lasso(), jp.ElasticNet(1.0)], ids=["pivoting", "splitting"]
)
SAME_INFORMATION = {
    "shifted": lambda X: X + 1e7,
    "units": lambda X: X * 10.0 ** np.linspace(-200, 200, X.shape[1]),
    "constant": lambda X: np.c_[np.full(len(X), 0.1), X, np.zeros(len(X))],
    "repeated": lambda X: np.c_[X, X[:, :3], -2 * X[:, 0]],
    "reordered": lambda X: X[:, ::-1],
    "fortran": np.asfortranarray,
    "lists": np.ndarray.tolist,
}


@PENALTIES
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("change", SAME_INFORMATION)
def test_the_same_information_gives_the_same_fit(change, family, penalty):
    X, y = make(family)
    options = {"loss": family, "penalty": penalty, "lambdas": [0.2, 0.05, 1e-3, 0], "tol": TIGHT}
    other = SAME_INFORMATION[change](X)
    close(
        jp.fit_path(other, y, **options).predict(other),
        jp.fit_path(X, y, **options).predict(X),
        1e-5,
    )


@pytest.mark.parametrize(("unit", "origin"), [(1e-100, 0), (1e100, 0), (1, 1e8)])
def test_the_unit_and_origin_of_y_do_not_matter(unit, origin):
    X, y = make()
    path, other = jp.fit_path(X, y), jp.fit_path(X, y * unit + origin)
    close(other.coef / unit, path.coef)
    close(other.deviance_ratio, path.deviance_ratio)


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_count_like_repeated_rows(family):
    X, y = make(family)
    counts = np.arange(len(y)) % 3
    X[0] = 1e12  # its weight is zero, so even overflow must not matter
    path = jp.fit_path(X, y, loss=family, weights=counts, tol=TIGHT)
    want = jp.fit_path(X.repeat(counts, axis=0), y.repeat(counts), loss=family, tol=TIGHT)
    close(path.coef, want.coef, 1e-5)
    close(path.bic, want.bic)


def test_unstandardised_columns_of_very_different_sizes():
    X, y = make()
    X = X * 10.0 ** np.linspace(-6, 6, 8)
    path = jp.fit_path(X, y, lambdas=[1, 1e-4, 0], standardize=False, tol=TIGHT)
    Z = np.c_[np.ones(len(y)), X / X.std(axis=0)]
    close(path.predict(X)[-1], Z @ np.linalg.lstsq(Z, y)[0])


def test_one_column_is_soft_thresholded():
    X, y = make(p=1)
    path, x = jp.fit_path(X, y), X[:, 0]
    covariance = np.cov(x / x.std(), y, ddof=0)[0, 1]
    close(path.coef[:, 0] * x.std(), covariance - path.lambdas, 1e-12)


@pytest.mark.parametrize(("family", "level"), [("gaussian", 0.1), ("gaussian", 0), ("poisson", 3)])
@pytest.mark.parametrize("lambdas", [None, [1, 0]])
def test_constant_y(family, level, lambdas):
    X, _ = make()
    path = jp.fit_path(X, np.full(60, level), loss=family, lambdas=lambdas)
    np.testing.assert_allclose(path.predict(X), level, atol=1e-13)
    assert not path.df.any()
    assert not path.deviance_ratio.any()
    assert path.lambdas[0] == 1


def test_one_row():
    path = jp.fit_path([[1.0, 2.0]], [3.0])
    assert not path.coef.any()
    assert np.all(path.intercept == 3)


def test_a_column_of_ones_stands_in_for_the_intercept():
    X, y = make()
    want = jp.fit_path(X, y, tol=TIGHT)
    path = jp.fit_path(np.c_[X, np.ones(60)], y, intercept=False, tol=TIGHT)
    close(path.coef, np.c_[want.coef, want.intercept])


@PENALTIES
def test_lambda_zero_with_more_columns_than_rows_interpolates(penalty):
    X, y = make(n=20, p=200)
    close(jp.fit_path(X, y, penalty=penalty, lambdas=[0], tol=TIGHT).predict(X)[0], y, 1e-5)


@PENALTIES
@pytest.mark.parametrize("seed", range(25))
def test_small_integer_designs_with_ties(seed, penalty):
    rng = np.random.default_rng(seed)
    X, y = rng.integers(-1, 2, (6, 14)) * 1.0, rng.integers(-2, 3, 6) * 1.0
    X = X[:, X.std(axis=0) > 0]
    path = jp.fit_path(X, y, penalty=penalty, lambdas=np.geomspace(2, 1e-5, 20), tol=1e-17)
    assert kkt_residual(path, X, y, "gaussian").max() < 1e-12


@pytest.mark.parametrize("size", [1e4, 1e12])
@pytest.mark.parametrize("intercept", [True, False])
def test_huge_counts(size, intercept):
    X, y = make("poisson")
    options = {"loss": "poisson", "intercept": intercept, "tol": TIGHT}
    path = jp.fit_path(X, y * size, **options)
    want = jp.fit_path(X, y, offset=-np.log(size), lambdas=path.lambdas / size, **options)
    close(path.coef, want.coef, 1e-4)


def test_one_enormous_count():
    X, y = make("poisson")
    y[0] = 1e9
    path = jp.fit_path(X, y, loss="poisson", lambdas=np.geomspace(1e6, 1e2, 5), tol=TIGHT)
    assert np.all(kkt_residual(path, X, y, "poisson") < 1e-2 * path.lambdas)


def test_separable_classes_have_a_path_but_no_end():
    X, _ = make()
    y = X[:, 0] + X[:, 1] > 0
    path = jp.fit_path(X, y, loss="binomial", lambdas=np.geomspace(0.1, 1e-9, 9), tol=TIGHT)
    assert np.array_equal(path.predict(X, kind="class")[-1], y)
    with pytest.warns(jp.ConvergenceWarning, match="separable"):
        path = jp.fit_path(X, y, loss="binomial", lambdas=[0.1, 0])
    assert path.converged.tolist() == [True, False]
    assert np.isfinite(path.coef).all()


def test_one_separated_group_has_no_unpenalised_fit():
    X, y = make("binomial", 200)
    X[:, 0] = (y == 1) & (np.arange(200) < 20)
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.fit_path(X, y, loss="binomial", lambdas=[0]).converged[0]


def test_extreme_offsets():
    X, y = make("binomial")
    offset = np.where(np.arange(60) < 6, 800.0 * (-1) ** np.arange(60), 0)
    path = jp.fit_path(X, y, loss="binomial", offset=offset, lambdas=[0.05], tol=TIGHT, **PLAIN)
    score = (y - path.predict(X, offset=offset)[0]) @ X / 60
    assert abs(score).max() == pytest.approx(0.05, rel=1e-3)


def test_inputs_are_left_alone():
    X, y = make()
    for shift in (0, 1e6):
        arrays = X + shift, y, np.arange(60.0), y / 2
        for array in arrays:
            array.flags.writeable = False
        assert jp.fit_path(*arrays[:2], weights=arrays[2], offset=arrays[3]).converged.all()
