"""Univariable regressions and observation counts for a report. They do not depend on the selection.

Each term is fitted alone, with the intercept and any fixed effects, and gets ordinary Wald intervals and tests. With
imputations it is fitted to each frame, and the fits are pooled by Rubin's rules.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from selective._covariance.noise_model import NoiseModel
from selective._data.estimates import Estimates, pool_fits
from selective._data.problem import DataProblem
from selective._design.estimate import Estimate, LeastSquaresEstimate, compute_dominating_root
from selective._design.rows import TermColumns
from selective._distributions.chi import NormDistribution
from selective._estimation.backends import FamilyBackend
from selective._estimation.context import FitContext
from selective._estimation.covariance import make_submodel_residual_fit, refit_noise_model
from selective._estimation.imputation import make_fitted_model, split_covariances
from selective._estimation.likelihood import LikelihoodBackend, compute_estimate
from selective._estimation.subjects import find_subjects
from selective._families.likelihood import Likelihood
from selective._linalg.arrays import FloatArray
from selective._linalg.qr import ActiveSetQR
from selective._warnings import suppress_library_warnings

# A kept factor with this many levels is a set of fixed effects.
_MIN_FIXED_EFFECT_LEVELS = 10


def find_fixed_effects(context: FitContext) -> list[TermColumns]:
    """Return the categorical terms in ``keep`` that are fixed effects, for which univariable regressions adjust.

    These have many levels, or index a panel together with such a term: each pair of levels has at most one row.
    """
    problem = context.backend.original_problem
    coding = problem.dataset.coding
    if coding is None:
        return []
    keep = set(problem.keep)
    kept_factors = [
        term
        for term in problem.dataset.terms
        if keep.issuperset(term.columns)
        and all(part.level is not None for part in coding.get_column_parts(term.columns[0]))
    ]
    large_factors = [term for term in kept_factors if len(term.columns) + 1 >= _MIN_FIXED_EFFECT_LEVELS]
    row_sources = context.backend.list_row_sources(context.noise)
    if not large_factors or not row_sources:
        return []
    X = row_sources[0][0].original_problem.dataset.X

    def has_unique_cells(first: TermColumns, second: TermColumns) -> bool:
        return bool((X[:, first.columns].T @ X[:, second.columns]).max().round() <= 1)

    return [
        term
        for term in kept_factors
        if term in large_factors or any(has_unique_cells(term, other) for other in large_factors)
    ]


class _TermFit(NamedTuple):
    """The regression on one term, in one frame."""

    columns: list[int]  # those that have slopes
    slopes: Estimate
    noise: NoiseModel


class UnivariableFit(NamedTuple):
    """The Wald intervals and tests of one term."""

    by_column: dict[int, FloatArray]  # (4,): the estimate, the lower and upper confidence limits, and the p-value
    pvalue: float  # of the joint test of all its columns
    is_separated: bool  # whether the estimates are Firth's, since maximum likelihood's diverge


class UnivariableRegressions:
    """Regressions on one term and `fixed_effects`, with the rows, weights and covariance type of `context`."""

    def __init__(self, context: FitContext, fixed_effects: list[TermColumns]) -> None:
        self._controls = {column for term in fixed_effects for column in term.columns}
        self._row_sources = context.backend.list_row_sources(context.noise)
        self._fitters = [_make_term_fitter(*row_source, self._controls) for row_source in self._row_sources]

    @staticmethod
    def can_fit(context: FitContext) -> bool:
        """Return whether `context` has rows and an intercept, and its covariance type can be computed for one term."""
        row_sources = context.backend.list_row_sources(context.noise)
        if not row_sources or not row_sources[0][0].original_problem.has_intercept:
            return False
        # Compressed rows have no robust standard errors but those of the fit itself.
        return row_sources[0][0].original_problem.dataset.row_store is None or not context.noise.is_sandwich

    def fit_term(self, columns: list[int], alpha: float) -> UnivariableFit:
        """Fit the `columns` of one term, with intervals at the confidence level ``1 - alpha``.

        The result is empty unless the same columns are estimable in every frame.
        """
        fits = [fit for fitter in self._fitters if (fit := fitter(columns)) is not None]
        if len(fits) < len(self._fitters) or any(fit.columns != fits[0].columns for fit in fits):
            return UnivariableFit(by_column={}, pvalue=np.nan, is_separated=False)
        return self._compute_wald_results(fits, alpha)

    def _compute_wald_results(self, fits: list[_TermFit], alpha: float) -> UnivariableFit:
        """Pool `fits`, one for each frame, and return the Wald tests and the ``1 - alpha`` confidence intervals."""
        fitted_models = [
            make_fitted_model(backend, *fit, len(self._controls))
            for (backend, _), fit in zip(self._row_sources, fits, strict=True)
        ]
        if len(fitted_models) > 1:
            fitted_models = [
                split_covariances(fitted_model, fit.slopes, fit.noise)
                for fitted_model, fit in zip(fitted_models, fits, strict=True)
            ]
        with suppress_library_warnings():
            estimates = pool_fits(fitted_models) if len(fitted_models) > 1 else Estimates.from_fitted(fitted_models[0])
        values = estimates.fitted.params
        cov = estimates.fitted.cov
        if estimates.fitted.hc3_cov is not None:
            cov = _compute_larger_cov(cov, estimates.fitted.hc3_cov)
        df = estimates.df_method.compute_df(np.eye(len(values)))
        lacks_variance = np.any([fit.noise.has_unidentified_variance(fit.slopes) for fit in fits], axis=0)
        standard_errors = np.where(lacks_variance, np.nan, np.sqrt(cov.diagonal()))
        z = np.abs(values / standard_errors)
        if df is None:
            half_widths, pvalues = -ndtri(alpha / 2) * standard_errors, 2 * ndtr(-z)
        else:
            half_widths, pvalues = -stdtrit(df, alpha / 2) * standard_errors, 2 * stdtr(df, -z)
        table = np.column_stack([values, values - half_widths, values + half_widths, pvalues])
        for fit in fits:
            # A diverging estimate has no confidence limit on the side to which it diverges.
            divergence_signs = fit.slopes.limit_signs
            table[fit.slopes.is_divergent & (divergence_signs <= 0), 1] = -np.inf
            table[fit.slopes.is_divergent & (divergence_signs >= 0), 2] = np.inf
            is_open_at_zero = (table[:, 1] <= 0) & (table[:, 2] >= 0) & (table[:, 3] < alpha)
            table[fit.slopes.is_divergent & is_open_at_zero, 3] = 1.0

        pvalue = np.nan
        cluster_count = fits[0].noise.cluster_count if len(fits) == 1 else None
        if not lacks_variance.any() and len(values) < (fits[0].noise.cluster_count or np.inf):
            distribution = NormDistribution(len(values), None if df is None else df.min(), cluster_count)
            z_scores = values / standard_errors
            correlations = cov / np.outer(standard_errors, standard_errors)
            pvalue = distribution.compute_naive_pvalue(float(z_scores @ np.linalg.solve(correlations, z_scores)) ** 0.5)
        return UnivariableFit(
            by_column=dict(zip(fits[0].columns, table, strict=True)),
            pvalue=pvalue,
            is_separated=any(fit.slopes.is_divergent.any() for fit in fits),
        )


def _compute_larger_cov(first_cov: FloatArray, second_cov: FloatArray) -> FloatArray:
    """Return a covariance with the larger of each variance of `first_cov` and `second_cov`.

    Its correlations are those of a matrix that dominates both, as joint tests use.
    """
    root = compute_dominating_root(np.linalg.cholesky(first_cov), np.linalg.cholesky(second_cov))
    standard_errors = np.sqrt(np.maximum(first_cov.diagonal(), second_cov.diagonal()))
    root *= (standard_errors / np.linalg.norm(root, axis=1))[:, None]
    return np.asarray(root @ root.T)


def _make_term_fitter(
    backend: FamilyBackend, noise: NoiseModel, controls: set[int]
) -> Callable[[list[int]], _TermFit | None]:
    """Return a function that fits a term's columns on `backend`, with `controls` as the only keep columns."""
    if isinstance(backend, LikelihoodBackend):
        return partial(_fit_term_by_likelihood, backend.likelihood.clear_keep(controls), noise)
    return partial(_fit_term_by_least_squares, backend.original_problem.clear_keep(controls), noise)


def _fit_term_by_least_squares(problem: DataProblem, noise: NoiseModel, columns: list[int]) -> _TermFit | None:
    """Fit `columns` of `problem`, and re-estimate `noise`. Return None if none is estimable or the fit is perfect."""
    design = problem.design
    independent_columns = ActiveSetQR.from_columns(design.X, columns, design.tolerances).active
    if not independent_columns:
        return None
    least_squares = LeastSquaresEstimate(problem, independent_columns)
    noise_fit = make_submodel_residual_fit(design, independent_columns, least_squares.residuals)
    if noise_fit.sigma == 0:
        return None
    slopes = least_squares.slice_values(slice(len(independent_columns)))
    # A given sigma is the full model's, so it does not apply to the residuals of one term.
    df = noise.df if noise.is_sandwich else noise_fit.df_resid
    base_noise = replace(noise, is_sigma_known=False, df=df)
    if noise.is_robust and problem.dataset.row_store is not None:
        # Compressed rows have only the full model's HC3 covariance.
        return _TermFit(independent_columns, slopes, replace(base_noise, sigma=noise_fit.sigma))
    return _TermFit(independent_columns, slopes, refit_noise_model(base_noise, noise_fit))


def _fit_term_by_likelihood(likelihood: Likelihood, noise: NoiseModel, columns: list[int]) -> _TermFit | None:
    """Fit `columns` by `likelihood`, with the covariance type of `noise`. Return None if none is estimable."""
    span = likelihood.build_span(columns)
    if not span.active:
        return None
    estimate = compute_estimate(likelihood, span.active, likelihood.fit_model(span, likelihood.null_eta), noise)
    stop = len(estimate.values) - len(likelihood.problem.keep)
    return _TermFit(span.active, estimate.slice_values(slice(stop - len(span.active), stop)), noise)


class ObservationCounts(NamedTuple):
    """The numbers of observations and of events; NaN if unknown."""

    n: float = np.nan
    events: float = np.nan


def count_observations(
    context: FitContext, dummy_columns: list[int] | None = None, is_present: bool = True
) -> ObservationCounts:
    """Count the observations of `context`, or its subjects if it has start-stop rows, and their events.

    With `dummy_columns`, only the rows where one of them is nonzero count, or where none is if `is_present` is False.
    Frequency weights and trials count, and other weights do not. With imputations, the counts are means over frames.
    """
    backends = [backend for backend, _ in context.backend.list_row_sources(context.noise)]
    if not backends or backends[0].original_problem.dataset.row_store is not None:
        events = context.family.event_count
        if dummy_columns is not None:
            return ObservationCounts()
        return ObservationCounts(context.problem.dataset.nobs or np.nan, np.nan if events is None else events)
    subjects = find_subjects(context)
    counts_by_source = []
    for backend in backends:
        X = backend.original_problem.dataset.X
        rows = slice(None) if dummy_columns is None else X[:, dummy_columns].any(axis=1) == is_present
        events_by_row = backend.family.row_event_counts
        events = np.nan if events_by_row is None else events_by_row[rows].sum()
        count = backend.family.row_multiplicities[rows].sum() if subjects is None else subjects.count_in_rows(rows)
        counts_by_source.append([count, events])
    return ObservationCounts(*np.mean(counts_by_source, axis=0).tolist())
