"""Keeping BLAS from competing with other threads."""

import contextlib

from threadpoolctl import threadpool_limits


def serial_blas(wanted: bool) -> contextlib.AbstractContextManager:
    """Its workers spin between calls, on the cores that XLA's threads or ours would use."""
    if not wanted:
        return contextlib.nullcontext()
    import scipy.linalg  # noqa: F401  (XLA calls SciPy's BLAS, which must be loaded to be limited)

    return threadpool_limits(1, "blas")
