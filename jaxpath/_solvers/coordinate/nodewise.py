"""The lasso of each column on all the others, in lockstep, since they share one Hessian."""

import numpy as np

from jaxpath._design.hessian import Hessian
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array
from jaxpath._solvers.coordinate.model import prepare
from jaxpath._solvers.coordinate.quadratic import Aim, Quadratics
from jaxpath._solvers.coordinate.springs import AT_FIRST

_ACCURACY = 0.01  # of the penalty: how far a score may pass it. Any residual gives a valid interval
_MAX_BURSTS = 30
_ENTRIES = 1 << 18  # of the regressions that step together


class _BoundsByRow(CoordinateTerms):
    def for_rows(self, rows: Array) -> "_BoundsByRow":
        return _BoundsByRow(self.l1, None, self.lower[rows], self.upper[rows])


def regress_columns(
    problem: Problem, hessian: Hessian, form: type, columns: Array, strength: float
) -> Array:
    """For each column, 1 at itself and minus its coefficients on the others. For the host.

    The penalty is `strength` for columns and targets of unit size. The Hessian suits the `form`.
    """
    design, size = problem.design, hessian.diagonal**0.5
    method = prepare(problem, hessian, form, AT_FIRST * hessian.diagonal)
    far = np.full(len(size), np.inf)

    def regress(own: Array) -> Array:
        itself, ones = own[:, None] == np.arange(len(size)), np.ones(len(own))
        terms = _BoundsByRow(size, None, np.where(itself, 0, -far), np.where(itself, 0, far))
        lam, coef = strength * size[own, None], 0.0 * itself
        pull = hessian.times(design, itself - coef)
        for _ in range(_MAX_BURSTS):
            if (abs(terms.violation(lam, coef, pull)) <= _ACCURACY * lam * size).all():
                break
            lassos = Quadratics._make(
                [terms, None, lam, ones[:, None], coef, pull, ones > 0, 0 * size, size, None, None]
            )
            aim = Aim(pull, _ACCURACY * lam[:, 0] / 2, 0 * ones)
            coef, pull = method.burst(design, hessian, lassos, aim).at[:2]
        return itself - coef

    batches = np.array_split(columns, -(-len(columns) * len(size) // _ENTRIES))
    return np.concatenate([regress(own) for own in batches if len(own)])
