"""The problem after checking and scaling."""

from typing import Any, NamedTuple

from jaxpath._design.stacked import AnyDesign, is_plain, stack
from jaxpath._problem.datafit import DataFit, Rows, evaluate, read_rows
from jaxpath._runtime.backend import Array


class Point(NamedTuple):
    """Coefficients that solve, or nearly solve, the problem at one lambda."""

    lam: Array
    coef: Array  # (k,)
    intercept: Array  # (m,)
    loss: Array
    score: Array  # minus the gradient of the loss in the coefficients

    def take(self, columns: Array) -> "Point":
        return self._replace(coef=self.coef[columns], score=self.score[columns])


class Problem(NamedTuple):
    """Minimise fit(offset + b0 + design b) + lambda terms(b), with b0 = 0 unless `intercept`.

    It is a pytree, and passes whole into kernels.
    """

    design: AnyDesign
    fit: DataFit
    offset: Array
    terms: Any  # `Terms`, of a kind that the solver has agreed to
    intercept: bool
    gram: Array | None = None  # a quadratic loss's `Hessian.gram`, once that is known

    @property
    def has_diagonal_metric(self) -> bool:
        """Whether the Hessian is X'WX for one response and a diagonal W."""
        return self.design.responses == 1 and self.fit.is_separable

    @property
    def block(self) -> "Problem":
        """On one response's design, if all have the same Hessian. Only for shapes and Hessians."""
        # A profile is solved by sweeps, which read the whole Gram matrix.
        alike = self.fit.loss.is_squared_error and not self.terms.has_profile
        features = self.design.features
        return self._replace(design=features) if alike and features is not None else self

    def predictor(self, coef: Array, intercept: Array) -> Array:
        eta = self.design.times(coef, intercept)
        eta += self.offset
        return eta

    def loss(self, coef: Array, intercept: Array) -> Array:
        """At one point, inside a kernel: the function to differentiate."""
        return self.fit.total(self.predictor(coef, intercept))

    def intercept_score(self, residual: Array) -> Array:
        return self.design.totals(residual) * self.intercept

    def point(self, lam: Array, coef: Array, intercept: Array) -> Point:
        loss, residual = evaluate(self.fit, self.predictor(coef, intercept))
        return Point(lam, coef, intercept, loss, self.design.correlate(residual))

    def read(self, coef: Array, intercept: Array) -> tuple[Rows, Array, Array]:
        """At some points: the rows without their offset, the scores, and the intercepts' scores."""
        eta = self.design.times(coef, intercept)
        rows = Rows(eta, *read_rows((self.fit, self.offset), eta))
        return rows, self.design.correlate(rows.residual), self.intercept_score(rows.residual)

    def warmed(self, start: Any) -> "Problem":
        return self if start is None else self._replace(terms=self.terms.warmed(start))

    def take(self, columns: Array) -> "Problem":
        """The problem with every other coefficient held at zero."""
        return self._on(self.design.take(columns), columns)

    def take_groups(self, columns: Array) -> "Problem":
        """As `take`, for whole groups in order. Traced code then knows features are whole."""
        features, m, width = self.design.features, self.design.responses, self.terms.group_width
        if features is None or not width or width % m:
            return self.take(columns)
        return self._on(stack(features.take(columns[::m] // m), m), columns)

    def view(self, columns: Array) -> "Problem":
        """As `take`, for few products: they read all of a plain X, which is then not copied."""
        design = self.design
        return self._on(design.view(columns) if is_plain(design) else design.take(columns), columns)

    def _on(self, design: AnyDesign, columns: Array) -> "Problem":
        gram = None if self.gram is None else self.gram[columns][:, columns]
        return self._replace(design=design, terms=self.terms.take(columns), gram=gram)
