"""Cross-validation of the number of steps of a path algorithm, such as forward stepwise or LAR.

The grid points are the step counts from 0 to `max_steps`. Early stopping may need fewer, so each fold's path is solved
only to some `depth`, which doubles on demand.

Selective inference also needs each step's validation error along lines of responses ``y + t * direction``. It is
piecewise quadratic in t, and `ParametricPathSolver` enumerates the intervals on which a fold's path is constant. A
line's search set is the array of (low, high) intervals of t on which the error is needed.
"""

from collections import defaultdict

import numpy as np

from selective._linalg.arrays import SLOPE_TOLERANCE, FloatArray, IndexArray
from selective._linalg.envelopes import PiecewiseQuadratic, expand_stacked_squared_norms, group_quadratics_by_line
from selective._progress import Progress
from selective._solvers.crossval.folds import Fold, Folds, FoldSplit
from selective._solvers.crossval.rules import CVRule
from selective._solvers.crossval.validation import CrossValidation, ErrorFunction, group_errors_by_line
from selective._solvers.paths.inclusion import make_step_error_function
from selective._solvers.paths.parametric import Branches, ParametricPathSolver, PathSegments, ResponseLines, take_rows
from selective._solvers.paths.procedures import Procedure
from selective._solvers.paths.solver import solve_path

# With early stopping, the initial depth is this multiple of `patience`.
_INITIAL_DEPTH_FACTOR = 4


class StepCountCV(CrossValidation):
    """Cross-validation over 0, 1, ..., `steps` steps of `procedure`, which sets the maximum if `steps` is None."""

    def __init__(self, folds: Folds, rule: CVRule, procedure: Procedure, steps: int | None) -> None:
        self._procedure = procedure
        max_steps = _compute_max_steps(folds, procedure, steps)
        errors, is_complete = _compute_observed_errors(folds, rule, procedure, max_steps)
        if steps is None and (is_complete or rule.one_se):
            # Dependent columns end a path early. Each rank costs an SVD, so it is computed only if it can matter.
            min_rank = min(_compute_rank(fold) for fold in folds.fold_list)
            max_steps = min(max_steps, min_rank)
        super().__init__(folds, rule, errors[:, : max_steps + 1], max_steps + 1)

    def _make_error_function(self, splits: list[FoldSplit], progress: Progress) -> ErrorFunction:
        cached_errors: list[list[list[PiecewiseQuadratic]]] = [[]]  # by fold, step and line

        def compute_errors(step: int, search_sets: list[FloatArray]) -> list[list[PiecewiseQuadratic]]:
            if step >= len(cached_errors[0]):
                # Elsewhere on a line, early stopping may come later than at the observed response.
                depth = max(self.errors.shape[1] - 1, min(2 * step, self.grid_size - 1))
                cached_errors[:] = [
                    self._compute_fold_errors(depth, fold, split, search_sets, progress)
                    for fold, split in zip(self.folds.fold_list, splits, strict=True)
                ]
            return group_errors_by_line([fold_errors[step] for fold_errors in cached_errors])

        return compute_errors

    def _make_approximate_error_function(self, splits: list[FoldSplit], columns: IndexArray) -> ErrorFunction:
        errors_by_fold = []
        for fold, split in zip(self.folds.fold_list, splits, strict=True):
            path = solve_path(fold.design, self._procedure, fold.scaling.penalty_factors, self.grid_size - 1)
            validation_data = fold.validation_X, fold.validation_y, split.validation
            errors_by_fold.append(make_step_error_function(path, columns, split.training, *validation_data))
        return lambda step, _: group_errors_by_line([compute_errors(step) for compute_errors in errors_by_fold])

    def _compute_fold_errors(
        self, depth: int, fold: Fold, split: FoldSplit, search_sets: list[FloatArray], progress: Progress
    ) -> list[list[PiecewiseQuadratic]]:
        """Return the errors of `fold` on `search_sets`, by step up to `depth` and by line.

        `split` has the lines' directions, and at least one search set must be nonempty. A step's coefficients are those
        at the next knot: ``refit - knot * shrinkage``, where the knot is the next step's score. The least-squares refit
        and the knot are linear in t, so the validation residual is too, and the error is its squared norm.
        """
        # (line_count, 2, validation_row_count): the response at t = 0, and its slope.
        validation_y = np.broadcast_to(fold.validation_y, split.validation.shape)
        validation_lines = np.stack([validation_y, split.validation], axis=1)
        # By step. Each row holds a line, the t at which a quadratic starts, and its coefficients.
        tables: dict[int, list[FloatArray]] = defaultdict(list)

        def record_errors(step: int, branches: Branches, segments: PathSegments) -> PathSegments:
            lines = branches.line[segments.branch]
            predictions = branches.compute_coefficients() @ fold.validation_X.T[branches.span_columns]
            refit = predictions[segments.branch, :2]
            shrinkage = predictions[segments.branch, 2:]
            residuals = validation_lines[lines] - refit + segments.score[:, :, None] * shrinkage
            table = np.column_stack([lines, segments.low, expand_stacked_squared_norms(residuals, SLOPE_TOLERANCE)])
            tables[step].append(table)

            # Where the path ends, all later steps have the same error.
            is_path_end = segments.change == 0
            if is_path_end.any():
                for later_step in range(step + 1, depth + 1):
                    tables[later_step].append(table[is_path_end])
            pending_rows = slice(None) if step < depth else slice(0)
            return take_rows(segments, pending_rows)

        training_lines = ResponseLines(y=fold.design.y, directions=split.training, search_sets=search_sets)
        solver = ParametricPathSolver(fold.design, self._procedure, fold.scaling.penalty_factors, training_lines)
        solver.enumerate_paths(record_errors, progress)
        return [group_quadratics_by_line(np.concatenate(tables[step]), len(search_sets)) for step in range(depth + 1)]


def _compute_max_steps(folds: Folds, procedure: Procedure, steps: int | None) -> int:
    """Return the largest step count of the grid. Unlike the length of a path, it must not depend on y."""
    shapes = [(fold.design.dimension, int(fold.design.is_eligible.sum())) for fold in folds.fold_list]
    if steps is None:
        return min(
            procedure.compute_max_cv_steps(min(dimension, column_count), dimension, column_count)
            for dimension, column_count in shapes
        )
    max_model_size = max(min(dimension, column_count) for dimension, column_count in shapes)
    return min(steps, max_model_size)


def _compute_observed_errors(
    folds: Folds, rule: CVRule, procedure: Procedure, max_steps: int
) -> tuple[FloatArray, bool]:
    """Return the observed errors, with shape (fold_count, depth + 1), and whether any fold's path ended early.

    The depth doubles until it reaches `max_steps` or `rule` stops early.
    """
    depth = max_steps
    if rule.patience is not None:
        depth = min(max_steps, _INITIAL_DEPTH_FACTOR * rule.patience)
    while True:
        fold_results = [_compute_path_errors(fold, procedure, depth) for fold in folds.fold_list]
        errors = np.array([fold_errors for fold_errors, _ in fold_results])
        if depth == max_steps or rule.find_minimum(errors).early_stop_count is not None:
            return errors, any(is_complete for _, is_complete in fold_results)
        depth = min(max_steps, 2 * depth)


def _compute_path_errors(fold: Fold, procedure: Procedure, depth: int) -> tuple[FloatArray, bool]:
    """Return the observed errors of `fold` for the steps 0 to `depth`, and whether its path ended early."""
    path = solve_path(fold.design, procedure, fold.scaling.penalty_factors, depth)
    move_counts = np.minimum(np.arange(depth + 1), len(path.moves))
    residuals = fold.validation_y - path.compute_coefficients()[move_counts] @ fold.validation_X.T
    return (residuals**2).sum(axis=1), path.is_complete


def _compute_rank(fold: Fold) -> int:
    """Return the numerical rank of the training columns of `fold`."""
    design = fold.design
    singular_values = np.linalg.svd(design.X, compute_uv=False)
    rank = int((singular_values > design.tolerances.min()).sum())
    return min(rank, design.dimension)
