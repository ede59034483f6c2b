"""The smooth part of an objective, and its quadratic model at a point."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._design.hessian import Hessian, build_hessian
from jaxpath._problem.certificate import Goal, score_slack
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, epsilon

T = TypeVar("T")


def smooth_value(terms: Any, coef: Array) -> Array:
    """The part of the penalty that has two derivatives everywhere."""
    if terms.is_piecewise_quadratic:
        return (terms.ridge * coef**2).sum() / 2
    return terms.value(coef) if terms.is_smooth else jnp.zeros((), coef.dtype)


def rough_part(terms: Any, coef: Array) -> CoordinateTerms:
    """The bounds and the rest of the penalty. Other than for l1, it only marks where kinks are."""
    if terms.is_piecewise_quadratic:
        return CoordinateTerms(terms.l1, None, terms.lower, terms.upper)
    kinked = (~terms.free & (not terms.is_smooth)).astype(coef.dtype)
    if terms.has_bounds:
        return CoordinateTerms(kinked, None, terms.lower, terms.upper)
    return CoordinateTerms(kinked, None, kinked - np.inf, kinked + np.inf)


def resident(tree: T) -> T:
    """With its arrays handed to JAX once, so that no call of a kernel copies them again."""
    return jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, tree)


def objective_rounding(goal: Goal, value: Array) -> Array:
    return goal.loss_rounding + 32 * epsilon(value) * abs(value)


class Expansion(NamedTuple):
    """Two derivatives of the loss and of the penalty's smooth part. It belongs inside kernels."""

    problem: Problem
    coef: Array
    loss: Array
    score: Array
    intercept_score: Array
    slope: Array  # the gradient of the penalty's smooth part
    hessian: Hessian  # of the loss

    @staticmethod
    def at(problem: Problem, coef: Array, intercept: Array, *, as_gram: bool) -> "Expansion":
        design, eta = problem.design, problem.predictor(coef, intercept)
        loss, residual = problem.fit.total_and_residual(eta)
        metric = metric_at(problem.fit, eta)
        return Expansion(
            problem,
            coef,
            loss,
            design.correlate(residual),
            problem.intercept_score(residual),
            jax.grad(smooth_value, 1)(problem.terms, coef),
            build_hessian(design, metric, intercept=problem.intercept, as_gram=as_gram),
        )

    def pull(self, lam: Array) -> Array:
        """Minus the gradient, once the intercept has taken its Newton step."""
        return self.hessian.reduce(self.score, self.intercept_score) - lam * self.slope

    def times(self, lam: Array, step: Array) -> Array:
        return self.hessian.times(self.problem.design, step) + lam * self._penalty_times(step)

    def matrix(self, lam: Array) -> Array:
        terms, gram = self.problem.terms, self.hessian.gram
        assert gram is not None
        if terms.is_piecewise_quadratic:
            return gram + jnp.diag(lam * terms.ridge * jnp.ones_like(self.coef))
        return gram + lam * jax.hessian(smooth_value, 1)(terms, self.coef)

    def diagonal(self, lam: Array) -> Array:
        """Positive, and about that of `matrix`."""
        if self.problem.terms.is_piecewise_quadratic:
            return self.hessian.diagonal + lam * self.problem.terms.ridge
        signs = np.random.default_rng(0).choice([-1, 1], len(self.coef)).astype(self.coef.dtype)
        return self.hessian.diagonal + lam * abs((signs * self._penalty_times(signs)).mean())

    def slack(self, goal: Goal) -> Array:
        """What rounding may have added to each score."""
        if self.hessian.gram is None and self.problem.fit.loss.hessian_coupling == "rows":
            return goal.score_rounding * self.problem.design.norm  # no diagonal is known
        return score_slack(self.problem, goal, self.hessian, self.coef[None])[0]

    def _penalty_times(self, step: Array) -> Array:
        slope = jax.grad(lambda coef: smooth_value(self.problem.terms, coef))
        return jax.jvp(slope, (self.coef,), (step,))[1]
