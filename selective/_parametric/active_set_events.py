"""Selection events that fix the active set: of a path after some steps, or of the lasso at a fixed penalty.

The truncation set of the line ``y + t * direction`` is the set of t whose response is in the event.

Paths. The responses for which forward stepwise, LAR or the lasso path has a given active set form a union of
polyhedra, one for each sequence of steps that reaches that set. The polyhedra are never enumerated:
`ParametricPathSolver` solves the path for all t on a line (parametric programming), and the segments of the line that
end with the observed active set are kept.

Fixed penalty. Write the active columns as Q R, their signs as s and their penalties as l1. By the KKT conditions, the
lasso has that active set and those signs exactly when (Lee, Sun, Sun and Taylor, 2016)::

    s * (R^-1 Q'y - R^-1 R^-T (s * l1)) > 0
    |x'(y - Q Q'y) + x'Q R^-T (s * l1)| <= x's penalty,    for each inactive column x

The first line has the least-squares refit minus its shrinkage. The second has x's correlation with the lasso's
residual: its partial correlation, with the refit's residual, plus an offset that is due to the penalty. For the
elastic net, the active columns are those of the data augmented by ridge rows. With s fixed the event is one
polyhedron; otherwise it is the union over s.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from selective._linalg.arrays import SIGNS, Array, FloatArray, IndexArray, compute_row_norms
from selective._linalg.homotopy import LassoHomotopy
from selective._linalg.interval_sets import make_interval
from selective._parametric.events import PolyhedralEvent, SelectionEvent
from selective._parametric.polyhedron import ConstraintBlock, ConstraintOperator, Constraints
from selective._progress import Progress
from selective._solvers.homotopy_batched import iter_sign_patterns
from selective._solvers.lasso import LassoSolution
from selective._solvers.paths.inclusion import PruningResult, SegmentPredicate, find_accepted_intervals, split_at_rises
from selective._solvers.paths.parametric import Branches, ParametricPathSolver, PathSegments, ResponseLines
from selective._solvers.paths.solver import AicRule, Path


class PathActiveSetEvent(SelectionEvent):
    """The responses whose active set after `step` steps is that of `path`.

    If `signed`, the entry signs must match too. If an AIC `rule` is given, it must stop at `step`.
    """

    def __init__(self, path: Path, step: int, signed: bool, rule: AicRule | None = None) -> None:
        super().__init__(path.design)
        self._path = path
        self._step = step
        self._signed = signed
        self._rule = rule
        # For each observed column its sign, or 1 if signs do not count; 0 for the other columns.
        self._target = np.zeros(len(path.penalties), dtype=np.int8)
        for column, sign in path.get_active_signs(step).items():
            self._target[column] = sign if signed else 1

    def compute_truncation_sets(self, directions: FloatArray, ranges: FloatArray) -> list[FloatArray]:
        domains = list(ranges[:, None])
        is_always_selected = self._step == 0 and self._rule is None
        if len(domains) == 0 or is_always_selected:
            return domains
        lines = ResponseLines(self.design.y, self.design.project_out_fixed(directions), domains)
        accepted = self._find_accepted_segments(lines)
        return [self._normalize_intervals(accepted[accepted[:, 0] == line, 1:]) for line in range(len(directions))]

    def _find_accepted_segments(self, lines: ResponseLines) -> FloatArray:
        """Return a row (line index, low, high) for each segment of `lines` that is in the event."""
        path = self._path
        rule = self._rule
        predicate: SegmentPredicate = self._prune_by_active_set if rule is None else partial(self._prune_by_aic, rule)
        selected = np.flatnonzero(self._target)
        # If every step must add a selected column, a branch that adds any other column is infeasible.
        is_restricted = rule is None and len(selected) == self._step
        reachable = selected if is_restricted else None
        with Progress("Truncation sets") as progress:
            solver = ParametricPathSolver(self.design, path.procedure, path.penalties, lines, reachable)
            return find_accepted_intervals(solver, predicate, progress)

    def _count_required_steps(self, segments: PathSegments) -> IndexArray:
        """Return, for each of `segments`, the minimum number of steps to the observed set. A sign change takes two."""
        signs = segments.signs if self._signed else np.abs(segments.signs)
        return np.abs(signs - self._target).sum(axis=1)

    def _prune_by_active_set(self, depth: int, _: Branches, segments: PathSegments) -> PruningResult:
        """Accept, continue or prune `segments`, which have just taken step ``depth + 1``, without an AIC rule."""
        required_steps = self._count_required_steps(segments)
        remaining_steps = self._step - (depth + 1)
        # A path that ends early keeps its last model.
        is_finished = (segments.change == 0) | (remaining_steps == 0)
        return PruningResult(
            segments=segments,
            is_accepted=is_finished & (required_steps == 0),
            is_pending=~is_finished & (required_steps <= remaining_steps),
        )

    def _prune_by_aic(self, rule: AicRule, depth: int, _: Branches, segments: PathSegments) -> PruningResult:
        """Accept, continue or prune `segments`, which have just taken step ``depth + 1``, under the AIC `rule`."""
        segments = split_at_rises(segments, rule.threshold)
        step_count = depth + 1
        consecutive_increases = segments.tag
        is_complete = segments.change == 0
        is_stopped = ~is_complete & (consecutive_increases == rule.rises)
        is_finished = is_complete | is_stopped | (step_count == self._path.max_moves)

        # The step that the rule selects; valid only where is_finished.
        selected_step = np.full(len(is_complete), step_count)
        selected_step[is_complete] = depth
        selected_step[is_stopped] = step_count - rule.rises

        if step_count <= self._step:
            is_feasible = self._count_required_steps(segments) <= self._step - step_count
        else:
            # After the observed step the set is determined, and AIC must increase at every further step.
            is_feasible = is_complete | (consecutive_increases == step_count - self._step)
        return PruningResult(
            segments=segments,
            is_accepted=is_finished & is_feasible & (selected_step == self._step),
            is_pending=~is_finished & is_feasible,
        )


class _KKTConstraints(ConstraintOperator):
    """The KKT conditions of `solution`: active coefficients keep `signs`, and inactive correlations are bounded."""

    def __init__(self, solution: LassoSolution, signs: FloatArray) -> None:
        self._solution = solution
        self._signs = signs

    @property
    def shape(self) -> tuple[int, int]:
        """A row for each sign and two for each inactive column, by the length of y."""
        solution = self._solution
        row_count = int(np.count_nonzero(self._signs)) + 2 * len(solution.inactive)
        return row_count, len(solution.design.y)

    def iter_blocks(self, vectors: FloatArray) -> Iterator[ConstraintBlock]:
        """Yield three blocks: the sign constraints, and the upper and lower bounds on the inactive correlations."""
        solution = self._solution
        design = solution.design
        l1 = solution.penalty.l1
        signs = self._signs
        qr, norms = solution.span
        basis = _get_data_basis(solution)

        rounding = design.rounding_level * compute_row_norms(vectors)[:, None]
        vectors = design.project_out_fixed(vectors)
        coordinates = vectors @ basis.T
        # R^-T (s * l1): the amount by which the penalty reduces the fitted values' coordinates in Q.
        penalty_coordinates = qr.solve_triangular(signs * l1[solution.active] / norms, transpose=True)

        refit = qr.solve_triangular(coordinates.T).T
        shrinkage = qr.solve_triangular(penalty_coordinates)
        is_signed = signs != 0
        yield ConstraintBlock((refit * signs)[:, is_signed], (shrinkage * signs)[is_signed], rounding)

        correlations = _compute_partial_correlations(solution, vectors, coordinates)
        correlation_offset = ((penalty_coordinates @ basis) @ design.X)[solution.inactive]
        bounds = l1[solution.inactive]
        yield ConstraintBlock(values=-correlations, offset=correlation_offset - bounds, rounding=rounding)
        yield ConstraintBlock(values=correlations, offset=-correlation_offset - bounds, rounding=rounding)


def make_signed_active_set_event(solution: LassoSolution) -> PolyhedralEvent:
    """Return the polyhedron of responses that give the active set and the signs of `solution`."""
    signs = np.sign(solution.coefficients[solution.active])
    return PolyhedralEvent(solution.design, Constraints(_KKTConstraints(solution, signs)))


class LassoActiveSetEvent(SelectionEvent):
    """The responses for which a fixed penalty selects the active set of `solution`, with any signs.

    The full problem selects these columns exactly when the problem restricted to them has no zero coefficient and every
    other column satisfies its KKT bound. So the homotopy runs on the restricted problem only, and each of its sign
    patterns defines one polyhedron to intersect with the line.
    """

    def __init__(self, solution: LassoSolution) -> None:
        super().__init__(solution.design)
        self._solution = solution

    def compute_truncation_sets(self, directions: FloatArray, ranges: FloatArray) -> list[FloatArray]:
        """Return the union of the truncation intervals of all sign patterns on each line."""
        solution = self._solution
        # Row 0 is for y, and the others are for the directions.
        vectors = np.vstack([self.design.y, self.design.project_out_fixed(directions)])
        coordinates = vectors @ _get_data_basis(solution).T
        correlations = _compute_partial_correlations(solution, vectors, coordinates)

        _, norms = solution.span
        penalties = solution.penalty.l1[solution.active] / norms
        bounds = solution.penalty.l1[solution.inactive]
        correlation_offsets = self._compute_correlation_offsets(penalties)
        solver = self._make_restricted_solver(penalties, coordinates[0])

        intervals = [[np.empty((0, 2))] for _ in directions]
        with Progress("Truncation sets") as progress:
            for line, signs, interval in _iter_full_support_segments(solver, coordinates, ranges):
                intercepts = correlations[0] + signs @ correlation_offsets
                slopes = correlations[1 + line]
                intervals[line].append(self._find_feasible_interval(intercepts, slopes, bounds, interval))
                progress.advance()
        return [self._normalize_intervals(np.concatenate(line_intervals)) for line_intervals in intervals]

    def _compute_correlation_offsets(self, penalties: FloatArray) -> FloatArray:
        """Return ``diag(penalties) R^-1 Q' X_inactive``, of shape (active_count, inactive_count).

        A sign vector times this matrix is the penalty's contribution to the inactive correlations.
        """
        solution = self._solution
        if len(solution.inactive) == 0:
            return np.zeros((len(solution.active), 0))
        qr, _ = solution.span
        inactive_coordinates = (_get_data_basis(solution) @ self.design.X)[:, solution.inactive]
        return penalties[:, None] * qr.solve_triangular(inactive_coordinates)

    def _make_restricted_solver(self, penalties: FloatArray, y_coordinates: FloatArray) -> LassoHomotopy:
        """Return the homotopy of the lasso on the active columns alone, solved at ``y_coordinates = Q'y``.

        It works in the coordinates of Q, so its cost does not depend on n. Both arguments have shape (active_count,).
        """
        qr, _ = self._solution.span
        active = self._solution.active
        tolerances = self.design.tolerances[active]
        columns = qr.basis @ qr.X
        solver = LassoHomotopy(columns, penalties, tolerances, len(active), self.design.rounding_level)
        solver.advance_to_end(np.zeros(len(active)), y_coordinates)
        return solver

    def _find_feasible_interval(
        self, intercepts: FloatArray, slopes: FloatArray, bounds: FloatArray, interval: FloatArray
    ) -> FloatArray:
        """Return the t in `interval` with ``|intercepts + t * slopes| <= bounds``, as zero or one (low, high) rows."""
        is_constant = np.abs(slopes) <= self.design.rounding_level
        if (np.abs(intercepts[is_constant]) > bounds[is_constant] + self.design.y_rounding_level).any():
            return np.empty((0, 2))
        crossings = (SIGNS * bounds - intercepts)[:, ~is_constant] / slopes[~is_constant]
        lower_limits, upper_limits = np.sort(crossings, axis=0)
        low = lower_limits.max(initial=interval[0])
        high = upper_limits.min(initial=interval[1])
        return make_interval(low, high) if low < high else np.empty((0, 2))


def _iter_full_support_segments(
    solver: LassoHomotopy, coordinates: FloatArray, ranges: FloatArray
) -> Iterator[tuple[int, Array, FloatArray]]:
    """Yield (line index, signs, interval of t) for each homotopy segment on which all of `solver`'s columns are active.

    `coordinates` has shape (1 + line_count, active_count): row 0 is the response at which `solver` is solved, and the
    others are the directions. `ranges`, of shape (line_count, 2), bounds t.
    """
    if coordinates.shape[1] == 0:
        yield from ((line, np.empty(0), interval) for line, interval in enumerate(ranges))
        return
    for table, signs in iter_sign_patterns(solver, coordinates[0], coordinates[1:], ranges):
        for row in np.flatnonzero(signs.all(axis=1)):
            yield int(table[row, 0]), signs[row], table[row, 1:]


def _get_data_basis(solution: LassoSolution) -> FloatArray:
    """Return Q' of `solution`, of shape (active_count, n): without the ridge rows, in which every response is 0."""
    qr, _ = solution.span
    return qr.basis[:, : len(solution.design.y)]


def _compute_partial_correlations(solution: LassoSolution, vectors: FloatArray, coordinates: FloatArray) -> FloatArray:
    """Return ``x'(v - Q Q'v)`` for each row v of `vectors` and inactive column x, given ``coordinates = Q'v``."""
    residuals = vectors - coordinates @ _get_data_basis(solution)
    return (residuals @ solution.design.X)[:, solution.inactive]
