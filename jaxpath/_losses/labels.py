"""Two class labels of any kind, as zeros and ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpath._input.arrays import as_array
from jaxpath._input.schema import listed
from jaxpath._input.untidy import warn_of_spellings
from jaxpath._runtime.backend import Array, namespace


def warn_of_labels(y: Any) -> None:
    """Of labels that are typed in several ways, or that mark a missing one."""
    labels = as_array(y, "y")
    if labels.ndim == 1 and labels.dtype.kind in "OUT":
        texts = [label if isinstance(label, str) else None for label in labels.tolist()]
        codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
        warn_of_spellings("y", list(codes), np.array([codes[text] for text in texts]))


def encode_two_classes(y: Array, *, allow_shares: bool = True) -> tuple[Array, Array]:
    """y as the share of the second class, and both labels. Numbers within [0, 1] are shares."""
    xp = namespace(y)
    if y.dtype.kind in "OSUTMm":
        classes = np.unique(y)
        if len(classes) > 2:
            raise ValueError(
                f"y must hold two classes, but has {listed(classes.tolist())}; for more, use "
                "loss='multinomial'."
            )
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
