"""Cox's proportional hazards model as a family, with a square root of its information and its robust covariances.

**Information root.** Selection runs on a least-squares approximation to the likelihood, with columns ``M X``, where
M'M is the (n, n) information with respect to the linear predictor eta. The roots here are square, so that the
approximation has one row for each row of the data. Its response is the working response.

**Robust covariances** (Lin and Wei 1989). A row's score residual for a vector v is its observed part of the score
minus its expected part. HC0 sums their squares. Like a least-squares residual, a score residual is too small, since
its row influences the fit. It does so in two ways, and HC2 and HC3 correct both:

- Through the coefficients. HC3 takes the expected part from the coefficients without that row, to first order, and
  HC2 moves them half as far. Clusters are treated as in HC3.
- Through the baseline hazard. A row with the fraction s of its risk sets' total risk retains 1 - s of its variance,
  which in matched pairs is half.

A row's risk is ``weight * exp(eta)``. A block is a stratum, or a part of one that shares no risk set with the rest;
adding a constant to eta within a block changes nothing. `PartialLikelihood` takes rows sorted by block and exit time.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import orth, qr, svd
from scipy.sparse.linalg import LinearOperator

from selective._covariance.noise_model import NoiseModel
from selective._covariance.sandwich import (
    LEVERAGE_POWERS,
    SandwichRoot,
    compute_jackknife_residuals,
    compute_sandwich_root,
)
from selective._design.rows import OutcomeArrays
from selective._design.whitening import Whitening
from selective._families.concordance import SurvivalTimes, compute_concordance
from selective._families.family import LikelihoodFamily, PaddedInformation, QuadraticExpansion, WorkingFit
from selective._families.partial_likelihood import (
    BaselineHazard,
    BreslowTies,
    EfronTies,
    PartialLikelihood,
    RiskSets,
    TieMethod,
)
from selective._linalg.arrays import EPS, BoolArray, FloatArray, IndexArray, compute_row_norms
from selective._linalg.segment_sums import SegmentReducer

# Singular values of a matrix of unit rows below this are treated as zero.
_RANK_TOLERANCE = 1e-11

# Cap on a row's fraction of its risk sets' risk. Above it, the row is nearly their mean, and has hardly any score.
_MAX_RISK_FRACTION = 0.9
# Cap on a leverage, which keeps the correction finite for a row that is fitted exactly.
_MAX_LEVERAGE = 1 - 1e-7
# Risk sets are small from this mean risk fraction on. Uncorrected variances are too small by about that fraction.
_SMALL_RISK_SET_FRACTION = 0.15

# Approximate maximum number of (event, row at risk) pairs that describe a separation.
_MAX_SEPARATION_PAIRS = 200_000


class Cox(LikelihoodFamily):
    """Cox's model with Breslow's method for ties. Arguments and results are in the data's row order."""

    name = "cox"
    is_shift_invariant = True
    supports_one_se_steps = False

    def __init__(self, outcome: OutcomeArrays, weights: FloatArray) -> None:
        super().__init__(outcome, weights)
        assert outcome.events is not None
        self._is_event = outcome.events
        self._risk_sets = RiskSets(outcome)
        self._ties = self._build_ties(self._risk_sets.sort_rows(weights))

    def _build_ties(self, sorted_weights: FloatArray) -> TieMethod:
        return BreslowTies(self._risk_sets, sorted_weights)

    @classmethod
    def get_memory_factor(cls, outcome: OutcomeArrays) -> float:
        return 13.0 if outcome.entry is None else 18.0

    @classmethod
    def compute_block_ids(cls, outcome: OutcomeArrays) -> IndexArray:
        return RiskSets(outcome).block_ids

    def compute_loglike(self, eta: FloatArray) -> float:
        return self._evaluate_partial_likelihood(eta).loglike

    def expand_loglike(self, eta: FloatArray) -> QuadraticExpansion:
        likelihood = self._evaluate_partial_likelihood(eta)
        scores = self._risk_sets.restore_row_order(likelihood.martingale_residuals)
        return QuadraticExpansion(PaddedInformation(likelihood, self._risk_sets.order), scores)

    def factor_information(
        self, eta: FloatArray, spanning_sets: Sequence[FloatArray], min_scale_ratio: float
    ) -> Whitening:
        likelihood = self._evaluate_partial_likelihood(eta)
        build_root = partial(_build_information_root, likelihood, spanning_sets, min_scale_ratio)
        root = build_root(self._risk_sets.exit_groups)
        if len(self._risk_sets.exit_groups.starts) < len(eta):
            # The noise that a seed generates is defined by the root without tie groups.
            root.draw_whitening_factory = partial(build_root, SegmentReducer(np.arange(len(eta))))
        return root

    def compute_sandwich_root(self, fit: WorkingFit, cov_type: str, clusters: IndexArray | None) -> SandwichRoot:
        frequencies = self.sandwich_frequencies
        # The information root mixes the rows, so directions of leverage 1 are found in the original design.
        original_root = compute_sandwich_root(fit.get_unweighted_fit(), cov_type, clusters, frequencies)
        original_directions = sparse.csr_matrix(original_root.unit_leverage_directions)
        directions = original_directions.toarray()
        if len(directions):
            directions = orth(fit.whitening.apply(directions / np.sqrt(self.weights)).T).T
        likelihood = self._evaluate_partial_likelihood(fit.eta)
        score_operator = ScoreResidualOperator(likelihood, fit, cov_type, clusters, frequencies)
        if cov_type == "auto":
            score_operator.exclude_rows(original_directions.indices)
        return SandwichRoot(score_operator, directions)

    def has_sandwich_bias(self, fit: WorkingFit, noise: NoiseModel) -> bool:
        """Return whether the risk sets are small, and `noise` treats their rows as independent without a correction."""
        risk_sets, frequencies = self._risk_sets, self.sandwich_frequencies
        if noise.clusters is None:
            is_uncorrected = noise.cov_type in ("HC0", "HC1")
        else:
            clusters = risk_sets.sort_rows(noise.clusters)
            is_split = risk_sets.blocks.compute_maxima(clusters) > -risk_sets.blocks.compute_maxima(-clusters)
            is_uncorrected = bool(is_split.mean() > 0.5)
        if not is_uncorrected:
            return False
        likelihood = self._evaluate_partial_likelihood(fit.eta)
        fractions = likelihood.risk_fractions / (1.0 if frequencies is None else risk_sets.sort_rows(frequencies))
        return bool(np.average(fractions, weights=likelihood.expected_events) >= _SMALL_RISK_SET_FRACTION)

    def compute_residuals(self, eta: FloatArray) -> FloatArray:
        """Return the martingale residuals."""
        return self.expand_loglike(eta).scores / self.weights

    def estimate_baseline_hazard(self, eta: FloatArray) -> BaselineHazard:
        """Estimate each stratum's baseline hazard, given the fitted linear predictor `eta`."""
        return BaselineHazard.from_likelihood(self.outcome, self._evaluate_partial_likelihood(eta))

    def compute_slope_influences(self, eta: FloatArray, column: FloatArray) -> FloatArray:
        """Return each row's score residual over the information, in the model of `column` alone, fitted as `eta`."""
        likelihood = self._evaluate_partial_likelihood(eta)
        basis = self._risk_sets.sort_rows(column - column.mean())[None]
        scores = _compute_scores_and_hat_root(likelihood, basis)[0][:, 0]
        return self._risk_sets.restore_row_order(scores) / likelihood.compute_gram(basis)[0, 0]

    def compute_firth_adjustment(self, eta: FloatArray, basis: FloatArray) -> FloatArray:
        scores = self._evaluate_partial_likelihood(eta).compute_firth_adjustment(self._risk_sets.sort_rows(basis))
        return self._risk_sets.restore_row_order(scores)

    def compute_separation_margins(self, eta_directions: FloatArray) -> FloatArray:
        """Return the differences in `eta_directions` between events and rows at risk at their times.

        In nested risk sets it suffices to compare each row with its latest event, and each event with the next.
        Otherwise a row is compared with more of its events. Omitting pairs can only make an estimate seem less
        determined than it is.
        """
        risk_sets = self._risk_sets
        event_rows = risk_sets.event_rows
        at_risk_rows = np.flatnonzero(risk_sets.start_indices < risk_sets.stop_indices)
        first_events = risk_sets.event_groups.starts[risk_sets.start_indices[at_risk_rows]]
        last_events = risk_sets.event_groups.last_indices[risk_sets.stop_indices[at_risk_rows] - 1]
        pairs_per_row = 1
        if not risk_sets.is_nested:
            pairs_per_row = min(len(event_rows), 2 + _MAX_SEPARATION_PAIRS // len(at_risk_rows))
        event_indices = np.linspace(last_events, first_events, pairs_per_row).round().astype(np.intp)
        next_is_at_risk = risk_sets.start_indices[event_rows[1:]] < risk_sets.stop_indices[event_rows[:-1]]

        case_rows = np.concatenate([event_rows[event_indices.ravel()], event_rows[:-1][next_is_at_risk]])
        control_rows = np.concatenate([np.tile(at_risk_rows, pairs_per_row), event_rows[1:][next_is_at_risk]])
        eta_directions = risk_sets.sort_rows(eta_directions)
        return eta_directions[:, case_rows] - eta_directions[:, control_rows]

    def compute_saturated_loglike(self) -> float:
        """Return the limit in which each time's events have all of the risk, in proportion to their weights."""
        ties = self._ties
        event_totals = ties.sum_events_by_term(ties.event_weights)
        return -float(ties.term_weights @ np.log(event_totals))

    def compute_deviance(self, eta: FloatArray) -> float:
        return -2 * self.compute_loglike(eta)

    def compute_validation_deviance(
        self, eta: FloatArray, validation_mask: BoolArray, training_family: LikelihoodFamily
    ) -> float:
        """Return the deviance of all rows minus that of `training_family` (Verweij and van Houwelingen 1993).

        The validation rows alone have too few risk sets. As in glmnet, each of the two deviances is computed with its
        weights rescaled to mean 1, unless they are frequencies.
        """
        full_half_deviance = self.compute_saturated_loglike() - self.compute_loglike(eta)
        training_loglike = training_family.compute_loglike(eta[~validation_mask])
        training_half_deviance = training_family.compute_saturated_loglike() - training_loglike
        frequencies = np.ones(len(validation_mask)) if self.sandwich_frequencies is None else self.sandwich_frequencies
        mean_weight = self.weights.sum() / frequencies.sum()
        training_mean_weight = training_family.weights.sum() / frequencies[~validation_mask].sum()
        return 2 * float(full_half_deviance / mean_weight - training_half_deviance / training_mean_weight)

    @property
    def validation_weights(self) -> FloatArray:
        """The weights of the events, and 0 for censored rows."""
        return self.weights * self._is_event

    @property
    def effective_event_count(self) -> float:
        return float(self.frequency_weights @ self._is_event)

    def estimate_dispersion(self, eta: FloatArray, coefficient_count: int) -> float:
        return 1.0

    @property
    def stratification_labels(self) -> BoolArray:
        return self._is_event > 0

    @property
    def bic_sample_size(self) -> float:
        """The number of events, as Volinsky and Raftery (2000) advise."""
        return self.effective_event_count

    def compute_metrics(self, eta: FloatArray) -> dict[str, float]:
        outcome = self.outcome
        follow_up = SurvivalTimes(outcome.y, self._is_event > 0, outcome.entry, outcome.strata)
        return {"concordance": compute_concordance(eta, follow_up, self.weights)}

    @property
    def row_event_counts(self) -> FloatArray:
        return self.frequency_weights * self._is_event

    def _evaluate_partial_likelihood(self, eta: FloatArray) -> PartialLikelihood:
        return PartialLikelihood(self._ties, self._risk_sets.sort_rows(eta))


class EfronCox(Cox):
    """Cox's model with Efron's method for ties, which is the default."""

    def _build_ties(self, sorted_weights: FloatArray) -> TieMethod:
        risk_sets = self._risk_sets
        frequencies = risk_sets.sort_rows(self.row_multiplicities.round())[risk_sets.event_rows]
        event_counts = risk_sets.event_groups.sum_segments(frequencies)
        if (event_counts == 1).all():
            return super()._build_ties(sorted_weights)  # without ties, the two methods agree
        return EfronTies(risk_sets, sorted_weights, event_counts)


def _build_information_root(
    likelihood: PartialLikelihood,
    spanning_sets: Sequence[FloatArray],
    min_scale_ratio: float,
    tie_groups: SegmentReducer,
) -> Whitening:
    """Return M such that M'M is the information of `likelihood` on the span of the rows of `spanning_sets`."""
    nested_root = NestedInformationRoot(likelihood, min_scale_ratio, tie_groups)
    if likelihood.ties.is_nested:
        return nested_root
    return CorrectedInformationRoot(likelihood, nested_root, spanning_sets)


class NestedInformationRoot(Whitening):
    """The information root for nested risk sets and Breslow's ties. Applying it takes O(n).

    The information of a vector x is a sum of its variances within risk sets. If those are nested, the sum splits into
    one square for each row i, in order of time within its block::

        expected_events[i] * (S[i + 1] / S[i]) * (x[i] - later_mean[i]) ** 2

    S[i] is the sum of the risks from row i on, and ``later_mean[i]`` the risk-weighted mean of x over the later rows.
    This map gives the signed roots of those squares. Each row's scale factor is clipped from below at
    `min_scale_ratio` times their root mean square.

    Rows with tied exit times have no order, yet cross-validation must be able to split them. So each of `tie_groups`
    acts as one row above, with its risk-weighted mean, and each of its rows adds its own squared deviation from that
    mean, with the factor ``expected_events[i]`` alone.
    """

    def __init__(self, likelihood: PartialLikelihood, min_scale_ratio: float, tie_groups: SegmentReducer) -> None:
        self._risk_sets = likelihood.ties.risk_sets
        self._blocks = self._risk_sets.blocks
        self._tie_groups = tie_groups
        self._has_ties = len(tie_groups.starts) < len(likelihood.risks)
        self._risks = likelihood.risks
        later_totals = self._sum_later_groups(self._risks)
        group_totals = self._sum_within_group(self._risks)
        self._risk_totals = later_totals + group_totals
        self._group_risk_fractions = self._risks / group_totals
        self._is_last_group = later_totals == 0
        self._later_risk_totals = np.where(self._is_last_group, np.inf, later_totals)

        shrinkage = np.sqrt(later_totals / self._risk_totals)
        # A tied row's scale includes this shrinkage, which is divided out of its deviation from the group mean.
        is_tied = tie_groups.broadcast_to_entries(tie_groups.sizes) > 1
        self._within_group_shrinkage = np.where(self._is_last_group, 1.0, np.maximum(shrinkage, min_scale_ratio))
        exact_scales = np.sqrt(likelihood.expected_events) * np.where(is_tied, self._within_group_shrinkage, shrinkage)
        self._within_group_shrinkage[~is_tied] = 1.0
        # A row that is in no risk set, or is alone in its last, has no score to divide.
        is_informative = exact_scales > 0
        min_scale = min_scale_ratio * np.sqrt(np.mean(exact_scales**2))
        self._row_scales = np.maximum(exact_scales, min_scale) * is_informative
        self._divisors = np.where(is_informative, self._row_scales, np.inf)
        # For each row in the data's order, the fraction of its squared scale that is not due to clipping.
        self.exact_information_fractions = self._risk_sets.restore_row_order((exact_scales / self._divisors) ** 2)
        self.is_informative = self._risk_sets.restore_row_order(is_informative)

    def apply(self, vectors: FloatArray) -> FloatArray:
        values = self._risk_sets.sort_rows(vectors)
        # A shift changes no difference, and this one makes a block's constant exactly zero.
        values -= self._blocks.broadcast_to_entries(values.take(self._blocks.last_indices, axis=-1))
        later_means = self._sum_later_groups(values * self._risks)
        later_means /= self._later_risk_totals
        values -= later_means
        if self._has_ties:
            means = self._sum_within_group(values * self._group_risk_fractions)
            values = (values - means) / self._within_group_shrinkage + means * ~self._is_last_group
        values *= self._row_scales
        return self._risk_sets.restore_row_order(values)

    def apply_inverse(self, vectors: FloatArray) -> FloatArray:
        """Return a preimage of `vectors`, which is determined only up to a constant in each block."""
        differences = self._risk_sets.sort_rows(vectors) / self._divisors
        if self._has_ties:
            means = self._sum_within_group(differences * self._group_risk_fractions)
            differences = (differences - means) * self._within_group_shrinkage + means
        later_means = self._sum_later_groups(differences * (self._risks / self._risk_totals))
        return self._risk_sets.restore_row_order(differences + later_means)

    def apply_inverse_transpose(self, vectors: FloatArray) -> FloatArray:
        """Apply the inverse transpose to `vectors`, which must sum to zero in each block, as scores do."""
        values = self._risk_sets.sort_rows(vectors)
        # The sum from a group on equals minus the sum over the earlier groups, but avoids their rounding error.
        suffix_sums = self._broadcast_to_group(self._blocks.compute_suffix_sums(values), self._tie_groups.starts)
        values = values - self._risks * suffix_sums / self._risk_totals
        if self._has_ties:
            group_component = self._group_risk_fractions * self._sum_within_group(values)
            values = (values - group_component) * self._within_group_shrinkage + group_component
        return self._risk_sets.restore_row_order(values / self._divisors)

    def apply_transpose(self, vectors: FloatArray) -> FloatArray:
        values = self._risk_sets.sort_rows(vectors) * self._row_scales
        if self._has_ties:
            group_component = self._group_risk_fractions * self._sum_within_group(values)
            values = (values - group_component) / self._within_group_shrinkage + group_component * ~self._is_last_group
        prefix_sums = self._blocks.compute_exclusive_prefix_sums(values / self._later_risk_totals)
        values -= self._risks * self._broadcast_to_group(prefix_sums, self._tie_groups.starts)
        return self._risk_sets.restore_row_order(values)

    def _sum_within_group(self, values: FloatArray) -> FloatArray:
        """Return, for each row, the sum of `values` over its tie group."""
        return self._tie_groups.broadcast_to_entries(self._tie_groups.sum_segments(values))

    def _sum_later_groups(self, values: FloatArray) -> FloatArray:
        """Return, for each row, the sum of `values` over the later tie groups of its block."""
        suffix_sums = self._blocks.compute_exclusive_suffix_sums(values)
        return self._broadcast_to_group(suffix_sums, self._tie_groups.last_indices)

    def _broadcast_to_group(self, values: FloatArray, representative_rows: IndexArray) -> FloatArray:
        """Return, for each row, the entry of `values` at its tie group's element of `representative_rows`."""
        if not self._has_ties:
            return values
        return self._tie_groups.broadcast_to_entries(values.take(representative_rows, axis=-1))


class CorrectedInformationRoot(Whitening):
    """The information root for late entry or Efron's ties: `nested_root`, then a correction on a subspace.

    Let N be `nested_root`, and the rows of Q an orthonormal basis of the image under N of the rows of `spanning_sets`.
    N gives their preimages the identity as information matrix, where the true one is ``G @ G`` for a symmetric G. So
    the correction is G on the span of Q, and the identity elsewhere. For k vectors it takes O(n k min(n, k)) to find.
    """

    def __init__(
        self, likelihood: PartialLikelihood, nested_root: NestedInformationRoot, spanning_sets: Sequence[FloatArray]
    ) -> None:
        self._nested_root = nested_root
        basis = _compute_row_space_basis(np.vstack([nested_root.apply(vectors) for vectors in spanning_sets]))
        basis *= nested_root.is_informative

        information = likelihood.compute_gram(likelihood.ties.risk_sets.sort_rows(nested_root.apply_inverse(basis)))
        # Retain the information that clipping added to N.
        exact_fractions = nested_root.exact_information_fractions
        clipped_rows = np.flatnonzero(nested_root.is_informative & (exact_fractions < 1))
        information += (basis[:, clipped_rows] * (1 - exact_fractions[clipped_rows])) @ basis[:, clipped_rows].T
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        self._correction_scales = np.sqrt(np.maximum(eigenvalues, EPS))
        self._correction_basis = eigenvectors.T @ basis

    def apply(self, vectors: FloatArray) -> FloatArray:
        return self._apply_correction(self._nested_root.apply(vectors), self._correction_scales)

    def apply_inverse(self, vectors: FloatArray) -> FloatArray:
        return self._nested_root.apply_inverse(self._apply_correction(vectors, 1 / self._correction_scales))

    def apply_inverse_transpose(self, vectors: FloatArray) -> FloatArray:
        return self._apply_correction(self._nested_root.apply_inverse_transpose(vectors), 1 / self._correction_scales)

    def apply_transpose(self, vectors: FloatArray) -> FloatArray:
        return self._nested_root.apply_transpose(self._apply_correction(vectors, self._correction_scales))

    def _apply_correction(self, vectors: FloatArray, scales: FloatArray) -> FloatArray:
        return vectors + ((vectors @ self._correction_basis.T) * (scales - 1)) @ self._correction_basis


def _compute_row_space_basis(rows: FloatArray) -> FloatArray:
    """Return orthonormal rows that span `rows`, up to `_RANK_TOLERANCE`. `rows` is overwritten."""
    if len(rows) == 0:
        return rows
    rows /= np.maximum(compute_row_norms(rows), 1e-300)[:, None]
    q_factor, r_factor = qr(rows.T, overwrite_a=True, mode="economic", check_finite=False)
    left_vectors, singular_values, _ = svd(r_factor, full_matrices=False, check_finite=False)
    return left_vectors.T[singular_values > _RANK_TOLERANCE] @ q_factor.T


class ScoreResidualOperator(LinearOperator):
    """Maps a contrast of the working response of `fit` to the score residual of each row, or of each of `clusters`.

    `likelihood` is evaluated at `fit`. `cov_type` selects the small-sample corrections for rows, and `frequencies`
    has the number of observations in each row, or is None if each is one.
    """

    def __init__(
        self,
        likelihood: PartialLikelihood,
        fit: WorkingFit,
        cov_type: str,
        clusters: IndexArray | None,
        frequencies: FloatArray | None,
    ) -> None:
        risk_sets = likelihood.ties.risk_sets
        n = len(risk_sets.order)
        self._likelihood = likelihood
        self._whitening = fit.whitening
        self._risk_sets = risk_sets

        # The fit's span, orthonormal in the information.
        basis = risk_sets.sort_rows(fit.whitening.apply_inverse(fit.pearson_fit.compute_basis_rows(slice(None)).T))
        if clusters is None:
            sorted_frequencies = np.ones(n) if frequencies is None else risk_sets.sort_rows(frequencies)
            self._multipliers = _compute_row_multipliers(likelihood, basis, cov_type, sorted_frequencies)
            # In a row with frequency c, each observation has 1 / c of the score.
            scales = sorted_frequencies**-0.5
            if cov_type == "HC1":
                scales *= (sorted_frequencies.sum() / (sorted_frequencies.sum() - len(basis))) ** 0.5
            elif cov_type != "HC0":
                scales /= np.sqrt(1 - np.minimum(likelihood.risk_fractions / sorted_frequencies, _MAX_RISK_FRACTION))
            unit_ids = risk_sets.order
        else:
            unit_ids = risk_sets.sort_rows(clusters)
            self._multipliers = _compute_cluster_multipliers(likelihood, basis, unit_ids)
            scales = np.ones(n)
        self._aggregation_matrix = sparse.csr_matrix((scales, (unit_ids, np.arange(n))))
        super().__init__(dtype=float, shape=self._aggregation_matrix.shape)

    def exclude_rows(self, rows: IndexArray) -> None:
        """Zero the scores of `rows`, whose leverage is 1. HC3 would divide them by nearly 0."""
        is_kept = np.ones(self.shape[0])
        is_kept[rows] = 0.0
        self._aggregation_matrix = sparse.diags(is_kept) @ self._aggregation_matrix

    def _matvec(self, contrast: FloatArray) -> FloatArray:
        vector = self._risk_sets.sort_rows(self._whitening.apply_inverse(contrast))
        expected = self._multipliers * self._likelihood.apply(vector)
        return self._aggregation_matrix @ (self._likelihood.compute_schoenfeld_residuals(vector) - expected)

    def _rmatvec(self, unit_values: FloatArray) -> FloatArray:
        row_values = self._aggregation_matrix.T @ unit_values
        expected = self._likelihood.apply(self._multipliers * row_values)
        scores = self._likelihood.apply_schoenfeld_transpose(row_values) - expected
        return self._whitening.apply_inverse_transpose(self._risk_sets.restore_row_order(scores))


def _compute_scores_and_hat_root(
    likelihood: PartialLikelihood, basis: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the score residuals and a root Q of the hat matrix, for a (k, n) `basis` orthonormal in the information.

    Returns
    -------
    scores : ndarray of shape (n, k)
    hat_root : ndarray of shape (n, k)
        Q: each row's scale times its mean deviation from the means of its risk sets.
    scales : ndarray of shape (n,)
        Square roots of the expected events; ``inf`` where those are 0. Changing the coefficients by d multiplies the
        expected events by ``1 + Q @ d / scales``.
    """
    expected = likelihood.apply(basis)
    scales = np.where(likelihood.expected_events > 0, np.sqrt(likelihood.expected_events), np.inf)
    return (likelihood.compute_schoenfeld_residuals(basis) - expected).T, (expected / scales).T, scales


def _compute_row_multipliers(
    likelihood: PartialLikelihood, basis: FloatArray, cov_type: str, frequencies: FloatArray
) -> FloatArray:
    """Return the factor by which the correction of `cov_type` multiplies each row's expected events.

    For HC3, deleting a row of leverage h changes the coefficients of `basis` by ``-score / (1 - h)``.
    """
    power = LEVERAGE_POWERS[cov_type]
    if power == 0:
        return np.ones(len(frequencies))
    scores, hat_root, scales = _compute_scores_and_hat_root(likelihood, basis)
    leverages = np.clip(compute_row_norms(hat_root) ** 2 / frequencies, 1e-300, _MAX_LEVERAGE)
    # This multiplies the score along Q by (1 - h) ** -power.
    corrections = np.expm1(-power * np.log1p(-leverages)) / leverages
    return 1 - corrections * np.einsum("ij,ij->i", hat_root, scores) / frequencies / scales


def _compute_cluster_multipliers(likelihood: PartialLikelihood, basis: FloatArray, clusters: IndexArray) -> FloatArray:
    """Return the factor by which deleting its cluster multiplies each row's expected events.

    The coefficients of `basis` change by ``-inv(I - Q'Q)`` times the cluster's score, where Q has the cluster's rows
    of the root of the hat matrix.
    """
    scores, hat_root, scales = _compute_scores_and_hat_root(likelihood, basis)
    n = len(clusters)
    cluster_scores = sparse.csr_matrix((np.ones(n), (clusters, np.arange(n)))) @ scores
    first_order_changes = np.einsum("ij,ij->i", hat_root, cluster_scores[clusters])
    # Q inv(I - Q'Q) is inv(I - Q Q') Q.
    changes, _ = compute_jackknife_residuals(hat_root.__getitem__, len(basis), first_order_changes, clusters)
    return 1 - changes / scales
