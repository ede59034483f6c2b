"""Curvature that is added to every row, for stretches along which the loss is flat."""

from jaxpath._design.hessian import Metric
from jaxpath._problem.certificate import Goal
from jaxpath._runtime.backend import Array, namespace

_FLAT = 0.01  # a step that is cut to this share has run along a stretch without curvature
_FIRST, _EASING = 1e-3, 8  # of the curvature; and the fall of the damping after each whole step


def can_rise(goal: Goal, damping: Array) -> Array:
    """Whether more damping may yet save a step that has failed."""
    return damping < goal.curvature / _FLAT


def next_damping(goal: Goal, damping: Array, metric: Metric, cut: Array, sharing: Array) -> Array:
    """A step that had to be `cut` to some share had too little damping, by as much."""
    xp, total = namespace(damping), metric.diagonal.sum()
    least = _FIRST * xp.where(cut < _FLAT, xp.fmax(goal.curvature, total), total)
    raised = xp.maximum(damping / xp.maximum(cut, _FLAT), least * (cut < _FLAT**0.5))
    tolerated = xp.where(sharing & (damping == 0), _FLAT, 1)  # a shared Hessian suits no row well
    damping = xp.where(cut < tolerated, raised, damping / _EASING)
    return xp.where(damping < _FIRST**2 * total, 0, damping)
