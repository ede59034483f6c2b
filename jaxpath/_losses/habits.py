"""Other packages' ways to name a loss or to give y, answered with a sentence about ours."""

import re

import numpy as np

from jaxpath._losses.base import Loss
from jaxpath._runtime.caller import entry_point

# What to write, and the names that it has elsewhere, without case or punctuation.
_LOSSES = (
    ("'gaussian'", "normal linear squared squarederror leastsquares ls ols mse l2 quadratic"),
    ("'gaussian', with penalty=jaxpath.GroupLasso()", "mgaussian multigaussian multitask"),
    ("'binomial'", "binomial logistic logit log logloss bernoulli binary quasibinomial"),
    ("jaxpath.Binomial('probit')", "probit"),
    ("jaxpath.Binomial('cloglog')", "cloglog"),
    ("'multinomial'", "softmax multiclass categorical crossentropy"),
    ("'poisson'", "poisson quasipoisson"),
    ("'gamma'", "gamma"),
    ("jaxpath.NegativeBinomial(theta)", "negativebinomial negbin negbinomial nbinom nb"),
    ("jaxpath.Tweedie(power)", "tweedie"),
    ("jaxpath.Tweedie(3)", "inversegaussian"),
    ("'cox'", "coxph survival"),
    ("'hinge'", "svm"),
    ("jaxpath.Quantile(level)", "pinball median lad absolute absoluteerror mae l1"),
)


def explain_name(name: str) -> str:
    plain = re.sub(r"[\W_]", "", name.lower())
    return "".join(_use(f"loss={ours}") for ours, theirs in _LOSSES if plain in theirs.split())


def explain_shape(y: np.ndarray, n: int, loss: Loss) -> str:
    """For a y that the loss refuses."""
    if y.shape == (n, 1):
        return _use("y.ravel()")
    if y.shape != (n, 2):
        return ""
    if loss.takes_labels:
        return _use("y=successes / trials with weights=trials for two columns of counts")
    return _use("loss='cox' if y is (time, event)")


def explain_labels(y: np.ndarray) -> str:
    """For a y with text, and a loss that needs numbers."""
    labels = {cell for cell in y.ravel().tolist() if isinstance(cell, str)}
    if y.ndim != 1 or len(labels) < 2:
        return ""
    return _use(f"loss={'binomial' if len(labels) == 2 else 'multinomial'!r} if y holds classes")


def _use(usage: str) -> str:
    return f" In {entry_point()}(), use {usage}."
