"""Parametric programming for forward stepwise, LAR and the lasso path: all paths on the lines ``y + t * direction``.

A move adds a column to the active set A or, for the lasso, deletes one. The procedure makes the eligible move with
the largest score. With signs s_A, penalty factors w and the projection P_A on the span of X_A, the scores are::

    adding column j with sign s:      s * c[j] / denominator[s, j],    c = X' (I - P_A) y,
    deleting the active column j:     refit[j] / shrinkage[j],         refit = (X_A' X_A)^-1 X_A' y,
                                                                       shrinkage = (X_A' X_A)^-1 (s_A * w[A]).

The `Procedure` supplies the denominators, which do not depend on y. On a line every score is therefore affine in t,
and the next move is given by the upper envelope of the scores. Each segment of that envelope is the truncation
interval of one path's polyhedron (Tibshirani et al. 2016). A branch is such a segment with the state that its moves
lead to, and its depth is the number of those moves. In a move, the active span gains or loses one unit vector q.

Branches of equal depth advance together, as arrays. Adjacent segments that reach the same signed active set are
merged, since the next move depends on that alone. A callback receives every segment and returns those to continue.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from selective._design.design import Design
from selective._linalg.arrays import SIGNS, Array, FloatArray, IndexArray, compute_row_norms, iter_chunks
from selective._linalg.envelopes import compute_upper_envelopes
from selective._linalg.qr import compute_squared_distances
from selective._progress import Progress
from selective._solvers.paths.procedures import ActiveSetGeometry, Procedure, get_sign_indices

# A branch tracks three vectors, along axis 1 of its coordinates, products and coefficients.
LINE = slice(0, 2)  # y, then the line's direction: a value at t = 0, then its slope in t
EQUIANGULAR = 2  # X_A shrinkage, the residual's derivative in lambda; 0 for forward stepwise

# Subtracting squares loses digits, so a squared distance below its threshold is recomputed from an explicit residual.
_SPAN_RECOMPUTE_THRESHOLD = 1e-4  # for the distance from the active span
_BASIS_RECOMPUTE_THRESHOLD = 1e-2  # for the distance from the span of the solver's reduced basis
# The approximate maximum size of one batch of branches.
_MAX_BATCH_FLOATS = 2**20

# Receives the depth, the branches and their next moves, and returns the segments to continue.
type SegmentCallback = Callable[[int, Branches, PathSegments], PathSegments]


@dataclass
class Branches:
    """The states of a procedure on several intervals of t, after equally many moves. Axis 0 indexes the branches.

    Every move has one entry on the axes of length `depth`, so that all branches have arrays of one shape. An addition
    stores its column and its unit vector q there. A deletion leaves its entry empty and projects its q out of all the
    others. ``basis.T @ basis`` is then still the projection on the active span, though the rows are not orthonormal.
    """

    line: IndexArray  # the index of the branch's line
    low: FloatArray  # the branch covers low <= t <= high
    high: FloatArray
    tag: IndexArray  # state owned by the callback; only branches with equal tags merge
    signs: IndexArray  # (branches, p): 0 for an inactive column
    squared_distances: FloatArray  # (branches, p): of the columns from the active span
    span_columns: IndexArray  # (branches, depth): the active column that entered at each move, or -1
    basis: FloatArray  # (branches, depth, rows of the solver's X)
    direction_coefficients: FloatArray  # (branches, depth, depth): basis == this @ X[:, span_columns].T
    coordinates: FloatArray  # (branches, 3, depth): basis @ v, for v = y, the direction and X_A shrinkage
    products: FloatArray  # (branches, 3, p): X' P_A v, for those three vectors

    def compute_coefficients(self) -> FloatArray:
        """Return `refit` at t = 0, its slope in t, and `shrinkage`, with shape (branches, 3, depth)."""
        return self.coordinates @ self.direction_coefficients

    def get_contrasts(self, rows: IndexArray, columns: IndexArray) -> FloatArray:
        """Return the coordinates of the contrast for the coefficient of ``columns[i]`` in branch ``rows[i]``."""
        move_indices = (self.span_columns[rows] == columns[:, None]).argmax(axis=1)
        return self.direction_coefficients[rows, :, move_indices]

    def drop_columns(self, rows: IndexArray, columns: IndexArray) -> FloatArray:
        """Remove ``columns[i]`` from the span of branch ``rows[i]``, and return the lost unit vectors q as rows.

        The vector q is parallel to the column's contrast. With z its coordinates in the basis, every array that is
        indexed by move is multiplied by ``I - z z'``.
        """
        contrasts = self.get_contrasts(rows, columns)
        unit_contrasts = (contrasts / compute_row_norms(contrasts)[:, None])[:, :, None]
        unit_contrasts_t = unit_contrasts.transpose(0, 2, 1)
        directions = unit_contrasts_t @ self.basis[rows]
        self.basis[rows] -= unit_contrasts * directions
        self.coordinates[rows] -= (self.coordinates[rows] @ unit_contrasts) * unit_contrasts_t

        is_retained = self.span_columns[rows] != columns[:, None]
        coefficients = self.direction_coefficients[rows]
        projected = coefficients - unit_contrasts * (unit_contrasts_t @ coefficients)
        self.direction_coefficients[rows] = projected * is_retained[:, None]
        self.span_columns[rows] = np.where(is_retained, self.span_columns[rows], -1)
        return directions[:, 0]


@dataclass
class PathSegments:
    """The intervals of t on which some branches have one next move, sorted by branch and then by t."""

    branch: IndexArray  # the index of the branch that contains the segment
    low: FloatArray  # the segment covers low <= t <= high
    high: FloatArray
    tag: IndexArray  # the branch's tag, unless the callback changes it
    column: IndexArray
    change: IndexArray  # 1 for an addition, -1 for a deletion, 0 where the path ends
    sign: IndexArray  # on entry; for a deletion, the sign that the column had
    signs: IndexArray  # (segments, p), after the move
    score: FloatArray  # (segments, 2): the move's score at t = 0, and its slope
    omega: FloatArray  # q'y / score, which does not depend on t


def take_rows[Table: (Branches, PathSegments)](table: Table, rows: Array | slice) -> Table:
    """Return `table` with every field indexed by `rows`, which may be indices, a mask or a slice."""
    return type(table)(*(getattr(table, field.name)[rows] for field in fields(table)))


def merge_adjacent_segments(segments: PathSegments, branches: Branches) -> PathSegments:
    """Merge adjacent `segments` of `branches` with equal tags and signs. Each run keeps its first segment's move."""
    line = branches.line[segments.branch]
    is_mergeable = (line[1:] == line[:-1]) & (segments.low[1:] == segments.high[:-1])
    is_mergeable &= segments.tag[1:] == segments.tag[:-1]
    is_mergeable &= (segments.signs[1:] == segments.signs[:-1]).all(axis=1)
    if not is_mergeable.any():
        return segments
    is_run_start = np.r_[True, ~is_mergeable]
    is_run_end = np.r_[~is_mergeable, True]
    return replace(take_rows(segments, is_run_start), high=segments.high[is_run_end])


class ResponseLines(NamedTuple):
    """Responses ``y + t * directions[i]``, orthogonal to the unpenalized columns."""

    y: FloatArray
    directions: FloatArray  # (lines, n)
    search_sets: list[FloatArray]  # for each line, the (low, high) intervals of t to search


class _AffineScores(NamedTuple):
    """The score ``offset + t * slope`` of each candidate, as arrays of shape (branches, 1 + 2p).

    Candidate 0 has the score 0 and ends the path. Candidate ``1 + 2 * column + sign_index`` is a move, where
    `sign_index` is 0 for +1 and 1 for -1. An ineligible move is all zeros, and loses the tie with candidate 0.
    """

    offsets: FloatArray
    slopes: FloatArray
    scales: FloatArray  # 1 / denominator


class ParametricPathSolver:
    """Enumerates the paths of `procedure` on `design` for all responses on `lines`.

    `penalties`, of shape (p,), holds the penalty factors. If the columns that can enter span a proper subspace, the
    solver works in an orthonormal basis of it. Passing `reachable_columns` guarantees that the callback continues only
    additions of those columns, which reduces the basis further.
    """

    def __init__(
        self,
        design: Design,
        procedure: Procedure,
        penalties: FloatArray,
        lines: ResponseLines,
        reachable_columns: IndexArray | None = None,
    ) -> None:
        self.design = design
        self.procedure = procedure
        self.penalties = penalties
        self.search_sets = lines.search_sets
        # The rounding errors of a numerator's value at t = 0 and of its slope.
        self.tolerances = np.array([design.y_rounding_level, design.rounding_level])

        responses = np.broadcast_to(lines.y, lines.directions.shape)
        self.line_vectors = np.stack([responses, lines.directions], axis=1)  # (lines, 2, n)
        self.line_products = self.line_vectors @ design.X  # (lines, 2, p)
        self.X = design.X
        self.squared_basis_distances = np.zeros(len(penalties))  # of the columns from the reduced basis's span
        columns = np.flatnonzero(design.is_eligible) if reachable_columns is None else reachable_columns
        if 0 < len(columns) < design.dimension:
            self._reduce_to_basis(columns)

    def _reduce_to_basis(self, columns: IndexArray) -> None:
        """Express X and the lines in an orthonormal basis for the span of `columns`."""
        design = self.design
        basis = np.linalg.qr(design.X[:, columns])[0].T
        self.X = basis @ design.X
        self.line_vectors = self.line_vectors @ basis.T
        # An eligible column has the squared norm 1, and any other 0.
        self.squared_basis_distances = design.is_eligible - compute_row_norms(self.X.T) ** 2
        inexact = np.flatnonzero(self.squared_basis_distances < _BASIS_RECOMPUTE_THRESHOLD)
        self.squared_basis_distances[inexact] = compute_squared_distances(design.X, inexact, basis)

    def enumerate_paths(self, callback: SegmentCallback, progress: Progress) -> None:
        """Pass each batch of next moves to `callback` and continue the segments that it returns, depth first."""
        branch_stack = [self.make_root_branches()]
        with np.errstate(all="ignore"):
            while branch_stack:
                branches = branch_stack.pop()
                depth = branches.span_columns.shape[1]
                segments = callback(depth, branches, self.find_next_moves(branches))
                segments = merge_adjacent_segments(take_rows(segments, segments.change != 0), branches)
                # The approximate size of a child branch: its per-column arrays, then its basis and coefficients.
                branch_size = 8 * len(self.penalties) + (depth + 1) * (len(self.X) + depth)
                for batch in iter_chunks(len(segments.low), branch_size, _MAX_BATCH_FLOATS):
                    branch_stack.append(self.apply_moves(branches, take_rows(segments, batch)))
                progress.advance(len(branches.low))

    def make_root_branches(self) -> Branches:
        """Return a branch with an empty active set for each interval of the search sets."""
        line = np.repeat(np.arange(len(self.search_sets)), [len(search_set) for search_set in self.search_sets])
        low, high = np.concatenate(self.search_sets).T
        branch_count = len(line)
        p = len(self.penalties)
        return Branches(
            line=line,
            low=low,
            high=high,
            tag=np.zeros(branch_count, dtype=int),
            signs=np.zeros((branch_count, p), dtype=np.int8),
            squared_distances=np.tile(self.design.is_eligible.astype(float), (branch_count, 1)),
            span_columns=np.empty((branch_count, 0), dtype=np.intp),
            basis=np.empty((branch_count, 0, len(self.X))),
            direction_coefficients=np.empty((branch_count, 0, 0)),
            coordinates=np.empty((branch_count, 3, 0)),
            products=np.zeros((branch_count, 3, p)),
        )

    def find_next_moves(self, branches: Branches) -> PathSegments:
        """Split each of `branches` into segments on which the next move is constant."""
        residual_norms = np.sqrt(branches.squared_distances)
        scores = self._compute_scores(branches, residual_norms)
        branch, best_move, low, high = compute_upper_envelopes(
            scores.offsets, scores.slopes, scores.scales, self.tolerances, branches.low, branches.high
        )

        # Decode the candidate indices of `_AffineScores`. Where the path ends, column and sign are arbitrary.
        column = np.maximum(best_move - 1, 0) // 2
        sign = np.where(best_move % 2 == 1, 1, -1)
        signs = branches.signs[branch]
        rows = np.arange(len(branch))
        change = np.where(signs[rows, column] != 0, -1, 1)
        change[best_move == 0] = 0
        # Forward stepwise does not depend on the signs, which would only prevent equal branches from merging.
        recorded_sign = sign if self.procedure.has_shrinkage else 1
        signs[rows, column] += (change * recorded_sign).astype(np.int8)

        # A numerator is q'y times the norm of a vector: the column's residual for an
        # addition, and its contrast for a deletion. So omega is the denominator over that norm.
        norms = residual_norms[branch, column]
        deletions = np.flatnonzero(change < 0)
        if len(deletions):
            norms[deletions] = compute_row_norms(branches.get_contrasts(branch[deletions], column[deletions]))
        return PathSegments(
            branch=branch,
            low=low,
            high=high,
            tag=branches.tag[branch],
            column=column,
            change=change,
            sign=sign,
            signs=signs,
            score=np.column_stack([scores.offsets[branch, best_move], scores.slopes[branch, best_move]]),
            omega=1 / (scores.scales[branch, best_move] * norms),
        )

    def _compute_scores(self, branches: Branches, residual_norms: FloatArray) -> _AffineScores:
        """Return the score of every candidate move of `branches`, as an affine function of t.

        `residual_norms`, of shape (branches, p), holds the columns' distances from the active span.
        """
        # The columns' products with the least-squares residual, at t = 0 and as slopes.
        correlations = self.line_products[branches.line] - branches.products[:, LINE]
        correlation_slopes = branches.products[:, EQUIANGULAR]
        residual_df = self.design.dimension - np.count_nonzero(branches.signs, axis=1)
        geometry = ActiveSetGeometry(residual_norms, correlation_slopes, self.penalties, residual_df)
        denominators = self.procedure.compute_denominators(geometry)
        is_eligible = denominators > self.design.rounding_level * np.abs(correlation_slopes[:, None])
        is_eligible &= (residual_norms > 0)[:, None]

        if self.procedure.has_deletions:
            # A deletion is stored under its column's own sign, with -refit[j] substituted for c[j].
            rows, move_indices = np.nonzero(branches.span_columns >= 0)
            columns = branches.span_columns[rows, move_indices]
            signs = branches.signs[rows, columns]
            coefficients = branches.compute_coefficients()
            decay_rates = -signs * coefficients[rows, EQUIANGULAR, move_indices]
            deletions = (rows, get_sign_indices(signs), columns)
            correlations[rows, :, columns] = -coefficients[rows, LINE, move_indices]
            denominators[deletions] = decay_rates
            is_eligible[deletions] = decay_rates > 0

        correlations *= np.abs(correlations) > self.tolerances[:, None]  # set rounding errors to 0
        return _assemble_scores(correlations, np.where(is_eligible, 1 / denominators, 0.0))

    def apply_moves(self, parents: Branches, segments: PathSegments) -> Branches:
        """Return one child of `parents` for each of `segments`, with that segment's move applied."""
        branches = _make_child_branches(parents, segments)
        directions = self._add_columns(branches, segments)
        deletion_rows = np.flatnonzero(segments.change < 0)
        if len(deletion_rows):
            directions[deletion_rows] = branches.drop_columns(deletion_rows, segments.column[deletion_rows])
            # Recompute: a downdate would retain the rounding error of the larger, worse-conditioned active set.
            in_span = branches.coordinates[deletion_rows] @ branches.basis[deletion_rows]
            branches.products[deletion_rows] = in_span @ self.X
        q_dot_X = directions @ self.X
        # A deletion's last coordinates are 0, so this changes only the additions.
        branches.products += branches.coordinates[:, :, -1:] * q_dot_X[:, None]
        self._update_distances(branches, q_dot_X, segments.change)
        return branches

    def _add_columns(self, branches: Branches, segments: PathSegments) -> FloatArray:
        """Fill the last entry of `branches` with the additions in `segments`, and return the new basis rows.

        A new row is the column's residual from the active span, normalized, and is not multiplied by the move's sign.
        It is 0 where the move is a deletion.
        """
        basis = branches.basis
        residuals = self.X.T[segments.column][:, None]
        column_coordinates = np.zeros((len(residuals), 1, basis.shape[1]))
        # Gram-Schmidt needs a second pass to be orthogonal to full precision.
        for _ in range(2):
            in_basis = residuals @ basis.transpose(0, 2, 1)
            residuals -= in_basis @ basis
            column_coordinates += in_basis
        scales = np.where(segments.change > 0, 1 / compute_row_norms(residuals[:, 0]), 0.0)
        directions = residuals[:, 0] * scales[:, None]

        basis[:, -1] = directions
        coefficients = branches.direction_coefficients
        coefficients[:, -1] = -(column_coordinates @ coefficients)[:, 0] * scales[:, None]
        coefficients[:, -1, -1] = scales
        coordinates = branches.coordinates
        line_vectors = self.line_vectors[branches.line]
        coordinates[:, LINE, -1] = (line_vectors @ directions[:, :, None])[:, :, 0]
        if self.procedure.has_shrinkage:
            # The new coordinate makes the column's correlation slope, X_j' X_A shrinkage, equal to s * w[j].
            old_slope = (column_coordinates[:, 0] * coordinates[:, EQUIANGULAR]).sum(axis=1)
            new_slope = segments.sign * self.penalties[segments.column]
            coordinates[:, EQUIANGULAR, -1] = (new_slope - old_slope) * scales
        return directions

    def _update_distances(self, branches: Branches, q_dot_X: FloatArray, change: IndexArray) -> None:
        """Subtract ``change * q_dot_X**2`` from the squared distances of `branches`, and recompute the small ones."""
        design = self.design
        squares = branches.squared_distances
        is_active = branches.signs != 0
        # The columns that may lie outside the new span. Only a deletion lets one out of it.
        is_outside_span = (squares > 0) | (change < 0)[:, None]
        is_outside_span &= ~is_active & design.is_eligible
        is_saturated = np.count_nonzero(is_active, axis=1) == design.dimension
        is_outside_span[is_saturated] = False
        squares -= change[:, None] * q_dot_X**2
        squares *= is_outside_span

        is_inexact = is_outside_span & (squares < _SPAN_RECOMPUTE_THRESHOLD)
        for row in np.flatnonzero(is_inexact.any(axis=1)):
            columns = np.flatnonzero(is_inexact[row])
            recomputed = compute_squared_distances(self.X, columns, branches.basis[row])
            recomputed += self.squared_basis_distances[columns]
            in_span = recomputed <= design.tolerances[columns] ** 2
            squares[row, columns] = np.where(in_span, 0.0, recomputed)


def _assemble_scores(correlations: FloatArray, inverse_denominators: FloatArray) -> _AffineScores:
    """Return the scores ``sign * correlation / denominator``, in the candidate order of `_AffineScores`.

    Both arguments have shape (branches, 2, p). Axis 1 of `correlations` holds the value at t = 0 and the slope; that of
    `inverse_denominators` holds the signs +1 and -1.
    """
    branch_count, _, p = correlations.shape
    table = np.empty((3, branch_count, 1 + 2 * p))
    table[:, :, 0] = 0.0
    scales, offsets, slopes = table
    for sign_index, sign in enumerate(SIGNS[:, 0]):
        candidates = slice(1 + sign_index, None, 2)
        scales[:, candidates] = inverse_denominators[:, sign_index]
        factors = sign * inverse_denominators[:, sign_index]
        np.multiply(factors, correlations[:, 0], out=offsets[:, candidates])
        np.multiply(factors, correlations[:, 1], out=slopes[:, candidates])
    return _AffineScores(offsets=offsets, slopes=slopes, scales=scales)


def _make_child_branches(parents: Branches, segments: PathSegments) -> Branches:
    """Return a branch for each of `segments`, with the span of its parent in `parents` and zeros for the new move."""
    rows = segments.branch
    branch_count = len(rows)
    _, parent_depth, dimension = parents.basis.shape
    depth = parent_depth + 1

    basis = np.zeros((branch_count, depth, dimension))
    basis[:, :-1] = parents.basis[rows]
    direction_coefficients = np.zeros((branch_count, depth, depth))
    direction_coefficients[:, :-1, :-1] = parents.direction_coefficients[rows]
    coordinates = np.zeros((branch_count, 3, depth))
    coordinates[:, :, :-1] = parents.coordinates[rows]
    entering = np.where(segments.change > 0, segments.column, -1)
    return Branches(
        line=parents.line[rows],
        low=segments.low,
        high=segments.high,
        tag=segments.tag,
        signs=segments.signs,
        squared_distances=parents.squared_distances[rows],
        span_columns=np.column_stack([parents.span_columns[rows], entering]),
        basis=basis,
        direction_coefficients=direction_coefficients,
        coordinates=coordinates,
        products=parents.products[rows],
    )
