"""Which losses have a closed form."""

from typing import Any

import numpy as np

from jaxpath._losses.binomial import Binomial
from jaxpath._losses.closed_forms.base import ClosedForm
from jaxpath._losses.closed_forms.elementwise import Counts, Logistic, Squares
from jaxpath._losses.closed_forms.partial_likelihood import PartialLikelihood
from jaxpath._losses.closed_forms.softmax import Softmax
from jaxpath._losses.cox import Cox
from jaxpath._losses.gaussian import Gaussian
from jaxpath._losses.multinomial import Multinomial
from jaxpath._losses.poisson import Poisson

_MAX_STRATA = 100  # each costs a few calls of NumPy


def closed_form(loss: Any, y: np.ndarray, weights: np.ndarray) -> ClosedForm | None:
    """None for a subclass too, which may have changed anything."""
    kind = type(loss)
    if kind is Gaussian and y.ndim == 1:
        return Squares(loss, y, weights)
    if kind is Binomial and loss.link == "logit":
        return Logistic(loss, y, weights)
    if kind is Poisson:
        return Counts(loss, y, weights)
    if kind is Multinomial:
        return Softmax(loss, y, weights)
    if kind is Cox and isinstance(starts := loss._risk_sets.new_stratum, np.ndarray):
        return PartialLikelihood(loss, y, weights) if starts.sum() <= _MAX_STRATA else None
    return None
