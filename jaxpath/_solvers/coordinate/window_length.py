"""How many lambdas move together."""

import numpy as np

from jaxpath._problem.certificate import Goal
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import LONG_WINDOW, WINDOW, Array, namespace, on_host

FULL, SHORT, LONE = range(3)  # the stages of a path, as its Hessians serve fewer lambdas
_MOST_AT_STAGE = LONG_WINDOW, 8, 1
_WINDOW_ENTRIES = 1 << 24  # in an array with a row for each lambda
_ROW_ARRAYS = 4  # how many more of them are as long as a column of X than as a row
# The largest ratio between the lambdas of a window. Beyond the second, no springs suit a ridge.
_WINDOW_SPAN, _LONG_SPAN = 8, 150
_SHORT_WINDOWS = 1, 4, 12  # for few or widely spaced lambdas; each size compiles the loss anew
_WORTH_COMPILING = 4096  # rows or columns, from which idle places in a window cost more than that
# Once a window has needed this many Hessians, and those are this large, the curvature changes so
# fast that shorter windows cost less.
_RESTLESS_HESSIANS, _RESTLESS_COLUMNS = 3, 128
# And once a short window has needed these, and more than it fitted, each lambda does better alone.
_LONE_HESSIANS, _LONE_COLUMNS = 6, 512
_LONE_IF_SMALL = 3  # Hessians for each lambda fitted, since below that size the steps cost as much
_RESTLESS_SPARSE = 1024  # working columns, from which products cost more than a window's overhead


def longest_window(problem: Problem, lambdas: Array, *, small: bool) -> tuple[int, float]:
    """Its length and span. If one `small` model serves the path, more windows only add overhead."""
    n, terms = problem.design.shape[0], problem.terms
    one_model = small and problem.fit.loss.quadratic
    if one_model and terms.is_separable and terms.convex and on_host(lambdas):
        return min(len(lambdas), LONG_WINDOW, max(2, _WINDOW_ENTRIES // n)), _LONG_SPAN
    return _local_window(problem, lambdas), _WINDOW_SPAN


def _local_window(problem: Problem, lambdas: Array) -> int:
    if not (problem.terms.convex or problem.fit.loss.quadratic):
        return 1  # each lambda must start from the one before, to keep to one branch
    if problem.fit.loss.curves_abruptly:
        return 1
    n, p = problem.design.shape
    rows = n if problem.fit.loss.quadratic else _ROW_ARRAYS * n
    most = min(WINDOW, max(2, _WINDOW_ENTRIES // max(p, rows)))
    if not on_host(lambdas):
        return min(most, len(lambdas))
    if max(n, p) < _WORTH_COMPILING:
        return most
    reach = np.searchsorted(-lambdas, -lambdas / _WINDOW_SPAN, side="right")
    needed = (reach - np.arange(len(lambdas))).max()
    return min(most, *(size for size in (*_SHORT_WINDOWS, WINDOW) if size >= min(needed, most)))


def length_at(stage: Array, longest: int) -> int:
    """Traced code cannot change it."""
    return min(_MOST_AT_STAGE[int(stage)], longest) if on_host(stage) else longest


def next_stage(stage: Array, part: Problem, goal: Goal, hessians: Array, accepted: Array) -> Array:
    """Later, where that would cost less. A sparse product gains little from more rows."""
    xp, k = namespace(stage), part.design.shape[1]
    changing = (hessians >= goal.budget(_RESTLESS_HESSIANS)) & (k >= _RESTLESS_COLUMNS)
    restless = changing | (part.design.is_sparse and k > _RESTLESS_SPARSE)
    each = 1 if k >= _LONE_COLUMNS else _LONE_IF_SMALL
    alone = hessians >= goal.budget(xp.maximum(_LONE_HESSIANS, each * accepted + 1))
    return stage + xp.where(stage == FULL, restless, alone & (stage == SHORT))


def next_reach(reach: Array, part: Problem, accepted: Array, wanted: Array) -> Array:
    """Where lambdas are solved in turn, those after a miss are paid for in full, and then lost."""
    if part.terms.convex:
        return reach
    xp = namespace(reach)
    return xp.clip(xp.where(accepted < wanted.sum(), accepted, 2 * reach), 1, len(wanted))
