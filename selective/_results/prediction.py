"""`Predictor`: a selected model's equation, which predicts and is validated without the rows that it was fitted to."""

import re
from typing import Any

import numpy as np
import pandas as pd
lazy from statsmodels.iolib.summary import Summary

from selective._checks import check_number, check_option
from selective._data.new_data import NewDataSpec
from selective._data.response import read_prediction_times
from selective._estimation.prediction import (
    choose_penalized_predictor,
    fit_prediction_rule,
    is_imputed,
    list_row_contexts,
)
from selective._estimation.selected_model import LinearPredictor, SelectedModel
from selective._estimation.validation import get_sampling_units
from selective._families.family import Family
from selective._families.partial_likelihood import BaselineHazard
from selective._families.performance import PredictedSample
from selective._linalg.arrays import FloatArray
from selective._memory import can_allocate_floats
from selective._notes import format_count
from selective._results.validation import ValidationResults, cross_validate, describe_sample, read_calibration_times
from selective._warnings import DataWarning, SeparationWarning, warn
lazy from selective._reporting.summaries import build_number_summary

# The peak memory of `predict_survival`, as a multiple of the size of its result.
_SURVIVAL_MEMORY_FACTOR = 3
_SHRINKAGE_REQUIREMENT = "'cv', or a factor that is not negative"
_FITTED_TRANSFORM = re.compile(r"\b(ns|bs|cr|cc|te|poly|center|scale|standardize|mean|std|median)\(")
_EQUATIONS = {
    "gaussian": "The predicted mean is L",
    "binomial": "The predicted probability is 1 / (1 + exp(-L))",
    "poisson": "The predicted count is exp(L)",
    "cox": "The survival at a time t is S0(t) ** exp(L)",
}


class Predictor:
    """A prediction model's equation, with the formula's knots and levels. Returned by ``get_predictor``.

    It holds no row of the data and no index, so its pickle can be shared. A Cox model's baseline hazard does have the
    event times, and a spline's outer knots are its variable's extremes. A pickle is for one version of this library.

    Attributes
    ----------
    shrinkage : float
        The factor by which the slopes were multiplied.

    Examples
    --------
    >>> from selective import SelectiveStepwise
    >>> from selective.datasets import load_prostate
    >>> results = SelectiveStepwise.from_formula("lpsa ~ .", load_prostate()).fit(criterion="bic")
    >>> results.get_predictor(shrinkage=0.9).params.index.tolist()
    ['Intercept', 'lcavol', 'lweight']
    """

    def __init__(
        self, selected: SelectedModel, refit: bool | None, shrinkage: Any = None, *, is_detached: bool = True
    ) -> None:
        context = list_row_contexts(selected.context)[0]
        problem = context.backend.original_problem
        store = problem.dataset.row_store
        if store is not None and not store.has_means:
            raise store.make_means_error("get_predictor")
        problem.dataset.require_sums_of_squares("get_predictor")
        spec = NewDataSpec.from_dataset(problem.dataset, selected.columns)
        self._spec = spec.detach_rows() if is_detached else spec
        is_penalized = choose_penalized_predictor(selected, refit) is not None
        if shrinkage is not None:
            problem.dataset.require_rows("shrinkage")
        self.shrinkage = _resolve_shrinkage(selected, refit, shrinkage)
        self._rule = fit_prediction_rule(selected, refit, self.shrinkage)
        self._family_class = type(context.family)
        self._has_intercept = problem.has_intercept and not context.family.is_shift_invariant
        self._has_offset = problem.dataset.offset_spec.uses_columns or problem.dataset.offset_spec.needs_values
        self._is_clustered = get_sampling_units(context).labels is not None
        outcome = problem.dataset.outcome
        self._response_label = repr(outcome.name) + (
            f", whose event is {outcome.event_label}" * bool(outcome.event_label)
        )
        self._fit_label = "the penalized fit" if is_penalized else "the unpenalized refit"
        if self._rule.linear.is_firth:
            self._fit_label = "Firth's penalized likelihood, since the model predicts some outcomes perfectly"
            if is_detached:
                warn(f"The coefficients are those of {self._fit_label}.", SeparationWarning)
        if is_imputed(selected.context):
            self._fit_label += ", averaged over the imputations"

    @property
    def params(self) -> pd.Series:
        """The coefficients, beginning with any ``Intercept``. A Cox model has none."""
        linear, names = self._rule.linear, self._spec.names
        if not self._has_intercept:
            return pd.Series(linear.slopes, names, copy=True)
        return pd.Series([linear.intercept, *linear.slopes], ["Intercept", *names])

    def predict(self, exog: Any, offset: Any = None, *, which: str = "mean") -> Any:
        """Predict new rows.

        Parameters
        ----------
        exog : DataFrame or array_like
            New rows, in the form that the model was given. Only the selected variables are needed.
        offset : float or array_like, optional
            Needed if the model's offset was given as values.
        which : {"mean", "linear"}
            For a Cox model, the mean is the hazard relative to that at the columns' means.

        Returns
        -------
        Series or ndarray
            A Series for a table. A row that lacks a needed value gives NaN.
        """
        return predict_new_rows(self._spec, self._rule.linear, self._family_class, exog, offset, which)

    def predict_survival(self, exog: Any, times: Any = None, *, strata: Any = None, offset: Any = None) -> pd.DataFrame:
        """Return the survival curves of a Cox model.

        Parameters
        ----------
        exog : DataFrame or array_like
            New subjects, as for `predict`.
        times : float or array_like, optional
            By default every event time.
        strata, offset : scalar or array_like, optional
            Needed if the model's were given as values.

        Returns
        -------
        DataFrame
            A row for each time and a column for each subject. One that lacks a value gives NaN.
        """
        self._get_baseline()
        predicted = self.predict(exog, offset, which="linear")
        return self._tabulate_survival(predicted, self._spec.encode_strata(self._spec.read_rows(exog), strata), times)

    def validate(self, data: Any, *, times: Any = None, groups: Any = None) -> ValidationResults:
        """Measure the discrimination and calibration on new data.

        Parameters
        ----------
        data : DataFrame or tuple
            New rows with the response and any weights, or a pair ``(endog, exog)``. Rows that lack a needed value are
            left out, with a warning.
        times : float or array_like, optional
            For a Cox model, when to compare predicted and observed risks. By default the median event time.
        groups : str or array_like, optional
            The rows' clusters, for the intervals.

        Returns
        -------
        ValidationResults
        """
        family, X, units, dropped_count = self._spec.read_validation_rows(data, groups, self._family_class)
        linear, baseline = self._rule
        max_time = np.inf if baseline is None else baseline.max_time
        numeric_times = read_calibration_times(times, family, self._spec.is_in_days, max_time)
        eta = linear.evaluate_at(X)
        survival = None
        if numeric_times is not None:
            survival = self._rule.predict_survival(family, np.arange(len(eta)), eta, numeric_times.to_numpy())
        sample = PredictedSample(family, eta, eta, np.zeros(len(eta), dtype=np.intp), units, survival)
        cautions = []
        if dropped_count:
            cautions.append(f"We left out {format_count(dropped_count, 'row')} of the new data with missing values.")
        if self._is_clustered and units is None:
            cautions.append("The intervals treat the new rows as independent. If they are clustered, pass groups.")
        return ValidationResults([sample], numeric_times, [f"On {describe_sample(family)} of new data."], cautions)

    def summary(self, times: Any = None) -> "Summary":
        """Return the coefficients, with the equation that they go into.

        Parameters
        ----------
        times : float or array_like, optional
            For a Cox model without strata, when to give the baseline survival. By default the event times' quartiles.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        linear, baseline = self._rule
        frame = self.params.to_frame("Coefficient").rename_axis("Term")
        terms = "each coefficient times its term"
        if baseline is not None:
            frame["Mean"] = linear.center
            terms = "each coefficient times its term's deviation from the mean"
        notes = [
            f"The response is {self._response_label}. {_EQUATIONS[self._family_class.name]}, where L is the sum of "
            f"{terms}{', plus the offset' * self._has_offset}.",
            f"The coefficients are those of {self._fit_label}.",
        ]
        if self.shrinkage != 1:
            refitted = "intercept" if baseline is None else "baseline"
            notes[-1] += f" The slopes are multiplied by {self.shrinkage:.3g}"
            notes[-1] += f", and the {refitted} is refitted." if self._has_intercept or baseline is not None else "."
        if baseline is not None and self._spec.stratification is None:
            if times is None:
                times = np.unique(np.quantile(baseline.event_times, [0.25, 0.5, 0.75], method="inverted_cdf"))
            times = read_prediction_times(times, self._spec.is_in_days, baseline.max_time).to_numpy()
            survival = baseline.predict_survival(times, np.zeros(1), np.zeros(1))[:, 0]
            values = ", ".join(f"{value:.4f} at {time:g}" for time, value in zip(times, survival, strict=True))
            notes.append(f"S0 is {values}. predict_survival gives any time.")
        elif times is not None:
            raise ValueError("times is for a Cox model without strata. With strata, use predict_survival.")
        if any(_FITTED_TRANSFORM.search(name) for name in self._spec.names):
            notes.append(
                "A spline, polynomial or scaled term has knots or constants from the fit, which predict applies."
            )
        return build_number_summary("Prediction Equation", frame, ".6g", notes)

    def __repr__(self) -> str:
        return f"<Predictor: {self._family_class.name}, {format_count(len(self._spec.names), 'column')}>"

    def _get_baseline(self) -> BaselineHazard:
        if self._rule.baseline is None:
            raise ValueError(f"predict_survival is for a Cox model, not family={self._family_class.name!r}.")
        return self._rule.baseline

    def _tabulate_survival(self, predicted: Any, stratum_codes: FloatArray, times: Any) -> pd.DataFrame:
        """Return the curves at the user's `times` of subjects with the linear predictors `predicted`."""
        baseline = self._get_baseline()
        if times is None:
            numbers = np.unique(baseline.event_times)
            index = pd.to_timedelta(numbers, unit="D").round("us") if self._spec.is_in_days else numbers
        else:
            by_label = read_prediction_times(times, self._spec.is_in_days, baseline.max_time)
            numbers, index = by_label.to_numpy(), by_label.index
        if not can_allocate_floats(_SURVIVAL_MEMORY_FACTOR * len(numbers) * len(predicted)):
            raise ValueError(
                f"The curves of {len(predicted):,} subjects at {len(numbers):,} times would not "
                "fit in memory. Pass fewer rows as exog, or fewer times."
            )
        curves = baseline.predict_survival(numbers, np.asarray(predicted), stratum_codes)
        labels = predicted.index if isinstance(predicted, pd.Series) else None
        return pd.DataFrame(curves, index=pd.Index(index, name="time"), columns=labels)


def predict_new_rows(
    spec: NewDataSpec, linear: LinearPredictor, family_class: type[Family], exog: Any, offset: Any, which: str
) -> Any:
    """Evaluate `linear` on the columns that `spec` builds. `exog`, `offset` and `which` are the user's arguments."""
    check_option("which", which, ("mean", "linear"))
    new_data = spec.read_rows(exog)
    X = spec.build_columns(new_data)
    new_offset = spec.offset_spec.evaluate_new_data(new_data, offset)
    with np.errstate(all="ignore"):
        eta = linear.evaluate_at(X) + new_offset
        predictions = eta if which == "linear" else family_class.compute_mean(eta)
    return predictions if new_data.row_labels is None else pd.Series(predictions, index=new_data.row_labels)


def _resolve_shrinkage(selected: SelectedModel, refit: bool | None, shrinkage: Any) -> float:
    """Return the factor that the user's `shrinkage` specifies for the fit of `selected` that `refit` does."""
    if shrinkage is None:
        return 1.0
    if not (isinstance(shrinkage, str) and shrinkage == "cv"):
        factor = check_number("shrinkage", shrinkage, _SHRINKAGE_REQUIREMENT)
        if factor < 0:
            raise ValueError(f"shrinkage must be {_SHRINKAGE_REQUIREMENT}; got {shrinkage!r}.")
        return factor
    if not selected.columns:
        return 1.0
    slope = cross_validate(selected, refit, 10, 5, None, 0, 1).performance.loc["slope", "estimate"]
    if np.isnan(slope):
        raise ValueError("shrinkage='cv' found no calibration slope: the held-out predictions are constant or perfect.")
    if slope <= 0:
        warn("The cross-validated slope is not positive, so the model predicts no better than a constant.", DataWarning)
    return max(float(slope), 0.0)
