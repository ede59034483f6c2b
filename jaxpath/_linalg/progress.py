"""How far a host loop has come, for whoever is showing it."""

import contextvars
from collections.abc import Callable

from jaxpath._linalg.backend import Array, on_host

listener: contextvars.ContextVar[Callable[[int, int], None] | None] = contextvars.ContextVar(
    "listener", default=None
)


def report(done: Array, total: int) -> None:
    if (listen := listener.get()) is not None and on_host(done):
        listen(int(done), total)
