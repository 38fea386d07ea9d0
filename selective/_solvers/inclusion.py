"""Inclusion sets: the values of t at which a selection on ``y + t * direction`` includes a target column.

`InclusionSolver` is the interface that each selection method implements. The complement of an inclusion set is called
the exclusion set.

The single-variable approximation
---------------------------------
For a lasso or LAR fit, suppose that only the target column may enter or leave. The other active columns keep their
signs, and hence their correlations with the residual. Their coefficients are then linear in t and in the target's
coefficient b, which is given by soft thresholding::

    b(t) = sign(c(t)) * max(|c(t)| - threshold, 0) / m

Here c is the target's correlation with the residual of the other columns' fit, which is affine in t, and m is its
squared distance from their span. This is the exact fit from t = 0 until another column enters or leaves, and an
approximation beyond. It takes one factorization for all lines, and no homotopy.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from selective._design.design import Design
from selective._linalg.arrays import SLOPE_TOLERANCE, Array, BoolArray, FloatArray, IndexArray, compute_row_norms
from selective._linalg.envelopes import PiecewiseQuadratic, expand_stacked_squared_norms
from selective._linalg.interval_sets import stack_by_line, subtract_sets
from selective._linalg.qr import ActiveSetQR
from selective._progress import Progress


class InclusionQuery(NamedTuple):
    """Lines ``y + t * direction``, each with a search set of t and a set of target columns."""

    directions: FloatArray  # (lines, n): unit vectors, orthogonal to the unpenalized columns
    search_sets: list[FloatArray]  # for each line, the (low, high) intervals of t to search; possibly empty
    target_mask: BoolArray  # (lines, p): t is in the inclusion set if any of these columns is selected

    def has_target(self, lines: IndexArray, selected: Array) -> BoolArray:
        """Return whether ``selected[i]``, a row of p signs or booleans, includes a target column of ``lines[i]``."""
        return ((selected != 0) & self.target_mask[lines]).any(axis=1)

    def group_by_line(self, table: FloatArray) -> list[FloatArray]:
        """Split the (line, low, high) rows of `table` into one array of (low, high) rows per line."""
        return [table[table[:, 0] == line, 1:] for line in range(len(self.search_sets))]

    @property
    def interval_table(self) -> FloatArray:
        """A (line, low, high) row for each interval of the search sets."""
        return stack_by_line(self.search_sets)

    @property
    def target_columns(self) -> IndexArray:
        """The first target column of each line, for queries with one target per line."""
        return self.target_mask.argmax(axis=1)

    def solve_per_column(self, solve: Callable[[InclusionQuery], list[FloatArray]]) -> list[FloatArray]:
        """Call `solve` with one line per (line, target column) pair, and concatenate its intervals by original line."""
        lines, columns = np.nonzero(self.target_mask)
        column_query = InclusionQuery(
            directions=self.directions[lines],
            search_sets=[self.search_sets[line] for line in lines],
            target_mask=columns[:, None] == np.arange(self.target_mask.shape[1]),
        )
        intervals_by_line = [[np.empty((0, 2))] for _ in self.search_sets]
        for line, column_intervals in zip(lines, solve(column_query), strict=True):
            intervals_by_line[line].append(column_intervals)
        return [np.concatenate(line_intervals) for line_intervals in intervals_by_line]


class InclusionSolver(ABC):
    """A selection procedure and its tuning rule on `design`, which can be rerun along lines of responses."""

    is_approximate = False  # whether its inclusion sets only approximate those of a rerun on `design`

    def __init__(self, design: Design) -> None:
        self.design = design

    @abstractmethod
    def find_inclusion_intervals(self, query: InclusionQuery, progress: Progress) -> list[FloatArray]:
        """Return, for each line of `query`, the unsorted (low, high) intervals on which a target is selected."""

    def estimate_seconds_per_line(self) -> float:
        """Estimate the time to search one line; 0 for a solver that is always fast."""
        return 0.0

    def is_resumable(self) -> bool:
        """Return whether searching a line in several calls costs little more than searching it in one."""
        return False

    def enable_early_stopping(self) -> InclusionSolver:
        """Return a faster solver that stops its tuning search early and selects the same model at y, or else `self`."""
        return self

    def make_approximation(self) -> InclusionSolver:
        """Return the single-variable approximation if it is much faster, or else `self`."""
        return self


class ThresholdedFit(NamedTuple):
    """A lasso or LAR fit, in which a column is active if its absolute correlation has reached its threshold."""

    active: IndexArray
    coefficients: FloatArray  # of the active unit-norm columns
    thresholds: FloatArray  # (p,)


class SingleVariableLines:
    """The single-variable approximation to `fit` on the lines ``design.y + t * directions[i]``.

    Line i has the target column ``columns[i]``. Axis 0 of every array attribute indexes the lines.
    """

    def __init__(self, design: Design, fit: ThresholdedFit, columns: IndexArray, directions: FloatArray) -> None:
        span = ActiveSetQR.from_columns(design.X, fit.active.tolist())
        R_inverse = span.invert_factor()
        target_X = design.X.T[columns]
        self._fit = fit
        self._columns = columns
        self._thresholds = fit.thresholds[columns]

        # `partial_residuals` are the targets' residuals on the other active columns. That of an active target is a
        # multiple of the contrast for its coefficient.
        is_target = (columns[:, None] == fit.active).astype(float)
        self._is_active = is_target.any(axis=1)
        contrasts = is_target @ R_inverse
        contrasts[self._is_active] /= compute_row_norms(contrasts[self._is_active])[:, None] ** 2
        coordinates = target_X @ span.basis.T - contrasts
        partial_residuals = target_X - coordinates @ span.basis
        residual_squares = compute_row_norms(partial_residuals) ** 2
        is_independent = residual_squares > design.tolerances[columns] ** 2
        self._squared_norms = np.where(is_independent, residual_squares, np.inf)

        residual = design.y - design.X[:, fit.active] @ fit.coefficients
        self._observed_coefficients = is_target @ fit.coefficients
        signed_thresholds = np.copysign(self._thresholds, self._observed_coefficients)
        active_correlations = self._observed_coefficients * residual_squares + signed_thresholds
        self._correlations = np.where(self._is_active, active_correlations, target_X @ residual)
        self._slopes = np.einsum("ij,ij->i", partial_residuals, directions) * is_independent

        # The other active coefficients change by -_projection_coefficients * b + _coefficient_slopes * t.
        self._projection_coefficients = coordinates @ R_inverse.T
        coefficient_slopes = directions @ span.basis.T @ R_inverse.T
        target_slopes = np.einsum("ij,ij->i", coefficient_slopes, is_target)
        slope_corrections = target_slopes[:, None] * (self._projection_coefficients - is_target)
        self._coefficient_slopes = coefficient_slopes + slope_corrections

    def find_exclusion_intervals(self) -> FloatArray:
        """Return the (low, high) interval of each line on which its target column is inactive."""
        return compute_exclusion_intervals(self._correlations, self._slopes, self._thresholds, self._is_active)

    def compute_validation_errors(
        self, validation_X: FloatArray, validation_y: FloatArray, validation_directions: FloatArray
    ) -> list[PiecewiseQuadratic]:
        """Return each line's squared validation error, with pieces before, in and after its exclusion interval.

        For m validation rows, `validation_X` has shape (m, p), `validation_y` (m,), and `validation_directions`
        (lines, m).
        """
        validation_active = validation_X.T[self._fit.active]
        # The change in the predictions per unit of b, including the adjustment of the other coefficients.
        prediction_changes = validation_X.T[self._columns] - self._projection_coefficients @ validation_active
        # The residual with b = 0, as its value at t = 0 and its slope.
        observed_residuals = validation_y - self._fit.coefficients @ validation_active
        offsets = observed_residuals + self._observed_coefficients[:, None] * prediction_changes
        slopes = validation_directions - self._coefficient_slopes @ validation_active
        excluded_residuals = np.stack([offsets, slopes], axis=1)

        exclusions = self.find_exclusion_intervals()
        coefficients = self._compute_coefficients(exclusions)
        residuals = excluded_residuals[:, None] - coefficients[..., None] * prediction_changes[:, None, None]
        errors = expand_stacked_squared_norms(residuals, SLOPE_TOLERANCE)
        return list(map(join_quadratics, exclusions, errors, strict=True))

    def _compute_coefficients(self, exclusions: FloatArray) -> FloatArray:
        """Return the intercept and slope of b(t) before, in and after `exclusions`, with shape (lines, 3, 2)."""
        slopes = self._slopes / self._squared_norms
        is_bounded = np.isfinite(exclusions).all(axis=1)
        coefficients = np.zeros((len(exclusions), 3, 2))
        # b is 0 at both ends of the exclusion interval.
        coefficients[is_bounded, ::2, 0] = -slopes[is_bounded, None] * exclusions[is_bounded]
        coefficients[is_bounded, ::2, 1] = slopes[is_bounded, None]
        coefficients[~is_bounded, :, 0] = self._observed_coefficients[~is_bounded, None]
        return coefficients


class SingleVariableSolver(InclusionSolver):
    """Approximate inclusion sets from `fit` on all rows of `design`, letting only the target column enter or leave."""

    is_approximate = True

    def __init__(self, design: Design, fit: ThresholdedFit) -> None:
        super().__init__(design)
        self._fit = fit

    def find_inclusion_intervals(self, query: InclusionQuery, progress: Progress) -> list[FloatArray]:
        return query.solve_per_column(self._solve_single_columns)

    def _solve_single_columns(self, query: InclusionQuery) -> list[FloatArray]:
        lines = SingleVariableLines(self.design, self._fit, query.target_columns, query.directions)
        return list(map(subtract_sets, query.search_sets, lines.find_exclusion_intervals()[:, None], strict=True))


def compute_exclusion_intervals(
    correlations: FloatArray, slopes: FloatArray, thresholds: FloatArray, is_active: BoolArray
) -> FloatArray:
    """Return the (low, high) intervals of t on which ``|correlations + t * slopes| <= thresholds``, one per entry.

    Where the slope is 0 or the threshold is infinite, the interval is empty if `is_active`, and else the whole line.
    """
    is_bounded = (np.abs(slopes) > SLOPE_TOLERANCE) & np.isfinite(thresholds)
    distances = thresholds[:, None] * [-1.0, 1.0] - correlations[:, None]
    endpoints = np.sort(distances / np.where(is_bounded, slopes, 1.0)[:, None])
    constant_intervals = np.where(is_active[:, None], np.inf, [-np.inf, np.inf])
    return np.where(is_bounded[:, None], endpoints, constant_intervals)


def join_quadratics(exclusion: FloatArray, coefficients: FloatArray) -> PiecewiseQuadratic:
    """Join the three quadratics in the rows of `coefficients`, which hold before, in and after `exclusion`."""
    breakpoints = np.array([-np.inf, *exclusion, np.inf])
    is_nonempty = breakpoints[:-1] < breakpoints[1:]
    return PiecewiseQuadratic(starts=breakpoints[:-1][is_nonempty], coefficients=coefficients[is_nonempty])
