"""Estimators at a given strength, and at one chosen by cross-validation."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from jaxpath._fit.fit_path import fit_path
from jaxpath._selection.cross_validation import cross_validate
from jaxpath._sklearn.tasks import Classifier, Linear, Regressor
from jaxpath._solvers.base import check_count

_DEEPEST = 1e-4  # share of lambda_max, from which a path jumps to an alpha of zero
_TOL = 1e-12  # scikit-learn expects equivalent data to give predictions equal to seven digits


class _AtAlpha(Linear):
    def __init__(
        self,
        alpha: float = 0.01,
        *,
        loss: Any = None,
        penalty: Any = None,
        solver: Any = None,
        n_alphas: int = 10,
        fit_intercept: bool = True,
        standardize: bool = True,
        lower: Any = None,
        upper: Any = None,
        tol: float | None = _TOL,
    ) -> None:
        self.alpha, self.n_alphas = alpha, n_alphas
        self.loss, self.penalty, self.solver, self.tol = loss, penalty, solver, tol
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.lower, self.upper = lower, upper

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Follow the path from the null model down to `alpha`."""
        alpha: Any = self.alpha
        if not (isinstance(alpha, numbers.Real) and 0 <= float(alpha) < np.inf):
            raise ValueError(f"alpha must be a finite number that is not negative, not {alpha!r}.")
        check_count("n_alphas", self.n_alphas)
        arguments, lambdas = self._arguments(X, y, sample_weight), np.array([alpha], float)
        if self.n_alphas > 1:
            first: dict[str, Any] = arguments | {"solver": None, "n_lambdas": 1}
            top = fit_path(**first).lambdas[0]
            if top > alpha:
                above = np.geomspace(top, lambdas[0] or _DEEPEST * top, self.n_alphas)[:-1]
                lambdas = np.append(above, lambdas)
        self.path_ = fit_path(**arguments, lambdas=lambdas)
        self._keep(self.path_.at(alpha))
        return self


class _CrossValidated(Linear):
    def __init__(
        self,
        *,
        loss: Any = None,
        penalty: Any = None,
        solver: Any = None,
        alphas: Any = 100,
        eps: float = 1e-3,
        cv: Any = None,
        measure: Any = "deviance",
        rule: str = "lambda_min",
        relax: Any = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        lower: Any = None,
        upper: Any = None,
        tol: float | None = _TOL,
    ) -> None:
        self.alphas, self.eps, self.cv = alphas, eps, cv
        self.measure, self.rule, self.relax = measure, rule, relax
        self.loss, self.penalty, self.solver, self.tol = loss, penalty, solver, tol
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.lower, self.upper = lower, upper

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose alpha, and the penalty if a list was given. `groups` go to the splitter."""
        if self.rule not in ("lambda_min", "lambda_1se"):
            raise ValueError(f"rule must be 'lambda_min' or 'lambda_1se', not {self.rule!r}.")
        arguments = self._arguments(X, y, sample_weight)
        if isinstance(self.alphas, numbers.Integral):
            arguments |= {"n_lambdas": self.alphas, "lambda_min_ratio": self.eps}
        else:
            arguments |= {"lambdas": self.alphas}
        splitter = check_cv(self.cv, arguments["y"], classifier=is_classifier(self))
        folds = list(splitter.split(arguments["X"], arguments["y"], groups))
        found = cross_validate(**arguments, folds=folds, measure=self.measure, relax=self.relax)
        self.cross_validation_, self.path_ = found, found.path
        self.alphas_, self.penalty_ = found.lambdas, found.penalty
        self._keep(found.best(self.rule))
        return self


class PathRegressor(Regressor, _AtAlpha):
    """A penalised regression at the strength `alpha`, which is `fit_path`'s lambda.

    `loss` defaults to "gaussian" and `penalty` to `Lasso()`. `path_` has `n_alphas` points from the
    null model down to `alpha`. The other parameters are those of `fit_path`.
    """


class PathClassifier(Classifier, _AtAlpha):
    """As `PathRegressor`, for labels. `loss` defaults to "binomial" or "multinomial"."""


class PathRegressorCV(Regressor, _CrossValidated):
    """A penalised regression whose strength, `alpha_`, is chosen by cross-validation.

    `alphas` is a grid, or the size of one that falls to `eps` times its start. `cv` is as in
    scikit-learn. `rule` is "lambda_min" or "lambda_1se". The other parameters are those of
    `cross_validate`, whose result is `cross_validation_`.
    """


class PathClassifierCV(Classifier, _CrossValidated):
    """As `PathRegressorCV`, for labels. `loss` defaults to "binomial" or "multinomial"."""
