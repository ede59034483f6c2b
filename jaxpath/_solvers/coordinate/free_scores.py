"""A dual point needs scores of zero in the unpenalised columns, to the last digit.

An inner method would have to solve everything else that closely too. Moving the dual point along
those columns alone is a small linear system, and changes the other scores by no more than their
own error.
"""

from collections.abc import Callable

from jaxpath._design.hessian import Hessian, build_hessian
from jaxpath._linalg.conjugate_gradients import conjugate_gradients
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, namespace, put, row_dot, surely, where_any
from jaxpath._solvers.coordinate.quadratic import Minimum, Quadratics

_WITHIN_SLACK = 0.125  # of what rounding excuses in a score, so that none is in doubt
_MOST_GATHERED = 1024  # free columns, up to which their own Gram matrix repays forming it


def zero_free_scores(
    problem: Problem, hessian: Hessian, problems: Quadratics, at: Minimum
) -> Minimum:
    """For the pending rows, wherever no bound holds the coefficient."""
    terms, goal, xp = problems.terms, problems.goal, namespace(at.coef)
    if not (goal.by_gap and goal.may_have_free) or surely(~terms.free):
        return at
    free = terms.free & terms.support(problems.lam, at.coef)[0] & problems.pending[:, None]
    columns = where_any(free)
    free, diagonal = free[:, columns], hessian.diagonal[columns]
    pull, slack = (a[:, columns] for a in (at.dual_score, problems.slack(at.coef)))
    allowed = xp.where(free, slack / diagonal**0.5, xp.inf).min(axis=1) * _WITHIN_SLACK
    share = allowed / row_dot(free * pull, pull / diagonal) ** 0.5
    times = _products(problem, hessian, columns)
    change = conjugate_gradients(times, diagonal, pull, free, share)[0]
    change = put(xp.zeros_like(at.coef), (slice(None), columns), change)
    return at._replace(
        dual_coef=at.dual_coef + change / problems.stiffness,
        dual_score=at.dual_score - hessian.times(problem.design, change),
    )


def _products(problem: Problem, hessian: Hessian, columns: Array) -> Callable[[Array], Array]:
    """With the Hessian of those columns."""
    design = problem.design
    if len(columns) == design.shape[1]:
        return lambda step: hessian.times(design, step)
    if hessian.gram is not None:
        gram = hessian.gram[columns][:, columns]
        return lambda step: step @ gram
    design, as_gram = design.take(columns), len(columns) <= _MOST_GATHERED
    own = build_hessian(design, hessian.metric, intercept=problem.intercept, as_gram=as_gram)
    return lambda step: own.times(design, step)
