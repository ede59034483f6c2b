"""Exact denoising as a differentiable function of y and the lambdas.

On a face with signs s, the fit is the projection of y - lambda D's on the null space of the fused
rows. That is linear in y and lambda, so its derivative is the same projection.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._linalg.operators import Operator
from jaxpath._linalg.pieces import label_pieces, piece_means
from jaxpath._linalg.saddle import Saddle
from jaxpath._runtime.backend import Array
from jaxpath._solvers.generalized.denoising import Denoised, Limits, exact_path
from jaxpath._solvers.generalized.faces import solve_face
from jaxpath._solvers.generalized.interior_point import Pair
from jaxpath._solvers.generalized.signal_gap import Signal


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def differentiable_path(signal: Signal, lambdas: Array, limits: Limits) -> tuple[Denoised, Array]:
    """`exact_path` for JAX arrays. The caller must refuse derivatives in D."""
    return exact_path(signal, lambdas, limits)


@differentiable_path.defjvp
def _on_the_face(limits: Limits, primals: tuple, tangents: tuple) -> tuple:
    (signal, lambdas), (moved, lambda_changes) = primals, tangents
    fits, signs = result = differentiable_path(signal, lambdas, limits)
    D, signs = signal.D, signs.astype(lambdas.dtype)
    pushes = moved.y - lambda_changes[:, None] * jax.vmap(D.correlate)(signs)
    with jax.default_matmul_precision("highest"):
        change = lax.map(lambda point: _project(D, *point), (signs, pushes))
    change *= jnp.where(signal.valid, jnp.ones_like(fits.df[0]), jnp.nan)
    still, still_signs = jax.tree.map(_zero_tangent, result)  # df and the certificates stay put
    return result, (still._replace(coef=change), still_signs)


def _project(D: Operator, signs: Array, vector: Array) -> Array:
    if D.is_graph:
        return piece_means(label_pieces(D, signs == 0), vector)

    def project(_: object, right: Array) -> Array:
        start = Pair(right, jnp.zeros_like(signs), signs)
        return solve_face(Saddle(D, None, right), right, jnp.zeros((), right.dtype), start).coef

    # On the face the system is the identity, and the symmetric projection is its pseudo-inverse.
    return lax.custom_linear_solve(lambda b: b, vector, project, symmetric=True)


def _zero_tangent(value: Array) -> Array:
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros(value.shape, value.dtype)
    return np.zeros(value.shape, jax.dtypes.float0)
