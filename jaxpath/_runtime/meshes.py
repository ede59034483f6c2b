"""Running under a caller's mesh, whose rules our code does not follow step by step."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.sharding import AbstractMesh, Mesh, NamedSharding

from jaxpath._runtime.backend import is_traced

T = TypeVar("T")
P = ParamSpec("P")


def with_auto_axes(function: Callable[P, T]) -> Callable[P, T]:
    """On a mesh with explicit axes, leave it to the compiler how each traced step is sharded.

    The results are on every device.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves = jax.tree.leaves((args, kwargs))
        mesh = is_traced(leaves) and next(filter(None, map(_explicit_mesh, leaves)), None)
        if not mesh:
            return function(*args, **kwargs)
        traced, others = eqx.partition((args, kwargs), is_traced)
        others, known = jax.tree.map(_on_auto_mesh, others), []

        def traced_results(traced: Any) -> Any:
            args, kwargs = eqx.combine(traced, others)
            results, rest = eqx.partition(function(*args, **kwargs), is_traced)
            known.append(rest)
            return results

        with jax.sharding.use_abstract_mesh(mesh):
            found = jax.sharding.auto_axes(traced_results, out_sharding=jax.P())(traced)
        return eqx.combine(found, *known)

    return call


def refuse_varying(tree: Any) -> None:
    """A loop's state would have to be marked as varying before the data first reach it."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    if any(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers):
        raise TypeError(
            "A fit inside jax.shard_map needs check_vma=False, since JAX cannot follow which of "
            "its values vary among the devices."
        )


def _explicit_mesh(leaf: Any) -> AbstractMesh | None:
    mesh = jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else None
    return mesh if mesh is not None and mesh.explicit_axes else None


def _on_auto_mesh(leaf: Any) -> Any:
    """A known array stays known, so that its labels can be read. Nothing is moved."""
    if _explicit_mesh(leaf) is None:
        return leaf
    mesh = Mesh(leaf.sharding.mesh.devices, leaf.sharding.mesh.axis_names)
    with jax.core.eval_context(), jax.set_mesh(None):
        return jax.device_put(leaf, NamedSharding(mesh, leaf.sharding.spec))
