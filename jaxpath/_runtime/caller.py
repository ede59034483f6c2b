"""The user's line and the function that it called, seen from deep in the package."""

import sys
import warnings
from collections.abc import Iterator
from types import FrameType

# Equinox wraps the methods of results, so its frames lie between ours and the user's.
_INSIDE = ("jaxpath", "equinox")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    warnings.warn(message, category, stacklevel=1 + len(list(_our_frames(sys._getframe()))))


def entry_point() -> str:
    """The name of the function that the user called."""
    frames = _our_frames(sys._getframe())
    codes = [frame.f_code for frame in frames if frame.f_globals["__name__"].startswith("jaxpath")]
    return [code.co_name for code in codes if "<locals>" not in code.co_qualname][-1]


def _our_frames(frame: FrameType | None) -> Iterator[FrameType]:
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        yield frame
        frame = frame.f_back
