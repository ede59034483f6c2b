"""The sum of the singular values."""

from typing import ClassVar

import jax

from jaxpath._linalg.singular import leading_pair
from jaxpath._penalties.base import Penalty
from jaxpath._runtime.backend import Array, namespace, unfused
from jaxpath._runtime.layout import Layout


class TraceNorm(Penalty):
    """The sum of the singular values of a matrix of coefficients, which makes its rank low.

    With a matrix y, `fit_path` then gives reduced-rank regression.

    Example:
        ```python
        path = jp.fit_path(X, np.c_[y, counts], penalty=jp.TraceNorm(), n_lambdas=4)
        ```
    """

    mixes_coefficients: ClassVar[bool] = True

    def value(self, beta: Array) -> Array:
        return namespace(beta).linalg.svd(beta, compute_uv=False).sum()

    def dual_norm(self, gradient: Array) -> Array:
        return namespace(gradient).linalg.svd(gradient, compute_uv=False)[0]

    def prox(self, beta: Array, strength: Array) -> Array:
        xp = namespace(beta, strength)
        left, values, right = xp.linalg.svd(beta, full_matrices=False)
        return unfused((left * xp.maximum(values - strength, 0)[None]) @ right)

    def steepest(self, gradient: Array) -> Array:
        hint = namespace(gradient).zeros(min(gradient.shape), gradient.dtype)
        return self.steepest_near(gradient, hint, 0 * hint[0])[1]

    def _first_hint(self, layout: Layout, like: Array) -> Array:
        return namespace(like).zeros(min(layout.shape), like.dtype)

    def steepest_near(self, gradient: Array, hint: Array, tol: Array) -> tuple[Array, ...]:
        """The dual norm, the steepest direction, and a hint for a nearby gradient."""
        wide = gradient.shape[0] < gradient.shape[1]
        tall = gradient.T if wide else gradient
        pair = leading_pair(lambda v: tall @ v, lambda u: u @ tall, hint, tol)
        direction = pair.left[:, None] * pair.right[None]
        return pair.value, direction.T if wide else direction, pair.hint

    def for_layout(self, layout: Layout) -> Penalty:
        if not jax.tree_util.treedef_is_leaf(layout.structure) or len(layout.shape) != 2:
            raise ValueError(
                f"TraceNorm needs one matrix of coefficients, but they have shape {layout.shape}; "
                "give fit_path a y with several columns, or follow_path a matrix as init."
            )
        return self
