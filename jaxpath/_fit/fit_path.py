"""The main entry point."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from jaxpath._fit.data import Data
from jaxpath._fit.launch import Call, is_offset, launch
from jaxpath._fit.model import read_penalty
from jaxpath._fit.names import resolve_bounds
from jaxpath._fit.settings import Settings
from jaxpath._input.frames import check_indexes
from jaxpath._input.keywords import explains_keywords, refuse_unknown
from jaxpath._input.matrices import read_matrix
from jaxpath._losses.labels import warn_of_labels
from jaxpath._losses.names import LossLike, as_loss
from jaxpath._penalties.base import Penalty
from jaxpath._penalties.elastic_net import Lasso
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array
from jaxpath._runtime.devices import read_device
from jaxpath._runtime.progress import showing
from jaxpath._solvers.base import Solver

LASSO = Lasso()


@explains_keywords
def fit_path(
    X: Any,
    y: Any,
    *,
    loss: LossLike = "gaussian",
    penalty: Penalty | Callable[[Array], Array] = LASSO,
    solver: Solver | None = None,
    lambdas: Any = None,
    n_lambdas: int = 100,
    lambda_min_ratio: float | None = None,
    norms: Any = None,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    lower: Any = None,
    upper: Any = None,
    tol: float | None = None,
    max_active: int | None = None,
    warm_start: Path | None = None,
    progress: bool | None = None,
    throw: bool = True,
    device: Any = None,
) -> Path:
    """Minimise the weighted mean of `loss(y, offset + b0 + X beta)`, plus `lambda P(beta)`.

    Args:
        X: n rows and p columns. Host input gives NumPy float64 results; JAX input gives JAX
            results in its own dtype, and may be traced. A data frame gives its names to the
            results, and its text and categorical columns are encoded.
        y: the response of each row.
        loss: a name, a `Loss`, or a pure JAX function `(y, eta) -> loss of each row`.
        penalty: P.
        solver: None picks one that suits the loss and the penalty.
        lambdas: fitted whole and returned in the order given. By default, a geometric grid from
            the smallest lambda at which every penalised coefficient is zero.
        n_lambdas: the size of the default grid.
        lambda_min_ratio: the end of the default grid over its start: 1e-4 if n >= p, else 1e-2.
        norms: in place of lambdas: for each t, minimise the loss subject to P(beta) <= t. The
            result's `lambdas` are then the multipliers.
        weights: of the rows; they count like repeated rows.
        offset: a known part of the linear predictor.
        intercept: whether to fit b0, which is never penalised.
        standardize: whether the penalty sees the coefficients of columns with unit variance.
            Results are always in the user's units.
        lower: bounds on the coefficients, at most zero; for a frame, they may be given by name.
        upper: bounds on the coefficients, at least zero.
        tol: the largest duality gap, as a share of half the mean null deviance; where there is
            no dual, the largest KKT residual as a share of lambda_max. The default is 1e-7 in
            double precision and 1e-4 in single.
        max_active: end the path before it has more non-zeros than this.
        warm_start: an earlier path to start from. Solvers that take steps go on from its end.
        progress: whether to show a bar. By default long fits do, in a terminal or notebook.
        throw: in traced code, whether bad input raises at run time or only marks its path with
            NaN and `converged=False`.
        device: where to fit input that is not traced: a `jax.Device`, a name such as "gpu", or a
            `Mesh` to share the rows among. NumPy input still gives NumPy results.

    Returns:
        A `Path`, with a point for each lambda.

    Raises:
        ValueError, TypeError: for bad input, naming the argument and the place.

    Warns:
        ConvergenceWarning: if a point misses `tol`. It is kept, with `converged=False`.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.ElasticNet(0.9))
        predictions = path.predict(X, at=0.1)
        ```
    """
    call = read_call(**{name: value for name, value in locals().items() if name != "progress"})
    with showing(progress, "fit_path"):
        return launch(call)


@functools.cache
def default_options() -> dict[str, Any]:
    """The options that pose a fit. They are declared once, in the signature of `fit_path`."""
    parameters = inspect.signature(fit_path).parameters.values()
    return {p.name: p.default for p in parameters if p.name not in ("X", "y", "progress")}


def read_call(X: Any, y: Any, **options: Any) -> Call:
    """The arguments of `fit_path`, with any frame encoded. `prepare` checks them."""
    refuse_unknown(options, default_options())
    given = default_options() | options
    loss, indexed = as_loss(given["loss"]).without_index()
    check_indexes(X=X, y=y, weights=given["weights"], offset=given["offset"], **indexed)
    matrix, schema = read_matrix(X, warn=True)
    if loss.takes_labels:
        warn_of_labels(y)
    data = Data(matrix, y, given["weights"], given["offset"], given["lower"], given["upper"])
    return Call(
        data=resolve_bounds(data, schema),
        loss=loss,
        penalty=read_penalty(given["penalty"]),
        solver=given["solver"],
        settings=Settings(**{name: given[name] for name in Settings._fields if name in given}),
        warm_start=given["warm_start"],
        throw=given["throw"],
        schema=schema,
        has_offset=is_offset(given["offset"]),
        target=read_device(given["device"], X),
    )
