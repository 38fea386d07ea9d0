"""The candidate terms of stepwise selection, and the effect on the least-squares fit of adding or deleting each.

A model is a boolean mask of terms, and a move adds or deletes one term. A margin of an interaction is a term made of
only some of its factors: a and b for a:b. A column is aliased if the model's earlier columns span it.

A term's move directions are an orthonormal basis of what the model's span would gain by adding the term, or lose by
deleting it. A vector's coordinates along them are its effects, as in R, and their squares sum to the change in its
residual sum of squares. One QR factorization of the model gives the move directions of all terms.

All computation is in the coordinates of one thin QR factorization of X, so its cost does not depend on the number of
rows. `find_collinearity` identifies the few terms to which exact and near linear dependences are confined, so that
the other terms need no checks for aliasing.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dgeqrf, dormqr, dtrtri

from selective._checks import format_name_list
from selective._design.design import Design
from selective._design.problem import Problem
from selective._design.rows import TermColumns
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray, compute_row_norms, pack_mask
from selective._linalg.qr import ActiveSetQR

# Thresholds on singular values, relative to the largest. Above the first, a Gram matrix keeps enough precision. Below
# the last, a dependence is exact. Between the last two, it cannot be distinguished from an exact one.
_WELL_CONDITIONED_RTOL = 3e-4
_NEAR_SINGULAR_RTOL = 1e-6
_SINGULAR_RTOL = 1e-11
# A column with less weight than this in the null space is not part of an exact dependence.
NULL_WEIGHT_TOLERANCE = _SINGULAR_RTOL / _WELL_CONDITIONED_RTOL
# A term with more weight than this in the near-null space counts as collinear.
_MIN_COLLINEAR_WEIGHT = 0.03
# Orthonormalizing magnifies rounding, so a term's tolerance is this multiple of its columns' largest, up to a cap.
_TOLERANCE_FACTOR = 10
_MAX_TOLERANCE = 1e-3
# The block size that LAPACK's workspace allows for.
_LAPACK_BLOCK_SIZE = 64
# Wider terms are orthonormalized one at a time, which allows matrix products.
_MAX_BATCHED_WIDTH = 64


class Collinearity(NamedTuple):
    """The location of a design's linear dependences. Terms outside `collinear_terms` are well conditioned."""

    dependent_columns: BoolArray  # (column_count,): the columns in an exact dependence
    collinear_terms: BoolArray  # (term_count,): their terms, and the terms in a near dependence


def find_collinearity(X: FloatArray, term_of_column: IndexArray, tolerance: float) -> Collinearity | None:
    """Locate the dependences among the unit columns of `X`, or return None if they cannot be isolated.

    `term_of_column` has each column's term index. A column within `tolerance` of a span is taken to lie in it.
    """
    _, singular_values, right_vectors = np.linalg.svd(X)
    largest = max(singular_values[0], 1.0)
    singular_values = np.pad(singular_values, (0, len(right_vectors) - len(singular_values)))
    is_null = singular_values < _SINGULAR_RTOL * largest
    is_near_null = (singular_values < _WELL_CONDITIONED_RTOL * largest) & ~is_null
    dependent_columns = np.linalg.norm(right_vectors[is_null], axis=0) > NULL_WEIGHT_TOLERANCE
    collinear_terms = np.bincount(term_of_column, dependent_columns) > 0
    if singular_values[~is_null].min(initial=largest) < max(_NEAR_SINGULAR_RTOL * largest, tolerance):
        return None
    if not is_near_null.any():
        return Collinearity(dependent_columns, collinear_terms)

    squared_weights = np.bincount(term_of_column, (right_vectors[is_near_null] ** 2).sum(axis=0))
    collinear_terms |= squared_weights > _MIN_COLLINEAR_WEIGHT**2
    is_collinear = collinear_terms[term_of_column]
    if is_collinear.all():
        return None
    basis, collinear_values, _ = np.linalg.svd(X[:, is_collinear], full_matrices=False)
    basis = basis[:, collinear_values >= _SINGULAR_RTOL * largest]
    other_residuals = X[:, ~is_collinear] - basis @ (basis.T @ X[:, ~is_collinear])
    if np.linalg.svd(other_residuals, compute_uv=False)[-1] < _WELL_CONDITIONED_RTOL * largest:
        return None
    return Collinearity(dependent_columns, collinear_terms)


class ScopeLines(NamedTuple):
    """Responses ``y + t * direction``, in the coordinates of a `Scope` and in units of the norm of y."""

    y: FloatArray  # (coordinate_count,)
    directions: FloatArray  # (line_count, coordinate_count)
    orthogonal_rss: FloatArray  # (line_count, 3): squared norm of the part orthogonal to X, as a quadratic in t


class Neighborhood(NamedTuple):
    """The effect of moving each term from one model, on some response vectors."""

    df_changes: IndexArray  # (term_count,): degrees of freedom gained; negative for a deletion
    effects: FloatArray  # (basis_column_count, vector_count): coordinates along each term's move directions
    residuals: FloatArray  # (coordinate_count, vector_count): rotated, with zeros for the model's span
    rank: int


class _Rotation(NamedTuple):
    """Coordinates in which a model's span is that of the first ``rank`` axes."""

    directions: FloatArray  # (basis_column_count, coordinate_count): the move directions, not yet orthonormal
    vectors: FloatArray  # (coordinate_count, vector_count)
    rank: int


class Scope:
    """The candidate terms of `problem`, sorted by degree as in R.

    Each term is represented by its basis columns: an orthonormal basis of what its columns add to those of its margins.
    """

    terms: list[TermColumns]
    margins: BoolArray  # (term_count, term_count): [i, j] is whether j is a margin of i
    term_starts: IndexArray  # (term_count,): each term's first basis column
    basis_columns: FloatArray  # (coordinate_count, basis_column_count)

    def __init__(self, problem: Problem) -> None:
        self.design = problem.design
        self.terms = _get_candidate_terms(problem)
        self.margins = _build_margin_matrix(self.terms)

        # The design's columns; for tall data, R of their thin QR factorization.
        X = self.design.X
        self._orthonormal_basis: FloatArray | None = None
        if len(X) > X.shape[1]:
            self._orthonormal_basis, X = qr(X, mode="economic", check_finite=False)
        self._design_columns = X
        self._cached_neighborhood: tuple[tuple[bytes, Design], Neighborhood] | None = None

        bases = [self._compute_term_basis(index) for index in range(len(self.terms))]
        widths = np.array([len(basis) for basis in bases])
        self.term_starts = widths.cumsum() - widths
        self.basis_columns = np.vstack(bases).T
        # For each basis column, its term, and the distance from a span below which it is aliased.
        self.term_of_column = np.arange(len(widths)).repeat(widths)
        max_tolerances = np.repeat([self.design.tolerances[term.columns].max() for term in self.terms], widths)
        self._tolerances = np.minimum(_TOLERANCE_FACTOR * max_tolerances, _MAX_TOLERANCE)
        # For each width (number of basis columns), the column indices of the terms of that width, one row per term.
        self.columns_by_width = [
            self.term_starts[widths == width, None] + np.arange(width) for width in np.unique(widths)
        ]

    @cached_property
    def collinearity(self) -> Collinearity | None:
        """The basis columns and terms that are in linear dependences, or None if they cannot be isolated."""
        if len(self.term_of_column) >= self.design.dimension:
            return None
        return find_collinearity(self.basis_columns, self.term_of_column, self._tolerances.max())

    def _compute_term_basis(self, term_index: int) -> FloatArray:
        """Return the basis columns of term `term_index`, with shape (width, coordinate_count)."""
        X = self._design_columns
        columns = self.terms[term_index].columns
        margins = np.flatnonzero(self.margins[term_index])
        margin_columns = [column for margin in margins for column in self.terms[margin].columns]
        span = ActiveSetQR.from_columns(X, [*margin_columns, *columns], self.design.tolerances)
        is_from_term = np.isin(span.active, columns)
        if not is_from_term.any():
            # A term without degrees of freedom gets one zero column, so that it has an index in `term_starts`.
            return np.zeros((1, len(X)))
        return span.basis[is_from_term]

    def find_independent_columns(self, columns: list[int]) -> list[int]:
        """Return those of the design's `columns` that are not aliased with earlier ones in that list."""
        return ActiveSetQR.from_columns(self._design_columns, columns, self.design.tolerances).active

    def project_vectors(self, vectors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the coordinates of the rows of `vectors`, and their components orthogonal to all columns.

        Unless the data are tall, the coordinates are `vectors` itself and the components have length 0.
        """
        if self._orthonormal_basis is None:
            return vectors, np.zeros((len(vectors), 0))
        coordinates = vectors @ self._orthonormal_basis
        return coordinates, vectors - coordinates @ self._orthonormal_basis.T

    def get_observed_neighborhood(self, model: BoolArray, design: Design) -> Neighborhood:
        """Return the neighborhood of `model` for two vectors: ``design.y`` scaled to unit norm, and a zero direction.

        The last result is cached, since a likelihood's path requests each model twice.
        """
        key = (pack_mask(model), design)
        if self._cached_neighborhood is None or self._cached_neighborhood[0] != key:
            vectors, _ = self.project_vectors(np.outer([1 / design.y_norm, 0.0], design.y))
            self._cached_neighborhood = (key, self.compute_neighborhoods(model[None], [vectors])[0])
        return self._cached_neighborhood[1]

    def compute_neighborhoods(self, models: BoolArray, vectors: Sequence[FloatArray]) -> list[Neighborhood]:
        """Return the neighborhood of each row of `models`.

        `vectors` has an array of shape (vector_count, coordinate_count) for each model.
        """
        rotations = [self._factorize_model(model, rows) for model, rows in zip(models, vectors, strict=True)]
        directions = np.array([rotation.directions for rotation in rotations])
        # An addition's direction is a residual, which may be only rounding error. A deletion's is either
        # a contrast or exactly zero.
        in_model = models[:, self.term_of_column]
        tolerances = np.where(in_model, 0.0, self._tolerances)
        column_dfs = _orthogonalize_terms(directions, self.columns_by_width, tolerances)
        term_dfs = np.add.reduceat(column_dfs, self.term_starts, axis=1)
        df_changes = np.where(models, -term_dfs, term_dfs)

        neighborhoods = []
        for model_index, rotation in enumerate(rotations):
            effects = directions[model_index] @ rotation.vectors
            residuals = rotation.vectors
            residuals[: rotation.rank] = 0.0
            neighborhoods.append(Neighborhood(df_changes[model_index], effects, residuals, rotation.rank))
        return neighborhoods

    def _factorize_model(self, model: BoolArray, vectors: FloatArray) -> _Rotation:
        """Factorize the unaliased columns of `model` as Q R, and rotate the move directions and `vectors` by Q'.

        Adding a column extends the span by its residual, which is its coordinates past the rank. Deleting a column
        removes its row of R^-1: the contrast that gives its coefficient, which is orthogonal to all the other columns.
        """
        X = self.basis_columns
        in_model = model[self.term_of_column]
        active = np.flatnonzero(in_model)
        inactive = np.flatnonzero(~in_model)
        aliased = active[:0]
        if len(active):
            # LAPACK packs R and the Householder vectors of Q into one matrix; tau scales those.
            workspace = _LAPACK_BLOCK_SIZE * len(active)
            packed, tau = dgeqrf(X[:, active], workspace)[:2]
            is_wide = len(active) > len(X)
            if is_wide or (np.abs(packed.diagonal()) <= self._tolerances[active]).any():
                active, aliased = self._split_aliased(active)
                if len(active):
                    packed, tau = dgeqrf(X[:, active], workspace)[:2]

        rank = len(active)
        directions = np.zeros(X.T.shape)
        rotated = np.hstack([X[:, inactive], X[:, aliased], vectors.T])
        if rank:
            workspace = _LAPACK_BLOCK_SIZE * rotated.shape[1]
            rotated = dormqr("L", "T", packed, tau, rotated, workspace)[0]
            directions[active, :rank] = np.triu(dtrtri(packed[:rank])[0])

        first_aliased = len(inactive)
        first_vector = first_aliased + len(aliased)
        directions[inactive, rank:] = rotated[rank:, :first_aliased].T
        if len(aliased):
            self._adjust_for_aliasing(directions, active, aliased, rotated[:, first_aliased:first_vector])
        return _Rotation(directions=directions, vectors=rotated[:, first_vector:].copy(), rank=rank)

    def _split_aliased(self, columns: IndexArray) -> tuple[IndexArray, IndexArray]:
        """Split the basis column indices `columns` into the unaliased and the aliased."""
        dependent = columns if self.collinearity is None else columns[self.collinearity.dependent_columns[columns]]
        independent = ActiveSetQR.from_columns(self.basis_columns, dependent.tolist(), self._tolerances).active
        aliased = np.setdiff1d(dependent, independent)
        return np.setdiff1d(columns, aliased), aliased

    def _adjust_for_aliasing(
        self, directions: FloatArray, active: IndexArray, aliased: IndexArray, aliased_columns: FloatArray
    ) -> None:
        """Remove from each deletion's `directions`, in place, what the aliased columns of other terms still span.

        `active` and `aliased` index the model's basis columns. `aliased_columns` has the rotated values of the latter,
        with shape (coordinate_count, aliased_count).
        """
        tolerance = self._tolerances[aliased].max()
        # Only terms with a nonzero coefficient in some aliased column are affected.
        weights = np.abs(directions[active] @ aliased_columns).max(axis=1)
        is_involved = weights > tolerance / _TOLERANCE_FACTOR * compute_row_norms(directions[active])
        for term in np.unique(self.term_of_column[active[is_involved]]):
            rows = active[self.term_of_column[active] == term]
            deletion_basis = np.linalg.qr(directions[rows].T)[0].T
            # The term's aliased columns leave with it.
            is_retained = self.term_of_column[aliased] != term
            products = (deletion_basis @ aliased_columns) * is_retained
            left_vectors, singular_values, _ = np.linalg.svd(products)
            spanned_rank = np.count_nonzero(singular_values > tolerance)
            left_vectors[:, :spanned_rank] = 0.0
            directions[rows] = left_vectors.T @ deletion_basis


def _orthogonalize_terms(
    directions: FloatArray, columns_by_width: list[IndexArray], tolerances: FloatArray
) -> IndexArray:
    """Run Gram-Schmidt on each term's rows of `directions`, in place, vectorized over the terms of each width.

    Parameters
    ----------
    directions : ndarray of shape (model_count, basis_column_count, coordinate_count)
    columns_by_width : list of ndarray
        As in `Scope`.
    tolerances : ndarray of shape (model_count, basis_column_count)
        A row whose residual norm is at most its tolerance is set to zero.

    Returns
    -------
    ndarray of shape (model_count, basis_column_count)
        Each row's degrees of freedom: 0 if it was set to zero, and otherwise 1.
    """
    dfs = np.zeros(directions.shape[:2], dtype=int)
    for columns in columns_by_width:
        if columns.shape[1] > _MAX_BATCHED_WIDTH:
            for model_index, term_columns in product(range(len(directions)), columns):
                rows = directions[model_index]
                span = ActiveSetQR.from_columns(rows.T, term_columns.tolist(), tolerances[model_index])
                rows[term_columns] = 0.0
                rows[span.active] = span.basis
                dfs[model_index, span.active] = 1
            continue
        block = directions[:, columns]  # (model_count, term_count, width, coordinate_count)
        for index in range(columns.shape[1]):
            row = block[:, :, index : index + 1]
            if index > 0:
                previous_rows = block[:, :, :index]
                # The second pass removes what rounding left of the first.
                for _ in range(2):
                    row -= (row @ previous_rows.swapaxes(2, 3)) @ previous_rows
            norms = compute_row_norms(row[:, :, 0])
            is_independent = norms > tolerances[:, columns[:, index]]
            dfs[:, columns[:, index]] = is_independent
            scales = np.divide(1.0, norms, out=np.zeros_like(norms), where=is_independent)
            row *= scales[..., None, None]
        directions[:, columns] = block
    return dfs


def _build_margin_matrix(terms: list[TermColumns]) -> BoolArray:
    """Return the matrix whose entry [i, j] is whether the factors of ``terms[j]`` are a proper subset of i's."""
    margins = np.zeros((len(terms), len(terms)), dtype=bool)
    for term_index, term in enumerate(terms):
        if len(term.factors) > 1:
            margins[term_index] = [other.factors < term.factors for other in terms]
    return margins


def _get_candidate_terms(problem: Problem) -> list[TermColumns]:
    """Return the terms of `problem` that selection may add or delete, sorted by degree.

    The `keep` columns and the intercept are removed from each term, and a term with no other column is omitted.
    """
    fixed_columns = set(problem.keep)
    if problem.intercept_column is not None:
        fixed_columns.add(problem.intercept_column)
    terms = [
        term._replace(columns=[column for column in term.columns if column not in fixed_columns])
        for term in problem.dataset.terms
    ]
    _check_keep(problem, terms)
    candidates = [term for term in terms if term.columns]
    return sorted(candidates, key=lambda term: len(term.factors))


def _check_keep(problem: Problem, terms: list[TermColumns]) -> None:
    """Raise ValueError unless `keep` holds whole terms with their margins. `terms` excludes the fixed columns."""
    keep = set(problem.keep)
    for full_term, term in zip(problem.dataset.terms, terms, strict=True):
        if problem.design.is_eligible[term.columns].any() and keep.intersection(full_term.columns):
            raise ValueError(f"keep holds only a part of the term {term.name!r}; keep all of it, or none.")
        is_kept_interaction = not term.columns and len(term.factors) > 1
        if is_kept_interaction:
            free_margins = [
                other.name
                for other in terms
                if problem.design.is_eligible[other.columns].any() and other.factors < term.factors
            ]
            if free_margins:
                raise ValueError(
                    f"keep holds the interaction {term.name!r}, so it must hold {format_name_list(free_margins)} too."
                )
