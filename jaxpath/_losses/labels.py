"""Two class labels of any kind, as zeros and ones."""

from collections.abc import Iterator

import numpy as np

from jaxpath._linalg.backend import Array, namespace, on_host


def encode_two_classes(y: Array, *, allow_shares: bool = True) -> tuple[Array, Array]:
    """y as the share of the second class, and both labels. Numbers within [0, 1] are shares."""
    xp = namespace(y)
    if on_host(y) and y.dtype.kind not in "biuf":
        classes = np.unique(y)
        low, high, shares = classes[0], classes[-1], False
    else:
        low, high = y.min(), y.max()
        shares = (low >= 0) & (high <= 1) & allow_shares
        classes = xp.where(shares, xp.arange(2), xp.stack([low, high])).astype(y.dtype)
    coded = xp.where(y == high, 1, xp.where(y == low, 0, -1))  # -1 marks a third label
    return (coded if shares is False else xp.where(shares, y, coded)), classes


def two_class_faults(y: Array, weights: Array) -> Iterator[tuple[Array, str]]:
    yield (
        y < 0,
        "y must hold two classes, but has a third value; for more, use the multinomial loss",
    )
    yield (
        (weights @ y == 0) | (weights @ (1 - y) == 0),
        "y has only one class among the rows with positive weight; this loss needs both",
    )
