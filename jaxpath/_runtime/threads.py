"""Keeping BLAS from competing with other threads."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits


class _SharedLimit:
    """The limit is the whole process's, so the first to enter sets it and the last lifts it.

    Those may be different threads, but only the thread that set a limit can be sure to lift it. So
    one more thread does both.
    """

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = threading.Lock(), 0, contextlib.ExitStack()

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
