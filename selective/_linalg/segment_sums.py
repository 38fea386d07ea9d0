"""Cumulative sums within segments, and sums over overlapping intervals, without cancellation.

These give the sums over risk sets of a Cox model. Values lie along the last axis. One global cumulative sum, which adds
a segment or an interval at its start and subtracts it at its end, would lose a small value's digits to a large one that
had already left. Here nothing is subtracted.

`SegmentReducer` handles disjoint segments of consecutive entries.

`IntervalIncidence` sums over the intervals that cover each point, and over the points that each interval covers. Each
interval is split into two halves, not necessarily equal, at its dyadic pivot: the boundary in it whose index has the
most trailing zero bits. The halves on one side of one pivot are nested, so in order of length their cumulative sums
give each point's total. A point lies beside at most one pivot for each bit.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from selective._linalg.arrays import Array, FloatArray, IndexArray

# Up to this many segments, a loop over them is faster than a padded layout.
_MAX_LOOPED_SEGMENTS = 16


class SegmentReducer:
    """Reductions along the last axis, within each segment of consecutive entries that have equal `labels`."""

    def __init__(self, labels: IndexArray) -> None:
        is_start = np.ones(len(labels), dtype=bool)
        is_start[1:] = labels[1:] != labels[:-1]
        self.starts = np.flatnonzero(is_start)
        self.sizes = np.diff(self.starts, append=len(labels))
        self.last_indices = self.starts + self.sizes - 1

    def sum_segments(self, values: FloatArray) -> FloatArray:
        """Return each segment's sum of `values`, of shape (..., segment_count)."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def compute_maxima(self, values: Array) -> Array:
        """Return each segment's maximum of `values`, of shape (..., segment_count)."""
        return np.maximum.reduceat(values, self.starts, axis=-1)

    def broadcast_to_entries(self, segment_values: Array) -> Array:
        """Repeat `segment_values`, of shape (..., segment_count), for each entry of their segments."""
        return segment_values.repeat(self.sizes, axis=-1)

    def compute_prefix_sums(self, values: FloatArray) -> FloatArray:
        """Return, for each entry, the sum of `values` from the start of its segment to itself, inclusive."""
        return self._accumulate_segments(values, backward=False)

    def compute_suffix_sums(self, values: FloatArray) -> FloatArray:
        """Return, for each entry, the sum of `values` from itself, inclusive, to the end of its segment."""
        return self._accumulate_segments(values, backward=True)

    def compute_exclusive_prefix_sums(self, values: FloatArray) -> FloatArray:
        """Return, for each entry, the sum of the earlier `values` in its segment."""
        sums = np.empty(values.shape)
        sums[..., 1:] = self.compute_prefix_sums(values)[..., :-1]
        sums[..., self.starts] = 0.0
        return sums

    def compute_exclusive_suffix_sums(self, values: FloatArray) -> FloatArray:
        """Return, for each entry, the sum of the later `values` in its segment."""
        sums = np.empty(values.shape)
        sums[..., :-1] = self.compute_suffix_sums(values)[..., 1:]
        sums[..., self.last_indices] = 0.0
        return sums

    def _accumulate_segments(self, values: FloatArray, backward: bool) -> FloatArray:
        if len(self.starts) > _MAX_LOOPED_SEGMENTS:
            layout = self._backward_layout if backward else self._forward_layout
            cells = layout.accumulate_rows(values.take(layout.entry_of_cell, axis=-1))
            return cells.take(layout.cell_of_entry, axis=-1)
        sums = np.empty(values.shape)
        step = -1 if backward else 1
        for start, last in zip(self.starts.tolist(), self.last_indices.tolist(), strict=True):
            segment = (..., slice(start, last + 1))
            values[segment][..., ::step].cumsum(axis=-1, out=sums[segment][..., ::step])
        return sums

    @cached_property
    def _forward_layout(self) -> PaddedLayout:
        return PaddedLayout(self.starts, self.sizes, step=1)

    @cached_property
    def _backward_layout(self) -> PaddedLayout:
        return PaddedLayout(self.last_indices, self.sizes, step=-1)


class PaddedLayout:
    """Segments of similar `sizes` as the rows of a table, so that one ``cumsum`` call accumulates them all.

    A segment is read from its entry of `origins` with a `step` of 1 or -1, and is padded to its table's width by
    repeating its last entry. Cells are the elements of all the tables, concatenated. `entry_of_cell` and
    `cell_of_entry` map between the indices of cells and of the original entries.
    """

    def __init__(self, origins: IndexArray, sizes: IndexArray, step: int) -> None:
        widths = sizes
        if len(sizes) > _MAX_LOOPED_SEGMENTS:
            # Each width keeps the leading three bits of a size, which pads by a quarter at most.
            granularities = 2 ** np.maximum(np.frexp(sizes)[1] - 3, 0)
            widths = -(-sizes // granularities) * granularities
        segment_order = np.argsort(widths, kind="stable")
        widths = widths[segment_order]
        segment_of_cell = segment_order.repeat(widths)
        ranks = np.arange(len(segment_of_cell)) - (widths.cumsum() - widths).repeat(widths)
        last_ranks = sizes[segment_of_cell] - 1
        self.entry_of_cell = origins[segment_of_cell] + step * np.minimum(ranks, last_ranks)
        unpadded = np.flatnonzero(ranks <= last_ranks)
        self.cell_of_entry = unpadded[np.argsort(self.entry_of_cell[unpadded])]
        unique_widths, counts = np.unique(widths, return_counts=True)
        self._shapes = list(zip(counts.tolist(), unique_widths.tolist(), strict=True))

    def accumulate_rows(self, cells: FloatArray, toward_origin: bool = False) -> FloatArray:
        """Return each row's cumulative sums of `cells`, which may be overwritten; in reverse if `toward_origin`."""
        cells = np.ascontiguousarray(cells)
        start = 0
        for count, width in self._shapes:
            end = start + count * width
            # This splits one axis in two, and so is a view.
            table = cells[..., start:end].reshape(*cells.shape[:-1], count, width)
            if toward_origin:
                table = table[..., ::-1]
            table.cumsum(axis=-1, out=table)
            start = end
        return cells


class IntervalIncidence:
    """The incidence of intervals ``starts <= point < ends`` and `point_count` points.

    Pivots are indexed from each interval's entry of `origins`, which is at or before its start. An interval that starts
    at its origin is therefore not split.
    """

    def __init__(self, starts: IndexArray, ends: IndexArray, origins: IndexArray, point_count: int) -> None:
        pivots = origins + _find_dyadic_pivots(starts - origins, ends - origins)
        # The halves after the pivots, and then those before them.
        lengths = np.concatenate([ends - pivots, pivots - starts])
        directions = np.repeat([1, -1], len(starts))
        first_points = np.concatenate([pivots, pivots - 1])
        sides = 2 * first_points + (directions > 0)
        halves = np.lexsort((lengths, sides))
        halves = halves[lengths[halves] > 0]
        segments = SegmentReducer(sides[halves])
        interval_indices = halves % len(starts)
        # Each side's halves, from the longest.
        self._layout = PaddedLayout(segments.last_indices, segments.sizes, step=-1)
        cells = self._layout.cell_of_entry
        self._interval_of_cell = interval_indices[self._layout.entry_of_cell]
        cell_count = len(self._interval_of_cell)
        self._to_intervals = _build_indicator_matrix(interval_indices, cells, (len(starts), cell_count))

        # The cumulative sum at a half is the total for the points that it covers and no shorter half does.
        half_lengths = lengths[halves]
        previous_lengths = np.roll(half_lengths, 1)
        previous_lengths[segments.starts] = 0
        point_counts = half_lengths - previous_lengths
        half_of_point = np.arange(len(halves)).repeat(point_counts)
        distances = np.arange(len(half_of_point)) + (half_lengths - point_counts.cumsum())[half_of_point]
        points = first_points[halves][half_of_point] + directions[halves][half_of_point] * distances
        self._to_points = _build_indicator_matrix(points, cells[half_of_point], (point_count, cell_count))
        self._to_cells = self._to_points.T

    def sum_by_point(self, interval_values: FloatArray) -> FloatArray:
        """Sum `interval_values` over the intervals that cover each point, giving the shape (..., point_count)."""
        cells = self._layout.accumulate_rows(interval_values.take(self._interval_of_cell, axis=-1))
        return (self._to_points @ cells.T).T

    def sum_by_interval(self, point_values: FloatArray) -> FloatArray:
        """Sum `point_values` over the points that each interval covers, giving the shape (..., interval_count)."""
        cells = self._layout.accumulate_rows((self._to_cells @ point_values.T).T, toward_origin=True)
        return (self._to_intervals @ cells.T).T


def _find_dyadic_pivots(lows: IndexArray, highs: IndexArray) -> IndexArray:
    """Return the integer from each of `lows` to its entry of `highs`, inclusive, with the most trailing zero bits."""
    highest_differing_bit = np.frexp((lows - 1) ^ highs)[1] - 1
    trailing_zeros = np.maximum(highest_differing_bit, 0)
    return np.where(lows == 0, 0, highs >> trailing_zeros << trailing_zeros)


def _build_indicator_matrix(rows: IndexArray, columns: IndexArray, shape: tuple[int, int]) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=shape)
