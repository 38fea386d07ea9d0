"""The interface to the covariance of the whitened errors, and its simplest case: independent errors of equal variance.

An estimate is ``v @ y`` for a contrast v, so with error covariance C its variance is ``v @ C @ v``. Moving y along
``C @ v`` changes the estimate, and no linear statistic that is independent of it. A selective test conditions on those
statistics, and so intersects the selection event with that line.

An `Estimate` holds k values, and their contrasts in shape (k, n). A covariance root is a matrix R with k rows for which
``R @ R.T`` is the covariance of the values.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from selective._covariance.sigma import ResidualFit, is_heteroskedastic
from selective._design.estimate import Estimate
from selective._design.problem import Problem
from selective._linalg.arrays import Array, BoolArray, FloatArray, IndexArray, compute_row_norms, iter_chunks

# A warning's message and its category.
type WarningSpec = tuple[str, type[Warning]]
# Maps directions of the response, as rows, to those that change the scores equally in another design.
type DirectionMap = Callable[[FloatArray], FloatArray]

# A contrast lies in the full model's span if projecting it loses less than this fraction of its norm.
_CONTRAST_SPAN_RTOL = 1e-7


@dataclass
class NoiseModel(ABC):
    """Whitened errors with covariance ``sigma**2 * K``."""

    sigma: float
    cautions: Sequence[WarningSpec] = ()  # for warnings and the summary
    assumes_sparsity: bool = False  # whether sigma is estimated by refitting a scaled lasso
    residual_df: int | None = None  # of the fit that estimated sigma, if any
    is_sigma_known: bool = False
    df: float | None = None  # of the t tests; None for z tests
    cov_type: str = "nonrobust"
    clusters: IndexArray | None = None  # (n,): cluster labels, numbered from 0

    @property
    def is_robust(self) -> bool:
        """Whether K is estimated from the residuals. If not, it is the identity."""
        return self.cov_type != "nonrobust"

    @property
    def is_sandwich(self) -> bool:
        """Whether K is a pure sandwich estimate, without the model-based variance as a lower bound."""
        return self.cov_type not in ("nonrobust", "auto")

    @property
    def cluster_count(self) -> int | None:
        """The number of clusters, if there are any."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def typical_df(self) -> float | None:
        """A single number of degrees of freedom that represents all estimates; None for z tests."""
        return self.df

    def compute_df(self, estimate: Estimate) -> Array | None:
        """Return the degrees of freedom of each value of `estimate`; None for z tests."""
        return None if self.df is None else np.full(len(estimate.values), self.df)

    def compute_missing_information(self, estimate: Estimate) -> FloatArray | None:
        """Return the fraction of missing information of each value of `estimate`; None if nothing was imputed."""
        return None

    def compute_naive_errors(self, estimate: Estimate) -> FloatArray:
        """Return the standard errors that tables show for `estimate`: for a likelihood, those of the refit."""
        is_refit = estimate.refit_cov_root is not None
        return estimate.refit_errors if is_refit else self.compute_standard_errors(estimate)

    def compute_naive_cov_root(self, estimate: Estimate) -> FloatArray:
        """Return the covariance root of `estimate` that matches `compute_naive_errors`."""
        is_refit = estimate.refit_cov_root is not None
        return estimate.refit_joint_cov_root if is_refit else self.compute_cov_root(estimate)

    def get_shared_fields(self) -> dict[str, Any]:
        """Return the constructor arguments that carry over to another `NoiseModel` of the same errors."""
        return {
            field.name: getattr(self, field.name)
            for field in fields(NoiseModel)
            if field.name not in ("cov_type", "clusters")
        }

    def resolve_covariance(self, contrasts: FloatArray) -> NoiseModel:
        """Return a noise model with a single covariance matrix on the span of the rows of `contrasts`.

        Joint tests need one. A subclass whose variance is not a quadratic form in the contrast overrides this.
        """
        return self

    def resolve_for_randomization(self, problem: Problem) -> NoiseModel:
        """Return a noise model with a single covariance matrix, for both randomizing and testing `problem`."""
        return self

    def has_unidentified_variance(self, estimate: Estimate) -> BoolArray:
        """Return a mask of the values of `estimate` whose variance depends too much on errors of leverage 1."""
        return np.zeros(len(estimate.values), dtype=bool)

    def compute_assumed_cov_root(self, estimate: Estimate) -> FloatArray:
        """Return the columns of the covariance root of `estimate` that are model-based for lack of residuals."""
        return np.zeros((len(estimate.values), 0))

    def check_contrasts(self, contrasts: FloatArray) -> None:  # noqa: B027
        """Raise ValueError if a row of the user's `contrasts`, of shape (k, n), cannot be tested under this model."""

    @abstractmethod
    def compute_standard_errors(self, estimate: Estimate) -> FloatArray:
        """Return ``sigma * sqrt(v @ K @ v)`` for each contrast v of `estimate`."""

    @abstractmethod
    def compute_cov_root(self, estimate: Estimate) -> FloatArray:
        """Return a matrix R with k rows for which ``R @ R.T`` is the covariance of the k values of `estimate`."""

    @abstractmethod
    def compute_directions(self, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
        """Return the line along which the selective test of each value of `estimate` moves y.

        Returns
        -------
        directions : ndarray of shape (k, n)
            Unit vectors along ``K @ contrast``.
        step_lengths : ndarray of shape (k,)
            Distance along each direction that changes its value by one standard error.
        """

    @abstractmethod
    def draw_errors(self, rng: np.random.Generator, n: int) -> FloatArray:
        """Draw a Gaussian vector of length `n` with this covariance from `rng`."""


def map_directions(direction_map: DirectionMap, directions: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Apply `direction_map` to the rows of `directions`, and return the images as unit rows, and their norms."""
    mapped = direction_map(directions)
    norms = compute_row_norms(mapped)
    return mapped / norms[:, None], norms


@dataclass
class SphericalNoise(NoiseModel):
    """Whitened errors with covariance ``sigma**2 * I``."""

    residual_fit: ResidualFit | None = None  # the fit that estimated sigma, if any
    checks_heteroskedasticity: bool = False  # whether to check the residuals for unequal variances
    overdispersion: float | None = None  # Pearson's dispersion of counts, if significant and ignored by sigma

    def compute_standard_errors(self, estimate: Estimate) -> FloatArray:
        return self.sigma * estimate.contrast_norms

    def compute_cov_root(self, estimate: Estimate) -> FloatArray:
        return self.sigma * estimate.contrasts

    def compute_directions(self, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
        norms = estimate.contrast_norms
        return estimate.contrasts / norms[:, None], np.full(len(norms), self.sigma)

    def draw_errors(self, rng: np.random.Generator, n: int) -> FloatArray:
        return self.sigma * rng.standard_normal(n)

    @property
    def has_unequal_variances(self) -> bool:
        """Whether the heteroskedasticity check is enabled and rejects equal variances."""
        fit = self.residual_fit
        return fit is not None and self.checks_heteroskedasticity and is_heteroskedastic(fit)

    def check_contrasts(self, contrasts: FloatArray) -> None:
        """For t tests, require `contrasts` in the full model's span, so that they are independent of the residuals."""
        if self.df is None or self.residual_fit is None:
            return
        n, p = self.residual_fit.design.X.shape
        products = [contrasts[:, rows] @ self.residual_fit.compute_basis_rows(rows) for rows in iter_chunks(n, p)]
        coordinates = np.sum(products, axis=0)
        if (compute_row_norms(coordinates) < (1 - _CONTRAST_SPAN_RTOL) * compute_row_norms(contrasts)).any():
            raise ValueError(
                "With use_t, v must be a combination of the full model's columns, since the rest "
                "of the response estimates sigma. Fit with use_t=False to test this v."
            )
