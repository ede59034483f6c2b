"""Any convex penalty with a prox: Douglas-Rachford splitting, on all rows in lockstep.

A step shrinks by the prox, and then solves with H + R, where R is a diagonal matrix of springs. The
solve makes correlated columns harmless, and is one matrix product for the whole window. The prox
gives the coefficients, with their exact zeros, and the solve gives the dual point.
"""

from typing import Any, NamedTuple

from jaxpath._design.hessian import Hessian
from jaxpath._design.stacked import AnyDesign
from jaxpath._runtime.backend import Array, namespace, while_loop
from jaxpath._solvers.coordinate.anderson import Anderson
from jaxpath._solvers.coordinate.quadratic import Aim, Burst, Minimum, Quadratics
from jaxpath._solvers.coordinate.resolvents import Resolvent

_BURST = 100  # steps, after which the pull is computed afresh and the springs are looked at
_RELAXATION = 1.7  # 1 is plain Douglas-Rachford, and 2 need not converge
_STRIDE = 3  # steps for each extrapolation, which costs about as much as one


class Splitting(NamedTuple):
    springs: Array  # (k,)
    resolvent: Resolvent

    @property
    def first_aim(self) -> float:
        """Of the residual that should do, since a second burst costs as much as ten steps."""
        return 0.3

    def burst(self, design: AnyDesign, hessian: Hessian, problems: Quadratics, aim: Aim) -> Burst:
        """The scores at the end are exact."""
        coef, dual, warm, *outcome = _steps(self, problems, aim)
        steps = namespace(coef).concat([coef - problems.coef, dual - problems.coef])
        products = hessian.times(design, steps).reshape(2, *coef.shape)
        score, dual_score = problems.pull - problems.stiffness * products
        return Burst(Minimum(coef, score, dual, dual_score, warm), *outcome)


def _steps(method: Splitting, problems: Quadratics, aim: Aim) -> tuple[Array, ...]:
    """The prox's point, the solve's, the prox's state, their distance, and whether that will do.

    The steps work on the change from the aim's scores, in a unit that makes the first about 1, so
    that single precision is enough for them.
    """
    terms, start, (springs, resolvent) = problems.terms, problems.coef, method
    xp, root, kind = namespace(start), springs**0.5, resolvent.dtype
    (hint, wanted, _), length = aim, 1 / (problems.stiffness * springs)
    subgradient = hint - terms.warmed(problems.warm).violation(problems.lam, start, hint)
    origin, force = start + subgradient * length, (problems.pull - subgradient) * length * root
    size = abs(force).max(axis=1)
    size = xp.where(size > 0, size, 1)
    unit, force = size[:, None] / root, (force / size[:, None]).astype(kind)
    shrink, per_unit = terms.warm_proximal(problems.lam, length), 1 / unit
    share = aim.reachable_fall(force).astype(kind) ** 2

    def plain(change: Array, warm: Any) -> tuple[Array, Any]:
        coef, warm = shrink(origin + change * unit, warm)
        moved = ((coef - start) * per_unit).astype(kind)
        return _RELAXATION * resolvent.correction(force - change + moved, moved), warm

    def step(state: tuple[Anderson, Array, Any]) -> tuple[Anderson, Array, Any]:
        search, enough, warm = state
        point, (residual, warm) = search.trial, plain(search.trial, warm)
        for _ in range(_STRIDE - 1):
            point = point + residual
            residual, warm = plain(point, warm)
        search = search.advance(point, residual)
        reachable = xp.where(search.count == 1, share * search.energies[:, 0], 0)
        return search, xp.maximum(enough, reachable), warm

    def unfinished(state: tuple[Anderson, Array, Any]) -> Array:
        search, enough, _ = state
        far = (search.energies.min(axis=1) > enough).any()
        return (far | (search.count == 0)) & (search.count * _STRIDE < _BURST)

    enough = xp.where(problems.pending, _RELAXATION * wanted / size, xp.inf)
    first = Anderson.at(0 * force), enough.astype(kind) ** 2, problems.warm
    search, enough, warm = while_loop(unfinished, step, first)
    (change, residual), energy = search.best(), search.energies.min(axis=1)
    (coef, warm), lag = shrink(origin + change * unit, warm), residual * unit / _RELAXATION
    return coef, coef + lag, warm, energy**0.5 * size / _RELAXATION, energy <= enough
