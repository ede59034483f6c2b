"""The generalized lasso without a design matrix."""

import itertools
from typing import Any

import jax
import numpy as np

from jaxpath._fit.launch import warn
from jaxpath._fit.placement import Placement
from jaxpath._fit.settings import Settings, read_flag, read_settings
from jaxpath._input.arrays import Checks, as_numbers
from jaxpath._input.keywords import explains_keywords
from jaxpath._linalg.differences import grid
from jaxpath._linalg.operators import Operator
from jaxpath._losses.base import Loss
from jaxpath._losses.gaussian import Gaussian
from jaxpath._losses.names import LossLike, as_loss
from jaxpath._penalties.generalized_lasso import GeneralizedLasso
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.datafit import DataFit, evaluate
from jaxpath._problem.null import fit_null_model
from jaxpath._results.path import Path
from jaxpath._results.points import Internal, Statistics
from jaxpath._runtime.backend import Array, is_traced, namespace, on_host
from jaxpath._runtime.derivatives import refuse_derivatives
from jaxpath._runtime.devices import read_device
from jaxpath._runtime.layout import Layout
from jaxpath._solvers.base import Solver
from jaxpath._solvers.generalized.denoising import Denoised, exact_path, lambda_max
from jaxpath._solvers.generalized.derivative import differentiable_path
from jaxpath._solvers.generalized.dual_stagewise import DualStagewise
from jaxpath._solvers.generalized.signal_gap import Signal
from jaxpath._solvers.generalized.solver import PrimalDual

_LARGE = 20_000  # values, above which the default grid is short
_MIN_RATIO = 1e-4


@explains_keywords
def denoise(
    y: Any,
    D: Any = None,
    *,
    loss: LossLike = "gaussian",
    solver: PrimalDual | DualStagewise | None = None,
    lambdas: Any = None,
    n_lambdas: int | None = None,
    lambda_min_ratio: float | None = None,
    tol: float | None = None,
    throw: bool = True,
    device: Any = None,
) -> Path:
    """Minimise `sum((y - b)^2) / 2 + lambda * sum(abs(D b))`. `Path.coef` is (K, *y.shape).

    The exact path is differentiable in y and in `lambdas`, if those are given.

    Args:
        y: a signal, an image or any other array. Host input gives NumPy float64 results; JAX input
            gives JAX results in its own dtype, and may be traced.
        D: `chain`, `grid` or `graph`, or a dense or sparse matrix that acts on `y.ravel()`. The
            default is the grid of y's shape, which for a vector is the chain.
        loss: with `DualStagewise`, any smooth convex loss of single entries, in place of the
            squares. b is then on the scale of its linear predictor.
        solver: None for the exact path, or `DualStagewise`, which makes its own lambdas.
        lambdas: fitted whole and returned in the order given. By default, a geometric grid from
            the smallest lambda at which D b is zero.
        n_lambdas: the size of the default grid: 100, or 10 if y has over 20,000 values.
        lambda_min_ratio: the end of the default grid over its start. The default is 1e-4, or less
            if that is needed to reach the size of a typical difference in y.
        tol: the largest duality gap, as a share of `sum((y - mean(y))^2) / 2`. The default is 1e-7
            in double precision and 1e-4 in single.
        throw: in traced code, whether bad input raises at run time or only marks its path with
            NaN and `converged=False`.
        device: as for `fit_path`.

    Returns:
        A `Path` whose `coef` holds the smoothed signals.

    Example:
        ```python
        smooth = jp.denoise(y, lambdas=[0.5]).coef[0]
        ```
    """
    solver = _read_solver(solver, lambdas, n_lambdas, lambda_min_ratio)
    loss = _read_loss(loss, solver)
    target, y = read_device(device, y), as_numbers(y, "y")
    if y.ndim == 0 or y.size < (2 if D is None else 1):
        raise ValueError(f"y must be an array of values to smooth, but has shape {y.shape}.")
    penalty, checks = GeneralizedLasso(grid(y.shape) if D is None else D), Checks()
    count = (10 if y.size > _LARGE else 100) if n_lambdas is None else n_lambdas
    settings = Settings(lambdas, count, lambda_min_ratio, False, False, tol, None)
    placement = Placement.of(y, loss, penalty, solver, settings, target=target)
    with placement.context():
        y, penalty, solver, settings = placement.fetch((y, penalty, solver, settings))
        y, settings = placement.cast(y), read_settings(settings, placement, checks)
        checks.finite(y, "y")
        faults = loss.find_faults(y.ravel(), 1 + 0 * y.ravel(), False)
        for bad, problem in itertools.chain(faults, penalty.find_faults(y.shape)):
            checks.refuse(bad, problem)
        if isinstance(solver, DualStagewise):
            solver.check_step(checks)
            y, loss, solver = _fixed((y, loss, solver), "DualStagewise; use the exact solver")
        elif lambdas is None:
            y, settings = _fixed((y, settings), "the default grid; give lambdas")
        D = placement.cast_floats(_fixed(penalty.D, "D"))
        valid = checks.passed(read_flag(throw, "throw"))
        loss, solver = placement.cast_floats(placement.fetch((loss, solver)))
        path = placement.runner(_run)(y, D, loss, solver, settings, valid)
    warn(solver, path)
    return placement.deliver(path)


def _read_loss(given: LossLike, solver: Solver) -> Loss:
    loss = as_loss(given)
    if type(loss) is not Gaussian and solver.is_exact:
        raise ValueError(
            "The exact path of denoise is for squared error. For another loss use DualStagewise, "
            "or fit_path with an identity matrix and GeneralizedLasso."
        )
    if loss.has_corners or loss.hessian_coupling != "none" or not loss.is_convex:
        raise ValueError(
            "denoise needs a smooth convex loss of single entries; mark a function of your own "
            "with jaxpath.convex."
        )
    return loss


def _read_solver(solver: Any, *grid_options: Any) -> PrimalDual | DualStagewise:
    if not isinstance(solver, PrimalDual | DualStagewise | None):
        raise TypeError(
            f"solver must be None, jaxpath.PrimalDual() or jaxpath.DualStagewise(), not {solver!r}."
        )
    if isinstance(solver, DualStagewise) and any(option is not None for option in grid_options):
        raise ValueError(
            "DualStagewise makes its own lambdas, so it takes no lambdas, n_lambdas or "
            "lambda_min_ratio. Set its step and n_steps, and read the path with Path.at."
        )
    return solver or PrimalDual()


def _run(y: Array, D: Operator, loss: Loss, solver: Any, settings: Settings, valid: Array) -> Path:
    xp, layout, y = namespace(y), Layout.of_shape(y.shape), y.ravel()
    y = xp.where(valid, y, 0)
    fit = DataFit(loss, y, xp.full_like(y, 1 / len(y)))
    null = _null_loss(fit)
    signal = Signal(y, D, settings.tol * null[1], valid)
    if isinstance(solver, DualStagewise):
        lambdas, fits, steps = solver.walk(signal, loss)
        return _assemble(
            signal, layout, fit, null, lambdas, fits, xp.inf + 0 * y[0], {"step": steps}
        )
    lambdas = (
        _default_grid(signal, solver, settings) if settings.lambdas is None else settings.lambdas
    )
    order = xp.argsort(-lambdas, stable=True)
    path = exact_path if on_host(y) else differentiable_path
    fits, signs = path(signal, lambdas[order], solver.limits)
    top = xp.where(fits.verdict.converged & ~signs.any(axis=1), lambdas[order], xp.inf).min()
    fits = jax.tree.map(lambda values: values[xp.argsort(order)], fits)
    return _assemble(signal, layout, fit, null, lambdas, fits, top, {})


def _null_loss(fit: DataFit) -> tuple[Array, Array]:
    """The summed loss of the best constant, and how far that is above a perfect fit's."""
    if fit.loss.quadratic:
        excess = ((fit.y - fit.y.mean()) ** 2).sum() / 2
        return excess, excess
    null = fit_null_model(fit, 0 * fit.y, True)
    return len(fit.y) * null.loss, len(fit.y) * null.excess


def _default_grid(signal: Signal, solver: PrimalDual, settings: Settings) -> Array:
    y, D, xp = signal.y, signal.D, namespace(signal.y)
    top, ratio = lambda_max(signal, solver.limits), settings.lambda_min_ratio
    if ratio is None:  # lambda_max grows as n^order, far beyond the lambdas that show detail
        rows, column = D.sums()
        detail = (abs(D.times(y)) / rows).mean() / column
        ratio = xp.where(top > 0, xp.minimum(_MIN_RATIO, detail / top), _MIN_RATIO)
    return xp.where(top > 0, top, 1) * ratio ** xp.linspace(0, 1, settings.n_lambdas, dtype=y.dtype)


def _assemble(
    signal: Signal,
    layout: Layout,
    fit: DataFit,
    null: tuple[Array, Array],
    lambdas: Array,
    fits: Denoised,
    top: Array,
    details: dict[str, Array],
) -> Path:
    y, xp = signal.y, namespace(signal.y)
    one = xp.where(signal.valid, xp.ones((), y.dtype), xp.nan)
    coef, (gap, kkt, converged), n = fits.coef * one, fits.verdict, xp.asarray(len(y), y.dtype)
    squares = fit.loss.quadratic  # which need no compiling
    loss = ((y - coef) ** 2).sum(axis=1) / 2 if squares else n * evaluate(fit, coef)[0]
    size, (worst, excess) = abs(signal.D.times(coef)).sum(axis=1), null
    deviance = fit.loss.deviance_in_criteria(y, fit.weights, loss / n, n)
    return Path(
        lambdas=lambdas,
        intercept=xp.zeros_like(lambdas),
        gap=gap * one,
        kkt=kkt * one,
        converged=converged & signal.valid,
        objective=loss + lambdas * size,
        penalty_value=size,
        deviance_ratio=(worst - loss) / xp.where(excess > 0, excess, xp.inf),
        df=fits.df * one,
        details=details,
        _internal=Internal(
            coefficients=Coefficients.from_dense(coef),
            layout=layout,
            statistics=Statistics(deviance, n, np.zeros((), int)),
            lambda_max=top,
            predicts=False,
        ),
    )


def _fixed(tree: Any, what: str) -> Any:
    """`tree`, made to raise if it is differentiated."""
    message = f"denoise cannot be differentiated through {what}."
    return jax.tree.map(lambda a: refuse_derivatives(a, message) if is_traced(a) else a, tree)
