"""The area under the ROC curve and Harrell's C: the weighted fraction of pairs that a score orders correctly.

A pair with tied scores counts as half. All arrays have shape (n,).
"""

from typing import NamedTuple

import numpy as np

from selective._linalg.arrays import Array, BoolArray, FloatArray, IndexArray

# Scores that agree to this fraction of their range are tied, since those of equal rows can differ by rounding.
_TIE_RTOL = 1e-10


class SurvivalTimes(NamedTuple):
    """Survival times. A row is at risk after its entry, and is compared within its stratum."""

    times: FloatArray
    is_event: BoolArray
    entry: FloatArray | None
    strata: Array | None


def compute_auc(scores: FloatArray, cases: FloatArray, controls: FloatArray) -> float:
    """Return the probability that a case has a higher score than a control.

    `cases` and `controls` are each row's weight as a case and as a control.
    """
    ranks = _rank_scores(scores)
    cases, controls = np.bincount(ranks, cases), np.bincount(ranks, controls)
    return float(cases @ (controls.cumsum() - controls / 2) / (cases.sum() * controls.sum()))


def compute_concordance(scores: FloatArray, survival_times: SurvivalTimes, weights: FloatArray) -> float:
    """Return Harrell's C: the probability that an event outranks, in `scores`, a row at risk that outlives it."""
    return float(np.divide(*count_concordant_pairs(scores, survival_times, weights)))


def count_concordant_pairs(
    scores: FloatArray, survival_times: SurvivalTimes, weights: FloatArray
) -> tuple[float, float]:
    """Return the numerator and denominator of Harrell's C: the counts of concordant and of comparable pairs.

    A pair counts with the product of its `weights`.
    """
    concordant, comparable = _count_pairs(scores, survival_times, weights, is_by_event=True).sum(axis=1)
    return float(concordant), float(comparable)


def count_pairs_by_row(scores: FloatArray, survival_times: SurvivalTimes, weights: FloatArray) -> FloatArray:
    """Return the weighted counts of the concordant and of the comparable pairs that each row is in, as (2, n)."""
    by_event = _count_pairs(scores, survival_times, weights, is_by_event=True)
    return by_event + _count_pairs(scores, survival_times, weights, is_by_event=False)


def _count_pairs(
    scores: FloatArray, survival_times: SurvivalTimes, weights: FloatArray, *, is_by_event: bool
) -> FloatArray:
    """Return the counts of concordant and of comparable pairs, as (2, n), by each pair's event or by its other row.

    Two unequal ranks of `scores` are compared at the highest bit in which they differ, so the cost is one sort per bit,
    and not quadratic in n.
    """
    times, is_event, entry, strata = survival_times
    unique_times = np.unique(times)
    # A row that is censored at an event's time outlives it.
    time_ranks = 2 * np.searchsorted(unique_times, times) + ~is_event + 1
    signed_weights = weights
    rows = np.arange(len(times))
    if entry is not None:
        # A row outlives every event up to its entry without being at risk. A negative weight there cancels those.
        time_ranks = np.r_[time_ranks, 2 * np.searchsorted(unique_times, entry, "right")]
        signed_weights = np.r_[weights, -weights]
        rows = np.tile(rows, 2)
    events = np.flatnonzero(is_event)
    key_stride = 2 * len(unique_times) + 2

    def count_matches(groups: IndexArray, event_groups: IndexArray, event_weights: FloatArray) -> FloatArray:
        """Count the pairs of an event and a row that outlives it, whose `groups` entry is in `event_groups`."""
        keys = groups[rows] * key_stride + time_ranks
        event_keys = event_groups * key_stride + time_ranks[events]
        if is_by_event:
            totals = _sum_in_ranges(keys, signed_weights, event_keys + 1, (event_groups + 1) * key_stride)
            return np.bincount(events, totals * event_weights, len(times))
        totals = _sum_in_ranges(event_keys, event_weights, groups[rows] * key_stride, keys)
        return np.bincount(rows, totals * signed_weights, len(times))

    ranks = _rank_scores(scores)
    bit_count = int(ranks.max()).bit_length()
    if strata is not None:
        ranks = ranks + (strata.astype(int) << bit_count)
    concordant = count_matches(ranks, ranks[events], weights[events] / 2)
    for bit in range(bit_count):
        prefixes = ranks >> bit
        concordant += count_matches(prefixes, prefixes[events] ^ 1, weights[events] * (prefixes[events] & 1))
    return np.array([concordant, count_matches(ranks >> bit_count, ranks[events] >> bit_count, weights[events])])


def _sum_in_ranges(keys: IndexArray, weights: FloatArray, starts: IndexArray, stops: IndexArray) -> FloatArray:
    """Return the sums of the `weights` whose `keys` are at least each of `starts`, and below each of `stops`."""
    order = np.argsort(keys)
    totals = np.r_[0.0, weights[order].cumsum()]
    return totals[np.searchsorted(keys[order], stops)] - totals[np.searchsorted(keys[order], starts)]


def _rank_scores(scores: FloatArray) -> IndexArray:
    """Return the dense ranks of `scores`, from 0."""
    order = np.argsort(scores)
    ranks = np.empty(len(scores), dtype=np.int64)
    ranks[order] = np.r_[0, (np.diff(scores[order]) > _TIE_RTOL * np.ptp(scores)).cumsum()]
    return ranks
