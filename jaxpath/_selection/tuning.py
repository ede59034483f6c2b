"""Lambda, mixing and penalty factors by gradient descent on held-out deviance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._fit.fit_path import read_call
from jaxpath._fit.launch import with_labels
from jaxpath._input.arrays import as_numbers
from jaxpath._input.keywords import explains_keywords
from jaxpath._results.tuning import Tuning
from jaxpath._runtime.backend import Array
from jaxpath._runtime.caller import warn_caller
from jaxpath._runtime.progress import showing
from jaxpath._selection.cross_validation import best_lambda
from jaxpath._selection.folds import check_fold_indexes, read_folds
from jaxpath._selection.hypergradient import HeldOutDeviance, check_differentiable, job_at
from jaxpath._selection.hyperparameters import Hyperparameters, read_learn
from jaxpath._selection.study import fit_and_warn, prepare_known
from jaxpath._solvers.base import ConvergenceWarning, check_count


@explains_keywords
def tune(
    X: Any,
    y: Any,
    *,
    learn: Any = "lambda",
    lam: float | None = None,
    optimizer: Any = None,
    steps: int = 50,
    folds: Any = 5,
    groups: Any = None,
    seed: Any = 0,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Minimise the cross-validated deviance over lambda and the parameters of the penalty.

    Args:
        X, y: as for `fit_path`, but not traced.
        learn: any of "lambda", "l1_ratio" and "factors": one for each feature, or each group.
            The last two start from the values in `penalty`.
        lam: the first lambda; by default, the `lambda_min` of `cross_validate`.
        optimizer: from Optax; by default `optax.adam(0.1)`. It moves logarithms of lambda and the
            factors, and the log odds of `l1_ratio`, all measured from their start.
        steps: how many updates to make.
        folds, groups, seed: as for `cross_validate`; one (train, test) pair is enough.
        progress: whether to show a bar. By default long runs do, in a terminal or notebook.
        **options: any other arguments of `fit_path`. Those of the grid serve to choose `lam`.

    Returns:
        A `Tuning`.

    Example:
        ```python
        found = jp.tune(X, y, lam=0.1, steps=2, folds=2)
        ```
    """
    import optax

    check_count("steps", steps)
    optimizer = optax.adam(0.1) if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be one such as optax.adam(0.1), not {optimizer!r}.")
    rows = {name: options.get(name) for name in ("weights", "offset")}
    check_fold_indexes(folds, X=X, y=y, **rows, groups=groups)
    call = read_call(X, y, **options)
    study = prepare_known(call, "tune")
    job, placement, classes = study
    shifts, penalty = read_learn(learn, job)
    check_differentiable(study)
    splits = read_folds(folds, groups, seed, job)
    with showing(progress, "tune", steps + 1) as bar:
        if lam is None:
            lam = best_lambda(study, splits, progress)
        elif ignored := {"lambdas", "n_lambdas", "lambda_min_ratio", "max_active"} & set(options):
            raise ValueError(f"Give lam or {min(ignored)}, not both.")
        start = Hyperparameters(_read_lam(lam).astype(job.data.weights.dtype), penalty)
        objective = HeldOutDeviance(study, splits, start)
        with placement.context():
            trail = _descend(objective, shifts, optimizer, steps, bar.advance)
            history = np.array([value for _, value in trail])
            best = np.argmin(history)
            lam, penalty = start.shifted(trail[best][0])
        path = fit_and_warn(job_at(job, lam, penalty, None), placement)
    if len(history) <= steps or objective.misses:
        _warn_of_trouble(len(history) - 1, steps, objective.misses)
    lam, path, history = placement.deliver((lam, path, history))
    return Tuning(lam, penalty, with_labels(path, call, classes), history, np.asarray(best))


def _read_lam(lam: Any) -> Array:
    number = np.asarray(as_numbers(lam, "lam"))
    if number.ndim or not 0 < number < np.inf:
        raise ValueError(f"lam must be one positive number, not {lam!r}.")
    return number


def _descend(
    objective: HeldOutDeviance, shifts: Any, optimizer: Any, steps: int, advance: Callable[[], None]
) -> list[tuple[Any, Array]]:
    """The shifts and their value at each step, while the value and its slope are finite."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    @jax.disable_jit()  # so that a line search calls the objective with known values
    def update(shifts: Any, state: Any, value: Array, slope: Any) -> tuple[Any, Any]:
        change, state = optimizer.update(
            slope, state, shifts, value=value, grad=slope, value_fn=objective
        )
        return optax.apply_updates(shifts, change), state

    state, trail = optimizer.init(jax.tree.map(jnp.asarray, shifts)), []
    while True:
        value, slope = objective.value_and_slope(shifts)
        if not np.isfinite(value):
            break
        trail.append((shifts, value))
        advance()
        if len(trail) > steps or not all(np.isfinite(part).all() for part in slope.values()):
            break
        shifts, state = update(*jax.tree.map(jnp.asarray, (shifts, state, value, slope)))
        shifts = jax.device_get(shifts)
    if not trail:
        raise ValueError("The held-out deviance is not finite at the start; try a larger lam.")
    return trail


def _warn_of_trouble(taken: int, steps: int, misses: int) -> None:
    text = f"{misses} fits of folds did not meet tol, so their gradients were not exact."
    if taken < steps:
        text = (
            f"Tuning stopped after {taken} of {steps} steps, where the held-out deviance or its "
            "gradient was not finite; the best values so far are kept. Try smaller steps."
        )
    warn_caller(text, ConvergenceWarning)
