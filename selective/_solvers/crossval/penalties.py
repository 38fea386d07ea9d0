"""Cross-validation of the lasso's penalty, alpha, for least squares and for likelihoods.

A grid point is one penalty, indexed from the largest; an infinite penalty gives the empty model. `make_default_alphas`
and `extend_grid` give the default grid. Selective inference also needs each grid point's validation error along lines
of responses ``y + t * direction``, where it is piecewise quadratic in t. A line's search set is the array of (low,
high) intervals of t on which the error is needed.

Least squares
-------------
`FoldLassoPaths` follows each fold's exact solution down the grid by homotopy. With the penalty fixed, a second homotopy
follows it from y along each line's two rays, t > 0 and t < 0.

Likelihoods
-----------
As in glmnet, each fold's penalized fit is scored by its validation deviance (`ValidationDeviances`), so at the observed
response the likelihood itself chooses. The deviance cannot be followed exactly along a line. There `DevianceCV` uses
the errors of a surrogate least-squares problem (the likelihood's quadratic approximation), plus a constant correction
for each grid point that makes them equal the deviance at t = 0.

With randomization the log-likelihood has a tilt: a random linear term ``tilt @ eta`` in the linear predictor eta. The
fixed columns are the unpenalized ones, such as the intercept.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, orth

from selective._design.design import Design, PenaltyScaling
from selective._design.problem import Problem
from selective._families.basis import DenseBasis
from selective._families.likelihood import Likelihood
from selective._families.newton import Objective, TrainingObjective, maximize_by_newton
from selective._linalg.arrays import SLOPE_TOLERANCE, BoolArray, FloatArray, IndexArray, compute_row_norms, iter_chunks
from selective._linalg.envelopes import (
    PiecewiseQuadratic,
    expand_squared_norms,
    group_quadratics_by_line,
    sum_piecewise,
)
from selective._linalg.homotopy import LassoHomotopy
from selective._linalg.interval_sets import stack_by_line
from selective._progress import Progress
from selective._solvers.crossval.branch_and_bound import FoldErrorBound, LowerBoundFunction, has_lower_bound
from selective._solvers.crossval.folds import Fold, Folds, FoldSplit, compute_training_basis, split_fixed_basis
from selective._solvers.crossval.rules import CVRule
from selective._solvers.crossval.validation import CrossValidation, ErrorFunction, group_errors_by_line
from selective._solvers.homotopy_batched import HomotopyProblem, concatenate_segments, iter_homotopy_segments
from selective._solvers.inclusion import SingleVariableLines, ThresholdedFit
from selective._solvers.lasso import Penalty
from selective._solvers.proximal_newton import NoSolutionError, make_grid_solver

# The default grid's number of finite penalties, and its lowest one as a z-score.
_GRID_SIZE = 25
_MIN_Z_SCORE = 0.01
# A unit column is constant in the training rows if its centered norm there is below this.
_CONSTANT_COLUMN_TOLERANCE = 1e-8
# A norm from a difference of squares is recomputed directly if it is below this, because of cancellation.
_NORM_RECOMPUTE_THRESHOLD = 0.3
# A fit has diverged along a direction whose information is below this fraction of its value at the null fit.
_INFORMATION_RTOL = 1e-7


class PenaltyGrid(NamedTuple):
    """Penalties in decreasing order."""

    alphas: FloatArray
    patience_start: int = 0  # earlier penalties are too large for most signals, and do not count for early stopping


def extend_grid(alphas: FloatArray, design: Design, scaling: PenaltyScaling) -> PenaltyGrid:
    """Extend the default grid `alphas` upward, to the first penalty at which no column of `design` would enter.

    With strong effects the one-standard-error rule chooses among the added penalties. Any higher one would repeat the
    empty model, so the choice equals that from an infinite grid that does not depend on y.
    """
    is_eligible = design.is_eligible
    alpha_max = (np.abs(design.y @ design.X)[is_eligible] / scaling.compute_l1_penalties(1.0)[is_eligible]).max()
    largest_alpha = alphas[1]
    if alpha_max <= largest_alpha:
        return PenaltyGrid(alphas)
    ratio = largest_alpha / alphas[2]
    extra_count = int(np.ceil(np.log(alpha_max / largest_alpha) / np.log(ratio)))
    extra_alphas = largest_alpha * ratio ** np.arange(extra_count, 0, -1)
    return PenaltyGrid(np.r_[np.inf, extra_alphas, alphas[1:]], patience_start=extra_count)


def make_default_alphas(design: Design, scaling: PenaltyScaling, sigma: float) -> FloatArray:
    """Return an infinite penalty and then a geometric grid, which depends on y only through `sigma`.

    A column with standard deviation s and z-score z would enter by itself at ``alpha = z * s * sigma / sqrt(n)``, where
    n is the sum of the weights. The grid decreases from ``z = 2 sqrt(2 log(2 p))`` for the largest s to z = 0.01 for
    the smallest, where p is the number of eligible columns of `design`.
    """
    sqrt_n = scaling.total_weight**0.5
    deviations = scaling.objective_norms[design.is_eligible] / sqrt_n
    max_z = 2 * np.sqrt(2 * np.log(2 * len(deviations)))
    grid = np.geomspace(max_z * deviations.max(), _MIN_Z_SCORE * deviations.min(), _GRID_SIZE)
    return np.r_[np.inf, grid * sigma / sqrt_n]


def compute_noise_alpha(design: Design, scaling: PenaltyScaling, sigma: float) -> float:
    """Return the approximate penalty at which a null column of `design` with typical scale enters by chance.

    It is ``sqrt(2 log p) * sigma * median(column norms) / n``, where n is the sum of the weights.
    """
    median_norm = float(np.median(scaling.objective_norms[design.is_eligible]))
    return design.universal_threshold * sigma * median_norm / scaling.total_weight


class _Rays(NamedTuple):
    """Halves of lines, from t = 0 outward."""

    line: IndexArray
    sign: FloatArray  # 1.0 towards positive t, and -1.0 towards negative t
    start: FloatArray  # the errors are needed for |t| from start to end
    end: FloatArray


class FoldLassoPaths:
    """The lasso's solutions in each of `folds` at the decreasing penalties `alphas`, computed on demand.

    In the methods, `splits` has each fold's split of the lines' directions, from `Folds.split_vectors`.
    """

    def __init__(self, folds: Folds, alphas: FloatArray) -> None:
        self.folds = folds
        self._alphas = alphas
        # By fold, a homotopy with penalty 1 whose current response is y / alpha, for the last alpha solved.
        self._path_solvers = [_make_unit_penalty_solver(fold) for fold in folds.fold_list]
        # By grid point and fold: a homotopy with that penalty whose current response is y, its error and its fit.
        self._solvers: list[list[LassoHomotopy]] = []
        self._errors: list[FloatArray] = []
        self._fits: list[list[ThresholdedFit]] = []

    def get_observed_errors(self, grid_index: int) -> FloatArray:
        """Return each fold's validation sum of squares at `grid_index`, for the observed response."""
        self._ensure_solved(grid_index)
        return self._errors[grid_index]

    def compute_line_errors(
        self, grid_index: int, search_sets: list[FloatArray], splits: list[FoldSplit], progress: Progress
    ) -> list[list[PiecewiseQuadratic]]:
        """Return the error at `grid_index` by line and fold, valid at least on each line's entry of `search_sets`.

        Between two changes of the active set the validation residual is ``offset + t * slope``, and the error is its
        squared norm.
        """
        self._ensure_solved(grid_index)
        folds = self.folds.fold_list
        solvers = self._solvers[grid_index]
        rays = _make_covering_rays(search_sets)
        problems = [
            HomotopyProblem(solver, fold.design.y, rays.sign[:, None] * split.training[rays.line])
            for fold, solver, split in zip(folds, solvers, splits, strict=True)
        ]
        ray_ends = np.tile(rays.end, len(folds))
        ray_starts = np.tile(rays.start, len(folds))

        # Each row holds the flat index of a (line, fold) pair, the t at which a quadratic starts, and its coefficients.
        tables = [np.empty((0, 5))]
        for segments in concatenate_segments(iter_homotopy_segments(problems, ray_ends, ray_starts)):
            fold_indices, ray = np.divmod(segments.ray, len(rays.line))
            lines = rays.line[ray]
            signs = rays.sign[ray]
            # A ray measures its distance from y, which is -t on the negative side.
            starts = np.where(signs > 0, segments.start, -segments.end)
            errors = np.empty((len(ray), 3))
            for fold_index in np.unique(fold_indices).tolist():
                rows = np.flatnonzero(fold_indices == fold_index)
                fits, fit_slopes = segments.predict_lines(rows, folds[fold_index].validation_design)
                offsets = folds[fold_index].validation_y - fits
                slopes = splits[fold_index].validation[lines[rows]] - signs[rows, None] * fit_slopes
                errors[rows] = expand_squared_norms(offsets, slopes, SLOPE_TOLERANCE)
            tables.append(np.column_stack([lines * len(folds) + fold_indices, starts, errors]))
            progress.advance(len(ray))
        functions = group_quadratics_by_line(np.concatenate(tables), len(splits[0].validation) * len(folds))
        return [functions[first : first + len(folds)] for first in range(0, len(functions), len(folds))]

    def compute_approximate_errors(
        self, grid_index: int, splits: list[FoldSplit], columns: IndexArray
    ) -> list[list[PiecewiseQuadratic]]:
        """Return the error at `grid_index` by line and fold, if on line i only ``columns[i]`` may enter or leave."""
        self._ensure_solved(grid_index)
        fold_errors = []
        for fold, fit, split in zip(self.folds.fold_list, self._fits[grid_index], splits, strict=True):
            lines = SingleVariableLines(fold.design, fit, columns, split.training)
            fold_errors.append(lines.compute_validation_errors(fold.validation_X, fold.validation_y, split.validation))
        return group_errors_by_line(fold_errors)

    def compute_lower_bounds(self, grid_index: int, intervals: FloatArray, splits: list[FoldSplit]) -> FloatArray:
        """Return lower bounds on the error at `grid_index`, by fold and by (line, low, high) row of `intervals`."""
        alpha = self._alphas[grid_index]
        lower_bounds = np.zeros((len(splits), len(intervals)))
        if alpha < np.inf:
            for fold_index, error_bound in self._error_bounds.items():
                lower_bounds[fold_index] = error_bound.compute_lower_bounds(intervals, alpha, splits[fold_index])
        return lower_bounds

    @cached_property
    def _error_bounds(self) -> dict[int, FoldErrorBound]:
        folds = enumerate(self.folds.fold_list)
        return {fold_index: FoldErrorBound(fold) for fold_index, fold in folds if has_lower_bound(fold)}

    def _ensure_solved(self, grid_index: int) -> None:
        while len(self._solvers) <= grid_index:
            self._solve_next_penalty()

    def _solve_next_penalty(self) -> None:
        """Solve each fold at the next penalty, and record its homotopy, error and fit.

        The solution for (y, alpha) is alpha times that for (y / alpha, 1). So lowering the penalty is equivalent to
        scaling up the response.
        """
        grid_index = len(self._solvers)
        alpha = self._alphas[grid_index]
        last_inverse_alpha = 1 / self._alphas[grid_index - 1] if grid_index else 0.0
        fits = []
        errors = []
        for fold, path_solver in zip(self.folds.fold_list, self._path_solvers, strict=True):
            active = np.empty(0, dtype=np.intp)
            coefficients = np.empty(0)
            if alpha < np.inf:
                y = fold.design.y
                segment = path_solver.advance_to_end(last_inverse_alpha * y, y, 1 / alpha - last_inverse_alpha)
                active = segment.active
                coefficients = alpha * ([1.0, segment.end] @ segment.coefficients)
            residual = fold.validation_y - fold.validation_X[:, active] @ coefficients
            errors.append(float(residual @ residual))
            fits.append(ThresholdedFit(active, coefficients, thresholds=alpha * path_solver.penalties))
        self._solvers.append([path_solver.copy_scaled(alpha) for path_solver in self._path_solvers])
        self._errors.append(np.array(errors))
        self._fits.append(fits)


class GridErrors(NamedTuple):
    """The validation errors of the grid points that were evaluated."""

    errors: FloatArray  # (fold_count, evaluated_count)
    grid_size: int  # the number of usable grid points, including those skipped by early stopping


def evaluate_penalty_grid(
    rule: CVRule, grid_size: int, compute_errors: Callable[[int], FloatArray | None]
) -> GridErrors:
    """Call `compute_errors` on each grid index below `grid_size`, until it returns None or `rule` stops early."""
    errors = np.empty((len(rule.fold_weights), 0))
    with Progress("Cross-validating", grid_size) as progress:
        for grid_index in range(grid_size):
            fold_errors = compute_errors(grid_index)
            if fold_errors is None:
                return GridErrors(errors, grid_size=grid_index)
            errors = np.column_stack([errors, fold_errors])
            progress.advance()
            if rule.find_minimum(errors).early_stop_count is not None:
                break
    return GridErrors(errors, grid_size=grid_size)


class PenaltyCV(CrossValidation):
    """Cross-validation of the least-squares lasso over decreasing penalties."""

    def __init__(self, fold_paths: FoldLassoPaths, rule: CVRule, grid_errors: GridErrors) -> None:
        super().__init__(fold_paths.folds, rule, grid_errors.errors, grid_errors.grid_size)
        self._fold_paths = fold_paths

    def _make_error_function(self, splits: list[FoldSplit], progress: Progress) -> ErrorFunction:
        return partial(self._fold_paths.compute_line_errors, splits=splits, progress=progress)

    def _make_bound_function(self, splits: list[FoldSplit]) -> LowerBoundFunction:
        return lambda grid_index, rows: self._fold_paths.compute_lower_bounds(grid_index, rows, splits).sum(axis=0)

    def _make_approximate_error_function(self, splits: list[FoldSplit], columns: IndexArray) -> ErrorFunction:
        return lambda grid_index, _: self._fold_paths.compute_approximate_errors(grid_index, splits, columns)


def validate_by_squared_error(folds: Folds, rule: CVRule, alphas: FloatArray) -> PenaltyCV:
    """Cross-validate the penalties `alphas` on the least-squares `folds`, and choose among them by `rule`."""
    fold_paths = FoldLassoPaths(folds, alphas)
    return PenaltyCV(fold_paths, rule, evaluate_penalty_grid(rule, len(alphas), fold_paths.get_observed_errors))


def _make_unit_penalty_solver(fold: Fold) -> LassoHomotopy:
    """Return the lasso homotopy of `fold` for alpha = 1, initialized at a response of 0."""
    design = fold.design
    return LassoHomotopy(design.X, fold.scaling.compute_l1_penalties(1), design.tolerances, design.dimension)


def _make_covering_rays(search_sets: list[FloatArray]) -> _Rays:
    """Return the rays that cover `search_sets`: zero, one or two for each line."""
    lines, lows, highs = stack_by_line(search_sets).T
    rays = np.r_[2 * lines, 2 * lines + 1].astype(np.intp)
    interval_starts = np.maximum(np.r_[lows, -highs], 0.0)
    interval_ends = np.r_[highs, -lows]
    ray_starts = np.full(2 * len(search_sets), np.inf)
    ray_ends = np.zeros(2 * len(search_sets))
    np.minimum.at(ray_starts, rays[interval_ends > 0], interval_starts[interval_ends > 0])
    np.maximum.at(ray_ends, rays, interval_ends)
    ray_indices = np.flatnonzero(ray_ends)
    return _Rays(
        line=ray_indices // 2,
        sign=np.where(ray_indices % 2, -1.0, 1.0),
        start=ray_starts[ray_indices],
        end=ray_ends[ray_indices],
    )


def compute_training_norms(problem: Problem, is_training: BoolArray) -> FloatArray:
    """Return the norm of each unit column of `problem` on the rows in `is_training`; 0 if it is constant there.

    The norm is taken after projecting out the fixed columns on those rows.
    """
    design = problem.design
    basis = compute_training_basis(design, is_training)
    padded_basis = np.zeros((len(basis), len(is_training)))
    padded_basis[:, is_training] = basis
    training_squares = design.is_eligible - compute_row_norms(design.X[~is_training].T) ** 2
    squares = training_squares - compute_row_norms((padded_basis @ design.X).T) ** 2
    norms = np.sqrt(squares.clip(0.0))
    inexact = np.flatnonzero(norms < _NORM_RECOMPUTE_THRESHOLD)
    for batch in iter_chunks(len(inexact), len(is_training)):
        columns = design.X[np.ix_(is_training, inexact[batch])].T
        norms[inexact[batch]] = compute_row_norms(columns - (columns @ basis.T) @ basis)
    return np.where(norms > np.maximum(_CONSTANT_COLUMN_TOLERANCE, design.tolerances), norms, 0.0)


class _FoldSolver:
    """The penalized fit of `likelihood` on the unit `columns`, trained and standardized outside `is_validation`."""

    def __init__(self, likelihood: Likelihood, columns: FloatArray, is_validation: BoolArray) -> None:
        problem = likelihood.problem
        self._likelihood = likelihood
        self._is_validation = is_validation
        is_training = ~is_validation
        norms = compute_training_norms(problem, is_training)
        self._training_family = likelihood.family.select_rows(is_training)

        # Each unit column's penalty at alpha = 1. A column that is constant here cannot enter.
        scaling = problem.scaling._replace(total_weight=float(problem.row_weights[is_training].sum()))
        unit_penalties = scaling.compute_l1_penalties(1.0) * (norms if scaling.standardize else 1.0)
        self._unit_penalties = np.where(norms > 0, unit_penalties, np.inf)

        tilt = likelihood.objective.tilt
        training_tilt = None
        self._validation_tilt = np.zeros(len(is_validation))
        if tilt is not None:
            training_tilt = _project_tilt(tilt, problem, is_training)
            self._validation_tilt = tilt.copy()
            self._validation_tilt[is_training] -= training_tilt
        rows = np.flatnonzero(is_training)
        objective = TrainingObjective(self._training_family, training_tilt, rows)
        estimable, inestimable = split_fixed_basis(problem.within_design.fixed_basis, is_training)
        fixed_basis = problem.whitening.apply_inverse(estimable)
        # The directions of eta, in the span of the fixed columns, that the training rows do not determine.
        inestimable_basis = problem.whitening.apply_inverse(inestimable)
        if problem.keep and not likelihood.family.clips_predictions:
            recession_directions = _find_recession_directions(likelihood, objective, fixed_basis)
            inestimable_basis = np.vstack([inestimable_basis, recession_directions])
        self._inestimable_basis = np.linalg.qr(inestimable_basis.T)[0].T
        self._solver = make_grid_solver(likelihood, objective, columns, fixed_basis)

    def compute_deviance(self, alpha: float) -> float:
        """Solve at penalty `alpha`, and return the validation deviance, including its part of any tilt."""
        l1 = alpha * self._unit_penalties
        self._solver.solve(Penalty(l1=l1, ridge=np.zeros(len(l1))))
        family = self._likelihood.family
        offset = self._likelihood.objective.offset
        eta = family.clip_eta(self._fit_inestimable(self._solver.eta) + offset)
        with np.errstate(all="ignore"):
            deviance = family.compute_validation_deviance(eta, self._is_validation, self._training_family)
        return deviance - 2 * float(self._validation_tilt @ (eta - offset))

    def _fit_inestimable(self, eta: FloatArray) -> FloatArray:
        """Refit `eta` on all rows along the directions that the training rows do not determine, from the null fit."""
        likelihood = self._likelihood
        start = eta + self._inestimable_basis @ (likelihood.null_eta - eta) @ self._inestimable_basis
        return maximize_by_newton(Objective(likelihood.family), DenseBasis(self._inestimable_basis), start).eta


def _find_recession_directions(
    likelihood: Likelihood, training_objective: Objective, fixed_basis: FloatArray
) -> FloatArray:
    """Return, as rows, the directions of eta in `fixed_basis` along which `training_objective` has no maximum.

    The fixed columns separate the training rows along them. Where a fit stops on them is arbitrary, and is further out
    with each penalty.
    """
    basis = DenseBasis(fixed_basis)
    limit_eta, converged, _ = maximize_by_newton(training_objective, basis, likelihood.null_eta)
    if converged:
        return fixed_basis[:0]
    limit_information = basis.compute_information_matrix(training_objective.compute_expansion(limit_eta).information)
    null_expansion = likelihood.objective.compute_expansion(likelihood.null_eta)
    null_information = basis.compute_information_matrix(null_expansion.information)
    information_ratios, eigenvectors = eigh(limit_information, null_information)
    return basis.compute_eta(eigenvectors.T[information_ratios < _INFORMATION_RTOL])


def _project_tilt(tilt: FloatArray, problem: Problem, is_training: BoolArray) -> FloatArray:
    """Restrict `tilt` to the rows in `is_training`, and make it orthogonal to the fixed columns there.

    Otherwise an unpenalized coefficient could increase the tilted log-likelihood without bound.
    """
    sqrt_weights = np.sqrt(problem.row_weights[is_training])
    basis = compute_training_basis(problem.design, is_training)
    whitened = tilt[is_training] / sqrt_weights
    if problem.blocks is not None:
        # Otherwise it would favour the columns that differ most between the blocks.
        blocks = problem.blocks.select_rows(is_training)
        whitened = blocks.center_vectors(whitened)
        basis = blocks.center_vectors(problem.within_design.fixed_basis[:, is_training])
        if len(basis):
            basis = orth(basis.T).T
    return (whitened - (basis @ whitened) @ basis) * sqrt_weights


class ValidationDeviances:
    """Each fold's validation deviance under `likelihood` at the penalties `alphas`, computed in order on demand."""

    def __init__(self, likelihood: Likelihood, fold_of_row: IndexArray, alphas: FloatArray) -> None:
        self.fold_weights = np.bincount(fold_of_row, likelihood.family.validation_weights)
        columns = likelihood.compute_unit_columns()
        folds = range(len(self.fold_weights))
        self._solvers = [_FoldSolver(likelihood, columns, fold_of_row == fold) for fold in folds]
        self._alphas = alphas
        self._cache: list[FloatArray] = []

    def get_deviances(self, grid_index: int) -> FloatArray | None:
        """Return the deviances at `grid_index` by fold, or None from the first penalty without a fit in some fold."""
        while len(self._cache) <= grid_index and self._solvers:
            alpha = self._alphas[len(self._cache)]
            try:
                deviances = np.array([solver.compute_deviance(alpha) for solver in self._solvers])
            except NoSolutionError:
                deviances = np.array([np.inf])
            if np.isfinite(deviances).all():
                # As in glmnet, a fold without weight, such as a Cox model's without events, is omitted.
                self._cache.append(np.where(self.fold_weights > 0, deviances, 0.0))
            else:
                self._solvers = []
        return self._cache[grid_index] if grid_index < len(self._cache) else None


class DevianceCV(PenaltyCV):
    """Cross-validation by `deviances`, which change along a line as the surrogate errors of `fold_paths` do."""

    error_name = "deviance"

    def __init__(
        self, fold_paths: FoldLassoPaths, rule: CVRule, grid_errors: GridErrors, deviances: ValidationDeviances
    ) -> None:
        super().__init__(fold_paths, rule, grid_errors)
        self._deviances = deviances
        self._has_weight = rule.fold_weights > 0

    def _make_error_function(self, splits: list[FoldSplit], progress: Progress) -> ErrorFunction:
        return partial(self._compute_corrected_errors, super()._make_error_function(splits, progress))

    def _make_bound_function(self, splits: list[FoldSplit]) -> LowerBoundFunction:
        return partial(self._compute_corrected_bounds, splits)

    def _make_approximate_error_function(self, splits: list[FoldSplit], columns: IndexArray) -> ErrorFunction:
        return partial(self._compute_corrected_errors, super()._make_approximate_error_function(splits, columns))

    def _compute_corrected_errors(
        self, compute_surrogate_errors: ErrorFunction, grid_index: int, search_sets: list[FloatArray]
    ) -> list[list[PiecewiseQuadratic]]:
        """Return the corrected error at `grid_index` for each line, as a list of one function: the sum over folds."""
        grid_index, correction = self._compute_correction(grid_index)
        corrected = []
        errors_by_line = compute_surrogate_errors(grid_index, search_sets)
        for fold_errors, search_set in zip(errors_by_line, search_sets, strict=True):
            if len(search_set) == 0:
                corrected.append(fold_errors)
                continue
            error = sum_piecewise(list(compress(fold_errors, self._has_weight)))
            error.coefficients[:, 0] += correction
            corrected.append([error])
        return corrected

    def _compute_corrected_bounds(self, splits: list[FoldSplit], grid_index: int, intervals: FloatArray) -> FloatArray:
        """Return a lower bound on the corrected total error at `grid_index`, for each row of `intervals`."""
        grid_index, correction = self._compute_correction(grid_index)
        lower_bounds = self._fold_paths.compute_lower_bounds(grid_index, intervals, splits)
        return np.asarray(lower_bounds[self._has_weight].sum(axis=0) + correction)

    def _compute_correction(self, grid_index: int) -> tuple[int, float]:
        """Return the last solved index up to `grid_index`, and its deviance minus its surrogate error at t = 0."""
        grid_index, deviances = self._find_last_solved(grid_index)
        return grid_index, deviances.sum() - self._fold_paths.get_observed_errors(grid_index)[self._has_weight].sum()

    def _get_fixed_se(self, grid_index: int) -> float:
        """Return the observed standard error, since the surrogate does not predict changes in the deviances' spread."""
        deviances = self._find_last_solved(grid_index)[1]
        return float(self.rule.compute_cv_curve(deviances[:, None])[1][0])

    def _find_last_solved(self, grid_index: int) -> tuple[int, FloatArray]:
        """Return the last index up to `grid_index` that has a fit in every fold, and its deviances.

        A later grid point repeats that one, and so loses the tie to it.
        """
        deviances = self._deviances.get_deviances(grid_index)
        if deviances is None:
            return self._find_last_solved(grid_index - 1)
        return grid_index, deviances
