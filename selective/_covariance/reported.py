"""The noise model for estimates that come with their own covariance and degrees of freedom, as from `from_results`.

The k estimates b are represented as a least-squares problem with response ``columns @ b``. The covariance that
selection uses whitens that problem, so under it the errors have the identity covariance. The tests may use another.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from selective._covariance.degrees_of_freedom import DegreesOfFreedom
from selective._covariance.noise_model import NoiseModel, SphericalNoise
from selective._covariance.sandwich import MaxVarianceNoise, SandwichNoise, SandwichRoot
from selective._design.estimate import Estimate
from selective._design.problem import Problem
from selective._linalg.arrays import FloatArray


@dataclass(kw_only=True)
class ReportedNoise(NoiseModel):
    """Delegates variances to `base_noise`, and degrees of freedom to `reported_df`. `df` is the latter's minimum."""

    # Covariance of the whitened errors: the identity, the larger of that and HC3, or the fit's robust covariance.
    base_noise: NoiseModel
    columns: FloatArray = field(repr=False)  # (row_count, k): the design's columns that have an estimate
    reported_df: DegreesOfFreedom
    label: str  # name of the reported covariance; empty if it is model-based

    @classmethod
    def from_covariances(
        cls,
        columns: FloatArray,
        reported_df: DegreesOfFreedom,
        label: str,
        robust_cov: FloatArray | None,
        hc3_cov: FloatArray | None,
    ) -> ReportedNoise:
        """Return the noise of the k estimates that `columns`, of shape (row_count, k), represent.

        The tests use `robust_cov` if it is given. Otherwise they use the covariance that whitened
        the rows, or the larger of that and any `hc3_cov`. Both have the shape (k, k).
        """
        df = reported_df.compute_df(np.eye(columns.shape[1]))
        base_noise: NoiseModel = SphericalNoise(sigma=1.0)
        if robust_cov is not None:
            base_noise = SandwichNoise(sigma=1.0, cov_type=label, root=_compute_symmetric_root(columns, robust_cov))
        elif hc3_cov is not None:
            root = _compute_symmetric_root(columns, hc3_cov)
            base_noise = MaxVarianceNoise(sigma=1.0, root=root, column_count=columns.shape[1])
        return cls(
            sigma=1.0,
            is_sigma_known=True,
            df=None if df is None else float(df.min()),
            cov_type=base_noise.cov_type,
            base_noise=base_noise,
            columns=columns,
            reported_df=reported_df,
            label=label,
        )

    def compute_standard_errors(self, estimate: Estimate) -> FloatArray:
        return self.base_noise.compute_standard_errors(estimate)

    def compute_cov_root(self, estimate: Estimate) -> FloatArray:
        return self.base_noise.compute_cov_root(estimate)

    def compute_naive_cov_root(self, estimate: Estimate) -> FloatArray:
        return self.base_noise.compute_naive_cov_root(estimate)

    def compute_directions(self, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
        return self.base_noise.compute_directions(estimate)

    def draw_errors(self, rng: np.random.Generator, n: int) -> FloatArray:
        return self.base_noise.draw_errors(rng, n)

    def resolve_covariance(self, contrasts: FloatArray) -> NoiseModel:
        return self.base_noise.resolve_covariance(contrasts)

    def resolve_for_randomization(self, problem: Problem) -> NoiseModel:
        base_noise = self.base_noise.resolve_for_randomization(problem)
        return replace(self, base_noise=base_noise, cov_type=base_noise.cov_type)

    @property
    def coefficient_df(self) -> FloatArray | None:
        """The degrees of freedom of each of the k reported estimates; None for z tests."""
        return self.reported_df.compute_df(np.eye(self.columns.shape[1]))

    @property
    def typical_df(self) -> float | None:
        df = self.coefficient_df
        return None if df is None else float(np.median(df))

    def compute_df(self, estimate: Estimate) -> FloatArray | None:
        return self.reported_df.compute_df(self._compute_combination_weights(estimate))

    def compute_missing_information(self, estimate: Estimate) -> FloatArray | None:
        return self.reported_df.compute_missing_information(self._compute_combination_weights(estimate))

    def _compute_combination_weights(self, estimate: Estimate) -> FloatArray:
        """Express each value of `estimate` as a combination of the reported b: ``v @ y`` is ``(v @ columns) @ b``."""
        column_count = self.columns.shape[1]
        weights = np.reshape([contrast @ self.columns for contrast in estimate.iter_contrasts()], (-1, column_count))
        # A zero contrast would give 0 / 0. Its result is never shown, so any weights will do.
        weights[~weights.any(axis=1)] = 1.0
        return weights


def _compute_symmetric_root(columns: FloatArray, cov: FloatArray) -> SandwichRoot:
    """Return the symmetric square root of the covariance of ``columns @ b``, where b has covariance `cov`.

    Unlike a root made of eigenvectors, it is unique, so random draws do not depend on the order of the columns.
    """
    variances, eigenvectors = np.linalg.eigh(columns @ cov @ columns.T)
    return SandwichRoot((eigenvectors * np.sqrt(variances.clip(0.0))) @ eigenvectors.T, np.empty((0, len(columns))))
