"""Matrix completion under the trace norm."""

from typing import Any

import numpy as np

from jaxpath._fit.launch import warn
from jaxpath._fit.observed_cells import as_holed, read_cells
from jaxpath._fit.placement import Placement
from jaxpath._fit.settings import Settings, read_flag, read_settings
from jaxpath._input.arrays import Checks
from jaxpath._input.keywords import explains_keywords
from jaxpath._losses.gaussian import Gaussian
from jaxpath._problem.cells import Cells
from jaxpath._problem.certificate import ROUNDING
from jaxpath._problem.coefficients import Coefficients
from jaxpath._results.matrix_path import MatrixPath
from jaxpath._results.points import Internal, Statistics, map_points
from jaxpath._runtime.backend import Array, epsilon, is_traced, namespace, on_host
from jaxpath._runtime.derivatives import refuse_derivatives
from jaxpath._runtime.devices import read_device
from jaxpath._runtime.layout import Layout
from jaxpath._solvers.atoms import AtomSolver, Outlook
from jaxpath._solvers.base import Solver
from jaxpath._solvers.completion.base import Completion
from jaxpath._solvers.completion.exact import complete_exactly
from jaxpath._solvers.completion.steps import complete_by_steps
from jaxpath._solvers.proximal_gradient import ProximalGradient

_LAMBDA_MIN_RATIO = 1e-2
_STEP_TOL = 1e-5  # steps are approximate, and gain nothing from finer singular values


@explains_keywords
def complete_matrix(
    Y: Any,
    *,
    solver: Solver | None = None,
    lambdas: Any = None,
    n_lambdas: int = 30,
    lambda_min_ratio: float | None = None,
    tol: float | None = None,
    throw: bool = True,
    device: Any = None,
) -> MatrixPath:
    """Minimise the sum over the observed cells of (Y - B)^2 / 2, plus lambda times B's trace norm.

    The path is stored as factors: `predict(rows, columns)` gives chosen cells, and `coef` builds
    every matrix. There is no intercept, so centre Y first.

    Args:
        Y: an array in which NaN is unseen, or a sparse matrix in which absence is. A stored zero
            is observed.
        solver: None or `ProximalGradient` for the exact path; `Stagewise` or `FrankWolfe` for one
            singular pair in each step.
        n_lambdas: the size of the default grid, which falls from the smallest lambda with B = 0.
        lambda_min_ratio: the end of that grid over its start; 1e-2 by default.
        tol: the largest duality gap, as a share of the loss at B = 0. For steps, it sets the
            relative accuracy of each singular value, and is 1e-5 by default.

    The other arguments are those of `fit_path`.

    Returns:
        A `MatrixPath`.

    Example:
        ```python
        path = jp.complete_matrix(np.where(X > 1, np.nan, X), n_lambdas=3)
        ```
    """
    solver = ProximalGradient() if solver is None else solver
    if not isinstance(solver, ProximalGradient | AtomSolver):
        error = ValueError if isinstance(solver, Solver) else TypeError
        raise error(
            "solver must be None, or a ProximalGradient(), Stagewise() or FrankWolfe(), to "
            f"complete a matrix; not {solver!r}."
        )
    target, Y, checks = read_device(device, Y), as_holed(Y), Checks()
    tol = _STEP_TOL if tol is None and solver.by_step else tol
    settings = Settings(lambdas, n_lambdas, lambda_min_ratio, False, False, tol, None)
    placement = Placement.of(Y, solver, settings, target=target)
    with placement.context():
        Y, solver, settings = placement.fetch((Y, solver, settings))
        settings = read_settings(settings, placement, checks)
        cells = read_cells(Y, placement, checks)
        valid = checks.passed(read_flag(throw, "throw"))
        path = placement.runner(_run)(
            cells, placement.cast_floats(solver), settings, Layout.of_shape(Y.shape), valid
        )
    if is_traced(path):
        path = refuse_derivatives(path, "A path of complete_matrix cannot be differentiated.")
    warn(solver, path)
    return placement.deliver(path)


def _run(cells: Cells, solver: Any, settings: Settings, layout: Layout, valid: Array) -> MatrixPath:
    xp, excess = namespace(cells.y), cells.y @ cells.y / 2
    if on_host(excess) and not np.isfinite(excess):
        raise ValueError("Y is so large that its squares overflow; rescale it.")
    top = cells.leading_pair(cells.y, xp.zeros(cells.matrix.shape[1], excess.dtype), 0 * excess)
    # The exact path must not begin below lambda_max, which iterating approaches from below.
    lambda_max = top.value if solver.by_step else cells.spectral_norm(cells.y)
    lambdas, ratio = settings.lambdas, settings.lambda_min_ratio
    if lambdas is None:
        exponents = xp.linspace(0, 1, settings.n_lambdas, dtype=excess.dtype)
        ratio = _LAMBDA_MIN_RATIO if ratio is None else ratio
        lambdas = xp.where(lambda_max > 0, lambda_max, 1) * ratio**exponents
    bend = (cells.pick(top.left[None], top.right[None]) ** 2).sum()
    outlook = Outlook(
        lambda_max=lambda_max,
        reach=lambda: xp.where(bend > 0, lambda_max / bend, 1),
        floor=lambdas.min(),
        given=settings.lambdas is not None or settings.lambda_min_ratio is not None,
        tol=settings.tol,
        excess=excess,
        rounding=4 * ROUNDING * epsilon(excess) * excess,
    )
    if solver.by_step:
        found = complete_by_steps(cells, solver, outlook, valid)
        return _assemble(cells, found, outlook, layout, valid, by_step=True)
    order = xp.argsort(-lambdas, stable=True)
    found = complete_exactly(cells, lambdas[order], outlook, solver.max_iter, valid)
    path = _assemble(cells, found, outlook, layout, valid, by_step=False)
    return map_points(path, lambda values: values[xp.argsort(order)])


def _assemble(
    cells: Cells, found: Completion, outlook: Outlook, layout: Layout, valid: Array, by_step: bool
) -> MatrixPath:
    xp, (n, p) = namespace(cells.y), layout.shape
    count = xp.asarray(
        len(cells.y) if cells.observed is None else cells.observed.sum(), cells.y.dtype
    )
    numbers = found.weights, found.size, *found.summary[:4]
    weights, size, intercept, loss, gap, kkt = (xp.where(valid, a, xp.nan) for a in numbers)
    one = xp.ones(1)  # a single response
    return MatrixPath(
        lambdas=found.lambdas,
        intercept=intercept,
        gap=gap,
        kkt=kkt,
        converged=found.summary.converged & valid,
        objective=loss + found.lambdas * size,
        penalty_value=size,
        deviance_ratio=(outlook.excess - loss) / xp.where(outlook.excess > 0, outlook.excess, 1),
        df=found.rank * (n + p - found.rank),
        details={**found.details, "rank": found.rank},
        _internal=Internal(
            coefficients=Coefficients.from_dense(weights),
            layout=layout,
            statistics=Statistics(
                Gaussian().deviance_in_criteria(one, one, loss / count, count), count, 0 * count
            ),
            lambda_max=outlook.lambda_max,
            by_step=by_step,
            predicts=False,
            outer=(found.right, found.left) if n < p else (found.left, found.right),
        ),
    )
