"""What regressors and classifiers do with one point of a path, however it was chosen."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_consistent_length
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from jaxpath._linalg.frames import check_indexes, is_frame
from jaxpath._losses.names import as_loss
from jaxpath._penalties.elastic_net import Lasso
from jaxpath._results.path import Path

_SPARSE = ("csc", "csr", "coo")


class Linear(BaseEstimator):
    loss: Any
    penalty: Any
    solver: Any
    fit_intercept: bool
    standardize: bool
    lower: Any
    upper: Any
    tol: float | None

    def _read_y(self, y: Any) -> tuple[np.ndarray, Any]:
        """y, checked, and the loss for it."""
        raise NotImplementedError

    def _keep(self, point: Path) -> None:
        self._point, self.alpha_ = point, float(point.lambdas[0])
        self.coef_, self.intercept_ = point.coef[0].T, point.intercept[0]

    def _read_X(self, X: Any, *, reset: bool) -> Any:
        if is_frame(X):  # it keeps its names and categories
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, accept_sparse=_SPARSE, dtype=np.float64)

    def _arguments(self, X: Any, y: Any, sample_weight: Any) -> dict[str, Any]:
        """For `fit_path` or `cross_validate`."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        check_indexes(X=X, y=y, sample_weight=sample_weight)
        X, (y, loss) = self._read_X(X, reset=True), self._read_y(y)
        check_consistent_length(X, y)
        return {
            "X": X,
            "y": y,
            "loss": loss,
            "penalty": Lasso() if self.penalty is None else self.penalty,
            "solver": self.solver,
            "weights": None if sample_weight is None else np.asarray(sample_weight),
            "intercept": self.fit_intercept,
            "standardize": self.standardize,
            "lower": self.lower,
            "upper": self.upper,
            "tol": self.tol,
            "progress": False,
        }

    def _predict(self, X: Any, kind: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return self._point.predict(self._read_X(X, reset=False), kind=kind)[0]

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
    return classifier.loss is None or as_loss(classifier.loss)._boundary == 0.5


class Classifier(ClassifierMixin, Linear):
    def _read_y(self, y: Any) -> tuple[np.ndarray, Any]:
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError("y has only one class; a classifier needs at least two.")
        usual = "binomial" if len(self.classes_) == 2 else "multinomial"
        loss = as_loss(usual if self.loss is None else self.loss)
        if not loss._takes_labels:
            raise ValueError(f"loss must be one for classes, such as {usual!r}, not {self.loss!r}.")
        return y, loss

    def _keep(self, point: Path) -> None:
        super()._keep(point)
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
