"""Set operations on finite unions of intervals on the real line.

An interval set is an array of shape (interval_count, 2) with sorted, disjoint (low, high) rows. Endpoints may be
infinite. Truncation sets are stored this way, as values of t in ``y + t d``, so 0 is the observed response.
"""

import itertools

import numpy as np

from selective._linalg.arrays import FloatArray

# Replaces minus infinity where arithmetic on that would give NaN.
_MIN_FINITE_ENDPOINT = -1e300


def make_interval(low: float = -np.inf, high: float = np.inf) -> FloatArray:
    """Return the interval set with the one interval (`low`, `high`), by default the whole line."""
    return np.array([[low, high]])


def intersect_sets(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the intersection of the interval sets `first` and `second`."""
    low = np.maximum(first[:, None, 0], second[:, 0]).ravel()
    high = np.minimum(first[:, None, 1], second[:, 1]).ravel()
    return _stack_nonempty(low, high)


def compute_union(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the union of the interval sets `first` and `second`."""
    if len(second) == 0:
        return first
    return merge_intervals(np.concatenate([first, second]))


def unscale_intervals(intervals: FloatArray, unit: float, original: FloatArray) -> FloatArray:
    """Divide `intervals`, a subset of ``original * unit``, by `unit`, restoring the endpoints of `original` exactly."""
    result = intervals / unit
    # Multiplying and then dividing by the unit need not reproduce an endpoint exactly.
    endpoints = original.ravel()
    rows, columns, endpoint_indices = np.nonzero(intervals[..., None] == endpoints * unit)
    result[rows, columns] = endpoints[endpoint_indices]
    return result


def subtract_sets(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the part of the interval set `first` that is outside `second`."""
    if len(second) == 0:
        return first
    complement = np.concatenate([[-np.inf], second.ravel(), [np.inf]]).reshape(-1, 2)
    return intersect_sets(first, complement)


def merge_intervals(raw_intervals: FloatArray) -> FloatArray:
    """Return the union of `raw_intervals`, (low, high) rows in any order that may touch or overlap."""
    if len(raw_intervals) < 2:
        return raw_intervals
    endpoints = np.sort(raw_intervals, axis=0)
    # With both columns sorted, an interval of the union ends wherever the next low is past a high.
    starts_interval = np.ones(len(endpoints) + 1, dtype=bool)
    starts_interval[1:-1] = endpoints[1:, 0] > endpoints[:-1, 1]
    return _stack_nonempty(endpoints[starts_interval[:-1], 0], endpoints[starts_interval[1:], 1])


def stack_by_line(sets_by_line: list[FloatArray]) -> FloatArray:
    """Return a (line index, low, high) row for each interval of `sets_by_line`, which has one set for each line."""
    lines = np.arange(len(sets_by_line)).repeat([len(intervals) for intervals in sets_by_line])
    return np.column_stack([lines, np.concatenate(sets_by_line)])


def merge_by_line(table: FloatArray, line_count: int) -> list[FloatArray]:
    """Return an interval set for each of `line_count` lines, from the (line index, low, high) rows of `table`."""
    table = table[np.argsort(table[:, 0], kind="stable")]
    boundaries = table[:, 0].searchsorted(np.arange(line_count + 1)).tolist()
    return [merge_intervals(table[start:stop, 1:]) for start, stop in itertools.pairwise(boundaries)]


def _stack_nonempty(low: FloatArray, high: FloatArray) -> FloatArray:
    """Return the (low, high) rows with ``low < high``."""
    has_length = low < high
    return np.array([low[has_length], high[has_length]]).T


def find_interior_points(low: FloatArray, high: FloatArray) -> FloatArray:
    """Return a point well inside each interval (`low`, `high`), near the end closest to 0 if the interval is long."""
    nearest = np.clip(0.0, low, high)
    radius = 1 + np.abs(nearest)
    return (np.maximum(low, nearest - radius) + np.minimum(high, nearest + radius)) / 2


def compute_hull_with_zero(intervals: FloatArray) -> FloatArray:
    """Return the two endpoints of the shortest interval that contains `intervals` and 0."""
    return np.array([intervals.min(initial=0.0), intervals.max(initial=0.0)])


def get_width_at_zero(intervals: FloatArray) -> float:
    """Return the width of the row of `intervals` that contains 0, or 0 if none does."""
    low, high = intervals.T
    return float((high - low)[(low <= 0) & (high >= 0)].sum())


def remove_symmetric_interval(intervals: FloatArray, center: float) -> FloatArray:
    """Remove from `intervals` all points that are nearer to `center` than the interval that contains 0 is."""
    low, high = intervals.T
    containing_zero = intervals[(low <= 0) & (high >= 0)]
    if len(containing_zero) == 0:
        return intervals
    nearest = float(np.clip(center, containing_zero.min(), containing_zero.max()))
    if nearest == center:
        return intervals
    return subtract_sets(intervals, np.sort([[nearest, 2 * center - nearest]]))


def normalize_intervals(raw_intervals: FloatArray, scale: float, resolution: float) -> FloatArray:
    """Return the union of `raw_intervals`, without the tiny intervals and separations that rounding creates.

    A spurious tiny interval is not harmless: if it lies much nearer to the mean than the true truncation set does, it
    takes all the probability. Lengths count as rounding below ``resolution * (scale + |t|)``, and an endpoint that
    close to 0 is moved to 0, which marks a tie. Beyond ``scale / resolution`` the line's own origin is lost in
    rounding, so endpoints there become infinite.
    """
    if resolution:
        is_out_of_range = np.abs(raw_intervals) > scale / resolution
        raw_intervals = np.where(is_out_of_range, np.copysign(np.inf, raw_intervals), raw_intervals)
        raw_intervals = raw_intervals[raw_intervals[:, 0] < raw_intervals[:, 1]]
    if len(raw_intervals) == 0:
        return np.empty((0, 2))

    # Merge intervals that overlap, or are separated only by rounding.
    low, high = raw_intervals[np.argsort(raw_intervals[:, 0])].T
    high = np.maximum.accumulate(high)
    merge_tolerance = resolution * (scale + np.abs(low[1:].clip(_MIN_FINITE_ENDPOINT)))
    is_separate = low[1:] > high[:-1] + merge_tolerance
    low = low[np.r_[True, is_separate]]
    high = high[np.r_[is_separate, True]]

    distance_from_zero = np.abs(np.clip(0.0, low, high))
    min_width = resolution * (scale + distance_from_zero)
    intervals = np.column_stack([low, high])[high - low > min_width]
    intervals[np.abs(intervals) <= resolution * scale] = 0.0
    return intervals
