"""QR factorizations: one that is updated as an active set changes, and one for tall data in blocks of rows.

`ActiveSetQR` maintains ``X[:, active] = Q R`` under additions and deletions of columns. Its ``basis`` is Q, stored as
rows, and R is upper triangular. A vector v has the coordinates ``basis @ v``, and its least-squares coefficients on the
active columns are ``R^-1 @ basis @ v``. `ResidualNorms` tracks every column's distance from the active columns' span.

`TSQRFactor` is the R of a tall-skinny QR. With Z = QR, every least-squares quantity of Z's columns is that of R's,
which has no more rows than columns. The factor of stacked blocks is the factor of their stacked factors, so blocks can
be factored anywhere and merged in any order (Demmel, Grigori, Hoemmen and Langou 2012).
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr_delete
from scipy.linalg.lapack import dtrtri, dtrtrs

from selective._linalg.arrays import BoolArray, FloatArray, IndexArray, compute_row_norms, iter_chunks

# Subtracting squares loses digits, so a squared norm is recomputed once it has shrunk by this factor.
_RECOMPUTE_RATIO = 1e-3
# The number of columns that are orthogonalized against a large basis in one matrix product.
_BLOCK_SIZE = 32
_NO_COORDINATES = np.empty(0)

# A Cholesky factor of Z'Z is several times faster than Householder's QR, but loses as many digits
# as there are in the ratio of the eigenvalues. So it is used only above this ratio of smallest to largest.
_MIN_EIGENVALUE_RATIO = 1e-4
# Householder's method is fastest on blocks of this many elements, which stay in the cache.
_TSQR_BLOCK_ELEMENTS = 2**17
# A block has at least this many rows for each column, so that its factor is much smaller than it.
_MIN_ROWS_PER_COLUMN = 8
# The origin of a `TSQRFactor` is the median of this many leading rows.
_ORIGIN_ROW_COUNT = 63


class DependentColumnError(ValueError):
    """The column at index `position`, which must be in the model, is a linear combination of earlier ones."""

    def __init__(self, position: int) -> None:
        super().__init__(position)
        self.position = position


class ActiveSetQR:
    """A thin QR factorization of at most `capacity` columns of `X`, with ``X[:, active].T == R.T @ basis``.

    Working with the orthonormal basis, not with X'X, keeps the error proportional to the condition number instead of
    its square.
    """

    def __init__(self, X: FloatArray, capacity: int) -> None:
        self.X = X
        self.active: list[int] = []
        self._basis = np.empty((capacity, len(X)))
        self._factor = np.zeros((capacity, capacity), order="F")

    @classmethod
    def from_columns(
        cls, X: FloatArray, columns: Sequence[int], tolerances: FloatArray | None = None, dimension: int | None = None
    ) -> ActiveSetQR:
        """Factor at most `dimension` of `columns`, skipping those within `tolerances` of the earlier ones' span."""
        if tolerances is None:
            tolerances = np.zeros(X.shape[1])
        capacity = min(len(columns), len(X) if dimension is None else dimension)
        qr = cls(X, capacity)
        qr.add_columns(columns, tolerances)
        return qr

    def add_columns(self, columns: Sequence[int], tolerances: FloatArray) -> None:
        """Add `columns` in order, like `add_column` but in blocks. `tolerances` has an entry for each column of X."""
        for start in range(0, len(columns), _BLOCK_SIZE):
            basis = self.basis
            if len(basis) == len(self._basis):
                return
            block = list(columns[start : start + _BLOCK_SIZE])
            if len(basis) < _BLOCK_SIZE or len(block) == 1:
                for column in block:
                    self.add_column(column, tolerance=tolerances[column])
                continue
            residuals = self.X.T[block]
            coordinates = np.zeros((len(block), len(basis)))
            # The second pass removes what rounding left of the first.
            for _ in range(2):
                projection = residuals @ basis.T
                residuals -= projection @ basis
                coordinates += projection
            for column, residual, known_coordinates in zip(block, residuals, coordinates, strict=True):
                self._add_residual(column, residual, known_coordinates, 1.0, tolerances[column])

    @property
    def basis(self) -> FloatArray:
        """Q as orthonormal rows, of shape (len(active), n)."""
        return self._basis[: len(self.active)]

    def copy(self) -> ActiveSetQR:
        """Return a copy that can be updated without affecting this factorization or views of its basis."""
        copied = copy.copy(self)
        copied.active = list(self.active)
        # Capacity that is never written to takes no physical memory.
        copied._basis = np.empty_like(self._basis)
        copied._factor = np.zeros(self._factor.shape, order="F")
        used = slice(len(self.active))
        copied._basis[used] = self._basis[used]
        copied._factor[used, used] = self._factor[used, used]
        return copied

    def solve_triangular(self, rhs: FloatArray, transpose: bool = False) -> FloatArray:
        """Return ``R^-1 rhs``, which converts coordinates to coefficients, or ``R^-T rhs`` if `transpose`."""
        size = len(self.active)
        if size == 0:
            return rhs
        # Whole columns are contiguous, so LAPACK reads the leading triangle without a copy.
        return dtrtrs(self._factor[:, :size], rhs, trans=transpose)[0]

    def invert_factor(self) -> FloatArray:
        """Return R^-1."""
        size = len(self.active)
        return dtrtri(self._factor[:size, :size])[0] if size else np.empty((0, 0))

    def add_column(self, column: int, sign: float = 1.0, tolerance: float = 0.0) -> float:
        """Add `column`, and return its distance from the previous span.

        This is a step of Gram-Schmidt: the new basis row is `sign` times the column's normalized residual,
        ``x - basis.T @ basis @ x``. If the distance is at most `tolerance`, or the capacity is reached, nothing is
        added and the result is 0.
        """
        return self._add_residual(column, self.X[:, column], _NO_COORDINATES, sign, tolerance)

    def _add_residual(
        self, column: int, partial_residual: FloatArray, known_coordinates: FloatArray, sign: float, tolerance: float
    ) -> float:
        """Finish `add_column`, given `known_coordinates` on the first basis rows and their `partial_residual`."""
        size = len(self.active)
        if size == len(self._basis):
            return 0.0
        basis = self._basis[:size]
        new_basis = basis[len(known_coordinates) :]
        residual = self._basis[size]  # computed in the row that it will become
        residual[:] = partial_residual
        new_coordinates = new_basis @ residual
        residual -= new_coordinates @ new_basis
        coordinates = np.concatenate([known_coordinates, new_coordinates])
        squared_norm = float(residual @ residual)
        # If most of the column cancelled, rounding has left the residual short of orthogonal.
        if squared_norm < new_coordinates @ new_coordinates:
            correction = basis @ residual
            residual -= correction @ basis
            coordinates += correction
            squared_norm = float(residual @ residual)
        norm = squared_norm**0.5
        if norm <= tolerance:
            return 0.0
        residual *= sign / norm
        self._factor[:size, size] = coordinates
        self._factor[size, size] = sign * norm
        self.active.append(column)
        return norm

    def drop_column(self, column: int) -> FloatArray:
        """Remove `column`, and return the unit vector, of shape (n,), that the span loses."""
        index = self.active.index(column)
        size = len(self.active)
        if index < size - 1:
            # The later columns shift left. Rotating their basis rows makes R triangular again,
            # and leaves the lost direction in the last row.
            factor = self._factor
            tail = slice(index, size)
            rotation, trailing_factor = qr_delete(
                np.eye(size - index), factor[tail, tail], 0, which="col", check_finite=False
            )
            self._basis[tail] = rotation.T @ self._basis[tail]
            factor[:index, index : size - 1] = factor[:index, index + 1 : size]
            factor[tail, index : size - 1] = trailing_factor
        del self.active[index]
        return self._basis[size - 1].copy()


def compute_squared_distances(X: FloatArray, columns: IndexArray, basis: FloatArray) -> FloatArray:
    """Return ``|x - basis.T @ basis @ x|^2`` for each column x of ``X[:, columns]``."""
    squared_norms = np.empty(len(columns))
    for chunk in iter_chunks(len(columns), len(X)):
        residuals = X.T[columns[chunk]]
        residuals -= (residuals @ basis.T) @ basis
        squared_norms[chunk] = compute_row_norms(residuals) ** 2
    return squared_norms


class ResidualNorms:
    """The distances, `norms`, of p unit columns from the span of an `ActiveSetQR`, which starts empty.

    When the span gains or loses a unit vector q, the squared distance of a column x falls or rises by ``(q @ x)^2``.
    The distance is 0 for a column that is not in the mask `is_eligible` or is within its entry of `tolerances` of the
    span, and for all columns once `dimension` are active.
    """

    def __init__(self, is_eligible: BoolArray, tolerances: FloatArray, dimension: int) -> None:
        self._dimension = dimension
        self._squared_tolerances = tolerances**2
        self._squared_norms = is_eligible.astype(float)
        # A squared norm that falls below its threshold is recomputed. The threshold is -inf for a column in the span.
        self._recompute_thresholds = np.where(is_eligible, _RECOMPUTE_RATIO, -np.inf)
        self.norms: FloatArray = self._squared_norms.copy()
        self.zeroed_norms = np.zeros(len(is_eligible))  # the distance at which a column was taken to be 0

    def update_after_add(self, qr: ActiveSetQR, q_dot_X: FloatArray) -> None:
        """Update the norms after `qr` gained a basis row q, with ``q_dot_X = q @ X``."""
        squared_norms = self._squared_norms
        squared_norms -= q_dot_X * q_dot_X
        # A span that fills the space holds every column.
        spanned = slice(None) if len(qr.active) == self._dimension else qr.active[-1]
        squared_norms[spanned] = 0.0
        self._recompute_thresholds[spanned] = -np.inf
        stale = (squared_norms < self._recompute_thresholds).nonzero()[0]
        if len(stale):
            self._recompute_norms(qr, stale)
        np.maximum(squared_norms, 0.0, out=squared_norms)
        self.norms = np.sqrt(squared_norms)

    def update_after_drop(self, qr: ActiveSetQR, q_dot_X: FloatArray) -> None:
        """Update the norms after `qr` lost a basis row q, with ``q_dot_X = q @ X``."""
        squared_norms = self._squared_norms + q_dot_X * q_dot_X
        squared_norms[qr.active] = 0.0
        squared_norms[squared_norms <= self._squared_tolerances] = 0.0
        thresholds = np.maximum(self._recompute_thresholds, _RECOMPUTE_RATIO * squared_norms)
        thresholds = np.maximum(thresholds, self._squared_tolerances)
        self._squared_norms = squared_norms
        self._recompute_thresholds = np.where(squared_norms > 0, thresholds, -np.inf)
        self.norms = np.sqrt(squared_norms)

    def _recompute_norms(self, qr: ActiveSetQR, columns: IndexArray) -> None:
        """Recompute the squared norms of `columns`, which downdating has made inexact, from their residuals on `qr`."""
        squared_norms = compute_squared_distances(qr.X, columns, qr.basis)
        squared_tolerances = self._squared_tolerances[columns]
        is_independent = squared_norms > squared_tolerances
        self._squared_norms[columns] = np.where(is_independent, squared_norms, 0.0)
        self.zeroed_norms[columns] = np.where(is_independent, 0.0, squared_norms**0.5)
        thresholds = np.maximum(_RECOMPUTE_RATIO * squared_norms, squared_tolerances)
        self._recompute_thresholds[columns] = np.where(is_independent, thresholds, -np.inf)


class TSQRFactor(NamedTuple):
    """R for ``Z = sqrt(weights) * [1, values - origin]``.

    Measuring from an origin among the data keeps a large mean from costing digits.
    """

    R: FloatArray
    origin: FloatArray
    row_count: int  # the number of Z's rows
    total_weight: float  # the sum of their weights

    def shift_origin(self, origin: FloatArray | float) -> FloatArray:
        """Return a factor with the cross-products of ``sqrt(weights) * [1, values - origin]``, for another `origin`."""
        return self.R + np.outer(self.R[:, 0], np.r_[0.0, self.origin - origin])


def compute_tsqr_factor(values: FloatArray, weights: FloatArray | None) -> TSQRFactor:
    """Factor `values` of shape (row_count, column_count), with optional `weights` of shape (row_count,)."""
    row_count, column_count = values.shape
    # Unlike a mean, a median leaves a constant column exactly 0.
    origin = np.median(values[:_ORIGIN_ROW_COUNT], axis=0)
    Z = np.empty((row_count, column_count + 1), order="F")
    Z[:, 0] = 1.0
    with np.errstate(all="ignore"):  # values too large to square are reported later, by name
        np.subtract(values, origin, out=Z[:, 1:])
        if weights is not None:
            Z *= np.sqrt(weights)[:, None]
        R = _factor_by_cholesky(Z)
    total_weight = float(row_count if weights is None else weights.sum())
    return TSQRFactor(_factor_by_blocks(Z) if R is None else R, origin, row_count, total_weight)


def invert_lower_triangular(factor: FloatArray) -> FloatArray:
    """Return the inverse of the lower triangular `factor`."""
    return np.asarray(dtrtri(factor, lower=True)[0]) if len(factor) else factor


def merge_tsqr_factors(factors: Sequence[TSQRFactor]) -> TSQRFactor:
    """Return the factor of all the rows of `factors`, about the origin of the first."""
    first = factors[0]
    if len(factors) == 1:
        return first
    stacked = np.vstack([factor.shift_origin(first.origin) for factor in factors])
    return TSQRFactor(
        R=np.linalg.qr(stacked, mode="r"),
        origin=first.origin,
        row_count=sum(factor.row_count for factor in factors),
        total_weight=sum(factor.total_weight for factor in factors),
    )


def _factor_by_cholesky(Z: FloatArray) -> FloatArray | None:
    """Return R from Z'Z, or None if that would be inaccurate. A column of zeros gets no row."""
    gram = Z.T @ Z
    norms = np.sqrt(gram.diagonal())
    is_nonzero = norms > 0
    if not np.isfinite(gram).all() or Z[:, ~is_nonzero].any():
        return None
    unit_gram = gram[np.ix_(is_nonzero, is_nonzero)] / np.outer(norms[is_nonzero], norms[is_nonzero])
    eigenvalues = np.linalg.eigvalsh(unit_gram)
    if not eigenvalues[0] > _MIN_EIGENVALUE_RATIO * eigenvalues[-1]:
        return None
    R = np.zeros((len(unit_gram), len(gram)))
    R[:, is_nonzero] = np.linalg.cholesky(unit_gram).T * norms[is_nonzero]
    return R


def _factor_by_blocks(Z: FloatArray) -> FloatArray:
    """Return the R of `Z` by Householder's QR of each block of rows, and then of the stacked factors."""
    row_count, column_count = Z.shape
    max_elements = max(_TSQR_BLOCK_ELEMENTS, _MIN_ROWS_PER_COLUMN * column_count**2)
    factors = [np.linalg.qr(Z[rows], mode="r") for rows in iter_chunks(row_count, column_count, max_elements)]
    return np.linalg.qr(np.vstack(factors), mode="r")
