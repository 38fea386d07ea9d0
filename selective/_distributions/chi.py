"""Truncated chi and F tests, and the log tails of the untruncated chi-squared and F distributions.

A joint test conditions on the direction of d whitened estimates and on the selection. Under the null, their norm r
then has the density

    f(r) proportional to r^(d - 1) kernel(r^2) weight(r).

The weight is the probability of the selection at that norm: without randomization, 1 in the truncation set and 0
outside. With l the observed norm, the kernel is

    exp(-r^2 / 2)                                     if sigma is known,
    (1 - (r^2 - l^2) / df) ** (df / 2 - 1)            if sigma is estimated with df degrees of freedom,
    (G - 1 + r^2) ** (-G / 2)                         if the covariance is estimated from G clusters.

The first two give the truncated chi and F tests of Loftus and Taylor (2015). The second conditions on the total sum of
squares, as `TruncatedStudent` does. The third is the distribution of Hotelling's (1931) T.

Integrals are over ``u = log(r / l)``, which keeps the digits of short intervals and shortens heavy tails.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, betaln, chdtrc, chdtri, expit, fdtrc, gammaln, ive, xlogy

from selective._linalg.arrays import Array, FloatArray, IndexArray
from selective._linalg.quadrature import compute_log_integrals

# Integrals are split at these multiples of the typical norm, sqrt(d), between which the density's scale changes.
_RELATIVE_BREAKPOINTS = np.array([0.01, 0.2, 1.0, 3.0, 30.0])
# Integrals stop at this factor beyond both the observed and the typical norm.
_MAX_NORM_RATIO = 1e20
# In standard deviations of the added noise: how near an interval's endpoints its weight changes quickly,
_TRANSITION_RADIUS = 6
# and how far from its mode the noisy norm's density still adds anything.
_MODE_RADIUS = 10.0
# Outside these arguments, or where it underflows, the Bessel function comes from an expansion.
_MIN_BESSEL_ARGUMENT = 1e-8
_MAX_BESSEL_ARGUMENT = 1e8
_LOG_UNDERFLOW = -700

# Maps rows of norms, and the index of each row's truncation interval, to the log of the weight.
type LogWeight = Callable[[FloatArray, IndexArray], FloatArray]

# Below this, a p-value is near underflow and comes from the first terms of its asymptotic expansion.
_MIN_DIRECT_PVALUE = 1e-280


class NormDistribution(NamedTuple):
    """The null distribution of the Euclidean norm r of `dimension` whitened estimates."""

    dimension: int  # the number of estimates, d
    df: float | None = None  # the residual degrees of freedom, if sigma is estimated
    cluster_count: int | None = None  # G, if the covariance is clustered

    def compute_naive_pvalue(self, norm: float) -> float:
        """Return ``P(r > norm)`` without selection.

        With a known sigma, r^2 is chi-squared(d). With an estimated one, r^2 / d is F(d, df). With G clusters,
        ``r^2 (G - d) / (d (G - 1))`` is F(d, G - d).
        """
        squared_norm = norm**2
        if self.cluster_count:
            denominator_df = self.cluster_count - self.dimension
            statistic = squared_norm * denominator_df / self.dimension / (self.cluster_count - 1)
            return float(fdtrc(self.dimension, denominator_df, statistic))
        if self.df is None:
            return float(chdtrc(self.dimension, squared_norm))
        return float(fdtrc(self.dimension, self.df, squared_norm / self.dimension))

    def compute_truncated_pvalue(self, norm: float, truncation_set: FloatArray) -> float:
        """Return ``P(r > norm)`` given that ``r - norm`` lies in `truncation_set`, sorted (low, high) rows."""
        ranges = np.log1p(np.maximum(truncation_set / norm, -1.0))
        no_breakpoints = np.empty((len(truncation_set), 0))
        return self._compute_upper_tail(norm, ranges, no_breakpoints, compute_log_weight=None)

    def compute_randomized_pvalue(
        self, norm: float, selection_norm: float, truncation_set: FloatArray, holdout_fraction: float
    ) -> float:
        """Return ``P(r > norm)`` given that the noisy norm minus `selection_norm` lies in `truncation_set`.

        Each estimate had noise of variance ``tau^2 = holdout_fraction / (1 - holdout_fraction)`` added, and
        `selection_norm` is the observed norm of the sums. Given r, the noisy norm over tau is noncentral chi with the
        noncentrality r / tau. The weight is that distribution's mass in the set, or its density if the set is a point.
        """
        noise_sd = (holdout_fraction / (1 - holdout_fraction)) ** 0.5
        # The intervals as noisy norms, which cannot be negative, in units of tau.
        truncation_set = truncation_set[truncation_set[:, 1] > -selection_norm]
        lows, highs = np.maximum(selection_norm + truncation_set, 0.0).T / noise_sd
        is_point = len(truncation_set) == 0 or (highs <= lows).all()
        if is_point:
            lows = highs = np.array([selection_norm / noise_sd])

        def compute_log_weight(norms: FloatArray, interval_indices: IndexArray) -> FloatArray:
            noncentralities = (norms / noise_sd).ravel()
            low = np.broadcast_to(lows[interval_indices, None], norms.shape).ravel()
            if is_point:
                return _compute_log_chi_density(low, noncentralities, self.dimension).reshape(norms.shape)
            high = np.broadcast_to(highs[interval_indices, None], norms.shape).ravel()
            return _compute_log_chi_mass(low, high, noncentralities, self.dimension).reshape(norms.shape)

        # Each interval gives some weight to every norm r.
        ranges = np.tile([-np.inf, np.inf], (len(lows), 1))
        radius = _TRANSITION_RADIUS
        transitions = np.column_stack([lows - radius, lows + radius, highs - radius, highs + radius])
        breakpoints = np.log(np.maximum(noise_sd * transitions, 0.0) / norm)
        return self._compute_upper_tail(norm, ranges, breakpoints, compute_log_weight)

    def _compute_upper_tail(
        self, norm: float, ranges: FloatArray, breakpoints: FloatArray, compute_log_weight: LogWeight | None
    ) -> float:
        """Return the fraction of the mass that lies above the observed `norm`, at u > 0.

        Each truncation interval has a (low, high) row of `ranges` to integrate over, and a row of `breakpoints` at
        which to split that, both as values of u. `compute_log_weight` is None for a weight of 1.
        """
        lows, highs = self._split_ranges(norm, ranges, breakpoints)
        segments_per_interval = lows.shape[1]

        def compute_log_density(u: FloatArray, flat_segments: IndexArray) -> FloatArray:
            square_increment = norm**2 * np.expm1(2 * u)
            # r^(d - 1) dr is proportional to exp(d u) du.
            unweighted = self.dimension * u + self._compute_log_kernel_ratio(norm**2, square_increment)
            if compute_log_weight is None:
                return unweighted
            return unweighted + compute_log_weight(norm * np.exp(u), flat_segments // segments_per_interval)

        log_masses = compute_log_integrals(compute_log_density, lows, highs)
        above = np.logaddexp.reduce(log_masses[lows >= 0], initial=-np.inf)
        below = np.logaddexp.reduce(log_masses[lows < 0], initial=-np.inf)
        return float(expit(above - below))

    def _split_ranges(self, norm: float, ranges: FloatArray, breakpoints: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Split `ranges` at `breakpoints`, at u = 0 and at `_RELATIVE_BREAKPOINTS`. Return finite lows and highs."""
        typical_ratio = self.dimension**0.5 / norm  # the typical norm over the observed one
        min_u = np.log(min(typical_ratio, 1) / _MAX_NORM_RATIO)
        if self.df is None:
            max_u = np.log(max(typical_ratio, 1) * _MAX_NORM_RATIO)
        else:
            # Here the estimates take up the whole sum of squares.
            max_u = np.log1p(self.df / norm**2) / 2
        ranges = ranges.clip(min_u, max_u)
        common_breakpoints = np.tile(np.r_[0.0, np.log(_RELATIVE_BREAKPOINTS * typical_ratio)], (len(ranges), 1))
        endpoints = np.hstack([ranges, breakpoints, common_breakpoints])
        endpoints = np.sort(endpoints.clip(ranges[:, :1], ranges[:, 1:]))
        return endpoints[:, :-1], endpoints[:, 1:]

    def _compute_log_kernel_ratio(self, squared_norm: float, increment: FloatArray) -> FloatArray:
        """Return ``log(kernel(squared_norm + increment) / kernel(squared_norm))``, where `squared_norm` is l^2."""
        if self.cluster_count:
            return -self.cluster_count / 2 * np.log1p(increment / (self.cluster_count - 1 + squared_norm))
        if self.df is None:
            return -increment / 2
        return (self.df / 2 - 1) * np.log1p(-np.minimum(increment / self.df, 1.0))


def _compute_log_chi_mass(low: FloatArray, high: FloatArray, noncentralities: FloatArray, dimension: int) -> FloatArray:
    """Return the log of the mass in each (`low`, `high`) of the noncentral chi with that entry of `noncentralities`."""
    # Roughly the density's highest point within the interval.
    mode = np.clip(np.hypot(noncentralities, dimension**0.5), low, high)
    low = np.maximum(low, mode - _MODE_RADIUS)
    high = np.minimum(high, mode + _MODE_RADIUS)

    def compute_log_density(r: FloatArray, rows: IndexArray) -> FloatArray:
        return _compute_log_chi_density(r, noncentralities[rows, None], dimension)

    return compute_log_integrals(compute_log_density, low, high)


def _compute_log_chi_density(r: FloatArray, noncentrality: FloatArray, dimension: int) -> FloatArray:
    """Return the log density at `r` of the noncentral chi: the norm of a vector plus standard Gaussian noise.

    For a vector of norm c (`noncentrality`) in d dimensions (`dimension`), the density is

        r^(d - 1) exp(-(r - c)^2 / 2) B(r c),    B(x) = exp(-x) I_v(x) / x^v,

    where I_v is the modified Bessel function of the order ``v = d / 2 - 1``.
    """
    order = dimension / 2 - 1
    x = r * noncentrality
    # exp(-x) I_v(x), which tends to 1 / sqrt(2 pi x).
    scaled_bessel = ive(order, np.minimum(x, _MAX_BESSEL_ARGUMENT))
    log_bessel = np.log(np.where(x < _MAX_BESSEL_ARGUMENT, scaled_bessel, (2 * np.pi * x) ** -0.5))
    # log B(x) from the first two terms of the power series of I_v.
    series = x * (x / (4 * order + 4) - 1) - order * np.log(2) - gammaln(order + 1)
    is_accurate = (x > _MIN_BESSEL_ARGUMENT) & (log_bessel > _LOG_UNDERFLOW)
    log_b = np.where(is_accurate, log_bessel - order * np.log(x), series)
    return xlogy(dimension - 1, r) - (r - noncentrality) ** 2 / 2 + log_b


def compute_log_pvalues(statistics: FloatArray, dfs: IndexArray, residual_df: Array | None) -> FloatArray:
    """Return the log p-values of chi-squared or F tests with `dfs` degrees of freedom, without underflow.

    `statistics` are on the chi-squared scale: for an F test, F times `dfs`. `residual_df` has the denominator's degrees
    of freedom, and is None for chi-squared. A negative statistic gives ``-statistic``, so that the results stay
    strictly ordered.
    """
    x = np.maximum(statistics, 0.0)
    half_dfs = dfs / 2
    with np.errstate(all="ignore"):
        if residual_df is None:
            pvalues = chdtrc(dfs, x)
        else:
            residual_fraction = residual_df / (residual_df + x)
            pvalues = betainc(residual_df / 2, half_dfs, residual_fraction)
        log_pvalues = np.log(pvalues)
        underflows = pvalues < _MIN_DIRECT_PVALUE
        if underflows.any():
            if residual_df is None:
                asymptotic = (half_dfs - 1) * np.log(x / 2) - x / 2 - gammaln(half_dfs)
                asymptotic -= np.log1p(-(dfs - 2) / x)
            else:
                a = residual_df / 2
                log_kernel = a * np.log(residual_fraction) + half_dfs * np.log1p(-residual_fraction)
                asymptotic = log_kernel - betaln(a, half_dfs)
                asymptotic -= np.log(a * (1 - residual_fraction * (a + half_dfs) / (a + 1)))
            log_pvalues = np.where(underflows, asymptotic, log_pvalues)
    return np.where(statistics < 0, -statistics, log_pvalues)


def compute_critical_values(level: float, dfs: IndexArray, residual_df: Array | None) -> FloatArray:
    """Return the statistics whose p-value is `level`: the inverse of `compute_log_pvalues`, on the same scale."""
    if residual_df is None:
        return np.asarray(chdtri(dfs, level))
    return np.asarray(residual_df * (1 / betaincinv(residual_df / 2, dfs / 2, level) - 1))
