"""Selection events, and the truncation sets that they induce on lines through the response.

A selection event is the set of responses that give the observed selection. Conditional on the part of y that is
independent of an estimate, the response varies only along a line ``y + t * direction``. The line's truncation set is
the set of t for which that response is in the event. For one polyhedron it is an interval (the polyhedral lemma);
otherwise it is a union of intervals, found by solving the selection for all t (parametric programming; Le Duy and
Takeuchi).

Besides polyhedra, intersections and linear transformations, there are three kinds of event:

- `InclusionEvent`: one variable is selected, whatever the other variables, the model size or the penalty. A
  coefficient of the full model does not depend on the selection, so its test need only condition on the reason that
  it is reported (Liu, Markovic and Tibshirani, "More powerful post-selection inference, with application to the
  lasso"). The truncation set is usually the real line minus one interval around a coefficient of zero.
- `StepwiseEvent`: stepwise selection ends with the observed terms, by any sequence of steps.
- `CrossValidatedEvent`: cross-validation chooses the observed step or penalty, and the full data then give the
  observed active set.

Notation
--------
directions : ndarray of shape (line_count, n)
    Unit vectors, one for each line.
units : ndarray of shape (line_count,)
    The change in t that moves each line's estimate by one standard error. A *scaled* set is divided by it.
ranges : ndarray of shape (line_count, 2)
    The (low, high) bounds, around 0, of the t to consider.
truncation sets, domains : list of ndarray of shape (interval_count, 2)
    For each line, a set of t as sorted (low, high) rows.
"""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from selective._covariance.noise_model import DirectionMap, NoiseModel, map_directions
from selective._design.design import Design
from selective._design.estimate import Estimate
from selective._linalg.arrays import BoolArray, FloatArray
from selective._linalg.interval_sets import (
    compute_hull_with_zero,
    get_width_at_zero,
    intersect_sets,
    make_interval,
    normalize_intervals,
    stack_by_line,
    unscale_intervals,
)
from selective._parametric.adaptive_truncation import (
    ENDPOINT_SIGNS,
    LazyInclusionSet,
    LazyTruncationSet,
    intersect_in_standard_errors,
)
from selective._parametric.polyhedron import Constraints
from selective._progress import DeferredWarning, Progress, warn_if_slow_inference
from selective._solvers.crossval.validation import CrossValidation
from selective._solvers.inclusion import InclusionQuery, InclusionSolver
from selective._solvers.stepwise.solver import ParametricStepwiseSolver, StepwisePath, StepwiseSegments, StepwiseSolver

# An interval's endpoint is accurate to this many times the design's rounding level.
_ENDPOINT_ROUNDING_FACTOR = 4

# With fewer terms, one stepwise search of the entire lines is faster than several partial searches.
_MIN_LAZY_TERM_COUNT = 40
# A max_steps above this many steps per term counts as never binding, for a rule that cannot cycle.
_NONBINDING_STEPS_PER_TERM = 4

# RandomizedCVEvent keeps only the intervals that are at least this many standard errors wide.
_MIN_INTERVAL_WIDTH = 1.0
# Its search is padded by this many standard errors, to determine whether an interval that it clips is that wide.
_WIDTH_SEARCH_PADDING = 1.01 * _MIN_INTERVAL_WIDTH


class SelectionEvent(ABC):
    """A set of whitened responses that contains the observed one."""

    constraints: Constraints | None = None  # if the event is one polyhedron

    def __init__(self, design: Design) -> None:
        self.design = design

    @abstractmethod
    def compute_truncation_sets(self, directions: FloatArray, ranges: FloatArray) -> list[FloatArray]:
        """Return, for each of `directions`, the t in its row of `ranges` with ``y + t * direction`` in the event."""

    def compute_scaled_sets(self, directions: FloatArray, units: FloatArray, radius: float) -> list[FloatArray]:
        """Return the truncation sets in standard errors (t over `units`), within `radius` standard errors of 0."""
        unscaled_sets = self.compute_truncation_sets(directions, np.outer(units, [-radius, radius]))
        return [truncation_set / unit for truncation_set, unit in zip(unscaled_sets, units, strict=True)]

    def make_lazy_set(self, estimate: Estimate, noise: NoiseModel) -> LazyTruncationSet:
        """Return the truncation set of each value of `estimate`, in standard errors under `noise` from that value."""
        with np.errstate(all="ignore"):
            directions, units = noise.compute_directions(estimate)
            return self.make_lazy_set_along(directions, units)

    def make_lazy_set_along(self, directions: FloatArray, units: FloatArray) -> LazyTruncationSet:
        """Return the scaled truncation sets along `directions`. Expensive events override this to defer the search."""
        return LazyTruncationSet(self.compute_scaled_sets(directions, units, np.inf))

    def _normalize_intervals(self, intervals: FloatArray) -> FloatArray:
        """Merge one line's `intervals` into a truncation set, ignoring widths and separations at rounding level."""
        design = self.design
        y_scale = design.y_rounding_level / design.rounding_level
        return normalize_intervals(intervals, y_scale, _ENDPOINT_ROUNDING_FACTOR * design.rounding_level)


class PolyhedralEvent(SelectionEvent):
    """The polyhedron given by `constraints`, whose truncation set on every line is one interval."""

    constraints: Constraints

    def __init__(self, design: Design, constraints: Constraints) -> None:
        super().__init__(design)
        self.constraints = constraints

    def compute_truncation_sets(self, directions: FloatArray, ranges: FloatArray) -> list[FloatArray]:
        """Return each line's interval between the nearest constraints below and above y."""
        above, below = self.constraints.compute_max_step(self.design.y, directions, is_fitted=True)
        intervals = np.column_stack([-below, above]).clip(ranges[:, :1], ranges[:, 1:])
        return list(intervals[:, None])


class IntersectionEvent(SelectionEvent):
    """The responses that are in both `first` and `second`."""

    def __init__(self, first: SelectionEvent, second: SelectionEvent) -> None:
        super().__init__(first.design)
        self._first = first
        self._second = second

    def compute_truncation_sets(self, directions: FloatArray, ranges: FloatArray) -> list[FloatArray]:
        first_sets = self._first.compute_truncation_sets(directions, ranges)
        second_sets = self._second.compute_truncation_sets(directions, ranges)
        return list(map(intersect_sets, first_sets, second_sets, strict=True))


class TransformedEvent(SelectionEvent):
    """An `event` that is defined on another design, to which the linear `direction_map` maps the directions.

    A step t along a direction is a step of ``t * |direction_map(direction)|`` along its normalized image.
    """

    def __init__(self, event: SelectionEvent, direction_map: DirectionMap) -> None:
        super().__init__(event.design)
        self._event = event
        self._direction_map = direction_map

    def compute_truncation_sets(self, directions: FloatArray, ranges: FloatArray) -> list[FloatArray]:
        mapped_directions, norms = map_directions(self._direction_map, directions)
        mapped_sets = self._event.compute_truncation_sets(mapped_directions, ranges * norms[:, None])
        return [truncation_set / norm for truncation_set, norm in zip(mapped_sets, norms, strict=True)]

    def make_lazy_set_along(self, directions: FloatArray, units: FloatArray) -> LazyTruncationSet:
        mapped_directions, norms = map_directions(self._direction_map, directions)
        return self._event.make_lazy_set_along(mapped_directions, units * norms)


class InclusionEvent(SelectionEvent):
    """A separate event for each line: that at least one column of each of the line's groups is selected.

    ``groups_by_line[line]`` is a list of groups of column indices. It is empty for a variable that is in every model,
    whose truncation set is the real line.
    """

    def __init__(self, inclusion_solver: InclusionSolver, groups_by_line: list[list[list[int]]]) -> None:
        super().__init__(inclusion_solver.design)
        self._inclusion_solver = inclusion_solver
        self._groups = groups_by_line

    def compute_truncation_sets(self, directions: FloatArray, ranges: FloatArray) -> list[FloatArray]:
        return self._intersect_with_event(directions, list(ranges[:, None]))

    def make_lazy_set_along(self, directions: FloatArray, units: FloatArray) -> LazyTruncationSet:
        """Defer the search: far from the estimate and from zero it is expensive, and rarely changes a result."""
        warn_if_slow_inference(sum(map(len, self._groups)), self._inclusion_solver.estimate_seconds_per_line())
        real_line = make_interval()
        confirmed = [real_line[:0] if groups else real_line for groups in self._groups]
        unsearched = [real_line if groups else real_line[:0] for groups in self._groups]
        intersect = partial(intersect_in_standard_errors, partial(self._intersect_with_event, directions), units)
        return LazyInclusionSet(confirmed, unsearched, intersect, self._inclusion_solver.is_resumable())

    def _intersect_with_event(self, directions: FloatArray, domains: list[FloatArray]) -> list[FloatArray]:
        """Return the part of `domains` in the event: for each line, the intersection of its groups' inclusion sets."""
        lines = [line for line, intervals in enumerate(domains) if len(intervals) for _ in self._groups[line]]
        if not lines:
            return list(domains)
        target_mask = np.zeros((len(lines), self.design.X.shape[1]), dtype=bool)
        groups = [group for line in dict.fromkeys(lines) for group in self._groups[line]]
        for row, group in enumerate(groups):
            target_mask[row, group] = True
        query = InclusionQuery(
            directions=self.design.project_out_fixed(directions[lines]),
            search_sets=[domains[line] for line in lines],
            target_mask=target_mask,
        )
        with Progress("Truncation sets") as progress:
            inclusion_sets = self._inclusion_solver.find_inclusion_intervals(query, progress)
        intersections: dict[int, FloatArray] = {}
        for line, raw_intervals in zip(lines, inclusion_sets, strict=True):
            intervals = self._normalize_intervals(raw_intervals)
            intersections[line] = intersect_sets(intersections[line], intervals) if line in intersections else intervals
        return [intersections.get(line, intervals) for line, intervals in enumerate(domains)]


class StepwiseEvent(SelectionEvent):
    """The responses for which the stepwise `rule` ends with the final model of `path`."""

    def __init__(self, rule: StepwiseSolver, path: StepwisePath) -> None:
        super().__init__(rule.design)
        self._rule = rule
        self._target = path.model
        self._solver = ParametricStepwiseSolver(rule, len(path.moves))
        can_hit_step_limit = rule.max_steps <= max(len(path.moves), _NONBINDING_STEPS_PER_TERM * len(path.model))
        self._ends_at_optimum = not (can_hit_step_limit or rule.strategy.has_memory)

    def compute_truncation_sets(self, directions: FloatArray, ranges: FloatArray) -> list[FloatArray]:
        return self._intersect_with_event(directions, list(ranges[:, None]))

    def make_lazy_set_along(self, directions: FloatArray, units: FloatArray) -> LazyTruncationSet:
        """With many terms, defer the search of the distant parts of the lines until a result depends on them."""
        # The cost relative to a line of an InclusionEvent: lower if the stopping condition excludes part of the line.
        cost_factor = 0.5 if self._ends_at_optimum else 2.0
        warn_if_slow_inference(len(units), cost_factor * self._solver.estimate_seconds_per_line())
        if len(self._target) < _MIN_LAZY_TERM_COUNT or (units <= self.design.y_rounding_level).any():
            return super().make_lazy_set_along(directions, units)
        real_line = make_interval()
        intersect = partial(intersect_in_standard_errors, partial(self._intersect_with_event, directions), units)
        return LazyTruncationSet([real_line[:0]] * len(units), [real_line] * len(units), intersect)

    def _intersect_with_event(self, directions: FloatArray, domains: list[FloatArray]) -> list[FloatArray]:
        """Return the part of each of `domains` on which the rule ends with the observed model."""
        if not any(map(len, domains)):
            return list(domains)
        intervals = stack_by_line(domains)
        if self._ends_at_optimum:
            # The rule must stop at the observed model, which excludes much of each line whatever the earlier steps.
            intervals = self._solver.find_stopping_intervals(self._target, directions, intervals)
        if len(intervals) == 0:
            return [domain[:0] for domain in domains]
        with Progress("Truncation sets") as progress:
            table, models = self._solver.partition_lines(directions, intervals, self._mark_infeasible, progress)
        table = table[(models == self._target).all(axis=1)]
        return [self._normalize_intervals(table[table[:, 0] == line, 1:]) for line in range(len(domains))]

    def _mark_infeasible(self, segments: StepwiseSegments) -> BoolArray:
        """Return the mask of the `segments` that cannot reach the observed model.

        Either one of its terms is not a candidate, or a search in one direction has added or dropped a wrong term.
        """
        has_changed = segments.models != self._rule.initial_model
        is_wrong_change = has_changed & (segments.models != self._target)
        is_screened = (self._target & ~segments.candidates).any(axis=1)
        return (is_wrong_change.any(axis=1) & (self._rule.direction != "both")) | is_screened


class CrossValidatedEvent(SelectionEvent):
    """The intersection of `full_data_event` with the event that `validation` chooses the observed step or penalty.

    `runtime_warning` is emitted before the first search of the folds.
    """

    def __init__(
        self, full_data_event: SelectionEvent, validation: CrossValidation, runtime_warning: DeferredWarning
    ) -> None:
        super().__init__(full_data_event.design)
        self._full_data_event = full_data_event
        self._validation = validation
        self._runtime_warning = runtime_warning

    def compute_truncation_sets(self, directions: FloatArray, ranges: FloatArray) -> list[FloatArray]:
        return self._intersect_with_event(directions, self._full_data_event.compute_truncation_sets(directions, ranges))

    def make_lazy_set_along(self, directions: FloatArray, units: FloatArray) -> LazyTruncationSet:
        """Compute the full-data truncation sets, and defer the search of the folds, which costs far more."""
        unsearched = self._full_data_event.compute_scaled_sets(directions, units, np.inf)
        confirmed = [np.empty((0, 2)) for _ in unsearched]
        lazy_set = LazyTruncationSet(confirmed, unsearched, partial(self._intersect_scaled, directions, units))
        # If sigma is as small as y's rounding, the initial search interval is numerically a single point.
        if (units <= self.design.y_rounding_level).any():
            lazy_set.search_remaining()
        return lazy_set

    def _intersect_scaled(
        self, directions: FloatArray, units: FloatArray, scaled_sets: list[FloatArray]
    ) -> list[FloatArray]:
        """Return the part of `scaled_sets` on which cross-validation makes the observed choice, in standard errors."""
        unscaled_sets = [intervals * unit for intervals, unit in zip(scaled_sets, units, strict=True)]
        truncation_sets = self._intersect_with_event(directions, unscaled_sets)
        # An unchanged endpoint must be restored exactly, or its interval would not merge with the adjacent one.
        return list(map(unscale_intervals, truncation_sets, units, scaled_sets, strict=True))

    def _intersect_with_event(self, directions: FloatArray, full_data_sets: list[FloatArray]) -> list[FloatArray]:
        """Return the part of `full_data_sets` on which cross-validation makes the observed choice, in y's units."""
        if any(map(len, full_data_sets)):
            self._runtime_warning.emit_once()
        with Progress("Cross-validation truncation sets") as progress:
            projected = self.design.project_out_fixed(directions)
            truncation_sets = self._validation.intersect_with_event(projected, full_data_sets, progress)
        return [self._normalize_intervals(intervals) for intervals in truncation_sets]


class RandomizedCVEvent(CrossValidatedEvent):
    """The cross-validated event of a randomized selection, without the narrow, uninformative intervals.

    An interval of the full-data truncation set is narrow if its width is below one standard error. If the randomized
    estimate lies in a narrow interval, the test conditions on its exact value, and the folds are not searched.
    Otherwise the test conditions on its lying in some wide interval. The intervals are the same from every point of the
    line, so both tests are exact.
    """

    def make_lazy_set_along(self, directions: FloatArray, units: FloatArray) -> LazyTruncationSet:
        """Defer the full-data search too, since randomized results do not depend on the distant parts of a line."""
        confirmed = []
        unsearched = []
        for local_set in self._full_data_event.compute_scaled_sets(directions, units, _WIDTH_SEARCH_PADDING):
            if get_width_at_zero(local_set) >= _MIN_INTERVAL_WIDTH:
                confirmed.append(np.empty((0, 2)))
                unsearched.append(make_interval(-np.inf, np.inf))
            else:
                confirmed.append(make_interval(0.0, 0.0))
                unsearched.append(np.empty((0, 2)))
        return LazyTruncationSet(confirmed, unsearched, partial(self._intersect_wide_intervals, directions, units))

    def _intersect_wide_intervals(
        self, directions: FloatArray, units: FloatArray, scaled_sets: list[FloatArray]
    ) -> list[FloatArray]:
        """Intersect `scaled_sets` with the wide intervals of the full-data event, and then with the folds' event."""
        lines = [line for line, intervals in enumerate(scaled_sets) if len(intervals)]
        scaled_ranges = [compute_hull_with_zero(scaled_sets[line]) for line in lines]
        ranges = (np.reshape(scaled_ranges, (-1, 2)) + _WIDTH_SEARCH_PADDING * ENDPOINT_SIGNS) * units[lines, None]
        full_data_sets = self._full_data_event.compute_truncation_sets(directions[lines], ranges)

        wide_sets = list(scaled_sets)
        for line, intervals in zip(lines, full_data_sets, strict=True):
            scaled_intervals = intervals / units[line]
            widths = scaled_intervals[:, 1] - scaled_intervals[:, 0]
            wide_sets[line] = intersect_sets(scaled_intervals[widths >= _MIN_INTERVAL_WIDTH], scaled_sets[line])
        return self._intersect_scaled(directions, units, wide_sets)
