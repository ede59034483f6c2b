"""A fitted path."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from jaxpath._fit.keywords import explains_keywords
from jaxpath._linalg.arrays import as_numbers
from jaxpath._linalg.backend import Array, namespace, on_host
from jaxpath._linalg.caller import warn_caller
from jaxpath._linalg.compiling import device_context
from jaxpath._linalg.layout import Layout
from jaxpath._linalg.memory import require_room
from jaxpath._linalg.module import Module
from jaxpath._linalg.schema import Schema
from jaxpath._losses.base import Loss
from jaxpath._problem.coefficients import Coefficients
from jaxpath._results import batches, plots, table
from jaxpath._results.events import find_events
from jaxpath._results.interpolation import bracket
from jaxpath._results.prediction import likeliest_class, linear_predictor
from jaxpath._results.survival import Steps, survival

_POINTWISE = (
    *("lambdas", "intercept", "gap", "kkt", "converged", "objective", "penalty_value"),
    *("deviance_ratio", "df", "details"),
)


class Statistics(NamedTuple):
    """What `aic` and `bic` need."""

    deviance: Array  # (K,) minus twice the log-likelihood
    observations: Array
    intercepts: Array


class Path(Module):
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
        details: more numbers for each point, by name, from solvers that have any.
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
    _coefficients: Coefficients
    _layout: Layout = eqx.field(static=True)
    _statistics: Statistics
    _lambda_max: Array  # the fit is the same at all lambdas from here up
    details: dict[str, Array] = eqx.field(default_factory=dict)
    classes: Array | None = None
    feature_names: tuple[str, ...] | None = eqx.field(default=None, static=True)
    _schema: Schema | None = eqx.field(default=None, static=True)
    _loss: Loss | None = None  # None for a plain function, whose response is its linear predictor
    _hazard_steps: Steps | None = None
    _df_counts: bool = eqx.field(default=False, static=True)  # whether df counts the non-zeros
    _by_step: bool = eqx.field(default=False, static=True)  # whether lambdas may rise again
    _convex: bool = eqx.field(default=True, static=True)
    _predicts: bool = eqx.field(default=True, static=True)  # whether there was a design matrix
    _has_offset: bool = eqx.field(default=False, static=True)

    @property
    def coef(self) -> Any:
        """(K, p) or (K, p, m) coefficients in the user's units, built on each request."""
        if self._coefficients.support is not None and self._coefficients.support.ndim > 1:
            return batches.for_members(self, lambda member: member.coef)
        if on_host(self.lambdas):
            size = self.lambdas.size * self._layout.size
            require_room(size, "coef", "use sparse_coef(), or take some points first")
        return self._layout.unflatten(self._coefficients.dense())

    @property
    def aic(self) -> Array:
        return self._criterion(2)

    @property
    def bic(self) -> Array:
        return self._criterion(
            namespace(self.lambdas).log(self._statistics.observations)[..., None]
        )

    def _criterion(self, price: Array) -> Array:
        intercepts = namespace(self.lambdas).asarray(self._statistics.intercepts)[..., None]
        with device_context():
            return self._statistics.deviance + price * (self.df + intercepts)

    @property
    def events(self) -> list[tuple[float, int | str, str]]:
        """`(lambda, feature, "enter" or "leave")` as lambda falls.

        The lambda is that of the nearest point at which the feature is zero.
        """
        batches.require_single(self, "events")
        return find_events(self)

    def sparse_coef(self) -> Any:
        """`coef` as a SciPy CSR array with one flattened point in each row, never made dense."""
        batches.require_single(self, "sparse_coef")
        return self._coefficients.sparse()

    @explains_keywords
    def at(self, lam: Any) -> "Path":
        """The path at other lambdas, interpolated linearly. Outside what is known, it raises.

        Between points, `objective` is an upper bound, `gap` still bounds its distance from the
        optimum, `kkt` is NaN and `converged` is False. A batch also takes a row of lambdas for
        each member.
        """
        if batches.is_batch(self):
            return batches.for_members(self, type(self).at, (lam, self.lambdas.ndim - 1))
        wanted = as_numbers(lam, "lambda")
        if wanted.ndim > 1:
            raise ValueError(f"lambda must be a number or a vector, but has shape {wanted.shape}.")
        xp = namespace(self.lambdas, wanted)
        path = self if xp is np else _to_jax(self)
        wanted = xp.atleast_1d(xp.asarray(wanted, path.lambdas.dtype))
        with device_context():
            between = bracket(path.lambdas, wanted, path._lambda_max, path._by_step)
            line, exact = path._map_points(between.blend), between.share == 0
            # The loss and the penalty are convex in the coefficients, and the optimum is concave
            # in lambda, so straight lines bound the first two from above and the last from below.
            loss = between.blend(path.objective - path.lambdas * path.penalty_value)
            objective = loss + wanted * line.penalty_value if path._convex else xp.nan
            objective = xp.where(exact, line.objective, objective)
        return dataclasses.replace(
            line,
            lambdas=wanted,
            objective=objective,
            gap=line.gap + xp.maximum(objective - line.objective, 0),
            kkt=xp.where(exact, line.kkt, xp.nan),
            converged=exact & line.converged,
            df=(abs(line._coefficients.values) > 0).sum(axis=-1) if path._df_counts else line.df,
        )

    def __getitem__(self, points: Any) -> "Path":
        """The path at some of its own points: a position, a slice, positions or a mask.

        A batch takes `[members]` or `[members, points]`.
        """
        if batches.is_batch(self):
            return batches.index(self, *(points if isinstance(points, tuple) else (points,)))
        if isinstance(points, tuple):
            raise IndexError("One path takes one index; for several points, give a list.")
        if not isinstance(points, slice):
            xp = namespace(self.lambdas, points)
            if on_host(points):  # JAX would clamp a position that is out of range
                points = np.arange(len(self.lambdas))[np.atleast_1d(points)]
            points = xp.atleast_1d(points)
        return self._map_points(lambda values: values[points])

    @explains_keywords
    def predict(
        self,
        X: Any,
        at: Any = None,
        kind: Literal["response", "link", "class"] = "response",
        offset: Any = None,
    ) -> Array:
        """(K, n) predictions for the rows of X, or (n,) if `at` is one lambda.

        `kind` asks for the mean response, the linear predictor or the likelier label.
        `offset` is that of the new rows, and is zero unless given, with a warning if the fit had
        one. A frame's columns are matched by name. For a batch, X, `at` and `offset` are shared
        unless they have its leading axis.
        """
        if kind not in ("response", "link", "class"):
            raise ValueError(f"kind must be 'response', 'link' or 'class', not {kind!r}.")
        if kind == "class" and self.classes is None:
            raise ValueError("kind='class' needs a path fitted with a loss for classes.")
        if offset is None and self._has_offset:
            warn_caller(
                "The path was fitted with an offset, but none is given, so it is taken as zero. "
                "Pass the offset of the new rows, or offset=0 if that is meant."
            )
            offset = 0.0
        if batches.is_batch(self):
            return batches.predict_members(self, X, at, kind, offset)
        path = self if at is None else self.at(at)
        with device_context():
            eta = linear_predictor(path, X, offset)
            eta = eta[0] if at is not None and np.ndim(at) == 0 else eta
            if kind == "link" or self._loss is None:
                return eta
            response = self._loss._response(eta)
        return response if kind == "response" else likeliest_class(self, response)

    @explains_keywords
    def survival(
        self, X: Any, times: Any, at: Any = None, strata: Any = None, offset: Any = None
    ) -> Array:
        """For a Cox path: (K, n, T) chances of outliving `times`; (n, T) if `at` is one lambda."""
        batches.require_single(self, "survival")
        with device_context():
            curves = survival(self if at is None else self.at(at), X, times, strata, offset)
        return curves[0] if at is not None and np.ndim(at) == 0 else curves

    @explains_keywords
    def plot(
        self,
        ax: Any = None,
        *,
        x: Literal["lambda", "norm", "deviance"] = "lambda",
        over: "Path | None" = None,
        labels: bool = True,
        knots: bool = False,
    ) -> Any:
        """Draw a line for each coefficient on a matplotlib Axes, and return that.

        `x` is lambda, `penalty_value` or `deviance_ratio`. `over` is another path, drawn beneath
        as pale bands. `labels` names the largest lines, and `knots` marks the `events`.
        """
        return plots.plot_path(self, ax, x, over, labels, knots)

    def plot_certificates(
        self, ax: Any = None, *, x: Literal["lambda", "norm", "deviance"] = "lambda"
    ) -> Any:
        """Draw `gap` and `kkt`, and mark the points that did not meet `tol`."""
        return plots.plot_certificates(self, ax, x)

    def to_frame(self, *, coef: bool | None = None, library: str | None = None) -> Any:
        """A table with a row for each point: its numbers, then, if `coef`, its coefficients.

        By default those are included if there was an X. `library` is "pandas" or "polars".
        """
        return table.to_frame(self, coef, library)

    def save(self, file: Any) -> None:
        """Write it to a file name or a binary file, for `jaxpath.load`."""
        from jaxpath._output.files import save

        save(self, file)

    _line_unit: ClassVar[str] = "coefficient"

    @property
    def _line_count(self) -> int:
        return self._layout.size

    def _lines(self) -> tuple[np.ndarray, np.ndarray]:
        """What `plot` draws: the positions of the lines that leave zero, and their values."""
        stored = self._coefficients
        return np.asarray(stored.restrict(np.arange(stored.width))), np.asarray(stored.values)

    def _line_names(self, positions: np.ndarray) -> list[str]:
        return table.coefficient_names(self, positions)

    def _map_points(self, function: Callable[[Array], Array]) -> Self:
        """The path with `function` applied to everything that has an entry for each point."""
        changed = {name: jax.tree.map(function, getattr(self, name)) for name in _POINTWISE}
        statistics = self._statistics._replace(deviance=function(self._statistics.deviance))
        stored = self._coefficients.with_values(function(self._coefficients.values))
        return dataclasses.replace(self, _coefficients=stored, _statistics=statistics, **changed)

    def __getstate__(self) -> dict[str, Any]:
        # JAX's pickle of a tree's structure copies the sentinels that Equinox tells by identity.
        outline = self._layout.structure.unflatten([0] * len(self._layout.shapes))
        return vars(self) | {"_layout": (outline, self._layout.shapes)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        outline, shapes = state["_layout"]
        vars(self).update(state, _layout=Layout(jax.tree.structure(outline), shapes))

    def __repr__(self) -> str:
        return table.describe(self)

    def _repr_html_(self) -> str:
        return table.describe_in_html(self)


def _to_jax(path: Path) -> Path:
    def convert(leaf: Any) -> Any:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fb"
        return jax.numpy.asarray(leaf) if numeric else leaf

    return dataclasses.replace(jax.tree.map(convert, path), df=jax.numpy.asarray(path.df))
