"""Paths with one more leading axis on every array, as `vmap` and `fit_batch` give them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._input.arrays import as_numbers
from jaxpath._results.points import P, Points
from jaxpath._runtime.backend import is_traced, on_host
from jaxpath._runtime.devices import to_host


def is_batch(path: Points) -> bool:
    return np.ndim(path.lambdas) > 1


def require_single(path: Points, what: str) -> None:
    if is_batch(path):
        raise ValueError(
            f"{what} needs one path, but this is a batch of {len(path.lambdas)}; pick one with "
            "path[i]."
        )


def members(path: P, index: Any) -> P:
    """One member for a position, and a smaller batch for a slice, positions or a mask."""
    if not isinstance(index, slice) and not is_traced(index):
        index = np.arange(len(path.lambdas))[np.asarray(index)]  # JAX would clamp
    arrays, rebuild = _split(path)
    return rebuild([(jnp.asarray(a) if is_traced(index) else a)[index] for a in arrays])


def for_members(path: Points, function: Callable, *arguments: tuple[Any, int]) -> Any:
    """`function(member, ...)`, stacked. Each argument comes with the axes that it has if shared."""
    count, values = len(path.lambdas), [value for value, _ in arguments]
    own = {
        place: as_numbers(value, "An argument for each member")
        for place, (value, axes) in enumerate(arguments)
        if np.ndim(value) > axes
    }
    for value in own.values():
        if len(value) != count:
            raise ValueError(
                f"The batch has {count} paths, but an argument has shape {value.shape}; give one "
                "that all share, or one for each along the leading axis."
            )
    # Known values are worked on the host, which compiles nothing and raises at once.
    traced, gives_numpy = is_traced((path, values)), on_host(path.lambdas)
    path, values, own = (path, values, own) if traced else to_host((path, values, own))
    arrays, rebuild = _split(path)

    def one(arrays: list, own: dict) -> Any:
        return function(rebuild(arrays), *(own.get(i, value) for i, value in enumerate(values)))

    if traced:
        return jax.vmap(one)(arrays, own)
    found = [one([a[i] for a in arrays], {k: v[i] for k, v in own.items()}) for i in range(count)]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *found)
    if gives_numpy:
        return stacked
    return jax.tree.map(lambda a: jnp.asarray(a) if a.dtype.kind in "biuf" else a, stacked)


def _split(path: P) -> tuple[list, Callable[[list], P]]:
    """The leaves that have the batch's axis, and a way to put others in their place."""
    leaves = jax.tree.leaves(path)
    shared = [a for a in (path.classes, path.internal.coefficients.support) if _is_vector(a)]
    # `vmap` gives the loss the axis too, but `fit_batch` keeps the one that it was given.
    of_loss = jax.tree.leaves(path.internal.loss)
    repeated = all(np.shape(a)[:1] == path.lambdas.shape[:1] for a in of_loss)
    if not repeated or _is_vector(getattr(path.internal.loss, "strata", None)):
        shared += of_loss
    places = [i for i, a in enumerate(leaves) if np.ndim(a) and not any(a is s for s in shared)]

    def rebuild(arrays: list) -> P:
        changed = dict(zip(places, arrays, strict=True))
        whole = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(jax.tree.structure(path), whole)

    return [leaves[i] for i in places], rebuild


def _is_vector(array: Any) -> bool:
    return np.ndim(array) == 1
