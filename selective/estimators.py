"""scikit-learn estimators that select variables, for pipelines and searches. They need the ``sklearn`` extra."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from selective._checks import PerfectFitError, check_option
from selective._linalg.arrays import Array, BoolArray, FloatArray
from selective._models.lasso import SelectiveLasso
from selective._models.paths import SelectiveFS, SelectiveLAR
from selective._models.stepwise import SelectiveStepwise
from selective._warnings import SigmaWarning, warn

__all__ = ["SelectiveClassifier", "SelectiveRegressor"]

# After a perfect fit, sigma is taken as this fraction of the response's standard deviation.
_PERFECT_FIT_SIGMA = 1e-6
_MODEL_CLASSES = {"lasso": SelectiveLasso, "stepwise": SelectiveStepwise, "lar": SelectiveLAR, "fs": SelectiveFS}


class _SelectiveEstimator(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """The selection that both estimators run."""

    def __init__(
        self,
        procedure: str = "lasso",
        *,
        keep: Sequence[str] | None = None,
        fit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.procedure = procedure
        self.keep = keep
        self.fit_options = fit_options

    def _select(self, X: FloatArray, y: Array, family: str) -> Self:
        """Select among the columns of the validated `X` for the response `y` of `family`."""
        model_class = _MODEL_CLASSES[check_option("procedure", self.procedure, tuple(_MODEL_CLASSES))]
        names = pd.Index(getattr(self, "feature_names_in_", [f"x{index}" for index in range(X.shape[1])]))
        model: Any = model_class(y, pd.DataFrame(X, columns=names), family=family, keep=self.keep)
        fit = partial(model.fit if self.procedure == "stepwise" else model.fit_cv, **(self.fit_options or {}))
        try:
            self.results_ = fit()
        except PerfectFitError:
            warn("The columns of X fit y perfectly, so the inference in results_ means nothing.", SigmaWarning)
            self.results_ = fit(sigma=_PERFECT_FIT_SIGMA * float(y.std()))
        params = self.results_.get_predictor().params
        self.intercept_ = float(params.iloc[0])
        self.coef_ = params.iloc[1:].reindex(names, fill_value=0.0).to_numpy(copy=True)
        self.support_ = names.isin(self.results_.variables)
        return self

    def _get_support_mask(self) -> BoolArray:
        check_is_fitted(self)
        return self.support_

    def _compute_linear_predictor(self, X: Any) -> FloatArray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=float, reset=False) @ self.coef_ + self.intercept_


class SelectiveRegressor(RegressorMixin, _SelectiveEstimator):  # type: ignore[misc]
    """A linear model on selected columns, as a scikit-learn regressor and feature selector.

    Parameters
    ----------
    procedure : {"lasso", "stepwise", "lar", "fs"}
        "stepwise" runs `SelectiveStepwise.fit`, and the others their model's ``fit_cv``.
    keep : list of str, optional
        Columns to force in. An array's columns are x0, x1, and so on.
    fit_options : dict, optional
        The arguments of that call, such as ``{"criterion": "bic"}``.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        0 for the columns that were not selected. For the lasso they are penalized.
    intercept_ : float
    support_ : ndarray of bool
        Which columns were selected or kept.
    results_ : SubmodelResults
        The inference. It does not allow for earlier steps of a pipeline that use y, or for a search over parameters.
        It holds the training rows.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Select the columns, and fit them.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)

        Returns
        -------
        self
        """
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2)
        return self._select(X, y.astype(float), "gaussian")

    def predict(self, X: Any) -> FloatArray:
        """Return the predicted means.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._compute_linear_predictor(X)


class SelectiveClassifier(ClassifierMixin, _SelectiveEstimator):  # type: ignore[misc]
    """A logistic model of two classes on selected columns, as a scikit-learn classifier and feature selector.

    Its parameters and attributes are those of `SelectiveRegressor`. The event is ``classes_[1]``.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Select the columns, and fit them.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)

        Returns
        -------
        self
        """
        X, y = validate_data(self, X, y, dtype=float, ensure_min_samples=2)
        check_classification_targets(y)
        if (target_type := type_of_target(y, input_name="y")) != "binary":
            raise ValueError(f"Only binary classification is supported. The type of y is {target_type}.")
        self.classes_, codes = np.unique(y, return_inverse=True)
        return self._select(X, codes.astype(float), "binomial")

    def decision_function(self, X: Any) -> FloatArray:
        """Return the log odds of ``classes_[1]``.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._compute_linear_predictor(X)

    def predict_proba(self, X: Any) -> FloatArray:
        """Return the probability of each class.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        return expit(self.decision_function(X)[:, None] * [-1, 1])

    def predict(self, X: Any) -> Array:
        """Return the likelier class.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        is_event = self.decision_function(X) > 0
        return self.classes_[is_event.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
