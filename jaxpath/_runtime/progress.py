"""How far a host loop has come, and a bar that shows it."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpath._runtime.backend import Array, on_host

_DELAY = 1.5  # seconds before a bar that nobody asked for appears
_REFRESH = 0.2
_COMPILING = "/jax/core/compile/"

listener: contextvars.ContextVar[Callable[[int, int], None] | None] = contextvars.ContextVar(
    "listener", default=None
)


def report(done: Array, total: int) -> None:
    if (listen := listener.get()) is not None and on_host(done):
        listen(int(done), total)


class Progress:
    """Work made of equal parts, such as folds. Solvers `report` from within the current part."""

    def __init__(self, label: str, parts: int) -> None:
        self.label, self.parts, self._owner = label, max(parts, 1), threading.get_ident()
        self._finished, self._share, self._compiling = 0, 0.0, 0

    def advance(self, parts: int = 1) -> None:
        self._finished, self._share = self._finished + parts, 0.0

    def hear(self, done: int, total: int) -> None:
        self._share = max(self._share, min(done / max(total, 1), 1))

    def compile_begins(self, event: str, *_: Any, **__: Any) -> None:
        self._compiling += event.startswith(_COMPILING) and threading.get_ident() == self._owner

    def compile_ends(self, event: str, *_: Any, **__: Any) -> None:
        ours = event.startswith(_COMPILING) and threading.get_ident() == self._owner
        self._compiling = max(self._compiling - ours, 0)

    def draw(self, over: threading.Event, asked: bool) -> None:
        """Runs in its own thread, since the caller's may be inside XLA for seconds."""
        if not asked and over.wait(_DELAY):
            return
        from tqdm import tqdm

        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        with tqdm(desc=self.label, total=self.parts, leave=asked, bar_format=layout) as bar:
            last = False
            while not last:
                last = over.wait(_REFRESH)
                bar.n = min(self._finished + self._share, self.parts)
                bar.set_postfix_str("compiling" if self._compiling and not last else "")


@contextlib.contextmanager
def showing(progress: Any, label: str, parts: int = 1) -> Iterator[Progress]:
    """A bar for the work inside, given the user's `progress`. Call `advance` after each part.

    None shows one in a terminal or notebook once the work proves long. Only the outermost shows.
    """
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be None, True or False, not {progress!r}.")
    state = Progress(label, parts)
    if listener.get() is not None:
        yield state
        return
    with contextlib.ExitStack() as stack:
        stack.callback(listener.reset, listener.set(state.hear))
        if _is_watched() if progress is None else progress:
            stack.enter_context(_drawn(state, asked=progress is not None))
        yield state
        state.advance(parts)


@contextlib.contextmanager
def _drawn(state: Progress, asked: bool) -> Iterator[None]:
    over, begins, ends = threading.Event(), state.compile_begins, state.compile_ends
    painter = threading.Thread(target=state.draw, args=(over, asked), daemon=True)
    jax.monitoring.register_scalar_listener(begins)
    jax.monitoring.register_event_duration_secs_listener(ends)
    painter.start()
    try:
        yield
    finally:
        over.set()
        jax.monitoring.unregister_scalar_listener(begins)
        jax.monitoring.unregister_event_duration_listener(ends)
        painter.join()


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()
