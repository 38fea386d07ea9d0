"""Degrees of freedom for t tests of linear combinations of estimates from a fitted or multiply imputed model.

Throughout, `contrasts` has shape (contrast_count, parameter_count), and its row c defines ``c @ params``.
"""

from abc import ABC, abstractmethod

import numpy as np

from selective._linalg.arrays import Array, FloatArray

# With this many degrees of freedom, the t distribution equals the normal to nine digits.
_MAX_DF = 1e9
# Lower bound on the between-imputation fraction of a variance, as in R's mice. It avoids division by nearly zero.
_MIN_BETWEEN_FRACTION = 1e-4


class DegreesOfFreedom(ABC):
    """The degrees of freedom and the fraction of missing information of any linear combination of the estimates."""

    imputation_count = 0

    @abstractmethod
    def compute_df(self, contrasts: FloatArray) -> FloatArray | None:
        """Return the degrees of freedom of each row of `contrasts`; None for z tests."""

    def compute_missing_information(self, contrasts: FloatArray) -> FloatArray | None:
        """Return the fraction of missing information of each row of `contrasts`; None if nothing was imputed."""
        return None


class CoefficientDF(DegreesOfFreedom):
    """Degrees of freedom `df` for each coefficient, or None. Combinations weight them by the diagonal of `cov`."""

    def __init__(self, cov: FloatArray, df: Array | None) -> None:
        self._variances = cov.diagonal()
        self._df = df

    def compute_df(self, contrasts: FloatArray) -> FloatArray | None:
        return None if self._df is None else _average_df(self._df, self._variances, contrasts)


class BarnardRubinDF(DegreesOfFreedom):
    """The degrees of freedom of Barnard and Rubin (1999), for estimates pooled over m imputations.

    With L the between-imputation fraction of a variance, and v the complete-data degrees of freedom,

        1 / df = L**2 / (m - 1) + (v + 3) / ((v + 1) v (1 - L)).

    `total_cov` is the within-imputation covariance plus `between_cov`, so the latter includes Rubin's factor
    ``1 + 1 / m``. `complete_df` has v for each coefficient.
    """

    def __init__(
        self, total_cov: FloatArray, between_cov: FloatArray, imputation_count: int, complete_df: Array
    ) -> None:
        self._total_cov = total_cov
        self._between_cov = between_cov
        self.imputation_count = imputation_count
        self._complete_df = complete_df

    def compute_df(self, contrasts: FloatArray) -> FloatArray:
        between_fraction = np.maximum(self._compute_between_fraction(contrasts), _MIN_BETWEEN_FRACTION)
        complete_df = _average_df(self._complete_df, self._total_cov.diagonal(), contrasts)
        observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - between_fraction)
        return 1 / (between_fraction**2 / (self.imputation_count - 1) + 1 / observed_df)

    def compute_missing_information(self, contrasts: FloatArray) -> FloatArray:
        between_fraction = self._compute_between_fraction(contrasts)
        return between_fraction + (1 - between_fraction) * 2 / (self.compute_df(contrasts) + 3)

    def _compute_between_fraction(self, contrasts: FloatArray) -> FloatArray:
        between_variance = (contrasts @ self._between_cov * contrasts).sum(axis=1)
        total_variance = (contrasts @ self._total_cov * contrasts).sum(axis=1)
        return np.asarray(between_variance / total_variance)


def _average_df(df: Array, variances: FloatArray, contrasts: FloatArray) -> FloatArray:
    """Return the harmonic mean of `df` for each row c of `contrasts`, with the weights ``c**2 * variances``."""
    variance_terms = contrasts**2 * variances
    return np.asarray(variance_terms.sum(axis=1) / (variance_terms @ (1 / np.minimum(df, _MAX_DF))))
