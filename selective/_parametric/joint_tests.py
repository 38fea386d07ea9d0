"""Selective tests of several linear restrictions at once, after Loftus and Taylor (2015).

Let d be the restrictions' estimates minus their values under the null hypothesis, and let W whiten them, so that W d
has the identity covariance. The Wald statistic is the squared norm of W d.

A truncation set can only be computed along a line. So the test conditions on the direction of W d, and on the part of
y that is independent of d. Only the norm remains random. Changing it moves the response along a line, on which the
selection event is a union of intervals. The p-value is the norm's upper tail probability under the chi distribution
truncated to them, or under its counterpart for an estimated variance.

With ``randomize`` the event is one of the randomized response, so the direction and the intervals are those of the
randomized d, while the tail probability is still that of the full norm of the observed d.

For a likelihood there are two versions of d. The naive test uses the maximum-likelihood refit's ``Estimate.values``
and covariance. The selective test uses ``Estimate.test_values``, and the covariance at a sparse pilot fit. For a
selected model's own coefficients those values are one Newton step from the pilot. For effects they are the
maximum-likelihood estimates themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from selective._covariance.noise_model import NoiseModel
from selective._covariance.randomization import SelectionData
from selective._design.estimate import Estimate, choose_pilot_or_refit_errors
from selective._distributions.chi import NormDistribution
from selective._linalg.arrays import FloatArray, compute_row_norms
from selective._parametric.events import SelectionEvent

# NormDistribution squares the norm, which must not overflow.
_MAX_NORM = 1e100
# The restrictions are linearly dependent if their correlation matrix's root has singular values in this ratio.
_RANK_RTOL = 1e-10
# The search extends this many standard errors below a norm of 0, so that 0 is interior to its domain.
_ZERO_NORM_PADDING = 0.1


class JointTestResult(NamedTuple):
    """The statistic and the p-values of one joint test."""

    wald_norm: float  # the root of Wald's statistic
    pvalue: float  # NaN if a tie puts the norm at a truncation limit
    pvalue_naive: float


class _WhitenedNorm(NamedTuple):
    """The norm of W d, and its direction at selection."""

    norm: float  # from the observed response
    selection_norm: float  # from the response used for selection; equal to norm without randomization
    contrast: FloatArray  # (n,): its product with a change in y along the line is the change in selection_norm


def run_joint_tests(
    restriction_sets: Sequence[Estimate],
    noises: Sequence[NoiseModel],
    event: SelectionEvent,
    selection_data: SelectionData,
    is_testable: Sequence[bool],
) -> list[JointTestResult]:
    """Test, for each of `restriction_sets`, that all its values have mean zero, conditional on `event`.

    `noises` and `is_testable` have one entry for each set; a set that is not testable gets NaN. `selection_data` has
    any randomization. One search finds the truncation sets of all tests, as changes in their norms at selection.
    """
    if not restriction_sets:
        return []
    tests = [
        _JointTest(restrictions, noise, selection_data) if has_test else _UndefinedJointTest(restrictions, noise)
        for restrictions, noise, has_test in zip(restriction_sets, noises, is_testable, strict=True)
    ]
    with np.errstate(all="ignore"):
        directions, units = map(np.concatenate, zip(*(test.compute_line() for test in tests), strict=True))
        lazy_set = event.make_lazy_set_along(directions, units)
    nulls = np.array([-test.whitened.selection_norm for test in tests])
    # A norm cannot be negative.
    lazy_set.restrict_search_domain(nulls - _ZERO_NORM_PADDING)
    lazy_set.defer_search(np.array([not test.needs_truncation_set for test in tests]))
    lazy_set.start_search(nulls)

    def compute_pvalues(truncation_sets: list[FloatArray]) -> FloatArray:
        return np.array([test.compute_pvalue(each) for test, each in zip(tests, truncation_sets, strict=True)])

    pvalues = lazy_set.refine_until_converged(compute_pvalues).tolist()
    return [test.make_result(pvalue) for test, pvalue in zip(tests, pvalues, strict=True)]


class _JointTest:
    """The test of one set of `restrictions`, as a function of its truncation set."""

    def __init__(self, restrictions: Estimate, noise: NoiseModel, selection_data: SelectionData) -> None:
        self._noise = noise.resolve_covariance(restrictions.contrasts)
        self.whitened = _whiten_restrictions(restrictions, self._noise, selection_data)
        self._restrictions = restrictions
        self._holdout_fraction = selection_data.holdout_fraction  # of the information, withheld by randomize
        self.needs_truncation_set = not restrictions.is_jointly_undetermined
        dfs = noise.compute_df(restrictions)
        min_df = None if dfs is None else float(dfs.min())
        self._distribution = NormDistribution(len(restrictions.values), min_df, noise.cluster_count)

    def compute_line(self) -> tuple[FloatArray, FloatArray]:
        """Return the unit direction, of shape (1, n), in which y moves with the norm, and the step per unit of norm."""
        whitened = self.whitened
        return self._noise.compute_directions(Estimate(np.array([whitened.selection_norm]), whitened.contrast[None]))

    def compute_pvalue(self, truncation_set: FloatArray) -> float:
        """Return the norm's upper tail probability, given that its change at selection is in `truncation_set`."""
        if not self.needs_truncation_set:
            return 1.0
        whitened = _rescale_by_refit(self.whitened, self._restrictions)
        norm = min(whitened.norm, _MAX_NORM)
        if norm == 0:
            return 1.0
        with np.errstate(all="ignore"):
            if self._holdout_fraction:
                return self._distribution.compute_randomized_pvalue(
                    norm, min(whitened.selection_norm, _MAX_NORM), truncation_set, self._holdout_fraction
                )
            is_interior = ((truncation_set[:, 0] < 0) & (truncation_set[:, 1] > 0)).any()
            return self._distribution.compute_truncated_pvalue(norm, truncation_set) if is_interior else np.nan

    def make_result(self, pvalue: float) -> JointTestResult:
        """Return the selective `pvalue` together with the naive Wald test."""
        wald_norm = _compute_wald_norm(self._restrictions, self.whitened)
        naive_pvalue = self._distribution.compute_naive_pvalue(min(wald_norm, _MAX_NORM))
        return JointTestResult(wald_norm=wald_norm, pvalue=pvalue, pvalue_naive=naive_pvalue)


class _UndefinedJointTest(_JointTest):
    """A test whose results are NaN. It still has a line, since an event may be indexed by line."""

    def __init__(self, restrictions: Estimate, noise: NoiseModel) -> None:
        self.whitened = _WhitenedNorm(norm=0.0, selection_norm=0.0, contrast=restrictions.contrasts[0])
        self.needs_truncation_set = False
        self._noise = noise

    def compute_pvalue(self, truncation_set: FloatArray) -> float:
        return np.nan

    def make_result(self, pvalue: float) -> JointTestResult:
        return JointTestResult(wald_norm=np.nan, pvalue=np.nan, pvalue_naive=np.nan)


def _whiten_restrictions(restrictions: Estimate, noise: NoiseModel, selection_data: SelectionData) -> _WhitenedNorm:
    """Whiten `restrictions` by their covariance under `noise`, and split W d into its norm and its direction."""
    restriction_count = len(restrictions.values)
    if noise.cluster_count is not None and restriction_count >= noise.cluster_count:
        raise ValueError(
            f"A test of {restriction_count} restrictions needs more clusters than that; there "
            f"are {noise.cluster_count}."
        )
    if not (restrictions.contrast_norms > 0).all():
        raise ValueError("A contrast is zero, so there is nothing to test.")
    whitener = _compute_whitening_matrix(noise.compute_cov_root(restrictions))
    observed_vector = whitener @ restrictions.test_values
    selection_vector = whitener @ (restrictions.test_values + selection_data.compute_noise_shifts(restrictions))
    selection_norm = float(compute_row_norms(selection_vector))
    # The zero vector has no direction, so the first axis is used.
    direction = selection_vector / selection_norm if selection_vector.any() else np.eye(restriction_count)[0]
    return _WhitenedNorm(
        norm=float(compute_row_norms(observed_vector)),
        selection_norm=selection_norm,
        contrast=direction @ whitener @ restrictions.contrasts,
    )


def _compute_wald_norm(restrictions: Estimate, whitened: _WhitenedNorm) -> float:
    """Return the square root of the naive Wald statistic of `restrictions`.

    For least squares that is ``whitened.norm``. For a likelihood it uses the refit's estimates and covariance, whereas
    `whitened` uses the one-step estimates and the pilot's covariance.
    """
    if restrictions.refit_cov_root is None:
        return whitened.norm
    return float(compute_row_norms(_compute_whitening_matrix(restrictions.refit_joint_cov_root) @ restrictions.values))


def _rescale_by_refit(whitened: _WhitenedNorm, restrictions: Estimate) -> _WhitenedNorm:
    """Rescale the norms in `whitened` to the covariance of a likelihood's refit, if that far exceeds the pilot's.

    Near separation the estimates grow without bound, which only the refit's covariance reflects. As for a single
    coefficient, the truncation limits keep their distances from the norm, in standard errors.
    """
    if restrictions.refit_cov_root is None or whitened.norm == 0:
        return whitened
    refit_whitener = _compute_whitening_matrix(restrictions.refit_joint_cov_root)
    # A norm is an estimate over its standard error. So if the pilot's standard error is 1, the refit's is:
    refit_error = whitened.norm / compute_row_norms(refit_whitener @ restrictions.test_values)
    standard_error = float(choose_pilot_or_refit_errors(np.ones(()), refit_error))
    if restrictions.is_divergent.any():
        # Under separation the norm is capped at that of the Wald test on Firth's estimates.
        standard_error = max(standard_error, whitened.norm / max(_compute_wald_norm(restrictions, whitened), 1e-300))
    return whitened._replace(
        norm=whitened.norm / standard_error, selection_norm=whitened.selection_norm / standard_error
    )


def _compute_whitening_matrix(cov_root: FloatArray) -> FloatArray:
    """Return the square matrix W such that ``W @ cov_root`` has orthonormal rows, one for each restriction."""
    standard_errors = np.maximum(compute_row_norms(cov_root), 1e-300)
    # Working on correlations keeps the estimates' units out of the test for dependence.
    correlation_root = cov_root / standard_errors[:, None]
    _, singular_values, axes = np.linalg.svd(correlation_root.T, full_matrices=False)
    is_rank_deficient = len(singular_values) < len(standard_errors)
    if is_rank_deficient or singular_values[-1] <= _RANK_RTOL * singular_values[0]:
        raise ValueError("The restrictions are linearly dependent. Leave out those that follow from others.")
    return axes / singular_values[:, None] / standard_errors
