"""Sums and multiples of penalties: what `P + Q` and `c * P` give."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpath._input.arrays import as_parameter
from jaxpath._linalg.operators import as_operator
from jaxpath._penalties.base import Penalty
from jaxpath._penalties.function import FunctionPenalty
from jaxpath._penalties.generalized_lasso import GeneralizedLasso
from jaxpath._runtime.backend import Array, is_traced, namespace
from jaxpath._runtime.devices import to_host
from jaxpath._runtime.layout import Layout


class Sum(Penalty):
    """It has the abilities that its parts add up to. Without them, it is split into its parts."""

    multiples: tuple[Array, ...]
    parts: tuple[Penalty, ...]

    def __check_init__(self) -> None:
        for part in self.parts:
            if part.offers("copies") and len(self.parts) > 1:
                raise ValueError(f"{type(part).__name__} cannot be added to another penalty.")
            if not part.is_convex:
                raise ValueError(
                    f"Only convex penalties have sums and multiples, and {type(part).__name__} is "
                    "not convex. To weigh its columns, use its factors."
                )

    def summands(self) -> list[tuple[Array, Penalty]]:
        return list(zip(self.multiples, self.parts, strict=True))

    def value(self, beta: Any) -> Array:
        return sum(multiple * part.value(beta) for multiple, part in self.summands())

    def offers(self, ability: str) -> bool:
        rest = [part for _, part in self.other_parts()]
        if ability == "coordinate_weights":
            return not rest
        if ability == "weights_by_group":  # a group has one ridge, and its own rule for zeros
            alone = len(rest) == 1 and rest[0].offers(ability)
            l1, l2 = self.coordinate_weights()
            return (
                alone
                and (l2 is None or not np.ndim(l2))
                and (l1 is None or getattr(rest[0], "norm", 2) == 2)
            )
        return ability == "summands" or (ability == "copies" and self.parts[0].offers(ability))

    def copies(self) -> np.ndarray:
        return self.parts[0].copies()

    def other_parts(self) -> list[tuple[Array, Penalty]]:
        """Those that `coordinate_weights` leaves out."""
        return [(c, part) for c, part in self.summands() if not part.offers("coordinate_weights")]

    def coordinate_weights(self) -> tuple[Array | None, Array | None]:
        l1 = l2 = None
        for multiple, part in self.summands():
            if part.offers("coordinate_weights"):
                first, second = part.coordinate_weights()
                l1, l2 = _add(l1, _scale(multiple, first)), _add(l2, _scale(multiple, second))
        return l1, l2

    def weights_by_group(self, features: int) -> Any:
        ((multiple, part),), (l1, l2) = self.other_parts(), self.coordinate_weights()
        own = part.weights_by_group(features)
        l1 = _add(l1, _scale(multiple, own.l1))
        return own._replace(weight=_scale(multiple, own.weight), l1=l1, l2=l2)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return all(part.smooth for part in self.parts)

    @property
    def mixes_coefficients(self) -> bool:  # type: ignore[override]
        return not self.is_separable or any(part.mixes_coefficients for part in self.parts)

    @property
    def is_norm(self) -> bool:
        return self.is_separable and all(part.is_norm for part in self.parts)

    @property
    def has_prox(self) -> bool:
        able = (part.has_prox or part.smooth or part.offers("operator") for part in self.parts)
        return all(able) and (self.is_separable or not self.smooth)

    @property
    def takes_bounds(self) -> bool:
        return all(part.takes_bounds for part in self.parts)

    def may_leave_free(self) -> bool:
        return all(
            part.may_leave_free() or part.offers("operator") or is_traced(c) or c == 0
            for c, part in self.summands()
        )

    def for_layout(self, layout: Layout) -> Penalty:
        ready = add(*(c * part.for_layout(layout) for c, part in self.summands()))
        return _as_one_operator(ready, layout) or ready

    def find_faults(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
        for multiple, part in self.summands():
            yield _is_bad(multiple), "the multiple of a penalty must be finite and not negative"
            yield from part.find_faults(shape)


def add(*penalties: Any) -> Sum:
    """Of penalties, or of smooth functions."""
    parts = (p if isinstance(p, Penalty) else FunctionPenalty(p) for p in penalties)
    summands = [summand for part in parts for summand in part.summands()]
    return Sum(*map(tuple, zip(*summands, strict=True)))


def multiply(multiple: Any, penalty: Penalty) -> Sum:
    number = to_host(as_parameter(multiple))
    if number is None or np.ndim(number) or (not is_traced(number) and _is_bad(number)):
        raise ValueError(
            f"The multiple of {type(penalty).__name__} must be one finite number that is not "
            f"negative, not {multiple!r}."
        )
    multiples, parts = zip(*penalty.summands(), strict=True)
    return Sum(tuple(number * own for own in multiples), parts)


def _is_bad(multiple: Array) -> Array:
    return np.True_ ^ ((multiple >= 0) & (multiple < np.inf))


def _scale(multiple: Array, weights: Array | None) -> Array | None:
    """An excluded column stays excluded when the multiple is zero."""
    if weights is None:
        return None
    xp = namespace(multiple, weights)
    return weights * xp.where(xp.isinf(weights), 1, multiple)


def _add(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first + second


def _as_one_operator(penalty: Sum, layout: Layout) -> Penalty | None:
    """Sums of l1 norms are the l1 norm of their operators stacked, which has a faster solver."""
    from scipy import sparse

    (l1, l2), others = penalty.coordinate_weights(), penalty.other_parts()
    stackable = others and l2 is None and all(part.offers("operator") for _, part in others)
    if not stackable or is_traced(penalty):
        return None
    blocks = [float(c) * as_operator(part.operator()).tosparse() for c, part in others]
    if l1 is not None:
        if np.shape(l1) not in ((), layout.shape[:1]):
            return None  # its own check will say so
        weights = np.broadcast_to(l1, layout.shape[:1]).repeat(layout.size // layout.shape[0])
        if not (weights >= 0).all() or np.isinf(weights).any():
            return None
        blocks.append(sparse.diags_array(weights).tocsr()[weights > 0])
    if any(block.shape[1] != layout.size for block in blocks):
        return None  # its own check will say so
    return GeneralizedLasso(sparse.vstack(blocks))
