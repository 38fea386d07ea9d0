"""Truncation sets that are computed outward from the estimate, only as far as a result requires.

Each test has a line ``y + t * direction``, along which its estimate changes. Here t is in standard errors from the
value at selection. The line's truncation set is the set of t that give the observed selection, stored as sorted
(low, high) rows of shape (interval_count, 2). Computing it by parametric programming is expensive, above all with
cross-validation, so it is computed only within a search interval around 0. The parts found to be in the set are
*confirmed*; those outside the search interval that may still be in it are *unsearched*.

Including all unsearched intervals above the estimate and none below, and then the reverse, gives an upper and a lower
bound on every tail probability. The search interval grows until the two bounds give the same result.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from selective._distributions.base import ConditionalDistribution, TruncatedDistribution, TruncationSets
from selective._distributions.wrappers import SymmetricTwoSidedTest
from selective._linalg.arrays import BoolArray, FloatArray
from selective._linalg.interval_sets import compute_union, intersect_sets, make_interval, merge_intervals, subtract_sets

# The initial search interval extends this many standard errors past the estimate, and past the null value.
_SEARCH_MARGIN = 11.0
# A search that is cheap to resume starts with this margin instead. It suffices for most 95% confidence intervals.
_RESUMABLE_SEARCH_MARGIN = 8.0
# A deferred search covers this radius, enough to detect an estimate at a truncation limit.
_DEFERRED_SEARCH_RADIUS = 0.05
# A null value further than this from the estimate does not extend the initial search interval.
_MAX_NULL_DISTANCE = 90.0
# A search endpoint doubles below the first distance, grows eightfold below the second, and then becomes infinite.
_MAX_DOUBLING_DISTANCE = 30
_MAX_FINITE_GROWTH_DISTANCE = 1e3
# The relative difference at which the upper and the lower bound on a result count as equal.
_CONVERGENCE_RTOL = 1e-8
# Below this value, the unsearched intervals may change a symmetric two-sided p-value by up to a factor of 2.
_NEGLIGIBLE_PVALUE = 1e-19
# Each search is padded by this many standard errors, so that rounding loses nothing between adjacent searches.
_SEARCH_PADDING = 0.01
# The outward direction at each endpoint of a (low, high) row.
ENDPOINT_SIGNS = np.array([-1.0, 1.0])

# Intersects a set of t on each line with the selection event. An empty set costs nothing.
type EventIntersector = Callable[[list[FloatArray]], list[FloatArray]]
# Maps a truncation set on each line to the conditional distribution of the estimates.
type DistributionFactory[D = ConditionalDistribution] = Callable[[list[FloatArray]], D]
type _DistributionWrapper[D = ConditionalDistribution] = Callable[[D], ConditionalDistribution]


class LazyTruncationSet:
    """The partly computed truncation sets of several lines, in standard errors.

    Parameters
    ----------
    confirmed : list of ndarray of shape (interval_count, 2)
        For each line, the intervals known to be in the truncation set.
    unsearched : list of ndarray of shape (interval_count, 2), optional
        For each line, the intervals that may be in it. By default there are none.
    intersect_with_event : callable
        Called on parts of `unsearched` when a result depends on them.
    is_resumable : bool
        Whether a search is cheap to resume. If so, it starts with less than the initial search interval.
    """

    def __init__(
        self,
        confirmed: list[FloatArray],
        unsearched: list[FloatArray] | None = None,
        intersect_with_event: EventIntersector = list,
        is_resumable: bool = False,
    ) -> None:
        self.confirmed_intervals = confirmed
        self._unsearched_intervals = [np.empty((0, 2)) for _ in confirmed] if unsearched is None else unsearched
        self._intersect_with_event = intersect_with_event
        self._initial_margin = _RESUMABLE_SEARCH_MARGIN if is_resumable else _SEARCH_MARGIN
        self._search_intervals = np.zeros((len(confirmed), 2))  # (low, high) rows
        self._initial_intervals = self._search_intervals
        self._is_deferred = np.zeros(len(confirmed), dtype=bool)

    @property
    def is_incomplete(self) -> BoolArray:
        """The mask of the lines that have unsearched intervals."""
        return np.array([len(intervals) > 0 for intervals in self._unsearched_intervals], dtype=bool)

    def defer_search(self, line_mask: BoolArray) -> None:
        """Make `start_search` cover only a minimal radius on the lines in `line_mask`, whose tests need no set."""
        self._is_deferred = line_mask

    def start_search(self, nulls: FloatArray, is_symmetric: bool = False) -> None:
        """Search the interval that a test of `nulls` needs: the t of each line's null value, of shape (line_count,).

        If `is_symmetric`, the test also needs the estimate's reflection about the null value.
        """
        bounded_nulls = nulls * (np.abs(nulls) < _MAX_NULL_DISTANCE)
        null_intervals = np.column_stack([np.minimum(bounded_nulls, 0), np.maximum(bounded_nulls, 0)])
        padded_intervals = null_intervals + _SEARCH_MARGIN * ENDPOINT_SIGNS
        self._initial_intervals = _compute_hulls(self._initial_intervals, padded_intervals)
        # At hypot(null, margin) from the null, the density is exp(-margin**2 / 2) times that at the reflection.
        margins = np.minimum(np.hypot(is_symmetric * null_intervals, self._initial_margin), _SEARCH_MARGIN)
        search_intervals = null_intervals + margins * ENDPOINT_SIGNS
        deferred_interval = _DEFERRED_SEARCH_RADIUS * ENDPOINT_SIGNS
        self._extend_search(np.where(self._is_deferred[:, None], deferred_interval, search_intervals))

    def restrict_search_domain(self, lower_bounds: FloatArray) -> None:
        """Discard each line's unsearched t below its entry of `lower_bounds`, which then stay out of its set."""
        domains = [make_interval(low, np.inf) for low in lower_bounds]
        self._unsearched_intervals = list(map(intersect_sets, self._unsearched_intervals, domains, strict=True))

    def expand_search(self, line_mask: BoolArray) -> None:
        """Widen the search interval of each line in `line_mask` by one stage, and search it."""
        distances = np.abs(self._search_intervals)
        growth = np.select(
            [distances < _MAX_DOUBLING_DISTANCE, distances < _MAX_FINITE_GROWTH_DISTANCE], [2.0, 8.0], default=np.inf
        )
        is_below_initial = (distances < np.abs(self._initial_intervals)).any(axis=1, keepdims=True)
        expanded = np.where(is_below_initial, self._initial_intervals, self._search_intervals * growth)
        self._extend_search(np.where(line_mask[:, None], expanded, self._search_intervals))

    def get_reported_sets(self) -> list[FloatArray]:
        """Return the truncation sets to show to the user, searching as far as that requires."""
        return self.search_remaining()

    def search_remaining(self) -> list[FloatArray]:
        """Search all unsearched intervals, and return the complete truncation sets."""
        self._extend_search(np.tile([-np.inf, np.inf], (len(self.confirmed_intervals), 1)))
        return self.confirmed_intervals

    def refine_until_converged(self, evaluate: Callable[[list[FloatArray]], FloatArray]) -> FloatArray:
        """Expand the search until the unsearched intervals cannot change the result of `evaluate`, and return it.

        `evaluate` maps the truncation sets to an array of shape (line_count,) or (line_count, 2).
        """
        while self.is_incomplete.any():
            upper_result = evaluate(self.get_bounding_sets(1.0))
            lower_result = evaluate(self.get_bounding_sets(-1.0))
            is_close = np.isclose(upper_result, lower_result, rtol=_CONVERGENCE_RTOL, atol=0, equal_nan=True)
            # A confidence interval has two values for each line.
            is_converged = is_close.reshape(len(is_close), -1).all(axis=1)
            needs_search = self.is_incomplete & ~is_converged
            if not needs_search.any():
                break
            self.expand_search(needs_search)
        return evaluate(self._get_inference_sets())

    def get_bounding_sets(self, side: float) -> list[FloatArray]:
        """Return the confirmed intervals plus the unsearched ones above (`side` 1) or below (`side` -1) t = 0."""
        return [
            compute_union(confirmed, unsearched[side * unsearched[:, 0] > 0])
            for confirmed, unsearched in zip(self.confirmed_intervals, self._unsearched_intervals, strict=True)
        ]

    def get_supersets(self) -> list[FloatArray]:
        """Return the union of each line's confirmed and unsearched intervals."""
        return list(map(compute_union, self.confirmed_intervals, self._unsearched_intervals, strict=True))

    def _get_inference_sets(self) -> list[FloatArray]:
        """Return the sets on which a converged result is evaluated."""
        return self.confirmed_intervals

    def _extend_search(self, search_intervals: FloatArray) -> None:
        """Extend the search intervals to cover `search_intervals`, of shape (line_count, 2), and search within them."""
        self._search_intervals = _compute_hulls(search_intervals, self._search_intervals)
        if not self.is_incomplete.any():
            return
        search_sets = self._search_intervals[:, None]  # each a set of one interval
        with np.errstate(all="ignore"):
            to_search = list(map(intersect_sets, self._unsearched_intervals, search_sets, strict=True))
            in_event = self._intersect_with_event(to_search)
        self.confirmed_intervals = list(map(compute_union, self.confirmed_intervals, in_event, strict=True))
        self._unsearched_intervals = list(map(subtract_sets, self._unsearched_intervals, search_sets, strict=True))


class LazyInclusionSet(LazyTruncationSet):
    """Truncation sets of the event that a variable is selected, which holds for any large enough coefficient."""

    def get_reported_sets(self) -> list[FloatArray]:
        """Search the initial interval, and count all that is still unsearched as part of the set."""
        self._extend_search(self._initial_intervals)
        return self.get_supersets()

    def _get_inference_sets(self) -> list[FloatArray]:
        """Include the unsearched part of the initial interval, so that searching it later changes no digit."""
        remaining = map(intersect_sets, self._unsearched_intervals, self._initial_intervals[:, None], strict=True)
        return list(map(compute_union, self.confirmed_intervals, remaining, strict=True))


def _compute_hulls(search_intervals: FloatArray, others: FloatArray) -> FloatArray:
    """Return the hull of each pair of (low, high) rows of `search_intervals` and `others`, which all contain 0."""
    return np.asarray(np.maximum(np.abs(search_intervals), np.abs(others)) * ENDPOINT_SIGNS)


class AdaptiveTruncatedDistribution:
    """A `ConditionalDistribution` that extends the search until each result converges."""

    def __init__(self, lazy_set: LazyTruncationSet, make_distribution: DistributionFactory) -> None:
        self._lazy_set = lazy_set
        self._make_distribution = make_distribution

    def wrap_distribution(self, wrapper: _DistributionWrapper) -> AdaptiveTruncatedDistribution:
        """Return this distribution with `wrapper` applied inside the convergence loop.

        A confidence limit that `wrapper` makes infinite then causes no further search.
        """
        return type(self)(self._lazy_set, partial(_make_wrapped, wrapper, self._make_distribution))

    @property
    def is_at_truncation_limit(self) -> BoolArray:
        """The mask of the estimates that equal a truncation limit, which the first search determines."""
        return self._make_distribution(self._lazy_set.confirmed_intervals).is_at_truncation_limit

    @property
    def truncation(self) -> TruncationSets:
        """The truncation sets as reported, which may require searching the entire lines."""
        return self._make_distribution(self._lazy_set.get_reported_sets()).truncation

    def compute_pvalues(self, direction: FloatArray | float, null: FloatArray | float = 0.0) -> FloatArray:
        """Test that each mean is `null`, against larger (`direction` 1), smaller (-1) or any other (0) values."""
        # Converge on one tail first: the two bounds' two-sided p-values could be equal but come from opposite tails.
        self._evaluate_converged(lambda distribution: distribution.compute_pvalues(1.0, null))
        return self._evaluate_converged(lambda distribution: distribution.compute_pvalues(direction, null))

    def compute_conf_int(self, alpha: float, direction: FloatArray | None = None) -> FloatArray:
        """Return (lower, upper) rows with coverage ``1 - alpha``; one-sided where `direction` is nonzero."""
        return self._evaluate_converged(lambda distribution: distribution.compute_conf_int(alpha, direction))

    def compute_median_unbiased(self) -> FloatArray:
        """Return the means under which each observation is its distribution's median."""
        return self._evaluate_converged(lambda distribution: distribution.compute_median_unbiased())

    def _evaluate_converged(self, evaluate: Callable[[ConditionalDistribution], FloatArray]) -> FloatArray:
        """Return `evaluate` of the distribution, once the unsearched intervals cannot change it."""
        return self._lazy_set.refine_until_converged(
            lambda truncation_sets: evaluate(self._make_distribution(truncation_sets))
        )


class AdaptiveSymmetricTest(AdaptiveTruncatedDistribution):
    """An adaptive `SymmetricTwoSidedTest`, which orders outcomes by distance from the null, on a `LazyInclusionSet`.

    The second tail starts at the estimate's reflection about the null value. It is not searched if it could at most
    double a p-value below `_NEGLIGIBLE_PVALUE`; it then counts as part of the truncation set, which is conservative.
    """

    def compute_pvalues(self, direction: FloatArray | float, null: FloatArray | float = 0.0) -> FloatArray:
        if np.any(direction):
            return super().compute_pvalues(direction, null)
        self._evaluate_converged(
            lambda distribution: np.maximum(distribution.compute_pvalues(0.0, null), _NEGLIGIBLE_PVALUE)
        )
        return self._make_distribution(self._lazy_set.get_supersets()).compute_pvalues(0.0, null)


def make_adaptive_distribution(
    lazy_set: LazyTruncationSet, nulls: FloatArray, make_distribution: DistributionFactory
) -> ConditionalDistribution:
    """Start the search of `lazy_set`, and return `make_distribution` of its sets, adaptive if they are incomplete.

    `nulls`, of shape (line_count,), has the t of each line's null value.
    """
    lazy_set.start_search(nulls)
    if lazy_set.is_incomplete.any():
        return AdaptiveTruncatedDistribution(lazy_set, make_distribution)
    return make_distribution(lazy_set.confirmed_intervals)


def make_adaptive_symmetric_test(
    lazy_set: LazyTruncationSet, nulls: FloatArray, make_distribution: DistributionFactory[TruncatedDistribution]
) -> AdaptiveTruncatedDistribution:
    """Start the search of `lazy_set`, and return `make_distribution` of its sets with symmetric two-sided tests.

    `nulls`, of shape (line_count,), has the t of each line's null value.
    """
    lazy_set.start_search(nulls, is_symmetric=True)
    return AdaptiveSymmetricTest(lazy_set, partial(_make_wrapped, SymmetricTwoSidedTest, make_distribution))


def _make_wrapped[D](
    wrapper: _DistributionWrapper[D], make_distribution: DistributionFactory[D], truncation_sets: list[FloatArray]
) -> ConditionalDistribution:
    """Compose `wrapper` with `make_distribution`. Unlike a closure, a partial of this function can be pickled."""
    return wrapper(make_distribution(truncation_sets))


def intersect_in_standard_errors(
    intersect_with_event: EventIntersector, units: FloatArray, scaled_sets: list[FloatArray]
) -> list[FloatArray]:
    """Apply `intersect_with_event`, which works in y's units, to `scaled_sets`, which are in standard errors.

    `units`, of shape (line_count,), has the length of one standard error on each line. The result is in standard
    errors.
    """
    unscaled_sets = [
        merge_intervals(intervals + _SEARCH_PADDING * ENDPOINT_SIGNS) * unit
        for intervals, unit in zip(scaled_sets, units, strict=True)
    ]
    return [
        intersect_sets(intervals / unit, domain)
        for intervals, unit, domain in zip(intersect_with_event(unscaled_sets), units, scaled_sets, strict=True)
    ]
