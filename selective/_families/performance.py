"""Measures of how well a linear predictor predicts the outcomes of a sample, with their variances, and calibration.

The *calibration slope* is the coefficient of the linear predictor as the only column. The *intercept*, or calibration
in the large, is the constant that the predictor lacks with its slope fixed at 1. In a Cox model that is the logarithm
of observed over expected events (Crowson, Atkinson and Therneau 2016).

A variance is the sum of squared *influences*: the derivatives of a measure by the log weight of each independent unit.
That is DeLong's variance for the AUC, and a sandwich for the slope. The predictions count as fixed.

Arrays have the shape (row_count,) unless stated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, xlogy

from selective._families.basis import DenseBasis
from selective._families.concordance import SurvivalTimes, count_concordant_pairs, count_pairs_by_row
from selective._families.cox import Cox
from selective._families.family import Family, LikelihoodFamily
from selective._families.newton import Objective, maximize_by_newton
from selective._linalg.arrays import FloatArray, IndexArray

# The measures of `Family.compute_metrics` that are fractions of concordant pairs.
RANK_MEASURES = frozenset({"auc", "concordance"})
# A weighted count of pairs below this fraction of all pairs is rounding error.
_PAIR_COUNT_RTOL = 1e-12
_ETA_TOLERANCE = 1e-7
# A calibration table has a group for so many observations, within these bounds.
_GROUP_SIZE, _MIN_GROUP_COUNT, _MAX_GROUP_COUNT = 40, 3, 10
_Z = float(ndtri(0.975))


def fit_calibration_line(family: Family, linear_predictor: FloatArray) -> tuple[float, FloatArray]:
    """Return the calibration slope of `linear_predictor`, which lacks the offset, and the fitted linear predictor.

    The slope is NaN if `linear_predictor` is constant, or separates the outcomes.
    """
    if not np.ptp(linear_predictor) > 0:
        return np.nan, linear_predictor
    weights = family.weights
    deviations = linear_predictor - np.average(linear_predictor, weights=weights)
    if isinstance(family, LikelihoodFamily):
        rows = [deviations / deviations.std(), np.ones(len(deviations))][: 1 if family.is_shift_invariant else 2]
        # From a constant, since a confident wrong prediction has too little information for a Newton step.
        start = np.full(len(deviations), fit_intercept_shift(family, np.zeros(len(deviations))))
        fitted, converged, _ = maximize_by_newton(Objective(family), DenseBasis(np.array(rows)), start, _ETA_TOLERANCE)
        slope = (weights * deviations) @ fitted / (weights @ deviations**2)
        return float(slope) if converged else np.nan, fitted
    y = family.y - get_offset(family)
    slope = (weights * deviations) @ y / (weights @ deviations**2)
    return float(slope), np.average(y, weights=weights) + slope * deviations


def fit_intercept_shift(family: Family, linear_predictor: FloatArray) -> float:
    """Return the constant to add to `linear_predictor`, which lacks the offset, for the best fit; 0 in a Cox model."""
    if family.is_shift_invariant:
        return 0.0
    if not isinstance(family, LikelihoodFamily):
        return float(np.average(family.y - get_offset(family) - linear_predictor, weights=family.weights))
    start = linear_predictor + family.compute_initial_intercept(linear_predictor + get_offset(family))
    basis = DenseBasis(np.ones((1, len(start))))
    return float(np.mean(maximize_by_newton(Objective(family), basis, start, _ETA_TOLERANCE).eta - linear_predictor))


def get_offset(family: Family) -> FloatArray | float:
    """Return the offset of each row of `family`, or 0 if the model has none."""
    return 0.0 if family.outcome.offset is None else family.outcome.offset


class _Observations(NamedTuple):
    """The rows of a sample, with each row of binomial trials split into its successes and its failures."""

    rows: IndexArray
    y: FloatArray
    weights: FloatArray
    multiplicities: FloatArray  # the number of independent observations in each

    @classmethod
    def from_family(cls, family: Family) -> _Observations:
        rows = np.arange(len(family.y))
        if not family.weights_are_trials:
            return cls(rows, family.y, family.weights, family.row_multiplicities)
        fractions = np.array([family.y, 1 - family.y])
        is_failure, rows = np.nonzero(fractions)
        fractions = fractions[is_failure, rows]
        return cls(
            rows, 1.0 - is_failure, family.weights[rows] * fractions, family.row_multiplicities[rows] * fractions
        )


class SurvivalPredictions(NamedTuple):
    """What a Cox model's baseline hazard adds to its linear predictor."""

    expected_events: FloatArray  # each row's cumulative hazard over its follow-up
    is_covered: FloatArray  # 1 if the baseline covers the row's stratum and time, and otherwise 0
    risks: FloatArray  # (row_count, time_count): the probability of an event by each time; NaN without a baseline


@dataclass
class PredictedSample:
    """The outcomes of `family`, with their `linear_predictor`, which lacks the offset.

    After cross-validation, pairs are compared within `fold_indices`, and the slope is that of `aligned_predictor`.
    `units` labels the rows that are dependent.
    """

    family: Family
    linear_predictor: FloatArray
    aligned_predictor: FloatArray
    fold_indices: IndexArray
    units: IndexArray | None = None
    survival: SurvivalPredictions | None = None

    @cached_property
    def measures(self) -> dict[str, float]:
        """The family's measures and the calibration slope."""
        measures = self.family.compute_metrics(self._eta)
        if self.fold_indices.any():
            measures |= {name: self._compute_within_fold_concordance() for name in RANK_MEASURES & measures.keys()}
        return measures | {"slope": self._calibration_line[0]}

    @cached_property
    def intercept(self) -> float:
        """The calibration in the large."""
        if self.survival is None:
            return fit_intercept_shift(self.family, self.linear_predictor)
        observed, expected = self._weighted_events.sum(axis=1)
        return float(np.log(observed / expected))

    @property
    def unit_count(self) -> float:
        """The number of independent units."""
        return float(self.family.row_multiplicities.sum() if self.units is None else len(np.unique(self.units)))

    def compute_variance(self, name: str) -> float:
        """Return the variance of the measure `name`, or of the "intercept"."""
        observations = self._observations
        influences = self._compute_influences(name)
        if self.units is None:
            total = np.sum(influences**2 / observations.multiplicities)
        else:
            total = np.sum(np.bincount(self.units[observations.rows], influences) ** 2)
        return float(total * self.unit_count / (self.unit_count - 1))

    @cached_property
    def _eta(self) -> FloatArray:
        return self.linear_predictor + get_offset(self.family)

    @cached_property
    def _observations(self) -> _Observations:
        return _Observations.from_family(self.family)

    @cached_property
    def _calibration_line(self) -> tuple[float, FloatArray]:
        return fit_calibration_line(self.family, self.aligned_predictor)

    @property
    def _weighted_events(self) -> FloatArray:
        """The observed and the expected events of a Cox model's rows, of shape (2, row_count)."""
        assert self.survival is not None
        events = self.family.outcome.events * self.survival.is_covered
        return np.array([events, self.survival.expected_events]) * self.family.weights

    def _compute_influences(self, name: str) -> FloatArray:
        """Return the influence of each of `_observations` on the measure `name`."""
        family = self.family
        rows, y, weights, _ = self._observations
        offset = get_offset(family)
        if name in RANK_MEASURES:
            concordant, comparable = count_pairs_by_row(self._eta[rows], self._group_pairs(self.fold_indices), weights)
            # Each pair is counted for both of its rows.
            return 2 * _compute_ratio_influences(concordant, comparable)
        if name == "brier":
            return _compute_ratio_influences(weights * (y - family.compute_mean(self._eta)[rows]) ** 2, weights)
        if name == "r2":
            null_eta = np.zeros(len(y)) + offset + fit_intercept_shift(family, np.zeros(len(y)))
            means = family.compute_mean(np.array([self._eta, null_eta]))
            deviances = (y - means) ** 2 if family.is_linear else xlogy(y, y / means) - (y - means)
            return -_compute_ratio_influences(*(weights * deviances))

        eta = self._calibration_line[1] + offset if name == "slope" else self._eta + self.intercept
        if isinstance(family, Cox):
            if name == "slope":
                return family.compute_slope_influences(eta, self.aligned_predictor)
            return _compute_ratio_influences(*self._weighted_events) / np.exp(self.intercept)
        information = weights * family.compute_mean_derivative(eta)[rows]
        column = np.ones(len(rows))
        if name == "slope":
            column = self.aligned_predictor[rows] - information @ self.aligned_predictor[rows] / information.sum()
        return weights * (y - family.compute_mean(eta)[rows]) * column / (information @ column**2)

    def _group_pairs(self, blocks: IndexArray) -> SurvivalTimes:
        """Return `_observations` as survival times that are compared only within `blocks` and any strata."""
        outcome = self.family.outcome
        rows, y, *_ = self._observations
        if outcome.events is None:
            # The AUC is the concordance of successes at time 0 and failures censored at time 1.
            return SurvivalTimes(1 - y, y > 0, None, blocks[rows])
        if outcome.strata is not None:
            blocks = np.unique(outcome.strata.astype(np.int64) * (blocks.max() + 1) + blocks, return_inverse=True)[1]
        return SurvivalTimes(y, outcome.events > 0, outcome.entry, blocks)

    def _compute_within_fold_concordance(self) -> float:
        """Return the fraction of pairs in which the predictions agree with the outcomes, among those in one fold.

        All pairs within a sampling unit are in the same fold, but only some pairs between units are. So the latter are
        reweighted to their count in the whole sample.
        """
        rows, _, weights, _ = self._observations

        def count_pairs(blocks: IndexArray) -> tuple[float, float]:
            return count_concordant_pairs(self._eta[rows], self._group_pairs(blocks), weights)

        concordant, comparable = count_pairs(self.fold_indices)
        if self.units is not None:
            unit_concordant, unit_comparable = count_pairs(self.units)
            _, total_count = count_pairs(np.zeros_like(self.units))
            if comparable - unit_comparable > _PAIR_COUNT_RTOL * total_count:
                between_unit_concordance = (concordant - unit_concordant) / (comparable - unit_comparable)
                return (unit_concordant + between_unit_concordance * (total_count - unit_comparable)) / total_count
        return concordant / comparable if comparable > 0 else np.nan


def _compute_ratio_influences(numerators: FloatArray, denominators: FloatArray) -> FloatArray:
    """Return each row's influence on ``numerators.sum() / denominators.sum()``."""
    total = denominators.sum()
    return (numerators - denominators * numerators.sum() / total) / total


def tabulate_calibration(samples: Sequence[PredictedSample], time_index: int = 0, time: float = np.nan) -> FloatArray:
    """Compare outcomes with predictions, in groups by the quantiles of the predictions.

    `samples` are replicates of one set of rows. For a Cox model, `time` has the index `time_index` in their risks. The
    result has a row for each group: its size, mean prediction, observed mean or risk, and the latter's 95% limits.
    """
    columns = []
    for sample in samples:
        family, outcome = sample.family, sample.family.outcome
        rows, y, weights, multiplicities = sample._observations
        predictions = (
            family.compute_mean(sample._eta) if sample.survival is None else sample.survival.risks[:, time_index]
        )
        events = np.ones(len(y)) if outcome.events is None else outcome.events
        entry = np.full(len(y), -np.inf) if outcome.entry is None else outcome.entry
        columns.append([predictions[rows], y, weights, multiplicities / len(samples), events, entry])
    table = np.concatenate(columns, axis=1)
    table = table[:, ~np.isnan(table[0])]
    if table.size == 0:
        return np.empty((0, 5))
    predictions, _, weights, counts, *_ = table
    group_count = int(np.clip(counts.sum() // _GROUP_SIZE, _MIN_GROUP_COUNT, _MAX_GROUP_COUNT))
    edges = np.quantile(predictions, np.arange(1, group_count) / group_count, weights=weights, method="inverted_cdf")
    groups = np.searchsorted(edges, predictions)
    return np.array([_summarize_group(samples[0].family, table[:, groups == each], time) for each in np.unique(groups)])


def _summarize_group(family: Family, table: FloatArray, time: float) -> list[float]:
    """Return the row of `tabulate_calibration` for one group, whose observations are the columns of `table`."""
    predictions, y, weights, counts, events, entry = table
    weights = weights / weights.sum()
    effective_size = 1 / np.sum(weights**2 / counts)
    observed = weights @ y
    if isinstance(family, Cox):
        observed, variance = _estimate_risk(y, events, entry, weights * effective_size, time)
        effective_size = observed * (1 - observed) / variance if variance > 0 else effective_size
    if isinstance(family, Cox) or family.weights_are_trials:
        # Wilson's interval.
        prior_weight = _Z**2 / effective_size
        center = (observed + prior_weight / 2) / (1 + prior_weight)
        half_width = np.sqrt(prior_weight * observed * (1 - observed) + prior_weight**2 / 4) / (1 + prior_weight)
    else:
        # The differences between the rows' predictions are no noise.
        predicted = weights @ predictions
        fitted = predictions + observed - predicted if family.is_linear else predictions * observed / predicted
        variance = np.sum((weights * (y - fitted)) ** 2 / counts) * effective_size / (effective_size - 1)
        center, half_width = observed, _Z * np.sqrt(variance)
    lower = center - half_width if family.is_linear else np.maximum(center - half_width, 0.0)
    return [counts.sum(), weights @ predictions, observed, lower, center + half_width]


def _estimate_risk(
    times: FloatArray, events: FloatArray, entry: FloatArray, weights: FloatArray, time: float
) -> tuple[float, float]:
    """Return one minus the Kaplan-Meier estimate at `time`, and Greenwood's variance; NaN if follow-up ends before."""
    is_counted = (events > 0) & (times <= time)
    event_times, indices = np.unique(times[is_counted], return_inverse=True)
    event_counts = np.bincount(indices, weights[is_counted], len(event_times))

    def sum_weights_from(values: FloatArray) -> FloatArray:
        """Return, for each of `event_times`, the weight of the rows whose `values` are at least that."""
        bins = np.bincount(np.searchsorted(event_times, values, "right"), weights, len(event_times) + 1)
        return bins[::-1].cumsum()[::-1][1:]

    at_risk = sum_weights_from(times) - sum_weights_from(entry)
    fractions = 1 - event_counts / at_risk
    if (fractions < _PAIR_COUNT_RTOL).any():
        return 1.0, 0.0
    if times.max() < time:
        return np.nan, np.nan
    survival = float(fractions.prod())
    return 1 - survival, survival**2 * float(np.sum(event_counts / (at_risk**2 * fractions)))
