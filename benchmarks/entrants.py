"""Each solver behind one signature: a workload and a tolerance give a call that fits the path."""

import os
import pathlib
import subprocess
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.workloads import Workload


class Fit(NamedTuple):
    coef: Any  # a flattened point in each row
    intercept: np.ndarray
    seconds: float | None = None  # if it was timed in another process


def jaxpath(work: Workload, tol: float | None, loss: Any = None) -> Callable[[], Fit]:
    import jaxpath as jp

    options = _options(work, tol, loss)

    def fit() -> Fit:
        path = jp.fit_path(work.X, work.y, **options)
        return Fit(path.sparse_coef(), np.asarray(path.intercept))

    return fit


def own(work: Workload, tol: float | None) -> Callable[[], Fit] | None:
    """With the loss as a user would write it, and marked as convex."""
    import jax.numpy as jnp

    import jaxpath as jp

    function = {
        "gaussian": lambda y, eta: (y - eta) ** 2 / 2,
        "binomial": lambda y, eta: jnp.logaddexp(0, eta) - y * eta,
        "poisson": lambda y, eta: jnp.exp(eta) - y * eta,
    }.get(work.family)
    return function and jaxpath(work, tol, jp.convex(function))


def jit(work: Workload, tol: float | None) -> Callable[[], Fit]:
    """As one compiled program in double precision, on data that JAX already holds."""
    import jax
    from jax.experimental.sparse import BCOO

    import jaxpath as jp

    jax.config.update("jax_enable_x64", True)
    loss = jp.Multinomial(int(work.y.max()) + 1) if work.family == "multinomial" else None
    X = BCOO.from_scipy_sparse(work.X) if sparse.issparse(work.X) else work.X
    options, data = _options(work, tol, loss), jax.device_put((X, work.y))
    compiled = jax.jit(lambda X, y: jp.fit_path(X, y, throw=False, **options))

    def fit() -> Fit:
        path = compiled(*data)
        coef = np.asarray(path.coef).reshape(len(work.lambdas), -1)
        return Fit(coef, np.asarray(path.intercept))

    return fit


def _options(work: Workload, tol: float | None, loss: Any) -> dict[str, Any]:
    import jaxpath as jp

    groups = np.arange(work.X.shape[1]) // work.group_size
    penalty = jp.GroupLasso(groups) if work.group_size > 1 else jp.Lasso()
    if work.l1_ratio < 1:
        penalty = jp.ElasticNet(work.l1_ratio) if work.l1_ratio else jp.Ridge()
    model = {"loss": loss or work.family, "penalty": penalty, "standardize": False}
    return model | {"lambdas": work.lambdas, "tol": tol}


def glmnet(work: Workload, tol: float | None) -> Callable[[], Fit] | None:
    X = work.X
    arrays = {"shape": X.shape, "y": work.y.T, "lambdas": work.lambdas}
    arrays |= (
        {"X": X.data, "rows": X.indices, "starts": X.indptr} if sparse.issparse(X) else {"X": X.T}
    )

    def fit() -> Fit:
        with tempfile.TemporaryDirectory() as folder:
            for name, values in arrays.items():
                np.asarray(values, float).tofile(os.path.join(folder, name))
            script = pathlib.Path(__file__).with_name("glmnet_path.R")
            settings = work.family, str(tol), str(work.l1_ratio)
            subprocess.run(["Rscript", script, folder, *settings], check=True)
            entries, levels, (seconds, classes) = (
                np.fromfile(os.path.join(folder, name)) for name in ("coef", "intercept", "summary")
            )
        points, columns, values = entries.reshape(3, -1)
        levels = levels.reshape(-1, int(classes))
        shape = len(levels), X.shape[1] * int(classes)
        return Fit(
            sparse.csr_array((values, (points.astype(int), columns.astype(int))), shape),
            levels,
            seconds,
        )

    return fit if work.group_size == 1 else None


def adelie(work: Workload, tol: float | None) -> Callable[[], Fit] | None:
    import adelie as ad

    if work.family in ("multinomial", "cox"):
        return None
    X = (
        ad.matrix.sparse(work.X, method="naive")
        if sparse.issparse(work.X)
        else np.asfortranarray(work.X)
    )
    options = {"groups": np.arange(0, work.X.shape[1], work.group_size), "lmda_path": work.lambdas}
    options |= {"tol": tol, "irls_tol": tol, "max_iters": 10**7, "early_exit": False}
    options["alpha"] = work.l1_ratio

    def fit() -> Fit:
        state = ad.grpnet(X, getattr(ad.glm, work.family)(work.y), progress_bar=False, **options)
        return Fit(state.betas, state.intercepts)

    return fit


def sklearn(work: Workload, tol: float | None) -> Callable[[], Fit] | None:
    from sklearn.linear_model import enet_path

    if work.family != "gaussian" or work.group_size > 1 or sparse.issparse(work.X):
        return None
    X, mean = np.asfortranarray(work.X), work.y.mean()
    options = {"alphas": work.lambdas, "l1_ratio": work.l1_ratio, "tol": tol, "max_iter": 10**6}

    def fit() -> Fit:
        coef = enet_path(X, work.y - mean, **options)[1]
        return Fit(coef.T, np.full(coef.shape[1], mean))

    return fit


OUR_OTHER_FORMS = ("own", "jit")

# A peer races at the loosest of its tolerances that is accurate enough; jaxpath at its default.
ENTRANTS: dict[str, tuple[Callable, list]] = {
    "jaxpath": (jaxpath, [None]),
    "own": (own, [None]),
    "jit": (jit, [None]),
    "glmnet": (glmnet, [10.0**-power for power in range(7, 14)]),
    "adelie": (adelie, [10.0**-power for power in range(7, 15)]),
    "sklearn": (sklearn, [10.0**-power for power in range(2, 9)]),
}
