"""A fitted path."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

from jaxpath._linalg.arrays import Checks, as_numbers
from jaxpath._linalg.backend import Array, device_context, namespace, on_host
from jaxpath._losses.base import Loss
from jaxpath._problem.coefficients import Coefficients
from jaxpath._results.interpolation import bracket
from jaxpath._results.table import describe

_POINTWISE = (
    *("lambdas", "intercept", "gap", "kkt", "converged", "objective", "penalty_value"),
    *("deviance_ratio", "df", "_deviance"),
)


class ConvergenceWarning(UserWarning):
    """Some points of a path did not meet `tol`. `Path.converged` says which."""


class Path(eqx.Module):
    """The fits at K lambdas, each with its certificate. K is the leading axis of every array.

    Attributes:
        lambdas: the strengths of the penalty.
        intercept: in the user's units, like `coef`.
        gap: an upper bound on `objective` minus the optimum; NaN where no bound is known.
        kkt: the largest violation of the optimality conditions, on the columns as penalised.
        converged: whether `tol` was met.
        objective: the mean loss plus lambda times `penalty_value`.
        penalty_value: P(beta), on the columns as penalised.
        deviance_ratio: 1 - deviance / null deviance.
        df: the number of non-zeros, or the trace of the hat matrix where shrinkage is smooth.
        classes: the labels, for a loss that has them.
        feature_names: the names of the columns, if X had any.
    """

    lambdas: Array
    intercept: Array
    gap: Array
    kkt: Array
    converged: Array
    objective: Array
    penalty_value: Array
    deviance_ratio: Array
    df: Array
    classes: Array | None
    feature_names: tuple[str, ...] | None = eqx.field(static=True)
    _coefficients: Coefficients
    _deviance: Array  # minus twice the log-likelihood
    _observations: Array
    _lambda_max: Array  # the fit is the same at all lambdas from here up
    _loss: Loss | None  # None for a plain function, whose response is its linear predictor
    _has_intercept: bool = eqx.field(static=True)
    _df_counts: bool = eqx.field(static=True)

    @property
    def coef(self) -> Array:
        """(K, p) coefficients in the user's units, built on each request."""
        return self._coefficients.dense()

    @property
    def aic(self) -> Array:
        return self._deviance + 2 * (self.df + self._has_intercept)

    @property
    def bic(self) -> Array:
        price = namespace(self._observations).log(self._observations)[..., None]
        return self._deviance + price * (self.df + self._has_intercept)

    @property
    def events(self) -> list[tuple[float, int | str, str]]:
        """`(lambda, feature, "enter" or "leave")` as lambda falls.

        The lambda is that of the nearest point at which the feature is zero.
        """
        lambdas, stored = np.asarray(self.lambdas), self._coefficients
        reached = np.flatnonzero(~np.isnan(self.objective))
        order = reached[np.argsort(-lambdas[reached], kind="stable")]
        changes = np.diff((np.asarray(stored.values)[order] != 0).astype(np.int8), axis=0)
        features = stored.restrict(np.arange(stored.width)).tolist()
        names = self.feature_names or range(stored.width)
        found = [(k + (changes[k, j] < 0), changes[k, j] > 0, j) for k, j in np.argwhere(changes)]
        return [
            (float(lambdas[order[k]]), names[features[j]], "enter" if enters else "leave")
            for k, enters, j in sorted(found)
        ]

    def sparse_coef(self) -> Any:
        """`coef` as a K x p SciPy CSR array, without building the dense one."""
        return self._coefficients.sparse()

    def at(self, lam: Any) -> "Path":
        """The path at other lambdas, interpolated linearly. Outside what is known, it raises.

        Between points, `objective` is an upper bound, `gap` still bounds its distance from the
        optimum, `kkt` is NaN and `converged` is False.
        """
        wanted = as_numbers(lam, "lambda")
        if wanted.ndim > 1:
            raise ValueError(f"lambda must be a number or a vector, but has shape {wanted.shape}.")
        xp = namespace(self.lambdas, wanted)
        path = self if xp is np else _to_jax(self)
        wanted = xp.atleast_1d(xp.asarray(wanted, path.lambdas.dtype))
        with device_context():
            between = bracket(path.lambdas, wanted, path._lambda_max)
            new = {
                name: between.blend(getattr(path, name))
                for name in _POINTWISE
                if name != "converged"
            }
            # The loss and the penalty are convex in the coefficients, and the optimum is concave
            # in lambda, so straight lines bound the first two from above and the last from below.
            loss = between.blend(path.objective - path.lambdas * path.penalty_value)
            objective = loss + wanted * new["penalty_value"]
            exact = between.share == 0
            objective = xp.where(exact, new["objective"], objective)
            values = between.blend(path._coefficients.values)
            new |= {
                "lambdas": wanted,
                "objective": objective,
                "gap": new["gap"] + xp.maximum(objective - new["objective"], 0),
                "kkt": xp.where(exact, new["kkt"], xp.nan),
                "converged": exact & path.converged[between.below],
                "_coefficients": path._coefficients.with_values(values),
            }
        if path._df_counts:
            new["df"] = (values != 0).sum(axis=-1)
        return dataclasses.replace(path, **new)

    def predict(
        self,
        X: Any,
        at: Any = None,
        kind: Literal["response", "link", "class"] = "response",
        offset: Any = None,
    ) -> Array:
        """(K, n) predictions for the rows of X, or (n,) if `at` is one lambda.

        `kind` asks for the mean response, the linear predictor or the likelier label.
        `offset` is that of the new rows, and is zero unless given.
        """
        if kind not in ("response", "link", "class"):
            raise ValueError(f"kind must be 'response', 'link' or 'class', not {kind!r}.")
        if kind == "class" and self.classes is None:
            raise ValueError("kind='class' needs a path fitted with a loss for classes.")
        path = self if at is None else self.at(at)
        with device_context():
            eta = path._link(X, offset)
            eta = eta[0] if at is not None and np.ndim(at) == 0 else eta
            if kind == "link" or self._loss is None:
                return eta
            response = self._loss._response(eta)
        if kind == "response":
            return response
        second = (response > 0.5).astype(int)
        if on_host(self.classes) and self.classes.dtype.kind not in "biuf":
            return self.classes[np.asarray(second)]
        return namespace(second, self.classes).asarray(self.classes)[second]

    def _link(self, X: Any, offset: Any) -> Array:
        stored, checks = self._coefficients, Checks()
        X = as_numbers(X, "X")
        if X.ndim != 2 or X.shape[1] != stored.width:
            raise ValueError(f"X must have shape (rows, {stored.width}), but has shape {X.shape}.")
        checks.finite(X, "X")
        offset = as_numbers(0 if offset is None else offset, "offset")
        if offset.shape not in ((), X.shape[:1]):
            raise ValueError(
                f"offset must have one entry for each of the {len(X)} rows of X, but has shape {offset.shape}."
            )
        checks.finite(offset, "offset")
        xp = namespace(X, offset, stored.values)
        values = xp.asarray(stored.values)
        eta = values @ xp.asarray(stored.restrict(X), values.dtype).T
        return eta + self.intercept[..., None] + xp.asarray(offset, values.dtype)

    def _take(self, points: Array) -> "Path":
        stored = self._coefficients
        taken = {name: getattr(self, name)[points] for name in _POINTWISE}
        return dataclasses.replace(
            self, _coefficients=stored.with_values(stored.values[points]), **taken
        )

    def __repr__(self) -> str:
        return describe(self)


def _to_jax(path: Path) -> Path:
    def convert(leaf: Any) -> Any:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fb"
        return jax.numpy.asarray(leaf) if numeric else leaf

    return jax.tree.map(convert, path)
