"""The step parameters of Douglas-Rachford splitting: a spring for each coefficient.

Splitting is quickest when the springs are as stiff as the problem is along its hard directions.
The constants are the best of a scan over lassos, elastic nets and group lassos, tall and wide; the
number of steps doubles when they are off by a factor of ten.
"""

from jaxpath._design.hessian import Hessian
from jaxpath._runtime.backend import Array, epsilon, namespace, row_dot
from jaxpath._solvers.coordinate.quadratic import Quadratics

# As shares of the curvature that the loss has left once the active coefficients have had theirs.
_SOFTEST, AT_FIRST, _STIFFEST = 0.25, 0.6, 3.0
_MOST = 1.5  # of the Hessian's diagonal
# As shares of the scores' size over the coefficients', which says how far collinear ones must move.
_USUALLY, _IF_SLOW = (0, 1.6), (0.007, 0.2)
_DEAD = 0.1  # of an ordinary column's curvature, below which the penalty's may stand in
_FIXED_POINT_STEPS = 10  # the springs need no more than a digit
# A coefficient that stays at zero is best held by a rigid spring. The safer the guess that it will,
# the stiffer: by its own size for this share of lambda that its score has to spare, up to a limit.
_SAFE_MARGIN, _HELD = 0.05, 4
_DRIFT = 3  # the factor by which springs must be off to repay a new factorisation


def choose_springs(
    hessian: Hessian, spread: Array, problems: Quadratics, slow: Array, least: float
) -> Array:
    """One set for all pending rows, no softer than `least` times the Hessian's diagonal."""
    terms, pending, xp = problems.terms, problems.pending, namespace(problems.coef)
    own = own_curvature(hessian, spread, problems)
    share = (pending / xp.maximum(pending.sum(), 1)).astype(own.dtype)
    bends = terms.bend(problems.lam, problems.coef) / problems.stiffness
    moving = xp.isfinite(bends) & pending[:, None]
    active = share @ moving
    bend = share @ xp.where(moving, bends, 0) / (xp.where(active > 0, active, 1) * own)

    weights = hessian.metric.diagonal / hessian.metric.diagonal.sum()
    crowding, left = active * (weights @ weights), xp.ones((), own.dtype)
    for _ in range(_FIXED_POINT_STEPS):  # the fixed point is the Marchenko-Pastur law's
        left = 1 / (1 + crowding @ (1 / (left + bend)))
    # Where the penalty has no kink, its own curvature is the perfect spring.
    smooth = terms.smooth_at(xp.where(pending[:, None], problems.lam, 0).max())
    kinked = active * ~smooth
    typical = kinked.sum() / (kinked @ (1 / (bend + epsilon(own))))
    spring = xp.where(kinked.any(), xp.clip(typical, _SOFTEST * left, _STIFFEST * left), AT_FIRST)
    spring = xp.minimum(spring, _MOST)

    ratio = xp.exp(share @ xp.where(pending, xp.log(_size_ratios(problems, own)), 0))
    low, high = ratio * xp.where(slow, *xp.asarray([_IF_SLOW, _USUALLY], own.dtype))
    spring = xp.where((ratio > 0) & xp.isfinite(ratio), xp.clip(spring, low, high), spring)
    # Where the intercept takes nearly all of a column's curvature, what is left is rounding.
    rounding = len(own) * epsilon(own) * terms.even(hessian.root**2)
    springs = own * xp.maximum(xp.where(smooth, terms.even(bend), spring), least) + rounding
    return _shared(hessian, springs)


def _size_ratios(problems: Quadratics, own: Array) -> Array:
    """Coefficients are averaged by their fourth roots, so a few huge ones count for little."""
    xp, pull, count = namespace(own), problems.pull, (problems.coef != 0).sum(axis=1)
    size = (xp.sqrt(xp.sqrt(abs(problems.coef))) @ own**0.125 / count) ** 4
    return xp.sqrt(row_dot(pull, pull / own) / count) / (problems.stiffness[:, 0] * size)


def stiffened(hessian: Hessian, springs: Array, problems: Quadratics, hint: Array) -> Array:
    """Stiffer where the scores that are expected at the minimum will hold coefficients at zero."""
    terms, pending, xp = problems.terms, problems.pending, namespace(problems.coef)
    factor = xp.minimum(1 + terms.margin(problems.lam, hint) / _SAFE_MARGIN, _HELD)
    factor = xp.where((problems.coef == 0) & pending[:, None], factor, 1)
    factor = xp.exp(xp.log(factor).sum(axis=0) / xp.maximum(pending.sum(), 1))
    return springs * _shared(hessian, terms.even(factor))


def _shared(hessian: Hessian, values: Array) -> Array:
    """Responses that have one Hessian need the same springs, to have one inverse too."""
    m = len(hessian.total)
    return values if hessian.block is None else values.reshape(-1, m).mean(axis=1).repeat(m)


def still_suit(springs: Array, soft: Array) -> Array:
    """Whether they are about what `stiffened` could make of the `soft` ones."""
    ratio = springs / soft
    return (ratio.min() > 1 / _DRIFT) & (ratio.min() < _DRIFT) & (ratio.max() < _DRIFT * _HELD)


def own_curvature(hessian: Hessian, spread: Array, problems: Quadratics) -> Array:
    """The diagonal, raised where rows are fitted so well that only the penalty moves a column."""
    xp, scaled = namespace(spread, problems.coef), problems.coef * spread
    bend = problems.terms.cost(problems.lam[:, 0], problems.coef) / row_dot(scaled, scaled)
    bend = xp.where(problems.pending & (bend >= 0), bend / problems.stiffness[:, 0], xp.inf)
    ordinary = hessian.metric.diagonal.sum() / len(hessian.total)
    least = xp.minimum(bend.min(), _DEAD * ordinary) * spread**2
    return problems.terms.even(xp.maximum(hessian.diagonal, least))
