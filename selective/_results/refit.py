"""The fit statistics and the predictions of one selected model, none of them adjusted for the selection.

The *refit* is the unpenalized least-squares or maximum-likelihood fit on the selected and kept columns. Predictions
use it, or the penalized coefficients after the lasso. A model of a Dask frame or of moments has no rows in memory;
its dataset's ``row_store`` then computes residuals and fitted values by partition, or raises an error.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selective._checks import check_option
from selective._data.conversion import is_dask
from selective._data.dataset import PartitionModel, predict_partitions
from selective._data.new_data import NewDataSpec
from selective._design.estimate import Estimate, Refit
from selective._estimation.prediction import (
    choose_penalized_predictor,
    fit_prediction_rule,
    get_imputed_row_labels,
    is_imputed,
    list_row_contexts,
)
from selective._estimation.selected_model import LinearPredictor, SelectedModel
from selective._families.performance import get_offset
from selective._linalg.arrays import FloatArray
from selective._results.base import BaseResults
from selective._results.prediction import Predictor, predict_new_rows


class RefitResults(BaseResults):
    """The members of one selected model's results that are not adjusted for the selection."""

    _columns: list[int]

    def __init__(self, selected: SelectedModel, alternative: str) -> None:
        super().__init__(selected.context, selected.selection.condition_on, alternative)
        self._selected = selected
        self._selection = selected.selection
        self._columns = selected.columns
        self._names = [self._problem.names[column] for column in self._columns]

    @property
    def variables(self) -> list[str]:
        """The model's variables, in the order of the rows; any keep columns come last."""
        return list(self._names)

    @property
    def formula(self) -> str | None:
        """The formula of the selected and kept terms, to refit them; None without a formula.

        A term is there whole even if only some of its columns were selected. Give the refit any
        weights, offset, strata or groups that were arguments. Its p-values ignore the selection.
        """
        return self._problem.dataset.format_formula([*self._columns, *self._selection.aliased_columns])

    @property
    def intercept(self) -> float:
        """The refit's constant; 0.0 without one."""
        self._require_means("intercept")
        return self._refit.intercept

    @property
    def resid(self) -> Any:
        """The refit's residuals, on the scale of the response; for Cox, martingale residuals."""
        self._problem.dataset.require_sums_of_squares("resid")
        store = self._problem.dataset.row_store
        if store is not None:
            return store.compute_residuals(self._make_partition_model(self._get_predictor(refit=True)))
        return self._problem.dataset.rows.attach_index(self._refit.residuals.copy())

    @property
    def fittedvalues(self) -> Any:
        """The refit's fitted means: ``predict(refit=True)``."""
        return self.predict(refit=True)

    @property
    def rsquared(self) -> float:
        """The refit's R-squared; uncentred if its columns span no constant, as in statsmodels."""
        self._require_gaussian("rsquared")
        self._problem.dataset.require_sums_of_squares("rsquared")
        return self._refit.rsquared

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the degrees of freedom but not for the selection."""
        unexplained_fraction = 1 - self.rsquared
        if self.df_resid == 0:
            return np.nan
        df_total = self.df_resid + self.df_model
        return 1 - unexplained_fraction * df_total / self.df_resid

    @property
    def ssr(self) -> float:
        """The refit's residual sum of squares, after any weights."""
        self._require_gaussian("ssr")
        self._problem.dataset.require_sums_of_squares("ssr")
        return self._refit.ssr

    @property
    def df_model(self) -> float:
        """The number of coefficients, less one for a constant."""
        return float(self._rank - int(self._refit.spans_constant))

    @property
    def df_resid(self) -> float:
        """The number of observations, less that of coefficients."""
        self._problem.dataset.require_sums_of_squares("df_resid")
        return float(self._context.family.observation_count - self._rank)

    @property
    def llf(self) -> float:
        """The refit's log-likelihood; for a Cox model, the partial one."""
        self._problem.dataset.require_sums_of_squares("The log-likelihood")
        return float(self._refit.llf)

    @property
    def aic(self) -> float:
        """The refit's AIC, as in statsmodels: ``2 k - 2 llf``, for k coefficients."""
        return 2 * self._rank - 2 * self.llf

    @property
    def bic(self) -> float:
        """The refit's BIC, ``k log(n) - 2 llf``. A Cox model's n is its number of events."""
        return float(np.log(self._context.family.bic_sample_size)) * self._rank - 2 * self.llf

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`, not adjusted for selection.

        Returns
        -------
        DataFrame
            With ``bse**2`` on its diagonal, so with the tests' sigma, and without the intercept.
        """
        return self._make_cov_frame(self._noise.compute_naive_cov_root(self._estimate))

    def predict(self, exog: Any = None, offset: Any = None, *, which: str = "mean", refit: bool | None = None) -> Any:
        """Predict with the lasso's penalized fit, or else with the unpenalized refit.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows, in the form that the model was given; they pass through its formula. By
            default, the rows of the fit; after imputation, each with its mean over the frames.
        offset : float or array_like, optional
            Stands for the model's own ``offset``, and is needed if that was given as values. Any
            offset in the formula is added to it, unless that is the model's only one.
        which : {"mean", "linear"}
            For a Cox model, the mean is the hazard relative to that at the columns' means.
        refit : bool, optional
            True uses the unpenalized refit, `params`. False uses `params_penalized`, as glmnet and
            scikit-learn do. The default is False after the lasso's ``fit_cv`` and
            ``fit_regularized``, and True otherwise.

        Returns
        -------
        Series or ndarray
            A Series for a table. A row that lacks a needed value gives NaN. After a fit to a Dask
            frame or to moments, a Dask frame gives a lazy series.
        """
        check_option("which", which, ("mean", "linear"))
        if exog is None and offset is not None:
            raise ValueError("offset goes with new rows; the fitted ones have their own.")
        if is_imputed(self._context):
            if exog is None:
                return self._predict_imputed_rows(which, refit)
            return Predictor(self._selected, refit, is_detached=False).predict(exog, offset, which=which)
        self._require_means("predict")
        predictor = self._get_predictor(refit)
        store = self._problem.dataset.row_store
        if exog is None:
            if store is not None:
                return store.compute_fitted_values(self._make_partition_model(predictor))
            predictions = self._convert_to_scale(self._predict_training_rows(predictor), which)
            return self._problem.dataset.rows.attach_index(predictions)
        if store is not None and is_dask(exog):
            return predict_partitions(self._make_partition_model(predictor), exog, offset)
        return predict_new_rows(self._new_data_spec, predictor, type(self._context.family), exog, offset, which)

    def predict_survival(
        self, exog: Any = None, times: Any = None, *, strata: Any = None, offset: Any = None, refit: bool | None = None
    ) -> pd.DataFrame:
        """Return the survival curves of a Cox model, as R's ``survfit`` does.

        They are not adjusted for selection. A subject's predictors count as fixed from the start of
        follow-up, also in a model of start-stop rows.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New subjects, as for `predict`. By default, the rows of the fit.
        times : float or array_like, optional
            By default every event time. If the model's times are timedeltas, these may be too, and
            numbers are days. A curve stays level after its stratum's last event.
        strata, offset : scalar or array_like, optional
            Needed if the model's were given as values, and not by name or in the formula.
        refit : bool, optional
            As for `predict`. The baseline hazard is estimated at the same coefficients.

        Returns
        -------
        DataFrame
            A row for each time and a column for each subject. One that lacks a value gives NaN.

        Examples
        --------
        >>> from selective import SelectiveStepwise
        >>> from selective.datasets import load_pbc
        >>> formula = "Surv(time, status == 2) ~ age + log(bili) + albumin"
        >>> results = SelectiveStepwise.from_formula(formula, load_pbc()).fit()
        >>> results.predict_survival(load_pbc().head(2), [1000, 2000]).round(2)
                 0     1
        time
        1000  0.05  0.96
        2000  0.00  0.91
        """
        if not is_imputed(self._context):
            self._problem.dataset.require_sums_of_squares("predict_survival")
        elif exog is None:
            raise ValueError("After imputation a row has several sets of predictors. Pass the subjects as exog.")
        predictor = Predictor(self._selected, refit, is_detached=False)
        if exog is not None:
            return predictor.predict_survival(exog, times, strata=strata, offset=offset)
        if strata is not None:
            raise ValueError("strata goes with new rows; the fitted ones have their own.")
        predicted = self.predict(None, offset, which="linear", refit=refit)
        codes = self._problem.dataset.outcome.strata
        return predictor._tabulate_survival(predicted, np.zeros(len(predicted)) if codes is None else codes, times)

    def _get_predictor(self, refit: bool | None) -> LinearPredictor:
        """Return the penalized or the unpenalized coefficients, according to the argument `refit` of `predict`."""
        penalized = choose_penalized_predictor(self._selected, refit)
        if penalized is not None:
            return penalized
        return LinearPredictor(self._columns, self._refit.intercept, self._estimate.values, self._refit.column_centers)

    def _predict_training_rows(self, predictor: LinearPredictor) -> FloatArray:
        """Evaluate `predictor` on the training rows, and add any offset."""
        if not predictor.is_penalized:
            return self._refit.linear_predictor.copy()
        problem = self._context.backend.original_problem
        linear_predictor = predictor.evaluate_at(problem.restore_columns(predictor.columns).T)
        offset = problem.dataset.outcome.offset
        return linear_predictor if offset is None else linear_predictor + offset

    @cached_property
    def _new_data_spec(self) -> NewDataSpec:
        return NewDataSpec.from_dataset(self._context.backend.original_problem.dataset, self._columns)

    def _predict_imputed_rows(self, which: str, refit: bool | None) -> pd.Series:
        """Return the mean over the imputed frames of each row's prediction."""
        predictor = fit_prediction_rule(self._selected, refit).linear
        predictions = []
        for context in list_row_contexts(self._context):
            X = context.backend.original_problem.restore_columns(self._columns).T
            eta = predictor.evaluate_at(X) + get_offset(context.family)
            predictions.append(eta if which == "linear" else context.family.compute_mean(eta))
        return pd.Series(np.mean(predictions, axis=0), get_imputed_row_labels(self._context))

    @property
    def _has_means(self) -> bool:
        """Whether the column means are known. They are not for a model from moments without ``means``."""
        store = self._problem.dataset.row_store
        return store is None or store.has_means

    def _require_means(self, member: str) -> None:
        """Raise an error that names `member` unless the column means are known."""
        store = self._problem.dataset.row_store
        if store is not None and not store.has_means:
            raise store.make_means_error(member)

    def _make_partition_model(self, predictor: LinearPredictor) -> PartitionModel:
        """Combine `predictor` with the formula's design, so that it can be evaluated on Dask partitions."""
        dataset = self._problem.dataset
        assert dataset.design_spec is not None  # only a model with a formula has a row store
        return PartitionModel(
            design_spec=dataset.design_spec,
            offset_spec=dataset.offset_spec,
            columns=predictor.columns,
            intercept=predictor.intercept,
            slopes=predictor.slopes,
        )

    def _convert_to_scale(self, linear_predictor: FloatArray, which: str) -> FloatArray:
        """Return `linear_predictor` itself if `which` is "linear", and otherwise its inverse link."""
        return linear_predictor if which == "linear" else self._context.family.compute_mean(linear_predictor)

    @property
    def _refit(self) -> Refit:
        return self._selected.refit

    @property
    def _estimate(self) -> Estimate:
        return self._refit.slopes

    @property
    def _rank(self) -> int:
        """The number of coefficients, including any intercept."""
        return len(self._columns) + int(self._problem.has_intercept)
