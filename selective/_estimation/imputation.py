"""Multiple imputation: the full model is fitted to each imputed frame, and the fits are pooled by Rubin's rules.

The frames are concatenated (*stacked*) and read as one dataset, so that they share one coding of the columns. Each
frame's regression becomes a `FittedModel`. Selection then runs on the pooled estimates and their covariance, through
`PooledBackend`. The *keep columns* are those that are in every model.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from selective._covariance.noise_model import NoiseModel, WarningSpec
from selective._covariance.sandwich import MaxVarianceNoise
from selective._data.adapters.fitted_model import Coefficient, FittedModel
from selective._data.arguments import read_group_codes
from selective._data.conversion import is_vector
from selective._data.estimates import add_imputation_notes, pool_fits
from selective._data.estimates_source import build_estimates_dataset
from selective._data.response import SurvivalArguments
from selective._data.sources import ImputedSource
from selective._data.streaming.compression import RowCounts
from selective._data.tables import align_vector
from selective._design.collinearity import CandidateSet
from selective._design.estimate import Estimate
from selective._estimation.adjustment import AdjustedRegression, RegressionOptions, make_regressor
from selective._estimation.backends import FamilyBackend, PooledBackend, SeparatedFit
from selective._estimation.covariance import NoiseOptions, adjust_for_sampling_weights, read_groups
from selective._estimation.model_data import (
    NO_FOLDS_MESSAGE,
    FoldArguments,
    InMemoryData,
    ModelData,
    ModelOptions,
    resample_backend,
)
from selective._linalg.arrays import IndexArray
from selective._messages.covariance import format_covariance_label, get_covariance_notes
from selective._messages.families import describe_family
from selective._messages.selection import format_columns_by_term
from selective._notes import NoteKind, make_caution, make_definition
from selective._progress import Progress
from selective._warnings import SeparationWarning, suppress_library_warnings, warn

_REFIT_ADVICE = "For that, refit results.formula on each frame, and average the answers."
_FIRTH_NOTE = (
    "Each frame's fit is by Firth's penalized likelihood, which is less biased than maximum "
    "likelihood where there are few events for the columns."
)
_SEPARATION_NOTE = (
    "In an imputed frame, {} can predict some outcomes perfectly. Such a frame's estimates are by "
    "Firth's penalized likelihood, and the pooled intervals are open where its data set no limit."
)


class _ImputationFits(NamedTuple):
    """The full model and the error model of each frame, with the warnings about them."""

    fits: list[FittedModel]
    cautions: list[WarningSpec]
    noises: Sequence[NoiseModel]
    separated_fits: list[SeparatedFit]


def _fit_imputations(
    backends: Sequence[FamilyBackend], noises: Sequence[NoiseModel], columns: list[int]
) -> _ImputationFits:
    """Fit the independent `columns` and the keep columns to each frame, given its entry of `backends` and `noises`."""
    problem = backends[0].original_problem
    if noises[0].assumes_sparsity:
        raise ValueError(
            f"Pooling needs each frame's full model, but {problem.design.observation_count:,} rows "
            "leave too few degrees of freedom to estimate sigma. Use fewer candidates."
        )
    regressors = [make_regressor(backend) for backend in backends]
    has_enough_data = all(regressor.supports_rank(len(columns)) for regressor in regressors)
    options = RegressionOptions(use_firth=not (has_enough_data or backends[0].family.is_linear))
    # The frames' notes differ only in their numbers, so those of one frame are used.
    notes = max((get_covariance_notes(noise) for noise in noises[:3]), key=len)
    # The pooled error model has its own note that defines the standard errors.
    notes = [note for note in notes if note.kind is not NoteKind.DEFINITION]
    if options.use_firth:
        notes.append(make_definition(_FIRTH_NOTE))

    fits = []
    separated_fits = []
    diverging_columns: set[int] = set()
    with Progress("Fitting the imputations", len(backends)) as progress:
        for backend, regressor, noise in zip(backends, regressors, noises, strict=True):
            regression = AdjustedRegression(regressor, columns, noise, options)
            diverging_columns.update(compress(regression.columns, regression.slopes.is_divergent))
            if regression.slopes.is_divergent.any():
                separated_fits.append(SeparatedFit.from_slopes(regression.columns, regression.slopes))
            fits.append(replace(_make_checked_fitted_model(backend, regression), notes=notes))
            progress.advance()
    cautions = list(noises[0].cautions)
    if diverging_columns:
        message = _SEPARATION_NOTE.format(format_columns_by_term(problem, diverging_columns))
        cautions.append((message, SeparationWarning))
    return _ImputationFits(fits, cautions, noises, separated_fits)


def _make_checked_fitted_model(backend: FamilyBackend, regression: AdjustedRegression) -> FittedModel:
    """Convert one frame's `regression` for pooling. Raise ValueError if a slope has no robust variance."""
    problem = backend.original_problem
    noise = regression.noise
    columns_without_variance = list(compress(regression.columns, noise.has_unidentified_variance(regression.slopes)))
    if columns_without_variance:
        raise ValueError(
            f"There is no robust variance for {format_columns_by_term(problem, columns_without_variance)}, "
            "which rests on a single row or cluster. Merge rare levels. For the clusters' own fixed effects, fit "
            "each frame with them absorbed, and pass the list of results to from_results."
        )
    fitted_model = make_fitted_model(backend, regression.columns, regression.slopes, noise)
    return split_covariances(fitted_model, regression.slopes, noise)


def split_covariances(fitted_model: FittedModel, slopes: Estimate, noise: NoiseModel) -> FittedModel:
    """Under ``cov_type="auto"``, store both the model-based and the HC3 covariance of `slopes` in `fitted_model`.

    Each is pooled separately, and they are compared afterwards. For any other `noise`, `fitted_model` is unchanged.
    """
    if not isinstance(noise, MaxVarianceNoise):
        return fitted_model
    cov, hc3_cov = noise.compute_cov_matrices(slopes)
    return replace(fitted_model, cov=cov, hc3_cov=hc3_cov, cov_type="")


def make_fitted_model(
    backend: FamilyBackend, columns: list[int], slopes: Estimate, noise: NoiseModel, control_count: int = 0
) -> FittedModel:
    """Return the `slopes` of `columns`, with their covariance under `noise`, as a `FittedModel`.

    `control_count` is the number of other columns in the regression, which reduce its degrees of freedom.
    """
    problem = backend.original_problem
    family = backend.family
    cov_root = noise.compute_naive_cov_root(slopes)
    names = [problem.names[column] for column in columns]
    return FittedModel(
        coefficients=[Coefficient(name, factor_labels=(name,)) for name in names],
        params=slopes.values,
        df=noise.df,
        cov=cov_root @ cov_root.T,
        df_resid=_compute_complete_data_df(backend, noise, len(names) + control_count),
        nobs=problem.dataset.nobs,
        event_count=family.event_count,
        bic_nobs=family.bic_sample_size,
        model_name=describe_family(family).title,
        response_name=problem.dataset.response_name,
        event_label=problem.dataset.outcome.event_label,
        cov_type=format_covariance_label(noise),
        ratio_name=describe_family(family).ratio,
    )


def _compute_complete_data_df(backend: FamilyBackend, noise: NoiseModel, slope_count: int) -> float | None:
    """Return the residual degrees of freedom of `slope_count` slopes without missing values; None if sigma is known."""
    if noise.is_sigma_known:
        return None
    if noise.cluster_count is not None:
        return noise.cluster_count - 1
    return backend.family.bic_sample_size - slope_count - int(backend.working_problem.has_intercept)


class ImputedData(ModelData):
    """Imputed frames. They are read when the model is built, and fitted once the covariance type is known."""

    has_fixed_df = True

    def __init__(self, source: ImputedSource, options: ModelOptions) -> None:
        if options.cov is not None:
            raise ValueError(
                "cov cannot go with imputations. Fit GLS to each frame, and pass the list of results to from_results."
            )
        # The source is not stored: it has every column of the frames, and the unused ones may be confidential.
        self._frame_rows = source.frame_rows
        self._imputation_count = source.imputation_count
        self._standardize = options.standardize
        stacked_data = InMemoryData(source, self._stack_row_options(options))
        self.has_sampling_weights = stacked_data.has_sampling_weights
        self._stacked_problem = stacked_data.backend.original_problem
        self._rows_by_imputation = source.split_row_indices(self._stacked_problem.dataset)
        with suppress_library_warnings():
            self._backends = [resample_backend(stacked_data.backend, rows) for rows in self._rows_by_imputation]
        self._columns = np.flatnonzero(self._stacked_problem.design.is_eligible).tolist()
        for imputation_number, backend in enumerate(self._backends, 1):
            self._check_columns(backend, imputation_number)
        self._default_fits: _ImputationFits | None = None
        self._default_backend: PooledBackend | None = None
        self._selects_by_model_cov = True
        self._clusters: IndexArray | None = None  # of one frame's rows, in a resample

    @property
    def backend(self) -> FamilyBackend:
        if self._default_backend is None:
            # Each call to fit emits the warnings of its own backend.
            with suppress_library_warnings():
                self._default_backend = self._pool_imputations(self._default_options)
        return self._default_backend

    def describe_data(self) -> str:
        return f"{self._stacked_problem.dataset.response_name!r} on {self._imputation_count} imputations"

    def get_wald_data(self) -> ModelData:
        data = copy(self)
        data._selects_by_model_cov = False
        return data

    def prepare_backend(
        self, options: NoiseOptions, folds: FoldArguments | None, rng: Any
    ) -> tuple[FamilyBackend, Any]:
        if folds is not None:
            raise ValueError(NO_FOLDS_MESSAGE.format("imputations"))
        return self._pool_imputations(options._replace(use_t=None)), rng

    @property
    def _default_options(self) -> NoiseOptions:
        options = NoiseOptions(sigma=None, cov_type="auto", cov_kwds=None, use_t=None)
        return adjust_for_sampling_weights(options) if self.has_sampling_weights else options

    def _stack_argument(self, name: str, argument: Any) -> Any:
        """Repeat a vector `argument` once for each frame. A column name or a scalar is returned unchanged."""
        if isinstance(argument, str) or not is_vector(argument):
            return argument
        return pd.concat([align_vector(name, argument, self._frame_rows)] * self._imputation_count, ignore_index=True)

    def _stack_row_options(self, options: ModelOptions) -> ModelOptions:
        """Return `options` with each argument that has one value per row repeated for each frame."""
        survival = {name: self._stack_argument(name, value) for name, value in options.survival._asdict().items()}
        return options._replace(
            weights=self._stack_argument("weights", options.weights),
            sampling_weights=self._stack_argument("sampling_weights", options.sampling_weights),
            offset=self._stack_argument("offset", options.offset),
            survival=SurvivalArguments(**survival),
        )

    def _check_columns(self, backend: FamilyBackend, imputation_number: int) -> None:
        """Raise ValueError unless every column is estimable in the frame of `backend`, as pooling requires."""
        problem = backend.original_problem
        candidates = CandidateSet(problem)
        if candidates.is_underdetermined or candidates.df_resid == 0:
            raise ValueError(
                f"Pooling needs the full model, but there are {problem.design.observation_count:,} rows "
                f"for {len(self._columns):,} candidates. Use fewer candidates."
            )
        inestimable = {*self._columns, *self._stacked_problem.keep} - {*candidates.independent_columns, *problem.keep}
        dependences = [columns for j in inestimable for columns in candidates.find_collinear_sets(j)]
        inestimable.update(*(columns for columns in [*problem.collinear_sets, *dependences] if len(columns) > 1))
        if inestimable:
            raise ValueError(
                f"In frame {imputation_number}, {format_columns_by_term(problem, inestimable)} cannot all be "
                "estimated, being constant or collinear. Leave out one of these terms, or merge rare levels."
            )

    def _make_noises(self, options: NoiseOptions) -> list[NoiseModel]:
        """Return the error model that `options` specify for each frame."""
        if self._clusters is not None and options.cov_type == "cluster":
            options = options._replace(cov_kwds={"groups": self._clusters})
        groups = None if self._clusters is not None else read_groups(options)
        if groups is None:
            return [backend.make_noise(options) for backend in self._backends]
        clusters = read_group_codes("groups", self._stack_argument("groups", groups), self._stacked_problem.dataset)
        return [
            backend.make_noise(options._replace(cov_kwds={"groups": clusters[rows]}))
            for backend, rows in zip(self._backends, self._rows_by_imputation, strict=True)
        ]

    def _get_imputation_fits(self, options: NoiseOptions) -> _ImputationFits:
        """Fit each frame with `options`. The fits for the default options are cached, since they are often reused."""
        is_default = options.sigma is None and options.cov_type == self._default_options.cov_type
        is_default &= options.cov_kwds is None
        if is_default and self._default_fits is not None:
            return self._default_fits
        fits = _fit_imputations(self._backends, self._make_noises(options), self._columns)
        if is_default:
            self._default_fits = fits
        return fits

    def _add_model_covs(self, fits: list[FittedModel]) -> list[FittedModel]:
        """Return the frames' robust `fits`, each with its model-based covariance as `model_cov`."""
        options = NoiseOptions(sigma=None, cov_type="nonrobust", cov_kwds=None, use_t=None)
        with suppress_library_warnings():
            nonrobust_fits = self._get_imputation_fits(options).fits
        return [replace(fit, model_cov=nonrobust.cov) for fit, nonrobust in zip(fits, nonrobust_fits, strict=True)]

    def _pool_imputations(self, options: NoiseOptions) -> PooledBackend:
        """Fit the frames with `options`, and return the backend of their pooled estimates."""
        fits, cautions, noises, separated_fits = self._get_imputation_fits(options)
        for message, category in cautions:
            warn(message, category)
        if noises[0].is_sandwich and self._selects_by_model_cov:
            fits = self._add_model_covs(fits)
        estimates = pool_fits(fits)
        notes = [*self._stacked_problem.notes, *(make_caution(message) for message, _ in cautions)]
        pooled_model = replace(estimates.fitted, notes=[*notes, *estimates.fitted.notes])
        estimates = add_imputation_notes(estimates._replace(fitted=pooled_model))

        stacked_dataset = self._stacked_problem.dataset
        assert stacked_dataset.coding is not None
        dataset = build_estimates_dataset(estimates.fitted, stacked_dataset.coding, _REFIT_ADVICE)
        dataset.design_spec = stacked_dataset.design_spec
        dataset.template = stacked_dataset.template
        dataset.terms = stacked_dataset.terms
        dataset.rows = RowCounts(
            total_count=len(self._rows_by_imputation[0]),
            dropped_count=stacked_dataset.rows.dropped_count // self._imputation_count,
            zero_weight_count=stacked_dataset.rows.zero_weight_count // self._imputation_count,
        )
        imputations = list(zip(self._backends, noises, strict=True))
        # The stacked problem has already warned of any dropped column.
        with suppress_library_warnings():
            backend = PooledBackend(
                estimates, dataset, self._standardize, self._stacked_problem, imputations, separated_fits
            )
        backend.take_rows = partial(self._pool_rows, options._replace(cov_kwds=None), noises[0].clusters)
        assert self._frame_rows.index is not None
        backend.row_labels = self._frame_rows.index[stacked_dataset.rows.used_indices[self._rows_by_imputation[0]]]
        return backend

    def _pool_rows(self, options: NoiseOptions, clusters: IndexArray | None, rows: IndexArray) -> PooledBackend:
        """Pool the fits with `options` and `clusters` to the indices `rows` of each frame."""
        data = copy(self)
        data._backends = [resample_backend(backend, rows) for backend in self._backends]
        data._rows_by_imputation = [indices[rows] for indices in self._rows_by_imputation]
        data._clusters = None if clusters is None else clusters[rows]
        data._default_fits = data._default_backend = None
        for imputation_number, backend in enumerate(data._backends, 1):
            data._check_columns(backend, imputation_number)
        return data._pool_imputations(options)
