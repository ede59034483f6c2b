"""How exactly an iterative method must solve a quadratic model."""

from jaxpath._linalg.backend import Array, namespace, on_host, row_dot
from jaxpath._solvers.coordinate.quadratic import Distance, Quadratics, reachable
from jaxpath._solvers.coordinate.task import Task

_FORCING = 0.02  # a model that is itself rough needs only this much less violation
_ROUGH = 0.1  # the same, for a step that is known not to be the last
_LAST_STEP = 10  # tolerances that a step may gain and still leave a small enough gap


def distance_to_goal(task: Task, problems: Quadratics, loss: Array) -> Distance:
    """By the violations, or by their share of the gap if that is reached first."""
    terms, goal, lam = problems.terms, task.goal, task.lambdas[:, None]
    xp = namespace(problems.coef)
    # What scaling the dual point costs, to first order, on the side of the loss.
    price = 0 if task.problem.fit.loss.quadratic else loss - goal.saturated

    def by_violation(coef: Array, score: Array) -> Array:
        allowance = reachable(problems.allowance, problems.root, coef) / problems.softness
        violation = abs(terms.violation(lam, coef, score))
        return xp.where(violation == 0, 0, violation / allowance).max(axis=1)

    def distance(coef: Array, pull: Array) -> Array:
        score = pull / problems.softness
        if not goal.by_gap:
            return by_violation(coef, score)
        scale = terms.dual_scale(lam, coef, score)
        gap = terms.fenchel_gap(lam, coef, scale[:, None] * score)
        by_gap = 2 * abs(gap + (1 - scale) * (price + (1 - scale) * goal.excess)) / goal.gap
        if on_host(by_gap) and (by_gap <= 1).all():
            return by_gap
        return xp.fmin(by_violation(coef, score), by_gap)

    if task.problem.fit.loss.quadratic:
        return distance
    rough = xp.maximum(_ROUGH * distance(problems.coef, problems.pull), 1)
    cost = terms.cost(task.lambdas, problems.coef)

    def loosened(coef: Array, pull: Array) -> Array:
        """Only the last step must be exact, for its dual point. A long one is not the last."""
        fall = row_dot(coef - problems.coef, pull + problems.pull) / (2 * problems.softness[:, 0])
        fall += cost - terms.cost(task.lambdas, coef)
        long = (fall > _LAST_STEP * goal.gap) | (not goal.by_gap)
        # Last steps cost less when many rows take them together.
        long |= 3 * (long & problems.pending).sum() > problems.pending.sum()
        return distance(coef, pull) / xp.where(long, rough, 1)

    return loosened


def loosen(task: Task, problems: Quadratics) -> Quadratics:
    """With allowances that are no finer than a model of a curved loss is worth."""
    if task.problem.fit.loss.quadratic:
        return problems
    violation = abs(problems.terms.violation(problems.lam, problems.coef, problems.pull))
    worst = (violation / problems.allowance).max(
        axis=1, keepdims=True, where=violation > 0, initial=0
    )
    return problems._replace(
        allowance=problems.allowance * namespace(worst).maximum(_FORCING * worst, 1)
    )
