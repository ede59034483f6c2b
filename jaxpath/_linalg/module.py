"""The base of losses, penalties, solvers and paths."""

from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx


class Module(eqx.Module):
    """Equinox wraps each method in a pytree at each lookup, which was a tenth of a small fit.

    Private methods are never passed around as pytrees, so they are spared that.
    """

    if not TYPE_CHECKING:  # which would take this for leave to use any attribute

        def __getattribute__(self, name: str, /) -> Any:
            value = object.__getattribute__(self, name)
            if type(value) is not MethodType or (name[0] == "_" and name[-1] != "_"):
                return value
            return eqx.Module.__getattribute__(self, name)
