"""What lets an inverse that was made for one curvature of the penalty serve another.

Let h be the diagonal of the loss's Hessian, and M the inverse of H + diag(usual). Then F M F' is
close to the inverse of H + lambda P'', where F F' is (h + usual) over h + lambda P''. It is exact
if the columns are orthogonal.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpath._linalg.groups import Groups
from jaxpath._problem.hat_trace import Face
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, constant, epsilon


class Rescaling(NamedTuple):
    """For each lambda, F = diag(factor) + left right' within each group."""

    usual: Array  # (k,) the geometric mean of the penalty's curvature over the lambdas
    factor: Array  # (B, k), or None where F is the identity
    rays: tuple[Array, Array] | None  # left and right

    @staticmethod
    def of(problem: Problem, lambdas: Array, coef: Array, moving: Array, h: Array) -> "Rescaling":
        if problem.terms.is_lasso:
            return Rescaling(jnp.zeros_like(h), None, None)
        bend, flat = constant(_penalty_hessian(problem, lambdas, coef, h))
        bent = moving & (bend > 0)
        logs = jnp.log(jnp.where(bent, bend, 1)).sum(axis=0) / jnp.maximum(bent.sum(axis=0), 1)
        usual = jnp.where(bent.any(axis=0), jnp.exp(logs), 0)
        common, own = (jnp.sqrt(jnp.where(moving & (h > 0), h + b, 1)) for b in (usual, bend))
        if flat is None:
            return Rescaling(usual, common / own, None)
        # The inverse root of I - v v' is I + v v' / (r + r^2), where r^2 = 1 - v'v.
        groups, v = problem.terms.grouping, flat / own
        r = jnp.sqrt(jnp.maximum(1 - groups.dot(v, v), epsilon(v)))
        return Rescaling(usual, common / own, (v / own / groups.spread(r + r * r), v * common))

    @property
    def transposed(self) -> "Rescaling":
        return self._replace(rays=self.rays and self.rays[::-1])

    def times(self, groups: Groups, rows: Array) -> Array:
        scaled = rows if self.factor is None else self.factor * rows
        if self.rays is None:
            return scaled
        left, right = self.rays
        return scaled + left * groups.spread(groups.dot(right, rows))


def _penalty_hessian(problem: Problem, lambdas: Array, coef: Array, h: Array) -> tuple:
    """lambda P'' as diag(bend) - flat flat' within each group; without a `stiffness`, roughly."""
    if not problem.terms.has_stiffness:
        return jnp.nan_to_num(problem.terms.bend(lambdas[:, None], coef), posinf=0), None
    curvature = jnp.full_like(lambdas, h.sum() / (problem.design.norm**2).sum())
    face = Face.of(problem, lambdas, coef, curvature)
    return face.bend, None if face.ray is None else face.ray * jnp.sqrt(face.weight)
