"""Other packages give a penalty its strength. Ours say where that goes instead."""

import functools
import inspect
from typing import Any, TypeVar

T = TypeVar("T", bound=type)


def explains_strength(cls: T) -> T:
    """The class, with a TypeError that says what it takes if its arguments do not fit."""
    construct = cls.__init__  # type: ignore[misc]
    signature = inspect.signature(construct)

    @functools.wraps(construct)
    def explained(self: Any, *arguments: Any, **keywords: Any) -> None:
        try:
            signature.bind(self, *arguments, **keywords)
        except TypeError as error:
            takes = ", ".join(f"{name}=" for name in list(signature.parameters)[1:])
            raise TypeError(
                f"{cls.__name__}(): {error}. It takes {takes}. A penalty has no strength of its "
                "own: give that to the fit, as in fit_path(X, y, penalty=..., lambdas=0.1)."
            ) from None
        construct(self, *arguments, **keywords)

    cls.__init__ = explained  # type: ignore[misc]
    return cls
