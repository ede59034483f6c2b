"""A fitted path."""

import dataclasses
import functools
from typing import Any, Literal

import jax
import numpy as np

from jaxpath._files.format import save
from jaxpath._input.arrays import as_numbers
from jaxpath._input.frames import check_indexes, is_frame, read_frame
from jaxpath._input.keywords import explains_keywords
from jaxpath._input.schema import row_index
from jaxpath._results import batches, charts, plots, tables
from jaxpath._results.events import find_events
from jaxpath._results.interpolation import bracket
from jaxpath._results.points import Points, map_points
from jaxpath._results.prediction import likeliest_class, linear_predictor
from jaxpath._results.survival import survival
from jaxpath._runtime.backend import Array, is_traced, namespace, on_host
from jaxpath._runtime.caller import warn_caller
from jaxpath._runtime.compiling import device_context
from jaxpath._runtime.devices import to_host
from jaxpath._runtime.memory import require_memory
from jaxpath._runtime.meshes import with_auto_axes


class Path(Points):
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

    Example:
        ```python
        path = jp.fit_path(X, y)
        print(path[np.argmin(path.ebic())].summary())
        ```
    """

    @property
    def coef(self) -> Any:
        """(K, p) or (K, p, m) coefficients in the user's units, built on each request."""
        if (
            self.internal.coefficients.support is not None
            and self.internal.coefficients.support.ndim > 1
        ):
            return batches.for_members(self, lambda member: member.coef)
        if on_host(self.lambdas):
            size = self.lambdas.size * self.internal.layout.size
            require_memory(size, "coef", "use sparse_coef(), or take some points first")
        return self.internal.layout.unflatten(self.internal.coefficients.dense())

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
        return self.internal.coefficients.sparse()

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
        return _interpolated(self, wanted)

    def __getitem__(self, points: Any) -> "Path":
        """The path at some of its own points: a position, a slice, positions or a mask.

        A batch takes `[members]` or `[members, points]`.
        """
        if batches.is_batch(self):
            return self._of_members(*(points if isinstance(points, tuple) else (points,)))
        if isinstance(points, tuple):
            raise IndexError("One path takes one index; for several points, give a list.")
        if not isinstance(points, slice):
            points = to_host(points)
            xp = namespace(self.lambdas, points)
            if on_host(points):  # JAX would clamp a position that is out of range
                points = np.arange(len(self.lambdas))[np.atleast_1d(points)]
            points = xp.atleast_1d(points)
        return _at_points(self, points)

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
        if offset is None and self.internal.has_offset:
            warn_caller(
                "The path was fitted with an offset, but none is given, so it is taken as zero. "
                "Pass the offset of the new rows, or offset=0 if that is meant."
            )
            offset = 0.0
        if batches.is_batch(self):
            return self._predict_members(X, at, kind, offset)
        path = self if at is None else self.at(at)
        with device_context():
            eta = linear_predictor(path, X, offset)
            eta = eta[0] if at is not None and np.ndim(at) == 0 else eta
            if kind == "link" or self.internal.loss is None:
                return eta
            response = self.internal.loss.mean_response(eta)
        return response if kind == "response" else likeliest_class(self, response)

    @explains_keywords
    def survival(
        self, X: Any, times: Any, at: Any = None, strata: Any = None, offset: Any = None
    ) -> Array:
        """For a Cox path: (K, n, T) chances of outliving `times`; (n, T) if `at` is one lambda."""
        batches.require_single(self, "survival")
        check_indexes(X=X, strata=strata, offset=offset)
        with device_context():
            path = self if at is None else self.at(at)
            curves = survival(path, lambda: path.predict(X, None, "link", offset), times, strata)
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
        standardize: bool = False,
        whole: bool = False,
    ) -> Any:
        """Draw a line for each coefficient, and return the matplotlib Axes.

        Args:
            ax: where to draw. With several responses or classes, each gets a panel and the first
                is returned, unless one Axes is given; a list gives one for each.
            x: lambda, `penalty_value` or `deviance_ratio`.
            over: another path, drawn beneath as pale bands.
            labels: whether to name the largest lines.
            knots: whether to mark the `events`.
            standardize: whether to draw each coefficient for one standard deviation of its column.
            whole: whether to show a long tail in which nothing moves.
        """
        if over is not None:
            plots.require_comparable(self, over)
        lines = [self._lines(path) for path in (self, over) if path is not None]
        lines = [each.standardized() if standardize else each for each in lines]
        style = plots.Style(x, labels, knots, whole, self.internal.outer is None)
        return plots.plot_responses(lines, ax, style)

    @explains_keywords
    def plot_survival(
        self, X: Any, ax: Any = None, *, at: Any = None, strata: Any = None, offset: Any = None
    ) -> Any:
        """Draw the `survival` of each row of X at one lambda, and return the Axes."""
        point, steps = self._one_point(at, "plot_survival"), self.internal.hazard_steps
        times = np.unique(np.append([] if steps is None else steps.time, 0))
        curves, names = point.survival(X, times, strata=strata, offset=offset)[0], row_index(X)
        return charts.plot_survival(
            times, curves, range(len(curves)) if names is None else names, ax
        )

    def plot_certificates(
        self, ax: Any = None, *, x: Literal["lambda", "norm", "deviance"] = "lambda"
    ) -> Any:
        """Draw `gap`, `kkt` and `tol`, and mark the points that did not meet it."""
        return charts.plot_certificates(self, ax, x)

    @explains_keywords
    def summary(self, at: Any = None, *, library: str | None = None) -> Any:
        """The model at one lambda, as a table of the intercept and the non-zero coefficients.

        Its columns are `feature`, `coef`, `coef_per_sd` (for one standard deviation of the
        feature) and, if the link gives one, `odds_ratio`, `rate_ratio` or `hazard_ratio`.

        Args:
            at: one lambda. A path of one point needs none.
            library: "pandas" or "polars"; by default, the first that is installed.
        """
        return tables.as_frame(tables.model_columns(self._one_point(at, "summary")), library)

    def to_frame(self, *, coef: bool | None = None, library: str | None = None) -> Any:
        """A table with a row for each point: its numbers, then, if `coef`, its coefficients.

        By default those are included if there was an X. `library` is "pandas" or "polars".
        """
        wanted = self.internal.predicts if coef is None else coef
        return tables.to_frame(self, (lambda: self.coef) if wanted else None, library)

    def save(self, file: Any) -> None:
        """Write it to a file name or a binary file, for `jaxpath.load`."""
        save(self, file)

    @staticmethod
    def _lines(path: Any) -> plots.Lines:
        batches.require_single(path, "A plot")
        stored = path.internal.coefficients
        names = functools.partial(tables.coefficient_names, path)
        positions = np.asarray(stored.restrict(np.arange(stored.width)))
        values = np.asarray(stored.values)
        return plots.Lines(path, positions, values, stored.width, "coefficient", names)

    def _one_point(self, at: Any, caller: str) -> "Path":
        batches.require_single(self, caller)
        point = self if at is None else self.at(at)
        if len(point.lambdas) != 1:
            raise ValueError(
                f"{caller} needs one lambda, not {len(point.lambdas)}: give at=, or pick a point "
                "with path[k]."
            )
        return point

    def _of_members(self, first: Any, *rest: Any) -> "Path":
        chosen = batches.members(self, first)
        if not rest:
            return chosen
        inner = rest if len(rest) > 1 else rest[0]
        if chosen.lambdas.ndim < self.lambdas.ndim:
            return chosen[inner]
        return batches.for_members(chosen, lambda member: member[inner])

    def _predict_members(self, X: Any, at: Any, kind: Any, offset: Any) -> Any:
        check_indexes(X=X, offset=None if is_frame(offset) else offset)
        if is_frame(X) and self.internal.schema is not None:
            X = read_frame(X, self.internal.schema)[0]
        shared = self.lambdas.ndim - 2  # the axes of any batches inside this one
        return batches.for_members(
            self,
            lambda member, X, at, offset: member.predict(X, at, kind, offset),
            (X, shared + 2),
            (at, shared + 1),
            (offset, shared + len(self.internal.layout.shape)),
        )

    def __repr__(self) -> str:
        return tables.describe(self)

    def _repr_html_(self) -> str:
        return tables.describe_in_html(self)


@with_auto_axes
def _interpolated(path: Path, wanted: Array) -> Path:
    xp = namespace(path.lambdas, wanted)
    path = path if xp is np else _to_jax(path)
    wanted = xp.atleast_1d(xp.asarray(wanted, path.lambdas.dtype))
    with device_context():
        between = bracket(path.lambdas, wanted, path.internal.lambda_max, path.internal.by_step)
        line, exact = map_points(path, between.blend), between.share == 0
        # The loss and the penalty are convex in the coefficients, and the optimum is concave
        # in lambda, so straight lines bound the first two from above and the last from below.
        loss = between.blend(path.objective - path.lambdas * path.penalty_value)
        objective = loss + wanted * line.penalty_value if path.internal.convex else xp.nan
        objective = xp.where(exact, line.objective, objective)
    return dataclasses.replace(
        line,
        lambdas=wanted,
        objective=objective,
        gap=line.gap + xp.maximum(objective - line.objective, 0),
        kkt=xp.where(exact, line.kkt, xp.nan),
        converged=exact & line.converged,
        df=(abs(line.internal.coefficients.values) > 0).sum(axis=-1)
        if path.internal.df_counts
        else line.df,
    )


@with_auto_axes
def _at_points(path: Path, points: Any) -> Path:
    return map_points(_to_jax(path) if is_traced(points) else path, lambda values: values[points])


def _to_jax(path: Path) -> Path:
    def convert(leaf: Any) -> Any:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fb"
        return jax.numpy.asarray(leaf) if numeric else leaf

    return dataclasses.replace(jax.tree.map(convert, path), df=jax.numpy.asarray(path.df))
