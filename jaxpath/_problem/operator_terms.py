"""The l1 norm of D b. Its certificates need a dual variable, so its solver supplies them."""

import dataclasses
from typing import Any, NoReturn

import jax

from jaxpath._linalg.operators import Operator, as_operator
from jaxpath._penalties.base import Penalty
from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import Array, namespace
from jaxpath._runtime.layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OperatorTerms(Terms):
    operator: Operator
    unpenalised: Array

    @property
    def free(self) -> Array:
        return self.unpenalised

    @property
    def has_violation(self) -> bool:
        return False

    def value(self, coef: Array) -> Array:
        return abs(self.operator.times(coef)).sum(axis=-1)

    def _unavailable(self, *arguments: Any, **named: Any) -> NoReturn:
        raise ValueError("This solver cannot fit the l1 norm of an operator; use solver=None.")

    violation = prox = lambda_max = _unavailable


def bind_operator(penalty: Penalty, layout: Layout, like: Array) -> OperatorTerms:
    D = as_operator(penalty.operator())
    if D.shape[1] != layout.size:
        raise ValueError(
            f"The penalty's operator must have {layout.size} columns, not {D.shape[1]}."
        )
    return OperatorTerms(D, namespace(like).zeros(layout.size, bool))
