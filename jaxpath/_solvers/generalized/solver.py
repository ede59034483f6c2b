"""The exact solver of the generalized lasso."""

import equinox as eqx

from jaxpath._linalg.pieces import count_free
from jaxpath._linalg.saddle import Saddle
from jaxpath._problem.assess import Summary
from jaxpath._problem.certificate import ROUNDING
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.null import NullModel
from jaxpath._problem.problem import Point, Problem
from jaxpath._runtime.backend import Array, epsilon, namespace, while_loop
from jaxpath._solvers.base import Request, Solution, Solver, Traits, check_count
from jaxpath._solvers.generalized.denoising import Limits, lambda_max
from jaxpath._solvers.generalized.faces import fuse_all, solve_quadratic
from jaxpath._solvers.generalized.interior_point import Pair
from jaxpath._solvers.generalized.loops import scan
from jaxpath._solvers.generalized.regression import Iterate, Newton, certify_iterate
from jaxpath._solvers.generalized.signal_gap import Signal, Verdict

_MAX_COEFFICIENTS = 8192  # the Hessian is dense


class PrimalDual(Solver):
    """Exact generalized lasso paths: find which rows of D beta are zero, then solve on that face.

    The face comes from the previous lambda, from an interior-point method or, when denoising on a
    graph, from accelerated gradient steps on the dual.

    Args:
        max_iter: the most Newton steps that each inner loop may take at one lambda.
        max_steps: the most gradient steps on a graph at one lambda. After them, the host turns to
            the interior-point method, and traced code marks the point as not converged.

    Example:
        ```python
        path = jp.denoise(y, solver=jp.PrimalDual(max_iter=200), lambdas=[0.5])
        ```
    """

    max_iter: int = eqx.field(default=100, static=True, kw_only=True)
    max_steps: int = eqx.field(default=30_000, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        check_count("max_steps", self.max_steps)

    @property
    def limits(self) -> Limits:
        return Limits(self.max_iter, self.max_steps)

    def objection(self, traits: Traits) -> str | None:
        if not traits.penalty.offers("operator"):
            return "needs a penalty that is the l1 norm of an operator"
        if traits.bounded:
            return "takes no bounds"
        if traits.shape[1] * max(traits.responses, 1) > _MAX_COEFFICIENTS:
            return f"takes at most {_MAX_COEFFICIENTS} coefficients, except in jaxpath.denoise"
        return None

    def top_point(self, problem: Problem, null: NullModel, valid: Array) -> Point:
        xp, zero = namespace(null.loss), 0 * null.loss
        newton = Newton(problem, xp.zeros_like(problem.design.norm), null.intercept)
        unit = ROUNDING * epsilon(zero)

        def advance(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
            at = newton.step(state[0], zero, lambda system, c, at: fuse_all(system, c, at.coef))
            return at, state[1] + 1

        def unfinished(state: tuple[Iterate, Array]) -> Array:
            falling = (state[1] == 0) | (state[0].gain > unit * null.magnitude)
            return falling & (state[1] < self.max_iter * valid)

        at = while_loop(unfinished, advance, (newton.start, xp.asarray(0)))[0]
        score = problem.design.correlate(at.residual)
        # If nothing is left to explain, the scores are rounding error and must not set the grid.
        score *= (
            abs(score) > unit * (null.spread + null.blur) * problem.design.norm + at.slack
        ).any()
        lam = lambda_max(Signal(score, newton.D, unit * (score @ score), valid), self.limits)
        return Point(lam, at.pair.coef, at.intercept, at.loss, score)

    def solve(self, problem: Problem, request: Request) -> Solution:
        xp, limit = namespace(request.lambdas), self.max_iter * request.valid
        newton = Newton(problem, request.start.coef, request.start.intercept)
        D, unknown = newton.D, xp.nan * request.lambdas[0]

        def point(start: Iterate, lam: Array) -> tuple[Iterate, tuple]:
            def solve(system: Saddle, linear: Array, pair: Pair) -> Pair:
                return solve_quadratic(system, linear, lam, pair, limit)

            def advance(state: tuple) -> tuple:
                at = newton.step(state[0], lam, solve)
                return at, certify_iterate(problem, D, request.goal, lam, at), state[2] + 1

            def unfinished(state: tuple) -> Array:
                return ~state[1].converged & (state[2] < limit) & xp.isfinite(state[0].loss)

            state = start, Verdict(unknown, unknown, xp.asarray(False)), xp.asarray(0)
            at, verdict, _ = while_loop(unfinished, advance, state)
            coef = at.pair.coef
            fused = (at.pair.signs == 0) | (abs(D.times(coef)) <= D.noise(abs(coef).max()))
            df = xp.minimum(count_free(D, fused, coef), problem.design.shape[0])
            return at, (coef, Summary(at.intercept, at.loss, *verdict), df)

        coef, summary, df = scan(point, newton.start, request.lambdas)
        return Solution(request.lambdas, Coefficients.from_dense(coef), summary, df)
