"""The state that one call to a model's ``fit`` methods prepares before it selects.

A `FitContext` holds everything that has an entry for each row:

- The *backend*, which fits submodels for the family and supplies the least-squares problem of the tests. For a
  likelihood that is the *working problem*: the iteratively reweighted least-squares approximation at a sparse fit.
- The *noise model*, which is the covariance of that problem's errors.
- The response that selection uses. With ``randomize`` it has Gaussian noise added, drawn with that covariance.
- Any cross-validation folds.

A dataset with a `row_store` has *compressed rows*: a few pseudo-rows with the cross-products of the observations.
"""

from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from selective._checks import check_number
from selective._covariance.noise_model import NoiseModel
from selective._covariance.randomization import SelectionData, randomize_response
from selective._covariance.sandwich import MaxVarianceNoise
from selective._data.arguments import read_group_codes
from selective._data.problem import DataProblem
from selective._estimation.backends import FamilyBackend
from selective._estimation.covariance import NoiseOptions, supports_known_sigma_tests
from selective._estimation.model_data import FoldArguments, ModelData, ResampledCounts, resample_backend
from selective._families.family import Family
from selective._linalg.arrays import IndexArray
from selective._warnings import warn

# The fraction of the information that ``randomize=True`` withholds from the selection.
_DEFAULT_HOLDOUT_FRACTION = 0.25
# The significance level of the test for unequal variances on compressed rows, as for rows in memory.
_HETEROSKEDASTICITY_TEST_LEVEL = 0.01


class FitContext(NamedTuple):
    """The inputs of one selection, which all results of that call share."""

    model: Any  # the public model object, only for the results' `model` attribute
    backend: FamilyBackend
    noise_options: NoiseOptions  # without the cluster labels, which are in `noise`
    noise: NoiseModel
    selection_data: SelectionData  # the response that selection uses, with any randomization
    fold_of_row: IndexArray | None = None  # (row_count,): each row's cross-validation fold, numbered from 0
    fold_seed: int | None = None  # the seed of random folds, if it was an integer
    groups: IndexArray | None = None  # (row_count,): the codes of fit_cv's `groups`, numbered from 0
    has_homoskedastic_noise: bool = False  # whether `noise` has one variance, overriding `noise_options`

    @property
    def problem(self) -> DataProblem:
        """The least-squares problem of the tests; for a likelihood, a working problem."""
        return self.backend.working_problem

    @property
    def family(self) -> Family:
        """The family of the response."""
        return self.backend.family

    def with_requested_covariance(self) -> FitContext:
        """Return the context with the covariance of `noise_options`, if a path's tests assumed equal variances."""
        if not self.has_homoskedastic_noise:
            return self
        return self._replace(noise=self.backend.make_noise(self.noise_options), has_homoskedastic_noise=False)

    def resample_rows(self, rows: IndexArray, resampled_counts: ResampledCounts | None = None) -> FitContext:
        """Return the context of the same call on the row indices `rows`, which may repeat.

        Each row keeps its cluster and its fold. `resampled_counts` replaces the rows' frequencies and mean outcomes.
        """
        clusters = self.noise.clusters
        options = self.noise_options
        if clusters is not None:
            options = options._replace(cov_kwds={"groups": clusters[rows]})
        backend = resample_backend(self.backend, rows, resampled_counts)
        randomize = self.selection_data.holdout_fraction or False
        context = _make_context(self.model, backend, options, randomize, self.selection_data.rng)
        if self.fold_of_row is None:
            return context
        _, fold_of_row = np.unique(self.fold_of_row[rows], return_inverse=True)
        return context._replace(fold_of_row=fold_of_row, fold_seed=self.fold_seed)


def prepare_context(
    model: Any,
    data: ModelData,
    options: NoiseOptions,
    randomize: Any,
    rng: Any,
    folds: FoldArguments | None = None,
    *,
    is_path: bool = False,
) -> FitContext:
    """Build the context of a fit of `model` to `data`.

    `options`, `randomize`, `rng` and `folds` are the user's arguments; `folds` is None without cross-validation. With
    `is_path`, the tests assume one known error variance where the data allow it, as in Tibshirani, Taylor, Lockhart
    and Tibshirani (2016).
    """
    backend, rng = data.prepare_backend(options, folds, rng)
    context = _make_context(model, backend, options, randomize, rng, is_path)
    if folds is None:
        return context
    if context.problem.error_structure == "correlated":
        raise ValueError(
            "fit_cv cannot be used with cov: held-out rows would be correlated with the training "
            "rows. Use weights for unequal variances, or aic_stop to choose a model."
        )
    rng = context.selection_data.rng
    has_seeded_folds = isinstance(folds.folds, Integral) and isinstance(rng, Integral)
    dataset = backend.original_problem.dataset
    has_groups = folds.groups is not None and dataset.row_store is None
    return context._replace(
        fold_of_row=data.assign_folds(backend, folds, rng, context.noise.clusters),
        fold_seed=int(rng) if has_seeded_folds else None,
        groups=read_group_codes("groups", folds.groups, dataset) if has_groups else None,
    )


def _make_context(
    model: Any, backend: FamilyBackend, options: NoiseOptions, randomize: Any, rng: Any, is_path: bool = False
) -> FitContext:
    """Build a context without folds from `backend`, and emit the error model's warnings. See `prepare_context`."""
    holdout_fraction = _parse_holdout_fraction(randomize)
    homoskedastic_noise = _find_homoskedastic_noise(backend, options) if is_path and not holdout_fraction else None
    noise = homoskedastic_noise or backend.make_noise(options)
    if holdout_fraction:
        # The default covariance is a maximum for each estimate, but the added noise needs one covariance matrix.
        noise = noise.resolve_for_randomization(backend.working_problem)
    for message, category in noise.cautions:
        warn(message, category)
    return FitContext(
        model=model,
        backend=backend,
        noise_options=options._replace(cov_kwds=None),
        noise=noise,
        selection_data=randomize_response(backend.working_problem, noise, holdout_fraction, rng),
        has_homoskedastic_noise=homoskedastic_noise is not None,
    )


def _find_homoskedastic_noise(backend: FamilyBackend, options: NoiseOptions) -> NoiseModel | None:
    """Return an error model with one variance for all rows, or None if the data or `options` rule it out."""
    if options.is_sandwich or not backend.family.is_linear:
        return None
    noise = backend.make_noise(options._replace(cov_type="nonrobust"))
    if not supports_known_sigma_tests(noise):
        return None
    if backend.original_problem.dataset.row_store is not None:
        # Compressed rows have no residuals to diagnose, but they have HC3's covariance.
        default_noise = backend.make_noise(options)
        problem, level = backend.working_problem, _HETEROSKEDASTICITY_TEST_LEVEL
        if isinstance(default_noise, MaxVarianceNoise) and default_noise.has_excess_variance(problem, level):
            return None
    return noise if options.use_t else replace(noise, df=None)


def _parse_holdout_fraction(randomize: Any) -> float:
    """Return the fraction of the information that `randomize` withholds from the selection; 0 for none."""
    if isinstance(randomize, bool | np.bool_):
        return _DEFAULT_HOLDOUT_FRACTION if randomize else 0.0
    requirement = "True, False, or the share to hold back from selection, strictly between 0 and 1"
    fraction = check_number("randomize", randomize, requirement)
    if not 0 < fraction < 1:
        raise ValueError(f"randomize must be {requirement}; got {randomize!r}.")
    return fraction
