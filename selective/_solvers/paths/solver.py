"""Forward stepwise, least angle regression (LAR) and the lasso path on one response, with a record for inference.

Notation
--------
The columns of X, of shape (n, p), have unit norm, and they and y are orthogonal to the unpenalized columns (see
`Design`). A is the active set, s_A its signs, P_A the projection on the span of ``X_A = Q R``, and w the penalty
factors (`penalties`). Then::

    r = (I - P_A) y                          the least-squares residual,
    c = X' r                                 its correlations with the columns,
    refit = (X_A' X_A)^-1 X_A' y             the least-squares coefficients,
    shrinkage = (X_A' X_A)^-1 (s_A * w[A]),
    a = X' X_A shrinkage                     the correlation slopes.

At the penalty lambda, LAR and the lasso have the coefficients ``refit - lambda * shrinkage`` and the current
correlations ``c + lambda * a``. With equal w, ``X_A shrinkage`` is proportional to the equiangular vector u_A of
Efron et al. (2004), and a to their ``a = X' u_A``.

Choosing a move
---------------
A move is one step: it adds a column to A or, for the lasso, deletes one. Every candidate move has the score
``numerator / denominator``. The largest score with a positive numerator and denominator is chosen, and the path ends
if there is none.

- Adding column j with the sign s has the numerator ``s * c[j]``, and the `Procedure` gives the denominator. For
  forward stepwise it is ``|(I - P_A) X_j|``, so the squared score is the reduction in the residual sum of squares.
  For LAR and the lasso it is ``w[j] - s * a[j]``, so the score is the lambda at which j would enter.
- Deleting the active column j, whose sign is s, has the numerator ``-s * refit[j]`` and the denominator
  ``-s * shrinkage[j]``, so the score is the lambda at which its coefficient would reach 0.

For LAR and the lasso, the score of move k is therefore the knot lambda_k. Candidates are stored in arrays of shape
(2, p), with row 0 for the sign +1 and row 1 for -1. An active column cannot be added, so the entry under its own sign
holds its deletion.

Making a move
-------------
The active span gains or loses one unit vector q, the move's `direction`. The products q'y and X'q suffice to update r
and c, so an addition costs at most one pass over X, and a deletion two. `GramRowCache` saves most of the former on
large designs. A move also records ``omega = q'y / score``, which does not depend on y. For LAR it is the omega_k of
the spacing test.

The selection event
-------------------
For every alternative to the chosen move, the solver records the slack ``chosen score * denominator - numerator``.
Given the earlier moves the denominators are constants, so each slack is linear in y. The responses that keep every
slack nonnegative are the polyhedron of Tibshirani et al. (2016).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from selective._design.design import Design
from selective._design.estimate import Estimate
from selective._linalg.arrays import EPS, SIGNS, BoolArray, FloatArray, IndexArray, compute_row_norms, iter_chunks
from selective._linalg.qr import ActiveSetQR, ResidualNorms
from selective._memory import can_allocate_floats, get_float_capacity
from selective._progress import Progress
from selective._solvers.paths.procedures import ActiveSetGeometry, Procedure, get_sign_indices

# The number of rows of X'X that one pass over X computes.
_GRAM_BATCH_SIZE = 40
# An X with at most this many entries is assumed to fit in the CPU cache.
_MAX_CACHE_RESIDENT_SIZE = 2**22
# Coefficients with a larger l1 norm would amplify the rounding errors of the cached rows of X'X.
_MAX_COEFFICIENT_NORM = 16.0
# A full buffer grows by this factor, which is small because the buffers can be several times as large as X.
_BUFFER_GROWTH_FACTOR = 1.25
# A lasso path has fewer moves than this multiple of min(n, p), except on adversarial designs.
_MAX_MOVES_PER_DIMENSION = 8
# The memory of one move and its tests, per column and per min(n, p), as measured by docs/studies/memory.py.
_FLOATS_PER_COLUMN = 11
_FLOATS_PER_DIMENSION = 14


class Move(NamedTuple):
    """One addition or deletion. Of the active spans before and after it, the larger contains the column."""

    column: int
    sign: int  # on entry; for a deletion, the sign that the column had
    change: int  # 1 for an addition, -1 for a deletion
    direction: FloatArray  # (n,): the unit vector q that the span gains or loses, oriented so that q'y > 0
    q_dot_y: float
    omega: float  # q'y / score; it does not depend on y
    residual_norm: float  # the column's distance from the smaller span
    span_columns: IndexArray  # the columns of the larger span
    direction_coefficients: FloatArray  # direction == X[:, span_columns] @ direction_coefficients
    rss: float = np.nan  # after the move; set once the residual is updated
    tied_columns: tuple[int, ...] = ()  # the other columns whose scores tied with this one's


class EverActiveSet(NamedTuple):
    """The m columns that are active at some step of a path, with their signs and coefficient updates."""

    columns: IndexArray  # (m,), sorted
    signs: FloatArray  # (moves + 1, m): before each move and after the last; 0 if inactive
    direction_coefficients: FloatArray  # (moves, m): the change in the least-squares coefficients per unit of q'y


@dataclass
class Path:
    """The moves of a procedure on one response, and the slack of every alternative move.

    `denominators` and `slack` are indexed by move, sign (0 for +1, 1 for -1) and column. An active column's entry under
    its own sign refers to its deletion.
    """

    design: Design
    procedure: Procedure
    penalties: FloatArray  # (p,): the penalty factors w of the unit-norm columns
    max_moves: int | None  # the limit on the number of moves
    moves: list[Move]
    q_dot_X: FloatArray  # (moves, p): X.T @ direction
    denominators: FloatArray  # (moves, 2, p), before each move
    slack: FloatArray  # (moves, 2, p): score * denominator - numerator; inf where there is no constraint
    next_score: float  # of the move that would come next; 0 where the path ends
    is_perfect_fit: bool  # whether the last residual is 0 up to rounding
    has_near_collinearity: bool  # whether a column treated as in the active span is outside it by more than rounding
    is_memory_limited: bool = False  # whether available memory, rather than the user, set max_moves

    def __post_init__(self) -> None:
        self.q_dot_y = np.array([move.q_dot_y for move in self.moves])
        self.omegas = np.array([move.omega for move in self.moves])
        self.changes = np.array([move.change for move in self.moves], dtype=int)

    @property
    def is_complete(self) -> bool:
        """Whether the path ended because no move was eligible, rather than at `max_moves`."""
        return self.max_moves is None or len(self.moves) < self.max_moves

    @property
    def scores(self) -> FloatArray:
        """The score of every move and of the next one, of shape (moves + 1,). For LAR and the lasso, the knots."""
        return np.append(self.q_dot_y / self.omegas, self.next_score)

    @cached_property
    def ever_active(self) -> EverActiveSet:
        """The columns that are active at some step, with their signs and coefficient updates."""
        columns = np.unique([move.column for move in self.moves]).astype(np.intp)
        ever_active_indices = np.zeros(len(self.penalties), dtype=np.intp)
        ever_active_indices[columns] = np.arange(len(columns))
        sign_changes = np.zeros((len(self.moves) + 1, len(columns)))
        direction_coefficients = np.zeros((len(self.moves), len(columns)))
        for move_index, move in enumerate(self.moves):
            sign_changes[move_index + 1, ever_active_indices[move.column]] = move.change * move.sign
            direction_coefficients[move_index, ever_active_indices[move.span_columns]] = move.direction_coefficients
        return EverActiveSet(
            columns=columns,
            signs=sign_changes.cumsum(axis=0),
            direction_coefficients=direction_coefficients * self.changes[:, None],
        )

    def get_directions(self, move_indices: Iterable[int]) -> FloatArray:
        """Return the unit vectors q of the moves at `move_indices`, as rows of length n."""
        return np.reshape([self.moves[i].direction for i in move_indices], (-1, len(self.design.y)))

    def get_active_signs(self, move_count: int) -> dict[int, int]:
        """Return the sign of each column that is active after `move_count` moves, in order of latest entry."""
        signs: dict[int, int] = {}
        for move in self.moves[:move_count]:
            if move.change > 0:
                signs[move.column] = move.sign
            else:
                del signs[move.column]
        return signs

    def compute_coefficients(self) -> FloatArray:
        """Return the coefficients of the unit-norm columns at every step from 0, with shape (moves + 1, p).

        After k moves, the least-squares coefficients are the sum of ``q_dot_y * direction_coefficients`` over those
        moves. LAR and the lasso subtract the next knot times the sum of ``omega * direction_coefficients``.
        """
        columns, signs, direction_coefficients = self.ever_active
        values = (self.q_dot_y[:, None] * direction_coefficients).cumsum(axis=0)
        if self.procedure.has_shrinkage:
            shrinkage = (self.omegas[:, None] * direction_coefficients).cumsum(axis=0)
            values -= self.scores[1:, None] * shrinkage
        # A column is exactly zero from the knot at which it leaves.
        is_active = signs[1:] != 0
        is_active[:-1] &= is_active[1:]
        coefficients = np.zeros((len(signs), len(self.penalties)))
        coefficients[1:, columns] = np.where(is_active, values, 0.0)
        return coefficients


class EntryEstimates(Estimate):
    """The least-squares coefficient of each column that enters a path, in the model just after its entry.

    Its contrast is the move's unit vector q, divided by the column's signed distance from the previous active span. The
    contrasts are not stored, since together they could be as large as X.
    """

    separated: Sequence[int] = ()  # the columns whose estimates are infinite in the model of some entry

    def __init__(self, path: Path) -> None:
        self.move_indices = np.flatnonzero(path.changes > 0)  # of the additions among the moves
        self._additions = [move for move in path.moves if move.change > 0]
        norms = path.design.norms
        self._scales = np.array([move.sign / (move.residual_norm * norms[move.column]) for move in self._additions])
        self.values = self._scales * [move.q_dot_y for move in self._additions]
        self.contrast_norms = np.abs(self._scales)
        self.signs = np.sign(self._scales)

    def iter_contrasts(self) -> Iterator[FloatArray]:
        for scale, move in zip(self._scales, self._additions, strict=True):
            yield scale * move.direction

    def slice_values(self, batch: slice) -> Estimate:
        """Return the estimates in `batch`, with explicit contrasts."""
        directions = np.array([move.direction for move in self._additions[batch]])
        return Estimate(self.values[batch], self._scales[batch, None] * directions)


class StoredEntryEstimates(EntryEstimates):
    """Entry estimates with explicit `contrasts`, one row per addition, for a `path` that ran on another design."""

    def __init__(self, path: Path, contrasts: FloatArray) -> None:
        super().__init__(path)
        self.contrasts = contrasts
        self.contrast_norms = compute_row_norms(contrasts)

    def iter_contrasts(self) -> Iterator[FloatArray]:
        return iter(self.contrasts)

    def slice_values(self, batch: slice) -> Estimate:
        return Estimate(self.values[batch], self.contrasts[batch])


class AicRule(NamedTuple):
    """Stop before the first run of `rises` consecutive increases in AIC, or else at the last step.

    A move changes the residual sum of squares by ``(q'y)^2``. So an addition increases AIC if q'y is below `threshold`,
    and a deletion if q'y is above it.
    """

    threshold: float  # sigma * sqrt(the criterion's penalty per parameter)
    rises: int
    name: str  # of the criterion, for reports

    def select_step(self, path: Path) -> tuple[int, list[bool]]:
        """Return the selected step of `path`, and whether AIC increased at each move that the rule examined."""
        rise_flags: list[bool] = []
        consecutive_rises = 0
        for move in path.moves:
            is_rise = move.change * (self.threshold - move.q_dot_y) > 0
            rise_flags.append(is_rise)
            consecutive_rises = consecutive_rises + 1 if is_rise else 0
            if consecutive_rises == self.rises:
                return len(rise_flags) - consecutive_rises, rise_flags
        return len(rise_flags), rise_flags


class GramRowCache:
    """Computes X'q from cached rows of the Gram matrix X'X, where that is fast and accurate.

    If `X` does not fit in the CPU cache, its product with forty vectors costs only a few times its product with one. So
    the Gram rows of the columns that are likely to enter are computed together. The vector q is a linear combination of
    active columns, and X'q is the same combination of their Gram rows.
    """

    def __init__(self, X: FloatArray) -> None:
        self._X = X
        # The cached rows must stay small relative to X, or reading them would save nothing.
        self._max_active = len(X) // 8 - _GRAM_BATCH_SIZE if X.size > _MAX_CACHE_RESIDENT_SIZE else 0
        self._gram_rows: dict[int, FloatArray] = {}  # by column

    def compute_q_dot_X(
        self, q: FloatArray, active: IndexArray, coefficients: FloatArray, candidates: _CandidateMoves, out: FloatArray
    ) -> None:
        """Write ``q @ X`` into `out`, given that ``q == X[:, active] @ coefficients``.

        The scores of `candidates` are used only to predict which columns will enter next.
        """
        if len(active) > self._max_active or np.abs(coefficients).sum() > _MAX_COEFFICIENT_NORM:
            np.matmul(q, self._X, out=out)
            return
        columns = active.tolist()
        if not self._gram_rows.keys() >= set(columns):
            self._cache_gram_rows(columns, candidates.numerators, candidates.denominators)
        out[:] = 0.0
        for column, weight in zip(columns, coefficients, strict=True):
            out += weight * self._gram_rows[column]

    def _cache_gram_rows(self, active: list[int], numerators: FloatArray, denominators: FloatArray) -> None:
        """Cache the rows of X'X for `active` and for the inactive columns with the highest scores; evict the others."""
        X = self._X
        scores = np.where(denominators > 0, numerators / denominators, 0.0).max(axis=0)
        scores[active] = np.inf
        cached_columns = np.argsort(-scores)[: len(active) + _GRAM_BATCH_SIZE - 1].tolist()
        self._gram_rows = {j: self._gram_rows[j] for j in cached_columns if j in self._gram_rows}

        missing_columns = [j for j in cached_columns if j not in self._gram_rows]
        products = np.zeros((len(missing_columns), X.shape[1]))
        for rows in iter_chunks(len(X), len(missing_columns), max_elements=2**20):
            products += X[rows, missing_columns].T @ X[rows]
        for column, gram_row in zip(missing_columns, products, strict=True):
            # A view would keep the whole batch in memory after the other rows are discarded.
            self._gram_rows[column] = gram_row.copy()


def solve_path(design: Design, procedure: Procedure, penalties: FloatArray, max_moves: int | None) -> Path:
    """Run `procedure` on `design` for `max_moves` moves, or until no move is eligible.

    `penalties`, of shape (p,), holds the penalty factors. The move after the last is chosen but not made, since its
    score is the knot at which the last step ends.
    """
    with np.errstate(all="ignore"), Progress("Steps", max_moves) as progress:
        solver = _PathSolver(design, procedure, penalties, max_moves)
        best_move = solver.find_best_move()
        while best_move is not None and len(solver.moves) != max_moves:
            solver.apply_move(best_move)
            progress.advance()
            best_move = solver.find_best_move()
    move_count = len(solver.moves)
    return Path(
        design=design,
        procedure=procedure,
        penalties=penalties,
        max_moves=max_moves,
        moves=solver.moves,
        q_dot_X=solver.q_dot_X[:move_count],
        denominators=solver.denominators[:move_count],
        slack=solver.slack[:move_count],
        next_score=0.0 if best_move is None else best_move.score,
        is_perfect_fit=best_move is None and solver.rss <= solver.rss_tolerance,
        has_near_collinearity=bool((solver.distances.zeroed_norms > design.rounding_bounds).any()),
    )


class _CandidateMoves(NamedTuple):
    """The terms of every candidate move's score, by sign index and column."""

    numerators: FloatArray  # (2, p)
    denominators: FloatArray  # (2, p)
    is_eligible: BoolArray  # (2, p): whether the move competes
    deletions: tuple[IndexArray, IndexArray] | None  # the sign indices and columns of the entries that are deletions


class _BestMove(NamedTuple):
    """The candidate move with the largest score."""

    column: int
    sign_index: int
    score: float
    tied_columns: list[int]  # the columns whose scores equal the maximum up to rounding, including `column`
    candidates: _CandidateMoves


class _PathSolver:
    """The state of a procedure between moves. `find_best_move` reads it, and `apply_move` advances it."""

    def __init__(self, design: Design, procedure: Procedure, penalties: FloatArray, max_moves: int | None) -> None:
        self.design = design
        self.procedure = procedure
        self.penalties = penalties
        p = len(penalties)
        max_active = min(design.dimension, p, p if max_moves is None else max_moves)

        # The active set.
        self.active = np.empty(0, dtype=np.intp)  # in order of entry
        self.signs = np.zeros(p)  # on entry; 0 for an inactive column
        self.span = ActiveSetQR(design.X, max_active)  # X_A = QR, with the basis Q' as rows
        self.distances = ResidualNorms(design.is_eligible, design.tolerances, design.dimension)
        self.gram_cache = GramRowCache(design.X)
        # To save memory, the moves' directions are views of the basis until a deletion rotates it.
        self.moves_share_basis = True

        # The least-squares fit on the active set.
        self.y_coordinates: list[float] = []  # Q'y
        self.residual = design.y.copy()  # r
        self.correlations = design.y @ design.X  # c = X'r
        self.rss = design.y_norm**2
        # Below this R-squared rounds to 1, which forward stepwise reaches when p is far above n.
        self.rss_tolerance = max(EPS * self.rss, design.residual_tolerance**2)
        # a = X' X_A shrinkage. The current correlations of LAR and the lasso are c + lambda * a.
        self.correlation_slopes = np.zeros(p)

        # The record, with one entry for each move. The arrays are preallocated.
        self.moves: list[Move] = []
        self.q_dot_X = np.empty((max_active, p))
        self.denominators = np.empty((max_active, 2, p))
        self.slack = np.empty((max_active, 2, p))

    def find_best_move(self) -> _BestMove | None:
        """Return the eligible move with the largest score, or None where the path ends."""
        candidates = self._score_candidates()
        flat_indices = candidates.is_eligible.ravel().nonzero()[0]  # sign_index * p + column
        if len(flat_indices) == 0:
            return None

        # A numerator is accurate only to within the tolerance. So a move ties for the maximum if the upper bound on
        # its score reaches the largest lower bound.
        tolerance = self.design.y_rounding_level
        numerators = candidates.numerators.take(flat_indices)
        denominators = candidates.denominators.take(flat_indices)
        score_lower_bound = ((numerators - tolerance) / denominators).max()
        tied_indices = flat_indices[(numerators + tolerance) / denominators >= score_lower_bound].tolist()
        p = len(self.penalties)
        tied_columns = [flat_index % p for flat_index in tied_indices]
        if len(tied_columns) > 1 and self.rss <= self.rss_tolerance and not self.signs[tied_columns].any():
            # The fit is numerically perfect, and only rounding would decide which column enters.
            return None

        column = min(tied_columns)  # break ties by the lowest column index
        sign_index = tied_indices[tied_columns.index(column)] // p
        score = float(candidates.numerators[sign_index, column] / candidates.denominators[sign_index, column])
        return _BestMove(column, sign_index, score, tied_columns, candidates)

    def _score_candidates(self) -> _CandidateMoves:
        """Compute the numerator and denominator of the score of every addition and deletion."""
        design = self.design
        residual_norms = self.distances.norms
        residual_df = design.dimension - len(self.active)
        geometry = ActiveSetGeometry(residual_norms, self.correlation_slopes, self.penalties, residual_df)
        numerators = SIGNS * self.correlations
        denominators = self.procedure.compute_denominators(geometry)
        # A column in the active span cannot be added, nor can any once the residual is 0 up to rounding.
        is_eligible = (denominators > 0) & (residual_norms > 0)
        if self.rss <= design.residual_tolerance**2:
            is_eligible[:] = False

        deletions = None
        if self.procedure.has_deletions and len(self.active):
            signs = self.signs[self.active]
            refit = self.span.solve_triangular(np.array(self.y_coordinates))
            shrinkage = self.span.solve_triangular(self._compute_equiangular_coordinates())
            # The rate at which each coefficient approaches 0 as lambda decreases.
            decay_rates = -signs * shrinkage
            deletions = (get_sign_indices(signs), self.active)
            numerators[deletions] = -signs * refit
            denominators[deletions] = decay_rates
            is_eligible[deletions] = decay_rates > 0

        is_eligible &= numerators > design.y_rounding_level
        return _CandidateMoves(numerators, denominators, is_eligible, deletions)

    def apply_move(self, best_move: _BestMove) -> None:
        """Make `best_move`: update the active set and the fit, and record the slack of the alternatives."""
        move_index = len(self.moves)
        if move_index == len(self.q_dot_X):
            # With deletions, there can be more moves than columns.
            self.q_dot_X = _extend_buffer(self.q_dot_X)
            self.denominators = _extend_buffer(self.denominators)
            self.slack = _extend_buffer(self.slack)
        q_dot_X = self.q_dot_X[move_index]  # filled by `_add_column` or `_drop_column`
        column = best_move.column
        sign = 1 if best_move.sign_index == 0 else -1

        # The larger span is the one after an addition, or the one before a deletion.
        if self.signs[column] == 0:
            move = self._add_column(best_move, sign, q_dot_X)
            in_larger_span = self.distances.norms == 0
        else:
            in_larger_span = self.distances.norms == 0
            move = self._drop_column(best_move, sign, q_dot_X)

        # The residual loses y's component along q in an addition, and regains it in a deletion.
        self.residual -= move.change * move.q_dot_y * move.direction
        self.correlations -= move.change * move.q_dot_y * q_dot_X
        self.rss = float(self.residual @ self.residual)

        self.denominators[move_index] = best_move.candidates.denominators
        slack = self.slack[move_index]
        # This is best_move.score up to rounding, in the form that the constraints will use.
        score = move.q_dot_y / move.omega
        _fill_slack(slack, best_move, score, in_larger_span)
        # A tie matters only if it is with a column that constrains y.
        tied_columns = tuple(j for j in best_move.tied_columns if j != column and slack[:, j].min() < np.inf)
        self.moves.append(move._replace(rss=self.rss, tied_columns=tied_columns))

    def _add_column(self, best_move: _BestMove, sign: int, q_dot_X: FloatArray) -> Move:
        """Add the column j of `best_move` with `sign`, and write X'q into `q_dot_X`.

        With ``residual_norm = |(I - P_A) X_j|`` for the old A, q is ``sign * (I - P_A) X_j / residual_norm``. So the
        score's numerator is ``residual_norm * q'y``, and ``omega = q'y / score`` is ``denominator / residual_norm``.
        """
        column = best_move.column
        candidates = best_move.candidates
        residual_norm = self.span.add_column(column, sign)
        self.signs[column] = sign
        self.active = np.array(self.span.active)

        direction = self.span.basis[-1]
        if not self.moves_share_basis:
            direction = direction.copy()
        coordinates = np.zeros(len(self.active))
        coordinates[-1] = 1.0
        direction_coefficients = self.span.solve_triangular(coordinates)
        self.gram_cache.compute_q_dot_X(direction, self.active, direction_coefficients, candidates, out=q_dot_X)
        self.distances.update_after_add(self.span, q_dot_X)

        q_dot_y = float(direction @ self.residual)
        omega = float(candidates.denominators[best_move.sign_index, column]) / residual_norm
        self.y_coordinates.append(q_dot_y)
        # For LAR and the lasso, omega is also the equiangular vector's new coordinate.
        self.correlation_slopes += omega * q_dot_X
        return Move(column, sign, 1, direction, q_dot_y, omega, residual_norm, self.active, direction_coefficients)

    def _drop_column(self, best_move: _BestMove, sign: int, q_dot_X: FloatArray) -> Move:
        """Delete the column j of `best_move`, whose sign is `sign`, and write X'q into `q_dot_X`.

        Here q is parallel to the contrast that gives ``refit[j]``, which is orthogonal to the other active columns. The
        contrast's coordinates in the basis Q are ``R^-T e_j``.
        """
        design = self.design
        column = best_move.column
        span_columns = self.active
        # The numerator -s * refit[j] is positive, so this sign makes q'y positive.
        orientation = -self.signs[column]
        coordinates = self.span.solve_triangular((span_columns == column).astype(float), transpose=True)
        coordinates /= np.linalg.norm(coordinates)
        direction_coefficients = orientation * self.span.solve_triangular(coordinates)

        if self.moves_share_basis:
            self.span = self.span.copy()
            self.moves_share_basis = False
        direction = self.span.drop_column(column)  # of either sign
        signed_norm = float(direction @ design.X[:, column])
        direction *= orientation * np.sign(signed_norm)
        self.signs[column] = 0.0
        self.active = span_columns[span_columns != column]

        np.matmul(direction, design.X, out=q_dot_X)
        self.distances.update_after_drop(self.span, q_dot_X)
        self.y_coordinates = (self.span.basis @ design.y).tolist()
        # Recompute: a downdate would retain the rounding error of the larger, worse-conditioned active set.
        self.correlation_slopes = (self._compute_equiangular_coordinates() @ self.span.basis) @ design.X

        q_dot_y = float(direction @ design.y)
        omega = q_dot_y / best_move.score
        return Move(column, sign, -1, direction, q_dot_y, omega, abs(signed_norm), span_columns, direction_coefficients)

    def _compute_equiangular_coordinates(self) -> FloatArray:
        """Return ``R^-T (s_A * w[A])``, the coordinates of ``X_A shrinkage`` in the basis Q.

        That vector is the derivative in lambda of the residual of LAR or the lasso.
        """
        signed_penalties = self.signs[self.active] * self.penalties[self.active]
        return self.span.solve_triangular(signed_penalties, transpose=True)


def _extend_buffer(buffer: FloatArray) -> FloatArray:
    """Return a copy of `buffer` with a longer first axis; the new entries are uninitialized."""
    grown = np.empty((int(len(buffer) * _BUFFER_GROWTH_FACTOR) + 1, *buffer.shape[1:]))
    grown[: len(buffer)] = buffer
    return grown


def _fill_slack(slack: FloatArray, best_move: _BestMove, score: float, in_larger_span: BoolArray) -> None:
    """Write ``score * denominator - numerator`` into `slack`, of shape (2, p), and inf where there is no constraint.

    Every alternative to `best_move` is a constraint, even an ineligible one, which another response could make
    eligible. `in_larger_span` marks the columns in the larger of the active spans before and after the move.
    """
    candidates = best_move.candidates
    np.subtract(score * candidates.denominators, candidates.numerators, out=slack)

    # Adding a column of the larger span gives no constraint: for every y, its numerator is 0 or a fixed multiple of
    # the chosen move's. Deletions remain constraints, and so does the chosen column with the opposite sign, whose
    # slack keeps the chosen score nonnegative.
    is_unconstrained = np.empty(slack.shape, dtype=bool)
    is_unconstrained[:] = in_larger_span
    if candidates.deletions is not None:
        is_unconstrained[candidates.deletions] = False
    is_unconstrained[1 - best_move.sign_index, best_move.column] = False
    is_unconstrained[best_move.sign_index, best_move.column] = True
    np.copyto(slack, np.inf, where=is_unconstrained)


def solve_path_within_memory(
    design: Design, procedure: Procedure, penalties: FloatArray, max_moves: int | None, floats_per_row: float
) -> Path:
    """Run `solve_path`, with fewer than `max_moves` moves if the record would not fit in memory.

    A move stores several numbers per column, so on wide data a whole path is many times larger than X. The tests of a
    step depend only on the earlier steps, so truncating the path does not change them. They need `floats_per_row`
    numbers per move and row of `design`.
    """
    n, p = design.X.shape
    floats_per_move = _FLOATS_PER_COLUMN * p + floats_per_row * n + _FLOATS_PER_DIMENSION * min(n, p)
    move_bound = _MAX_MOVES_PER_DIMENSION * min(n, p) if max_moves is None else max_moves
    if can_allocate_floats(floats_per_move * move_bound):
        return solve_path(design, procedure, penalties, max_moves)

    move_capacity = max(int(get_float_capacity() // floats_per_move), 1)
    path = solve_path(design, procedure, penalties, move_capacity)
    if path.next_score > 0:
        path.is_memory_limited = move_capacity != max_moves
    else:
        # No move was eligible, which is part of the selection event.
        path.max_moves = max_moves
    return path
