"""Estimators and path functions for scikit-learn."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("jaxpath.sklearn needs scikit-learn: pip install scikit-learn.")

from jaxpath._sklearn.estimators import (
    PathClassifier,
    PathClassifierCV,
    PathRegressor,
    PathRegressorCV,
    PathSurvival,
    PathSurvivalCV,
)
from jaxpath._sklearn.functions import enet_path, lasso_path

__all__ = [
    "PathClassifier",
    "PathClassifierCV",
    "PathRegressor",
    "PathRegressorCV",
    "PathSurvival",
    "PathSurvivalCV",
    "enet_path",
    "lasso_path",
]
