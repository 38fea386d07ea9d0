"""Branch and bound for the responses at which the cross-validated lasso excludes a target column.

The responses lie on lines ``y + t * direction``. A grid point is one penalty, indexed from the largest, and its
validation error is piecewise quadratic in t. An interval set is an array of disjoint (low, high) rows. An interval
table has (line index, low, high) rows.

Search
------
A grid point's exclusion set is the set of t at which its fit to all rows selects no target column. The endpoints of
all those sets divide each line into exclusion intervals. `CVExclusionSearch` adds the grid points in order, and keeps
the lower envelope of their errors. It ends wherever neither the best grid point so far nor any later one excludes the
target, since the minimizer no longer matters there. That takes far fewer homotopy steps than finding the minimizer
everywhere. It also skips a grid point wherever a lower bound on its error exceeds the envelope. The bound is for small
penalties, whose homotopies have the most breakpoints.

A point of a line is encoded as the complex sort key ``line + t * 1j``. NumPy orders those by line and then by t, so
one sort or binary search covers all lines.

Lower bound
-----------
The lasso's coefficients are ``G^-1 (X'y - c)``, where G is X'X and c has the correlations with its residual. So on the
validation rows H, its residual is ``r + H G^-1 c``, where r is that of least squares. No correlation exceeds its
penalty, and no vector is shorter than its inner product with a unit vector w. The residual's norm is therefore at
least::

    w'r - |w'H G^-1| @ penalties.

Any such dual vector w gives a bound, which is linear in t and needs no homotopy. `FoldErrorBound` computes it for one
fold, and the squared bounds are summed over the folds.
"""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from selective._linalg.arrays import Array, BoolArray, FloatArray, IndexArray, compute_row_norms, concatenate_records
from selective._linalg.envelopes import PiecewiseQuadratic, split_at_crossings, sum_piecewise
from selective._linalg.interval_sets import merge_by_line, stack_by_line
from selective._solvers.crossval.folds import Fold, FoldSplit
from selective._solvers.crossval.rules import CVRule

# Singular values below this fraction of the largest count as 0.
_SINGULAR_VALUE_RTOL = 1e-5
# A lower bound is reduced by this fraction, to allow for rounding error.
_BOUND_RTOL = 1e-4
# The dual vector is the residual, damped along the axes on which the penalties could shift it by more than some
# fraction of its norm. These fractions are tried.
_DAMPING_FRACTIONS = 2.0 ** np.arange(-9, 1)

# Given a grid index and an interval table, returns a lower bound on the total error over each interval.
type LowerBoundFunction = Callable[[int, FloatArray], FloatArray]
# A LowerBoundFunction with its grid index fixed.
type _PointBoundFunction = Callable[[FloatArray], FloatArray]
# Given an interval set for each line, returns one grid point's errors on them, by line and fold.
type _PointErrorFunction = Callable[[list[FloatArray]], list[list[PiecewiseQuadratic]]]


def get_trivial_bounds(grid_index: int, intervals: FloatArray) -> FloatArray:
    """Return -inf for each row of `intervals`: the `LowerBoundFunction` that prunes nothing."""
    return np.full(len(intervals), -np.inf)


def has_lower_bound(fold: Fold) -> bool:
    """Return whether `fold` has enough training rows for least squares, which `FoldErrorBound` requires."""
    return 0 < int(fold.design.is_eligible.sum()) <= len(fold.design.X)


class FoldErrorBound:
    """Lower bounds on the lasso's validation error in `fold`, for any penalty and any lines."""

    def __init__(self, fold: Fold) -> None:
        is_eligible = fold.design.is_eligible
        validation_X = fold.validation_X[:, is_eligible]
        left, singular_values, right = np.linalg.svd(fold.design.X[:, is_eligible], full_matrices=False)
        is_estimable = singular_values > _SINGULAR_VALUE_RTOL * singular_values[0]
        # The fit is unbounded along the training rows' null space, so dual vectors are orthogonal to its predictions.
        self._inestimable_basis = np.linalg.qr(validation_X @ right[~is_estimable].T)[0].T
        left, singular_values, right = left[:, is_estimable], singular_values[is_estimable], right[is_estimable]
        validation_basis = self._project_out_inestimable(right @ validation_X.T / singular_values[:, None])
        self._prediction_matrix = left @ validation_basis  # maps a training response to least-squares predictions

        self._residual = self._project_out_inestimable(fold.validation_y) - fold.design.y @ self._prediction_matrix
        # Row j is how far the residual moves if correlation j is at its penalty, for alpha = 1.
        self._shifts = (right.T / singular_values) @ validation_basis
        self._shifts *= fold.scaling.compute_l1_penalties(1)[is_eligible, None]
        self._eigenvalues, self._eigenvectors = np.linalg.eigh(self._shifts.T @ self._shifts)

    def compute_lower_bounds(self, intervals: FloatArray, alpha: float, split: FoldSplit) -> FloatArray:
        """Return a lower bound on the error at penalty `alpha` over each (line, low, high) row of `intervals`.

        `split` has the lines' directions in this fold's coordinates.
        """
        if not self._residual.any():
            return np.zeros(len(intervals))
        dual_vector, offset = self._find_dual_vector(alpha)
        slopes = split.validation @ dual_vector - split.training @ (self._prediction_matrix @ dual_vector)
        lines, lows, highs = intervals.T
        slopes = slopes[lines.astype(np.intp)]
        minimizers = np.select([slopes > 0, slopes < 0], [lows, highs], default=0.0)
        return np.asarray(np.maximum(offset + slopes * minimizers, 0.0) ** 2)

    def _find_dual_vector(self, alpha: float) -> tuple[FloatArray, float]:
        """Return the damped unit residual with the highest bound at t = 0 for `alpha`, and that bound on the norm."""
        squared_scales = (_DAMPING_FRACTIONS * compute_row_norms(self._residual))[:, None] ** 2
        damping = squared_scales / (squared_scales + alpha**2 * np.abs(self._eigenvalues))
        damped_residuals = (self._residual @ self._eigenvectors * damping) @ self._eigenvectors.T
        dual_vectors = self._project_out_inestimable(damped_residuals)
        dual_vectors /= compute_row_norms(dual_vectors)[:, None]
        max_shifts = alpha * np.abs(dual_vectors @ self._shifts.T).sum(axis=1)
        norm_bounds = (1 - _BOUND_RTOL) * (dual_vectors @ self._residual) - max_shifts
        best_index = norm_bounds.argmax()
        return dual_vectors[best_index], float(norm_bounds[best_index])

    def _project_out_inestimable(self, vectors: FloatArray) -> FloatArray:
        return np.asarray(vectors - vectors @ self._inestimable_basis.T @ self._inestimable_basis)


class _EnvelopeSegments(NamedTuple):
    """Sorted parts of exclusion intervals, on each of which the minimum error so far is one quadratic."""

    interval_index: IndexArray  # the exclusion interval that contains the segment
    low: FloatArray  # low and high are values of t
    high: FloatArray
    best_index: IndexArray  # the grid point with the minimum error
    min_error: FloatArray  # (segment_count, 3): coefficients, the constant first

    def take(self, rows: Array) -> _EnvelopeSegments:
        return _EnvelopeSegments._make(field[rows] for field in self)

    def compute_max_errors(self) -> FloatArray:
        """Return the maximum of `min_error` on each segment, which by convexity is at an endpoint."""
        is_finite = np.isfinite(self.high - self.low)
        ends = np.where(is_finite, [self.low, self.high], 0.0)
        endpoint_errors = polyval(ends, self.min_error.T, tensor=False)
        return np.where(is_finite, endpoint_errors.max(axis=0), np.inf)


class CVExclusionSearch:
    """Finds where the minimizer of the CV error under `rule` excludes the target, one grid point at a time.

    ``exclusion_sets[line][grid_index]`` is the interval set on which that grid point excludes the target.
    """

    def __init__(self, rule: CVRule, exclusion_sets: list[list[FloatArray]]) -> None:
        self._rule = rule
        self._line_count = len(exclusion_sets)
        self._grid_index = 0  # the next to be added
        breakpoints, self._is_excluded = _partition_by_exclusion(exclusion_sets)
        self._line_of_interval = breakpoints.real.astype(np.intp)
        interval_indices = np.flatnonzero(self._is_excluded.any(axis=1))
        self._segments = _EnvelopeSegments(
            interval_index=interval_indices,
            low=breakpoints.imag[interval_indices],
            high=breakpoints.imag[interval_indices + 1],
            best_index=np.zeros(len(interval_indices), dtype=np.intp),
            min_error=np.zeros((len(interval_indices), 3)),
        )
        self._finished_tables: list[FloatArray] = []  # interval tables of exclusion, on which the search has ended

    @property
    def is_finished(self) -> bool:
        """Whether no later grid point can change `exclusion_sets`."""
        return len(self._segments.interval_index) == 0

    @property
    def exclusion_sets(self) -> list[FloatArray]:
        """For each line, the interval set on which the best grid point so far excludes the target."""
        segments = self._segments
        is_excluded = self._is_excluded[segments.interval_index, segments.best_index]
        undecided = self._tabulate_intervals(segments.take(is_excluded))
        return merge_by_line(np.vstack([*self._finished_tables, undecided]), self._line_count)

    def add_candidate(self, compute_errors: _PointErrorFunction, compute_bounds: _PointBoundFunction) -> None:
        """Add the next grid point, given functions for its errors and for lower bounds on their total."""
        segments = self._segments
        if self._grid_index == 0:
            segments, errors = self._split_at_breakpoints(compute_errors, segments)
            segments = segments._replace(min_error=errors)
        else:
            segments = self._prune_and_update_envelope(segments, compute_errors, compute_bounds)

        is_excluded = self._is_excluded[segments.interval_index, segments.best_index]
        has_later_exclusion = np.asarray(self._is_excluded[:, self._grid_index + 1 :].any(axis=1))
        is_pending = is_excluded | has_later_exclusion[segments.interval_index]
        if self._rule.patience is not None:
            is_pending &= self._grid_index < self._rule.get_stop_index(segments.best_index, self._rule.patience)
        self._finished_tables.append(self._tabulate_intervals(segments.take(is_excluded & ~is_pending)))
        self._segments = segments.take(is_pending)
        self._grid_index += 1

    def _prune_and_update_envelope(
        self, segments: _EnvelopeSegments, compute_errors: _PointErrorFunction, compute_bounds: _PointBoundFunction
    ) -> _EnvelopeSegments:
        """Update the lower envelope of the CV error with the next grid point.

        `compute_errors` runs the homotopy, so it is skipped on each of `segments` where the lower bound from
        `compute_bounds` exceeds the envelope's maximum.
        """
        intervals = np.column_stack([self._line_of_interval[segments.interval_index], segments.low, segments.high])
        is_pruned = compute_bounds(intervals) > segments.compute_max_errors()
        if is_pruned.all():
            return segments
        updated = self._update_lower_envelope(*self._split_at_breakpoints(compute_errors, segments.take(~is_pruned)))
        segments = concatenate_records([segments.take(is_pruned), updated])
        return segments.take(np.lexsort([segments.low, segments.interval_index]))

    def _split_at_breakpoints(
        self, compute_errors: _PointErrorFunction, segments: _EnvelopeSegments
    ) -> tuple[_EnvelopeSegments, FloatArray]:
        """Split `segments` at the breakpoints of the total error from `compute_errors`.

        Returns the new segments and the error's coefficients on them, with shape (segment_count, 3).
        """
        errors_by_line = compute_errors(merge_by_line(self._tabulate_intervals(segments), self._line_count))
        line_of_segment = self._line_of_interval[segments.interval_index]
        lines = np.unique(line_of_segment)
        errors_by_fold = zip(*(errors_by_line[line] for line in lines.tolist()), strict=True)
        error = sum_piecewise([_concatenate_lines(lines, functions) for functions in errors_by_fold])

        segment_starts = _make_sort_keys(line_of_segment, segments.low)
        segment_ends = _make_sort_keys(line_of_segment, segments.high)
        starts = np.union1d(segment_starts, error.starts)
        segment_index = segment_starts.searchsorted(starts, "right") - 1
        ends = np.minimum(np.append(starts[1:], np.inf), segment_ends[segment_index])
        is_inside = (segment_index >= 0) & (starts < ends)
        starts, ends = starts[is_inside], ends[is_inside]
        subsegments = segments.take(segment_index[is_inside])._replace(low=starts.imag, high=ends.imag)
        return subsegments, error.get_coefficients(starts)

    def _update_lower_envelope(self, segments: _EnvelopeSegments, errors: FloatArray) -> _EnvelopeSegments:
        """Assign to the next grid point the parts of `segments` on which its `errors` are below the envelope."""
        subsegments = split_at_crossings(errors, segments.min_error, segments.low, segments.high, wins_ties=False)
        rows, low, high = subsegments.interval_index, subsegments.low, subsegments.high
        interval_index = segments.interval_index[rows]
        best_index = np.where(subsegments.is_smaller, self._grid_index, segments.best_index[rows])
        min_error = np.where(subsegments.is_smaller[:, None], errors[rows], segments.min_error[rows])

        # Merge across the grid point's breakpoints wherever it did not improve the envelope.
        is_boundary = (interval_index[1:] != interval_index[:-1]) | (best_index[1:] != best_index[:-1])
        is_boundary |= (low[1:] != high[:-1]) | (min_error[1:] != min_error[:-1]).any(axis=1)
        merged = _EnvelopeSegments(interval_index, low, high, best_index, min_error).take(np.append(True, is_boundary))
        return merged._replace(high=high[np.append(is_boundary, True)])

    def _tabulate_intervals(self, segments: _EnvelopeSegments) -> FloatArray:
        """Return an interval table with one row for each run of adjacent `segments`."""
        lines = self._line_of_interval[segments.interval_index]
        is_boundary = np.ones(len(lines) + 1, dtype=bool)
        is_boundary[1:-1] = (lines[1:] != lines[:-1]) | (segments.low[1:] != segments.high[:-1])
        is_run_start = is_boundary[:-1]
        return np.column_stack([lines[is_run_start], segments.low[is_run_start], segments.high[is_boundary[1:]]])


def _partition_by_exclusion(exclusion_sets: list[list[FloatArray]]) -> tuple[Array, BoolArray]:
    """Divide the lines at all endpoints of `exclusion_sets`, which is indexed by line and grid point.

    Returns the complex sort key at which each interval starts, and whether each grid point excludes the target on it,
    with shape (interval_count, grid_size).
    """
    grid_size = len(exclusion_sets[0])
    set_indices, lows, highs = stack_by_line(list(chain.from_iterable(exclusion_sets))).T
    lines, grid_indices = np.divmod(set_indices.astype(np.intp), grid_size)
    starts = _make_sort_keys(lines, lows)
    ends = _make_sort_keys(lines, highs)
    breakpoints = np.union1d(starts, ends)
    changes = np.zeros((len(breakpoints), grid_size), dtype=np.int8)
    changes[breakpoints.searchsorted(starts), grid_indices] += 1
    changes[breakpoints.searchsorted(ends), grid_indices] -= 1
    return breakpoints, changes.cumsum(axis=0, dtype=np.int8) > 0


def _concatenate_lines(lines: IndexArray, functions: tuple[PiecewiseQuadratic, ...]) -> PiecewiseQuadratic:
    """Concatenate `functions` of t, one for each of `lines`, into one function of the complex sort key."""
    counts = np.array([len(function.starts) for function in functions])
    starts = np.concatenate([function.starts for function in functions])
    starts[counts.cumsum() - counts] = -np.inf
    coefficients = np.concatenate([function.coefficients for function in functions])
    return PiecewiseQuadratic(_make_sort_keys(lines.repeat(counts), starts), coefficients)


def _make_sort_keys(lines: IndexArray, t: FloatArray) -> Array:
    """Return the complex numbers ``lines + t * 1j``."""
    # Multiplying an infinite t by 1j would give NaN.
    sort_keys = lines.astype(complex)
    sort_keys.imag = t
    return sort_keys
