"""A path as plain data. `Path` adds the methods."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax

from jaxpath._input.schema import Schema
from jaxpath._linalg.special import special
from jaxpath._losses.base import Loss
from jaxpath._problem.coefficients import Coefficients
from jaxpath._runtime.backend import Array, is_traced, namespace
from jaxpath._runtime.compiling import device_context
from jaxpath._runtime.layout import Layout

POINTWISE = (
    *("lambdas", "intercept", "gap", "kkt", "converged", "objective", "penalty_value"),
    *("deviance_ratio", "df"),
)


class Statistics(NamedTuple):
    """What `aic` and `bic` need."""

    deviance: Array  # (K,) minus twice the log-likelihood
    observations: Array
    intercepts: Array


class HazardSteps(NamedTuple):
    """Where each column of the log cumulative hazard applies: by stratum, from the latest back."""

    time: Array
    stratum: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Internal:
    """What a path keeps for the library's own use. Any release may change it."""

    coefficients: Coefficients
    statistics: Statistics
    lambda_max: Array  # the fit is the same at all lambdas from here up
    layout: Layout = eqx.field(static=True)
    loss: Loss | None = None  # None for a plain function, whose response is its linear predictor
    hazard_steps: HazardSteps | None = None
    # For matrices: (S, rows) and (S, columns). The coefficients weigh their outer products.
    outer: tuple[Array, Array] | None = None
    spread: Array | None = None  # the standard deviation of the column of each stored coefficient
    tolerance: Array | None = None  # what `tol` allowed of the gap, or without one, of `kkt`
    schema: Schema | None = eqx.field(default=None, static=True)
    df_counts: bool = eqx.field(default=False, static=True)  # whether df counts the non-zeros
    by_step: bool = eqx.field(default=False, static=True)  # whether lambdas may rise again
    convex: bool = eqx.field(default=True, static=True)
    predicts: bool = eqx.field(default=True, static=True)  # whether there was a design matrix
    has_offset: bool = eqx.field(default=False, static=True)


class Points(eqx.Module):
    lambdas: Array
    intercept: Array
    gap: Array
    kkt: Array
    converged: Array
    objective: Array
    penalty_value: Array
    deviance_ratio: Array
    df: Array
    _internal: Internal
    details: dict[str, Array] = eqx.field(default_factory=dict)
    classes: Array | None = None
    feature_names: tuple[str, ...] | None = eqx.field(default=None, static=True)

    @property
    def internal(self) -> Internal:
        """Not part of the interface."""
        return self._internal

    @property
    def aic(self) -> Array:
        """(K,) Akaike's criterion: minus twice the log-likelihood, plus 2 for each parameter."""
        return self._criterion(2)

    @property
    def bic(self) -> Array:
        """(K,) the same with log(n) for each parameter. With more columns than rows, use `ebic`."""
        observations = self.internal.statistics.observations
        return self._criterion(namespace(self.lambdas).log(observations)[..., None])

    def ebic(self, gamma: float = 0.5) -> Array:
        """(K,) `bic`, plus 2 gamma times the log of the number of models with as many non-zeros.

        Args:
            gamma: from 0, which gives `bic`, to 1, which gives the smallest models.
        """
        if not (is_traced(gamma) or (isinstance(gamma, numbers.Real) and 0 <= gamma < math.inf)):
            raise ValueError(f"gamma must be one number that is not negative, not {gamma!r}.")
        stored = self.internal.coefficients
        chosen, p = (stored.values != 0).sum(axis=-1).astype(self.lambdas.dtype), stored.width
        factorial = special(chosen).gammaln
        models = math.lgamma(p + 1) - factorial(chosen + 1) - factorial(p - chosen + 1)
        return self.bic + 2 * gamma * models

    def _criterion(self, price: Array) -> Array:
        deviance, _, intercepts = self.internal.statistics
        intercepts = namespace(self.lambdas).asarray(intercepts)[..., None]
        with device_context():
            return deviance + price * (self.df + intercepts)


P = TypeVar("P", bound=Points)


def amended(path: P, **changes: Any) -> P:
    """With other values for some of its own fields, or of its `Internal` ones."""
    inner = {name: changes.pop(name) for name in list(changes) if name in vars(path.internal)}
    internal = dataclasses.replace(path.internal, **inner)
    return dataclasses.replace(path, _internal=internal, **changes)


def map_points(path: P, function: Callable[[Array], Array]) -> P:
    """With `function` applied to everything that has an entry for each point."""
    stored, statistics = path.internal.coefficients, path.internal.statistics
    return amended(
        path,
        coefficients=stored.with_values(function(stored.values)),
        statistics=statistics._replace(deviance=function(statistics.deviance)),
        **{name: jax.tree.map(function, getattr(path, name)) for name in (*POINTWISE, "details")},
    )
