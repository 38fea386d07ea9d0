"""Conditional distributions that modify the tests and intervals of another one.

They give two-sided tests by distance from the null value, unbounded intervals where the maximum-likelihood estimate is
infinite, and NaN where there is no estimate. T is an estimate, t its observed value and mu its mean.
"""

import numpy as np

from selective._distributions.base import ConditionalDistribution, TruncatedDistribution, TruncationSets
from selective._linalg.arrays import SIGNS, BoolArray, FloatArray
from selective._linalg.root_finding import find_roots_illinois

# The distances from the estimate, in standard errors, at which the search for a confidence limit starts.
_INITIAL_DISTANCES = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8, 12])
# The largest distance is then multiplied by these factors, until the test rejects.
_EXPANSION_FACTORS = np.array([1.5, 2, 3, 5, 8, 16, 64])
# A limit beyond this many standard errors is infinite.
_MAX_DISTANCE = 1e15
# The maximum number of truncation intervals on each side that add a distance to the search.
_MAX_REFLECTED_INTERVALS = 4
_ROOT_TOLERANCE = 1e-9


class SymmetricTwoSidedTest:
    """A `ConditionalDistribution` whose two-sided tests order the outcomes by distance from the null value.

    An equal-tailed test also rejects an estimate for lying too near a truncation limit, even if it is near the null.
    Here instead

        p(mu) = P(|T - mu| >= |t - mu|),

    which is 1 at mu = t. So the confidence interval always contains its estimate. p need not be monotone on either side
    of t, and the interval is the shortest that contains every mean that is not rejected. One-sided tests and intervals
    are those of `distribution`.
    """

    def __init__(self, distribution: TruncatedDistribution) -> None:
        self._distribution = distribution
        self.is_at_truncation_limit = distribution.is_at_truncation_limit
        self.truncation: TruncationSets = distribution.truncation

    def compute_pvalues(self, direction: FloatArray | float, null: FloatArray | float = 0.0) -> FloatArray:
        """Test each mean against larger (direction 1), smaller (-1) or any other (0) values."""
        distribution = self._distribution
        if np.all(direction):
            return distribution.compute_pvalues(direction, null)
        with np.errstate(all="ignore"):
            z = (distribution.observed - null) / distribution.sd
            two_sided = distribution.compute_symmetric_pvalues(z[None])[0]
        two_sided[self.is_at_truncation_limit] = np.nan
        return np.where(direction, distribution.compute_pvalues(direction, null), two_sided)

    def compute_conf_int(self, alpha: float, direction: FloatArray | None = None) -> FloatArray:
        """Return (lower, upper) rows with coverage ``1 - alpha``; by distance unless `direction` is given."""
        distribution = self._distribution
        if direction is not None or len(distribution.sd) == 0:
            return distribution.compute_conf_int(alpha, direction)
        with np.errstate(all="ignore"):
            accepted, rejected = self._bracket_limits(alpha)
            distances = find_roots_illinois(
                lambda at: self._compute_log_pvalue_ratios(at[None], alpha)[0], accepted, rejected, _ROOT_TOLERANCE
            )
        limits = distribution.observed - SIGNS * np.where(rejected > _MAX_DISTANCE, np.inf, distances) * distribution.sd
        limits[:, self.is_at_truncation_limit] = np.nan
        return limits.T

    def compute_median_unbiased(self) -> FloatArray:
        """Return the means under which each observation is its distribution's median."""
        return self._distribution.compute_median_unbiased()

    def _compute_log_pvalue_ratios(self, distances: FloatArray, alpha: float) -> FloatArray:
        """Return ``log(p / alpha)`` for means at `distances`, with the axes (point, limit, test), lower limit first."""
        z = (SIGNS * distances).reshape(-1, distances.shape[-1])
        log_ratios = np.log(self._distribution.compute_symmetric_pvalues(z) / alpha).reshape(distances.shape)
        # An estimate at a truncation limit gets an arbitrary root, so that the search ends.
        return np.where(self.is_at_truncation_limit, 1 - distances, log_ratios)

    def _bracket_limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        """Return the largest distance found not to be rejected at `alpha`, and the next; each (2, test_count)."""
        distances = self._get_initial_distances()
        is_accepted = self._compute_log_pvalue_ratios(distances, alpha) >= 0
        while True:
            max_distances = distances.max(axis=0)
            accepted = np.where(is_accepted, distances, 0.0).max(axis=0)
            if not ((accepted == max_distances) & (max_distances < _MAX_DISTANCE)).any():
                break
            new_distances = _EXPANSION_FACTORS[:, None, None] * np.minimum(max_distances, _MAX_DISTANCE)
            distances = np.concatenate([distances, new_distances])
            is_accepted = np.concatenate([is_accepted, self._compute_log_pvalue_ratios(new_distances, alpha) >= 0])
        rejected = np.where(distances > accepted, distances, 2 * _MAX_DISTANCE).min(axis=0)
        return accepted, rejected

    def _get_initial_distances(self) -> FloatArray:
        """Return the grid, the distance to a mean of 0, and those at which p can have a local maximum.

        Distances are in standard errors from the estimate t to a mean mu. The result has shape (point_count, 2,
        test_count), with index 0 on the second axis for means below t. p can peak where the reflection ``2 mu - t``
        enters an interval of the truncation set, which is at half of that interval's distance from t.
        """
        distribution = self._distribution
        shape = (2, len(distribution.sd))
        to_zero = np.maximum(SIGNS * distribution.observed / distribution.sd, 0.0)
        points = [np.broadcast_to(_INITIAL_DISTANCES[:, None, None], (len(_INITIAL_DISTANCES), *shape)), to_zero[None]]
        starts = distribution.truncation.starts
        if starts is not None:
            # `starts` lists the intervals above t first, so its sides are reversed. Interval 0 starts at t itself.
            points.append(np.moveaxis(starts[::-1, :, 1 : 1 + _MAX_REFLECTED_INTERVALS], -1, 0) / 2)
        return np.nan_to_num(np.concatenate(points)).clip(max=_MAX_DISTANCE / 2)


class InfiniteEstimateDistribution:
    """A `ConditionalDistribution` for estimates of which maximum likelihood sends some to infinity.

    `is_diverging` marks those, and `divergence_signs` has the sign of each one's infinity; both have the shape
    (test_count,). No mean in that direction is rejected, so the interval is unbounded there, and a test can
    only reject toward it. The other limit, and that test, are those of `distribution`. A diverging estimate with the
    sign 0 is undetermined: both limits are infinite, and nothing is rejected.
    """

    def __init__(
        self, distribution: ConditionalDistribution, is_diverging: BoolArray, divergence_signs: FloatArray
    ) -> None:
        self._distribution = distribution
        self._divergence_signs = divergence_signs
        self._is_undetermined = is_diverging & (divergence_signs == 0)

    @property
    def is_at_truncation_limit(self) -> BoolArray:
        """Mask of the estimates that equal a truncation limit."""
        return self._distribution.is_at_truncation_limit

    @property
    def truncation(self) -> TruncationSets:
        """The truncation set of each estimate."""
        return self._distribution.truncation

    def compute_pvalues(self, direction: FloatArray | float, null: FloatArray | float = 0.0) -> FloatArray:
        """Test each mean against larger (direction 1), smaller (-1) or any other (0) values."""
        divergence_signs = self._divergence_signs
        tails = self._distribution.compute_pvalues(np.where(divergence_signs != 0, divergence_signs, direction), null)
        is_two_sided = (divergence_signs != 0) & np.equal(direction, 0)
        pvalues = np.where(is_two_sided, np.minimum(2 * tails, 1.0), tails)
        return np.where((divergence_signs * direction < 0) | self._is_undetermined, 1.0, pvalues)

    def compute_conf_int(self, alpha: float, direction: FloatArray | None = None) -> FloatArray:
        """Return (lower, upper) rows; a non-zero direction leaves that side unbounded."""
        limits = self._distribution.compute_conf_int(alpha, direction)
        limits[(self._divergence_signs < 0) | self._is_undetermined, 0] = -np.inf
        limits[(self._divergence_signs > 0) | self._is_undetermined, 1] = np.inf
        return limits

    def compute_median_unbiased(self) -> FloatArray:
        """Return the means under which each observation is its distribution's median."""
        return self._distribution.compute_median_unbiased()


class SymmetricInfiniteEstimateDistribution(InfiniteEstimateDistribution):
    """An `InfiniteEstimateDistribution` for two-sided tests by distance from the finite estimates `observed`."""

    def __init__(
        self,
        distribution: ConditionalDistribution,
        is_diverging: BoolArray,
        divergence_signs: FloatArray,
        observed: FloatArray,
    ) -> None:
        super().__init__(distribution, is_diverging, divergence_signs)
        self._observed = observed

    def compute_pvalues(self, direction: FloatArray | float, null: FloatArray | float = 0.0) -> FloatArray:
        """Test ``mean == null`` two-sidedly, whatever `direction` is. A `null` on an unbounded side has p-value 1."""
        is_on_unbounded_side = self._divergence_signs * (null - self._observed) > 0
        pvalues = self._distribution.compute_pvalues(0.0, null)
        return np.where(is_on_unbounded_side | self._is_undetermined, 1.0, pvalues)


class MaskedDistribution:
    """A `ConditionalDistribution` that is NaN for the rows in `missing_mask`, which lack an estimate or variance."""

    def __init__(self, distribution: ConditionalDistribution, missing_mask: BoolArray) -> None:
        self._distribution = distribution
        self._missing_mask = missing_mask

    @property
    def is_at_truncation_limit(self) -> BoolArray:
        """Mask of the estimates that equal a truncation limit and are not missing."""
        return self._distribution.is_at_truncation_limit & ~self._missing_mask

    @property
    def truncation(self) -> TruncationSets:
        """The truncation set of each estimate."""
        return self._distribution.truncation

    def compute_pvalues(self, direction: FloatArray | float, null: FloatArray | float = 0.0) -> FloatArray:
        """Test each mean against larger (direction 1), smaller (-1) or any other (0) values."""
        return np.where(self._missing_mask, np.nan, self._distribution.compute_pvalues(direction, null))

    def compute_conf_int(self, alpha: float, direction: FloatArray | None = None) -> FloatArray:
        """Return (lower, upper) rows; a non-zero direction leaves that side unbounded."""
        return np.where(self._missing_mask[:, None], np.nan, self._distribution.compute_conf_int(alpha, direction))

    def compute_median_unbiased(self) -> FloatArray:
        """Return the means under which each observation is its distribution's median."""
        return np.where(self._missing_mask, np.nan, self._distribution.compute_median_unbiased())
