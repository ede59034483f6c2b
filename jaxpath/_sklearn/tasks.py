"""What regressors and classifiers do with one point of a path, however it was chosen."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_consistent_length
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from jaxpath._fit.fit_path import LASSO, read_call
from jaxpath._fit.launch import Call
from jaxpath._input.frames import check_indexes, is_frame
from jaxpath._input.schema import listed
from jaxpath._losses.names import as_loss
from jaxpath._results.path import Path
from jaxpath._selection.ranking import comparable_pairs, concordant_pairs
from jaxpath._sklearn.levels import absent_levels, without_absent_levels
from jaxpath._sklearn.nested import parameters_of, with_parameters
from jaxpath._sklearn.selectors import SelectorView, column_sizes, penalty_kind
from jaxpath._solvers import base

_SPARSE = ("csc", "csr", "coo")
_NESTED = ("loss", "penalty", "solver")


class ConvergenceWarning(base.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter on either package's class catches it."""


class Linear(BaseEstimator):
    loss: Any
    penalty: Any = SelectorView(penalty_kind)
    solver: Any
    fit_intercept: bool
    standardize: bool
    lower: Any
    upper: Any
    tol: float | None
    device: Any = None  # for estimators that were pickled by version 0.1
    coef_: Any = SelectorView(column_sizes)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also those of the loss, penalty and solver, such as `penalty__l1_ratio`."""
        found = super().get_params(deep)
        for name in _NESTED if deep else ():
            found |= {f"{name}__{k}": v for k, v in parameters_of(found.get(name)).items()}
        return found

    def set_params(self, **params: Any) -> Self:
        """A nested parameter replaces its loss, penalty or solver with a changed copy."""
        nested: dict[str, dict[str, Any]] = {}
        for key in list(params):
            name, _, inner = key.partition("__")
            if inner and name in _NESTED:
                nested.setdefault(name, {})[inner] = params.pop(key)
        super().set_params(**params)
        for name, changes in nested.items():
            part = getattr(self, name)
            if name == "loss" and isinstance(part, str):
                part = as_loss(part)
            part = self._penalty if name == "penalty" else part
            setattr(self, name, with_parameters(part, name, changes))
        return self

    def __sklearn_clone__(self) -> Self:
        """A device cannot be copied, so it is handed on."""
        bare = copy.copy(self)
        bare.device = None
        return BaseEstimator.__sklearn_clone__(bare).set_params(device=self.device)

    @property
    def _penalty(self) -> Any:
        return LASSO if self.penalty is None else self.penalty

    def _read_y(self, y: Any) -> tuple[np.ndarray, Any]:
        """y, checked, and the loss for it."""
        raise NotImplementedError

    def _weigh(self, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
        return weights

    def _keep(self, point: Path, X: Any) -> None:
        self._point, self.alpha_ = point, float(point.lambdas[0])
        self._absent = absent_levels(X, point.internal.schema)
        self.coef_, self.intercept_ = point.coef[0].T, point.intercept[0]

    def _read_X(self, X: Any, *, reset: bool) -> Any:
        if is_frame(X):  # it keeps its names and categories
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, accept_sparse=_SPARSE, dtype=np.float64)

    def _read_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, Call]:
        """X and y as scikit-learn reads them, and the call of `fit_path` but for its penalty."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        check_indexes(X=X, y=y, sample_weight=sample_weight)
        X, (y, loss) = self._read_X(X, reset=True), self._read_y(y)
        check_consistent_length(X, y)
        weights = self._weigh(y, None if sample_weight is None else np.asarray(sample_weight))
        call = read_call(
            X,
            y,
            loss=loss,
            solver=self.solver,
            weights=weights,
            intercept=self.fit_intercept,
            standardize=self.standardize,
            lower=self.lower,
            upper=self.upper,
            tol=self.tol,
            device=self.device,
        )
        return X, y, call

    def _predict(self, X: Any, kind: Any) -> np.ndarray:
        X = self._new_rows(X)
        return self._point.predict(X, kind=kind)[0]

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self, "coef_")
        X, schema = self._read_X(X, reset=False), self._point.internal.schema
        # An estimator that was pickled by version 0.1 has no record of absent levels.
        if schema is not None and (absent := getattr(self, "_absent", None)):
            X = without_absent_levels(X, schema, absent)
        return X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Regressor(RegressorMixin, Linear):
    def _read_y(self, y: Any) -> tuple[np.ndarray, Any]:
        return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"), self._loss

    @property
    def _loss(self) -> Any:
        return "gaussian" if self.loss is None else self.loss

    def predict(self, X: Any) -> np.ndarray:
        """The mean response."""
        return self._predict(X, "response")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._loss == "gaussian"
        return tags


def _gives_probabilities(classifier: "Classifier") -> bool:
    return classifier.loss is None or as_loss(classifier.loss).class_boundary == 0.5


class Classifier(ClassifierMixin, Linear):
    class_weight: Any = None  # for estimators that were pickled by version 0.1

    def _weigh(self, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
        misshapen = weights is not None and np.shape(weights) not in ((), y.shape)  # refused later
        if self.class_weight is None or misshapen:
            return weights
        weights = np.ones(len(y)) * (1 if weights is None else weights)
        codes, known = np.searchsorted(self.classes_, y), self.classes_.tolist()
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            return weights * (totals.mean() / np.where(totals > 0, totals, 1))[codes]
        if not (isinstance(self.class_weight, Mapping) and set(self.class_weight) <= set(known)):
            raise ValueError(
                f"class_weight must be None, 'balanced' or a mapping from some of {listed(known)}, "
                f"not {self.class_weight!r}."
            )
        return weights * np.array([self.class_weight.get(label, 1.0) for label in known])[codes]

    def _read_y(self, y: Any) -> tuple[np.ndarray, Any]:
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError("y has only one class; a classifier needs at least two.")
        usual = "binomial" if len(self.classes_) == 2 else "multinomial"
        loss = as_loss(usual if self.loss is None else self.loss)
        if not loss.takes_labels:
            raise ValueError(f"loss must be one for classes, such as {usual!r}, not {self.loss!r}.")
        return y, loss

    def _keep(self, point: Path, X: Any) -> None:
        super()._keep(point, X)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)

    def decision_function(self, X: Any) -> np.ndarray:
        """The linear predictor: of the second of two classes, or of each of more."""
        eta = self._predict(X, "link")
        return eta[:, 1] - eta[:, 0] if eta.shape[1:] == (2,) else eta

    def predict(self, X: Any) -> np.ndarray:
        return self._predict(X, "class").astype(self.classes_.dtype)

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`."""
        chances = self._predict(X, "response")
        return chances if chances.ndim == 2 else np.stack([1 - chances, chances], axis=1)

    @available_if(_gives_probabilities)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))


class Survival(Linear):
    def _read_y(self, y: Any) -> tuple[np.ndarray, Any]:
        loss = as_loss("cox" if self.loss is None else self.loss)
        if not loss.takes_events or getattr(loss, "strata", None) is not None:
            raise ValueError(
                f"loss must be Cox() without strata, which folds cannot split, not {self.loss!r}."
            )
        return check_array(loss.gather_y(y), dtype=np.float64, input_name="y"), loss

    def predict(self, X: Any) -> np.ndarray:
        """The risk score, which is the linear predictor: a higher one means an earlier event."""
        return self._predict(X, "link")

    def survival(self, X: Any, times: Any) -> np.ndarray:
        """(n, T) the chances of outliving `times`."""
        X = self._new_rows(X)
        return self._point.survival(X, times)[0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance: the share of pairs in which the riskier row fails first."""
        risk, (y, loss) = self.predict(X), self._read_y(y)
        y, weights = (
            loss.encode_y(y)[0],
            np.ones(len(y)) if sample_weight is None else sample_weight,
        )
        check_consistent_length(risk, y, weights)
        if not (pairs := comparable_pairs(y, np.asarray(weights))):
            raise ValueError("The concordance is undefined, since no row of y outlives an event.")
        return float(concordant_pairs(risk[None], y, np.asarray(weights))[0] / pairs)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
