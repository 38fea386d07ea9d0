"""Cox's partial likelihood: risk sets, Breslow's and Efron's methods for ties, derivatives, and the baseline hazard.

**Risk sets.** The times are the distinct event times, ordered by stratum and then by time. A row is at risk at the
times of its stratum that are after its entry and no later than its exit, which are consecutive. A block is a maximal
sequence of times that are connected by rows at risk. A stratum is one block, unless at some point all its rows exit and
others enter. A row that is never at risk is in block 0.

**Likelihood.** With weights w, a row's risk is ``w * exp(eta)``. The log partial likelihood is ``sum(w * eta)`` over
the events, minus a sum of terms ``W * log(S)``, where W is a weight and S a total of risks. The method for ties defines
the terms.

**Derivatives.** A term adds the increment ``W / S`` to the baseline hazard. A row's expected events are its risk times
the sum of its increments. A vector's mean and variance in a term are weighted by the risks, and its information is the
sum over the terms of W times that variance.

Unless stated otherwise, the last axis of an array runs over the rows in `RiskSets.order`, or over the times, events or
terms.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from selective._design.rows import OutcomeArrays
from selective._families.family import InformationOperator
from selective._linalg.arrays import EPS, Array, FloatArray, IndexArray, compute_row_norms, iter_chunks
from selective._linalg.segment_sums import IntervalIncidence, SegmentReducer

# With large frequencies, Efron's terms at one time are approximated by this many, using the midpoint rule.
_MAX_TERMS_PER_TIME = 4096

# Lower bound on eta minus its maximum in the block, which keeps a risk from underflowing to 0.
_MIN_LOG_RISK = -600.0


class RiskSets:
    """The risk sets of `outcome`. All arrays but `block_ids` are sorted by block and then by exit time."""

    order: IndexArray  # the permutation that sorts the data's rows
    start_indices: IndexArray  # index of each row's first time at risk
    stop_indices: IndexArray  # one past its last; equal to the start index if it is never at risk
    blocks: SegmentReducer  # the rows of each block
    exit_groups: SegmentReducer  # the rows of a block that leave at one time, by an event or not
    event_rows: IndexArray  # sorted indices of the events, which are thus in order of time
    event_groups: SegmentReducer  # the events of each time
    is_nested: bool  # whether every row is at risk from the start of its block

    def __init__(self, outcome: OutcomeArrays) -> None:
        assert outcome.events is not None
        entries, exits = _rank_entry_and_exit_times(outcome)
        event_times = np.unique(exits[outcome.events > 0])
        start_indices = event_times.searchsorted(entries, "right")
        stop_indices = event_times.searchsorted(exits, "right")
        is_at_risk = start_indices < stop_indices

        # A time starts a block if no row is at risk both then and at the previous time.
        time_count = len(event_times)
        entry_counts = np.bincount(start_indices[is_at_risk] + 1, minlength=time_count + 1)
        exit_counts = np.bincount(stop_indices[is_at_risk], minlength=time_count + 1)
        is_block_start = (entry_counts - exit_counts).cumsum() == 0
        self.block_ids = np.where(is_at_risk, is_block_start.cumsum()[start_indices], 0)

        self.order = np.lexsort((exits, self.block_ids))
        self._inverse_order = np.argsort(self.order)
        self.start_indices = start_indices[self.order]
        self.stop_indices = stop_indices[self.order]
        sorted_block_ids = self.block_ids[self.order]
        self.blocks = SegmentReducer(sorted_block_ids)
        self.exit_groups = SegmentReducer(exits[self.order] + sorted_block_ids * (exits.max() + 1))
        self.event_rows = np.flatnonzero(outcome.events[self.order])
        self.event_groups = SegmentReducer(self.stop_indices[self.event_rows])
        self._block_start_indices = np.where(
            sorted_block_ids > 0, np.flatnonzero(is_block_start)[sorted_block_ids - 1], self.start_indices
        )
        self.is_nested = bool((self.start_indices == self._block_start_indices).all())

    def sort_rows(self, values: Array) -> Array:
        """Permute the last axis of `values` from the data's row order to the sorted order."""
        return values.take(self.order, axis=-1)

    def restore_row_order(self, values: Array) -> Array:
        """Permute the last axis of `values` from the sorted order back to the data's row order."""
        return values.take(self._inverse_order, axis=-1)

    def sum_over_rows(self, values: FloatArray) -> FloatArray:
        """Return, for each time, the sum of `values` over the rows at risk."""
        return self._coverage.sum_by_point(values)

    def sum_over_times(self, time_values: FloatArray) -> FloatArray:
        """Return, for each row, the sum of `time_values` over the times at which it is at risk."""
        return self._coverage.sum_by_interval(time_values)

    @cached_property
    def _coverage(self) -> IntervalIncidence:
        time_count = len(self.event_groups.starts)
        return IntervalIncidence(self.start_indices, self.stop_indices, self._block_start_indices, time_count)


def compute_tie_tolerance(times: FloatArray) -> FloatArray:
    """Return, for each of `times`, the distance within which another time is tied with it.

    R's ``aeqSurv`` takes the same fraction of the mean time instead, which can tie many distinct early times.
    """
    return EPS**0.5 * np.abs(times)


def _rank_entry_and_exit_times(outcome: OutcomeArrays) -> tuple[IndexArray, IndexArray]:
    """Return integer ranks of the entry and exit times of `outcome`, ordered by stratum and then by time."""
    n = len(outcome.y)
    times = outcome.y if outcome.entry is None else np.concatenate([outcome.y, outcome.entry])
    distinct_times, inverse_indices = np.unique(times, return_inverse=True)
    is_new_time = np.diff(distinct_times, prepend=-np.inf) > compute_tie_tolerance(distinct_times)
    ranks = is_new_time.cumsum()[inverse_indices]
    exits = ranks[:n]
    entries = np.zeros(n, dtype=ranks.dtype) if outcome.entry is None else ranks[n:]
    # A row that is shorter than the tolerance is still at risk at its own exit.
    entries = np.minimum(entries, exits - 1)
    if outcome.strata is None:
        return entries, exits
    stratum_offsets = outcome.strata.astype(np.int64) * (len(distinct_times) + 1)
    return entries + stratum_offsets, exits + stratum_offsets


class TieMethod(ABC):
    """The terms of a partial likelihood on `risk_sets`, as linear maps between rows, events, times and terms.

    `weights` has the rows' weights, in sorted order.
    """

    term_weights: FloatArray  # W of each term
    is_nested: bool  # whether each term's rows are all those of its block from some row on

    def __init__(self, risk_sets: RiskSets, weights: FloatArray) -> None:
        self.risk_sets = risk_sets
        self.weights = weights
        self.event_weights = weights[risk_sets.event_rows]
        self._event_groups = risk_sets.event_groups

    @abstractmethod
    def sum_rows_by_term(self, values: FloatArray) -> FloatArray:
        """Return, for each term, the sum of `values` over its risk set."""

    @abstractmethod
    def sum_events_by_term(self, event_values: FloatArray) -> FloatArray:
        """Return the part of `sum_rows_by_term` that is due to the `event_values` at each term's own time."""

    @abstractmethod
    def sum_terms_by_row(self, term_values: FloatArray) -> FloatArray:
        """Return, for each row, the sum of `term_values` over its terms: the transpose of `sum_rows_by_term`."""

    @abstractmethod
    def average_terms_by_event(self, term_values: FloatArray) -> FloatArray:
        """Return, for each event, the mean of `term_values` at its time."""

    @abstractmethod
    def map_events_to_terms(self, event_values: FloatArray) -> FloatArray:
        """Apply the transpose of `average_terms_by_event` to `event_values`."""

    @abstractmethod
    def sum_terms_by_time(self, term_values: FloatArray) -> FloatArray:
        """Return, for each time, the sum of its `term_values`."""


class BreslowTies(TieMethod):
    """One term for each time, with all its events' weight and its whole risk set (Breslow 1974)."""

    def __init__(self, risk_sets: RiskSets, weights: FloatArray) -> None:
        super().__init__(risk_sets, weights)
        self.term_weights = self._event_groups.sum_segments(self.event_weights)
        self.is_nested = risk_sets.is_nested

    def sum_rows_by_term(self, values: FloatArray) -> FloatArray:
        return self.risk_sets.sum_over_rows(values)

    def sum_events_by_term(self, event_values: FloatArray) -> FloatArray:
        return self._event_groups.sum_segments(event_values)

    def sum_terms_by_row(self, term_values: FloatArray) -> FloatArray:
        return self.risk_sets.sum_over_times(term_values)

    def average_terms_by_event(self, term_values: FloatArray) -> FloatArray:
        return self._event_groups.broadcast_to_entries(term_values)

    def map_events_to_terms(self, event_values: FloatArray) -> FloatArray:
        return self._event_groups.sum_segments(event_values)

    def sum_terms_by_time(self, term_values: FloatArray) -> FloatArray:
        return term_values


class EfronTies(TieMethod):
    """One term for each event, as if tied events had occurred in an unknown order (Efron 1977).

    In the k-th of the d terms at a time, counted from 0, each of those events has left the risk set with probability
    k / d. As in R, each of the terms has the events' mean weight. `event_counts` has each time's d, in which a
    frequency counts as that many events.
    """

    def __init__(self, risk_sets: RiskSets, weights: FloatArray, event_counts: FloatArray) -> None:
        super().__init__(risk_sets, weights)
        term_counts = np.minimum(event_counts, np.maximum(self._event_groups.sizes, _MAX_TERMS_PER_TIME))
        term_times = np.arange(len(term_counts)).repeat(term_counts.astype(np.intp))
        self._term_groups = SegmentReducer(term_times)
        ranks = np.arange(len(term_times)) - self._term_groups.starts[term_times]
        self._removed_fractions = (ranks + 0.5) / term_counts[term_times] - 0.5 / event_counts[term_times]
        self.term_weights = self.map_events_to_terms(self.event_weights)
        self.is_nested = False

    def sum_rows_by_term(self, values: FloatArray) -> FloatArray:
        broadcast = self._term_groups.broadcast_to_entries
        event_sums = self._event_groups.sum_segments(values.take(self.risk_sets.event_rows, axis=-1))
        return broadcast(self.risk_sets.sum_over_rows(values)) - self._removed_fractions * broadcast(event_sums)

    def sum_events_by_term(self, event_values: FloatArray) -> FloatArray:
        event_sums = self._event_groups.sum_segments(event_values)
        return (1 - self._removed_fractions) * self._term_groups.broadcast_to_entries(event_sums)

    def sum_terms_by_row(self, term_values: FloatArray) -> FloatArray:
        row_sums = self.risk_sets.sum_over_times(self.sum_terms_by_time(term_values))
        removed = self._event_groups.broadcast_to_entries(self.sum_terms_by_time(self._removed_fractions * term_values))
        row_sums[..., self.risk_sets.event_rows] -= removed
        return row_sums

    def average_terms_by_event(self, term_values: FloatArray) -> FloatArray:
        return self._event_groups.broadcast_to_entries(self.sum_terms_by_time(term_values) / self._term_groups.sizes)

    def map_events_to_terms(self, event_values: FloatArray) -> FloatArray:
        event_sums = self._event_groups.sum_segments(event_values)
        return self._term_groups.broadcast_to_entries(event_sums / self._term_groups.sizes)

    def sum_terms_by_time(self, term_values: FloatArray) -> FloatArray:
        return self._term_groups.sum_segments(term_values)


class PartialLikelihood(InformationOperator):
    """The partial likelihood of `ties` at the sorted linear predictor `eta`; as an operator, the information I."""

    def __init__(self, ties: TieMethod, eta: FloatArray) -> None:
        blocks = ties.risk_sets.blocks
        self.ties = ties
        self.block_max_eta = blocks.broadcast_to_entries(blocks.compute_maxima(eta))  # in each row's block
        self._log_risks = np.maximum(eta - self.block_max_eta, _MIN_LOG_RISK)
        self.risks = ties.weights * np.exp(self._log_risks)
        self._risk_totals = ties.sum_rows_by_term(self.risks)
        self.hazard_increments = ties.term_weights / self._risk_totals
        self._event_rows = ties.risk_sets.event_rows

    @property
    def loglike(self) -> float:
        """The log partial likelihood (Cox 1972)."""
        event_log_risk = self.ties.event_weights @ self._log_risks[self._event_rows]
        return float(event_log_risk - self.ties.term_weights @ np.log(self._risk_totals))

    @cached_property
    def expected_events(self) -> FloatArray:
        """Each row's expected events, with its weight."""
        return self.risks * self.ties.sum_terms_by_row(self.hazard_increments)

    @property
    def martingale_residuals(self) -> FloatArray:
        """Each row's observed minus expected events, with its weight. These are the scores with respect to eta."""
        residuals = -self.expected_events
        residuals[self._event_rows] += self.ties.event_weights
        return residuals

    def apply(self, vectors: FloatArray) -> FloatArray:
        """Return ``vectors @ I``, which is also each row's expected contribution to the score of each vector."""
        vectors = self._center_in_blocks(vectors)
        accumulated_means = self.ties.sum_terms_by_row(self.hazard_increments * self._compute_term_means(vectors))
        return self.expected_events * vectors - self.risks * accumulated_means

    def compute_gram(self, vectors: FloatArray) -> FloatArray:
        vectors = self._center_in_blocks(vectors)
        means = self._compute_term_means(vectors) * np.sqrt(self.ties.term_weights)
        vectors *= np.sqrt(self.expected_events)
        return vectors @ vectors.T - means @ means.T

    def compute_gram_diagonal(self, vectors: FloatArray) -> FloatArray:
        variances = np.empty(len(vectors))
        for batch in iter_chunks(len(vectors), len(self.risks)):
            centered = self._center_in_blocks(vectors[batch])
            squared_mean_sums = self._compute_term_means(centered) ** 2 @ self.ties.term_weights
            variances[batch] = centered**2 @ self.expected_events - squared_mean_sums
        return variances

    def compute_schoenfeld_residuals(self, vectors: FloatArray) -> FloatArray:
        """Return each row's weighted Schoenfeld residual for each of `vectors`; 0 for a censored row."""
        vectors = self._center_in_blocks(vectors)
        event_means = self.ties.average_terms_by_event(self._compute_term_means(vectors))
        residuals = np.zeros(vectors.shape)
        residuals[..., self._event_rows] = self.ties.event_weights * (vectors[..., self._event_rows] - event_means)
        return residuals

    def apply_schoenfeld_transpose(self, vectors: FloatArray) -> FloatArray:
        """Apply the transpose of `compute_schoenfeld_residuals` to `vectors`."""
        event_values = self.ties.event_weights * vectors[..., self._event_rows]
        term_values = self.ties.map_events_to_terms(event_values) / self._risk_totals
        row_values = -self.risks * self.ties.sum_terms_by_row(term_values)
        row_values[..., self._event_rows] += event_values
        return row_values

    @property
    def risk_fractions(self) -> FloatArray:
        """Each row's fraction of the total risk S of its terms, averaged over its expected events."""
        with np.errstate(all="ignore"):
            squares = self.risks**2 * self.ties.sum_terms_by_row(self.hazard_increments / self._risk_totals)
            return np.nan_to_num(squares / self.expected_events, posinf=0.0)

    def compute_firth_adjustment(self, basis: FloatArray) -> FloatArray:
        """Return the gradient of Firth's penalty with respect to eta, for a (k, n) `basis` orthonormal in I.

        That is the gradient of half the trace of the basis's information matrix, a sum of variances. The eta of row i,
        whose values are z, changes a term's variance v around its mean m at the rate
        ``(risks[i] / S) * (|z - m|**2 - v)``.
        """
        values = self._center_in_blocks(basis)
        squared_norms = compute_row_norms(values.T) ** 2
        means = self._compute_term_means(values)

        def accumulate_terms(term_values: FloatArray | float) -> FloatArray:
            return self.ties.sum_terms_by_row(self.hazard_increments * term_values)

        # |z - m|^2 - v is |z|^2 - 2 z'm + 2 |m|^2 - mean(|z|^2).
        sums = squared_norms * accumulate_terms(1.0) - 2 * (values * accumulate_terms(means)).sum(axis=0)
        sums += accumulate_terms(2 * compute_row_norms(means.T) ** 2 - self._compute_term_means(squared_norms))
        return self.risks * sums / 2

    def _compute_term_means(self, vectors: FloatArray) -> FloatArray:
        return self.ties.sum_rows_by_term(vectors * self.risks) / self._risk_totals

    def _center_in_blocks(self, vectors: FloatArray) -> FloatArray:
        """Subtract a reference row's value from `vectors` in each block, to avoid cancellation.

        A constant within a block changes no result in exact arithmetic.
        """
        return vectors - self.ties.risk_sets.blocks.broadcast_to_entries(vectors.take(self._reference_rows, axis=-1))

    @cached_property
    def _reference_rows(self) -> IndexArray:
        """The row of each block with the most expected events."""
        blocks = self.ties.risk_sets.blocks
        block_maxima = blocks.compute_maxima(self.expected_events)
        is_block_maximum = self.expected_events == blocks.broadcast_to_entries(block_maxima)
        return blocks.compute_maxima(np.arange(len(is_block_maximum)) * is_block_maximum)


class BaselineHazard(NamedTuple):
    """Each stratum's cumulative hazard H at a linear predictor of 0, as in R's ``survfit``.

    It is a step function of time. A subject's survival probability is ``exp(-H * exp(eta))``.
    """

    # The steps, ordered by stratum and then by time.
    event_times: FloatArray
    strata: FloatArray
    log_increments: FloatArray
    max_time: float  # the longest follow-up

    @classmethod
    def from_likelihood(cls, outcome: OutcomeArrays, partial_likelihood: PartialLikelihood) -> BaselineHazard:
        """Return the estimate for `outcome` at the linear predictor of `partial_likelihood`."""
        risk_sets = partial_likelihood.ties.risk_sets
        sorted_indices = risk_sets.event_rows[risk_sets.event_groups.starts]
        rows = risk_sets.order[sorted_indices]
        strata = np.zeros(len(rows)) if outcome.strata is None else outcome.strata[rows].astype(float)
        increments = partial_likelihood.ties.sum_terms_by_time(partial_likelihood.hazard_increments)
        log_increments = np.log(increments) - partial_likelihood.block_max_eta[sorted_indices]
        return cls(outcome.y[rows], strata, log_increments, float(outcome.y.max()))

    @classmethod
    def average(cls, baselines: Sequence[BaselineHazard]) -> BaselineHazard:
        """Return the mean of `baselines`."""
        times, strata, log_increments = np.concatenate([each[:3] for each in baselines], axis=1)
        steps, indices = np.unique(np.column_stack([strata, times]), axis=0, return_inverse=True)
        totals = np.full(len(steps), -np.inf)
        np.logaddexp.at(totals, indices, log_increments)
        return cls(steps[:, 1], steps[:, 0], totals - np.log(len(baselines)), max(each.max_time for each in baselines))

    def compute_cumulative_hazards(self, times: FloatArray, eta: FloatArray, strata: FloatArray) -> FloatArray:
        """Return each subject's cumulative hazard at its own entry of `times`."""
        log_hazards = np.empty(len(eta))
        for stratum in np.unique(strata):
            log_hazards[strata == stratum] = self._compute_log_cumulative_hazard(times[strata == stratum], stratum)
        return np.exp(log_hazards + eta)

    def predict_survival(self, times: FloatArray, eta: FloatArray, strata: FloatArray) -> FloatArray:
        """Return the survival probabilities at `times`, in shape (time_count, subject_count).

        `eta` and `strata` have one entry per subject. A missing value in either gives NaN.
        """
        curves = np.full((len(times), len(eta)), np.nan)
        for stratum in np.unique(strata[~np.isnan(strata)]):
            is_in_stratum = strata == stratum
            with np.errstate(all="ignore"):
                log_baseline = self._compute_log_cumulative_hazard(times, stratum)
                cumulative_hazards = np.exp(log_baseline[:, None] + eta[is_in_stratum])
            curves[:, is_in_stratum] = np.exp(-cumulative_hazards)
        return curves

    def _compute_log_cumulative_hazard(self, times: FloatArray, stratum: float) -> FloatArray:
        stratum_slice = slice(self.strata.searchsorted(stratum), self.strata.searchsorted(stratum, "right"))
        log_hazards = np.logaddexp.accumulate(np.r_[-np.inf, self.log_increments[stratum_slice]])
        return log_hazards[self.event_times[stratum_slice].searchsorted(times + compute_tie_tolerance(times), "right")]
