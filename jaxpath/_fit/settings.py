"""The user's options, checked."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxpath._fit.placement import Placement
from jaxpath._input.arrays import Checks, as_numbers
from jaxpath._runtime.backend import Array, namespace
from jaxpath._runtime.memory import require_memory
from jaxpath._solvers.base import check_count

_NUMBERS_PER_POINT = 20  # its results and their working copies, without its coefficients
_DEFAULT_TOL = {np.dtype("float64"): 1e-7, np.dtype("float32"): 1e-4}


class Settings(NamedTuple):
    lambdas: Array | None
    n_lambdas: int
    lambda_min_ratio: Array | None
    intercept: bool
    standardize: bool
    tol: Array
    max_active: Array
    may_stop: bool = False  # whether the grid may end once the fit is nearly perfect
    norms: Array | None = None  # in place of lambdas, which are then only the first to try


def read_settings(given: Settings, placement: Placement, checks: Checks) -> Settings:
    check_count("n_lambdas", given.n_lambdas)
    lambdas, ratio, limit = given.lambdas, given.lambda_min_ratio, given.max_active
    norms, count = given.norms, int(given.n_lambdas)
    if norms is not None:
        if lambdas is not None or ratio is not None:
            raise ValueError("Give norms, or lambdas or lambda_min_ratio, not both.")
        norms = placement.cast(read_lambdas(norms, checks, "norms"))
        count = len(norms)
    elif lambdas is None:
        cure = "lower n_lambdas; Path.at interpolates between points"
        require_memory(_NUMBERS_PER_POINT * count, f"A path of {count:,} lambdas", cure)
    else:
        if ratio is not None:
            raise ValueError("Give lambdas or lambda_min_ratio, not both.")
        lambdas = placement.cast(read_lambdas(lambdas, checks))
    if ratio is not None:
        ratio = _scalar(ratio, "lambda_min_ratio")
        checks.refuse(
            ~((ratio > 0) & (ratio < 1)), "lambda_min_ratio must be between 0 and 1", ratio
        )
        ratio = placement.cast(ratio)
    tol = _scalar(_DEFAULT_TOL[placement.working_dtype] if given.tol is None else given.tol, "tol")
    checks.refuse(~((tol >= 0) & (tol < np.inf)), "tol must be finite and not negative", tol)
    if limit is not None and not (isinstance(limit, numbers.Integral) and int(limit) >= 0):
        raise ValueError(f"max_active must be a whole number that is not negative, not {limit!r}.")
    return Settings(
        lambdas=lambdas,
        n_lambdas=count,
        lambda_min_ratio=ratio,
        intercept=read_flag(given.intercept, "intercept"),
        standardize=read_flag(given.standardize, "standardize"),
        tol=placement.cast(tol),
        max_active=placement.cast(np.inf if limit is None else limit),
        may_stop=lambdas is None and norms is None and placement.gives_numpy,
        norms=norms,
    )


def read_lambdas(value: Any, checks: Checks, name: str = "lambdas") -> Array:
    lambdas = as_numbers(value, name)
    if lambdas.ndim > 1 or lambdas.size == 0:
        raise ValueError(f"{name} must be a vector with entries, but has shape {lambdas.shape}.")
    lambdas = namespace(lambdas).atleast_1d(lambdas)
    valid = (lambdas >= 0) & (lambdas < np.inf)
    checks.refuse(~valid, f"{name} must be finite and not negative", lambdas)
    return lambdas


def read_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _scalar(value: Any, name: str) -> Array:
    array = as_numbers(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return array
