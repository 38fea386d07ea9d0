"""Gauss-Legendre quadrature of many unimodal functions at once, on the log scale."""

from collections.abc import Callable

import numpy as np

from selective._linalg.arrays import FloatArray, IndexArray

# Maps points of shape (count, point_count), and the flat indices of their ranges, to the log of the integrand.
type LogIntegrand = Callable[[FloatArray, IndexArray], FloatArray]

# The points at which a range is searched for its peak, as fractions of its width.
_PEAK_SEARCH_GRID = np.linspace(0.0, 1.0, 17)
# The Gauss-Legendre rule on (-1, 1).
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
# What lies this far below the peak of the logarithm is left out.
_LOG_CUTOFF = 27.0
# A range is narrow enough once an iteration keeps this fraction of it.
_MIN_CONVERGED_FRACTION = 0.6
_MAX_ITERATIONS = 400
# Replaces the log peak of an integrand that is 0 throughout, since inf - inf is NaN.
_MIN_LOG_PEAK = -1e300


def compute_log_integrals(log_integrand: LogIntegrand, low: FloatArray, high: FloatArray) -> FloatArray:
    """Return the log of the integral of f over each finite range (`low`, `high`); minus infinity for an empty one.

    ``log_integrand(points, rows)`` is log f, where row i of ``points`` lies in the range ``low.flat[rows[i]]`` to
    ``high.flat[rows[i]]``. Each range is first narrowed to where f has its mass, since a far tail would otherwise fall
    between the nodes. The integral is then ``width / 2 * sum(weights * f(start + width * (nodes + 1) / 2))``, by the
    Gauss-Legendre rule. The result has the shape of `low`.
    """
    rows = np.flatnonzero(high > low)
    start = low.ravel()[rows]
    width = (high - low).ravel()[rows]
    _shrink_ranges(log_integrand, rows, start, width)

    values = log_integrand(start[:, None] + width[:, None] * (_NODES + 1) / 2, rows)
    peak = values.max(axis=1, initial=_MIN_LOG_PEAK)
    log_integrals = np.full(low.size, -np.inf)
    log_integrals[rows] = peak + np.log(np.exp(values - peak[:, None]) @ _WEIGHTS * width / 2)
    return log_integrals.reshape(low.shape)


def _shrink_ranges(log_integrand: LogIntegrand, rows: IndexArray, start: FloatArray, width: FloatArray) -> None:
    """Update `start` and `width` in place, to where `log_integrand` is within `_LOG_CUTOFF` of its peak."""
    unconverged = np.arange(len(rows))
    for _ in range(_MAX_ITERATIONS):
        if len(unconverged) == 0:
            break
        points = start[unconverged, None] + width[unconverged, None] * _PEAK_SEARCH_GRID
        values = log_integrand(points, rows[unconverged])
        near_peak = values >= values.max(axis=1, keepdims=True) - _LOG_CUTOFF
        # One more grid point stays on each side, as the mass extends to somewhere before it.
        cut_left = _PEAK_SEARCH_GRID[np.maximum(near_peak.argmax(axis=1) - 1, 0)]
        cut_right = _PEAK_SEARCH_GRID[np.maximum(near_peak[:, ::-1].argmax(axis=1) - 1, 0)]
        kept_fraction = 1 - cut_right - cut_left
        start[unconverged] += width[unconverged] * cut_left
        width[unconverged] *= kept_fraction
        unconverged = unconverged[kept_fraction < _MIN_CONVERGED_FRACTION]
