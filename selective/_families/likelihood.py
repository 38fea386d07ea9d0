"""A family's likelihood on the columns of a problem: model fits, least-squares approximations, and the pilot fit.

A fit is represented by its linear predictor `eta`, of shape (n,), without the offset.

**The working problem** at a fit is the least-squares problem whose residual sum of squares is the second-order
expansion of -2 times the log-likelihood there. If M'M is the information with respect to eta, and u the score, its
columns are ``M X`` and its response is ``M eta + M^-T u``. Its errors have variance 1, and its solution is one step of
Newton's method (McCullagh and Nelder 1989, section 2.5). So the selection procedures, selection events and truncated
distributions of least squares apply to it.

**The pilot** is a sparse fit that estimates the true means, and so supplies the variances. It is forward selection by
Rao's score statistic, while the largest z-score exceeds ``sqrt(2 log m)``, about the maximum of m candidates under pure
noise. Unlike the full model's fit it exists for any p, and its variances are less noisy. A candidate is a group of
columns that enter together. If each is a whole term with its margins, the pilot does not depend on the factors' coding.
"""

import copy
from collections.abc import Container, Sequence
from functools import cached_property
from typing import Final, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from selective._design.design import Design, PenaltyScaling
from selective._design.problem import Problem
from selective._families.basis import Basis, ColumnBasis, DenseBasis, build_sparse_basis
from selective._families.family import DiagonalInformation, LikelihoodFamily
from selective._families.glm import GLMFamily
from selective._families.newton import ETA_TOLERANCE, LikelihoodFit, Objective, fit_with_firth_fallback, maximize_firth
from selective._linalg.arrays import FloatArray, IndexArray, compute_row_norms
from selective._linalg.qr import ActiveSetQR, invert_lower_triangular

# For selection, each row's scale factor in M is at least this fraction of their root mean square.
_MIN_SCALE_RATIO = 1e-4
# Columns with a larger condition number are orthogonalized before fitting.
_MAX_CONDITION_NUMBER = 1e3
# A unit column within this distance of a span is treated as exactly dependent.
_EXACT_SPAN_TOLERANCE = 1e-12

# Scoring all candidates is expensive, so the pilot rescores only this many of the best until none is significant.
_SHORTLIST_SIZE = 48
# Tolerance in eta for the pilot's intermediate fits, which need not be accurate.
_INTERMEDIATE_ETA_TOLERANCE = 0.05
# A column cannot enter if less than this fraction of its information remains after adjusting for the model.
_RESIDUAL_INFORMATION_RTOL = 1e-10


class Likelihood[P: Problem = Problem]:
    """The log-likelihood of `family` for any submodel of the columns of `problem`.

    Every model contains the fixed columns: the intercept, if there is one, and those of ``keep``. An argument `span`
    is the QR factorization of a model's other columns, from `build_span`.
    """

    def __init__(self, problem: P, family: LikelihoodFamily) -> None:
        self.problem: Final = problem
        self.family = family
        self.objective = Objective(family)
        # The columns, as rows. A copy, since fits come later and the user's array may change.
        self._raw_columns = problem.dataset.X.T.copy(order="K")
        # `problem` is whitened by the square roots of the prior weights, not by M, so that whitening is undone.
        self.fixed_basis = problem.whitening.apply_inverse(problem.within_design.fixed_basis)

    def clear_keep(self, retained: Container[int] = ()) -> Likelihood[P]:
        """Return the likelihood in which the keep columns not in `retained` are ordinary ones."""
        problem = self.problem.clear_keep(retained)
        if problem is self.problem:
            return self
        likelihood = Likelihood(problem, self.family)
        likelihood._raw_columns = self._raw_columns
        return likelihood

    def add_keep_columns(self, columns: FloatArray) -> Likelihood[P]:
        """Return the likelihood with `columns`, of shape (count, n), as further keep columns.

        They are numbered after all others. The result can fit given models, but cannot be used for selection.
        """
        problem = self.problem.add_keep_columns(self.problem.whitening.apply(columns))
        problem.within_design = problem.project_within_blocks(problem.design)
        extended = Likelihood(problem, self.family)
        extended._raw_columns = np.vstack([self._raw_columns, columns])
        return extended

    def with_tilt(self, tilt: FloatArray) -> Likelihood[P]:
        """Return the log-likelihood plus ``tilt @ eta``. `tilt` must be orthogonal to the fixed columns."""
        tilted = copy.copy(self)
        tilted.objective = Objective(self.family, tilt)
        # Such a tilt does not change the null fit.
        tilted.null_eta = self.null_eta
        return tilted

    @cached_property
    def null_eta(self) -> FloatArray:
        """The fit of the fixed columns alone."""
        return self.fit_model(self.build_span([]), self._constant_eta).eta

    def compute_unit_columns(self) -> FloatArray:
        """Return the design's normalized columns with the weights' whitening undone, in shape (p, n)."""
        return np.ascontiguousarray(self.problem.whitening.apply_inverse(self.problem.design.X.T))

    def build_span(self, columns: list[int]) -> ActiveSetQR:
        """Return the QR factorization of `columns`, omitting any that are linearly dependent on the others."""
        design = self.problem.within_design
        return ActiveSetQR.from_columns(design.X, columns, design.tolerances)

    def build_basis_rows(self, span: ActiveSetQR) -> FloatArray:
        """Return a well-conditioned basis of the fixed columns and `span`, in shape (coefficient_count, n)."""
        return np.vstack([self.fixed_basis, self.problem.whitening.apply_inverse(span.basis)])

    def choose_basis(self, span: ActiveSetQR) -> Basis:
        """Return a sparse basis of the model `span` if that is faster and well conditioned, and else a dense one."""
        sparse_basis = self.build_sparse_basis(span.active)
        if sparse_basis is not None and not self._count_ill_conditioned_directions(sparse_basis.basis):
            return sparse_basis.basis
        return DenseBasis(self.build_basis_rows(span))

    def build_full_basis(self) -> ColumnBasis | None:
        """Return all eligible columns as a basis; None if they are too many, or nearly but not exactly dependent."""
        design = self.problem.within_design
        eligible_columns = np.flatnonzero(design.is_eligible)
        if not 0 < len(eligible_columns) < design.dimension:
            return None
        full_basis = self.build_sparse_basis(eligible_columns.tolist())
        if full_basis is None:
            rows = np.vstack([self.problem.whitening.apply_inverse(design.X.T[eligible_columns]), self.fixed_basis])
            full_basis = ColumnBasis(DenseBasis(rows), eligible_columns)
        rank_deficiency = self._count_ill_conditioned_directions(full_basis.basis)
        if rank_deficiency == 0:
            return full_basis
        # A dependence that holds only up to the data's rounding does not count: a fit would use the remainder.
        tolerances = np.full(len(design.is_eligible), _EXACT_SPAN_TOLERANCE)
        span = ActiveSetQR.from_columns(design.X, eligible_columns.tolist(), tolerances)
        return full_basis if rank_deficiency == len(eligible_columns) - len(span.active) else None

    def build_sparse_basis(self, columns: list[int]) -> ColumnBasis | None:
        """Return a sparse basis of the eligible `columns` and the fixed ones; None unless it is faster to fit."""
        if not isinstance(self.family, GLMFamily):
            return None
        return build_sparse_basis(self.problem, self._raw_columns, self.fixed_basis, columns)

    def fit_model(self, span: ActiveSetQR, initial_eta: FloatArray, tolerance: float = ETA_TOLERANCE) -> LikelihoodFit:
        """Fit the model `span` by maximum likelihood, or by Firth's method under separation.

        `initial_eta` must be a linear predictor of that model. `tolerance` bounds the last Newton step in eta.
        """
        basis = self.choose_basis(span)
        return fit_with_firth_fallback(self.objective, basis, initial_eta, self._constant_eta, tolerance)

    def fit_firth(self, span: ActiveSetQR, initial_eta: FloatArray) -> LikelihoodFit:
        """Fit the model `span` by Firth's method. A maximum-likelihood fit from `initial_eta` detects separation."""
        fit = self.fit_model(span, initial_eta)
        if fit.recession is not None:
            return fit
        eta = maximize_firth(self.objective, self.choose_basis(span), self._constant_eta)
        return LikelihoodFit(eta, is_firth=True)

    def compute_centered_eta(self, columns: list[int], slopes: FloatArray) -> FloatArray:
        """Return the combination of `columns` with coefficients `slopes`, centered at its weighted mean."""
        return slopes @ (self._raw_columns[columns] - self.compute_column_means(columns)[:, None])

    def compute_column_means(self, columns: list[int]) -> FloatArray:
        """Return the weighted means of `columns`."""
        return self._raw_columns[columns] @ self.problem.row_weights / self.problem.scaling.total_weight

    def build_working_problem(self, eta: FloatArray) -> P:
        """Return the working problem at `eta` with all columns, for selection.

        A row that is predicted almost surely has almost no information, and dividing by that would swamp the other
        rows in rounding error. So its information is clipped from below. That changes neither the scores nor the
        solution at a converged fit.
        """
        return self._build_working_problem(eta, slice(None), _MIN_SCALE_RATIO)

    def build_submodel_problem(self, eta: FloatArray, columns: list[int]) -> P:
        """Return the working problem at `eta` whose design has only `columns`, without clipping the information."""
        return self._build_working_problem(eta, np.array(columns, dtype=np.intp), 0.0)

    @cached_property
    def _constant_eta(self) -> FloatArray:
        """A constant linear predictor, which belongs to every model."""
        offset = self.objective.offset
        intercept = self.family.compute_initial_intercept(offset) if self.problem.has_intercept else 0.0
        return np.full(len(offset), intercept)

    def _count_ill_conditioned_directions(self, basis: Basis) -> int:
        gram = basis.compute_information_matrix(DiagonalInformation(self.problem.row_weights))
        eigenvalues = np.linalg.eigvalsh(gram)
        return int(np.count_nonzero(eigenvalues * _MAX_CONDITION_NUMBER**2 < eigenvalues[-1]))

    def _build_working_problem(self, eta: FloatArray, column_indices: IndexArray | slice, min_scale_ratio: float) -> P:
        original = self.problem
        working = copy.copy(original)
        working.has_intercept = original.has_intercept and not self.family.is_shift_invariant

        ones = np.ones((int(working.has_intercept), len(eta)))
        fixed = np.vstack([ones, self._raw_columns[original.keep]])
        columns = self._raw_columns[column_indices]
        scores = self.objective.compute_expansion(eta).scores
        with np.errstate(all="ignore"):
            whitening = self.family.factor_information(eta + self.objective.offset, [fixed, columns], min_scale_ratio)
        working.whitening = whitening
        X = whitening.apply(columns)
        # Columns that are constant or duplicates in the original design stay zero.
        X[~original.design.is_eligible[column_indices]] = 0.0
        with np.errstate(all="ignore"):
            y = whitening.apply(eta) + whitening.apply_inverse_transpose(scores)  # M eta + M^-T u
            design = Design(y, X.T, whitening.apply(fixed), overwrite=True, keep_duplicates=True)
        # Reweighting cannot restore digits that the data lack.
        design.tolerances = np.maximum(design.tolerances, original.within_design.tolerances[column_indices])
        design.dimension = original.within_design.dimension
        working.design = design

        # The user's penalty is on ``scale * slope``, where the scale is a column's standard
        # deviation, or 1 without standardizing. The working weights play no part in it.
        penalty_scales = (original.design.norms / original.scaling.objective_norms)[column_indices]
        working.scaling = PenaltyScaling(
            norms=design.norms / penalty_scales, total_weight=original.scaling.total_weight, standardize=False
        )
        return working


class PilotFit(NamedTuple):
    """The pilot's linear predictor, by maximum likelihood or Firth's method, and its selected columns."""

    eta: FloatArray
    columns: list[int]


def fit_pilot(likelihood: Likelihood, initial_columns: Sequence[int] = ()) -> PilotFit:
    """Select and fit the pilot model of `likelihood`, by forward selection from `initial_columns`."""
    problem = likelihood.problem
    design = problem.within_design
    candidates = _list_candidates(problem)
    columns = problem.whitening.apply_inverse(design.X.T)
    threshold = np.sqrt(2 * np.log(max(len(candidates), 2)))
    is_untested = np.ones(len(candidates), dtype=bool)
    allows_saturation = problem.whole_terms and likelihood.family.allows_saturated_model
    max_rank = min(design.dimension if allows_saturation else design.dimension - 1, len(columns))
    span = ActiveSetQR(design.X, max_rank)
    _try_add_columns(likelihood, span, list(initial_columns), max_rank)
    fit = likelihood.fit_model(span, likelihood.null_eta, _INTERMEDIATE_ETA_TOLERANCE)
    while True:
        statistics = _ScoreTest(likelihood, span, fit).compute_z_scores(columns, candidates) * is_untested
        if not statistics.max() > threshold:
            return PilotFit(likelihood.fit_model(span, fit.eta).eta, span.active)
        shortlist_size = min(_SHORTLIST_SIZE, np.count_nonzero(statistics > threshold / 2))
        shortlist = np.argsort(-statistics)[:shortlist_size]
        shortlist_columns, shortlist_candidates = _gather_candidate_columns(columns, [candidates[i] for i in shortlist])
        statistics = statistics[shortlist]
        while statistics.max() > threshold:
            best_index = int(shortlist[statistics.argmax()])
            is_untested[best_index] = False
            if _try_add_columns(likelihood, span, candidates[best_index], max_rank):
                fit = likelihood.fit_model(span, fit.eta, _INTERMEDIATE_ETA_TOLERANCE)
            score_test = _ScoreTest(likelihood, span, fit)
            statistics = score_test.compute_z_scores(shortlist_columns, shortlist_candidates) * is_untested[shortlist]


def _list_candidates(problem: Problem) -> list[list[int]]:
    """Return each eligible column of `problem` by itself or, if it selects whole terms, each term with its margins."""
    is_eligible = problem.design.is_eligible
    if not problem.whole_terms:
        return [[column] for column in np.flatnonzero(is_eligible).tolist()]
    terms = [term for term in problem.dataset.terms if is_eligible[term.columns].any()]
    candidates = []
    for term in terms:
        margins = [other for other in terms if other.factors <= term.factors] if len(term.factors) > 1 else [term]
        candidates.append([column for margin in margins for column in margin.columns if is_eligible[column]])
    return candidates


def _gather_candidate_columns(columns: FloatArray, candidates: list[list[int]]) -> tuple[FloatArray, list[list[int]]]:
    """Return the rows of the (p, n) array `columns` that `candidates` use, and `candidates` as indices into those."""
    used_columns = np.unique(np.concatenate(candidates))
    return columns[used_columns], [used_columns.searchsorted(candidate).tolist() for candidate in candidates]


def _try_add_columns(likelihood: Likelihood, span: ActiveSetQR, columns: list[int], max_rank: int) -> bool:
    """Add the new `columns` to `span`, unless that could exceed `max_rank`. Return whether the rank increased."""
    new_columns = [column for column in columns if column not in span.active]
    initial_rank = len(span.active)
    if initial_rank + len(new_columns) > max_rank:
        return False
    span.add_columns(new_columns, likelihood.problem.within_design.tolerances)
    return len(span.active) > initial_rank


class _ScoreTest:
    """Rao's score tests for adding columns to the model `span`, whose fit is `fit`.

    With u the rows' scores, columns X have the statistic ``u'X V^-1 X'u``. V is their information, minus the part that
    the model's columns explain.
    """

    def __init__(self, likelihood: Likelihood, span: ActiveSetQR, fit: LikelihoodFit) -> None:
        information, scores = likelihood.objective.compute_expansion(fit.eta)
        basis = likelihood.build_basis_rows(span)
        # The model's span, orthonormal in the information.
        orthonormal = invert_lower_triangular(np.linalg.cholesky(information.compute_gram(basis))) @ basis
        # Their products with a column are its coordinates in that span.
        self._weighted_basis = information.apply(orthonormal)
        if fit.recession is not None:
            # At Firth's fit the model's own columns have scores, which are no evidence for others.
            scores = scores - (orthonormal @ scores) @ self._weighted_basis
        self._information = information
        dispersion = likelihood.family.estimate_dispersion(fit.eta + likelihood.objective.offset, len(basis))
        self._scores = scores / dispersion**0.5

    def compute_z_scores(self, columns: FloatArray, candidates: list[list[int]]) -> FloatArray:
        """Return the absolute z-score of each of `candidates`, which lists rows of the (p, n) array `columns`."""
        products = np.vstack([self._scores, self._weighted_basis]) @ columns.T
        scores = products[0]
        model_coordinates = products[1:].T
        information = self._information.compute_gram_diagonal(columns)
        variances = information - compute_row_norms(model_coordinates) ** 2
        variances = np.where(variances > _RESIDUAL_INFORMATION_RTOL * information, variances, np.inf)
        column_z_scores = np.abs(scores) / np.sqrt(variances)

        statistics = column_z_scores[[candidate[0] for candidate in candidates]]
        for index, candidate in enumerate(candidates):
            if len(candidate) > 1:
                joint_information = self._information.compute_gram(columns[candidate])
                statistics[index] = _compute_joint_z_score(
                    scores[candidate], joint_information, model_coordinates[candidate]
                )
        return statistics


def _compute_joint_z_score(scores: FloatArray, information: FloatArray, model_coordinates: FloatArray) -> float:
    """Return the z-score with the same two-sided p-value as the chi-squared score statistic of k columns.

    `scores` has shape (k,) and `information` (k, k). `model_coordinates`, of shape (k, coefficient_count), has the
    columns' coordinates in a basis of the model that is orthonormal in the information.
    """
    scales = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    covariance = (information - model_coordinates @ model_coordinates.T) / np.outer(scales, scales)
    variances, eigenvectors = np.linalg.eigh(covariance)
    is_estimable = variances > _RESIDUAL_INFORMATION_RTOL
    df = np.count_nonzero(is_estimable)
    if df == 0:
        return 0.0
    statistic = float((((scores / scales) @ eigenvectors[:, is_estimable]) ** 2 / variances[is_estimable]).sum())
    pvalue = chdtrc(df, statistic)
    # Where the tail underflows, the statistic is so large that its degrees of freedom hardly matter.
    return float(-ndtri(pvalue / 2)) if pvalue > 1e-300 else statistic**0.5
