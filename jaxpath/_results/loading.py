"""Opening a saved result."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxpath._files.format import read
from jaxpath._files.kinds import AbsentLoss
from jaxpath._losses.base import Loss
from jaxpath._results.path import Path
from jaxpath._results.points import amended
from jaxpath._results.records import RESULTS
from jaxpath._runtime.layout import Layout


def load(file: Any, *, loss: Any = None, like: Any = None) -> Any:
    """The result that `save` wrote, with NumPy arrays. It runs no saved code.

    Args:
        file: a file name or a binary file.
        loss: your own `Loss`, if the path was fitted with one and needs its `mean` to predict.
        like: the `init` of `follow_path`, to give `coef` its classes back. Without it, modules
            and named tuples are ordered dicts of their fields.

    Returns:
        A result of the kind that was saved.

    Raises:
        ValueError: if the file is cut off or damaged, is not jaxpath's, is of a newer format, or
            is too large to unpack.

    Example:
        ```python
        jp.fit_path(X, y).save("path.npz")
        path = jp.load("path.npz")
        ```
    """
    result = read(file, RESULTS)
    path = getattr(result, "path", result)
    whole = _with_structure(_with_loss(path, loss), like)
    return whole if result is path else dataclasses.replace(result, path=whole)


def _with_loss(path: Path, loss: Any) -> Path:
    if loss is None:
        return path
    if not (path.internal.loss is None or isinstance(path.internal.loss, AbsentLoss)):
        raise ValueError(
            f"The file has its own loss, {type(path.internal.loss).__name__}; leave out loss."
        )
    if isinstance(loss, Loss):
        return amended(path, loss=loss)
    if path.internal.loss is None and callable(loss):
        return path  # the response of a plain function is its linear predictor
    raise TypeError(f"loss must be the Loss that the path was fitted with, not {loss!r}.")


def _with_structure(path: Path, like: Any) -> Path:
    if like is None:
        return path
    for is_parameter in (eqx.is_inexact_array, eqx.is_inexact_array_like):
        leaves, structure = jax.tree.flatten(eqx.filter(like, is_parameter))
        if (shapes := tuple(map(np.shape, leaves))) == path.internal.layout.shapes:
            return amended(path, layout=Layout(structure, shapes))
    raise ValueError(
        f"like must hold arrays of shapes {path.internal.layout.shapes}, but has {shapes}."
    )
