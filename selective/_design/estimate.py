"""Estimates as linear functions of the whitened response, and their limits under separation.

A contrast is a vector v that defines an estimate, ``v @ y``. For least squares that is exact. For a likelihood it holds
to first order: y is then the working response of the pilot fit, at which the likelihood was approximated by least
squares for the selection, and the refit is the maximum-likelihood fit of the selected model. A root of a covariance
matrix C is a matrix A, with a row for each estimate, such that ``A @ A.T == C``.

Under separation the likelihood has no maximum. It increases without end along each direction of a cone, the recession
cone. An estimate that has one sign throughout the cone diverges to that infinity. One that can be 0 inside the cone is
undetermined: the likelihood comes as near to its supremum at any value of it.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

# Importing the optimizers takes more time and memory than a small analysis does.
lazy from scipy.optimize import nnls

from selective._design.problem import Problem
from selective._linalg.arrays import BoolArray, FloatArray, compute_row_norms
from selective._linalg.qr import ActiveSetQR

# A convex hull of unit vectors contains 0 if it comes within this distance of it.
_HULL_DISTANCE_TOLERANCE = 1e-5

# A refit's standard error this many times the pilot's shows that its coefficient is diverging.
_MAX_ERROR_INFLATION = 1.5
# An estimate is finite under separation if the recession cone accounts for less than this fraction of its
# standard error.
_DIVERGENCE_RTOL = 1e-5


class RecessionCone(NamedTuple):
    """The directions along which the likelihood increases without end, and how some estimates change along them."""

    loadings: FloatArray  # (estimates, directions): the change for a standard error in each direction
    interior_direction: FloatArray  # (directions,): a combination inside the cone
    constraint_normals: FloatArray  # unit rows; a combination c is inside the cone if all constraint_normals @ c > 0

    @classmethod
    def from_separate_models(cls, standard_errors: FloatArray, limit_signs: FloatArray) -> RecessionCone:
        """Return the cone for estimates from different models: one direction each, with the sign in `limit_signs`."""
        interior_direction = np.where(limit_signs < 0, -1.0, 1.0)
        constraint_normals = np.diag(interior_direction)[limit_signs != 0]
        return cls(np.diag(standard_errors), interior_direction, constraint_normals)

    def get_limit_sign(self, index: int) -> float:
        """Return +1 or -1 for the infinity that the diverging estimate at `index` goes to, or 0 if undetermined."""
        if self.can_remain_finite([index]):
            return 0.0
        return -1.0 if self.loadings[index] @ self.interior_direction < 0 else 1.0

    def can_remain_finite(self, indices: list[int]) -> bool:
        """Return whether some direction inside the cone leaves the estimates at `indices` unchanged.

        By Gordan's theorem there is one unless, within the null space of their loadings, the convex hull of
        `constraint_normals` contains 0. Non-negative least squares finds the hull's distance from 0.
        """
        if len(self.constraint_normals) == 0:
            return True
        loadings = self.loadings[indices]
        normals = self.constraint_normals @ null_space(loadings / compute_row_norms(loadings)[:, None])
        # One separated level of a factor, the usual case, gives a zero normal and needs no search.
        if compute_row_norms(normals).min() <= _HULL_DISTANCE_TOLERANCE:
            return False
        system = np.vstack([normals.T, np.ones(len(normals))])
        target = np.r_[np.zeros(normals.shape[1]), 1.0]
        _, distance = nnls(system, target, maxiter=30 * max(system.shape))
        return bool(distance > _HULL_DISTANCE_TOLERANCE)


class Estimate:
    """Estimates `values`, of shape (count,), with `contrasts` of shape (count, n).

    For least squares, ``values == contrasts @ y``, and the other arguments are None. For a likelihood, `values` are the
    refit's, and `contrasts` apply to the pilot's working response.
    """

    # A root of the refit's own covariance, for the naive results.
    refit_cov_root: FloatArray | None = None
    # A root of the refit's model-based covariance, if each variance is to be the larger of the two.
    refit_model_cov_root: FloatArray | None = None
    # The part of `refit_cov_root` that a robust covariance has assumed, for want of residuals.
    assumed_cov_root: FloatArray | None = None
    # The refit to first order in the pilot's residuals, for the selective tests.
    one_step_values: FloatArray | None = None

    def __init__(
        self,
        values: FloatArray,
        contrasts: FloatArray,
        *,
        refit_cov_root: FloatArray | None = None,
        refit_model_cov_root: FloatArray | None = None,
        assumed_cov_root: FloatArray | None = None,
        one_step_values: FloatArray | None = None,
        recession_cone: RecessionCone | None = None,
    ) -> None:
        self.values = values
        self.contrasts = contrasts
        self.refit_cov_root = refit_cov_root
        self.refit_model_cov_root = refit_model_cov_root
        self.assumed_cov_root = assumed_cov_root
        self.one_step_values = one_step_values
        self.recession_cone = recession_cone

    @cached_property
    def recession_cone(self) -> RecessionCone | None:
        """Under separation, when the values are Firth's, the cone along which maximum likelihood diverges."""
        return None

    @property
    def refit_errors(self) -> FloatArray:
        """The standard errors of a likelihood's refit."""
        roots = (self.refit_cov_root, self.refit_model_cov_root)
        return np.asarray(np.max([compute_row_norms(root) for root in roots if root is not None], axis=0))

    @property
    def refit_joint_cov_root(self) -> FloatArray:
        """A root of the refit's covariance matrix, for joint tests."""
        assert self.refit_cov_root is not None
        if self.refit_model_cov_root is None:
            return self.refit_cov_root
        return compute_dominating_root(self.refit_cov_root, self.refit_model_cov_root)

    @property
    def assumed_errors(self) -> FloatArray:
        """The part of each value's robust standard error that is assumed."""
        if self.assumed_cov_root is None:
            return np.zeros(len(self.values))
        return compute_row_norms(self.assumed_cov_root)

    @property
    def recession_errors(self) -> FloatArray:
        """The part of each value's model-based standard error that is due to separation."""
        if self.recession_cone is None:
            return np.zeros(len(self.values))
        return compute_row_norms(self.recession_cone.loadings)

    @cached_property
    def is_divergent(self) -> BoolArray:
        """A mask of the values for which maximum likelihood has no finite estimate."""
        if self.refit_cov_root is None:
            return np.zeros(len(self.values), dtype=bool)
        return self.recession_errors > _DIVERGENCE_RTOL * self.refit_errors

    def compute_recession_rank(self, mask: BoolArray) -> int:
        """Return the number of independent directions in which the values in `mask` diverge."""
        is_divergent = mask & self.is_divergent
        if self.recession_cone is None or not is_divergent.any():
            return 0
        unit_loadings = self.recession_cone.loadings[is_divergent] / self.recession_errors[is_divergent, None]
        return int(np.linalg.matrix_rank(unit_loadings, _DIVERGENCE_RTOL))

    @cached_property
    def limit_signs(self) -> FloatArray:
        """For each value, +1 or -1 if it goes to that infinity; 0 if finite or undetermined."""
        signs = np.zeros(len(self.values))
        if self.recession_cone is not None:
            for index in np.flatnonzero(self.is_divergent).tolist():
                signs[index] = self.recession_cone.get_limit_sign(index)
        return signs

    @property
    def is_undetermined(self) -> BoolArray:
        """A mask of the diverging values that could go to either infinity."""
        return np.asarray(self.is_divergent & (self.limit_signs == 0))

    @property
    def is_jointly_undetermined(self) -> bool:
        """Whether the likelihood comes as near to its supremum, whatever all the values are."""
        if self.recession_cone is None or not self.is_divergent.all():
            return False
        loadings = self.recession_cone.loadings / self.recession_errors[:, None]
        # Otherwise some combination of them is finite.
        is_full_rank = np.linalg.matrix_rank(loadings, _DIVERGENCE_RTOL) == len(loadings)
        return bool(is_full_rank) and self.recession_cone.can_remain_finite(list(range(len(loadings))))

    @property
    def test_values(self) -> FloatArray:
        """The values that the selective tests use."""
        return self.values if self.one_step_values is None else self.one_step_values

    def combine_linearly(self, matrix: FloatArray, null_values: FloatArray | float = 0.0) -> Estimate:
        """Return the estimate of ``matrix @ values - null_values``."""
        return self._transform_rows(lambda rows: matrix @ rows, null_values)

    def slice_values(self, batch: slice) -> Estimate:
        """Return the estimate of ``values[batch]``, which shares no memory with this one."""
        return self._transform_rows(lambda rows: rows[batch].copy())

    def _transform_rows(
        self, transform: Callable[[FloatArray], FloatArray], null_values: FloatArray | float = 0.0
    ) -> Estimate:
        """Apply the linear `transform` to each array with a row for each value, and subtract `null_values`."""
        root, model_root, cone = self.refit_cov_root, self.refit_model_cov_root, self.recession_cone
        return Estimate(
            values=transform(self.values) - null_values,
            contrasts=transform(self.contrasts),
            refit_cov_root=None if root is None else transform(root),
            refit_model_cov_root=None if model_root is None else transform(model_root),
            assumed_cov_root=None if self.assumed_cov_root is None else transform(self.assumed_cov_root),
            one_step_values=transform(self.test_values) - null_values,
            recession_cone=None if cone is None else cone._replace(loadings=transform(cone.loadings)),
        )

    def rescale_to_refit(self, compute_cov_root: Callable[[Estimate], FloatArray]) -> Estimate:
        """Return the estimate for Wald tests, with the refit's values and covariance R.

        `compute_cov_root` gives a root of the contrasts' covariance P. They are multiplied by ``(R P^-1)^(1/2)``, which
        turns P into R. A truncation set then keeps its distances, in standard errors, whatever the coding of factors.
        """
        if self.refit_cov_root is None:
            return self
        # With P = L L', the root is L (L^-1 R L^-T)^(1/2) L^-1.
        lower_factor = np.linalg.qr(compute_cov_root(self).T)[1].T
        row_norms = compute_row_norms(lower_factor)
        inverse = np.linalg.pinv(lower_factor / row_norms[:, None]) / row_norms
        left_vectors, singular_values, _ = np.linalg.svd(inverse @ self.refit_joint_cov_root, full_matrices=False)
        return Estimate(
            values=self.values,
            contrasts=lower_factor @ (left_vectors * singular_values) @ left_vectors.T @ inverse @ self.contrasts,
            refit_cov_root=self.refit_cov_root,
            refit_model_cov_root=self.refit_model_cov_root,
            assumed_cov_root=self.assumed_cov_root,
            recession_cone=self.recession_cone,
        )

    @cached_property
    def contrast_norms(self) -> FloatArray:
        """The Euclidean norms of the contrasts."""
        return compute_row_norms(self.contrasts)

    def iter_contrasts(self) -> Iterator[FloatArray]:
        """Yield the contrasts one by one, so that a subclass need not store them all."""
        return iter(self.contrasts)

    def apply_contrasts(self, vector: FloatArray) -> FloatArray:
        """Return ``contrasts @ vector``, for a whitened `vector`."""
        return np.array([contrast @ vector for contrast in self.iter_contrasts()])


class Refit(NamedTuple):
    """The fit of a selected model, in the data's units."""

    slopes: Estimate  # of the selected columns, and then of the keep columns
    with_intercept: Callable[[], Estimate]  # builds the estimate of the intercept, if any, and then the slopes
    intercept: float
    linear_predictor: FloatArray  # the linear predictor, with any offset
    residuals: FloatArray
    llf: float
    spans_constant: bool  # whether one degree of freedom is a constant's
    ssr: float = np.nan  # like rsquared, only for least squares
    rsquared: float = np.nan
    column_centers: FloatArray | float = 0.0  # where a model without a baseline has a linear predictor of 0


class LeastSquaresEstimate(Estimate):
    """The least-squares coefficients of `columns` and then of the keep columns of `problem`, in the data's units.

    The design's columns are already orthogonal to the fixed ones (the intercept and the keep columns), so the
    coefficients of `columns` come from them alone (Frisch and Waugh 1933). The fixed columns then fit the remainder of
    the response.
    """

    def __init__(self, problem: Problem, columns: list[int]) -> None:
        design = problem.design
        span = ActiveSetQR.from_columns(design.X, columns, design.tolerances)
        if len(span.active) < len(columns):
            raise ValueError(
                "The selected columns are linearly dependent, so their least-squares coefficients "
                "are not defined and cannot be tested. Raise alpha or L1_wt; params_penalized is "
                "available as it is."
            )
        self._design = design
        self._has_intercept = problem.has_intercept
        self._fixed_coordinates = design.fixed_X[:, columns]
        keep_start = int(problem.has_intercept)

        coordinates = span.basis @ design.y
        slope_map = span.invert_factor() / design.norms[columns, None]
        slopes = slope_map @ coordinates
        self._slope_contrasts = slope_map @ span.basis
        # A near dependence magnifies what rounding has left of the fixed columns in the others.
        cross_products = span.basis @ design.fixed_basis.T
        if np.abs(cross_products).max(initial=0.0) > design.rounding_level:
            self._slope_contrasts -= (slope_map @ cross_products) @ design.fixed_basis
        fixed_coefficients = design.solve_fixed_coefficients(design.fixed_y - self._fixed_coordinates @ slopes)
        self.intercept = float(fixed_coefficients[0]) if problem.has_intercept else 0.0
        self.residuals = design.y - coordinates @ span.basis  # whitened

        contrasts = self._slope_contrasts
        if problem.keep:
            contrasts = np.vstack([contrasts, self._compute_fixed_contrasts()[keep_start:]])
        super().__init__(np.concatenate([slopes, fixed_coefficients[keep_start:]]), contrasts)

    def with_intercept(self) -> Estimate:
        """Return the estimate of the intercept, if there is one, followed by `values`."""
        if not self._has_intercept:
            return Estimate(self.values, self.contrasts)
        contrasts = np.vstack([self._compute_fixed_contrasts()[0], self.contrasts])
        return Estimate(np.r_[self.intercept, self.values], contrasts)

    def _compute_fixed_contrasts(self) -> FloatArray:
        """Return the contrasts of the intercept and the keep columns, of shape (fixed_count, n)."""
        design = self._design
        return design.solve_fixed_coefficients(design.fixed_basis - self._fixed_coordinates @ self._slope_contrasts)


def compute_dominating_root(first_root: FloatArray, second_root: FloatArray) -> FloatArray:
    """Return a root of the covariance that is the larger of two along each common eigenvector.

    `first_root` and `second_root` have a row for each estimate. Whitening by the sum of the two
    covariances makes them commute, with eigenvalues that add up to 1.
    """
    stacked = np.hstack([first_root, second_root])
    scales = np.maximum(compute_row_norms(stacked), 1e-300)[:, None]
    left, singular_values, right = np.linalg.svd(stacked / scales, full_matrices=False)
    whitened_first = right[:, : first_root.shape[1]]
    eigenvalues, eigenvectors = np.linalg.eigh(whitened_first @ whitened_first.T)
    deviations = np.sqrt(np.maximum(eigenvalues, 1 - eigenvalues))
    return np.asarray(scales * (left * singular_values) @ (eigenvectors * deviations))


def compute_selective_errors(estimate: Estimate, pilot_errors: FloatArray) -> FloatArray:
    """Return the standard errors of the selective tests of `estimate`, given `pilot_errors`, those of its contrasts."""
    if estimate.refit_cov_root is None:
        return pilot_errors
    refit_errors = estimate.refit_errors
    finite_case_errors = choose_pilot_or_refit_errors(pilot_errors, refit_errors)
    return np.where(estimate.is_divergent, np.maximum(pilot_errors, refit_errors), finite_case_errors)


def choose_pilot_or_refit_errors(pilot_errors: FloatArray, refit_errors: FloatArray) -> FloatArray:
    """Return the standard errors of a likelihood's selective tests.

    They are `pilot_errors`, unless `refit_errors` are far larger. Near separation a coefficient
    grows without bound, and only the refit's standard error shows it.
    """
    return np.where(refit_errors > _MAX_ERROR_INFLATION * pilot_errors, refit_errors, pilot_errors)
