"""Estimators at a given strength, and at one chosen by cross-validation."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from jaxpath._fit.launch import Call, with_labels
from jaxpath._fit.model import read_penalty
from jaxpath._input.keywords import explains_keywords
from jaxpath._selection.cross_validation import validate_call
from jaxpath._selection.folds import check_fold_indexes
from jaxpath._selection.study import fit, fit_and_warn, prepare_known
from jaxpath._sklearn.tasks import Classifier, ConvergenceWarning, Linear, Regressor, Survival
from jaxpath._solvers.base import check_count

T = TypeVar("T", bound=type)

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
        device: Any = None,
    ) -> None:
        self.alpha, self.n_alphas = alpha, n_alphas
        self.loss, self.penalty, self.solver, self.tol = loss, penalty, solver, tol
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.lower, self.upper, self.device = lower, upper, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Follow the path from the null model down to `alpha`."""
        alpha: Any = self.alpha
        if not (isinstance(alpha, numbers.Real) and 0 <= float(alpha) < np.inf):
            raise ValueError(f"alpha must be a finite number that is not negative, not {alpha!r}.")
        check_count("n_alphas", self.n_alphas)
        X, _, call = self._read_data(X, y, sample_weight)
        call, lambdas = call._replace(penalty=read_penalty(self._penalty)), np.array([alpha], float)
        if self.n_alphas > 1:
            first = prepare_known(_with_grid(call, n_lambdas=1)._replace(solver=None), "fit")
            top = fit(first.job, first.placement).lambdas[0]
            if top > alpha:
                above = np.geomspace(top, lambdas[0] or _DEEPEST * top, self.n_alphas)[:-1]
                lambdas = np.append(above, lambdas)
        job, placement, classes = prepare_known(_with_grid(call, lambdas=lambdas), "fit")
        path = fit_and_warn(job, placement, ConvergenceWarning)
        self.path_ = with_labels(placement.deliver(path), call, classes)
        self._keep(self.path_.at(alpha), X)
        return self


class _CrossValidated(Linear):
    n_jobs: int | None = None  # for estimators that were pickled by version 0.1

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
        n_jobs: int | None = None,
        device: Any = None,
    ) -> None:
        self.alphas, self.eps, self.cv, self.n_jobs = alphas, eps, cv, n_jobs
        self.measure, self.rule, self.relax = measure, rule, relax
        self.loss, self.penalty, self.solver, self.tol = loss, penalty, solver, tol
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.lower, self.upper, self.device = lower, upper, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose alpha, and the penalty if a list was given. `groups` go to the splitter."""
        if self.rule not in ("lambda_min", "lambda_1se"):
            raise ValueError(f"rule must be 'lambda_min' or 'lambda_1se', not {self.rule!r}.")
        check_fold_indexes(self.cv, X=X, y=y, sample_weight=sample_weight, groups=groups)
        X, y, call = self._read_data(X, y, sample_weight)
        if isinstance(self.alphas, numbers.Integral):
            call = _with_grid(call, n_lambdas=self.alphas, lambda_min_ratio=self.eps)
        else:
            call = _with_grid(call, lambdas=self.alphas)
        folds = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, groups))
        threads = None if self.n_jobs is None else effective_n_jobs(self.n_jobs)
        found = validate_call(
            call,
            self._penalty,
            folds,
            self.measure,
            self.relax,
            threads,
            category=ConvergenceWarning,
        )
        self.cross_validation_, self.path_ = found, found.path
        self.alphas_, self.penalty_ = found.lambdas, found.penalty
        self._keep(found.best(self.rule), X)
        return self

    def get_metadata_routing(self) -> Any:
        """Unless `set_fit_request` says otherwise, `groups` are asked for as `cv` asks for them."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups", False) is None:
            if hasattr(self.cv, "get_metadata_routing"):
                alias = self.cv.get_metadata_routing().split.requests.get("groups", False)
            else:  # a splitter that does not say leaves it to the user
                alias = None if hasattr(self.cv, "split") else False
            request.fit.add_request(param="groups", alias=alias)
        return request


def _with_grid(call: Call, **grid: Any) -> Call:
    return call._replace(settings=call.settings._replace(**grid))


def _takes_class_weight(cls: T) -> T:
    """One more parameter, which scikit-learn finds in the signature."""
    construct = cls.__init__  # type: ignore[misc]

    def with_weights(self: Any, *arguments: Any, class_weight: Any = None, **named: Any) -> None:
        construct(self, *arguments, **named)
        self.class_weight = class_weight

    added = inspect.signature(with_weights).parameters["class_weight"]
    parameters = [*inspect.signature(construct).parameters.values(), added]
    with_weights.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    cls.__init__ = with_weights  # type: ignore[misc]
    return cls


def _explains_keywords(cls: T) -> T:
    """In the name of the class itself, and not of the base that it has its methods from."""

    def renamed(method: Callable, name: str) -> Callable:
        own = functools.wraps(method)(lambda *arguments, **keywords: method(*arguments, **keywords))
        own.__qualname__ = name
        return explains_keywords(own)

    for method, name in (("__init__", cls.__name__), ("fit", f"{cls.__name__}.fit")):
        setattr(cls, method, renamed(getattr(cls, method), name))
    return cls


@_explains_keywords
class PathRegressor(Regressor, _AtAlpha):
    """A penalised regression at the strength `alpha`, which is `fit_path`'s lambda.

    `loss` defaults to "gaussian" and `penalty` to `Lasso()`. `path_` has `n_alphas` points from the
    null model down to `alpha`. The other parameters are those of `fit_path`.

    Example:
        ```python
        from jaxpath.sklearn import PathRegressor

        model = PathRegressor(alpha=0.1).fit(X, y)
        ```
    """


@_explains_keywords
@_takes_class_weight
class PathClassifier(Classifier, _AtAlpha):
    """As `PathRegressor`, for labels. `loss` defaults to "binomial" or "multinomial".

    `class_weight` is "balanced", or a mapping from labels to what multiplies their rows' weights.

    Example:
        ```python
        from jaxpath.sklearn import PathClassifier

        model = PathClassifier(class_weight="balanced").fit(X, labels)
        ```
    """


@_explains_keywords
class PathRegressorCV(Regressor, _CrossValidated):
    """A penalised regression whose strength, `alpha_`, is chosen by cross-validation.

    `alphas` is a grid, or the size of one that falls to `eps` times its start. `cv` is as in
    scikit-learn. `rule` is "lambda_min" or "lambda_1se". `n_jobs` is how many folds to fit at once,
    or -1 for every core. The other parameters are those of `cross_validate`, whose result is
    `cross_validation_`.

    Example:
        ```python
        from jaxpath.sklearn import PathRegressorCV

        model = PathRegressorCV(cv=3, alphas=20).fit(X, y)
        ```
    """


@_explains_keywords
@_takes_class_weight
class PathClassifierCV(Classifier, _CrossValidated):
    """As `PathRegressorCV`, for labels. `loss` defaults to "binomial" or "multinomial".

    `class_weight` is "balanced", or a mapping from labels to what multiplies their rows' weights.

    Example:
        ```python
        from jaxpath.sklearn import PathClassifierCV

        model = PathClassifierCV(cv=3, alphas=5).fit(X, labels)
        ```
    """


@_explains_keywords
class PathSurvival(Survival, _AtAlpha):
    """As `PathRegressor`, for Cox's model. `score` is the concordance.

    y is scikit-survival's structured array of events and times, or the columns that `Cox` takes.

    Example:
        ```python
        from jaxpath.sklearn import PathSurvival

        model = PathSurvival(alpha=0.05).fit(X, np.c_[times, events])
        ```
    """


@_explains_keywords
class PathSurvivalCV(Survival, _CrossValidated):
    """As `PathRegressorCV`, for the y of `PathSurvival`.

    Example:
        ```python
        from jaxpath.sklearn import PathSurvivalCV

        model = PathSurvivalCV(cv=3, alphas=5).fit(X, np.c_[times, events])
        ```
    """
