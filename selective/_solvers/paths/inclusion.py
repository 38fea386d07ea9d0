"""The values of t at which forward stepwise, LAR or the lasso path selects a target column on ``y + t * direction``.

Exact search
------------
`ParametricPathSolver` splits each line into segments with one sequence of moves (additions and deletions), and reports
the signs after every move. A predicate accepts a segment, rejects it, or leaves it pending until a later move.
`PathInclusionSolver` has the predicates for a fixed step count and for stopping by AIC.

Single-variable approximation
-----------------------------
Here only the step at which the target column enters may vary with t. For LAR and the lasso, each step is a
soft-thresholded fit whose threshold is the next knot (see `SingleVariableLines`). For forward stepwise, the
alternatives are the columns that enter at y if the target is ineligible, in that order. The target enters at the first
step at which its score exceeds that step's alternative's. The model then consists of the target and the other columns
of the observed path. Those would be too weak as alternatives, since they were chosen to complement the target.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from selective._design.design import Design
from selective._linalg.arrays import SLOPE_TOLERANCE, BoolArray, FloatArray, IndexArray
from selective._linalg.envelopes import PiecewiseQuadratic, expand_stacked_squared_norms
from selective._linalg.qr import ActiveSetQR
from selective._progress import Progress
from selective._solvers.inclusion import (
    InclusionQuery,
    InclusionSolver,
    SingleVariableLines,
    SingleVariableSolver,
    ThresholdedFit,
    compute_exclusion_intervals,
    join_quadratics,
)
from selective._solvers.paths.parametric import Branches, ParametricPathSolver, PathSegments, ResponseLines, take_rows
from selective._solvers.paths.procedures import ActiveSetGeometry, Procedure
from selective._solvers.paths.solver import AicRule, Path, solve_path

# Receives the number of earlier moves, the branches, and their next moves.
type SegmentPredicate = Callable[[int, Branches, PathSegments], PruningResult]


def get_thresholded_fit(path: Path, step: int) -> ThresholdedFit:
    """Return the fit of a LAR or lasso `path` after `step` moves, or after the last if it has fewer."""
    step = min(step, len(path.moves))
    coefficients = path.compute_coefficients()[step]
    active = np.flatnonzero(coefficients)
    # The model at step 0 is empty for every column, however large its correlation.
    knot = path.scores[step] if step else np.inf
    return ThresholdedFit(active, coefficients[active], thresholds=knot * path.penalties)


def make_step_error_function(
    path: Path,
    columns: IndexArray,
    directions: FloatArray,
    validation_X: FloatArray,
    validation_y: FloatArray,
    validation_directions: FloatArray,
) -> Callable[[int], list[PiecewiseQuadratic]]:
    """Return a function from a step to its validation error on each line, by the single-variable approximation.

    Parameters
    ----------
    path : Path
        The path on the n training rows at t = 0.
    columns : ndarray of shape (lines,)
        The target column of each line.
    directions : ndarray of shape (lines, n)
        The lines' directions on the training rows.
    validation_X, validation_y, validation_directions : ndarray of shape (m, p), (m,) and (lines, m)
        The columns, the response and the directions on the m validation rows.
    """
    if path.procedure.has_shrinkage:

        def compute_thresholded_errors(step: int) -> list[PiecewiseQuadratic]:
            lines = SingleVariableLines(path.design, get_thresholded_fit(path, step), columns, directions)
            return lines.compute_validation_errors(validation_X, validation_y, validation_directions)

        return compute_thresholded_errors

    lines = []
    for column, direction, validation_direction in zip(columns, directions, validation_directions, strict=True):
        validation_line = np.array([validation_y, validation_direction])
        make_nested_fits = partial(_NestedFits, path, column, direction, validation_X, validation_line)
        other_columns = [move.column for move in path.moves if move.column != column]
        observed_fits = alternative_fits = make_nested_fits(other_columns)
        if len(other_columns) < len(path.moves):
            alternative_fits = make_nested_fits(_find_alternative_columns(path, column))
        lines.append((observed_fits, alternative_fits))
    return lambda step: [_compute_step_error(min(step, len(path.moves)), *line) for line in lines]


def _find_alternative_columns(path: Path, column: int) -> list[int]:
    """Return the columns that enter, in order, when `path` is rerun with `column` ineligible."""
    design = copy.copy(path.design)
    design.is_eligible = design.is_eligible.copy()
    design.is_eligible[column] = False
    alternative_path = solve_path(design, path.procedure, path.penalties, len(path.moves))
    return [move.column for move in alternative_path.moves]


def _compute_step_error(step: int, observed_fits: _NestedFits, alternative_fits: _NestedFits) -> PiecewiseQuadratic:
    """Return the validation error after `step` steps of forward stepwise, as a function of t.

    It is from `alternative_fits` where the target column is excluded, and from `observed_fits` where it is included.
    """
    last_step = min(step, len(alternative_fits.excluded_errors) - 1)
    excluded_error = alternative_fits.excluded_errors[last_step]
    if step == 0:
        return PiecewiseQuadratic(starts=np.zeros(1), coefficients=excluded_error[None])
    included_error = observed_fits.included_errors[step - 1]
    exclusion = alternative_fits.exclusion_intervals[min(step - 1, last_step)]
    return join_quadratics(exclusion, np.array([included_error, excluded_error, included_error]))


class _NestedFits:
    """Least-squares fits on the first i of `alternatives`, with and without `column`, along ``y + t * direction``.

    `validation_line`, of shape (2, m), holds y and the direction on the m rows of `validation_X`.

    Attributes
    ----------
    excluded_errors, included_errors : ndarray of shape (len(alternatives) + 1, 3)
        Row i is the validation error of fit i without and with `column`, as a quadratic in t.
    exclusion_intervals : ndarray of shape (len(alternatives) + 1, 2)
        Row i is the (low, high) interval of t on which `column` has not entered after i + 1 steps.
    """

    def __init__(
        self,
        path: Path,
        column: int,
        direction: FloatArray,
        validation_X: FloatArray,
        validation_line: FloatArray,
        alternatives: list[int],
    ) -> None:
        design = path.design
        span = ActiveSetQR.from_columns(design.X, alternatives)
        R_inverse = span.invert_factor()
        target_column = design.X[:, column]

        # Axis 1 of `coordinates`, `products` and the validation arrays has y, the direction and the target column.
        vectors = np.array([design.y, direction, target_column])
        coordinates = span.basis @ vectors.T
        products = vectors @ target_column - _compute_prefix_sums(coordinates * coordinates[:, 2:])
        validation_basis = R_inverse.T @ validation_X.T[alternatives]
        validation_fits = _compute_prefix_sums(coordinates[:, :, None] * validation_basis[:, None])
        validation_residuals = np.vstack([validation_line, validation_X[:, column]]) - validation_fits

        can_enter = products[:, 2] > design.rounding_level
        residual_squares = np.where(can_enter, products[:, 2], np.inf)
        coefficients = products[:, :2] / residual_squares[:, None]
        residuals = validation_residuals[:, :2]
        self.excluded_errors = expand_stacked_squared_norms(residuals, SLOPE_TOLERANCE)
        included_residuals = residuals - coefficients[:, :, None] * validation_residuals[:, 2:]
        self.included_errors = expand_stacked_squared_norms(included_residuals, SLOPE_TOLERANCE)

        alternative_norms = 1 / np.abs(R_inverse.diagonal())
        alternative_denominators = _compute_denominators(path, alternatives, alternative_norms)
        scores = np.abs(coordinates[:, 0]) * alternative_norms / alternative_denominators
        # If there are fewer alternatives than moves, any positive score enters after the last of them.
        scores = np.append(scores, 0.0 if len(alternatives) < len(path.moves) else np.inf)
        thresholds = scores * _compute_denominators(path, [column] * len(scores), np.sqrt(residual_squares))
        is_active = np.zeros(len(thresholds), dtype=bool)
        exclusions = compute_exclusion_intervals(products[:, 0], products[:, 1], thresholds, is_active)
        # The target is excluded only if its score was below the alternative's at every step so far.
        lows = np.maximum.accumulate(exclusions[:, 0])
        highs = np.minimum.accumulate(exclusions[:, 1])
        self.exclusion_intervals = np.column_stack([lows, np.maximum(lows, highs)])


def _compute_prefix_sums(terms: FloatArray) -> FloatArray:
    """Return the sums of the first 0, 1, 2, ... rows of `terms`."""
    return np.concatenate([np.zeros((1, *terms.shape[1:])), terms.cumsum(axis=0)])


def _compute_denominators(path: Path, columns: list[int], residual_norms: FloatArray) -> FloatArray:
    """Return the score denominators of `columns`, whose distances from the active span are `residual_norms`."""
    correlation_slopes = np.zeros(len(residual_norms))
    geometry = ActiveSetGeometry(residual_norms, correlation_slopes, path.penalties[columns], path.design.dimension)
    return path.procedure.compute_denominators(geometry)[0]


class PruningResult(NamedTuple):
    """A predicate's decision on each segment. A segment that is neither accepted nor pending is rejected."""

    segments: PathSegments  # the input segments, possibly split or with new tags
    is_accepted: BoolArray  # whether the final model is certain to satisfy the predicate
    is_pending: BoolArray  # whether that depends on later moves


def find_accepted_intervals(
    solver: ParametricPathSolver, predicate: SegmentPredicate, progress: Progress
) -> FloatArray:
    """Enumerate the paths of `solver`, and return a (line, low, high) row for each segment that `predicate` accepts."""
    accepted: list[FloatArray] = []

    def collect_accepted(depth: int, branches: Branches, moves: PathSegments) -> PathSegments:
        segments, is_accepted, is_pending = predicate(depth, branches, moves)
        table = np.column_stack([branches.line[segments.branch], segments.low, segments.high])
        accepted.append(table[is_accepted])
        return take_rows(segments, is_pending)

    solver.enumerate_paths(collect_accepted, progress)
    return np.concatenate(accepted)


class PathInclusionSolver(InclusionSolver):
    """Selection by `steps` moves of `procedure`, with the penalty factors `penalties`, of shape (p,).

    With a `rule`, AIC chooses the stopping step, and `steps` is an upper limit or None.
    """

    def __init__(
        self,
        design: Design,
        procedure: Procedure,
        penalties: FloatArray,
        steps: int | None,
        rule: AicRule | None = None,
    ) -> None:
        super().__init__(design)
        self._procedure = procedure
        self._penalties = penalties
        self._steps = steps
        self._rule = rule

    def find_inclusion_intervals(self, query: InclusionQuery, progress: Progress) -> list[FloatArray]:
        if self._steps == 0:
            return query.group_by_line(np.empty((0, 3)))
        lines = ResponseLines(y=self.design.y, directions=query.directions, search_sets=query.search_sets)
        solver = ParametricPathSolver(self.design, self._procedure, self._penalties, lines)
        classify = self._classify_at_step if self._rule is None else partial(self._classify_by_aic, self._rule)
        return query.group_by_line(find_accepted_intervals(solver, partial(classify, query), progress))

    def make_approximation(self) -> InclusionSolver:
        # Forward stepwise needs no approximation: its models are small, and a branch ends once it has the target.
        if self._steps is None or self._rule is not None or not self._procedure.has_shrinkage:
            return self
        path = solve_path(self.design, self._procedure, self._penalties, self._steps)
        return SingleVariableSolver(self.design, get_thresholded_fit(path, self._steps))

    def _classify_at_step(
        self, query: InclusionQuery, depth: int, branches: Branches, segments: PathSegments
    ) -> PruningResult:
        """Accept the `segments` whose model at the final step contains a target column of `query`."""
        has_target = query.has_target(branches.line[segments.branch], segments.signs)
        # A path that ends early keeps its last model.
        is_decided = (segments.change == 0) | (depth + 1 == self._steps)
        if not self._procedure.has_deletions:
            is_decided |= has_target
        return PruningResult(segments=segments, is_accepted=is_decided & has_target, is_pending=~is_decided)

    def _classify_by_aic(
        self, rule: AicRule, query: InclusionQuery, depth: int, branches: Branches, segments: PathSegments
    ) -> PruningResult:
        """Accept the `segments` on which the model chosen by `rule` contains a target column of `query`.

        A tag is twice the number of consecutive increases in AIC, plus 1 if the model before them had a target column.
        """
        segments = split_at_rises(replace(segments, tag=segments.tag // 2), rule.threshold)
        consecutive_rises = segments.tag
        has_target = query.has_target(branches.line[segments.branch], segments.signs)
        had_target = np.where(consecutive_rises, branches.tag[segments.branch] % 2 == 1, has_target)

        is_path_end = segments.change == 0
        is_stopped = ~is_path_end & (consecutive_rises == rule.rises)
        is_decided = is_path_end | is_stopped | (depth + 1 == self._steps)
        if not self._procedure.has_deletions:
            is_decided |= had_target
        return PruningResult(
            segments=replace(segments, tag=2 * consecutive_rises + had_target),
            is_accepted=is_decided & np.where(is_stopped, had_target, has_target),
            is_pending=~is_decided,
        )


def split_at_rises(segments: PathSegments, threshold: float) -> PathSegments:
    """Split `segments` where the change in AIC switches sign, and count consecutive increases in their tags.

    Let q be the unit vector that the active span gains or loses. AIC increases where
    ``change * (q'y - threshold) < 0``. Since q'y is affine in t, it crosses `threshold` at most once per segment.
    """
    offset, slope = (segments.score * segments.omega[:, None]).T
    crossing = np.where(slope != 0, (threshold - offset) / slope, np.inf)
    # Where the path ends there is no move, and the segment is not split.
    crossing = np.where(segments.change != 0, np.clip(crossing, segments.low, segments.high), segments.high)

    # Each segment becomes a left and a right half, of which one may be empty.
    halves = take_rows(segments, np.arange(len(crossing)).repeat(2))
    # The sign of q'y - threshold on the left, and then on each half.
    left_sign = np.where(slope != 0, -np.sign(slope), np.sign(offset - threshold))
    excess_signs = np.column_stack([left_sign, -left_sign]).ravel()
    is_rise = halves.change * excess_signs < 0
    halves = replace(
        halves,
        low=np.column_stack([segments.low, crossing]).ravel(),
        high=np.column_stack([crossing, segments.high]).ravel(),
        tag=np.where(is_rise, halves.tag + 1, 0),
    )
    return take_rows(halves, halves.low < halves.high)
