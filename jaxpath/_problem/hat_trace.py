"""The trace of the fit's derivative in y: tr(inv(H + lambda P'') H) on the support, exactly.

H is the Hessian of the loss with the intercept eliminated. A direction along which neither H nor
P'' bends, such as a softmax's common level, counts for nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpath._design.hessian import Metric, build_hessian, invert_total, level_rows
from jaxpath._design.stacked import AnyDesign, is_plain
from jaxpath._linalg.cholesky import inverse_root, invert_similar
from jaxpath._linalg.groups import Groups
from jaxpath._problem.metrics import diagonals_at, metric_at
from jaxpath._problem.problem import Problem
from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import (
    WINDOW,
    Array,
    cond,
    epsilon,
    largest,
    namespace,
    on_host,
    put,
    row_dot,
    surely,
)
from jaxpath._runtime.chunks import in_chunks, map_rows
from jaxpath._runtime.compiling import favours_small_steps, kernel

_ABREAST = 80  # columns up to which one solve for all points beats a solve for each
_BY_ROOT = 200  # columns, from which a Cholesky factor is quicker than a general solve
_MOST_PAIRED = 1 << 23  # entries of a dense copy of X, and of the Hessians at all points
_LARGE_COPY, _LARGE_SHARE = 1 << 20, 0.25  # entries, and their share of X, that are not copied
_HESSIAN_ROWS = 64  # for each call, whatever the size of the support
_MAX_LOOSE = 256  # unpenalised columns that the n x n form keeps apart; more cost some digits


class Face(NamedTuple):
    """lambda P'' at B points: diag(bend), less weight times ray ray' within each group."""

    moving: Array  # (B, k) the support
    size: Array  # (B, k) about the diagonal of H
    bend: Array
    weight: Array
    ray: Array | None

    @staticmethod
    def of(problem: Problem, lambdas: Array, coef: Array, curvature: Array) -> "Face":
        """`curvature` is, for each point, about the second derivative of a row's loss."""
        xp, terms, lam = namespace(coef), problem.terms, lambdas[:, None]
        moving = terms.support(lam, coef)[0]
        (weight, stiffness, ridge), groups = terms.stiffness(coef), terms.grouping
        size = curvature[:, None] * xp.where(problem.design.norm > 0, problem.design.norm, 1) ** 2
        weight, ray = lam * weight, None
        stiffness = xp.where(moving, stiffness, 0)
        if groups is not None:
            # Stiffer than this is as good as rigid, and would drown H along the ray in rounding.
            excess = weight * stiffness / size * epsilon(coef) ** 0.4
            stiffness = stiffness / xp.where(excess > 1, excess, 1)
            energy = groups.dot(stiffness * coef, coef)
            ray = stiffness * coef * groups.spread(xp.where(energy > 0, energy, 1) ** -0.5)
        return Face(moving, size, weight * stiffness + lam * ridge * moving, weight, ray)

    def pick(self, *index: Array) -> "Face":
        return Face._make(None if part is None else part[index] for part in self)

    def diagonal(self, size: Array) -> Array:
        """`bend`, raised above the rounding of an H whose diagonal is `size`."""
        eps = epsilon(self.bend)
        return self.bend * (1 + 16 * eps) + eps ** (2 / 3) * size


def possible(mask: Array) -> np.ndarray:
    """Where the mask may hold. Traced code cannot rule anything out."""
    return mask if on_host(mask) else np.ones(mask.shape, bool)


def narrowed(problem: Problem, columns: np.ndarray) -> Problem:
    """`problem.take(columns)`, which for a tall X leaves most of the memory free."""
    n, k = problem.design.shape
    if len(columns) == k:
        return problem
    large = n * len(columns) > max(_LARGE_COPY, _LARGE_SHARE * problem.design.stored)
    return problem.view(columns) if large and n > len(columns) else problem.take(columns)


def hat_traces(
    problem: Problem, face: Face, coef: Array, intercept: Array, most: int | None = None
) -> Array:
    """For terms that have a `stiffness`. Traced code gains from knowing the `most` that move."""
    xp, used = namespace(coef), np.flatnonzero(possible(face.moving).any(axis=0))
    groups = problem.terms.grouping
    labels = xp.asarray(used) if groups is None else groups.index[used]
    etas = problem.predictor(coef, intercept)
    if not len(used):
        return 0 * etas[:, 0]
    if len(used) < coef.shape[1]:
        problem, face = narrowed(problem, used), face.pick(slice(None), used)
    (n, k), shared = problem.design.shape, problem.gram
    most = min(most or k, k)
    worth_sharing = k <= _ABREAST or (k <= n and k * k <= len(coef) * most * most)
    if shared is None and problem.fit.loss.quadratic and worth_sharing:
        shared = _gram(problem, problem.design, etas[0])
    if k <= _ABREAST:
        return _by_columns(_grams(problem, etas) if shared is None else shared, face, labels)

    def trace(point: tuple[Face, Array]) -> Array:
        face, eta = point
        columns = _some(face.moving, most) if most < k else np.flatnonzero(possible(face.moving))
        if not len(columns):
            return 0 * eta[0]
        face, some = face.pick(columns), labels[columns]
        if shared is not None:
            return _by_columns(shared[columns][:, columns], face, some)
        design = narrowed(problem, columns).design
        if len(columns) > n:
            metric = metric_at(problem.fit, eta)
            return reach_by_rows(problem, design, metric, face, some, metric.times).sum()
        return _by_columns(_gram(problem, design, eta), face, some)

    return map_rows(trace, (face, etas))


def _gram(problem: Problem, design: AnyDesign, eta: Array) -> Array:
    metric = metric_at(problem.fit, eta)
    return build_hessian(design, metric, intercept=problem.intercept, as_gram=True).gram


def _grams(problem: Problem, etas: Array) -> Array:
    """`_gram` at each point."""
    if not _share_pairs(problem, etas):
        return map_rows(lambda eta: _gram(problem, problem.design, eta), etas)
    design: Any = problem.design
    weights = diagonals_at(problem.fit, etas)
    columns = design.toarray().T.copy()
    grams = np.empty((len(etas), len(columns), len(columns)))
    for j, column in enumerate(columns):
        grams[:, j, j:] = grams[:, j:, j] = weights @ (columns[j:] * column).T
    if problem.intercept:
        sums = weights @ columns.T
        grams -= sums[:, :, None] * (sums / weights.sum(axis=1, keepdims=True))[:, None]
    return grams


def _share_pairs(problem: Problem, etas: Array) -> bool:
    """Whether to multiply each pair of columns once, for the weights of all points."""
    (n, k), many = problem.design.shape, on_host(etas) and len(etas) >= WINDOW
    return many and problem.has_diagonal_metric and k * max(n, k * len(etas)) <= _MOST_PAIRED


def _by_columns(gram: Array, face: Face, labels: Array) -> Array:
    gram, matrix = with_penalty(gram, face, labels)

    def by_solving() -> Array:
        return namespace(gram).linalg.solve(matrix, gram).trace(axis1=-2, axis2=-1)

    if matrix.ndim > 2 or len(matrix) <= _BY_ROOT or not favours_small_steps(matrix):
        return by_solving()
    trace = _by_root(gram, matrix, face, labels)
    return cond(namespace(trace).isfinite(trace), lambda: trace, by_solving)


def _by_root(gram: Array, matrix: Array, face: Face, labels: Array) -> Array:
    """As the number of columns less the trace of inv(matrix) lambda P''. NaN unless definite."""
    root, bend = inverse_root(matrix, by_panels=True), matrix.diagonal() - gram.diagonal()
    diagonal = namespace(root).einsum("ij,ij->j", root, root)
    if face.ray is None:
        return len(root) - diagonal @ bend
    groups, across = Groups.of(labels), diagonal @ (bend + face.weight * face.ray**2)
    return len(root) - across + (groups.dot(root, face.ray) ** 2 @ groups.max(face.weight)).sum()


def with_penalty(gram: Array, face: Face, labels: Array) -> tuple[Array, Array]:
    """H and H + lambda P'' on the support, at one point or along a leading axis."""
    xp, moving = namespace(gram), face.moving
    if moving.ndim > 1 or not surely(moving):
        gram = gram * (moving[..., None] & moving[..., None, :])
    size = abs(gram.diagonal(axis1=-2, axis2=-1))
    diagonal = face.diagonal(xp.where(size > 0, size, face.size))
    places = ..., *np.diag_indices(len(labels))
    matrix = put(gram.copy(), places, gram[places] + diagonal)
    if face.ray is not None:
        pairs = (face.weight * face.ray)[..., None] * face.ray[..., None, :]
        matrix -= pairs * (labels[:, None] == labels)
    return gram, matrix


def reach_by_rows(
    problem: Problem,
    design: AnyDesign,
    metric: Metric,
    face: Face,
    labels: Array,
    times: Callable[[Array], Array] = lambda rows: rows,
) -> Array:
    """The diagonal of Z inv(H + lambda P'') Z' for the centred Z, or of that `times` a matrix.

    By Woodbury's identity twice: for the diagonal of P'', then for where P'' is flat.
    """
    weights, (n, k), m = metric.diagonal, design.shape, design.responses
    xp, units = namespace(weights), level_rows(weights, m)
    size = weights.sum() / m * xp.where(design.norm > 0, design.norm, 1) ** 2
    # A column that is hardly penalised borrows some bend, and returns it as a flat direction.
    loose = face.moving & (face.bend < epsilon(weights) ** 0.5 * size)
    lent = _some(loose, _MAX_LOOSE)
    loan = (loose * xp.sqrt(size))[lent]
    softness = xp.where(face.moving, 1 / (face.diagonal(size) + put(0 * size, lent, loan**2)), 0)

    levels = metric.times(units) if problem.intercept else None
    means = None if levels is None else levels.T @ invert_total(design.totals(levels))

    def centred(rows: Array) -> Array:
        return rows if means is None else rows - rows @ means @ units

    spread = centred(centred(design.row_gram(softness)).T)
    if problem.has_diagonal_metric:
        unexplained = invert_similar(spread, weights).T
    else:
        unexplained = xp.linalg.inv(xp.eye(n, dtype=weights.dtype) + metric.times(spread))

    def along(flats: _Flats) -> Array:
        if not len(flats.fits):
            return 0 * weights
        fits = centred(flats.fits)
        left = fits @ unexplained.T
        overlap = flats.overlap - metric.times(left) @ fits.T
        return flats.strength @ (times(left) * (invert_similar(-overlap, flats.strength).T @ left))

    def with_loans() -> Array:
        fits = design.times((lent[:, None] == xp.arange(k)) * (loan * softness[lent])[:, None])
        own, across = xp.diag(loan**2 * softness[lent]), rays.directions[:, lent] * loan
        overlap = xp.block([[own, across.T], [across, rays.overlap]])
        strength = xp.concat([xp.ones_like(loan), rays.strength])
        return along(_Flats(None, xp.concat([fits, rays.fits]), overlap, strength))

    rays = _rays(design, face, softness, labels, problem.terms.group_width)
    flat = cond(loose.any(), with_loans, lambda: along(rays))
    return row_dot(unexplained, times(spread).T) + flat


class _Flats(NamedTuple):
    """Directions that are taken out of a diagonal P'', each with its strength."""

    directions: Array  # (m, k) times the inverse of that diagonal
    fits: Array  # (m, n) the design times those
    overlap: Array  # (m, m)
    strength: Array


def _rays(design: AnyDesign, face: Face, softness: Array, labels: Array, width: int) -> _Flats:
    xp, n = namespace(softness), design.shape[0]
    if face.ray is None:
        none = softness[:0]
        return _Flats(none[:, None] * softness, xp.zeros((0, n), none.dtype), xp.diag(none), none)
    groups, soft_ray = Groups.of(labels, width), face.ray * softness
    some = _some(groups.max(abs(face.ray)) > 0, n)
    directions = (some[:, None] == groups.index) * soft_ray
    if is_plain(design):
        fits = groups.dot(design.toarray(), soft_ray).T[some]
    else:
        fits = design.times(directions)
    overlap = xp.diag(groups.dot(soft_ray, face.ray)[some])
    return _Flats(directions, fits, overlap, groups.max(face.weight)[some])


def _some(mask: Array, most: int) -> Array:
    """Positions that include those of the mask, or `most` of them."""
    count = min(int(possible(mask).sum()), most)
    return largest(1 * mask, count) if count else namespace(mask).arange(0)


def smooth_traces(problem: Problem, lambdas: Array, coef: Array, intercept: Array) -> Array:
    """For any penalty that is smooth on its support, with its whole Hessian there."""

    def trace(point: tuple[Array, Array, Array]) -> Array:
        lam, coef, intercept = point
        xp, moving = namespace(coef), problem.terms.support(lam[None, None], coef[None])[0][0]
        columns = np.flatnonzero(possible(moving))
        if not len(columns):
            return 0 * lam
        design = problem.design if len(columns) == len(coef) else problem.design.take(columns)
        both = moving[columns] & moving[columns, None]
        gram = _gram(problem, design, problem.predictor(coef, intercept)) * both
        bends = in_chunks(
            lambda rows: _penalty_hessian(problem.terms, coef, rows),
            xp.asarray(columns),
            _HESSIAN_ROWS,
        )
        matrix = gram + lam * bends[:, columns] * both
        size = abs(matrix.diagonal()) * epsilon(coef) ** (2 / 3)
        return xp.linalg.solve(matrix + xp.diag(xp.where(size > 0, size, 1)), gram).trace()

    return map_rows(trace, (lambdas, coef, intercept))


@kernel
def _penalty_hessian(terms: Terms, coef: Array, rows: Array) -> Array:
    times = jax.linearize(jax.grad(terms.value), coef)[1]
    return jax.vmap(times)(jax.nn.one_hot(rows, len(coef), dtype=coef.dtype))
