"""Keeping JAX's debugging modes, which are for the caller's code, out of ours."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax

_PUBLIC_PROTOCOLS = ("__getitem__", "__repr__", "_repr_html_")


@contextlib.contextmanager
def debugging_off() -> Iterator[None]:
    """Valid work would trip each of them.

    NaN and infinity stand for what is unknown or unbounded, compiled functions count on getting
    tracers, and NumPy arrays are passed straight to them.
    """
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


def shield(function: Callable, module: str) -> Callable:
    """`function` with `debugging_off`. Pickle will look for it in `module`."""

    @functools.wraps(function)
    def shielded(*arguments: Any, **keywords: Any) -> Any:
        with debugging_off():
            return function(*arguments, **keywords)

    shielded.__module__ = module
    return shielded


def shield_members(*classes: type) -> None:
    """`shield` their public methods and properties, in place."""
    for cls in classes:
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name not in _PUBLIC_PROTOCOLS:
                continue
            if inspect.isfunction(member):
                setattr(cls, name, shield(member, cls.__module__))
            elif isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(shield(member.fget, cls.__module__)))
