"""Bad input is named, before anything compiles."""

import numpy as np
import pytest
from reference import make

import jaxpath as jp

X, y = make(n=37, p=5)


def with_cell(array, index, value):
    array = array.astype(float if isinstance(value, float) else object)
    array[index] = value
    return array


CASES = [
    ({"X": with_cell(X, (3, 2), np.nan)}, r"X has a missing.*nan at row 3, column 2"),
    ({"X": with_cell(X, (4, 1), -np.inf)}, r"-inf at row 4, column 1"),
    ({"X": with_cell(X, (5, 0), "n/a")}, r"'n/a' at row 5, column 0"),
    ({"X": np.ma.masked_equal(X, X[2, 1])}, r"masked.*row 2, column 1"),
    ({"X": X * 1j}, "real"),
    ({"X": X[:, 0]}, r"reshape\(-1, 1\)"),
    ({"X": X[:0], "y": y[:0]}, "empty"),
    ({"X": X[:, :0]}, "empty"),
    ({"X": [[1, 2], [3]]}, "X is not a rectangular"),
    ({"y": y[:-1]}, "37 rows of X, but has 36"),
    ({"y": None}, "y "),
    ({"y": with_cell(y, 6, np.nan)}, "y has a missing.*position 6"),
    ({"y": ["a"] * 37}, "y must hold numbers"),
    ({"y": np.ones(37), "loss": "binomial"}, "one class"),
    ({"y": ["a"] * 37, "loss": "binomial"}, "one class"),
    ({"y": y > 2, "weights": y > 2, "loss": "binomial"}, "one class"),
    ({"y": np.arange(37) % 3, "loss": "binomial"}, "two classes.*position 1"),
    ({"y": np.array(["a", "b", None] + ["a"] * 34), "loss": "binomial"}, "missing.*position 2"),
    ({"y": with_cell(abs(y), 9, -1.0), "loss": "poisson"}, "negative.*position 9"),
    ({"y": 0 * y, "loss": "poisson"}, "all zero"),
    ({"weights": with_cell(y**2, 1, -2.0)}, "weights must not be negative.*position 1"),
    ({"weights": 0 * y}, "weights are all zero"),
    ({"weights": y[:4] ** 2}, "weights must have one entry"),
    ({"offset": y * np.inf}, "offset has a missing"),
    ({"lower": 1}, "lower must be at most zero"),
    ({"upper": np.nan}, "upper must be at least zero"),
    ({"upper": [1, 2]}, "5 columns"),
    ({"lambdas": []}, "lambdas"),
    ({"lambdas": [1, np.nan]}, "lambdas.*position 1"),
    ({"lambdas": [1], "lambda_min_ratio": 0.1}, "not both"),
    ({"n_lambdas": 0}, "n_lambdas"),
    ({"lambda_min_ratio": 2}, "lambda_min_ratio"),
    ({"tol": -1}, "tol"),
    ({"max_active": -1}, "max_active"),
    ({"intercept": "no"}, "intercept"),
    ({"warm_start": np.zeros(5)}, "warm_start"),
    ({"loss": "poison"}, "Did you mean 'poisson'"),
    ({"loss": jp.Poisson}, r"Poisson\(\)"),
    ({"loss": lambda y, eta: ((y - eta) ** 2).sum()}, "each of the 37 rows"),
    ({"penalty": "lasso"}, r"Lasso\(\)"),
    ({"penalty": jp.ElasticNet(1.5)}, "l1_ratio"),
    ({"penalty": jp.Lasso(factors=[1, 2])}, "factors.*5 columns"),
    ({"penalty": jp.Ridge(factors=[1, 1, -1, 1, 1])}, "factors.*position 2"),
    ({"solver": "cd"}, "solver"),
]


@pytest.mark.parametrize(("change", "cause"), CASES, ids=[cause for _, cause in CASES])
def test_it_is_named(change, cause, compilations):
    options = {"X": X, "y": y} | change
    with pytest.raises((ValueError, TypeError), match=cause):
        jp.fit_path(options.pop("X"), options.pop("y"), **options)
    assert compilations == []
