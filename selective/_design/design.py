"""The design matrix for selection: whitened, with the unpenalized columns projected out, then scaled to unit norm.

The order matters: centring after whitening would fit the wrong intercept. `Design` owns the only copy of X that the
library makes. Columns that are not eligible for selection are zeroed instead of removed, so a column keeps its index.

The fixed columns are the unpenalized ones, which are in every model: the intercept, and then the user's keep columns.
A vector's fixed part is its projection on their span; with only an intercept, its norm is ``sqrt(n)`` times the
absolute mean. A column is a duplicate if it is proportional to an earlier one once the fixed columns are projected out.

The module also has the operations on a design: converting penalties to its scale (`PenaltyScaling`), centring it within
blocks of rows (`RowBlocks`), reducing tall data by a thin QR (`reduce_by_qr`), and measuring columns (`ColumnSpreads`).
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from selective._linalg.arrays import (
    EPS,
    BoolArray,
    FloatArray,
    IndexArray,
    compute_rounding_level,
    compute_row_norms,
    iter_chunks,
)
from selective._linalg.qr import DependentColumnError

# A unit column this close to a span lies in it. Condition numbers of 1e8 stay clear of it.
SPAN_TOLERANCE = 1e-10
# Caps the tolerance due to storage precision. Data with few digits and a large mean would otherwise lie in every span.
_MAX_STORAGE_ERROR = 1e-3
# The range of magnitudes whose squares, and ratios, are still ordinary floats.
MIN_MAGNITUDE = 1e-140
MAX_MAGNITUDE = 1e140
# The rounding error that projecting leaves in a vector, relative to what was taken out of it.
_PROJECTION_RTOL = 64 * EPS
# If a column's fixed part is this many times its projected norm, rounding calls for a second projection.
_REPROJECTION_RATIO = 32
# Rounding explains a unit column's distance from a span up to this much, however exact the data.
_MIN_ROUNDING_BOUND = 1e-13
# Duplicate columns' fingerprints differ by at most this many times the sum of their tolerances.
_FINGERPRINT_TOLERANCE_FACTOR = 8

# A keep column is dependent if centring within blocks leaves less than this fraction of its norm.
_WITHIN_BLOCK_RTOL = 1e-8

# A QR reduction saves time above this many rows for each column.
_MIN_ROWS_PER_COLUMN = 2

# Values count as equal within this fraction of the range, since a design keeps them only to rounding.
_TWO_VALUED_RTOL = 1e-6


class Design:
    """Unit-norm columns and a response, all orthogonal to the fixed (unpenalized) columns.

    Parameters
    ----------
    y : ndarray of shape (n,)
    X : ndarray of shape (n, p)
    fixed : ndarray of shape (fixed_count, n)
        The columns that are in every model, as rows. Like `y` and `X`, they are already whitened.
    overwrite : bool
        Whether `X` may be modified in place.
    keep_duplicates : bool
        Whether a column that is proportional to an earlier one stays eligible.
    norm_tolerances : ndarray of shape (p,), optional
        Each column's rounding error from an earlier stage, as a norm.
    precision : tuple
        The relative rounding of data that were stored with fewer digits, for the columns of `X` and of `fixed`.
    observation_count : int, optional
        The number of observations that the rows represent, if they are compressed.
    """

    X: FloatArray  # (n, p): the projected columns, of norm 1 if eligible and else 0
    y: FloatArray  # the projected response, which is not scaled
    y_norm: float
    norms: FloatArray  # what each projected column was divided by
    unprojected_norms: FloatArray  # each column's norm before projection
    is_eligible: BoolArray  # which columns can be selected
    duplicate_columns: dict[int, int]  # maps each dropped duplicate to the earlier column that it repeats
    tolerances: FloatArray  # the distance from a span within which each column lies in it
    rounding_bounds: FloatArray  # the distance from a span that rounding alone can explain, for each column
    fixed_basis: FloatArray  # orthonormal rows, with fixed == fixed_factor.T @ fixed_basis
    fixed_factor: FloatArray  # upper triangular
    fixed_y: FloatArray  # the coordinates in that basis of what was projected out of y
    fixed_X: FloatArray  # (fixed_count, p): the coordinates of what was projected out of X, before scaling
    observation_count: int
    dimension: int  # the number of observations minus the number of fixed columns
    rounding_level: float  # the rounding level of a product of unit vectors
    y_rounding_level: float  # the rounding level of the product of a unit vector and y
    residual_tolerance: float  # a residual of y with at most this norm is only rounding

    def __init__(
        self,
        y: FloatArray,
        X: FloatArray,
        fixed: FloatArray,
        *,
        overwrite: bool,
        keep_duplicates: bool = False,
        norm_tolerances: FloatArray | None = None,
        precision: tuple[FloatArray | float, float] = (0.0, 0.0),
        observation_count: int | None = None,
    ) -> None:
        n = len(y) if observation_count is None else observation_count
        self.observation_count = n
        X_precision, fixed_precision = precision
        self.dimension = n - len(fixed)
        self.rounding_level = compute_rounding_level(n)
        self.fixed_basis, self.fixed_factor = _orthonormalize_rows(fixed, fixed_precision)

        # The second projection removes what rounding left of a large fixed part.
        fixed_y = self.fixed_basis @ y
        self._set_response(self.project_out_fixed(y - fixed_y @ self.fixed_basis), fixed_y)

        fixed_part_norms = self._set_columns(X, overwrite)
        self._scale_columns(fixed_part_norms, norm_tolerances, X_precision)

        duplicates = {} if keep_duplicates else _find_duplicate_columns(self.X, self.is_eligible, self.tolerances)
        self.duplicate_columns = duplicates
        for column in self.duplicate_columns:
            self.is_eligible[column] = False
            self.X[:, column] = 0.0

    def _set_response(self, y: FloatArray, fixed_y: FloatArray) -> None:
        """Store the projected response `y`, the coordinates `fixed_y` of its fixed part, and its rounding levels."""
        self.y = y
        self.fixed_y = fixed_y
        self.y_norm = float(y @ y) ** 0.5
        # A large mean costs the data digits that no centring brings back. Each entry is off by
        # about EPS * fixed_part_norm / sqrt(n), and so is a product with a unit vector; a norm is off by
        # sqrt(n) times that.
        fixed_part_norm = float(fixed_y @ fixed_y) ** 0.5
        entry_error = 2 * EPS * fixed_part_norm / self.observation_count**0.5
        self.y_rounding_level = self.rounding_level * self.y_norm + entry_error
        self.residual_tolerance = self.y_rounding_level + 8 * EPS * fixed_part_norm

    def _set_columns(self, X: FloatArray, overwrite: bool) -> FloatArray:
        """Store the projected columns of `X` and their norms, and return the norms of their fixed parts."""
        self.X, self.fixed_X = _project_columns(X, self.fixed_basis, overwrite)
        self.norms = compute_row_norms(self.X.T)
        fixed_part_norms = compute_row_norms(self.fixed_X.T)
        if (fixed_part_norms > _REPROJECTION_RATIO * self.norms).any():
            self.X, correction = _project_columns(self.X, self.fixed_basis, overwrite=True)
            self.fixed_X += correction
            self.norms = compute_row_norms(self.X.T)
        self.unprojected_norms = np.hypot(self.norms, fixed_part_norms)
        return fixed_part_norms

    def _scale_columns(
        self, fixed_part_norms: FloatArray, norm_tolerances: FloatArray | None, precision: FloatArray | float
    ) -> None:
        """Zero the columns that are only rounding, scale the others, and set their tolerances."""
        arithmetic_error = _PROJECTION_RTOL * fixed_part_norms
        if norm_tolerances is not None:
            arithmetic_error += norm_tolerances
        storage_error = precision * self.unprojected_norms
        self.is_eligible = self.norms > arithmetic_error + storage_error
        self.norms[~self.is_eligible] = 1.0
        self.X *= self.is_eligible / self.norms

        # The same errors in a unit column. That of storage gets a margin, up to a cap.
        unit_storage_error = np.minimum(4 * storage_error / self.norms, _MAX_STORAGE_ERROR)
        unit_error = np.maximum(arithmetic_error / self.norms, unit_storage_error)
        self.tolerances = np.maximum(unit_error, SPAN_TOLERANCE)
        # Where the error is too small to set the tolerance, the rounding bound is an eighth of it.
        typical_error = np.maximum(unit_error / 8, _MIN_ROUNDING_BOUND)
        self.rounding_bounds = np.where(unit_error > SPAN_TOLERANCE, unit_error, typical_error)

    def add_to_response(self, perturbation: FloatArray) -> Design:
        """Return a design with the same columns, and the whitened vector `perturbation` added to the response."""
        perturbed = copy.copy(self)
        y = self.y + self.project_out_fixed(perturbation)
        perturbed._set_response(y, self.fixed_y + self.fixed_basis @ perturbation)
        return perturbed

    def with_response(self, projected_y: FloatArray) -> Design:
        """Return a design with the same columns and the response `projected_y`, orthogonal to the fixed columns."""
        design = copy.copy(self)
        design._set_response(projected_y, np.zeros(len(self.fixed_y)))
        return design

    def restore_data(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the constructor's `y`, `X` and `fixed`, except that ineligible columns of X are 0."""
        X = self.X * self.norms + self.fixed_basis.T @ (self.fixed_X * self.is_eligible)
        return self.unprojected_y, X, self.fixed_factor.T @ self.fixed_basis

    @property
    def unprojected_y(self) -> FloatArray:
        """The whitened response, with its part in the span of the fixed columns."""
        return self.y + self.fixed_y @ self.fixed_basis

    @property
    def universal_threshold(self) -> float:
        """``sqrt(2 log p)``: about the largest z-score of the p eligible columns on pure noise.

        It is the universal threshold of Donoho and Johnstone (1994), with p at least 2.
        """
        p = max(int(self.is_eligible.sum()), 2)
        return float(2 * np.log(p)) ** 0.5

    def project_out_fixed(self, vectors: FloatArray) -> FloatArray:
        """Project the fixed columns out of the whitened `vectors`, of shape (..., n)."""
        return vectors - (vectors @ self.fixed_basis.T) @ self.fixed_basis

    def solve_fixed_coefficients(self, coordinates: FloatArray) -> FloatArray:
        """Convert `coordinates` in `fixed_basis`, along the first axis, to coefficients of the fixed columns."""
        if len(coordinates) == 0:
            return coordinates
        return solve_triangular(self.fixed_factor, coordinates, check_finite=False)


class PenaltyScaling(NamedTuple):
    """The conversion of a penalty on the user's columns to one on unit-norm columns, for all rows or one fold."""

    norms: FloatArray  # of the projected columns, in the data's units
    total_weight: float  # the sum of the weights
    standardize: bool  # whether the penalty is on columns scaled to variance 1

    @property
    def penalty_factors(self) -> FloatArray:
        """Each unit column's multiplier of the penalty along a path, of shape (p,)."""
        return np.ones(len(self.norms)) if self.standardize else 1 / self.norms

    @property
    def objective_norms(self) -> FloatArray:
        """The norm that each column has in the objective that the user states."""
        return np.full(len(self.norms), self.total_weight**0.5) if self.standardize else self.norms

    def compute_l1_penalties(self, alpha: FloatArray | float) -> FloatArray:
        """Convert the penalty `alpha` on ``RSS / (2 * total_weight)`` to each unit column's penalty on ``RSS / 2``."""
        return alpha * self.total_weight / self.objective_norms


def _orthonormalize_rows(rows: FloatArray, precision: float) -> tuple[FloatArray, FloatArray]:
    """Return an orthonormal basis and a triangular factor, with ``rows == factor.T @ basis``.

    This is Gram-Schmidt with reorthogonalization; unlike Householder's method, it keeps a constant row exactly
    constant. A row that is dependent, given its relative rounding `precision`, raises `DependentColumnError`.
    """
    basis = rows.copy()
    factor = np.zeros((len(rows), len(rows)))
    for index, row in enumerate(basis):
        original_norm = float(row @ row) ** 0.5
        if original_norm == 0:
            raise DependentColumnError(index)
        norm = original_norm
        if index > 0:
            for _ in range(2):
                coordinates = basis[:index] @ row
                row -= coordinates @ basis[:index]
                factor[:index, index] += coordinates
            norm = float(row @ row) ** 0.5
            # The first row is the intercept, if there is one, and a large mean is no dependence.
            centered_fit_norm = float(np.linalg.norm(factor[1:index, index]))
            rounding_error = (_PROJECTION_RTOL + precision) * original_norm
            if norm <= rounding_error + SPAN_TOLERANCE * centered_fit_norm:
                raise DependentColumnError(index)
        row /= norm
        factor[index, index] = norm
    return basis, factor


def _project_columns(X: FloatArray, basis: FloatArray, overwrite: bool) -> tuple[FloatArray, FloatArray]:
    """Return `X` minus its projection on the rows of `basis`, and ``basis @ X``. `X` is copied unless `overwrite`."""
    coordinates = basis @ X
    is_intercept_only = len(basis) == 1 and (basis == basis[0, 0]).all()
    if is_intercept_only:
        means = coordinates * basis[0, 0]
        return np.subtract(X, means, out=X if overwrite else None), coordinates
    if not overwrite:
        X = X.copy(order="K")
    if len(basis) == 0:
        return X, coordinates

    # Blocks that follow X's layout keep the temporary arrays small and the writes contiguous.
    n, p = X.shape
    if X.flags.f_contiguous:
        for columns in iter_chunks(p, n):
            X.T[columns] -= coordinates.T[columns] @ basis
    else:
        for rows in iter_chunks(n, p):
            X[rows] -= basis.T[rows] @ coordinates
    return X, coordinates


def _find_duplicate_columns(X: FloatArray, is_eligible: BoolArray, tolerances: FloatArray) -> dict[int, int]:
    """Map each eligible unit column of `X` that equals an earlier one, up to sign and `tolerances`, to that one."""
    duplicates: dict[int, int] = {}
    for group in _group_by_fingerprint(X, is_eligible, tolerances):
        while len(group) > 1:
            original = group[0]
            others = group[1:]
            residuals = X[:, others]
            residuals -= np.outer(X[:, original], X[:, original] @ residuals)
            is_duplicate = compute_row_norms(residuals.T) <= np.maximum(tolerances[others], tolerances[original])
            duplicates.update(dict.fromkeys(others[is_duplicate].tolist(), int(original)))
            group = others[~is_duplicate]
    return dict(sorted(duplicates.items()))


def _group_by_fingerprint(X: FloatArray, is_eligible: BoolArray, tolerances: FloatArray) -> list[IndexArray]:
    """Return sorted groups of the eligible columns of `X` whose fingerprints nearly agree.

    A fingerprint is the absolute product of a column with one irregular vector. Duplicates have the same one, so
    sorting by it leaves only a few neighbours to compare, instead of all pairs.
    """
    columns = np.flatnonzero(is_eligible)
    hash_vector = np.sin(np.arange(1.0, len(X) + 1) ** 1.5)
    fingerprints = np.abs(hash_vector @ X)[columns]
    order = np.argsort(fingerprints)
    columns = columns[order]
    fingerprints = fingerprints[order]
    fingerprint_tolerances = _FINGERPRINT_TOLERANCE_FACTOR * tolerances[columns]
    is_close_to_next = fingerprints[1:] - fingerprints[:-1] <= fingerprint_tolerances[1:] + fingerprint_tolerances[:-1]
    if not is_close_to_next.any():
        return []
    runs = np.flatnonzero(np.diff(np.r_[False, is_close_to_next, False])).reshape(-1, 2)
    return [np.sort(columns[first : last + 1]) for first, last in runs]


class RowBlocks:
    """Blocks of rows, each with an intercept of its own on which the likelihood does not depend.

    The strata of a Cox model are such blocks. A column carries no information unless it varies within them.
    `block_ids` numbers each row's block from 1, and is 0 for rows that the likelihood ignores altogether. Like
    `row_weights`, it has the shape (n,).
    """

    def __init__(self, block_ids: IndexArray, row_weights: FloatArray) -> None:
        self._block_ids = block_ids
        self._row_weights = row_weights
        weight_fractions = row_weights / np.bincount(block_ids, row_weights)[block_ids]
        self._basis = sparse.csr_matrix((np.sqrt(weight_fractions), (block_ids, np.arange(len(block_ids)))))

    def select_rows(self, row_mask: BoolArray) -> RowBlocks:
        """Return the blocks of the rows in `row_mask`."""
        return RowBlocks(self._block_ids[row_mask], self._row_weights[row_mask])

    def center_vectors(self, vectors: FloatArray) -> FloatArray:
        """Subtract each block's weighted mean from the whitened `vectors`, of shape (n,) or (count, n)."""
        centered = (self._basis.T @ (self._basis @ vectors.T)).T
        np.subtract(vectors, centered, out=centered)
        centered[..., self._block_ids == 0] = 0.0
        return centered

    def center_design(self, design: Design, keep_duplicates: bool) -> Design:
        """Return `design` centred within the blocks, whose intercepts replace its own."""
        y, X, fixed = design.restore_data()
        keep_columns = self.center_vectors(fixed[1:])
        residual_norms = np.abs(np.linalg.qr(keep_columns.T)[1].diagonal())
        is_dependent = residual_norms <= _WITHIN_BLOCK_RTOL * compute_row_norms(design.fixed_factor[1:, 1:].T)
        if is_dependent.any():
            raise DependentColumnError(int(is_dependent.argmax()))
        within_design = Design(
            self.center_vectors(y),
            self.center_vectors(X.T).T,
            keep_columns,
            overwrite=True,
            keep_duplicates=keep_duplicates,
            norm_tolerances=design.tolerances * design.norms,
        )
        used_block_ids = self._block_ids[self._block_ids > 0]
        within_design.dimension = len(used_block_ids) - len(np.unique(used_block_ids)) - len(keep_columns)
        return within_design


class ReducedData(NamedTuple):
    """`X` and `y` as coordinates in an orthonormal basis of their columns.

    Fits and residual sums of squares are the same in those coordinates, so the cost of following a selection along a
    line of responses does not depend on n.
    """

    orthonormal_basis: FloatArray | None  # (rows, columns + 1); None if the data were left as they were
    X: FloatArray
    y: FloatArray


def reduce_by_qr(X: FloatArray, y: FloatArray, min_rows_per_column: int = _MIN_ROWS_PER_COLUMN) -> ReducedData:
    """Return Q and the coordinates R of ``[X, y] = Q R``; the data unchanged up to `min_rows_per_column`."""
    if len(y) <= min_rows_per_column * (X.shape[1] + 1):
        return ReducedData(orthonormal_basis=None, X=X, y=y)
    orthonormal_basis = np.empty((len(y), X.shape[1] + 1), order="F")
    orthonormal_basis[:, :-1] = X
    orthonormal_basis[:, -1] = y
    orthonormal_basis, r_factor = qr(orthonormal_basis, overwrite_a=True, mode="economic", check_finite=False)
    return ReducedData(orthonormal_basis=orthonormal_basis, X=r_factor[:, :-1].copy(), y=r_factor[:, -1].copy())


def reduce_design(design: Design) -> tuple[Design, FloatArray | None]:
    """Return `design` reduced by `reduce_by_qr`, and the basis. The result cannot project vectors of length n."""
    reduced = copy.copy(design)
    orthonormal_basis, reduced.X, reduced.y = reduce_by_qr(design.X, design.y)
    return reduced, orthonormal_basis


def project_onto_basis(vectors: FloatArray, orthonormal_basis: FloatArray | None) -> FloatArray:
    """Return the coordinates of `vectors`, of shape (..., n), in `orthonormal_basis`; `vectors` if that is None."""
    return vectors if orthonormal_basis is None else vectors @ orthonormal_basis


class ColumnSpreads(NamedTuple):
    """Measures of the spread of some columns. Each field has the shape (column_count,)."""

    standard_deviations: FloatArray
    ranges: FloatArray
    is_two_valued: BoolArray  # whether every value is the smallest or the largest

    @classmethod
    def from_columns(cls, columns: FloatArray) -> ColumnSpreads:
        """Measure `columns`, of shape (column_count, n)."""
        minima = columns.min(axis=1, keepdims=True)
        maxima = columns.max(axis=1, keepdims=True)
        ranges = (maxima - minima)[:, 0]
        distances_to_extremes = np.minimum(columns - minima, maxima - columns).max(axis=1)
        is_two_valued = distances_to_extremes <= _TWO_VALUED_RTOL * ranges
        return cls(columns.std(axis=1, ddof=1), ranges, is_two_valued)
