"""The entry rules of forward stepwise regression, least angle regression (LAR) and the lasso path.

Let A be the active set, s_A its signs, w the columns' penalty factors, and ``c = X' (I - P_A) y`` the correlations
with the least-squares residual. All three procedures add the column j, with the sign s, that maximizes the score
``s * c[j] / denominator[s, j]`` among those with a positive denominator. Only the denominators differ::

    forward stepwise:     |(I - P_A) X_j|
    LAR and the lasso:    w[j] - s * a[j],    where  a = X' X_A (X_A' X_A)^-1 (s_A * w[A]).

With equal penalty factors, a is proportional to the vector ``a = X' u_A`` of Efron et al. (2004), where u_A is the
equiangular vector. The denominators depend on the earlier steps but not on y, so the responses that give one sequence
of steps form a polyhedron (Tibshirani et al. 2016).
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from selective._linalg.arrays import SIGNS, Array, FloatArray, IndexArray

# By default, cross-validation of forward stepwise stops before a pure-noise residual would shrink by exp(14).
_MAX_LOG_SHRINKAGE = 14.0


def get_sign_indices(signs: Array) -> IndexArray:
    """Return the row of each of `signs` in an array of shape (2, p): 0 for +1, and 1 for -1."""
    return (signs < 0).astype(np.intp)


class ActiveSetGeometry(NamedTuple):
    """The quantities that determine the denominators. Leading axes, if any, index several active sets."""

    residual_norms: FloatArray  # (..., p): distance from the active span; 0 for a column that cannot enter
    correlation_slopes: FloatArray  # (..., p): a, each correlation's derivative in lambda; for LAR and the lasso
    penalties: FloatArray  # (p,): the penalty factors w of the unit-norm columns
    residual_df: Array | int  # (...): dimensions outside the active span


class Procedure(ABC):
    """A rule that adds or deletes one column per step. It is stateless, so instances of one class are equal."""

    title: ClassVar[str]
    # Whether coefficients are shrunk, so that scores are knots and later steps depend on the entry signs.
    has_shrinkage: ClassVar[bool] = False
    # Whether a column leaves when its shrunken coefficient reaches zero.
    has_deletions: ClassVar[bool] = False
    # The selection events that condition on the whole sequence of steps.
    path_events: ClassVar[tuple[str, ...]] = ("path", "path+inactive")
    # The per-step tests that apply besides the truncated Gaussian test.
    step_tests: ClassVar[tuple[str, ...]] = ()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    @abstractmethod
    def compute_denominators(self, geometry: ActiveSetGeometry) -> FloatArray:
        """Return the scores' denominators at `geometry`, as a new array of shape (..., 2, p) for the signs +1, -1."""

    def compute_max_cv_steps(self, rank: int, dimension: int, column_count: int) -> int:
        """Return the default maximum step count of cross-validation, which does not depend on y.

        The design has `column_count` eligible columns of rank at most `rank`, in a space of dimension `dimension`.
        """
        return rank


class ForwardStepwise(Procedure):
    """Forward stepwise regression: add the column that most reduces the residual sum of squares."""

    title = "Forward stepwise"
    step_tests = ("max_t",)

    def compute_denominators(self, geometry: ActiveSetGeometry) -> FloatArray:
        """Return the columns' distances from the active span, for both signs."""
        residual_norms = geometry.residual_norms
        is_last_dimension = np.equal(geometry.residual_df, 1)
        if is_last_dimension.any():
            # All candidates would tie, so the procedure stops instead.
            should_stop = is_last_dimension & (np.count_nonzero(residual_norms, axis=-1) > 1)
            residual_norms = residual_norms * ~should_stop[..., None]
        return residual_norms[..., None, :].repeat(2, axis=-2)

    def compute_max_cv_steps(self, rank: int, dimension: int, column_count: int) -> int:
        """Stop before a saturated fit, near which a line of responses crosses millions of distinct paths.

        With m candidates and f residual degrees of freedom, a step shrinks even a pure-noise residual by a factor of
        about ``m ** (-1 / (f - 1))``, and the number of paths grows as the residual shrinks.
        """
        move_counts = np.arange(rank)
        candidate_counts = column_count - move_counts
        residual_df = dimension - move_counts
        log_shrinkage = np.log(candidate_counts) / np.maximum(residual_df - 1, 1)
        return int(np.count_nonzero(log_shrinkage.cumsum() <= _MAX_LOG_SHRINKAGE))


class LeastAngle(Procedure):
    """Least angle regression: a column's score is the lambda at which its correlation ties with the active ones."""

    title = "Least angle regression"
    has_shrinkage = True
    step_tests: ClassVar[tuple[str, ...]] = ("spacing", "covariance")

    def compute_denominators(self, geometry: ActiveSetGeometry) -> FloatArray:
        """Return the rate at which each correlation approaches its bound as lambda decreases.

        Column j's correlation with the LAR residual is ``c[j] + lambda * a[j]``. It reaches the bound
        ``s * lambda * w[j]`` at ``lambda = s * c[j] / (w[j] - s * a[j])``.
        """
        return geometry.penalties - SIGNS * geometry.correlation_slopes[..., None, :]


class LassoPath(LeastAngle):
    """The lasso modification of LAR: a column leaves when its coefficient reaches 0; it may return with either sign."""

    title = "Lasso path"
    has_deletions = True
    path_events = ("path",)
    # The spacing and covariance tests assume that each knot is an addition.
    step_tests = ()
