"""Certificates for |y - b|^2 / 2 + lambda |D b|_1, whose dual is |y - D'u|^2 within a box."""

from typing import NamedTuple

from jaxpath._linalg.operators import Operator
from jaxpath._problem.certificate import ROUNDING, excusable
from jaxpath._runtime.backend import Array, epsilon, namespace


class Signal(NamedTuple):
    """A denoising problem."""

    y: Array  # flat
    D: Operator
    allowed_gap: Array
    valid: Array  # False if traced input proved invalid


class Verdict(NamedTuple):
    gap: Array
    kkt: Array
    converged: Array


def judge(signal: Signal, lam: Array, coef: Array, dual: Array) -> Verdict:
    """For any b and u. The gap is a sum of terms that are not negative, so nothing cancels."""
    y, D, xp = signal.y, signal.D, namespace(coef)
    dual, jumps, size = xp.clip(dual, -lam, lam), D.times(coef), abs(y).max()
    residual, apart = y - coef, abs(jumps) > D.noise(size)
    mismatch, shortfall = residual - D.correlate(dual), lam * xp.sign(jumps) - dual
    slackness, distance = shortfall * jumps, mismatch @ mismatch / 2
    # No b is finer than the last digit of y, but a huge dual point is no excuse.
    grain, blur = (ROUNDING * epsilon(y) * a for a in (size, D.sums()[1] * abs(dual).max()))
    rounding = len(y) * grain**2 + excusable(len(y) * blur**2, len(y) * y.var() / 2)
    converged = distance + (slackness * apart).sum() <= signal.allowed_gap + rounding
    kkt = abs(mismatch - D.correlate(shortfall * apart)).max()
    return Verdict(distance + slackness.sum(), kkt, converged)
