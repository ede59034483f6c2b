"""Certified regularization paths in JAX: any loss with any penalty."""

from jaxpath._fit.fit_path import fit_path
from jaxpath._losses.base import Loss
from jaxpath._losses.binomial import Binomial
from jaxpath._losses.gaussian import Gaussian
from jaxpath._losses.poisson import Poisson
from jaxpath._penalties.base import Penalty
from jaxpath._penalties.elastic_net import ElasticNet, Lasso, Ridge
from jaxpath._results.path import ConvergenceWarning, Path
from jaxpath._solvers.coordinate.solver import CoordinateDescent

__all__ = [
    "Binomial",
    "ConvergenceWarning",
    "CoordinateDescent",
    "ElasticNet",
    "Gaussian",
    "Lasso",
    "Loss",
    "Path",
    "Penalty",
    "Poisson",
    "Ridge",
    "fit_path",
]
