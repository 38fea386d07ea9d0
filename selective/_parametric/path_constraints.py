"""The polyhedron of a forward stepwise, LAR or lasso path, and the truncation limits of each entering coefficient.

This is the selection event of Tibshirani et al. (2016), with the matrix Gamma applied implicitly, never stored.

A step adds a column or, for the lasso, deletes one. Each possible step has a score ``numerator / denominator``, and
the largest score is taken; the others are the step's *alternatives*. The step changes the span of the active columns
by a unit vector q, and its score is ``q'y / omega``. Its ``change`` is 1 for an addition and -1 for a deletion. That
no alternative has a larger score gives one constraint row for each step, sign s and column j, whose value at a
vector v is::

    q'v / omega * denominator[s, j] - s * correlation[j]  >=  0

Here ``correlation[j]`` is X_j's product with v's least-squares residual before the step. If the alternative is a
deletion, ``correlation[j]`` is instead minus j's coefficient in that fit. Omega and the denominators do not depend on
v. All of these follow from X'v and the vectors q, so applying all rows to v takes O(p) operations for each step.

A row's *slack* is its value at the observed y, which `Path` records, and its *slope* is its value at a direction.
Arrays over rows have shape (step_count, 2, p), where the *side* on the second axis is 0 for s = 1 and 1 for s = -1.
The ratio test gives *inverse steps*, of shape (2, direction_count): the reciprocals of how far y can move along (row 0)
and against (row 1) each direction within the polyhedron, or 0 if there is no limit.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from selective._covariance.noise_model import DirectionMap, NoiseModel, map_directions
from selective._distributions.base import TruncationSets
from selective._linalg.arrays import SIGNS, FloatArray, IndexArray, compute_row_norms, iter_chunks
from selective._parametric.polyhedron import (
    ConstraintBlock,
    ConstraintOperator,
    Constraints,
    MatrixConstraints,
    run_ratio_test,
)
from selective._progress import Progress
from selective._solvers.paths.procedures import get_sign_indices
from selective._solvers.paths.solver import AicRule, EntryEstimates, Path, StoredEntryEstimates

# With fewer products of a row and a direction than this, screening costs more than it saves.
_MIN_PRODUCTS_TO_SCREEN = 30_000
# Screening starts from this many rows of each step. The last step contributes one row for each step of the path,
# plus _EXTRA_ROW_COUNT.
_TIGHT_ROW_COUNT = 4
_EXTRA_ROW_COUNT = 8
# A deletion subtracts from a sum of squares. This margin keeps the sum above its rounding error.
_CANCELLATION_MARGIN = 1e-6


class _DirectionProducts(NamedTuple):
    """The inner products of some directions v that determine the slopes of all rows."""

    X_dot_v: FloatArray  # (directions, p): with the columns
    q_dot_v: FloatArray  # (directions, steps): with each step's q
    last_step: IndexArray  # (directions,): the last step whose rows apply

    def take(self, indices: IndexArray) -> _DirectionProducts:
        """Return the products of the directions at `indices`."""
        return _DirectionProducts._make(field[indices] for field in self)


class PathConstraints(ConstraintOperator):
    """The constraints of the first steps of `path`: one row for each finite entry of `slack`.

    `slack` and `denominators` have shape (step_count, 2, p). A *row index* is an index into the flattened `slack`.
    """

    def __init__(self, path: Path, slack: FloatArray, denominators: FloatArray) -> None:
        self._path = path
        self._slack = slack
        self._denominators = denominators

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The number of finite slacks, and the length of y."""
        return int(np.count_nonzero(self._slack < np.inf)), len(self._path.design.y)

    def iter_blocks(self, vectors: FloatArray) -> Iterator[ConstraintBlock]:
        """Yield one block for each step."""
        path = self._path
        rounding = path.design.rounding_level * compute_row_norms(vectors)[:, None]
        all_correlations, q_dot_v = self._compute_products(vectors)
        for step, move in enumerate(path.moves[: len(self._slack)]):
            sides, columns = (self._slack[step] < np.inf).nonzero()
            steps = np.full(len(columns), step)
            correlations = all_correlations[:, columns]
            self._fill_deletions(correlations, q_dot_v, steps, sides, columns)
            step_product = q_dot_v[:, step, None]
            weights = self._denominators[step, sides, columns] / move.omega
            values = step_product * weights - SIGNS[sides, 0] * correlations
            yield ConstraintBlock(values=values, offset=0.0, rounding=rounding)
            all_correlations -= move.change * step_product * path.q_dot_X[step]

    def compute_inverse_max_step(self, y: FloatArray, directions: FloatArray, is_fitted: bool) -> FloatArray:
        """Return the inverse steps along `directions`. If `is_fitted`, use the recorded slack instead of `y`."""
        if not is_fitted:
            return super().compute_inverse_max_step(y, directions, is_fitted)
        return self.compute_prefix_inverse_steps(directions, np.full(len(directions), len(self._slack)))

    def compute_prefix_inverse_steps(self, directions: FloatArray, last_step: IndexArray) -> FloatArray:
        """Return the inverse steps from the observed y along the unit `directions`, of shape (direction_count, n).

        For each direction, only the rows of the steps up to and including its entry of `last_step` apply.
        """
        if len(directions) == 0:
            return np.zeros((2, 0))
        products = _DirectionProducts(*self._compute_products(directions), last_step)
        if self._slack.size * len(directions) <= _MIN_PRODUCTS_TO_SCREEN:
            return self._run_ratio_test(products, np.flatnonzero(self._slack < np.inf))
        return self._run_screened_ratio_test(products)

    def _run_screened_ratio_test(self, products: _DirectionProducts) -> FloatArray:
        """Return the inverse steps of `products` under all rows, while evaluating few of them.

        A few rows of small slack bound how far y can move. Another row can be the binding one only if its slack could
        reach 0 within that distance.
        """
        inverse_steps = self._run_ratio_test(products, self._find_tight_rows())
        distances = 1 / inverse_steps.min(axis=0)
        # Directions are screened together when their distances are within a factor of 4.
        magnitudes = np.floor(np.log2(distances) / 2)
        with Progress("Truncation limits", len(distances)) as progress:
            for magnitude in np.unique(magnitudes[distances > 0]):
                group = np.flatnonzero(magnitudes == magnitude)
                group_products = products.take(group)
                row_indices = self._find_reachable_rows(group_products, distances[group].max())
                group_inverse_steps = self._run_ratio_test(group_products, row_indices)
                inverse_steps[:, group] = np.maximum(inverse_steps[:, group], group_inverse_steps)
                progress.advance(len(group))
        return inverse_steps

    def _compute_products(self, vectors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return X'v, of shape (vector_count, p), and q'v, of shape (vector_count, step_count), for `vectors`."""
        path = self._path
        step_count = len(self._slack)
        vectors = path.design.project_out_fixed(vectors)
        q_dot_v = np.empty((len(vectors), step_count))
        for chunk in iter_chunks(step_count, vectors.shape[1], max_elements=2**21):
            q_dot_v[:, chunk] = vectors @ path.get_directions(range(chunk.start, chunk.stop)).T
        return vectors @ path.design.X, q_dot_v

    def _run_ratio_test(self, products: _DirectionProducts, row_indices: IndexArray) -> FloatArray:
        """Return the inverse steps of `products` under the rows at the sorted `row_indices`."""
        design = self._path.design
        inverse_steps = np.zeros((2, len(products.X_dot_v)))
        for chunk in iter_chunks(len(row_indices), len(self._slack) + len(products.X_dot_v), max_elements=2**16):
            steps, sides, columns = np.unravel_index(row_indices[chunk], self._slack.shape)
            slopes = self._compute_slopes(products, steps, sides, columns)
            slack = self._slack[steps, sides, columns]
            slack[slack <= design.y_rounding_level] = 0.0
            np.maximum(inverse_steps, run_ratio_test(slack, slopes, design.rounding_level), out=inverse_steps)
        return inverse_steps

    def _compute_slopes(
        self, products: _DirectionProducts, steps: IndexArray, sides: IndexArray, columns: IndexArray
    ) -> FloatArray:
        """Return the slopes, of shape (direction_count, row_count), of the rows at `steps`, `sides` and `columns`.

        `steps` is sorted. A row after a direction's ``products.last_step`` has the slope 0.
        """
        path = self._path
        max_step = steps[-1]
        # correlation = X'v, minus change * q'v * X'q for each step before the row's.
        is_earlier = np.arange(max_step)[:, None] < steps
        earlier_q_dot_X = path.q_dot_X[:max_step, columns] * is_earlier
        correlations = products.X_dot_v[:, columns]
        correlations -= (products.q_dot_v[:, :max_step] * path.changes[:max_step]) @ earlier_q_dot_X
        self._fill_deletions(correlations, products.q_dot_v, steps, sides, columns)

        weights = self._denominators[steps, sides, columns] / path.omegas[steps]
        slopes = products.q_dot_v[:, steps] * weights
        slopes -= SIGNS[sides, 0] * correlations
        if max_step > products.last_step.min():
            slopes *= steps <= products.last_step[:, None]
        return slopes

    def _fill_deletions(
        self, correlations: FloatArray, q_dot_v: FloatArray, steps: IndexArray, sides: IndexArray, columns: IndexArray
    ) -> None:
        """In the rows whose alternative is a deletion, overwrite `correlations` with minus the refit's coefficient.

        `correlations` has shape (vector_count, row_count) and `q_dot_v` (vector_count, step_count). `steps`, `sides`
        and `columns` identify the rows.
        """
        if not self._path.procedure.has_deletions:
            return
        ever_active = self._path.ever_active
        # Omitting the last ever-active column keeps the index in bounds for a column that never enters.
        ever_active_indices = np.searchsorted(ever_active.columns[:-1], columns)
        is_ever_active = ever_active.columns[ever_active_indices] == columns
        is_active_with_sign = ever_active.signs[steps, ever_active_indices] == SIGNS[sides, 0]
        deletions = np.flatnonzero(is_ever_active & is_active_with_sign)

        # The coefficient is the sum of q'v * direction_coefficients over the steps before the row's.
        step_count = q_dot_v.shape[1]
        is_earlier = np.arange(step_count)[:, None] < steps[deletions]
        coefficients = ever_active.direction_coefficients[:step_count, ever_active_indices[deletions]]
        correlations[:, deletions] = -q_dot_v @ (coefficients * is_earlier)

    def _find_tight_rows(self) -> IndexArray:
        """Return the sorted indices of each step's few rows of least slack, and of its row for the next step taken."""
        step_count, _, p = self._slack.shape
        row_counts = np.full(step_count, _TIGHT_ROW_COUNT)
        # Only the last step's rows bound movement along its own q, and the rows of deletions may have less slack.
        row_counts[-1] = step_count + _EXTRA_ROW_COUNT
        row_counts = np.minimum(row_counts, 2 * p - 1)
        tightest = [
            2 * p * step + self._slack[step].ravel().argpartition(row_count)[:row_count]
            for step, row_count in enumerate(row_counts)
        ]
        next_step_rows = []
        for step, next_move in enumerate(self._path.moves[1:step_count]):
            side = 0 if next_move.sign > 0 else 1
            next_step_rows.append(2 * p * step + p * side + next_move.column)
        return np.union1d(np.concatenate(tightest), np.array(next_step_rows, dtype=np.intp))

    def _find_reachable_rows(self, products: _DirectionProducts, distance: float) -> IndexArray:
        """Return the indices of all rows that could become binding within `distance` along a direction of `products`.

        A row becomes binding no sooner than at ``slack / |slope|``, and ``|slope|`` is at most
        ``|denominator| * |the score's slope| + |the correlation's slope|``.
        """
        path = self._path
        step_count = min(len(self._slack), products.last_step.max() + 1)
        slack = self._slack[:step_count]
        q_dot_X = path.q_dot_X[:step_count]
        q_dot_v = products.q_dot_v[:, :step_count] * (np.arange(step_count) <= products.last_step[:, None])
        score_bounds = np.abs(q_dot_v).max(axis=0) / path.omegas[:step_count]

        # By the Cauchy-Schwarz inequality, a correlation's slope at any step is within max_change of its final slope.
        # As a product of two vectors that are no longer than 1, it is also at most 1.
        final_correlations = products.X_dot_v - (q_dot_v * path.changes[:step_count]) @ q_dot_X
        max_change = compute_row_norms(q_dot_v).max() * compute_row_norms(q_dot_X.T)
        correlation_bounds = np.minimum(np.abs(final_correlations).max(axis=0) + max_change, 1.0)

        is_reachable = np.empty(slack.shape, dtype=bool)
        for chunk in iter_chunks(step_count, slack[0].size, max_elements=2**15):
            bounds = np.abs(self._denominators[chunk]) * score_bounds[chunk, None, None]
            bounds += correlation_bounds
            is_reachable[chunk] = slack[chunk] < distance * bounds
        if path.procedure.has_deletions:
            deletions, bounds = self._bound_deletion_slopes(score_bounds)
            is_reachable[deletions] = slack[deletions] < distance * bounds
        return np.flatnonzero(is_reachable)

    def _bound_deletion_slopes(
        self, score_bounds: FloatArray
    ) -> tuple[tuple[IndexArray, IndexArray, IndexArray], FloatArray]:
        """Return the (steps, sides, columns) of the deletions' rows, and an upper bound on each one's absolute slope.

        `score_bounds`, of shape (step_count,), bounds the slope of each step's score. A coefficient's slope is at most
        the norm of its contrast, whose square is the sum of ``change * direction_coefficients**2`` over the earlier
        steps.
        """
        path = self._path
        ever_active = path.ever_active
        step_count = len(score_bounds)
        weights = path.changes[:step_count, None] + _CANCELLATION_MARGIN
        contrast_norms = (weights * ever_active.direction_coefficients[:step_count] ** 2).cumsum(axis=0) ** 0.5

        steps, ever_active_indices = ever_active.signs[:step_count].nonzero()
        sides = get_sign_indices(ever_active.signs[steps, ever_active_indices])
        deletions = steps, sides, ever_active.columns[ever_active_indices]
        bounds = np.abs(self._denominators[deletions]) * score_bounds[steps]
        bounds += contrast_norms[steps - 1, ever_active_indices]
        return deletions, bounds


def build_path_constraints(
    path: Path, step_count: int, fix_inactive_signs: bool, is_complete: bool = False
) -> Constraints:
    """Return the polyhedron of whitened responses that give the first `step_count` steps and signs of `path`.

    `fix_inactive_signs` also conditions on the signs of the inactive columns' partial correlations, and `is_complete`
    on no step following the path's last.
    """
    operators: list[ConstraintOperator] = list(_build_path_operators(path, step_count, fix_inactive_signs))
    if is_complete and step_count and path.procedure.has_deletions:
        operators.append(_build_no_deletion_constraints(path))
    return Constraints(*operators)


def _build_path_operators(path: Path, step_count: int, fix_inactive_signs: bool) -> list[PathConstraints]:
    """Return the alternatives' rows for the first `step_count` steps, and if `fix_inactive_signs` the sign rows too."""
    operators = [PathConstraints(path, path.slack[:step_count], path.denominators[:step_count])]
    if fix_inactive_signs:
        # A sign constraint is an alternative's row with a denominator of zero.
        slack = _compute_inactive_slack(path, step_count)
        operators.append(PathConstraints(path, slack, np.broadcast_to(0.0, slack.shape)))
    return operators


def _build_no_deletion_constraints(path: Path) -> MatrixConstraints:
    """Return the rows ``sign * refit's coefficient >= 0``, under which no column leaves after the end of `path`."""
    final_signs = path.ever_active.signs[-1]
    weights = (path.ever_active.direction_coefficients * final_signs).T[final_signs != 0]
    return MatrixConstraints(weights @ path.get_directions(range(len(path.moves))))


def build_aic_constraints(rule: AicRule, path: Path, fix_inactive_signs: bool) -> Constraints:
    """Return the polyhedron on which the steps of `path` that `rule` examined, and their signs of AIC change, recur.

    AIC decreases at a step if ``change * (q'y - rule.threshold) >= 0``, and otherwise increases. `fix_inactive_signs`
    also conditions on the signs of the inactive columns' partial correlations.
    """
    step, aic_increased = rule.select_step(path)
    step_count = len(aic_increased)
    signs = np.where(aic_increased, -1, 1) * path.changes[:step_count]
    aic_signs = MatrixConstraints(signs[:, None] * path.get_directions(range(step_count)), signs * rule.threshold)
    is_complete = path.is_complete and step == step_count
    return build_path_constraints(path, step_count, fix_inactive_signs, is_complete) & Constraints(aic_signs)


def compute_entry_truncation(
    path: Path, entries: EntryEstimates, fix_inactive_signs: bool, noise: NoiseModel, direction_map: DirectionMap | None
) -> TruncationSets:
    """Return the truncation interval of each of `entries`, given the steps of `path` up to and including its addition.

    `fix_inactive_signs` also conditions on the signs of the inactive columns' partial correlations. If `path` was
    computed on another design than `entries`, `direction_map` maps their directions to it.
    """
    if noise.is_robust or direction_map is not None or isinstance(entries, StoredEntryEstimates):
        max_steps = _compute_line_limits(path, entries, fix_inactive_signs, noise, direction_map)
    else:
        # With spherical noise, an estimate increases along its own step's q, or along -q if it is negative.
        max_steps = _compute_spherical_limits(path, fix_inactive_signs) / noise.sigma
        max_steps = np.where(entries.signs > 0, max_steps, max_steps[::-1])
    return TruncationSets(max_steps[..., None])


def _compute_line_limits(
    path: Path, entries: EntryEstimates, fix_inactive_signs: bool, noise: NoiseModel, direction_map: DirectionMap | None
) -> FloatArray:
    """Return how far each of `entries` can increase (row 0) and decrease (row 1), in standard errors under `noise`."""
    design = path.design
    operators = _build_path_operators(path, len(path.moves), fix_inactive_signs)
    entry_count = len(entries.values)
    max_steps = np.empty((2, entry_count))
    # All the lines at once could be as large as X.
    max_elements = max(design.X.size // 8, 2**20)
    with np.errstate(all="ignore"):
        for batch in iter_chunks(entry_count, len(design.y), max_elements):
            directions, units = noise.compute_directions(entries.slice_values(batch))
            if direction_map is not None:
                directions, norms = map_directions(direction_map, directions)
                units = units * norms
            inverse_steps = [
                operator.compute_prefix_inverse_steps(directions, entries.move_indices[batch]) for operator in operators
            ]
            max_steps[:, batch] = 1 / np.max(inverse_steps, axis=0) / units
    return max_steps


def _compute_spherical_limits(path: Path, fix_inactive_signs: bool) -> FloatArray:
    """Return how far y can move along (row 0) and against (row 1) the q of each addition of `path`, in y's units."""
    step_count = len(path.moves)
    first_deletion = next((i for i, move in enumerate(path.moves) if move.change < 0), step_count)
    with np.errstate(all="ignore"):
        inverse_steps = _run_addition_ratio_test(path, path.slack[:first_deletion], path.denominators)
        if fix_inactive_signs:
            # No procedure with deletions supports fix_inactive_signs.
            sign_inverse_steps = _run_addition_ratio_test(path, _compute_inactive_slack(path, step_count))
            inverse_steps = np.maximum(inverse_steps, sign_inverse_steps)
        if first_deletion < step_count:
            later_additions = first_deletion + np.flatnonzero(path.changes[first_deletion:] > 0)
            operator = PathConstraints(path, path.slack, path.denominators)
            directions = path.get_directions(later_additions)
            later_inverse_steps = operator.compute_prefix_inverse_steps(directions, later_additions)
            inverse_steps = np.hstack([inverse_steps, later_inverse_steps])
        return 1 / inverse_steps


def _run_addition_ratio_test(path: Path, slack: FloatArray, denominators: FloatArray | None = None) -> FloatArray:
    """Return the inverse steps along the q of each of the first k steps, all additions, in O(p) each instead of O(pk).

    Each q is orthogonal to every earlier one, so the earlier scores are constant along it. At all earlier steps, the
    rows of column j with the sign s then have the same slope ``-s * q'X_j``, and only their minimum slack matters. At
    the step itself the slope is ``denominators[s, j] / omega - s * q'X_j``. `slack` has shape (k, 2, p), and
    `denominators` of None means zeros.
    """
    design = path.design
    step_count, _, p = slack.shape
    inverse_steps = np.empty((2, step_count))
    min_slack = np.full((2, p), np.inf)
    for chunk in iter_chunks(step_count, 4 * p, max_elements=2**15):
        chunk_size = chunk.stop - chunk.start
        # Index 0 of the second axis is for the earlier steps, and index 1 for the step itself.
        slacks = np.empty((chunk_size, 2, 2, p))
        slacks[:, 1] = slack[chunk]
        for earlier, current in slacks:
            earlier[:] = min_slack
            np.minimum(min_slack, current, out=min_slack)
        slacks[slacks <= design.y_rounding_level] = 0.0

        slopes = np.empty_like(slacks)
        slopes[:] = (-SIGNS * path.q_dot_X[chunk, None])[:, None]
        if denominators is not None:
            slopes[:, 1] += denominators[chunk] / path.omegas[chunk, None, None]
        inverse_steps[:, chunk] = run_ratio_test(
            slacks.reshape(chunk_size, -1), slopes.reshape(chunk_size, -1), design.rounding_level
        )
    return inverse_steps


def _compute_inactive_slack(path: Path, step_count: int) -> FloatArray:
    """Return the slack, of shape (step_count, 2, p), of the sign constraints on the inactive partial correlations.

    With a denominator of zero, the row of the sign s reads ``-s * correlation >= 0``. So each absolute correlation is
    stored under the sign opposite to its own. All other entries, and those of the first step, are infinite.
    """
    slack = np.full(path.slack[:step_count].shape, np.inf)
    correlations = path.design.y @ path.design.X
    for step in range(1, step_count):
        correlations -= path.q_dot_y[step - 1] * path.q_dot_X[step - 1]
        alternatives = np.flatnonzero(path.slack[step].max(axis=0) < np.inf)
        opposite_sides = (correlations[alternatives] >= 0).astype(np.intp)
        slack[step, opposite_sides, alternatives] = np.abs(correlations[alternatives])
    return slack
