"""Dense and sparse bases of the space of a model's linear predictors, with the products that Newton's method needs.

A basis is a matrix B of shape (k, n), with one vector per row, and a linear predictor is ``eta = coefficients @ B``.
Every basis of one span gives the same fit. With W the (n, n) information with respect to eta, the information matrix
of the coefficients is ``B W B'``.

For a dense B that takes n k^2 operations. If W is diagonal and most vectors are mostly 0, as dummies are, it is a
weighted sum of far fewer pair products: the products of two nonzero entries of one observation.

An orthonormal basis is dense, whatever the columns, so a sparse basis consists of the model's own columns. Those lose
accuracy with the square of their condition number, so the caller uses them only where that is small.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotri

from selective._design.problem import Problem
from selective._families.family import InformationOperator, LikelihoodFamily
from selective._families.glm import GLMFamily
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray, compute_row_norms

# A column with a larger fraction of nonzero entries is stored as a dense vector.
_MAX_SPARSE_DENSITY = 0.3
# Time of one sparse operation, relative to one operation in a dense matrix product.
_SPARSE_COST_RATIO = 25
# Below this value of n k^2, overhead dominates and a sparse basis saves nothing.
_MIN_DENSE_COST = 5e6
# Approximate number of rows sampled to classify the columns as sparse. A misclassification costs only time.
_DENSITY_SAMPLE_SIZE = 200


class Basis(ABC):
    """A basis B of shape (k, n). Arguments `coefficients` and `vectors` are one vector, or the rows of a matrix."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def compute_eta(self, coefficients: FloatArray) -> FloatArray:
        """Return the linear predictor ``coefficients @ B``."""

    @abstractmethod
    def compute_inner_products(self, vectors: FloatArray) -> FloatArray:
        """Return ``vectors @ B.T``."""

    @abstractmethod
    def compute_information_matrix(self, information: InformationOperator) -> FloatArray:
        """Return the (k, k) matrix ``B W B'``, where W is `information`."""

    @abstractmethod
    def compute_firth_adjustment(
        self, family: LikelihoodFamily, eta: FloatArray, cholesky_factor: FloatArray
    ) -> FloatArray:
        """Return the gradient of Firth's penalty for `family` with respect to `eta`, of shape (n,).

        `cholesky_factor` is the lower Cholesky factor of the coefficients' information matrix at `eta`.
        """

    @abstractmethod
    def select_vectors(self, mask: BoolArray) -> Basis:
        """Return the basis of the vectors that `mask`, of shape (k,), selects."""


class DenseBasis(Basis):
    """A basis stored as the dense matrix `vectors`, of shape (k, n)."""

    def __init__(self, vectors: FloatArray) -> None:
        self._vectors = vectors

    def __len__(self) -> int:
        return len(self._vectors)

    def compute_eta(self, coefficients: FloatArray) -> FloatArray:
        return coefficients @ self._vectors

    def compute_inner_products(self, vectors: FloatArray) -> FloatArray:
        return vectors @ self._vectors.T

    def compute_information_matrix(self, information: InformationOperator) -> FloatArray:
        return information.compute_gram(self._vectors)

    def compute_firth_adjustment(
        self, family: LikelihoodFamily, eta: FloatArray, cholesky_factor: FloatArray
    ) -> FloatArray:
        whitened = dtrsm(1.0, cholesky_factor, self._vectors.T, side=1, lower=True, trans_a=True).T
        return family.compute_firth_adjustment(eta, whitened)

    def select_vectors(self, mask: BoolArray) -> Basis:
        return DenseBasis(self._vectors[mask])


class MaskedBasis(Basis):
    """A view of the vectors of `parent` that `mask` selects. It copies nothing, but its products cost the parent's."""

    def __init__(self, parent: Basis, mask: BoolArray) -> None:
        self._parent = parent
        self._mask = mask
        self._indices = np.flatnonzero(mask)

    def __len__(self) -> int:
        return len(self._indices)

    def compute_eta(self, coefficients: FloatArray) -> FloatArray:
        padded = np.zeros((*coefficients.shape[:-1], len(self._mask)))
        padded[..., self._indices] = coefficients
        return self._parent.compute_eta(padded)

    def compute_inner_products(self, vectors: FloatArray) -> FloatArray:
        return self._parent.compute_inner_products(vectors).take(self._indices, axis=-1)

    def compute_information_matrix(self, information: InformationOperator) -> FloatArray:
        return self._parent.compute_information_matrix(information)[self._indices].take(self._indices, axis=1)

    def compute_firth_adjustment(
        self, family: LikelihoodFamily, eta: FloatArray, cholesky_factor: FloatArray
    ) -> FloatArray:
        return self._parent.select_vectors(self._mask).compute_firth_adjustment(family, eta, cholesky_factor)

    def select_vectors(self, mask: BoolArray) -> Basis:
        return self._parent.select_vectors(self._mask).select_vectors(mask)


class SparseBasis(Basis):
    """The vectors `sparse_rows` followed by `dense_rows`, for a diagonal information.

    `pair_products` is the result of `_compute_pair_products` for `sparse_rows`, if the caller already has it.
    """

    def __init__(
        self, sparse_rows: sparse.csr_matrix, dense_rows: FloatArray, pair_products: sparse.csr_matrix | None = None
    ) -> None:
        self._sparse_rows = sparse_rows
        self._dense_rows = dense_rows
        self._pair_products = _compute_pair_products(sparse_rows) if pair_products is None else pair_products
        self._sparse_count: int = sparse_rows.shape[0]

    def __len__(self) -> int:
        return self._sparse_count + len(self._dense_rows)

    def compute_eta(self, coefficients: FloatArray) -> FloatArray:
        sparse_part = (self._sparse_columns @ coefficients.T[: self._sparse_count]).T
        return np.asarray(sparse_part + coefficients[..., self._sparse_count :] @ self._dense_rows)

    def compute_inner_products(self, vectors: FloatArray) -> FloatArray:
        return np.concatenate([self._sparse_rows @ vectors.T, self._dense_rows @ vectors.T]).T

    def compute_information_matrix(self, information: InformationOperator) -> FloatArray:
        sparse_count = self._sparse_count
        weights = information.apply(np.ones(self._dense_rows.shape[1]))
        weighted = self._dense_columns * weights[:, None]
        upper_triangle = (self._pair_products @ weights).reshape(sparse_count, sparse_count)
        matrix = np.empty((len(self), len(self)))
        np.add(upper_triangle, upper_triangle.T, out=matrix[:sparse_count, :sparse_count])
        matrix[:sparse_count, sparse_count:] = self._sparse_rows @ weighted
        matrix[sparse_count:, :sparse_count] = matrix[:sparse_count, sparse_count:].T
        matrix[sparse_count:, sparse_count:] = self._dense_rows @ weighted
        return matrix

    def compute_firth_adjustment(
        self, family: LikelihoodFamily, eta: FloatArray, cholesky_factor: FloatArray
    ) -> FloatArray:
        assert isinstance(family, GLMFamily)
        sparse_count = self._sparse_count
        # With C the lower triangle of the covariance and half its diagonal, the variance of x'b is 2 x'C x.
        covariance = dpotri(cholesky_factor, lower=True)[0]
        dense_covariance = covariance[sparse_count:].copy()
        dense_covariance[:, sparse_count:][np.diag_indices(len(dense_covariance))] /= 2
        half_variances = np.einsum("ij,ij->j", self.compute_eta(dense_covariance), self._dense_rows)
        half_variances += self._pair_products.T @ covariance[:sparse_count, :sparse_count].ravel(order="F")
        return family.compute_firth_from_variances(eta, 2 * half_variances)

    def select_vectors(self, mask: BoolArray) -> Basis:
        sparse_indices = np.flatnonzero(mask[: self._sparse_count])
        pair_indices = (sparse_indices[:, None] * self._sparse_count + sparse_indices).ravel()
        dense_rows = self._dense_rows[mask[self._sparse_count :]]
        return SparseBasis(self._sparse_rows[sparse_indices], dense_rows, self._pair_products[pair_indices])

    @cached_property
    def _dense_columns(self) -> FloatArray:
        return np.ascontiguousarray(self._dense_rows.T)

    @cached_property
    def _sparse_columns(self) -> sparse.csc_matrix:
        return self._sparse_rows.T


def _compute_pair_products(rows: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return the elementwise products of all pairs of the k `rows`, in shape (k**2, n).

    Row ``i * k + j`` is the product of rows i and j for i < j, half of that for i = j, and zero for i > j.
    """
    vector_count, n = rows.shape
    entries = rows.tocsc()
    nonzero_counts = np.diff(entries.indptr)
    # Each entry pairs with itself, and with the later ones of its observation.
    pair_counts = entries.indptr[1:].repeat(nonzero_counts) - np.arange(entries.nnz)
    left = np.arange(entries.nnz).repeat(pair_counts)
    offsets = np.arange(len(left)) - (pair_counts.cumsum() - pair_counts)[left]
    right = left + offsets
    products = entries.data[left] * entries.data[right] * np.where(offsets == 0, 0.5, 1.0)
    pair_indices = entries.indices[left].astype(np.intp) * vector_count + entries.indices[right]
    indptr = np.r_[0, (nonzero_counts * (nonzero_counts + 1) // 2).cumsum()]
    return sparse.csc_matrix((products, pair_indices, indptr), shape=(vector_count**2, n)).tocsr()


class ColumnBasis(NamedTuple):
    """A basis with a unit vector for each of `columns`, followed by a basis of the unpenalized columns."""

    basis: Basis
    columns: IndexArray  # in the order of their vectors


def build_sparse_basis(
    problem: Problem, raw_columns: FloatArray, fixed_basis: FloatArray, columns: list[int]
) -> ColumnBasis | None:
    """Return a sparse basis of a model, or None unless its estimated cost is at most half that of a dense one.

    Parameters
    ----------
    problem : Problem
    raw_columns : ndarray of shape (p, n)
        All columns, neither weighted nor centered, as rows.
    fixed_basis : ndarray of shape (fixed_count, n)
        A basis of the unpenalized columns.
    columns : list of int
        The model's other columns, all of which are eligible for selection.
    """
    n = raw_columns.shape[1]
    vector_count = len(fixed_basis) + len(columns)
    dense_cost = n * vector_count**2
    if dense_cost < _MIN_DENSE_COST or not columns:
        return None
    ordered = _order_largest_term_first(problem, columns)
    sample = raw_columns[ordered, :: 1 + n // _DENSITY_SAMPLE_SIZE]
    # The dummy of a common level is sparse after subtracting its median of 1, which an intercept absorbs.
    medians = np.median(sample, axis=1, keepdims=True) * problem.has_intercept
    is_sparse = (sample != medians).mean(axis=1) <= _MAX_SPARSE_DENSITY
    sparse_rows = raw_columns[ordered[is_sparse]]
    sparse_rows -= medians[is_sparse]

    nonzero_counts = np.count_nonzero(sparse_rows, axis=0)
    dense_count = vector_count - len(sparse_rows)
    sparse_cost = _SPARSE_COST_RATIO * nonzero_counts @ (nonzero_counts + dense_count) / 2 + 2 * n * dense_count**2
    if sparse_cost > dense_cost / 2:
        return None
    sparse_rows /= compute_row_norms(problem.whitening.apply(sparse_rows))[:, None]
    dense_rows = problem.whitening.apply_inverse(problem.within_design.X.T[ordered[~is_sparse]])
    basis = SparseBasis(sparse.csr_matrix(sparse_rows), np.vstack([dense_rows, fixed_basis]))
    return ColumnBasis(basis, np.r_[ordered[is_sparse], ordered[~is_sparse]])


def _order_largest_term_first(problem: Problem, columns: list[int]) -> IndexArray:
    """Sort `columns` so that those of the term of `problem` with the most of them come first.

    One factor's dummies have a diagonal information matrix, which speeds up Cholesky's method as the leading block.
    """
    column_set = set(columns)
    columns_by_term = (column_set.intersection(term.columns) for term in problem.dataset.terms)
    largest_term = max(columns_by_term, key=len)
    return np.array(sorted(columns, key=lambda column: column not in largest_term))
