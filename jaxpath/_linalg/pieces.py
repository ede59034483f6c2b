"""The connected pieces of a graph, and means over them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._linalg.operators import Operator
from jaxpath._runtime.backend import Array, namespace, on_host


def incidence(tails: Array, heads: Array, n: int) -> Any:
    """The SciPy matrix that takes each tail from its head."""
    from scipy import sparse

    count, columns = len(tails), np.stack([tails, heads], axis=1).ravel()
    parts = np.tile([-1.0, 1.0], count), columns, 2 * np.arange(count + 1)
    return sparse.csr_array(parts, shape=(count, n))


def label_pieces(D: Operator, joined: Array) -> Array:
    """A label below n for each node, shared by those that the `joined` edges connect."""
    (tails, heads), n = D.ends(), D.shape[1]
    if on_host(joined):
        from scipy.sparse import coo_array, csgraph

        pairs = tails[joined], heads[joined]
        links = coo_array((np.ones(len(pairs[0])), pairs), shape=(n, n))
        return csgraph.connected_components(links, directed=False)[1]

    def hook(state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = state[0]
        left, right = labels[tails], labels[heads]
        lower = jnp.where(joined, jnp.minimum(left, right), n)
        merged = labels.at[jnp.maximum(left, right)].min(lower)
        roots = lax.while_loop(lambda a: (a[a] != a).any(), lambda a: a[a], merged)
        return roots, (roots != labels).any()

    return lax.while_loop(lambda s: s[1], hook, (jnp.arange(n, dtype=jnp.int32), np.True_))[0]


def piece_means(labels: Array, values: Array) -> Array:
    """Each value replaced by the mean of its piece. It is linear, so JAX can transpose it."""
    total = np.bincount if on_host(labels, values) else _segment_sum
    sizes = total(labels, namespace(labels, values).ones(values.shape, values.dtype))[labels]
    rough = total(labels, values)[labels] / sizes
    return rough + total(labels, values - rough)[labels] / sizes  # undoes a long sum's rounding


def count_free(D: Operator, fused: Array, like: Array) -> Array:
    """The dimension of the b whose `fused` rows of D b are zero: for a graph, the pieces."""
    if D.independent or not D.is_graph:
        return D.nullity(fused, like)
    labels = label_pieces(D, fused)
    count = labels.max() + 1 if on_host(labels) else (labels == jnp.arange(len(labels))).sum()
    return count.astype(like.dtype)


def _segment_sum(labels: Array, values: Array) -> Array:
    return jax.ops.segment_sum(values, labels, len(values))
