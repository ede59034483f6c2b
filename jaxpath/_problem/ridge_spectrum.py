"""The degrees of freedom of ridge regression at every lambda, from one spectrum."""

from jaxpath._design.hessian import build_hessian
from jaxpath._problem.hat_trace import possible
from jaxpath._problem.metrics import block_metric, metric_at
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, epsilon, namespace


def ridge_traces(problem: Problem, lambdas: Array) -> Array:
    """For a quadratic loss without bounds. Its derivatives are not to be trusted."""
    copies = problem.design.responses // problem.block.design.responses
    rank, values = _spectrum(problem, copies)
    shares = values / namespace(values).where(values > 0, values + lambdas[:, None], 1)
    return copies * (rank + shares.sum(axis=1))


def _spectrum(problem: Problem, copies: int) -> tuple[Array, Array]:
    """The rank of the free columns, and the eigenvalues of what they leave of the others.

    They are those of one block, of which the Hessian has that many `copies`.
    """
    xp, design = namespace(problem.offset), problem.block.design
    terms = problem.terms.take(slice(None, None, copies))
    metric = block_metric(metric_at(problem.fit, problem.offset), design)
    weights = metric.diagonal
    inside = terms.lower < terms.upper
    free = inside & (terms.l2 == 0)
    softness = xp.where(inside & ~free, 1 / xp.where(terms.l2 > 0, terms.l2, 1), 0)
    any_free = possible(free).any()
    rank = xp.zeros((), weights.dtype)
    if design.shape[1] <= design.shape[0] or not problem.block.has_diagonal_metric:
        gram = problem.gram
        if gram is None:
            gram = build_hessian(design, metric, intercept=problem.intercept, as_gram=True).gram
        if any_free:
            unit = free / xp.where(design.norm > 0, design.norm, 1)
            values, vectors = _eigen(gram * unit * unit[:, None])
            spanned = (gram * unit) @ vectors * xp.where(values > 0, values, xp.inf) ** -0.5
            gram, rank = gram - spanned @ spanned.T, rank + (values > 0).sum()
        matrix = gram * xp.sqrt(softness) * xp.sqrt(softness)[:, None]
    else:
        root = xp.sqrt(weights)
        keep = xp.diag(root) - problem.intercept * xp.outer(root, weights / weights.sum())
        if any_free:
            unit = xp.where(free & (design.norm > 0), design.norm, xp.inf) ** -2
            values, vectors = _eigen(keep @ design.row_gram(unit) @ keep.T)
            keep, rank = (vectors * (values == 0)).T @ keep, rank + (values > 0).sum()
        matrix = keep @ design.row_gram(softness) @ keep.T
    return rank, _without_noise(xp.linalg.eigvalsh(matrix))


def _eigen(matrix: Array) -> tuple[Array, Array]:
    values, vectors = namespace(matrix).linalg.eigh(matrix)
    return _without_noise(values), vectors


def _without_noise(values: Array) -> Array:
    floor = 8 * len(values) ** 0.5 * epsilon(values) * values.max()
    return namespace(values).where(values > floor, values, 0)
