"""The lasso and the elastic net at a fixed penalty: the solution at y, and inclusion sets along lines of responses.

On the unit-norm columns of a `Design`, the solution minimizes::

    |y - X b|^2 / 2 + l1 @ |b| + ridge @ b^2 / 2

A column's correlation is its inner product with the residual. By the KKT conditions, that of an inactive column is at
most its ``l1`` in absolute value. The elastic net is solved as a lasso on augmented data, in which X has the further
rows ``diag(sqrt(ridge))`` and y has zeros there (Zou and Hastie 2005).

On a line ``y + t * direction`` the solution is piecewise linear in t, and the homotopy follows it exactly. The
exclusion set of a line is the set of t at which none of its target columns is active; the inclusion set is the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from selective._design.design import Design, PenaltyScaling, project_onto_basis, reduce_design
from selective._linalg.arrays import SLOPE_TOLERANCE, FloatArray, IndexArray, iter_chunks
from selective._linalg.homotopy import LassoHomotopy
from selective._linalg.interval_sets import intersect_sets, merge_by_line, subtract_sets
from selective._linalg.qr import ActiveSetQR
from selective._progress import Progress
from selective._solvers.homotopy_batched import HomotopyProblem, iter_homotopy_segments
from selective._solvers.inclusion import InclusionQuery, InclusionSolver, SingleVariableSolver, ThresholdedFit
from selective._solvers.quadratic_lasso import solve_quadratic_lasso

# In one iteration the working set may grow by this many columns, or double if that is more.
_MIN_WORKING_SET_GROWTH = 64
# The growth is smaller from a warm start, whose iterations are slow if many columns enter and then leave.
_MIN_WARM_START_GROWTH = 8
_MAX_WARM_START_ITERATIONS = 20
# Columns enter many at a time but leave one by one, so a warm start with more nonzeros can be slower than none.
_MAX_WARM_START_SIZE = 200
# A homotopy segment shorter than this multiple of |y| may be an artifact of rounding.
_SEGMENT_LENGTH_RTOL = 1e-9


class Penalty(NamedTuple):
    """The penalty ``l1 @ |b| + ridge @ b**2 / 2`` on unit-norm columns, which is added to RSS / 2."""

    l1: FloatArray  # (p,): infinite for a column that cannot enter
    ridge: FloatArray  # (p,)

    @classmethod
    def from_alpha(cls, design: Design, scaling: PenaltyScaling, alpha: FloatArray | float, l1_share: float) -> Penalty:
        """Convert the user's penalty, which is added to RSS / (2 n), to the unit-norm columns of `design`.

        The user's is ``alpha * (l1_share * |b| + (1 - l1_share) * b^2 / 2)`` for each column. With n the sum of the
        weights, and ``norm = scaling.objective_norms`` the column's norm in the user's objective::

            l1 = n * alpha * l1_share / norm
            ridge = n * alpha * (1 - l1_share) / norm^2
        """
        with np.errstate(all="ignore"):
            l1 = np.where(design.is_eligible, scaling.compute_l1_penalties(alpha * l1_share), np.inf)
            ridge = l1 / scaling.objective_norms * (1 / l1_share - 1)
        return cls(l1=l1, ridge=np.where(np.isfinite(l1), ridge, 0.0))


@dataclass
class LassoSolution:
    """The exact lasso or elastic-net solution on `design` at `penalty`."""

    design: Design
    penalty: Penalty
    coefficients: FloatArray  # (p,): of the unit-norm columns

    @cached_property
    def active(self) -> IndexArray:
        """The selected columns, which include every unpenalized one."""
        return np.flatnonzero((self.coefficients != 0) | (self.penalty.l1 == 0))

    @cached_property
    def inactive(self) -> IndexArray:
        """The columns that were not selected, but could be for another response."""
        eligible = np.flatnonzero(np.isfinite(self.penalty.l1))
        return np.setdiff1d(eligible, self.active, assume_unique=True)

    @cached_property
    def span(self) -> tuple[ActiveSetQR, FloatArray]:
        """The QR factorization of the normalized augmented active columns, and their norms before normalization."""
        X, norms = _build_augmented_columns(self.design, self.penalty, self.active)
        return ActiveSetQR.from_columns(X, range(len(self.active))), norms


def solve_elastic_net(design: Design, penalty: Penalty, initial_signs: FloatArray | None = None) -> LassoSolution:
    """Solve on `design` at `penalty`, growing a working set until no other column violates the KKT conditions.

    `initial_signs`, of shape (p,), is a guess at the signs of the solution, which is checked first.
    """
    if initial_signs is not None:
        solution = _solve_with_signs(design, penalty, initial_signs)
        if solution is not None:
            return solution

    coefficients = np.zeros(len(penalty.l1))
    working_set = np.flatnonzero(penalty.l1 == 0)
    with Progress("Solving") as progress:
        while True:
            if len(working_set):
                coefficients[working_set] = _solve_working_set(design, penalty, working_set)
            residual = design.y - design.X[:, working_set] @ coefficients[working_set]
            # An inactive column violates the KKT conditions if its absolute correlation exceeds its penalty.
            kkt_violations = np.abs(residual @ design.X) - penalty.l1
            kkt_violations[working_set] = 0.0
            violators = np.flatnonzero(kkt_violations > design.y_rounding_level)
            if len(violators) == 0:
                return LassoSolution(design=design, penalty=penalty, coefficients=coefficients)
            sorted_violators = violators[np.argsort(-kkt_violations[violators])]
            growth = max(_MIN_WORKING_SET_GROWTH, len(working_set))
            working_set = np.union1d(working_set, sorted_violators[:growth])
            progress.advance()


def solve_lasso_warm_started(design: Design, l1: FloatArray, warm_start: FloatArray) -> LassoSolution:
    """Solve the lasso on `design` with the penalties `l1`, from the coefficients `warm_start`; both have shape (p,).

    An active-set method on cross-products finds the likely signs. Unless those satisfy the KKT conditions by more than
    rounding error, the problem is solved from scratch.
    """
    penalty = Penalty(l1=l1, ridge=np.zeros(len(l1)))
    coefficients = warm_start.copy() if np.count_nonzero(warm_start) <= _MAX_WARM_START_SIZE else np.zeros(len(l1))
    tolerance = design.y_rounding_level
    for _ in range(_MAX_WARM_START_ITERATIONS):
        active = np.flatnonzero(coefficients)
        correlations = (design.y - design.X[:, active] @ coefficients[active]) @ design.X
        kkt_violations = np.abs(correlations) - l1
        # The warm start was for another penalty, so the KKT conditions may fail on its active columns too.
        if (kkt_violations <= tolerance).all() and (kkt_violations[active] >= -tolerance).all():
            break
        kkt_violations[active] = 0.0
        violators = np.flatnonzero(kkt_violations > 0)
        sorted_violators = violators[np.argsort(-kkt_violations[violators])]
        working_set = np.r_[active, sorted_violators[: max(_MIN_WARM_START_GROWTH, len(active))]]
        X = design.X[:, working_set]
        coefficients[working_set] = solve_quadratic_lasso(
            X.T @ X, correlations[working_set], coefficients[working_set], l1[working_set]
        )
    solution = _solve_with_signs(design, penalty, np.sign(coefficients), margin=tolerance)
    return solution or solve_elastic_net(design, penalty)


def _make_homotopy(
    design: Design, penalty: Penalty, columns: IndexArray
) -> tuple[LassoHomotopy, FloatArray, FloatArray]:
    """Set up the lasso on the augmented data of `columns`.

    Returns
    -------
    solver : LassoHomotopy
        The homotopy, at a response of 0.
    y : ndarray
        The augmented response.
    norms : ndarray of shape (len(columns),)
        The norms by which the augmented columns were divided.
    """
    X, norms = _build_augmented_columns(design, penalty, columns)
    ridge_row_count = len(X) - len(design.y)
    dimension = design.dimension + ridge_row_count
    solver = LassoHomotopy(X, penalty.l1[columns] / norms, design.tolerances[columns], dimension)
    return solver, _build_augmented_response(design, len(X)), norms


def _solve_working_set(design: Design, penalty: Penalty, columns: IndexArray) -> FloatArray:
    """Return the coefficients of `columns` in the solution at `penalty` that is restricted to them."""
    solver, y, norms = _make_homotopy(design, penalty, columns)
    segment = solver.advance_to_end(np.zeros_like(y), y)
    # The response t * y equals y at t = 1, where a coefficient is its intercept plus its slope.
    values = segment.coefficients.sum(axis=0)

    # A column that leaves exactly at y has a coefficient of rounding size.
    is_unpenalized = segment.signs == 0
    is_selected = (values * segment.signs > design.y_rounding_level) | is_unpenalized
    coefficients = np.zeros(len(columns))
    coefficients[segment.active] = values * is_selected
    return coefficients / norms


def _solve_with_signs(design: Design, penalty: Penalty, signs: FloatArray, margin: float = 0.0) -> LassoSolution | None:
    """Return the solution if its signs are `signs`, and else None. The check takes one linear system.

    With the active columns equal to Q R and their signs s, the coefficients would be ``R^-1 (Q'y - R^-T (s * l1))``.
    They are the solution if they have the signs s, and every other column's absolute correlation is below its penalty
    by more than `margin`.
    """
    active = np.flatnonzero(signs)
    X, norms = _build_augmented_columns(design, penalty, active)
    span = ActiveSetQR.from_columns(X, range(len(active)), design.tolerances[active])
    is_full_rank = len(span.active) == len(active)
    if not is_full_rank or not np.isfinite(penalty.l1[active]).all():
        return None

    shrinkage = span.solve_triangular(signs[active] * penalty.l1[active] / norms, transpose=True)
    fit_coordinates = span.basis @ _build_augmented_response(design, len(X)) - shrinkage
    coefficients = np.zeros(len(signs))
    coefficients[active] = span.solve_triangular(fit_coordinates) / norms
    residual = design.y - fit_coordinates @ span.basis[:, : len(design.y)]

    has_expected_sign = signs * coefficients > design.y_rounding_level
    is_below_penalty = np.abs(residual @ design.X) < penalty.l1 - margin
    if not np.where(signs != 0, has_expected_sign, is_below_penalty).all():
        return None
    solution = LassoSolution(design=design, penalty=penalty, coefficients=coefficients)
    if np.array_equal(solution.active, active):
        solution.span = span, norms
    return solution


def _build_augmented_columns(design: Design, penalty: Penalty, columns: IndexArray) -> tuple[FloatArray, FloatArray]:
    """Return `columns` of X with their ridge rows, normalized, and their norms before normalization."""
    ridge = penalty.ridge[columns]
    if not ridge.any():
        return design.X[:, columns], np.ones(len(columns))
    norms = np.sqrt(1 + ridge)
    return np.vstack([design.X[:, columns], np.diag(np.sqrt(ridge))]) / norms, norms


def _build_augmented_response(design: Design, row_count: int) -> FloatArray:
    """Return y padded with zeros to `row_count` entries, to match the ridge rows."""
    y = np.zeros(row_count)
    y[: len(design.y)] = design.y
    return y


class LassoInclusionSolver(InclusionSolver):
    """Selection by the lasso or the elastic net at a fixed `alpha` and `l1_share`, as in `Penalty.from_alpha`."""

    def __init__(
        self, design: Design, scaling: PenaltyScaling, alpha: FloatArray | float, l1_share: float = 1.0
    ) -> None:
        super().__init__(design)
        self._penalty = Penalty.from_alpha(design, scaling, alpha, l1_share)

    def find_inclusion_intervals(self, query: InclusionQuery, progress: Progress) -> list[FloatArray]:
        columns = np.flatnonzero(np.isfinite(self._penalty.l1))
        if len(columns) == 0:
            return query.group_by_line(np.empty((0, 3)))
        design, basis = reduce_design(self.design)
        solver, y, _ = _make_homotopy(design, self._penalty, columns)
        solver.advance_to_end(np.zeros_like(y), y)
        directions = project_onto_basis(query.directions, basis)
        directions = np.pad(directions, [(0, 0), (0, len(y) - len(design.y))])
        query = query._replace(directions=directions, target_mask=query.target_mask[:, columns])
        (exclusion_sets,) = _find_exclusion_sets([solver], y, query, progress)
        return list(map(subtract_sets, query.search_sets, exclusion_sets, strict=True))

    def make_approximation(self) -> InclusionSolver:
        if self._penalty.ridge.any():
            return self
        solution = solve_elastic_net(self.design, self._penalty)
        active = solution.active
        fit = ThresholdedFit(active, solution.coefficients[active], thresholds=self._penalty.l1)
        return SingleVariableSolver(self.design, fit)


def compute_lasso_exclusion_sets(
    scaling: PenaltyScaling, alphas: FloatArray, design: Design, query: InclusionQuery, progress: Progress
) -> list[list[FloatArray]]:
    """Return the lasso's exclusion sets, indexed by penalty in the decreasing `alphas` and then by line of `query`."""
    columns = np.flatnonzero(design.is_eligible)
    # The solution for (y, alpha) is alpha times that for (y / alpha, 1).
    path_solver, y, _ = _make_homotopy(design, Penalty.from_alpha(design, scaling, 1.0, 1.0), columns)
    query = query._replace(target_mask=query.target_mask[:, columns])
    finite_alphas = alphas[alphas < np.inf]
    exclusion_sets = [query.search_sets] * (len(alphas) - len(finite_alphas))
    inverse_alpha = 0.0
    for batch in iter_chunks(len(finite_alphas), path_solver.X.size):
        solvers = []
        for alpha in finite_alphas[batch]:
            path_solver.advance_to_end(inverse_alpha * y, y, 1 / alpha - inverse_alpha)
            inverse_alpha = 1 / alpha
            solvers.append(path_solver.copy_scaled(alpha))
        exclusion_sets += _find_exclusion_sets(solvers, y, query, progress)
    return exclusion_sets


def _find_exclusion_sets(
    solvers: list[LassoHomotopy], y: FloatArray, query: InclusionQuery, progress: Progress
) -> list[list[FloatArray]]:
    """Return the exclusion sets within the search sets, indexed by solver and then by line of `query`.

    Each of `solvers` holds the solution at `y` for one penalty. If a line's direction is orthogonal to all non-target
    columns, their fit without the targets is constant in t. The exclusion set is then at most one interval, so the
    homotopy stops once it has passed one.
    """
    X = solvers[0].X
    line_count = len(query.search_sets)
    hulls = [search_set.ravel()[[0, -1]] if len(search_set) else [0, 0] for search_set in query.search_sets]
    lows, highs = np.array(hulls, dtype=float).T
    has_single_exclusion = ((np.abs(query.directions @ X) <= SLOPE_TOLERANCE) | query.target_mask).all(axis=1)

    # A line's first ray goes toward positive t, and its second toward negative t.
    ray_directions = np.stack([query.directions, -query.directions], axis=1).reshape(2 * line_count, -1)
    problems = [HomotopyProblem(solver, y, ray_directions) for solver in solvers]
    ray_lengths = np.where((lows < highs)[..., None], np.stack([highs, -lows], axis=-1), 0.0)
    ends = np.broadcast_to(np.maximum(ray_lengths, 0.0), (len(solvers), line_count, 2)).flatten()
    # On a line with one exclusion interval, a single target's coefficient is monotone: skip the ray on which it grows.
    is_single_target = has_single_exclusion & (query.target_mask.sum(axis=1) == 1)
    target_signs = np.array([solver.signs[query.target_columns] for solver in solvers]) * is_single_target
    target_slopes = target_signs * np.einsum("ij,ij->i", query.directions, X.T[query.target_columns])
    ends[np.stack([target_slopes > SLOPE_TOLERANCE, target_slopes < -SLOPE_TOLERANCE], axis=-1).ravel()] = 0.0

    # Indexed by (solver, line) pair.
    has_exclusion = np.zeros(len(solvers) * line_count, dtype=bool)
    min_length = _SEGMENT_LENGTH_RTOL * np.linalg.norm(y)
    tables = [np.empty((0, 3))]
    for segments in iter_homotopy_segments(problems, ends):
        pair_indices, is_negative = np.divmod(segments.ray, 2)
        lines = pair_indices % line_count
        low = np.where(is_negative, -segments.end, segments.start)
        high = np.where(is_negative, -segments.start, segments.end)
        has_target = query.has_target(lines, segments.signs)
        tables.append(np.column_stack([pair_indices, low, high])[~has_target])
        progress.advance(len(lines))

        # Segments whose length is at the rounding level do not show that the exclusion interval has been passed.
        is_wide = high - low > min_length
        has_exclusion[pair_indices[~has_target & is_wide]] = True
        is_past_exclusion = has_target & is_wide & has_exclusion[pair_indices] & has_single_exclusion[lines]
        ends[segments.ray[is_past_exclusion]] = 0.0
    exclusion_sets = merge_by_line(np.concatenate(tables), len(has_exclusion))
    return [
        list(map(intersect_sets, exclusion_sets[first : first + line_count], query.search_sets, strict=True))
        for first in range(0, len(exclusion_sets), line_count)
    ]
