"""Linear maps that turn correlated or unequal errors into independent, equal ones.

If the errors have covariance ``sigma^2 L L'``, then multiplying by ``W = L^-1`` *whitens* them:
their covariance becomes ``sigma^2 I``. A *contrast* is a vector v that defines an estimate, v @ y.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from selective._linalg.arrays import FloatArray

# How far a covariance matrix may be from symmetric, on the scale of correlations.
_SYMMETRY_TOLERANCE = 1e-8
# An error is a combination of the earlier ones if they leave less than this fraction of its standard deviation.
_SINGULARITY_RTOL = 1e-6

_NOT_POSITIVE_DEFINITE_MESSAGE = (
    "cov is not positive definite: some combination of the errors would have no "
    "variance, or a negative one. Pass the errors' full n by n covariance matrix."
)


class Whitening:
    """The identity map, for errors that are already white. Here and in subclasses, `vectors` has the shape (..., n)."""

    # Builds another map with the same W'W, if that is the one for which random noise is drawn.
    draw_whitening_factory: Callable[[], Whitening] | None = None

    def apply(self, vectors: FloatArray) -> FloatArray:
        """Return ``W v`` for each row v of `vectors`. The result may be `vectors` itself."""
        return vectors

    def apply_inverse(self, vectors: FloatArray) -> FloatArray:
        """Return ``L v`` for each row v of the whitened `vectors`, on the scale of the response."""
        return vectors

    def apply_inverse_transpose(self, vectors: FloatArray) -> FloatArray:
        """Return ``L' v`` for each contrast v in `vectors`, which gives the same value on the whitened response."""
        return vectors

    def apply_transpose(self, vectors: FloatArray) -> FloatArray:
        """Return ``W' v`` for each row v of `vectors`, which undoes `apply_inverse_transpose`.

        This default is right only for a symmetric W, so not for `CholeskyWhitening`. It is called only on the maps of
        a likelihood's least-squares approximations.
        """
        return self.apply(vectors)

    def transform_draws(self, draws: FloatArray) -> FloatArray:
        """Convert independent `draws`, one for each observation, to whitened noise."""
        if self.draw_whitening_factory is None:
            return draws
        return self.apply_inverse_transpose(self.draw_whitening_factory().apply_transpose(draws))

    def compute_log_determinant(self) -> float:
        """Return ``log det W``, which whitening adds to a Gaussian log-likelihood."""
        return 0.0

    def get_row_weights(self, n: int) -> FloatArray:
        """Return the weights of the `n` rows, which put a penalty on the scale of the data."""
        return np.ones(n)


class DiagonalWhitening(Whitening):
    """Errors with variance proportional to 1 / weights, so that ``W = diag(sqrt(weights))``."""

    def __init__(self, weights: FloatArray) -> None:
        self._sqrt_weights = np.sqrt(weights)

    def apply(self, vectors: FloatArray) -> FloatArray:
        return vectors * self._sqrt_weights

    def apply_inverse(self, vectors: FloatArray) -> FloatArray:
        return vectors / self._sqrt_weights

    apply_inverse_transpose = apply_inverse  # L is diagonal, so L' = L

    def compute_log_determinant(self) -> float:
        return float(np.log(self._sqrt_weights).sum())

    def get_row_weights(self, n: int) -> FloatArray:
        return self._sqrt_weights**2


class CholeskyWhitening(Whitening):
    """Errors with covariance proportional to `cov`, of shape (n, n), whose Cholesky factor is L."""

    def __init__(self, cov: FloatArray) -> None:
        variances = np.diag(cov)
        if not (variances > 0).all():
            raise ValueError(_NOT_POSITIVE_DEFINITE_MESSAGE)
        sd = np.sqrt(variances)
        if (np.abs(cov - cov.T) > _SYMMETRY_TOLERANCE * np.outer(sd, sd)).any():
            raise ValueError("cov is not symmetric. Pass the covariance matrix, not a factor.")
        try:
            self._cholesky_factor = cholesky(cov, lower=True, check_finite=False)
        except LinAlgError as error:
            raise ValueError(_NOT_POSITIVE_DEFINITE_MESSAGE) from error
        # Rounding lets some singular matrices through the factorization.
        if (np.diag(self._cholesky_factor) < _SINGULARITY_RTOL * sd).any():
            raise ValueError(_NOT_POSITIVE_DEFINITE_MESSAGE)

    def apply(self, vectors: FloatArray) -> FloatArray:
        return solve_triangular(self._cholesky_factor, vectors.T, lower=True, check_finite=False).T

    def apply_inverse(self, vectors: FloatArray) -> FloatArray:
        return vectors @ self._cholesky_factor.T

    def apply_inverse_transpose(self, vectors: FloatArray) -> FloatArray:
        return vectors @ self._cholesky_factor

    def compute_log_determinant(self) -> float:
        return -float(np.log(np.diag(self._cholesky_factor)).sum())
