"""The interface between a response family and the selection algorithms, and its least-squares implementations.

Selection and the selective tests work on least-squares problems. A `FamilyBackend` supplies those problems, and refits
the selected model. `LinearBackend` does so for Gaussian errors, and `LikelihoodBackend` for the other families.
`EstimatesBackend` runs least squares on pseudo-rows that reproduce a fitted model's estimates and covariance.

`PooledBackend` does the same with estimates that are pooled over imputed frames. Maximum likelihood may diverge in some
frames (separation). Such a frame contributes Firth's finite estimate, but its likelihood sets no confidence limit on
one side. So a pooled value diverges if it does in any frame, and its interval is unbounded on both sides unless those
frames agree on the side.

Columns are indices into the design. The *keep columns* are in every model, and their slopes come last.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from selective._covariance.noise_model import DirectionMap, NoiseModel
from selective._covariance.randomization import SelectionData
from selective._covariance.reported import ReportedNoise
from selective._covariance.sigma import ResidualFit, fit_residual_model
from selective._data.dataset import Dataset
from selective._data.estimates import Estimates, get_param_names
from selective._data.estimates_source import ExternalFitFamily
from selective._data.problem import DataProblem
from selective._design.design import PenaltyScaling
from selective._design.estimate import Estimate, LeastSquaresEstimate, RecessionCone, Refit
from selective._design.problem import Problem
from selective._estimation.covariance import NoiseOptions, choose_noise_model
from selective._families.family import Family, Gaussian
from selective._linalg.arrays import FloatArray, IndexArray, compute_row_norms
from selective._notes import Note
from selective._parametric.events import SelectionEvent, TransformedEvent
from selective._solvers.crossval.folds import Folds
from selective._solvers.paths.solver import EntryEstimates, Path, StoredEntryEstimates


class SurrogateProblem(NamedTuple):
    """The least-squares problem on which a selection runs, including any randomization noise.

    For a likelihood, it may be a quadratic approximation at another point than the working problem of the tests.
    """

    problem: Problem
    direction_map: DirectionMap | None = None  # maps directions of the tests' problem to this one, if they differ
    signs: FloatArray | None = None  # of its lasso's solution, if they are known already
    notes: Sequence[Note] = ()

    def map_event(self, event: SelectionEvent) -> SelectionEvent:
        """Express `event`, which is defined on this problem, on the working problem of the tests."""
        return event if self.direction_map is None else TransformedEvent(event, self.direction_map)


class FamilyBackend(ABC):
    """Converts `original_problem` to least-squares problems, and selected columns to estimates, for one `family`."""

    def __init__(self, original_problem: DataProblem, family: Family) -> None:
        self.original_problem = original_problem  # the user's problem
        self.family = family

    @property
    @abstractmethod
    def working_problem(self) -> DataProblem:
        """The least-squares problem that the tests work on."""

    @abstractmethod
    def make_noise(self, options: NoiseOptions) -> NoiseModel:
        """Return the error model that `options` specify for the response of `working_problem`."""

    def list_row_sources(self, noise: NoiseModel) -> list[tuple[FamilyBackend, NoiseModel]]:
        """Return the backends that have row-level data, each with its error model.

        That is ``(self, noise)`` for ordinary data, one pair for each imputed frame, and none for estimates alone.
        """
        return [(self, noise)]

    @abstractmethod
    def make_surrogate(self, selection_data: SelectionData) -> SurrogateProblem:
        """Return the problem on which a least-squares algorithm selects, with the response of `selection_data`."""

    @abstractmethod
    def make_folds(self, problem: Problem, fold_of_row: IndexArray) -> Folds:
        """Split a surrogate's `problem` into cross-validation folds, by `fold_of_row` of shape (row_count,)."""

    @abstractmethod
    def refit_model(self, columns: list[int], noise: NoiseModel) -> Refit:
        """Fit the selected `columns`, the keep columns and any intercept, with the covariance type of `noise`."""

    @abstractmethod
    def fit_coefficients(self, columns: list[int]) -> tuple[float, FloatArray, bool]:
        """Refit `columns` without a covariance, and return the intercept, the slopes and whether the fit is Firth's."""

    @abstractmethod
    def estimate_entries(self, path: Path, noise: NoiseModel) -> EntryEstimates:
        """Estimate the coefficient of each column that enters on `path`, from the response without randomization."""


class LinearBackend(FamilyBackend):
    """The backend for Gaussian errors, where the user's problem is the working problem."""

    family: Gaussian

    @property
    def working_problem(self) -> DataProblem:
        return self.original_problem

    def make_noise(self, options: NoiseOptions) -> NoiseModel:
        return choose_noise_model(self.original_problem, options, lambda: self.noise_fit)

    def refit_model(self, columns: list[int], noise: NoiseModel) -> Refit:
        problem = self.original_problem
        fit = LeastSquaresEstimate(problem, columns)
        residuals = problem.whitening.apply_inverse(fit.residuals)
        spans_constant = problem.has_intercept or self._has_implicit_intercept(fit)

        # The Gaussian log-likelihood at the maximum-likelihood variance, ssr / n.
        n = problem.design.observation_count
        ssr = float(fit.residuals @ fit.residuals)
        llf = -n / 2 * (np.log(2 * np.pi * max(ssr, 1e-300) / n) + 1)
        llf += problem.whitening.compute_log_determinant()
        return Refit(
            slopes=fit,
            with_intercept=fit.with_intercept,
            intercept=fit.intercept,
            linear_predictor=problem.dataset.y - residuals,
            residuals=residuals,
            llf=llf,
            spans_constant=spans_constant,
            ssr=ssr,
            rsquared=1 - ssr / self._compute_total_sum_of_squares(is_centered=spans_constant),
        )

    def fit_coefficients(self, columns: list[int]) -> tuple[float, FloatArray, bool]:
        fit = LeastSquaresEstimate(self.original_problem, columns)
        return fit.intercept, fit.values, False

    def estimate_entries(self, path: Path, noise: NoiseModel) -> EntryEstimates:
        entries = EntryEstimates(path)
        if path.design is not self.original_problem.design:
            # The path is that of a randomized response.
            entries.values = entries.apply_contrasts(self.original_problem.design.y)
        return entries

    def make_surrogate(self, selection_data: SelectionData) -> SurrogateProblem:
        return SurrogateProblem(selection_data.problem)

    def make_folds(self, problem: Problem, fold_of_row: IndexArray) -> Folds:
        sizes = problem.dataset.layout.dimension_counts
        with np.errstate(all="ignore"):
            return Folds(problem.design, fold_of_row, problem.row_weights, problem.scaling, represented_counts=sizes)

    @cached_property
    def noise_fit(self) -> ResidualFit:
        """The fit whose residuals estimate the errors' variances."""
        return fit_residual_model(self.original_problem.design, self.original_problem.dataset.terms)

    @property
    def _whitened_ones(self) -> FloatArray:
        """The constant column after whitening, of shape (row_count,)."""
        return self.original_problem.whitening.apply(self.original_problem.constant_column)

    def _has_implicit_intercept(self, fit: LeastSquaresEstimate) -> bool:
        """Return whether the columns of `fit` span the constant, as a full set of dummies does."""
        ones = self._whitened_ones
        basis = np.linalg.qr(fit.contrasts.T)[0]
        residuals = ones - basis @ (ones @ basis)
        return bool(compute_row_norms(residuals) < 1e-9 * compute_row_norms(ones))

    def _compute_total_sum_of_squares(self, is_centered: bool) -> float:
        """Return the whitened response's sum of squares, about its mean if `is_centered` or there is an intercept."""
        design = self.original_problem.design
        if self.original_problem.has_intercept:
            # The first fixed coordinate is the constant's.
            return design.y_norm**2 + float((design.fixed_y[1:] ** 2).sum())
        y = design.unprojected_y
        if is_centered:
            ones = self._whitened_ones
            y = y - ones * (ones @ y) / (ones @ ones)
        return float(compute_row_norms(y)) ** 2


class EstimatesBackend(LinearBackend):
    """Least squares on the pseudo-rows of `dataset`, which reproduce `estimates` and their covariance.

    ``cov_type="auto"`` also uses the HC3 covariance, if `estimates` have one.
    """

    family: ExternalFitFamily

    def __init__(
        self, estimates: Estimates, dataset: Dataset, *, standardize: Any, keep: Any, whole_terms: bool
    ) -> None:
        fitted_model = estimates.fitted
        problem = DataProblem(dataset, standardize=standardize, keep=keep, scope={}, whole_terms=whole_terms)
        super().__init__(problem, ExternalFitFamily(dataset.outcome, problem.row_weights, fitted_model))
        estimated_columns = [dataset.names.index(name) for name in get_param_names(fitted_model)]
        self._noise_factory = partial(
            ReportedNoise.from_covariances,
            dataset.X[:, estimated_columns],
            estimates.df_method,
            fitted_model.cov_type,
            None if fitted_model.model_cov is None else fitted_model.cov,
        )

    def make_noise(self, options: NoiseOptions) -> NoiseModel:
        return self._noise_factory(self.family.fitted.hc3_cov if options.cov_type == "auto" else None)

    def refit_model(self, columns: list[int], noise: NoiseModel) -> Refit:
        """Fit `columns`. With instruments, return their estimates in the full model.

        Restricting a control's coefficient to 0 would make it an instrument, which a refit without
        that control does not do. The restricted standard errors can be several times too small.
        """
        refit = super().refit_model(columns, noise)
        if not self.family.fitted.is_instrumented:
            return refit
        slopes = self._fit_full_model_slopes([*columns, *self.original_problem.keep])
        return refit._replace(slopes=slopes, with_intercept=partial(copy, slopes))

    def estimate_entries(self, path: Path, noise: NoiseModel) -> EntryEstimates:
        """Estimate each entering column's coefficient; with instruments, in the full model."""
        if not self.family.fitted.is_instrumented:
            return super().estimate_entries(path, noise)
        slopes = self._fit_full_model_slopes([move.column for move in path.moves if move.change > 0])
        entries = StoredEntryEstimates(path, slopes.contrasts)
        entries.values = slopes.values
        return entries

    def _fit_full_model_slopes(self, columns: list[int]) -> Estimate:
        """Return the coefficients of `columns` in the model with all the candidates."""
        candidates = np.flatnonzero(self.original_problem.design.is_eligible).tolist()
        full_fit = LeastSquaresEstimate(self.original_problem, candidates)
        indices = [[*candidates, *self.original_problem.keep].index(column) for column in columns]
        return Estimate(full_fit.values[indices], full_fit.contrasts[indices])

    def list_row_sources(self, noise: NoiseModel) -> list[tuple[FamilyBackend, NoiseModel]]:
        return []


class SeparatedFit(NamedTuple):
    """The full model of one imputed frame in which some slope diverges."""

    columns: list[int]
    slopes: Estimate  # one value for each of `columns`

    @classmethod
    def from_slopes(cls, columns: list[int], slopes: Estimate) -> SeparatedFit:
        """Copy from `slopes` what `is_divergent` and `limit_signs` need, and no array with an entry for each row."""
        assert slopes.refit_cov_root is not None
        compact_slopes = Estimate(
            slopes.values,
            np.empty((len(columns), 0)),
            refit_cov_root=np.linalg.qr(slopes.refit_cov_root.T, mode="r").T,
            recession_cone=slopes.recession_cone,
        )
        return cls(columns, compact_slopes)

    def get_slopes(self, columns: Sequence[int]) -> Estimate:
        """Return the slopes of `columns`, in that order."""
        return self.slopes.combine_linearly(np.equal.outer(columns, self.columns).astype(float))


class PooledSlopes(Estimate):
    """A pooled `estimate`, whose slices and linear combinations diverge where those of `by_imputation` do.

    It reports no divergence itself. That would make the effects fall back on double selection, which needs rows.
    """

    def __init__(self, estimate: Estimate, by_imputation: Sequence[Estimate]) -> None:
        super().__init__(estimate.values, estimate.contrasts)
        self._by_imputation = by_imputation

    def combine_linearly(self, matrix: FloatArray, null_values: FloatArray | float = 0.0) -> Estimate:
        by_imputation = [slopes.combine_linearly(matrix) for slopes in self._by_imputation]
        return _DivergingSlopes(Estimate(matrix @ self.values - null_values, matrix @ self.contrasts), by_imputation)

    def slice_values(self, batch: slice) -> Estimate:
        by_imputation = [slopes.slice_values(batch) for slopes in self._by_imputation]
        return _DivergingSlopes(Estimate(self.values[batch], self.contrasts[batch]), by_imputation)


class _DivergingSlopes(PooledSlopes):
    """A pooled `estimate` that is marked as divergent wherever one of `by_imputation` is."""

    def __init__(self, estimate: Estimate, by_imputation: Sequence[Estimate]) -> None:
        super().__init__(estimate, by_imputation)
        _set_divergence(self, by_imputation)

    def with_intercept(self) -> Estimate:
        """Return the same values, since pooled estimates have no intercept."""
        return self


def _set_divergence(estimate: Estimate, by_imputation: Sequence[Estimate]) -> None:
    """Set `is_divergent` and `recession_cone` of `estimate` from `by_imputation`, its value in each frame."""
    diverging = np.array([slopes.is_divergent for slopes in by_imputation])
    side_totals = np.sum([slopes.limit_signs for slopes in by_imputation], axis=0)
    sides = np.where(np.abs(side_totals) == diverging.sum(axis=0), np.sign(side_totals), 0.0)
    estimate.is_divergent = diverging.any(axis=0)
    estimate.recession_cone = RecessionCone.from_separate_models(estimate.is_divergent * estimate.contrast_norms, sides)


class PooledBackend(EstimatesBackend):
    """The backend for estimates that are pooled over imputed frames.

    A column that diverges in a frame's full model is treated as divergent in every submodel that contains it.

    Parameters
    ----------
    estimates, dataset, standardize
        The pooled estimates, their pseudo-rows, and the model's ``standardize`` argument.
    stacked_problem : DataProblem
        The rows of all frames, concatenated.
    imputations : list of (FamilyBackend, NoiseModel)
        Each frame's backend and error model.
    separated_fits : sequence of SeparatedFit
        The full models of the frames that have separation.
    """

    # Set by the data that pool the frames.
    take_rows: Callable[[IndexArray], PooledBackend]  # pools again, on the same row indices of every frame
    row_labels: pd.Index  # of one frame's rows

    def __init__(
        self,
        estimates: Estimates,
        dataset: Dataset,
        standardize: Any,
        stacked_problem: DataProblem,
        imputations: list[tuple[FamilyBackend, NoiseModel]],
        separated_fits: Sequence[SeparatedFit],
    ) -> None:
        keep = [stacked_problem.dataset.names[column] for column in stacked_problem.keep]
        whole_terms = stacked_problem.whole_terms
        super().__init__(estimates, dataset, standardize=standardize, keep=keep, whole_terms=whole_terms)
        self._imputations = imputations
        self.separated_fits = separated_fits
        self.family.imputed_data_family = imputations[0][0].family
        problem = self.original_problem
        problem.notes = []
        problem.source_problem = stacked_problem
        # Scale the penalty as on one frame, where it is added to RSS / (2 n).
        column_scales = stacked_problem.design.norms / stacked_problem.scaling.objective_norms
        variance = float(np.mean([noise.sigma**2 for _, noise in imputations]))
        total_weight = stacked_problem.scaling.total_weight / len(imputations) / variance
        problem.scaling = PenaltyScaling(problem.design.norms / column_scales, total_weight, standardize=False)

    def list_row_sources(self, noise: NoiseModel) -> list[tuple[FamilyBackend, NoiseModel]]:
        return list(self._imputations)

    def get_imputation_slopes(self, columns: Sequence[int]) -> list[Estimate]:
        """Return the slopes of `columns` in each frame that has separation."""
        return [fit.get_slopes(columns) for fit in self.separated_fits]

    def refit_model(self, columns: list[int], noise: NoiseModel) -> Refit:
        refit = super().refit_model(columns, noise)
        if not self.separated_fits:
            return refit
        slopes = _DivergingSlopes(refit.slopes, self.get_imputation_slopes([*columns, *self.original_problem.keep]))
        return refit._replace(slopes=slopes, with_intercept=slopes.with_intercept)

    def estimate_entries(self, path: Path, noise: NoiseModel) -> EntryEstimates:
        entries = super().estimate_entries(path, noise)
        if self.separated_fits:
            columns = [move.column for move in path.moves if move.change > 0]
            _set_divergence(entries, self.get_imputation_slopes(columns))
            entries.separated = list(dict.fromkeys(np.compress(entries.is_divergent, columns).tolist()))
        return entries
