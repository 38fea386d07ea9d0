"""The lasso homotopy in the response: the exact solution at fixed penalties for ``y = origin + t * direction``.

With active columns A and signs s, the lasso's optimality (KKT) conditions give the coefficients::

    b[A] = (X[:, A].T @ X[:, A])^-1 (X[:, A].T @ y - s * penalties[A]).

They hold as long as each coefficient keeps its sign, and each inactive column's correlation with the residual,
``X[:, j] @ (y - X b)``, is at most its penalty in magnitude. At a breakpoint, one of these bounds is attained, and the
column leaves or enters the active set. Between breakpoints the solution is linear in t.

The homotopy from 0 to y solves the lasso with no convergence tolerance to choose, and continuing from y visits every
solution on a line through it.
"""

import copy
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from selective._linalg.arrays import FloatArray, IndexArray, compute_rounding_level, compute_row_norms, multiply_rows
from selective._linalg.qr import ActiveSetQR, DependentColumnError

CYCLING_MESSAGE = "The lasso homotopy is cycling among exactly tied columns."


def get_max_degenerate_steps(column_count: int) -> int:
    """Return how many consecutive active-set updates may leave t unchanged, for `column_count` columns."""
    return 100 + 10 * column_count


class HomotopySegment(NamedTuple):
    """An interval of t with one active set. `coefficients` and `residual` hold the value at t = 0, then the slope."""

    start: float
    end: float
    active: IndexArray  # the active columns, in order of entry
    signs: FloatArray  # of the active coefficients; 0 for a column with no penalty
    coefficients: FloatArray  # (2, active)
    residual: FloatArray  # (2, n)


class LassoHomotopy:
    """Minimizes ``|y - X b|^2 / 2 + penalties @ |b|`` as y moves, starting from y = 0.

    Parameters
    ----------
    X : ndarray of shape (n, p)
    penalties : ndarray of shape (p,)
        Columns with a penalty of 0 are always active, and must be linearly independent.
    tolerances : ndarray of shape (p,)
        A column within this distance of the span of the active columns cannot enter.
    dimension : int
        The maximum number of active columns.
    rounding : float
        The rounding level of inner products on the original rows, if X was reduced to fewer. 0 derives it from n.
    """

    def __init__(
        self, X: FloatArray, penalties: FloatArray, tolerances: FloatArray, dimension: int, rounding: float = 0.0
    ) -> None:
        self._rounding = rounding or compute_rounding_level(len(X))
        self.X = X
        self.penalties = penalties
        self.tolerances = tolerances
        self.qr = ActiveSetQR(X, min(dimension, X.shape[1]))
        self.signs = np.zeros(X.shape[1])
        for column in np.flatnonzero(penalties == 0).tolist():
            if not self.qr.add_column(column, tolerance=tolerances[column]):
                raise DependentColumnError(column)

    def copy_scaled(self, scale: float = 1.0) -> LassoHomotopy:
        """Return a copy, for a response and penalties that are both `scale` times as large."""
        solver = copy.copy(self)
        solver.qr = self.qr.copy()
        solver.signs = self.signs.copy()
        solver.penalties = self.penalties * scale
        return solver

    def iter_segments(
        self, origin: FloatArray, direction: FloatArray, end: float, direction_norm: float | None = None
    ) -> Iterator[HomotopySegment]:
        """Yield the segments of ``origin + t * direction`` for t from 0 to `end`, updating the active set in place.

        The current active set must be the solution's at `origin`. The rounding error of `direction` is relative to
        `direction_norm`, which defaults to its own norm.
        """
        qr = self.qr
        rounding = self._rounding
        line = np.array([origin, direction])
        slope_tolerance = rounding * (compute_row_norms(direction) if direction_norm is None else direction_norm)
        dependent_columns: list[int] = []  # cannot enter, because the active columns span them
        start = 0.0
        degenerate_steps = 0
        max_degenerate_steps = get_max_degenerate_steps(len(self.signs))
        while degenerate_steps <= max_degenerate_steps:
            active = np.array(qr.active, dtype=np.intp)
            signs = self.signs[active]
            coefficients, residual = self._solve_active_set(line, active, signs)

            # The t at which each inactive correlation, or active coefficient, meets its bound.
            correlations, slopes = multiply_rows(residual, self.X)
            distances = np.copysign(self.penalties, slopes) - correlations
            distances[active] = -coefficients[0]
            is_shrinking = coefficients[1] * signs < 0
            slopes[active] = coefficients[1] * is_shrinking
            slopes[dependent_columns] = 0.0
            breakpoints = np.full(len(slopes), np.inf)
            np.divide(distances, slopes, out=breakpoints, where=np.abs(slopes) > slope_tolerance)

            next_breakpoint = max(float(breakpoints.min(initial=np.inf)), start)
            is_finished = next_breakpoint >= end * (1 - rounding)
            if is_finished or next_breakpoint > start:
                segment_end = end if is_finished else next_breakpoint
                yield HomotopySegment(start, segment_end, active, signs, coefficients, residual)
            if is_finished:
                return
            degenerate_steps = degenerate_steps + 1 if next_breakpoint == start else 0
            start = next_breakpoint

            # Break ties by the lowest column index (Bland's rule) to prevent cycling.
            column = int((breakpoints <= next_breakpoint * (1 + rounding)).argmax())
            if self.signs[column]:
                qr.drop_column(column)
                self.signs[column] = 0.0
                dependent_columns = []
            elif qr.add_column(column, tolerance=self.tolerances[column]):
                self.signs[column] = np.sign(slopes[column])
            else:
                dependent_columns.append(column)
        raise ArithmeticError(
            f"{CYCLING_MESSAGE} It made {degenerate_steps} updates at t={start:g}, last of {column=}."
        )

    def advance_to_end(self, origin: FloatArray, direction: FloatArray, end: float = 1.0) -> HomotopySegment:
        """Run the homotopy from `origin` to ``origin + end * direction``, and return the last segment."""
        return deque(self.iter_segments(origin, direction, end), maxlen=1).pop()

    def _solve_active_set(
        self, line: FloatArray, active: IndexArray, signs: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the `active` coefficients and the residual for the response `line`, each as (value at t = 0, slope).

        With ``X[:, A] == basis.T @ R``, ``b[A] = R^-1 (basis @ y - R^-T (signs * penalties[A]))``.
        The penalties are constant, so they have no part in the slope.
        """
        qr = self.qr
        basis = qr.basis
        coordinates = multiply_rows(line, basis.T)
        coordinates[0] -= qr.solve_triangular(signs * self.penalties[active], transpose=True)
        return qr.solve_triangular(coordinates.T).T, line - multiply_rows(coordinates, basis)
