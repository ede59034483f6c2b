"""Exact completion: accelerated proximal gradient steps on factors, certified by a gap.

A gradient step gives a sparse matrix plus one of low rank. Its singular vectors come from one sweep
of subspace iteration, started at the last ones, so they converge along with the fit.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxpath._problem.assess import Summary
from jaxpath._problem.cells import Cells, Misfit
from jaxpath._runtime.backend import (
    Array,
    cond,
    epsilon,
    namespace,
    on_host,
    pad,
    while_loop,
)
from jaxpath._solvers.atoms import Outlook
from jaxpath._solvers.completion.base import Completion

_SPARE_VECTORS = 8  # beyond the rank, so that new singular values are noticed
_CHECK_EVERY = 5
_ROUNDING = 32  # machine epsilons of lambda_max that the residual's norm may be off by


class _Iterate(NamedTuple):
    """The matrix left' diag(values) right, whose factors have orthonormal rows."""

    left: Array
    values: Array
    right: Array
    fitted: Array  # at the observed cells

    def times(self, vectors: Array) -> Array:
        return (vectors @ self.right.T * self.values) @ self.left

    def correlate(self, vectors: Array) -> Array:
        return (vectors @ self.left.T * self.values) @ self.right


class _Search(NamedTuple):
    now: _Iterate
    before: _Iterate
    age: Array  # steps since the momentum was last dropped
    steps: Array


def complete_exactly(
    cells: Cells, lambdas: Array, outlook: Outlook, max_iter: int, valid: Array
) -> Completion:
    """At falling lambdas. The host's subspace grows with the rank; a traced one is whole."""
    xp, (n, p), dtype = namespace(cells.y), cells.matrix.shape, cells.y.dtype
    right = _widen(np.zeros((0, p)), 0) if on_host(cells.y) else xp.eye(p, dtype=dtype)
    zeros = xp.zeros((len(right), n), dtype), xp.zeros(len(right), dtype)
    start = _Iterate(*zeros, right, xp.zeros_like(cells.y))

    def solve(start: _Iterate, lam: Array) -> tuple[_Iterate, tuple]:
        found, summary, steps = _solve(cells, lam, start, outlook, max_iter * valid)
        rank = (found.values > 0).sum()
        factors = tuple(part[:rank].copy() if on_host(rank) else part for part in found[:3])
        return found, (factors, (found.values.sum(), rank, summary, {"iterations": steps}))

    if on_host(cells.y):
        points = []
        for lam in lambdas:
            start, point = solve(start, lam)
            points.append(point)
        factors, reports = zip(*points, strict=True)
        left, values, right = (np.concatenate(parts) for parts in zip(*factors, strict=True))
        report = jax.tree.map(lambda *rows: np.stack(rows), *reports)
        owner = np.repeat(np.arange(len(lambdas)), report[1])
    else:
        factors, report = jax.lax.scan(solve, start, lambdas)[1]
        left, values, right = (part.reshape(-1, *part.shape[2:]) for part in factors)
        owner = xp.repeat(xp.arange(len(lambdas)), p)
    weights = xp.where(owner == xp.arange(len(lambdas))[:, None], values, 0)
    return Completion(lambdas, weights, left, right, *report)


def _solve(
    cells: Cells, lam: Array, start: _Iterate, outlook: Outlook, max_iter: Array
) -> tuple[_Iterate, Summary, Array]:
    xp = namespace(cells.y)

    def summarize(point: _Iterate, norm: Array) -> Summary:
        misfit, size = Misfit.of(cells.y - point.fitted, point.fitted, norm), point.values.sum()
        gap = misfit.gap(lam, size)
        rounding = outlook.rounding + _ROUNDING * epsilon(gap) * outlook.lambda_max * size
        converged = gap <= outlook.tol * outlook.excess + rounding
        return Summary(0 * gap, misfit.loss, gap, misfit.kkt(lam, size), converged)

    def judge(search: _Search) -> Summary:
        point, residual = search.now, cells.y - search.now.fitted
        # The norm within the subspace is cheap, and too low: it can only say "not yet".
        image = cells.matrix.with_data(residual).times(point.right)
        hopeful = summarize(point, xp.sqrt(abs(xp.linalg.eigvalsh(image @ image.T)[-1])))
        final = hopeful.converged | (search.steps >= max_iter)
        return cond(final, lambda: summarize(point, cells.spectral_norm(residual)), lambda: hopeful)

    def advance(state: tuple[_Search, Summary]) -> tuple[_Search, Summary]:
        stop = xp.minimum(state[0].steps + _CHECK_EVERY, max_iter)
        search = while_loop(lambda s: s.steps < stop, lambda s: _step(cells, lam, s), state[0])
        return search, judge(search)

    def unfinished(state: tuple[_Search, Summary]) -> Array:
        return ~state[1].converged & (state[0].steps < max_iter) & xp.isfinite(state[1].gap)

    search = _Search(start, start, xp.zeros((), lam.dtype), np.int32(0))
    search, summary = while_loop(unfinished, advance, (search, judge(search)))
    return search.now, summary, search.steps


def _step(cells: Cells, lam: Array, search: _Search) -> _Search:
    xp, (now, before, age, steps) = namespace(cells.y), search
    push = age / (age + 3)
    residual = cells.matrix.with_data(cells.y - now.fitted - push * (now.fitted - before.fitted))
    basis = _widen(now.right, (now.values > 0).sum()) if on_host(cells.y) else now.right

    old_image = now.times(basis)
    image = old_image + push * (old_image - before.times(basis))
    frame = xp.linalg.qr((image + residual.times(basis)).T)[0].T
    old_rows = now.correlate(frame)
    rows = old_rows + push * (old_rows - before.correlate(frame))
    right, values, turn = xp.linalg.svd((rows + residual.correlate(frame)).T, full_matrices=False)
    values, left, right = xp.maximum(values - lam, 0), turn @ frame, right.T
    new = _Iterate(left, values, right, cells.pick(left * values[:, None], right))

    # Drop the momentum if it points uphill. The two sketches show that without the cancellation
    # that comparing objectives would suffer.
    new_image, new_rows = new.times(basis), (turn.T * values) @ right
    uphill = xp.vdot(image - new_image, new_image - old_image)
    uphill += xp.vdot(rows - new_rows, new_rows - old_rows)
    return _Search(new, now, xp.where(uphill > 0, 0, age + 1), steps + 1)


def _widen(basis: np.ndarray, rank: int) -> np.ndarray:
    """Orthonormal rows, with spare ones beyond the rank."""
    (count, p), spare = basis.shape, _SPARE_VECTORS + rank // 8
    width = min(rank + spare, p)
    if count >= min(width - spare // 2, p) and (count >= width or width < p):
        return basis[:width]
    wider = pad(basis, (width, p), copy=True)
    wider[count:] = np.random.default_rng(count).normal(size=(width - count, p))
    return np.linalg.qr(wider.T)[0].T
