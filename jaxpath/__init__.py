"""Certified regularization paths in JAX: any loss with any penalty."""

from jaxpath._diagnostics.derivatives import DerivativeReport, check_derivatives
from jaxpath._diagnostics.regularity import Regularity, regularity
from jaxpath._fit.batch import fit_batch
from jaxpath._fit.complete_matrix import complete_matrix
from jaxpath._fit.denoise import denoise
from jaxpath._fit.fit_path import fit_path
from jaxpath._fit.follow_path import follow_path
from jaxpath._linalg.differences import chain, graph, grid
from jaxpath._losses.base import Loss
from jaxpath._losses.binomial import Binomial
from jaxpath._losses.cox import Cox
from jaxpath._losses.function import convex
from jaxpath._losses.gaussian import Gaussian
from jaxpath._losses.huber import Huber
from jaxpath._losses.margin import Exponential, Hinge, SquaredHinge
from jaxpath._losses.multinomial import Multinomial
from jaxpath._losses.poisson import Poisson
from jaxpath._losses.positive import Gamma, NegativeBinomial, Tweedie
from jaxpath._losses.quantile import Quantile
from jaxpath._penalties.base import Penalty
from jaxpath._penalties.concave import MCP, SCAD, Bridge
from jaxpath._penalties.elastic_net import ElasticNet, Lasso, Ridge
from jaxpath._penalties.generalized_lasso import GeneralizedLasso
from jaxpath._penalties.group_lasso import GroupLasso, SparseGroupLasso
from jaxpath._penalties.overlapping import OverlappingGroupLasso
from jaxpath._penalties.sorted_l1 import SortedL1
from jaxpath._penalties.trace_norm import TraceNorm
from jaxpath._results.cross_validation import CrossValidation
from jaxpath._results.debiased import Debiased
from jaxpath._results.loading import load
from jaxpath._results.matrix_path import MatrixPath
from jaxpath._results.path import Path
from jaxpath._results.resampled import Bootstrap, Stability
from jaxpath._results.tuning import Tuning
from jaxpath._runtime import debugging as _debugging
from jaxpath._selection.cross_validation import cross_validate
from jaxpath._selection.debias import debias
from jaxpath._selection.resampling import bootstrap, stability_selection
from jaxpath._selection.tuning import tune
from jaxpath._solvers.base import ConvergenceWarning
from jaxpath._solvers.coordinate.solver import CoordinateDescent
from jaxpath._solvers.frank_wolfe import FrankWolfe
from jaxpath._solvers.generalized.dual_stagewise import DualStagewise
from jaxpath._solvers.generalized.solver import PrimalDual
from jaxpath._solvers.gradient_descent import GradientDescent
from jaxpath._solvers.path_seeker import PathSeeker
from jaxpath._solvers.predictor_corrector.solver import PredictorCorrector
from jaxpath._solvers.proximal_gradient import ProximalGradient
from jaxpath._solvers.stagewise import Stagewise
from jaxpath._solvers.tracking.solver import NewtonTracking

__version__ = "0.1.0"  # pyproject.toml reads it from here

__all__ = [
    "MCP",
    "SCAD",
    "Binomial",
    "Bootstrap",
    "Bridge",
    "ConvergenceWarning",
    "CoordinateDescent",
    "Cox",
    "CrossValidation",
    "Debiased",
    "DerivativeReport",
    "DualStagewise",
    "ElasticNet",
    "Exponential",
    "FrankWolfe",
    "Gamma",
    "Gaussian",
    "GeneralizedLasso",
    "GradientDescent",
    "GroupLasso",
    "Hinge",
    "Huber",
    "Lasso",
    "Loss",
    "MatrixPath",
    "Multinomial",
    "NegativeBinomial",
    "NewtonTracking",
    "OverlappingGroupLasso",
    "Path",
    "PathSeeker",
    "Penalty",
    "Poisson",
    "PredictorCorrector",
    "PrimalDual",
    "ProximalGradient",
    "Quantile",
    "Regularity",
    "Ridge",
    "SortedL1",
    "SparseGroupLasso",
    "SquaredHinge",
    "Stability",
    "Stagewise",
    "TraceNorm",
    "Tuning",
    "Tweedie",
    "bootstrap",
    "chain",
    "check_derivatives",
    "complete_matrix",
    "convex",
    "cross_validate",
    "debias",
    "denoise",
    "fit_batch",
    "fit_path",
    "follow_path",
    "graph",
    "grid",
    "load",
    "regularity",
    "stability_selection",
    "tune",
]

# In one place, so that no entry point can be forgotten.
_debugging.shield_members(
    *Path.__bases__,
    Bootstrap,
    CrossValidation,
    Debiased,
    DerivativeReport,
    MatrixPath,
    Path,
    Regularity,
    Stability,
    Tuning,
)
for _name in __all__:
    if not isinstance(globals()[_name], type):
        globals()[_name] = _debugging.shield(globals()[_name], __name__)
