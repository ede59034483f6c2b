"""Warnings that point at the user's line, however deep in the package they arise."""

import sys
import warnings
from types import FrameType

# Equinox wraps the methods of results, so its frames lie between ours and the user's.
_INSIDE = ("jaxpath", "equinox")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
