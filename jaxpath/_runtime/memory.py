"""Refusing, before any work, what cannot fit in memory."""

import contextlib
import functools
import math
import os
import pathlib

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED = 1 << 40  # where the system does not say


@functools.cache
def capacity() -> int:
    """The bytes that this machine, or its container, has."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(pathlib.Path(file).read_text()))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED)


def require_memory(numbers: int, what: str, cure: str, itemsize: int = 8) -> None:
    """`numbers` must be a lower bound, so that nothing is refused that would have fitted."""
    if numbers * itemsize > capacity():
        raise ValueError(
            f"{what} would need at least {_in_units(numbers * itemsize)} of memory, but this "
            f"machine has {_in_units(capacity())}; {cure}."
        )


def _in_units(size: int) -> str:
    power = min(int(math.log10(size)) // 3, 5)
    return f"{size / 1000**power:,.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
