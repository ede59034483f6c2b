"""Independent fits on a few threads. NumPy and XLA release the interpreter while they work."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxpath._design.design import Matrix
from jaxpath._runtime.compiling import device_context
from jaxpath._runtime.progress import Progress
from jaxpath._runtime.threads import serial_blas, usable_cores
from jaxpath._solvers.base import check_count

S = TypeVar("S")
T = TypeVar("T")

# Smaller fits spend their time in Python, and larger ones hold too much memory to run abreast.
_THREADED_ENTRIES = (1 << 16, 1 << 25)


def count_threads(threads: int | None, X: Matrix | None = None) -> int:
    """The user's number, or one that suits host fits of X; without X, compiled fits."""
    if threads is not None:
        check_count("threads", threads)
        return threads
    low, high = _THREADED_ENTRIES
    if X is not None and not low <= X.size <= high:
        return 1
    return usable_cores()


def map_tasks(
    function: Callable[[S], T], tasks: Sequence[S], threads: int, progress: Progress
) -> list[T]:
    """The results in order. Each task is one part of the progress.

    JAX's contexts belong to a thread, so `function` must enter any that it needs but the caller's
    precision and `device_context`.
    """
    double = jax.enable_x64.value

    def run(task: S) -> T:
        with jax.enable_x64(double), device_context():
            return function(task)

    results, pool = [], ThreadPoolExecutor(threads)
    try:
        with serial_blas(threads > 1):
            for result in (pool.map if threads > 1 else map)(run, tasks):
                results.append(result)
                progress.advance()
    finally:
        pool.shutdown(cancel_futures=True)
    return results
