"""What a window on the host leaves to the next."""

from typing import Any, NamedTuple

import numpy as np

from jaxpath._linalg.backend import pad, put
from jaxpath._linalg.dense import Dense
from jaxpath._linalg.stacked import is_plain
from jaxpath._problem.problem import Problem
from jaxpath._solvers.coordinate.active_set import ActiveSet
from jaxpath._solvers.coordinate.model import Model
from jaxpath._solvers.coordinate.task import suits_gram


class Legacy(NamedTuple):
    columns: np.ndarray
    design: Any  # on those columns
    model: Model
    rounds: int  # of Newton steps


def restrict(
    problem: Problem, columns: np.ndarray, legacy: Legacy | None
) -> tuple[Problem, np.ndarray, Model | None]:
    """The problem on a working set that holds `columns`, that set, and its model if it is known.

    A dense least-squares lasso keeps its Gram matrix and tableau. New columns take the places of
    those that are no longer wanted, and only their rows are computed.
    """
    design, exact = problem.design, problem.fit.loss.quadratic
    vertex = legacy.model.vertex if legacy else None
    if not (legacy and exact and isinstance(vertex, ActiveSet) and is_plain(design)):
        return problem.take(columns), columns, None
    wanted = put(np.zeros(design.shape[1], bool), columns, True)
    vacant = np.flatnonzero(~wanted[legacy.columns] & ~vertex.tableau.active)
    new = np.flatnonzero(put(wanted, legacy.columns, False))
    slots = np.append(vacant, len(legacy.columns) + np.arange(len(new)))[: len(new)]
    k = len(legacy.columns) + max(len(new) - len(vacant), 0)
    placed, fresh = put(pad(legacy.columns, (k,), copy=True), slots, new), design.take(new)
    entries = pad(legacy.design.matrix.toarray(), (design.shape[0], k))
    entries[:, slots] = fresh.matrix.toarray()
    design = design.take(placed, Dense(entries))
    part = problem._replace(design=design, terms=problem.terms.take(placed))
    if not suits_gram(part):
        return problem.take(columns), columns, None
    hessian = legacy.model.hessian.replaced(design, slots, fresh)
    return part, placed, Model(hessian, vertex.replaced(hessian.gram, part.terms, slots))
