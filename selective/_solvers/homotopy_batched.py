"""The lasso homotopy in the response, along many rays ``y + t * d`` at once.

KKT conditions
--------------
The coefficients b minimize ``|y - X b|^2 / 2 + penalties @ |b|`` if and only if each column's correlation with the
residual, ``c[j] = X[:, j] @ (y - X b)``, satisfies::

    c[j] == signs[j] * penalties[j]  and  signs[j] * b[j] >= 0     if j is active,
    |c[j]| <= penalties[j]           and  b[j] == 0                if j is inactive.

So each column has one fixed and one free quantity. As in the simplex method, the free one is called its basic value:
the coefficient of an active column, and the correlation of an inactive one.

Rays
----
On a ray, t runs from 0 to some end while the penalties stay fixed. A segment is an interval of t with a constant
active set A. On it the basic values are affine in t. With P the projection on the span of X[:, A], their slopes are::

    b'[A] = the least-squares coefficients of d on X[:, A],
    c'[j] = X[:, j] @ (d - P d)                                    if j is inactive.

A breakpoint occurs when a basic value reaches its bound. An inactive column enters when its correlation reaches plus
or minus its penalty, and an active one leaves when its coefficient reaches 0. The solution is continuous in t, so this
active-set update changes only the slopes. The updated column exchanges its free and fixed quantities, so its basic
value restarts at the fixed value.

In each iteration every unfinished ray advances to its own next breakpoint, in one set of array operations.
(`LassoHomotopy` follows a single line, and re-solves after each update.) The slopes are updated in one of two ways.

Orthogonal updates
------------------
The rounding errors of `OrthogonalUpdater` grow with the condition number, not its square. All rays start from the same
active columns, and share their factorization ``basis.T @ R``, which is never modified. An update makes a ray's span
gain or lose one dimension, and the ray records only:

- u, the unit vector in that dimension;
- w, the coefficients for which ``X @ w == u``;
- e, the rank change: +1 for a gain and -1 for a loss.

With sums over the ray's updates so far, any vector v then has::

    P v                        = basis.T @ basis @ v + sum(e * (u @ v) * u),
    least-squares coefficients = R^-1 @ basis @ v    + sum(e * (u @ v) * w).

An update adds one term to each sum. So with ``h = e * (u @ d)``, the slopes become::

    b' += h * w,        c' -= h * (X.T @ u),

where the updated column's new slope starts from 0.

Sweep updates
-------------
`SweepUpdater` is several times faster, but squares the condition number. With G = X'X and the inactive columns I, the
tableau of the sweep operator (Goodnight 1979) is the symmetric matrix::

    T[A, A] = -G[A, A]^-1
    T[A, I] = G[A, A]^-1 G[A, I]
    T[I, I] = G[I, I] - G[I, A] T[A, I]

Row j gives the change in the other slopes if column j enters (e = +1) or leaves (e = -1). Let the pivot be ``T[j, j]``,
and let z be row j with e subtracted from its pivot. The update is then::

    slopes -= z * slopes[j] / pivot,        T -= outer(z, z) / pivot,        T[j, j] = -1 / pivot.

Rays share their initial tableau. Each records only its vectors z and its own diagonal, and computes a row on demand.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm

from selective._linalg.arrays import (
    SLOPE_TOLERANCE,
    Array,
    BoolArray,
    FloatArray,
    IndexArray,
    compute_row_norms,
    concatenate_records,
    iter_chunks,
)
from selective._linalg.homotopy import LassoHomotopy, get_max_degenerate_steps

# The number of updates per ray for which the history arrays are first allocated.
_INITIAL_CAPACITY = 8
# The largest variance inflation factor -T[j, j] of an active column for sweeps, whose rounding errors it amplifies.
_MAX_VIF = 1e5
# With more columns than this, or than twice the rows, a tableau costs more than it saves.
_MAX_SWEEP_COLUMNS = 1024
# Rays are processed in batches whose vectors of length n and p total about this many elements.
_MAX_BATCH_ELEMENTS = 2**17
# Breakpoints whose values of t agree to this relative precision are tied.
_TIE_RTOL = 1e-13


class ValidationDesign:
    """The validation rows `X`, of shape (n, p), prepared for predicting from many coefficient vectors at once.

    If `X` is upper triangular, as after reduction by QR, a triangular product halves the work.
    """

    def __init__(self, X: FloatArray) -> None:
        self._X = X
        self._padded_triangular = None
        n, p = X.shape
        if n >= p and not np.tril(X, -1).any():
            self._padded_triangular = np.zeros((n, n), order="F")
            self._padded_triangular[:, :p] = X

    def predict_batch(self, coefficients: FloatArray, is_active: BoolArray) -> FloatArray:
        """Return ``(coefficients * is_active) @ X.T``; both arguments have shape (fits, p)."""
        n, p = self._X.shape
        used_columns = np.flatnonzero(is_active.any(axis=0))
        # On wide data, few columns are ever active.
        if 2 * len(used_columns) < p:
            return (coefficients[:, used_columns] * is_active[:, used_columns]) @ self._X.T[used_columns]
        if self._padded_triangular is None:
            return (coefficients * is_active) @ self._X.T
        padded = np.zeros((len(coefficients), n))
        np.multiply(coefficients, is_active, out=padded[:, :p])
        return np.asarray(dtrmm(1.0, self._padded_triangular, padded.T, overwrite_b=True).T)


class HomotopyProblem(NamedTuple):
    """The rays ``y + t * directions[i]``, which start from one lasso solution."""

    solver: LassoHomotopy  # holds the solution at y, and is left unchanged
    y: FloatArray
    directions: FloatArray  # (rays, n): of about unit norm, since a slope below SLOPE_TOLERANCE counts as 0


class DirectionBatch:
    """The `rays` of `problem`, with the factorization ``X[:, active] == basis.T @ R`` at its y.

    `rays` indexes ``problem.directions``, and `ray_indices` numbers those rays across all problems.
    """

    def __init__(self, problem: HomotopyProblem, rays: IndexArray, ray_indices: IndexArray) -> None:
        qr = problem.solver.qr
        self.solver = problem.solver
        self.y = problem.y
        self.directions = problem.directions[rays]
        self.ray_indices = ray_indices
        self.active = np.array(qr.active, dtype=np.intp)
        self.basis = qr.basis
        self.R_inverse = qr.invert_factor()

    def compute_initial_state(self) -> tuple[FloatArray, FloatArray]:
        """Return the basic values at t = 0, of shape (p,), and their slopes on each ray, of shape (rays, p)."""
        solver = self.solver
        active = self.active
        # The KKT conditions give b[A] = R^-1 (basis @ y - R^-T (signs * penalties)[A]).
        # Row 0 is for y, and yields the basic values. The other rows yield each ray's slopes, which do not involve
        # the penalties, since those are constant.
        vectors = np.vstack([self.y, self.directions])
        coordinates = vectors @ self.basis.T
        # Shrink y's coordinates to the lasso's fit, so that its residual below is the lasso's.
        coordinates[0] -= (solver.signs[active] * solver.penalties[active]) @ self.R_inverse
        coefficients = coordinates @ self.R_inverse.T
        basic_values = (vectors - coordinates @ self.basis) @ solver.X
        basic_values[:, active] = coefficients
        return basic_values[0], basic_values[1:]


class MaskCompactor:
    """Filters arrays in place to the rows in `mask`. The last kept rows overwrite the dropped ones, to copy few."""

    def __init__(self, mask: BoolArray) -> None:
        self._kept_count = np.count_nonzero(mask)
        self._destinations = (~mask[: self._kept_count]).nonzero()[0]
        self._sources = self._kept_count + mask[self._kept_count :].nonzero()[0]

    def compress_rows(self, array: Array) -> Array:
        """Move the kept rows to the front of `array`, and return a view of them."""
        array[self._destinations] = array[self._sources]
        return array[: self._kept_count]

    def compress_history(self, history: FloatArray, update_count: int) -> FloatArray:
        """Apply `compress_rows` to `history`, copying only the first `update_count` entries of its axis 1."""
        self.compress_rows(history[:, :update_count])
        return history[: self._kept_count]


class ActiveSetUpdater(ABC):
    """The history of active-set updates of the unfinished rays, which all have equally many."""

    @abstractmethod
    def update_active_sets(self, columns: IndexArray, signs: IndexArray, slopes: FloatArray) -> BoolArray:
        """Let ``columns[i]`` enter or leave the active set of ray i, and update `slopes` in place.

        `signs` and `slopes` have shape (rays, p), and `signs` are those before the update. Return a mask of the rays
        that were updated: a column in the span of the active ones cannot enter.
        """

    @abstractmethod
    def filter_rays(self, compactor: MaskCompactor) -> None:
        """Keep only the rays that `compactor` keeps."""


def _sum_weighted(weights: FloatArray, vectors: FloatArray) -> FloatArray:
    """Sum each ray's `vectors`, of shape (rays, updates, length), with its `weights`, of shape (rays, updates)."""
    return (weights[:, None] @ vectors)[:, 0]


def _expand_capacity(history: FloatArray) -> FloatArray:
    """Return a copy of `history` whose axis 1 is about 1.5 times as long; the new entries are uninitialized."""
    ray_count, capacity = history.shape[:2]
    expanded = np.empty((ray_count, 1 + capacity + capacity // 2, *history.shape[2:]))
    expanded[:, :capacity] = history
    return expanded


class _Projection(NamedTuple):
    """The projection of one vector v per ray on that ray's active span."""

    projected: FloatArray  # (rays, n): the projection, P v
    coordinates: FloatArray  # (rays, initially active columns): basis @ v
    signed_products: FloatArray  # (rays, updates): e * (u @ v)


class OrthogonalUpdater(ActiveSetUpdater):
    """Represents each ray's active span by the initial span of `batch` and the (u, w, e) of its own updates."""

    def __init__(self, batch: DirectionBatch) -> None:
        n, p = batch.solver.X.shape
        ray_count = len(batch.ray_indices)
        self._batch = batch
        self._X = batch.solver.X
        self._inverse_row = np.full(p, -1)  # each column's row of R^-1; -1 if it is initially inactive
        self._inverse_row[batch.active] = np.arange(len(batch.active))
        self._directions = batch.directions.copy()

        # e, u and w, by ray and update. Only the first `_update_count` entries of axis 1 are filled.
        self._update_count = 0
        self._rank_changes: FloatArray = np.zeros((ray_count, _INITIAL_CAPACITY))
        self._unit_vectors: FloatArray = np.zeros((ray_count, _INITIAL_CAPACITY, n))
        self._unit_coefficients: FloatArray = np.zeros((ray_count, _INITIAL_CAPACITY, p))

    def update_active_sets(self, columns: IndexArray, signs: IndexArray, slopes: FloatArray) -> BoolArray:
        rays = np.arange(len(columns))
        is_active = signs != 0
        is_entering = ~is_active[rays, columns]
        vectors, coefficients = self._compute_update_vectors(columns, is_entering, is_active)
        norms = compute_row_norms(vectors)

        # A ray whose column is rejected records an update of zeros, so that all histories have one length.
        is_accepted = ~is_entering | (norms > self._batch.solver.tolerances[columns])
        rank_changes = np.where(is_entering, 1.0, -1.0) * is_accepted
        scales = np.where(is_accepted, 1 / norms, 0.0)[:, None]
        unit_vectors = vectors * scales
        unit_coefficients = coefficients * scales
        self._record_update(unit_vectors, unit_coefficients, rank_changes)

        updated = (rays[is_accepted], columns[is_accepted])
        is_active[updated] = is_entering[is_accepted]
        slopes[updated] = 0.0
        signed_products = (rank_changes * np.einsum("ij,ij->i", unit_vectors, self._directions))[:, None]
        coefficient_updates = signed_products * unit_coefficients
        correlation_updates = (-signed_products * unit_vectors) @ self._X
        slopes += np.where(is_active, coefficient_updates, correlation_updates)
        return is_accepted

    def filter_rays(self, compactor: MaskCompactor) -> None:
        self._directions = compactor.compress_rows(self._directions)
        self._rank_changes = compactor.compress_rows(self._rank_changes)
        self._unit_vectors = compactor.compress_history(self._unit_vectors, self._update_count)
        self._unit_coefficients = compactor.compress_history(self._unit_coefficients, self._update_count)

    def _record_update(self, unit_vectors: FloatArray, unit_coefficients: FloatArray, rank_changes: FloatArray) -> None:
        """Append one update to each ray's history. An entry of 0 in `rank_changes` leaves that span unchanged."""
        index = self._update_count
        if index == self._rank_changes.shape[1]:
            self._rank_changes = _expand_capacity(self._rank_changes)
            self._unit_vectors = _expand_capacity(self._unit_vectors)
            self._unit_coefficients = _expand_capacity(self._unit_coefficients)
        self._rank_changes[:, index] = rank_changes
        self._unit_vectors[:, index] = unit_vectors
        self._unit_coefficients[:, index] = unit_coefficients
        self._update_count += 1

    def _compute_update_vectors(
        self, columns: IndexArray, is_entering: BoolArray, is_active: BoolArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the u and w of each ray's update of `columns`, before normalization, with shapes (rays, n), (rays, p).

        A column x that enters adds its residual ``x - P x`` to the span. One that leaves removes its contrast.
        `is_active`, of shape (rays, p), marks the active columns before the update.
        """
        vectors = self._X.T[columns]
        if not is_entering.all():
            vectors = np.where(is_entering[:, None], vectors, self._compute_contrasts(columns))

        # A contrast is in the span already: projecting it removes rounding error, and gives its coefficients.
        # The second projection reorthogonalizes the residual against the span.
        first = self._project_vectors(vectors)
        residuals = vectors - first.projected
        second = self._project_vectors(residuals)
        residuals -= second.projected

        # The least-squares coefficients of the vectors.
        signed_products = first.signed_products + second.signed_products
        coordinates = first.coordinates + second.coordinates
        coefficients = _sum_weighted(signed_products, self._unit_coefficients[:, : self._update_count])
        coefficients[:, self._batch.active] += coordinates @ self._batch.R_inverse.T

        # Columns that have left keep coefficients of rounding size, which the mask clears. An
        # entering column's residual is the column itself, minus its fit.
        coefficients *= is_active * np.where(is_entering, -1.0, 1.0)[:, None]
        coefficients[np.flatnonzero(is_entering), columns[is_entering]] = 1.0
        return np.where(is_entering[:, None], residuals, vectors - residuals), coefficients

    def _compute_contrasts(self, columns: IndexArray) -> FloatArray:
        """Return, for each ray i, the vector whose product with v is v's least-squares coefficient of ``columns[i]``.

        For column j that is ``R^-1[j] @ basis + sum(e * w[j] * u)``. It lies in the span and is orthogonal to every
        other active column, so it is the direction that the span loses without j.
        """
        rays = np.arange(len(columns))
        filled = slice(self._update_count)
        weights = self._rank_changes[:, filled] * self._unit_coefficients[rays, filled, columns]
        contrasts = _sum_weighted(weights, self._unit_vectors[:, filled])
        rows = self._inverse_row[columns]
        started_active = np.flatnonzero(rows >= 0)
        contrasts[started_active] += self._batch.R_inverse[rows[started_active]] @ self._batch.basis
        return contrasts

    def _project_vectors(self, vectors: FloatArray) -> _Projection:
        """Compute ``P v = basis.T @ basis @ v + sum(e * (u @ v) * u)`` for each ray's row v of `vectors`."""
        unit_vectors = self._unit_vectors[:, : self._update_count]
        coordinates = vectors @ self._batch.basis.T
        products = (unit_vectors @ vectors[:, :, None])[:, :, 0]
        signed_products = products * self._rank_changes[:, : self._update_count]
        projected = coordinates @ self._batch.basis + _sum_weighted(signed_products, unit_vectors)
        return _Projection(projected, coordinates, signed_products)


class IllConditionedError(ArithmeticError):
    """The active columns are too nearly collinear for the sweep operator; the caller uses orthogonal updates."""


class SweepUpdater(ActiveSetUpdater):
    """Represents each ray's tableau by the initial tableau of its batch in `batches` and its own rank-one updates."""

    def __init__(self, batches: list[DirectionBatch]) -> None:
        ray_counts = [len(batch.ray_indices) for batch in batches]
        p = batches[0].solver.X.shape[1]
        self._initial_tableaus = np.empty((len(batches), p, p))
        for tableau, batch in zip(self._initial_tableaus, batches, strict=True):
            _fill_tableau(tableau, batch)
        self._batch_of_ray = np.arange(len(batches)).repeat(ray_counts)
        self._diagonals = self._initial_tableaus.diagonal(axis1=1, axis2=2)[self._batch_of_ray]
        self._check_inflation()

        # The pivots and the vectors z, by ray and update. Only the first `_update_count` entries of axis 1 are filled.
        self._update_count = 0
        self._pivots: FloatArray = np.empty((sum(ray_counts), _INITIAL_CAPACITY))
        self._updates: FloatArray = np.empty((sum(ray_counts), _INITIAL_CAPACITY, p))

    def update_active_sets(self, columns: IndexArray, signs: IndexArray, slopes: FloatArray) -> BoolArray:
        updated = (np.arange(len(columns)), columns)
        rank_changes = np.where(signs[updated] == 0, 1.0, -1.0)
        pivots = self._diagonals[updated]
        if (pivots * rank_changes).min() < 1 / _MAX_VIF:
            raise IllConditionedError
        updates = self._compute_rows(columns)
        updates[updated] = pivots - rank_changes
        self._record_update(updates, pivots)

        rates = slopes[updated] / pivots
        slopes -= rates[:, None] * updates
        # Algebraically equal to the result of the line above, but free of cancellation.
        slopes[updated] = rank_changes * rates

        self._diagonals -= updates * updates * (1 / pivots)[:, None]
        self._diagonals[updated] = -1 / pivots
        self._check_inflation()
        return np.ones(len(columns), dtype=bool)

    def filter_rays(self, compactor: MaskCompactor) -> None:
        self._batch_of_ray = compactor.compress_rows(self._batch_of_ray)
        self._diagonals = compactor.compress_rows(self._diagonals)
        self._pivots = compactor.compress_rows(self._pivots)
        self._updates = compactor.compress_history(self._updates, self._update_count)

    def _compute_rows(self, columns: IndexArray) -> FloatArray:
        """Return row ``columns[i]`` of the tableau of each ray i. Its diagonal entry is not valid."""
        filled = slice(self._update_count)
        weights = self._updates[np.arange(len(columns)), filled, columns] / self._pivots[:, filled]
        rows = self._initial_tableaus[self._batch_of_ray, columns]
        rows -= _sum_weighted(weights, self._updates[:, filled])
        return rows

    def _record_update(self, updates: FloatArray, pivots: FloatArray) -> None:
        index = self._update_count
        if index == self._pivots.shape[1]:
            self._pivots = _expand_capacity(self._pivots)
            self._updates = _expand_capacity(self._updates)
        self._pivots[:, index] = pivots
        self._updates[:, index] = updates
        self._update_count += 1

    def _check_inflation(self) -> None:
        """Raise `IllConditionedError` if a variance inflation factor exceeds `_MAX_VIF` or is NaN."""
        if not self._diagonals.min(initial=0.0) >= -_MAX_VIF:
            raise IllConditionedError


def _fill_tableau(tableau: FloatArray, batch: DirectionBatch) -> None:
    """Write the initial tableau of `batch` into `tableau`, of shape (p, p), using its QR factorization."""
    X = batch.solver.X
    p = X.shape[1]
    active = batch.active
    is_inactive = np.ones(p, dtype=bool)
    is_inactive[active] = False
    inactive = np.flatnonzero(is_inactive)

    coordinates = X.T[inactive] @ batch.basis.T
    residuals = X.T[inactive] - coordinates @ batch.basis
    # T[:, A] and T[:, I], each with its rows in the columns' own order.
    active_block = np.empty((p, len(active)))
    active_block[active] = -(batch.R_inverse @ batch.R_inverse.T)
    active_block[inactive] = coordinates @ batch.R_inverse.T
    inactive_block = np.empty((p, len(inactive)))
    inactive_block[active] = active_block[inactive].T
    inactive_block[inactive] = residuals @ residuals.T

    tableau[active] = active_block.T
    tableau[inactive] = inactive_block.T


class HomotopySegments(NamedTuple):
    """Segments of rays, on each of which the active set is constant. Axis 0 indexes the segments."""

    ray: IndexArray  # the index of the segment's ray, across all problems
    start: FloatArray  # the t at which it begins
    end: FloatArray  # the t at which it ends
    signs: IndexArray  # (segments, p): 0 for an inactive column, and +1 for one without a penalty
    reference_t: FloatArray  # a t, no later than the start, from which the active set has been the same
    basic_values: FloatArray  # (segments, p): at reference_t
    slopes: FloatArray  # (segments, p): the derivatives of the basic values in t

    def predict_lines(self, rows: IndexArray, validation_design: ValidationDesign) -> tuple[FloatArray, FloatArray]:
        """Return the intercepts and slopes in t of the predictions for `validation_design` on the segments `rows`."""
        is_active = self.signs[rows] != 0
        at_reference = validation_design.predict_batch(self.basic_values[rows], is_active)
        slopes = validation_design.predict_batch(self.slopes[rows], is_active)
        return at_reference - self.reference_t[rows, None] * slopes, slopes


def iter_homotopy_segments(
    problems: list[HomotopyProblem], ends: FloatArray, starts: FloatArray | None = None
) -> Iterator[HomotopySegments]:
    """Follow the lasso solution along every ray of `problems`, and yield its segments.

    Parameters
    ----------
    problems : list of HomotopyProblem
        All have the same number of columns. Their rays are numbered consecutively.
    ends : ndarray of shape (rays,)
        The last t of each ray. Setting an entry to 0 between two yields abandons the rest of that ray.
    starts : ndarray of shape (rays,), optional
        The first t to report on each ray; by default 0.

    Yields
    ------
    HomotopySegments
        At most one segment per ray. The segments of a ray are yielded in order of t.
    """
    starts = np.zeros(len(ends)) if starts is None else starts.copy()
    with np.errstate(all="ignore"):
        for batches in _group_batches(problems, ends > 0):
            n, p = batches[0].solver.X.shape
            if p <= min(_MAX_SWEEP_COLUMNS, 2 * n):
                try:
                    yield from _trace_rays(_RayState(batches, SweepUpdater(batches)), starts, ends)
                    continue
                except IllConditionedError:
                    pass
            for batch in batches:
                yield from _trace_rays(_RayState([batch], OrthogonalUpdater(batch)), starts, ends)


def concatenate_segments(segment_batches: Iterable[HomotopySegments]) -> Iterator[HomotopySegments]:
    """Concatenate `segment_batches` into larger batches, for a consumer that abandons no ray."""
    buffer: list[HomotopySegments] = []
    element_count = 0
    for segments in segment_batches:
        buffer.append(segments)
        element_count += segments.basic_values.size
        if element_count > _MAX_BATCH_ELEMENTS // 2:
            yield concatenate_records(buffer)
            buffer = []
            element_count = 0
    if buffer:
        yield concatenate_records(buffer)


def iter_sign_patterns(
    solver: LassoHomotopy, y: FloatArray, directions: FloatArray, ranges: FloatArray
) -> Iterator[tuple[FloatArray, IndexArray]]:
    """Yield the segments of the lines ``y + t * directions[i]``, as (line, low, high) rows and rows of p signs.

    `solver` holds the solution at `y`. `ranges`, of shape (lines, 2), has each line's (low, high) range of t, which
    contains 0. A line is followed as two rays, toward positive and negative t.
    """
    lengths = np.r_[ranges[:, 1], -ranges[:, 0]]
    problem = HomotopyProblem(solver, y, np.vstack([directions, -directions]))
    for segments in iter_homotopy_segments([problem], lengths):
        is_backward, lines = np.divmod(segments.ray, len(ranges))
        low = np.where(is_backward, -segments.end, segments.start)
        high = np.where(is_backward, -segments.start, segments.end)
        yield np.column_stack([lines, low, high]), segments.signs


def _group_batches(problems: list[HomotopyProblem], ray_mask: BoolArray) -> Iterable[list[DirectionBatch]]:
    """Yield the rays in `ray_mask` in groups of bounded size, splitting large `problems` and combining small ones."""
    batches: list[DirectionBatch] = []
    total_size = 0
    first_ray = 0
    for problem in problems:
        n, p = problem.solver.X.shape
        ray_indices = np.flatnonzero(ray_mask[first_ray : first_ray + len(problem.directions)])
        for chunk in iter_chunks(len(ray_indices), n + p, _MAX_BATCH_ELEMENTS):
            rays = ray_indices[chunk]
            # A batch's own matrices cost about as much as one ray per 16 columns.
            size = (len(rays) + p // 16) * (n + p)
            if batches and total_size + size > _MAX_BATCH_ELEMENTS:
                yield batches
                batches = []
                total_size = 0
            batches.append(DirectionBatch(problem, rays, first_ray + rays))
            total_size += size
        first_ray += len(problem.directions)
    if batches:
        yield batches


def _trace_rays(rays: _RayState, starts: FloatArray, ends: FloatArray) -> Iterator[HomotopySegments]:
    """Yield the segments of `rays` up to `ends`, and advance `starts` in place so that a retry repeats none."""
    degenerate_steps = 0
    while len(rays.ray_indices):
        columns, step_lengths = rays.find_next_breakpoints()
        stops = np.minimum(rays.t + step_lengths, ends[rays.ray_indices])
        degenerate_steps = 0 if (stops > rays.t).any() else degenerate_steps + 1
        if degenerate_steps > get_max_degenerate_steps(rays.column_count):
            raise ArithmeticError(
                f"The lasso homotopy is cycling on exactly tied columns: {degenerate_steps} consecutive active-set "
                f"updates did not advance t (t={rays.t[0]:g}, column index {columns[0]})."
            )
        segments = rays.get_segments(np.maximum(rays.t, starts[rays.ray_indices]), stops)
        if len(segments.ray):
            starts[segments.ray] = segments.end
            yield segments
        rays.advance_to_breakpoints(columns, step_lengths, is_unfinished=stops < ends[rays.ray_indices])


class _RayState:
    """The state of the unfinished rays of `batches`. Axis 0 of each array below indexes the rays."""

    ray_indices: IndexArray  # the ray's index across all problems
    t: FloatArray  # the ray's current t
    _batch_of_ray: IndexArray  # the index of the ray's batch
    _signs: IndexArray  # (rays, p): +1 or -1 for an active column, 0 for an inactive one
    _basic_values: FloatArray  # (rays, p): at the current t
    _slopes: FloatArray  # (rays, p): the derivatives of the basic values in t
    _lower_bounds: FloatArray  # (rays, p): a column enters or leaves if its basic value falls to this
    _upper_bounds: FloatArray  # (rays, p): or if it rises to this

    def __init__(self, batches: list[DirectionBatch], updater: ActiveSetUpdater) -> None:
        solvers = [batch.solver for batch in batches]
        basic_values, slopes = zip(*[batch.compute_initial_state() for batch in batches], strict=True)
        self._updater = updater
        self._penalties = np.array([solver.penalties for solver in solvers])  # (batches, p)
        self.column_count = self._penalties.shape[1]
        signs = np.where(self._penalties == 0, 1, [solver.signs for solver in solvers])

        self.ray_indices = np.concatenate([batch.ray_indices for batch in batches])
        self.t = np.zeros(len(self.ray_indices))
        self._batch_of_ray = np.arange(len(batches)).repeat([len(batch.ray_indices) for batch in batches])
        self._signs = signs.astype(np.int8)[self._batch_of_ray]
        self._basic_values = np.array(basic_values)[self._batch_of_ray]
        self._slopes = np.concatenate(slopes)
        lower_bounds, upper_bounds = _compute_bounds(signs, self._penalties)
        self._lower_bounds = lower_bounds[self._batch_of_ray]
        self._upper_bounds = upper_bounds[self._batch_of_ray]
        self._has_dependent_columns = False

    def find_next_breakpoints(self) -> tuple[IndexArray, FloatArray]:
        """Find each ray's next active-set change by the minimum ratio test.

        Returns
        -------
        columns : ndarray of shape (rays,)
            The column that enters or leaves the active set.
        min_steps : ndarray of shape (rays,)
            The increase in t up to the breakpoint; inf if there is none.
        """
        values = self._basic_values
        slopes = self._slopes
        # A basic value lies between its bounds, so one ratio is nonnegative and the other nonpositive.
        step_lengths = np.maximum((self._lower_bounds - values) / slopes, (self._upper_bounds - values) / slopes)
        np.putmask(step_lengths, np.abs(slopes) <= SLOPE_TOLERANCE, np.inf)
        # Rounding can leave a basic value just past its bound, which gives a step of length 0.
        min_steps = np.maximum(step_lengths.min(axis=1), 0.0)
        # Break ties by the lowest column index (Bland's rule), which prevents cycling in exact arithmetic.
        is_tied = step_lengths <= (min_steps + _TIE_RTOL * (self.t + min_steps))[:, None]
        return is_tied.argmax(axis=1), min_steps

    def get_segments(self, starts: FloatArray, stops: FloatArray) -> HomotopySegments:
        """Return the nonempty segments from `starts` to `stops`, which must not pass the next breakpoints."""
        rays = (stops > starts).nonzero()[0]
        return HomotopySegments(
            ray=self.ray_indices[rays],
            start=starts[rays],
            end=stops[rays],
            signs=self._signs[rays],
            reference_t=self.t[rays],
            basic_values=self._basic_values[rays],
            slopes=self._slopes[rays],
        )

    def advance_to_breakpoints(self, columns: IndexArray, step_lengths: FloatArray, is_unfinished: BoolArray) -> None:
        """Drop the rays not in `is_unfinished`; advance the others by `step_lengths` and update their `columns`."""
        if not is_unfinished.all():
            compactor = MaskCompactor(is_unfinished)
            self._filter_rays(compactor)
            columns = compactor.compress_rows(columns)
            step_lengths = compactor.compress_rows(step_lengths)
        if len(columns):
            self.t = self.t + step_lengths
            self._basic_values += step_lengths[:, None] * self._slopes
            self._update_active_sets(columns)

    def _filter_rays(self, compactor: MaskCompactor) -> None:
        self.ray_indices = compactor.compress_rows(self.ray_indices)
        self.t = compactor.compress_rows(self.t)
        self._batch_of_ray = compactor.compress_rows(self._batch_of_ray)
        self._signs = compactor.compress_rows(self._signs)
        self._basic_values = compactor.compress_rows(self._basic_values)
        self._slopes = compactor.compress_rows(self._slopes)
        self._lower_bounds = compactor.compress_rows(self._lower_bounds)
        self._upper_bounds = compactor.compress_rows(self._upper_bounds)
        self._updater.filter_rays(compactor)

    def _update_active_sets(self, columns: IndexArray) -> None:
        """Let ``columns[i]`` enter the active set of ray i if it is inactive, and leave if it is active."""
        rays = np.arange(len(columns))
        entry_signs = np.sign(self._slopes[rays, columns])
        is_accepted = self._updater.update_active_sets(columns, self._signs, self._slopes)
        if not is_accepted.all():
            # A column in the active span is ignored until a column next leaves.
            rejected = (rays[~is_accepted], columns[~is_accepted])
            self._lower_bounds[rejected] = -np.inf
            self._upper_bounds[rejected] = np.inf
            self._has_dependent_columns = True
            rays = rays[is_accepted]
            columns = columns[is_accepted]
            entry_signs = entry_signs[is_accepted]

        # A column enters with a coefficient of 0, and leaves with its correlation at the bound.
        updated = (rays, columns)
        signs = self._signs[updated]
        is_leaving = signs != 0
        penalties = self._penalties[self._batch_of_ray[rays], columns]
        self._basic_values[updated] = signs * penalties
        self._signs[updated] = np.where(is_leaving, 0, entry_signs)
        self._lower_bounds[updated], self._upper_bounds[updated] = _compute_bounds(self._signs[updated], penalties)
        if self._has_dependent_columns:
            downdated_rays = rays[is_leaving]
            bounds = _compute_bounds(self._signs[downdated_rays], self._penalties[self._batch_of_ray[downdated_rays]])
            self._lower_bounds[downdated_rays], self._upper_bounds[downdated_rays] = bounds


def _compute_bounds(signs: Array, penalties: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the lower and upper bounds on the basic values of columns with `signs` and `penalties`.

    A correlation is bounded by its penalty in absolute value. A penalized coefficient keeps its sign.
    """
    is_inactive = signs == 0
    keeps_sign = penalties > 0
    lower_bounds = np.where(is_inactive, -penalties, np.where(keeps_sign & (signs > 0), 0.0, -np.inf))
    upper_bounds = np.where(is_inactive, penalties, np.where(signs < 0, 0.0, np.inf))
    return lower_bounds, upper_bounds
