"""The step rules: where the path stops if no knot comes first."""

from typing import NamedTuple

from jaxpath._runtime.backend import Array, epsilon, namespace

FIXED_STEPS = 100  # by default, from lambda_max to zero
_ARC_SHARE = 1 / 32


class Schedule(NamedTuple):
    rule: str
    size: Array | None
    listed: Array  # falling lambdas that must be points; the last ends the path
    top: Array  # lambda_max
    unit: Array  # the size of a coefficient fitted alone

    def next_stop(self, lam: Array, coef: Array, direction: Array) -> Array:
        xp = namespace(coef)
        listed = xp.where(self.listed < lam, self.listed, self.listed[-1]).max()
        if self.rule == "knots":
            return listed
        blur = 16 * epsilon(coef)
        if self.rule == "fixed":
            size = self.top / FIXED_STEPS if self.size is None else self.size
            taken = xp.floor(xp.maximum((self.top - lam + blur * self.top) / size, -1))
            own, near = self.top - (taken + 1) * size, blur * self.top
        else:
            usual = _ARC_SHARE * xp.maximum(self.unit, abs(coef).sum())
            own = lam - (usual if self.size is None else self.size) / abs(direction).sum()
            own, near = xp.minimum(own, lam * (1 - blur)), blur * lam
        return xp.where(own > listed + near, own, listed)
