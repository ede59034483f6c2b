"""Which inner method, and which way of solving with the Hessian, suits a working set."""

from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import on_host, surely
from jaxpath._runtime.compiling import favours_small_steps
from jaxpath._solvers.coordinate.gradient_steps import GradientSteps
from jaxpath._solvers.coordinate.resolvents import Inverse, Woodbury

MOST_FACTORED = 3072  # rows or columns; a factorisation then takes about a second
_MOST_FACTOR_ENTRIES = 1 << 25  # in the dense copy of the working set that Woodbury needs
_WIDE = 2  # columns for each row, from which Woodbury's form has fewer entries to read
_ALWAYS_GRAM = 256  # columns, for which any form is cheap, and this one allows pivoting
_PIVOTED_COLUMNS = 512  # up to here pivoting beats splitting
_THIN = 64  # entries of the Gram matrix for each stored one, from which products are cheaper
# What a gradient step costs for each stored entry and for each column, where a factorisation of k
# columns and the splitting after it cost k^3. That is twice the measured cost, since a window may
# need several solves, and a trial that fails is wasted.
_DENSE_STEP, _SPARSE_STEP = (40, 20_000), (140, 6_000)
_FEWEST_STEPS = 30  # which seldom solve anything


def _is_thin(problem: Problem) -> bool:
    """Whether X is too sparse to repay an inverse."""
    n, k = problem.design.shape
    return k > _ALWAYS_GRAM and _THIN * problem.design.stored < k * min(n, k)


def form_of(problem: Problem) -> type:
    """`Inverse`, `Woodbury`, or where neither can be had, `GradientSteps`."""
    problem = problem.block
    n, k = problem.design.shape
    if k <= _ALWAYS_GRAM or (problem.terms.has_profile and k <= MOST_FACTORED):
        return Inverse
    if _is_thin(problem) and not on_host(problem.offset):  # the host goes by `trial_steps`
        return GradientSteps
    convex = problem.terms.convex and (problem.fit.is_separable or problem.fit.loss.is_convex)
    if convex and _WIDE * n < k and n <= MOST_FACTORED and n * k <= _MOST_FACTOR_ENTRIES:
        return Woodbury
    return Inverse if k <= MOST_FACTORED else GradientSteps


def untried_form(problem: Problem) -> type:
    """For those who make no trial of gradient steps."""
    return GradientSteps if _is_thin(problem) else form_of(problem)


def pivots_first(problem: Problem, widest: int) -> bool:
    """Whether pivoting would beat splitting, on a path whose working sets may grow to `widest`.

    It goes half as far if classes trade places, or if so many columns are entering that splitting
    will take over anyway. The host then also compiles it for one width instead of two.
    """
    design, flooding = problem.design, on_host(problem.offset) and widest > _PIVOTED_COLUMNS
    most = _PIVOTED_COLUMNS // (2 if design.responses > 1 or flooding else 1)
    small = design.shape[1] <= most and favours_small_steps(problem.offset)
    return small and problem.terms.is_lasso


def trial_steps(problem: Problem) -> int:
    """How many gradient steps a solve may try, before a factorisation would have cost less.

    Zero if they are not worth trying. On dense columns they win only if the penalty bends, as a
    ridge does, or the norm of a group.
    """
    (n, k), design, terms = problem.block.design.shape, problem.design, problem.terms
    hopeful = design.is_sparse or terms.block_size > 1 or not surely(terms.ridge == 0)
    if not hopeful or terms.has_profile or form_of(problem) is GradientSteps:
        return 0
    per_entry, per_column = _SPARSE_STEP if design.is_sparse else _DENSE_STEP
    steps = k * min(n, k) ** 2 // (per_entry * design.stored + per_column * design.shape[1])
    return steps if steps >= _FEWEST_STEPS else 0
