"""Cross-validation along lines of responses, for any grid of penalties or step counts.

A grid point is one penalty or step count, indexed from the smallest model. Its error on a fold is the validation sum of
squares or deviance. A line holds the responses ``y + t * direction``, along which each error is piecewise quadratic in
t. An interval set is an array of disjoint (low, high) rows, and a line's search set is the interval set to examine.

`CrossValidation` partitions each search set by the grid point that would be selected. That gives the selection event,
in which the observed grid point is selected. `CVInclusionSolver` finds where the final model includes a target column,
whichever grid point is selected there. A grid point's exclusion set is where its fit to all rows includes no target
column.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np

from selective._design.design import Design, project_onto_basis, reduce_design
from selective._linalg.arrays import FloatArray, IndexArray
from selective._linalg.envelopes import PiecewiseQuadratic
from selective._linalg.interval_sets import subtract_sets
from selective._progress import DeferredWarning, Progress
from selective._solvers.cost import estimate_lasso_cv_seconds
from selective._solvers.crossval.branch_and_bound import CVExclusionSearch, LowerBoundFunction, get_trivial_bounds
from selective._solvers.crossval.folds import Folds, FoldSplit
from selective._solvers.crossval.rules import AUTOMATIC_PATIENCE, CVEnvelope, CVRule
from selective._solvers.inclusion import InclusionQuery, InclusionSolver

# Given a grid index and each line's search set, returns the errors on those sets, by line and fold. From call to call
# the grid index increases, and the search sets only shrink, unless lower bounds prune them.
type ErrorFunction = Callable[[int, list[FloatArray]], list[list[PiecewiseQuadratic]]]
# For one line, the nonempty interval sets on which each grid index is selected.
type GridPartition = dict[int, FloatArray]
# Given a design and a grid index, returns the solver of the selection on all rows with that grid point fixed.
type InclusionSolverFactory = Callable[[Design, int], InclusionSolver]
# Returns the exclusion sets, by grid point and line.
type ExclusionSetFunction = Callable[[Design, InclusionQuery, Progress], list[list[FloatArray]]]


class CrossValidation(ABC):
    """The validation errors of a grid at the observed response, and the grid point that `rule` selects.

    In the methods, `directions` has shape (line_count, row_count), and `splits` has each fold's split of it.
    """

    grid_size: int  # the number of grid points, including those skipped by early stopping
    errors: FloatArray  # (fold_count, evaluated_count)
    selected_index: int
    error_name: ClassVar[str] = "mse"  # the label of the mean error in results

    def __init__(self, folds: Folds, rule: CVRule, errors: FloatArray, grid_size: int) -> None:
        self.folds = folds
        self.rule = rule
        self.grid_size = grid_size
        early_stop_count = rule.find_minimum(errors).early_stop_count
        self.errors = errors if early_stop_count is None else errors[:, :early_stop_count]
        self.selected_index = rule.select_index(self.errors)

    def intersect_with_event(
        self, directions: FloatArray, search_sets: list[FloatArray], progress: Progress
    ) -> list[FloatArray]:
        """Return the part of each of `search_sets` on which the observed grid point is selected."""
        lines = [line for line, search_set in enumerate(search_sets) if len(search_set)]
        if not lines:
            return search_sets
        partitions = self.partition_lines(directions[lines], [search_sets[line] for line in lines], progress)
        event_sets = [search_set[:0] for search_set in search_sets]
        for line, partition in zip(lines, partitions, strict=True):
            event_sets[line] = partition.get(self.selected_index, event_sets[line])
        return event_sets

    def partition_lines(
        self, directions: FloatArray, search_sets: list[FloatArray], progress: Progress
    ) -> list[GridPartition]:
        """Partition each line's entry of `search_sets` by the selected grid point."""
        compute_errors = self._make_error_function(self.folds.split_vectors(directions), progress)
        return self._partition_by_errors(compute_errors, search_sets)

    def partition_lines_approximately(
        self, directions: FloatArray, search_sets: list[FloatArray], columns: IndexArray
    ) -> list[GridPartition]:
        """Partition `search_sets` by the selected grid point, if on line i only ``columns[i]`` may enter or leave."""
        compute_errors = self._make_approximate_error_function(self.folds.split_vectors(directions), columns)
        return self._partition_by_errors(compute_errors, search_sets)

    def find_exclusion_sets(
        self, directions: FloatArray, exclusion_sets: list[list[FloatArray]], progress: Progress
    ) -> list[FloatArray]:
        """Return, for each line, where the grid point with the minimum error excludes the target.

        ``exclusion_sets[line][grid_index]`` is where that grid point excludes it.
        """
        splits = self.folds.split_vectors(directions)
        compute_errors = self._make_error_function(splits, progress)
        compute_bounds = self._make_bound_function(splits)
        search = CVExclusionSearch(self.rule, exclusion_sets)
        for grid_index in range(self.grid_size):
            if search.is_finished:
                break
            search.add_candidate(partial(compute_errors, grid_index), partial(compute_bounds, grid_index))
        return search.exclusion_sets

    def _partition_by_errors(self, compute_errors: ErrorFunction, search_sets: list[FloatArray]) -> list[GridPartition]:
        """Partition `search_sets` by the selected grid point, given the errors from `compute_errors`."""
        envelopes = [CVEnvelope(self.rule, search_set) for search_set in search_sets]
        for grid_index in range(self.grid_size):
            pending_sets = [envelope.search_set for envelope in envelopes]
            if not any(map(len, pending_sets)):
                break
            for envelope, fold_errors in zip(envelopes, compute_errors(grid_index, pending_sets), strict=True):
                if len(envelope.search_set):
                    envelope.add_candidate(fold_errors)
        return [envelope.partition_by_selection(self._get_fixed_se) for envelope in envelopes]

    def with_patience(self, patience: int) -> CrossValidation:
        """Return a copy that stops early with `patience`. Its `selected_index` may differ."""
        validation = copy.copy(self)
        rule = self.rule._replace(patience=patience)
        CrossValidation.__init__(validation, self.folds, rule, self.errors, self.grid_size)
        return validation

    def _get_fixed_se(self, grid_index: int) -> float | None:
        """Return the standard error at `grid_index` if it is constant along lines, or None if it varies with t."""
        return None

    def _make_bound_function(self, splits: list[FoldSplit]) -> LowerBoundFunction:
        """Return a function that bounds each grid point's total error from below, without solving along the lines."""
        return get_trivial_bounds

    @abstractmethod
    def _make_error_function(self, splits: list[FoldSplit], progress: Progress) -> ErrorFunction:
        """Return a function that computes each grid point's errors along the lines of `splits`."""

    @abstractmethod
    def _make_approximate_error_function(self, splits: list[FoldSplit], columns: IndexArray) -> ErrorFunction:
        """Return a function for the errors if, on line i of `splits`, only ``columns[i]`` may enter or leave."""


def group_errors_by_line(fold_errors: list[list[PiecewiseQuadratic]]) -> list[list[PiecewiseQuadratic]]:
    """Transpose `fold_errors`, which is indexed by fold and line, to be indexed by line and fold."""
    return [list(line_errors) for line_errors in zip(*fold_errors, strict=True)]


class CVInclusionSolver(InclusionSolver):
    """Finds where the model that cross-validation selects includes a target column.

    `validation` partitions each line by grid point, and the solver from `make_solver` then runs on each part.
    `compute_exclusion_sets` is given if all grid points are cheap to solve on all rows; the folds are then solved only
    where the grid points disagree. Without it, `speed_warning` is emitted. `has_large_models` is whether most of the
    time would go to large models that are never selected.
    """

    def __init__(
        self,
        design: Design,
        validation: CrossValidation,
        make_solver: InclusionSolverFactory,
        has_large_models: bool,
        speed_warning: DeferredWarning,
        compute_exclusion_sets: ExclusionSetFunction | None,
    ) -> None:
        super().__init__(design)
        self._validation = validation
        self._make_solver = make_solver
        self._has_large_models = has_large_models
        self._speed_warning = speed_warning
        self._compute_exclusion_sets = compute_exclusion_sets

    def find_inclusion_intervals(self, query: InclusionQuery, progress: Progress) -> list[FloatArray]:
        validation = self._validation
        design, basis = reduce_design(self.design)
        reduced_query = query._replace(directions=project_onto_basis(query.directions, basis))
        if self._compute_exclusion_sets is None:
            self._speed_warning.emit_once()
        if self._compute_exclusion_sets is None or validation.rule.one_se:
            partitions = validation.partition_lines(query.directions, query.search_sets, progress)
            make_solver = partial(self._make_solver, design)
            return _solve_on_partitions(reduced_query, partitions, make_solver, progress)

        # The folds matter only where the grid points disagree.
        sets_by_index = self._compute_exclusion_sets(design, reduced_query, progress)
        exclusion_sets = [list(line_sets) for line_sets in zip(*sets_by_index, strict=True)]
        cv_exclusion_sets = validation.find_exclusion_sets(query.directions, exclusion_sets, progress)
        return list(map(subtract_sets, query.search_sets, cv_exclusion_sets, strict=True))

    def estimate_seconds_per_line(self) -> float:
        if self._compute_exclusion_sets is None:
            return 0.0
        validation = self._validation
        return estimate_lasso_cv_seconds(self.design, validation.errors.size, validation.rule.one_se)

    def enable_early_stopping(self) -> InclusionSolver:
        """Return a solver with `AUTOMATIC_PATIENCE`, if that skips large models and keeps the observed selection."""
        if not self._has_large_models:
            return self
        validation = self._validation.with_patience(AUTOMATIC_PATIENCE)
        if validation.selected_index != self._validation.selected_index:
            return self
        return CVInclusionSolver(
            self.design,
            validation,
            self._make_solver,
            has_large_models=False,
            speed_warning=DeferredWarning(),
            compute_exclusion_sets=self._compute_exclusion_sets,
        )

    def make_approximation(self) -> InclusionSolver:
        return _ApproximateCVSolver(self.design, self._validation, self._make_solver)


class _ApproximateCVSolver(InclusionSolver):
    """The approximation of `CVInclusionSolver` in which only the target column may enter or leave any fit."""

    is_approximate = True

    def __init__(self, design: Design, validation: CrossValidation, make_solver: InclusionSolverFactory) -> None:
        super().__init__(design)
        self._validation = validation
        self._make_solver = make_solver
        self._solvers: dict[int, InclusionSolver] = {}

    def find_inclusion_intervals(self, query: InclusionQuery, progress: Progress) -> list[FloatArray]:
        return query.solve_per_column(partial(self._solve_single_columns, progress))

    def _solve_single_columns(self, progress: Progress, query: InclusionQuery) -> list[FloatArray]:
        validation = self._validation
        partitions = validation.partition_lines_approximately(query.directions, query.search_sets, query.target_columns)
        return _solve_on_partitions(query, partitions, self._get_solver, progress)

    def _get_solver(self, grid_index: int) -> InclusionSolver:
        if grid_index not in self._solvers:
            self._solvers[grid_index] = self._make_solver(self.design, grid_index).make_approximation()
        return self._solvers[grid_index]


def _solve_on_partitions(
    query: InclusionQuery,
    partitions: list[GridPartition],
    make_solver: Callable[[int], InclusionSolver],
    progress: Progress,
) -> list[FloatArray]:
    """Answer `query` by running each grid point's solver, from `make_solver`, on its parts of `partitions`."""
    intervals_by_line = [[np.empty((0, 2))] for _ in partitions]
    for grid_index in sorted(set().union(*partitions)):
        lines = [line for line, partition in enumerate(partitions) if grid_index in partition]
        subquery = InclusionQuery(
            directions=query.directions[lines],
            search_sets=[partitions[line][grid_index] for line in lines],
            target_mask=query.target_mask[lines],
        )
        inclusion_intervals = make_solver(grid_index).find_inclusion_intervals(subquery, progress)
        for line, line_intervals in zip(lines, inclusion_intervals, strict=True):
            intervals_by_line[line].append(line_intervals)
    return [np.concatenate(line_intervals) for line_intervals in intervals_by_line]
