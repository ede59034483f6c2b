"""Every solver. Each can be made without arguments."""

from jaxpath._solvers.base import Solver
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

AUTOMATIC: tuple[type[Solver], ...] = (CoordinateDescent, PrimalDual, ProximalGradient)
"""What `solver=None` tries, in order."""

OTHERS: tuple[type[Solver], ...] = (
    PredictorCorrector,
    NewtonTracking,
    Stagewise,
    DualStagewise,
    FrankWolfe,
    PathSeeker,
    GradientDescent,
)
