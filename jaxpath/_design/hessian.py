"""The Hessian of a loss in the coefficients, with the intercept eliminated.

If W is the Hessian in the linear predictors, it is H = Z'WZ - S' inv(T) S, where S = 1'WZ and
T = 1'W1: the curvature that is left when the intercept follows each change of the coefficients to
its best value.
"""

from typing import Any, NamedTuple, Protocol

from jaxpath._design.stacked import AnyDesign, join_responses, split_responses
from jaxpath._runtime.backend import Array, epsilon, namespace, row_dot


class Metric(Protocol):
    """W."""

    @property
    def diagonal(self) -> Array:
        """Exact, or a bound of the right size."""

    def times(self, change: Array) -> Array: ...

    def gram(self, design: AnyDesign) -> Array: ...


class Hessian(NamedTuple):
    """H as a Gram matrix, or where that would be too large, as products with the design."""

    metric: Metric
    coupling: Array  # (m, k) S
    total: Array  # (m, m) T
    inverse_total: Array  # zero without an intercept
    diagonal: Array  # (k,) of H; positive
    root: Array  # (k,) square root of the diagonal of Z'WZ, which sets the size of rounding errors
    gram: Array  # (k, k), or None
    block: "Hessian | None" = None  # of one response, if each has the same and they do not meet

    def times(self, design: Any, step: Array) -> Array:
        """H d for each row d of `step`."""
        if self.block is not None:
            products = self.block.times(design.features, split_responses(step, design.responses))
            return join_responses(products, design.responses).reshape(step.shape)
        if self.gram is not None:
            return step @ self.gram
        return design.correlate(self.metric.times(design.times(step, self.intercept_step(0, step))))

    def toarray(self) -> Array:
        """If it or its block has a Gram matrix."""
        if self.block is None:
            return self.gram
        xp = namespace(self.total)
        return xp.kron(self.block.gram, xp.eye(len(self.total), dtype=self.total.dtype))

    def bend(self, step: Array, product: Array, shift: Array) -> Array:
        """The curvature along a step whose H d is `product`, as the intercept moves by `shift`."""
        lag = shift @ self.total + step @ self.coupling.T
        return row_dot(step, product) + row_dot(lag, lag @ self.inverse_total)

    def reduce(self, score: Array, intercept_score: Array) -> Array:
        """What is left of the score once the intercept has taken its Newton step."""
        return score - intercept_score @ self.inverse_total @ self.coupling

    def intercept_step(self, intercept_score: Array, step: Array) -> Array:
        """The intercept's Newton step when the coefficients move by `step`."""
        return (intercept_score - step @ self.coupling.T) @ self.inverse_total


def level_rows(like: Array, responses: int) -> Array:
    """What each intercept adds to a linear predictor that is `like` this one."""
    xp = namespace(like)
    return xp.repeat(xp.eye(responses, dtype=like.dtype), len(like) // responses, axis=1)


def build_hessian(design: AnyDesign, metric: Metric, *, intercept: bool, as_gram: bool) -> Hessian:
    weights, m = metric.diagonal, design.responses
    if intercept:
        levels = metric.times(level_rows(weights, m))
        coupling, total = design.correlate(levels), design.totals(levels)
        inverse = invert_total(total)
    else:  # zeros that XLA cannot see: in JAX 0.10.2, a product with a constant may read garbage
        coupling = 0 * weights[:m, None] * design.norm
        total = inverse = 0 * weights[:m, None] * weights[:m]
    gram = metric.gram(design) if as_gram else None
    squares = design.gram_diagonal(weights) if gram is None else gram.diagonal().copy()
    if gram is not None and intercept:
        gram -= coupling.T @ (inverse @ coupling)
    return _completed(metric, coupling, total, inverse, squares, gram)


def repeat_block(block: Hessian, metric: Metric, responses: int) -> Hessian:
    """For responses that each have the Hessian `block`. The metric is that of them all."""
    xp = namespace(block.total)
    eye = xp.eye(responses, dtype=block.total.dtype)
    matrices = (xp.kron(part, eye) for part in (block.coupling, block.total, block.inverse_total))
    vectors = (part.repeat(responses) for part in (block.diagonal, block.root))
    return Hessian._make([metric, *matrices, *vectors, None, block])


def _completed(
    metric: Metric, coupling: Array, total: Array, inverse: Array, squares: Array, gram: Array
) -> Hessian:
    xp = namespace(squares)
    squares = xp.maximum(squares, 0)
    diagonal = squares - (coupling * (inverse @ coupling)).sum(axis=0)
    diagonal = xp.where(squares > 0, xp.maximum(diagonal, epsilon(squares) * squares), 1)
    return Hessian(metric, coupling, total, inverse, diagonal, xp.sqrt(squares), gram)


def invert_total(total: Array) -> Array:
    """A pseudo-inverse, since adding a constant to every class of a softmax changes nothing."""
    if len(total) == 1:
        return 1 / total
    return namespace(total).linalg.pinv(total, rtol=1e3 * epsilon(total), hermitian=True)
