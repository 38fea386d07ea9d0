"""Approximate truncation sets by grid search and bisection, for a selector that is a black box.

The event is that given variables are selected. On each line ``y + t * direction`` the selector is run at a grid of t.
Where two adjacent points differ, the interval between them is bisected until it is short. The results at the outermost
points are extrapolated to infinity. An interval of the truncation set, or of its complement, that lies between two
grid points is missed, so the method is not exact.

A discrete response is rounded at random, independently at each point, so near a boundary the selection has a
probability between 0 and 1. The grid intervals around each boundary are then bisected too, within a fixed budget. The
result has many short intervals, whose local density estimates that probability: truncating a distribution to them
weights it by the probability of selection.

Except in `GridPoint`, t is in standard errors from the estimate, and `null` is the t of the null value. `is_selected`
maps each evaluated t of one line to whether that response is in the event.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from selective._design.design import Design
from selective._linalg.arrays import BoolArray, FloatArray
from selective._linalg.interval_sets import make_interval
from selective._parametric.adaptive_truncation import LazyTruncationSet
from selective._parametric.events import SelectionEvent

# Grid points in standard errors on each side of the null value, near which a selection changes most.
_NULL_GRID = np.array([0.2, 0.4, 0.6, 0.8, 1.05, 1.35, 1.7, 2.05, 2.45, 2.9, 3.4, 4.0])
# Grid points in standard errors on each side of the estimate, used outside the range of _NULL_GRID.
_ESTIMATE_GRID = np.array([0.5, 1.1, 1.8, 2.8, 4.0])
# The maximum number of points between those two grids, if they are far apart.
_MAX_INTERMEDIATE_POINTS = 3
# Bisection stops when a boundary's bracket has this fraction of the probability mass next to it.
_BOUNDARY_RTOL = 0.03
_MAX_BISECTIONS = 12
# For random responses: the number of grid intervals on each side of a boundary that may be bisected with it,
_NEIGHBOR_INTERVAL_COUNT = 4
# and the number of grid intervals of one line that are bisected in each iteration.
_POINTS_PER_ITERATION = 9
# The log density that ranks the grid intervals is clipped, since confidence limits need other means than the null.
_LOG_DENSITY_RANGE = (-1.5, 1.5)
_ISOLATED_POINT_MESSAGE = (
    "The selector drops a variable at the slightest change of the response, either way. Does it "
    "take the response's values for classes, as SelectKBest does without f_regression? For a "
    "binary outcome, pass family='binomial'."
)

# Maps (points, bypass_cache) to the mask of the selected columns at each point. With bypass_cache, the selector is
# run again, to check that it is deterministic.
type GridEvaluator = Callable[[list[GridPoint], bool], list[BoolArray]]


class GridPoint(NamedTuple):
    """The response ``y + t * direction``, with t in y's units."""

    direction: FloatArray
    t: float
    draw_index: int = 0  # which random rounding a discrete response gets


class GridSearchEvent(SelectionEvent):
    """A separate event for each line: that `run_selector` selects at least one column of each of the line's groups.

    ``groups_by_line[line]`` is a list of groups of column indices; if it is empty, the truncation set is the real line.
    `is_random` is True if the responses are rounded at random.
    """

    def __init__(
        self, design: Design, run_selector: GridEvaluator, groups_by_line: list[list[list[int]]], is_random: bool
    ) -> None:
        super().__init__(design)
        self._run_selector = run_selector
        self._groups = groups_by_line
        self._is_random = is_random

    def compute_truncation_sets(self, directions: FloatArray, ranges: FloatArray) -> list[FloatArray]:
        raise NotImplementedError("A grid search needs standard errors and null values; call make_lazy_set_along.")

    def make_lazy_set_along(self, directions: FloatArray, units: FloatArray) -> LazyTruncationSet:
        """Defer the search to `start_search`, since the grid depends on the null values."""
        return _GridSearchSet(len(units), partial(self._search_lines, directions, units))

    def _search_lines(self, directions: FloatArray, units: FloatArray, nulls: FloatArray) -> list[FloatArray]:
        """Return each line's truncation set, in standard errors. Each iteration evaluates all lines in one batch.

        `directions` has shape (line_count, n). `units`, the length of a standard error, and `nulls` have shape
        (line_count,).
        """
        # The observed response, at t = 0, is in the event.
        is_selected: dict[int, dict[float, bool]] = {
            line: {0.0: True} for line, groups in enumerate(self._groups) if groups
        }

        def evaluate_points(points: list[tuple[int, float, int]], bypass_cache: bool = False) -> None:
            grid_points = [GridPoint(directions[line], t * units[line], index) for line, t, index in points]
            for (line, t, _), mask in zip(points, self._run_selector(grid_points, bypass_cache), strict=True):
                is_selected[line][t] = all(mask[group].any() for group in self._groups[line])

        bisect = _bisect_near_boundaries if self._is_random else _bisect_boundaries
        points = [(line, t, index) for line in is_selected for index, t in enumerate(_make_initial_grid(nulls[line]))]
        for _ in range(_MAX_BISECTIONS + 1):
            evaluate_points(points)
            last_points = points
            points = [
                (line, t, index)
                for line, line_results in is_selected.items()
                for index, t in enumerate(bisect(line_results, nulls[line]), start=len(line_results))
            ]
            if not points:
                break
        # A nondeterministic selector is most likely to be detected at a boundary.
        evaluate_points(last_points[-2:], bypass_cache=True)
        if not self._is_random and any(map(_is_isolated_point, is_selected.values())):
            raise ValueError(_ISOLATED_POINT_MESSAGE)
        return [
            _build_truncation_set(is_selected[line]) if line in is_selected else make_interval()
            for line in range(len(units))
        ]


class _GridSearchSet(LazyTruncationSet):
    """Truncation sets that are computed in full by ``search(nulls)``, at the first call of `start_search`."""

    def __init__(self, line_count: int, search: Callable[[FloatArray], list[FloatArray]]) -> None:
        super().__init__([make_interval() for _ in range(line_count)])
        self._search: Callable[[FloatArray], list[FloatArray]] | None = search

    def start_search(self, nulls: FloatArray, is_symmetric: bool = False) -> None:
        if self._search is not None:
            self.confirmed_intervals = self._search(nulls)
            self._search = None


def _make_initial_grid(null: float) -> list[float]:
    """Return the initial values of t, from four standard errors below both the estimate and `null` to four above."""
    radius = _NULL_GRID[-1]
    near_null = null + np.r_[-_NULL_GRID, 0.0, _NULL_GRID]
    near_estimate = np.r_[-_ESTIMATE_GRID, _ESTIMATE_GRID]
    points = [*near_null, *near_estimate[np.abs(near_estimate - null) > radius + 0.2]]
    uncovered_width = abs(null) - 2 * radius
    point_count = min(int(uncovered_width / 1.5), _MAX_INTERMEDIATE_POINTS)
    if point_count > 0:
        points += list(np.sign(null) * (radius + uncovered_width * np.arange(1, point_count + 1) / (point_count + 1)))
    return [float(t) for t in points if abs(t) > 1e-9]


def _find_boundary_brackets(is_selected: dict[float, bool]) -> FloatArray:
    """Return a (low, high) row for each pair of adjacent points at which `is_selected` differs."""
    points = np.array(sorted(is_selected))
    changes = np.flatnonzero(np.diff([int(is_selected[t]) for t in points]))
    return np.column_stack([points[changes], points[changes + 1]])


def _bisect_boundaries(is_selected: dict[float, bool], null: float) -> list[float]:
    """Return the midpoints of the boundary brackets that are still too wide, for deterministic responses.

    At z standard errors from `null`, a tail probability changes by a fraction of about z times a boundary's shift. The
    probability between the estimate and a boundary is proportional to their distance.
    """
    low, high = _find_boundary_brackets(is_selected).T
    midpoints = (low + high) / 2
    scales = np.minimum(1 / np.clip(np.abs(midpoints - null), 1.0, 4.0), np.abs(midpoints))
    return [float(t) for t in midpoints[high - low > _BOUNDARY_RTOL * scales]]


def _bisect_near_boundaries(is_selected: dict[float, bool], null: float) -> list[float]:
    """Return the next values of t to evaluate, for randomly rounded responses.

    They bisect those grid intervals near a boundary that have the highest probability under `null`, since each
    interval's Monte Carlo error is proportional to its probability.
    """
    points = np.array(sorted(is_selected))
    midpoints = (points[:-1] + points[1:]) / 2
    is_boundary = np.diff([is_selected[t] for t in points])
    interval_indices = np.flatnonzero(maximum_filter1d(is_boundary, 2 * _NEIGHBOR_INTERVAL_COUNT + 1))
    # The null density over that at the estimate.
    log_densities = np.clip(midpoints * (null - midpoints / 2), *_LOG_DENSITY_RANGE)
    # Rounding makes equal probabilities tie exactly, so that rounding error cannot reorder them.
    log_probabilities = (np.log(np.diff(points)) + log_densities).round(6)
    ranking = np.argsort(-log_probabilities[interval_indices], stable=True)
    return sorted(midpoints[interval_indices[ranking[:_POINTS_PER_ITERATION]]].tolist())


def _is_isolated_point(is_selected: dict[float, bool]) -> bool:
    """Return whether `is_selected` is False at the nearest point on each side of t = 0."""
    points = sorted(is_selected)
    index = points.index(0.0)
    return not (is_selected[points[index - 1]] or is_selected[points[index + 1]])


def _build_truncation_set(is_selected: dict[float, bool]) -> FloatArray:
    """Return the (low, high) rows on which `is_selected` holds, with each boundary at its bracket's midpoint."""
    endpoints = np.r_[-np.inf, _find_boundary_brackets(is_selected).mean(axis=1), np.inf]
    intervals = np.column_stack([endpoints[:-1], endpoints[1:]])
    return intervals[0 if is_selected[min(is_selected)] else 1 :: 2]
