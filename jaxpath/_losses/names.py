"""From what a user passes as `loss` to a `Loss`."""

import difflib
from collections.abc import Callable
from typing import TypeAlias

from jaxpath._losses.base import Loss
from jaxpath._losses.binomial import Binomial
from jaxpath._losses.cox import Cox
from jaxpath._losses.function import FunctionLoss
from jaxpath._losses.gaussian import Gaussian
from jaxpath._losses.habits import explain_name
from jaxpath._losses.huber import Huber
from jaxpath._losses.margin import Exponential, Hinge, SquaredHinge
from jaxpath._losses.multinomial import Multinomial
from jaxpath._losses.poisson import Poisson
from jaxpath._losses.positive import Gamma
from jaxpath._losses.quantile import Quantile
from jaxpath._runtime.backend import Array

LossLike: TypeAlias = str | Loss | Callable[[Array, Array], Array]

_NAMED: dict[str, Callable[[], Loss]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "multinomial": Multinomial,
    "gamma": Gamma,
    "cox": Cox,
    "huber": Huber,
    "exponential": Exponential,
    "squared_hinge": SquaredHinge,
    "hinge": Hinge,
    "quantile": Quantile,
}


def as_loss(loss: LossLike) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str):
        if loss in _NAMED:
            return _NAMED[loss]()
        if advice := explain_name(loss):
            raise ValueError(f"loss {loss!r} is unknown.{advice}")
        near = difflib.get_close_matches(loss.lower(), _NAMED, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"loss {loss!r} is unknown.{hint} The names are {', '.join(_NAMED)}.")
    if isinstance(loss, type):
        raise TypeError(f"loss must be an instance, not a class: write {loss.__name__}().")
    if callable(loss):
        return FunctionLoss(loss)
    raise TypeError(
        f"loss must be a name, a Loss or a function of (y, eta), not {loss!r}."
        + explain_name(type(loss).__name__)
    )
