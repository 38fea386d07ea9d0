"""The discrimination and calibration of a prediction model, on new data or by cross-validation."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, stdtrit
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure, SubFigure
lazy from statsmodels.iolib.summary import Summary

from selective._data.response import read_prediction_times
from selective._estimation.prediction import is_imputed, list_row_contexts
from selective._estimation.selected_model import SelectedModel
from selective._estimation.validation import (
    check_can_resample,
    disable_warnings,
    get_sampling_units,
    predict_held_out,
)
from selective._families.family import Family
from selective._families.performance import RANK_MEASURES, PredictedSample, tabulate_calibration
from selective._linalg.arrays import FloatArray
from selective._notes import format_count
from selective._reporting.plots import draw_calibration
from selective._warnings import DataWarning, warn
lazy from selective._reporting.summaries import build_number_summary

MAX_REPEAT_COUNT = 1000
_MAX_TIME_COUNT = 100
_CALIBRATION_COLUMNS = ["n", "predicted", "observed", "ci_lower", "ci_upper"]
_MEASURE_LABELS = {
    "r2": "R squared",
    "auc": "AUC",
    "brier": "Brier score",
    "concordance": "Concordance",
    "slope": "Calibration slope",
    "intercept": "Calibration in the large",
}


class ValidationResults:
    """How well a model predicts. Returned by ``validate``.

    Examples
    --------
    >>> from selective import SelectiveStepwise
    >>> from selective.datasets import load_prostate
    >>> results = SelectiveStepwise.from_formula("lpsa ~ .", load_prostate()).fit()
    >>> results.validate(repeats=1).performance.index.tolist()
    ['r2', 'slope', 'intercept']
    """

    def __init__(
        self,
        samples: Sequence[PredictedSample],
        times: pd.Series | None,
        notes: Sequence[str],
        cautions: Sequence[str],
        imputation_count: int = 1,
    ) -> None:
        # `samples` has each repeat's frames in turn. `times` has numbers, under the user's labels.
        self._family_name = samples[0].family.name
        self._notes, self._cautions = list(notes), list(cautions)
        with disable_warnings():
            self._performance = _tabulate_performance(samples, imputation_count)
            if times is None:
                self._calibration = pd.DataFrame(tabulate_calibration(samples), columns=_CALIBRATION_COLUMNS)
            else:
                tables = [
                    pd.DataFrame(tabulate_calibration(samples, index, time), columns=_CALIBRATION_COLUMNS).assign(
                        time=label
                    )
                    for index, (label, time) in enumerate(times.items())
                ]
                self._calibration = pd.concat(tables, ignore_index=True)[["time", *_CALIBRATION_COLUMNS]]
        if self._calibration.empty:
            self._notes.append("The rows' strata have no baseline hazard, so there are no risks to calibrate.")
        if self._calibration["observed"].isna().any():
            self._cautions.append("Some groups have no observed risk, since their follow-up ends before times.")
        if np.isinf(self._performance.loc["intercept", "estimate"]):
            self._cautions.append("The model expects no events within these times. Check that their unit is the fit's.")
        for caution in self._cautions:
            warn(caution, DataWarning)

    @property
    def performance(self) -> pd.DataFrame:
        """By measure: its ``estimate``, and the 95% limits ``ci_lower`` and ``ci_upper``.

        The measures are ``r2`` (for counts, of the deviance), ``auc`` and ``brier``, or ``concordance``; the
        calibration ``slope``, ideally 1; and the ``intercept`` that the predictions lack on the link's scale, ideally
        0. For a Cox model that is the logarithm of observed over expected events.
        """
        return self._copy_with_cautions(self._performance)

    @property
    def calibration(self) -> pd.DataFrame:
        """For up to ten groups by prediction: ``n``, the mean ``predicted`` and ``observed``, and its 95% limits.

        For a Cox model they are risks by each ``time``, observed by Kaplan and Meier's method. The limits treat the
        rows as independent.
        """
        return self._copy_with_cautions(self._calibration)

    @property
    def cautions(self) -> list[str]:
        """The notes that bear on whether these numbers can be trusted."""
        return list(self._cautions)

    def summary(self) -> "Summary":
        """Return the performance as a table, with notes on the method.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        frame = self._performance.rename(index=_MEASURE_LABELS).set_axis(["Estimate", "[0.025", "0.975]"], axis=1)
        notes = [*self._notes, self._calibration_note, *self._cautions]
        return build_number_summary("Validation", frame.rename_axis("Measure"), ".3f", notes)

    def plot(self, ax: "Axes | None" = None) -> "Figure | SubFigure":
        """Draw `calibration`: observed against predicted, with 95% intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        tables = {"Groups by prediction": self._calibration}
        if "time" in self._calibration:
            by_time = self._calibration.groupby("time", sort=False)
            tables = {
                f"By time {format(time, '' if isinstance(time, pd.Timedelta) else 'g')}": rows for time, rows in by_time
            }
        quantity = {"gaussian": "mean", "binomial": "probability", "poisson": "count"}.get(self._family_name, "risk")
        return draw_calibration(tables, quantity, ax, [self._notes[0], *self._cautions])

    def __repr__(self) -> str:
        name, estimate = next(iter(self._performance["estimate"].items()))
        return f"<ValidationResults: {name} {estimate:.3f}>"

    @cached_property
    def _calibration_note(self) -> str:
        intercept = "the constant that the linear predictor lacks"
        if self._family_name == "cox":
            intercept = "the logarithm of observed over expected events"
        return (
            "A calibration slope under 1 means that the predictions are too extreme. Calibration in the large is "
            f"{intercept}; above 0, the predictions are too low."
        )

    def _copy_with_cautions(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy()
        frame.attrs["cautions"] = self.cautions
        return frame


def _tabulate_performance(samples: Sequence[PredictedSample], imputation_count: int) -> pd.DataFrame:
    """Return each measure's mean over `samples`, with its interval. Each repeat has `imputation_count` samples."""
    estimates = pd.DataFrame([sample.measures | {"intercept": sample.intercept} for sample in samples])
    quantile = stdtrit(samples[0].unit_count - 1, 0.975)
    rows = {}
    for name, values in estimates.items():
        variance = pd.Series([sample.compute_variance(name) for sample in samples])[values.notna()].mean()
        by_repeat = pd.DataFrame(values.to_numpy().reshape(-1, imputation_count))
        # The noise of the random folds, and by Rubin's rules that of the imputations.
        variance += np.nan_to_num(by_repeat.mean(axis=1).sem() ** 2)
        variance += np.nan_to_num(by_repeat.mean().var() * (1 + 1 / imputation_count))
        rows[name] = [values.mean(), *_compute_limits(name, values.mean(), quantile * np.sqrt(variance))]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "ci_lower", "ci_upper"])


def _compute_limits(name: str, estimate: float, half_width: float) -> FloatArray:
    """Return ``estimate +- half_width`` for the measure `name`, by the delta method on a scale without bounds."""
    shifts = np.array([-half_width, half_width])
    if name in RANK_MEASURES or name == "brier":
        return expit(logit(estimate) + shifts / (estimate * (1 - estimate)))
    if name == "r2":
        return 1 - (1 - estimate) * np.exp(-shifts / (1 - estimate))
    return estimate + shifts


def read_calibration_times(times: Any, family: Family, is_in_days: bool, max_time: float) -> pd.Series | None:
    """Return the user's `times` as numbers under their labels; None unless `family` has survival times."""
    events = family.outcome.events
    if events is None:
        if times is not None:
            raise ValueError(f"times is for a Cox model, not family={family.name!r}.")
        return None
    if times is None:
        event_times = family.y[events > 0]
        median = np.quantile(event_times, 0.5, weights=family.weights[events > 0], method="inverted_cdf")
        times = min(float(median), max_time)
    numbers = read_prediction_times(times, is_in_days, max_time)
    if not 1 <= len(numbers) <= _MAX_TIME_COUNT:
        raise ValueError(f"times must have 1 to {_MAX_TIME_COUNT} entries; got {len(numbers):,}.")
    return numbers


def describe_sample(family: Family) -> str:
    """Return the numbers of rows and events of `family`, as a phrase."""
    events = "" if family.event_count is None else f" with {format_count(round(family.event_count), 'event')}"
    return f"{format_count(len(family.y), 'row')}{events}"


def cross_validate(
    selected: SelectedModel, refit: bool | None, fold_count: int, repeat_count: int, times: Any, seed: int, n_jobs: int
) -> ValidationResults:
    """Cross-validate the selection of `selected` in `repeat_count` partitions into `fold_count` folds, from `seed`.

    `refit` and `times` are the user's arguments, and `n_jobs` workers fit the folds.
    """
    contexts = list_row_contexts(selected.context)
    context = contexts[0]
    check_can_resample(context, "validate")
    outcome = context.backend.original_problem.dataset.outcome
    numeric_times = read_calibration_times(times, context.family, outcome.is_in_days, outcome.y.max())
    result = predict_held_out(selected, fold_count, repeat_count, np.random.default_rng(seed), n_jobs, refit)
    time_values = None if numeric_times is None else numeric_times.to_numpy()
    samples = [repeat.attach_outcomes(selected.context, time_values) for repeat in result.repeats]

    unit_name, unit_labels = get_sampling_units(context)
    notes = [
        f"By {result.describe_method()}, on {describe_sample(context.family)}."
        + ("" if unit_labels is None else f" The {unit_name} were held out whole."),
        "The intervals are for the performance on new rows from the same population, and are approximate.",
    ]
    if is_imputed(selected.context):
        notes.append(
            f"The measures are pooled over {len(contexts)} imputations, which were not repeated within the folds. If "
            "they used the outcome, the measures are for subjects whose predictors are all known."
        )
    cautions = result.describe_failures()
    if outcome.entry is not None and unit_labels is None:
        cautions.append("Single rows were held out. If a subject has several, cluster by subject.")
    return ValidationResults(samples, numeric_times, notes, cautions, len(contexts))
