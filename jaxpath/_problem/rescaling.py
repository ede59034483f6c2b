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
    """F = diag(own)^(-1/2) (I + ray ray' within each group) diag(common)^(1/2), for each lambda."""

    usual: Array  # (k,) the geometric mean of the penalty's curvature over the lambdas
    common: Array  # (B, k) h + usual; 1 off the support
    own: Array  # (B, k) the same with each lambda's curvature
    ray: Array | None

    @staticmethod
    def of(
        problem: Problem, lambdas: Array, coef: Array, moving: Array, diagonal: Array
    ) -> "Rescaling":
        face = constant(_face(problem, lambdas, coef, diagonal))
        bent = moving & (face.bend > 0)
        logs = jnp.log(jnp.where(bent, face.bend, 1)).sum(axis=0)
        usual = jnp.where(bent.any(axis=0), jnp.exp(logs / jnp.maximum(bent.sum(axis=0), 1)), 0)
        common, own = (
            jnp.where(moving & (diagonal > 0), diagonal + b, 1) for b in (usual, face.bend)
        )
        if face.ray is None:
            return Rescaling(usual, common, own, None)
        groups, ray = _groups(problem), face.ray * jnp.sqrt(face.weight / own)
        left = jnp.sqrt(jnp.maximum(1 - groups.dot(ray, ray), epsilon(ray)))
        return Rescaling(usual, common, own, ray * groups.spread(left * (1 + left)) ** -0.5)

    def times(self, problem: Problem, rows: Array) -> Array:
        return self._stretch(problem, rows * self.common**0.5) * self.own**-0.5

    def transposed_times(self, problem: Problem, rows: Array) -> Array:
        return self._stretch(problem, rows * self.own**-0.5) * self.common**0.5

    def _stretch(self, problem: Problem, rows: Array) -> Array:
        if self.ray is None:
            return rows
        groups = _groups(problem)
        return rows + self.ray * groups.spread(groups.dot(self.ray, rows))


def _groups(problem: Problem) -> Groups:
    return problem.terms.stiffness(problem.design.norm[None]).groups


def _face(problem: Problem, lambdas: Array, coef: Array, diagonal: Array) -> Face:
    """Without a `stiffness`, only its `bend` is known, and only roughly."""
    terms = problem.terms
    if terms.has_stiffness:
        curvature = diagonal.sum() / (problem.design.norm**2).sum()
        return Face.of(problem, lambdas, coef, curvature + 0 * lambdas)
    return Face(
        None, None, jnp.nan_to_num(terms.bend(lambdas[:, None], coef), posinf=0), None, None
    )
