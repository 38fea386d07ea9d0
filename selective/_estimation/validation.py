"""Validation of a whole selection procedure, by the bootstrap and by repeated cross-validation.

`run_bootstrap` repeats the selection on rows that are drawn with replacement, which measures its stability. Its
performance on new data comes from repeated cross-validation, or from the *optimism*: the mean difference between the
performance of a resample's model on that resample and on the original data (Efron 1983; Harrell, Lee and Mark 1996).

In cross-validation, any tuning and screening is repeated inside each training set. `predict_held_out` returns the
out-of-fold predictions of each repeat, and `HeldOutPredictions.compute_performance` scores them.

Predictions of different folds are not exchangeable: each fold's model is fitted to the outcomes of the other folds.
Ranking them together biases the AUC and the concordance downward, so those compare only rows of the same fold. The
calibration slope has that bias through the folds' intercepts and scales, so each fold's linear predictor first gets the
mean and the standard deviation of the whole data's model. See docs/evidence/bootstrap.md.
"""

import math
import statistics
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import batched
from typing import NamedTuple

import numpy as np

from selective._data.folds import assign_random_folds
from selective._estimation.backends import FamilyBackend
from selective._estimation.context import FitContext
from selective._estimation.model_data import ResampledCounts, resample_backend
from selective._estimation.prediction import PredictionRule, fit_prediction_rule, is_imputed, list_row_contexts
from selective._estimation.selected_model import (
    LinearPredictor,
    SelectedModel,
    SelectionMethod,
    fit_unpenalized_predictor,
)
from selective._families.family import Family, is_integer_valued
from selective._families.performance import PredictedSample, SurvivalPredictions, fit_calibration_line, get_offset
from selective._linalg.arrays import FloatArray, IndexArray
from selective._parallel import map_parallel
from selective._progress import Progress
from selective._warnings import suppress_library_warnings

PERFORMANCE_METHODS = ("cv", "optimism")
_FOLD_COUNT = 10
# The default of 200 replications gives five repeats of cross-validation.
_REPLICATIONS_PER_REPEAT = 40
# The number of columns that are compared to detect a change to exog since the fit.
_MAX_CHECKED_COLUMNS = 50
# Strata with fewer rows than this on average are matched sets, and are resampled whole.
_MIN_STRATUM_SIZE = 10


class SamplingUnits(NamedTuple):
    """The independent units of the data, which resamples and folds keep whole."""

    name: str  # "groups", "clusters", "strata", "observations" (within frequency-weighted rows) or "rows"
    labels: IndexArray | None = None  # each row's unit, from 0; None for rows and for observations


class RowSample(NamedTuple):
    """Row indices, which may repeat, with new frequencies if the units are observations."""

    rows: IndexArray
    resampled_counts: ResampledCounts | None = None


class HeldOutPredictions(NamedTuple):
    """The out-of-fold predictions of one repeat, in one imputed frame. The arrays have an entry for each sample row."""

    sample: RowSample  # the test sets, concatenated
    fold_indices: IndexArray
    linear_predictor: FloatArray  # the linear predictor, without the offset
    aligned_predictor: FloatArray  # `linear_predictor`, with each fold's model given the whole model's mean and scale
    rules: list[PredictionRule]  # by fold
    imputation_index: int

    def attach_outcomes(self, context: FitContext, times: FloatArray | None = None) -> PredictedSample:
        """Return the predictions with their outcomes in `context`, and with a Cox model's risks at any `times`."""
        context = list_row_contexts(context)[self.imputation_index]
        with disable_warnings():
            family = resample_backend(context.backend, *self.sample).family
        unit_labels = get_sampling_units(context).labels
        units = None if unit_labels is None else unit_labels[self.sample.rows]
        survival = None
        if times is not None:
            fold_rows = (np.flatnonzero(self.fold_indices == fold) for fold in range(len(self.rules)))
            by_fold = [
                rule.predict_survival(family, rows, self.linear_predictor[rows], times)
                for rule, rows in zip(self.rules, fold_rows, strict=True)
            ]
            survival = SurvivalPredictions(*map(np.concatenate, zip(*by_fold, strict=True)))
        return PredictedSample(
            family, self.linear_predictor, self.aligned_predictor, self.fold_indices, units, survival
        )

    def compute_performance(self, context: FitContext) -> dict[str, float]:
        """Return the family's measures and the calibration slope, on the data of `context`."""
        with disable_warnings():
            return self.attach_outcomes(context).measures


class RepeatedCVResult(NamedTuple):
    """The result of repeated cross-validation."""

    repeats: list[HeldOutPredictions]  # for each repeat and imputed frame, without the folds that failed
    fold_count: int  # in each repeat
    repeat_count: int
    failures: list[str]  # the error message of each fold that failed

    def describe_method(self) -> str:
        """Return a phrase that names the cross-validation."""
        repeats = "" if self.repeat_count == 1 else f"{self.repeat_count} repeats of "
        return f"{repeats}{self.fold_count}-fold cross-validation of the whole selection"

    def describe_failures(self) -> list[str]:
        """Return a caution if any fold failed."""
        if not self.failures:
            return []
        return [
            f"{len(self.failures):,} of {self.fold_count * self.repeat_count:,} cross-validation folds failed and are "
            f"left out, most often with: {statistics.mode(self.failures)}"
        ]


@contextmanager
def disable_warnings() -> Iterator[None]:
    """Suppress all warnings, for fits that repeat one whose warnings were already given."""
    with suppress_library_warnings(), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def get_sampling_units(context: FitContext) -> SamplingUnits:
    """Return the largest sets of dependent rows in `context`: groups, clusters or small strata, in that order."""
    strata = context.problem.dataset.outcome.strata
    if context.groups is not None:
        return SamplingUnits("groups", context.groups)
    if context.noise.clusters is not None:
        return SamplingUnits("clusters", context.noise.clusters)
    if strata is not None and len(strata) < _MIN_STRATUM_SIZE * len(np.unique(strata)):
        return SamplingUnits("strata", np.unique(strata, return_inverse=True)[1])
    return SamplingUnits("observations" if context.family.row_multiplicities.max() > 1 else "rows")


def predict_held_out(
    selected: SelectedModel,
    fold_count: int,
    repeat_count: int,
    rng: np.random.Generator,
    n_jobs: int,
    refit: bool | None = None,
) -> RepeatedCVResult:
    """Repeat the selection of `selected` on each training set, and predict its test set as ``predict`` would.

    `rng` draws `repeat_count` partitions into `fold_count` folds, which `n_jobs` workers fit. `fold_count` is reduced
    if a fold would otherwise have fewer than two sampling units. `refit` is as for ``predict``.
    """
    # The workers do not need the user's model.
    context = selected.context._replace(model=None)
    row_contexts = list_row_contexts(context)
    unit_name, unit_labels = get_sampling_units(row_contexts[0])
    # The observations of a row share its imputed values, so they stay together.
    splits_rows = unit_name == "observations" and not is_imputed(context)
    family = row_contexts[0].family
    unit_count = round(family.row_multiplicities.sum()) if splits_rows else len(family.y)
    fold_count = max(min(fold_count, (unit_count if unit_labels is None else int(unit_labels.max()) + 1) // 2), 2)
    splits = [
        split for _ in range(repeat_count) for split in _split_folds(family, unit_labels, splits_rows, fold_count, rng)
    ]
    with Progress("Cross-validation", len(splits)) as progress:
        training_sets = [training for training, _ in splits]
        fit_fold = partial(_fit_fold, context, selected.method, refit)
        fold_results = map_parallel(fit_fold, training_sets, n_jobs, progress)
    failures = [fold_result for fold_result in fold_results if isinstance(fold_result, str)]
    _check_any_succeeded("fold", failures, len(splits))

    with disable_warnings():
        whole = fit_prediction_rule(selected, refit).linear
    repeats = []
    for repeat in batched(zip(splits, fold_results, strict=True), fold_count, strict=True):
        folds = [(test, rule) for (_, test), rule in repeat if isinstance(rule, PredictionRule)]
        if any(len(test.rows) for test, _ in folds):
            repeats += [
                _concatenate_folds(each.backend, folds, whole, index) for index, each in enumerate(row_contexts)
            ]
    return RepeatedCVResult(repeats, fold_count, repeat_count, failures)


def _split_folds(
    family: Family, unit_labels: IndexArray | None, splits_rows: bool, fold_count: int, rng: np.random.Generator
) -> list[tuple[RowSample, RowSample]]:
    """Split the rows of `family` into `fold_count` random folds, and return each (training, test) pair.

    Rows with the same `unit_labels` stay together. With `splits_rows`, the observations of one row need not.
    """
    successes = family.row_multiplicities * family.y if family.weights_are_trials else np.zeros(len(family.y))
    # A proportion that is not a count of successes cannot be split into trials.
    if not splits_rows or not is_integer_valued(successes):
        fold_of_row = assign_random_folds(min(fold_count, len(family.y)), len(family.y), unit_labels, rng)
        return [
            (RowSample(np.flatnonzero(fold_of_row != fold)), RowSample(np.flatnonzero(fold_of_row == fold)))
            for fold in range(fold_count)
        ]

    def make_sample(counts: IndexArray) -> RowSample:
        totals = counts.sum(axis=0)
        rows = np.flatnonzero(totals)
        y = counts[0, rows] / totals[rows] if family.weights_are_trials else family.y[rows]
        return RowSample(rows, ResampledCounts(totals[rows], y))

    # Shape (2, row_count): each row's successes, and its other observations.
    counts = np.rint([successes, family.row_multiplicities - successes]).astype(np.int64)
    counts_by_fold = rng.multinomial(counts, np.full(fold_count, 1 / fold_count))
    return [(make_sample(counts - test), make_sample(test)) for test in np.moveaxis(counts_by_fold, -1, 0)]


def _fit_fold(
    context: FitContext, method: SelectionMethod, refit: bool | None, training: RowSample
) -> PredictionRule | str:
    """Return the rule that `method` and `refit` give on `training`, or the error message."""
    try:
        with disable_warnings():
            return fit_prediction_rule(SelectedModel.from_method(method, context.resample_rows(*training)), refit)
    except (ValueError, ArithmeticError) as error:
        return str(error)


def _concatenate_folds(
    backend: FamilyBackend, folds: list[tuple[RowSample, PredictionRule]], whole: LinearPredictor, imputation_index: int
) -> HeldOutPredictions:
    """Predict the rows of `backend` from `folds`, which pairs each test set with its training set's rule.

    `whole` is the predictor from all the rows.
    """
    problem = backend.original_problem

    def standardize(predictor: LinearPredictor) -> tuple[FloatArray, FloatArray, float, float]:
        """Return the values of `predictor` on all rows, their z-scores, their mean and their standard deviation."""
        values = predictor.evaluate_at(problem.dataset.X[:, predictor.columns])
        if not np.ptp(values) > 0:
            return values, np.zeros(len(values)), values[0], 0.0
        mean = np.average(values, weights=problem.row_weights)
        scale = np.average((values - mean) ** 2, weights=problem.row_weights) ** 0.5
        return values, (values - mean) / scale, mean, scale

    *_, whole_mean, whole_scale = standardize(whole)
    linear_predictor, z_scores = np.concatenate(
        [np.array(standardize(rule.linear)[:2])[:, test.rows] for test, rule in folds], axis=1
    )
    test_sets = [test for test, _ in folds]
    fold_counts = [test.resampled_counts for test in test_sets if test.resampled_counts is not None]
    resampled_counts = ResampledCounts(*map(np.concatenate, zip(*fold_counts, strict=True))) if fold_counts else None
    return HeldOutPredictions(
        sample=RowSample(np.concatenate([test.rows for test in test_sets]), resampled_counts),
        fold_indices=np.arange(len(test_sets)).repeat([len(test.rows) for test in test_sets]),
        linear_predictor=linear_predictor,
        aligned_predictor=whole_mean + whole_scale * z_scores,
        rules=[rule for _, rule in folds],
        imputation_index=imputation_index,
    )


class BootstrapReplicate(NamedTuple):
    """The result of one resample."""

    columns: tuple[int, ...] = ()  # the selected ones
    optimism: dict[str, float] | None = None  # by measure, with method="optimism"
    is_separated: bool = False  # whether the optimism is that of Firth's fit
    error_message: str = ""  # empty unless the selection failed


class BootstrapRun(NamedTuple):
    """The resamples, and the estimates of performance by measure."""

    replicates: list[BootstrapReplicate]
    apparent: dict[str, float]
    corrected: list[dict[str, float]]  # from each resample, or each repeat of cross-validation
    cross_validation: RepeatedCVResult | None = None  # None with method="optimism"


def check_can_resample(context: FitContext, feature_name: str) -> None:
    """Raise ValueError for `feature_name` if the rows of `context` are unavailable, correlated or changed."""
    original_problem = context.backend.original_problem
    original_problem.dataset.require_rows(feature_name)
    if original_problem.error_structure == "correlated":
        raise ValueError(f"{feature_name} cannot go with cov, since the rows are not independent.")
    columns = np.flatnonzero(original_problem.design.is_eligible)[:_MAX_CHECKED_COLUMNS].tolist()
    current_values = original_problem.dataset.X.T[columns]
    tolerances = 1e-6 * np.abs(current_values).max(axis=1, keepdims=True)
    if (np.abs(original_problem.restore_columns(columns) - current_values) > tolerances).any():
        raise ValueError("exog has been changed since the fit. Build the model again.")


def run_bootstrap(selected: SelectedModel, replications: int, method: str, seed: int, n_jobs: int) -> BootstrapRun:
    """Repeat the selection of `selected` on `replications` resamples, and estimate its performance on new data.

    `method` is one of `PERFORMANCE_METHODS`. The results depend on `seed`, and not on the number of workers `n_jobs`.
    """
    # The workers do not need the user's model.
    context = selected.context._replace(model=None)
    # Each resample has its own seed, so the results do not depend on n_jobs.
    seeds = np.random.SeedSequence(seed).spawn(replications)
    run_replicate = partial(_run_replicate, context, selected.method, method == "optimism")
    with Progress("Resamples", replications) as progress:
        replicates = map_parallel(run_replicate, seeds, n_jobs, progress)
    failures = [result.error_message for result in replicates if result.error_message]
    _check_any_succeeded("resample", failures, replications)

    if method == "optimism":
        predictor, _ = fit_unpenalized_predictor(selected)
        apparent = _compute_performance(predictor, context.backend, is_training=True)
        optimisms = [result.optimism for result in replicates if result.optimism is not None]
        corrected = [{name: apparent[name] - result[name] for name in apparent} for result in optimisms]
        return BootstrapRun(replicates, apparent, corrected)

    repeat_count = math.ceil(replications / _REPLICATIONS_PER_REPEAT)
    rng = np.random.default_rng(seed)
    validation = predict_held_out(selected, _FOLD_COUNT, repeat_count, rng, n_jobs)
    apparent = _compute_performance(fit_prediction_rule(selected).linear, context.backend, is_training=True)
    corrected = [repeat.compute_performance(context) for repeat in validation.repeats]
    return BootstrapRun(replicates, apparent, corrected, validation)


def _check_any_succeeded(task_name: str, failures: list[str], task_count: int) -> None:
    """Raise ValueError with the commonest of the messages `failures` if all `task_count` tasks failed."""
    if len(failures) == task_count:
        raise ValueError(f"Every {task_name} failed, most often with: {statistics.mode(failures)}")


def _compute_performance(predictor: LinearPredictor, backend: FamilyBackend, is_training: bool) -> dict[str, float]:
    """Return the family's measures and the calibration slope of `predictor` on the rows of `backend`.

    If `is_training`, an unpenalized fit's calibration slope counts as 1, even under separation.
    """
    linear_predictor = predictor.evaluate_at(backend.original_problem.dataset.X[:, predictor.columns])
    if is_training and not predictor.is_penalized and np.ptp(linear_predictor) > 0:
        slope = 1.0
    else:
        slope, _ = fit_calibration_line(backend.family, linear_predictor)
    return backend.family.compute_metrics(linear_predictor + get_offset(backend.family)) | {"slope": slope}


def _run_replicate(
    context: FitContext, method: SelectionMethod, needs_optimism: bool, seed: np.random.SeedSequence
) -> BootstrapReplicate:
    """Run `method` on the resample of `context` that `seed` gives, and compute its optimism if `needs_optimism`."""
    sample = _draw_resample(context, np.random.default_rng(seed))
    try:
        with disable_warnings():
            selected = SelectedModel.from_method(method, context.resample_rows(*sample))
            columns = (*selected.selection.columns, *selected.selection.aliased_columns)
            if not needs_optimism:
                return BootstrapReplicate(columns)
            predictor, is_separated = fit_unpenalized_predictor(selected)
            training_performance = _compute_performance(predictor, selected.context.backend, is_training=True)
            original_performance = _compute_performance(predictor, context.backend, is_training=False)
    except (ValueError, ArithmeticError) as error:
        return BootstrapReplicate(error_message=str(error))
    optimism = {name: training_performance[name] - original_performance[name] for name in training_performance}
    return BootstrapReplicate(columns, optimism, is_separated)


def _draw_resample(context: FitContext, rng: np.random.Generator) -> RowSample:
    """Draw the sampling units of `context` with replacement."""
    family = context.family
    unit_name, unit_labels = get_sampling_units(context)
    if unit_labels is not None:
        unit_count = unit_labels.max() + 1
        draw_counts = np.bincount(rng.integers(unit_count, size=unit_count), minlength=unit_count)
        return RowSample(np.arange(len(unit_labels)).repeat(draw_counts[unit_labels]))
    if unit_name == "rows":
        return RowSample(rng.integers(len(family.y), size=len(family.y)))
    observation_count = family.row_multiplicities.sum()
    counts = rng.multinomial(round(observation_count), family.row_multiplicities / observation_count)
    rows = np.flatnonzero(counts)
    y = family.y[rows]
    if family.weights_are_trials:
        y = rng.binomial(counts[rows], y) / counts[rows]
    return RowSample(rows, ResampledCounts(counts[rows], y))
