"""Lambda and a penalty's parameters, as unbounded shifts from their start for an optimiser."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxpath._fit.pipeline import Job
from jaxpath._losses.base import logistic
from jaxpath._penalties.base import Penalty
from jaxpath._runtime.backend import Array, namespace

_NAMES = ("lambda", "l1_ratio", "factors")

Shifts = dict[str, Array]


class Hyperparameters(NamedTuple):
    lam: Array
    penalty: Any

    def shifted(self, shifts: Shifts) -> "Hyperparameters":
        """Shifts add to logarithms, or to log odds. So factors of 0 and inf stay as they are."""
        xp, penalty = namespace(*shifts.values()), self.penalty
        if "l1_ratio" in shifts:
            odds = xp.log(penalty.l1_ratio / (1 - penalty.l1_ratio)) + shifts["l1_ratio"]
            penalty = eqx.tree_at(lambda p: p.l1_ratio, penalty, logistic(odds))
        if "factors" in shifts:
            excluded = xp.isinf(penalty.factors)
            factors = xp.where(excluded, 0, penalty.factors) * xp.exp(shifts["factors"])
            penalty = eqx.tree_at(lambda p: p.factors, penalty, xp.where(excluded, xp.inf, factors))
        lam = self.lam * xp.exp(shifts["lambda"]) if "lambda" in shifts else self.lam
        return Hyperparameters(lam, penalty)


def read_learn(learn: Any, job: Job) -> tuple[Shifts, Penalty]:
    """Zero shifts for what is to be learnt, and the penalty with a factor for each shift."""
    penalty: Any = job.penalty
    names = [learn] if isinstance(learn, str) else learn
    offered = [name for name in _NAMES if name == "lambda" or hasattr(penalty, name)]
    if not (isinstance(names, list | tuple) and names and all(n in offered for n in names)):
        raise ValueError(
            f"For {type(penalty).__name__}, learn must name some of "
            f"{', '.join(map(repr, offered))}, not {learn!r}."
        )
    if "l1_ratio" in names and not 0 < penalty.l1_ratio < 1:
        raise ValueError("To be learnt, l1_ratio must start strictly between 0 and 1.")
    shifts = {name: np.zeros((), job.data.weights.dtype) for name in names}
    if "factors" in names:
        factors = _each_factor(penalty, job.layout.shape[0]).astype(job.data.weights.dtype)
        penalty = eqx.tree_at(lambda p: p.factors, penalty, factors, is_leaf=lambda x: x is None)
        shifts["factors"] = np.zeros_like(factors)
    return shifts, penalty


def _each_factor(penalty: Any, features: int) -> Array:
    if not hasattr(penalty, "factors_and_sizes"):
        return np.ones(features) * (1 if penalty.factors is None else np.asarray(penalty.factors))
    label, factors, _ = map(np.asarray, penalty.factors_and_sizes(features))
    return factors[np.unique(label, return_index=True)[1]]
