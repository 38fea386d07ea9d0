"""Envelopes of lines and of quadratics in a scalar t, and arithmetic on piecewise quadratics.

As the response moves along a line ``y + t d``, a correlation is linear in t, and a residual sum of squares or a
validation error is piecewise quadratic. Which of several such functions is the largest or smallest decides a selection.

The envelope functions solve a batch of problems at once. Each row of their arguments is one set of functions, with its
own interval (low, high) of t. The upper (lower) envelope is their pointwise maximum (minimum), and consists of
segments on each of which one function attains it. It is found by a sweep from left to right. In a large batch, a cheap
screening test first discards the functions that cannot attain it.

Polynomial coefficients lie along the last axis, lowest power first: (c, b, a) represents ``c + b t + a t^2``.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from selective._linalg.arrays import Array, BoolArray, FloatArray, IndexArray, concatenate_records
from selective._linalg.interval_sets import find_interior_points, normalize_intervals

# Slopes that agree to this relative tolerance are equal; otherwise rounding would create distant crossings.
_PARALLEL_RTOL = 1e-13
# With fewer lines in all, screening costs more than it saves.
_MIN_LINES_TO_SCREEN = 4000
# Rows with more candidate lines than this form a separate batch, so that the other rows need less padding.
_MAX_SMALL_GROUP_LINES = 32
# Screening evaluates lines at this |t| instead of an infinite endpoint.
_MAX_LINE_ABSCISSA = 1e100
# Screening keeps a line that is below the reference line by at most this fraction of its value.
_LINE_SCREEN_RTOL = 1e-6
# In the test for coincident lines, a line's uncertainty is capped at this multiple of the maximal line's.
_MAX_UNCERTAINTY_RATIO = 1e3

# Coefficients of two quadratics that agree to this relative tolerance are equal: they come from the same fit.
TIE_RTOL = 1e-11
# Between crossings that differ only by rounding, the guesses of the minimal quadratic could cycle.
_MAX_RETRIES = 8
# With fewer quadratics in all, screening costs more than it saves.
_MIN_QUADRATICS_TO_SCREEN = 2000
# Rows with more candidate quadratics than this form a separate batch, so that the other rows need less padding.
_MAX_SMALL_GROUP_QUADRATICS = 6
# Screening evaluates quadratics at this |t| instead of an infinite endpoint.
_MAX_QUADRATIC_ABSCISSA = 1e50
# Screening keeps a quadratic that exceeds the reference by at most this fraction of the reference's magnitude.
_QUADRATIC_SCREEN_RTOL = 1e-9


class EnvelopeSegments(NamedTuple):
    """The segments of several rows' envelopes. Each field has the shape (segment_count,)."""

    row: IndexArray  # the row that the segment belongs to
    function_index: IndexArray  # the index, within that row, of the function that attains the envelope
    start: FloatArray  # the t at which the segment begins
    end: FloatArray  # the t at which it ends

    def take(self, indices: IndexArray | BoolArray) -> EnvelopeSegments:
        """Return the segments at `indices`, which may also be a mask."""
        return EnvelopeSegments._make(field[indices] for field in self)


def compute_upper_envelopes(
    offsets: FloatArray, slopes: FloatArray, scales: FloatArray, rounding: FloatArray, low: FloatArray, high: FloatArray
) -> EnvelopeSegments:
    """Compute each row's upper envelope of the lines ``offsets + t * slopes``.

    Of lines that coincide within rounding, the first is reported. NumPy's floating-point warnings must be off.

    Parameters
    ----------
    offsets, slopes, scales : ndarray of shape (row_count, line_count)
    rounding : ndarray of shape (2,)
        The offsets are uncertain by ``scales * rounding[0]``, and the slopes by ``scales * rounding[1]``.
    low, high : ndarray of shape (row_count,)
        The range of t, which may be infinite.

    Returns
    -------
    EnvelopeSegments
        Sorted by row, and then by t.
    """
    if offsets.size < _MIN_LINES_TO_SCREEN:
        return _sweep_lines(offsets, slopes, scales, rounding, low, high)

    is_candidate = _screen_lines(offsets, slopes, scales, rounding, low, high)
    counts = np.count_nonzero(is_candidate, axis=1)
    batches = []
    for rows in (np.flatnonzero(counts <= _MAX_SMALL_GROUP_LINES), np.flatnonzero(counts > _MAX_SMALL_GROUP_LINES)):
        if len(rows) == 0:
            continue
        lines = _pad_nonzero_indices(is_candidate[rows], counts[rows])
        candidate_index = (rows[:, None], lines)
        batch = _sweep_lines(
            offsets[candidate_index], slopes[candidate_index], scales[candidate_index], rounding, low[rows], high[rows]
        )
        batches.append(batch._replace(row=rows[batch.row], function_index=lines[batch.row, batch.function_index]))
    segments = concatenate_records(batches)
    return segments.take(np.argsort(segments.row, kind="stable"))


def _screen_lines(
    offsets: FloatArray, slopes: FloatArray, scales: FloatArray, rounding: FloatArray, low: FloatArray, high: FloatArray
) -> BoolArray:
    """Return a mask, shaped like `offsets`, of the lines that could be maximal between `low` and `high`.

    The reference is the maximal line at `low`. A line clearly below it at both endpoints is below it throughout.
    """
    rows = np.arange(len(low))
    at_low = offsets + slopes * low.clip(-_MAX_LINE_ABSCISSA, _MAX_LINE_ABSCISSA)[:, None]
    at_high = offsets + slopes * high.clip(-_MAX_LINE_ABSCISSA, _MAX_LINE_ABSCISSA)[:, None]
    argmax_at_low = at_low.argmax(axis=1)
    is_candidate = np.zeros(offsets.shape, dtype=bool)
    for values, end in ((at_low, low), (at_high, high)):
        reference_values = values[rows, argmax_at_low]
        uncertainty = 2 * rounding[0] + 2 * rounding[1] * np.abs(end).clip(max=_MAX_LINE_ABSCISSA)
        values += scales * uncertainty[:, None]
        is_candidate |= values >= (reference_values - _LINE_SCREEN_RTOL * np.abs(reference_values))[:, None]
    return is_candidate


def _pad_nonzero_indices(mask: BoolArray, counts: IndexArray) -> IndexArray:
    """Return the indices of the `counts` true entries in each row of `mask`, padded to the width ``max(counts)``."""
    row, line = np.divmod(np.flatnonzero(mask), mask.shape[1])
    row_starts = counts.cumsum() - counts
    # The padding repeats the row's first index, which does not change the envelope.
    lines = np.repeat(line[row_starts, None], counts.max(), axis=1)
    lines[row, np.arange(len(row)) - row_starts[row]] = line
    return lines


def _sweep_lines(
    offsets: FloatArray, slopes: FloatArray, scales: FloatArray, rounding: FloatArray, low: FloatArray, high: FloatArray
) -> EnvelopeSegments:
    """Compute `compute_upper_envelopes` without screening, by moving from `low` to each next crossing.

    A steeper line i overtakes the maximal line w at ``(offsets[w] - offsets[i]) / (slopes[i] - slopes[w])``.
    """
    rows = np.arange(len(low))  # those whose sweep has not reached `high`
    row_offsets, row_slopes = offsets, slopes
    start = low
    argmax = _find_initial_argmax(offsets, slopes, low)
    batches = []
    # Slopes only grow along an envelope, so this loop ends whatever rounding does.
    while len(rows):
        argmax_slopes = slopes[rows, argmax, None]
        slope_differences = row_slopes - argmax_slopes
        crossings = (offsets[rows, argmax, None] - row_offsets) / slope_differences
        np.putmask(crossings, slope_differences <= _PARALLEL_RTOL * np.abs(argmax_slopes), np.inf)
        successor = crossings.argmin(axis=1)
        end = np.clip(crossings[np.arange(len(rows)), successor], start, high[rows])
        batches.append(EnvelopeSegments(row=rows, function_index=argmax, start=start, end=end))

        is_unfinished = end < high[rows]
        rows = rows[is_unfinished]
        argmax = successor[is_unfinished]
        start = end[is_unfinished]
        row_offsets, row_slopes = offsets[rows], slopes[rows]

    segments = concatenate_records(batches)
    order = np.argsort(segments.row, kind="stable")
    has_length = segments.start < segments.end
    segments = segments.take(order[has_length[order]])
    return segments._replace(function_index=_find_first_coincident(offsets, slopes, scales, rounding, segments))


def _find_first_coincident(
    offsets: FloatArray, slopes: FloatArray, scales: FloatArray, rounding: FloatArray, segments: EnvelopeSegments
) -> IndexArray:
    """Return, for each of `segments`, the first line that equals the maximal one to within ``scales * rounding``."""
    rows = segments.row
    argmax_index = (rows, segments.function_index, None)
    # Either line's error can separate the two, but a very uncertain line must not match all others.
    argmax_scales = scales[argmax_index]
    pair_scales = argmax_scales + np.minimum(scales[rows], _MAX_UNCERTAINTY_RATIO * argmax_scales)
    is_coincident = np.abs(slopes[rows] - slopes[argmax_index]) <= rounding[1] * pair_scales
    is_coincident &= np.abs(offsets[rows] - offsets[argmax_index]) <= rounding[0] * pair_scales
    return is_coincident.argmax(axis=1)


def _find_initial_argmax(offsets: FloatArray, slopes: FloatArray, low: FloatArray) -> IndexArray:
    """Return the index of each row's maximal line at ``t = low``."""
    finite_low = np.where(low > -np.inf, low, 0.0)
    argmax = (offsets + finite_low[:, None] * slopes).argmax(axis=1)
    # Towards minus infinity the maximal line has the smallest slope, and among parallel lines the largest offset.
    unbounded = np.flatnonzero(low == -np.inf)
    if len(unbounded):
        min_slopes = slopes[unbounded].min(axis=1)
        is_parallel = slopes[unbounded] <= (min_slopes + _PARALLEL_RTOL * np.abs(min_slopes))[:, None]
        argmax[unbounded] = np.where(is_parallel, offsets[unbounded], -np.inf).argmax(axis=1)
    return argmax


class PiecewiseQuadratic(NamedTuple):
    """A function of t that equals ``c + b t + a t^2`` from ``starts[i]`` on, with ``c, b, a = coefficients[i]``."""

    # (segment_count,), increasing; the first segment also extends to the left. Any sortable keys can replace t.
    starts: Array
    coefficients: FloatArray  # (segment_count, 3)

    def get_coefficients(self, points: Array) -> FloatArray:
        """Return the coefficients immediately to the right of each of `points`, of shape (len(points), 3)."""
        indices = np.searchsorted(self.starts, points, "right") - 1
        return self.coefficients[np.maximum(indices, 0)]


class ComparisonSegments(NamedTuple):
    """Sorted subintervals on which two quadratics do not cross. Each field has the shape (segment_count,)."""

    interval_index: IndexArray  # the interval that the segment is a part of
    low: FloatArray
    high: FloatArray
    is_smaller: BoolArray  # whether the first quadratic is the smaller on the segment


def allocate_quadratics(*shape: int) -> FloatArray:
    """Return zeros of shape ``(*shape, 3)``, with each power's coefficients contiguous in memory.

    NumPy is several times slower when its innermost loop is over three numbers.
    """
    return np.moveaxis(np.zeros((3, *shape)), 0, -1)


def expand_stacked_squared_norms(lines: FloatArray, slope_tolerance: float) -> FloatArray:
    """Apply `expand_squared_norms` to `lines` of shape (..., 2, n), which holds intercepts and then slopes."""
    return expand_squared_norms(lines[..., 0, :], lines[..., 1, :], slope_tolerance)


def expand_squared_norms(intercepts: FloatArray, slopes: FloatArray, slope_tolerance: float) -> FloatArray:
    """Return the coefficients, of shape (..., 3), of ``|u + t v|^2 = u @ u + 2 (u @ v) t + (v @ v) t^2``.

    `intercepts` (u) and `slopes` (v) have the shape (..., n). A slope of norm at most `slope_tolerance` counts as 0.
    """
    c = np.einsum("...n,...n->...", intercepts, intercepts)
    b = 2 * np.einsum("...n,...n->...", intercepts, slopes)
    a = np.einsum("...n,...n->...", slopes, slopes)
    # A slope that is only rounding would dominate at large |t|.
    has_slope = a > slope_tolerance**2
    return np.stack([c, b * has_slope, a * has_slope], axis=-1)


def sum_piecewise(terms: Sequence[PiecewiseQuadratic]) -> PiecewiseQuadratic:
    """Return the sum of `terms`."""
    if len(terms) == 1:
        return terms[0]
    starts = np.unique(np.concatenate([term.starts for term in terms]))
    return PiecewiseQuadratic(starts, reduce(np.add, [term.get_coefficients(starts) for term in terms]))


def replace_on_intervals(
    outside: PiecewiseQuadratic, inside: PiecewiseQuadratic, intervals: FloatArray
) -> PiecewiseQuadratic:
    """Return the function that equals `inside` on `intervals`, sorted (low, high) rows, and `outside` elsewhere."""
    endpoints = intervals.ravel()

    def is_inside(points: FloatArray) -> BoolArray:
        return endpoints.searchsorted(points, "right") % 2 == 1

    kept_starts = [outside.starts[~is_inside(outside.starts)], inside.starts[is_inside(inside.starts)]]
    starts = np.unique(np.concatenate([[-np.inf], *kept_starts, endpoints[endpoints < np.inf]]))
    uses_inside = is_inside(starts)[:, None]
    coefficients = np.where(uses_inside, inside.get_coefficients(starts), outside.get_coefficients(starts))
    return PiecewiseQuadratic(starts, coefficients)


def subtract_quadratics(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the coefficients ``first - second``, of shape (..., 3), with differences within rounding set to 0."""
    magnitudes = np.abs(first) + np.abs(second)
    # In a squared norm b is a product of two vectors, so its rounding error scales with their norms.
    magnitudes[..., 1] = np.sqrt(magnitudes[..., 0]) * np.sqrt(magnitudes[..., 2])
    differences = first - second
    return differences * (np.abs(differences) > TIE_RTOL * magnitudes)


def find_quadratic_roots(c: FloatArray, b: FloatArray, a: FloatArray) -> FloatArray:
    """Return where ``c + b t + a t^2`` changes sign, along a new last axis; infinity for none.

    With ``q = -(b + sign(b) sqrt(b^2 - 4 a c)) / 2``, the roots are ``q / a`` and ``c / q``. This
    form never cancels, and covers ``a == 0`` with an infinite root.
    """
    with np.errstate(all="ignore"):
        discriminant = b * b - 4 * a * c
        q = -(b + np.copysign(np.sqrt(discriminant), b)) / 2
        roots = np.stack([np.where(a != 0, q / a, np.inf), c / q], axis=-1)
    roots[~(discriminant > 0)] = np.inf
    return roots


def compute_lower_envelopes(
    costs: FloatArray, is_allowed: BoolArray, low: FloatArray, high: FloatArray
) -> EnvelopeSegments:
    """Compute each row's lower envelope of quadratics. Of tied quadratics, the first is reported.

    Parameters
    ----------
    costs : ndarray of shape (row_count, quadratic_count, 3)
    is_allowed : ndarray of shape (row_count, quadratic_count)
        Mask of the quadratics to compare.
    low, high : ndarray of shape (row_count,)
        The range of t.

    Returns
    -------
    EnvelopeSegments
        Not sorted by row.
    """
    if is_allowed.size < _MIN_QUADRATICS_TO_SCREEN:
        return _sweep_quadratics(costs, is_allowed, low, high)
    is_candidate = is_allowed & _screen_quadratics(costs, is_allowed, low, high)
    counts = np.count_nonzero(is_candidate, axis=1)
    rows = np.flatnonzero(counts == 1)
    batches = [EnvelopeSegments(rows, is_candidate[rows].argmax(axis=1), low[rows], high[rows])]
    for in_group in ((counts > 1) & (counts <= _MAX_SMALL_GROUP_QUADRATICS), counts > _MAX_SMALL_GROUP_QUADRATICS):
        rows = np.flatnonzero(in_group)
        if len(rows):
            candidates = _pad_nonzero_indices(is_candidate[rows], counts[rows])
            is_unpadded = np.arange(candidates.shape[1]) < counts[rows, None]
            batch = _sweep_quadratics(costs[rows[:, None], candidates], is_unpadded, low[rows], high[rows])
            function_index = candidates[batch.row, batch.function_index]
            batches.append(batch._replace(row=rows[batch.row], function_index=function_index))
    return concatenate_records(batches)


def _screen_quadratics(costs: FloatArray, is_allowed: BoolArray, low: FloatArray, high: FloatArray) -> BoolArray:
    """Return a mask, shaped like `is_allowed`, of the `costs` that could be minimal between `low` and `high`.

    Each is compared with a reference, the allowed quadratic with the smallest sum at the two endpoints. Between the
    endpoints, a quadratic lies below its chord by at most ``a * ((high - low) / 2)^2``.
    """
    c, b, a = np.moveaxis(costs, -1, 0)
    start = low.clip(-_MAX_QUADRATIC_ABSCISSA, _MAX_QUADRATIC_ABSCISSA)[:, None]
    end = high.clip(-_MAX_QUADRATIC_ABSCISSA, _MAX_QUADRATIC_ABSCISSA)[:, None]
    at_start = c + start * (b + start * a)
    at_end = c + end * (b + end * a)
    totals = at_start + at_end
    np.putmask(totals, ~is_allowed, np.inf)
    reference = (np.arange(len(low)), totals.argmin(axis=1), None)

    min_endpoint_excess = np.minimum(at_start - at_start[reference], at_end - at_end[reference])
    chord_deviations = np.maximum(a - a[reference], 0.0) * ((end - start) / 2) ** 2
    distance = np.maximum(np.abs(start), np.abs(end))
    magnitudes = np.abs(c[reference]) + distance * (np.abs(b[reference]) + distance * np.abs(a[reference]))
    return np.asarray(min_endpoint_excess - chord_deviations <= _QUADRATIC_SCREEN_RTOL * magnitudes)


def _sweep_quadratics(costs: FloatArray, is_allowed: BoolArray, low: FloatArray, high: FloatArray) -> EnvelopeSegments:
    """Compute `compute_lower_envelopes` without screening, by moving from `low` to `high`.

    A guess of the minimal quadratic keeps its rank up to its next crossing with any other, so one point before that
    crossing decides whether it is minimal. If it is not, the minimal quadratic at that point is the next guess.
    """
    rows = np.arange(len(low))  # those whose sweep has not reached `high`
    start, end = low, high
    guess = is_allowed.argmax(axis=1)
    retries = np.zeros(len(low), dtype=int)
    batches = []
    while len(rows):
        # Each quadratic's excess over the guess, and where that next changes sign.
        c, b, a = np.moveaxis(subtract_quadratics(costs[rows], costs[rows, guess, None]), -1, 0)
        roots = find_quadratic_roots(c, b, a)
        roots[~is_allowed[rows, :, None] | (roots <= start[:, None, None])] = np.inf
        next_crossing = np.minimum(roots.min(axis=(1, 2)), high[rows])
        crossing_index = roots.min(axis=2).argmin(axis=1)

        # The trial interval only shrinks from guess to guess, so a rejected guess cannot become minimal on it.
        end = np.minimum(next_crossing, end)
        t = find_interior_points(start, end)[:, None]
        argmin = np.where(is_allowed[rows], c + t * (b + t * a), np.inf).argmin(axis=1)
        is_confirmed = argmin == guess
        is_resolved = is_confirmed | (retries > _MAX_RETRIES)
        end = np.where(is_confirmed, next_crossing, end)
        batches.append(EnvelopeSegments(rows[is_resolved], argmin[is_resolved], start[is_resolved], end[is_resolved]))

        # A resolved row continues from its segment's end, where the crossing quadratic is likely to be minimal.
        is_unfinished = ~is_resolved | (end < high[rows])
        guess = np.where(is_resolved & is_allowed[rows, crossing_index], crossing_index, argmin)[is_unfinished]
        start = np.where(is_resolved, end, start)[is_unfinished]
        end = np.where(is_resolved, high[rows], end)[is_unfinished]
        retries = np.where(is_resolved, 0, retries + 1)[is_unfinished]
        rows = rows[is_unfinished]
    return concatenate_records(batches)


def find_smaller_intervals(first: PiecewiseQuadratic, second: PiecewiseQuadratic, wins_ties: bool) -> FloatArray:
    """Return sorted (low, high) rows, which may touch, on which ``first < second``; ``<=`` if `wins_ties`."""
    breakpoints = np.unique(np.concatenate([[-np.inf, np.inf], first.starts, second.starts]))
    starts, ends = breakpoints[:-1], breakpoints[1:]
    segments = split_at_crossings(
        first.get_coefficients(starts), second.get_coefficients(starts), starts, ends, wins_ties
    )
    return np.column_stack([segments.low, segments.high])[segments.is_smaller]


def split_at_crossings(
    first: FloatArray, second: FloatArray, low: FloatArray, high: FloatArray, wins_ties: bool
) -> ComparisonSegments:
    """Split each interval (`low`, `high`) where its quadratics `first` and `second`, of shape (count, 3), cross.

    Where the two are identical, `first` counts as the smaller if `wins_ties`.
    """
    c, b, a = subtract_quadratics(first, second).T

    # The two roots cut each interval in three parts, of which some may be empty.
    roots = np.sort(find_quadratic_roots(c, b, a)).clip(low[:, None], high[:, None])
    breakpoints = np.column_stack([low, roots, high])

    # Towards minus infinity the highest power sets the difference's sign. Each root flips it.
    leftmost_if_linear = np.where(b != 0, -b, c)
    leftmost = np.where(a != 0, a, leftmost_if_linear)
    is_smaller = leftmost[:, None] * [1, -1, 1] < 0
    if wins_ties:
        is_smaller[leftmost == 0] = True

    starts, ends = breakpoints[:, :-1], breakpoints[:, 1:]
    nonempty = np.nonzero(starts < ends)
    return ComparisonSegments(nonempty[0], starts[nonempty], ends[nonempty], is_smaller[nonempty])


def compute_squared_quadratics(coefficients: FloatArray) -> FloatArray:
    """Square the quadratics with `coefficients` of shape (..., 3), giving quartics of shape (..., 5)."""
    c, b, a = np.moveaxis(coefficients, -1, 0)
    return np.stack([c * c, 2 * c * b, b * b + 2 * c * a, 2 * b * a, a * a], axis=-1)


def find_nonnegative_intervals(polynomials: FloatArray, intervals: FloatArray) -> FloatArray:
    """Return the subset of `intervals`, sorted (low, high) rows, on which the same row of `polynomials` is >= 0."""
    signs = _find_constant_signs(polynomials, intervals)
    nonnegative = [intervals[signs > 0]]
    highest_power_first = polynomials[signs == 0, ::-1]
    for coefficients, (low, high) in zip(highest_power_first, intervals[signs == 0], strict=True):
        # Cutting at a complex root's real part too does no harm.
        roots = np.sort(np.roots(coefficients).real)
        breakpoints = np.r_[low, roots[(roots > low) & (roots < high)], high]
        values = np.polyval(coefficients, find_interior_points(breakpoints[:-1], breakpoints[1:]))
        nonnegative.append(np.column_stack([breakpoints[:-1], breakpoints[1:]])[values >= 0])
    return normalize_intervals(np.concatenate(nonnegative), scale=0.0, resolution=0.0)


def _find_constant_signs(polynomials: FloatArray, intervals: FloatArray) -> FloatArray:
    """Return the sign of each of `polynomials` if it is provably constant on its row of `intervals`, and otherwise 0.

    It is if the magnitude at the lower endpoint exceeds twice the interval's width times a bound on the slope.
    """
    with np.errstate(all="ignore"):
        low, high = intervals.T
        values = polyval(low, polynomials.T, tensor=False)
        max_abs_t = np.maximum(np.abs(low), np.abs(high))
        slope_bound = polyval(max_abs_t, polyder(np.abs(polynomials.T)), tensor=False)
        return np.where(np.abs(values) > 2 * (high - low) * slope_bound, np.sign(values), 0.0)


def group_quadratics_by_line(table: FloatArray, line_count: int) -> list[PiecewiseQuadratic]:
    """Return a function for each of `line_count` lines, from the (line index, start, c, b, a) rows of `table`."""
    table = table[np.lexsort([table[:, 1], table[:, 0]])]
    lines, starts, coefficients = table[:, 0], table[:, 1], table[:, 2:]
    first_rows = lines.searchsorted(np.arange(line_count + 1)).tolist()
    return [PiecewiseQuadratic(starts[start:stop], coefficients[start:stop]) for start, stop in pairwise(first_rows)]
