"""Paths with one more leading axis on every array, as `vmap` and `fit_batch` give them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.arrays import as_numbers
from jaxpath._linalg.backend import is_traced, on_host
from jaxpath._linalg.frames import check_indexes, is_frame, read_frame

if TYPE_CHECKING:
    from jaxpath._results.path import Path


def is_batch(path: "Path") -> bool:
    return np.ndim(path.lambdas) > 1


def require_single(path: "Path", what: str) -> None:
    if is_batch(path):
        raise ValueError(
            f"{what} needs one path, but this is a batch of {len(path.lambdas)}; pick one with "
            "path[i]."
        )


def members(path: "Path", index: Any) -> "Path":
    """One member for a position, and a smaller batch for a slice, positions or a mask."""
    if not isinstance(index, slice) and not is_traced(index):
        index = np.arange(len(path.lambdas))[np.asarray(index)]  # JAX would clamp
    arrays, rebuild = _split(path)
    return rebuild([(jnp.asarray(a) if is_traced(index) else a)[index] for a in arrays])


def index(path: "Path", first: Any, *rest: Any) -> "Path":
    chosen = members(path, first)
    if not rest:
        return chosen
    inner = rest if len(rest) > 1 else rest[0]
    if chosen.lambdas.ndim < path.lambdas.ndim:
        return chosen[inner]
    return for_members(chosen, lambda member: member[inner])


def for_members(path: "Path", function: Callable, *arguments: tuple[Any, int]) -> Any:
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
    arrays, rebuild = _split(path)

    def one(arrays: list, own: dict) -> Any:
        return function(rebuild(arrays), *(own.get(i, value) for i, value in enumerate(values)))

    if is_traced((path, values)):
        return jax.vmap(one)(arrays, own)
    # Known values are worked on the host, which compiles nothing and raises at once.
    arrays, own = jax.tree.map(np.asarray, (arrays, own))
    found = [one([a[i] for a in arrays], {k: v[i] for k, v in own.items()}) for i in range(count)]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *found)
    if on_host(path.lambdas):
        return stacked
    return jax.tree.map(lambda a: jnp.asarray(a) if a.dtype.kind in "biuf" else a, stacked)


def predict_members(path: "Path", X: Any, at: Any, kind: Any, offset: Any) -> Any:
    check_indexes(X=X, offset=None if is_frame(offset) else offset)
    if is_frame(X) and path._schema is not None:
        X = read_frame(X, path._schema)[0]
    shared = path.lambdas.ndim - 2  # the axes of any batches inside this one
    return for_members(
        path,
        lambda member, X, at, offset: member.predict(X, at, kind, offset),
        (X, shared + 2),
        (at, shared + 1),
        (offset, shared + len(path._layout.shape)),
    )


def _split(path: "Path") -> tuple[list, Callable[[list], "Path"]]:
    """The leaves that have the batch's axis, and a way to put others in their place."""
    leaves = jax.tree.leaves(path)
    shared = [a for a in (path.classes, path._coefficients.support) if _is_vector(a)]
    # `vmap` gives the loss the axis too, but `fit_batch` keeps the one that it was given.
    of_loss = jax.tree.leaves(path._loss)
    repeated = all(np.shape(a)[:1] == path.lambdas.shape[:1] for a in of_loss)
    if not repeated or _is_vector(getattr(path._loss, "strata", None)):
        shared += of_loss
    places = [i for i, a in enumerate(leaves) if np.ndim(a) and not any(a is s for s in shared)]

    def rebuild(arrays: list) -> "Path":
        changed = dict(zip(places, arrays, strict=True))
        whole = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(jax.tree.structure(path), whole)

    return [leaves[i] for i in places], rebuild


def _is_vector(array: Any) -> bool:
    return np.ndim(array) == 1
