"""Sharing work among the cores, and keeping BLAS from competing for them."""

import contextlib
import contextvars
import enum
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")

_MOST_THREADS = 4  # more would wait on memory, or on the interpreter


class _Owner(enum.Enum):
    """Of the cores beside the one that a thread runs on."""

    BLAS = enum.auto()
    SHARES = enum.auto()  # of this thread's work
    OTHERS = enum.auto()  # other fits, or the other shares if this is one


_OWNER = contextvars.ContextVar("owner", default=_Owner.BLAS)


class _SharedLimit:
    """The limit is the whole process's, so the first to enter sets it and the last lifts it.

    Those may be different threads, but only the thread that set a limit can be sure to lift it. So
    one more thread does both.
    """

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    @property
    def is_held(self) -> bool:
        return self._holders > 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                with contextlib.ExitStack() as undo:
                    keeper, limit = (
                        undo.enter_context(ThreadPoolExecutor(1)),
                        contextlib.ExitStack(),
                    )
                    undo.callback(keeper.submit, limit.close)
                    keeper.submit(
                        lambda: limit.enter_context(threadpool_limits(1, "blas"))
                    ).result()
                    self._undo = undo.pop_all()
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


_ONE_THREAD = _SharedLimit()


def serial_blas(wanted: bool) -> contextlib.AbstractContextManager:
    """Its workers spin between calls, on the cores that XLA's threads or ours would use."""
    if not wanted:
        return contextlib.nullcontext()
    import scipy.linalg  # noqa: F401  (XLA calls SciPy's BLAS, which must be loaded to be limited)

    return _ONE_THREAD


@contextlib.contextmanager
def lent_cores(wanted: bool) -> Iterator[None]:
    """BLAS runs on one thread, and `map_shares` gets the other cores if no other fit has them."""
    owner = _Owner.OTHERS if _ONE_THREAD.is_held else _Owner.SHARES
    token = _OWNER.set(owner if wanted else _OWNER.get())
    try:
        with serial_blas(wanted):
            yield
    finally:
        _OWNER.reset(token)


def cores_are_lent() -> bool:
    """Whether to cut dense products into shares, which BLAS would otherwise do itself."""
    return _OWNER.get() is not _Owner.BLAS


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def map_shares(function: Callable[[list], T], items: list, worthwhile: bool) -> list[T]:
    """`function` of a share of the items on each core, unless whole fits are using the cores."""
    count = min(usable_cores(), len(items)) if worthwhile else 1
    shares = [items[first::count] for first in range(count)]
    owner = _OWNER.get()
    taken = owner is _Owner.OTHERS or (owner is _Owner.BLAS and _ONE_THREAD.is_held)
    if count <= 1 or taken:  # the same shares, so that sums round alike
        return list(map(function, shares))

    def work(share: list) -> T:
        _OWNER.set(_Owner.OTHERS)
        return function(share)

    pool = _helpers(os.getpid())
    others = [pool.submit(contextvars.copy_context().run, work, share) for share in shares[1:]]
    return [contextvars.copy_context().run(work, shares[0]), *(other.result() for other in others)]


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Starting threads costs as much as a product. A forked `process` has none of its parent's."""
    return ThreadPoolExecutor(_MOST_THREADS - 1)
