"""The truncated normal and Student distributions, with and without randomization.

An estimate T has the mean mu, the standard error sd and the observed value t, and z = (t - mu) / sd. Its truncation
set is the union of intervals (a_k, b_k) that leads to the same selection. phi and Phi are the standard normal density
and distribution function. Each class supplies ``log(P(T > t) / P(T < t))`` as a function of z, and its inverse.

Truncated normal
----------------
Given the selection, T has the density

    f(x) proportional to phi((x - mu) / sd) for x in the truncation set, and 0 elsewhere.

See Lee, Sun, Sun and Taylor (2016), and Section 3 of Tibshirani, Taylor, Lockhart and Tibshirani (2016).

The intervals are often narrow and far in a tail, where a difference of two normal tail areas has no correct digit. So
every position here is a distance from the observed value, and every mass is relative to the density at that value:
nothing large is ever subtracted from something large. "Scaled" positions are in units of sqrt(2) standard errors. There
the density is exp(-x^2), which suits ``erfcx(x) = exp(x^2) erfc(x)``.

Randomized normal
-----------------
In standard errors, T ~ N(mu, 1). The selection was made on T + W, where W ~ N(0, tau^2) is independent,
``tau^2 = h / (1 - h)``, and h is ``holdout_fraction``, the fraction of the information withheld from selection. Given
that T + W lies in the truncation set, T has the density

    f(t) proportional to phi(t - mu) sum_k [Phi((b_k - t) / tau) - Phi((a_k - t) / tau)].

See Tian and Taylor (2018) for selection on a randomized response, and Panigrahi, Fry and Taylor, "Exact selective
inference with randomization", for exact pivots of this form.

The tails are integrated over the noisy copy instead, as ``x = sqrt(1 - h) (T + W - mu)``, which is standard normal
before selection. Given x, T - mu is Gaussian with mean ``sqrt(1 - h) x`` and variance h. So

    P(T - mu > z | x) = Phi((x - threshold) sqrt((1 - h) / h)),    threshold = z / sqrt(1 - h),

which rises from 0 to 1 as x passes the threshold. On each side of the threshold one of the two tails is small, and is
integrated numerically. The other is an exact mass minus that, and is at least half of it, so neither loses digits.

Student: an estimated sigma
---------------------------
Condition on the residual sum of squares plus the squared distance of the estimate from its mean. That removes sigma, as
in the selective t-test of Fithian, Sun and Taylor (2014). The shift s = (T - t) / sd then has the density

    f(s) proportional to (1 - s (2 z + s) / df) ** (df / 2 - 1) * weight(s)

wherever the base is positive, for df degrees of freedom. The first factor is Student's t in other coordinates. The
weight is the probability of the selection at that shift: without randomization, 1 in the truncation set and 0 outside.
The likelihood ratios are monotone in s, so each confidence limit has one solution. The density is integrated
numerically over segments: ranges of s on which it is unimodal.
"""

import numpy as np
from scipy.special import betainc, erfcx, expit, log_expit, ndtri, stdtrit

from selective._distributions.base import TruncatedDistribution, TruncationSets
from selective._linalg.arrays import Array, BoolArray, FloatArray, IndexArray
from selective._linalg.quadrature import compute_log_integrals
from selective._linalg.root_finding import INITIAL_SPACING, find_roots_halley

_SQRT2 = 2**0.5
# Above and below the observed value, on the first axis of (side, row, test, interval).
_SIDE_SIGNS = np.array([1.0, -1.0]).reshape(2, 1, 1, 1)
# Below this scaled width the trapezoid rule is more accurate than a difference of logarithms.
_MAX_TRAPEZOID_WIDTH = 4e-5
# erfcx overflows a little further left, where it equals 2 exp(x^2) to the last digit.
_MIN_ERFCX_ARGUMENT = -25.0
# A standard normal's mass beyond this many standard deviations is lost in rounding against 1.
_NEGLIGIBLE_TAIL_Z = 10.0

# The Gauss-Legendre rule on (-1, 1), for the small tail of `RandomizedNormal`.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# The nodes cover the range in which the integrand's logarithm is within this of its peak.
_LOG_CUTOFF = 25.0
# `RandomizedNormal` clips z here, so that its powers stay finite.
_MAX_RANDOMIZED_Z = 1e50

# `TruncatedStudent` clips z here, so that its square stays finite.
_MAX_STUDENT_Z = 1e100
# An interval's weight changes quickly within this many of the noise's standard deviations of its endpoints.
_TRANSITION_RADIUS = 6
# With fewer degrees of freedom the density is too steep at its ends for the quadrature.
_MIN_QUADRATURE_DF = 5


def _compute_log_scaled_mass(start: FloatArray, width: FloatArray, is_narrow: BoolArray | None) -> FloatArray:
    """Return ``log(exp(a^2) (erfc(a) - erfc(b)))``, for scaled intervals (a, b) = (start, start + width).

    That is an interval's mass over the density at its start, times 2 / sqrt(pi). It is computed as

        erfcx(a) (1 - exp(-H)),    H = log(erfc(a) / erfc(b)),

    where H is the integral over the interval of the hazard rate, ``2 / (sqrt(pi) erfcx(x))``.
    `is_narrow` marks the intervals on which to integrate that by the trapezoid rule.
    """
    end = start + width
    log_density_drop = width * (start + end)  # b^2 - a^2
    # An interval that lies mostly left of the mode is mirrored to the right.
    left = np.maximum(start, -end)
    clipped_left = np.maximum(left, _MIN_ERFCX_ARGUMENT)
    erfcx_left = erfcx(clipped_left)
    erfcx_right = erfcx(left + width)
    clipping_correction = (left - clipped_left) * (left + clipped_left)

    hazard = np.abs(log_density_drop) + np.log(erfcx_left / erfcx_right)
    if is_narrow is not None:
        trapezoid = width * (1 / erfcx_left + 1 / erfcx_right) / np.pi**0.5
        hazard = np.where(is_narrow, trapezoid, hazard)
    log_mass_from_left = np.log(-erfcx_left * np.expm1(-hazard)) + clipping_correction
    # A mirrored interval's mass is so far relative to the density at its end, not its start.
    return log_mass_from_left - np.minimum(log_density_drop, 0.0)


def _compute_log_mass(start: FloatArray, width: FloatArray) -> FloatArray:
    """Return ``log((Phi(start + width) - Phi(start)) / phi(start))``, for the standard normal."""
    scaled_width = width / _SQRT2
    is_narrow = scaled_width < _MAX_TRAPEZOID_WIDTH
    return _compute_log_scaled_mass(start / _SQRT2, scaled_width, is_narrow) + np.log(np.pi / 2) / 2


def _compute_log_probability(low: FloatArray, high: FloatArray, width: FloatArray) -> FloatArray:
    """Return ``log(Phi(high) - Phi(low))``. `width` is ``high - low``, passed separately to keep its digits."""
    # By symmetry, measure from the end that is nearer to the mode.
    start = np.maximum(low, -high)
    width = np.where(start < -_NEGLIGIBLE_TAIL_Z, np.inf, width)
    start = np.maximum(start, -_NEGLIGIBLE_TAIL_Z)
    return _compute_log_mass(start, width) - start**2 / 2 - np.log(2 * np.pi) / 2


def _compute_untruncated_z(log_odds: FloatArray) -> FloatArray:
    """Return the z at which ``log((1 - Phi(z)) / Phi(z))`` equals ``log_odds``."""
    smaller_tail = expit(-np.abs(log_odds))
    return np.copysign(ndtri(smaller_tail), -log_odds)


class TruncatedNormal(TruncatedDistribution):
    """Gaussian estimates with known standard errors, each conditioned on lying in its truncation set."""

    def __init__(self, observed: FloatArray, sd: FloatArray, truncation: TruncationSets) -> None:
        super().__init__(observed, sd, truncation)
        widths, starts = truncation
        # Results at a truncation limit are discarded; any positive width lets the root search finish.
        widths = np.where(self.is_at_truncation_limit[:, None], 1.0, widths)
        # Scaled, with the axes (side, row, test, interval).
        self._widths = widths[:, None] / _SQRT2
        self._starts = None if starts is None else starts[:, None] / _SQRT2
        is_narrow = self._widths < _MAX_TRAPEZOID_WIDTH
        self._is_narrow = is_narrow if is_narrow.any() else None

    def _compute_log_odds(self, z: FloatArray) -> FloatArray:
        return self._compute_scaled_log_odds(z / _SQRT2)

    def _compute_scaled_log_odds(self, scaled_z: FloatArray) -> FloatArray:
        """Return the log odds at ``scaled_z = z / sqrt(2)``, of shape (row_count, test_count)."""
        # The side below is mirrored, so that on both sides the intervals extend to the right.
        point = _SIDE_SIGNS * scaled_z[..., None]
        if self._starts is None:
            by_side = _compute_log_scaled_mass(point, self._widths, self._is_narrow)[..., 0]
        else:
            by_interval = _compute_log_scaled_mass(point + self._starts, self._widths, self._is_narrow)
            # From the density at each interval's start to that at the observed value, which all share.
            by_interval -= self._starts * (2 * point + self._starts)
            by_interval = np.where(self._widths > 0, by_interval, -np.inf)
            by_side = np.logaddexp.reduce(by_interval, axis=-1)
        return by_side[0] - by_side[1]

    def compute_symmetric_pvalues(self, z: FloatArray) -> FloatArray:
        # Reflect so that the mean lies below the observed value, then add each interval's mirror image in the mean.
        lows, highs, _ = self.truncation.get_intervals()
        is_reflected = z[..., None] < 0
        lows, highs = np.where(is_reflected, [-highs[None], -lows[None]], [lows[None], highs[None]])
        abs_z = np.abs(z)[..., None]
        starts = np.concatenate([lows, -2 * abs_z - highs], axis=-1)
        ends = np.concatenate([highs, -2 * abs_z - lows], axis=-1)

        def compute_log_mass_between(lower: FloatArray | float, upper: float) -> FloatArray:
            start = np.maximum(starts, lower)
            width = np.minimum(ends, upper) - start
            by_interval = _compute_log_mass(abs_z + start, width) - start * (abs_z + start / 2)
            return np.logaddexp.reduce(np.where(width > 0, by_interval, -np.inf), axis=-1)

        return expit(compute_log_mass_between(0.0, np.inf) - compute_log_mass_between(-abs_z, 0.0))

    def _invert_log_odds(self, target: FloatArray) -> FloatArray:
        width_above, width_below = self._widths[:, 0, :, 0]
        # The guess is exact without truncation, and in the limit where one side is very short.
        # There the distribution is exponential: a short side of width w holds the mass 1 - exp(-2 |z| w).
        shift_by_upper_limit = log_expit(-target) * np.exp(-width_above) / width_above
        shift_by_lower_limit = log_expit(target) * np.exp(-width_below) / width_below
        guess = (shift_by_upper_limit - shift_by_lower_limit) / 2 + _compute_untruncated_z(target) / _SQRT2
        # In a short interval the odds respond slowly to the mean, so differences need a wider spacing.
        spacing = INITIAL_SPACING * (np.abs(guess) + 1 + 1 / (width_above + width_below))
        return find_roots_halley(self._compute_scaled_log_odds, target, guess, spacing) * _SQRT2


class RandomizedNormal(TruncatedDistribution):
    """Gaussian estimates, conditioned on noisy copies lying in the truncation sets.

    `offsets`, of shape (test_count,), is each copy minus its estimate, in standard errors. `holdout_fraction` is h.
    """

    def __init__(
        self,
        observed: FloatArray,
        sd: FloatArray,
        truncation: TruncationSets,
        offsets: FloatArray,
        holdout_fraction: float,
    ) -> None:
        super().__init__(observed, sd, truncation)
        # Only the noisy copy is truncated, so the estimate has no limits.
        self.is_at_truncation_limit = np.zeros(len(sd), dtype=bool)
        self._offsets = offsets
        self._holdout_fraction = holdout_fraction
        self._correlation = (1 - holdout_fraction) ** 0.5  # of the estimate with its noisy copy

        # The intervals in units of x, measured from the estimate. Each is listed for both sides
        # of the threshold, mirrored for the side below, with the axes (side, row, test, interval).
        lows, highs, widths = truncation.get_intervals()
        lows = self._correlation * (offsets[:, None] + lows)
        highs = self._correlation * (offsets[:, None] + highs)
        self._starts = np.array([lows, -highs])[:, None]
        self._ends = np.array([highs, -lows])[:, None]
        self._widths = self._correlation * widths

    def compute_symmetric_pvalues(self, z: FloatArray) -> FloatArray:
        z_signs = np.where(z < 0, -1.0, 1.0)
        reflected_log_odds = self._compute_log_odds(-z, shift=-2 * z)
        return np.minimum(expit(z_signs * self._compute_log_odds(z)) + expit(-z_signs * reflected_log_odds), 1)

    def _compute_log_odds(self, z: FloatArray, shift: FloatArray | None = None) -> FloatArray:
        """Return the log odds at `z`; with `shift`, for a value that many standard errors above the estimate."""
        threshold = _SIDE_SIGNS * (z.clip(-_MAX_RANDOMIZED_Z, _MAX_RANDOMIZED_Z) / self._correlation)[..., None]
        # The estimate is at x = (1 - h) threshold, so the threshold lies h * threshold beyond it.
        threshold_distance = self._holdout_fraction * threshold
        if shift is not None:
            threshold_distance += _SIDE_SIGNS * self._correlation * shift[..., None]

        # Keep the part of each interval that lies beyond the threshold.
        starts = self._starts - threshold_distance
        widths = np.where(starts >= 0, self._widths, self._ends - threshold_distance)
        is_nonempty = (widths > 0) & (self._widths > 0)
        distance = np.maximum(starts[is_nonempty], 0.0)
        width = widths[is_nonempty]
        x_start = np.broadcast_to(threshold, is_nonempty.shape)[is_nonempty] + distance

        # Split each part's mass between the tails. All are logs, over the density at its start.
        mass = _compute_log_mass(x_start, width)
        small_tail = _compute_log_small_tail(x_start, distance, width, self._holdout_fraction)
        small_tail = np.minimum(small_tail, mass - np.log(2))
        large_tail = mass + np.log1p(-np.exp(small_tail - mass))

        # Add up the parts, relative to the density at the threshold.
        log_density_drop = distance * (x_start - distance / 2)
        tails = np.full((2, *is_nonempty.shape), -np.inf)
        tails[:, is_nonempty] = np.array([large_tail, small_tail]) - log_density_drop
        large_by_side, small_by_side = np.logaddexp.reduce(tails, axis=-1)
        # The upper tail is the large one above the threshold, and the small one below it.
        upper = np.logaddexp(large_by_side[0], small_by_side[1])
        lower = np.logaddexp(large_by_side[1], small_by_side[0])
        return upper - lower

    def _invert_log_odds(self, target: FloatArray) -> FloatArray:
        holdout_fraction = self._holdout_fraction
        # Interpolate between the solutions for no truncation and for a one-point set, by how near a limit is.
        z_for_line = _compute_untruncated_z(target)
        z_for_point = (z_for_line * holdout_fraction**0.5 + (1 - holdout_fraction) * self._offsets) / holdout_fraction
        point_weight = np.exp(-self.truncation.widths[:, :, 0] / holdout_fraction**0.5).mean(axis=0)
        guess = z_for_line + point_weight * (z_for_point - z_for_line)
        return find_roots_halley(self._compute_log_odds, target, guess, INITIAL_SPACING * (1 + np.abs(guess)))


def _compute_log_small_tail(
    x_start: FloatArray, distance: FloatArray, width: FloatArray, holdout_fraction: float
) -> FloatArray:
    """Return the log of the small tail's mass in intervals that start at `x_start`, `distance` beyond the threshold.

    With h the `holdout_fraction`, that mass is the integral over 0 < s < width of

        phi(x_start + s) / phi(x_start) * Phi(-(distance + s) sqrt((1 - h) / h)).

    With s and the distance in units of sqrt(h), as v and d, the integrand is

        exp(-(1 - h) d^2 / 2 - decay v - v^2 / 2) erfcx(sqrt((1 - h) / 2) (d + v)) / 2,

    where ``decay = x_start sqrt(h) + (1 - h) d``. This is a Gaussian in v times a factor that
    varies slowly, so Gauss-Legendre nodes around the Gaussian's peak integrate it well.
    """
    scale = holdout_fraction**0.5
    selection_fraction = 1 - holdout_fraction
    distance = distance / scale
    width = width / scale
    decay = x_start * scale + selection_fraction * distance

    # The Gaussian factor's highest point within the interval.
    peak = np.clip(-decay, 0.0, width)
    decay_at_peak = decay + peak
    log_peak = -selection_fraction * distance**2 / 2 - peak * (decay + peak / 2)

    # The positive root of |decay_at_peak| r + r^2 / 2 = _LOG_CUTOFF, in a form that does not cancel.
    radius = 2 * _LOG_CUTOFF / (np.abs(decay_at_peak) + np.sqrt(decay_at_peak**2 + 2 * _LOG_CUTOFF))
    before_peak = np.minimum(peak, radius)
    after_peak = np.minimum(width - peak, radius)
    half_range = (before_peak + after_peak) / 2
    from_peak = half_range[:, None] * _NODES + (after_peak - half_range)[:, None]

    integrand = np.exp(-from_peak * (decay_at_peak[:, None] + from_peak / 2))
    integrand *= erfcx((selection_fraction / 2) ** 0.5 * ((distance + peak)[:, None] + from_peak))
    return np.log(integrand @ _WEIGHTS * half_range * scale / 2) + log_peak


class TruncatedStudent(TruncatedDistribution):
    """Estimates whose standard errors have `df` degrees of freedom, each conditioned on lying in its truncation set."""

    def __init__(self, observed: FloatArray, sd: FloatArray, truncation: TruncationSets, df: Array) -> None:
        super().__init__(observed, sd, truncation)
        self._df = np.broadcast_to(df, len(sd))
        self._uses_closed_form = self._df < _MIN_QUADRATURE_DF
        widths, starts = truncation
        if starts is None:
            starts = np.zeros_like(widths)
        # Results at a truncation limit are discarded; any positive width lets the root search finish.
        ends = starts + np.where(self.is_at_truncation_limit[:, None], 1.0, widths)
        # Each interval is one segment. The axes are (side, test, segment).
        self._segment_lows = np.array([starts[0], -ends[1]])
        self._segment_highs = np.array([ends[0], -starts[1]])

    def _compute_log_weight(self, shifts: FloatArray, tests: IndexArray, segments: IndexArray) -> FloatArray | float:
        """Return the log probability of the selection at `shifts`, whose rows belong to `tests` and `segments`."""
        return 0.0

    def _compute_support(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the lowest and highest possible shifts, ``-z -+ sqrt(df + z^2)``."""
        larger = np.sqrt(self._df + z**2) + np.abs(z)
        # The two magnitudes multiply to df, which gives the smaller without cancellation.
        smaller = self._df / larger
        support_low, support_high = np.where(z > 0, [-larger, smaller], [-smaller, larger])
        return support_low, support_high

    def _compute_log_odds(self, z: FloatArray) -> FloatArray:
        above, below = self._compute_log_masses(z, self._segment_lows[:, None], self._segment_highs[:, None])
        return above - below

    def compute_symmetric_pvalues(self, z: FloatArray) -> FloatArray:
        # The shifts from 0 to the mirror image, -2 z, are nearer to the mean than the estimate is.
        inner_low = np.minimum(-2 * z, 0.0)[..., None]
        inner_high = np.maximum(-2 * z, 0.0)[..., None]
        lows, highs = self._segment_lows[:, None], self._segment_highs[:, None]
        outer_masses = self._compute_log_masses(
            z,
            np.array(np.broadcast_arrays(np.maximum(lows[0], inner_high), lows[1])),
            np.array(np.broadcast_arrays(highs[0], np.minimum(highs[1], inner_low))),
        )
        inner_masses = self._compute_log_masses(z, np.maximum(lows, inner_low), np.minimum(highs, inner_high))
        return expit(np.logaddexp(*outer_masses) - np.logaddexp(*inner_masses))

    def _compute_log_masses(self, z: FloatArray, lows: FloatArray, highs: FloatArray) -> FloatArray:
        """Return each side's log mass at `z`. `lows` and `highs` have the axes (side, row, test, segment)."""
        support_low, support_high = self._compute_support(z.clip(-_MAX_STUDENT_Z, _MAX_STUDENT_Z))
        lows = lows.clip(support_low[..., None], support_high[..., None])
        highs = highs.clip(support_low[..., None], support_high[..., None])

        def compute_log_density(shifts: FloatArray, flat_segments: IndexArray) -> FloatArray:
            _, rows, tests, segments = np.unravel_index(flat_segments, lows.shape)
            # The density's base is (1 - s / highest) (1 - s / lowest).
            upper_factor = np.log1p(-np.minimum(shifts / support_high[rows, tests, None], 1))
            lower_factor = np.log1p(-np.minimum(shifts / support_low[rows, tests, None], 1))
            log_weight = self._compute_log_weight(shifts, tests, segments)
            return (self._df[tests, None] / 2 - 1) * (upper_factor + lower_factor) + log_weight

        log_masses = compute_log_integrals(compute_log_density, lows, highs)
        closed_form = self._uses_closed_form
        if closed_form.any():
            support = support_low[:, closed_form, None], support_high[:, closed_form, None]
            ends = lows[:, :, closed_form], highs[:, :, closed_form]
            log_masses[:, :, closed_form] = _compute_log_beta_masses(*ends, *support, self._df[closed_form, None])
        return np.logaddexp.reduce(log_masses, axis=-1)

    def _invert_log_odds(self, target: FloatArray) -> FloatArray:
        # Start from the answer without selection, a quantile of Student's t.
        smaller_tail = expit(-np.abs(target))
        guess = np.copysign(stdtrit(self._df, smaller_tail), -target)
        return find_roots_halley(self._compute_log_odds, target, guess, INITIAL_SPACING * (1 + np.abs(guess)))


class RandomizedStudent(TruncatedStudent):
    """Estimates with estimated standard errors, conditioned on noisy copies lying in the truncation sets.

    `offsets` is each copy minus its estimate, in standard errors. With the intervals (a_k, b_k) measured from the
    estimate, and h the `holdout_fraction`, the weight is

        weight(s) = sum_k [Phi((b_k - s) / tau) - Phi((a_k - s) / tau)],

    where ``tau^2 = h / (1 - h)``, as for `RandomizedNormal` (Tian and Taylor, 2018). The
    added noise has the estimated sigma, which is taken as fixed. Each term of the sum is integrated
    over the whole line, in segments of its own.
    """

    def __init__(
        self,
        observed: FloatArray,
        sd: FloatArray,
        truncation: TruncationSets,
        df: Array,
        offsets: FloatArray,
        holdout_fraction: float,
    ) -> None:
        super().__init__(observed, sd, truncation, df)
        # Only the noisy copy is truncated, so the estimate has no limits.
        self.is_at_truncation_limit = np.zeros(len(sd), dtype=bool)
        self._uses_closed_form = np.zeros(len(sd), dtype=bool)
        self._noise_sd = (holdout_fraction / (1 - holdout_fraction)) ** 0.5
        lows, highs, widths = truncation.get_intervals()
        lows = lows + offsets[:, None]
        highs = highs + offsets[:, None]

        # Split the line so that the neighbourhood of each endpoint gets its own quadrature nodes.
        radius = _TRANSITION_RADIUS * self._noise_sd
        infinity = np.full_like(lows, np.inf)
        unsorted = [-infinity, lows - radius, lows + radius, highs - radius, highs + radius, infinity]
        breakpoints = np.sort(np.stack(unsorted, axis=-1))
        breakpoints[widths == 0] = 0.0  # padding gets empty segments
        segments_per_interval = breakpoints.shape[-1] - 1
        shape = (len(sd), segments_per_interval * lows.shape[1])
        segment_lows = breakpoints[..., :-1].reshape(shape)
        segment_highs = breakpoints[..., 1:].reshape(shape)

        # Each side takes its part of every segment, which may be empty.
        self._segment_lows = np.array([np.maximum(segment_lows, 0.0), segment_lows])
        self._segment_highs = np.array([segment_highs, np.minimum(segment_highs, 0.0)])
        intervals = np.array([lows, highs, widths])
        self._interval_of_segment = intervals.repeat(segments_per_interval, axis=-1) / self._noise_sd

    def _compute_log_weight(self, shifts: FloatArray, tests: IndexArray, segments: IndexArray) -> FloatArray:
        # All in standard deviations of the added noise.
        low, high, width = self._interval_of_segment[:, tests, segments, None]
        centers = shifts / self._noise_sd
        return _compute_log_probability(low - centers, high - centers, width)


def _compute_log_beta_masses(
    lows: FloatArray, highs: FloatArray, support_low: FloatArray, support_high: FloatArray, df: Array
) -> FloatArray:
    """Return the log mass of each (`lows`, `highs`). On its support scaled to (0, 1), s is Beta(df / 2, df / 2)."""
    half_df = df / 2
    width = support_high - support_low
    from_left = betainc(half_df, half_df, (np.array([lows, highs]) - support_low) / width)
    from_right = betainc(half_df, half_df, (support_high - np.array([highs, lows])) / width)
    # The smaller areas keep more digits.
    smaller, larger = np.where(from_left[1] < from_right[1], from_left, from_right)
    return np.log(np.maximum(larger - smaller, 0.0))


def make_distribution(
    estimates: FloatArray,
    standard_errors: FloatArray,
    truncation: TruncationSets,
    df: Array | None,
    offsets: FloatArray,
    holdout_fraction: float,
) -> TruncatedDistribution:
    """Return the conditional distribution of `estimates`. Arrays have the shape (test_count,).

    `df` has the degrees of freedom of `standard_errors`, or is None if those are taken as known. `holdout_fraction` is
    the fraction of the information withheld from selection, or 0 without randomization. `offsets` is how much the added
    noise raised each estimate, in the estimate's own units.
    """
    if not holdout_fraction:
        if df is None:
            return TruncatedNormal(estimates, standard_errors, truncation)
        return TruncatedStudent(estimates, standard_errors, truncation, df)
    if df is None:
        return RandomizedNormal(estimates, standard_errors, truncation, offsets / standard_errors, holdout_fraction)
    return RandomizedStudent(estimates, standard_errors, truncation, df, offsets / standard_errors, holdout_fraction)
