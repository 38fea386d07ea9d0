"""The equation by which a selected model predicts, with any shrinkage, and a Cox model's baseline hazard.

After multiple imputation the selected columns are refitted in each frame, and the coefficients are averaged. So are the
frames' baseline hazards at those coefficients.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from selective._checks import check_flag
from selective._estimation.backends import PooledBackend
from selective._estimation.context import FitContext
from selective._estimation.selected_model import LinearPredictor, SelectedModel, get_penalized_predictor
from selective._families.cox import Cox
from selective._families.family import Family
from selective._families.partial_likelihood import BaselineHazard
from selective._families.performance import SurvivalPredictions, fit_intercept_shift, get_offset
from selective._linalg.arrays import FloatArray, IndexArray


class PredictionRule(NamedTuple):
    """A linear predictor, with the baseline hazard of a Cox model."""

    linear: LinearPredictor
    baseline: BaselineHazard | None

    def predict_survival(
        self, family: Family, rows: IndexArray, linear_predictor: FloatArray, times: FloatArray
    ) -> SurvivalPredictions:
        """Return the predictions at `times` for the `rows` of `family`, whose `linear_predictor` lacks the offset."""
        baseline, outcome = self.baseline, family.outcome.take_rows(rows)
        assert baseline is not None
        eta = linear_predictor if outcome.offset is None else linear_predictor + outcome.offset
        strata = np.zeros(len(eta)) if outcome.strata is None else outcome.strata
        expected_events = baseline.compute_cumulative_hazards(outcome.y, eta, strata)
        if outcome.entry is not None:
            expected_events -= baseline.compute_cumulative_hazards(outcome.entry, eta, strata)
        # A matched set that is held out whole has no baseline.
        has_baseline = np.isin(strata, baseline.strata)
        risks = 1 - baseline.predict_survival(times, eta, np.where(has_baseline, strata, np.nan)).T
        return SurvivalPredictions(expected_events, 1.0 * (has_baseline & (outcome.y <= baseline.max_time)), risks)


def list_row_contexts(context: FitContext) -> list[FitContext]:
    """Return the contexts that hold the rows of `context`: itself, or one for each imputed frame."""
    sources = context.backend.list_row_sources(context.noise)
    return [context._replace(backend=backend, noise=noise) for backend, noise in sources] or [context]


def is_imputed(context: FitContext) -> bool:
    """Return whether `context` pools imputed frames that this library fitted."""
    return isinstance(context.backend, PooledBackend)


def get_imputed_row_labels(context: FitContext) -> pd.Index:
    """Return the labels of the rows of one imputed frame of `context`."""
    assert isinstance(context.backend, PooledBackend)
    return context.backend.row_labels


def choose_penalized_predictor(selected: SelectedModel, refit: bool | None) -> LinearPredictor | None:
    """Return the penalized fit of `selected` if the user's argument `refit` asks for it, and otherwise None."""
    if refit is not None and check_flag("refit", refit):
        return None
    penalized = None if is_imputed(selected.context) else get_penalized_predictor(selected)
    if penalized is None and refit is not None:
        raise ValueError(
            "refit=False needs a penalized fit to rows, from SelectiveLasso's fit_cv or "
            "fit_regularized. This model has only its unpenalized refit."
        )
    return penalized


def fit_prediction_rule(selected: SelectedModel, refit: bool | None = None, shrinkage: float = 1.0) -> PredictionRule:
    """Return the rule of `selected`, with its slopes multiplied by `shrinkage`. `refit` is as for ``predict``."""
    backends = [context.backend for context in list_row_contexts(selected.context)]
    columns = selected.columns
    linear = choose_penalized_predictor(selected, refit)
    if linear is None:
        intercepts, slopes, firth_flags = zip(
            *(each.fit_coefficients(selected.selection.columns) for each in backends), strict=True
        )
        linear = LinearPredictor(
            columns, float(np.mean(intercepts)), np.mean(slopes, axis=0), is_firth=any(firth_flags)
        )
    is_cox = isinstance(backends[0].family, Cox)
    if shrinkage == 1 and not is_cox:
        return PredictionRule(linear, None)

    linear = linear._replace(slopes=shrinkage * linear.slopes)
    frames = [(each.family, each.original_problem.restore_columns(columns).T) for each in backends]
    if not is_cox:
        if backends[0].original_problem.has_intercept:
            shifts = [fit_intercept_shift(family, linear.evaluate_at(X)) for family, X in frames]
            linear = linear._replace(intercept=linear.intercept + float(np.mean(shifts)))
        return PredictionRule(linear, None)
    means = [family.weights @ X / family.weights.sum() for family, X in frames]
    linear = linear._replace(intercept=0.0, center=np.mean(means, axis=0))
    baselines = [
        family.estimate_baseline_hazard(linear.evaluate_at(X) + get_offset(family))
        for family, X in frames
        if isinstance(family, Cox)
    ]
    return PredictionRule(linear, BaselineHazard.average(baselines))
