"""The base of losses, penalties, solvers and paths."""

from typing import TYPE_CHECKING, Any

import equinox as eqx


class Module(eqx.Module):
    """Equinox wraps each method in a pytree at each lookup, which was a tenth of a small fit.

    Private methods are never passed around as pytrees, so they are spared that.
    """

    if not TYPE_CHECKING:  # which would take this for leave to use any attribute

        def __getattribute__(self, name: str, /) -> Any:
            if name.startswith("_") and not name.endswith("__"):
                return object.__getattribute__(self, name)
            return eqx.Module.__getattribute__(self, name)
