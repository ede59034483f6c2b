"""The main entry point."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from jaxpath._fit import pipeline
from jaxpath._fit.data import Data, read_data
from jaxpath._fit.model import (
    check_penalty,
    choose_solver,
    may_have_free_columns,
    probe_loss,
    read_penalty,
)
from jaxpath._fit.placement import Placement
from jaxpath._fit.settings import Settings, read_flag, read_settings
from jaxpath._linalg.arrays import Checks, as_numbers
from jaxpath._linalg.backend import is_traced
from jaxpath._losses.function import FunctionLoss
from jaxpath._losses.names import LossLike, as_loss
from jaxpath._penalties.base import Penalty
from jaxpath._penalties.elastic_net import Lasso
from jaxpath._results.path import ConvergenceWarning, Path
from jaxpath._solvers.base import Solver

_LASSO = Lasso()


def fit_path(
    X: Any,
    y: Any,
    *,
    loss: LossLike = "gaussian",
    penalty: Penalty = _LASSO,
    solver: Solver | None = None,
    lambdas: Any = None,
    n_lambdas: int = 100,
    lambda_min_ratio: float | None = None,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    lower: Any = None,
    upper: Any = None,
    tol: float | None = None,
    max_active: int | None = None,
    warm_start: Path | None = None,
    throw: bool = True,
) -> Path:
    """Minimise the weighted mean of `loss(y, offset + b0 + X beta)`, plus `lambda P(beta)`.

    Args:
        X: n rows and p columns. Host input gives NumPy float64 results; JAX input gives JAX
            results in its own dtype, and may be traced.
        y: the response of each row.
        loss: a name, a `Loss`, or a pure JAX function `(y, eta) -> loss of each row`.
        penalty: P.
        solver: None picks one that suits the loss and the penalty.
        lambdas: fitted whole and returned in the order given. By default, a geometric grid from
            the smallest lambda at which every penalised coefficient is zero.
        n_lambdas: the size of the default grid.
        lambda_min_ratio: the end of the default grid over its start: 1e-4 if n >= p, else 1e-2.
        weights: of the rows; they count like repeated rows.
        offset: a known part of the linear predictor.
        intercept: whether to fit b0, which is never penalised.
        standardize: whether the penalty sees the coefficients of columns with unit variance.
            Results are always in the user's units.
        lower: bounds on the coefficients, at most zero.
        upper: bounds on the coefficients, at least zero.
        tol: the largest duality gap, as a share of half the mean null deviance; where there is
            no dual, the largest KKT residual as a share of lambda_max. The default is 1e-7 in
            double precision and 1e-4 in single.
        max_active: end the path before it has more non-zeros than this.
        warm_start: an earlier path to start from.
        throw: in traced code, whether bad input raises at run time or only marks its path with
            NaN and `converged=False`.

    Raises:
        ValueError, TypeError: for bad input, naming the argument and the place.

    Warns:
        ConvergenceWarning: if a point misses `tol`. It is kept, with `converged=False`.
    """
    model, penalty, checks = as_loss(loss), read_penalty(penalty), Checks()
    solver = choose_solver(solver, penalty)
    X = as_numbers(X, "X")
    data = Data(X, y, weights, offset, lower, upper)
    settings = Settings(
        lambdas, n_lambdas, lambda_min_ratio, intercept, standardize, tol, max_active, False
    )
    given = (data, settings, model, penalty, warm_start)
    closure_is_traced = X.ndim == 2 and len(X) > 0 and probe_loss(model, len(X))
    placement = Placement.of(X, given, closure_is_traced=closure_is_traced)
    with placement.context():
        data, settings, model, penalty, warm_start = placement.fetch(given)
        settings = read_settings(settings, placement, checks)
        data, classes = read_data(data, model, settings.intercept, placement, checks)
        check_penalty(penalty, X.shape[1], checks)
        job = pipeline.Job(
            data=data,
            loss=placement.cast_floats(model),
            penalty=placement.cast_floats(penalty),
            solver=solver,
            settings=settings,
            warm_start=placement.cast_floats(_read_warm_start(warm_start, X.shape[1])),
            may_have_free=may_have_free_columns(penalty, settings.standardize and not intercept),
            valid=checks.passed(read_flag(throw, "throw")),
        )
        path = placement.runner(pipeline.run)(job)
    if is_traced(path):
        path = jax.tree.map(_not_differentiable, path)
    else:
        _warn_if_unconverged(path)
    kept = None if isinstance(model, FunctionLoss) else model
    return dataclasses.replace(placement.deliver(path), classes=classes, _loss=kept)


def _read_warm_start(path: Any, n_features: int) -> Path | None:
    if path is None:
        return None
    if not isinstance(path, Path):
        raise TypeError(f"warm_start must be an earlier Path, not {type(path).__name__}.")
    if path._coefficients.width != n_features:
        raise ValueError(
            f"warm_start has {path._coefficients.width} features, but X has {n_features}."
        )
    return dataclasses.replace(path, classes=None, _loss=None)


def _warn_if_unconverged(path: Path) -> None:
    missed = ~np.asarray(path.converged)
    if missed.any():
        warnings.warn(
            f"{missed.sum()} of {len(missed)} points did not meet tol, the first at lambda = "
            f"{np.asarray(path.lambdas)[missed].max():.4g}; see Path.converged, gap and kkt. The "
            "usual causes are separable classes at lambda = 0, a loss that is not smooth and "
            "convex, and a solver's max_iter or capacity that is too small.",
            ConvergenceWarning,
            stacklevel=3,
        )


@jax.custom_jvp
def _not_differentiable(value: Any) -> Any:
    return value


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("fit_path cannot be differentiated.")
