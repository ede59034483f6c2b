"""Two classes: logit, probit and complementary log-log."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.scipy import special

from jaxpath._linalg.logarithm import log1p_unit
from jaxpath._losses.base import Loss, logistic, weighted_sum, x_log_x
from jaxpath._losses.labels import encode_two_classes, two_class_faults
from jaxpath._runtime.backend import Array

_LINKS = {"logit": 0.25, "probit": 1.0, "cloglog": float("inf")}  # and their largest curvature


class Binomial(Loss):
    """The negative log-likelihood of two labels, or of proportions between 0 and 1.

    The model gives the probability of the label that sorts last. `link` is "logit", "probit" or
    "cloglog".

    Example:
        ```python
        path = jp.fit_path(X, labels, loss=jp.Binomial("probit"), n_lambdas=4)
        ```
    """

    link: str = eqx.field(default="logit", static=True)

    convex: ClassVar[bool] = True
    takes_labels: ClassVar[bool] = True
    is_likelihood: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.link not in _LINKS:
            raise ValueError(f"link must be one of {', '.join(_LINKS)}, not {self.link!r}.")

    @property
    def max_curvature(self) -> float:  # type: ignore[override]
        return _LINKS[self.link]

    @property
    def ratio(self) -> str | None:  # type: ignore[override]
        return {"logit": "odds_ratio", "cloglog": "hazard_ratio"}.get(self.link)

    def value(self, y: Array, eta: Array) -> Array:
        if self.link == "logit":
            return logistic_loss(y, 1 - y, eta)
        if self.link == "probit":
            # The smaller tail gives the other exactly, and costs far more.
            tail = special.log_ndtr(jnp.where(eta < 0, eta, -eta))
            unlikely = jnp.where(eta < 0, y, 1 - y)
            return -unlikely * tail - (1 - unlikely) * jnp.log1p(-jnp.exp(tail))
        # Each branch sees only predictors that keep all of its derivatives finite.
        rate = jnp.exp(jnp.clip(eta, -15, 4))
        small = jnp.minimum(eta, 0) - jnp.exp(jnp.minimum(eta, 0)) / 2
        log_mean = jnp.where(eta <= -15, small, jnp.log(-jnp.expm1(-rate)))
        return (1 - y) * jnp.exp(jnp.where((y < 1) | (eta < 40), eta, 0)) - y * log_mean

    def conjugate(self, y: Array, slope: Array) -> Array:
        if self.link != "logit":
            return super().conjugate(y, slope)
        return -split_entropy(y + slope, (1 - y) - slope)

    def mean(self, eta: Array) -> Array:
        if self.link == "logit":
            return logistic(eta)
        return special.ndtr(eta) if self.link == "probit" else -jnp.expm1(-jnp.exp(eta))

    @property
    def has_conjugate(self) -> bool:
        return self.link == "logit"

    def saturated_total(self, y: Array, weights: Array) -> Array:
        return weighted_sum(weights, split_entropy(y, 1 - y))

    def encode_y(self, y: Array) -> tuple[Array, Array | None]:
        return encode_two_classes(y)

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        return two_class_faults(y, weights)


def logistic_loss(successes: Array, failures: Array, eta: Array) -> Array:
    # Each branch is the whole function, so every derivative is right at 0 and in the tails.
    tail = log1p_unit(jnp.exp(jnp.where(eta > 0, -eta, eta)))
    return (successes + failures) * tail + jnp.where(eta > 0, failures, -successes) * eta


def split_entropy(first: Array, second: Array) -> Array:
    """The sum of two parts times the entropy of their shares; minus infinity if one is negative.

    It is written about the smaller share, since one minus the larger would lose its digits.
    """
    total = first + second
    share = jnp.where(first < second, first, second) / total
    return total * ((1 - share) * log1p_unit(share / (1 - share)) - x_log_x(share, 1))
