"""Paths of any smooth objective, with no design matrix."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxpath._design.sparse import Sparse
from jaxpath._fit.data import Data
from jaxpath._fit.launch import Call, launch
from jaxpath._fit.model import probe, read_penalty
from jaxpath._fit.settings import Settings
from jaxpath._input.arrays import Checks, as_numbers
from jaxpath._input.keywords import explains_keywords
from jaxpath._losses.objective import Objective
from jaxpath._penalties.base import Penalty
from jaxpath._penalties.elastic_net import Ridge
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.taylor import at_start
from jaxpath._results.path import Path
from jaxpath._results.points import amended
from jaxpath._runtime.backend import Array, epsilon, is_traced, namespace
from jaxpath._runtime.compiling import host_context
from jaxpath._runtime.devices import read_device
from jaxpath._runtime.layout import Layout
from jaxpath._solvers.base import Solver
from jaxpath._solvers.proximal_gradient import ProximalGradient

_RIDGE = Ridge()


@explains_keywords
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
    device: Any = None,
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
        solver: None picks `ProximalGradient` if the penalty allows, which starts at the largest
            lambda. `NewtonTracking` takes the lambdas in the order given.
        tol: the largest KKT residual, as a share of the largest gradient of `f` at zero, or at
            `init` if that vanishes or is not finite.

    The other arguments are those of `fit_path`.

    Returns:
        A `Path` whose `coef` has the structure of `init`.

    Example:
        ```python
        def bowl(point):
            return ((point - 1) ** 2).sum()

        path = jp.follow_path(bowl, np.zeros(2), lambdas=[0.5])
        ```
    """
    settings = Settings(lambdas, n_lambdas, lambda_min_ratio, False, False, tol, None)
    call = pose_objective(f, init, read_penalty(penalty), solver, settings, throw)
    call = call._replace(target=read_device(device, call.init))
    return amended(launch(call), predicts=False)


def pose_objective(
    f: Any, init: Any, penalty: Penalty, solver: Solver | None, settings: Settings, throw: bool
) -> Call:
    """`f` as the loss of an identity design."""
    if not callable(f):
        raise TypeError(f"f must be a function of the parameters, not {f!r}.")
    parameters, fixed = _split(init)
    layout = Layout.of(parameters)
    if layout.size == 0:
        raise ValueError("init must hold at least one floating-point number.")
    flat = layout.flatten(parameters)
    loss, ones = Objective(f, fixed, layout), namespace(flat).ones_like(flat)
    traced = probe(lambda flat: loss.value(None, flat), (flat,), [()], "f must return one number")
    if not is_traced(flat):
        Checks().finite(flat, "init")
    if not (traced or is_traced((flat, loss))):
        _check_start(loss, np.asarray(flat, float), needs_grid=settings.lambdas is None)
    if solver is None and penalty.is_convex and (penalty.has_prox or penalty.smooth):
        solver = ProximalGradient()  # unlike coordinate descent, it does not need a convex f
    return Call(
        data=Data(Sparse.identity(ones), ones, None, None, None, None),
        loss=loss,
        penalty=penalty,
        solver=solver,
        settings=settings,
        warm_start=None,
        throw=throw,
        init=flat,
        layout=layout,
        closure_is_traced=traced,
    )


def _split(init: Any) -> tuple[Any, Any]:
    """The parameters and the rest. A Python float in an Equinox module is a setting."""

    def is_module(part: Any) -> bool:
        return isinstance(part, eqx.Module)

    def is_parameter(part: Any) -> Any:
        if is_module(part):
            return jax.tree.map(eqx.is_inexact_array, part)
        return eqx.is_inexact_array_like(part)

    if isinstance(init, np.ndarray | jax.Array | int):  # a lone array of integers is a start too
        return as_numbers(1.0 * init, "init"), None
    parameters, fixed = eqx.partition(init, jax.tree.map(is_parameter, init, is_leaf=is_module))
    return jax.tree.map(lambda leaf: as_numbers(leaf, "init"), parameters), fixed


def _check_start(loss: Objective, flat: np.ndarray, *, needs_grid: bool) -> None:
    with host_context():
        fit = DataFit(loss, np.ones_like(flat), np.ones_like(flat))
        (value, slope, _), at_zero = at_start(fit, flat), at_start(fit, 0 * flat).residual
    if not (np.isfinite(value) and np.isfinite(slope).all()):
        raise ValueError(
            f"f or its gradient is not finite at init (f is {value}); start inside its domain."
        )
    if needs_grid and not epsilon(flat) ** 0.5 * abs(slope).max() < abs(at_zero).max() < np.inf:
        raise ValueError(
            "The default lambdas come from the gradient of f at zero, which vanishes or is not "
            "finite; give lambdas."
        )
