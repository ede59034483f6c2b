"""Newton's method on one face: the active set and its signs are held fixed.

Signs are not enforced, so the solution runs smoothly past a knot, where a margin turns negative.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpath._design.hessian import Hessian, build_hessian
from jaxpath._problem.datafit import evaluate
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, epsilon, largest, namespace, on_host, put, while_loop
from jaxpath._solvers.predictor_corrector.margins import Columns, Tangent, score_blur

_MAX_NEWTON_STEPS = 10  # beyond them, a shorter step in lambda is the cheaper cure
_DAMPING = 16  # machine epsilons, so that dependent columns do not make a solve singular


class Local(NamedTuple):
    """A `Tangent`, with the intercept and its rise."""

    tangent: Tangent
    intercept: Array
    shift: Array

    def predict(self, lam: Array) -> tuple[Array, Array]:
        fall = self.tangent.lam - lam
        return self.tangent.coef + fall * self.tangent.direction, self.intercept + fall * self.shift


class Step(NamedTuple):
    coef: Array
    intercept: Array
    eta: Array  # before the step
    change: Array  # of eta
    residual: Array  # before the step
    level: Array  # whether the active coefficients were already optimal to rounding
    still: Array  # whether the step is tiny: on separable data scores vanish, but steps do not


class Face:
    def __init__(self, problem: Problem, columns: Columns, sign: Array, capacity: int) -> None:
        self.xp, self.problem, self.columns = namespace(sign), problem, columns
        count = max(1, int((sign != 0).sum())) if on_host(sign) else capacity
        self.chosen = largest(abs(sign), count)
        self.part = problem._replace(design=problem.design.take(self.chosen))
        self.own = Columns._make(values[self.chosen] for values in columns)
        self.active = sign[self.chosen] != 0
        self.slope = sign[self.chosen] * self.own.l1  # of the penalty

    def correct(self, lam: Array, coef: Array, intercept: Array) -> tuple[Array, Array, Array]:
        """The solution at `lam`, from a start near it, and whether it was found."""
        xp = self.xp

        def newton(state: tuple) -> tuple:
            coef, intercept, _, steps, was_level = state
            step = self.newton_step(lam, coef, intercept)
            # Even a short step can cross a jump in the curvature, so the next one checks it.
            harmless = abs(step.change).max() <= epsilon(coef) ** (2 / 3) * abs(step.eta).max()
            found = step.level & step.still & (harmless | was_level)
            return coef + step.coef, intercept + step.intercept, found, steps + 1, step.level

        def unfinished(state: tuple) -> Array:
            return ~state[2] & (state[3] < _MAX_NEWTON_STEPS) & xp.isfinite(state[0]).all()

        start = coef[self.chosen], intercept, xp.asarray(False), xp.asarray(0), xp.asarray(False)
        values, intercept, found, *_ = while_loop(unfinished, newton, start)
        return self.spread(values), intercept, found

    def newton_step(self, lam: Array, coef: Array, intercept: Array) -> Step:
        """From the `chosen` coefficients."""
        xp, design = self.xp, self.part.design
        eta, residual, hessian, solve = self._expand(lam, coef, intercept)
        total = self.part.intercept_score(residual)
        error = design.correlate(residual) - self.own.ridge_at(lam) * coef - lam * self.slope
        error = xp.where(self.active, error, 0)
        step = solve(hessian.reduce(error, total))
        shift = hessian.intercept_step(total, step)
        change = design.times(step, shift)
        blur = score_blur(self.own, lam, coef, xp.sqrt(hessian.root**2 + self.own.ridge_at(lam)))
        still = abs(change).max() <= epsilon(coef) ** (1 / 3) * (1 + abs(eta).max())
        return Step(step, shift, eta, change, residual, (abs(error) <= blur).all(), still)

    def linearize(self, lam: Array, coef: Array, intercept: Array) -> Local:
        xp, design, ridge = self.xp, self.problem.design, self.columns.ridge_at(lam)
        _, residual, hessian, solve = self._expand(lam, coef[self.chosen], intercept)
        slope = self.slope + self.own.l2 * coef[self.chosen]
        step = solve(slope)
        step += solve(
            slope - step @ hessian.gram - self.own.ridge_at(lam) * step
        )  # undo the damping
        shift, direction = hessian.intercept_step(0, step), self.spread(step)
        score = design.correlate(residual) - ridge * coef
        rate = design.correlate(hessian.metric.times(self.part.design.times(step, shift)))
        # Inactive columns need only the size of their curvature, which spares a pass over X.
        root = design.norm * xp.sqrt(hessian.metric.diagonal.sum() / design.responses)
        root = xp.sqrt(put(root, self.chosen, hessian.root) ** 2 + ridge)
        tangent = Tangent(lam, coef, score, direction, rate + ridge * direction, root)
        return Local(tangent, intercept, shift)

    def _expand(
        self, lam: Array, coef: Array, intercept: Array
    ) -> tuple[Array, Array, Hessian, Callable]:
        """The predictor, the residual, the Hessian, and a solver for its active block."""
        xp, part = self.xp, self.part
        eta = part.predictor(coef, intercept)
        metric, residual = metric_at(part.fit, eta), evaluate(part.fit, eta)[1]
        hessian = build_hessian(part.design, metric, intercept=part.intercept, as_gram=True)
        damping = _DAMPING * epsilon(coef) * xp.maximum(hessian.root**2, hessian.diagonal)
        matrix = xp.where(self.active & self.active[:, None], hessian.gram, 0)
        matrix += xp.diag(xp.where(self.active, self.own.ridge_at(lam) + damping, 1))
        return eta, residual, hessian, lambda right: _solve(matrix, self.active * right)

    def spread(self, values: Array) -> Array:
        return put(self.xp.zeros_like(self.columns.l1), self.chosen, values)


def _solve(matrix: Array, right: Array) -> Array:
    """NaN if the matrix is singular, on the host as in JAX."""
    try:
        return namespace(matrix).linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return right * np.nan
