"""A model's data in each of its forms, behind the interface `ModelData`, which gives each fit its `FamilyBackend`.

- `InMemoryData` holds the rows. They are read and validated when the model is built.
- `CompressedData` holds only compressed rows, which have the same cross-products as the original ones. They are read
  when a fit first needs them.
- `EstimatesData` holds only a fitted model's estimates and their covariance.

`resample_backend` builds the same model on a subset or a bootstrap sample of its rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

from selective._checks import check_flag
from selective._covariance.compressed_sandwich import build_row_variances
from selective._covariance.randomization import derive_seed
from selective._data.arguments import read_sampling_weights
from selective._data.assembly import DatasetOptions
from selective._data.dataset import Dataset, EmptyRowStore
from selective._data.estimates import Estimates
from selective._data.estimates_source import EstimatesSource, build_estimates_dataset
from selective._data.families import (
    apply_ties,
    check_outcome,
    check_weights,
    infer_family,
    read_outcome,
    resolve_family,
)
from selective._data.folds import read_folds
from selective._data.problem import DataProblem
from selective._data.response import ResponseSpec, SurvivalArguments
from selective._data.sources import Source
from selective._data.streaming.compression import (
    CompressedSource,
    FoldOptions,
    check_same_data,
    get_compressed_rows,
    merge_folds,
)
from selective._estimation.backends import EstimatesBackend, FamilyBackend, LinearBackend, PooledBackend
from selective._estimation.covariance import NoiseOptions, check_option_conflicts, read_groups
from selective._estimation.likelihood import LikelihoodBackend
from selective._families.family import Family, Gaussian, LikelihoodFamily
from selective._linalg.arrays import FloatArray, IndexArray
from selective._memory import GAUSSIAN_MEMORY_FACTOR
from selective._warnings import suppress_library_warnings

NO_FOLDS_MESSAGE = (
    "fit_cv needs rows to hold out, but {} are selected on their estimates alone. Choose the size "
    "by AIC or BIC instead, with fit().aic_stop() or SelectiveStepwise."
)


def _make_backend(problem: DataProblem, family: Family) -> FamilyBackend:
    """Return the backend that selects and refits `problem` for `family`."""
    if isinstance(family, LikelihoodFamily):
        return LikelihoodBackend(problem, family)
    assert isinstance(family, Gaussian)
    return LinearBackend(problem, family)


class ResampledCounts(NamedTuple):
    """The number of observations in each resampled row, and their mean outcome. Both have shape (row_count,)."""

    counts: IndexArray
    y: FloatArray


def resample_backend(
    backend: FamilyBackend, rows: IndexArray, resampled_counts: ResampledCounts | None = None
) -> FamilyBackend:
    """Return `backend` on the row indices `rows`, which may repeat, with the same columns and terms.

    `resampled_counts` replaces the rows' frequencies and mean outcomes.
    """
    if isinstance(backend, PooledBackend):
        return backend.take_rows(rows)
    dataset = backend.original_problem.dataset.take_rows(rows)
    if resampled_counts is not None:
        outcome = dataset.outcome
        trials = 1.0 if outcome.trials is None else outcome.trials
        outcome.trials = trials * resampled_counts.counts / backend.family.row_multiplicities[rows]
        outcome.y = resampled_counts.y
    family_class = type(backend.family)
    check_outcome(family_class, dataset.outcome)
    problem = backend.original_problem.select_rows(dataset, rows, family_class.compute_block_ids(dataset.outcome))
    return _make_backend(problem, family_class(dataset.outcome, problem.row_weights))


class ModelOptions(NamedTuple):
    """A model's unvalidated constructor arguments besides its data, and how its class groups columns into terms."""

    intercept: Any
    standardize: Any
    keep: Any
    weights: Any
    sampling_weights: Any
    cov: Any
    missing: str
    family: Any
    offset: Any
    survival: SurvivalArguments
    ties: Any
    whole_terms: bool
    group_terms: Callable[[Dataset], None]  # groups a dataset's columns into the terms that enter and leave

    @property
    def weights_by_name(self) -> dict[str, Any]:
        """The weights that were given, by the argument's name."""
        arguments = {"weights": self.weights, "sampling_weights": self.sampling_weights}
        return {name: value for name, value in arguments.items() if value is not None}


class FoldArguments(NamedTuple):
    """The arguments of ``fit_cv`` that assign rows to folds, not yet validated."""

    folds: Any
    groups: Any


class ModelData(ABC):
    """A model's data and constructor options, from which each fit gets its backend."""

    has_sampling_weights: bool
    has_fixed_df = False  # whether the source decides on t tests, and not ``use_t``

    @property
    @abstractmethod
    def backend(self) -> FamilyBackend:
        """The backend for a fit with the default options and no folds."""

    @abstractmethod
    def describe_data(self) -> str:
        """Return a short description for the model's repr, without reading any rows."""

    def check_noise_options(self, options: NoiseOptions) -> None:  # noqa: B027
        """Raise ValueError if these data do not support `options`. It is called before any expensive computation."""

    def get_wald_data(self) -> ModelData:
        """Return the data for selection by p-values, which on estimates uses robust Wald tests."""
        return self

    def prepare_backend(
        self, options: NoiseOptions, folds: FoldArguments | None, rng: Any
    ) -> tuple[FamilyBackend, Any]:
        """Return the backend for a fit with `options` and `folds`, and the value of `rng` for the rest of that fit."""
        return self.backend, rng

    def assign_folds(
        self, backend: FamilyBackend, folds: FoldArguments, rng: Any, clusters: IndexArray | None
    ) -> IndexArray:
        """Return the fold of each row of `backend`, numbered from 0.

        Random folds are drawn from `rng`. `clusters` has each row's cluster index, if the covariance is clustered.
        """
        dataset = backend.original_problem.dataset
        return read_folds(folds.folds, dataset, rng, folds.groups, clusters, backend.family.stratification_labels)


def _check_sampling_weight_conflicts(options: ModelOptions, weights_are_trials: bool) -> None:
    """Raise ValueError if `options` combine sampling weights with `cov`, or with weights other than trial counts."""
    if options.sampling_weights is None:
        return
    if options.cov is not None:
        raise ValueError("cov cannot go with sampling_weights, whose standard errors are robust.")
    if options.weights is not None and not weights_are_trials:
        raise ValueError(
            "Give weights or sampling_weights, not both. They go together only where the weights "
            "are a binomial response's numbers of trials."
        )


def read_dataset(source: Source, options: ModelOptions) -> tuple[Dataset, type[Family], ModelOptions]:
    """Return the dataset of `source`, its family, and `options` with the values of any weights that name a column.

    The response determines the family, which determines how the columns are coded.
    """
    requested_family = resolve_family(options.family)
    has_intercept = source.has_intercept(options.intercept)
    arguments = {**options.weights_by_name, **options.survival._asdict(), "offset": options.offset}
    options = options._replace(
        weights=source.resolve_argument(options.weights),
        sampling_weights=source.resolve_argument(options.sampling_weights),
    )

    response = source.read_response(options.survival)
    family_class = apply_ties(infer_family(response, requested_family), options.ties)
    if options.cov is not None and not family_class.is_linear:
        raise ValueError(
            f"cov has no meaning for family={family_class.name!r}, whose variances follow "
            "from its means. For dependent rows, see cov_type='cluster'."
        )
    _check_sampling_weight_conflicts(options, family_class.weights_are_trials)
    outcome = read_outcome(family_class, response)
    dataset_options = DatasetOptions(
        missing=options.missing,
        weights=options.weights_by_name,
        offset=options.offset,
        # In a shift-invariant family (Cox), the columns are coded and centred as if there were an intercept.
        intercept=has_intercept or family_class.is_shift_invariant,
        whole_terms=options.whole_terms,
        memory_factor=family_class.get_memory_factor(outcome),
    )
    dataset = source.build_dataset(outcome, dataset_options)
    dataset.response_spec = ResponseSpec.from_response(response, outcome.event_label, arguments)
    check_outcome(family_class, dataset.outcome)
    if options.sampling_weights is not None:
        scaled_weights = read_sampling_weights(options.sampling_weights, options.weights, dataset)
        dataset.outcome.sampling_weights = scaled_weights
    return dataset, family_class, options


class InMemoryData(ModelData):
    """Rows in memory, read from `source`."""

    def __init__(self, source: Source, options: ModelOptions) -> None:
        dataset, family_class, options = read_dataset(source, options)
        self.has_sampling_weights = options.sampling_weights is not None
        options.group_terms(dataset)
        problem = DataProblem(
            dataset,
            standardize=options.standardize,
            keep=options.keep,
            weights=options.weights,
            cov=options.cov,
            scope=source.scope,
            whole_terms=options.whole_terms,
            block_ids=family_class.compute_block_ids(dataset.outcome),
        )
        family = family_class(dataset.outcome, problem.row_weights)
        check_weights(family)
        self._backend = _make_backend(problem, family)

    @property
    def backend(self) -> FamilyBackend:
        return self._backend

    def describe_data(self) -> str:
        dataset = self._backend.original_problem.dataset
        n, p = dataset.X.shape
        return f"{dataset.response_name!r} on {p:,} columns, {n:,} rows"


class CompressedData(ModelData):
    """Compressed rows, for the Gaussian family only. All `options` are validated before `source` is read."""

    def __init__(self, source: CompressedSource, options: ModelOptions) -> None:
        _check_gaussian_family(source, options)
        if options.cov is not None:
            raise ValueError(f"cov cannot go with {source.description}, since it ties each row to all the others.")
        _check_sampling_weight_conflicts(options, weights_are_trials=False)
        check_flag("standardize", options.standardize)
        dataset_options = DatasetOptions(
            missing=options.missing,
            weights=options.weights_by_name,
            offset=options.offset,
            intercept=source.parsed_formula.has_intercept(options.intercept),
            whole_terms=options.whole_terms,
            memory_factor=GAUSSIAN_MEMORY_FACTOR,
        )
        source.set_options(dataset_options)
        self.has_sampling_weights = options.sampling_weights is not None
        self._source = source
        # A Dask series among these would bring its whole frame into a pickle.
        self._options = options._replace(weights=None, sampling_weights=None, offset=None)
        self._base_backend: LinearBackend | None = None
        self._auto_cov_backend: LinearBackend | None = None  # for cov_type="auto" without folds

    @property
    def backend(self) -> LinearBackend:
        if self._base_backend is None:
            self._base_backend = self._make_compressed_backend(self._source.build_dataset())
        return self._base_backend

    def describe_data(self) -> str:
        return f"{self._source.formula!r} on {self._source.description}"

    def check_noise_options(self, options: NoiseOptions) -> None:
        read_groups(options)
        if options.cov_type == "cluster":
            raise ValueError(
                f"cov_type='cluster' cannot go with {self._source.description}, since it needs all the "
                "rows of each cluster at once."
            )
        check_option_conflicts(options, error_structure="")
        self._source.check_fit_options(robust=options.is_sandwich, folds=None)

    def prepare_backend(
        self, options: NoiseOptions, folds: FoldArguments | None, rng: Any
    ) -> tuple[FamilyBackend, Any]:
        is_robust = options.is_sandwich
        fold_request = None
        if folds is not None:
            rng = derive_seed(rng)
            fold_request = FoldOptions(folds=folds.folds, groups=folds.groups, seed=rng)
            self._source.check_fit_options(is_robust, fold_request)
        is_default = options.cov_type == "auto" and options.sigma is None
        is_robust = is_robust or (is_default and self._can_estimate_variances)
        if fold_request is None and not is_robust:
            return self.backend, rng
        is_cacheable = is_default and fold_request is None
        if is_cacheable and self._auto_cov_backend is not None:
            return self._auto_cov_backend, rng

        variances = None
        if is_robust:
            layout = get_compressed_rows(self.backend.original_problem.dataset)
            variances = build_row_variances(layout, self.backend.noise_fit, options.cov_type)
        dataset = self._source.build_dataset(fold_request, variances)
        if self._base_backend is None:
            self._base_backend = self._make_compressed_backend(merge_folds(dataset))
        check_same_data(self._base_backend.original_problem.dataset, dataset)
        with suppress_library_warnings():  # `_base_backend` has emitted the same warnings
            backend = self._make_compressed_backend(dataset)
        if is_cacheable:
            self._auto_cov_backend = backend
        return backend, rng

    def assign_folds(
        self, backend: FamilyBackend, folds: FoldArguments, rng: Any, clusters: IndexArray | None
    ) -> IndexArray:
        # `prepare_backend` has compressed each fold separately.
        return get_compressed_rows(backend.original_problem.dataset).row_folds

    @property
    def _can_estimate_variances(self) -> bool:
        """Whether there are rows to read again, and a full model to give their residuals."""
        has_rows = not isinstance(self.backend.original_problem.dataset.row_store, EmptyRowStore)
        return has_rows and self.backend.noise_fit.is_full_model

    def _make_compressed_backend(self, dataset: Dataset) -> LinearBackend:
        """Return the least-squares backend on the compressed rows of `dataset`."""
        options = self._options
        options.group_terms(dataset)
        dataset.template = self._source.parsed_formula.make_template(dataset.intercept)
        problem = DataProblem(
            dataset, standardize=options.standardize, keep=options.keep, scope={}, whole_terms=options.whole_terms
        )
        problem.notes += self._source.notes
        return LinearBackend(problem, Gaussian(dataset.outcome, problem.row_weights))


def _check_gaussian_family(source: CompressedSource, options: ModelOptions) -> None:
    """Raise ValueError unless `options` and the formula of `source` specify a Gaussian model."""
    parsed_formula = source.parsed_formula
    is_survival = any(value is not None for value in options.survival) or bool(parsed_formula.strata)
    if resolve_family(options.family) is not Gaussian or parsed_formula.response_function or is_survival:
        raise ValueError(
            f"Only the Gaussian family can be fitted to {source.description}. A logistic, Poisson or Cox "
            "model goes back to the rows at every step, so they must be in memory."
        )
    apply_ties(Gaussian, options.ties)


class EstimatesData(ModelData):
    """A fitted model's estimates and covariance. That fit has fixed every option that concerns the rows."""

    has_sampling_weights = False
    has_fixed_df = True

    def __init__(self, source: EstimatesSource, options: ModelOptions) -> None:
        self._backend = _make_estimates_backend(source, source.estimates, options)
        self._wald_backend = self._backend
        if source.estimates.fitted.model_cov is not None:
            with suppress_library_warnings():
                estimates = source.estimates.drop_model_cov()
                self._wald_backend = _make_estimates_backend(source, estimates, options)

    def get_wald_data(self) -> ModelData:
        data = copy(self)
        data._backend = self._wald_backend
        return data

    @property
    def backend(self) -> FamilyBackend:
        return self._backend

    def describe_data(self) -> str:
        return f"{len(self._backend.original_problem.names):,} estimates"

    def check_noise_options(self, options: NoiseOptions) -> None:
        if options.sigma is not None or options.is_sandwich or options.cov_kwds is not None:
            option_name = "cov_type" if options.sigma is None else "sigma"
            raise ValueError(
                f"{option_name} cannot go with estimates, whose covariance is used as it is. Choose it "
                "when you fit the model that gives them."
            )
        if options.use_t and self._backend.make_noise(options).df is None:
            raise ValueError(
                "use_t needs degrees of freedom, which these estimates lack. Fit the model with t "
                "tests, or pass df= to from_estimates."
            )

    def prepare_backend(
        self, options: NoiseOptions, folds: FoldArguments | None, rng: Any
    ) -> tuple[FamilyBackend, Any]:
        if folds is not None:
            raise ValueError(NO_FOLDS_MESSAGE.format("fitted models"))
        return self._backend, rng


def _make_estimates_backend(source: EstimatesSource, estimates: Estimates, options: ModelOptions) -> EstimatesBackend:
    """Return the backend on pseudo-rows that reproduce `estimates`, with the columns and terms of `source`."""
    dataset = build_estimates_dataset(estimates.fitted, source.coding, source.refit_hint)
    options.group_terms(dataset)
    return EstimatesBackend(
        estimates, dataset, standardize=options.standardize, keep=options.keep, whole_terms=options.whole_terms
    )
