"""For the author of a loss or penalty: where its derivatives cannot be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxpath._diagnostics.differences import Comparison, along_lines, compare
from jaxpath._fit.model import probe, read_penalty
from jaxpath._input.arrays import Checks, as_array, as_numbers
from jaxpath._losses.base import Loss
from jaxpath._losses.names import as_loss
from jaxpath._runtime.backend import Array, is_traced
from jaxpath._runtime.compiling import host_context
from jaxpath._runtime.layout import Layout

_SIZES = np.array([0.01, 0.3, 1.0, 2.5, 8.0, 30.0])
_LEVELS = np.concatenate([[0], _SIZES, -_SIZES])
_NAMES = ("value", "first derivative", "second derivative", "third derivative")
_AXES = 16  # the most coordinates of a point that are each checked on their own


class Finding(eqx.Module):
    """One kind of fault, shown at one of the `count` places that have it."""

    order: int = eqx.field(static=True)  # of the derivative; 0 is the value
    problem: str = eqx.field(static=True)  # "not finite", "discontinuous", "wrong" or "not convex"
    count: int = eqx.field(static=True)
    where: str = eqx.field(static=True)
    autodiff: Array
    difference: Array

    def __repr__(self) -> str:
        problem = "negative (not convex)" if self.problem == "not convex" else self.problem
        found = f"it is {self.autodiff:.6g}"
        if self.problem == "wrong":
            found = f"autodiff gives {self.autodiff:.6g} and differences {self.difference:.6g}"
        places = f"{self.count} places, such as " if self.count > 1 else ""
        return f"The {_NAMES[self.order]} is {problem} at {places}{self.where}: {found}."


class DerivativeReport(eqx.Module):
    """True, and `ok`, if there are no `findings` at the `checked` places.

    Example:
        ```python
        report = jp.check_derivatives(jp.Huber(), y=[0.0, 1.0])
        print(report.ok, report.findings)
        ```
    """

    findings: tuple[Finding, ...]
    checked: int = eqx.field(static=True)

    @property
    def ok(self) -> bool:
        return not self.findings

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return f"Three derivatives are right, finite and convex at all {self.checked} places."
        return "\n".join([f"Of {self.checked} places checked:", *map(repr, self.findings)])


class _Lines(NamedTuple):
    at: Callable[[Array], np.ndarray]
    sizes: np.ndarray
    describe: Callable[[int], str]


def check_derivatives(
    function: Any, y: Any = None, *, at: Any = None, rtol: float = 1e-5
) -> DerivativeReport:
    """Compare the first three derivatives of a loss or penalty with finite differences.

    Args:
        function: with `y`, a loss as `fit_path` takes it. Without, a penalty or any other
            function from an array or pytree to one number.
        y: some responses that the loss allows.
        at: for a loss, the linear predictors to try with every response; by default, 0 and sizes
            from 0.01 to 30 of both signs. For a penalty, typical coefficients, which are tried
            as they are, scaled by 0.01 and by 10, negated, and at zero.
        rtol: the relative error above which a derivative is wrong.

    Returns:
        A report of where each is not finite, discontinuous, wrong or not convex. Only the lowest
        derivative with a fault is reported at each place.

    Returns:
        A `DerivativeReport`.

    Example:
        ```python
        report = jp.check_derivatives(jp.Huber(), y=[0.0, 1.0])
        ```
    """
    if is_traced((function, y, at)):
        raise TypeError("check_derivatives needs known values; call it outside jit and vmap.")
    if not 0 < rtol < 1:
        raise ValueError(f"rtol must be between 0 and 1, not {rtol!r}.")
    if y is None and (at is None or isinstance(function, str | Loss)):
        raise ValueError("Give y (some responses) for a loss, or at (coefficients) for a penalty.")
    with host_context():
        lines = _penalty_lines(function, at) if y is None else _loss_lines(function, y, at)
        return _report(compare(lines.at, lines.sizes, rtol), lines.describe)


def _report(found: Comparison, describe: Callable[[int], str]) -> DerivativeReport:
    findings, clean = [], np.ones(found.autodiff.shape[1], bool)
    for order, (value, difference, wrong, jumps, noise) in enumerate(zip(*found, strict=True)):
        faults = {"not finite": ~np.isfinite(value), "discontinuous": jumps, "wrong": wrong}
        faults["not convex"] = (value < -noise) & (order == 2)
        for problem, bad in faults.items():
            places = np.flatnonzero(bad & clean)
            if len(places):
                i = places[0]
                numbers = np.asarray(value[i]), np.asarray(difference[i])
                findings.append(Finding(order, problem, len(places), describe(i), *numbers))
            clean &= ~bad
    return DerivativeReport(tuple(findings), len(clean))


def _loss_lines(function: Any, y: Any, at: Any) -> _Lines:
    loss, levels = as_loss(function), _LEVELS if at is None else _read(at, "at").ravel()
    y = np.atleast_1d(np.asarray(as_array(loss.gather_y(y), "y")))
    y = _read(loss.encode_y(y)[0], "y")
    loss, y = loss.for_data(y, np.ones(len(y)))
    n, m = len(y), loss.count_responses(y)
    shape, weights = (n, m) if m else (n,), np.full(n, 1 / n)
    if loss.hessian_coupling != "none":
        base = np.random.default_rng(0).uniform(0.5, 1, shape).ravel()
        points = levels[:, None] * base * (-1) ** np.arange(len(base))
        names = [f"predictors of alternating sign and size about {level:g}" for level in levels]
        return _lines(
            lambda eta: loss.weighted_total(y, eta.reshape(shape), weights), points, names
        )
    points = np.multiply.outer(levels, np.ones(shape))
    rule = f"loss must return one value for each of the {n} rows, not their sum or mean"
    probe(loss.value, (y, points[0]), [(n,), shape], rule)
    if jax.eval_shape(lambda eta: loss.value(y, eta), points[0]).shape != shape:
        names = [f"eta = {level:g}" for level in levels]
        flat = points.reshape(len(levels), -1)
        return _lines(lambda eta: loss.value(y, eta.reshape(shape)), flat, names)
    return _Lines(
        along_lines(lambda eta: loss.value(y, eta), points, np.ones_like(points), entrywise=True),
        np.maximum(abs(points.ravel()), 1),
        lambda i: f"y = {y.flat[i % y.size]:g}, eta = {points.flat[i]:g}",
    )


def _penalty_lines(function: Any, at: Any) -> _Lines:
    if isinstance(at, list | tuple) and all(np.isscalar(entry) for entry in at):
        at = np.asarray(at)
    at = jax.tree.map(lambda leaf: _read(leaf, "at"), at)
    layout = Layout.of(at)
    penalty, flat = read_penalty(function).for_layout(layout), layout.flatten(at)

    def value(flat: Array) -> Array:
        return penalty.value(layout.unflatten(flat))

    probe(value, (flat,), [()], "Without y, function must return one number")
    factors = np.array([1, 0.01, 10, -1, 0])
    names = [f"{factor:g} * at" for factor in factors]
    return _lines(value, factors[:, None] * flat, names)


def _lines(function: Callable[[Array], Array], points: np.ndarray, names: list[str]) -> _Lines:
    """Through each point, along some of the axes and a few random directions."""
    rng, width = np.random.default_rng(0), points.shape[1]
    axes = np.sort(rng.permutation(width)[:_AXES])
    directions = np.vstack([axes[:, None] == np.arange(width), rng.uniform(-1, 1, (4, width))])
    ways = [f"coordinate {axis}" for axis in axes] + 4 * ["a random direction"]
    starts = np.repeat(points, len(ways), axis=0)
    return _Lines(
        along_lines(function, starts, np.tile(directions, (len(points), 1)), entrywise=False),
        np.maximum(abs(starts).max(axis=1), 1),
        lambda i: f"{names[i // len(ways)]}, along {ways[i % len(ways)]}",
    )


def _read(value: Any, name: str) -> np.ndarray:
    array = np.asarray(as_numbers(value, name), float)
    if array.size == 0:
        raise ValueError(f"{name} must not be empty.")
    Checks().finite(array, name)
    return array
