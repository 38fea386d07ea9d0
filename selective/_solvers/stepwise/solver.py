"""Stepwise selection, on the observed response and parametrically along lines of responses.

A model is a boolean mask of the terms of a `Scope`, and a move adds or deletes one term. At each step the options are
to stop (option 0, `STOP`) or to move term j (option j + 1). `StepwiseSolver` determines which options are allowed and
how each changes the residual sum of squares (RSS). A `StepStrategy` chooses among them, until it chooses to stop.

`ParametricStepwiseSolver` runs the same selection for every t on lines ``y + t * direction``. Each RSS is then a
quadratic in t, stored as three coefficients, the constant first. A segment is an interval of a line on which the moves
so far have led to one model. The next move depends on that model, and at most on the last move and on the terms that
passed a univariable screen. So the segments of all lines advance in lockstep, one move at a time. Segments with the
same model share its factorization, and adjacent segments that reach the same model merge.

An interval table is an array with one (line index, low, high) row for each interval of t.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle, islice, pairwise
from typing import NamedTuple

import numpy as np

from selective._design.design import Design
from selective._linalg.arrays import (
    SLOPE_TOLERANCE,
    Array,
    BoolArray,
    FloatArray,
    IndexArray,
    concatenate_records,
    iter_chunks,
    pack_mask,
)
from selective._linalg.envelopes import expand_stacked_squared_norms
from selective._progress import Progress
from selective._solvers.cost import estimate_stepwise_seconds
from selective._solvers.inclusion import InclusionQuery, InclusionSolver
from selective._solvers.stepwise.scope import Neighborhood, Scope, ScopeLines
from selective._solvers.stepwise.strategies import STOP, ModelComparison, ModelScore, StepStrategy, UnivariableScreen
from selective._solvers.stepwise.sweeps import SweepOperator

# The default limit on the number of moves, as in R's `step`.
MAX_STEPS = 1000
# With fewer models than this, each is factorized instead of swept.
_MIN_MODELS_TO_SWEEP = 4
# The approximate maximum size of the arrays for one batch of segments.
_MAX_BATCH_FLOATS = 2**21
# With the sweep operator, the approximate size of those arrays for each segment and term.
_FLOATS_PER_TERM = 32
# A line that takes less time is not searched in parts, since its cost depends on the move count more than its length.
_MIN_RESUMABLE_SECONDS = 0.01

# Returns a mask of the segments that need no further steps, because the caller's result on them is already determined.
type PruningPredicate = Callable[[StepwiseSegments], BoolArray]


class TermMove(NamedTuple):
    """One addition or deletion."""

    term: int
    is_addition: bool
    df: int
    deviance: float  # deviance and criterion are those after the move
    criterion: float
    tied_terms: list[int]  # the terms that tied with it
    statistic: float  # statistic and pvalue are those of the deciding test; NaN if there was none
    pvalue: float


class StepwisePath(NamedTuple):
    """The selection on the observed response."""

    model: BoolArray  # (term_count,): the final model
    start_criterion: float
    moves: list[TermMove]
    candidates: BoolArray  # (term_count,): the terms that passed the screen; all, if there is none
    has_cycle: bool  # whether the moves cycled until max_steps was reached


@dataclass
class StepwiseSolver:
    """The settings of a stepwise selection, and its solver at the observed response."""

    scope: Scope
    direction: str  # "forward", "backward" or "both"
    from_full: bool  # whether to start from the full model instead of the empty model
    strategy: StepStrategy
    max_steps: int  # the maximum number of moves
    can_saturate: bool  # whether a model may leave no residual degree of freedom
    screen: UnivariableScreen | None = None

    @property
    def design(self) -> Design:
        """The design with the response on which selection runs, which may be randomized."""
        return self.strategy.criterion.design

    @property
    def initial_model(self) -> BoolArray:
        """The starting model, before any screen."""
        return np.full(len(self.scope.terms), self.from_full)

    @cached_property
    def sweep_operator(self) -> SweepOperator | None:
        """The operator that compares many models quickly, or None if the design is too small or ill conditioned."""
        return SweepOperator.from_scope(self.scope)

    @cached_property
    def candidates(self) -> BoolArray:
        """A mask of the terms that pass the screen at the observed response; all terms, if there is no screen."""
        if self.screen is None:
            return np.ones(len(self.scope.terms), dtype=bool)
        return self.screen.select_candidates(partial(self.compare_models, self._observed_line))

    def solve_path(self) -> StepwisePath:
        """Run the selection on the observed response."""
        model = self.initial_model & self.candidates
        moves: list[TermMove] = []
        # For each (model, last option) that was reached, the number of moves until then. A repeat is a cycle.
        first_visits: dict[tuple[bytes, int], int] = {}
        last_option = STOP
        with Progress("Steps") as progress:
            comparison, allowed, start_score = self._evaluate_model(model)
            while len(moves) < self.max_steps:
                first_visit = first_visits.setdefault((pack_mask(model), last_option), len(moves))
                if first_visit < len(moves):
                    moves += islice(cycle(moves[first_visit:]), self.max_steps - len(moves))
                    for move in moves:
                        model[move.term] = move.is_addition
                    return StepwisePath(model, start_score.criterion, moves, self.candidates, has_cycle=True)
                decision = self.strategy.choose_step(comparison, allowed, last_option)
                if decision.tied_options[0] == STOP:
                    break
                term = decision.tied_options[0] - 1
                df = abs(int(comparison.df_changes[0, term]))
                model[term] = not model[term]
                last_option = int(self.strategy.get_memory_state(np.array([term + 1]), model[None])[0])
                progress.advance()

                comparison, allowed, score = self._evaluate_model(model)
                move = TermMove(
                    term=term,
                    is_addition=bool(model[term]),
                    df=df,
                    deviance=score.deviance,
                    criterion=score.criterion,
                    tied_terms=[option - 1 for option in decision.tied_options[1:]],
                    statistic=decision.statistic,
                    pvalue=decision.pvalue,
                )
                moves.append(move)
        return StepwisePath(model, start_score.criterion, moves, self.candidates, has_cycle=False)

    @cached_property
    def _observed_line(self) -> ScopeLines:
        """The observed response as a line with direction 0, on which each quadratic equals its constant."""
        return self.project_lines(np.zeros((1, len(self.design.y))))

    def _evaluate_model(self, model: BoolArray) -> tuple[ModelComparison, BoolArray, ModelScore]:
        """Return the comparison of `model` with its neighbors at the observed response, its options and its score."""
        neighborhood = self.scope.get_observed_neighborhood(model, self.design)
        line_indices = np.zeros(1, dtype=int)
        comparison = self._build_comparison(self._observed_line, model[None].copy(), [line_indices], [neighborhood])
        allowed = self.find_allowed_options(comparison, self.candidates[None])
        self.strategy.evaluator.prepare_model(model, allowed[0, 1:])
        rss = float(comparison.rss[0, 0]) * self.design.y_norm**2
        return comparison, allowed, self.strategy.criterion.score_model(rss, int(comparison.ranks[0]))

    def project_lines(self, directions: FloatArray) -> ScopeLines:
        """Return the lines through the response along whitened `directions`, of shape (line_count, row_count)."""
        design = self.design
        vectors = np.vstack([design.y / design.y_norm, design.project_out_fixed(directions)])
        coordinates, residuals = self.scope.project_vectors(vectors)
        squares = [
            expand_stacked_squared_norms(np.array([residuals[0], slope]), SLOPE_TOLERANCE) for slope in residuals[1:]
        ]
        return ScopeLines(y=coordinates[0], directions=coordinates[1:], orthogonal_rss=np.array(squares))

    def compare_models(
        self, lines: ScopeLines, models: BoolArray, line_indices: Sequence[IndexArray]
    ) -> ModelComparison:
        """Compare each ``models[i]`` with its neighbors, on those of `lines` that ``line_indices[i]`` lists.

        The result has a row for each of the first model's lines, then for each of the second's, and so on.
        """
        if len(models) >= _MIN_MODELS_TO_SWEEP and self.sweep_operator is not None:
            return self.sweep_operator.compute_changes(lines, models, line_indices)

        vectors = [np.vstack([lines.y, lines.directions[model_lines]]) for model_lines in line_indices]
        return self._build_comparison(lines, models, line_indices, self.scope.compute_neighborhoods(models, vectors))

    def _build_comparison(
        self,
        lines: ScopeLines,
        models: BoolArray,
        line_indices: Sequence[IndexArray],
        neighborhoods: list[Neighborhood],
    ) -> ModelComparison:
        """Assemble the result of `compare_models` from `neighborhoods`, which has one entry for each of `models`."""
        line_counts = [len(model_lines) for model_lines in line_indices]
        residuals = _stack_offsets_and_slopes([neighborhood.residuals for neighborhood in neighborhoods])
        orthogonal_rss = lines.orthogonal_rss[np.concatenate(line_indices)]
        effects = _stack_offsets_and_slopes([neighborhood.effects for neighborhood in neighborhoods])

        # From a row for each model to a row for each of its lines.
        df_changes = np.array([neighborhood.df_changes for neighborhood in neighborhoods]).repeat(line_counts, axis=0)
        return ModelComparison(
            models=models,
            line_counts=line_counts,
            rss=expand_stacked_squared_norms(residuals, SLOPE_TOLERANCE) + orthogonal_rss,
            rss_changes=-np.sign(df_changes)[..., None] * self._compute_term_squares(effects),
            df_changes=df_changes,
            ranks=np.repeat([neighborhood.rank for neighborhood in neighborhoods], line_counts),
        )

    def _compute_term_squares(self, effects: FloatArray) -> FloatArray:
        """Return ``sum((offset + t * slope)^2)`` over each term's `effects`, with shape (row_count, term_count, 3).

        `effects` has shape (row_count, 2, basis_column_count): the offsets, and then the slopes.
        """
        offset = effects[:, 0]
        slope = effects[:, 1]
        # A slope that is only rounding error would otherwise determine the selection at large |t|.
        slope = slope * (np.abs(slope) > SLOPE_TOLERANCE)
        squares = np.stack([offset * offset, 2 * offset * slope, slope * slope], axis=-1)
        return np.add.reduceat(squares, self.scope.term_starts, axis=1)

    def find_allowed_options(self, comparison: ModelComparison, candidates: BoolArray) -> BoolArray:
        """Return a mask of the options for each row of `comparison`, with shape (row_count, 1 + term_count).

        Only the terms in `candidates`, of shape (row_count, term_count), may move. No interaction may be in a model
        without its margins (lower-order terms).
        """
        models = comparison.models
        first_rows = np.cumsum([0, *comparison.line_counts[:-1]])
        df_changes = comparison.df_changes[first_rows]
        ranks = comparison.ranks[first_rows]
        margins = self.scope.margins
        interactions = np.flatnonzero(margins.any(axis=1))
        is_needed_margin = models[:, interactions] @ margins[interactions]
        can_leave = models & ~is_needed_margin & (self.direction != "forward")

        is_absent = ~models
        lacks_margin = np.zeros_like(is_absent)
        lacks_margin[:, interactions] = is_absent @ margins[interactions].T
        max_rank = self.design.dimension if self.can_saturate else self.design.dimension - 1
        is_within_rank = ranks[:, None] + df_changes <= max_rank
        can_enter = is_absent & ~lacks_margin & (df_changes > 0) & is_within_rank & (self.direction != "backward")

        can_stop = np.ones(len(models), dtype=bool)
        allowed = np.column_stack([can_stop, can_leave | can_enter])

        # Deleting a term without degrees of freedom is forced, starting with the last such term.
        is_redundant = can_leave & (df_changes == 0)
        forced_rows = np.flatnonzero(is_redundant.any(axis=1))
        last_term = is_redundant.shape[1] - 1
        last_redundant = last_term - is_redundant[forced_rows, ::-1].argmax(axis=1)
        allowed[forced_rows] = False
        allowed[forced_rows, last_redundant + 1] = True
        allowed = allowed.repeat(comparison.line_counts, axis=0)
        allowed[:, 1:] &= candidates
        return allowed


def _stack_offsets_and_slopes(blocks: list[FloatArray]) -> FloatArray:
    """Stack `blocks`, one of shape (k, 1 + line_count) for each model, into shape (row_count, 2, k).

    A block's first column is for y, and the others for its directions. Each row of the result pairs y with one
    direction.
    """
    line_counts = [block.shape[1] - 1 for block in blocks]
    offsets = np.array([block[:, 0] for block in blocks]).repeat(line_counts, axis=0)
    slopes = np.concatenate([block[:, 1:].T for block in blocks])
    return np.stack([offsets, slopes], axis=1)


class StepwiseSegments(NamedTuple):
    """Intervals of lines, each with the model that the selection has reached on it."""

    line: IndexArray
    low: FloatArray  # low and high are values of t, in units of the norm of y
    high: FloatArray
    models: BoolArray  # (segment_count, term_count)
    last_option: IndexArray  # the option that led to the model; STOP if it is not unique or does not matter
    candidates: BoolArray  # (segment_count, term_count): the terms that may move

    def take(self, rows: Array | slice) -> StepwiseSegments:
        """Return the segments that `rows` (indices, a mask or a slice) selects."""
        return StepwiseSegments._make(field[rows] for field in self)

    def compute_digest(self) -> bytes:
        """Return a hash of all fields, for cycle detection."""
        return hashlib.blake2b(b"".join(field.tobytes() for field in self)).digest()

    def find_model_changes(self) -> BoolArray:
        """Return whether each segment after the first has a different model from its predecessor."""
        return (self.models[1:] != self.models[:-1]).any(axis=1)


class ParametricStepwiseSolver(InclusionSolver):
    """Runs `solver` along lines of responses. `move_count`, the observed path's length, is for cost estimates."""

    def __init__(self, solver: StepwiseSolver, move_count: int) -> None:
        super().__init__(solver.design)
        self._solver = solver
        self._move_count = min(move_count, 2 * len(solver.initial_model))  # any more are cycles, which are skipped

    def estimate_seconds_per_line(self) -> float:
        return estimate_stepwise_seconds(self.design, self._move_count, self._solver.sweep_operator is not None)

    def is_resumable(self) -> bool:
        return self.estimate_seconds_per_line() > _MIN_RESUMABLE_SECONDS

    def find_inclusion_intervals(self, query: InclusionQuery, progress: Progress) -> list[FloatArray]:
        terms = self._solver.scope.terms
        target_terms = np.column_stack([query.target_mask[:, term.columns].any(axis=1) for term in terms])
        query = query._replace(target_mask=target_terms)
        is_monotone = self._solver.direction != "both"

        def should_prune(segments: StepwiseSegments) -> BoolArray:
            has_moved = query.has_target(segments.line, segments.models) != self._solver.from_full
            return (has_moved & is_monotone) | ~query.has_target(segments.line, segments.candidates)

        table, models = self.partition_lines(query.directions, query.interval_table, should_prune, progress)
        return query.group_by_line(table[query.has_target(table[:, 0].astype(int), models)])

    def partition_lines(
        self, directions: FloatArray, intervals: FloatArray, should_prune: PruningPredicate, progress: Progress
    ) -> tuple[FloatArray, BoolArray]:
        """Partition the interval table `intervals` by the final model, on the lines along `directions`.

        Returns the refined interval table and its models, of shape (interval_count, term_count). A segment for which
        `should_prune` is true is returned with the model that it had reached by then.
        """
        y_norm = self.design.y_norm
        solver = self._solver
        lines = solver.project_lines(directions)
        scaled_intervals = intervals / [1, y_norm, y_norm]
        candidates = np.ones((len(scaled_intervals), len(solver.initial_model)), dtype=bool)
        if solver.screen is not None:
            compare = partial(solver.compare_models, lines)
            scaled_intervals, candidates = solver.screen.partition_intervals(compare, len(directions), scaled_intervals)
        start = StepwiseSegments(
            line=scaled_intervals[:, 0].astype(int),
            low=scaled_intervals[:, 1],
            high=scaled_intervals[:, 2],
            models=solver.initial_model & candidates,
            last_option=np.full(len(scaled_intervals), STOP),
            # If no term can enter, the screen affects only the initial model, so more segments can merge.
            candidates=candidates | (solver.direction == "backward"),
        )
        final = self._run_to_completion(start, lines, should_prune, progress)
        return self._tabulate_intervals(final), final.models

    def find_stopping_intervals(self, model: BoolArray, directions: FloatArray, intervals: FloatArray) -> FloatArray:
        """Return the part of the interval table `intervals` on which the selection, once at `model`, would stop."""
        interval_count = len(intervals)
        # Only the model's own terms are sure to have passed a screen.
        candidates = model | (self._solver.screen is None)
        at_model = StepwiseSegments(
            line=intervals[:, 0].astype(int),
            low=intervals[:, 1] / self.design.y_norm,
            high=intervals[:, 2] / self.design.y_norm,
            models=np.tile(model, (interval_count, 1)),
            last_option=np.full(interval_count, STOP),
            candidates=np.tile(candidates, (interval_count, 1)),
        )
        stopped, _ = self._advance_segments(at_model, self._solver.project_lines(directions))
        return self._tabulate_intervals(self._merge_segments(stopped))

    def _tabulate_intervals(self, segments: StepwiseSegments) -> FloatArray:
        """Return `segments` as an interval table, in the response's original units."""
        y_norm = self.design.y_norm
        return np.column_stack([segments.line, y_norm * segments.low, y_norm * segments.high])

    def _run_to_completion(
        self, pending: StepwiseSegments, lines: ScopeLines, should_prune: PruningPredicate, progress: Progress
    ) -> StepwiseSegments:
        """Advance the `pending` segments until each stops, is pruned or reaches `max_steps`, and return them all."""
        floats_per_segment = max(len(lines.y), len(self._solver.initial_model)) ** 2
        if self._solver.sweep_operator is not None:
            floats_per_segment = _FLOATS_PER_TERM * len(self._solver.initial_model)
        finished = []
        if self._solver.screen is not None:
            is_pruned = should_prune(pending)
            finished.append(pending.take(is_pruned))
            pending = self._merge_segments(pending.take(~is_pruned))
        # For each digest of the pending segments, the number of steps that were left at its first occurrence.
        visited_states: dict[bytes, int] = {}
        steps_left = self._solver.max_steps
        while steps_left and len(pending.line):
            if self._solver.strategy.has_memory:
                # Once only cycles remain, whole periods can be skipped.
                period = visited_states.setdefault(pending.compute_digest(), steps_left) - steps_left
                steps_left = (steps_left - 1) % period + 1 if period else steps_left
            steps_left -= 1
            moved = []
            for batch in iter_chunks(len(pending.line), floats_per_segment, _MAX_BATCH_FLOATS):
                batch_stopped, batch_moved = self._advance_segments(pending.take(batch), lines)
                finished.append(batch_stopped)
                moved.append(batch_moved)
            progress.advance(len(pending.line))

            pending = concatenate_records(moved)
            is_pruned = should_prune(pending)
            finished.append(pending.take(is_pruned))
            pending = self._drop_degenerate_segments(self._merge_segments(pending.take(~is_pruned)))
        return concatenate_records([*finished, pending])

    def _advance_segments(
        self, segments: StepwiseSegments, lines: ScopeLines
    ) -> tuple[StepwiseSegments, StepwiseSegments]:
        """Take one step on `segments`, which are sorted by model. Return the parts that stop and those that move."""
        run_starts = np.flatnonzero(np.r_[True, segments.find_model_changes()])
        run_bounds = pairwise([*run_starts.tolist(), len(segments.line)])
        lines_by_model = [segments.line[first:stop] for first, stop in run_bounds]
        comparison = self._solver.compare_models(lines, segments.models[run_starts], lines_by_model)
        allowed = self._solver.find_allowed_options(comparison, segments.candidates)
        strategy = self._solver.strategy
        rows, best_options, low, high = strategy.partition_intervals(
            comparison, allowed, segments.last_option, segments.low, segments.high
        )
        subsegments = segments.take(rows)._replace(low=low, high=high, last_option=best_options)
        moved_rows = np.flatnonzero(best_options != STOP)
        moved_terms = best_options[moved_rows] - 1
        subsegments.models[moved_rows, moved_terms] ^= True
        moved = subsegments.take(moved_rows)
        memory_state = strategy.get_memory_state(moved.last_option, moved.models)
        return subsegments.take(best_options == STOP), moved._replace(last_option=memory_state)

    def _drop_degenerate_segments(self, segments: StepwiseSegments) -> StepwiseSegments:
        """Drop the `segments` whose width is only rounding error, and those at so large a |t| that y is negligible."""
        rounding = self.design.rounding_level
        distances = np.abs(np.clip(0.0, segments.low, segments.high))
        is_wide = segments.high - segments.low > rounding * (1 + distances)
        return segments.take(is_wide & (distances < 1 / rounding))

    def _merge_segments(self, segments: StepwiseSegments) -> StepwiseSegments:
        """Sort `segments` by model, and merge each run of adjacent ones whose next steps depend on the same state."""
        if len(segments.line) == 0:
            return segments
        model_keys = np.packbits(segments.models, axis=1)
        segments = segments.take(np.lexsort([segments.low, segments.line, *model_keys.T]))

        is_boundary = segments.find_model_changes()
        is_boundary |= segments.line[1:] != segments.line[:-1]
        is_boundary |= segments.low[1:] != segments.high[:-1]
        if self._solver.screen is not None:
            is_boundary |= (segments.candidates[1:] != segments.candidates[:-1]).any(axis=1)
        has_memory = self._solver.strategy.has_memory
        if has_memory:
            is_boundary |= segments.last_option[1:] != segments.last_option[:-1]
        is_run_start = np.r_[True, is_boundary]
        is_run_end = np.r_[is_boundary, True]
        # If the strategy has no memory, merged segments may have reached their model by different moves.
        last_option = np.where((is_run_start & is_run_end) | has_memory, segments.last_option, STOP)
        runs = segments._replace(last_option=last_option).take(is_run_start)
        return runs._replace(high=segments.high[is_run_end])
