"""Timing and printing that all benchmarks share."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Timing(NamedTuple):
    result: Any
    first: float  # seconds, compiling included
    warm: float


def measure(call: Callable[[], Any], *, runs: int = 5, patience: float = 3.0) -> Timing:
    """Time the first call, then the best of up to `runs` more, or fewer if they are slow.

    `call` must wait for its own result.
    """
    times: list[float] = []
    while len(times) < 2 or (len(times) <= runs and sum(times[1:]) < patience):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return Timing(result, times[0], min(times[1:]))


def print_row(cells: Sequence[Any], *, header: bool = False) -> None:
    """One row of a Markdown table."""
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(texts) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
