"""The interface of the conditional distributions: p-values, confidence intervals and median-unbiased estimates.

Let T be an estimate with mean mu, standard error sd before selection, and observed value t. Its distribution given the
selection is specified by

    log odds = log(P(T > t) / P(T < t)),    as a function of z = (t - mu) / sd.

Both tails follow from the log odds with full relative accuracy, however small either is. The log odds fall as z rises,
so tests can be inverted for intervals (Lee, Sun, Sun and Taylor, 2016).

The truncation set is the union of intervals of the values that lead to the same selection. It is stored relative to
the selection value, on which the selection was made: t, or with randomization a noisy copy of t. One object holds the
distributions of ``test_count`` estimates.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from selective._linalg.arrays import SIGNS, BoolArray, FloatArray, IndexArray

# A truncation set that is a single point is the limit of a short interval.
_POINT_WIDTH = 1e-100


class PaddedIntervals(NamedTuple):
    """Intervals in standard errors from the selection value. Arrays have the shape (test_count, interval_count)."""

    lows: FloatArray
    highs: FloatArray
    widths: FloatArray  # 0 for padding; stored, since highs - lows loses the digits of a short, distant interval


class TruncationSummary(NamedTuple):
    """The limits of each truncation set, in the estimate's units. Arrays have the shape (test_count,)."""

    lower: FloatArray  # the lowest value in the set
    upper: FloatArray  # the highest
    pieces: IndexArray  # the number of intervals


class TruncationSets(NamedTuple):
    """The truncation set of each estimate, in standard errors from its selection value.

    Arrays have the shape (2, test_count, interval_count), for the intervals above (index 0) and below (index 1) that
    value, nearest first. The first interval of a side starts at the selection value, and padding has width 0.
    """

    widths: FloatArray
    starts: FloatArray | None = None  # distances from the selection value; None if each set is one interval

    @classmethod
    def from_intervals(cls, truncation_sets: Sequence[FloatArray]) -> TruncationSets:
        """Convert `truncation_sets`, each of sorted (low, high) rows in standard errors from its selection value.

        A set that does not contain 0 gets no intervals.
        """
        max_interval_count = max((len(truncation_set) for truncation_set in truncation_sets), default=1)
        shape = (2, len(truncation_sets), max(max_interval_count, 1))
        starts = np.zeros(shape)
        widths = np.zeros(shape)
        for test_index, truncation_set in enumerate(truncation_sets):
            contains_point = (truncation_set[:, 0] <= 0) & (truncation_set[:, 1] >= 0)
            if not contains_point.any():
                continue
            # The intervals below the selection value are those above it in the mirror image.
            mirrored = -truncation_set[::-1, ::-1]
            for side, oriented in enumerate((truncation_set, mirrored)):
                intervals = np.maximum(oriented[oriented[:, 1] >= 0], 0.0)
                starts[side, test_index, : len(intervals)] = intervals[:, 0]
                widths[side, test_index, : len(intervals)] = intervals[:, 1] - intervals[:, 0]
        return cls(widths=widths, starts=starts if max_interval_count > 1 else None)

    def get_intervals(self) -> PaddedIntervals:
        """Return the intervals of both sides. The two that meet at the selection value are merged, and come first."""
        widths_above, widths_below = self.widths
        if self.starts is None:
            return PaddedIntervals(-widths_below, widths_above, np.maximum(widths_above + widths_below, _POINT_WIDTH))
        starts_above, starts_below = self.starts
        ends_above, ends_below = self.starts + self.widths
        lows = np.hstack([starts_above, -ends_below[:, 1:]])
        highs = np.hstack([ends_above, -starts_below[:, 1:]])
        widths = np.hstack([widths_above, widths_below[:, 1:]])
        # The first interval below was left out: it extends the first interval above.
        lows[:, 0] = -widths_below[:, 0]
        widths[:, 0] = np.maximum(widths_above[:, 0] + widths_below[:, 0], _POINT_WIDTH)
        return PaddedIntervals(lows=lows, highs=highs, widths=widths)

    def summarize_limits(self, selection_values: FloatArray, sd: FloatArray) -> TruncationSummary:
        """Return the limits of each set in the estimate's units, given `selection_values` and standard errors `sd`."""
        ends = self.widths if self.starts is None else self.starts + self.widths
        max_above, max_below = ends.max(axis=2)
        with np.errstate(all="ignore"):
            lower = selection_values - max_below * sd
            upper = selection_values + max_above * sd
        detached_count = np.count_nonzero(self.widths[:, :, 1:], axis=(0, 2))
        return TruncationSummary(lower=lower, upper=upper, pieces=1 + detached_count)


class ConditionalDistribution(Protocol):
    """The distributions of `test_count` estimates given the selection, as their means vary.

    An alternative's `direction` is 1 for a larger mean, -1 for a smaller one and 0 for either.
    """

    @property
    def is_at_truncation_limit(self) -> BoolArray:
        """Mask of shape (test_count,) of the estimates that equal a truncation limit."""

    @property
    def truncation(self) -> TruncationSets:
        """The truncation set of each estimate."""

    def compute_pvalues(self, direction: FloatArray | float, null: FloatArray | float = 0.0) -> FloatArray:
        """Return the p-values of ``mean == null`` against `direction`, of shape (test_count,)."""

    def compute_conf_int(self, alpha: float, direction: FloatArray | None = None) -> FloatArray:
        """Return confidence intervals with coverage ``1 - alpha``, of shape (test_count, 2).

        An interval is unbounded above where `direction` is 1, and below where it is -1.
        """

    def compute_median_unbiased(self) -> FloatArray:
        """Return the median-unbiased estimates of the means, of shape (test_count,)."""


class TruncatedDistribution(ABC):
    """A `ConditionalDistribution` that is defined by the log odds of its two tails.

    `observed` has the estimates and `sd` their standard errors before selection, both of shape (test_count,). All
    results are NaN for the estimates in the mask `is_at_truncation_limit`.
    """

    def __init__(self, observed: FloatArray, sd: FloatArray, truncation: TruncationSets) -> None:
        self.observed = observed
        self.sd = sd
        self.truncation = truncation
        self.is_at_truncation_limit: BoolArray = ~(truncation.widths[:, :, 0].min(axis=0) > 0)

    @abstractmethod
    def _compute_log_odds(self, z: FloatArray) -> FloatArray:
        """Return ``log(P(T > t) / P(T < t))`` at `z`, of shape (row_count, test_count)."""

    @abstractmethod
    def _invert_log_odds(self, target: FloatArray) -> FloatArray:
        """Return the z at which the log odds equal `target`, of shape (row_count, test_count)."""

    @abstractmethod
    def compute_symmetric_pvalues(self, z: FloatArray) -> FloatArray:
        """Return ``P(|T - mu| >= |t - mu|)`` at `z`, of shape (row_count, test_count)."""

    def compute_pvalues(self, direction: FloatArray | float, null: FloatArray | float = 0.0) -> FloatArray:
        """Test each mean against larger (direction 1), smaller (-1) or any other (0) values.

        The p-values are P(T > t), P(T < t), and twice the smaller of those, at mu = ``null``.
        """
        with np.errstate(all="ignore"):
            z = (self.observed - null) / self.sd
            log_odds = self._compute_log_odds(z[None])[0]
            one_sided = expit(direction * log_odds)
            two_sided = 2 * expit(-np.abs(log_odds))
        pvalues = np.where(direction, one_sided, two_sided)
        pvalues[self.is_at_truncation_limit] = np.nan
        return pvalues

    def compute_conf_int(self, alpha: float, direction: FloatArray | None = None) -> FloatArray:
        """Return (lower, upper) rows: the means at which P(T > t) and P(T < t) are alpha / 2.

        A non-zero direction leaves that side unbounded, and spends all of alpha on the other.
        """
        tail = np.full(len(self.sd), alpha / 2)
        if direction is not None:
            tail[direction != 0] = alpha
        tail_log_odds = np.log(tail) - np.log1p(-tail)
        limits = self._solve_for_means(SIGNS * tail_log_odds)
        if direction is not None:
            limits[0, (direction < 0) & ~self.is_at_truncation_limit] = -np.inf
            limits[1, (direction > 0) & ~self.is_at_truncation_limit] = np.inf
        return limits.T

    def compute_median_unbiased(self) -> FloatArray:
        """Return the means under which each observation is its distribution's median."""
        return self._solve_for_means(np.zeros((1, len(self.sd))))[0]

    def _solve_for_means(self, target: FloatArray) -> FloatArray:
        """Return the means at which the log odds equal `target`, of shape (row_count, test_count)."""
        if target.size == 0:
            return target
        with np.errstate(all="ignore"):
            means = self.observed - self._invert_log_odds(target) * self.sd
        means[:, self.is_at_truncation_limit] = np.nan
        return means
