"""Inference on the best of K jointly normal estimates b, with covariance V.

The *winners* are the k estimates with the best scores: b, -b, or ``|b| / se``. That a given set wins is a polyhedron in
b. With absolute values or a threshold on ``|z|``, it is a union of two, one for each sign of the tested winner; the
other winners' signs are held fixed. By the polyhedral lemma, winner w is then normal and truncated to where the line
``b + t V[:, w] / se[w]`` meets that event. V is never inverted, so it may be singular.

Three methods give intervals at level alpha, with c(beta) the quantile of the largest absolute z that has the tail beta:

- *conditional* inverts that truncated distribution. It is valid for each winner, but very long in a close race.
- *simultaneous* is ``b +- c(alpha) se``, which covers all K at once.
- *hybrid* (Andrews, Kitagawa and McCloskey 2024) takes ``beta = alpha / 10``. To test a mean mu it also truncates to
  ``mu +- c(beta) se``, and uses the level ``(alpha - beta) / (1 - beta)``. It covers on average over who wins.

With a threshold, coverage must hold given that a winner is reported. That has a probability of at least about the
threshold, so the tail of c is multiplied by it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri
lazy from scipy.optimize.elementwise import find_root

from selective._distributions.base import TruncatedDistribution, TruncationSets
from selective._distributions.max_z import MAX_Z, MaxZDistribution, convert_t_to_z, convert_z_to_t
from selective._distributions.truncated import make_distribution
from selective._linalg.arrays import SIGNS, FloatArray, IndexArray
from selective._linalg.interval_sets import intersect_sets, make_interval, merge_intervals
from selective._parametric.polyhedron import Constraints, MatrixConstraints

# The fraction of alpha that the hybrid method spends on its simultaneous band.
_BAND_FRACTION = 0.1
# The corrected estimate uses the band of an interval at this level.
_ESTIMATE_ALPHA = 0.05
# A search stays this fraction inside the band, at whose ends the distribution is degenerate.
_BAND_MARGIN = 1e-9
# Beside t tests, a normal one has this many degrees of freedom, since `TruncatedStudent` needs a finite number.
_NORMAL_DF = 1e8
_ROOT_TOLERANCES = {"xatol": 1e-9, "xrtol": 1e-10, "fatol": 0.0, "frtol": 0.0}
# A random walk's maximum is below its continuous limit's by this multiple of a step's deviation (Siegmund 1979).
_OVERSHOOT = 0.5826


@dataclass(frozen=True)
class JointEstimates:
    """K estimates with their standard errors and correlations. `df` is None for normal tests.

    For a fine grid of estimates that vary gradually, `correlations` covers only the indices `anchors`. The correlations
    of an anchor with the other estimates are interpolated in `positions`.
    """

    values: FloatArray  # (K,)
    errors: FloatArray  # (K,)
    df: FloatArray | None  # (K,)
    correlations: FloatArray | None  # (K, K) or (anchor_count, anchor_count); None if they are independent
    anchors: IndexArray | None = None  # increasing, with the first and the last estimate
    positions: FloatArray | None = None  # (K,), increasing

    @property
    def z_scores(self) -> FloatArray:
        """The estimates over their standard errors."""
        return self.values / self.errors

    @cached_property
    def max_z(self) -> MaxZDistribution:
        """The distribution of the largest absolute z, if all means are 0."""
        if self.correlations is None:
            return MaxZDistribution(len(self.values))
        z_scores, grid_shift = self.z_scores, 0.0
        if self.anchors is not None:
            z_scores = z_scores[self.anchors]
            # Between two anchors the estimates are a random walk, whose steps add up to the anchors' difference.
            variances = 2 * (1 - self.correlations.diagonal(1).clip(max=1.0))
            shifts = _OVERSHOOT * np.sqrt(variances) * (1 - np.diff(self.anchors) ** -0.5)
            grid_shift = float(np.average(shifts, weights=variances + 1e-300))
        # The order and the signs that the user gave must not change the draws.
        order = np.argsort(np.abs(z_scores), kind="stable")
        signs = np.where(z_scores[order] < 0, -1.0, 1.0)
        correlations = self.correlations[np.ix_(order, order)] * np.outer(signs, signs)
        return MaxZDistribution(len(self.values), correlations, grid_shift)

    @cached_property
    def naive_pvalues(self) -> FloatArray:
        """The ordinary two-sided p-values."""
        return 2 * ndtr(-convert_t_to_z(self.z_scores, self.df))

    @cached_property
    def simultaneous_pvalues(self) -> FloatArray:
        """The p-values that control the chance of any false rejection. The smallest is that of the global test."""
        return self.max_z.compute_tail(convert_t_to_z(self.z_scores, self.df))

    def compute_conf_int(self, alpha: float, *, is_simultaneous: bool) -> FloatArray:
        """Return intervals of shape (K, 2) at level `alpha`: ordinary ones, or ones that all cover at once."""
        quantile = self.max_z.compute_quantile(alpha) if is_simultaneous else -ndtri(alpha / 2)
        return (self.values - SIGNS * convert_z_to_t(quantile, self.df) * self.errors).T

    def get_correlations(self, index: int) -> FloatArray:
        """Return the correlations of the estimate `index` with all K. It must be an anchor, if there are any."""
        if self.correlations is None:
            return (np.arange(len(self.values)) == index).astype(float)
        if self.anchors is None or self.positions is None:
            return self.correlations[index]
        row = self.correlations[self.anchors.tolist().index(index)]
        return np.interp(self.positions, self.positions[self.anchors], row)


class WinnerRule(NamedTuple):
    """Take the `k` best estimates `by` a criterion, and report those whose ordinary p is below `threshold`."""

    k: int
    by: str  # "largest", "smallest" or "significance"
    threshold: float | None

    def compute_scores(self, values: FloatArray, errors: FloatArray) -> FloatArray:
        """Return the criterion for estimates with `values` and standard `errors`. Larger is better."""
        return {"largest": values, "smallest": -values, "significance": np.abs(values) / errors}[self.by]

    def find_best(self, values: FloatArray, errors: FloatArray) -> IndexArray:
        """Return the indices of the `k` best estimates, best first."""
        return np.argsort(-self.compute_scores(values, errors), kind="stable")[: self.k]


def compute_truncation_set(estimates: JointEstimates, rule: WinnerRule, best: IndexArray, winner: int) -> FloatArray:
    """Return the interval set of shifts of `winner`, in standard errors, at which `best` wins and it is reported."""
    count = len(estimates.values)
    is_absolute = rule.by == "significance"
    # Coordinates in which each constraint compares two entries.
    scales = estimates.errors if is_absolute else np.full(count, estimates.errors[winner])
    point = estimates.values / scales
    direction = estimates.get_correlations(winner) * estimates.errors / scales
    critical_value = 0.0
    if rule.threshold is not None:
        df = None if estimates.df is None else estimates.df[winner]
        critical_value = float(convert_z_to_t(-ndtri(rule.threshold / 2), df))

    identity = sparse.eye(count, format="csr")
    losers = identity[np.setdiff1d(np.arange(count), best)]
    if is_absolute:
        losers = sparse.vstack([losers, -losers], format="csr")
    best_indices, loser_indices = np.indices((len(best), losers.shape[0])).reshape(2, -1)
    orientation = -1.0 if rule.by == "smallest" else 1.0
    intervals = []
    for sign in (1.0, -1.0):
        signs = np.where(best == winner, sign, np.sign(point[best])) if is_absolute else np.ones(len(best))
        comparisons = orientation * ((sparse.diags(signs) @ identity[best])[best_indices] - losers[loser_indices])
        polyhedron = Constraints(
            MatrixConstraints(comparisons), MatrixConstraints(sign * identity[[winner]], critical_value)
        )
        intervals.append(polyhedron.intersect_line(point, direction))
    return merge_intervals(np.concatenate(intervals))


class WinnerInference:
    """Tests and intervals by `method` for the `winners`: those of the `best` of `estimates` that pass the threshold."""

    def __init__(self, estimates: JointEstimates, rule: WinnerRule, method: str) -> None:
        self._estimates = estimates
        self._method = method
        self._report_probability = rule.threshold or 1.0
        best = rule.find_best(estimates.values, estimates.errors)
        self.winners = best if rule.threshold is None else best[estimates.naive_pvalues[best] < rule.threshold]
        self.truncation_sets = [compute_truncation_set(estimates, rule, best, winner) for winner in self.winners]
        self._values = estimates.values[self.winners]
        self._errors = estimates.errors[self.winners]
        self._df = None if estimates.df is None else np.minimum(estimates.df[self.winners], _NORMAL_DF)

    @cached_property
    def conditional_distribution(self) -> TruncatedDistribution:
        """The winners' distributions given the selection."""
        truncation = TruncationSets.from_intervals(self.truncation_sets)
        return make_distribution(self._values, self._errors, truncation, self._df, np.zeros(0), 0.0)

    def compute_conf_int(self, alpha: float) -> FloatArray:
        """Return intervals of shape (winner_count, 2) with coverage ``1 - alpha``."""
        if self._method == "conditional":
            return self.conditional_distribution.compute_conf_int(alpha)
        if self._method == "simultaneous":
            level = alpha * self._report_probability
            return self._estimates.compute_conf_int(level, is_simultaneous=True)[self.winners]
        tail = _compute_conditional_level(alpha) / 2
        return self._solve_for_means(_BAND_FRACTION * alpha, np.array([tail, 1 - tail])).T

    def compute_median_unbiased(self) -> FloatArray:
        """Return the corrected estimates. By the simultaneous method they are hybrid ones, within its own band."""
        if self._method == "conditional":
            return self.conditional_distribution.compute_median_unbiased()
        band_fraction = 1.0 if self._method == "simultaneous" else _BAND_FRACTION
        return self._solve_for_means(band_fraction * _ESTIMATE_ALPHA, np.array([0.5]))[0]

    def compute_pvalues(self) -> FloatArray:
        """Return two-sided p-values for a mean of 0: the smallest alpha at which each interval excludes 0."""
        if self._method == "conditional":
            return self.conditional_distribution.compute_pvalues(0.0)
        if self._method == "simultaneous":
            return np.minimum(self._estimates.simultaneous_pvalues[self.winners] / self._report_probability, 1.0)
        max_z = self._estimates.max_z
        statistics = self._values / self._errors
        band_probability = _BAND_FRACTION * self._report_probability

        def compute_excess(quantiles: FloatArray, rows: IndexArray) -> FloatArray:
            """Return the level that goes with the band's `quantiles`, minus the p-value within that band."""
            level = _compute_conditional_level(max_z.compute_tail(quantiles) / band_probability)
            return level - self._make_banded_distribution(statistics[rows], quantiles, rows).compute_pvalues(0.0)

        # The band widens as alpha falls. It must contain the estimate, and alpha is at most 1.
        observed = convert_t_to_z(statistics, self._df) * (1 + _BAND_MARGIN)
        lowest = np.clip(observed, max_z.compute_quantile(band_probability), MAX_Z)
        rows = np.flatnonzero(lowest < MAX_Z)
        quantiles = np.where(lowest < MAX_Z, lowest, np.inf)
        if len(rows):
            # Without a change of sign, the test rejects at no alpha but those whose band excludes the estimate.
            rows = rows[compute_excess(lowest[rows], rows) > 0]
        if len(rows):
            search = find_root(compute_excess, (lowest[rows], MAX_Z), args=(rows,), tolerances=_ROOT_TOLERANCES)
            quantiles[rows] = np.where(search.success, search.x, MAX_Z)
        return np.minimum(max_z.compute_tail(quantiles) / band_probability, 1.0)

    def _solve_for_means(self, beta: float, upper_tails: FloatArray) -> FloatArray:
        """Return the means that give each winner `upper_tails` in the hybrid distribution whose band has tail `beta`.

        The result has shape (len(upper_tails), winner_count).
        """
        if len(self.winners) == 0:
            return np.empty((len(upper_tails), 0))
        quantile = self._estimates.max_z.compute_quantile(beta * self._report_probability)

        def compute_excess(statistics: FloatArray, rows: IndexArray, targets: FloatArray) -> FloatArray:
            distribution = self._make_banded_distribution(statistics, np.full(len(rows), quantile), rows)
            return distribution.compute_pvalues(1.0) - targets

        rows = np.tile(np.arange(len(self.winners)), len(upper_tails))
        limits = convert_z_to_t(np.full(len(rows), quantile), self._get_df(rows)) * (1 - _BAND_MARGIN)
        arguments = rows, upper_tails.repeat(len(self.winners))
        search = find_root(compute_excess, (-limits, limits), args=arguments, tolerances=_ROOT_TOLERANCES)
        # After a very near tie, the root is between the search's limit and the end of the band.
        statistics = np.where(search.success, search.x, np.sign(search.f_bracket[0]) * limits)
        return self._values - statistics.reshape(len(upper_tails), -1) * self._errors

    def _make_banded_distribution(
        self, statistics: FloatArray, quantiles: FloatArray, rows: IndexArray
    ) -> TruncatedDistribution:
        """Return the distributions of the winners `rows`, in standard errors from their means, within the band.

        `statistics` are the observed values on that scale, and `quantiles` are the band's half-widths as normal z.
        """
        df = self._get_df(rows)
        half_widths = quantiles
        if df is not None:
            # `TruncatedStudent` holds the total sum of squares fixed, so its standard error changes along the line.
            half_widths = np.sqrt((df + statistics**2) / (1 + (np.sqrt(df) / convert_z_to_t(quantiles, df)) ** 2))
        interval_sets = [
            intersect_sets(self.truncation_sets[row], make_interval(-half_width - statistic, half_width - statistic))
            for row, statistic, half_width in zip(rows, statistics, half_widths, strict=True)
        ]
        truncation = TruncationSets.from_intervals(interval_sets)
        return make_distribution(statistics, np.ones(len(rows)), truncation, df, np.zeros(0), 0.0)

    def _get_df(self, rows: IndexArray) -> FloatArray | None:
        return None if self._df is None else self._df[rows]


def _compute_conditional_level[T: (float, FloatArray)](alpha: T) -> T:
    """Return the level of the truncated test in a hybrid test of level `alpha`."""
    return alpha * (1 - _BAND_FRACTION) / (1 - _BAND_FRACTION * alpha)
