"""Park and Hastie's predictor-corrector method, which for squared loss is LARS-lasso."""

from typing import Any, ClassVar, Literal

import equinox as eqx
import numpy as np

from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, is_traced, namespace, on_host
from jaxpath._solvers.base import Request, Solution, Solver, Traits, check_count, read_number
from jaxpath._solvers.descending import lone_fit
from jaxpath._solvers.predictor_corrector.curves import follow_curves
from jaxpath._solvers.predictor_corrector.lars import follow_lines
from jaxpath._solvers.predictor_corrector.margins import Columns
from jaxpath._solvers.predictor_corrector.plan import Plan
from jaxpath._solvers.predictor_corrector.schedule import FIXED_STEPS, Schedule
from jaxpath._solvers.predictor_corrector.walk import Limits, Walk

_RULES = ("knots", "fixed", "arc")
_HOST_POINTS = 100_000
_KNOTS_PER_COLUMN = 3


class PredictorCorrector(Solver):
    """Exact lasso and elastic-net paths, with a point wherever a feature enters or leaves.

    The path chooses its own lambdas, falling from lambda_max. Given `lambdas` are among them, and
    the smallest ends it. The squared-loss lasso is LARS, and by default ends at lambda = 0.

    Args:
        step: which points there are besides the knots. "knots": none for squared loss, and the
            default grid where the path is curved. "fixed": one each time lambda has fallen by
            `size`. "arc": one each time the coefficients have moved by about `size` in l1 norm.
        size: by default lambda_max / 100 for "fixed", and for "arc" 1/32 of the coefficients'
            norm, or of the largest one fitted alone if that is more.
        ridge: adds ridge b^2 / 2 for each penalised coefficient, at every lambda. `converged`
            then refers to that problem, but `objective`, `gap` and `kkt` to the one without it.
        max_points: the most points; in traced code, the length of the result. If the path needs
            more, its last point is marked as not converged.

    Example:
        ```python
        path = jp.fit_path(X, y, solver=jp.PredictorCorrector())
        print(path.events)
        ```
    """

    step: Literal["knots", "fixed", "arc"] = eqx.field(static=True)
    size: Array | None
    ridge: Array
    max_points: int | None = eqx.field(static=True)
    _has_ridge: bool = eqx.field(static=True, repr=False)

    lambda_order: ClassVar[Literal["falling", "given", "own"]] = "own"

    def __init__(
        self,
        step: Literal["knots", "fixed", "arc"] = "knots",
        size: Array | None = None,
        ridge: Array = 0.0,
        *,
        max_points: int | None = None,
    ) -> None:
        if not isinstance(step, str) or step not in _RULES:
            raise ValueError(f"step must be 'knots', 'fixed' or 'arc', not {step!r}.")
        if size is not None and step == "knots":
            raise ValueError("size has no meaning for step='knots'; use step='fixed' or 'arc'.")
        if max_points is not None:
            check_count("max_points", max_points)
        self.step, self.max_points = step, max_points
        self.size = None if size is None else read_number("size", size)
        self.ridge = read_number("ridge", ridge, positive=False)
        self._has_ridge = is_traced(self.ridge) or self.ridge > 0

    def objection(self, traits: Traits) -> str | None:
        plain = traits.penalty.offers("coordinate_weights")
        l1, l2 = traits.penalty.coordinate_weights() if plain else (None, None)
        kinked = l1 is not None and (
            l2 is None or is_traced((l1, l2)) or np.all((l1 > 0) | (l2 == 0))
        )
        if not kinked:
            return "needs the lasso or the elastic net, with an l1 part in each penalised column"
        return "takes no bounds" if traits.bounded else None

    def solve(self, problem: Problem, request: Request) -> Solution:
        follow = follow_lines if _is_straight(problem) else follow_curves
        return follow(problem, request.goal, self._plan(problem, request))

    def _plan(self, problem: Problem, request: Request) -> Plan:
        terms: Any = problem.terms
        top, xp, (n, k) = request.top, namespace(request.lambdas), problem.design.shape
        noise = request.goal.score_rounding * problem.design.norm
        fixed, allowed = self.ridge * (terms.l1 > 0), terms.lower < terms.upper
        columns = Columns(terms.l1, fixed, allowed, noise, terms.ridge + 0 * fixed)
        listed, straight = request.lambdas, _is_straight(problem)
        if not request.given and (straight or self.step != "knots"):
            listed = listed[-1:] * (request.ratio_given or not straight)
        lam = xp.maximum(top.lam, listed[0]) if request.given else top.lam
        sign, none = terms.free.astype(top.coef.dtype), xp.zeros((), "int32")
        capacity = k if self._has_ridge or not terms.is_lasso else min(n, k)
        points = _KNOTS_PER_COLUMN * (capacity + 4) + len(listed)
        points += {"knots": 0, "fixed": FIXED_STEPS, "arc": 4 * FIXED_STEPS}[self.step]
        unit = lone_fit(problem, top, request.goal)[1] if self.step == "arc" else top.lam
        return Plan(
            columns=columns,
            schedule=Schedule(self.step, self.size, listed, top.lam, unit),
            limits=Limits(listed[-1], request.max_active, request.valid),
            start=Walk(lam, top.coef, top.intercept, sign, none, none > 0, None),
            has_ridge=self._has_ridge,
            capacity=capacity,
            max_points=self.max_points or points + _HOST_POINTS * on_host(lam),
        )

    def complaint(self, path: Any) -> str | None:
        missed = ~np.asarray(path.converged) & ~np.isnan(path.objective)
        if not missed.any():
            return None
        return (
            f"{missed.sum()} points are not converged, the first at lambda = "
            f"{np.asarray(path.lambdas)[missed].max():.4g}; see Path.converged, gap and kkt. The "
            "usual causes are separable classes or nearly dependent columns close to lambda = 0 "
            "(set `ridge`, or end earlier), and a path that needs more than `max_points`."
        )


def _is_straight(problem: Problem) -> bool:
    """Between its knots."""
    return problem.fit.loss.quadratic and problem.terms.is_lasso
