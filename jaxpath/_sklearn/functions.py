"""scikit-learn's path functions."""

import inspect
import numbers
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, check_consistent_length

from jaxpath._fit.fit_path import fit_path
from jaxpath._penalties.base import Penalty
from jaxpath._penalties.elastic_net import Lasso, Ridge
from jaxpath._penalties.group_lasso import GroupLasso
from jaxpath._runtime.backend import Array
from jaxpath._solvers.base import check_count

_STEERING = {"max_iter", "random_state", "selection", "do_screening"}  # of scikit-learn's descent
_LOOSEST_TOL = 1e-7


def _row_norms(matrix: Array) -> Array:
    return (matrix**2).sum(axis=-1, keepdims=True) ** 0.5


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int = 100,
    alphas: Any = None,
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: Any = None,
    verbose: bool | int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    device: Any = None,
    **params: Any,
) -> tuple:
    """`sklearn.linear_model.enet_path`: falling alphas, (p, K) or (m, p, K) coefs, and dual gaps.

    Arguments that only steer scikit-learn's descent, such as `precompute`, `coef_init` and
    `max_iter`, are accepted and change nothing. Passes over the data are not counted, so
    `return_n_iter` gives 1 for each alpha.

    Example:
        ```python
        from jaxpath.sklearn import enet_path

        alphas, coefs, gaps = enet_path(X, y - y.mean(), alphas=20)
        ```
    """
    tol = min(2 * params.pop("tol", _LOOSEST_TOL), _LOOSEST_TOL)  # theirs is of twice the loss
    _refuse_unknown("enet_path", set(params) - _STEERING)
    if not 0 <= l1_ratio <= 1:
        raise ValueError(f"l1_ratio must be between 0 and 1, not {l1_ratio!r}.")
    X = check_array(X, accept_sparse="csc", dtype=[np.float64, np.float32], input_name="X")
    y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
    check_consistent_length(X, y)
    if positive and y.ndim > 1:
        raise ValueError("positive=True is not allowed for multi-output (y.ndim != 1).")
    alphas = n_alphas if alphas is None else alphas
    if isinstance(alphas, numbers.Integral):
        alphas = _grid(X.T @ y / len(y), l1_ratio, eps, int(alphas), positive)
    alphas = np.sort(np.asarray(alphas, float))[::-1]
    penalty: Penalty = Lasso() if y.ndim == 1 else GroupLasso()
    if l1_ratio < 1:
        penalty = l1_ratio * penalty + (1 - l1_ratio) * Ridge()
    path = fit_path(
        X,
        y,
        penalty=penalty,
        lambdas=alphas,
        intercept=False,
        standardize=False,
        lower=0 if positive else None,
        tol=tol,
        progress=bool(verbose),
        device=device,
    )
    found = path.lambdas, path.coef.T.astype(X.dtype, copy=False), path.gap
    return (*found, [1] * len(alphas)) if return_n_iter else found


def lasso_path(X: Any, y: Any, **options: Any) -> tuple:
    """`sklearn.linear_model.lasso_path`: `enet_path` with `l1_ratio=1`.

    Example:
        ```python
        from jaxpath.sklearn import lasso_path

        alphas, coefs, gaps = lasso_path(X, y - y.mean(), alphas=20)
        ```
    """
    known = {*inspect.signature(enet_path).parameters, *_STEERING, "tol"} - {"l1_ratio"}
    _refuse_unknown("lasso_path", set(options) - known)
    return enet_path(X, y, l1_ratio=1.0, **options)


def _refuse_unknown(caller: str, unknown: set[str]) -> None:
    if unknown:  # a ValueError, as in scikit-learn
        raise ValueError(
            f"{caller}() got unexpected parameters: {', '.join(sorted(unknown))}. Its grid is "
            "alphas=; for weights, or another loss or penalty, use jaxpath.fit_path."
        )


def _grid(scores: Array, l1_ratio: float, eps: float, count: int, positive: bool) -> Array:
    check_count("The number of alphas", count)
    if l1_ratio == 0 or not eps > 0:
        raise ValueError("An automatic grid needs l1_ratio and eps above zero; give alphas.")
    pulls = scores if positive else _row_norms(scores.reshape(len(scores), -1))
    top, least = pulls.max() / l1_ratio, np.finfo(float).resolution
    return np.geomspace(top, top * eps, count) if top > least else np.full(count, least)
