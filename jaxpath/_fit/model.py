"""The loss, penalty and solver: checked one by one, and against each other."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.arrays import Checks
from jaxpath._linalg.backend import Array, is_traced, on_host
from jaxpath._losses.base import Loss
from jaxpath._losses.function import FunctionLoss
from jaxpath._penalties.base import Penalty
from jaxpath._solvers.base import Solver
from jaxpath._solvers.coordinate.solver import CoordinateDescent


def read_penalty(penalty: Any) -> Penalty:
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be a Penalty such as jaxpath.Lasso(), not {penalty!r}.")
    return penalty


def choose_solver(solver: Any, penalty: Penalty) -> Solver:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be None or one such as jaxpath.CoordinateDescent(), not {solver!r}."
        )
    if not penalty._offers("coordinate_weights"):
        raise ValueError(
            f"No solver can fit {type(penalty).__name__}: CoordinateDescent needs a penalty that "
            "defines coordinate_weights."
        )
    return solver or CoordinateDescent()


def check_penalty(penalty: Penalty, n_features: int, checks: Checks) -> None:
    for bad, problem in penalty._faults(n_features):
        checks.refuse(bad, problem)


def may_have_free_columns(penalty: Penalty, standardizes_constants: bool) -> bool:
    """False if every column is surely penalised, which spares compiling the fit of the free ones."""
    weights = [weight for weight in penalty.coordinate_weights() if weight is not None]
    return standardizes_constants or not on_host(*weights) or not np.all(sum(weights) > 0)


def probe_loss(loss: Loss, n: int) -> bool:
    """Check that a user's loss gives a value for each row. True if it closes over traced values."""
    if type(loss).__module__.startswith("jaxpath.") and not isinstance(loss, FunctionLoss):
        return False
    rows = jax.ShapeDtypeStruct((n,), jnp.result_type(float))
    traced = jax.make_jaxpr(lambda y, eta: loss.value(y, eta))(rows, rows)
    shapes: list[Array] = [value.shape for value in traced.out_avals]
    if shapes != [(n,)]:
        raise ValueError(
            f"loss must return one value for each of the {n} rows, but returns shape "
            f"{', '.join(map(str, shapes))}; do not sum or average it."
        )
    return is_traced(traced.consts)
