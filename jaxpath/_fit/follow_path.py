"""Paths of any smooth objective, with no design matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxpath._fit.data import Data
from jaxpath._fit.launch import Call, launch
from jaxpath._fit.model import probe, read_penalty
from jaxpath._fit.settings import Settings
from jaxpath._linalg.arrays import Checks, as_numbers
from jaxpath._linalg.backend import Array, namespace
from jaxpath._linalg.layout import Layout
from jaxpath._linalg.sparse import Sparse
from jaxpath._losses.objective import Objective
from jaxpath._penalties.base import Penalty
from jaxpath._penalties.elastic_net import Ridge
from jaxpath._results.path import Path
from jaxpath._solvers.base import Solver

_RIDGE = Ridge()


def follow_path(
    f: Callable[[Any], Array],
    init: Any,
    *,
    penalty: Penalty | Callable[[Any], Array] = _RIDGE,
    solver: Solver | None = None,
    lambdas: Any = None,
    n_lambdas: int = 100,
    lambda_min_ratio: float | None = None,
    tol: float | None = None,
    throw: bool = True,
) -> Path:
    """The path of `f(params) + lambda P(params)`, for any smooth `f` of an array or pytree.

    `Path.coef` is that pytree with a leading axis. There is no dual, so `gap` is NaN and `tol`
    bounds the KKT residual. Where `f` is not convex, the path is the local one through `init`.

    Args:
        f: a pure JAX function that returns one number.
        init: where the search for the first point starts. Its floating-point arrays are the
            parameters; other leaves, such as the activations of an Equinox model, are held fixed
            and are None in `coef`. NumPy leaves give NumPy float64 results.
        penalty: built-in ones see the parameters as one vector, leaf after leaf; a function is
            given the pytree.

    The other arguments are those of `fit_path`.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of the parameters, not {f!r}.")
    parameters, fixed = eqx.partition(init, eqx.is_inexact_array_like)
    if isinstance(init, np.ndarray | jax.Array | int):  # a lone array of integers is a start too
        parameters, fixed = 1.0 * init, None
    parameters = jax.tree.map(lambda leaf: as_numbers(leaf, "init"), parameters)
    layout = Layout.of(parameters)
    if layout.size == 0:
        raise ValueError("init must hold at least one floating-point number.")
    flat = layout.flatten(parameters)
    Checks().finite(flat, "init")
    loss, ones = Objective(f, fixed, layout), namespace(flat).ones_like(flat)
    traced = probe(lambda flat: loss.value(None, flat), (flat,), [()], "f must return one number")
    call = Call(
        data=Data(Sparse.identity(ones), ones, None, None, None, None),
        loss=loss,
        penalty=read_penalty(penalty),
        solver=solver,
        settings=Settings(lambdas, n_lambdas, lambda_min_ratio, False, False, tol, None),
        warm_start=None,
        throw=throw,
        init=flat,
        layout=layout,
        closure_is_traced=traced,
    )
    return dataclasses.replace(launch(call), _predicts=False)
