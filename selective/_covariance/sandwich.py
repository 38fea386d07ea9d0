"""Sandwich covariances of the errors: HC0 to HC3, the cluster jackknife (CR3), and the default, max(model, HC3).

**Sandwich.** A unit is a row or a cluster, and the errors of different units are independent. The covariance is stored
as ``S.T @ S``, where the sparse score matrix S has one row per unit, which holds that unit's leverage-adjusted
residuals. For a contrast v, the entries of ``S @ v`` are the units' scores, and their sum of squares is the sandwich
variance of ``v @ y``.

**Leverage 1.** A fit may reproduce a combination of one unit's errors exactly: a row of leverage 1, or the mean of a
cluster that has its own dummy. The residuals carry no information along such a unit-leverage direction. An estimate
that is orthogonal to it is unaffected. For any other, the model-based variance is assumed along that direction. If the
assumed part is a large fraction of an estimate's variance, the estimate has no robust standard error.

**The default**, ``cov_type="auto"``, takes the larger of the model-based and the HC3 variance of each estimate. The
model-based variance is too small under heteroskedasticity or overdispersion. HC3 is then consistent, but it is often
far too small for an estimate that depends on a few rows, such as a rare level's. The maximum protects against both.

That maximum is not a quadratic form in the contrast. Joint tests and randomization need a single covariance matrix, so
they use `SpikedNoise`: on a subspace, the eigenvalues of the HC3 covariance are raised to the model-based variance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.linalg.blas import dnrm2
from scipy.sparse.linalg import LinearOperator
from scipy.special import chdtrc, ndtri

from selective._covariance.noise_model import NoiseModel, SphericalNoise
from selective._covariance.sigma import ResidualFit
from selective._design.estimate import Estimate
from selective._design.problem import Problem
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray, compute_row_norms, iter_chunks

# A leverage within this of 1 is treated as 1: the residual carries no information on the error.
UNIT_LEVERAGE_TOLERANCE = 1e-7
# Number of entries of a fit's orthonormal basis that are built at a time.
_BASIS_CHUNK_SIZE = 2**19

# A Cox model's scores mix the rows, so its matrices are only applied, and never formed. Those of
# compressed rows are small and dense.
type MatrixOperator = sparse.csr_matrix | LinearOperator | FloatArray

# For each `cov_type`, the power of (1 - leverage) that divides a residual.
LEVERAGE_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0, "auto": 1.0}
# Counts are overdispersed if Pearson's dispersion exceeds this minimum, and is significant at this level.
_MIN_DISPERSION = 1.2
_OVERDISPERSION_LEVEL = 1e-3
# The rows of a factor level with up to six rows have about this leverage or more.
_HIGH_LEVERAGE = 0.15
# A robust standard error below this fraction of the model-based one is rounding error.
_ZERO_ERROR_RTOL = 1e-9
# Maximum fraction of a contrast's squared norm in one unit.
_MAX_SINGLE_UNIT_FRACTION = 0.9
# Maximum assumed fraction of a variance. It is lower for clusters, whose model-based variance may be far too small.
_MAX_ASSUMED_ROW_FRACTION = 0.25
MAX_ASSUMED_CLUSTER_FRACTION = 0.05

# Level of the test for excess variance before randomization. It is liberal: a false positive only lengthens intervals.
_RANDOMIZATION_LEVEL = 0.1
# The HC3 direction moves every coefficient by an estimated covariance. With many columns it crosses several times as
# many selections as the model-based direction, so beyond this count that one is used, with the larger standard error.
_MAX_COLUMNS_FOR_HC3_DIRECTIONS = 50


class SandwichRoot(NamedTuple):
    """A root of the robust covariance ``S.T @ S + sigma**2 * U.T @ U``, with S and U the two fields."""

    score_matrix: MatrixOperator  # (unit_count, n)
    unit_leverage_directions: MatrixOperator  # (direction_count, n): where the model-based variance is assumed


@dataclass
class SandwichNoise(NoiseModel):
    """Errors with the robust covariance that `root` factors."""

    root: SandwichRoot = field(kw_only=True)

    def compute_standard_errors(self, estimate: Estimate) -> FloatArray:
        errors = self.compute_score_norms(estimate)
        if (errors <= _ZERO_ERROR_RTOL * self.sigma * estimate.contrast_norms).any():
            raise ValueError(
                "A robust standard error is zero, since the residuals vanish on the rows "
                "that determine a coefficient. Is the response, or a column, constant in a group?"
            )
        return errors

    def compute_cov_root(self, estimate: Estimate) -> FloatArray:
        scores = [self._compute_scores(contrast) for contrast in estimate.iter_contrasts()]
        return np.reshape(scores, (-1, self._unit_count + self._direction_count))

    def compute_assumed_cov_root(self, estimate: Estimate) -> FloatArray:
        scores = [self._compute_assumed_scores(contrast) for contrast in estimate.iter_contrasts()]
        return np.reshape(scores, (len(estimate.values), self._direction_count))

    def has_unidentified_variance(self, estimate: Estimate) -> BoolArray:
        assumed_root = estimate.assumed_cov_root
        if assumed_root is None:
            if self._direction_count == 0:
                return super().has_unidentified_variance(estimate)
            assumed_root = self.compute_assumed_cov_root(estimate)
        max_fraction = _MAX_ASSUMED_ROW_FRACTION if self.clusters is None else MAX_ASSUMED_CLUSTER_FRACTION
        return np.hypot.reduce(assumed_root, axis=-1) > max_fraction**0.5 * self.compute_naive_errors(estimate)

    def compute_directions(self, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
        directions = np.empty_like(estimate.contrasts)
        step_lengths = np.empty(len(estimate.values))
        for i, contrast in enumerate(estimate.iter_contrasts()):
            # With covariance C, y moves by C v / sqrt(v C v) for each standard error of v @ y.
            scores = self._compute_scores(contrast)
            shift_per_error = self._map_scores_to_errors(scores / dnrm2(scores))
            step_lengths[i] = compute_row_norms(shift_per_error)
            directions[i] = shift_per_error / step_lengths[i]
        return directions, step_lengths

    def draw_errors(self, rng: np.random.Generator, n: int) -> FloatArray:
        return self._map_scores_to_errors(rng.standard_normal(self._unit_count + self._direction_count))

    def compute_score_norms(self, estimate: Estimate) -> FloatArray:
        """Return the robust standard errors of `estimate`, without checking that they are nonzero."""
        # BLAS rescales, so the squares of scores in extreme units neither overflow nor underflow.
        return np.array([dnrm2(self._compute_scores(contrast)) for contrast in estimate.iter_contrasts()])

    def _compute_scores(self, contrast: FloatArray) -> FloatArray:
        """Return the scores of `contrast`: one per unit, and then one per unit-leverage direction."""
        return np.concatenate([self.root.score_matrix @ contrast, self._compute_assumed_scores(contrast)])

    def _compute_assumed_scores(self, contrast: FloatArray) -> FloatArray:
        return self.sigma * (self.root.unit_leverage_directions @ contrast) if self._direction_count else np.empty(0)

    def _map_scores_to_errors(self, scores: FloatArray) -> FloatArray:
        """Apply the transpose of `_compute_scores` to `scores`, giving a vector of length n."""
        errors = self.root.score_matrix.T @ scores[: self._unit_count]
        if len(scores) > self._unit_count:
            errors = errors + self.sigma * (self.root.unit_leverage_directions.T @ scores[self._unit_count :])
        return errors

    def check_contrasts(self, contrasts: FloatArray) -> None:
        squares_by_unit = contrasts**2 @ (self.root.score_matrix != 0).T
        if (squares_by_unit.max(axis=1) > _MAX_SINGLE_UNIT_FRACTION * compute_row_norms(contrasts) ** 2).any():
            raise ValueError("v rests on a single row or cluster, whose variance cov_type cannot estimate.")

    @property
    def _unit_count(self) -> int:
        return int(self.root.score_matrix.shape[0])

    @property
    def _direction_count(self) -> int:
        return int(self.root.unit_leverage_directions.shape[0])


@dataclass(kw_only=True)
class MaxVarianceNoise(NoiseModel):
    """The larger of the model-based and the HC3 variance, for ``cov_type="auto"``. `root` factors HC3."""

    cov_type: str = "auto"
    root: SandwichRoot = field(repr=False)
    column_count: int = 0  # of the full model; 0 without one

    def compute_standard_errors(self, estimate: Estimate) -> FloatArray:
        return np.maximum(self._hc3_noise.compute_score_norms(estimate), self.sigma * estimate.contrast_norms)

    def compute_directions(self, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
        """Return each direction and step length under the covariance that gives its contrast the larger variance."""
        directions = estimate.contrasts / estimate.contrast_norms[:, None]
        if self.column_count > _MAX_COLUMNS_FOR_HC3_DIRECTIONS:
            return directions, self.compute_standard_errors(estimate) / estimate.contrast_norms
        step_lengths = np.full(len(directions), self.sigma)
        uses_hc3 = self._hc3_noise.compute_score_norms(estimate) > self.sigma * estimate.contrast_norms
        if uses_hc3.any():
            subset = Estimate(estimate.values[uses_hc3], estimate.contrasts[uses_hc3])
            directions[uses_hc3], step_lengths[uses_hc3] = self._hc3_noise.compute_directions(subset)
        return directions, step_lengths

    def compute_cov_root(self, estimate: Estimate) -> FloatArray:
        return self.resolve_covariance(estimate.contrasts).compute_cov_root(estimate)

    def compute_naive_cov_root(self, estimate: Estimate) -> FloatArray:
        """Return a root with the joint tests' correlations and the reported standard errors."""
        root = super().compute_naive_cov_root(estimate)
        return root * (self.compute_naive_errors(estimate) / compute_row_norms(root))[:, None]

    def compute_cov_matrices(self, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
        """Return the model-based and the HC3 covariance matrix of `estimate`, for pooling over imputations."""
        model_root, hc3_root = estimate.refit_model_cov_root, estimate.refit_cov_root
        if model_root is None or hc3_root is None:
            model_root, hc3_root = self.sigma * estimate.contrasts, self._hc3_noise.compute_cov_root(estimate)
        return model_root @ model_root.T, hc3_root @ hc3_root.T

    def draw_errors(self, rng: np.random.Generator, n: int) -> FloatArray:
        raise TypeError("MaxVarianceNoise has no covariance matrix to draw from; call resolve_for_randomization first.")

    def resolve_covariance(self, contrasts: FloatArray) -> NoiseModel:
        norms = compute_row_norms(contrasts)
        basis = orth(contrasts[norms > 0].T / norms[norms > 0]).T
        hc3_root = self._hc3_noise.compute_cov_root(Estimate(np.zeros(len(basis)), basis))
        variances, eigenvectors = np.linalg.eigh(hc3_root @ hc3_root.T)
        is_larger = variances > self.sigma**2
        return SpikedNoise(
            **self.get_shared_fields(),
            spike_directions=eigenvectors.T[is_larger] @ basis,
            spike_deviations=np.sqrt(variances[is_larger]),
        )

    def resolve_for_randomization(self, problem: Problem) -> NoiseModel:
        """Return the model-based covariance, unless a column of `problem` has significant excess variance under HC3.

        Without that test, raising the eigenvalues that are low by chance would lengthen every interval.
        """
        if not self.has_excess_variance(problem, _RANDOMIZATION_LEVEL):
            return SphericalNoise(**self.get_shared_fields())
        design = problem.design
        return self.resolve_covariance(np.vstack([design.fixed_basis, design.X.T]))

    def has_excess_variance(self, problem: Problem, level: float) -> bool:
        """Test at `level` whether the HC3 variance exceeds the model-based one along any column of `problem`.

        With normal errors and a normal column, the ratio of the two has standard deviation ``2 / sqrt(n)``. The
        threshold has Bonferroni's correction for the number of columns.
        """
        design = problem.design
        column_count = design.X.shape[1]
        blocks = [design.fixed_basis, *(design.X.T[batch] for batch in iter_chunks(column_count, len(design.y)))]
        estimates = (Estimate(np.zeros(len(block)), block) for block in blocks)
        max_error = max(self._hc3_noise.compute_score_norms(estimate).max(initial=0.0) for estimate in estimates)
        quantile = -ndtri(level / (column_count + len(design.fixed_basis)))
        row_count = problem.dataset.nobs or design.observation_count
        return bool((max_error / self.sigma) ** 2 > 1 + 2 * quantile / row_count**0.5)

    @property
    def _hc3_noise(self) -> SandwichNoise:
        return SandwichNoise(sigma=self.sigma, cov_type="HC3", root=self.root)


@dataclass(kw_only=True)
class SpikedNoise(NoiseModel):
    """Errors of variance ``sigma**2``, except along `spike_directions`, where it is larger."""

    cov_type: str = "auto"
    spike_directions: FloatArray = field(repr=False)  # (direction_count, n): orthonormal rows
    spike_deviations: FloatArray  # (direction_count,): the standard deviation along each

    def compute_standard_errors(self, estimate: Estimate) -> FloatArray:
        return np.array([compute_row_norms(self._apply_root(contrast)) for contrast in estimate.iter_contrasts()])

    def compute_cov_root(self, estimate: Estimate) -> FloatArray:
        return self._apply_root(estimate.contrasts)

    def compute_directions(self, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
        root = self.compute_cov_root(estimate)
        shifts = self._apply_root(root / compute_row_norms(root)[:, None])
        step_lengths = compute_row_norms(shifts)
        return shifts / step_lengths[:, None], step_lengths

    def draw_errors(self, rng: np.random.Generator, n: int) -> FloatArray:
        return self._apply_root(rng.standard_normal(n))

    def _apply_root(self, vectors: FloatArray) -> FloatArray:
        """Multiply the rows of `vectors` by the symmetric square root of the covariance."""
        excess = (vectors @ self.spike_directions.T) * (self.spike_deviations - self.sigma)
        return np.asarray(self.sigma * vectors + excess @ self.spike_directions)


def estimate_overdispersion(pearson_residuals: FloatArray, df_resid: float) -> float | None:
    """Return the sum of squared `pearson_residuals` over `df_resid`, or None unless it is significantly above 1."""
    statistic = float(pearson_residuals @ pearson_residuals)
    is_significant = chdtrc(df_resid, statistic) < _OVERDISPERSION_LEVEL
    return statistic / df_resid if is_significant and statistic > _MIN_DISPERSION * df_resid else None


def compute_sandwich_root(
    fit: ResidualFit,
    cov_type: str,
    clusters: IndexArray | None,
    frequencies: FloatArray | None = None,
    dispersion: float | None = None,
) -> SandwichRoot:
    """Return the root of the robust covariance of the errors, estimated from the residuals of `fit`.

    Parameters
    ----------
    fit : ResidualFit
    cov_type : str
        A key of `LEVERAGE_POWERS`; ignored if there are clusters. HC1 multiplies the variances of HC0 by
        ``n / (n - rank)``, where the numerator does not count rows of leverage 1.
    clusters : ndarray of shape (n,) or None
        Cluster labels, numbered from 0. They select the cluster jackknife, CR3.
    frequencies : ndarray of shape (n,), optional
        Number of observations in each row. A row with frequency c, residual e and leverage h counts as c rows with
        residual ``e / sqrt(c)`` and leverage ``h / c``.
    dispersion : float, optional
        The rows' mean variance, if it is significantly above the model-based variance of 1.
    """
    n, p = fit.design.X.shape
    if clusters is not None:
        residuals, directions = compute_jackknife_residuals(fit.compute_basis_rows, p, fit.residuals, clusters)
        return SandwichRoot(sparse.csr_matrix((residuals, (clusters, np.arange(n)))), directions)

    if frequencies is None:
        frequencies = np.ones(n)
    batches = iter_chunks(n, p, _BASIS_CHUNK_SIZE)
    leverages = np.concatenate([compute_row_norms(fit.compute_basis_rows(rows)) ** 2 for rows in batches]) / frequencies
    has_unit_leverage = 1 - leverages < UNIT_LEVERAGE_TOLERANCE
    correction = 1.0
    if cov_type == "HC1":
        observation_count = frequencies.sum()
        rank = n - fit.df_resid
        correction = (observation_count - has_unit_leverage.sum()) / max(observation_count - rank, 1)
    deviations = compute_hc_deviations(
        np.sqrt(correction / frequencies) * fit.residuals, leverages, cov_type, dispersion
    )
    return SandwichRoot(sparse.diags(deviations, format="csr"), sparse.eye(n, format="csr")[has_unit_leverage])


def compute_hc_deviations(
    residuals: FloatArray, leverages: FloatArray, cov_type: str, dispersion: float | None, scale: float = 1.0
) -> FloatArray:
    """Return signed square roots of the rows' estimated variances, from their `residuals` e and `leverages` h.

    By `cov_type`, the variance is ``e**2`` (HC0, HC1), ``e**2 / (1 - h)`` (HC2) or ``e**2 / (1 - h)**2`` (HC3); see
    MacKinnon and White (1985). It is 0 at leverage 1, where the caller adds the model-based variance `scale`.

    With a `dispersion`, a row of high leverage has a variance of at least ``dispersion * scale``, since neither its
    own residual nor the model-based variance is reliable.
    """
    has_unit_leverage = 1 - leverages < UNIT_LEVERAGE_TOLERANCE
    divisors = np.where(has_unit_leverage, 1.0, 1 - leverages) ** LEVERAGE_POWERS[cov_type]
    deviations = np.where(has_unit_leverage, 0.0, residuals / divisors)
    if dispersion is None:
        return deviations
    min_deviations = np.sqrt((dispersion - has_unit_leverage) * scale)
    return np.where((leverages > _HIGH_LEVERAGE) & (np.abs(deviations) < min_deviations), min_deviations, deviations)


def compute_jackknife_residuals(
    get_basis_rows: Callable[[IndexArray], FloatArray], column_count: int, residuals: FloatArray, clusters: IndexArray
) -> tuple[FloatArray, sparse.csr_matrix]:
    """Return each cluster's residuals from the fit to all other clusters, ``inv(I - Q Q') e``.

    Q holds the cluster's rows of the fit's orthonormal basis, and e its residuals. If Q has more rows than columns,
    Woodbury's identity gives a smaller system: ``e + Q inv(I - Q'Q) Q' e``. The system is singular along any
    unit-leverage direction, and is solved in their orthogonal complement.

    Parameters
    ----------
    get_basis_rows : callable
        Maps row indices to those rows of the orthonormal basis.
    column_count : int
        Number of floats needed to build one row of the basis. It determines the batch size.
    residuals : ndarray of shape (n,)
    clusters : ndarray of shape (n,)
        Cluster labels, numbered from 0.

    Returns
    -------
    jackknife_residuals : ndarray of shape (n,)
    unit_leverage_directions : sparse matrix of shape (direction_count, n)
        Orthonormal rows, to which the jackknife residuals are orthogonal.
    """
    n = len(clusters)
    solutions = np.empty(n)
    unit_leverage_blocks = [sparse.csr_matrix((0, n))]
    for rows in _iter_cluster_batches(clusters, column_count):
        basis = get_basis_rows(rows.ravel()).reshape(*rows.shape, -1)
        transposed = basis.transpose(0, 2, 1)
        cluster_residuals = residuals[rows][..., None]
        is_tall = basis.shape[1] > basis.shape[2]
        gram_matrices = transposed @ basis if is_tall else basis @ transposed
        systems = np.eye(gram_matrices.shape[1]) - gram_matrices
        if not _is_positive_definite(systems):
            eigenvalues, null_vectors = np.linalg.eigh(systems)
            is_null = eigenvalues < UNIT_LEVERAGE_TOLERANCE
            null_vectors *= is_null[:, None]
            # The residuals are orthogonal to the null vectors, so those can be given the eigenvalue 1.
            systems += null_vectors @ null_vectors.transpose(0, 2, 1)
            directions = basis @ null_vectors if is_tall else null_vectors
            unit_leverage_blocks.append(_build_sparse_directions(directions, rows, is_null, n))
        if is_tall:
            batch_solutions = cluster_residuals + basis @ np.linalg.solve(systems, transposed @ cluster_residuals)
        else:
            batch_solutions = np.linalg.solve(systems, cluster_residuals)
        solutions[rows] = batch_solutions[..., 0]
    return solutions, sparse.vstack(unit_leverage_blocks, format="csr")


def _iter_cluster_batches(clusters: IndexArray, column_count: int) -> Iterator[IndexArray]:
    """Yield the row indices of batches of equal-sized `clusters`, in shape (batch_size, cluster_size)."""
    order = np.argsort(clusters, kind="stable")
    sizes = np.bincount(clusters)
    starts = sizes.cumsum() - sizes
    for size in np.unique(sizes).tolist():
        members = order[starts[sizes == size, None] + np.arange(size)]
        for batch in iter_chunks(len(members), size * max(column_count, 1), _BASIS_CHUNK_SIZE):
            yield members[batch]


def _is_positive_definite(systems: FloatArray) -> bool:
    """Return whether all eigenvalues of the stacked `systems` exceed the tolerance. Cholesky is cheaper than eigh."""
    try:
        np.linalg.cholesky(systems - UNIT_LEVERAGE_TOLERANCE * np.eye(systems.shape[1]))
    except np.linalg.LinAlgError:
        return False
    return True


def _build_sparse_directions(directions: FloatArray, rows: IndexArray, mask: BoolArray, n: int) -> sparse.csr_matrix:
    """Embed the within-cluster `directions` that `mask` selects as sparse rows of length `n`.

    `directions` has shape (batch_size, cluster_size, direction_count), the row indices `rows` have shape
    (batch_size, cluster_size), and `mask` has shape (batch_size, direction_count).
    """
    cluster_indices, direction_indices = np.nonzero(mask)
    cluster_size = rows.shape[1]
    entries = directions[cluster_indices, :, direction_indices].ravel()
    indptr = cluster_size * np.arange(len(cluster_indices) + 1)
    return sparse.csr_matrix((entries, rows[cluster_indices].ravel(), indptr), shape=(len(cluster_indices), n))
