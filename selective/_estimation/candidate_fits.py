"""The regressions behind the candidates of `SelectiveWinner`, and the joint covariance of their coefficients.

Each candidate is one coefficient, of a *target* column, in a regression on some rows. Its *scores* are its influence
function on the independent *units*, which are rows or clusters, with the small-sample correction of its covariance
type. The products of two candidates' scores give their correlation, even if they come from different regressions. Each
standard error follows ``cov_type``, as in the other models.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from selective._covariance.noise_model import SphericalNoise
from selective._covariance.sandwich import MAX_ASSUMED_CLUSTER_FRACTION, SandwichNoise, compute_sandwich_root
from selective._data.arguments import read_group_codes, read_weights_or_cov
from selective._data.dataset import Dataset
from selective._design.estimate import Estimate, LeastSquaresEstimate
from selective._design.problem import DependentKeepError, Problem
from selective._design.rows import ModelArrays
from selective._estimation.covariance import (
    NoiseOptions,
    adjust_for_sampling_weights,
    make_submodel_residual_fit,
    read_groups,
)
from selective._estimation.likelihood import compute_estimate
from selective._families.family import Family, LikelihoodFamily, is_integer_valued
from selective._families.likelihood import Likelihood
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray, compute_row_norms
from selective._linalg.qr import ActiveSetQR
from selective._parametric.winner import JointEstimates

# With fewer residual degrees of freedom, a robust variance is mostly noise.
_MIN_RESIDUAL_DF = 3


class NotEstimableError(ValueError):
    """A regression has no usable estimate. The message completes "it cannot be estimated, since"."""


class CandidateFit(NamedTuple):
    """The estimate of one candidate."""

    value: float
    error: float
    df: float  # inf for a normal test
    scores: FloatArray  # (unit_count,), scaled so that the product of two candidates' is their correlation
    is_firth: bool = False  # whether a covariate separated the outcomes


class Units(NamedTuple):
    """The independent units, numbered in common across all samples."""

    indices: list[IndexArray]  # for each sample, each row's unit
    total_count: int


class RegressionSample:
    """The rows of `dataset`, with the family `family_class` and the user's `weights`, ready for regressions."""

    def __init__(self, dataset: Dataset, family_class: type[Family], weights: Any) -> None:
        self.dataset = dataset
        self._weights = read_weights_or_cov(weights, None, dataset.rows)
        whitening = dataset.layout.build_whitening(dataset.outcome, self._weights)
        self.family = family_class(dataset.outcome, whitening.get_row_weights(len(dataset.y)))

    @cached_property
    def row_counts(self) -> FloatArray:
        """The observations and the events of each row, of shape (2, row_count). Without events, those are NaN."""
        events = self.family.row_event_counts
        return np.array(
            [self.family.row_multiplicities, np.full(len(self.dataset.y), np.nan) if events is None else events]
        )

    def count_rows(self, rows: BoolArray) -> FloatArray:
        """Return the observations and the events in the mask `rows`."""
        return self.row_counts @ rows

    def describe_degeneracy(self, rows: BoolArray) -> str:
        """Return what the mask `rows` lacks for a finite mean on the link's scale; empty if nothing."""
        count, events = self.count_rows(rows)
        if count == 0:
            return "no rows"
        if events == 0:
            return "no events"
        return "only events" if self.family.weights_are_trials and (self.dataset.y[rows] == 1).all() else ""

    def resolve_cov_type(self, options: NoiseOptions) -> str:
        """Return the covariance type that `options` mean for this family and its weights."""
        family = self.family
        if family.outcome.sampling_weights is not None:
            options = adjust_for_sampling_weights(options)
        if isinstance(family, LikelihoodFamily):
            options = options.resolve_auto(
                family.default_cov_type if is_integer_valued(family.frequency_weights) else "HC3"
            )
        return str(options.cov_type)

    def build_problem(
        self, targets: FloatArray, covariates: FloatArray, rows: IndexArray | None = None, has_intercept: bool = True
    ) -> Problem:
        """Return the regression on `targets`, of shape (row_count, k), and on `covariates`, as keep columns.

        It uses the indices `rows`, or all rows. A covariate that the others span there is left out.
        """
        selection = slice(None) if rows is None else rows
        X = np.hstack([targets[selection], covariates[selection]]) if covariates.size else targets[selection]
        arrays = ModelArrays(
            outcome=self.dataset.outcome.take_rows(rows),
            X=X,
            names=[str(column) for column in range(X.shape[1])],
            intercept=has_intercept,
            constant_columns={},
            precision=float(np.max(self.dataset.precision)),
        )
        weights = None if self._weights is None else self._weights[selection]
        block_ids = self.family.compute_block_ids(arrays.outcome)
        keep = list(range(targets.shape[1], X.shape[1]))
        while True:
            try:
                # `whole_terms` retains a target that duplicates another column, so that the caller detects it.
                return Problem(arrays, True, keep, weights, whole_terms=True, block_ids=block_ids)
            except DependentKeepError as error:
                keep.remove(error.column)
            except ValueError as error:
                raise NotEstimableError("it has too few rows, or its response does not vary") from error

    def fit_targets(
        self,
        problem: Problem,
        target_count: int,
        cov_type: str,
        units: IndexArray,
        unit_count: int,
        *,
        is_alone: bool = False,
    ) -> list[CandidateFit | NotEstimableError]:
        """Estimate the first `target_count` columns of `problem`, or give for each the reason that this fails.

        `units` has each row's unit among `unit_count`. `is_alone` means that there is no other regression, so that
        the model-based correlations suffice for ``cov_type="nonrobust"``.
        """
        design = problem.within_design
        targets = list(range(target_count))
        eligible = [column for column in targets if design.is_eligible[column]]
        if len(ActiveSetQR.from_columns(design.X, eligible, design.tolerances).active) < target_count:
            raise NotEstimableError("it is collinear with the covariates or strata")
        own_units, clusters = np.unique(units, return_inverse=True) if cov_type == "cluster" else (units, None)
        if clusters is not None and len(own_units) < 2:
            raise NotEstimableError("it has only one cluster")
        is_model_based = is_alone and cov_type == "nonrobust"
        root_type = "auto" if cov_type == "nonrobust" and not is_alone else cov_type
        estimate, df, is_firth = self._fit_estimate(problem, targets, root_type, clusters)

        root, model_root = estimate.refit_cov_root, estimate.refit_model_cov_root
        assert root is not None
        norms = compute_row_norms(root)
        errors = norms
        if model_root is not None:
            errors = np.maximum(compute_row_norms(model_root), norms if cov_type == "auto" else 0.0)
        if clusters is not None:
            df = len(own_units) - 1
        elif cov_type not in ("auto", "nonrobust"):
            df = np.inf

        fits: list[CandidateFit | NotEstimableError] = []
        for target in targets:
            # Any further entries of a robust root are directions of leverage 1, which have the model's variance.
            scores = root[target] / max(norms[target], np.finfo(float).tiny)
            if not is_model_based:
                unit_scores = scores[: len(own_units)]
                scores = np.zeros(unit_count)
                scores[own_units] = unit_scores
            if estimate.is_divergent[target]:
                fits.append(NotEstimableError("it separates the outcomes, so its estimate is infinite"))
            elif model_root is None and scores @ scores < 1 - MAX_ASSUMED_CLUSTER_FRACTION:
                fits.append(NotEstimableError("its robust variance rests on a single row or cluster"))
            else:
                fits.append(CandidateFit(estimate.values[target], errors[target], df, scores, is_firth))
        return fits

    def _fit_estimate(
        self, problem: Problem, targets: list[int], cov_type: str, clusters: IndexArray | None
    ) -> tuple[Estimate, float, bool]:
        """Return the estimate of `targets` with its covariance roots, its residual df, and whether it is Firth's.

        Under ``cov_type="auto"`` it has both the HC3 and the model-based root.
        """
        if isinstance(self.family, LikelihoodFamily):
            likelihood = Likelihood(problem, type(self.family)(problem.dataset.outcome, problem.row_weights))
            solution = likelihood.fit_model(likelihood.build_span(targets), likelihood.null_eta)
            noise = SphericalNoise(sigma=1.0, cov_type=cov_type, clusters=clusters)
            estimate = compute_estimate(likelihood, targets, solution, noise)
            first = int(problem.has_intercept and not self.family.is_shift_invariant)
            return estimate.slice_values(slice(first, first + len(targets))), np.inf, solution.is_firth

        least_squares = LeastSquaresEstimate(problem, targets)
        fit = make_submodel_residual_fit(problem.design, targets, least_squares.residuals)
        if fit.df_resid < _MIN_RESIDUAL_DF or fit.sigma == 0:
            raise NotEstimableError(f"it leaves under {_MIN_RESIDUAL_DF} degrees of freedom, or no residual variance")
        estimate = Estimate(least_squares.values[: len(targets)], least_squares.contrasts[: len(targets)])
        estimate.refit_cov_root = fit.sigma * estimate.contrasts
        if cov_type == "auto":
            estimate.refit_model_cov_root = estimate.refit_cov_root
        if cov_type != "nonrobust":
            sandwich = SandwichNoise(sigma=fit.sigma, root=compute_sandwich_root(fit, cov_type, clusters))
            estimate.refit_cov_root = sandwich.compute_cov_root(estimate)
        return estimate, fit.df_resid, False


def assign_units(samples: Sequence[RegressionSample], options: NoiseOptions) -> Units:
    """Return the units of `samples`, which are rows of one table: those rows, or the clusters that `options` name."""
    groups = read_groups(options)
    dataset = samples[0].dataset
    if len(samples) == 1:
        positions = [np.arange(len(dataset.y))]
    else:
        used_rows = [sample.dataset.rows.used_indices for sample in samples]
        all_rows = np.unique(np.concatenate(used_rows))
        positions = [all_rows.searchsorted(rows) for rows in used_rows]
        dataset = replace(dataset, rows=replace(dataset.rows, subset_indices=all_rows, is_complete=None, is_used=None))
    if options.cov_type != "cluster":
        return Units(positions, max(int(each.max()) for each in positions) + 1)
    codes = read_group_codes("groups", groups, dataset)
    return Units([codes[each] for each in positions], int(codes.max()) + 1)


def join_fits(fits: Sequence[CandidateFit]) -> JointEstimates:
    """Return the estimates of `fits`, with the correlations that their scores give."""
    scores = np.array([fit.scores for fit in fits])
    correlations = scores @ scores.T
    np.fill_diagonal(correlations, 1.0)
    values, errors, df = np.array([fit[:3] for fit in fits]).T
    return JointEstimates(values, errors, None if np.isinf(df).all() else df, correlations)
