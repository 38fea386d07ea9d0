"""The distribution of the largest absolute value among K correlated standard normal variables.

It gives simultaneous intervals and the global test. With ``p = 2 Phi(-c)``, its tail is stored as an effective number
of independent tests m(c), which varies slowly and is interpolated between a few nodes::

    P(max |z| > c) = 1 - (1 - p) ** m(c).

At each node the tail is estimated from a fixed set of draws. A small tail uses the importance sampler of Owen, Maximov
and Chertkov (2019): choose one variable, draw it beyond c, draw the others given it, and count the S variables that are
beyond c. The tail is ``K p E[1 / S]``, with a relative error that stays bounded as c grows.

A t statistic is converted to the z with the same marginal tail. That ignores the dependence which a shared estimate of
sigma adds, and so is slightly conservative.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, stdtr, stdtrit
lazy from scipy.optimize import brentq

from selective._linalg.arrays import FloatArray

# Beyond this, a normal tail is too near to underflow.
MAX_Z = 37.0
# The values of c at which the tail is estimated.
_NODES = np.array([0.5, 1.25, 1.75, 2.25, 2.75, 3.25, 4.0, 5.0, 7.0, 12.0, 30.0])
# The number of draws is within these bounds, and otherwise such that they hold about this many numbers.
_MIN_DRAW_COUNT, _MAX_DRAW_COUNT, _MAX_ELEMENT_COUNT = 2048, 8192, 2**21
# A larger tail is estimated by the plain fraction of draws. A node whose tail is nearly 1 says little of m.
_MAX_IMPORTANCE_TAIL = 0.4
_MAX_INFORMATIVE_TAIL = 0.99


def convert_t_to_z(statistics: FloatArray, df: FloatArray | None) -> FloatArray:
    """Return the absolute z with the same tails as the t `statistics` on `df` degrees of freedom; None means normal."""
    magnitudes = np.abs(statistics)
    return magnitudes if df is None else np.minimum(-ndtri(stdtr(df, -magnitudes)), magnitudes)


def convert_z_to_t(z: FloatArray | float, df: FloatArray | None) -> FloatArray | float:
    """Return the t on `df` degrees of freedom with the same tail as the positive `z`; None means normal."""
    return z if df is None else -stdtrit(df, ndtr(-z))


class MaxZDistribution:
    """The distribution of ``max |z|`` over `count` standard normal variables.

    Parameters
    ----------
    count : int
    correlations : ndarray of shape (k, k), optional
        Their correlations, which may be singular. By default they are independent. The draws depend on the order of
        the variables, so callers pass a canonical order.
    grid_shift : float, default 0
        If `correlations` are those of a subset, how much the maximum over all `count` exceeds the subset's.
    """

    def __init__(self, count: int, correlations: FloatArray | None = None, grid_shift: float = 0.0) -> None:
        self._count = count
        self._grid_shift = grid_shift
        self._nodes, self._log_counts = np.zeros(1), np.log([count])
        if correlations is not None and len(correlations) > 1:
            tails = _estimate_tails(correlations)
            is_informative = tails < _MAX_INFORMATIVE_TAIL
            self._nodes = _NODES[is_informative]
            counts = np.log1p(-tails[is_informative]) / np.log1p(-2 * ndtr(-self._nodes))
            self._log_counts = np.log(np.maximum.accumulate(counts.clip(1, len(correlations))))

    def compute_tail(self, z: FloatArray | float) -> FloatArray:
        """Return ``P(max |z| > z)`` for non-negative `z`."""
        shifted = np.maximum(z - self._grid_shift, 0.0)
        with np.errstate(divide="ignore"):
            log_cdf = np.exp(np.interp(shifted, self._nodes, self._log_counts)) * np.log1p(-2 * ndtr(-shifted))
            # Independent variables have the largest tail (Sidak 1967).
            return -np.expm1(np.maximum(log_cdf, self._count * np.log1p(-2 * ndtr(-z))))

    def compute_quantile(self, tail: float) -> float:
        """Return the c at which ``P(max |z| > c)`` equals `tail`."""
        if tail <= self.compute_tail(MAX_Z):
            return MAX_Z
        return float(brentq(lambda z: np.log(self.compute_tail(z) / tail), 0.0, MAX_Z))


def _estimate_tails(correlations: FloatArray) -> FloatArray:
    """Return ``P(max |z| > c)`` at each of `_NODES`, for standard normal variables with `correlations`."""
    count = len(correlations)
    draw_count = int(np.clip(_MAX_ELEMENT_COUNT // count, _MIN_DRAW_COUNT, _MAX_DRAW_COUNT))
    rng = np.random.default_rng(0)
    # Unlike the eigenvectors, the symmetric root is a continuous function of the matrix.
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    # Single precision halves the time, and its error is far below that of the simulation.
    half_root = (eigenvectors * eigenvalues.clip(0.0) ** 0.25).astype(np.float32)
    draws = rng.standard_normal((draw_count, count), np.float32) @ (half_root @ half_root.T)
    tails = (np.abs(draws).max(axis=1) > _NODES[:, None]).mean(axis=1)

    # Each variable is the chosen one equally often, and its quantiles in the tail are stratified.
    chosen = np.arange(draw_count) % count
    log_uniforms = np.log((rng.permutation(draw_count) + 0.5) / draw_count)
    loadings = correlations.astype(np.float32)[chosen]
    residuals = draws - draws[np.arange(draw_count), chosen][:, None] * loadings
    for index in np.flatnonzero(tails < _MAX_IMPORTANCE_TAIL):
        node = float(_NODES[index])
        exceedances = -ndtri_exp(log_ndtr(-node) + log_uniforms).astype(np.float32)
        exceedance_counts = np.count_nonzero(np.abs(residuals + exceedances[:, None] * loadings) > node, axis=1)
        tails[index] = count * 2 * ndtr(-node) * np.mean(1 / np.maximum(exceedance_counts, 1))
    return tails
