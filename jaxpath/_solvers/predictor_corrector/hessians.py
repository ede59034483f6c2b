"""The Hessian H of a quadratic loss, in three forms, as a straight path reads it.

`times` takes any steps. `along` takes one that is zero outside the slots of a `Factor`. `row` gives
a function from features to one feature's entries at them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpath._design.hessian import Hessian
from jaxpath._design.stacked import AnyDesign
from jaxpath._linalg.factor import Factor
from jaxpath._runtime.backend import Array, namespace, on_host

_FEW = 8  # columns for each one in use, from which gathering those beats reading all


class Gram(NamedTuple):
    matrix: Array

    def times(self, step: Array) -> Array:
        return (self.matrix @ step.T).T

    def along(self, step: Array, factor: Factor) -> Array:
        return self.times(step)

    def row(self, feature: Array) -> Callable[[Array], Array]:
        return lambda features: self.matrix[feature][features]


class Root(NamedTuple):
    """H = columns columns', for more columns than rows. A step reads them all only once."""

    columns: Array  # (k, n) centred and weighted

    def times(self, step: Array) -> Array:
        return (self.columns @ (step @ self.columns).T).T

    def along(self, step: Array, factor: Factor) -> Array:
        values = step[factor.features] * factor.used
        return self.columns @ (values @ self.columns[factor.features])

    def row(self, feature: Array) -> Callable[[Array], Array]:
        return lambda features: self.columns[features] @ self.columns[feature]


class Products(NamedTuple):
    """For a design that is sparse, or too large to copy."""

    hessian: Hessian
    design: AnyDesign

    def times(self, step: Array) -> Array:
        used, values = self.design, step
        if on_host(step) and 0 < _FEW * np.count_nonzero(step) < step.size == len(step):
            used, values = used.take(np.flatnonzero(step)), step[step != 0]
        change = used.times(values, self.hessian.intercept_step(0, step))
        return self.design.correlate(self.hessian.metric.times(change))

    def along(self, step: Array, factor: Factor) -> Array:
        return self.times(step)

    def row(self, feature: Array) -> Callable[[Array], Array]:
        root = self.hessian.root
        entries = self.times((namespace(root).arange(len(root)) == feature).astype(root.dtype))
        return lambda features: entries[features]


Form: TypeAlias = Gram | Root | Products
